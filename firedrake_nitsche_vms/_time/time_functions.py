"""The parts of the data that depend on nothing but t and Constants, and their zeros.

NumPy evaluates such a part at thousands of times for the price of one assembly.
"""

import math
from collections.abc import Iterable, Iterator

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
from .._inputs.time_series import rows_in

#: The least and the greatest number of equally spaced times at which an interval is sampled.
LEAST_SAMPLES, MOST_SAMPLES = 257, 1_000_000
#: Between those limits, the fastest wave is sampled this many times in each period.
SAMPLES_PER_PERIOD = 8
#: This many bisections shrink an interval to round-off.
BISECTIONS = 60

WAVES = (classes.Sin, classes.Cos, classes.Tan)


def nodes_in_time(data: Iterable[Expr], t: Input) -> list[Expr]:
    """Return all subexpressions of those `data` that contain t."""
    data = [expand_derivatives(without_overflow_guards(e)) for e in data if t in inputs(e)]
    return list(dict.fromkeys(node for e in data for node in unique_post_traversal(e)))


def pulse_locators(expression: Expr) -> Iterator[Expr]:
    """Yield expressions whose zeros tell where `expression` may have a short pulse.

    A pulse usually contains a peak or a zero of a wave, or a zero of a subexpression, such as t − c
    in |t − c| < d or in exp(−(t − c)²), or ln(t / c) in a log-normal pulse.
    """
    for node in unique_post_traversal(expression):
        if isinstance(node, WAVES):
            yield from (wave(*node.ufl_operands) for wave in (ufl.sin, ufl.cos))
        elif isinstance(node, classes.Sum | classes.Ln) or is_uniform(node):
            yield node


class TimeFunctions:
    """Those of `expressions` that are scalars and contain only Constants, such as t."""

    def __init__(self, expressions: Iterable[Expr], t: Input) -> None:
        scalars = [g for g in dict.fromkeys(expressions) if not (g.ufl_shape or g.ufl_free_indices)]
        self._t, self._constants = t, {t, *filter(is_uniform, inputs(*scalars))}
        self._rows = [row for row in rows_in(*scalars) if row.source is t]
        evaluators = {g: Evaluator.of(g, self._constants) for g in scalars}
        self._evaluators = {g: evaluator for g, evaluator in evaluators.items() if evaluator}
        self.expressions = list(self._evaluators)

    @classmethod
    def frequencies_of(cls, nodes: Iterable[Expr], t: Input) -> "TimeFunctions":
        """Return the angular frequency of each wave among `nodes`, such as ω for sin(x − ωt)."""
        time = ufl.variable(t)
        phases = (node.ufl_operands[0] for node in nodes if isinstance(node, WAVES))
        phases = (ufl.replace(phase, {t: time}) for phase in phases if t in inputs(phase))
        return cls((abs(expand_derivatives(ufl.diff(phase, time))) for phase in phases), t)

    def at(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the values of each, for the present values of the other Constants."""
        return [self._values(evaluator, times) for evaluator in self._evaluators.values()]

    def zeros(self, samples: np.ndarray) -> np.ndarray:
        """Return the zeros of all, in ascending order, as far as they change sign between samples.

        Each is found by bisection, and is the earliest time that has the new sign.
        """
        zeros = [np.zeros(0)]
        for evaluator in self._evaluators.values():
            signs = self._signs(evaluator, samples)
            (changes,) = np.nonzero(signs[1:] != signs[:-1])
            before, after = samples[changes], samples[changes + 1]
            for _ in range(BISECTIONS if changes.size else 0):
                middle = (before + after) / 2
                same = self._signs(evaluator, middle) == signs[changes]
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            zeros.append(after)
        return np.unique(np.concatenate(zeros))

    def _signs(self, evaluator: Evaluator, times: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sign(self._values(evaluator, times)))

    def _values(self, evaluator: Evaluator, times: np.ndarray) -> np.ndarray:
        given = {item: item.dat.data_ro.reshape(item.ufl_shape) for item in self._constants}
        given |= {row: row.rule(times) for row in self._rows}
        return np.broadcast_to(evaluator(given | {self._t: times}), times.shape)


class Locators:
    """Finds the times at which any of `expressions` may have a short pulse."""

    def __init__(self, expressions: Iterable[Expr], t: Input) -> None:
        found = [g for e in expressions for g in pulse_locators(e) if t in inputs(g)]
        self._functions = TimeFunctions(found, t)
        self._frequencies = TimeFunctions.frequencies_of(self._functions.expressions, t)

    def samples(self, start: float, end: float) -> np.ndarray:
        """Return equally spaced times that resolve all waves."""
        samples = np.linspace(start, end, LEAST_SAMPLES)
        frequencies = np.nan_to_num(self._frequencies.at(samples), posinf=0)
        periods = frequencies.max(initial=0) * (end - start) / (2 * math.pi)
        count = min(SAMPLES_PER_PERIOD * periods, MOST_SAMPLES)
        return np.linspace(start, end, math.ceil(count)) if count > LEAST_SAMPLES else samples

    def times(self, start: float, end: float) -> np.ndarray:
        """Return the times between `start` and `end`, in ascending order."""
        if not self._functions.expressions:
            return np.zeros(0)
        return self._functions.zeros(self.samples(start, end))
