"""Split equations into groups that can be solved one after another, and solve each group."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from graphlib import TopologicalSorter
from itertools import compress

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy.sparse import csgraph

from .._common.changes import inputs
from .._common.copies import Input, assign, copies_of
from .._common.log import event
from .._solvers import MatrixView, SolveInfo
from . import firedrake_solvers, tape
from .elimination import Elimination
from .equation import Equation, LinearEquation
from .firedrake_solvers import FiredrakeSolver, MixedForm, NewtonStepSolver
from .group import Group, LinearGroup
from .jacobian import Jacobian
from .newton import solve_linear
from .options import SolverOptions
from .poles import Poles
from .root_choice import solve_near_poles, warn_if_crossed
from .simplified_newton import Prediction, SimplifiedNewton
from .sites import SiteGuard
from .strategies import ALL_STRATEGIES, BRIEF_NEWTON, Strategy, try_in_turn
from .work import Work

#: A function that looks at the Jacobian of a group, and raises if the solution is not unique.
Inspect = Callable[[Group, MatrixView | Elimination], None]


class Equations:
    """Equations that are solved again and again, in place. With `direct`, they are solved by LU."""

    def __init__(
        self,
        equations: Sequence[Equation] | LinearEquation,
        options: SolverOptions | None = None,
        direct: bool = False,
        work: Work | None = None,
    ) -> None:
        options = options or SolverOptions()
        if isinstance(equations, LinearEquation):
            self.unknowns = [equations.unknown]
            self.solvers: list[GroupSolver] = [LinearGroupSolver(LinearGroup(equations, options))]
        else:
            self.unknowns = [equation.unknown for equation in equations]
            if not options.is_automatic and any(equation.is_global for equation in equations):
                raise ValueError(
                    "A system with a GlobalEquation chooses its own solver. Leave out "
                    "options_prefix, and all solver_parameters but monitors."
                )
            # The user's options may refer to the fields by number, as a fieldsplit does.
            parts = block_triangular_order(equations) if options.is_automatic else [equations]
            self.solvers = [GroupSolver(Group(part, options, direct, work)) for part in parts]

    @property
    def values(self) -> list[np.ndarray]:
        """Copies of the values of the unknowns. Assigning to this writes into the Functions."""
        return [u.dat.data_ro.copy() for u in self.unknowns]

    @values.setter
    def values(self, values: Sequence[np.ndarray]) -> None:
        for u, part in zip(self.unknowns, values, strict=True):
            u.dat.data_wo[:] = part

    def residuals(self) -> list[np.ndarray]:
        """Assemble the residual of each unknown's equation, at the present values."""
        parts: dict[fd.Function, np.ndarray] = {}
        for group in (solver.group for solver in self.solvers):
            residual, places = group.residual(), group.layout.places
            parts |= {u: residual[place] for u, place in zip(group.unknowns, places, strict=True)}
        return [parts[u] for u in self.unknowns]

    @no_annotations
    def solve(self, brief: bool = False, prediction: Prediction | None = None) -> None:
        """Solve each group, off the tape. After an error the unknowns have the last iterate."""
        for solver in self.solvers:
            solver.solve(brief, prediction)

    def record(self, solution: Sequence[np.ndarray]) -> None:
        """Put on the tape that a solve from the present values gives `solution`, and write it."""
        by_unknown = dict(zip(self.unknowns, solution, strict=True))
        for solver in self.solvers:
            solver.record([by_unknown[u] for u in solver.group.unknowns])


def block_triangular_order(equations: Sequence[Equation]) -> list[list[Equation]]:
    """Return the strongly connected components of the dependencies, each after those it needs.

    In A + B → C, the product C is then a linear problem of its own, and so is each link of a decay
    chain.
    """
    dependencies = [set(inputs(equation.residual)) for equation in equations]
    needs = np.array([[other.unknown in items for other in equations] for items in dependencies])
    _, labels = csgraph.connected_components(needs, connection="strong")
    earlier = {label: set(labels[needs[labels == label].any(axis=0)]) - {label} for label in labels}
    order = TopologicalSorter(earlier).static_order()
    return [list(compress(equations, labels == label)) for label in order]


