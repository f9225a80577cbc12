"""The surface of a solid inside a field: the facets between cells at rest and cells with flow.

No marker names that surface, but a boundary layer grows on it as on any other wall.
"""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Form, Zero

from .._backend.evaluation import Evaluator
from .._backend.real_space import is_real
from .._boundary.conditions import Condition, Piece
from .._boundary.facets import cell_nodes
from .._common.parallel import anywhere
from .._inputs.coefficients import uniform_value
from .geometry import centroid_depth
from .wall_flow import CellMeans, near_wall_integrands, wall_measures
from .weak_form import WeakForm

#: A cell is at rest if its speed is below this fraction of its neighbour's. That allows for the
#: creep in a solid that is modelled as a porous medium.
REST_FRACTION = 1e-3
#: Data are evaluated this fraction of the way from a facet to the centroid of its cell.
INSET = 1e-4
#: `near_wall_integrands` needs a `Piece`, but a solid's surface is no part of the boundary. This
#: stand-in says that it is a wall without data.
SURFACE = Piece({}, Condition("unlisted", "", ()), wall=True)


def may_have_solid(weak_form: WeakForm) -> bool:
    """Return whether a cell at rest touches one with flow. This compiles nothing.

    If κ is uniform, nothing but the velocity suggests a second material. The cell must then be
    wholly at rest, unlike the tail of a jet. It must also touch the flow away from the boundary,
    unlike a corner cell whose nodes all lie on walls.

    The answer is no for a velocity that NumPy cannot evaluate, such as the gradient of a Function.
    """
    mesh, a = weak_form.V.mesh(), weak_form.data.a
    if mesh.topological_dimension == 1 or uniform_value(a) is not None:
        return False
    functions = extract_coefficients(a)
    if not all(isinstance(f, fd.Function) and _is_on(mesh, f) for f in functions):
        return False
    sampled = {f: f for f in functions} | {ufl.SpatialCoordinate(mesh): mesh.coordinates}
    if (evaluator := Evaluator.of(a, sampled)) is None:
        return False
    velocity = evaluator({terminal: _sample(f) for terminal, f in sampled.items()})
    if velocity.ndim == 1:
        return False
    speed = np.sqrt((velocity**2).sum(axis=0))
    if not anywhere(mesh.comm, speed < REST_FRACTION * speed.max(initial=0)):
        return False
    P1 = fd.FunctionSpace(mesh, "CG", 1)
    vertices = cell_nodes(P1)
    fastest = np.zeros(P1.node_set.total_size)  # of the cells around each vertex
    np.fmax.at(fastest, vertices, speed[:, None])
    if uniform_value(weak_form.data.kappa) is None:
        return anywhere(mesh.comm, speed[:, None] < REST_FRACTION * fastest[vertices])
    for marker in weak_form.boundaries.everywhere:
        fastest[P1.boundary_nodes(marker)] = 0
    round_off = np.finfo(float).eps * max(mesh.comm.allgather(np.nanmax(speed, initial=0)))
    return anywhere(mesh.comm, fastest[vertices[speed == 0]] > round_off)


def _is_on(mesh: fd.MeshGeometry, function: fd.Function) -> bool:
    parts = function.subfunctions
    return all(is_real(part) or part.function_space().mesh() is mesh for part in parts)


def _sample(function: fd.Function) -> np.ndarray:
    """Return a typical value in each cell, with the cells along the last axis.

    The value is a mean over the cell's nodes. Its weights are unequal, so that opposite values at
    two nodes do not cancel and make a moving cell seem at rest. The nodes of an H(div) element
    hold fluxes and not components. Each component then gets the mean of their magnitudes, which
    is good only for telling where the Function is negligible.
    """
    rows = []
    for part in function.subfunctions:
        V, values = part.function_space(), part.dat.data_ro_with_halos
        if is_real(part):
            rows += list(values.reshape(-1, 1))
            continue
        nodes = cell_nodes(V)
        weights = np.sqrt(1 + np.arange(nodes.shape[1]))
        components = values.reshape(-1, V.block_size).T
        if V.block_size != V.value_size:
            components = [abs(components).sum(axis=0)] * V.value_size
        rows += [x[nodes] @ weights / weights.sum() for x in components]
    samples = np.array(np.broadcast_arrays(*rows))
    return samples.reshape(*function.ufl_shape, samples.shape[-1])


def inside_cell(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return `expression` for use on a facet, as it is just inside the cell.

    On the facet itself, a condition such as ``y < 0`` would be the same for both cells.
    """
    x = ufl.SpatialCoordinate(mesh)
    inside = x - INSET * centroid_depth(mesh) * ufl.FacetNormal(mesh)
    return ufl.replace(expand_derivatives(expression), {x: inside})


def on_solid(
    weak_form: WeakForm,
    cells: CellMeans,
    first_columns: Callable[[str, str], list[Expr]],
    ids: tuple = (),
) -> Form:
    """Return a form like those of `by_vertex`, for the fluid's side of the surface.

    The caller's `first_columns` gets the restrictions, "+" or "-", of the fluid and of the solid.
    Its integrands come before those for the attributes of `NearWallFlow`. Given the `ids` of
    interior facets, the form covers those instead, from the side with the faster flow.
    """
    mesh = weak_form.V.mesh()
    flow = inside_cell(ufl.as_vector(near_wall_integrands(weak_form, SURFACE, cells)), mesh)

    def seen_from(fluid: str, solid: str) -> Expr:
        return ufl.as_vector([1, *first_columns(fluid, solid), *flow(fluid)])

    plus, minus, speed = seen_from("+", "-"), seen_from("-", "+"), cells.speed
    columns = ufl.conditional(speed("+") > speed("-"), plus, minus)
    if not ids:
        slower, faster = (f(speed("+"), speed("-")) for f in (ufl.min_value, ufl.max_value))
        columns = ufl.conditional(slower < REST_FRACTION * faster, columns, Zero(plus.ufl_shape))
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(plus)))
    measures = replace(wall_measures(weak_form), facet_degree=2)
    return measures.interior_facets(ufl.dot(columns, w("+")), ids)
