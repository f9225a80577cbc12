"""Slice the cells at a wall into layers of thin simplices.

A spoke is an edge with one end on the wall. Each gets a point at each level, a fixed distance from
the wall. Between two levels, a cell with p + 1 vertices on the wall and q + 1 off it is a product
Δᵖ × Δ^q × interval, which falls into one simplex for each monotone path through its corners.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .simplices import Simplices, distinct, facet_vertices, matches
from .splitting import without_shortcuts

#: The distance of a level from the wall, over that of the next. At 0.4, P1 fluxes are 2% off.
RATIO = 0.55
#: No level lies further along a spoke than this, which would leave a sliver beyond it.
REACH = 0.8
#: The share of a curved edge whose chord stands for its tangent.
STEP = 1e-3
#: A cell thinner than this share of its coordinates has a thickness of only three digits.
THINNEST = 1e3 * np.finfo(float).eps


def sliced(
    mesh: Simplices, markers: tuple[int | str, ...], thickness: float, ratio: float = RATIO
) -> Simplices:
    """Return `mesh` with levels at `thickness`, `thickness / ratio`, ... from these facets."""
    mesh = without_shortcuts(mesh, markers)
    wall = mesh.facets_in(markers)
    on_wall = mesh.touches(wall)
    if thickness < (least := THINNEST * abs(mesh.points[mesh.cells[on_wall]]).max()):
        raise ValueError(
            f"The first layer's thickness is {thickness:g}, which the round-off in the walls' "
            f"coordinates would spoil below {least:.1g}. Move the mesh closer to the origin."
        )
    cell, foot, tip = np.nonzero(on_wall[:, :, None] & ~on_wall[:, None, :])
    ends = np.column_stack([mesh.cells[cell, foot], mesh.cells[cell, tip]])
    numbers = distinct(ends)[1]
    first = np.unique(numbers, return_index=True)[1]
    spokes = ends[first]
    directions = _tangents(mesh, cell[first], foot[first], tip[first])
    heights = _heights(mesh, wall, spokes[:, 0], directions)
    shares = _shares(spokes[:, 1], heights, thickness, ratio)

    new = (shares > 0) & (shares < 1)
    vertices = np.where(shares == 0, spokes[:, :1], spokes[:, 1:])
    vertices[new] = len(mesh.points) + np.arange(new.sum())
    start, stop = mesh.points[spokes[np.nonzero(new)[0]].T]
    points = start + shares[new][:, None] * (stop - start)

    size = mesh.dimension + 1
    spoke_between = np.zeros((len(mesh.cells), size, size), np.int32)
    spoke_between[cell, foot, tip] = numbers
    whole = np.flatnonzero(~on_wall.any(axis=1))
    parts = [(mesh.cells[whole], whole, np.broadcast_to(np.eye(size), (len(whole), size, size)))]
    for cells, feet, tips, upper in _staircases(mesh, on_wall):
        spoke = spoke_between[cells[:, None], feet, tips]
        levels = np.arange(shares.shape[1] - 1)[:, None] + upper
        simplices = vertices[spoke[:, None], levels]
        row, slab = np.nonzero(np.diff(np.sort(simplices), axis=2).all(axis=2))  # no vertex twice
        share = shares[spoke[row], levels[slab]][..., None]
        corners = (1 - share) * np.eye(size)[feet[row]] + share * np.eye(size)[tips[row]]
        parts.append((simplices[row, slab], cells[row], corners))
    return mesh.subdivided(points, *map(np.concatenate, zip(*parts, strict=True)))


def _staircases(mesh: Simplices, on_wall: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield cells, and for the corners of one path in them the spokes' local ends and the level.

    The paths climb through the vertices by their global numbers, so that neighbours agree.
    """
    d = mesh.dimension
    for count in range(1, d + 1):
        cells = np.flatnonzero(on_wall.sum(axis=1) == count)
        order = np.lexsort((mesh.cells[cells], ~on_wall[cells]))
        feet, tips = order[:, :count], order[:, count:]
        for rise in range(d):
            for along_wall in combinations(set(range(d)) - {rise}, count - 1):
                foot = np.cumsum([0, *(step in along_wall for step in range(d))])
                upper = np.arange(d + 1) > rise
                yield cells, feet[:, foot], tips[:, np.arange(d + 1) - foot - upper], upper


def _shares(tips: np.ndarray, heights: np.ndarray, thickness: float, ratio: float) -> np.ndarray:
    """Return how far along each spoke each level lies, from 0 on the wall to 1 at its tip.

    All spokes to one tip must arrive at the same level, or flat cells would be left between them.
    So they have as many levels as the highest needs, and a much lower one crowds its last ones.
    """
    highest = np.zeros(tips.max() + 1)
    np.maximum.at(highest, tips, heights)
    steps = np.log(REACH * highest[tips] / thickness) / -np.log(ratio)
    counts = np.maximum(np.floor(steps) + 1, 0)[:, None]
    levels = np.arange(counts.max() + 2)
    exact = thickness * ratio ** (1 - levels) / heights[:, None]
    crowded = REACH * np.sqrt(levels / np.maximum(counts, 1))
    return np.where(levels > counts, 1, np.minimum(exact, crowded))


def _heights(
    mesh: Simplices, wall: np.ndarray, feet: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return how fast the distance to the wall grows along each spoke, as it leaves its foot.

    Levels at one share of each spoke would zigzag, and a flow along the wall would cross them.
    """
    heights = np.linalg.norm(directions, axis=1)
    cells, facets = np.nonzero(wall)
    local = facet_vertices(mesh.dimension)[facets]
    for shift in range(mesh.dimension if mesh.dimension > 1 else 0):
        apex, *others = np.roll(local, shift, axis=1).T
        sides = np.stack([_tangents(mesh, cells, apex, other) for other in others], axis=2)
        spoke, facet = matches(feet, mesh.cells[cells, apex])
        for rays in [sides, *np.split(sides, len(others), axis=2)]:
            weights = np.linalg.pinv(rays)[facet] @ directions[spoke, :, None]
            nearest = (rays[facet] @ np.maximum(weights, 0))[..., 0]
            np.minimum.at(heights, spoke, np.linalg.norm(directions[spoke] - nearest, axis=1))
    return heights


def _tangents(mesh: Simplices, cells: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the derivatives along edges where they start. The ends are local vertices."""
    if mesh.source.shape.degree == 1:
        return mesh.points[mesh.cells[cells, end]] - mesh.points[mesh.cells[cells, start]]
    first, last = np.eye(mesh.dimension + 1)[np.array([start, end])]
    positions = mesh.positions(cells, np.stack([first, first + STEP * (last - first)], axis=1))
    return (positions[:, 1] - positions[:, 0]) / STEP
