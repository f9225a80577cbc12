"""Take out of the solution what it holds of its layers, so that they are not counted twice.

The problem is linear, so that part is the model's own solution for the layers alone.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Form

from .._common.parallel import anywhere
from .._drivers import LinearSystem, flux_density
from .._inputs.spaces import degree_of
from .._method.formulation import Formulation
from .._method.geometry import trace_factor
from .._method.measures import total
from .layers import Layer, overlaid

#: Below this λ / T the mesh resolves the layer, and the solution is left as it is.
RESOLVED = 0.1
#: Above this λ / T the layer is too thin for quadrature in the cell, and is taken to be exact.
THIN = 0.7
#: Above this λ / T the layer ends before the first quadrature point of an inlet beside it.
UNSEEN = 15
#: How often the layers' amplitudes are set: first from the flux, then from the smooth part.
SWEEPS = 6


def smooth_part(
    problem: Formulation, system: LinearSystem, phi: fd.Function, layers: list[Layer]
) -> fd.Function:
    """Return φ without its layers."""
    V, smooth = problem.V, fd.Function(problem.V).interpolate(phi)
    layers = [layer for layer in layers if _is_seen(problem, layer)]
    if not layers:
        return smooth
    flux = flux_density(problem, phi, [p for p in problem.boundaries.pieces if p.dirichlet])
    data = [layer.on_wall(layer.at_foot(layer.piece.condition.value)) for layer in layers]
    jumps = [-layer.on_wall(flux) / np.maximum(layer.held_speed, 1e-300) for layer in layers]
    shown = {layer: _shown(problem, layer) for layer in layers}
    extra = 2 * degree_of(V) + 4  # enough for a layer with λ up to THIN T
    accurate, w = replace(problem, measures=problem.measures.raised_by(extra)), fd.TestFunction(V)

    for _ in range(SWEEPS):
        amplitudes = [
            layer.spread(_unresolved(problem, layer) * jump)
            for layer, jump in zip(layers, jumps, strict=True)
        ]
        terms, load = overlaid(layers, amplitudes), fd.Cofunction(V.dual())
        for walls, term in terms:
            share = np.prod([shown[layer] for layer in walls], axis=0)
            if anywhere(V.comm, share):
                load.dat.data[:] += share * fd.assemble(accurate.operator(term, w)).dat.data_ro
            load.dat.data[:] += (1 - share) * fd.assemble(
                _as_data(problem, term, smooth)
            ).dat.data_ro
        smooth.interpolate(phi - system.solve_for(load))
        jumps = [value - layer.on_wall(smooth) for layer, value in zip(layers, data, strict=True)]
    return smooth


def _as_data(problem: Formulation, layer: Expr, smooth: fd.Function) -> Form:
    """Return the load for a thin layer, which solves the equation and so enters as data alone.

    Where an inlet meets the layer's wall, only as much counts as the inlet's data hold of it.
    """
    w, forms = fd.TestFunction(problem.V), []
    for piece in problem.boundaries.pieces:
        if piece.dirichlet:
            misfit = piece.condition.value - smooth
            held = ufl.max_value(ufl.min_value(misfit, layer), 0)
            held += ufl.min_value(ufl.max_value(misfit, layer), 0)
            integrand = problem.wall_weight(piece, w) * layer + problem.inflow(piece) * w * held
            forms.append(problem.measures.boundary(integrand, piece.patch))
    return total(forms)


def _thinness(problem: Formulation, layer: Layer, height: np.ndarray | float) -> np.ndarray:
    """Return λ / T in each row, for cells of this height."""
    mesh = problem.V.mesh()
    T = trace_factor(problem.V) * (mesh.topological_dimension if mesh.ufl_cell().is_simplex else 1)
    felt = layer.wall.kappa * T / height
    return layer.held_speed / np.maximum(felt, layer.held_speed / 1e9 + 1e-300)


def _unresolved(problem: Formulation, layer: Layer) -> np.ndarray:
    """Return 1 in the rows that have a true layer and miss some of it, fading to 0 elsewhere."""
    ratio = (_thinness(problem, layer, layer.wall.height.max()) / RESOLVED) ** 8
    true = layer.wall.speed / np.maximum(layer.held_speed, 1e-300)
    return ratio / (1 + ratio) * true**4


def _shown(problem: Formulation, layer: Layer) -> np.ndarray:
    """Return 1 at the nodes where quadrature can follow the layer, fading to 0 at the others."""
    thinness = layer.greatest_on_facet(_thinness(problem, layer, layer.wall.height))
    share = np.exp(-((thinness / THIN) ** 4))
    field = layer.nearest(np.where(share > 1e-3, share, 0))
    return fd.Function(problem.V).interpolate(field).dat.data_ro


def _is_seen(problem: Formulation, layer: Layer) -> bool:
    """Return whether the layer is unresolved, yet wide enough to reach a quadrature point."""
    reached = _thinness(problem, layer, layer.wall.height) < UNSEEN
    return bool((reached & (_unresolved(problem, layer) > 1e-3)).any())
