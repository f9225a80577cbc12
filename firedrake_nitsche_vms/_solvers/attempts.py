"""One method that the automatic solver may try, and the test that stops its iteration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from .._common.notices import SolverWarning, warn
from .matrices import MatrixView

#: After this many iterations, the tolerance is tightened by the square of the iteration count.
#: The condition number grows about as that square, and bounds the error that a residual can hide.
FEW_ITERATIONS = 15
#: An iteration has diverged once its residual has grown by this factor.
DIVERGENCE_FACTOR = 1e7


@dataclass(frozen=True)
class IterationLimit:
    """The number of iterations after which a Krylov method is no longer worth its cost.

    With advection, the residual stagnates until information has crossed the mesh, and then drops.
    So the first `grace` iterations need not make progress. After them, the method is abandoned as
    soon as its mean rate so far predicts that a reduction by 1e-9 needs more than `budget` further
    iterations. The budget is chosen to cost about as much as LU.
    """

    grace: float
    budget: float


@dataclass(frozen=True)
class Attempt:
    """The recipe for one linear solver."""

    #: The name that `SolveInfo` and the log report.
    name: str
    #: PETSc's options.
    options: Mapping[str, Any]
    #: When to abandon the iteration. It is None for a direct solver.
    limit: IterationLimit | None = None
    #: Makes the Python preconditioner, if the options ask for one.
    preconditioner: Callable[[], Any] | None = field(default=None, compare=False)
    #: Skip this attempt if the previous one was only slow, and did not diverge.
    only_after_divergence: bool = False
    #: Whether to build multigrid's interpolation as if the fields were not coupled. The coarse
    #: matrices and the smoothers still come from the true matrix.
    coarsens_each_field: bool = False
    #: A warning to issue before the set-up starts.
    warning: str = ""

    @property
    def is_iterative(self) -> bool:
        """Whether this is a Krylov method, and not LU."""
        return self.limit is not None

    def create(self, matrix: MatrixView, monitors: Mapping[str, Any] | None = None) -> PETSc.KSP:
        """Return a KSP that is set up for `matrix`. `monitors` are options like ksp_monitor."""
        if self.warning:
            warn(self.warning, SolverWarning)
        ksp = PETSc.KSP().create(matrix.matrix.comm)
        ksp.setOperators(matrix.matrix)
        matrix.attach_to(ksp.pc)
        # PETSc would construct a Python preconditioner without arguments, so we pass an instance.
        options = {key: value for key, value in self.options.items() if key != "pc_python_type"}
        manager = OptionsManager(options | dict(monitors or {}), None)
        manager.set_from_options(ksp)
        if self.preconditioner:
            ksp.pc.setPythonContext(self.preconditioner())
        if self.limit:
            ksp.setConvergenceTest(ConvergenceTest(self.limit))
        with manager.inserted_options():  # inner solvers read their options during the set-up
            if self.coarsens_each_field:
                with matrix.fields_uncoupled():
                    ksp.setUp()
            ksp.setUp()
            ksp.setUpOnBlocks()
        return ksp


class ConvergenceTest:
    """A KSP convergence test that also stops an iteration which is too slow for its limit."""

    def __init__(self, limit: IterationLimit) -> None:
        self._limit = limit
        self._initial_norm = 1.0
        self._best_reduction = 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """Return PETSc's ConvergedReason for this residual norm."""
        reasons = PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._initial_norm = norm or 1.0
            self._best_reduction = 1.0
        reduction = norm / self._initial_norm
        self._best_reduction = min(self._best_reduction, reduction)
        if reduction * max(1, iteration / FEW_ITERATIONS) ** 2 <= ksp.rtol:
            return reasons.CONVERGED_RTOL
        if not reduction < DIVERGENCE_FACTOR:  # also true for NaN
            return reasons.DIVERGED_DTOL
        spent = iteration - self._limit.grace
        if spent > 0 and self._best_reduction > 1e-9 ** (spent / (spent + self._limit.budget)):
            return reasons.DIVERGED_MAX_IT
        return reasons.ITERATING
