"""Advise how to grade the cells at a wall, from the coefficients and without a solve."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.classes import Form

from .._boundary.conditions import Piece
from .._common.parallel import anywhere, longest_extent
from .._inputs.spaces import degree_of
from .._meshing import DEFAULT_GROWTH, LayerThickness
from .measures import total
from .solids import on_solid
from .wall_flow import (
    CellMeans,
    NearWallFlow,
    by_vertex,
    has_flux_data,
    near_wall_integrands,
    on_wall,
    stops_advection,
    vertex_averages,
    with_kinetics_as_reaction,
)
from .weak_form import WeakForm

#: The thickness of the first cell divided by that of the thinnest layer, for elements of degree 1
#: and of higher degrees.
CELL_TO_LAYER_RATIO_LINEAR, CELL_TO_LAYER_RATIO_HIGHER = 0.5, 1.5
#: A membrane piles up what the flow brings to it, until the flow along it carries as much away. Its
#: value then depends on the whole exponential profile, out to several times the layer's thickness.
#: So its first cell is this many times thinner, and its layers grow more slowly.
MEMBRANE_REFINEMENT, MEMBRANE_GROWTH_LINEAR, MEMBRANE_GROWTH_HIGHER = 3, 1.1, 1.3
#: A linear element takes the arithmetic mean of κ where the harmonic mean is right. So the layers
#: must grow slowly if κ does, as an eddy diffusivity does with the cube of the distance.
EDDY_GROWTH_LINEAR = 1.25


@no_annotations
def layer_thickness(
    weak_form: WeakForm, pieces: list[Piece], interior_ids: tuple[int, ...]
) -> LayerThickness:
    """Return `thickness_on`, with the kinetics as a linear reaction at their present derivative."""
    functions = extract_coefficients(weak_form.data.kinetics)  # any of them may be the unknown
    unknowns = [f for f in functions if f.ufl_element() == weak_form.V.ufl_element()]
    return thickness_on(with_kinetics_as_reaction(weak_form, unknowns), pieces, interior_ids)


def thickness_on(
    weak_form: WeakForm, pieces: list[Piece], interior_ids: tuple[int, ...] = ()
) -> LayerThickness:
    """Return a thickness that resolves every layer on `pieces` and on these interior facets."""
    cells = CellMeans(weak_form)
    # A wall with a flux but no given value has a *free value*, and only such a wall can be a
    # membrane. So the forms of the two kinds are summed separately, under that flag.
    forms: dict[bool, list[Form]] = {False: [], True: []}
    for piece in pieces:
        integrand = by_vertex(weak_form, near_wall_integrands(weak_form, piece, cells))
        has_free_value = has_flux_data(piece) or stops_advection(weak_form, piece)
        forms[has_free_value].append(on_wall(weak_form, integrand, piece))
    walls = [(has_free_value, total(group)) for has_free_value, group in forms.items() if group]
    if interior_ids:
        walls.append((False, on_solid(weak_form, cells, lambda *_: [], interior_ids)))
    if not walls:
        raise ValueError("The marker contains no facet, so it has no layer.")
    cells.update()
    found = []
    for has_free_value, form in walls:
        area, averages = vertex_averages(fd.assemble(form).dat.data_ro)
        found.append(_thickness_for(weak_form.V, area, NearWallFlow(*averages), has_free_value))
    if not (layers := [thickness for thickness in found if thickness is not None]):
        raise ValueError("kappa is zero on the marker, so no layer forms there, and no flux.")
    return LayerThickness(min(layers), min(thickness.growth for thickness in layers))


def _thickness_for(
    V: fd.FunctionSpace, area: np.ndarray, flow: NearWallFlow, has_free_value: bool
) -> LayerThickness | None:
    """Return the thickness for a wall whose vertices have these areas and this flow.

    The length along the wall is taken as that of one facet. The estimate is therefore valid near a
    leading edge, at a stagnation point, and under any eddy that the mesh resolves. A wall that
    `has_free_value` may be a membrane. The result is None if κ is zero on the whole wall.
    """
    mesh, diffusive = V.mesh(), flow.kappa > 0
    if not anywhere(V.comm, diffusive):
        return None
    area = area[diffusive]
    flow = NearWallFlow(*(x[diffusive] for x in vars(flow).values())).with_shear_from_cell_speed()
    extent, is_linear = longest_extent(mesh), degree_of(V) == 1

    growth, suction = DEFAULT_GROWTH, flow.suction_rate()
    if is_linear and anywhere(V.comm, flow.eddy_ratio() > 1):
        growth = EDDY_GROWTH_LINEAR
    # The wall is a membrane if, on average, suction makes a thinner layer than the flow along it.
    rate_without_suction = np.maximum(flow.along_rate(extent), 1 / extent)
    suction_excess = flow.outflow / flow.kappa - rate_without_suction
    if has_free_value and V.comm.allreduce(area @ suction_excess) > 0:
        growth = MEMBRANE_GROWTH_LINEAR if is_linear else MEMBRANE_GROWTH_HIGHER
        suction = MEMBRANE_REFINEMENT * suction

    # The last rate is 1 / the distance in which κ doubles, if it grows linearly.
    rates = [suction, flow.reaction_rate(), flow.eddy_ratio() / flow.depth]
    if mesh.topological_dimension > 1:
        rates.append(flow.along_rate(area ** (1 / (mesh.topological_dimension - 1))))
    fastest = V.comm.allgather(np.max(rates, initial=0))
    if not np.isfinite(fastest).all():
        raise ValueError("a or kappa is NaN or infinite on the marker; give finite values.")
    ratio = CELL_TO_LAYER_RATIO_LINEAR if is_linear else CELL_TO_LAYER_RATIO_HIGHER
    return LayerThickness(ratio / np.max([*fastest, 1 / extent]), growth)
