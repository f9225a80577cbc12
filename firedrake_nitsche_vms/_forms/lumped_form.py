"""The weak form in time of a problem with kinetics. This is ours, and is not in the paper.

The kinetics k are integrated at the nodes. If the time derivative S′ of the stored amount had
another mass matrix, a mode that alternates from node to node would react several times too fast.
So S′ and k enter only through the *imbalance* r = S′ − k − g at the nodes, where g = f − σu. It
vanishes wherever nothing is transported, and each node then follows its own ODE.

Plain mass lumping would cost much accuracy in a flow. So there the term

    (δw + τ a·∇w, Θ r)

is added at the nodes. With Θ = 1, δw restores the consistent mass matrix, and τ a·∇w completes the
residual in the stabilisation. Θ falls to 0 for a reaction that is faster than the flow through a
cell, which needs lumping to stay positive. The term vanishes for w = 1, so it conserves for any Θ.
For several species, the module `reactions` makes Θ a matrix. See "Kinetics" in docs/theory.md.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.classes import Expr, Form, RealValue, Zero

from .._inputs.coefficients import Coefficients
from .._inputs.roots import quotient
from .lumping import has_nodal_values, mass_correction
from .measures import total
from .parameters import kinetics_weight
from .reactions import Reactions, slopes_of
from .weak_form import TimeDerivatives, WeakForm

#: This replaces an infinite ratio of capacities. It is small enough not to overflow in Θ.
HUGE_RATIO = 1e20


@dataclass(frozen=True)
class LumpedWeakForm(WeakForm):
    """A `WeakForm` whose time derivative is integrated at the nodes, together with the kinetics."""

    @classmethod
    def like(cls, steady: WeakForm) -> "LumpedWeakForm":
        """Return the form with the data and the parameters of `steady`."""
        parts = {part.name: getattr(steady, part.name) for part in fields(steady)}
        parts["measures"] = replace(steady.measures, lumps_storage=True)
        return cls(**parts)

    def bilinear_form(self) -> Form:
        u, w = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        sink = _nodal_reaction(self.data) * u
        theta = kinetics_weight(self.total_damkohler(None))
        at_nodes = self._flow_terms(theta * sink, w) - self._correction(w) * sink
        return total([super().bilinear_form(), self.measures.nodes(at_nodes)])

    def mass_term(self, time_derivative: Expr, w: Expr) -> Form:
        """Return an empty form, since the time derivative is among the `stiff_terms`."""
        return Form([])

    def stored(self, amount: Expr, w: Expr | None = None) -> Form:
        return self.measures.nodes(amount if w is None else amount * (w + self._correction(w)))

    @cached_property
    def _in_stabilisation(self) -> Coefficients:
        data = self.data
        return replace(
            data,
            f=Zero() if has_nodal_values(data.f) else data.f,
            reaction=Zero() if has_nodal_values(data.reaction) else data.reaction,
        )

    def _at_nodes(self, w: Expr, u: Expr | None, rates: TimeDerivatives, factor: Expr) -> Form:
        source = _nodal_source(self.data, Zero() if u is None else u)
        net = rates.own - factor * self.data.kinetics
        # The residual has −(w, g) at the Gauss points, which equals −(w + δw, g) at the nodes.
        # Adding (δw, g) leaves −(w, g) at the nodes, as the imbalance needs.
        integrand = net * w + self._correction(w) * source
        if self.data.has_flow:
            integrand += self._flow_terms(self._weighted(net - source, u, rates, factor), w)
        return self.measures.nodes(integrand)

    def _flow_terms(self, imbalance: Expr, w: Expr) -> Expr:
        """Return (δw + τ a·∇w) times a weighted imbalance."""
        if not self.data.has_flow:
            return Zero()
        return self._correction(w) * imbalance + self._fine_scales(imbalance, w)

    def _correction(self, w: Expr) -> Expr:
        """Return δw. It is zero if the rule is that of a wall or of a higher degree."""
        if self.measures.nodal_degree != self.V.ufl_element().degree():
            return Zero()
        return mass_correction(w, self.V, self.measures.axisymmetric)

    def _weighted(
        self, imbalance: Expr, u: Expr | None, rates: TimeDerivatives, factor: Expr
    ) -> Expr:
        """Return this species' entry of Θ r."""
        if u is None or rates.by_unknown is None or not self.reactants:
            return kinetics_weight(factor * self.total_damkohler(u)) * imbalance
        taus, imbalances, instantaneous = {}, {}, []
        for v, form in self.reactants.items():
            capacity = ufl.as_ufl(rates.capacities.get(v, 1))
            if form.data.has_flow:
                taus[v] = factor * form.differentiable_parameters.transit_time
                sources = factor * form.data.kinetics + _nodal_source(form.data, v)
                imbalances[v] = rates.by_unknown.get(v, Zero()) - sources
            elif isinstance(capacity, Zero):
                instantaneous.append(v)
            else:
                # The species u takes its τ times its capacity to cross a cell. An immobile species
                # has that same time to react, so its τ is that time over its own capacity.
                ratio = _ratio(ufl.as_ufl(rates.capacities.get(u, 1)), capacity)
                taus[v] = factor * self.differentiable_parameters.transit_time * ratio
        kinetics = {v: form.data.kinetics for v, form in (*self.reactants.items(), (u, self))}
        slopes = slopes_of(kinetics, self.reactants, instantaneous)
        return Reactions(self.V.mesh(), slopes, taus).weighted(u, imbalance, imbalances)


def _ratio(capacity: Expr, other: Expr) -> Expr:
    """Return the ratio of two capacities, which is huge but finite where the `other` is zero."""
    if isinstance(other, RealValue):
        return capacity / other
    return ufl.conditional(ufl.eq(other, 0), HUGE_RATIO, quotient(capacity, other))


def _nodal_source(data: Coefficients, u: Expr) -> Expr:
    """Return g = f − σu, without a term that cannot be evaluated at the nodes."""
    return (data.f if has_nodal_values(data.f) else Zero()) - _nodal_reaction(data) * u


def _nodal_reaction(data: Coefficients) -> Expr:
    return data.reaction if has_nodal_values(data.reaction) else Zero()
