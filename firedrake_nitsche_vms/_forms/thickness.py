"""Advise how thin to make the cells at a wall, from the coefficients and without a solve."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients

from .._boundary.conditions import Piece
from .._common.parallel import anywhere, longest_extent
from .._inputs.spaces import degree_of
from .measures import total
from .wall_flow import (
    CellMeans,
    NearWallFlow,
    by_vertex,
    near_wall_integrands,
    on_wall,
    vertex_averages,
    with_kinetics_as_reaction,
)
from .weak_form import WeakForm

#: The thickness of the first cell divided by that of the thinnest layer, for elements of degree 1
#: and of higher degrees.
CELL_TO_LAYER_RATIO_LINEAR, CELL_TO_LAYER_RATIO_HIGHER = 0.5, 1.5


@no_annotations
def layer_thickness(weak_form: WeakForm, pieces: list[Piece]) -> float:
    """Return `thickness_on`, with the kinetics as a linear reaction at their present derivative."""
    functions = extract_coefficients(weak_form.data.kinetics)  # any of them may be the unknown
    unknowns = [f for f in functions if f.ufl_element() == weak_form.V.ufl_element()]
    return thickness_on(with_kinetics_as_reaction(weak_form, unknowns), pieces)


def thickness_on(weak_form: WeakForm, pieces: list[Piece]) -> float:
    """Return a thickness that resolves every layer on `pieces`."""
    cells = CellMeans(weak_form)
    form = total(
        on_wall(weak_form, by_vertex(weak_form, near_wall_integrands(weak_form, p, cells)), p)
        for p in pieces
    )
    if form.empty():
        raise ValueError("The marker contains no facet, so it has no layer.")
    cells.update()
    area, averages = vertex_averages(fd.assemble(form).dat.data_ro)
    return _thickness_for(weak_form.V, area, NearWallFlow(*averages))


def _thickness_for(V: fd.FunctionSpace, area: np.ndarray, flow: NearWallFlow) -> float:
    """Return the thickness for a wall whose vertices have these areas and this flow.

    The length along the wall is taken as that of one facet. The estimate is therefore valid near a
    leading edge, at a stagnation point, and under any eddy that the mesh resolves.
    """
    mesh, diffusive = V.mesh(), flow.kappa > 0
    if not anywhere(V.comm, diffusive):
        raise ValueError("kappa is zero on the marker, so no layer forms there, and no flux.")
    area = area[diffusive]
    flow = NearWallFlow(*(x[diffusive] for x in vars(flow).values())).with_shear_of_cells()
    extent, is_linear = longest_extent(mesh), degree_of(V) == 1

    # The last rate is 1 / the distance in which κ doubles, if it grows linearly.
    rates = [flow.suction_rate(), flow.reaction_rate(), flow.eddy_ratio() / flow.depth]
    if mesh.topological_dimension > 1:
        rates.append(flow.along_rate(area ** (1 / (mesh.topological_dimension - 1))))
    fastest = V.comm.allgather(np.max(rates, initial=0))
    if not np.isfinite(fastest).all():
        raise ValueError("a or kappa is NaN or infinite on the marker; give finite values.")
    ratio = CELL_TO_LAYER_RATIO_LINEAR if is_linear else CELL_TO_LAYER_RATIO_HIGHER
    return float(ratio / np.max([*fastest, 1 / extent]))
