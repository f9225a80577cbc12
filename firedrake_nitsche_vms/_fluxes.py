"""Outward fluxes through the boundary, in the form that balances the source."""

import ufl
from ufl.classes import Expr, Form

from . import _terms as terms
from ._boundaries import Marker
from ._formulation import Formulation
from ._measures import total


def flux_form(problem: Formulation, phi: Expr, marker: Marker, advective: bool) -> Form:
    """Return the diffusive flux through `marker`, plus the advective one if asked."""
    data, n, boundaries = problem.data, problem.n, problem.boundaries
    markers = boundaries.markers
    carrier = ufl.dot(data.a, n) if advective else 0
    inflow, outflow = terms.inflow(data.a, n), terms.outflow(data.a, n)

    # Zero Neumann data hold wherever nothing is listed. Each condition corrects that flux.
    unlisted = (inflow + carrier) * phi
    penalty = data.normal_diffusivity(n) * problem.beta + outflow
    gradient = terms.conormal_derivative(phi, data, n)
    corrections = [
        *(
            (c, penalty * (phi - c.value) - gradient + carrier * c.value - unlisted)
            for c in boundaries.dirichlet
        ),
        *((c, -c.value) for c in boundaries.neumann),
        *((c, c.transfer * (phi - c.value) - inflow * c.value) for c in boundaries.robin),
    ]

    region = markers.region("marker", marker)
    forms = [problem.measures.boundary(unlisted, region)]
    for condition, correction in corrections:
        shared = markers.shared(region, condition.region, condition.name)
        forms.append(problem.measures.boundary(correction, shared))
    return total(forms)
