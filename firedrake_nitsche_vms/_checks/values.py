"""Check that the data are finite and have the right sign, and name the argument that does not.

Constants and nodal values are checked with NumPy. The sign of any other expression is checked at
the quadrature points, by integrating an indicator function. A check runs again only after a
Function or Constant in its expression, or the mesh, has changed.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Division, Expr, Form, MathFunction, Power
from ufl.core.base_form_operator import BaseFormOperator
from ufl.domain import extract_domains

from .._backend.assembly import FunctionalAssembler
from .._backend.evaluation import Evaluator
from .._boundary.markers import Region
from .._common.changes import ChangeTracker, arrays, inputs
from .._common.errors import InvalidDataError
from .._common.parallel import anywhere, value_range
from .._forms.measures import Measures, total
from .._forms.weak_form import WeakForm
from .._inputs.coefficients import uniform_value
from .._inputs.roots import quotient, with_safe_roots
from .._inputs.time_series import require_present_row, rows_in

#: A skew part or a negative eigenvalue of κ is round-off below this fraction of the size of κ.
TENSOR_TOLERANCE = 1e-10
#: A negative radius is round-off below this fraction of the greatest radius.
AXIS_TOLERANCE = 1e-12


@dataclass(frozen=True)
class NamedInput:
    """One of the user's arguments, with its name for messages and what to check about it."""

    name: str
    value: Expr
    cells: bool  # whether it is evaluated in the cells
    region: Region  # the part of the boundary on which it is evaluated
    sign: str = ""  # "positive", "non-negative" (or "positive or zero"), or "" for any sign
    advice: str = ""  # a further sentence for the error about its sign

    # These are needed at every time step, and finding them takes a walk through the UFL.
    @cached_property
    def is_uniform(self) -> bool:
        """Whether the value is made of numbers and Constants only."""
        return not extract_domains(self.value)

    @cached_property
    def _evaluator(self) -> Evaluator | None:
        return Evaluator.of(self.value) if self.is_uniform else None

    @cached_property
    def arrays(self) -> list[np.ndarray]:
        """Views of the present values of its Functions and Constants."""
        return list(arrays(inputs(self.value)))

    def uniform_value(self) -> np.ndarray | None:
        """Return `uniform_value(self.value)`, without translating the expression each time."""
        values = self._evaluator() if self._evaluator else None
        return values if values is not None and _all_finite(values) else None


