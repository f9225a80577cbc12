"""Refine meshes of intervals, triangles and tetrahedra. These modules know nothing of a problem.

A Firedrake mesh is gathered into NumPy arrays on rank 0, refined there, and distributed again.

- `layered` has the public function `layered_mesh`, which uses the others.
- `exchange` converts between Firedrake's meshes and the arrays.
- `simplices` defines the arrays, and `cell_maps` the polynomial geometry of curved cells.
- `splitting` refines by longest-edge bisection.
- `slicing` cuts the cells at a wall into boundary-layer cells, which grow as `grading` says.
- `smoothing` curves a polygonal wall, with the normals that `normals` estimates.
"""

from .exchange import build, on_first_rank, read, require_simplices
from .grading import DEFAULT_GROWTH, LayerThickness
from .layered import layered_mesh
from .simplices import Simplices, distinct, subsets
from .slicing import sliced
from .splitting import bisected

__all__ = [
    "DEFAULT_GROWTH",
    "LayerThickness",
    "Simplices",
    "bisected",
    "build",
    "distinct",
    "layered_mesh",
    "on_first_rank",
    "read",
    "require_simplices",
    "sliced",
    "subsets",
]
