"""The discretisation of a *number*: an unknown in the "R" space, which has a `GlobalEquation`.

`GlobalDiscretisation` has those methods of `Discretisation` that the steady solver and the time
loop call. They treat a number as a field with one node, whose test function is 1. So its residual
is a form without arguments. `NumberMeasures` turns a term that is not an integral into one.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, stop_annotating
from ufl.classes import Expr, Form, Integral, ReferenceCellVolume, Zero

from .._backend.assembly import assembler_for
from .._checks.values import NamedInput, ValueChecks, not_finite
from .._forms.lumping import LUMPING_SCHEME
from .._forms.measures import Measures, total
from .._forms.weak_form import TimeDerivatives
from .._inputs.coefficients import Data
from .._nonlinear import Equation
from .equation import constant_in_space


@dataclass(frozen=True)
class NumberMeasures(Measures):
    """Measures for which the "integral" of an expression that is constant in space is its value."""

    #: A function whose integral is 1. It is zero outside one cell, so that there is no long sum
    #: whose round-off would grow with the mesh.
    weight: Expr | None = None

    @classmethod
    def for_mesh(cls, mesh: fd.MeshGeometry) -> "NumberMeasures":
        """Return these measures for a mesh."""
        with stop_annotating():
            indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        values = indicator.dat.data_wo
        first_rank = np.flatnonzero(mesh.comm.allgather(values.size))[0]
        values[:1] = mesh.comm.rank == first_rank
        volume = abs(ufl.JacobianDeterminant(mesh)) * ReferenceCellVolume(mesh)
        return cls(mesh, 0, 0, weight=indicator / volume)

    def cells(self, integrand: Expr) -> Form:
        return super().cells(integrand * self.weight)


class GlobalDiscretisation:
    """The equation of the number `u`, with these `terms`."""

    #: A number has no weak form, and so no velocity, boundary or interface.
    weak_form = None
    #: The capacity stands under the time derivative, as it does for a field in conservative form.
    conservative = True
    test_function = ufl.as_ufl(1)

    def __init__(self, u: fd.Function, terms: Sequence[Expr | Form]) -> None:
        self._u, self.V = u, u.function_space()
        self.measures = NumberMeasures.for_mesh(self.V.mesh())
        names = [f"Term {i + 1} of the GlobalEquation of {u.name()}" for i in range(len(terms))]
        forms = [term if isinstance(term, Form) else self.measures.cells(term) for term in terms]
        self._forms = dict(zip(names, forms, strict=True))
        #: The sum of the terms.
        self.rate = total(forms)
        #: Every expression that the user gave, with its name.
        self.data = [
            NamedInput(name, part.integrand(), cells=False, region=())
            for name, form in self._forms.items()
            for part in form.integrals()
        ]
        self._values = ValueChecks(self.measures, self.data)

    @cached_property
    def in_time(self) -> "GlobalDiscretisation":
        """This equation with its lumped integrals taken as a field takes its kinetics in time.

        The number then gains exactly what the field loses.
        """
        if not any(map(_is_lumped, self.rate.integrals())):
            return self
        terms = [total(map(_lumped_in_time, form.integrals())) for form in self._forms.values()]
        return GlobalDiscretisation(self._u, terms)

    def equation(
        self,
        u: fd.Function,
        time_derivatives: TimeDerivatives | None = None,
        mass_coefficient: Expr | None = None,
        check: Callable[[], None] | None = None,
    ) -> Equation:
        """Return the steady equation, or that of a stage. See `Discretisation.equation`."""
        stored = self.measures.cells(Zero() if time_derivatives is None else time_derivatives.own)
        return Equation(u, total([stored, -self.rate]), Form([]), check=check or self.prepare)

    def scalar(self, name: str, value: Data) -> Expr:
        """Return a capacity or a stored amount as UFL, or raise."""
        return constant_in_space(name, value)

    def prepare(self) -> None:
        """Raise InvalidDataError if a Function or Constant in the terms is NaN or infinite."""
        self._values.before_use()

    def require_finite_data(self) -> None:
        """Raise InvalidDataError for the first term that is NaN or infinite, if any is."""
        for name, form in self._forms.items():
            if not np.isfinite(assembler_for(form).assemble()):
                raise not_finite(name)

    def require_differentiable(self) -> None:
        """Raise if pyadjoint's tape is recording, as a number cannot be differentiated."""
        if annotate_tape():
            raise ValueError(
                "A system with a GlobalEquation cannot be differentiated; pause_annotation() first."
            )

    def solution_checks(
        self, u: fd.Function, unknowns: Iterable[fd.Function]
    ) -> Callable[[], None]:
        """Return a function that does nothing, as any value of a number may be right."""
        return lambda: None

    def final_checks(self, unknowns: Iterable[fd.Function]) -> None:
        """Do nothing, as a number has no velocity to check."""

    def require_fixed_penalty(self, unknowns: Iterable[fd.Function]) -> None:
        """Do nothing, as a number has no Nitsche penalty that could depend on the `unknowns`."""

    def update(self) -> None:
        """Do nothing, as a number has no Nitsche penalty to recompute."""


def _is_lumped(integral: Integral) -> bool:
    rule = integral.metadata().get("quadrature_rule")
    return integral.integral_type() == "cell" and rule == LUMPING_SCHEME


def _lumped_in_time(integral: Integral) -> Form:
    if not _is_lumped(integral):
        return Form([integral])
    degree = integral.metadata().get("quadrature_degree", 1)
    measures = Measures(integral.ufl_domain(), 0, 0, nodal_degree=degree, lumps_storage=True)
    parts = measures.nodes(integral.integrand()).integrals()
    return Form([integral.reconstruct(integrand=part.integrand()) for part in parts])
