"""Slice the cells at a wall into layers of thin simplices, whose thickness grows geometrically.

1. A spoke is an edge with exactly one end on the wall. That end is its foot, and the other its tip.
2. A level is a surface at a fixed distance from the wall. Each spoke gets a new vertex where it
   crosses each level.
3. Take a cell with p + 1 vertices on the wall and q + 1 off it. Its slab between two levels is a
   product of simplices, Δᵖ × Δ^q × interval: a prism, if the cell has a facet on the wall.
4. Each slab is cut into simplices by the staircase triangulation of such a product (De Loera,
   Rambau and Santos, "Triangulations", 2010). It has one simplex for each monotone path through
   the slab's corners.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .grading import DEFAULT_GROWTH
from .simplices import Simplices, distinct, facet_vertices, matches
from .splitting import without_shortcuts

#: No level lies beyond this fraction of a spoke, as it would leave a sliver at the tip.
MAX_LEVEL_FRACTION = 0.8
#: The finite-difference step for the tangent of a curved edge, as a fraction of the edge.
TANGENT_STEP = 1e-3
#: If a cell is thinner than this fraction of the size of its coordinates, round-off leaves fewer
#: than three correct digits in its thickness.
MIN_RELATIVE_THICKNESS = 1e3 * np.finfo(float).eps


def sliced(
    mesh: Simplices,
    markers: tuple[int | str, ...],
    thickness: float,
    ratio: float = 1 / DEFAULT_GROWTH,
) -> Simplices:
    """Return `mesh` cut at distances `thickness`, `thickness / ratio`, ... from the markers."""
    mesh = without_shortcuts(mesh, markers)
    wall = mesh.facets_in(markers)
    on_wall = mesh.touches(wall)
    if thickness < (least := MIN_RELATIVE_THICKNESS * abs(mesh.points[mesh.cells[on_wall]]).max()):
        raise ValueError(
            f"The first layer's thickness is {thickness:g}, which the round-off in the walls' "
            f"coordinates would spoil below {least:.1g}. Move the mesh closer to the origin."
        )

    # Find the spokes, and where each level crosses them.
    cell, foot, tip = np.nonzero(on_wall[:, :, None] & ~on_wall[:, None, :])
    ends = np.column_stack([mesh.cells[cell, foot], mesh.cells[cell, tip]])
    numbers = distinct(ends)[1]
    first = np.unique(numbers, return_index=True)[1]
    spokes = ends[first]
    directions = _tangents(mesh, cell[first], foot[first], tip[first])
    heights = _heights(mesh, wall, spokes[:, 0], directions)
    fractions = _level_fractions(spokes[:, 1], heights, thickness, ratio)

    # Make the new vertices. `vertices` [spoke, level] runs from the foot to the tip.
    new = (fractions > 0) & (fractions < 1)
    vertices = np.where(fractions == 0, spokes[:, :1], spokes[:, 1:])
    vertices[new] = len(mesh.points) + np.arange(new.sum())
    start, stop = mesh.points[spokes[np.nonzero(new)[0]].T]
    points = start + fractions[new][:, None] * (stop - start)

    # Make the cells. Each part has its simplices, the old cells that contain them, and the
    # barycentric coordinates of their vertices there. Cells off the wall stay whole.
    size = mesh.dimension + 1
    spoke_between = np.zeros((len(mesh.cells), size, size), np.int32)
    spoke_between[cell, foot, tip] = numbers
    whole = np.flatnonzero(~on_wall.any(axis=1))
    parts = [(mesh.cells[whole], whole, np.broadcast_to(np.eye(size), (len(whole), size, size)))]
    for cells, feet, tips, upper in _staircases(mesh, on_wall):
        spoke = spoke_between[cells[:, None], feet, tips]
        levels = np.arange(fractions.shape[1] - 1)[:, None] + upper
        simplices = vertices[spoke[:, None], levels]
        # Spokes meet at their feet and tips, so some simplices repeat a vertex. Drop those.
        row, slab = np.nonzero(np.diff(np.sort(simplices), axis=2).all(axis=2))
        fraction = fractions[spoke[row], levels[slab]][..., None]
        corners = (1 - fraction) * np.eye(size)[feet[row]] + fraction * np.eye(size)[tips[row]]
        parts.append((simplices[row, slab], cells[row], corners))
    return mesh.subdivided(points, *map(np.concatenate, zip(*parts, strict=True)))


def _staircases(mesh: Simplices, on_wall: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each monotone path through a slab, for all the cells that have such a slab.

    A path has d steps. One goes up to the next level, and each of the others goes to the next foot
    or to the next tip. Feet and tips are visited in the order of their global numbers, so that
    neighbouring cells triangulate their common facet in the same way.

    Each item has the cells, and for each corner of the path: the local foot and the local tip of
    its spoke in each cell, and whether it is on the slab's upper level.
    """
    d = mesh.dimension
    for count in range(1, d + 1):  # the number of vertices on the wall
        cells = np.flatnonzero(on_wall.sum(axis=1) == count)
        order = np.lexsort((mesh.cells[cells], ~on_wall[cells]))
        feet, tips = order[:, :count], order[:, count:]
        for level_step in range(d):
            for foot_steps in combinations(set(range(d)) - {level_step}, count - 1):
                foot = np.cumsum([0, *(step in foot_steps for step in range(d))])
                upper = np.arange(d + 1) > level_step
                tip = np.arange(d + 1) - foot - upper
                yield cells, feet[:, foot], tips[:, tip], upper


