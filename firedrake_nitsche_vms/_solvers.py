"""Choose among PETSc's solvers by looking at the matrix, and move on when one stalls."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy import sparse

from ._downwind import DownwindILU, Unknowns
from ._matrices import local_block, row_sizes
from ._presets import solver_preset

#: The true residual to reach, relative to the right-hand side.
TOLERANCE = 1e-9
#: A residual this small against the terms of A x is round-off, and cannot be improved.
ROUND_OFF = 1e-14
#: By dimension, the number of unknowns up to which LU is the fastest.
SMALL = {1: np.inf, 2: 20_000, 3: 4_000}
#: By dimension, about the number of iterations that cost as much as LU on a large problem.
BUDGET = {2: 120, 3: 600}
#: The skew share of the matrix above which advection dominates; a nodal Péclet number near 0.4.
ADVECTIVE = 0.03


@dataclass(frozen=True)
class SolveInfo:
    """How a solution was found."""

    #: A preset's name; for other options or bounds, PETSc's names of the methods.
    solver: str
    #: Krylov iterations, which is 1 for LU; Newton iterations for a solve with active bounds.
    iterations: int
    #: The solvers that were tried first and gave up.
    abandoned: tuple[str, ...] = ()


class AutomaticSolver:
    """Solves with one matrix at a time, and keeps the factors of the method that worked."""

    def __init__(self, unknowns: Unknowns, direct: bool = False) -> None:
        self._unknowns, self._comm = unknowns, unknowns.V.comm
        self._dimension = unknowns.V.mesh().topological_dimension
        self._direct = direct
        self._ksp: PETSc.KSP | None = None

    def set_matrix(self, matrix: PETSc.Mat, block: sparse.csr_array) -> None:
        """Plan for a new or changed `matrix`, whose local block is `block`."""
        self._row_sizes = row_sizes(block)
        if self._direct or matrix.size[0] <= SMALL[self._dimension]:
            plan = ["direct"]
        elif self._skew_share(matrix) > ADVECTIVE:
            plan = ["downwind", "downwind with more fill", "direct"]
        else:
            plan = ["multigrid", "downwind", "direct"]
        # LU of the same matrix with new values keeps its symbolic factorisation.
        if self._ksp and not (plan == self._plan == ["direct"] and matrix == self._matrix):
            self.release()
        self._matrix, self._plan = matrix, plan

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> SolveInfo:
        """Solve into `x`, or raise ConvergenceError on all ranks."""
        abandoned: tuple[str, ...] = ()
        for name in list(self._plan):
            self._ksp = self._ksp or self._create(name)
            iterations = self._refine(self._ksp, b, x)
            if iterations is not None:
                return SolveInfo(name, iterations, abandoned)
            self.release()
            abandoned += (name,)
            self._plan = self._plan[1:] or self._plan
        raise fd.ConvergenceError(
            f"No solver reached a small residual ({', '.join(abandoned)}). The matrix is singular "
            "or nearly so; print problem.stability_report() and look at beta and reaction."
        )

    def release(self) -> None:
        """Free the factors."""
        if self._ksp:
            self._ksp.destroy()
        self._ksp = None

    def _skew_share(self, matrix: PETSc.Mat) -> float:
        """Estimate the mean of |A − Aᵀ| / |A| over the rows, with one random vector."""
        z, forward = matrix.createVecs()
        backward = forward.duplicate()
        z.array = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], z.local_size)
        matrix.mult(z, forward)
        matrix.multTranspose(z, backward)
        shares = abs(forward.array_r - backward.array_r) / self._row_sizes
        return self._comm.allreduce(shares.sum()) / z.size

    def _create(self, name: str) -> PETSc.KSP:
        options = solver_preset(name.split()[0])
        if name == "direct" and self._dimension < 3:
            options["mat_mumps_icntl_7"] = 0  # minimum degree: far quicker to find, as good in 2D
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        is_downwind = options.pop("pc_python_type", None) is not None
        manager = OptionsManager(options, None)
        manager.set_from_options(ksp)
        if is_downwind:
            ksp.pc.setPythonContext(DownwindILU(self._unknowns, robust=name != "downwind"))
        if name != "direct":
            ksp.setConvergenceTest(Progress(BUDGET[self._dimension]))
        with manager.inserted_options():
            ksp.setUp()
            ksp.setUpOnBlocks()
        return ksp

    def _refine(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int | None:
        """Correct `x` from zero until its true residual is small. Return None on failure."""
        x.zeroEntries()
        residual, step = b.copy(), x.duplicate()
        iterations, excess = 0, self._excess(residual, b, x)
        for _ in range(4):
            if excess <= 1:
                break
            size = residual.normalize()
            ksp.setTolerances(rtol=float(np.clip(0.7 / excess, 1e-11, 0.1)))
            ksp.solve(residual, step)
            iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() < 0:
                return None
            x.axpy(size, step)
            self._matrix.mult(x, residual)
            residual.aypx(-1, b)
            excess = self._excess(residual, b, x)
        return iterations if excess <= 1 else None

    def _excess(self, residual: PETSc.Vec, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Return the factor by which the residual is too large; NaN if it is not finite.

        It must be small both as it stands and with each row scaled to size one, or else rows
        with a large κ or β would hide the others.
        """
        parts = np.stack([residual.array_r, b.array_r, self._row_sizes * x.array_r])
        squares = [np.einsum("ij,ij->i", p, p) for p in (parts, parts / self._row_sizes)]
        errors, loads, terms = np.sqrt(self._comm.allreduce(np.transpose(squares)))
        if not errors.any():
            return 0.0
        return float(np.max(errors / np.maximum(TOLERANCE * loads, ROUND_OFF * terms)))


class Progress:
    """A convergence test that gives up once the residual falls too slowly for the budget."""

    def __init__(self, budget: int) -> None:
        self._budget, self._grace = budget, budget // 8

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """Return PETSc's reason to stop, or to go on. The right-hand side has norm 1."""
        reasons = PETSc.KSP.ConvergedReason
        self._best = norm if iteration == 0 else min(self._best, norm)
        if norm <= ksp.rtol:
            return reasons.CONVERGED_RTOL
        if not norm < 1e8:
            return reasons.DIVERGED_DTOL
        if self._best > TOLERANCE ** ((iteration - self._grace) / (self._budget - self._grace)):
            return reasons.DIVERGED_MAX_IT
        return reasons.ITERATING


class AutomaticPC:
    """The automatic solver as a Python preconditioner, for Newton, time steps and adjoints."""

    def __init__(self, unknowns: Unknowns | None = None) -> None:
        self._unknowns = unknowns
        self._solver: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the current matrix."""
        matrix = pc.getOperators()[1]
        self._solver = self._solver or AutomaticSolver(self._unknowns or Unknowns.of(pc))
        self._solver.set_matrix(matrix, local_block(matrix))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve."""
        self._solver.solve(x, y)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the factors."""
        if self._solver:
            self._solver.release()

    destroy = reset
