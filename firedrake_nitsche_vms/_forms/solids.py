"""The surface of a solid inside a field: the facets between cells at rest and cells with flow.

No marker names that surface, but a boundary layer grows on it as on any other wall.
"""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Zero

from .._boundary.conditions import Condition, Piece
from .geometry import centroid_depth
from .wall_flow import CellMeans, near_wall_integrands, wall_measures
from .weak_form import WeakForm

#: A cell is at rest if its speed is below this fraction of its neighbour's. That allows for the
#: creep in a solid that is modelled as a porous medium.
REST_FRACTION = 1e-3
#: Data are evaluated this fraction of the way from a facet to the centroid of its cell.
INSET = 1e-4
#: What the integrands for a wall take in place of a part of the boundary.
SURFACE = Piece({}, Condition("unlisted", "", ()), wall=True)


def inside_cell(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return `expression` for use on a facet, as it is just inside the cell.

    On the facet itself, a condition such as ``y < 0`` would be the same for both cells.
    """
    x = ufl.SpatialCoordinate(mesh)
    inside = x - INSET * centroid_depth(mesh) * ufl.FacetNormal(mesh)
    return ufl.replace(expand_derivatives(expression), {x: inside})


def on_solid(
    weak_form: WeakForm, cells: CellMeans, extras: Callable[[str, str], list[Expr]], ids: tuple = ()
) -> Form:
    """Return a form like those of `by_vertex`, for the fluid's side of the surface.

    Its columns are `extras(fluid, solid)`, which gets the two restrictions, and the attributes of
    `NearWallFlow`. Given the `ids` of interior facets, it covers those instead, from the side with
    the faster flow.
    """
    mesh = weak_form.V.mesh()
    flow = inside_cell(ufl.as_vector(near_wall_integrands(weak_form, SURFACE, cells)), mesh)

    def seen_from(fluid: str, solid: str) -> Expr:
        return ufl.as_vector([1, *extras(fluid, solid), *flow(fluid)])

    plus, minus, speed = seen_from("+", "-"), seen_from("-", "+"), cells.speed
    columns = ufl.conditional(speed("+") > speed("-"), plus, minus)
    if not ids:
        slower, faster = (f(speed("+"), speed("-")) for f in (ufl.min_value, ufl.max_value))
        columns = ufl.conditional(slower < REST_FRACTION * faster, columns, Zero(plus.ufl_shape))
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(plus)))
    measures = replace(wall_measures(weak_form), facet_degree=2)
    return measures.interior_facets(ufl.dot(columns, w("+")), ids)
