"""The polynomial maps from barycentric coordinates to space, which give cells their shape."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np


@dataclass(frozen=True)
class Shape:
    """A map for each cell, as coefficients of the products of `degree` barycentric coordinates."""

    degree: int
    coefficients: np.ndarray  # by cell, product and axis

    @classmethod
    def through(cls, degree: int, nodes: np.ndarray, positions: np.ndarray) -> "Shape":
        """Return the maps that take the barycentric `nodes` to each cell's `positions`."""
        return cls(degree, np.linalg.inv(_products(nodes, degree)) @ positions)

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the positions of barycentric `points`, of which each of `cells` has a row."""
        return _products(points, self.degree) @ self.coefficients[cells]


def lattice(vertices: int, degree: int) -> np.ndarray:
    """Return the equally spaced barycentric points of a simplex."""
    return np.eye(vertices)[_factors(vertices, degree)].mean(axis=1)


def _products(points: np.ndarray, degree: int) -> np.ndarray:
    return points[..., _factors(points.shape[-1], degree)].prod(axis=-1)


def _factors(vertices: int, degree: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(vertices), degree)))
