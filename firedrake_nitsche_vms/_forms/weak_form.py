"""The weak form: the integrands of `terms`, each integrated over its part of the mesh.

`docs/theory.md` has it in formulas. Throughout, u is the trial function or the unknown, w is the
test function, and a `Piece` is a part of the boundary with one condition.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Form, Zero
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from .._boundary.colouring import Colouring
from .._boundary.conditions import Boundaries, Piece
from .._boundary.shared_kernels import joined_pieces
from .._inputs.coefficients import Coefficients
from .._inputs.roots import root
from .._inputs.spaces import degree_of
from . import terms
from .geometry import longest_edge, through_jacobian
from .interface_terms import InterfaceSide
from .measures import Measures, only_where, total, without_tsfc_optimisation
from .parameters import Parameters, fade, kinetics_weight, layer_speed
from .penalty_floor import penalty_lower_bound


@dataclass(frozen=True)
class TimeDerivatives:
    """The time derivatives of the stored amounts. The default is that of a steady state."""

    #: The time derivative in the equation that is being built.
    own: Expr = field(default_factory=Zero)
    #: The time derivative for each unknown, where a missing one is zero. This is None in
    #: `NitscheVMSProblem.residual`, which is not told those of other unknowns.
    by_unknown: Mapping[fd.Function, Expr] | None = field(default_factory=dict)
    #: The derivative of each stored amount with respect to its unknown. A missing one counts as 1.
    capacities: Mapping[fd.Function, Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class WeakForm:
    """All that defines a discrete problem, with methods that return its forms."""

    V: fd.FunctionSpace
    data: Coefficients
    boundaries: Boundaries
    measures: Measures
    parameters: Parameters
    model: str
    conservative: bool
    interface_sides: Sequence[InterfaceSide] = ()
    #: The species of a system on which the kinetics depend, each with the weak form that it has
    #: alone. It is empty if they depend on no species but this one.
    reactants: Mapping[fd.Function, "WeakForm"] = field(default_factory=dict)

    @property
    def n(self) -> Expr:
        """The outward normal."""
        return ufl.FacetNormal(self.V.mesh())

    @cached_property
    def differentiable_parameters(self) -> Parameters:
        """The parameters, written so that UFL can differentiate them in the mesh's coordinates."""
        given = vars(self.parameters).items()
        return Parameters(**{name: through_jacobian(p, self.V.mesh()) for name, p in given})

    def bilinear_form(self) -> Form:
        """Return the left-hand side."""
        u, w = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        cells = self._in_cells(u, w)
        if self._is_simplex and degree_of(self.V) > 1:
            cells = without_tsfc_optimisation(cells)
        return total([cells, self._on_boundary(u, w, across_kinds=self._is_simplex)])

    def linear_form(self) -> Form:
        """Return the right-hand side, in a form that can be assembled even if it is zero."""
        w = fd.TestFunction(self.V)
        boundary_load = self._boundary_load(w, across_kinds=self._is_simplex)
        kinetics = -self._at_nodes(w, None, TimeDerivatives(), 1)
        load = total([self._source(w), kinetics, boundary_load])
        return self.measures.cells(fd.Constant(0) * w) if load.empty() else load

    def residual(self, u: Expr, w: Expr, time_derivative: Expr) -> Form:
        """Return the left-hand side minus the right-hand side."""
        stiff = self.stiff_terms(u, w, TimeDerivatives(time_derivative, None))
        return total([self.transport_terms(u, w, time_derivative), stiff])

    def transport_terms(self, u: Expr, w: Expr, time_derivative: Expr) -> Form:
        """Return the residual without its `stiff_terms`."""
        return total([self.mass_term(time_derivative, w), self.operator(u, w), -self.load(w)])

    def stiff_terms(
        self, u: Expr, w: Expr, rates: TimeDerivatives, continuation: Expr | None = None
    ) -> Form:
        """Return the terms of the kinetics, of the interfaces and of the penalty floor.

        Picard iteration must not evaluate these terms at the previous iterate. `continuation` is a
        factor on the kinetics, which the nonlinear solver can lower to slow the reaction down.
        """

        def floor_term(piece: Piece) -> Expr:
            return self.penalty_floor(piece, u) * (u - piece.condition.value) * w

        forms = [
            self._at_nodes(w, u, rates, 1 if continuation is None else continuation),
            self._integrate_over(self.boundaries.pieces, floor_term, across_kinds=False),
        ]
        for side in self.interface_sides:
            symmetry = terms.conormal_derivative(w, self.data, self.n) * side.misfit
            forms.append(self.on_interface(w * side.flux - symmetry, side, u))
        return total(forms)

    def exchange_terms(self) -> list[Expr]:
        """Return the sources, sinks and boundary data, by which the field gains and loses."""
        on_boundary = [x for condition in self.boundaries.conditions for x in condition.data]
        return [self.data.f, self.data.kinetics, self.data.reaction, *on_boundary]

    def damkohler_in(self, u: Expr | None) -> Expr:
        """Return τ ∂k/∂u for the kinetics k, or zero if they do not depend on the Function `u`."""
        rate = self.data.kinetics
        if not isinstance(u, fd.Function) or u not in extract_coefficients(rate):
            return Zero()
        return self.differentiable_parameters.transit_time * expand_derivatives(ufl.diff(rate, u))

    def total_damkohler(self, u: Expr | None) -> Expr:
        """Return the Damköhler number Σ τ ∂k/∂v, summed over the species v in the kinetics.

        Each term has the τ and the kinetics k of v's own problem. All species of one reaction then
        have the same number.
        """
        species = self.reactants or {u: self}
        return sum(form.damkohler_in(v) for v, form in species.items())

    def on_interface(self, integrand: Expr, side: InterfaceSide, phi: Expr) -> Form:
        """Integrate over an interface, with `phi` for the field on this side."""
        if phi is not side.unknown:
            integrand = ufl.replace(integrand, {side.unknown: phi})
        measures = replace(self.measures, facet_degree=side.degree)
        return measures.interface(integrand, side.interface.marker, side.other)

    def operator(self, u: Expr, w: Expr) -> Form:
        """Return the paper's B(w, u)."""
        return total([self._in_cells(u, w), self._on_boundary(u, w)])

    def load(self, w: Expr) -> Form:
        """Return the right-hand side without the kinetics. It is empty if all data are zero."""
        return total([self._source(w), self._boundary_load(w)])

    def mass_term(self, time_derivative: Expr, w: Expr) -> Form:
        """Return (w + τ a·∇w, time_derivative)."""
        return self.measures.cells(time_derivative * w + self._fine_scales(time_derivative, w))

    def stored(self, amount: Expr, w: Expr | None = None) -> Form:
        """Return ∫ amount, or (w, amount), by the rule whose total the time steps conserve."""
        return self.measures.cells(amount if w is None else amount * w)

    def inflow(self, piece: Piece) -> Expr:
        """Return the speed at which fluid with the condition's value enters through `piece`."""
        is_closed = piece.wall or piece.outlet or not self.data.has_flow
        return Zero() if is_closed else terms.inflow(self.data.a, self.n)

    def outflow(self, piece: Piece) -> Expr:
        """Return the speed at which fluid leaves through `piece`."""
        return (
            Zero() if piece.wall or not self.data.has_flow else terms.outflow(self.data.a, self.n)
        )

    def normal_velocity(self, piece: Piece) -> Expr:
        """Return the velocity that carries φ out through `piece`: a·n, or 0 on a wall.

        In conservative form a wall with Dirichlet data keeps a·n, or it would not be consistent.
        """
        closed = piece.wall and not (self.conservative and piece.dirichlet)
        return Zero() if closed or not self.data.has_flow else ufl.dot(self.data.a, self.n)

    def layer_speed(self, piece: Piece) -> Expr:
        """Return κλ for the layer on `piece`. A negative reaction σ counts as zero."""
        data = self.data
        if isinstance(data.reaction, Zero):
            return self.outflow(piece)
        a_n = Zero() if piece.wall else ufl.dot(data.a, self.n)
        decay = ufl.max_value(data.reaction, 0)
        return layer_speed(a_n, data.normal_diffusivity(self.n), decay, root)

    def fade(self, piece: Piece) -> Expr:
        """Return the fitted model's factor θ on Nitsche's terms. For other models it is 1."""
        if self.model != "fitted" or isinstance(speed := self.layer_speed(piece), Zero):
            return ufl.as_ufl(1)
        return fade(
            speed, self.data.normal_diffusivity(self.n), self.differentiable_parameters.fading
        )

    def wall_weight(self, piece: Piece, w: Expr) -> Expr:
        """Return θ (κβw − κ ∂ₙw + γ a·∇w), which multiplies φ − φ_D."""
        nitsche = terms.nitsche_weight(w, self.data, self.n, self.differentiable_parameters.beta)
        return self.fade(piece) * (nitsche + self._outflow_term_weight(piece, w))

    def penalty_floor(self, piece: Piece, u: Expr) -> Expr:
        """Return the conductance to add on a wall where κ(u) is far below κ(φ_D)."""
        kappa_nodes = unique_pre_traversal(self.data.kappa)
        kappa_depends_on_u = extract_coefficients(u) and u in set(kappa_nodes)
        if not (piece.dirichlet and kappa_depends_on_u):
            return Zero()
        beta = self.differentiable_parameters.beta
        penalty = self.fade(piece) * self.data.normal_diffusivity(self.n) * beta
        present = penalty + self.layer_speed(piece) + self.inflow(piece)
        return ufl.max_value(penalty_lower_bound(penalty, u, piece.condition.value) - present, 0)

    def _in_cells(self, u: Expr, w: Expr) -> Form:
        """Return the part of B(w, u) in the cells."""
        data, measures = self.data, self.measures
        strong = terms.strong_operator(u, self._in_stabilisation, self.conservative, measures.div)
        return measures.cells(
            (terms.advection(u, w, data.a, self.conservative) if data.has_flow else 0)
            + terms.diffusion(u, w, data)
            + data.reaction * u * w
            + self._fine_scales(strong, w)
        )

    def _source(self, w: Expr) -> Form:
        """Return (w + τ a·∇w, f)."""
        return self.measures.cells(self.data.f * w + self._fine_scales(self._in_stabilisation.f, w))

    @property
    def _in_stabilisation(self) -> Coefficients:
        """The coefficients of the strong residual, as far as Gauss quadrature integrates it."""
        return self.data

    def _on_boundary(self, u: Expr, w: Expr, across_kinds: bool = False) -> Form:
        """Return the part of B(w, u) on the boundary."""
        pieces = [piece.homogeneous() for piece in self.boundaries.pieces]
        return self._integrate_over(pieces, lambda piece: self._on_piece(piece, u, w), across_kinds)

    def _boundary_load(self, w: Expr, across_kinds: bool = False) -> Form:
        """Return the part of the right-hand side on the boundary."""

        def integrand(piece: Piece) -> Expr:
            condition = piece.condition
            return self._boundary_value_weight(piece, w) * condition.value + w * condition.supply

        return self._integrate_over(self.boundaries.pieces, integrand, across_kinds)

    def _integrate_over(
        self, pieces: list[Piece], integrand: Callable[[Piece], Expr], across_kinds: bool
    ) -> Form:
        """Integrate over the pieces, which share kernels where they can.

        With `across_kinds`, pieces with different kinds of condition share a kernel too. That saves
        C code, but TSFC then processes Nitsche's terms once for each colour, which is a group of
        pieces that do not touch (see `shared_kernels`). That is worthwhile where those terms are
        simple: on simplices, and in a linear problem.
        """
        pieces = [piece for piece in pieces if not isinstance(integrand(piece), Zero)]
        return total(
            self.measures.boundary(only_where(part.where, integrand(part.piece)), part.piece.patch)
            for part in joined_pieces(pieces, Colouring(self.V), across_kinds)
        )

    def _at_nodes(self, w: Expr, u: Expr | None, rates: TimeDerivatives, factor: Expr) -> Form:
        """Return −(w + θ_k τ a·∇w, k) for the kinetics k times `factor`, by nodal quadrature."""
        if isinstance(self.data.kinetics, Zero):
            return Form([])
        rate = factor * self.data.kinetics
        theta = kinetics_weight(factor * self.total_damkohler(u))
        return -self.measures.nodes(rate * w + self._fine_scales(theta * rate, w))

    def _on_piece(self, piece: Piece, u: Expr, w: Expr) -> Expr:
        """Return the boundary part of B(w, u)."""
        integrand = self._boundary_value_weight(piece, w) * u
        if piece.dirichlet:
            integrand -= w * terms.conormal_derivative(u, self.data, self.n)
        if self.conservative:
            integrand += self.normal_velocity(piece) * w * u
        return integrand

    def _boundary_value_weight(self, piece: Piece, w: Expr) -> Expr:
        """Return the factor on φ minus the boundary value, in the residual on `piece`.

        That value is φ_D for a Dirichlet condition, φ_∞ for a Robin condition, and otherwise zero.
        """
        weight = (self.inflow(piece) + piece.condition.transfer) * w
        return weight + self.wall_weight(piece, w) if piece.dirichlet else weight

    def _fine_scales(self, residual: Expr, w: Expr) -> Expr:
        """Return the classical VMS term for one part of the strong residual."""
        if not self.data.has_flow:
            return Zero()
        a, tau = self.data.a, self.differentiable_parameters.tau
        if self.model != "exact":
            return terms.streamline_weight(w, a, tau) * residual
        P = degree_of(self.V)
        if P > 1 and not extract_domains(residual):  # UFL cannot differentiate a bare Constant
            return Zero()
        return terms.exact_weight(w, a, tau, P, self._h) * terms.leading_term(
            residual, P - 1, self._h
        )

    def _outflow_term_weight(self, piece: Piece, w: Expr) -> Expr:
        """Return what multiplies φ − φ_D in the paper's outflow term."""
        if not self.data.has_flow:
            return Zero()
        a, gamma, n = self.data.a, self.differentiable_parameters.gamma, self.n
        if self.model == "exact":  # at both ends, each measuring x along its own normal
            P = degree_of(self.V)
            return terms.exact_weight(w, a, gamma, P, self._h) * n[0] ** (P - 1)
        if piece.wall or isinstance(gamma, Zero):
            return Zero()
        return terms.streamline_weight(w, a, terms.on_outflow(gamma, a, n))

    @property
    def _is_simplex(self) -> bool:
        return self.V.mesh().ufl_cell().is_simplex

    @property
    def _h(self) -> Expr:
        return through_jacobian(longest_edge(self.V.mesh()), self.V.mesh())