def _level_fractions(
    tips: np.ndarray, heights: np.ndarray, thickness: float, ratio: float
) -> np.ndarray:
    """Return the position [spoke, level] of each level, from 0 at the foot to 1 at the tip.

    All spokes with the same tip must reach it at the same level, or cells without volume would
    remain between them. So they all get as many levels as the tallest of them needs. On a much
    shorter spoke, the outer levels are compressed to fit.
    """
    highest = np.zeros(tips.max() + 1)
    np.maximum.at(highest, tips, heights)
    steps = np.log(MAX_LEVEL_FRACTION * highest[tips] / thickness) / -np.log(ratio)
    counts = np.maximum(np.floor(steps) + 1, 0)[:, None]
    levels = np.arange(counts.max() + 2)
    exact = thickness * ratio ** (1 - levels) / heights[:, None]
    compressed = MAX_LEVEL_FRACTION * np.sqrt(levels / np.maximum(counts, 1))
    return np.where(levels > counts, 1, np.minimum(exact, compressed))


def _heights(
    mesh: Simplices, wall: np.ndarray, feet: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return each spoke's height: the distance of foot + direction from the wall.

    The wall is replaced by its tangent cone at the foot, so the distance grows linearly along the
    spoke. Levels at equal fractions of all spokes would zigzag instead, and a flow along the wall
    would cross them.
    """
    heights = np.linalg.norm(directions, axis=1)
    cells, facets = np.nonzero(wall)
    local = facet_vertices(mesh.dimension)[facets]
    for shift in range(mesh.dimension if mesh.dimension > 1 else 0):
        apex, *others = np.roll(local, shift, axis=1).T
        sides = np.stack([_tangents(mesh, cells, apex, other) for other in others], axis=2)
        spoke, facet = matches(feet, mesh.cells[cells, apex])
        # The nearest point of a facet's cone lies inside it, or on one of its edges.
        for rays in [sides, *np.split(sides, len(others), axis=2)]:
            weights = np.linalg.pinv(rays)[facet] @ directions[spoke, :, None]
            nearest = (rays[facet] @ np.maximum(weights, 0))[..., 0]
            np.minimum.at(heights, spoke, np.linalg.norm(directions[spoke] - nearest, axis=1))
    return heights


def _tangents(mesh: Simplices, cells: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return dx/ds at s = 0 on each cell's edge from local vertex `start` to `end` (s = 1)."""
    if mesh.source.cell_maps.degree == 1:
        return mesh.points[mesh.cells[cells, end]] - mesh.points[mesh.cells[cells, start]]
    first, last = np.eye(mesh.dimension + 1)[np.array([start, end])]
    positions = mesh.positions(
        cells, np.stack([first, first + TANGENT_STEP * (last - first)], axis=1)
    )
    return (positions[:, 1] - positions[:, 0]) / TANGENT_STEP
