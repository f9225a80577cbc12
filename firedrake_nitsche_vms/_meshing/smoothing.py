"""Curve the walls of a straight mesh through their vertices, by making its cells quadratic."""

from dataclasses import replace

import numpy as np

from .normals import FLAT, SHARP, corner_normals, unit
from .shape import Shape, lattice
from .simplices import Simplices, distinct, subsets

#: Curving may shrink a cell's Jacobian determinant to this share, and no further.
LEAST_JACOBIAN = 0.1
#: How often the bulges of a cell that is too thin for them are halved, before they are dropped.
HALVINGS = 4


def smoothed(mesh: Simplices, markers: tuple[int | str, ...]) -> tuple[Simplices, float]:
    """Return an undivided mesh with curved walls, and the share of their bulge that did not fit."""
    size = mesh.dimension + 1
    walls = mesh.vertices_of(mesh.facets_in(markers))
    surface = distinct(mesh.vertices_of(mesh.facets_in((*markers, "on_boundary"))))[0]
    groups = [rows[:, subsets(rows.shape[1], 2)] for rows in (mesh.cells, surface, walls)]
    edges, numbers = distinct(np.concatenate([group.reshape(-1, 2) for group in groups]))
    stops = np.cumsum([group.size // 2 for group in groups])
    of_cells, of_surface, of_walls = np.split(numbers, stops[:-1])

    wanted = np.zeros((len(edges), mesh.dimension))
    on_surface, of_surface = np.unique(of_surface, return_inverse=True)
    wanted[on_surface] = _bulges(mesh.points, surface, of_surface)
    lengths = np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1)
    curved = np.isin(np.arange(len(edges)), of_walls) & (abs(wanted).max(axis=1) > FLAT * lengths)
    if not curved.any():
        return mesh, 0.0
    wanted[~curved] = 0
    corners, of_cells = mesh.points[mesh.cells], of_cells.reshape(len(mesh.cells), -1)
    bulges = _without_inversion(corners, of_cells, wanted)

    nodes = lattice(size, 2)
    bubbles = 4 * nodes[:, subsets(size, 2)].prod(axis=2)
    shape = Shape.through(2, nodes, nodes @ corners + bubbles @ bulges[of_cells])
    lost = 1 - abs(bulges).sum() / abs(wanted).sum()
    return replace(mesh, source=replace(mesh.source, shape=shape)), lost


def _bulges(points: np.ndarray, facets: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the step from the middle of each edge to the surface. `edges` is by facet.

    Each facet asks for the height of a circular arc with its normals at both ends. A sharp edge
    meets the demands of both sides, so the rim of a pipe stays in the plane of its inlet.
    """
    ends, d = subsets(facets.shape[1], 2), points.shape[1]
    first, second = corner_normals(points, facets)[:, ends].reshape(-1, 2, d).swapaxes(0, 1)
    second = second * np.copysign(1, (first * second).sum(axis=1, keepdims=True))
    start, stop = points[facets[:, ends].reshape(-1, 2).T]
    middle = unit(first + second)
    turning = ((start - stop) * (first - second)).sum(axis=1)
    height = turning / (4 + 4 * (first * middle).sum(axis=1))
    matrices, loads = np.zeros((edges.max() + 1, d, d)), np.zeros((edges.max() + 1, d))
    np.add.at(matrices, edges, middle[:, :, None] * middle[:, None, :])
    np.add.at(loads, edges, height[:, None] * middle)
    same_side = np.tan(SHARP / 4) ** 2  # normals within half the sharp angle make one demand
    return (np.linalg.pinv(matrices, same_side) @ loads[..., None])[..., 0]


def _without_inversion(corners: np.ndarray, edges: np.ndarray, bulges: np.ndarray) -> np.ndarray:
    """Return `bulges`, reduced where they would fold a cell. `edges` is by cell."""
    bent = bulges[edges].any(axis=(1, 2))
    corners, edges, factors = corners[bent], edges[bent], np.ones((len(bulges), 1))
    # Each round reduces a bulge of a folded cell, and a cell without any is not folded.
    while (folded := _is_folded(corners, (factors * bulges)[edges])).any():
        factors[edges[folded]] /= 2
        factors[factors < 0.5**HALVINGS] = 0
    return factors * bulges


def _is_folded(corners: np.ndarray, bulges: np.ndarray) -> np.ndarray:
    """Return whether the Jacobian determinant gets too small, at any of a lattice of points."""
    count, size, d = corners.shape
    first, second = subsets(size, 2).T
    between = np.zeros((count, size, size, d))
    between[:, first, second] = between[:, second, first] = bulges
    partials = corners[:, None] + 4 * np.einsum("pj,cijx->cpix", lattice(size, 4), between)
    curved = np.linalg.det(partials[:, :, 1:] - partials[:, :, :1])
    straight = np.linalg.det(corners[:, 1:] - corners[:, :1])[:, None]
    return (curved * straight < LEAST_JACOBIAN * straight**2).any(axis=1)
