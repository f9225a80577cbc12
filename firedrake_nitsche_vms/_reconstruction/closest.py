"""The closest point on a wall for each node of the mesh, and the extension of values from there.

For a node x, let y be the closest node of the wall and n its normal. The closest point is near
y + s, where s is the part of x − y along the wall. A value there is v(y) + s·∇v.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .walls import Wall

TINY = 1e-300


class ClosestPoints:
    """Arrays with an entry for each of `nodes`, of which those in `on_wall` belong to the wall."""

    def __init__(self, wall: Wall, nodes: np.ndarray, on_wall: np.ndarray) -> None:
        self._wall = wall
        self._from_centre = wall.position - wall.facet_mean(wall.position)
        # Each row moves a little into its facet. Of those that share y, the one facing x then wins.
        self.row = KDTree(wall.position - 1e-6 * self._from_centre).query(nodes)[1]
        self._offset = nodes - wall.position[self.row]  # x − y
        self._offset[on_wall] = 0  # which round-off or a periodic mesh would spoil
        self._step, self._overhang = self._along_the_wall()

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Return v(y) + s·∇v for `values` in the wall's rows, which is constant along normals."""
        gradients = self._wall.facet_mean(self._gradient_weights * values[:, None])
        return values[self.row] + _dots(gradients[self.row], self._step)

    def extend_positive(self, values: np.ndarray) -> np.ndarray:
        """Return the same, but at least v(y) / 2."""
        return np.maximum(self.extend(values), values[self.row] / 2)

    @cached_property
    def normal(self) -> np.ndarray:
        """The outward normal ν at the closest point."""
        return _unit(np.column_stack([self.extend(part) for part in self._wall.normal.T]))

    @cached_property
    def depth(self) -> np.ndarray:
        """The t for which x + tν is on the wall; negative behind it.

        On an arc, the chord from y to that point is square to n + ν: (x + tν − y)·(n + ν) = 0.
        """
        bisector = self._wall.normal[self.row] + self.normal
        return -_dots(self._offset, bisector) / _dots(self.normal, bisector)

    @cached_property
    def in_front(self) -> np.ndarray:
        """Whether the node is on the fluid's side of the wall, by more than round-off."""
        return self.depth > 1e-9 * _lengths(self._offset)

    @cached_property
    def distance(self) -> np.ndarray:
        """The straight distance: √(t² + overhang²) in front of the wall, and |x − y| elsewhere."""
        return np.where(self.in_front, np.hypot(self.depth, self._overhang), _lengths(self._offset))

    def _along_the_wall(self) -> tuple[np.ndarray, np.ndarray]:
        """Return s, cut off at the facet's width, and the overhang: the length that is cut off.

        It is positive only beyond the end of the wall.
        """
        wall, n = self._wall, self._wall.normal[self.row]
        width = 2 * np.sqrt(wall.facet_mean(_dots(self._from_centre, self._from_centre)))[self.row]
        step = _tangential(self._offset, n)
        overhang = np.maximum(_lengths(step) - width, 0)
        return step * (width / np.maximum(width + overhang, TINY))[:, None], overhang

    @cached_property
    def _gradient_weights(self) -> np.ndarray:
        """M⁺p, with a row's place p in its facet and M = mean(p pᵀ).

        The least-squares gradient on a facet is then ∇v = mean(v M⁺p).
        """
        wall = self._wall
        p = _tangential(self._from_centre, _unit(wall.facet_mean(wall.normal)))
        moments = wall.facet_mean(p[:, :, None] * p[:, None, :])
        return np.einsum("rij,rj->ri", np.linalg.pinv(moments, 1e-12, hermitian=True), p)


def _tangential(vectors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return vectors - _dots(vectors, normals)[:, None] * normals


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / _lengths(vectors)[:, None]


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum(first * second, axis=1)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)
