"""Bring each time step back into its bounds, without changing what is stored."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from .._common.copies import assign, copies_of
from .._common.parallel import anywhere
from .._equations import Bounded, Equation, Equations, Group
from .._inputs.bounds import checked_bounds
from .._solvers import Bounds, TotalOutOfBounds
from .schemes import Scheme
from .stages import OneByOne
from .start import Start
from .switches import Span

#: The share of a stored amount that a correction may lose if the storage is not linear.
LOSS = 1e-14
#: A residual below this share of its terms is that of a state at rest.
AT_REST = 1e-9


class Limiter:
    """Solves (w, S(u) − S(u*)) + fluxes between neighbours = 0, for the step's result u*."""

    def __init__(
        self, start: Start, bounds: Sequence[Any], scheme: Scheme, options: dict[str, Any]
    ) -> None:
        self._start, self._scheme, self._options = start, scheme, options
        self._fields = {field.u: field for field in start.fields}
        self._bounds = dict(zip(start.unknowns, bounds, strict=True))
        self._unlimited = copies_of(start.unknowns)
        equations = []
        for field in start.fields:
            change = field.change({}, self._unlimited) * fd.TestFunction(field.problem.V)
            equations.append(Equation(field.u, field.problem.measures.cells(change)))
        self._groups = {group: Bounded(group, True) for group in Equations(equations).groups}

    @staticmethod
    def is_needed(start: Start, bounds: Sequence[Any]) -> bool:
        """Return whether there are bounds, having checked them."""
        pairs = zip(bounds, start.fields, strict=True)
        needed = any([checked_bounds(given, field.problem.V) for given, field in pairs])  # noqa: C419
        if needed and annotate_tape():
            raise ValueError(
                "Steps with bounds cannot be differentiated; pause_annotation() first."
            )
        return needed

    def apply(self, span: Span) -> dict[fd.Function, float]:
        """Correct the fields, which have just crossed `span`. Return what had to be dropped."""
        for u, copy in self._unlimited.items():
            assign(copy, u)
        limits = {u: checked_bounds(self._bounds[u], f.problem.V) for u, f in self._fields.items()}
        dropped = {}
        for group, bounded in self._groups.items():
            if (bounds := group.joined_bounds(limits)) is None:
                continue
            try:
                bounded.solve(bounds, self._keeps_the_total(group))
            except TotalOutOfBounds as error:
                if len(group.unknowns) > 1:
                    raise
                dropped[group.unknowns[0]] = self._saturate(group, bounds, error, span)
        return dropped

    def _keeps_the_total(self, group: Group) -> Callable[[], bool]:
        return lambda: bool((abs(_lost(group)) <= LOSS * _stored(group)).all())

    def _saturate(self, group: Group, bounds: Bounds, error: TotalOutOfBounds, span: Span) -> float:
        """Set the field to the bound that its total has passed, if only the scheme took it there.

        A scheme of second order overshoots while a domain fills up or is flushed out. Backward
        Euler does not, so if it passes the bound too, the data are to blame.
        """
        (u,), full, sign = group.unknowns, bounds[error.too_much], 1 if error.too_much else -1
        if anywhere(u.comm, np.isinf(full)):
            raise error
        present = {v: v.dat.data_ro.copy() for v in self._fields} | {u: full}
        overshot = self._unlimited[u].dat.data_ro.copy()
        self._start.restore()
        self._monotone.take(span, Equations.solve)
        assign(self._unlimited[u], u)
        for v, values in present.items():
            v.dat.data_wo[:] = values
        if sign * _lost(group)[0] > AT_REST * _stored(group)[0] and not self._rests(u, span):
            raise error
        self._unlimited[u].dat.data_wo[:] = overshot
        return float(_lost(group)[0])

    def _rests(self, u: fd.Function, span: Span) -> bool:
        """Return whether nothing moves `u` and it started within its bounds.

        The space can then make backward Euler overshoot by a little, but no data push it.
        """
        field, start = self._fields[u], self._start
        lower, upper = checked_bounds(self._bounds[u], field.problem.V) or (-np.inf, np.inf)
        before = start.state[u].dat.data_ro
        if not start.is_fixed() or anywhere(u.comm, (before < lower) | (before > upper)):
            return False
        w, moved = fd.TestFunction(field.problem.V), []
        for fraction in (*self._scheme.c, 1):
            assign(start.t, span.time(fraction))
            gains, losses = (
                fd.assemble(form).dat.data_ro
                for form in (field.problem.linear_form(), field.problem.operator(u, w))
            )
            sums = u.comm.allreduce(np.array([abs(gains - losses).sum(), abs(gains).sum()]))
            moved.append(sums[0] > AT_REST * sums[1])
        return not any(moved)

    @cached_property
    def _monotone(self) -> OneByOne:
        return OneByOne(self._start, self._scheme.monotone(), self._options)


def _lost(group: Group) -> np.ndarray:
    """Return ∫ S(u*) − S(u) for each field."""
    return -group.layout.sums(group.residual())


def _stored(group: Group) -> np.ndarray:
    """Return the size of each field's stored amount."""
    return group.layout.sums(group.jacobian.row_sizes * abs(group.values))
