"""Measure from a solution whether the mesh resolves the boundary layer at a wall.

If it does, the consistent flux is close to the solution's own −κ ∂ₙφ. If it does not, the penalty
or the Robin condition supplies much of the flux. The difference of the two is called the
*mismatch*. It needs no steady state, so it also detects the thin layer after a sudden start.

A mismatch is harmless where the model accounts for the layer: at an outflow, and for the fitted
model at a reaction layer too. Such a layer is called *covered*. The *rate* of a layer is the
inverse of its thickness, as in `_forms.wall_flow`. The warnings themselves are in `flux_warnings`.
"""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from .._boundary.colouring import Colouring, is_sum_of_ids
from .._boundary.conditions import Piece
from .._boundary.facets import facet_nodes
from .._boundary.shared_kernels import weighted_pieces
from .._common.changes import ChangeTracker
from .._common.parallel import anywhere, longest_extent, value_range
from .._forms import terms
from .._forms.densities import conducted_density
from .._forms.geometry import trace_constant
from .._forms.interface_terms import InterfaceSide
from .._forms.wall_flow import ONE_WAY_FRACTION, WallFlow, by_vertex, flow_integrands
from .._forms.weak_form import WeakForm
from .._inputs.coefficients import uniform_value

#: A layer is unresolved if the mismatch exceeds this fraction of the flux. The flux is far more
#: accurate than the gradient: with a mismatch of up to 0.3 it was still right to about 1%.
MAX_MISMATCH = 0.35
#: A modelled layer is covered if it is this many times thinner than any layer that is not modelled.
COVERING_RATIO = 4
#: A jump in φ at the wall is ignored below this fraction of the range of φ.
SMALL_JUMP = 1e-3
#: It is also ignored below this fraction of |φ|, which the solver's tolerance can explain.
SOLVER_NOISE = 1e-7


class WallIntegrals(NamedTuple):
    """The result of `WallMismatch.measure`: integrals of magnitudes over the whole wall."""

    flux: float
    uncovered: float  # the part of the flux that crosses layers which the model does not cover
    mismatch: float  # the difference between the flux and −κ ∂ₙφ, on that part of the wall


