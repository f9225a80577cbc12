"""Unknowns with a capacity of zero, whose equations have no time derivative.

With them the semi-discrete system is differential-algebraic. BDF and stiffly accurate Runge-Kutta
schemes need no change for such systems, since their last stage is their result and satisfies every
equation. What is left is to refuse other schemes, and to make the initial values consistent.

Most algebraic unknowns follow from their own equations at the present values of the others, which
is called index 1. A multiplier does not: its equation is a constraint on fields that store
something, which is index 2. If those fields violate it, the multiplier must act as an impulse. So
a run then begins with a very short step, which takes up that impulse.
"""

from collections.abc import Sequence

import firedrake as fd

from .._common.changes import inputs
from .._common.errors import NotUniqueError
from .._nonlinear import SolverOptions
from .._steady import SteadySolver
from .._storage import Storage
from .schemes import Scheme

#: The fraction of a step in which a multiplier makes the fields satisfy its constraint.
IMPULSE = 1e-6


class AlgebraicUnknowns:
    """Solves for those of `fields` that store nothing, at the present values of the others."""

    def __init__(self, fields: Sequence[Storage], scheme: Scheme, bounded: bool) -> None:
        algebraic = [field for field in fields if field.is_algebraic]
        unknowns = {field.u for field in algebraic}
        if algebraic and (scheme.inverse is None or not scheme.ends_on_a_stage):
            raise ValueError(
                "A capacity of zero needs a stiffly accurate scheme without an explicit stage. "
                "Leave out scheme, or take BackwardEuler or RadauIIA."
            )
        stored = {item for field in fields if not field.is_algebraic for item in field.inputs}
        if bounded and unknowns & stored:
            raise ValueError(
                "bounds cannot keep a stored amount that depends on an unknown with a capacity of "
                "zero. Leave out bounds."
            )
        solvable = _of_index_one(algebraic)
        self._solver = SteadySolver({f.u: f.discretisation for f in solvable}) if solvable else None
        self.has_multipliers = len(solvable) < len(algebraic)

    def solve(self) -> None:
        """Make their equations hold now. If that fails, raise and leave the values as they were."""
        if self._solver is None:
            return
        try:
            self._solver.solve(SolverOptions(), {}, keep_balance=False)
        except (fd.ConvergenceError, NotUniqueError) as error:
            names = ", ".join(u.name() for u in self._solver.fields)
            raise type(error)(
                f"The capacity of {names} is zero, so evolve first solves those equations at the "
                f"present values of the other unknowns. {error}"
            ) from error


def _of_index_one(algebraic: list[Storage]) -> list[Storage]:
    """Return those whose equations determine them, when all other unknowns are given.

    A number is left out if its equation has none of these unknowns, or if it appears in none of
    their equations. Each pass but the last leaves out at least one.
    """
    needs = {f.u: set(inputs(*(entry.value for entry in f.data))) for f in algebraic}
    while True:
        unknowns = {field.u for field in algebraic}
        used = set().union(*(needs[u] for u in unknowns))
        kept = [f for f in algebraic if f.weak_form or (f.u in used and needs[f.u] & unknowns)]
        if len(kept) == len(algebraic):
            return kept
        algebraic = kept
