"""Equations that must be solved together, with their unknowns and their residual as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form

from .._common.watch import inputs
from .jacobian import Jacobian
from .layout import Layout


def _nothing() -> None:
    pass


@dataclass(frozen=True)
class Equation:
    """The residual that one unknown makes vanish. It may hold the unknowns of other equations."""

    unknown: fd.Function
    residual: Form
    #: The derivative of the residual if its coefficients are taken as known.
    lagged: Form | None = None
    #: Raises a ValueError if the data are not valid at the present values of the unknowns.
    check: Callable[[], None] = _nothing

    @property
    def space(self) -> fd.FunctionSpace:
        """The space of the test function."""
        return self.residual.arguments()[0].function_space()

    def replaced(self, mapping: Mapping[Expr, Expr]) -> "Equation":
        """Return the equation in other Functions and Constants, which have no check."""
        lagged = None if self.lagged is None else ufl.replace(self.lagged, mapping)
        unknown = mapping.get(self.unknown, self.unknown)
        return Equation(unknown, ufl.replace(self.residual, mapping), lagged)


class Group:
    """Holds the assemblers, the matrices and their factors from one solve to the next."""

    def __init__(self, equations: Sequence[Equation], direct: bool = False) -> None:
        self.equations, self.direct = equations, direct
        self.unknowns = [equation.unknown for equation in equations]
        self.layout = Layout([equation.space for equation in equations])

    @property
    def values(self) -> np.ndarray:
        """A copy of the values of the unknowns."""
        return self.layout.joined(u.dat.data_ro for u in self.unknowns)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        for u, place in zip(self.unknowns, self.layout.places, strict=True):
            u.dat.data_wo[:] = values[place]

    def residual(self) -> np.ndarray:
        """Return the residual at the present values."""
        parts = (assembler.assemble(tensor=tensor) for assembler, tensor in self._assemblers)
        return self.layout.joined(part.dat.data_ro for part in parts)

    def check(self) -> None:
        """Raise a ValueError unless all data are valid at the present values."""
        for equation in self.equations:
            equation.check()

    @cached_property
    def is_linear(self) -> bool:
        """Whether one step of Newton's method solves the equations."""
        # UFL gives a jump the derivative zero, so the second test looks for conditions.
        if set(self.unknowns) & set(inputs(*self._derivatives.values())):
            return False
        conditions = [
            condition
            for equation in self.equations
            for condition in ufl.algorithms.extract_type(equation.residual, ufl.classes.Condition)
        ]
        return not set(self.unknowns) & set(inputs(*conditions))

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivative of the residual."""
        return Jacobian(self.layout, self._derivatives, self.direct)

    @cached_property
    def lagged(self) -> Jacobian | None:
        """The derivative with the coefficients as they stand, if the equations know it."""
        forms = {(i, i): equation.lagged for i, equation in enumerate(self.equations)}
        if any(form is None for form in forms.values()):
            return None
        return Jacobian(self.layout, forms, self.direct)

    @cached_property
    def _assemblers(self) -> list[tuple]:
        return [(get_assembler(e.residual), fd.Cofunction(e.space.dual())) for e in self.equations]

    @cached_property
    def _derivatives(self) -> dict[tuple[int, int], Form]:
        blocks = {}
        for i, equation in enumerate(self.equations):
            for j, other in enumerate(self.equations):
                trial = fd.TrialFunction(other.space)
                form = expand_derivatives(ufl.derivative(equation.residual, other.unknown, trial))
                if not form.empty():
                    blocks[i, j] = form
        return blocks
