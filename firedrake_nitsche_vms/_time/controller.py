"""The step-size controller: it chooses the scheme, the order and the length of each step.

A step is taken by BDF if it can be, and otherwise by Alexander's one-step scheme. The latter also
takes the first two steps after each restart, which gives BDF the three points that it needs.

The error of a step is estimated from its distance to the polynomial through the earlier steps
(Milne's device). In the first two steps, it is the distance to the first-order result that
Alexander's first stage gives. A step that is too inaccurate, or that cannot be solved, is retried
here with a shorter length, and nowhere else. The only step without a test is that of a jump.
"""

import math
import sys
from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import firedrake as fd
import numpy as np

from .._common.errors import FAILURES
from .._common.log import logger
from .._common.notices import SolverWarning, warn
from . import bdf
from .algebraic import IMPULSE
from .discontinuities import TimeSpan
from .error_norm import ErrorNorm
from .schemes import DEFAULT, DEFAULT_ERROR_CONSTANT
from .stage_equations import Stage
from .step import AdaptiveStep, Stepper

#: The next step is this fraction of the longest one that the error estimate allows.
SAFETY = 0.9
#: The least factor on a step after a rejection.
MAX_SHRINKAGE = 0.1
#: The greatest factor from one step of Alexander's scheme to the next.
MAX_GROWTH = 5.0
#: A step that could grow by less than this factor stays as it is, so that its matrix is kept.
WORTH_GROWING = 1.25
#: The factor on a step that could not be solved.
AFTER_FAILURE = 0.25
#: After this many rejections in a row, only the newest point of the history is still trusted.
MAX_REJECTIONS = 3
#: The least step, as a fraction of the time since the last restart or of the first trial step. It
#: is far below the round-off in t, since an ignition needs steps that t itself cannot resolve.
LEAST_STEP = sys.float_info.epsilon**2
#: A jump of the fields takes this fraction of their time scale.
INSTANT = 1e-13
#: The run ends if this many steps fail without progress.
MAX_FAILURES = 30
#: There is progress once the time since the last output or discontinuity has grown by this factor.
LEAST_PROGRESS = 1.001
#: Slow progress is reported after this many steps towards one output time, if they have covered
#: less than this fraction of the way.
MANY_STEPS, SMALL_FRACTION = 2000, 0.1
#: A wave is negligible if ignoring it costs this fraction of the tolerance.
RIPPLE_MARGIN = 0.01
#: The margins for `ErrorNorm.ratio`. They make the total error about the tolerance, or less, in the
#: cases of `benchmarks/small_systems.py`.
BDF_MARGIN, ONE_STEP_MARGIN = 0.2, 0.5
#: A wall's flux by Alexander's scheme is only first order in time. So the first-order estimate is
#: always limited too, to this multiple of the tolerance.
FIRST_ORDER_MARGIN = 10
#: Between output times, Newton's method may leave this fraction of the tolerance.
NEWTON_FRACTION = 1e-3


