"""Explicit estimates of ∂u/∂t, and the time scales that follow from them.

The rates are the steady residual divided by the diagonal of the mass matrix. They are right only to
a factor of a few, which is enough for a time scale. They cost one assembly and no solve.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from .._backend.assembly import DiagonalAssembler, FunctionalAssembler
from .._common.copies import assign, number_in
from .._common.parallel import anywhere
from .discontinuities import TimeSpan
from .stage_equations import StageEquations

#: The data are probed at the length of a span, and at this many powers of ten below it.
DECADES = 12
#: A change of the data is negligible if it is below this fraction of the greatest one.
NEGLIGIBLE = 1e-6
#: Round-off in t makes the data a staircase. A field that starts from zero would follow that
#: staircase if it took its scale from fewer than this many units in the last place (ulps) of t.
LEAST_ULPS = 1e9
#: The search for the fields' time scale gives up after this many powers of ten.
MAX_DECADES = 40

#: One array for each field.
Arrays = Sequence[np.ndarray]
#: Returns the rates at a time, for the present values plus an optional change.
Probe = Callable[..., Arrays]


class Rates:
    """The rates of all fields near their present values. Its methods leave these and t alone."""

    def __init__(self, equations: StageEquations) -> None:
        self._equations, self._start = equations, equations.start

    def time_scale(self, span: TimeSpan, tolerances: np.ndarray) -> float:
        """Return the time from the start of `span` in which the rates change by about themselves.

        They change because the data do, and because the fields do.
        """
        with self._probing() as rates_at:
            first = rates_at(span.time(0))
            longest = self._time_scale_of_data(span, first, rates_at)
            rates_after = partial(rates_at, span.time(0))
            scale = self._time_scale_of_fields(longest, first, rates_after, tolerances)
        if self._start.data_depend_on_time:
            scale = max(scale, LEAST_ULPS * math.ulp(span.start))
        return min(scale, longest)

    def ripple(self, span: TimeSpan, period: float) -> np.ndarray:
        """Return for each field about how much a wave of this period changes its rate in `span`."""
        spacing = min(period / span.length, 1) / 3
        with self._probing() as rates_at:
            samples = [rates_at(span.time(1 - i * spacing)) for i in range(4)]
            # Second differences leave out what changes slowly. One alone could be zero by chance.
            return self._sizes([np.diff(each, 2, axis=0) for each in zip(*samples, strict=True)])

    def lack_storage_somewhere(self) -> bool:
        """Return whether a field with a capacity has nodes at which that is zero."""
        return anywhere(self._start.comm, [not mass.all() for mass in self._masses()])

    def _time_scale_of_fields(
        self, longest: float, first: Arrays, rates_after: Probe, tolerances: np.ndarray
    ) -> float:
        """Return the length of an explicit Euler step that changes no rate by more than a half.

        Hairer, Nørsett and Wanner choose their first step from one such Euler step (*Solving
        Ordinary Differential Equations I*, section II.4). We try one power of ten after another,
        which needs no unit of time. A field that moves by less than its tolerance does not count.
        """
        speeds, length, scale = self._sizes(first), longest, longest
        has_storage = [not field.is_algebraic for field in self._start.fields]
        undecided = np.isfinite(speeds)  # for each field, whether its own scale is still unknown
        for _ in range(MAX_DECADES):
            undecided &= length * speeds > tolerances
            if not undecided.any():
                break
            euler = [
                length * rate * stores for rate, stores in zip(first, has_storage, strict=True)
            ]
            is_short_enough = self._sizes(rates_after(euler), first) <= speeds / 2
            if (undecided & is_short_enough).any():
                scale = min(scale, length)
            undecided &= ~is_short_enough
            length /= 10
        return scale

    def _time_scale_of_data(self, span: TimeSpan, first: Arrays, rates_at: Probe) -> float:
        """Return the time after which the data begin to level off or to turn back.

        At first, smooth data change the rates like a power of the time, and so by ten times as much
        in ten times as long. We return the first time at which that factor is below two. A longer
        step could miss a source that has come and gone before its first stage.
        """
        if not self._start.data_depend_on_time:
            return span.length
        fractions = 10.0 ** np.arange(-DECADES, 1)
        fractions = fractions[fractions * span.length > 1e3 * np.spacing(abs(span.start))]
        changes = np.array([self._sizes(rates_at(span.time(part)), first) for part in fractions])
        if len(changes) < 2:
            return span.length
        greatest = np.nan_to_num(changes, posinf=0).max(axis=0)
        levels_off = (changes[:-1] > NEGLIGIBLE * greatest) & (changes[1:] < 2 * changes[:-1])
        return span.length * fractions[:-1][levels_off.any(axis=1)].min(initial=1)

    @contextmanager
    def _probing(self) -> Iterator[Probe]:
        start = self._start
        now, values = number_in(start.t), start.values()

        def rates_at(time: float, changes: Arrays | None = None) -> Arrays:
            assign(start.t, time)
            start.write(values)
            masses = self._masses()
            if changes:
                start.write(list(map(np.add, values, changes)))
            parts = zip(self._equations.steady_residuals(), masses, strict=True)
            return [np.where(mass > 0, -residual / mass, 0) for residual, mass in parts]

        with stop_annotating(), np.errstate(all="ignore"):
            try:
                yield rates_at
            finally:
                start.write(values)
                assign(start.t, now)

    def _masses(self) -> list[np.ndarray]:
        """Return the diagonals of the mass matrices, or 1 for a field without storage."""
        return [np.array(1.0 if a is None else a.assemble(), ndmin=1) for a in self._assemblers]

    @cached_property
    def _assemblers(self) -> list[DiagonalAssembler | FunctionalAssembler | None]:
        assemblers: list[DiagonalAssembler | FunctionalAssembler | None] = []
        for field in self._start.fields:
            if field.is_algebraic:
                assemblers.append(None)
            elif field.weak_form:
                mass = field.capacity * fd.TrialFunction(field.V) * fd.TestFunction(field.V)
                assemblers.append(DiagonalAssembler(field.measures.cells(mass)))
            else:
                assemblers.append(FunctionalAssembler(field.measures.cells(field.capacity)))
        return assemblers

    def _sizes(self, arrays: Arrays, minus: Arrays | None = None) -> np.ndarray:
        """Return the greatest magnitude in each array, over all ranks. A NaN is passed on."""
        arrays = arrays if minus is None else list(map(np.subtract, arrays, minus))
        here, comm = [abs(array).max(initial=0) for array in arrays], self._start.comm
        return np.max(comm.allgather(here), axis=0) if comm.size > 1 else np.array(here)
