"""The weight Θ of `lumped_form`, for species that react with each other. This is ours.

For one species, Θ is the θ = 1 / (1 + Da²) of a steady solve. But a fast reaction between several
leaves some combinations of them unchanged, such as A − B in A + B → C, and the flow should carry
those as accurately as without it. So Θ is the matrix (I + G²)⁻¹, for the Damköhler numbers
Gᵢⱼ = τ ∂kᵢ/∂uⱼ. The G of one reaction has rank one and the trace Da, which gives Θ = I − θ Da G.

Θ falls back on θ I, which is more diffusive, if a second reaction is fast too, and at a front.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from .parameters import kinetics_weight

#: A cell counts as lying at a front if the Damköhler numbers change across it by this fraction.
FRONT = 0.25


@dataclass(frozen=True)
class Reactions:
    """The `kinetics` of each species on `mesh`, and the time `tau` in their Damköhler numbers."""

    mesh: fd.MeshGeometry
    kinetics: Mapping[fd.Function, Expr]
    tau: Expr

    def weighted(self, rate: Expr, own: Expr, imbalances: Mapping[fd.Function, Expr]) -> Expr:
        """Return one species' entry of Θ r, from its kinetics `rate` and its `own` imbalance."""
        damkohler = self.tau * sum(_slope(k, v) for v, k in self.kinetics.items())
        theta = kinetics_weight(damkohler)
        coupled = self.tau * sum(_slope(rate, v) * r for v, r in imbalances.items())
        unchanged = (1 - theta) * own - theta * damkohler * coupled
        return theta * own + self._is_one_reaction(theta) * self._is_away_from_fronts() * unchanged

    def _is_one_reaction(self, theta: Expr) -> Expr:
        """Return a factor that falls from 1 to 0 as a second reaction becomes fast.

        The sum of G's principal minors of order two is about Da times the Damköhler number of that
        reaction. The 4 keeps Θ from exceeding 1 by more than a few per cent if it is a growth.
        """
        minors = sum(
            _slope(first, u) * _slope(second, v) - _slope(first, v) * _slope(second, u)
            for (u, first), (v, second) in combinations(self.kinetics.items(), 2)
        )
        return 1 / (1 + 4 * theta * (self.tau**2 * minors) ** 2)

    def _is_away_from_fronts(self) -> Expr:
        """Return a factor that falls from 1 to 0 where G's diagonal changes much within a cell.

        At a front, the reactant that has run out differs from node to node. Θ would then jump
        between them, and values would go negative. For linear kinetics the factor is 1.
        """
        slopes = [_slope(k, v) for v, k in self.kinetics.items()]
        changes = [
            sum(_slope(slope, v) * ufl.dot(ufl.grad(v), edge) for v in self.kinetics)
            for slope in slopes
            for edge in self._edges()
        ]
        size = 1 + self.tau**2 * sum(slope**2 for slope in slopes)
        return 1 / (1 + (self.tau**2 * sum(c**2 for c in changes) / (FRONT**2 * size)) ** 2)

    def _edges(self) -> list[Expr]:
        """Return the edges of the cell that meet at one of its vertices."""
        jacobian = ufl.Jacobian(self.mesh)
        return [jacobian[:, i] for i in range(self.mesh.topological_dimension)]


def _slope(expression: Expr, v: fd.Function) -> Expr:
    """Return the derivative of `expression` with respect to the species `v`."""
    return Zero() if isinstance(expression, Zero) else expand_derivatives(ufl.diff(expression, v))