class StepSizeController:
    """Crosses one span of time after another, in steps that meet the tolerance."""

    def __init__(self, stepper: Stepper, norm: ErrorNorm) -> None:
        self._stepper, self._history, self._norm = stepper, stepper.history, norm
        #: The length that the last estimate allows, and the length of the last attempt.
        self._allowed, self._length = math.inf, 0.0
        #: BDF's order, and the number of accepted steps since it or the length last changed.
        self._order, self._unchanged_steps = bdf.LOWEST_ORDER, 0
        self._rejections = 0
        #: The least step at the last start, and the number of steps before the last `cross`.
        self._least, self._steps_before = 0.0, 0
        self._obstacle: str | None = "no step was taken"  # why BDF is not in use, or None if it is

    def cross(self, span: TimeSpan) -> None:
        """Advance to the end of `span`, or raise."""
        self._steps_before = self._stepper.accepted
        for part in self._stepper.forcing.cut(span):
            self._cross(part if self._history.age else self._start(part), span)

    def _start(self, span: TimeSpan) -> TimeSpan:
        """Choose the first step of a new history, and return what is left to cross of `span`.

        That step is as long as the time scale of the rates. The error test will shorten it, and a
        field that starts from zero takes its scale from it, so that neither depends on the span.
        """
        stepper, values = self._stepper, self._history.points[0].values
        self._norm.set_step(values, values)
        scale = stepper.rates.time_scale(span, self._norm.tolerances())
        if jump := self._jump_fraction() * scale:
            stepper.take(span.part(0, jump))
            stepper.restart()
            span = span.part(jump, span.length - jump, last=True)
            scale = stepper.rates.time_scale(span, self._norm.tolerances())
        self._look_ahead(span, scale)
        self._allowed, self._rejections = min(self._allowed, scale), 0
        self._least = LEAST_STEP * scale
        return span

    def _look_ahead(self, span: TimeSpan, first_trial: float) -> None:
        """Find the rough size of the fields that have no scale, by a long step that is not kept.

        A field that a front reaches later would otherwise be followed from the first trace of that
        front, through hundreds of decades.
        """
        before, length = self._history.points[0].values, span.length

        def preview(stages: Sequence[Stage]) -> bool:
            # The first stage is a step of backward Euler. A growing mode can make it far too large,
            # but the second stage would square that factor.
            self._norm.preview(before, stages[0].values)
            return False

        while self._norm.lacks_a_scale() and length > first_trial:
            try:
                self._stepper.take(span.part(0, length), AdaptiveStep(None, preview, 0))
            except FAILURES:
                length *= AFTER_FAILURE
            else:
                return

    def _jump_fraction(self) -> float:
        """Return the fraction of the time scale in which the fields may have to jump, or zero.

        No step across a jump passes the error test, however short it is. The equations impose one
        if a stored amount changes its formula, or if a constraint does not hold yet.
        """
        stepper = self._stepper
        if stepper.algebraic.has_multipliers:
            return IMPULSE
        cannot_jump = (
            stepper.start.storage_is_fixed() and not stepper.rates.lack_storage_somewhere()
        )
        return 0 if cannot_jump else INSTANT

    def _cross(self, span: TimeSpan, whole: TimeSpan) -> None:
        """Advance to the end of `span`, which is a part of the `whole` that `cross` was given.

        The loop ends because a step has a least length, and failures are counted. The steps are
        added up exactly, since those of an ignition are far shorter than the round-off in t.
        """
        exactly_done, done, is_last = Fraction(), 0.0, False
        failures, done_at_first_failure, accepted = 0, done, False
        while not (accepted and is_last):
            order, remaining = self._bdf_order(), float(Fraction(span.length) - exactly_done)
            length = self._next_length(span.part(done, remaining, last=True), order)
            is_last, accepted = 1.5 * length > remaining, False
            part = span.part(done, length, is_last)
            if length < max(self._least, LEAST_STEP * self._history.age):
                raise fd.ConvergenceError(
                    f"No step from t = {part.start:g} meets the tolerance. The solution may blow "
                    "up there. If a field is zero but for round-off, give atol."
                )
            test = partial(self._is_accurate, part, order)
            accuracy = 0 if is_last else NEWTON_FRACTION * self._norm.relative_tolerance()
            if done > LEAST_PROGRESS * done_at_first_failure:
                failures, done_at_first_failure = 0, done
            try:
                accepted = self._stepper.take(part, AdaptiveStep(order, test, accuracy))
            except FAILURES as error:
                failures += 1
                if failures > MAX_FAILURES:
                    self._stepper.require_finite_data(part)
                    raise
                self._reject(part, AFTER_FAILURE, str(error.__cause__ or error))
            if accepted:
                exactly_done += Fraction(length)
                done = float(exactly_done)
                if self._stepper.accepted - self._steps_before == MANY_STEPS:
                    self._report_slow_progress((part.end - whole.start) / whole.length)

    def _report_slow_progress(self, fraction: float) -> None:
        """Warn if a number limits the steps, as it is often a net flux that is only round-off."""
        if fraction >= SMALL_FRACTION:
            return
        index, size = self._norm.worst_field
        limiting = self._stepper.start.fields[index]
        if limiting.weak_form:
            logger.info("The steps are short, and %s limits them", limiting.u.name())
            return
        warn(
            f"{MANY_STEPS} steps have covered only {fraction:.2g} of the way to the next output "
            f"time. They are limited by {limiting.u.name()}, whose "
            f"greatest magnitude is {size:.2g}. If that is only round-off, give atol.",
            SolverWarning,
        )

    def _bdf_order(self) -> int | None:
        """Return the order for the next step, or None for Alexander's scheme."""
        obstacle = self._stepper.obstacle_to_bdf()
        if obstacle != self._obstacle:
            self._obstacle = obstacle
            if obstacle:
                logger.info("Time steps by Alexander's scheme, because %s", obstacle)
            else:
                logger.info("Time steps by BDF, because diffusion or reaction dominates")
        if obstacle or len(self._history.points) <= bdf.LOWEST_ORDER:
            self._order, self._unchanged_steps = bdf.LOWEST_ORDER, 0
            return None
        return self._order

    def _next_length(self, rest: TimeSpan, order: int | None) -> float:
        """Return the length of one of some equal steps that fill the `rest` of a span."""
        allowed, remaining = self._allowed, rest.length
        if order:  # the last step may have been cut short by an output time
            allowed = min(allowed, bdf.MAX_GROWTH[order] * self._history.points[0].length)
        allowed = min(allowed, self._limit_of_waves(rest.part(0, min(allowed, remaining))))
        length = remaining / max(math.ceil(remaining / allowed - 1e-6), 1)
        if abs(length - self._length) > 1e-9 * length:  # round-off must not change the matrix
            self._length = length
        return self._length

    def _limit_of_waves(self, step: TimeSpan) -> float:
        """Return a quarter of the shortest period that `step` would not resolve, and that matters.

        Steps that always meet a wave at its crest would take the crest for the mean value.
        """
        for period in self._stepper.forcing.periods(step.end):
            if step.length > period / 4:
                drift = self._stepper.rates.ripple(step, period) * (self._history.age + step.length)
                if not all(drift <= RIPPLE_MARGIN * self._norm.tolerances()):
                    return period / 4
        return math.inf

    def _is_accurate(self, span: TimeSpan, order: int | None, stages: Sequence[Stage]) -> bool:
        """The error test for a step across `span`. It also chooses the next step."""
        history, result = self._history, stages[-1].values
        self._norm.set_step(history.points[0].values, result)
        if order:
            factor = self._bdf_factor(order, result, span.length)
        else:
            factor = self._one_step_factor(stages, span.length)
        if factor < 1:
            reason = f"to meet the tolerance, it may be only {factor:.2g} times as long"
            self._reject(span, max(SAFETY * factor, MAX_SHRINKAGE), reason)
            return False
        # A field far below its tolerance may take any sign. But a rate such as −u² would then blow
        # up.
        negative = self._norm.turned_negative(history.points[0].values, result) if order else []
        if any(self._stepper.has_nonlinear_source[i] for i in negative):
            self._reject(span, AFTER_FAILURE, "a field that has died away became negative")
            return False
        self._norm.accept()
        self._rejections, self._unchanged_steps = 0, self._unchanged_steps + 1
        is_last_before_bdf = len(history.points) == bdf.LOWEST_ORDER and not self._obstacle
        growth = 1.0 if is_last_before_bdf else MAX_GROWTH
        if order:
            growth = 1.0
            if self._unchanged_steps > order:
                factor = self._choose_order(order, factor, result, span.length)
                growth = bdf.MAX_GROWTH[self._order]
        factor *= SAFETY
        if factor < SAFETY + 0.05:  # the next step would probably be rejected
            self._allowed = factor * span.length
        elif min(factor, growth) > WORTH_GROWING:
            self._allowed = max(self._allowed, min(factor, growth) * span.length)
            self._unchanged_steps = 0
        return True

    def _reject(self, span: TimeSpan, factor: float, reason: str) -> None:
        logger.info("Rejected the step of %g from t = %g: %s", span.length, span.start, reason)
        self._allowed, self._unchanged_steps = factor * span.length, 0
        self._rejections += 1
        if self._rejections >= MAX_REJECTIONS:
            self._history.keep_newest()

    def _choose_order(
        self, order: int, factor: float, result: list[np.ndarray], length: float
    ) -> float:
        """Change BDF's order by one if that allows a longer step. Return the factor on the step."""
        highest = min(self._stepper.highest_bdf_order, len(self._history.points) - 1)
        factors = {order: factor}
        for other in (order - 1, order + 1):
            if bdf.LOWEST_ORDER <= other <= highest:
                factors[other] = self._bdf_factor(other, result, length)
        self._order = max(factors, key=lambda k: min(SAFETY * factors[k], bdf.MAX_GROWTH[k]))
        if self._order != order:
            self._unchanged_steps = 0
        return factors[self._order]

    def _bdf_factor(self, order: int, result: list[np.ndarray], length: float) -> float:
        """Return how many times longer a step of BDF at this order could have been."""
        constant = bdf.error_constant(self._history, order, length)
        errors = self._distance_to_prediction(order, result, length, constant)
        return _factor(self._norm.ratio(errors, order, BDF_MARGIN), order)

    def _one_step_factor(self, stages: Sequence[Stage], length: float) -> float:
        """Return how many times longer a step of Alexander's scheme could have been."""
        history, result = self._history, stages[1].values
        parts = zip(history.points[0].values, stages[0].values, result, strict=True)
        errors = [last - start - (first - start) / DEFAULT.c[0] for start, first, last in parts]
        first_order = self._norm.ratio(errors, math.inf, 1)
        # Milne's device would take the limiter's corrections of the earlier steps for an error.
        if len(history.points) < 3 or self._stepper.is_bounded:
            return _factor(first_order, 1)
        # The distance to the parabola is u‴ / 6 times the product of the times from its points.
        product = math.prod((length - time) / length for time in history.times[:3])
        errors = self._distance_to_prediction(
            2, result, length, 6 * DEFAULT_ERROR_CONSTANT / product
        )
        second_order = self._norm.ratio(errors, 2, ONE_STEP_MARGIN)
        return min(_factor(second_order, 2), _factor(first_order / FIRST_ORDER_MARGIN, 1))

    def _distance_to_prediction(
        self, degree: int, result: list[np.ndarray], length: float, constant: float
    ) -> list[np.ndarray]:
        predicted = self._history.extrapolate(degree, length)
        return [constant * (new - old) for new, old in zip(result, predicted, strict=True)]


def _factor(ratio: float, order: int) -> float:
    """Return the factor on a step that would bring its error from `ratio` times the limit to 1."""
    return max(ratio, 1e-12) ** (-1 / (order + 1))
