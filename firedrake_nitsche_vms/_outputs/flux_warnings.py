"""Warn where a flux that the user asks for is likely to be wrong.

There are two causes: cells that are too thick for the wall's boundary layer, which `resolution`
measures, and an error in the velocity's divergence, which `_checks.divergence` measures.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Zero

from .._boundary.markers import Region
from .._checks.divergence import WeakDivergence
from .._checks.divergence_warning import divergence_advice
from .._checks.layer_advice import lacks_sublayer, layers_advice, missing_sublayer_message
from .._common.notices import ResolutionWarning, VelocityWarning, WarnOnce
from .._forms.weak_form import WeakForm
from .fluxes import interface_sides_in
from .resolution import (
    MAX_MISMATCH,
    InterfaceMismatch,
    KineticsMismatch,
    WallIntegrals,
    WallMismatch,
)

#: An error in the velocity's divergence acts as a *false source*. One of this fraction of a wall's
#: flux changes that flux by several per cent.
MAX_FALSE_SOURCE = 0.1


class FluxWarnings:
    """Warns of doubtful fluxes, at most once for each marker. All ranks must call `check`."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form = weak_form
        # Each solution is copied into this Function, so that `resolution` builds its forms once.
        self._phi: fd.Function | None = None
        self._walls: dict[Region, list[WallMismatch]] = {}
        self._divergence = WeakDivergence(weak_form)
        self._once = WarnOnce()

    @no_annotations
    def check(self, phi: Expr, region: Region, flux: float = 0.0, advective: bool = False) -> None:
        """Warn if the `flux` of the solution `phi` through `region` is likely to be wrong.

        `advective` says that this is the total flux, and not only its diffusive part.
        """
        boundaries = self._weak_form.boundaries
        if advective and boundaries.markers.covers(region, boundaries.everywhere):
            return  # the total flux through the whole boundary balances the sources on any mesh
        solution = _solution_in(self._weak_form.V, phi) if isinstance(phi, Expr) else None
        if solution is None or self._once.has_warned(region):
            return
        self._phi = self._phi or fd.Function(self._weak_form.V)
        if region not in self._walls:
            self._walls[region] = list(self._mismatches(region, phi, self._phi))
        if not self._walls[region]:
            return
        self._phi.dat.data_wo[:] = solution.dat.data_ro
        measured = [mismatch.measure() for mismatch in self._walls[region]]
        integrals = WallIntegrals(*np.sum(measured, axis=0))
        scale = max(integrals.flux, abs(flux))
        name = repr(region[0] if len(region) == 1 else region)
        if message := self._thick_cells_message(phi, region, name, integrals, scale):
            self._once.warn(message, ResolutionWarning, about=region)
        elif message := self._false_source_message(phi, name, integrals, scale):
            self._once.warn(message, VelocityWarning, about=region)

    def _mismatches(self, region: Region, u: Expr, phi: fd.Function) -> Iterator[WallMismatch]:
        """Yield a measurement for each part of `region` whose flux depends on a boundary layer.

        Elsewhere the Neumann data give the flux. `u` is the user's unknown, and `phi` its copy.
        """
        weak_form = self._weak_form
        for piece in weak_form.boundaries.pieces_in(region):
            if piece.dirichlet or not isinstance(piece.condition.transfer, Zero):
                yield WallMismatch(weak_form, piece, phi)
            elif u in set(extract_coefficients(piece.condition.supply)):
                yield KineticsMismatch(weak_form, piece, phi, u)
        for side in interface_sides_in(weak_form, region):
            yield InterfaceMismatch(weak_form, side, phi)

    def _thick_cells_message(
        self, u: Expr, region: Region, name: str, integrals: WallIntegrals, scale: float
    ) -> str | None:
        """Return the warning for a layer that the cells do not resolve."""
        if not integrals.mismatch > MAX_MISMATCH * scale:
            return None
        weak_form = self._weak_form
        if lacks_sublayer(weak_form, weak_form.boundaries.pieces_in(region), u):
            advice = missing_sublayer_message(name)
        else:
            has_reaction = not isinstance(weak_form.data.reaction, Zero)
            fitting_helps = has_reaction and weak_form.model != "fitted"
            advice = (
                f"{layers_advice(weak_form.V.mesh(), name, u)} Where two Dirichlet values meet, "
                "the flux is infinite: give an inlet as robin={m: (0, value)}."
            ) + (' For the layer of a reaction, model="fitted" is enough.' if fitting_helps else "")
        return (
            f"The cells at marker {name} are too thick for its layer, so the flux may be far off: "
            f"the solution's own gradient misses {integrals.mismatch / scale:.0%} of it. {advice}"
        )

    def _false_source_message(
        self, u: Expr, name: str, integrals: WallIntegrals, scale: float
    ) -> str | None:
        """Return the warning for a divergence of the velocity that is large for this flux."""
        # A layer that the model accounts for, such as an outflow layer, is not sensitive to the
        # divergence.
        if not integrals.uncovered > scale / 2 or not self._divergence.is_suspect(u):
            return None
        source = self._divergence.false_source(self._phi)
        if not abs(source) > MAX_FALSE_SOURCE * scale or self._divergence.is_physical():
            return None
        return (
            f"The divergence of the velocity a acts as a false source of {source:.3g}, against a "
            f"flux of {scale:.3g} through marker {name}, which may be far off. "
            f"{divergence_advice(self._weak_form)} "
            "If the wall is round, give smooth=True to layered_mesh."
        )


def _solution_in(V: fd.FunctionSpace, phi: Expr) -> fd.Function | None:
    """Return the Function in V that `phi` is, or is a part of from `split`. Else return None."""
    for whole in extract_coefficients(phi):
        if isinstance(whole, fd.Function):
            parts = fd.split(whole) if len(whole.subfunctions) > 1 else [whole]
            for part, function in zip(parts, whole.subfunctions, strict=True):
                space = function.function_space()
                in_V = space.mesh() is V.mesh() and space.ufl_element() == V.ufl_element()
                if in_V and part == phi:
                    return function
    return None
