"""The part of a functional that lies in boundary layers which the mesh does not resolve.

The dual-weighted residual measures the difference between two polynomial degrees. If a layer is
too thin for both, both miss it, and the estimate is small while the error is not. For the integral
of κ|∇φ|² at an outflow wall, that error is the whole value.

So we add the leading term of the layer's asymptotic expansion to φ, and see how the functional
changes. That term is m exp(−λd), where d is the distance from the boundary, λ is the decay rate of
the one-dimensional equation across the layer, and the amplitude m makes the sum satisfy the
boundary condition.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Integral

from .._boundary.conditions import Piece
from .._common.parallel import longest_extent
from .._forms import terms
from .._forms.densities import diffusive_density
from .._forms.geometry import trace_constant
from .._forms.measures import total
from .._forms.parameters import layer_speed
from .._forms.weak_form import WeakForm
from .._inputs.roots import root
from .goal import has_fixed_quadrature

#: The number of Gauss points across a layer. The rule is exact for a polynomial in φ whose degree
#: is up to twice this number.
POINTS_ACROSS = 2
#: For each of UFL's types of boundary integral, the marker that covers all of its facets.
WHOLE_BOUNDARY = {
    "exterior_facet": "on_boundary",
    "exterior_facet_vert": "on_boundary",
    "exterior_facet_top": "top",
    "exterior_facet_bottom": "bottom",
}


@dataclass(frozen=True)
class ExponentialLayer:
    """The layer m exp(−λd) that `phi` lacks. The attributes are valid on boundary facets."""

    phi: fd.Function
    amplitude: Expr  # m, or 0 where the cell resolves the layer
    rate: Expr  # λ
    n: Expr  # the outward normal

    def change_at(self, g: Expr, decay: float) -> Expr:
        """Return g(φ + layer) − g(φ) for an integrand g, at the d where exp(−λd) = `decay`."""
        phi, layer = self.phi, self.amplitude * decay
        slope = self.rate * self.n  # ∇(layer) / layer, as ∇d = −n
        with_layer = {
            phi: phi + layer,
            ufl.grad(phi): ufl.grad(phi) + layer * slope,
            ufl.grad(ufl.grad(phi)): ufl.grad(ufl.grad(phi)) + layer * ufl.outer(slope, slope),
        }
        return ufl.replace(g, with_layer) - g

    def change_across(self, g: Expr) -> Expr:
        """Return the integral of g(φ + layer) − g(φ) over d from 0 to ∞.

        The substitution t = exp(−λd) turns it into an integral over (0, 1) with the weight 1 / λt.
        """
        points, weights = np.polynomial.legendre.leggauss(POINTS_ACROSS)
        rule = zip((1 + points) / 2, weights / 2, strict=True)
        return sum(float(w / t) * self.change_at(g, float(t)) for t, w in rule) / self.rate


def unresolved_part(weak_form: WeakForm, functional: Form, phi: fd.Function, cell: Expr) -> Form:
    """Return what the layers that `weak_form` cannot resolve add to `functional`, in each cell.

    `cell` is the test function of the piecewise constants.
    """
    # In an axisymmetric problem, the user's functional already has its factor 2πr.
    measures = replace(weak_form.measures, axisymmetric=False)
    forms = []
    flushing = _flushing_rate(weak_form, cell.function_space())
    for integral in functional.integrals():
        if integral.ufl_domain() is not measures.mesh or has_fixed_quadrature(integral):
            continue
        g = expand_derivatives(integral.integrand())
        in_cells = integral.integral_type() == "cell"
        weight = cell * _indicator(integral, cell) if in_cells else cell
        for piece in _pieces_reached_by(weak_form, integral):
            layer = _layer_on(weak_form, piece, phi, flushing)
            change = layer.change_across(g) if in_cells else layer.change_at(g, 1)
            where_unresolved = ufl.conditional(ufl.ne(layer.amplitude, 0), change, 0)
            forms.append(measures.boundary(where_unresolved * weight, piece.patch))
    return total(forms)


def _layer_on(
    weak_form: WeakForm, piece: Piece, phi: fd.Function, flushing: Expr
) -> ExponentialLayer:
    """Return the layer that makes φ satisfy the boundary condition on `piece`.

    The constant T of the trace inequality, of order P² / h, is about the fastest decay that a cell
    can represent. Where λ ≤ T, the layer counts as resolved, and its amplitude is zero.
    """
    data, n = weak_form.data, weak_form.n
    kappa = data.normal_diffusivity(n)
    a_n = 0 if piece.wall else ufl.dot(data.a, n)
    speed = layer_speed(a_n, kappa, ufl.max_value(data.reaction, 0) + flushing, root)  # κλ
    T = trace_constant(weak_form.V)
    unresolved = ufl.And(kappa > 0, speed > kappa * T)
    if piece.dirichlet:
        amplitude = piece.condition.value - phi
    else:
        # Solve for m: the flux −κ ∂ₙφ − κλm equals what the condition prescribes at φ + m.
        prescribed = diffusive_density(weak_form, piece, phi)
        flux_mismatch = prescribed + terms.conormal_derivative(phi, data, n)
        conductance = speed + weak_form.inflow(piece) + piece.condition.transfer
        amplitude = -flux_mismatch / ufl.conditional(unresolved, conductance, 1)
    # The compiled kernel evaluates both branches of a conditional, so no divisor may be zero.
    divisor = ufl.conditional(unresolved, kappa, 1)
    rate = ufl.conditional(unresolved, speed / divisor, T)
    return ExponentialLayer(phi, ufl.conditional(unresolved, amplitude, 0), rate, n)


def _flushing_rate(weak_form: WeakForm, cells: fd.FunctionSpace) -> fd.Function:
    """Return |a| / L, the rate at which the flow replaces the fluid in a domain of length L.

    Flow along a wall makes its layer about as thin as a reaction with this rate would. The speed is
    taken at the cells' centres, because it may be zero on the wall itself.
    """
    a, length = weak_form.data.a, fd.Constant(longest_extent(weak_form.V.mesh()))
    return fd.Function(cells).interpolate(ufl.sqrt(ufl.dot(a, a)) / length)


def _pieces_reached_by(weak_form: WeakForm, integral: Integral) -> Iterator[Piece]:
    """Yield the pieces of the boundary whose layers may overlap the domain of an integral."""
    boundaries, kind, ids = weak_form.boundaries, integral.integral_type(), integral.subdomain_id()
    if kind == "cell":
        yield from boundaries.pieces
    elif kind in WHOLE_BOUNDARY:
        marker = WHOLE_BOUNDARY[kind] if ids == "everywhere" else ids
        yield from boundaries.pieces_in(boundaries.markers.region("functional", marker))


def _indicator(integral: Integral, cell: Expr) -> Expr:
    """Return 1 in the cells that an integral covers, and 0 in the others."""
    if integral.subdomain_id() == "everywhere":
        return ufl.as_ufl(1)
    indicator = fd.Function(cell.function_space())
    volumes = fd.assemble(cell * fd.dx(integral.subdomain_id()))
    indicator.dat.data_wo[:] = volumes.dat.data_ro > 0
    return indicator
