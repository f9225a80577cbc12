"""The parameters of the method, for elements of any degree P. Throughout, m = 2P − 1.

τ_eff weights the VMS term in the cells, γ_eff weights the paper's term on the Dirichlet outflow,
and β is Nitsche's penalty. |K| is the volume of a cell and |F| the area of its facet. See
"Parameters" and "The fitted model" in docs/theory.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from .._inputs.coefficients import Coefficients, Data, scalar
from .._inputs.overflow import with_overflow_guards
from .._inputs.roots import inverse_root, root
from .._inputs.spaces import degree_of
from . import exact, geometry

#: The models, each with the arguments that do not apply to it.
MODELS = {
    "galerkin": ("tau", "gamma"),
    "classical": ("gamma",),
    "augmented": (),
    "exact": ("element_size", "tau_advective", "tau_diffusive"),
    "fitted": (),
}


@dataclass(frozen=True)
class Parameters:
    """The parameters of a problem. A model without τ or γ has UFL's zero in its place."""

    tau: Expr
    gamma: Expr
    beta: Expr
    fading: Expr  # T_θ: the fitted model drops Nitsche's terms for layers thinner than 1 / T_θ
    shape_factor: Expr  # the paper's c_s = h |F| / |K|
    transit_time: Expr  # the τ in Damköhler numbers; unlike `tau`, it is not 0 for Galerkin


@dataclass(frozen=True)
class InverseLimits:
    """The advective and diffusive limits of τ for linear elements, h / 2|a| and h² / 12κ.

    The class stores their inverses, since those stay finite at a = 0 and at κ = 0.
    """

    advective_squared: Expr  # τ_1,a^−2
    diffusive: Expr  # τ_1,d^−1


def tau_eff(P: int, rates: InverseLimits) -> Expr:
    """τ_eff = [ m² τ_1,a^−2 + ((4P² − 1) / 3)² τ_1,d^−2 ]^(−1/2)."""
    m, c = 2 * P - 1, (4 * P * P - 1) / 3
    return inverse_root(m * m * rates.advective_squared + (c * rates.diffusive) ** 2)


def gamma_eff(P: int, rates: InverseLimits, kappa: Expr, c_s: Expr) -> Expr:
    """γ_eff = c_s [ κ τ_1,d^−1 / (3m τ_1,a^−2 + (m P² / 3) τ_1,d^−2) ]^(1/2)."""
    m = 2 * P - 1
    squared_rate = 3 * m * rates.advective_squared + m * P * P / 3 * rates.diffusive**2
    return c_s * root(kappa * rates.diffusive) * inverse_root(squared_rate)


def default_beta(V: fd.FunctionSpace) -> Expr:
    """β = 3T, where T is the trace constant."""
    return 3 * geometry.trace_constant(V)


def layer_speed(a_n: Any, kappa: Any, reaction: Any, sqrt: Callable) -> Any:
    """κλ = (a·n + √((a·n)² + 4κσ)) / 2, for a layer exp(−λd) at the distance d from a wall.

    κλ has the units of a speed, and stays finite as κ → 0. `sqrt` is UFL's or NumPy's.
    """
    # The formula avoids a literal 4, which TSFC can mistake for an index on facets of hexahedra.
    return a_n / 2 + sqrt((a_n / 2) ** 2 + kappa * reaction)


def fading_rate(V: fd.FunctionSpace) -> Expr:
    """T_θ: the largest decay rate λ of a layer that a cell resolves.

    It is the trace constant T. From degree 3 on T overestimates that rate, and 0.8 T is used.
    """
    return (1 if degree_of(V) < 3 else 0.8) * geometry.trace_constant(V)


def fade(speed: Expr, kappa: Expr, rate: Expr) -> Expr:
    """θ = exp(−(λ / T_θ)⁴), the factor on Nitsche's terms in the fitted model.

    `speed` is κλ and `rate` is T_θ. θ is near 1 if the cell resolves the layer, and near 0 if not.
    """
    resolved = speed < 3 * kappa * rate  # otherwise θ < 1e-35, and κ may be zero
    ratio = speed / ufl.conditional(resolved, kappa * rate, 1)
    return ufl.conditional(resolved, ufl.exp(-((ratio**2) ** 2)), 0)


