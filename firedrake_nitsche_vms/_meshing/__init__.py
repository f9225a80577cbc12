"""Finer meshes of simplices from a given one. This is geometry, and knows nothing of a problem.

`simplices` holds a mesh as arrays, with its curved `shape`. `splitting` bisects it, `slicing` cuts
thin cells along walls, and `smoothing` curves them. `exchange` reads and builds Firedrake's meshes,
and `layered` is the user's function.
"""

from .exchange import build, on_first_rank, read, require_simplices
from .layered import layered_mesh
from .simplices import Simplices, distinct, subsets
from .slicing import sliced
from .splitting import bisected

__all__ = [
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
