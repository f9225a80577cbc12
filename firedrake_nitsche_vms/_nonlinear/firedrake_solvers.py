"""Hand a group of equations to Firedrake's own solvers, as the user's options may ask.

There are three cases. `NewtonStepSolver` runs the user's linear solver inside our own Newton's
method. `nonlinear_solver` gives the whole solve to PETSc's SNES. `linear_solver` does the same for
an equation ``a == L``.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.classes import Form

from .._backend.solver_reuse import keep_matrix
from .._common.changes import ChangeTracker
from .._common.parallel import anywhere
from .._solvers import MatrixView, SolveInfo, solver_preset
from .group import Group, LinearGroup
from .newton import TINY_STEP
from .work import Work

#: PETSc's error code for an exception in Python code that it calls, such as a user's
#: preconditioner.
PYTHON_EXCEPTION = 101
#: Newton's method is converging quadratically once a step leaves less than this of the residual.
QUADRATIC_FALL = 1e-4
#: A restart of SNES asks for only this reduction, since a greater one may be below round-off.
RESTART_RTOL = 1e-2
#: If SNES stops at a tiny step but has raised the residual by this factor, it has failed.
MAX_RESIDUAL_GROWTH = 1e6
#: Our defaults for SNES. Both tolerances are relative. The one on the step ends a solve that
#: starts at the solution, where the residual cannot fall any further.
SNES_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_rtol": 1e-10,
    "snes_stol": 1e-10,
    "snes_divergence_tolerance": 1e300,
}
#: The types of SNES that get a backtracking line search. NGMRES diverges without it, and others,
#: such as quasi-Newton, fail with it.
BACKTRACKING_TYPES = ("newtonls", "vinewtonrsls", "vinewtonssls", "ngmres")


class MixedForm:
    """A group's residual as one form in one Function, which is mixed if there are several fields.

    Firedrake's solvers and its tape need this shape.
    """

    def __init__(self, group: Group) -> None:
        equations = group.equations
        self.function, self.form = equations[0].unknown, equations[0].residual
        self._parts: list[tuple[fd.Function, fd.Function]] = []
        if len(equations) > 1:
            space = fd.MixedFunctionSpace([equation.space for equation in equations])
            self.function = fd.Function(space)
            self._parts = list(zip(group.unknowns, self.function.subfunctions, strict=True))
            mapping = dict(zip(group.unknowns, fd.split(self.function), strict=True))
            forms = [
                ufl.replace(equation.residual, mapping | {equation.residual.arguments()[0]: w})
                for equation, w in zip(equations, fd.TestFunctions(space), strict=True)
            ]
            self.form = Form([integral for form in forms for integral in form.integrals()])

    def gather(self) -> None:
        """Copy the unknowns into the mixed Function."""
        for unknown, part in self._parts:
            part.assign(unknown)

    def scatter(self) -> None:
        """Copy the mixed Function into the unknowns."""
        for unknown, part in self._parts:
            unknown.assign(part)

    def with_default_linear_solver(self, options: dict[str, Any]) -> dict[str, Any]:
        """Add a linear solver to `options` unless they name one: LU, or ours for one field."""
        if any(key.startswith(("ksp_type", "pc_", "mat_type")) for key in options):
            return options
        preset = solver_preset("direct" if self._parts else "automatic")
        return preset | {"mat_type": "aij"} | options


class FiredrakeSolver:
    """Firedrake's solver for a variational problem, which reuses its matrix and preconditioner.

    `matrix_form` is the form of the matrix if that does not depend on the unknown. The matrix is
    then assembled again only when the data in that form change.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        matrix_form: Form | None,
        options: dict[str, Any],
        prefix: str | None,
        work: Work,
    ) -> None:
        self._work = work
        self.u, self._problem = problem.u, problem
        mesh = self.u.subfunctions[0].function_space().mesh()
        self._changes = None if matrix_form is None else ChangeTracker(mesh, matrix_form)
        self._is_linear = isinstance(problem, fd.LinearVariationalProblem)
        kind = fd.LinearVariationalSolver if self._is_linear else fd.NonlinearVariationalSolver
        self._solver = kind(problem, solver_parameters=options, options_prefix=prefix)

    def solve(self, inspect: Callable[[MatrixView], None] | None = None) -> SolveInfo:
        """Solve for `u`, and pass each newly assembled matrix to `inspect`."""
        changed = self._changes is None or self._changes.changed()
        keep_matrix(self._problem, not changed)
        if self._is_linear:
            self.u.zero()
        snes, iterations = self._solver.snes, self._run_snes()
        assembled = iterations > 0  # SNES may accept the initial guess as it is
        matrices = iterations if changed else 0
        self._work.jacobians += matrices
        self._work.factorisations += matrices
        self._work.residuals += 0 if self._is_linear else snes.getFunctionEvaluations()
        if inspect and changed and assembled and snes.getJacobian()[0].getType().endswith("aij"):
            inspect(MatrixView(snes.getJacobian()[0]))
        finite = [np.isfinite(part.dat.data_ro).all() for part in self.u.subfunctions]
        if anywhere(self.u.comm, not all(finite)):
            raise fd.ConvergenceError("The solver returned NaN; try other solver_parameters.")
        if self._changes and assembled:
            self._changes.accept()
        if not self._is_linear:
            return SolveInfo(snes.getType(), iterations)
        name = f"{snes.ksp.getType()} + {snes.ksp.pc.getType()}"
        return SolveInfo(name, snes.getLinearSolveIterations())

    def _run_snes(self) -> int:
        """Run SNES, and return the number of its iterations.

        Our default tolerance is relative to the first residual. From a poor guess that can be huge,
        such as e²⁰⁰ for exponential data, and SNES then stops far from the solution. So SNES is
        restarted for as long as its last step is neither tiny nor quadratically convergent. The
        loop ends, since each restart lowers the residual by `RESTART_RTOL`.
        """
        snes = self._solver.snes
        if not self._is_linear and not snes.getConvergenceHistory()[0].size:
            snes.setConvergenceHistory(reset=True)
        with self.u.dat.vec_ro as guess:
            size_of_guess = guess.norm()
        self._solver.solve()
        iterations, rtol = snes.getIterationNumber(), snes.getTolerances()[0]
        norms = snes.getConvergenceHistory()[0]
        has_tiny_step = snes.getConvergedReason() == snes.ConvergedReason.CONVERGED_SNORM_RELATIVE
        if has_tiny_step and norms.size and norms[-1] > MAX_RESIDUAL_GROWTH * norms[0]:
            raise fd.ConvergenceError(f"SNES stalled, at a residual of {norms[-1]:.1g}.")
        try:
            while rtol == SNES_DEFAULTS["snes_rtol"] and _has_stopped_early(snes, size_of_guess):
                snes.setTolerances(rtol=RESTART_RTOL)
                self._solver.solve()
                iterations += snes.getIterationNumber()
        finally:
            snes.setTolerances(rtol=rtol)
        return iterations


