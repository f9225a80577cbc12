"""Mass lumping for the kinetics: quadrature whose points are the nodes of the element.

The points are the vertices for degree 1, and the Gauss-Lobatto points on tensor-product cells. A
fast reaction forces its rate to vanish at every quadrature point. With a Gauss rule, that is more
conditions than there are unknowns. With this rule it is one condition for each node.
"""

import math
from collections.abc import Callable, Set
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients, extract_type
from ufl.checks import is_cellwise_constant
from ufl.classes import CellVertices, Expr
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.map_dag import map_expr_dag

from .._backend.expressions import map_nodes
from .._inputs.spaces import degree_of
from .geometry import to_centre

#: FIAT's name for this quadrature rule, after Chin-Joe-Kong, Mulder and van Veldhuizen. Its
#: `degree` is that of the element, and not the degree that it integrates exactly.
LUMPING_SCHEME = "KMV"
#: The fraction of the way from a node to its cell's centre that is enough to lie inside the cell.
INSIDE = 1e-6
#: The operators whose result has at most the greatest polynomial degree of their operands.
DEGREE_PRESERVING = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.ComponentTensor,
    classes.Variable,
    classes.Grad,
)


def nodal_degree(V: fd.FunctionSpace, axisymmetric: bool) -> int | tuple[int, ...]:
    """Return the `degree` of the lumped quadrature rule for V, or raise if V has no suitable rule.

    The rule's points must be V's nodes, and each must have a positive weight. That fails above
    degree 1 on triangles and tetrahedra, and on the axis of an axisymmetric problem.
    """
    element = V.ufl_element()
    for factor in getattr(element, "factor_elements", [element]):
        has_triangles = factor.cell.is_simplex and factor.cell.topological_dimension > 1
        not_lobatto = factor.degree() > 2 and factor.variant() not in (None, "spectral", "gll")
        if not_lobatto or (factor.degree() > 1 and (has_triangles or axisymmetric)):
            raise ValueError(
                f"kinetics is taken at the nodes, and at degree {degree_of(V)} some of them have "
                "too little weight. Use degree 1, or the default element of any degree on "
                "intervals, quadrilaterals and hexahedra that are not axisymmetric. A slow "
                "reaction can go into f, for all of its species."
            )
    return element.degree()


def is_lumped_exactly(integrand: Expr, V: fd.FunctionSpace, extra_degree: int = 0) -> bool:
    """Return whether lumping at the nodes of V gives the exact integral, as any other rule does.

    That is so for a polynomial of degree 2P − 1 on straight cells, for elements of degree P. If
    the integrand includes a factor that lumping treats exactly, as it does 2πr, `extra_degree` is
    the degree of that factor.
    """
    is_curved = degree_of(V.mesh().coordinates.function_space()) > 1
    degree = _degree(integrand, _degree_in_a_cell)
    return not is_curved and degree <= 2 * degree_of(V) - 1 + extra_degree


def is_nonlinear(rate: Expr, species: Set[Expr]) -> bool:
    """Return whether `rate` is anything but a polynomial of degree 0 or 1 in the `species`."""
    return _degree(rate, lambda terminal: terminal in species) > 1


def _degree_in_a_cell(terminal: Expr) -> int:
    if is_cellwise_constant(terminal):
        return 0
    return int(np.max(estimate_total_polynomial_degree(terminal)))


def _degree(expression: Expr, degree_of_terminal: Callable[[Expr], int]) -> float:
    """Return the polynomial degree of `expression`, or infinity if it is no polynomial.

    UFL's own estimate would give a finite degree to a quotient or a conditional too.
    """

    def visit(node: Expr, *degrees: float) -> float:
        if isinstance(node, classes.MultiIndex | classes.Label):
            return 0
        if not degrees:
            return degree_of_terminal(node)
        if isinstance(node, classes.Product | classes.Dot | classes.Inner):
            return sum(degrees)
        if isinstance(node, DEGREE_PRESERVING) or not any(degrees):
            return max(degrees)
        if isinstance(node, classes.Conditional) and not degrees[0]:
            return max(degrees)
        if isinstance(node, classes.Division) and not degrees[1]:
            return degrees[0]
        return math.inf

    return map_expr_dag(visit, expression, compress=False)


def has_nodal_values(source: Expr) -> bool:
    """Return whether it is safe to evaluate `source` at the nodes.

    It is safe if Functions are only added and multiplied. Anything else may jump at a node, as a
    conditional does, or be singular there, as a quotient or a power can be.
    """
    if extract_type(source, (classes.SpatialCoordinate, BaseFormOperator)):
        return False
    if any(f.ufl_element().family() == "Quadrature" for f in extract_coefficients(source)):
        return False
    return _degree(source, _degree_in_a_cell) < math.inf


