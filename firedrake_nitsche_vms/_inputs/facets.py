"""The nodes of boundary facets, with their positions and normals, read without a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np


@dataclass(frozen=True)
class FacetNodes:
    """A row for each node of each facet, so a node that facets share has several rows."""

    facet: np.ndarray  # numbered from zero on this rank
    node: np.ndarray  # the index into a Function's data with halos
    position: np.ndarray
    normal: np.ndarray  # outward, of unit length


def facet_nodes(V: fd.FunctionSpace, mask: np.ndarray) -> FacetNodes:
    """Return the nodes of a Lagrange space on the facets of a `Markers.mask`, halos included."""
    mesh, element = V.mesh(), V.finat_element
    X = mesh.coordinates.function_space()
    geometry = X.finat_element.fiat_equivalent
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    duals = element.fiat_equivalent.dual_basis()
    points = np.array([next(iter(dual.get_point_dict())) for dual in duals])
    axes = np.eye(mesh.topological_dimension, dtype=int)

    groups, count = [], 0
    for (dimension, entity), cells, layers in _facets(mesh, mask):
        local = element.entity_closure_dofs()[dimension][entity]
        table = geometry.tabulate(1, points[local])
        corners = vertices[_cell_nodes(X, cells, layers)]
        gradients = np.stack([table[tuple(axis)] for axis in axes])
        transposed_jacobians = np.einsum("fcx,rcp->fprx", corners, gradients)
        reference_normal = element.cell.compute_reference_normal(dimension, entity)
        normals = np.linalg.pinv(transposed_jacobians) @ np.asarray(reference_normal, float)
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        positions = np.einsum("fcx,cp->fpx", corners, table[tuple(0 * axes[0])])
        groups.append(
            (
                np.repeat(count + np.arange(len(cells)), len(local)),
                _cell_nodes(V, cells, layers)[:, local].ravel(),
                positions.reshape(-1, vertices.shape[1]),
                normals.reshape(-1, vertices.shape[1]),
            )
        )
        count += len(cells)
    return FacetNodes(*map(np.concatenate, zip(*groups, strict=True)))


def _facets(
    mesh: fd.MeshGeometry, mask: np.ndarray
) -> Iterator[tuple[tuple, np.ndarray, np.ndarray]]:
    """Yield each facet of the reference cell, with the cells and layers in which it is marked."""
    exterior, d = mesh.exterior_facets, mesh.topological_dimension
    sides, (bottom, top) = mask[:-2], mask[-2:]
    cells = exterior.facet_cell.ravel()[sides]
    numbers = exterior.local_facet_dat.data_ro_with_halos.ravel()[sides]
    base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    height = mesh.layers - 1 if mesh.extruded else 1
    for number in range(base.num_facets):
        columns = cells[numbers == number]
        entity = ((d - 2, 1) if mesh.extruded else d - 1, number)
        yield entity, np.repeat(columns, height), np.tile(np.arange(height), len(columns))
    columns = np.arange(mesh.cell_set.total_size)
    for number, marked in enumerate((bottom, top)):
        if marked:
            yield ((d - 1, 0), number), columns, np.full(len(columns), number * (height - 1))


def _cell_nodes(V: fd.FunctionSpace, cells: np.ndarray, layers: np.ndarray) -> np.ndarray:
    nodes = V.cell_node_list[cells]
    if not V.mesh().extruded:
        return nodes
    if V.offset_quotient is None:
        return nodes + np.outer(layers, V.offset)
    height, wraps = V.mesh().layers - 1, V.offset_quotient  # the top layer joins the bottom one
    return nodes + ((layers[:, None] + wraps) % height - wraps % height) * V.offset
