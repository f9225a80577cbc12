"""Split the boundary into smooth walls: sets of facets without a corner, which share one layer."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

#: Facets meet at a corner if their normals differ by more than this angle.
CORNER = np.radians(35)
#: Two smooth parts may count as one wall if they are this many cells apart.
APART = 3


def split_at_corners(
    facet: np.ndarray,
    node: np.ndarray,
    position: np.ndarray,
    normal: np.ndarray,
    height: np.ndarray,
) -> list[np.ndarray]:
    """Return the rows of each wall, for the rows of `FacetNodes` from all ranks.

    Parts that are far from each other count as one wall, so that a staircase needs few.
    """
    parts = _smooth_parts(facet, node, normal)
    found: list[np.ndarray] = []
    for part in np.unique(parts):
        rows = np.flatnonzero(parts == part)
        tree = KDTree(position[rows])
        for number, wall in enumerate(found):
            if (tree.query(position[wall])[0] > APART * height[wall]).all():
                found[number] = np.concatenate([wall, rows])
                break
        else:
            found.append(rows)
    return found


def _smooth_parts(facet: np.ndarray, node: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Number the parts that hang together without a corner, and return the part of each row."""
    rows = np.arange(len(node))
    at_node = sparse.csr_array((np.ones(len(node)), (rows, node)))
    first, second = (at_node @ at_node.T).tocoo().coords
    smooth = np.sum(normal[first] * normal[second], axis=1) > np.cos(CORNER)
    links = facet[first[smooth]], facet[second[smooth]]
    graph = sparse.csr_array((np.ones(smooth.sum()), links))
    return csgraph.connected_components(graph, directed=False)[1][facet]
