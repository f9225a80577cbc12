"""The user's entry point: an advection-diffusion problem and all that can be asked of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Form, Zero

from ._boundary.conditions import Boundaries
from ._boundary.markers import Marker
from ._checks.layer_advice import warn_of_missing_sublayer
from ._checks.values import not_finite, require_finite_inputs
from ._common.changes import inputs, mark_as_written
from ._common.errors import InvalidDataError
from ._common.parallel import anywhere
from ._discretisation import Arguments, Discretisation
from ._forms.parameters import checked_overrides
from ._forms.stability import StabilityReport, stability_report
from ._forms.thickness import layer_thickness
from ._forms.weak_form import WeakForm
from ._inputs.coefficients import Data, as_expression, coefficients, flag, is_zero_number, scalar
from ._inputs.spaces import function_in, lagrange_space
from ._inputs.time_series import refuse_irksome
from ._nonlinear import SolverOptions, with_frozen_constants
from ._outputs.budget import Budget, Rates
from ._outputs.density import flux_density
from ._outputs.flux_terms import Flux, labelled_form
from ._outputs.fluxes import flux_form, interface_sides_in
from ._reconstruction import reconstruct
from ._solvers import SolveInfo
from ._state import ProblemState
from ._storage import WITHOUT_STORAGE, data_of_last_step
from ._time import Evolution, FieldInTime, Steps


class NitscheVMSProblem:
    r"""Advection-diffusion with weak Dirichlet data and variational multiscale stabilisation.

    .. math:: a \cdot \nabla\phi - \nabla \cdot (\kappa \nabla\phi) + \sigma\phi = f

    Coefficients and data may be numbers, tuples, arrays, Constants, Functions or UFL. If you change
    a Constant, a Function or the mesh's coordinates and solve again, nothing is recompiled.

    A *marker* names a part of the boundary. It is an id, a tuple of ids or ``"on_boundary"``. An
    extruded mesh also has ``"top"`` and ``"bottom"``, which ``"on_boundary"`` leaves out, as it
    does for ``DirichletBC``.

    **Name solid walls in** ``walls``. On a polygon that approximates a curved wall, and for nearly
    every computed velocity, :math:`a \cdot n` is slightly negative on half of the wall. If that
    boundary has no condition, fluid with :math:`\phi = 0` enters there, and you get a warning.

    Parameters
    ----------
    V
        A scalar continuous Lagrange space of any degree, or such a part of a mixed space.
    a
        The velocity.
    kappa
        The diffusivity: a scalar that is positive or zero, or a symmetric tensor with such
        eigenvalues. Where it is zero, Dirichlet data act on the inflow only.
    f
        The source.
    dirichlet
        ``{marker: value}``, imposed by Nitsche's method.
    neumann
        ``{marker: g}``, with :math:`\kappa\partial_n\phi = g` where :math:`a \cdot n \ge 0`
        and :math:`\kappa\partial_n\phi - (a \cdot n)\phi = g` where :math:`a \cdot n < 0`.
        A positive ``g`` flows into the domain.
    robin
        ``{marker: (alpha, ambient)}``, for heat transfer
        :math:`-\kappa\partial_n\phi = \alpha(\phi - \phi_\infty)`. Fluid that enters through
        this boundary brings the ambient value with it.
    walls
        A marker through which the flow carries nothing, whatever :math:`a \cdot n` is. A wall is
        insulated unless it has a condition. Its ``neumann`` or ``robin`` data give the whole flux.
    outlets
        A marker where the diffusive flux is zero, or is given by ``neumann`` or ``robin`` data,
        even where fluid flows back in.
    reaction
        The coefficient :math:`\sigma`, which is positive for decay.
    kinetics
        A further source, which is integrated with the nodes as quadrature points. Use it for fast
        reactions such as ``-k * A * B``. Above degree 1 it is refused on triangles, tetrahedra and
        prisms, and in axisymmetric problems.
    conservative
        Solve with :math:`\nabla \cdot (a\phi)` in place of :math:`a \cdot \nabla\phi`.
    axisymmetric
        The first coordinate is the radius, and the second, if any, runs along the axis. Give the
        data without any factor r. Fluxes are for the whole body, and the axis needs no condition.
    model
        ``"augmented"`` is the paper's method. ``"classical"`` lacks its outflow term, and
        ``"galerkin"`` is Nitsche's method without stabilisation. ``"fitted"`` is ours: where a
        boundary layer is too thin for the cell, it solves for the field outside the layer, and
        :meth:`reconstruct` adds the layer. ``"exact"`` is for one dimension. It returns the Nitsche
        projection of the true solution if ``a`` and ``kappa`` are constant, ``f`` has a lower
        degree than ``V`` and there is no reaction.
    beta
        Nitsche's penalty, an inverse length. ``None`` gives three times the constant of the trace
        inequality, and ``"coercive"`` gives the paper's proven bound. Or give any positive value.
    element_size
        The length :math:`h` in :math:`\tau_\mathrm{eff}` and :math:`\gamma_\mathrm{eff}`. The
        default is the longest edge, shortened on stretched cells. Wherever there is a time
        derivative, :math:`\tau_{1,a}` takes the cell's size along the flow instead, since modes
        could otherwise grow. ``"streamline"`` makes a steady solve do the same, so that time steps
        leave its solution at rest.
    tau_advective, tau_diffusive
        The limits :math:`\tau_{1,a}` and :math:`\tau_{1,d}` for linear elements, in place of
        :math:`h / 2|a|` and :math:`h^2 / 12\kappa`.
    tau, gamma
        Your own expressions for :math:`\tau_\mathrm{eff}` and :math:`\gamma_\mathrm{eff}`.
    quadrature_degree
        The degree of every integral. For elements of degree P on straight cells, the default is
        between 2P and 2P + 2.

    Raises
    ------
    ValueError, TypeError
        For bad input, on all ranks. Errors that depend on the values of Functions are raised by
        :meth:`solve`, before it solves.

    Examples
    --------
    A flow carries a unit source to an outflow layer that is a fiftieth of a cell thick. All that
    the source produces leaves by diffusion through the two ends.

    >>> V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    >>> problem = NitscheVMSProblem(V, 1, 1e-3, 1, dirichlet={"on_boundary": 0})
    >>> phi = problem.solve()
    >>> print(f"{problem.diffusive_flux(phi, 2):.2f}")
    1.00
    """

    def __init__(
        self,
        V: fd.FunctionSpace,
        a: Data,
        kappa: Data,
        f: Data = 0,
        *,
        dirichlet: Mapping[Any, Data] | None = None,
        neumann: Mapping[Any, Data] | None = None,
        robin: Mapping[Any, tuple[Data, Data]] | None = None,
        walls: Marker | None = None,
        outlets: Marker | None = None,
        reaction: Data = 0,
        kinetics: Data = 0,
        conservative: bool = False,
        axisymmetric: bool = False,
        model: str = "augmented",
        beta: Data = None,
        element_size: Data = None,
        tau_advective: Data = None,
        tau_diffusive: Data = None,
        tau: Data = None,
        gamma: Data = None,
        quadrature_degree: int | None = None,
    ) -> None:
        V = lagrange_space(V)
        mesh = V.mesh()
        conservative = flag("conservative", conservative)
        if flag("axisymmetric", axisymmetric) and (
            mesh.geometric_dimension > 2 or model == "exact"
        ):
            raise ValueError(
                'axisymmetric=True needs a mesh in r, or in r and z, and any model but "exact".'
            )
        coercive = isinstance(beta, str)
        if coercive and beta != "coercive":
            raise ValueError(f'beta is {beta!r}; give None, "coercive" or a positive value.')
        streamline = isinstance(element_size, str)
        if streamline and element_size != "streamline":
            raise ValueError(
                f'element_size is {element_size!r}; give None, "streamline" or a positive value.'
            )
        data = coefficients(mesh, a, kappa, f, reaction, kinetics)
        boundaries = Boundaries(mesh, dirichlet, neumann, robin, walls, outlets)
        overrides = checked_overrides(
            mesh,
            model,
            beta=None if coercive else beta,
            element_size=None if streamline else element_size,
            tau_advective=tau_advective,
            tau_diffusive=tau_diffusive,
            tau=tau,
            gamma=gamma,
        )
        given = Arguments(
            data=data,
            boundaries=boundaries,
            model=model,
            overrides=overrides,
            coercive=coercive,
            streamline=streamline,
            conservative=conservative,
            axisymmetric=bool(axisymmetric),
            quadrature_degree=quadrature_degree,
        )
        discretisation = Discretisation(V, given)
        discretisation.values.at_construction()
        self._state = ProblemState(discretisation)

    @property
    def tau_eff(self) -> Expr:
        """The weight of the residual in a cell, as UFL.

        For the exact model, this is the paper's τ.
        """
        return _zero_as_constant(self._weak_form.parameters.tau)

    @property
    def gamma_eff(self) -> Expr:
        """The weight of the outflow term, as UFL on facets.

        For the exact model, this is the paper's γ.
        """
        return _zero_as_constant(self._weak_form.parameters.gamma)

    @property
    def beta(self) -> Expr:
        """The penalty, as UFL on facets."""
        self._discretisation.update()
        return self._weak_form.parameters.beta

    @property
    def bilinear_form(self) -> Form:
        """The left-hand side, as UFL."""
        self._discretisation.require_no_interface("bilinear_form")
        self._discretisation.update()
        return self._weak_form.bilinear_form()

    @property
    def linear_form(self) -> Form:
        """The right-hand side, as UFL."""
        self._discretisation.require_no_interface("linear_form")
        self._discretisation.update()
        return self._weak_form.linear_form()

    @property
    def last_solve(self) -> SolveInfo | None:
        """The :class:`SolveInfo` of the last successful :meth:`solve`.

        It is ``None`` before the first one.
        """
        return self._state.last_solve

    def residual(self, u: Expr, w: Expr, *, time_derivative: Expr | None = None) -> Form:
        """Return the weak residual, for a nonlinear solver, a coupled system or a time stepper.

        Parameters
        ----------
        u, w
            The unknown and the test function. They may be components of a mixed space.
        time_derivative
            Irksome's ``Dt(u)``, or a difference quotient. It enters both the Galerkin term
            and the stabilised residual. The form then has the stabilisation of :meth:`evolve`.
        """
        self._discretisation.update()
        is_steady = time_derivative is None
        weak_form = self._weak_form if is_steady else self._discretisation.in_time.weak_form
        given = {
            "u": u,
            "w": w,
            "time_derivative": Zero() if is_steady else time_derivative,
        }
        for name, value in given.items():
            if not isinstance(value, Expr):
                raise TypeError(f"{name} is a {type(value).__name__}; give a UFL expression.")
            if as_expression(name, value, weak_form.V.mesh()).ufl_shape:
                raise ValueError(f"{name} is not a scalar; take one component with split().")
        refuse_irksome(given["time_derivative"], [e.value for e in self._discretisation.data])
        velocity_depends_on_u = set(inputs(weak_form.data.a)) & set(extract_coefficients(u))
        if not velocity_depends_on_u:
            self._discretisation.leaks.check()
        return weak_form.residual(u, w, given["time_derivative"])

    def solve(
        self,
        u: fd.Function | None = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        bounds: tuple[Data, Data] | None = None,
        keep_balance: bool = False,
    ) -> fd.Function:
        """Solve the steady problem.

        Without `u`, the problem is linear: every Function in the data keeps its present values, and
        the result is a new Function. If the data depend on the solution, pass the Function that
        stands for it as `u`.

        Parameters
        ----------
        u
            The initial guess, which is overwritten by the solution and returned. The solver is
            Newton's method with a line search. If that fails, continuation and Picard iteration are
            tried. If all fail, `u` keeps its values.
        solver_parameters, options_prefix
            As in Firedrake. Either one switches off the automatic choice of solver, except for
            options that only observe, such as ``snes_monitor``. See also :func:`solver_preset`.
        bounds
            ``(lower, upper)``, either of which may be ``None``. The nodal values stay in this
            range. They solve the variational inequality, which does not conserve φ.
        keep_balance
            Meet the bounds by fluxes between neighbouring nodes instead, so that the fluxes
            still balance the source. `solver_parameters` are then for the first, unbounded solve.

        Raises
        ------
        ValueError
            If the data are not valid now, the solution is not unique, or no field within the
            bounds balances the sources.
        firedrake.ConvergenceError
            If the solver fails.
        """
        self._discretisation.require_no_interface("solve()")
        state, options = self._state, SolverOptions.checked(solver_parameters, options_prefix)
        if u is None:
            if solver_parameters is not None and not solver_parameters:
                options = replace(options, algorithm={"mat_type": "aij"})  # Firedrake's defaults
            u, state.last_solve = state.linear_system.new_solution(options, bounds, keep_balance)
        else:
            solver = state.solver_for(function_in("u", u, self._weak_form.V))
            state.last_solve = solver.solve(options, {u: bounds}, keep_balance)[u]
            state.last_step = None
        return u

    def evolve(
        self,
        u: fd.Function,
        t: fd.Constant,
        dt: Data,
        *,
        end: Data,
        scheme: Any = None,
        capacity: Data = 1,
        storage: Data = None,
        bounds: tuple[Data, Data] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        budget: bool = False,
        progress: bool | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> Steps:
        """Advance `u` and `t` to `end`, and yield each output time.

        At an output time you may change `dt`, `u` or any data. If the data depend on `u`, each step
        is a nonlinear solve. If they jump at a known time, as ``conditional(t < 5, 1, 0)`` does,
        the step is split at that time.

        Parameters
        ----------
        u
            The initial values, and then the solution.
        t
            The Constant that stands for time in the data.
        dt
            The interval between output times, as a number or a Constant. Without a tolerance it is
            also the time step. The last interval is shortened to land on `end`.
        scheme
            One of Irksome's Runge-Kutta tableaux. The default is Alexander's scheme, which is
            second order and L-stable, and needs no Irksome.
        capacity
            The positive factor of the time derivative, such as ρc_p, porosity or depth. In
            conservative form the derivative is that of ``capacity * u``, unless the capacity
            depends on `u`.
        storage
            In place of `capacity`: the stored amount S per unit volume, as an expression in `u`,
            `t` and any data. The time derivative in the equation is then ∂S/∂t.
        bounds
            ``(lower, upper)``. After each step, fluxes between neighbouring nodes bring `u` into
            this range. They keep the stored amount.
        rtol, atol
            With either, the scheme and the steps between the output times are chosen automatically.
            They aim at an error below `atol`, or below `rtol` times the range of `u`.
        budget
            Keep a :class:`Budget`, as the attribute ``budget`` of what is returned.
        progress
            Show a progress bar. The default is to show one on a terminal.
        solver_parameters
            PETSc's options. Naming a Krylov method or a preconditioner replaces ours, and any
            ``snes_`` option but a monitor replaces our Newton's method with PETSc's.

        Returns
        -------
        Steps
            A generator of the output times. Nothing is computed until you iterate over it.

        Raises
        ------
        ValueError, firedrake.ConvergenceError
            If a step cannot be taken. `u` and `t` are then those of the last good step.
        """
        self._discretisation.require_no_interface("evolve()")
        if is_zero_number(capacity) and storage is None:
            raise InvalidDataError(f"capacity must be positive, but is zero.{WITHOUT_STORAGE}")
        state = self._state
        field = FieldInTime(
            state.discretisation, u, capacity, storage, bounds, atol, state.last_step
        )
        evolution = Evolution(
            [field], t, dt, scheme, rtol, budget, solver_parameters, state.steppers, state.note_step
        )
        return evolution.until(end, progress, of=u)

    def budget(self, phi_h: Expr) -> Budget:
        """Return the balance of a steady solution, in rates. It is not recorded for adjoints."""
        with self._output_of(phi_h) as phi:
            rates = Rates(self._weak_form, phi)
            return rates.steady_budget(self._require_finite(rates.now()))

    def diffusive_flux(self, phi_h: Expr, marker: Marker) -> float:
        r"""Return the integral of :math:`-\kappa\partial_n\phi` over `marker`; outward is positive.

        On a Dirichlet boundary this is the paper's improved flux. Where the flow leaves, it is
        accurate even if the mesh does not resolve the layer. Along a wall that is parallel to the
        flow, the cells must resolve the layer, or the flux can be off by orders of magnitude: see
        :func:`layered_mesh`. The same holds for a layer that a reaction causes, unless the model is
        ``"fitted"``. On other boundaries the flux follows from the boundary condition.

        Warns
        -----
        ResolutionWarning, VelocityWarning
            Once for each marker, if its cells are too thick for its layer, or if the divergence of
            a computed velocity spoils the flux. :meth:`total_flux` and :meth:`flux_density` give
            the same warnings.
        """
        return self._flux(phi_h, marker, advective=False)

    def total_flux(self, phi_h: Expr, marker: Marker) -> float:
        """Return the diffusive plus the advective flux through `marker`; outward is positive.

        Over the whole boundary it balances the source minus the reaction: always in conservative
        form, and otherwise for a solenoidal ``a`` that does not cross ``walls``.
        """
        return self._flux(phi_h, marker, advective=True)

    def flux_form(self, u: Expr, marker: Marker, *, total: bool = False) -> Form:
        """Return the UFL form in `u` whose value is :meth:`diffusive_flux`.

        With `total`, its value is :meth:`total_flux`. As a term of a :class:`GlobalEquation`, it
        gives a reservoir exactly what the field loses through `marker`.
        """
        self._discretisation.update()
        weak_form = self._weak_form
        region = weak_form.boundaries.markers.region("marker", marker)
        phi = scalar("u", u, weak_form.V.mesh())
        flux = Flux(self._state.standalone, weak_form, phi, region, flag("total", total))
        return labelled_form(flux)

    def flux_density(self, phi_h: Expr, marker: Marker) -> fd.Function:
        """Return the outward diffusive flux per unit area, on the nodes of `marker`.

        The Function is in ``V``, and zero at all other nodes. Its integral over `marker` is
        :meth:`diffusive_flux`, with the weight 2πr if the problem is axisymmetric. Like any
        projection, it oscillates beside a jump in the data. It is not recorded for adjoints.
        """
        weak_form = self._weak_form
        region = weak_form.boundaries.markers.region("marker", marker)
        with self._output_of(phi_h) as phi:
            pieces = weak_form.boundaries.pieces_in(region)
            density = flux_density(weak_form, phi, pieces, interface_sides_in(weak_form, region))
            self._require_finite(density.dat.data_ro)
            self._state.flux_warnings.check(phi, region)
        return density

    def layer_thickness(self, marker: Marker) -> float:
        r"""Return a ``thickness`` for :func:`layered_mesh` that resolves the layer on `marker`.

        It follows from the present ``a``, ``kappa``, ``reaction`` and ``kinetics``, without a
        solve, and covers shear, slip, stagnation, suction and reaction. It errs on the thin side.
        The number has an attribute ``growth``, by which :func:`layered_mesh` grades the layers.
        After a sudden start, take the lesser of this and :math:`\sqrt{\kappa\,\Delta t}`.
        """
        self._discretisation.values.before_use()
        weak_form = self._weak_form
        region, interior_ids = weak_form.boundaries.markers.with_interior("marker", marker)
        pieces = weak_form.boundaries.pieces_in(region)
        thickness = layer_thickness(weak_form, pieces, interior_ids)
        warn_of_missing_sublayer(weak_form, pieces, marker)
        return thickness

    def reconstruct(self, phi: fd.Function) -> Expr:
        """Return a solution of the fitted model with its boundary layers, as a UFL expression.

        It takes the Dirichlet value where the flow leaves, and where a reaction makes a layer.
        Evaluate it at points, interpolate it on a finer space, or draw it with ``plot_profile``.
        Call this again after `phi` or the data have changed. It is not recorded for adjoints.
        """
        weak_form = self._weak_form
        if weak_form.model != "fitted":
            raise ValueError(f'reconstruct needs model="fitted", but this is {weak_form.model!r}.')
        phi = function_in("phi", phi, weak_form.V)
        if annotate_tape():
            raise ValueError("reconstruct cannot be differentiated; pause_annotation() first.")
        self._discretisation.prepare()
        require_finite_inputs("phi", phi, weak_form.V.mesh())
        return reconstruct(weak_form, self._state.linear_system, phi)

    def stability_report(self) -> StabilityReport:
        """Return a printable report on the conditions of the paper's coercivity theorem."""
        self._discretisation.prepare()
        self._discretisation.values.require_finite_data()
        return stability_report(self._weak_form)

    def _flux(self, phi_h: Expr, marker: Marker, advective: bool) -> float:
        weak_form = self._weak_form
        region = weak_form.boundaries.markers.region("marker", marker)
        with self._output_of(phi_h) as phi:
            form = flux_form(weak_form, phi, region, advective)
            flux = self._require_finite(
                0.0 if form.empty() else fd.assemble(with_frozen_constants(form))
            )
            self._state.flux_warnings.check(phi, region, float(flux), advective)
        return flux

    @contextmanager
    def _output_of(self, phi_h: Expr) -> Iterator[Expr]:
        """Check a solution and the data, and set t to the time that the solution belongs to."""
        phi = scalar("phi_h", phi_h, self._weak_form.V.mesh())
        with data_of_last_step(self._state.last_step, phi):
            self._discretisation.prepare()
            mark_as_written(phi, self._weak_form.V.mesh().coordinates)
            yield phi

    def _require_finite(self, values: Any) -> Any:
        if anywhere(self._weak_form.V.comm, ~np.isfinite(np.asarray(values, float))):
            self._discretisation.values.require_finite_data()
            raise not_finite("phi_h")
        return values

    @property
    def _weak_form(self) -> WeakForm:
        return self._discretisation.weak_form

    @property
    def _discretisation(self) -> Discretisation:
        return self._state.discretisation


def state_of(problem: NitscheVMSProblem) -> ProblemState:
    """Return the state of a problem, for the parts of this package that are given one."""
    if not isinstance(problem, NitscheVMSProblem):
        raise TypeError(f"problem is a {type(problem).__name__}; give a NitscheVMSProblem.")
    return problem._state


def discretisation_of(problem: NitscheVMSProblem) -> Discretisation:
    """Return the discretisation that a problem has now."""
    return state_of(problem).discretisation


def _zero_as_constant(parameter: Expr) -> Expr:
    """Replace UFL's zero by a Constant, as it would leave the user's form empty."""
    return fd.Constant(0) if isinstance(parameter, Zero) else parameter
