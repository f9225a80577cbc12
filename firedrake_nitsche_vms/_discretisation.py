"""A problem's weak form, the checks on its data, and the equations that are built from it.

The steady solver and the time loop use a problem only through its `Discretisation`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape
from ufl.classes import Expr, Zero

from ._backend.real_space import is_real, twins_in, without_twins
from ._boundary.conditions import Boundaries
from ._checks.divergence_warning import DivergenceCheck
from ._checks.frozen_flow import FrozenFlowCheck
from ._checks.leaks import LeakWarnings
from ._checks.sinks import SinkCheck
from ._checks.values import NamedInput, ValueChecks, data_of
from ._checks.wall_value_warning import WallValueCheck, WallValueWarnings
from ._checks.walls import WallGeometry, require_data_on_walls
from ._common.changes import inputs
from ._common.copies import StableConstant
from ._forms.interface_terms import InterfaceSide
from ._forms.lumped_form import LumpedWeakForm
from ._forms.lumping import nodal_degree
from ._forms.measures import Measures, measures_for, total
from ._forms.parameters import parameters
from ._forms.sources import sources_depending_on
from ._forms.stability import TraceConstants
from ._forms.walls import is_polygon_of, on_true_area
from ._forms.weak_form import TimeDerivatives, WeakForm
from ._global import GlobalDiscretisation
from ._inputs.coefficients import Coefficients, Data, other_meshes, scalar, uniform_value
from ._inputs.spaces import degree_of
from ._inputs.walls import is_wall_of
from ._nonlinear import Equation, LinearEquation
from ._solvers import MatrixView


@dataclass(frozen=True)
class Arguments:
    """The arguments of `NitscheVMSProblem`, converted to UFL. None of them depends on the space."""

    data: Coefficients
    boundaries: Boundaries
    model: str
    #: The parameters that the user gave in place of our defaults, such as beta or tau.
    overrides: dict[str, Expr]
    #: Whether beta is the paper's proven bound.
    coercive: bool
    #: Whether a steady solve takes the weak form of the time steps: ``element_size="streamline"``.
    streamline: bool
    conservative: bool
    axisymmetric: bool
    quadrature_degree: int | None


class Discretisation:
    """The discrete problem for the user's arguments `given` on the space V.

    Only `in_system` passes `measures`, `interface_sides` and `reactants`.
    """

    def __init__(
        self,
        V: fd.FunctionSpace,
        given: Arguments,
        measures: Measures | None = None,
        interface_sides: Sequence[InterfaceSide] = (),
        reactants: Mapping[fd.Function, WeakForm] | None = None,
    ) -> None:
        self._given = given
        measures = measures or _own_measures(V, given)
        self._walls = [WallGeometry(V.mesh(), other) for other in measures.coupled_meshes]
        chosen = parameters(V, given.data, given.model, given.overrides, given.streamline)
        self._trace_constants = None
        if given.coercive:
            self._trace_constants = TraceConstants(V, given.data, given.boundaries, measures)
            chosen = replace(chosen, beta=self._trace_constants.proven_beta(chosen.shape_factor))
        self.weak_form = WeakForm(
            V,
            given.data,
            given.boundaries,
            measures,
            chosen,
            given.model,
            given.conservative,
            interface_sides,
            reactants or {},
        )
        if given.streamline:
            self.weak_form = _with_lumped_storage(self.weak_form)
        #: Every expression that the user gave, with its name.
        self.data = list(data_of(self.weak_form, given.overrides))
        self.values = ValueChecks(measures, [*self.data])
        # An interface's data live on two meshes, so the checks above cannot integrate them. They
        # are listed all the same, since they may jump in time.
        for side in interface_sides:
            self.data += [
                NamedInput("", term, cells=False, region=()) for term in side.interface.data
            ]
        # A *twin* stands in for an "R" Function of another mesh, and shares its memory.
        self._twins = [twin for entry in self.data for twin in twins_in(entry.value)]
        if self._twins:
            self.data = [replace(entry, value=without_twins(entry.value)) for entry in self.data]
        self.leaks = LeakWarnings(self.weak_form)
        self.wall_warnings = WallValueWarnings()
        self.V, self.measures, self.conservative = V, self.weak_form.measures, given.conservative
        self.test_function = fd.TestFunction(V)
        self._divergence = DivergenceCheck(self.weak_form)
        self._frozen_flow = FrozenFlowCheck(given.data.a)

    @cached_property
    def in_time(self) -> "Discretisation":
        """This problem with the weak form for a time derivative. The two share their checks."""
        given, weak_form = self._given, self.weak_form
        if given.streamline:
            return self
        if "tau" not in given.overrides:
            chosen = parameters(self.V, given.data, given.model, given.overrides, streamline=True)
            chosen = replace(chosen, beta=weak_form.parameters.beta)
            weak_form = replace(weak_form, parameters=chosen)
        transient = copy(self)
        transient.weak_form = _with_lumped_storage(weak_form)
        transient.measures = transient.weak_form.measures
        return transient

    def equation(
        self,
        u: fd.Function,
        time_derivatives: TimeDerivatives | None = None,
        mass_coefficient: Expr | None = None,
        check: Callable[[], None] | None = None,
    ) -> Equation:
        """Return the equation for `u`: the steady one, or that of a stage of a time step.

        `mass_coefficient` is the factor of `u` in its own time derivative. A stage can use Picard
        iteration only if it is given. `check` replaces `prepare` as the check on the data.
        """
        weak_form = self.weak_form
        w, trial = fd.TestFunction(weak_form.V), fd.TrialFunction(weak_form.V)
        has_kinetics = not isinstance(weak_form.data.kinetics, Zero)
        continuation = StableConstant(1.0) if has_kinetics else None
        rates = time_derivatives or TimeDerivatives()
        stiff = weak_form.stiff_terms(u, w, rates, continuation)
        if time_derivatives is None:
            picard = WeakForm.bilinear_form(weak_form)  # without any stiff terms of a subclass
        elif mass_coefficient is None:
            picard = None
        else:
            mass = weak_form.mass_term(mass_coefficient * trial, w)
            picard = total([mass, weak_form.operator(trial, w)])
        residual = total([weak_form.transport_terms(u, w, rates.own), stiff])
        sources = total(integral(rate) for rate, integral in sources_depending_on(weak_form, u))
        equation = Equation(
            u, residual, picard, stiff, continuation, check or self.prepare, sources
        )
        return equation.without_twins() if self._twins else equation

    def linear_equation(self, phi: fd.Function, transposed: bool = False) -> LinearEquation:
        """Return the steady equation for `phi` with all data taken as known, or its transpose."""

        def view(matrix: PETSc.Mat) -> MatrixView:
            if transposed:
                return MatrixView(matrix.transpose(PETSc.Mat()))
            return MatrixView(matrix, self._distance_downstream())

        weak_form, dirichlet = self.weak_form, bool(self.weak_form.boundaries.all_dirichlet)
        return LinearEquation(
            phi, weak_form.bilinear_form(), weak_form.linear_form, self.prepare, view, dirichlet
        )

    def solution_checks(
        self, u: fd.Function, unknowns: Iterable[fd.Function]
    ) -> Callable[[], None]:
        """Return a function that warns if the solution in `u` is likely to be unphysical.

        `unknowns` are all those of the same solve. Call the function after each steady solve, and
        at each output time.
        """
        sinks, unknowns = SinkCheck(self.weak_form, u), frozenset(unknowns)
        fields = {unknown for unknown in unknowns if not is_real(unknown)}
        coupled = bool(fields & set(inputs(self.weak_form.data.a)))
        wall_values = WallValueCheck(self.weak_form, u, self.wall_warnings)

        def check() -> None:
            sinks.check()
            self._divergence.check(u, coupled)
            self._frozen_flow.check(unknowns)
            wall_values.check()

        return check

    def final_checks(self, unknowns: Iterable[fd.Function]) -> None:
        """Give the warnings that must wait until a steady solve or a whole run is over."""
        self._frozen_flow.check_at_the_end(frozenset(unknowns))

    def enriched(self, extra: int) -> "Discretisation":
        """Return the same problem at a polynomial degree that is `extra` higher.

        It has the default parameters, as the user's own may be unstable at that degree. It
        integrates the kinetics like any other source.
        """
        self.require_no_interface("The error estimate")
        V, degree = self.weak_form.V, self._given.quadrature_degree
        data = self._given.data
        given = replace(
            self._given,
            data=replace(data, f=data.f + data.kinetics, kinetics=Zero()),
            overrides={},
            coercive=False,
            quadrature_degree=None if degree is None else degree + 2 * extra,
        )
        return Discretisation(fd.FunctionSpace(V.mesh(), "CG", degree_of(V) + extra), given)

    def in_system(
        self,
        measures: Measures,
        interface_sides: Sequence[InterfaceSide],
        reactants: Mapping[fd.Function, WeakForm],
        numbers: Set[fd.Function],
    ) -> "Discretisation":
        """Return this problem with a system's adjustments, which `_coupling` explains."""
        boundaries = self._given.boundaries.with_unknown_numbers(numbers)
        is_alone = not interface_sides and not reactants and not measures.coupled_meshes
        if is_alone and measures == self.measures and boundaries is self._given.boundaries:
            return self
        markers = [side.interface.marker for side in interface_sides]
        given = replace(self._given, boundaries=boundaries.with_interfaces(markers))
        wall = self.V.mesh()
        for bulk in measures.coupled_meshes:
            if is_wall_of(wall, bulk) and is_polygon_of(wall, bulk):
                data = on_true_area(given.data, wall, bulk, given.axisymmetric)
                given = replace(given, data=data)
        coupled = Discretisation(self.weak_form.V, given, measures, interface_sides, reactants)
        coupled.values.at_construction()
        return coupled

    def require_no_interface(self, action: str) -> None:
        """Raise if the problem has an interface, which only its system can solve for."""
        if self.weak_form.interface_sides:
            raise ValueError(
                f"{action} is for a problem by itself, but this one has the interface "
                f"{self.weak_form.interface_sides[0].interface.marker}. Solve its NitscheVMSSystem."
            )

    def require_fixed_penalty(self, unknowns: Iterable[fd.Function]) -> None:
        """Raise for ``beta="coercive"`` if that penalty would depend on one of the unknowns."""
        data = self._given.data
        if self._given.coercive and set(unknowns) & set(inputs(data.a, data.kappa)):
            raise ValueError(
                'beta="coercive" needs a and kappa without an unknown; leave out beta.'
            )

    def require_differentiable(self) -> None:
        """Raise if pyadjoint's tape is recording, and the data depend on a twin.

        The tape does not know that a twin equals the user's Function, so it would miss that
        dependence.
        """
        if self._twins and annotate_tape():
            raise ValueError(
                f'The data depend on {self._twins[0].name()}, which is in the "R" space of another '
                "mesh, and that cannot be differentiated. Make it on the problem's own mesh."
            )

    def scalar(self, name: str, value: Data) -> Expr:
        """Return a capacity or a stored amount as UFL, or raise."""
        return without_twins(scalar(name, value, self.V.mesh()))

    def require_finite_data(self) -> None:
        """Raise InvalidDataError for the first argument that is NaN or infinite, if any is."""
        self.values.require_finite_data()

    def update(self) -> None:
        """Recompute the penalty for ``beta="coercive"`` if the mesh, a or κ have changed."""
        self.require_differentiable()
        if self._trace_constants is not None:
            self._trace_constants.update()

    def prepare(self) -> None:
        """Check the present data, and `update` the penalty. Call this before any assembly."""
        self.values.before_use()
        for wall in self._walls:
            wall.check()
        self.leaks.check()
        self.update()

    def _distance_downstream(self) -> np.ndarray | None:
        """Return a·x at the nodes, if a is uniform and the coordinates have the same nodes as V."""
        V = self.weak_form.V
        a, x = uniform_value(self.weak_form.data.a), V.mesh().coordinates
        if a is None or not a.any() or x.ufl_element().sub_elements[:1] != [V.ufl_element()]:
            return None
        return x.dat.data_ro.reshape(-1, a.size) @ a


def _with_lumped_storage(weak_form: WeakForm) -> WeakForm:
    """Return the weak form for a time derivative, which is another one if there are kinetics."""
    if isinstance(weak_form.data.kinetics, Zero):
        return weak_form
    return LumpedWeakForm.like(weak_form)


def _own_measures(V: fd.FunctionSpace, given: Arguments) -> Measures:
    """Return the measures of a problem outside any system."""
    mesh, data = V.mesh(), given.data
    measures = measures_for(V, data, given.quadrature_degree, given.axisymmetric)
    if bulk := other_meshes(mesh, data.kappa, data.f, data.reaction, data.kinetics):
        return replace(measures, coupled_meshes=bulk)
    on_boundary = [x for condition in given.boundaries.conditions for x in condition.data]
    if walls := other_meshes(mesh, *on_boundary):
        require_data_on_walls(mesh, given.boundaries)
        measures = replace(measures, coupled_meshes=walls)
    if not isinstance(data.kinetics, Zero):
        measures = replace(measures, nodal_degree=nodal_degree(V, given.axisymmetric))
    return measures


#: What the steady solver and the time loop get for each unknown: the discretisation of a field, or
#: that of a number in the "R" space.
AnyDiscretisation = Discretisation | GlobalDiscretisation
