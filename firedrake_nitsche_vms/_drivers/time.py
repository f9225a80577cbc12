"""The loop over time steps: their sizes, the checks on the data, and what a failure leaves."""

import math
import sys
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._checks.values import Datum, ValueChecks
from .._common.parallel import anywhere
from .._definition import Definition
from .._inputs.coefficients import Data, scalar
from .._inputs.spaces import function_in
from .limiter import Limiter
from .stages import Stages, is_variable

#: A last step may be this much longer than `dt`, so that round-off leaves no sliver of time.
SLACK = 1e-6


class Evolution:
    """Advances `u` and `t` a step at a time. The arguments are those of `evolve`."""

    def __init__(
        self,
        definition: Definition,
        u: fd.Function,
        t: fd.Constant,
        dt: Data,
        scheme: Any,
        capacity: Data,
        bounds: Any,
        solver_parameters: Any,
    ) -> None:
        problem = definition.formulation
        function_in("u", u, problem.V)
        if not is_variable(t):
            raise TypeError(
                f"t is a {type(t).__name__}; give a scalar Constant, which is advanced."
            )
        self._definition, self._u, self._t, self._dt = definition, u, t, dt
        self._step_size()
        capacity = scalar("capacity", capacity, problem.V.mesh())
        own = [Datum("capacity", capacity, True, (), "positive"), Datum("u", u, True, ())]
        self._values = ValueChecks(problem.measures, own)
        self._stages = Stages(problem, u, t, scheme, capacity, solver_parameters)
        self._limiter = Limiter.unless_unbounded(problem, capacity, bounds)

    def until(self, end: Data, progress: bool | None) -> Iterator[float]:
        """Check `end` now, and return the steps that lead to it."""
        end, now = _number("end", end), _number("t", self._t)
        if end < now - SLACK * self._step_size():
            raise ValueError(f"end is {end:g}, but t is {now:g} already; time only runs forward.")
        return self._steps(end, sys.stderr.isatty() if progress is None else progress)

    def _steps(self, end: float, progress: bool) -> Iterator[float]:
        bar = fd.ProgressBar("Time steps", comm=self._u.comm) if progress else None
        shown = bar if self._u.comm.rank == 0 else None
        try:
            while (now := _number("t", self._t)) < end:
                dt = self._step_size()
                remaining = math.ceil((end - now) / dt - SLACK)
                if remaining > 1:
                    self._advance(now, dt, now + dt)
                else:
                    self._advance(now, end - now, end)
                if shown:
                    shown.max = shown.index + max(remaining, 1)
                    shown.next()
                yield float(self._t)
        finally:
            if shown:
                shown.finish()

    def _advance(self, now: float, dt: float, later: float) -> None:
        """Take one step, or raise and leave `u` and `t` as they were."""
        before = self._u.dat.data_ro.copy()
        if later == now:
            raise ValueError(f"dt is {dt:g}, which is lost in round-off at t = {now:g}.")
        try:
            self._at_stages(now, dt, self._check)
            self._solve(now, dt)
            self._set_time(later)
            if self._limiter:
                self._limiter.apply(self._u, before)
            if self._stages.nonlinear:
                self._check()
        except BaseException:
            self._u.dat.data_wo[:] = before
            self._set_time(now)
            raise
        self._t.assign(later)  # on the tape, if t is a Function

    def _solve(self, now: float, dt: float) -> None:
        try:
            self._stages.advance(now, dt)
            if anywhere(self._u.comm, ~np.isfinite(self._u.dat.data_ro)):
                raise fd.ConvergenceError("The solver returned NaN.")
        except (fd.ConvergenceError, PETSc.Error) as error:
            self._at_stages(now, dt, self._blame)
            raise fd.ConvergenceError(
                f"The step from t = {now:g} to {now + dt:g} failed, and u and t are as they were "
                f"before it. Try a smaller dt. {error}"
            ) from error

    def _at_stages(self, now: float, dt: float, action: Callable[[], None]) -> None:
        """Do `action` at each time at which the scheme evaluates the data."""
        for fraction in self._stages.fractions:
            self._set_time(now + fraction * dt)
            action()
        self._set_time(now)

    def _check(self) -> None:
        self._values.before_use()
        self._definition.prepare()

    def _blame(self) -> None:
        self._definition.values.blame()
        self._values.blame()

    def _set_time(self, time: float) -> None:
        self._t.dat.data[:] = time

    def _step_size(self) -> float:
        dt = _number("dt", self._dt)
        if dt <= 0:
            raise ValueError(f"dt is {dt:g}; give a positive step.")
        return dt


def _number(name: str, value: Data) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) or is_variable(value)):
        raise TypeError(f"{name} is a {type(value).__name__}; give a number or a scalar Constant.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} is {number}; give a finite value.")
    return number
