"""The weight Θ of `lumped_form`, for species that react with each other. This is ours.

For one species, Θ is the θ = 1 / (1 + Da²) of a steady solve. But a fast reaction between several
leaves some combinations of them unchanged, such as A − B in A + B → C, and the flow should carry
those as accurately as without it. So Θ is the matrix (I + G²)⁻¹, for the Damköhler numbers
Gᵢⱼ = τⱼ ∂kᵢ/∂uⱼ. The G of one reaction has rank one and the trace Da, which gives Θ = I − θ Da G.

Θ falls back on θ I, which is more diffusive, if a second reaction is fast too, and at a front.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Zero

from .._inputs.roots import quotient
from .._inputs.spaces import degree_of
from .geometry import to_centre
from .parameters import kinetics_weight

#: A node counts as lying at a front if the Damköhler numbers at the centre of its cell differ from
#: its own by this fraction.
FRONT = 0.125

#: The derivative of the kinetics of one species with respect to another, by row and then by column.
Slopes = dict[fd.Function, dict[fd.Function, Expr]]


def slopes_of(
    kinetics: Mapping[fd.Function, Expr],
    species: Iterable[fd.Function],
    instantaneous: Iterable[fd.Function],
) -> Slopes:
    """Return the derivatives of all `kinetics` with respect to `species`.

    The `instantaneous` ones among those follow the others at once, so that their own rates stay
    zero. Gaussian elimination removes them, which is the quasi-steady-state approximation.
    """
    species = list(species)
    slopes = {u: {v: _slope(k, v) for v in species} for u, k in kinetics.items()}
    for v in instantaneous:
        pivot_row = slopes.pop(v)
        pivot = pivot_row.pop(v)
        for row in slopes.values():
            entry = row.pop(v)
            if not isinstance(pivot, Zero):
                for other in row:
                    row[other] -= quotient(entry, pivot) * pivot_row[other]
    return slopes


@dataclass(frozen=True)
class Reactions:
    """The matrix G, from the `slopes` and the stabilisation parameter τ of each column."""

    mesh: fd.MeshGeometry
    slopes: Slopes
    taus: Mapping[fd.Function, Expr]

    def weighted(self, u: fd.Function, own: Expr, imbalances: Mapping[fd.Function, Expr]) -> Expr:
        """Return the entry of Θ r for the species `u`, which has the imbalance `own`."""
        damkohler = ufl.as_ufl(sum(self._entry(v, v) for v in self.taus))
        theta = kinetics_weight(damkohler)
        coupled = sum(self._entry(u, v) * r for v, r in imbalances.items())
        beyond_scalar = (1 - theta) * own - theta * damkohler * coupled  # the entry of (Θ − θ I) r
        fade = self._fade_for_second_reaction(theta) * self._fade_at_fronts()
        return theta * own + fade * beyond_scalar

    def _entry(self, u: fd.Function, v: fd.Function) -> Expr:
        """Return the entry of G in the row of `u` and the column of `v`."""
        return self.taus[v] * self.slopes[u][v]

    def _fade_for_second_reaction(self, theta: Expr) -> Expr:
        """Return a factor that falls from 1 to 0 as a second reaction becomes fast.

        The sum of G's principal minors of order two is about Da times the Damköhler number of that
        reaction. If that reaction is a growth, the 4 below keeps Θ from rising well above 1.
        """
        G, pairs = self._entry, combinations(self.taus, 2)
        minors = sum(G(u, u) * G(v, v) - G(u, v) * G(v, u) for u, v in pairs)
        return 1 / (1 + 4 * theta * minors**2)

    def _fade_at_fronts(self) -> Expr:
        """Return a factor that falls from 1 to 0 where G's diagonal changes much within a cell.

        At a front, the reactant that has run out differs from node to node. Θ would then jump
        between them, and values would go negative. For linear kinetics the factor is 1.
        """
        at_centre = {v: self._at_centre(v) for v in self.taus}
        size, change = 1, 0
        for v, tau in self.taus.items():
            slope = self.slopes[v][v]
            size += (tau * slope) ** 2
            if at_centre.keys() & set(extract_coefficients(slope)):
                change += (tau * (ufl.replace(slope, at_centre) - slope)) ** 2
        return 1 / (1 + (change / (FRONT**2 * size)) ** 2)

    def _at_centre(self, v: fd.Function) -> Expr:
        """Return the mean of `v` in the cell."""
        if self.mesh.is_piecewise_linear_simplex_domain() and degree_of(v.function_space()) == 1:
            return v + ufl.dot(ufl.grad(v), to_centre(self.mesh))  # which compiles faster
        return ufl.cell_avg(v)


def _slope(rate: Expr, v: fd.Function) -> Expr:
    """Return the derivative of `rate` with respect to the species `v`."""
    return Zero() if isinstance(rate, Zero) else expand_derivatives(ufl.diff(rate, v))
