"""Estimate the error in a solution's values on a wall whose boundary layer the cells miss.

On a wall without Dirichlet data, the boundary condition gives a diffusive flux q. The *mismatch* is
the part of q that the solution's own gradient does not carry. A thin layer has to carry it instead,
and that takes a jump in the value of the mismatch divided by the layer's conductance. A
*conductance* is a flux per unit of value, such as κ divided by a thickness. A *resistance* is its
inverse.

The same holds at an interface, and on the surface of a solid inside the field, where q is the flux
on the other side. See "The warning of a wrong value" in docs/theory.md.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Zero

from .._backend.assembly import VectorAssembler
from .._boundary.colouring import Colouring, is_sum_of_ids
from .._boundary.conditions import Piece
from .._boundary.shared_kernels import weighted_pieces
from .._common.parallel import anywhere, longest_extent, summed, value_range
from .._forms import terms
from .._forms.densities import conducted_density
from .._forms.geometry import trace_constant
from .._forms.interface_terms import InterfaceSide
from .._forms.solids import inside_cell, on_solid
from .._forms.wall_flow import (
    CellMeans,
    NearWallFlow,
    by_vertex,
    near_wall_integrands,
    on_wall,
    vertex_averages,
)
from .._forms.weak_form import WeakForm
from .profile import Profile

#: Differences below this fraction of |u| may be the error of the solver.
SOLVER_NOISE = 1e-6
#: A slow wall reaction hardly changes a concentration, and nobody needs that change accurately. So
#: an error is compared with at least this fraction of the concentration. A wall counts as such a
#: reaction if its flux would be under half as large for u = 0. That leaves out the arbitrary zero
#: of a temperature.
LEAST_DEPLETION = 0.1
#: This times `Profile.coarseness` is the relative error of what the flow carries along a membrane.
PROFILE_ERROR = 1.5


@dataclass(frozen=True)
class Wall:
    """A wall, with the form that integrates the input of `relative_error` around each vertex."""

    assembler: VectorAssembler
    piece: Piece | None  # None for the surface of a solid


class Scratch:
    """The vectors that all walls of a field share, as each is as large as the mesh."""

    def __init__(self, V: fd.FunctionSpace) -> None:
        self.zero = fd.Function(V)
        self.outputs: dict[fd.FunctionSpace, fd.Cofunction] = {}


def with_shared_kernel(weak_form: WeakForm, piece: Piece) -> tuple[Piece, Expr]:
    """Return a piece whose kernel other ids can use too, and a weight that selects `piece`."""
    if len(piece.patch) > 1 or not is_sum_of_ids(piece.patch):
        return piece, ufl.as_ufl(1)
    (shared,) = weighted_pieces(weak_form.boundaries, (*piece.patch,), Colouring(weak_form.V))
    return shared


def boundary_wall(
    weak_form: WeakForm, u: fd.Function, cells: CellMeans, piece: Piece, scratch: Scratch
) -> Wall:
    """Return the wall for a part of the boundary without Dirichlet data."""
    shared, weight = with_shared_kernel(weak_form, piece)
    flux = conducted_density(weak_form, shared, u)
    depends_on_u = u in set(extract_coefficients(flux))
    slope = expand_derivatives(ufl.diff(flux, u)) if depends_on_u else Zero()
    flux_at_zero = ufl.replace(flux, {u: scratch.zero})
    integrand = weight * _integrand(weak_form, shared, u, cells, flux, slope, flux_at_zero)
    return Wall(VectorAssembler(on_wall(weak_form, integrand, shared), scratch.outputs), piece)


def interface_wall(
    weak_form: WeakForm, u: fd.Function, cells: CellMeans, side: InterfaceSide
) -> Wall:
    """Return the wall for one side of an interface.

    The conductance of the other material is not known. It is left out, since any conductance
    would make the estimated error smaller.
    """
    (piece,) = weak_form.boundaries.pieces_in((side.interface.marker,))
    planar = replace(weak_form, measures=replace(weak_form.measures, axisymmetric=False))
    integrand = _integrand(weak_form, piece, u, cells, side.flux)
    return Wall(VectorAssembler(planar.on_interface(integrand, side, u)), piece)


def solid_wall(weak_form: WeakForm, u: fd.Function, cells: CellMeans) -> Wall:
    """Return the wall that consists of the facets between cells at rest and cells with flow."""
    V = weak_form.V
    inward = inside_cell(terms.conormal_derivative(u, weak_form.data, weak_form.n), V.mesh())

    def first_columns(fluid: str, solid: str) -> list[Expr]:
        flux, mismatch = inward(solid), inward(solid) + inward(fluid)
        return [flux, mismatch, 0, 0, u(fluid), trace_constant(V)(fluid)]

    return Wall(VectorAssembler(on_solid(weak_form, cells, first_columns)), None)


def _integrand(
    weak_form: WeakForm,
    piece: Piece,
    u: fd.Function,
    cells: CellMeans,
    flux: Expr,
    slope: Expr = 0,
    flux_at_zero: Expr = 0,
) -> Expr:
    """Return the integrand for the outward diffusive `flux`, whose derivative in u is `slope`.

    `flux_at_zero` is what the flux would be for u = 0.
    """
    mismatch = flux + terms.conormal_derivative(u, weak_form.data, weak_form.n)
    first_columns = [flux, mismatch, slope, flux_at_zero, u, trace_constant(weak_form.V)]
    return by_vertex(weak_form, first_columns + near_wall_integrands(weak_form, piece, cells))


@np.errstate(all="ignore")  # where κ is zero
def relative_error(wall: Wall, u: fd.Function, profile: Profile) -> float:
    """Estimate the error of `u` on the wall, over the range of `u`. All ranks must call this.

    The error is averaged with the magnitude of the flux as its weight, so that a small heated part
    of a long wall counts fully.
    """
    mesh = u.function_space().mesh()
    area, averages = vertex_averages(wall.assembler.assemble())
    flux, mismatch, slope, flux_at_zero, value, trace_constants, *means = averages
    weights = area * abs(flux)
    total_flux, total_squared_flux = summed(u.comm, np.array([weights.sum(), weights @ abs(flux)]))
    if not total_squared_flux > 0:
        return 0.0
    # A layer grows only along the part of the wall that has a flux. Its area is (∫|q|)² / ∫q².
    active_area, d = total_flux**2 / total_squared_flux, mesh.topological_dimension
    length = min(active_area ** (1 / (d - 1)) if d > 1 else np.inf, longest_extent(mesh))
    flow = NearWallFlow(*means).with_shear_from_cell_speed()
    layer_resistance, membrane_resistance = _unresolved_resistances(
        flow, slope, trace_constants, length
    )
    errors = abs(mismatch) * layer_resistance
    if anywhere(u.comm, membrane_resistance > 0):
        flux_error = PROFILE_ERROR * profile.coarseness() * abs(flux)
        errors = np.maximum(errors, flux_error * membrane_resistance)

    least, greatest = value_range(u.comm, u.dat.data_ro)
    scale = np.maximum(greatest - least, SOLVER_NOISE * abs(value))
    is_reaction = (slope > 0) & (abs(flux_at_zero) <= abs(flux) / 2)
    # flux / slope is u for a reaction of first order, and less for a higher order.
    concentration = np.where(is_reaction, np.minimum(abs(value), abs(flux / slope)), 0)
    scale = np.maximum(scale, LEAST_DEPLETION * concentration)
    relative_errors = np.where(flow.kappa > 0, errors / scale, 0)
    return float(summed(u.comm, weights @ relative_errors) / total_flux)


def _unresolved_resistances(
    flow: NearWallFlow, slope: np.ndarray, trace_constants: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return two resistances that the cells miss, which turn a flux into an error in the value.

    The first is that of the layer inside the first cell, and multiplies the mismatch. The second
    is that of a membrane's profile if it is not resolved at all, and multiplies the flux. It is
    zero on other walls. κ times a trace constant is the conductance that a cell itself can give.
    """
    # An eddy diffusivity grows as the cube of the distance. Its rate is where it has doubled κ.
    eddy_rate = np.cbrt(flow.eddy_ratio()) / flow.depth
    rates = [flow.along_rate(length), flow.reaction_rate(), flow.suction_rate(), eddy_rate]
    thickness = np.minimum(1 / np.max(rates, axis=0), length)

    def removal(depth: np.ndarray) -> np.ndarray:
        """The conductance by which flow and reaction empty a layer that has this depth."""
        return ((flow.slip + flow.shear * depth) / length + flow.reaction) * depth

    suction = np.maximum(flow.outflow, 0)
    wall_conductance = np.maximum(suction + slope, 0)
    layer_conductance = removal(thickness) + flow.kappa * np.maximum(eddy_rate, 1 / length)
    cell_conductance = removal(flow.depth) + flow.kappa * flow.eddy_ratio() / flow.depth
    in_parallel = wall_conductance + cell_conductance + flow.kappa * trace_constants
    # This is near 1 if the layer is far thinner than the cell, and near 0 if it is resolved.
    missed_fraction = cell_conductance / in_parallel
    # A membrane rejects more of what the suction brings than the layer removes. Its value then
    # depends on what the flow along it sweeps away, most of which lies beyond the first cell.
    rejected = np.clip(-slope - layer_conductance, 0, suction)
    rejected_fraction = rejected / (suction + layer_conductance)
    swept_fraction = removal(thickness) / (suction + layer_conductance)
    conductance = wall_conductance + layer_conductance
    return missed_fraction / conductance, rejected_fraction * swept_fraction / conductance
