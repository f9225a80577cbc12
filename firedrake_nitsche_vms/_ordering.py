"""Sort unknowns along the flow, which is read from the matrix and so may be any flow at all."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

#: A neighbour is downstream if the cosine of its angle to the flow exceeds this.
DOWNSTREAM_COSINE = 0.2


def wavefronts(block: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """Return for each node the length of the longest downstream path that ends there.

    The nodes on a closed streamline share one number. Sorting by fronts keeps ILU stable where
    a depth-first order, with its long chains across the flow, does not.
    """
    upstream, downstream = _downstream_pairs(block, nodes)
    graph = _graph(upstream, downstream, len(nodes))
    fronts = _peel(graph)
    if (fronts >= 0).all():
        return fronts
    count, loops = csgraph.connected_components(graph, connection="strong")
    upstream, downstream = loops[upstream], loops[downstream]
    between = upstream != downstream
    return _peel(_graph(upstream[between], downstream[between], count))[loops]


def _flow_directions(block: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """Return unit vectors along Σ_j (A_ij − A_ji)(x_j − x_i), which is 2 ∫ w_i a."""
    ones_and_x = np.column_stack([np.ones(len(nodes)), nodes])
    skew = block @ ones_and_x - block.T @ ones_and_x
    flow = skew[:, 1:] - skew[:, :1] * nodes
    # Summing over neighbours serves the nodes whose ∫ w_i is zero, such as P2 vertices.
    neighbours = sparse.csr_array((np.ones(block.nnz), block.indices, block.indptr), block.shape)
    flow = neighbours @ flow
    speed = np.sqrt(np.einsum("ij,ij->i", flow, flow))
    return flow / np.where(speed > 0, speed, 1)[:, None]


def _downstream_pairs(block: sparse.csr_array, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coupled pairs of nodes that lie along the flow, the upstream one first."""
    nodes = nodes - nodes[:1]
    rows = np.repeat(np.arange(len(nodes), dtype=block.indices.dtype), np.diff(block.indptr))
    upper = np.flatnonzero(rows < block.indices)
    first, second = rows[upper], block.indices[upper]
    directions = _flow_directions(block, nodes)
    edges = nodes.take(second, axis=0) - nodes.take(first, axis=0)
    mean_flow = (directions.take(first, axis=0) + directions.take(second, axis=0)) / 2
    along = np.einsum("ij,ij->i", edges, mean_flow)
    kept = np.flatnonzero(along**2 > DOWNSTREAM_COSINE**2 * np.einsum("ij,ij->i", edges, edges))
    first, second, forward = first[kept], second[kept], along[kept] > 0
    return np.where(forward, first, second), np.where(forward, second, first)


def _graph(tails: np.ndarray, heads: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(tails.size, bool), (tails, heads)), shape=(size, size))


def _peel(graph: sparse.csr_array) -> np.ndarray:
    """Number the fronts of Kahn's algorithm. Nodes in or behind a loop get −1."""
    waiting = np.bincount(graph.indices, minlength=graph.shape[0])
    counts, fronts = np.diff(graph.indptr), np.full(graph.shape[0], -1)
    front, number = np.flatnonzero(waiting == 0), 0
    while front.size:
        fronts[front] = number
        ends = np.cumsum(counts[front])
        edges = np.repeat(graph.indptr[front + 1] - ends, counts[front]) + np.arange(ends[-1])
        reached, arrivals = np.unique(graph.indices[edges], return_counts=True)
        waiting[reached] -= arrivals
        front, number = reached[waiting[reached] == 0], number + 1
    return fronts
