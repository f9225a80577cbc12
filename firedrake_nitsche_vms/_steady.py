"""Solve for the steady state of one field, or of several coupled unknowns."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ._bounds import (
    BoundedNewton,
    Bounds,
    checked_bounds,
    joined_bounds,
    refuse_tape,
    solve_within_bounds,
)
from ._checks.uniqueness import require_unique_fields, require_unique_solution, undetermined_numbers
from ._common.changes import mark_as_written
from ._common.errors import NotFiniteError, NotUniqueError
from ._common.log import logger
from ._common.solved import note_solved
from ._discretisation import AnyDiscretisation, Discretisation
from ._inputs.coefficients import flag
from ._inputs.unknowns import checked_unknown
from ._nonlinear import Elimination, Equations, Group, GroupSolver, SolverOptions, record_linear
from ._solvers import MatrixView, SolveInfo


class SteadySolver:
    """Solves steady equations in place, and keeps its matrices between solves.

    `fields` maps each unknown Function to its discretisation. The unknowns are solved in *groups*,
    each of which consists of unknowns that depend on each other.
    """

    def __init__(self, fields: Mapping[fd.Function, AnyDiscretisation]) -> None:
        self.fields = fields
        data = [entry.value for discretisation in fields.values() for entry in discretisation.data]
        for u, discretisation in fields.items():
            checked_unknown("u", u, discretisation.V, data)
        self._users_data = [*fields, *data]
        self._solution_checks = [
            discretisation.solution_checks(u, fields) for u, discretisation in fields.items()
        ]
        self._configured_equations: tuple[SolverOptions, Equations] | None = None
        self._inspected: dict[Group, MatrixView | Elimination] = {}
        #: The `SolveInfo` of the nonlinear group that took the most iterations in the last solve.
        #: If all groups are linear, it is that of the linear group that took the most.
        self.hardest_solve: SolveInfo | None = None

    def solve(
        self,
        options: SolverOptions,
        bounds: Mapping[fd.Function, Any],
        keep_balance: bool,
        inequality_options: SolverOptions | None = None,
    ) -> dict[fd.Function, SolveInfo]:
        """Solve, and return each unknown's `SolveInfo`. A failed solve restores the unknowns."""
        limits = {u: checked_bounds(bounds[u], self.fields[u].V) for u in bounds}
        keep_balance = flag("keep_balance", keep_balance)
        for discretisation in self.fields.values():
            discretisation.require_fixed_penalty(self.fields)
        self._require_differentiable(any(limits.values()))
        mark_as_written(*self._users_data)
        equations = self._equations_for(options)
        start, solution = equations.values, None
        try:
            infos = self._solve_groups(equations, limits, keep_balance, inequality_options)
            solution = equations.values
        except fd.ConvergenceError as error:
            equations.values = start
            raise self._explained(error, equations) from error
        except PETSc.Error:
            self._forget_equations()
            equations.values = start
            self._require_finite_data()
            raise
        except BaseException as error:
            if not isinstance(error, ValueError):  # as our own refusals are
                self._forget_equations()
            raise
        finally:
            if solution is None or annotate_tape():
                equations.values = start
        if annotate_tape():
            equations.record(solution)
        note_solved(self.fields, steady=True)
        for check in self._solution_checks:
            check()
        for discretisation in self.fields.values():
            discretisation.final_checks(self.fields)
        return infos

    def _forget_equations(self) -> None:
        """Drop the matrices and solvers, which Ctrl-C, for one, may have left half assembled."""
        self.__dict__.pop("_automatic_equations", None)
        self._configured_equations, self._inspected = None, {}

    def _require_differentiable(self, bounded: bool) -> None:
        """Raise if pyadjoint's tape is recording, and cannot record this solve."""
        for discretisation in self.fields.values():
            discretisation.require_differentiable()
        if bounded:
            refuse_tape("A solve")

    @no_annotations
    def _solve_groups(
        self,
        equations: Equations,
        limits: Mapping[fd.Function, Bounds | None],
        keep_balance: bool,
        inequality_options: SolverOptions | None,
    ) -> dict[fd.Function, SolveInfo]:
        infos: dict[Group, SolveInfo] = {}
        for solver in equations.solvers:
            group, solve = solver.group, partial(self._solve_unbounded, solver)
            bounds = joined_bounds(group, limits)
            if bounds is None:
                info = solve()
            else:
                newton = BoundedNewton(group, keep_balance, inequality_options)
                info = solve_within_bounds(group, solve, newton, bounds)
            logger.info(
                "Solved for %s by %s in %d iterations", group.name, info.solver, info.iterations
            )
            infos[group] = info
        self.hardest_solve = infos[max(infos, key=lambda g: (not g.is_linear, infos[g].iterations))]
        return {u: info for group, info in infos.items() for u in group.unknowns}

    def _solve_unbounded(self, solver: GroupSolver) -> SolveInfo:
        """Solve one group, and raise ValueError if its solution is not unique."""
        group = solver.group
        start = None if group.is_linear else group.values
        try:
            return solver.solve(inspect=self._require_unique)
        except fd.ConvergenceError:
            if start is not None and (cause := self._non_uniqueness_near(group, start)):
                raise cause from None
            raise

    def _non_uniqueness_near(self, group: Group, start: np.ndarray) -> NotUniqueError | None:
        """Return the error to raise if the Jacobian shows a non-unique solution, or else None.

        That happens if the equations conserve a total, and so cannot determine it. A Jacobian may
        be singular at one state by accident, as that of u² is at zero. So it must be singular both
        at `start` and at an arbitrary other state.
        """
        sizes = group.layout.maxima(start)
        noise = np.random.default_rng(0).uniform(0.1, 0.2, start.size)
        causes = []
        for values in (start, start + noise * group.layout.joined(np.where(sizes > 0, sizes, 1))):
            group.values = values
            try:
                group.linearise()
                self._require_unique(group, group.jacobian.matrix)
            except NotUniqueError as cause:
                causes.append(cause)
            except fd.ConvergenceError:
                return None
        return causes[0] if len(causes) == 2 else None

    def _equations_for(self, options: SolverOptions) -> Equations:
        """Return the equations for these options. Those for the last options are kept."""
        if options == SolverOptions():
            return self._automatic_equations
        if self._configured_equations is None or self._configured_equations[0] != options:
            self._configured_equations = options, self._new_equations(options)
            self._inspected = {}
        return self._configured_equations[1]

    @cached_property
    def _automatic_equations(self) -> Equations:
        return self._new_equations(SolverOptions())

    def _new_equations(self, options: SolverOptions) -> Equations:
        return Equations(
            [discretisation.equation(u) for u, discretisation in self.fields.items()], options
        )

    def _require_unique(self, group: Group, matrix: MatrixView | Elimination) -> None:
        if self._inspected.get(group) is matrix:
            return
        fields = group.unknowns[: group.layout.field_count]
        conservative = any(self.fields[u].conservative for u in fields)
        if isinstance(matrix, MatrixView):
            self._require_unique_for_fields(matrix, group, conservative)
        else:
            if matrix.field_matrix:
                require_unique_solution(matrix.field_matrix, conservative)
            if matrix.is_singular():
                raise undetermined_numbers(group.name)
        self._inspected[group] = matrix

    def _require_unique_for_fields(
        self, matrix: MatrixView, group: Group, conservative: bool
    ) -> None:
        require_unique_fields(matrix, group.layout.places, conservative)

    def _require_finite_data(self) -> None:
        """Raise InvalidDataError for the first argument that is NaN or infinite, if any is."""
        for discretisation in self.fields.values():
            discretisation.require_finite_data()

    def _explained(self, error: Exception, equations: Equations) -> Exception:
        """Raise for data that are not finite. Otherwise return what to raise for `error`."""
        self._require_finite_data()
        if isinstance(error, NotFiniteError):
            return NotFiniteError(
                "The assembled system is NaN or infinite, although the data are finite. "
                "Look for cells of zero volume, or data without a finite derivative."
            )
        message = f"The solve failed, and the fields are as they were. {error}"
        if not all(solver.group.is_linear for solver in equations.solvers):
            message += (
                " Start from a better guess, or raise the load in steps, or let evolve() reach the "
                "steady state."
            )
        return fd.ConvergenceError(message)


