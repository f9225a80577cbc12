"""Measure the discretisation error in a computed velocity's divergence, and its effects.

The divergence is measured weakly, as D(w) = ∮ a·n w − ∫ a·∇w for each basis function w, with
a·n = 0 on walls. This includes the jumps of a discontinuous velocity, such as the gradient of a
hydraulic head. It acts as a *false source*:

- In advective form, the fluxes and sources of a solution u are out of balance by D(u).
- In conservative form they balance, but u itself changes where it should be carried unchanged.

A divergence that is *physical*, as in a gas, an electric field or at a well, has the same sign over
large regions. A discretisation error changes sign from cell to cell. That tells the two apart.

A velocity that is *coupled* to the unknowns is often a drift, whose real divergence can have any
pattern, as in chemotaxis. So it counts as physical unless its own equation makes it weakly
divergence-free, as that of a hydraulic head does.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature
from firedrake.assemble import get_assembler
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Zero

from .._backend.assembly import VectorAssembler
from .._boundary.facets import is_on_facets
from .._boundary.markers import union
from .._common.changes import ChangeTracker
from .._common.parallel import anywhere, value_range
from .._forms.weak_form import WeakForm
from .._inputs.spaces import degree_of

#: Variations below this fraction of |u| may be the error of the linear solver.
SOLVER_NOISE = 1e-6
#: The *coherence* is the fraction of the divergence that is left after averaging over a coarse
#: grid. Above this coherence, the divergence is physical.
MIN_COHERENCE = 0.25
#: A well can be hidden by larger errors elsewhere. So the divergence is also physical if inflow and
#: outflow differ by this fraction.
WELL_NET_FLOW = 0.15
#: With such a net flow, this lower coherence is enough for the divergence to count as physical.
WELL_COHERENCE = 0.04
#: A flow is weakly divergence-free if the linear hat functions inside the domain see less than this
#: fraction of its divergence. Quadrature, and the error of a time step, leave a little.
MAX_WEAK_REMAINDER = 0.1
#: The number of the coarse grid's intervals along each side of the box around the mesh.
COARSE_INTERVALS = 3


class WeakDivergence:
    """Measures the weak divergence and its effects, which are cached until `a` changes."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form, self._V, self._comm = weak_form, weak_form.V, weak_form.V.comm
        self._velocity_functions = extract_coefficients(weak_form.data.a)
        # What is known of the present velocity. None stands for what has not been computed yet.
        self._suspects: set[fd.Function] = set()
        self._is_physical: bool | None = None
        self._weak_integrals: np.ndarray | None = None
        # What is known of the present velocity and diffusivity.
        self._diagonal: np.ndarray | None = None
        self._transport = 0.0

    def is_suspect(self, u: Expr, coupled: bool = False) -> bool:
        """Return whether the present velocity may have a spurious divergence.

        Call this before the other methods, as it clears their outdated results. It compiles no
        kernel. Any divergence counts as physical in one dimension, and if the velocity depends on
        the unknown `u`, as in Burgers' equation. With `coupled`, a velocity that depends on `u` is
        still suspect for its other Functions, as a buoyant flow is for its pressure.
        """
        if (
            not self._velocity_functions
            or (u in set(self._velocity_functions) and not coupled)
            or self._V.mesh().topological_dimension == 1
        ):
            return False
        if self._velocity_changes.changed():
            self._suspects = {
                function
                for function in self._velocity_functions
                if any(map(_may_have_divergence_error, function.subfunctions))
            }
            self._is_physical = self._weak_integrals = None
            self._velocity_changes.accept()
        is_suspect = bool(self._suspects - {u})
        if is_suspect and self._operator_changes.changed():
            self._diagonal, self._transport = None, 0.0
            self._operator_changes.accept()
        return is_suspect

    def false_source(self, u: fd.Function) -> float:
        """Return D(u − ū), where ū is the mean of u over the inflow. It is zero for a uniform u."""
        deviation = self._deviation(u)
        source, bound = self._comm.allreduce(
            np.array([self._divergence @ deviation, abs(self._divergence) @ abs(u.dat.data_ro)])
        )
        return float(source) if abs(source) > SOLVER_NOISE * bound else 0.0

    def boundary_transport(self, u: fd.Function) -> float:
        """Return ∮ |a·n| |u − ū|: the advective flux through the boundary, without signs."""
        deviation = self._deviation(u)
        return float(self._comm.allreduce(abs(self._crossing) @ abs(deviation)))

    def transport_inside(self, u: fd.Function) -> float:
        """Return the greater of the diffusive and the advective transport within the domain."""
        self._u.dat.data_wo[:] = u.dat.data_ro
        sums = self._transport_assembler.assemble().sum(axis=0)
        dissipation, advection = self._comm.allreduce(sums)
        least, greatest = value_range(self._comm, u.dat.data_ro)
        # Between two walls with Dirichlet data, ∫ κ |∇u|² is the flux times their difference.
        # ∫ |a·∇u| counts the advected amount twice: where the flow picks it up, and where the flow
        # deposits it.
        self._transport = max(dissipation / ((greatest - least) or 1), advection / 2)
        return self._transport

    def last_transport_inside(self) -> float:
        """Return the latest result of `transport_inside`, or zero if a or κ have changed since."""
        return self._transport

    def false_change(self, u: fd.Function) -> float:
        """Estimate the greatest change of u at a node, by one Jacobi step for the source u D(w)."""
        if self._diagonal is None:
            self._diagonal = self._diagonal_assembler.assemble().dat.data_ro.copy()
        active = self._diagonal > 0
        changes = abs(self._divergence * u.dat.data_ro)[active] / self._diagonal[active]
        return max(value_range(self._comm, changes)[1], 0)

    def is_physical(self) -> bool:
        """Return whether the divergence keeps its sign over large regions."""
        if self._is_physical is None:
            at_opening, is_inside = self._places(self._V, self._integrals())
            inside = np.where(is_inside, self._divergence, 0)
            averages = self._comm.allreduce(_coarse_sums(self._V, inside))
            total = self._comm.allreduce(abs(self._divergence[at_opening | is_inside]).sum())
            coherence = abs(averages).sum() / (total or 1)
            net, crossing = self._comm.allreduce(
                np.array([self._divergence.sum(), self._crossing.sum()])
            )
            is_well = abs(net) > WELL_NET_FLOW * crossing / 2 and coherence > WELL_COHERENCE
            too_coarse_to_tell = self._comm.allreduce(np.count_nonzero(is_inside)) < averages.size
            self._is_physical = bool(coherence > MIN_COHERENCE or is_well or too_coarse_to_tell)
        return self._is_physical

    def is_weakly_solenoidal(self) -> bool:
        """Return whether the divergence lies at the openings, or on scales below that of a cell.

        That is so for a flow from a Galerkin solution of div a = 0. Whatever its degree, D(w) is
        then zero for the linear hat functions w inside the domain.
        """
        V, integrals = self._V, self._integrals()
        if degree_of(V) > 1:
            V, assembler = self._linear_assembler
            integrals = assembler.assemble()
        _, is_inside = self._places(V, integrals)
        sums = np.array([abs(integrals[is_inside, 0]).sum(), abs(self._divergence).sum()])
        inside, total = self._comm.allreduce(sums)
        return bool(inside < MAX_WEAK_REMAINDER * total)

    def _places(self, V: fd.FunctionSpace, integrals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which nodes are on an opening, and which are in none of the cells along one.

        At an inlet or an outlet, the gradient of a hydraulic head has an error of one sign, which
        would look physical. If Nitsche's method imposed the head, the error fills those cells.
        """
        at_opening = is_on_facets(V, self._weak_form.boundaries.markers.mask(self._open_boundary))
        return at_opening, ~at_opening & (integrals[:, 3] == 0)

    @property
    def _divergence(self) -> np.ndarray:
        """D(w), for each basis function w that this rank owns."""
        return self._integrals()[:, 0]

    @property
    def _inflow(self) -> np.ndarray:
        """∮ max(−a·n, 0) w over the open boundary."""
        return self._integrals()[:, 1]

    @property
    def _crossing(self) -> np.ndarray:
        """∮ |a·n| w over the open boundary."""
        return self._integrals()[:, 2]

    def _integrals(self) -> np.ndarray:
        if self._weak_integrals is None:
            self._weak_integrals = self._divergence_assembler.assemble()
        return self._weak_integrals

    def _deviation(self, u: fd.Function) -> np.ndarray:
        """Return u minus its mean over the inflow, or minus its least value if nothing flows in."""
        values, weights = u.dat.data_ro, abs(self._inflow)
        weighted_sum, inflow = self._comm.allreduce(np.array([weights @ values, weights.sum()]))
        reference = weighted_sum / inflow if inflow > 0 else value_range(self._comm, values)[0]
        return values - reference

    @cached_property
    def _velocity_changes(self) -> ChangeTracker:
        return ChangeTracker(self._V.mesh(), self._weak_form.data.a)

    @cached_property
    def _operator_changes(self) -> ChangeTracker:
        return ChangeTracker(self._V.mesh(), self._weak_form.data.a, self._weak_form.data.kappa)

    @cached_property
    def _open_boundary(self) -> dict:
        """The part of the boundary through which the flow carries u."""
        weak_form = self._weak_form
        pieces = [
            p
            for p in weak_form.boundaries.pieces
            if not isinstance(weak_form.normal_velocity(p), Zero)
        ]
        if len(pieces) == len(weak_form.boundaries.pieces):  # the whole boundary needs one kernel
            return dict.fromkeys(weak_form.boundaries.everywhere, 1)
        return union(piece.patch for piece in pieces)

    @cached_property
    def _u(self) -> fd.Function:
        return fd.Function(self._V)

    @cached_property
    def _divergence_assembler(self) -> VectorAssembler:
        return self._assembler_on(self._V)

    @cached_property
    def _linear_assembler(self) -> tuple[fd.FunctionSpace, VectorAssembler]:
        V = fd.FunctionSpace(self._V.mesh(), "CG", 1)
        return V, self._assembler_on(V)

    def _assembler_on(self, V: fd.FunctionSpace) -> VectorAssembler:
        a, measures = self._weak_form.data.a, self._weak_form.measures
        w = fd.TestFunction(fd.VectorFunctionSpace(V.mesh(), V.ufl_element(), dim=4))
        a_n = ufl.dot(a, self._weak_form.n)
        # The components give D(w), the inflow, |a·n|, and a mark on the cells along the openings.
        crossing = a_n * w[0] + ufl.max_value(-a_n, 0) * w[1] + abs(a_n) * w[2]
        crossing += ufl.dot(ufl.grad(w[3]), self._weak_form.n)
        return VectorAssembler(
            measures.cells(-ufl.dot(a, ufl.grad(w[0])))
            + measures.boundary(crossing, self._open_boundary)
        )

    @cached_property
    def _transport_assembler(self) -> VectorAssembler:
        data, gradient = self._weak_form.data, ufl.grad(self._u)
        w = fd.TestFunction(fd.VectorFunctionSpace(self._V.mesh(), self._V.ufl_element(), dim=2))
        dissipation, advection = ufl.dot(gradient, data.kappa * gradient), ufl.dot(data.a, gradient)
        return VectorAssembler(
            self._weak_form.measures.cells(dissipation * w[0] + abs(advection) * w[1])
        )

    @cached_property
    def _diagonal_assembler(self) -> Any:
        """The diagonal of diffusion and of upwind advection, which is streamline diffusion."""
        data, mesh = self._weak_form.data, self._V.mesh()
        grad_u, grad_w = ufl.grad(fd.TrialFunction(self._V)), ufl.grad(fd.TestFunction(self._V))
        in_reference_cell = ufl.JacobianInverse(mesh) * data.a
        rate = ufl.sqrt(ufl.dot(in_reference_cell, in_reference_cell))
        crossing_time = ufl.conditional(rate > 0, 1 / rate, 0)
        advection = crossing_time * ufl.dot(data.a, grad_u) * ufl.dot(data.a, grad_w)
        form = self._weak_form.measures.cells(advection + ufl.dot(data.kappa * grad_u, grad_w))
        return get_assembler(form, diagonal=True)


def _may_have_divergence_error(function: fd.Function) -> bool:
    """Return False for a uniform Function, and for an H(div) Function without a divergence."""
    V = function.function_space()
    if V.ufl_element().family() == "Real":
        return False
    if V.ufl_element().mapping() == "contravariant Piola" and V.finat_element.cell.is_simplex():
        return anywhere(function.comm, _has_divergence(function))
    components = function.dat.data_ro.reshape(-1, V.block_size).T
    ranges = [value_range(function.comm, values) for values in components]
    return any(least < greatest for least, greatest in ranges)


def _has_divergence(function: fd.Function) -> np.ndarray:
    """Return whether an H(div) field has a divergence, for each cell that this rank owns.

    The Piola map only scales the divergence, so the reference cell's basis is enough to tell.
    """
    V = function.function_space()
    element, dimension = V.finat_element.fiat_equivalent, V.mesh().topological_dimension
    table = element.tabulate(
        1, create_quadrature(element.ref_el, 2 * element.degree()).get_points()
    )
    orders = np.eye(dimension, dtype=int).tolist()
    divergences = np.sum([table[tuple(order)][:, axis] for axis, order in enumerate(orders)], 0)
    dofs = function.dat.data_ro_with_halos[V.cell_node_list[: V.mesh().cell_set.size]]
    bounds = SOLVER_NOISE * abs(divergences).max() * abs(dofs).max(axis=1)
    return abs(dofs @ divergences).max(axis=1) > bounds


def _coarse_sums(V: fd.FunctionSpace, weights: np.ndarray) -> np.ndarray:
    """Return the sums of nodal `weights` times each multilinear hat function of a coarse grid."""
    mesh = V.mesh()
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, V.ufl_element()))
    nodes.interpolate(fd.SpatialCoordinate(mesh))
    hats = []
    for coordinate in nodes.dat.data_ro.T:
        least, greatest = value_range(mesh.comm, coordinate)
        position = COARSE_INTERVALS * (coordinate - least) / ((greatest - least) or 1)
        hats.append(np.maximum(1 - abs(position[:, None] - np.arange(COARSE_INTERVALS + 1)), 0))
    axes = "ijk"[: len(hats)]
    return np.einsum(f"n,{','.join('n' + axis for axis in axes)}->{axes}", weights, *hats)