def with_conditionals_inside_cells(integrand: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Evaluate each conditional in the coordinates a little way from the node, inside the cell.

    A node on the boundary between two materials then counts for each of them in its own cells.
    """
    x = ufl.SpatialCoordinate(mesh)
    inside = {x: x + INSIDE * to_centre(mesh)}

    def moved(node: Expr) -> Expr:
        if not isinstance(node, classes.Conditional):
            return node
        is_in_space = x in extract_type(node.ufl_operands[0], classes.SpatialCoordinate)
        return ufl.replace(node, inside) if is_in_space else node

    return map_nodes(moved, integrand)


def mass_correction(w: Expr, V: fd.FunctionSpace, axisymmetric: bool) -> Expr:
    """Return δw, for which the lumped rule applied to (w + δw) u gives the exact (w, u) in V.

    The lumped rule errs only for the part of w that is orthogonal to the polynomials of one degree
    less. It overestimates the square of that part by a fixed factor, which δw takes back. This is
    exact on straight simplices. On other cells it is exact for a u that varies along one axis.
    """
    mesh, P = V.mesh(), degree_of(V)
    d = mesh.topological_dimension
    overestimate = d + 2 if mesh.ufl_cell().is_simplex and P == 1 else 2 + 1 / P
    if P > 1:
        lower = _projection_on_lower_degree(w, mesh, P)
    elif mesh.is_piecewise_linear_simplex_domain() and not axisymmetric:
        return (1 - 1 / overestimate) * ufl.dot(ufl.grad(w), to_centre(mesh))
    elif axisymmetric:
        r = ufl.SpatialCoordinate(mesh)[0]
        lower = ufl.cell_avg(r * w) / ufl.cell_avg(r)
    else:
        lower = ufl.cell_avg(w)
    return (1 - 1 / overestimate) * (lower - w)


def _projection_on_lower_degree(w: Expr, mesh: fd.MeshGeometry, P: int) -> Expr:
    """Return the Legendre series of w on the reference box, up to degree P − 1 along each axis."""
    X, per_volume = classes.CellCoordinate(mesh), 1 / abs(ufl.JacobianDeterminant(mesh))
    series = []
    for x in X:
        legendre = [ufl.as_ufl(1), 2 * x - 1]
        for k in range(1, P - 1):
            legendre.append(
                ((2 * k + 1) * legendre[1] * legendre[k] - k * legendre[k - 1]) / (k + 1)
            )
        series.append([(2 * k + 1) ** 0.5 * polynomial for k, polynomial in enumerate(legendre)])
    modes = [math.prod(factors) for factors in product(*series)]
    return ufl.CellVolume(mesh) * sum(q * ufl.cell_avg(per_volume * q * w) for q in modes)


def exact_volume_factor(mesh: fd.MeshGeometry, density: Expr) -> Expr:
    """Return the factor that gives each vertex the weight ∫ density w, for its hat function w.

    With it, the lumped rule integrates a field of degree 1 exactly on any cell. The plain rule does
    so only if the cell's Jacobian is constant.
    """
    X, cell = classes.CellCoordinate(mesh), mesh.ufl_cell()
    base = cell.sub_cells[0] if mesh.extruded else cell
    d = base.topological_dimension if base.is_simplex else 1
    axes = [[X[i] for i in range(d)], *([X[i]] for i in range(d, mesh.topological_dimension))]
    hats = [math.prod(factors) for factors in product(*([1 - sum(x), *x] for x in axes))]
    weight = ufl.CellVolume(mesh) * sum(w * ufl.cell_avg(density * w) for w in hats)
    plain = abs(ufl.JacobianDeterminant(mesh)) * classes.ReferenceCellVolume(mesh) / len(hats)
    return weight / plain


def lumped_radius(mesh: fd.MeshGeometry) -> Expr:
    """Return the radius to use in lumped quadrature: ∫ r w / ∫ w for each hat function w.

    The radius itself would give the vertices on the axis no weight.
    """
    vertices, r = CellVertices(mesh), ufl.SpatialCoordinate(mesh)[0]
    count = vertices.ufl_shape[0]
    centre = sum(vertices[i, 0] for i in range(count)) / count
    # The exact average is a weighted mean of the vertex's radius and that of the cell's centre.
    weight = count if mesh.ufl_cell().is_simplex else 2
    return (r + weight * centre) / (1 + weight)
