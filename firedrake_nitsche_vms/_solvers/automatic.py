"""Run PETSc's solvers in turn until one reaches a small true residual."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from . import strategy
from .ilu import DownwindILU, Unknowns
from .matrices import Assembled
from .presets import solver_preset

#: The true residual to reach, relative to the right-hand side.
TOLERANCE = 1e-9
#: A residual this small against the terms of A x is round-off, and cannot be improved.
ROUND_OFF = 1e-14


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
        self._matrix: PETSc.Mat = None
        self._plan: list[str] = []

    def set_matrix(self, assembled: Assembled) -> None:
        """Plan for a new or changed matrix."""
        matrix, self._assembled = assembled.matrix, assembled
        plan = ["direct"] if self._direct else strategy.plan(assembled, self._dimension)
        # LU of the same matrix with new values keeps its symbolic factorisation.
        if self._ksp and not (plan == self._plan == ["direct"] and matrix == self._matrix):
            self.release()
        self._matrix, self._plan = matrix, plan

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> SolveInfo:
        """Solve into `x`, or raise ConvergenceError on all ranks."""
        abandoned: tuple[str, ...] = ()
        while self._plan[0] not in abandoned:
            name = self._plan[0]
            self._ksp = self._ksp or self._create(name)
            iterations = self._refine(self._ksp, b, x)
            if iterations is not None:
                return SolveInfo(name, iterations, abandoned)
            slow = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            self.release()
            abandoned += (name,)
            # In 2D, more fill is worth its time after a blow-up only.
            hopeless = (name, strategy.RETRY) if slow and self._dimension == 2 else (name,)
            self._plan = [other for other in self._plan if other not in hopeless] or [name]
        raise fd.ConvergenceError(
            f"No solver reached a small residual ({', '.join(abandoned)}). The matrix is singular "
            "or nearly so; print problem.stability_report() and look at beta and reaction."
        )

    def release(self) -> None:
        """Free the factors."""
        if self._ksp:
            self._ksp.destroy()
        self._ksp = None

    def _create(self, name: str) -> PETSc.KSP:
        options = solver_preset(name.split()[0])
        if name == "direct" and self._dimension < 3:
            options["mat_mumps_icntl_7"] = 0  # minimum degree: far quicker to find, as good in 2D
        if name == "multigrid":
            options["pc_gamg_graph_symmetrize"] = False  # it is, as long as nothing is filtered
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        is_downwind = options.pop("pc_python_type", None) is not None
        manager = OptionsManager(options, None)
        manager.set_from_options(ksp)
        if is_downwind:
            self._unknowns.attach_to(ksp.pc)
            ksp.pc.setPythonContext(DownwindILU(self._assembled, robust=name == strategy.RETRY))
        if name != "direct":
            ksp.setConvergenceTest(strategy.Progress(self._matrix.size[0], self._dimension))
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
        sizes = self._assembled.row_sizes
        parts = np.stack([residual.array_r, b.array_r, sizes * x.array_r])
        squares = [np.einsum("ij,ij->i", p, p) for p in (parts, parts / sizes)]
        errors, loads, terms = np.sqrt(self._comm.allreduce(np.transpose(squares)))
        if not errors.any():
            return 0.0
        return float(np.max(errors / np.maximum(TOLERANCE * loads, ROUND_OFF * terms)))


class AutomaticPC:
    """The automatic solver as a Python preconditioner, for Newton, time steps and adjoints."""

    def __init__(self) -> None:
        self._solver: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the current matrix."""
        self._solver = self._solver or AutomaticSolver(Unknowns.of(pc))
        self._solver.set_matrix(Assembled(pc.getOperators()[1]))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve."""
        self._solver.solve(x, y)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the factors."""
        if self._solver:
            self._solver.release()

    destroy = reset
