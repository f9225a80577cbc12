"""Floating subdomains: sets of unknowns that are coupled only weakly to all the others.

A good conductor between two insulators is an example. A constant on such a subdomain is nearly in
the null space of the matrix (Vuik, Segal and Meijerink, 1999). If the solution there is off by a
constant e, the residual is only e times the weak coupling, and no norm of the residual reveals it.
But the sum of the residual over the subdomain, divided by that coupling, equals e. The automatic
solver adds this estimate to its stopping criterion.

The subdomains are found from the matrix alone. For each of a series of thresholds, we take the rows
that are larger than the threshold, and keep those of their connected components whose coupling to
the rest is weak. The size of a row is the sum of the magnitudes of its entries.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._common.notices import FormulationWarning, warn
from .._common.parallel import anywhere, value_range
from .matrices import TINY, MatrixView
from .strategy import ADVECTIVE

#: From this ratio of the largest row to the smallest, an iteration can miss a floating subdomain.
CONTRAST = 1e4
#: From this ratio, round-off can spoil the result of LU there.
CONTRAST_FOR_LU = 1e9
#: The ratio of one threshold for the size of a row to the next.
THRESHOLD_RATIO = 100
#: A component floats if its coupling is below this fraction of the sum of its rows' sizes.
WEAK_COUPLING = 1e-5
#: Diffusion dominates in a row whose skew-symmetric part is below this fraction of its size.
DIFFUSIVE = 3e-3
#: The constant error that a subdomain may have, relative to the greatest value of the solution.
OFFSET_TOLERANCE = 1e-8
#: The round-off in a row of the residual, relative to its terms.
ROUND_OFF = 1e-15
#: There is a warning if round-off in the matrix can shift a subdomain by this relative amount.
WARNING_OFFSET = 0.05


class Subdomains(NamedTuple):
    """The floating subdomains that were found with one threshold."""

    members: sparse.csr_array  # entry (s, i) is 1 if this rank's row i is in subdomain s
    couplings: np.ndarray  # the sum of |A χ| over each subdomain, where χ is its indicator
    sizes: np.ndarray  # the sum of the sizes of each subdomain's rows


class FloatingSubdomains:
    """The floating subdomains of a matrix. They are sought only if rows differ by `contrast`."""

    def __init__(self, A: MatrixView, contrast: float) -> None:
        self._A = A
        self._found: list[Subdomains] = []
        smallest, largest = value_range(A.comm, A.row_sizes)
        if not 0 < contrast * smallest < largest or _is_anchored(A):
            return
        candidates = _candidate_rows(A)
        previous = np.zeros(A.row_sizes.size, bool)
        threshold = largest / THRESHOLD_RATIO
        while threshold > smallest:
            selected = candidates & (A.row_sizes > threshold)
            if anywhere(A.comm, selected != previous):
                subdomains = _floating_components(A, selected)
                if subdomains.couplings.size:
                    self._found.append(subdomains)
            previous = selected
            threshold /= THRESHOLD_RATIO

    def excess(self, residual: np.ndarray, x: np.ndarray) -> float:
        """Return the greatest ratio of a subdomain's constant error to the error it may have."""
        comm, worst = self._A.comm, 0.0
        for members, couplings, _ in self._found:
            imbalance = abs(comm.allreduce(members @ residual))
            terms = np.sqrt(comm.allreduce(members @ (self._A.row_sizes * x) ** 2))
            greatest = value_range(comm, abs(x))[1]
            allowed = OFFSET_TOLERANCE * greatest * couplings + ROUND_OFF * terms
            worst = max(worst, float(np.max(imbalance / np.maximum(allowed, TINY))))
        return worst

    def warn_about_round_off(self) -> None:
        """Warn if a coupling is lost in the round-off of the matrix. No solver can repair that."""
        epsilon = np.finfo(float).eps
        if any((epsilon * s.sizes > WARNING_OFFSET * s.couplings).any() for s in self._found):
            warn(
                "A region is coupled so weakly to the rest that round-off decides the level of φ "
                "in it, as for a conductor between insulators. Reduce the contrast in kappa, or "
                "give the region a boundary condition of its own.",
                FormulationWarning,
            )


def _is_anchored(A: MatrixView) -> bool:
    """Return whether every row has enough of a reaction or mass term that nothing can float."""
    return not anywhere(A.comm, abs(A.row_sums) < WEAK_COUPLING * A.row_sizes)


def _candidate_rows(A: MatrixView) -> np.ndarray:
    """Return a mask of the rows that could float. Advection couples a row to those upstream."""
    if A.skew_fraction < ADVECTIVE:
        return np.ones(A.row_sizes.size, bool)
    # The random signs of `skew_sample` can cancel exactly in a single row, so use real numbers.
    weights = np.random.default_rng(A.comm.rank).random(A.row_sizes.size)
    return abs(A.skew_times(weights)) < DIFFUSIVE * A.row_sizes


def _floating_components(A: MatrixView, selected: np.ndarray) -> Subdomains:
    """Return those connected components of the `selected` rows that are weakly coupled."""
    rows = np.flatnonzero(selected)
    count, labels = _connected_components(A, rows)
    members = sparse.csr_array((np.ones(rows.size), (labels, rows)), (count, selected.size))
    couplings = A.comm.allreduce(members @ abs(A.times(selected)))
    sizes = A.comm.allreduce(members @ A.row_sizes)
    floating = np.flatnonzero(couplings < WEAK_COUPLING * sizes)
    return Subdomains(members[floating], couplings[floating], sizes[floating])


def _connected_components(A: MatrixView, rows: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of components that all ranks' `rows` form, and each local row's label."""
    # The pattern is symmetric, so strong components equal weak ones, and need no transpose.
    count, labels = csgraph.connected_components(A.block[rows][:, rows], connection="strong")
    if A.comm.size == 1:
        return count, labels
    # Number the components of all ranks, and merge those that touch across ranks.
    counts = A.comm.allgather(count)
    labels = labels + sum(counts[: A.comm.rank])
    count = sum(counts)
    first, second = _links_between_ranks(A, rows, labels)
    links = sparse.csr_array((np.ones(first.size), (first, second)), (count, count))
    count, merged = csgraph.connected_components(links, directed=False)
    return count, merged[labels]


def _links_between_ranks(A: MatrixView, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, on all ranks, the pairs of labels that an entry of the matrix joins across ranks."""
    start, end = A.matrix.owner_range
    starts, columns, values = A.matrix.getValuesCSR()
    entries = sparse.csr_array((values, columns, starts), (end - start, A.size))[rows].tocoo()
    remote = (entries.col < start) | (entries.col >= end)
    local = entries.row[remote]
    mine = [start + rows[local], labels[local], entries.col[remote]]
    row, label, column = np.concatenate(A.comm.allgather(mine), axis=1)
    # The pattern is symmetric, so each column is among the gathered rows, if its rank selected it.
    selected = np.isin(column, row)
    return np.array([label[selected], label[np.searchsorted(row, column[selected])]])
