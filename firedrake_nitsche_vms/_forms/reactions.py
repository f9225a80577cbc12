"""The weight Θ of `lumped_form`, for species that react with each other. This is ours.

For one species, Θ is the θ = 1 / (1 + Da²) of a steady solve. But a fast reaction between several
leaves some combinations of them unchanged, such as A − B in A + B → C, and the flow should carry
those as accurately as without it. So Θ is the matrix (I + G²)⁻¹, for the Damköhler numbers
Gᵢⱼ = τⱼ ∂kᵢ/∂uⱼ. The G of one reaction has rank one and the trace Da, which gives Θ = I − θ Da G.

Θ falls back on θ I, which is more diffusive, if a second reaction is fast too, and at a front.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Zero

from .._inputs.spaces import degree_of
from .geometry import to_centre
from .parameters import kinetics_weight

#: A node counts as lying at a front if the Damköhler numbers at the centre of its cell differ from
#: its own by this fraction.
FRONT = 0.125


@dataclass(frozen=True)
class Reactions:
    """The `kinetics` k and the stabilisation parameters τ of the reacting species on `mesh`."""

    mesh: fd.MeshGeometry
    kinetics: Mapping[fd.Function, Expr]
    taus: Mapping[fd.Function, Expr]

    def weighted(self, rate: Expr, own: Expr, imbalances: Mapping[fd.Function, Expr]) -> Expr:
        """Return one species' entry of Θ r, from its kinetics `rate` and its `own` imbalance."""
        damkohler = sum(self._entry(k, v) for v, k in self.kinetics.items())
        theta = kinetics_weight(damkohler)
        coupled = sum(self._entry(rate, v) * r for v, r in imbalances.items())
        beyond_scalar = (1 - theta) * own - theta * damkohler * coupled  # the entry of (Θ − θ I) r
        return (
            theta * own
            + self._fade_for_second_reaction(theta) * self._fade_at_fronts() * beyond_scalar
        )

    def _entry(self, rate: Expr, v: fd.Function) -> Expr:
        """Return the entry of G in the row of the kinetics `rate` and the column of `v`."""
        return self.taus[v] * _slope(rate, v)

    def _fade_for_second_reaction(self, theta: Expr) -> Expr:
        """Return a factor that falls from 1 to 0 as a second reaction becomes fast.

        The sum of G's principal minors of order two is about Da times the Damköhler number of that
        reaction. If that reaction is a growth, the 4 below keeps Θ from rising well above 1.
        """
        entry = self._entry
        minors = sum(
            entry(first, u) * entry(second, v) - entry(first, v) * entry(second, u)
            for (u, first), (v, second) in combinations(self.kinetics.items(), 2)
        )
        return 1 / (1 + 4 * theta * minors**2)

    def _fade_at_fronts(self) -> Expr:
        """Return a factor that falls from 1 to 0 where G's diagonal changes much within a cell.

        At a front, the reactant that has run out differs from node to node. Θ would then jump
        between them, and values would go negative. For linear kinetics the factor is 1.
        """
        at_centre = {v: self._at_centre(v) for v in self.kinetics}
        size, change = 1, 0
        for v, k in self.kinetics.items():
            slope = _slope(k, v)
            size += (self.taus[v] * slope) ** 2
            if at_centre.keys() & set(extract_coefficients(slope)):
                change += (self.taus[v] * (ufl.replace(slope, at_centre) - slope)) ** 2
        return 1 / (1 + (change / (FRONT**2 * size)) ** 2)

    def _at_centre(self, v: fd.Function) -> Expr:
        """Return about the value of `v` at the cell's centre, within the range of its nodes."""
        if self.mesh.is_piecewise_linear_simplex_domain() and degree_of(v.function_space()) == 1:
            return v + ufl.dot(ufl.grad(v), to_centre(self.mesh))  # which compiles faster
        return ufl.cell_avg(v)


def _slope(rate: Expr, v: fd.Function) -> Expr:
    """Return the derivative of `rate` with respect to the species `v`."""
    return Zero() if isinstance(rate, Zero) else expand_derivatives(ufl.diff(rate, v))
