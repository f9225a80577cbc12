"""The loop over the output times, and the generator that `evolve` returns."""

import math
import sys
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd

from .._bounds import WallScales, checked_bounds, refuse_tape
from .._common.copies import number_in, update_dependents
from .._common.errors import FAILURES
from .._common.log import logger
from .._common.solved import note_solved
from .._inputs.coefficients import Data, flag, is_zero_number
from .._inputs.spaces import function_in
from .._nonlinear import SolverOptions
from .._outputs.budget import Budget
from .._storage import EndOfStep
from .algebraic import IMPULSE
from .arguments import (
    FieldInTime,
    checked_time,
    checked_tolerances,
    number,
    step_size,
    step_towards,
)
from .clock import Clock
from .controller import StepSizeController
from .discontinuities import TimeSpan
from .error_norm import ErrorNorm
from .history import Point
from .reuse import StepperCache
from .schemes import checked_scheme

#: A last step may be longer than `dt` by this fraction, so that round-off leaves no sliver of time.
SLACK = 1e-6


@dataclass(frozen=True)
class StepCounts:
    """The work of one call of ``evolve`` so far, as ``steps.counts`` gives it.

    Species that are solved one after another each count their own residuals and Jacobians.

    Examples
    --------
    A linear problem with a fixed step needs one matrix.

    >>> V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    >>> steps = NitscheVMSProblem(V, 0, 1, 3).evolve(Function(V), Constant(0), 0.25, end=1)
    >>> times = list(steps)
    >>> steps.counts.steps, steps.counts.factorisations
    (4, 1)
    """

    #: The steps that were kept.
    steps: int
    #: The steps that were too inaccurate or could not be solved.
    rejected: int
    #: The assemblies of the residual.
    residuals: int
    #: The assemblies of the Jacobian.
    jacobians: int
    #: The LU factorisations, or set-ups of a preconditioner.
    factorisations: int


class Steps(Generator[float, None, None]):
    """What ``evolve`` returns: a generator of the output times, with a budget and counts.

    Nothing is computed until you iterate over it.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    >>> u, tank = Function(V), NitscheVMSProblem(V, 0, 1, 3)  # a closed tank with a source of 3
    >>> steps = tank.evolve(u, Constant(0), 0.5, end=1, budget=True)
    >>> list(steps)
    [0.5, 1.0]
    >>> print(f"{steps.budget.stored:.6f}")
    3.000000
    """

    def __init__(self, evolution: "Evolution", times: Generator, field: fd.Function | None) -> None:
        self._evolution, self._times, self._field = evolution, times, field

    @property
    def budget(self) -> Any:
        """The :class:`Budget` up to now. For a system it is a dict of them, by Function."""
        budgets = self._evolution.budgets()
        if not budgets:
            raise AttributeError("These steps keep no budget; call evolve with budget=True.")
        return budgets if self._field is None else budgets[self._field]

    @property
    def counts(self) -> StepCounts:
        """The :class:`StepCounts` up to now."""
        return self._evolution.counts()

    def send(self, value: None) -> float:
        return self._times.send(value)

    def throw(self, *error: Any) -> float:
        return self._times.throw(*error)


