"""Warn if a velocity from `solenoidal` was made from an unknown, which it cannot follow.

The result of a projection is a plain Function, so it keeps its values when the head or the density
behind it changes. Each projection therefore leaves a note of what it was made from. A program that
projects again between its solves or output times is sound, and gets no warning.
"""

from collections.abc import Set
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._backend.assembly import FunctionalAssembler
from .._backend.real_space import is_real
from .._common.copies import copies_of, differ
from .._common.notices import VelocityWarning, WarnOnce
from .._common.parallel import anywhere

#: A projection is out of date once its source has changed by this fraction, in the L² norm.
MAX_CHANGE = 0.01


class Projection:
    """One projection of `velocity`, with the values that its possible unknowns had then."""

    def __init__(self, result: fd.Function, velocity: Expr, has_projector: bool) -> None:
        self._velocity, self.has_projector = velocity, has_projector
        self._copies = copies_of(_possible_unknowns(velocity))
        self._fingerprint = _fingerprint(result)

    def changed_among(self, unknowns: Set[fd.Function]) -> list[fd.Function]:
        """Return those of `unknowns` that the velocity depends on, and that have changed."""
        return [
            u
            for u, copy in self._copies.items()
            if u in unknowns and anywhere(u.comm, differ(u, copy))
        ]

    def is_unchanged_in(self, result: fd.Function) -> bool:
        """Return whether `result` still holds this projection.

        If it does not, the user updates it by other means, and needs no warning.
        """
        return not anywhere(result.comm, _fingerprint(result) != self._fingerprint)

    def relative_change(self) -> float:
        """Return how far the velocity has moved from what was projected."""
        change, size = (assembler.assemble() for assembler in self._squared_norms)
        return (change / size) ** 0.5 if size > 0 else 0.0

    @cached_property
    def _squared_norms(self) -> list[FunctionalAssembler]:
        now, then = self._velocity, ufl.replace(self._velocity, self._copies)
        change = ufl.dot(now - then, now - then)
        size = ufl.max_value(ufl.dot(now, now), ufl.dot(then, then))
        return [FunctionalAssembler(integrand * fd.dx(degree=2)) for integrand in (change, size)]


#: The latest projection into each Function. An entry goes when its Function does.
_PROJECTIONS: WeakKeyDictionary[fd.Function, Projection] = WeakKeyDictionary()


def note_projection(result: fd.Function, velocity: Expr, has_projector: bool) -> None:
    """Note that `result` has just been made from `velocity`, if that may depend on an unknown.

    `has_projector` says that the user has a SolenoidalProjector with which to update `result`.
    """
    if _possible_unknowns(velocity):
        _PROJECTIONS[result] = Projection(result, velocity, has_projector)


class FrozenFlowCheck:
    """Warns once for a problem with the velocity `a`. Its methods are collective."""

    def __init__(self, a: Expr) -> None:
        self._flows = [flow for flow in extract_coefficients(a) if flow in _PROJECTIONS]
        #: The projection that the last solve for the same unknowns has used.
        self._used: dict[tuple[fd.Function, frozenset], Projection] = {}
        self._once = WarnOnce()

    def check(self, unknowns: frozenset[fd.Function]) -> None:
        """After a solve or at an output time, warn if the user has not projected since the last."""
        for flow in self._flows:
            if self._used.get((flow, unknowns)) is _PROJECTIONS[flow]:
                self._warn_if_out_of_date(flow, unknowns)
            self._used[flow, unknowns] = _PROJECTIONS[flow]

    def check_at_the_end(self, unknowns: frozenset[fd.Function]) -> None:
        """When all is solved, warn of a flow that the user has no projector to update."""
        for flow in self._flows:
            if not _PROJECTIONS[flow].has_projector:
                self._warn_if_out_of_date(flow, unknowns)

    def _warn_if_out_of_date(self, flow: fd.Function, unknowns: Set[fd.Function]) -> None:
        projection = _PROJECTIONS[flow]
        if self._once.has_warned() or not (changed := projection.changed_among(unknowns)):
            return
        if (
            projection.is_unchanged_in(flow)
            and (change := projection.relative_change()) > MAX_CHANGE
        ):
            names = " and ".join(u.name() for u in changed)
            self._once.warn(
                f"The velocity a was projected by solenoidal, and does not follow {names}: the "
                f"flow that it was made from has since changed by {change:.0%}. Give the problem "
                "that flow's own expression, with a head or pressure of degree 2. Or make a "
                "SolenoidalProjector, and call its project() after each solve or output time.",
                VelocityWarning,
            )


def _possible_unknowns(velocity: Expr) -> list[fd.Function]:
    """Return the Functions in `velocity` that a problem or a system could solve for."""
    return [
        u
        for u in extract_coefficients(velocity)
        if not u.ufl_shape and (is_real(u) or u.ufl_element().sobolev_space == ufl.H1)
    ]


def _fingerprint(function: fd.Function) -> int:
    return hash(function.dat.data_ro.tobytes())
