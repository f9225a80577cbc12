"""A whole mesh of intervals, triangles or tetrahedra, as arrays on one rank.

Facet j of a cell lies opposite its vertex j.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .shape import Shape


@dataclass(frozen=True)
class Source:
    """The shape and the markers of the mesh that was read. Its subdivisions inherit them."""

    shape: Shape
    cell_markers: dict[int, np.ndarray]  # numbers of cells
    facet_markers: dict[int | str, np.ndarray]  # (d + 1) cell + j; "on_boundary" is among them


@dataclass(frozen=True)
class Simplices:
    """A subdivision of a source mesh."""

    points: np.ndarray
    cells: np.ndarray  # the numbers of their vertices
    source: Source
    origin: np.ndarray  # the cell of the source in which each cell lies
    corners: np.ndarray  # by cell and vertex, the barycentric coordinates in that origin
    parent: np.ndarray  # the cell in which each cell lies, of the last mesh made `as_parent`

    @classmethod
    def undivided(cls, points: np.ndarray, cells: np.ndarray, source: Source) -> "Simplices":
        """Return the source mesh itself."""
        count, size = cells.shape
        corners = np.broadcast_to(np.eye(size), (count, size, size))
        return cls(points, cells, source, np.arange(count), corners, np.arange(count))

    @property
    def dimension(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    def as_parent(self) -> "Simplices":
        """Return the same mesh, as the one to which the `parent` of its subdivisions refers."""
        return replace(self, parent=np.arange(len(self.cells)))

    def subdivided(
        self, new_points: np.ndarray, cells: np.ndarray, within: np.ndarray, corners: np.ndarray
    ) -> "Simplices":
        """Return the mesh of `cells`, which lie `within` ours and have these `corners` there."""
        origin, corners = self.origin[within], corners @ self.corners[within]
        points = np.concatenate([self.points, new_points])
        if self.source.shape.degree > 1:
            new = (cells >= len(self.points)).any(axis=1)
            points[cells[new]] = self.source.shape.at(origin[new], corners[new])
        return Simplices(points, cells, self.source, origin, corners, self.parent[within])

    def positions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the positions of barycentric `points`, of which each of `cells` has a row."""
        return self.source.shape.at(self.origin[cells], points @ self.corners[cells])

    def facets_in(self, markers: Iterable[int | str]) -> np.ndarray:
        """Return, by cell and facet, whether it has one of `markers`."""
        marked = np.zeros(len(self.source.shape.coefficients) * (self.dimension + 1) + 1, bool)
        for marker in markers:
            marked[self.source.facet_markers[marker]] = True
        return marked[self._source_facets]

    @cached_property
    def _source_facets(self) -> np.ndarray:
        """By cell and facet, the facet of the source in which it lies, or −1."""
        on_facet = self.corners == 0  # exactly, as they are sums of products with zero
        others_on_facet = on_facet.sum(axis=1, keepdims=True, dtype=np.int8) - on_facet
        lies_in = others_on_facet == self.dimension
        numbers = (self.dimension + 1) * self.origin[:, None] + lies_in.argmax(axis=2)
        return np.where(lies_in.any(axis=2), numbers, -1)

    def vertices_of(self, facets: np.ndarray) -> np.ndarray:
        """Return a row of vertices for each true entry of a mask by cell and facet."""
        cells, numbers = np.nonzero(facets)
        return self.cells[cells[:, None], facet_vertices(self.dimension)[numbers]]

    def touches(self, facets: np.ndarray) -> np.ndarray:
        """Return, by cell and vertex, whether it is a vertex of one of these facets."""
        found = np.zeros(len(self.points), bool)
        found[self.vertices_of(facets)] = True
        return found[self.cells]


def subsets(vertices: int, size: int) -> np.ndarray:
    """Return the local vertices of a simplex's edges for `size` 2, of its triangles for 3."""
    return np.array(list(combinations(range(vertices), size)))


def facet_vertices(dimension: int) -> np.ndarray:
    """Return the local vertices of each facet."""
    return subsets(dimension + 1, dimension)[::-1]


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sets of vertices along the last axis, and the number of each row's."""
    flat = np.sort(rows.reshape(-1, rows.shape[-1]), axis=1)
    numbers = first = np.zeros(len(flat), np.int64)
    for column in flat.T:  # many times faster than np.unique along an axis
        keys = numbers * (column.max(initial=0) + 1) + column
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return flat[first], numbers.reshape(rows.shape[:-1])


def matches(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs of indices i and j for which first[i] equals second[j]."""
    order = np.argsort(second, kind="stable")
    start, stop = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    i = np.repeat(np.arange(len(first)), stop - start)
    return i, order[start[i] + np.arange(len(i)) - np.searchsorted(i, i)]
