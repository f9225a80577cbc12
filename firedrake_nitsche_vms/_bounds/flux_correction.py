"""Solve a linear system within bounds, by conservative fluxes between neighbouring nodes.

The nodal values u = clip(v) solve A u + S (v − u) = b, where S is a weighted graph Laplacian. The
columns of S add up to zero, so Σ (A u − b) = 0. We call this equation the *balance*: it says that
the fluxes balance the sources, as they do for the unbounded solution.

The solver is a primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002). An *active*
node is fixed at a bound, and its unknown is the potential p = v − u, whose differences drive the
fluxes. At a *free* node, p = 0 and the unknown is u. The array `side` is −1 or 1 at the nodes that
are active at their lower or upper bound, and 0 at the free ones.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._common.parallel import anywhere, value_range
from .._solvers.automatic import AutomaticSolver, SolveInfo
from .._solvers.matrices import MatrixView
from .arguments import Bounds

#: A violation of a bound below this fraction of the solution's size is just clipped.
BOUND_TOLERANCE = 1e-12
#: The balance must hold to this fraction of its terms, which is the linear solver's tolerance.
BALANCE_TOLERANCE = 1e-9
#: Near a violation, nodes within this fraction of the solution's range from a bound start out
#: active. Without that, the edge of the active set would move only a few cells in each iteration.
ACTIVE_MARGIN = 0.01
#: The number of rings of neighbours that count as near a violation, and that the fluxes may use.
NEIGHBOUR_RINGS = 6
#: The diagonal of S is raised by this fraction, so that a cluster of active nodes without any free
#: neighbour still has a unique potential.
DIAGONAL_SHIFT = 1e-13
#: A residual below this fraction of its row's terms is round-off.
ROUND_OFF = 1e-13
#: The round-off in the balance is taken to be this fraction of the sum of the rows' terms.
BALANCE_ROUND_OFF = 1e-15
#: Active nodes are set free during this many iterations only. A is not an M-matrix, so without this
#: limit the active set need not converge. Stopping the releases may leave p with the wrong sign,
#: but the bounds and the balance hold all the same.
RELEASING_ITERATIONS = 6
MAX_ITERATIONS = 100


class TotalOutOfBounds(ValueError):
    """No field within the bounds has the total that the sources and fluxes require.

    `above_upper` is true if that total is too large for the upper bound, and false if it is too
    small for the lower bound.
    """

    def __init__(self, above_upper: bool) -> None:
        self.above_upper = above_upper
        side, cure = ("above the upper", "raise") if above_upper else ("below the lower", "lower")
        super().__init__(
            f"The bounds cannot hold the total: the balance of the sources and fluxes needs values "
            f"{side} bound. Check the data, or {cure} that bound. If another unknown feeds this "
            "one, give that unknown bounds too."
        )

    def violated_bound(self, bounds: Bounds) -> np.ndarray:
        """Return the array in `bounds` that the total has passed: the upper or the lower one."""
        lower, upper = bounds
        return upper if self.above_upper else lower


class FluxCorrection:
    """Solves linear systems with one `matrix` within bounds, by flux correction.

    Two nodes exchange a flux if `links` couples them. By default that is the matrix itself.
    """

    def __init__(self, matrix: MatrixView, dimension: int, links: MatrixView | None = None) -> None:
        self.matrix, self._dimension, self._comm = matrix, dimension, matrix.comm
        self._links = links or matrix

    def solve(self, b: np.ndarray, u: np.ndarray, bounds: Bounds) -> SolveInfo | None:
        """Overwrite the unbounded solution `u` of A u = b with the bounded one.

        Return None if `u` was already within the bounds, apart from round-off.
        """
        size = value_range(self._comm, abs(u))[1]
        tolerance = BOUND_TOLERANCE * size
        violating = _violated_side(u, bounds, tolerance) != 0
        if not anywhere(self._comm, violating):
            np.clip(u, *bounds, out=u)
            return None
        self._require_feasible(b, u, bounds)
        side = self._first_guess(u, bounds, violating, tolerance)
        working = np.zeros(u.size, bool)  # the nodes that take part in the linear solves
        must_release = False

        for iteration in range(1, MAX_ITERATIONS + 1):
            u[side < 0], u[side > 0] = bounds[0][side < 0], bounds[1][side > 0]
            residual = b - self.matrix.times(u)
            # An active node whose equation already holds needs no unknown, unless it is near a node
            # that does need one.
            unsettled = (side == 0) | (abs(residual) > ROUND_OFF * size * self.matrix.row_sizes)
            working |= self._neighbourhood(unsettled)
            step = self._step(working, side != 0, residual)
            u[side == 0] += step[side == 0]

            released = (side * step < -tolerance) & (bounds[0] < bounds[1])
            # If no node is left free, only releases can restore the total. Allow them from then on.
            must_release = must_release or (
                iteration > RELEASING_ITERATIONS and not anywhere(self._comm, side == 0)
            )
            if iteration > RELEASING_ITERATIONS and not must_release:
                released[:] = False
            violated = _violated_side(u, bounds, tolerance)
            if anywhere(self._comm, released | (violated != 0)):
                side = np.where(released, 0, side + violated)
                continue
            np.clip(u, *bounds, out=u)
            if self._is_balanced(b, u):
                return SolveInfo("flux correction", iteration)
            if not anywhere(self._comm, ~working):
                raise TotalOutOfBounds(bool(self._comm.allreduce(step[side != 0].sum()) > 0))
            working[:] = True  # the excess must travel farther than NEIGHBOUR_RINGS
        raise fd.ConvergenceError(
            f"The bounded solve did not converge in {MAX_ITERATIONS} iterations. The bounds may be "
            "too tight for the total; widen them, or leave out keep_balance."
        )

    def _require_feasible(self, b: np.ndarray, u: np.ndarray, bounds: Bounds) -> None:
        """Raise if Σ A u = Σ b for no u within the bounds. `u` gives the scale of round-off."""
        weights = self._column_sums
        is_nonzero = abs(weights) > ROUND_OFF * self.matrix.row_sizes
        ends = [weights[is_nonzero] * bound[is_nonzero] for bound in bounds]
        sums = [np.minimum(*ends).sum(), b.sum(), np.maximum(*ends).sum()]
        least, total, greatest = self._comm.allreduce(np.array(sums))
        slack = self._slack(b, u)
        if not least - slack <= total <= greatest + slack:
            raise TotalOutOfBounds(bool(total > greatest))

    def _first_guess(
        self, u: np.ndarray, bounds: Bounds, violating: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Return the initial `side`. Nodes that are beyond or near a bound start out active."""
        extent = np.ptp(value_range(self._comm, u))
        margin = np.where(self._neighbourhood(violating), ACTIVE_MARGIN * extent, tolerance)
        return _violated_side(u, bounds, -margin)

    def _step(self, working: np.ndarray, active: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the change of u at free nodes, and the potential at active ones."""
        rows, step = np.flatnonzero(working), np.zeros(working.size)
        if not anywhere(self._comm, working):
            return step
        with (
            self.matrix.part(rows) as A,
            self._weights.part(rows) as W,
            A.vectors(3) as (factors, load, solution),
        ):
            degrees = W.times(np.ones(rows.size))
            factors.array = ~active[rows]
            A.matrix.diagonalScale(R=factors)
            factors.array = active[rows]
            W.matrix.diagonalScale(R=factors)
            same_pattern = self._links is self.matrix
            A.matrix.axpy(-1, W.matrix, PETSc.Mat.Structure.SAME if same_pattern else None)
            factors.array = active[rows] * degrees * (1 + DIAGONAL_SHIFT)
            A.matrix.setDiagonal(factors, PETSc.InsertMode.ADD_VALUES)

            solver = AutomaticSolver(self._dimension)
            solver.set_matrix(A)
            load.array = residual[rows]
            try:
                solver.solve(load, solution)
            finally:
                solver.release()
            step[rows] = solution.array_r
        return step

    def _neighbourhood(self, nodes: np.ndarray) -> np.ndarray:
        """Return the mask `nodes`, widened by `NEIGHBOUR_RINGS` rings of neighbours."""
        for _ in range(NEIGHBOUR_RINGS):
            nodes = nodes | (self._weights.times(nodes) > 0)
        return nodes

    def _is_balanced(self, b: np.ndarray, u: np.ndarray) -> bool:
        imbalance = self._comm.allreduce(np.sum(b - self._column_sums * u))
        return abs(imbalance) <= self._slack(b, u)

    def _slack(self, b: np.ndarray, u: np.ndarray) -> float:
        """Return the imbalance that the solvers' tolerance and round-off may leave."""
        parts = BALANCE_TOLERANCE * (abs(b) + abs(self._column_sums * u))
        round_off = BALANCE_ROUND_OFF * self.matrix.row_sizes * abs(u)
        return self._comm.allreduce(np.sum(parts + round_off))

    @cached_property
    def _column_sums(self) -> np.ndarray:
        return self.matrix.times(np.ones(self.matrix.row_sizes.size), transposed=True)

    @cached_property
    def _weights(self) -> MatrixView:
        """|A_ij| + |A_ji|, the weights of S."""
        A = self._links.matrix
        starts, columns, values = A.getValuesCSR()
        weights = PETSc.Mat().createAIJ(A.sizes, csr=(starts, columns, abs(values)), comm=A.comm)
        transposed = weights.transpose(PETSc.Mat())
        weights.axpy(1, transposed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        transposed.destroy()
        return MatrixView(weights)


def _violated_side(u: np.ndarray, bounds: Bounds, margin: np.ndarray | float) -> np.ndarray:
    """Return −1 or 1 where `u` is beyond its nearer bound by more than `margin`, or else 0."""
    below, above = bounds[0] - u, u - bounds[1]
    return np.where(np.maximum(below, above) > margin, np.where(below > above, -1, 1), 0)
