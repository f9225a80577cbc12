"""Detect when an iterate has crossed a pole of the data, and shorten steps so that none does.

The rate −Vu / (K + u) is a sink again below u = −K, and gives the equations a root there that no
physical process reaches. A Newton step can leap over so narrow a pole without any sign of it in the
residual. So we find the denominators in the residual's UFL, and follow their signs at the
quadrature points. This heuristic is ours. `root_choice` decides when it is used.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form
from ufl.corealg.map_dag import map_expr_dag

from .._backend.assembly import FunctionalAssembler, assembler_for
from .._common.parallel import anywhere
from .equation import Equation
from .group import Group
from .removable import is_removable

#: A step is halved this often at the nodes near a crossing, and then as often at all nodes.
HALVINGS = 30


class Poles:
    """The denominators that depend on a group's unknowns, and their signs at the initial guess."""

    def __init__(self, group: Group) -> None:
        self._group = group
        forms = [_negative_divisors(e.residual, group.unknowns) for e in group.equations]
        self._assemblers = [None if form.empty() else assembler_for(form) for form in forms]
        #: Whether there is any denominator that could change its sign.
        self.exist = any(self._assemblers)
        self._initial: np.ndarray

    def record_signs(self) -> None:
        """Remember the present signs, as those that the iterates are to keep."""
        self._initial = self._signs()

    def crossed(self) -> bool:
        """Return whether a denominator has another sign now, at any quadrature point."""
        return anywhere(self._group.layout.comm, self._signs() != self._initial)

    def sources_where_negative(self) -> np.ndarray:
        """Return for each field the integral of |source| over the region where it is negative."""
        return np.array([assembler.assemble() for assembler in self._negative_sources])

    def take_shortened_step(self, values: np.ndarray, step: np.ndarray) -> bool:
        """If `step` would cross a pole, take a shorter one that does not, and return True.

        Otherwise leave the unknowns at `values`. A nodal value that would change its sign stops at
        zero. From there, Newton's method climbs a saturating rate without overshooting.
        """
        group, comm = self._group, self._group.layout.comm
        group.values = values + step
        if not self.crossed():
            group.values = values
            return False
        step = np.where(np.sign(values) * np.sign(values + step) < 0, -values, step)
        for count in range(2 * HALVINGS):
            group.values = values + step
            if not anywhere(comm, near := self._signs() != self._initial):
                return True
            step = np.where(near | (count >= HALVINGS), step / 2, step)
        raise fd.ConvergenceError("it leads across a pole of the data")

    @cached_property
    def _negative_sources(self) -> list[FunctionalAssembler]:
        return [FunctionalAssembler(_where_negative(e)) for e in self._group.equations]

    def _signs(self) -> np.ndarray:
        """Return a number for each node, which changes if a sign does in a cell around it."""
        parts = (a.assemble() if a else 0 for a in self._assemblers)
        return self._group.layout.joined(parts)


def _where_negative(equation: Equation) -> Form:
    is_negative, parts = equation.unknown < 0, equation.sources.integrals()
    return Form([p.reconstruct(ufl.conditional(is_negative, abs(p.integrand()), 0)) for p in parts])


def _negative_divisors(residual: Form, unknowns: Sequence[fd.Function]) -> Form:
    """Return a form that counts the negative denominators at the residual's quadrature points."""
    integrals, (w,) = [], residual.arguments() or (1,)  # a number's test function is 1
    for part in residual.integrals():
        if tests := map_expr_dag(
            partial(_sign_conditions, unknowns), part.integrand(), compress=False
        ):
            count = sum(ufl.conditional(test, 1, 0) for test in tests)
            integrals.append(part.reconstruct(integrand=count * w))
    return Form(integrals)


def _sign_conditions(unknowns: Sequence[fd.Function], node: Expr, *below: list[Expr]) -> list[Expr]:
    """Return for each denominator in `node` the condition that it is negative and in use.

    `below` has these conditions for each operand. A denominator in a branch of a conditional is in
    use only where that branch is taken.
    """
    if isinstance(node, classes.Conditional):
        condition, (own, if_true, if_false) = node.ufl_operands[0], below
        tests = own + [ufl.And(condition, test) for test in if_true]
        return tests + [ufl.And(ufl.Not(condition), test) for test in if_false]
    poles = [divisor for divisor in _divisors(node) if _may_be_a_pole(node, divisor, unknowns)]
    return list(dict.fromkeys(chain(*below, (divisor < 0 for divisor in poles))))


def _may_be_a_pole(node: Expr, divisor: Expr, unknowns: Sequence[fd.Function]) -> bool:
    """Return whether an unknown may make `node` infinite, by taking `divisor` through zero."""
    functions = set(extract_coefficients(divisor))
    return any(u in functions and not is_removable(node, divisor, u) for u in unknowns)


def _divisors(node: Expr) -> Iterator[Expr]:
    if isinstance(node, classes.Division):
        yield from _signed_factors(node.ufl_operands[1])
    elif isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        if isinstance(exponent, classes.RealValue) and float(exponent) < 0:
            yield from _signed_factors(base)


def _signed_factors(divisor: Expr) -> Iterator[Expr]:
    """Yield the factors of `divisor` that may change their sign.

    A conditional is skipped: we take it to be the user's own protection against the pole.
    """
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
