"""Let several runs share one variable t, as in ``zip(A.evolve(a, t, ...), B.evolve(b, t, ...))``.

A run has control from the moment that it is asked for its next output time until it yields it. In
between, t may be moved by another run or by the user. A run notes where it leaves t, so any other
value is the user's. The user's change applies to all runs. Another run's change applies only if
that run has advanced one of the same unknowns, since an unknown has only one time.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakSet

import firedrake as fd

from .._common.copies import Input, assign, number_in
from .._common.notices import FormulationWarning, WarnOnce


@dataclass
class Sharing:
    """What the runs on one t know of each other. It keeps neither t nor any run alive."""

    #: The clocks of the runs that have not yet ended.
    clocks: WeakSet["Clock"] = field(default_factory=WeakSet)
    #: The value at which a run last left t.
    left_at: float | None = None


_SHARING: WeakKeyDictionary[Input, Sharing] = WeakKeyDictionary()


class Clock:
    """The time of one run, which advances `unknowns` and `t`."""

    def __init__(self, t: Input, unknowns: Iterable[fd.Function]) -> None:
        self._t, self._unknowns, self._time = t, set(unknowns), number_in(t)
        self._has_begun = self._has_control = False
        #: Whether another run, which has not ended, has moved this run's unknowns in time.
        self._was_moved = False
        self._once = WarnOnce()
        self._sharing = _SHARING.setdefault(t, Sharing())
        self._sharing.clocks.add(self)
        if self._time != self._sharing.left_at:  # the user has moved t since
            self._sharing.left_at = None

    def resume(self) -> None:
        """Take control, and set t to the time from which this run goes on."""
        now, clocks = number_in(self._t), self._sharing.clocks
        if now == self._sharing.left_at:
            if self._was_moved and self._has_begun:
                self._once.warn(
                    "Two runs take turns to advance the same Function, so each covers only a part "
                    "of the time. For operator splitting, give each run a t of its own.",
                    FormulationWarning,
                )
            if now != self._time:
                assign(self._t, self._time)
        elif now != self._time:  # the user has changed t, and not just put it back for this run
            for clock in clocks:
                clock._time = now
        self._has_begun, self._has_control, self._was_moved = True, True, False

    def pause(self) -> None:
        """Give up control, and note where t is left."""
        self._sharing.left_at = now = number_in(self._t)
        for clock in self._sharing.clocks:
            if clock._unknowns & self._unknowns:
                clock._time, clock._was_moved = now, clock is not self
        self._has_control = False

    def stop(self) -> None:
        """End the run. Other runs that have not begun yet will begin where this one left t."""
        if self._has_control:
            self.pause()
        self._sharing.clocks.discard(self)
        for clock in self._sharing.clocks:
            if clock._unknowns & self._unknowns:  # this run no longer moves those unknowns
                clock._was_moved = False
            if not clock._has_begun and number_in(self._t) == self._time:
                clock._time = self._time
