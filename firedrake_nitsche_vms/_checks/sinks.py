"""Warn of a concentration that a sink has made negative.

A small undershoot beside a front is normal. Three cases are not:

- A boundary flux that does not vanish with the concentration, such as a fixed current at an
  electrode, draws more than transport can supply.
- A rate that is even in u, such as Hill's −Vu² / (K² + u²), goes on consuming below zero. That
  gives the equations a second root, which Newton's method can reach from a positive guess.
- A saturating rate, such as −Vu / (K + u), turns into an unbounded source as u nears −K.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Division, Expr, Zero

from .._common.copies import StableConstant
from .._common.notices import FormulationWarning, WarnOnce
from .._common.parallel import value_range
from .._forms.measures import total
from .._forms.penalty_floor import at_value
from .._forms.sources import sources_depending_on
from .._forms.weak_form import WeakForm

#: A negative value is a mere undershoot up to this fraction of the greatest value. Likewise, a rate
#: is harmless if its wrong part is less than this fraction of the integral of its magnitude.
UNDERSHOOT_FRACTION = 0.1
#: A rate at u < 0 is compared with the loss at −u. It is near a pole if it produces this many times
#: that loss, and it goes on consuming if it takes more than that loss divided by this number.
RATE_RATIO = 3
#: A boundary value counts as negative beyond this fraction of the solution's most negative value.
ROUND_OFF = 1e-8


class SinkCheck:
    """Warns if a sink makes the unknown `u` negative. Each kind of warning is given once.

    Create it while `u` is the initial guess or the initial state, and call `check` after each solve
    or time step, on all ranks. It compiles a kernel only once `u` is negative.
    """

    def __init__(self, weak_form: WeakForm, u: fd.Function) -> None:
        self._u, self._once = u, WarnOnce()
        #: `_peak` is the greatest value at any time so far, which lasts as the species runs out.
        least, self._peak = value_range(u.comm, u.dat.data_ro)
        starts_negative = not least >= -UNDERSHOOT_FRACTION * self._peak
        self._checks: list[_ExcessiveOutflux | _RateBelowZero] = [
            _ExcessiveOutflux(weak_form, u, starts_negative),
            _RateBelowZero(weak_form, u),
        ]

    @no_annotations
    def check(self) -> None:
        """Warn if a sink has made the present values of `u` negative."""
        active = [c for c in self._checks if c.active and not self._once.has_warned(c)]
        if not active:
            return
        least, greatest = value_range(self._u.comm, self._u.dat.data_ro)
        self._peak = max(self._peak, greatest)
        for check in active:
            if reason := check.reason(least, greatest, self._peak):
                self._once.warn(
                    f"{self._u.name()} has fallen to {least:.3g}, {reason}",
                    FormulationWarning,
                    about=check,
                )
                return


class _ExcessiveOutflux:
    """Detects Neumann data that go on removing a species where none is left.

    A field counts as a species if it has `kinetics`, and if neither its initial values nor its
    boundary values are negative. Any other field may be meant to be negative.
    """

    def __init__(self, weak_form: WeakForm, u: fd.Function, starts_negative: bool) -> None:
        self._u, self._measures = u, weak_form.measures
        self._conditions = weak_form.boundaries.conditions
        self._fluxes = [c for c in self._conditions if not isinstance(c.supply, Zero)]
        has_kinetics = not isinstance(weak_form.data.kinetics, Zero)
        self.active = has_kinetics and bool(self._fluxes) and not starts_negative

    def reason(self, least: float, greatest: float, peak: float) -> str | None:
        """Return the end of the warning, or None, for the present range of `u` and its peak."""
        limit = -UNDERSHOOT_FRACTION * peak
        if least >= limit:
            return None
        if self._has_negative_boundary_values(ROUND_OFF * least):
            self.active = False
            return None
        threshold, assemblers = self._removal
        threshold.dat.data[:] = limit
        names = [name for name, assembler in assemblers.items() if assembler.assemble() > 0]
        if not names:
            return None
        return (
            f"because {' and '.join(names)} removes more of it than can reach the wall. If it is "
            "not meant to be negative, lower that flux, or let it vanish with the concentration."
        )

    def _has_negative_boundary_values(self, limit: float) -> bool:
        form = total(
            self._measures.boundary(
                ufl.conditional(c.value < StableConstant(limit), 1, 0), c.region
            )
            for c in self._conditions
            if not isinstance(c.value, Zero)
        )
        return not form.empty() and fd.assemble(form) > 0

    @cached_property
    def _removal(self) -> tuple[fd.Constant, dict[str, Any]]:
        """A Constant threshold, and an assembler for each Neumann condition, by its name.

        Each assembler integrates the condition's outward flux where `u` is below the threshold.
        """
        threshold, assemblers = StableConstant(0.0), {}
        for c in self._fluxes:
            outflux = ufl.conditional(self._u < threshold, ufl.max_value(-c.supply, 0), 0)
            if not (form := self._measures.boundary(outflux, c.region)).empty():
                assemblers[c.name] = get_assembler(form)
        return threshold, assemblers


class _RateBelowZero:
    """Detects a rate that is a sink for positive `u`, and is unphysical for negative `u`."""

    def __init__(self, weak_form: WeakForm, u: fd.Function) -> None:
        self._u, self._sources = u, list(sources_depending_on(weak_form, u))
        divisions = [d for rate, _ in self._sources for d in extract_type(rate, Division)]
        self._saturates = any(u in extract_coefficients(d.ufl_operands[1]) for d in divisions)
        self._assemblers: dict[Callable, Any] = {}
        self.active = bool(self._sources)

    def reason(self, least: float, greatest: float, peak: float) -> str | None:
        """Return the end of the warning, or None, for the present range of `u` and its peak."""
        if least >= -ROUND_OFF * peak:  # as when the species has been washed out
            return None
        if least < -UNDERSHOOT_FRACTION * abs(greatest) and self._is_significant(_consumes):
            fault = "goes on consuming it"
        elif self._saturates and -greatest < least < 0 and self._is_significant(_produces):
            fault = "is close to its pole, and acts as a source"
        else:
            return None
        return (
            f"where a sink {fault}. If it is not meant to be negative, make the rate odd: write "
            "u * abs(u) for u**2, or K + abs(u) for K + u."
        )

    def _is_significant(self, is_wrong: Callable[[Expr, Expr], Expr]) -> bool:
        """Return whether the rate is wrong on a significant part of the domain or the boundary.

        That is so if more than `UNDERSHOOT_FRACTION` of ∫ |rate| comes from where u < 0 and
        `is_wrong` is true.
        """
        if is_wrong not in self._assemblers:
            forms = [integral(self._excess(rate, is_wrong)) for rate, integral in self._sources]
            self._assemblers[is_wrong] = get_assembler(total(forms))
        return self._assemblers[is_wrong].assemble() > 0

    def _excess(self, rate: Expr, is_wrong: Callable[[Expr, Expr], Expr]) -> Expr:
        """Return an integrand whose integral is positive if `_is_significant` is to be true."""
        u = self._u
        at_zero, at_minus_u = (at_value(rate, u, fd.Constant(c) * u) for c in (0, -1))
        is_a_sink = ufl.And(u < 0, ufl.And(at_zero >= 0, at_minus_u < at_zero))
        is_unphysical = ufl.And(is_a_sink, is_wrong(rate - at_zero, at_zero - at_minus_u))
        unphysical_part = ufl.conditional(is_unphysical, abs(rate - at_zero), 0)
        return unphysical_part - UNDERSHOOT_FRACTION * abs(rate)


def _consumes(gain: Expr, loss_at_minus_u: Expr) -> Expr:
    """Return the UFL condition that the rate goes on consuming at a negative u."""
    return gain < -loss_at_minus_u / RATE_RATIO


def _produces(gain: Expr, loss_at_minus_u: Expr) -> Expr:
    """Return the UFL condition that the rate is a strong source at a negative u, near a pole."""
    return gain > RATE_RATIO * loss_at_minus_u
