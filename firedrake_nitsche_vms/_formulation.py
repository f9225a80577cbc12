"""The weak form: the terms, integrated where each belongs."""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr, Form, Zero
from ufl.domain import extract_domains

from . import _terms as terms
from ._boundaries import Boundaries
from ._coefficients import Coefficients, degree_of
from ._geometry import longest_edge
from ._measures import Measures, total
from ._parameters import Parameters


@dataclass(frozen=True)
class Formulation:
    """All that defines a discrete problem, checked and in UFL."""

    V: fd.FunctionSpace
    data: Coefficients
    boundaries: Boundaries
    measures: Measures
    parameters: Parameters
    beta: Expr
    exact: bool
    conservative: bool

    @property
    def n(self) -> Expr:
        """The outward normal."""
        return ufl.FacetNormal(self.V.mesh())

    def bilinear_form(self) -> Form:
        """Return the left-hand side."""
        return self.operator(fd.TrialFunction(self.V), fd.TestFunction(self.V))

    def linear_form(self) -> Form:
        """Return the right-hand side, in a form that can be assembled even if it is zero."""
        w = fd.TestFunction(self.V)
        load = self.load(w)
        return self.measures.cells(fd.Constant(0) * w) if load.empty() else load

    def operator(self, u: Expr, w: Expr) -> Form:
        """Return the paper's B(w, u)."""
        data, n, on = self.data, self.n, self.measures
        return total(
            [
                on.cells(
                    terms.advection(u, w, data.a, self.conservative)
                    + terms.diffusion(u, w, data)
                    + data.reaction * u * w
                    + self._fine_scales(terms.strong_operator(u, data, self.conservative), w)
                ),
                on.boundary(
                    terms.boundary_advection(u, w, data.a, n, self.conservative),
                    self.boundaries.everywhere,
                ),
                on.boundary(
                    terms.nitsche(u, w, data, n, self.beta) + self._layer_weight(w) * u,
                    self.boundaries.all_dirichlet,
                ),
                *(on.boundary(c.transfer * u * w, c.region) for c in self.boundaries.robin),
            ]
        )

    def load(self, w: Expr) -> Form:
        """Return the right-hand side, which is empty if all data are zero."""
        data, n, on, conditions = self.data, self.n, self.measures, self.boundaries
        carried_in = terms.inflow(data.a, n) * w
        weight = carried_in + terms.nitsche_weight(w, data, n, self.beta) + self._layer_weight(w)
        return total(
            [
                self.source(data.f, w),
                *(on.boundary(weight * c.value, c.region) for c in conditions.dirichlet),
                *(on.boundary(w * c.value, c.region) for c in conditions.neumann),
                *(
                    on.boundary((carried_in + c.transfer * w) * c.value, c.region)
                    for c in conditions.robin
                ),
            ]
        )

    def source(self, f: Expr, w: Expr) -> Form:
        """Return (w, f) with its share of the stabilisation, for a source or a time derivative."""
        return self.measures.cells(f * w + self._fine_scales(f, w))

    def _fine_scales(self, residual: Expr, w: Expr) -> Expr:
        """Return the classical VMS term for one part of the strong residual."""
        a, tau = self.data.a, self.parameters.tau
        if not self.exact:
            return terms.streamline_weight(w, a, tau) * residual
        P, h = degree_of(self.V), longest_edge(self.V.mesh())
        if P > 1 and not extract_domains(residual):  # UFL cannot differentiate a bare Constant
            return Zero()
        return terms.exact_weight(w, a, tau, P, h) * terms.leading_term(residual, P - 1, h)

    def _layer_weight(self, w: Expr) -> Expr:
        """Return what multiplies φ − φ_D in the paper's new term."""
        a, gamma, n = self.data.a, self.parameters.gamma, self.n
        if self.exact:  # at both ends, each measuring x along its own normal
            P, h = degree_of(self.V), longest_edge(self.V.mesh())
            return terms.exact_weight(w, a, gamma, P, h) * n[0] ** (P - 1)
        if isinstance(gamma, Zero):
            return gamma
        return terms.streamline_weight(w, a, terms.on_outflow(gamma, a, n))
