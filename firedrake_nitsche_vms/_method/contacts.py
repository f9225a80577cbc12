"""Two materials in contact, by Nitsche's method with a resistance in series with the penalty."""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr, Zero

from .._inputs.coefficients import Coefficients
from .._inputs.interfaces import Interface
from . import terms
from .geometry import through_jacobian
from .parameters import default_beta


@dataclass(frozen=True)
class Contact:
    """One side of an interface, whose terms are ⟨w, flux⟩ − ⟨κ ∂ₙw, misfit⟩."""

    interface: Interface
    unknown: fd.Function
    other: fd.MeshGeometry
    degree: int  # of the quadrature, which both sides share
    flux: Expr  # out of this side
    misfit: Expr


def contacts(interface: Interface, data: Coefficients, degree: int) -> tuple[Contact, Contact]:
    """Return both sides. The left, with its `data`, carries Nitsche's terms.

    The flux from u to v is q = (−κ ∂ₙu + κβ (u − g)) / (1 + κβR), for the equilibrium value g.
    """
    u, v, R = interface.left, interface.right, interface.resistance
    V = u.function_space()
    mesh, n = V.mesh(), ufl.FacetNormal(V.mesh())
    penalty = data.normal_diffusivity(n) * through_jacobian(default_beta(V), mesh)
    jump, slope = u - interface.equilibrium, terms.conormal_derivative(u, data, n)
    flux = (penalty * jump - slope) / (1 + penalty * R)
    misfit = (jump + R * slope) / (1 + penalty * R)  # u − g − Rq, without cancellation
    return (
        Contact(interface, u, v.function_space().mesh(), degree, flux, misfit),
        Contact(interface, v, mesh, degree, -flux, Zero()),
    )
