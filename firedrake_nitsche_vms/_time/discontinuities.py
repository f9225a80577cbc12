"""Find the times at which the data jump or kink, so that no time step crosses one.

A Runge-Kutta scheme loses its order in a step that contains a discontinuity, and can miss a short
pulse entirely. This module does event detection, as ODE solvers do. Each comparison, `min_value`,
`max_value` or `abs` in the data has an *event function*, whose sign decides which branch is taken.
If that function depends on time alone, its zeros are bracketed by sampling and then found by
bisection. Discontinuities that move in space or depend on the solution are not found. Those of a
`time_series` are read from its table.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from .._backend.evaluation import Evaluator
from .._common.changes import inputs
from .._common.copies import Input, is_uniform
from .._inputs.overflow import without_overflow_guards
from .._inputs.time_series import is_edge_of_row, rows_in

#: The number of equally spaced times at which the event functions are sampled between outputs.
SAMPLES = 257
#: A discontinuity that is within this fraction of t from an end of the step counts as lying at that
#: end. The difference is round-off from adding up time steps.
SAME_TIME = 1e-10
#: This many bisections shrink an interval to round-off.
BISECTIONS = 60

#: The operators that jump or kink where the difference of their two operands changes its sign.
COMPARISONS = (classes.LT, classes.GT, classes.LE, classes.GE, classes.MinValue, classes.MaxValue)


@dataclass(frozen=True)
class TimeSpan:
    """A time interval, usually one step.

    The data are evaluated only between `earliest` and `latest`. If the interval starts or ends at a
    discontinuity, these lie just inside it, so that all stages see the same branch of the data.
    """

    start: float
    length: float  # stored, since round-off in end − start would make equal steps look different
    end: float
    earliest: float = -math.inf
    latest: float = math.inf

    @property
    def starts_at_a_discontinuity(self) -> bool:
        """Whether the data have a discontinuity at the start."""
        return self.earliest > -math.inf

    @property
    def ends_at_a_discontinuity(self) -> bool:
        """Whether the data have a discontinuity at the end."""
        return self.latest < math.inf

    def time(self, fraction: float) -> float:
        """Return the time at which a stage at this fraction of the span evaluates the data."""
        time = self.end if abs(fraction - 1) < 1e-12 else self.start + fraction * self.length
        return float(min(max(time, self.earliest), self.latest))

    def part(self, offset: float, length: float, last: bool = False) -> "TimeSpan":
        """Return a subinterval. The `last` one ends exactly where this span does."""
        end = self.end if last else self.start + (offset + length)
        return replace(self, start=self.start + offset, length=length, end=end)


class Discontinuities:
    """The discontinuities in time of the expressions `data`, in which `t` is the time."""

    def __init__(self, data: Iterable[Expr], t: Input) -> None:
        self._t = t
        data = [expand_derivatives(without_overflow_guards(e)) for e in data if t in inputs(e)]
        self._constants = {item for item in inputs(*data) if is_uniform(item)}
        self._tables = {row: row.rule for row in rows_in(*data) if row.source is t}
        nodes = (node for expression in data for node in unique_post_traversal(expression))
        events = dict.fromkeys(map(_event_function, nodes))
        in_time = self._functions_of_time(event for event in events if event is not None)
        locators = (locator for event in in_time for locator in _pulse_locators(event))
        self._events = list(in_time.values())
        self._pulse_locators = list(self._functions_of_time(locators).values())

    def require_data_at(self, name: str, time: float) -> None:
        """Raise if `time` lies outside the table of a `time_series`."""
        for table in self._tables.values():
            table.require_covers(name, time)

    def cut(self, whole: TimeSpan) -> Iterator[TimeSpan]:
        """Split `whole` at the discontinuities in it, and yield the parts in order."""
        self.require_data_at("t", whole.start)
        span = whole
        for time in self._times(whole):
            # The data are evaluated `margin` away from the discontinuity, to be on a definite side.
            # Within `snap_distance` of an end of the span, it counts as lying at that end.
            margin = 16 * np.spacing(abs(time)) + 1e-18 * whole.length
            snap_distance = max(min(SAME_TIME * abs(time), 1e-6 * whole.length), 2 * margin)
            if time - span.start <= snap_distance:
                span = replace(span, earliest=time + margin)
            elif span.end - time <= snap_distance:
                span = replace(span, latest=min(span.latest, time - margin))
            else:
                yield replace(span, length=time - span.start, end=time, latest=time - margin)
                span = TimeSpan(time, span.end - time, span.end, earliest=time + margin)
        yield span

    def _times(self, span: TimeSpan) -> list[float]:
        """Return the times of all discontinuities in `span`, in ascending order."""
        breaks = [
            float(time)
            for table in self._tables.values()
            for time in table.breaks_between(span.start, span.end)
        ]
        return sorted({*breaks, *self._event_times(span, breaks)})

    def _event_times(self, span: TimeSpan, breaks: list[float]) -> list[float]:
        """Return the zeros of all event functions in `span`. A series peaks at its `breaks`."""
        if not self._events:
            return []
        samples = np.union1d(np.linspace(span.start, span.end, SAMPLES), breaks)
        for locator in self._pulse_locators:
            samples = np.union1d(samples, self._zeros(locator, samples))
        return [float(time) for g in self._events for time in self._zeros(g, samples)]

    def _zeros(self, event: Evaluator, samples: np.ndarray) -> np.ndarray:
        """Return a zero of `event` between each two consecutive samples at which its signs differ.

        Each is found by bisection, and is the earliest time that has the new sign.
        """
        signs = self._signs(event, samples)
        (changes,) = np.nonzero(signs[1:] != signs[:-1])
        before, after = samples[changes], samples[changes + 1]
        for _ in range(BISECTIONS if changes.size else 0):
            middle = (before + after) / 2
            same = self._signs(event, middle) == signs[changes]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        return after

    def _signs(self, event: Evaluator, times: np.ndarray) -> np.ndarray:
        """Return the signs of `event` at `times`, for the present values of the other Constants."""
        given = {item: item.dat.data_ro.reshape(item.ufl_shape) for item in self._constants}
        given |= {row: table(times) for row, table in self._tables.items()}
        values = event(given | {self._t: times})
        return np.broadcast_to(np.nan_to_num(np.sign(values)), times.shape)

    def _functions_of_time(self, expressions: Iterable[Expr]) -> dict[Expr, Evaluator]:
        """Return an evaluator for each scalar among `expressions` that varies in time alone."""
        scalars = (g for g in expressions if not (g.ufl_shape or g.ufl_free_indices))
        evaluators = {g: Evaluator.of(g, self._constants) for g in scalars if self._t in inputs(g)}
        return {g: evaluator for g, evaluator in evaluators.items() if evaluator}


def _event_function(node: Expr) -> Expr | None:
    """Return the expression at whose zeros `node` jumps or kinks, or None if it is smooth."""
    if isinstance(node, COMPARISONS) and not is_edge_of_row(node):
        return node.ufl_operands[0] - node.ufl_operands[1]
    return node.ufl_operands[0] if isinstance(node, classes.Abs) else None


def _pulse_locators(event: Expr) -> Iterator[Expr]:
    """Yield expressions whose zeros are worth adding to the samples of `event`.

    A short pulse can lie between two samples. But it usually contains a peak of a sine or cosine,
    or a zero of a subexpression, such as t − c in |t − c| < d.
    """
    for node in unique_post_traversal(event):
        if isinstance(node, classes.Sin | classes.Cos):
            yield from (wave(*node.ufl_operands) for wave in (ufl.sin, ufl.cos))
        elif node is not event and (isinstance(node, classes.Sum) or is_uniform(node)):
            yield node
