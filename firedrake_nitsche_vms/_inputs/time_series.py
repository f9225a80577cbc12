"""A table of measured values, as an expression in the time t.

UFL cannot look a row up in a table, and a conditional for each row would make the kernels grow with
the table. So the expression is the straight line of one row, whose numbers are in a
`DependentConstant` that changes with t. If t is changed in a way that this Constant cannot notice,
and leaves the row, the expression is NaN. It never gives the value of the wrong row.
"""

from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Expr, Indexed
from ufl.corealg.traversal import unique_pre_traversal

from .._common.changes import inputs
from .._common.copies import DependentConstant, Input, is_uniform, number_in, update_dependents
from .coefficients import flag

#: A time may lie beyond an end of the table by this fraction of the interval there. That is the
#: round-off from adding up time steps.
END_SLACK = 1e-6


def time_series(t: Input, times: ArrayLike, values: ArrayLike, *, hold: bool = False) -> Expr:
    """Return a scalar expression in `t` that interpolates a table of measured values.

    Use it in any data of a problem. The steps of ``evolve`` land on its kinks and jumps. The time
    to compile it, and the cost of a step, do not depend on the number of rows.

    Parameters
    ----------
    t
        The time: a scalar Constant, or a Function in the "R" space. The expression follows it
        during ``evolve``, and whenever you call ``t.assign``.
    times, values
        At least two rows of finite numbers, the same on all ranks. The times must increase. Both
        are copied. To solve at a time outside the table is a ``ValueError``.
    hold
        Keep each value until the next time, in place of a straight line to the next value.

    Examples
    --------
    A closed tank whose source rises from 0 to 4, and falls again:

    >>> V, t = FunctionSpace(UnitIntervalMesh(10), "CG", 1), Constant(0)
    >>> u, source = Function(V), time_series(t, [0, 0.3, 1], [0, 4, 0])
    >>> list(NitscheVMSProblem(V, 0, 1, source).evolve(u, t, 0.5, end=1))
    [0.5, 1.0]
    >>> print(f"{assemble(u * dx):.6f}")
    2.000000
    """
    if not is_uniform(t) or t.ufl_shape:
        raise TypeError(f"t is a {type(t).__name__}; give the scalar Constant that is the time.")
    row = DependentConstant(t, Table(times, values, flag("hold", hold)))
    # Firedrake tells nobody of an assignment, so this one object gets an `assign` that does.
    t.assign = partial(_assign_and_update, t)
    earliest, latest, start, length, value, rise = (row[i] for i in range(6))
    # The fraction lies between 0 and 1, so round-off cannot make a non-negative line negative.
    line = value + rise * ((t - start) / length)
    not_a_number = ufl.ln(-length)  # which the compiler cannot simplify away
    return ufl.conditional(ufl.And(t >= earliest, t < latest), line, not_a_number)


class Table:
    """The rows of a `time_series`. Each serves from its own time until that of the next."""

    def __init__(self, times: ArrayLike, values: ArrayLike, hold: bool) -> None:
        times, values = _checked_rows(times, values)
        self._times, lengths = times, np.diff(times)
        rises = np.zeros_like(lengths) if hold else np.diff(values)
        self._earliest = times[0] - END_SLACK * lengths[0]
        self._latest = np.nextafter(times[-1] + END_SLACK * lengths[-1], np.inf)
        edges = [self._earliest, *times[1:], self._latest]
        self._rows = np.array([edges[:-1], edges[1:], times, [*lengths, 1], values, [*rises, 0]])
        is_break = np.diff(values) != 0 if hold else np.diff([*(rises / lengths), 0]) != 0
        self._breaks = times[1:][is_break]

    def __call__(self, time: ArrayLike) -> np.ndarray:
        """Return the numbers of the row for `time`, or an array with a column for each time."""
        return self._rows[:, self._times[1:].searchsorted(time, side="right")]

    def breaks_between(self, first: float, last: float) -> np.ndarray:
        """Return the times in this closed interval at which the series jumps or kinks."""
        breaks = self._breaks
        return breaks[breaks.searchsorted(first) : breaks.searchsorted(last, side="right")]

    def require_covers(self, name: str, time: float) -> None:
        """Raise unless `time` lies within the table."""
        if not self._earliest <= time < self._latest:
            raise ValueError(
                f"{name} is {time:.12g}, but a time_series has rows only from "
                f"{self._times[0]:.12g} to {self._times[-1]:.12g}. Add rows, or stay within them."
            )


def rows_in(*expressions: Expr) -> list[DependentConstant]:
    """Return the Constant with the present row of each series. Its `rule` is the `Table`."""
    return [item for item in inputs(*expressions) if isinstance(item, DependentConstant)]


def require_present_row(row: DependentConstant) -> None:
    """Bring `row` up to date, however its t was changed, or raise if the table has no such row."""
    row.rule.require_covers("t", number_in(row.source))
    row.update()


def is_edge_of_row(node: Expr) -> bool:
    """Return whether the comparison `node` is a series' own test that t lies within its row."""
    sides = [side for side in node.ufl_operands if isinstance(side, Indexed)]
    return any(isinstance(side.ufl_operands[0], DependentConstant) for side in sides)


def refuse_irksome(time_derivative: Expr, data: list[Expr]) -> None:
    """Raise for Irksome's ``Dt`` with a series, whose row cannot follow Irksome's stages."""
    modules = [type(node).__module__ for node in unique_pre_traversal(time_derivative)]
    if any(module.startswith("irksome") for module in modules) and rows_in(*data, time_derivative):
        raise ValueError(
            "Irksome's steppers cannot follow a time_series from one row to the next. Give "
            "Irksome's tableau to evolve, as its scheme."
        )


def _assign_and_update(t: Input, *args: Any, **kwargs: Any) -> Input:
    result = type(t).assign(t, *args, **kwargs)
    update_dependents(t)
    return result


def _checked_rows(given_times: ArrayLike, given_values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    times, values = _column("times", given_times), _column("values", given_values)
    if times.size != values.size:
        raise ValueError(f"There are {times.size} times but {values.size} values; give one each.")
    if times.size < 2:
        raise ValueError("A time_series needs at least two rows, for its first and its last time.")
    if (unsorted := np.flatnonzero(np.diff(times) <= 0)).size:
        i = unsorted[0]
        raise ValueError(
            f"times must increase, but times[{i + 1}] is {times[i + 1]:.12g} after "
            f"{times[i]:.12g}. Sort the rows, and give each time once."
        )
    return times, values


def _column(name: str, given: ArrayLike) -> np.ndarray:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} has entries of type {array.dtype}; give real numbers, and dates as numbers in "
            "the unit of t."
        )
    if array.ndim != 1:
        raise ValueError(f"{name} has the shape {array.shape}; give one number for each row.")
    if (missing := np.flatnonzero(~np.isfinite(array) | np.ma.getmask(given))).size:
        raise ValueError(
            f"{name}[{missing[0]}] is NaN, infinite or masked. Leave that row out, or fill it in."
        )
    return array.astype(float)
