"""The Function that a solve updates in place, and that the data may hold."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr

from .spaces import function_in


def checked_unknown(name: str, u: Any, V: WithGeometry, data: Iterable[Expr]) -> fd.Function:
    """Return `u`, or raise unless it is in V and the data hold its values under no other name."""
    function_in(name, u, V)
    if u.function_space().component is not None:
        raise TypeError(
            f"{name} is a component of a vector Function; give a Function of its own on V, and "
            "assign it to the component."
        )
    if any(_holds_by_another_name(expression, u) for expression in data):
        raise ValueError(
            f"The data hold {name} through another Function that shares its values, as split() of "
            f"a mixed Function does, so it would not be solved for. Write them in {name} itself."
        )
    return u


def _holds_by_another_name(expression: Expr, u: fd.Function) -> bool:
    for field in extract_coefficients(expression):
        shared = [part.dat is u.dat for part in field.subfunctions]
        if field is u or not any(shared):
            continue
        # The data may hold other parts of a mixed Function. Put a probe in the place of this one.
        probe, sizes = (
            fd.Function(u.function_space()),
            [V.value_size for V in field.function_space()],
        )
        entries = [probe if own else field[i] for i, own in enumerate(np.repeat(shared, sizes))]
        probed = ufl.replace(
            expression, {field: ufl.as_vector(entries) if field.ufl_shape else probe}
        )
        if probe in extract_coefficients(expand_derivatives(probed)):
            return True
    return False