class LinearSystem(SteadySolver):
    """The steady solver for a problem whose data are all taken as known, so that it is linear.

    With `transposed` it solves the dual problem.
    """

    def __init__(self, discretisation: Discretisation, transposed: bool = False) -> None:
        self._phi = fd.Function(discretisation.weak_form.V, name="phi")
        self._equation = discretisation.linear_equation(self._phi, transposed)
        super().__init__({self._phi: discretisation})

    def new_solution(
        self, options: SolverOptions | None = None, bounds: Any = None, keep_balance: bool = False
    ) -> tuple[fd.Function, SolveInfo]:
        """Return the solution as a new Function, and how it was found."""
        options, inequality_options = options or SolverOptions(), None
        bounded = checked_bounds(bounds, self._phi.function_space()) is not None
        if bounded and not keep_balance:
            # The linear solve only gives the initial guess for the variational inequality. So the
            # user's options apply to the solver of the inequality.
            options, inequality_options = SolverOptions(), options
        self._require_differentiable(bounded)
        self._phi.dat.zero()
        with stop_annotating():
            infos = self.solve(options, {self._phi: bounds}, keep_balance, inequality_options)
            solution = fd.Function(self._phi.function_space(), name="phi")
        solution.dat.data_wo[:] = self._phi.dat.data_ro
        note_solved([solution], steady=True)
        if annotate_tape():
            record_linear(self._equation, solution, options)
        return solution, infos[self._phi]

    @no_annotations
    def solve_for(self, load: fd.Cofunction) -> fd.Function:
        """Return the solution for another right-hand side, by the automatic linear solver."""
        (solver,) = self._automatic_equations.solvers
        jacobian, solution = solver.group.jacobian, fd.Function(self._phi.function_space())
        jacobian.update(solution.dat.data_ro, -load.dat.data_ro)
        solution.dat.data_wo[:], _ = jacobian.solve(-load.dat.data_ro)
        PETSc.garbage_cleanup(solution.comm)
        return solution

    def _new_equations(self, options: SolverOptions) -> Equations:
        return Equations(self._equation, options)

    def _require_unique_for_fields(
        self, matrix: MatrixView, group: Group, conservative: bool
    ) -> None:
        require_unique_solution(matrix, conservative)
