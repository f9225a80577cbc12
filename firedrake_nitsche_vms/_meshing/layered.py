"""The public function `layered_mesh`, which adds boundary-layer cells to a mesh of simplices."""

from functools import partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from .._common.log import event
from .._common.notices import ResolutionWarning, warn
from .._inputs.marker import marker_parts
from .exchange import build, on_first_rank, read, require_simplices
from .grading import DEFAULT_GROWTH, LayerThickness
from .simplices import Simplices
from .slicing import sliced
from .smoothing import smoothed

#: `layered_mesh` warns if smoothing had to leave out more than this fraction of the curvature.
MAX_LOST_CURVATURE = 0.2
#: With this growth, each factor of ten in the distance from the wall already takes 230 layers.
MIN_GROWTH = 1.01

#: The advice for a mesh that cannot be sliced.
MANUAL_GRADING_ADVICE = (
    "grade it by hand, by moving its vertices. For a wall at y = 0 and 0 < y < 1, write "
    "y = mesh.coordinates.dat.data[:, 1]; y[:] = numpy.expm1(8 * y) / numpy.expm1(8). "
    "ExtrudedMesh also takes an array as its layer_height"
)


@no_annotations
def layered_mesh(
    mesh: fd.MeshGeometry,
    marker: int | str | tuple[int | str, ...],
    thickness: float,
    *,
    smooth: bool = False,
    growth: float | None = None,
) -> fd.MeshGeometry:
    """Return a new mesh whose cells at some walls are sliced into layers, thinnest at the wall.

    The layers grow geometrically up to the far side of the old cells. With the usual `growth`, a
    ten times smaller `thickness` costs only four more layers. The new mesh has the same kind of
    cell, the same shape and the same markers of cells and facets. It is made on rank 0, and then
    distributed. Transfer a computed velocity to it with `solenoidal`.

    Parameters
    ----------
    mesh
        Intervals, triangles or tetrahedra, which may have been moved or curved.
    marker
        An id, a tuple of ids or ``"on_boundary"``. Interior facets get layers on both sides.
    thickness
        The thickness of the first layer, such as ``problem.layer_thickness(marker)``.
    smooth
        First replace these polygonal walls by smooth ones through the same vertices, using
        quadratic cells. Where facets meet at more than 40°, the edge stays sharp. Planes stay
        flat. This has no effect on a mesh that is already curved.
    growth
        Each layer ends this many times as far from the wall as the one before. The default is 1.8,
        unless `thickness` is a result of ``layer_thickness``, or a multiple of one. That result
        brings its own ``growth``, which is smaller for membranes and for turbulent flow.

    Raises
    ------
    ValueError, TypeError
        For other cells, a periodic mesh, an unknown marker or a thickness that is not positive.

    Examples
    --------
    Slice the first of ten cells, so that the cell at the left end is 1e-4 long:

    >>> mesh = layered_mesh(UnitIntervalMesh(10), 1, 1e-4)
    >>> print([f"{x:.1e}" for x in sorted(mesh.coordinates.dat.data_ro)[1:4]])
    ['1.0e-04', '1.8e-04', '3.3e-04']
    """
    require_simplices(mesh, "sliced into layers", MANUAL_GRADING_ADVICE)
    if growth is None:
        growth = thickness.growth if isinstance(thickness, LayerThickness) else DEFAULT_GROWTH
    if not isinstance(growth, Real):
        raise TypeError(f"growth is a {type(growth).__name__}; give a number such as 1.3.")
    if not MIN_GROWTH <= growth < np.inf:
        raise ValueError(f"growth is {growth}; give a number that is at least {MIN_GROWTH}.")
    if isinstance(thickness, fd.Constant) and not thickness.ufl_shape:
        thickness = float(thickness)
    if isinstance(thickness, bool) or not isinstance(thickness, Real):
        raise TypeError(f"thickness is a {type(thickness).__name__}; give a positive number.")
    if not 0 < thickness < np.inf:
        raise ValueError(f"thickness is {thickness}; give a positive number.")
    if not isinstance(smooth, bool | np.bool_):
        raise TypeError(f"smooth is {smooth!r}; give True or False.")
    if smooth and mesh.geometric_dimension > mesh.topological_dimension > 1:
        raise ValueError("smooth=True cannot curve the rim of a surface; give it curved cells.")
    with event("LayeredMesh"):
        given = read(mesh)
        cut = partial(_layered, given, marker, float(thickness), float(growth), smooth)
        result = on_first_rank(mesh.comm, cut)
        layers, lost_curvature = result or (None, None)
        layered, _ = build(layers, mesh)
    lost_curvature = mesh.comm.bcast(lost_curvature)
    if lost_curvature > MAX_LOST_CURVATURE:
        warn(
            f"smooth=True left out {lost_curvature:.0%} of the walls' curvature, as their cells "
            "are too thin to bend. Start from a mesh without thin cells, or one that is finer "
            "along the walls.",
            ResolutionWarning,
        )
    return layered


def _layered(
    mesh: Simplices, marker: Any, thickness: float, growth: float, smooth: bool
) -> tuple[Simplices, float]:
    """Return the sliced mesh, and the fraction of the curvature that smoothing left out."""
    markers = _checked_markers(marker, mesh)
    lost_curvature = 0.0
    if smooth and mesh.source.cell_maps.degree == 1 and mesh.dimension > 1:
        mesh, lost_curvature = smoothed(mesh, markers)
    return sliced(mesh, markers, thickness, 1 / growth), lost_curvature


def _checked_markers(marker: Any, mesh: Simplices) -> tuple[int | str, ...]:
    """Return `marker` as a tuple. Raise unless the mesh has facets for each of its entries."""
    present = [name for name, facets in mesh.source.facet_markers.items() if len(facets)]
    known = f"the mesh's facet markers are {', '.join(map(repr, present)) or 'none'}"
    parts = marker_parts("marker", marker, known)
    for part in parts:
        if part not in present:
            raise ValueError(f"The marker {part!r} is unknown; {known}.")
    return parts
