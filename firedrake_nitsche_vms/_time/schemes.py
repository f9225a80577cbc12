"""Runge-Kutta schemes: the default, and the numbers from one of Irksome's tableaux."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Scheme:
    """A Butcher tableau."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @cached_property
    def inverse(self) -> np.ndarray | None:
        """A⁻¹, which turns the changes up to each stage into rates. An explicit stage has none."""
        return np.linalg.inv(self.A) if np.linalg.matrix_rank(self.A) == len(self.A) else None

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether every stage is implicit, and needs only those before it."""
        return self.inverse is not None and np.allclose(np.triu(self.A, 1), 0)

    @cached_property
    def ends_on_a_stage(self) -> bool:
        """Whether the last stage is the result, so that the result solves a stage's equation."""
        return np.allclose(self.A[-1], self.b, rtol=0, atol=1e-12)

    def monotone(self) -> "Scheme":
        """Return a chain of backward Euler steps that reads the data as this scheme does."""
        used = self.b > 0
        b = self.b[used] / self.b[used].sum()
        return Scheme(np.tril(np.tile(b, (b.size, 1))), b, self.c[used])


_G = 1 - 0.5**0.5
#: Alexander's scheme of two stages: second order and L-stable, with one matrix for both.
DEFAULT = Scheme(np.array([[_G, 0], [1 - _G, _G]]), np.array([1 - _G, _G]), np.array([_G, 1]))


def checked_scheme(scheme: Any) -> Scheme:
    """Return the user's scheme. Whoever has a tableau has imported Irksome, so we never do."""
    if scheme is None:
        return DEFAULT
    tableaux = sys.modules.get("irksome.tableaux.ButcherTableaux")
    if not (tableaux and isinstance(scheme, tableaux.ButcherTableau)):
        raise TypeError(
            f"scheme is {scheme!r}; give one of Irksome's Runge-Kutta tableaux, such as "
            "BackwardEuler() or RadauIIA(2). For its other methods, use residual()."
        )
    return Scheme(*(np.array(numbers, float) for numbers in (scheme.A, scheme.b, scheme.c)))