def kinetics_weight(damkohler: Expr) -> Expr:
    """1 / (1 + Da²): the factor on the kinetics in the residual of the VMS term.

    Da is the cell's Damköhler number: the reaction rate divided by the rate of transport through
    the cell. The VMS term spreads a node's reaction rate to its neighbours, which could compensate
    only by a negative rate. Without this factor, a reaction that is faster than the flow through a
    cell could leave the discrete equations with no solution.
    """
    return 1 / (1 + damkohler**2)


def cell_scales(mesh: fd.MeshGeometry, a: Expr) -> tuple[Expr, Expr]:
    """Return the cell size for diffusion, and (|a| / h)², where h is the size for advection.

    On a well-shaped cell both sizes are the longest edge. On a stretched cell, the first is at most
    `stretch_limit` times the smallest height, and the second is at most that many times the cell's
    extent along the flow.
    """
    h, limit = geometry.longest_edge(mesh), geometry.stretch_limit(mesh)
    if mesh.topological_dimension == 1:
        return h, ufl.dot(a, a) / h**2
    gradients = geometry.inverse_heights(mesh)
    smallest_height = 1 / ufl.sqrt(geometry.largest([ufl.dot(g, g) for g in gradients]))
    crossing = geometry.largest([ufl.dot(a, g) ** 2 for g in gradients])
    return (
        ufl.min_value(h, limit * smallest_height),
        ufl.max_value(ufl.dot(a, a) / h**2, crossing / limit**2),
    )


def checked_overrides(mesh: fd.MeshGeometry, model: str, **given: Data) -> dict[str, Expr]:
    """Return the parameters that the user gave, or raise if they do not fit the model."""
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"model is {model!r}; choose one of {', '.join(map(repr, MODELS))}.")
    if model == "exact" and mesh.geometric_dimension != 1:
        raise ValueError('model="exact" exists in one dimension only; use model="augmented".')
    overrides = {
        key: with_overflow_guards(scalar(key, value, mesh))
        for key, value in given.items()
        if value is not None
    }
    for name in MODELS[model]:
        if name in overrides:
            raise ValueError(f'model={model!r} has no use for {name}; use model="augmented".')
    return overrides


def parameters(
    V: fd.FunctionSpace,
    data: Coefficients,
    model: str,
    overrides: dict[str, Expr],
    streamline: bool = False,
) -> Parameters:
    """Return the model's parameters, with the user's own in place of the defaults.

    With `streamline`, the advective limit of τ takes the cell's size along the flow. A time
    derivative needs that: it is tested with w + τ a·∇w, and a larger τ can make that mass matrix
    indefinite, so that modes grow.
    """
    mesh, P, n = V.mesh(), degree_of(V), ufl.FacetNormal(V.mesh())
    kappa = data.mean_diffusivity()
    h, crossing_squared = cell_scales(mesh, data.a)
    if streamline:
        crossing_squared = geometry.squared_crossing_rate(mesh, data.a)
    if "element_size" in overrides:
        h = overrides["element_size"]
        crossing_squared = ufl.dot(data.a, data.a) / h**2
    c_s = h * geometry.facet_to_cell_ratio(mesh)

    if model == "exact":
        tau = exact.tau(P, h, data.a[0], kappa, ufl.conditional, ufl.exp)
        gamma = exact.gamma(P, h, ufl.dot(data.a, n), kappa, ufl.conditional, ufl.exp)
    else:
        tau_a, tau_d = overrides.get("tau_advective"), overrides.get("tau_diffusive")
        advective_squared = 4 * crossing_squared if tau_a is None else 1 / tau_a**2
        rates = InverseLimits(
            advective_squared + (data.reaction / (2 * P - 1)) ** 2,  # adds σ² to τ_eff^−2
            12 * kappa / h**2 if tau_d is None else 1 / tau_d,
        )
        tau = tau_eff(P, rates)
        gamma = gamma_eff(P, rates, data.normal_diffusivity(n), c_s)
    return Parameters(
        tau=ufl.zero() if "tau" in MODELS[model] else overrides.get("tau", tau),
        gamma=ufl.zero() if "gamma" in MODELS[model] else overrides.get("gamma", gamma),
        beta=overrides.get("beta", default_beta(V)),
        fading=fading_rate(V),
        shape_factor=c_s,
        transit_time=overrides.get("tau", tau),
    )
