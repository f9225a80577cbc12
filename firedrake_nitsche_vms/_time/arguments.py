"""Check the arguments of `evolve`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd

from .._common.copies import is_uniform, number_in
from .._discretisation import AnyDiscretisation
from .._inputs.coefficients import Data, is_zero_number
from .._storage import EndOfStep

#: No unit of time makes a step this short. A step below it that also cannot reach `end` is a
#: mistake in dt. A longer one need not be, as a run with ``end=1e99`` may be left by ``break``.
IMPLAUSIBLE_STEP = 1e-30


@dataclass(frozen=True)
class FieldInTime:
    """One field's arguments to `evolve`, as the user gave them."""

    discretisation: AnyDiscretisation
    u: fd.Function
    capacity: Data
    storage: Data
    bounds: Any
    atol: Data
    #: Where an earlier call of `evolve` has left this field's problem.
    last_step: EndOfStep | None


def checked_time(t: Any) -> fd.Constant | fd.Function:
    """Return `t`, or raise unless it is a scalar that can be advanced."""
    if not _is_variable(t):
        raise TypeError(f"t is a {type(t).__name__}; give a scalar Constant, which is advanced.")
    return t


def number(name: str, value: Data) -> float:
    """Return the present value of a number or a scalar Constant, or raise unless it is finite."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
    elif _is_variable(value):
        result = number_in(value)
    else:
        raise TypeError(f"{name} is a {type(value).__name__}; give a number or a scalar Constant.")
    if not math.isfinite(result):
        raise ValueError(f"{name} is {result}; give a finite value.")
    return result


def step_size(dt: Data) -> float:
    """Return the present value of `dt`, or raise unless it is positive."""
    value = number("dt", dt)
    if value <= 0:
        raise ValueError(f"dt is {value:g}; give a positive step.")
    if math.isinf(1 / value):
        raise ValueError(f"dt is {value:g}, and 1 / dt overflows; give a longer step.")
    return value


def step_towards(dt: Data, now: float, end: float) -> float:
    """Return the present value of `dt`, or raise if such steps cannot get from `now` to `end`."""
    value = step_size(dt)
    for time in (now, end) if value < IMPLAUSIBLE_STEP else (now,):
        if time + value == time:
            raise ValueError(
                f"dt is {value:g}, which is lost in round-off at t = {time:g}; give a longer step."
            )
    return value


def checked_tolerances(
    rtol: Data, fields: Sequence[FieldInTime], scheme: Any
) -> tuple[float, list[float]] | None:
    """Return `rtol` and each field's `atol` as numbers, or None if the steps are fixed."""
    atols = [field.atol for field in fields]
    if rtol is None and all(atol is None for atol in atols):
        return None
    if scheme is not None:
        raise ValueError("rtol and atol need the default scheme; leave out scheme.")
    relative, absolute = _tolerance("rtol", rtol), [_tolerance("atol", atol) for atol in atols]
    needed = [
        atol for atol, f in zip(absolute, fields, strict=True) if not is_zero_number(f.capacity)
    ]
    if not relative and not all(needed):
        raise ValueError("rtol and atol are both zero; give each field a positive tolerance.")
    return relative, absolute


def _tolerance(name: str, value: Data) -> float:
    result = 0.0 if value is None else number(name, value)
    if result < 0:
        raise ValueError(f"{name} is {result:g}; give a positive tolerance.")
    return result


def _is_variable(value: Any) -> bool:
    return is_uniform(value) and not value.ufl_shape