class Evolution:
    """One run in time. The arguments up to `solver_parameters` are those of `evolve`.

    `on_step` is told where each field has got to, at each output time and when the run ends.
    """

    def __init__(
        self,
        fields: Sequence[FieldInTime],
        t: fd.Constant,
        dt: Data,
        scheme: Any,
        rtol: Data,
        budget: bool,
        solver_parameters: Any,
        cache: StepperCache,
        on_step: Callable[[EndOfStep], None],
    ) -> None:
        spaces = [field.discretisation.V for field in fields]
        for field, V in zip(fields, spaces, strict=True):
            function_in("u", field.u, V)
            field.discretisation.require_differentiable()
        self._t, self._dt, self._comm = checked_time(t), dt, fields[0].u.comm
        self._cache, self._on_step = cache, on_step
        step_size(dt)
        tolerances = checked_tolerances(rtol, fields, scheme)
        limits = [checked_bounds(field.bounds, V) for field, V in zip(fields, spaces, strict=True)]
        if any(limits):
            refuse_tape("Steps")
        if any(
            limit and is_zero_number(f.capacity) for f, limit in zip(fields, limits, strict=True)
        ):
            raise ValueError(
                "bounds keep a field's stored amount, so they cannot apply to a field with a "
                "capacity of zero. Give bounds as a dict with the other fields alone."
            )

        flags = (any(limits), flag("budget", budget), tolerances is not None)
        options = SolverOptions.checked(solver_parameters)
        self._key, self._stepper = cache.take(fields, t, checked_scheme(scheme), options, flags)
        self._stepper.start.reset(field.last_step for field in fields)
        self._stepper.reset([field.bounds for field in fields])
        self._controller = None
        if tolerances:
            stores = [not field.is_algebraic for field in self._stepper.start.fields]
            scales = WallScales(self._stepper.start.fields, limits)
            norm = ErrorNorm(self._comm, *tolerances, stores, scales.now)
            self._controller = StepSizeController(self._stepper, norm)
        unknowns = self._stepper.start.unknowns
        note_solved(unknowns, steady=False)
        self._clock = Clock(t, unknowns)
        self._checks = [field.discretisation.solution_checks(field.u, unknowns) for field in fields]
        #: The budgets and the counts at the end, as another run may then have the stepper.
        self._final: tuple[dict[fd.Function, Budget], StepCounts] | None = None

    def until(self, end: Data, progress: bool | None, of: fd.Function | None = None) -> Steps:
        """Check `end` now, and return the steps to it, with the budget `of` one field or of all."""
        end, now = number("end", end), number("t", self._t)
        if end < now - SLACK * step_size(self._dt):
            raise ValueError(f"end is {end:g}, but t is {now:g} already; time only runs forward.")
        self._stepper.discontinuities.require_data_at("end", end)
        progress = sys.stderr.isatty() if progress is None else progress
        return Steps(self, self._output_times(end, progress), of)

    def budgets(self) -> dict[fd.Function, Budget]:
        """Return each field's budget so far, or nothing if the run keeps none."""
        if self._final:
            return dict(self._final[0])
        return {u: sums.budget() for u, sums in self._stepper.budgets.items()}

    def counts(self) -> StepCounts:
        """Return the work so far."""
        if self._final:
            return self._final[1]
        stepper, work = self._stepper, self._stepper.work
        return StepCounts(
            stepper.accepted, stepper.rejected, work.residuals, work.jacobians, work.factorisations
        )

    def _output_times(self, end: float, progress: bool) -> Generator[float, None, None]:
        bar = fd.ProgressBar("Time steps", comm=self._comm) if progress else None
        shown = bar if self._comm.rank == 0 else None
        stepper, reached, is_smooth = self._stepper, None, False
        is_reusable = True
        try:
            self._clock.resume()
            stepper.begin()
            names = ", ".join(u.name() for u in stepper.start.unknowns)
            kind = "steps to a tolerance" if self._controller else "fixed steps"
            logger.info(
                "Advancing %s from t = %g to %g by %s", names, number_in(self._t), end, kind
            )
            while (now := number("t", self._t)) < end:
                dt = step_towards(self._dt, now, end)
                remaining = math.ceil(min((end - now) / dt, sys.maxsize) - SLACK)
                whole = (
                    TimeSpan(now, dt, now + dt) if remaining > 1 else TimeSpan(now, end - now, end)
                )
                # The earlier steps say nothing about the next if the user has changed anything.
                is_smooth &= not stepper.note_data() and now == reached
                for span in stepper.discontinuities.cut(whole):
                    if not is_smooth or span.starts_at_a_discontinuity:
                        span = self._restart(span)
                    self._cross(span)
                    is_smooth = not span.ends_at_a_discontinuity
                for check in self._checks:
                    check()
                stepper.note_data()
                reached = number_in(self._t)
                if shown:
                    shown.max = shown.index + max(remaining, 1)
                    shown.next()
                self._clock.pause()
                yield reached
                self._clock.resume()
            for field in stepper.start.fields:
                field.discretisation.final_checks(stepper.start.unknowns)
        except BaseException as error:
            # Our own failures come at points from which the solvers can go on. Anything else, such
            # as Ctrl-C, may have left a matrix half assembled.
            is_reusable = isinstance(error, (GeneratorExit, *FAILURES))
            raise
        finally:
            self._clock.stop()
            if shown:
                shown.finish()
            self._final = self.budgets(), self.counts()
            if is_reusable:
                self._cache.give_back(self._key, stepper)

    def _restart(self, span: TimeSpan) -> TimeSpan:
        """Begin a new history at the start of `span`, and return what is left to cross of it."""
        stepper = self._stepper
        stepper.restart()
        if self._controller or not stepper.algebraic.has_multipliers:
            return span
        impulse = IMPULSE * span.length
        self._cross(span.part(0, impulse))
        stepper.restart()
        return span.part(impulse, span.length - impulse, last=True)

    def _cross(self, span: TimeSpan) -> None:
        stepper, before = self._stepper, self._stepper.accepted
        first = stepper.history.points[0]
        try:
            if self._controller:
                self._controller.cross(span)
            else:
                stepper.take(span)
        except BaseException:
            self._return_to_last_step(span, first)
            raise
        finally:
            if stepper.accepted > before:
                start, time_of_data = stepper.start, stepper.history.points[0].time_of_data
                for u in start.unknowns:
                    self._on_step(
                        EndOfStep(u, self._t, number_in(self._t), time_of_data, start.state)
                    )

    def _return_to_last_step(self, span: TimeSpan, first: Point) -> None:
        """Put the fields and t back to the last step that was kept, which may be the point `first`.

        A step takes itself back if it fails. But Ctrl-C may also come while it is being taken back,
        or while it is being kept.
        """
        if not (points := self._stepper.history.points):  # which is only so between two steps
            return
        time = points[0].time_of_data
        if points[0] is first:
            time = span.start
        elif time == span.time(1):  # which is just before the end, if the data jump there
            time = span.end
        self._stepper.start.write(points[0].values)
        self._t.dat.data[:] = time
        update_dependents(self._t)