class GroupSolver:
    """Solves one group, by our methods or by Firedrake's, and again when the tape is replayed."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._simplified, self._site_guard = SimplifiedNewton(group), SiteGuard(group)
        #: Once a solution has been accepted beyond a pole, later solves start there, and are free.
        self._is_beyond_a_pole = False

    def solve(
        self,
        brief: bool = False,
        prediction: Prediction | None = None,
        inspect: Inspect | None = None,
    ) -> SolveInfo:
        """Check the data, and solve from the present values.

        With `brief`, a nonlinear solve gives up after a few of Newton's iterations. With a
        `prediction`, it tries the simplified Newton method first. `inspect` gets the matrix
        of linear equations before the solve, and any other Jacobian at the solution.
        """
        group = self.group
        group.check()

        def solve(from_present_values: bool) -> SolveInfo:
            if self._uses_firedrake:
                return self._solve_by_firedrake(inspect)
            if from_present_values:
                self._simplified.forget()
            guess = None if from_present_values else prediction
            return self._solve_by_our_methods(brief, guess, inspect)

        try:
            with event("Solve"):
                info = self._site_guard.solve(solve)
        finally:  # in parallel, PETSc frees nothing until it is asked to
            PETSc.garbage_cleanup(group.layout.comm)
        if group.options.prints("snes_converged_reason") and not self._uses_firedrake:
            iterations = 1 if group.is_linear else info.iterations
            message = f"Nonlinear solve converged by {info.solver}, iterations {iterations}"
            PETSc.Sys.Print(message, comm=group.layout.comm)
        return info

    def forget_jacobian(self) -> None:
        """Make the next solve linearise anew, because the data or the unknowns may have jumped."""
        self._simplified.forget()

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self._is_beyond_a_pole = False
        self._simplified.forget()
        self._site_guard.forget()

    def record(self, solution: Sequence[np.ndarray]) -> None:
        """Put on the tape that a solve from the present values gives `solution`, and write it."""
        tape.record(self._mixed, solution, self._replay)

    def _solve_by_our_methods(
        self, brief: bool, prediction: Prediction | None, inspect: Inspect | None
    ) -> SolveInfo:
        group = self.group
        if group.options.algorithm and not group.jacobian.users_solver:
            assert isinstance(group.jacobian, Jacobian)
            group.jacobian.users_solver = NewtonStepSolver(group, self._mixed)
        if group.is_linear:
            residual = group.linearise()
            if inspect:
                inspect(group, group.jacobian.matrix)
            return solve_linear(group, residual)

        strategies = BRIEF_NEWTON if brief else ALL_STRATEGIES
        first = []
        if prediction and not group.jacobian.users_solver:
            first = [Strategy("simplified Newton", partial(self._simplified.solve, prediction))]
        if self._poles.exist and not self._is_beyond_a_pole:
            info, self._is_beyond_a_pole = solve_near_poles(group, first, strategies, self._poles)
        else:
            info = try_in_turn(group, [*first, *strategies])
        if info.solver != "simplified Newton":  # the others have changed the Jacobian
            self._simplified.forget()
        if inspect:
            inspect(group, group.jacobian.matrix)
        return info

    def _solve_by_firedrake(self, inspect: Inspect | None) -> SolveInfo:
        group = self.group
        if inspect and group.is_linear:
            group.linearise()
            inspect(group, group.jacobian.matrix)
        has_poles = not group.is_linear and self._poles.exist and not self._is_beyond_a_pole
        if has_poles:
            self._poles.record_signs()
        info = firedrake_solvers.solve_at_present_values(self._firedrake_solver, self._mixed)
        self._mixed.scatter()
        group.check()
        if has_poles:
            self._is_beyond_a_pole = warn_if_crossed(self._poles)
        if inspect and not group.is_linear:
            group.linearise()
            inspect(group, group.jacobian.matrix)
        return info

    @cached_property
    def _uses_firedrake(self) -> bool:
        """Whether the options leave nothing for our own methods to do."""
        group, options = self.group, self.group.options
        if options.is_automatic:
            return False
        return options.asks_for_snes or (len(group.unknowns) == 1 and group.is_linear)

    @cached_property
    def _mixed(self) -> MixedForm:
        return MixedForm(self.group)

    @cached_property
    def _poles(self) -> Poles:
        return Poles(self.group)

    @cached_property
    def _firedrake_solver(self) -> FiredrakeSolver:
        return firedrake_solvers.nonlinear_solver(self.group, self._mixed)

    @no_annotations
    def _replay(self, values: Mapping[Input, Input]) -> fd.Function:
        """Return the solution for these values of the mixed form's Functions and Constants."""
        solver, copies = self._solver_on_copies
        guesses = values[self._mixed.function].subfunctions
        values = {**values, **dict(zip(self.group.unknowns, guesses, strict=True))}
        for item, copy in copies.items():
            assign(copy, values[item])
        solver.solve()
        solution = fd.Function(self._mixed.function.function_space())
        for part, u in zip(solution.subfunctions, self.group.unknowns, strict=True):
            part.dat.data_wo[:] = copies[u].dat.data_ro
        return solution

    @cached_property
    def _solver_on_copies(self) -> tuple["GroupSolver", dict[Input, Input]]:
        """The same solver on copies of all data, so that a replay leaves the user's data alone."""
        group = self.group
        copies = copies_of(inputs(*(equation.residual for equation in group.equations)))
        equations = [equation.replaced(copies) for equation in group.equations]
        return GroupSolver(Group(equations, group.options, group.direct)), copies


class LinearGroupSolver(GroupSolver):
    """Solves ``a == L``, which Firedrake's solver can take as it is. See also `record_linear`."""

    group: LinearGroup

    def _solve_by_firedrake(self, inspect: Inspect | None) -> SolveInfo:
        group = self.group
        group.finite_residual()
        # With Dirichlet data the matrix is rarely singular. It is then enough to inspect the one
        # that Firedrake assembles, which saves the time and the memory of a second one.
        if inspect and not group.equation.has_dirichlet_data:
            group.linearise()
            inspect(group, group.jacobian.matrix)
        try:
            return self._firedrake_solver.solve(partial(inspect, group) if inspect else None)
        except (fd.ConvergenceError, PETSc.Error):
            del self._firedrake_solver  # a preconditioner that has failed may stay failed
            raise

    @cached_property
    def _firedrake_solver(self) -> FiredrakeSolver:
        return firedrake_solvers.linear_solver(self.group)
