"""The outward fluxes through the boundary, as UFL.

These are consistent fluxes: they are what the boundary terms of the weak form give for the test
function 1. So they balance the sources to round-off. At an outflow layer that the mesh does not
resolve, they are also far more accurate than −κ ∂ₙφ. See "Fluxes" in docs/theory.md.
"""

from ufl.classes import Expr, Form

from .._boundary.colouring import Colouring
from .._boundary.conditions import Piece
from .._boundary.markers import Region
from .._boundary.shared_kernels import weighted_pieces
from .._forms.densities import diffusive_density
from .._forms.interface_terms import InterfaceSide
from .._forms.measures import total
from .._forms.weak_form import WeakForm


def advective_density(weak_form: WeakForm, piece: Piece, phi: Expr) -> Expr:
    """Return the outward advective flux per unit area: (a·n) φ, with φ_D for φ where it is given.

    On a wall with Dirichlet data, φ itself is used, as it is in the weak form.
    """
    carries_the_data = piece.dirichlet and not piece.wall
    return weak_form.normal_velocity(piece) * (piece.condition.value if carries_the_data else phi)


def interface_sides_in(weak_form: WeakForm, region: Region) -> list[InterfaceSide]:
    """Return the interfaces that lie in `region`.

    Their fluxes must be added to those of the pieces, which treat an interface as an insulated
    wall.
    """
    markers, found = weak_form.boundaries.markers, []
    for side in weak_form.interface_sides:
        marker = side.interface.marker
        if markers.covers(region, (marker,)):
            found.append(side)
        elif markers.overlap(region, (marker,)):
            raise ValueError(f"marker covers only a part of the interface {marker}; give it all.")
    return found


def flux_form(weak_form: WeakForm, phi: Expr, region: Region, advective: bool) -> Form:
    """Return the diffusive flux through `region`, plus the advective flux if requested."""
    forms = []
    for piece, weight in weighted_pieces(weak_form.boundaries, region, Colouring(weak_form.V)):
        density = diffusive_density(weak_form, piece, phi)
        if advective:
            density += advective_density(weak_form, piece, phi)
        forms.append(weak_form.measures.boundary(weight * density, piece.patch))
    for side in interface_sides_in(weak_form, region):
        side.require_current_values(phi)
        forms.append(weak_form.on_interface(side.flux, side, phi))
    return total(forms)
