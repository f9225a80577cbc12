"""Warn of second derivatives that a Function's degree is too low to have.

UFL differentiates cell by cell. For a Function c of degree 1, div(grad(c)) is therefore zero, and
the true Laplacian, which lies in the jumps of the gradient between cells, is silently lost. Only
the user's arguments are searched. The stabilisation drops such terms on purpose.
"""

import firedrake as fd
from ufl import classes
from ufl.classes import Expr
from ufl.core.base_form_operator import BaseFormOperator

from .._common.notices import FormulationWarning, warn
from .spaces import degree_of, space_of_component

DERIVATIVES = (classes.Grad, classes.Div, classes.NablaGrad, classes.NablaDiv, classes.Curl)


def warn_of_lost_derivatives(name: str, expression: Expr) -> None:
    """Warn if the argument `name` takes two or more derivatives of a Function of lower degree."""
    waiting, seen = [(expression, 0)], set()  # nodes, with the order of the derivative around each
    while waiting:
        node, order = waiting.pop()
        if (id(node), order) in seen:
            continue
        seen.add((id(node), order))
        if (field := _as_field(node)) is not None:
            label, degree = field
            if order >= 2 and 0 < degree < order:
                warn(
                    f"{name} takes {order} derivatives of {label}, which has degree {degree}. They "
                    "are taken in each cell, so a term such as div(grad(c)) is zero. Use a higher "
                    "degree, or project the gradient onto a continuous space first.",
                    FormulationWarning,
                )
                return
        elif isinstance(node, classes.Condition):  # a conditional's test is never differentiated
            waiting += [(operand, 0) for operand in node.ufl_operands]
        elif not _is_div_of_curl(node):
            order += isinstance(node, DERIVATIVES)
            waiting += [(operand, order) for operand in node.ufl_operands]


def _as_field(node: Expr) -> tuple[str, int] | None:
    """Return a name and the degree if `node` is a finite element field, and None otherwise."""
    if isinstance(node, BaseFormOperator):
        return "an interpolated expression", degree_of(node.ufl_function_space())
    if (space := space_of_component(node)) is not None:
        return "a component of a mixed Function", degree_of(space)
    if isinstance(node, fd.Function):
        return node.name(), max(map(degree_of, node.function_space()))
    return None


def _is_div_of_curl(node: Expr) -> bool:
    """Return whether `node` is div(curl(...)), for which zero is the true value."""
    return isinstance(node, classes.Div) and isinstance(node.ufl_operands[0], classes.Curl)
