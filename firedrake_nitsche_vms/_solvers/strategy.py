"""Which solvers to try on a matrix, in what order, and for how long."""

import numpy as np
from firedrake.petsc import PETSc

from .matrices import Assembled

#: By dimension, the number of unknowns up to which LU is the fastest.
SMALL = {1: np.inf, 2: 20_000, 3: 4_000}
#: The skew share of the matrix above which advection dominates; a nodal Péclet number near 0.3.
ADVECTIVE = 0.03
#: A flow is closed if its mean path, in nodes, is this many times the width of the mesh.
CLOSED = 30
#: Reaction or a time step damps a closed flow if it has this share of the matrix.
DAMPED = 2e-3
#: Beyond this many iterations the tolerance tightens. The condition number, and with it the error
#: that a residual can hide, grows as the square of their count.
QUICK = 15

RETRY = "downwind with more fill"


def plan(A: Assembled, dimension: int) -> list[str]:
    """Return the solvers to try. All is read from the matrix, so an adjoint is served too."""
    size, comm = A.matrix.size[0], A.matrix.comm.tompi4py()
    if size <= SMALL[dimension]:
        return ["direct"]

    def mean_share(values: np.ndarray) -> float:
        return comm.allreduce(np.sum(abs(values) / A.row_sizes)) / size

    signs = 2.0 * np.random.default_rng(comm.rank).integers(2, size=A.row_sizes.size) - 1
    advection = mean_share(A.times(signs) - A.times(signs, transposed=True))
    if advection < ADVECTIVE:
        return ["multigrid", "downwind", "direct"]
    if dimension == 3:
        return ["downwind", RETRY, "multigrid", "direct"]

    ones = np.ones_like(signs)
    row_sums = A.times(ones)
    throughflow = mean_share(row_sums - A.times(ones, transposed=True))  # ∫ a·n w on the boundary
    damped = comm.allreduce(np.count_nonzero(row_sums > DAMPED * A.row_sizes)) > size / 2
    if advection > CLOSED * size**0.5 * throughflow and not damped:
        return ["direct"]
    return ["downwind", RETRY, "direct"]


class Progress:
    """A convergence test that gives up once the residual falls too slowly to beat LU.

    Along a flow the residual stays level until the iteration has crossed the mesh, and then
    drops. So there is a period of grace, after which it must gain nine digits within the budget.
    """

    def __init__(self, size: int, dimension: int) -> None:
        width = size ** (1 / dimension)
        self._grace = max(20, width / 15) if dimension == 2 else 2 * width
        self._budget = (3 if dimension == 2 else 10) * self._grace
        self._first = self._best = 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """Return PETSc's reason to stop, or to go on."""
        reasons = PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._first, self._best = norm or 1.0, 1.0
        norm /= self._first
        self._best = min(self._best, norm)
        if norm * max(1, iteration / QUICK) ** 2 <= ksp.rtol:
            return reasons.CONVERGED_RTOL
        if not norm < 1e7:
            return reasons.DIVERGED_DTOL
        if self._best > 1e-9 ** ((iteration - self._grace) / (self._budget - self._grace)):
            return reasons.DIVERGED_MAX_IT
        return reasons.ITERATING
