"""Split cells at the middles of edges, triangles or tetrahedra, so that neighbours agree."""

import numpy as np

from .simplices import Simplices, distinct, subsets

#: The turn of an entity that is not to be split.
NEVER = np.iinfo(np.int64).max


def bisected(mesh: Simplices, chosen: np.ndarray) -> Simplices:
    """Halve all edges of the `chosen` cells, and as many others as keep the cells' shapes.

    A cell that has any edge halved has its longest edge halved first.
    """
    edges, numbers = distinct(mesh.cells[:, subsets(mesh.dimension + 1, 2)])
    edges, turns = _longest_first(mesh, edges, numbers)
    longest = turns.min(axis=1)
    marked = np.zeros(len(edges), bool)
    marked[turns[chosen]] = True
    while (lacking := marked[turns].any(axis=1) & ~marked[longest]).any():  # marks only grow
        marked[longest[lacking]] = True
    among_marked = np.cumsum(marked) - 1
    return _split(mesh, edges[marked], np.where(marked[turns], among_marked[turns], NEVER))


def without_shortcuts(mesh: Simplices, markers: tuple[int | str, ...]) -> Simplices:
    """Split each edge, triangle and cell whose vertices lie on the wall while it does not.

    Such a shortcut crosses a corner or a narrow gap, and has no side that faces away from the wall.
    """
    vertices = mesh.dimension + 1
    for size in range(2, vertices + 1):
        wall, local = mesh.facets_in(markers), subsets(vertices, size)
        suspect = mesh.touches(wall)[:, local].all(axis=2)
        in_facet = ~np.eye(vertices, dtype=bool)[local].any(axis=1)  # by entity and facet
        entities, numbers = distinct(mesh.cells[:, local][suspect])
        shortcut = np.ones(len(entities), bool)
        shortcut[numbers[(wall @ in_facet.T)[suspect]]] = False
        if shortcut.any():
            among_shortcuts = (np.cumsum(shortcut) - 1)[numbers[shortcut[numbers]]]
            entities, found = _longest_first(mesh, entities[shortcut], among_shortcuts)
            turns = np.full(suspect.shape, NEVER)
            turns.flat[np.flatnonzero(suspect)[shortcut[numbers]]] = found
            mesh = _split(mesh, entities, turns)
    return mesh


def _longest_first(
    mesh: Simplices, entities: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `entities` by falling length of their first edge, and `numbers` in that order."""
    lengths = np.linalg.norm(mesh.points[entities[:, 0]] - mesh.points[entities[:, 1]], axis=1)
    order = np.argsort(-lengths, kind="stable")
    return entities[order], np.argsort(order)[numbers]


def _split(mesh: Simplices, entities: np.ndarray, turns: np.ndarray) -> Simplices:
    """Put a vertex in the middle of each of `entities`, one after another.

    `turns` has, by cell and local entity, its row in `entities`. As all cells follow this one
    order, they cut the facets that they share alike.
    """
    vertices, size = mesh.dimension + 1, entities.shape[1]
    local = subsets(vertices, size)
    holds = np.eye(vertices, dtype=bool)[local].any(axis=1).T  # by vertex and local entity
    cells, within = mesh.cells, np.arange(len(mesh.cells))
    corners = np.broadcast_to(np.eye(vertices), (len(cells), vertices, vertices))
    finished = []
    while len(cells):  # each round takes one entity from every cell that has any left
        done = turns.min(axis=1) == NEVER
        finished.append((cells[done], within[done], corners[done]))
        children = np.repeat(np.flatnonzero(~done), size)
        cells, within = cells[children], within[children]
        corners, turns = corners[children], turns[children]
        rows, entity = np.arange(len(cells)), local[turns.argmin(axis=1)]
        replaced = entity[rows, rows % size]
        cells[rows, replaced] = len(mesh.points) + turns.min(axis=1)
        corners[rows, replaced] = corners[rows[:, None], entity].mean(axis=1)
        turns[holds[replaced]] = NEVER
    middles = mesh.points[entities].mean(axis=1)
    return mesh.subdivided(middles, *map(np.concatenate, zip(*finished, strict=True)))
