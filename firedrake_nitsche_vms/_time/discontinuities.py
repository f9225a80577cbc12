"""Find the times at which the data jump or kink, so that no time step crosses one.

A Runge-Kutta scheme loses its order in a step that contains a discontinuity, and can miss a short
pulse entirely. This module does event detection, as ODE solvers do. Each comparison, `min_value`,
`max_value` or `abs` in the data has an *event function*, whose sign decides which branch is taken.
If that function depends on time alone, its zeros are bracketed by sampling and then found by
bisection. Discontinuities that move in space or depend on the solution are not found. Those of a
`time_series` are read from its table.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from .._common.changes import inputs
from .._common.copies import Input
from .._inputs.time_series import is_edge_of_row, rows_in
from .time_functions import Locators, TimeFunctions, nodes_in_time

#: A discontinuity that is within this fraction of t from an end of the step counts as lying at that
#: end. The difference is round-off from adding up time steps.
SAME_TIME = 1e-10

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

    def __init__(self, data: Sequence[Expr], t: Input) -> None:
        self._tables = [row.rule for row in rows_in(*data) if row.source is t]
        events = map(_event_function, nodes_in_time(data, t))
        self._events = TimeFunctions((g for g in events if g is not None and t in inputs(g)), t)
        self._pulses = Locators(self._events.expressions, t)

    def require_data_at(self, name: str, time: float) -> None:
        """Raise if `time` lies outside the table of a `time_series`."""
        for table in self._tables:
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
        ends = span.start, span.end
        breaks = [float(time) for table in self._tables for time in table.breaks_between(*ends)]
        if not self._events.expressions:
            return sorted(set(breaks))
        peaks = [*self._pulses.times(*ends), *breaks]  # a series has its peaks at its breaks
        zeros = self._events.zeros(np.union1d(self._pulses.samples(*ends), peaks))
        return sorted({*breaks, *zeros.tolist()})


def _event_function(node: Expr) -> Expr | None:
    """Return the expression at whose zeros `node` jumps or kinks, or None if it is smooth."""
    if isinstance(node, COMPARISONS) and not is_edge_of_row(node):
        return node.ufl_operands[0] - node.ufl_operands[1]
    if isinstance(node, classes.Tan):  # as in atan(tan(t)), which is a sawtooth
        return ufl.cos(node.ufl_operands[0])
    return node.ufl_operands[0] if isinstance(node, classes.Abs | classes.Atan2) else None