class ValueChecks:
    """The checks on a list of arguments. Call them on all ranks. Pyadjoint records none."""

    def __init__(self, measures: Measures, data: Iterable[NamedInput]) -> None:
        self._mesh, self._measures = measures.mesh, measures
        self._data = [(entry, ChangeTracker(self._mesh, entry.value)) for entry in data]
        self._rows = rows_in(*(entry.value for entry, _ in self._data))
        self._sign_assemblers: dict[str, FunctionalAssembler] = {}

    def at_construction(self) -> None:
        """Check the arguments that can be checked before a solve.

        Expressions of Functions are skipped, since those may be unknowns that have no value yet.
        So are those with a `time_series`, since t may not yet lie within its table.
        """
        self._run(
            lambda v: isinstance(v, fd.Function) or not (extract_coefficients(v) or rows_in(v))
        )

    def before_use(self) -> None:
        """Check the arguments that have changed since they last passed.

        An expression that varies in space can be NaN although its inputs are finite. Finding that
        needs a kernel, and is left to `require_finite_data`.
        """
        for row in self._rows:
            require_present_row(row)
        self._run(lambda _: True)

    def _run(self, ready: Callable[[Expr], bool]) -> None:
        """Check each argument that has changed, and for whose value `ready` is true."""
        if self._measures.axisymmetric:
            _require_radius(self._mesh)
        for entry, changes in self._data:
            if ready(entry.value) and changes.changed():
                _require_finite_arrays(entry.name, entry.arrays, self._mesh)
                values = entry.uniform_value()
                if entry.is_uniform and values is None:
                    self._require_finite(entry)
                if entry.sign and not self._has_sign(entry, values):
                    self._require_finite(entry)
                    raise _wrong_sign(entry)
                changes.accept()

    @no_annotations
    def require_finite_data(self) -> None:
        """Raise for the first argument that is not finite, or whose derivative is not.

        This compiles kernels for every argument, so call it only after a solve has failed.
        """
        for row in self._rows:
            require_present_row(row)
        for entry, _ in self._data:
            self._require_finite(entry)
        for entry, _ in self._data:
            for field, derivative in _derivatives(entry.value):
                if not self._is_finite(derivative, entry):
                    raise not_finite(f"The derivative of {entry.name} in {field.name()}")

    def _require_finite(self, entry: NamedInput) -> None:
        if not self._is_finite(entry.value, entry):
            raise not_finite(entry.name)

    def _is_finite(self, value: Expr, entry: NamedInput) -> bool:
        """Return whether `value` is finite at all quadrature points at which `entry` is used."""
        if uniform_value(value) is not None:
            return True
        # A sum of squares would not do: the compiler cancels a square against a square root.
        size = sum(abs(value[index]) for index in np.ndindex(value.ufl_shape))
        form = _integral(size, entry, self._measures)
        return bool(np.isfinite(FunctionalAssembler(form).assemble()))

    def _has_sign(self, entry: NamedInput, values: np.ndarray | None) -> bool:
        """Return whether `entry` has its required sign, using the cheapest test that can tell.

        `values` is its value if that is uniform and known.
        """
        value, strict = entry.value, entry.sign == "positive"
        compare = operator.gt if strict else operator.ge
        if values is not None:
            if values.ndim < 2:
                return bool(compare(values, 0))
            slack = TENSOR_TOLERANCE * abs(values).max()
            least = np.linalg.eigvalsh(values).min() + (0 if strict else slack)
            return bool(abs(values - values.T).max() <= slack and compare(least, 0))
        if _bounded_by_nodes(value) and not anywhere(
            self._mesh.comm, ~compare(value.dat.data_ro, 0)
        ):
            return True
        if entry.name not in self._sign_assemblers:  # kept, as every nonlinear solve needs it
            valid = _definite(value, strict) if value.ufl_shape else compare(value, 0)
            form = _integral(ufl.conditional(valid, 0.0, 1.0), entry, self._measures)
            self._sign_assemblers[entry.name] = FunctionalAssembler(form)
        return self._sign_assemblers[entry.name].assemble() == 0


def data_of(weak_form: WeakForm, overrides: dict[str, Expr]) -> Iterator[NamedInput]:
    """Yield all data of a problem. `overrides` has the method's parameters that the user set."""
    data, everywhere = weak_form.data, weak_form.boundaries.everywhere
    dirichlet = weak_form.boundaries.all_dirichlet
    kappa_sign = "positive" if weak_form.model == "exact" else "positive or zero"
    yield NamedInput("a (the velocity)", data.a, cells=True, region=everywhere)
    yield NamedInput("kappa", data.kappa, cells=True, region=dirichlet, sign=kappa_sign)
    yield NamedInput("f", data.f, cells=True, region=())
    yield NamedInput("reaction", data.reaction, cells=True, region=())
    yield NamedInput("kinetics", data.kinetics, cells=True, region=())
    for c in weak_form.boundaries.conditions:
        yield NamedInput(c.name, c.value + c.supply, cells=False, region=c.region)
    for c in weak_form.boundaries.robin:
        yield NamedInput(
            f"The coefficient in {c.name}", c.transfer, False, c.region, "non-negative"
        )
    for interface in (side.interface for side in weak_form.interface_sides):
        if set(extract_domains(interface.resistance)) <= {weak_form.V.mesh()}:
            region = (interface.marker,)
            yield NamedInput(
                f"The resistance of the interface {interface.marker}",
                interface.resistance,
                False,
                region,
                "positive or zero",
            )
    for name, value in overrides.items():
        on_facets = name in ("beta", "gamma")
        sign = "non-negative" if name in ("tau", "gamma") else "positive"
        yield NamedInput(name, value, not on_facets, dirichlet if on_facets else (), sign)