def _has_stopped_early(snes: PETSc.SNES, size_of_guess: float) -> bool:
    """Return whether SNES has met its relative tolerance while its iterates were still moving."""
    norms, reasons = snes.getConvergenceHistory()[0], PETSc.SNES.ConvergedReason
    if snes.getConvergedReason() != reasons.CONVERGED_FNORM_RELATIVE or norms.size < 2:
        return False
    size = max(snes.getSolution().norm(), size_of_guess)  # the solution may be zero
    is_moving = snes.getSolutionUpdate().norm() > TINY_STEP * size
    return is_moving and norms[-1] > QUADRATIC_FALL * norms[-2]


def linear_solver(group: LinearGroup) -> FiredrakeSolver:
    """Return a ``LinearVariationalSolver`` with the user's options and Firedrake's defaults."""
    equation, options = group.equation, group.options
    problem = fd.LinearVariationalProblem(equation.bilinear, group.linear_form, equation.unknown)
    given = options.algorithm | options.monitors
    return FiredrakeSolver(problem, equation.bilinear, given, options.prefix, group.work)


def nonlinear_solver(group: Group, mixed: MixedForm) -> FiredrakeSolver:
    """Return a ``NonlinearVariationalSolver`` with the user's options and our defaults."""
    options = group.options
    defaults = {"snes_type": "ksponly"} if group.is_linear else SNES_DEFAULTS
    if not group.is_linear and options.value("snes_type", "newtonls") in BACKTRACKING_TYPES:
        defaults = defaults | {"snes_linesearch_type": "bt"}
    given = mixed.with_default_linear_solver(options.algorithm) | options.monitors
    problem = fd.NonlinearVariationalProblem(mixed.form, mixed.function)
    matrix_form = expand_derivatives(problem.J) if group.is_linear else None
    return FiredrakeSolver(problem, matrix_form, defaults | given, options.prefix, group.work)


class NewtonStepSolver:
    """Firedrake's linear solver with the user's options, for the steps of our own methods."""

    def __init__(self, group: Group, mixed: MixedForm) -> None:
        self._mixed, self._layout = mixed, group.layout
        jacobian = expand_derivatives(fd.derivative(mixed.form, mixed.function))
        self._load = fd.Cofunction(jacobian.arguments()[0].function_space().dual())
        problem = fd.LinearVariationalProblem(jacobian, self._load, fd.Function(mixed.function))
        options = mixed.with_default_linear_solver(group.options.algorithm)
        self._solver = FiredrakeSolver(
            problem, jacobian, options | group.options.linear_monitors, None, group.work
        )

    def __call__(self, residual: np.ndarray) -> tuple[np.ndarray, SolveInfo]:
        """Return −J⁻¹ residual for the Jacobian at the present values, and how it was found."""
        for part, place in zip(self._load.subfunctions, self._layout.places, strict=True):
            part.dat.data_wo[:] = -residual[place]
        info = solve_at_present_values(self._solver, self._mixed)
        return self._layout.joined(part.dat.data_ro for part in self._solver.u.subfunctions), info


def solve_at_present_values(solver: FiredrakeSolver, mixed: MixedForm) -> SolveInfo:
    """Run a solver on a mixed form, and report PETSc's errors as ConvergenceError."""
    mixed.gather()
    try:
        return solver.solve()
    except PETSc.Error as error:
        if error.ierr == PYTHON_EXCEPTION:
            raise
        raise fd.ConvergenceError(f"PETSc failed: {error}") from error
