"""The outward diffusive flux per unit area on a part of the boundary, as UFL."""

import ufl
from ufl.classes import Expr

from .._boundary.conditions import Piece
from . import terms
from .weak_form import WeakForm


def diffusive_density(weak_form: WeakForm, piece: Piece, phi: Expr) -> Expr:
    """Return the outward diffusive flux per unit area on `piece`.

    On a Dirichlet boundary it is the paper's: −κ ∂ₙφ plus a conductance times φ − φ_D. Elsewhere
    the boundary condition gives it, with the Robin coefficient `transfer` and the Neumann flux
    `supply`.

    The weight θ of Nitsche's terms is 1, except in the fitted model, which uses θ to blend
    Nitsche's conductance with that of the layer, κλ. The penalty floor adds conductance where κ(φ)
    is far below κ(φ_D).
    """
    data, n, condition = weak_form.data, weak_form.n, piece.condition
    # The value is φ_D for a Dirichlet condition, φ_∞ for a Robin condition, and otherwise zero.
    phi_minus_value = phi - condition.value
    if not piece.dirichlet:
        return (weak_form.inflow(piece) + condition.transfer) * phi_minus_value - condition.supply
    beta = weak_form.differentiable_parameters.beta
    nitsche = data.normal_diffusivity(n) * beta + weak_form.outflow(piece)
    theta = weak_form.fade(piece)
    conductance = theta * nitsche + (1 - theta) * weak_form.layer_speed(piece)
    conductance += weak_form.penalty_floor(piece, phi)
    return conductance * phi_minus_value - terms.conormal_derivative(phi, data, n)


def conducted_density(weak_form: WeakForm, piece: Piece, phi: Expr) -> Expr:
    """Return what −κ ∂ₙφ equals on `piece` if the mesh resolves the solution.

    The checks of resolution compare this with the solution's gradient, whereas `diffusive_density`
    is the flux that enters the balance and is reported to the user.

    The two differ only on a wall in conservative form. There the condition gives the whole flux,
    and diffusion has to carry back the rest of what the flow brings.
    """
    flux = diffusive_density(weak_form, piece, phi)
    if weak_form.conservative and piece.wall and not piece.dirichlet and weak_form.data.has_flow:
        return flux - ufl.dot(weak_form.data.a, weak_form.n) * phi
    return flux