def _derivatives(value: Expr) -> Iterator[tuple[fd.Function, Expr]]:
    """Yield the derivatives of `value` that can overflow, in each Function that may be an unknown.

    The infinite slope of a root at zero is left out: it is harmless if the Function is known.
    """
    if extract_type(value, BaseFormOperator) or not extract_type(
        value, (MathFunction, Division, Power)
    ):
        return
    for field in extract_coefficients(value):
        if not field.ufl_shape and field.ufl_element() in ufl.H1:
            yield field, expand_derivatives(ufl.diff(with_safe_roots(value), field))


def _require_radius(mesh: fd.MeshGeometry) -> None:
    """Raise if the first coordinate, the radius of an axisymmetric problem, is negative."""
    radii = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)[:, 0]
    least, greatest = value_range(mesh.comm, radii)
    if least < -AXIS_TOLERANCE * abs(greatest):
        raise ValueError(
            "axisymmetric=True takes the first coordinate as the radius, but the mesh has a "
            f"negative radius, {least:g}. Mesh only the half with x >= 0."
        )


def _integral(integrand: Expr, entry: NamedInput, on: Measures) -> Form:
    """Integrate over the cells and facets on which `entry` is evaluated."""
    cells = [on.cells(integrand)] if entry.cells else []
    return total([*cells, on.boundary(integrand, entry.region)])


def _bounded_by_nodes(value: Expr) -> bool:
    """Return whether `value` is a scalar Function that stays between its nodal values."""
    if not isinstance(value, fd.Function) or value.ufl_shape:
        return False
    element = value.ufl_element()
    return np.max(element.degree()) == (1 if element in ufl.H1 else 0)


def _definite(tensor: Expr, strict: bool) -> Expr:
    """Return the condition that a tensor is symmetric, and positive definite or semidefinite."""
    d, size = tensor.ufl_shape[0], ufl.sqrt(ufl.inner(tensor, tensor))
    scaled, skew = quotient(tensor, size), quotient(ufl.skew(tensor), size)
    # The eigenvalues of a symmetric tensor are positive if and only if its invariants are.
    invariants = [ufl.tr(scaled), ufl.tr(scaled) ** 2 - ufl.inner(scaled, scaled), ufl.det(scaled)]
    valid = ufl.inner(skew, skew) <= TENSOR_TOLERANCE**2
    for invariant in invariants[:d]:
        valid = ufl.And(valid, invariant > (0 if strict else -TENSOR_TOLERANCE))
    return valid


def require_finite_inputs(name: str, value: Expr, mesh: fd.MeshGeometry) -> None:
    """Raise if a Function or Constant in `value` contains NaN or infinity."""
    _require_finite_arrays(name, arrays(inputs(value)), mesh)


def _require_finite_arrays(name: str, values: Iterable[np.ndarray], mesh: fd.MeshGeometry) -> None:
    if anywhere(mesh.comm, not all(map(_all_finite, values))):
        raise not_finite(name)


def _all_finite(values: np.ndarray) -> bool:
    return np.count_nonzero(np.isfinite(values)) == values.size  # faster than all() for few entries


def not_finite(name: str) -> InvalidDataError:
    """Return the error for data that are not finite."""
    return InvalidDataError(
        f"{name} is NaN or infinite somewhere. Give finite values, and look for a division by "
        "zero, an overflow, or the root or logarithm of a negative number."
    )


def _wrong_sign(entry: NamedInput) -> InvalidDataError:
    sign = entry.sign
    if entry.value.ufl_shape:
        sign = "symmetric positive definite" + ("" if sign == "positive" else " or semidefinite")
    where = "in the domain" if entry.cells else "on its part of the boundary"
    return InvalidDataError(
        f"{entry.name} must be {sign} everywhere {where}, but is not; change its values."
        + entry.advice
    )
