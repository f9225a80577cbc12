"""The sizes of a cell as UFL expressions, so that they stay correct when the mesh moves."""

from functools import reduce
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from ufl.classes import (
    CellCoordinate,
    CellVertices,
    Expr,
    FacetJacobianDeterminant,
    ReferenceCellVolume,
    ReferenceFacetVolume,
    Zero,
)

from .._inputs.spaces import degree_of


def longest_edge(mesh: fd.MeshGeometry) -> Expr:
    """Return the length of the longest edge, the paper's h. A curved edge counts by its chord."""
    if mesh.is_piecewise_linear_simplex_domain():
        return ufl.CellDiameter(mesh)
    # CellDiameter is the diagonal of a quadrilateral and refuses curved cells.
    # MaxCellEdgeLength refuses curved and extruded ones.
    x = CellVertices(mesh)
    edges = [
        x[int(first), :] - x[int(second), :]
        for dimension, entities in as_fiat_cell(mesh.ufl_cell()).get_topology().items()
        if np.sum(dimension) == 1
        for first, second in entities.values()
    ]
    return ufl.sqrt(largest([ufl.dot(edge, edge) for edge in edges]))


def inverse_heights(mesh: fd.MeshGeometry) -> list[Expr]:
    """Return for each facet its unit normal divided by the cell's height above it.

    Opposite facets of a tensor-product cell share one vector. Up to their signs, these are the
    gradients of the barycentric coordinates.
    """
    cell, inverse = mesh.ufl_cell(), ufl.JacobianInverse(mesh)
    gradients = [inverse[i, :] for i in range(mesh.topological_dimension)]
    base = cell.sub_cells[0] if mesh.extruded else cell
    if base.is_simplex and base.topological_dimension > 1:
        gradients.append(reduce(ufl.classes.Sum, gradients[: base.topological_dimension]))
    return gradients


def squared_crossing_rate(mesh: fd.MeshGeometry, a: Expr) -> Expr:
    """Return (|a| / h)² for the *streamline length* h, which is the cell's size along the flow.

    On a simplex it is defined by the inverse inequality ‖a·∇u‖² ≤ 12 (|a| / h)² ‖u‖² for linear u,
    which makes h the length of an interval. A box or a prism is a product of simplices, and needs
    at least the sum of their rates. We take a function that is smooth where the flow follows an
    axis, and is that sum there. In an oblique flow it is larger, by 29% for three equal rates,
    which is a margin for a flow that turns within a cell.
    """
    cell, squares = mesh.ufl_cell(), [ufl.dot(a, g) ** 2 for g in inverse_heights(mesh)]
    base = cell.sub_cells[0] if mesh.extruded else cell
    d = base.topological_dimension
    if base.is_simplex and d > 1:
        axis = [squares.pop(d)] if mesh.extruded else []
        squares = [(d + 1) * (d + 2) / 12 * sum(squares), *axis]
    whole = sum(squares)
    if len(squares) == 1 or isinstance(whole, Zero):
        return whole
    shares = [square / ufl.conditional(whole > 0, whole, 1) for square in squares]
    return whole * (1 + 2 * len(squares) * (1 - sum(share**2 for share in shares)))


def to_centre(mesh: fd.MeshGeometry) -> Expr:
    """Return the vector from a point to the centre of its cell, to first order on a curved cell."""
    centre = np.mean(as_fiat_cell(mesh.ufl_cell()).get_vertices(), axis=0)
    return ufl.Jacobian(mesh) * (ufl.as_vector(centre.tolist()) - CellCoordinate(mesh))


def stretch_limit(mesh: fd.MeshGeometry) -> float:
    """Return the ratio of longest edge to smallest height up to which a cell is well shaped.

    Tetrahedra get a lower limit: with 4, the outflow term can make the matrix indefinite at the
    default β.
    """
    return 3.0 if mesh.ufl_cell().cellname == "tetrahedron" else 4.0


def facet_to_cell_ratio(mesh: fd.MeshGeometry) -> Expr:
    """Return |F| / |K|: the area of a facet divided by the volume of its cell."""
    return ufl.FacetArea(mesh) / ufl.CellVolume(mesh)


def centroid_depth(mesh: fd.MeshGeometry) -> Expr:
    """Return the distance of a cell's centroid from its facet."""
    d = mesh.topological_dimension
    return (d / (d + 1) if mesh.ufl_cell().is_simplex else 0.5) / facet_to_cell_ratio(mesh)


def trace_constant(V: fd.FunctionSpace) -> Expr:
    """Return the constant T of the trace inequality ‖∂ₙw‖²_F ≤ T ‖∇w‖²_K, for w in V.

    On simplices this is the bound of Warburton and Hesthaven (2003), applied to the gradient.
    """
    return trace_factor(V) * facet_to_cell_ratio(V.mesh())


def trace_factor(V: fd.FunctionSpace) -> float:
    """Return the factor in T that depends only on the degree and the type of cell."""
    P, d = degree_of(V), V.mesh().topological_dimension
    return P * (P + d - 1) / d if V.mesh().ufl_cell().is_simplex else P * (P + 1)


def through_jacobian(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return `expression` with the cell's sizes written in terms of the mesh's Jacobian.

    This is for shape derivatives, in which UFL treats CellDiameter, CellVolume and FacetArea as
    constants. It is possible only on straight simplices; on other meshes nothing is changed.
    """
    if not mesh.is_piecewise_linear_simplex_domain():
        return expression
    J, d = ufl.Jacobian(mesh), mesh.topological_dimension
    edges = [J[:, i] for i in range(d)]
    edges += [first - second for first, second in combinations(edges, 2)]
    area = abs(FacetJacobianDeterminant(mesh)) * ReferenceFacetVolume(mesh) if d > 1 else 1.0
    sizes = {
        ufl.CellDiameter(mesh): ufl.sqrt(largest([ufl.dot(edge, edge) for edge in edges])),
        ufl.CellVolume(mesh): abs(ufl.JacobianDeterminant(mesh)) * ReferenceCellVolume(mesh),
        ufl.FacetArea(mesh): ufl.as_ufl(area),
    }
    return ufl.replace(expression, sizes)


def largest(values: list[Expr]) -> Expr:
    """Return the maximum of scalar expressions."""
    return reduce(ufl.max_value, values)
