"""Warn of a solution that a sink has driven below zero.

A rate that is even in u, such as Hill's −Vu² / (K² + u²), goes on consuming what is not there. That
gives the equations a second root, which Newton's method can reach from a positive guess.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form

from .._common.notices import warn
from .._common.parallel import value_range
from .._method.formulation import Formulation
from .._method.measures import total

#: The share of the field's size, and of all that the sources turn over, that is no mere undershoot.
SHARE = 0.1


class SinkWarning:
    """Warns once for the unknown `u`. It is collective, and needs a kernel only if u < 0."""

    def __init__(self, problem: Formulation, u: fd.Function) -> None:
        self._u, self._sources = u, list(_sources(problem, u))
        self._assembler: Any = None

    @no_annotations
    def check(self) -> None:
        """Look at the present values."""
        if not self._sources:
            return
        least, greatest = value_range(self._u.comm, self._u.dat.data_ro)
        if not least < -SHARE * abs(greatest):
            return
        self._assembler = self._assembler or get_assembler(
            total(integral(self._excess(rate)) for rate, integral in self._sources)
        )
        if self._assembler.assemble() > 0:
            self._sources = []
            warn(
                f"{self._u.name()} has fallen to {least:.3g}, as a sink goes on consuming it below "
                "zero. If it cannot be negative, give the rate its sign: write u * abs(u) for u**2."
            )

    def _excess(self, rate: Expr) -> Expr:
        u = self._u
        at_zero, mirrored = (ufl.replace(rate, {u: fd.Constant(c) * u}) for c in (0, -1))
        even_sink = ufl.And(ufl.And(at_zero >= 0, mirrored < at_zero), ufl.And(u < 0, rate < 0))
        return ufl.conditional(even_sink, -rate, 0) - SHARE * abs(rate)


def _sources(problem: Formulation, u: fd.Function) -> Iterator[tuple[Expr, Callable[[Expr], Form]]]:
    """Yield the sources that hold `u`, each with its integral. Other sinks have its sign."""
    on = problem.measures
    sources = [(problem.data.f + problem.data.kinetics, on.cells)]
    sources += [
        (c.supply, partial(on.boundary, facets=c.region)) for c in problem.boundaries.conditions
    ]
    return (source for source in sources if u in extract_coefficients(source[0]))
