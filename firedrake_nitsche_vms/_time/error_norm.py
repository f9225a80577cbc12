"""Measure the estimated error of a time step against the user's tolerances, in any units."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from .._common.parallel import value_range
from .._nonlinear import UNDERFLOW

#: A field that dies away is followed to its relative tolerance down to this fraction of the
#: greatest scale that it has had.
LEAST_SCALE = 1e-3
#: A field that starts without a scale is followed from this fraction of the scale that one step to
#: the next output gives it. Below that lies the tail of a front that has not yet arrived.
FIRST_TRACE = 1e-6
#: No tolerance is below this fraction of a field's size, where the solvers' own errors begin.
NOISE = 1e-10
#: A field counts as negative below this fraction of its greatest value.
UNDERSHOOT = 0.01


class FieldScale:
    """What `rtol` is relative to: the range of a field's values so far, or its size if that is
    less.

    A temperature from 300 to 310 K is then treated as one from 0 to 10.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._low, self._high, self._greatest = comm, math.inf, -math.inf, 0.0
        self._tried: list[float] = []  # the scales of the steps since the last accepted one
        self._floor = 0.0

    def of_step(self, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
        """Return the scale for a step between these values, and the field's greatest magnitude."""
        low, high = value_range(self._comm, before)
        self._low, self._high = min(self._low, low), max(self._high, high)
        least, greatest = value_range(self._comm, after)
        size = max(-low, high, -least, greatest)
        self._tried.append(min(size, max(self._high, greatest) - min(self._low, least)))
        return max(self._tried[-1], LEAST_SCALE * self._greatest_so_far(), self._floor), size

    def is_unknown(self) -> bool:
        """Return whether the field has been uniform and constant so far, and has no scale."""
        return not (self._floor or self._high > self._low)

    def preview(self, before: np.ndarray, after: np.ndarray) -> None:
        """Take a least scale from a rough look ahead, if the field has none yet."""
        if self.is_unknown():
            least, greatest = value_range(self._comm, after - before)
            change = max(-least, greatest)
            self._floor = FIRST_TRACE * change if math.isfinite(change) else 0.0

    def has_died_away(self) -> bool:
        """Return whether the field has fallen below `LEAST_SCALE` of its greatest scale."""
        return self._tried[-1] < LEAST_SCALE * self._greatest

    def accept(self) -> None:
        """Note that the last step was accepted."""
        self._greatest, self._tried = max(self._greatest_so_far(), self._tried[-1]), []

    def _greatest_so_far(self) -> float:
        # A field that starts from zero has no scale yet, but rejected steps show how far it will
        # go. The greatest of those is left out, as it may be a wild one.
        return max([self._greatest, *sorted(self._tried)[:-1]])


class ErrorNorm:
    """The greatest ratio, over all fields, of the error to its tolerance.

    `stores` says for each field whether it stores something. If it does not, it follows from the
    others at each instant, and has no error of its own. `known_scales` returns for each field a
    scale that counts as if the field had had it.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rtol: float,
        atols: Sequence[float],
        stores: Sequence[bool],
        known_scales: Callable[[], Sequence[float]],
    ) -> None:
        self._comm, self._rtol, self._known_scales = comm, rtol, known_scales
        self._indices, self._count = np.flatnonzero(stores).tolist(), len(stores)
        self._atols = [atols[i] for i in self._indices]
        self._scales = [FieldScale(comm) for _ in self._indices]
        #: For each field in the last step: its tolerance, its scale and its size.
        self._limits: list[tuple[float, float, float]] = []
        #: The index and the size of the field that decided the last `ratio`.
        self.worst_field = (0, 0.0)

    def set_step(self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> None:
        """Find the tolerances for a step between these values."""
        self._limits, known = [], self._known_scales()
        for i, field, atol in zip(self._indices, self._scales, self._atols, strict=True):
            scale, size = field.of_step(before[i], after[i])
            scale = max(scale, LEAST_SCALE * known[i])
            self._limits.append((max(self._rtol * scale, atol), scale, size))

    def accept(self) -> None:
        """Note that the last step was accepted."""
        for scale in self._scales:
            scale.accept()

    def lacks_a_scale(self) -> bool:
        """Return whether some field has no scale yet, and no `atol` in its place."""
        parts = zip(self._scales, self._atols, strict=True)
        return any(scale.is_unknown() and not atol for scale, atol in parts)

    def preview(self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> None:
        """Give the fields that have no scale a least one, from a long and inaccurate step."""
        for i, scale in zip(self._indices, self._scales, strict=True):
            scale.preview(before[i], after[i])

    def tolerances(self) -> np.ndarray:
        """Return each field's tolerance in the last step. Without storage it is infinite."""
        tolerances = np.full(self._count, math.inf)
        tolerances[self._indices] = [max(limit, NOISE * size) for limit, _, size in self._limits]
        return tolerances

    def ratio(self, errors: Sequence[np.ndarray], order: float, margin: float) -> float:
        """Return the ratio for these nodal errors. A step passes if it is at most 1.

        The errors of all steps add up. A scheme of this `order` takes about (scale / tolerance) to
        the power 1 / order steps while a field changes by its scale, so each step is allowed that
        much less, times `margin`. The total error is then proportional to the tolerance.
        """
        ratio = 0.0
        for i, limits in zip(self._indices, self._limits, strict=True):
            error, (tolerance, scale, size) = errors[i], limits
            least, greatest = value_range(self._comm, error)
            measure = max(-least, greatest)
            per_step = (tolerance / scale) ** (1 / order) if tolerance < scale else 1
            allowed = max(margin * per_step * tolerance, NOISE * size, UNDERFLOW)
            if measure / allowed > ratio:
                ratio, self.worst_field = measure / allowed, (i, size)
        return ratio

    def turned_negative(
        self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]
    ) -> list[int]:
        """Return the positive fields that have died away, and that this step has made negative."""

        def is_negative(values: np.ndarray) -> bool:
            least, greatest = value_range(self._comm, values)
            return least < -UNDERSHOOT * greatest

        faded = (i for i, s in zip(self._indices, self._scales, strict=True) if s.has_died_away())
        return [i for i in faded if is_negative(after[i]) and not is_negative(before[i])]

    def relative_tolerance(self) -> float:
        """Return the least tolerance in the last step, relative to its field's size."""
        return min((limit / size for limit, _, size in self._limits if size), default=0.0)
