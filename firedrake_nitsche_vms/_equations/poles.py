"""Keep Newton's method on the side of the data's poles on which it started.

The rate −Vu / (K + u) is a sink again below u = −K, and has a root there that no process reaches.
A step leaps over so narrow a pole without a sign of it in the residual.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form
from ufl.corealg.traversal import unique_pre_traversal

from .._common.parallel import anywhere
from .group import Group

#: A step is halved this often around the points that cross, and then as often everywhere.
HALVINGS = 30


class Poles:
    """The signs that the denominators of a group had at the start of a solve."""

    def __init__(self, group: Group) -> None:
        self._group = group
        forms = [_negative_divisors(e.residual, group.unknowns) for e in group.equations]
        self._assemblers = [None if form.empty() else get_assembler(form) for form in forms]
        #: Whether there are any to mind.
        self.matter = any(self._assemblers)
        self._first: np.ndarray

    def start(self) -> None:
        """Take the present signs as the right ones."""
        self._first = self._signs()

    def crossed(self) -> bool:
        """Return whether a denominator has another sign now, at any quadrature point."""
        return anywhere(self._group.layout.comm, self._signs() != self._first)

    def cut_short(self, values: np.ndarray, step: np.ndarray) -> bool:
        """If `step` crosses a pole, take as much of it as does not. Return whether it does.

        A node that would change its sign stops at zero. From there, Newton's method climbs a rate
        that saturates without overshooting it.
        """
        group, comm = self._group, self._group.layout.comm
        group.values = values + step
        if not self.crossed():
            group.values = values
            return False
        step = np.where(np.sign(values) * np.sign(values + step) < 0, -values, step)
        for count in range(2 * HALVINGS):
            group.values = values + step
            if not anywhere(comm, near := self._signs() != self._first):
                return True
            step = np.where(near | (count >= HALVINGS), step / 2, step)
        raise fd.ConvergenceError("it leads across a pole of the data")

    def _signs(self) -> np.ndarray:
        parts = (a.assemble().dat.data_ro if a else 0 for a in self._assemblers)
        return self._group.layout.joined(parts)


def _negative_divisors(residual: Form, unknowns: Sequence[fd.Function]) -> Form:
    """Return a form that counts the negative denominators, at the residual's own points."""
    integrals, (w,) = [], residual.arguments()
    for part in residual.integrals():
        divisors = dict.fromkeys(_divisors(part.integrand()))
        if held := [d for d in divisors if set(unknowns) & set(extract_coefficients(d))]:
            count = sum(ufl.conditional(divisor < 0, 1, 0) for divisor in held)
            integrals.append(part.reconstruct(integrand=count * w))
    return Form(integrals)


def _divisors(integrand: Expr) -> Iterator[Expr]:
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Division):
            yield from _signed_factors(node.ufl_operands[1])
        elif isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            if isinstance(exponent, classes.RealValue) and float(exponent) < 0:
                yield from _signed_factors(base)


def _signed_factors(divisor: Expr) -> Iterator[Expr]:
    """Yield the factors that may change their sign. A conditional is taken as a guard."""
    if isinstance(divisor, classes.Product):
        for factor in divisor.ufl_operands:
            yield from _signed_factors(factor)
    elif isinstance(divisor, classes.Power):
        yield from _signed_factors(divisor.ufl_operands[0])
    elif not (isinstance(divisor, classes.Conditional) or _is_never_negative(divisor)):
        yield divisor


def _is_never_negative(value: Expr) -> bool:
    if isinstance(value, classes.RealValue):
        return float(value) >= 0
    if isinstance(value, classes.Power):
        exponent = value.ufl_operands[1]
        return isinstance(exponent, classes.RealValue) and float(exponent) % 2 != 1
    if isinstance(value, classes.Sum | classes.Product | classes.Division):
        return all(map(_is_never_negative, value.ufl_operands))
    return isinstance(value, classes.Sqrt | classes.Abs | classes.Exp | classes.Cosh)
