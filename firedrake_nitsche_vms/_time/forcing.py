"""Smooth features of the data in time that a step could cross without seeing them.

An error estimate sees the data only at the stages. A short pulse can lie between those, and a wave
can have the same phase at all of them. So a step ends at the centre of each pulse, where its error
test meets the peak, and it covers at most a quarter of a wave's period. This is ours. ODE solvers
cannot read the formula of their right-hand side, and leave it to the user to limit the step.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from ufl import classes
from ufl.classes import Expr

from .._common.copies import Input
from .discontinuities import TimeSpan
from .time_functions import Locators, TimeFunctions, nodes_in_time

#: A higher power than this can turn a wave into short pulses, as in sin(t)**100.
HIGHEST_MILD_POWER = 4
#: Two centres, or a centre and an end of the span, count as one within this fraction of their time.
SAME_CENTRE = 1e-12


class Forcing:
    """The pulses and the waves of the expressions `data`, in which `t` is the time."""

    def __init__(self, data: Iterable[Expr], t: Input) -> None:
        nodes = nodes_in_time(data, t)
        self._pulses = Locators((part for node in nodes for part in _operands_of_a_pulse(node)), t)
        self._frequencies = TimeFunctions.frequencies_of(nodes, t)

    def cut(self, span: TimeSpan) -> Iterator[TimeSpan]:
        """Split `span` at the centres of the pulses in it, and yield the parts in order."""
        for time in self._pulses.times(span.start, span.end):
            if min(time - span.start, span.end - time) > SAME_CENTRE * max(abs(time), span.length):
                yield span.part(0, time - span.start)
                span = span.part(time - span.start, span.end - time, last=True)
        yield span

    def periods(self, time: float) -> list[float]:
        """Return the periods that the waves have at this time, the shortest first."""
        frequencies = (float(value[0]) for value in self._frequencies.at(np.array([time])))
        return sorted({2 * math.pi / value for value in frequencies if 0 < value < math.inf})


def _operands_of_a_pulse(node: Expr) -> tuple[Expr, ...]:
    """Return the operands of `node` if it can make a short pulse, as in exp(−x²) or 1/(1+x²)."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1:]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_number = isinstance(exponent, classes.RealValue)
        return () if is_number and 0 < float(exponent) <= HIGHEST_MILD_POWER else node.ufl_operands
    is_sharp = isinstance(node, classes.MathFunction | classes.BesselFunction)
    return node.ufl_operands if is_sharp and not isinstance(node, classes.Sin | classes.Cos) else ()
