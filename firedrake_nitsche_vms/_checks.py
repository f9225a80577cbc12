"""Checks on the values of the data. They compile a kernel only where NumPy cannot decide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Form
from ufl.domain import extract_domains

from ._boundaries import Region
from ._formulation import Formulation
from ._measures import Measures, total
from ._parallel import anywhere
from ._state import Watch, arrays, inputs

#: Relative difference between κ and its transpose that still counts as round-off.
SYMMETRY_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Datum:
    """An argument of the user's, where it is evaluated, and the sign that it must have."""

    name: str
    value: Expr
    cells: bool
    region: Region
    sign: str = ""  # "positive", "non-negative", or "" for any


class Checks:
    """The checks on one problem's data. They are collective and leave nothing on the tape."""

    def __init__(self, problem: Formulation, overrides: dict[str, Expr]) -> None:
        self._mesh, self._measures = problem.V.mesh(), problem.measures
        self._data = list(_data_of(problem, overrides))
        self._watches = [(d, Watch(self._mesh, d.value)) for d in self._data if d.sign]

    def at_construction(self) -> None:
        """Check all but expressions of Functions, which may be unknowns that have no value yet."""
        self._run(lambda v: isinstance(v, fd.Function) or not extract_coefficients(v))

    def before_use(self) -> None:
        """Check everything that can be checked cheaply, and the signs of what has changed."""
        self._run(lambda _: True)

    @no_annotations
    def _run(self, ready: Callable[[Expr], bool]) -> None:
        for datum in self._data:
            if ready(datum.value):
                require_finite_inputs(datum.name, datum.value, self._mesh)
        for datum, watch in self._watches:
            if ready(datum.value) and watch.changed():
                if not self._has_sign(datum):
                    self._require_finite(datum)
                    raise _wrong_sign(datum)
                watch.accept()

    @no_annotations
    def blame(self) -> None:
        """Raise for the first argument that is not finite at a quadrature point.

        This costs kernels for every argument, so it runs only once a NaN has shown up.
        """
        for datum in self._data:
            self._require_finite(datum)

    def _require_finite(self, datum: Datum) -> None:
        if extract_domains(datum.value):
            # Not a square, which the compiler would cancel against a square root.
            size = sum(abs(datum.value[index]) for index in np.ndindex(datum.value.ufl_shape))
            form = _integral(size, datum, self._measures)
            if not form.empty() and not np.isfinite(fd.assemble(form)):
                raise not_finite(datum.name)

    def _has_sign(self, datum: Datum) -> bool:
        value, strict = datum.value, datum.sign == "positive"
        if not extract_domains(value):
            values = uniform_value(value)
            if values.ndim == 2:
                skew = abs(values - values.T).max() > SYMMETRY_TOLERANCE * abs(values).max()
                return not skew and np.linalg.eigvalsh(values).min() > 0
            return bool(values > 0 if strict else values >= 0)
        if _bounded_by_nodes(value) and not anywhere(self._mesh.comm, value.dat.data_ro <= 0):
            return True
        good = _positive_definite(value) if value.ufl_shape else value > 0 if strict else value >= 0
        form = _integral(ufl.conditional(good, 0.0, 1.0), datum, self._measures)
        return form.empty() or fd.assemble(form) == 0


def _data_of(problem: Formulation, overrides: dict[str, Expr]) -> Iterator[Datum]:
    data, everywhere = problem.data, problem.boundaries.everywhere
    dirichlet = problem.boundaries.all_dirichlet
    yield Datum("a (the velocity)", data.a, True, everywhere)
    yield Datum("kappa", data.kappa, True, dirichlet, "positive")
    yield Datum("f", data.f, True, ())
    yield Datum("reaction", data.reaction, True, ())
    for c in problem.boundaries.conditions:
        yield Datum(c.name, c.value, False, c.region)
    for c in problem.boundaries.robin:
        yield Datum(f"The coefficient in {c.name}", c.transfer, False, c.region, "non-negative")
    for name, value in overrides.items():
        on_facets = name in ("beta", "gamma")
        sign = "non-negative" if name in ("tau", "gamma") else "positive"
        yield Datum(name, value, not on_facets, dirichlet if on_facets else (), sign)


def _integral(integrand: Expr, datum: Datum, on: Measures) -> Form:
    cells = [on.cells(integrand)] if datum.cells else []
    return total([*cells, on.boundary(integrand, datum.region)])


def _bounded_by_nodes(value: Expr) -> bool:
    """Return whether `value` is a scalar Function that stays between its nodal values."""
    if not isinstance(value, fd.Function) or value.ufl_shape:
        return False
    element = value.ufl_element()
    return np.max(element.degree()) == (1 if element in ufl.H1 else 0)


def _positive_definite(tensor: Expr) -> Expr:
    """Return the condition that a tensor is symmetric with positive leading minors."""
    skew = ufl.skew(tensor)
    good = ufl.inner(skew, skew) <= SYMMETRY_TOLERANCE**2 * ufl.inner(tensor, tensor)
    good = ufl.And(good, tensor[0, 0] > 0)
    for size in range(2, tensor.ufl_shape[0] + 1):
        minor = ufl.as_matrix([[tensor[i, j] for j in range(size)] for i in range(size)])
        good = ufl.And(good, ufl.det(minor) > 0)
    return good


def uniform_value(expression: Expr) -> np.ndarray:
    """Evaluate an expression of numbers and Constants. An undefined value is NaN."""
    expression, shape = expand_derivatives(expression), expression.ufl_shape
    try:
        with np.errstate(all="ignore"):
            values = np.array([expression((), component=index) for index in np.ndindex(shape)])
    except (ArithmeticError, ValueError):
        return np.full(shape, np.nan)
    return np.where(np.isreal(values), np.real(values), np.nan).reshape(shape)


def require_finite_inputs(name: str, value: Expr, mesh: fd.MeshGeometry) -> None:
    """Raise if a Function or Constant in `value` holds NaN or infinity."""
    values = list(arrays(inputs(value))) if extract_domains(value) else [uniform_value(value)]
    if anywhere(mesh.comm, [not np.isfinite(array).all() for array in values]):
        raise not_finite(name)


def not_finite(name: str) -> ValueError:
    """Return the error for data that are not finite."""
    return ValueError(
        f"{name} is NaN or infinite somewhere. Give finite values, and look for a division by "
        "zero, an overflow, or the root or logarithm of a negative number."
    )


def _wrong_sign(datum: Datum) -> ValueError:
    sign = "symmetric positive definite" if datum.value.ufl_shape else datum.sign
    where = "in the domain" if datum.cells else "on its part of the boundary"
    return ValueError(
        f"{datum.name} must be {sign} everywhere {where}, but is not; change its values."
    )