class WallMismatch:
    """Measures the mismatch of the solution `phi` on one Dirichlet or Robin piece.

    It compiles at most one kernel. All ranks must call `measure`.
    """

    def __init__(self, weak_form: WeakForm, piece: Piece, phi: fd.Function) -> None:
        self._weak_form, self._piece, self._phi = weak_form, piece, phi
        self._comm = weak_form.V.comm
        self._geometry = ChangeTracker(weak_form.V.mesh(), weak_form.n)
        self._fitted = weak_form.model == "fitted" and piece.dirichlet
        self._integrals: fd.Cofunction | None = None

    def measure(self) -> WallIntegrals:
        """Return the integrals for the present solution, or zeros if all layers are covered."""
        if self._geometry.changed():
            self._length = longest_extent(self._weak_form.V.mesh())
            self.__dict__.pop("_normals", None)  # clears the cached property
            self._geometry.accept()
        if self._integrals is None and self._covered_for_uniform_data():
            return WallIntegrals(0, 0, 0)
        self._integrals = integrals = self._assembler.assemble(tensor=self._integrals)
        rows = integrals.dat.data_ro
        area, *sums = rows[rows[:, 0] > 0].T
        flux, mismatch, trace, wall_coefficient, *means = sums / area
        flow = WallFlow(*means)
        uncovered = self._uncovered(flow)
        # With the trace constant T, the mismatch divided by κT is about the jump in φ that the
        # cells fail to resolve.
        is_significant = uncovered & (abs(mismatch) > flow.kappa * trace * self._least_jump())
        # An unresolved layer hardly changes the flux if the wall's own resistance dominates, or if
        # suction brings most of the flux to the wall.
        with np.errstate(all="ignore"):
            conductance = flow.kappa * self._unmodelled_rate(flow)
            layer_fraction = self._layer_fraction(wall_coefficient, conductance)
            layer_fraction *= conductance / (conductance + self._suction(flow))
        mismatch *= np.fmin(2 * layer_fraction, 1)
        parts = [flux, np.where(uncovered, flux, 0), np.where(is_significant, mismatch, 0)]
        return WallIntegrals(*self._comm.allreduce(np.abs(parts) @ area))

    @cached_property
    def _assembler(self) -> Any:
        weak_form, piece, weight = self._weak_form, self._piece, 1
        if len(piece.patch) == 1 and is_sum_of_ids(piece.patch):  # share a kernel with other ids
            ((piece, weight),) = weighted_pieces(
                weak_form.boundaries, (*piece.patch,), Colouring(weak_form.V)
            )
        integrand = self._integrand(
            conducted_density(weak_form, piece, self._phi), self._wall_coefficient(piece)
        )
        return get_assembler(weak_form.measures.boundary(weight * integrand, piece.patch))

    def _integrand(self, flux: Expr, wall_coefficient: Expr) -> Expr:
        """Return the integrand for the averages around each vertex, in `measure`'s order."""
        weak_form = self._weak_form
        mismatch = flux + terms.conormal_derivative(self._phi, weak_form.data, weak_form.n)
        integrands = [flux, mismatch, trace_constant(weak_form.V), wall_coefficient]
        return by_vertex(weak_form, integrands + flow_integrands(weak_form, self._piece))

    def _wall_coefficient(self, piece: Piece) -> Expr:
        """Return the coefficient that `_layer_fraction` needs: here the Robin coefficient."""
        return piece.condition.transfer

    def _suction(self, flow: WallFlow) -> np.ndarray | float:
        """Return the speed at which the flow carries φ into a wall that has a given value."""
        return np.maximum(flow.outflow, 0) if self._piece.dirichlet else 0.0

    def _layer_fraction(
        self, wall_coefficient: np.ndarray, conductance: np.ndarray
    ) -> np.ndarray | float:
        """Return the layer's fraction of the resistance of the layer and the wall in series."""
        return 1.0 if self._piece.dirichlet else wall_coefficient / (wall_coefficient + conductance)

    def _covered_for_uniform_data(self) -> bool:
        """Return whether a, κ and σ are uniform and all their layers are covered.

        This test needs no kernel.
        """
        data = self._weak_form.data
        a, kappa, reaction = map(uniform_value, (data.a, data.kappa, data.reaction))
        if a is None or kappa is None or reaction is None or kappa.ndim:
            return False
        a_n = self._normals @ a * (not self._piece.wall)
        flow = WallFlow(a_n, abs(a_n), np.sqrt(a @ a), 0 * a_n, kappa, np.maximum(reaction, 0))
        return not anywhere(self._comm, self._uncovered(flow))

    @cached_property
    def _normals(self) -> np.ndarray:
        mask = self._weak_form.boundaries.markers.mask(self._piece.patch)
        return facet_nodes(self._weak_form.V, mask).normal

    def _least_jump(self) -> float:
        """Return the smallest jump in φ at the wall that counts as a layer."""
        least, greatest = value_range(self._comm, self._phi.dat.data_ro)
        return max(
            SMALL_JUMP * (greatest - least), SOLVER_NOISE * abs(least), SOLVER_NOISE * abs(greatest)
        )

    @np.errstate(all="ignore")  # where κ is zero
    def _uncovered(self, flow: WallFlow) -> np.ndarray:
        """Return for each vertex whether it may have a layer that the model does not cover.

        Strong flow through the wall counts in both directions. An outflow layer is modelled, and an
        inflow carries any layer away from the wall.
        """
        through_flow = np.where(
            abs(flow.outflow) > ONE_WAY_FRACTION * flow.crossing, abs(flow.outflow), 0
        )
        modelled = np.maximum(
            through_flow / flow.kappa, flow.reaction_rate() if self._fitted else 0
        )
        return (flow.kappa > 0) & ~(modelled > COVERING_RATIO * self._unmodelled_rate(flow))

    def _unmodelled_rate(self, flow: WallFlow) -> np.ndarray:
        """Return the rate of the layers that are not modelled, where those are thickest.

        A layer along a wall is thickest after the whole length of the domain.
        """
        rate = np.maximum(flow.along_rate(self._length), 1 / self._length)
        return rate if self._fitted else np.maximum(rate, flow.reaction_rate())


class KineticsMismatch(WallMismatch):
    """Measures the mismatch for Neumann data that depend on `u`, such as a wall reaction.

    The derivative of the data with respect to the unknown `u` takes the place of the Robin
    coefficient.
    """

    def __init__(self, weak_form: WeakForm, piece: Piece, phi: fd.Function, u: Expr) -> None:
        super().__init__(weak_form, piece, phi)
        self._u = u

    def _wall_coefficient(self, piece: Piece) -> Expr:
        return abs(expand_derivatives(ufl.diff(piece.condition.supply, self._u)))


class InterfaceMismatch(WallMismatch):
    """Measures the mismatch at an interface, whose resistance is in series with the layer."""

    def __init__(self, weak_form: WeakForm, side: InterfaceSide, phi: fd.Function) -> None:
        (piece,) = weak_form.boundaries.pieces_in((side.interface.marker,))
        super().__init__(weak_form, piece, phi)
        self._side = side

    @cached_property
    def _assembler(self) -> Any:
        integrand = self._integrand(self._side.flux, self._side.interface.resistance)
        return get_assembler(self._weak_form.on_interface(integrand, self._side, self._phi))

    def _layer_fraction(
        self, wall_coefficient: np.ndarray, conductance: np.ndarray
    ) -> np.ndarray | float:
        return 1 / (1 + wall_coefficient * conductance)
