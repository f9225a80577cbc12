"""Remember which Functions have been solved for, so that a warning can give advice that fits."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import firedrake as fd

#: For each Function, whether its latest solve was steady. An entry goes when its Function does.
_IS_STEADY: WeakKeyDictionary[fd.Function, bool] = WeakKeyDictionary()


def note_solved(unknowns: Iterable[fd.Function], *, steady: bool) -> None:
    """Note that `unknowns` hold the result of a steady solve, or of a run in time."""
    _IS_STEADY.update(dict.fromkeys(unknowns, steady))


def was_solved_for(function: fd.Function) -> bool:
    """Return whether `function` has been the unknown of any problem or system."""
    return function in _IS_STEADY


def is_steady_solution(u: object) -> bool:
    """Return whether `u` is known to come from a steady solve."""
    return isinstance(u, fd.Function) and _IS_STEADY.get(u, False)
