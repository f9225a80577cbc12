"""The amount S that a field stores per unit volume, and its change from one state to another."""

from collections.abc import Mapping
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Zero

from .._checks.values import NamedInput, ValueChecks
from .._common.changes import inputs
from .._common.copies import Input
from .._discretisation import AnyDiscretisation
from .._inputs.coefficients import Data, is_zero_number
from .._inputs.roots import with_odd_roots, with_safe_roots
from .._inputs.unknowns import checked_unknown

#: Maps the unknowns, t and data to copies that have their values at some other time.
State = Mapping[Input, Expr]
#: The state that replaces nothing, and so stands for the present values.
PRESENT: State = {}
#: The number of Gauss points by which a capacity that depends on u is integrated over u.
GAUSS_POINTS = 5
#: The end of each error about a capacity that is zero.
WITHOUT_STORAGE = (
    " For an unknown u without storage, pass capacity={u: 0} to the evolve of a NitscheVMSSystem, "
    "with the plain number 0."
)


class Storage:
    """The time derivative of the field `u`, from the arguments ``capacity`` and ``storage``.

    If `amount` is an expression S, the derivative is ∂S/∂t, and `capacity` is ∂S/∂u. If `amount` is
    None, the derivative is `capacity` ∂u/∂t, which need not be the derivative of any amount.
    With a capacity of zero there is no derivative, and the field is *algebraic*.
    """

    def __init__(
        self, discretisation: AnyDiscretisation, u: fd.Function, capacity: Data, storage: Data
    ) -> None:
        self.is_algebraic = storage is None and is_zero_number(capacity)
        # All unknowns of a reaction must share one rule, even if one of them stores nothing.
        form = discretisation.weak_form
        may_react = form is None or not isinstance(form.data.kinetics, Zero)
        if may_react or not self.is_algebraic:
            discretisation = discretisation.in_time
        self.discretisation, self.weak_form, self.u = discretisation, discretisation.weak_form, u
        self.V, self.measures = discretisation.V, discretisation.measures
        data = [entry.value for entry in discretisation.data]
        data += [term for term in (capacity, storage) if isinstance(term, Expr)]
        checked_unknown("u", u, self.V, data)
        self.amount: Expr | None = None
        if self.is_algebraic:
            self.capacity, own = Zero(), []
        elif storage is None:
            self.capacity = with_safe_roots(discretisation.scalar("capacity", capacity))
            if discretisation.conservative and u not in inputs(self.capacity):
                self.amount = self.capacity * u
            own = [
                NamedInput(
                    "capacity",
                    self.capacity,
                    cells=True,
                    region=(),
                    sign="positive",
                    advice=WITHOUT_STORAGE,
                )
            ]
        else:
            self.amount = with_odd_roots(self._checked_storage(capacity, storage))
            self.capacity = expand_derivatives(ufl.diff(self.amount, u))
            slope = "The derivative of storage in u"
            own = [
                NamedInput("storage", self.amount, cells=True, region=()),
                NamedInput(slope, self.capacity, cells=True, region=(), sign="non-negative"),
            ]
        #: All of the user's data for this field, with their names.
        self.data = [*discretisation.data, *own]
        #: The Functions and Constants of which a `State` must have copies.
        self.inputs = [u] if self.amount is None else inputs(self.amount)
        #: Whether the capacity is independent of u.
        self.is_linear = u not in inputs(self.capacity)
        self._checks = ValueChecks(self.measures, [*own, NamedInput("u", u, cells=True, region=())])

    def change(self, later: State, earlier: State) -> Expr:
        """Return S(later) − S(earlier), or without an S the integral of the capacity over u."""
        if self.amount is not None:
            return ufl.replace(self.amount, later) - ufl.replace(self.amount, earlier)
        first, last = earlier.get(self.u, self.u), later.get(self.u, self.u)
        if self.is_linear:
            return self.capacity * (last - first)
        points, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
        mean_capacity = sum(
            weight / 2 * ufl.replace(self.capacity, {self.u: first + fraction * (last - first)})
            for fraction, weight in zip((points + 1) / 2, weights, strict=True)
        )
        return mean_capacity * (last - first)

    @property
    def content(self) -> Expr:
        """What a unit of volume holds: `amount`, or without one the capacity times u."""
        return self.capacity * self.u if self.amount is None else self.amount

    def integral(self, amount: Expr) -> Form:
        """Return the total of an amount per unit volume, by the rule that the steps conserve."""
        return self.weak_form.stored(amount) if self.weak_form else self.measures.cells(amount)

    def tested(self, amount: Expr) -> Form:
        """Return the `integral` of an amount times the test function."""
        if not self.weak_form:
            return self.integral(amount)
        return self.weak_form.stored(amount, self.discretisation.test_function)

    def check(self) -> None:
        """Raise InvalidDataError unless all of the field's data are valid now."""
        self._checks.before_use()
        self.discretisation.prepare()

    def require_finite_data(self) -> None:
        """Raise InvalidDataError for the first argument that is NaN or infinite, if any is."""
        self.discretisation.require_finite_data()
        self._checks.require_finite_data()

    def _checked_storage(self, capacity: Data, storage: Data) -> Expr:
        if not (isinstance(capacity, Real) and capacity == 1):
            raise ValueError("Give capacity or storage, not both: storage is the whole amount.")
        amount = self.discretisation.scalar("storage", storage)
        if self.u not in inputs(amount):
            raise ValueError(
                "storage does not depend on u: it must be the stored amount as an expression in u, "
                "such as porosity * u. Give a mere factor as capacity."
            )
        return amount
