"""Estimate the error in a solution's values on a wall whose boundary layer the cells miss.

On a wall without Dirichlet data, the boundary condition gives a diffusive flux q. The *mismatch* is
the part of q that the solution's own gradient does not carry. A thin layer has to carry it instead,
and that takes a jump in the value of the mismatch divided by the layer's conductance. A
*conductance* is a flux per unit of value, such as κ divided by a thickness.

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
#: reaction if its flux vanishes with u. One with an ambient value does not, as the zero of a
#: temperature is arbitrary.
LEAST_DEPLETION = 0.1
#: The relative error of what the flow carries off along a membrane, over `Profile.coarseness`.
PROFILE_ERROR = 1.5


@dataclass(frozen=True)
class Wall:
    """A wall, with the form that integrates the input of `relative_error` around each vertex."""

    assembler: VectorAssembler
    piece: Piece | None  # None for the surface of a solid


def with_shared_kernel(weak_form: WeakForm, piece: Piece) -> tuple[Piece, Expr]:
    """Return a piece whose kernel other ids can use too, and a weight that selects `piece`."""
    if len(piece.patch) > 1 or not is_sum_of_ids(piece.patch):
        return piece, ufl.as_ufl(1)
    (shared,) = weighted_pieces(weak_form.boundaries, (*piece.patch,), Colouring(weak_form.V))
    return shared


def boundary_wall(weak_form: WeakForm, u: fd.Function, cells: CellMeans, piece: Piece) -> Wall:
    """Return the wall for a part of the boundary without Dirichlet data."""
    shared, weight = with_shared_kernel(weak_form, piece)
    flux = conducted_density(weak_form, shared, u)
    depends_on_u = u in set(extract_coefficients(flux))
    slope = expand_derivatives(ufl.diff(flux, u)) if depends_on_u else Zero()
    flux_at_zero = ufl.replace(flux, {u: fd.Function(weak_form.V)})
    integrand = weight * _integrand(weak_form, shared, u, cells, flux, slope, flux_at_zero)
    return Wall(VectorAssembler(on_wall(weak_form, integrand, shared)), piece)


def interface_wall(
    weak_form: WeakForm, u: fd.Function, cells: CellMeans, side: InterfaceSide
) -> Wall:
    """Return the wall for one side of an interface.

    The conductance of the other material is not known, and the safe guess for it is zero.
    """
    (piece,) = weak_form.boundaries.pieces_in((side.interface.marker,))
    planar = replace(weak_form, measures=replace(weak_form.measures, axisymmetric=False))
    integrand = _integrand(weak_form, piece, u, cells, side.flux)
    return Wall(VectorAssembler(planar.on_interface(integrand, side, u)), piece)


def solid_wall(weak_form: WeakForm, u: fd.Function, cells: CellMeans) -> Wall:
    """Return the wall that consists of the facets between cells at rest and cells with flow."""
    V = weak_form.V
    inward = inside_cell(terms.conormal_derivative(u, weak_form.data, weak_form.n), V.mesh())

    def extras(fluid: str, solid: str) -> list[Expr]:
        flux, mismatch = inward(solid), inward(solid) + inward(fluid)
        return [flux, mismatch, 0, 0, u(fluid), trace_constant(V)(fluid)]

    return Wall(VectorAssembler(on_solid(weak_form, cells, extras)), None)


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
    extras = [flux, mismatch, slope, flux_at_zero, u, trace_constant(weak_form.V)]
    return by_vertex(weak_form, extras + near_wall_integrands(weak_form, piece, cells))


@np.errstate(all="ignore")  # where κ is zero
def relative_error(wall: Wall, u: fd.Function, profile: Profile) -> float:
    """Estimate the error of `u` on the wall, over the range of `u`. All ranks must call this.

    The error is averaged with the magnitude of the flux as its weight, so that a small heated part
    of a long wall counts fully.
    """
    mesh = u.function_space().mesh()
    area, averages = vertex_averages(wall.assembler.assemble())
    flux, mismatch, slope, flux_at_zero, value, trace, *means = averages
    weights = area * abs(flux)
    total, squares = summed(u.comm, np.array([weights.sum(), weights @ abs(flux)]))
    if not squares > 0:
        return 0.0
    # A layer grows only along the part of the wall that has a flux.
    active_area, d = total**2 / squares, mesh.topological_dimension
    length = min(active_area ** (1 / (d - 1)) if d > 1 else np.inf, longest_extent(mesh))
    flow = NearWallFlow(*means).with_shear_of_cells()
    per_mismatch, per_flux = _missed_resistances(flow, slope, trace, length)
    errors = abs(mismatch) * per_mismatch
    if anywhere(u.comm, per_flux > 0):
        errors = np.maximum(errors, PROFILE_ERROR * profile.coarseness() * abs(flux) * per_flux)

    least, greatest = value_range(u.comm, u.dat.data_ro)
    scale = np.maximum(greatest - least, SOLVER_NOISE * abs(value))
    is_reaction = (slope > 0) & (abs(flux_at_zero) <= SOLVER_NOISE * abs(flux))
    # flux / slope is u for a reaction of first order, and less for a higher order.
    concentration = np.where(is_reaction, np.minimum(abs(value), abs(flux / slope)), 0)
    scale = np.maximum(scale, LEAST_DEPLETION * concentration)
    return float(summed(u.comm, weights @ np.where(flow.kappa > 0, errors / scale, 0)) / total)


def _missed_resistances(
    flow: NearWallFlow, slope: np.ndarray, trace: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors in the value per unit of mismatch, and per unit of a membrane's flux.

    The second is for a profile that is not resolved at all. It is zero on other walls.
    """
    # An eddy diffusivity grows as the cube of the distance. Its rate is where it has doubled κ.
    eddy_rate = np.cbrt(flow.eddy_ratio()) / flow.depth
    rates = [flow.along_rate(length), flow.reaction_rate(), flow.suction_rate(), eddy_rate]
    thickness = np.minimum(1 / np.max(rates, axis=0), length)

    def removal(depth: np.ndarray) -> np.ndarray:
        """The conductance by which flow and reaction empty a layer that has this depth."""
        return ((flow.slip + flow.shear * depth) / length + flow.reaction) * depth

    suction = np.maximum(flow.outflow, 0)
    at_wall = np.maximum(suction + slope, 0)
    of_layer = removal(thickness) + flow.kappa * np.maximum(eddy_rate, 1 / length)
    of_cell = removal(flow.depth) + flow.kappa * flow.eddy_ratio() / flow.depth
    in_first_cell = of_cell / (at_wall + of_cell + flow.kappa * trace)
    # A membrane sends back more of what the suction brings than the layer removes. Its value then
    # depends on what the flow along it carries off, most of which lies beyond the first cell.
    sent_back = np.clip(-slope - of_layer, 0, suction) / (suction + of_layer)
    carried_off = removal(thickness) / (suction + of_layer)
    return in_first_cell / (at_wall + of_layer), sent_back * carried_off / (at_wall + of_layer)
