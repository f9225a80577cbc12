"""Take one time step, and then keep it or take it back.

A step is first computed off the tape. Only if it is kept is it recorded for adjoints, by running
through its stages again with the solutions that are then known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from .._bounds import Corrections, Limiter
from .._common.changes import ChangeTracker
from .._common.copies import assign
from .._common.log import event, logger
from .._common.notices import SolverWarning, warn
from .._forms.sources import is_nonlinear_in
from .._nonlinear import Equations, Prediction, SolverOptions, Work
from .._outputs.cumulative_budget import CumulativeBudget
from .._storage import StepStart
from . import bdf
from .advection import AdvectionTest
from .algebraic import AlgebraicUnknowns
from .discontinuities import Discontinuities, TimeSpan
from .forcing import Forcing
from .history import History, Point
from .rates import Rates
from .schemes import Scheme
from .stage_equations import Solve, Stage
from .stages import PREDICTOR_DEGREE, DiagonallyImplicit, Stages, stages_for


@dataclass(frozen=True)
class AdaptiveStep:
    """What the step-size controller asks of one step."""

    #: The order of BDF, or None for the stepper's Runge-Kutta scheme.
    bdf_order: int | None
    #: A function that gets the solved stages, and returns whether the step is accurate enough.
    error_test: Callable[[Sequence[Stage]], bool]
    #: The relative error that the nonlinear solves may leave, or 0 for as little as possible.
    accuracy: float


class Stepper:
    """Advances the fields and t by one step at a time.

    It has all the forms, matrices and solvers of a run, and can serve another run after `reset`.
    The flags say whether the run has bounds, a budget and a tolerance.
    """

    def __init__(
        self,
        start: StepStart,
        scheme: Scheme,
        options: SolverOptions,
        bounded: bool,
        budget: bool,
        adaptive: bool,
    ) -> None:
        self.start, self._scheme, self._options = start, scheme, options
        self.is_taped, fields = annotate_tape(), start.fields
        self.work, self.accepted, self.rejected = Work(), 0, 0
        self.algebraic = AlgebraicUnknowns(fields, scheme, bounded)
        self._weak_forms = [field.weak_form for field in fields if field.weak_form]
        self.is_bounded, self._limiter = bounded, Limiter(start) if bounded else None
        self.budgets = {field.u: CumulativeBudget(field, start) for field in fields if budget}

        self._fixed_obstacle = self._feature_without_bdf()
        may_use_bdf = adaptive and not self._fixed_obstacle
        self.highest_bdf_order = (
            bdf.HIGHEST_ORDER_IN_THE_FORM if start.amounts_vary else bdf.HIGHEST_ORDER
        )
        self.history = History(1 + (self.highest_bdf_order if may_use_bdf else PREDICTOR_DEGREE))
        states = self.highest_bdf_order if may_use_bdf and start.amounts_vary else 0
        self._stages = stages_for(start, scheme, options, self.work, states)
        self._advection = [
            AdvectionTest(weak_form) for weak_form in self._weak_forms if may_use_bdf
        ]

        data = [entry.value for field in fields for entry in field.data]
        self.discontinuities = Discontinuities(data, start.t)
        self._changes = [
            ChangeTracker(field.V.mesh(), field.u, *(e.value for e in field.data))
            for field in fields
        ]

    def reset(self, bounds: Sequence[Any]) -> None:
        """Prepare for a new run, with the user's `bounds` for each field."""
        self._bounds = bounds
        if self._limiter:
            self._limiter.reset()
        self.accepted = self.rejected = 0
        self.work.residuals = self.work.jacobians = self.work.factorisations = 0
        for budget in self.budgets.values():
            budget.reset()
        for solver in self._stages.equations.solvers:
            solver.forget()
        self._dirichlet_changes = [] if self._scheme.ends_on_a_stage else self._track_dirichlet()
        self.history.clear()

    def begin(self) -> None:
        """Do what must wait until the user starts to iterate over the run."""
        self.start.before_first_step()
        self.algebraic.solve()
        for budget in self.budgets.values():
            budget.before_first_step()

    def restart(self) -> None:
        """Begin a new history at the present values, as the solution may not be smooth here."""
        self.history.clear()
        self.history.add(Point(self.start.values(), self.start.time_of_data()))
        for solver in self._stages.equations.solvers:
            solver.forget_jacobian()

    def note_data(self) -> bool:
        """Return whether the fields, the data or the mesh have changed since the last call."""
        changed = [changes.changed() for changes in self._changes]
        for changes in self._changes:
            changes.accept()
        return any(changed)

    @cached_property
    def has_nonlinear_source(self) -> list[bool]:
        """For each field, whether one of its sources is nonlinear in that field itself."""
        return [
            bool(field.weak_form and is_nonlinear_in(field.weak_form, field.u))
            for field in self.start.fields
        ]

    @cached_property
    def forcing(self) -> Forcing:
        """The pulses and waves in the data."""
        return Forcing((e.value for field in self.start.fields for e in field.data), self.start.t)

    @cached_property
    def rates(self) -> Rates:
        """Explicit estimates of the fields' rates of change."""
        assert isinstance(self._stages, DiagonallyImplicit)
        return Rates(self._stages.stage_equations)

    def obstacle_to_bdf(self) -> str | None:
        """Return why the next step cannot be taken by BDF, or None if it can."""
        if any(test.dominates() for test in self._advection):
            return "advection dominates"
        return self._fixed_obstacle

    def take(self, span: TimeSpan, adaptive: AdaptiveStep | None = None) -> bool:
        """Take a step across `span`, and return whether it has passed the error test.

        If it has not, or if an exception is raised, the fields, t and the budgets are unchanged.
        """
        start, kept = self.start, False
        if annotate_tape() != self.is_taped:
            raise ValueError("Annotation was switched on or off during evolve(). Call it again.")
        before = self.history.points[0].values
        solutions: list[list[np.ndarray]] = []
        try:
            with stop_annotating(), event("Step"):
                stages = self._solve_stages(
                    span, adaptive, partial(self._solve, adaptive, solutions)
                )
                if adaptive and not adaptive.error_test(stages):
                    return False
                amounts = self._add_to_budgets(span, stages, self._limit(span))
            kept = True
        finally:
            self.rejected += not kept
            if self.is_taped or not kept:
                start.write(before)
                start.t.dat.data[:] = span.start
        if self.is_taped:
            self._stages.take(span, lambda equations, _: equations.record(solutions.pop(0)))
        start.copy(start.state)
        assign(start.t, span.end)
        self.history.add(Point(start.values(), span.time(1), span.length, amounts))
        self.accepted += 1
        logger.debug("Took the step of %g to t = %g", span.length, span.end)
        return True

    def _solve_stages(
        self, span: TimeSpan, adaptive: AdaptiveStep | None, solve: Solve
    ) -> list[Stage]:
        try:
            if adaptive and adaptive.bdf_order:
                assert isinstance(self._stages, DiagonallyImplicit)
                equations = self._stages.stage_equations
                stages = [bdf.take_step(equations, self.history, adaptive.bdf_order, span, solve)]
            else:
                stages = self._stages.take(span, solve, self.history)
        except fd.ConvergenceError as error:
            if not adaptive:  # the controller retries first, and this check compiles kernels
                self.require_finite_data(span)
            advice = "Shorter steps have failed too." if adaptive else "Try a smaller dt."
            raise fd.ConvergenceError(
                f"The step from t = {span.start:g} to {span.end:g} failed, and u and t are as they "
                f"were before it. {advice} {error}"
            ) from error
        if any(changes.changed() for changes in self._dirichlet_changes):
            self._dirichlet_changes = []
            warn(
                "The Dirichlet data move, and this scheme does not end on its last stage, so the "
                "fluxes through those walls will be wrong. Leave out scheme, or take RadauIIA.",
                SolverWarning,
            )
        return stages

    def _solve(
        self,
        adaptive: AdaptiveStep | None,
        solutions: list[list[np.ndarray]],
        equations: Equations,
        prediction: Prediction | None,
    ) -> None:
        """Solve a stage. If the tape is running, add its solution to `solutions`."""
        # A loose solve would spoil a budget, or the total of a nonlinear stored amount.
        is_loose = adaptive and not (self.budgets or self.is_taped or self.start.amounts_vary)
        if prediction and adaptive:
            accuracy = max(prediction.accuracy, adaptive.accuracy if is_loose else 0)
            prediction = replace(prediction, accuracy=accuracy, is_close=bool(adaptive.bdf_order))
        equations.solve(brief=adaptive is not None, prediction=prediction)
        if self.is_taped:
            solutions.append(equations.values)

    def require_finite_data(self, span: TimeSpan) -> None:
        """Raise for data that are not finite at some stage of a step across `span`."""
        start = self.start
        start.write(self.history.points[0].values)
        try:
            for fraction in (*self._scheme.c, 1):
                start.t.dat.data[:] = span.time(fraction)
                for field in start.fields:
                    field.require_finite_data()
        finally:
            start.t.dat.data[:] = span.start

    def _feature_without_bdf(self) -> str | None:
        if self._limiter:
            return "the limiter for the bounds makes the solution rough in time"
        if self.is_taped:
            return "the tape is running"
        if any(field.amount is None and not field.is_linear for field in self.start.fields):
            return "a capacity depends on its field"
        return None

    def _limit(self, span: TimeSpan) -> Corrections:
        if not self._limiter:
            return {}
        times = [span.time(fraction) for fraction in (*self._scheme.c, 1)]
        retake = partial(self._retake_by_backward_euler, span)
        corrections = self._limiter.apply(self._bounds, retake, times)
        self.algebraic.solve()  # since they depend on the fields that the limiter has changed
        return corrections

    def _retake_by_backward_euler(self, span: TimeSpan) -> None:
        self.start.write(self.history.points[0].values)
        self._backward_euler.take(span, lambda equations, _: equations.solve())

    @cached_property
    def _backward_euler(self) -> Stages:
        return stages_for(self.start, self._scheme.as_backward_euler(), self._options, self.work)

    def _add_to_budgets(
        self, span: TimeSpan, stages: list[Stage], corrections: Corrections
    ) -> dict[fd.Function, np.ndarray]:
        """Integrate each budget's rates by the scheme's own formula, and return the amounts."""
        if not self.budgets:
            return {}
        start, result = self.start, self.start.values()
        amounts = {u: np.zeros(budget.rates.size) for u, budget in self.budgets.items()}
        for stage in stages:
            start.write(stage.values)
            assign(start.t, stage.time)
            for field in start.fields:
                field.discretisation.update()
                amounts[field.u] += stage.weight * self.budgets[field.u].rates.now()
                for multiple, point in zip(stage.carried, self.history.points, strict=False):
                    amounts[field.u] += multiple * point.amounts[field.u]
        start.write(result)
        assign(start.t, span.time(1))
        for u, budget in self.budgets.items():
            own = {marker: amount for (v, marker), amount in corrections.items() if v is u}
            budget.add_step(amounts[u], own)
        return amounts

    def _track_dirichlet(self) -> list[ChangeTracker]:
        trackers = [
            ChangeTracker(weak_form.V.mesh(), condition.value)
            for weak_form in self._weak_forms
            for condition in weak_form.boundaries.dirichlet
        ]
        for changes in trackers:
            changes.changed()
            changes.accept()
        return trackers
