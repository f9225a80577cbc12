"""Sort unknowns along the flow, which is read from the matrix and so may be any flow at all."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

#: A neighbour is downstream if the cosine of its angle to the flow exceeds this.
DOWNSTREAM_COSINE = 0.2
#: A flow is uniform if its mean velocity is more than this fraction of its mean speed.
UNIFORM = 0.995


def downwind_order(block: sparse.csr_array, nodes: np.ndarray, shuffle: bool) -> np.ndarray:
    """Return the rows of `block` in the order in which a front from the inflow passes them.

    An incomplete factorisation can blow up along a long chain of unknowns across the flow. A
    depth-first order makes such chains, fronts seldom do, and `shuffle` breaks those that remain.
    """
    nodes = nodes - nodes[:1]
    flow = _flow(block, nodes)
    sample = flow[::97]
    if not shuffle and np.linalg.norm(sample.sum(axis=0)) > UNIFORM * _lengths(sample).sum():
        strong = sample[_lengths(sample) >= _lengths(sample).mean() / 2]
        return np.argsort(nodes @ np.median(_unit(strong), axis=0))
    fronts = _fronts(*_downstream_pairs(block, nodes, flow), len(nodes))
    ties = np.random.default_rng(0).random(fronts.size) if shuffle else 0
    return np.argsort(fronts + ties, kind="stable")


def _flow(block: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """Return Σ_j (A_ij − A_ji)(x_j − x_i) for each node, which is 2 ∫ w_i a."""
    row_sums, *moments = (block @ v - block.T @ v for v in (np.ones(len(nodes)), *nodes.T))
    return np.column_stack(moments) - row_sums[:, None] * nodes


def _downstream_pairs(
    block: sparse.csr_array, nodes: np.ndarray, flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coupled pairs of nodes that lie along the flow, the upstream one first."""
    # Summing over neighbours serves the nodes whose ∫ w_i is zero, such as P2 vertices.
    neighbours = sparse.csr_array((np.ones(block.nnz), block.indices, block.indptr), block.shape)
    directions = _unit(neighbours @ flow).astype(np.float32)
    rows = np.repeat(np.arange(len(nodes), dtype=block.indices.dtype), np.diff(block.indptr))
    upper = np.flatnonzero(rows < block.indices)
    first, second = rows.take(upper), block.indices.take(upper)
    edges = (nodes.take(second, axis=0) - nodes.take(first, axis=0)).astype(np.float32)
    along = np.einsum("ij,ij->i", edges, directions.take(first, 0) + directions.take(second, 0)) / 2
    kept = np.flatnonzero(abs(along) > DOWNSTREAM_COSINE * _lengths(edges))
    first, second, forward = first.take(kept), second.take(kept), along.take(kept) > 0
    return np.where(forward, first, second), np.where(forward, second, first)


def _fronts(upstream: np.ndarray, downstream: np.ndarray, size: int) -> np.ndarray:
    """Return for each node the length of the longest downstream path that ends there.

    The nodes on a closed streamline share one number.
    """
    count, loops = csgraph.connected_components(
        _graph(upstream, downstream, size), connection="strong"
    )
    upstream, downstream = loops.take(upstream), loops.take(downstream)
    between = upstream != downstream
    graph = _graph(upstream[between], downstream[between], count)

    waiting = np.bincount(graph.indices, minlength=count)  # Kahn's algorithm, a front at a time
    counts, fronts = np.diff(graph.indptr), np.zeros(count, int)
    front, number = np.flatnonzero(waiting == 0), 0
    while front.size:
        fronts[front] = number
        ends = np.cumsum(counts[front])
        edges = np.repeat(graph.indptr[front + 1] - ends, counts[front]) + np.arange(ends[-1])
        reached, arrivals = np.unique(graph.indices[edges], return_counts=True)
        waiting[reached] -= arrivals
        front, number = reached[waiting[reached] == 0], number + 1
    return fronts[loops]


def _graph(tails: np.ndarray, heads: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(tails.size, bool), (tails, heads)), shape=(size, size))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = _lengths(vectors)
    return vectors / np.where(lengths > 0, lengths, 1)[:, None]
