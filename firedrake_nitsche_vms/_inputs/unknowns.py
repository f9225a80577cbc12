"""Check the unknown: the Function that a solve updates in place, and on which data may depend."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr

from .._common.copies import dependents_of
from .spaces import function_in
from .time_series import rows_in


def checked_unknown(name: str, u: Any, V: WithGeometry, data: Sequence[Expr]) -> fd.Function:
    """Return `u`, or raise unless it is a Function in V that can be solved for.

    UFL differentiates with respect to a Function object. If the data used another object with the
    same memory, the Jacobian would miss that dependence, so this is refused.
    """
    function_in(name, u, V)
    if u.function_space().component is not None:
        raise TypeError(
            f"{name} is a component of a vector Function; give a Function of its own on V, and "
            "assign it to the component."
        )
    if any(_depends_through_alias(expression, u) for expression in data):
        raise ValueError(
            f"The data depend on {name} through another Function that shares its values, such as "
            f"split() of a mixed Function, so {name} would not be solved for. Write the data in "
            f"terms of {name} itself."
        )
    if dependents_of(u) and any(row.source is u for row in rows_in(*data)):
        raise ValueError(
            f"The data have a time_series in the unknown {u.name()}, but a series must be in a "
            "known time. Write a table of an unknown with conditional."
        )
    return u


def _depends_through_alias(expression: Expr, u: fd.Function) -> bool:
    """Return whether `expression` reads the values of `u` through another Function."""
    for field in extract_coefficients(expression):
        shared = [part.dat is u.dat for part in field.subfunctions]
        if field is u or not any(shared):
            continue
        # Other components of a mixed Function are allowed. So replace the component that is `u`
        # by a new Function, and see whether that one is left after UFL has simplified.
        probe = fd.Function(u.function_space())
        is_u = np.repeat(shared, [V.value_size for V in field.function_space()])
        entries = [probe if own else field[i] for i, own in enumerate(is_u)]
        replacement = ufl.as_vector(entries) if field.ufl_shape else probe
        probed = ufl.replace(expression, {field: replacement})
        if probe in extract_coefficients(expand_derivatives(probed)):
            return True
    return False
