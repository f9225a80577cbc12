"""Which solvers to try on a matrix, in what order, and for how long."""

from functools import partial

import numpy as np

from .attempts import Attempt, Patience
from .ilu import DownwindILU, usual_fill
from .matrices import Assembled
from .presets import solver_preset

#: By dimension, the number of unknowns up to which LU is the fastest.
SMALL = {1: np.inf, 2: 20_000, 3: 4_000}
#: The skew share of the matrix above which advection dominates; a nodal Péclet number near 0.3.
ADVECTIVE = 0.03
#: A flow is closed if its mean path, in nodes, is this many times the width of the mesh.
CLOSED = 30
#: Reaction or a time step damps a closed flow if it has this share of the matrix.
DAMPED = 2e-3


def plan(A: Assembled, dimension: int) -> list[Attempt]:
    """Return the solvers to try. All is read from the matrix, so an adjoint is served too."""
    lu = direct(dimension)
    if A.size <= SMALL[dimension]:
        return [lu]
    patience, fill = _patience(A.size, dimension), usual_fill(dimension)
    multigrid = _multigrid(patience)
    downwind = Attempt("downwind", solver_preset("downwind"), patience, partial(DownwindILU, fill))
    fuller = Attempt(
        "downwind with more fill",
        downwind.options,
        patience,
        partial(DownwindILU, fill + 1),
        after_blow_up_only=dimension == 2,
    )
    if _advection(A) < ADVECTIVE:
        return [multigrid, downwind, lu]
    if dimension == 3:
        return [downwind, fuller, multigrid, lu]
    if _is_closed(A, dimension) and not _is_damped(A):
        return [lu]
    return [downwind, fuller, lu]


def direct(dimension: int) -> Attempt:
    """Return LU."""
    minimum_degree = {"mat_mumps_icntl_7": 0}  # far quicker to find, and as good in 2D
    return Attempt("direct", solver_preset("direct") | (minimum_degree if dimension < 3 else {}))


def _multigrid(patience: Patience) -> Attempt:
    symmetric = {"pc_gamg_graph_symmetrize": False}  # it is, as long as nothing is filtered
    return Attempt("multigrid", solver_preset("multigrid") | symmetric, patience)


def _patience(size: int, dimension: int) -> Patience:
    width = size ** (1 / dimension)
    if dimension == 3:
        return Patience(2 * width, 20 * width)
    grace = max(20, width / 15)
    return Patience(grace, 3 * grace)


def _advection(A: Assembled) -> float:
    return A.mean_share(A.skew_sample)


def _is_closed(A: Assembled, dimension: int) -> bool:
    column_sums = A.times(np.ones(A.row_sizes.size), transposed=True)
    throughflow = A.mean_share(A.row_sums - column_sums)  # ∫ a·n w on the boundary
    return _advection(A) > CLOSED * A.size ** (1 / dimension) * throughflow


def _is_damped(A: Assembled) -> bool:
    return A.comm.allreduce(np.count_nonzero(A.row_sums > DAMPED * A.row_sizes)) > A.size / 2
