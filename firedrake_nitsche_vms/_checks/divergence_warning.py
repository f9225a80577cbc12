"""Warn if the error in a computed velocity's divergence spoils the solution.

That error acts as a *false source* of the transported quantity u, as `divergence` explains.
"""

import firedrake as fd
from pyadjoint import no_annotations

from .._common.notices import VelocityWarning, WarnOnce
from .._common.parallel import value_range
from .._forms.weak_form import WeakForm
from .divergence import WeakDivergence

#: In advective form, a false source matters above this fraction of the transport of u.
MAX_IMBALANCE = 0.02
#: In conservative form, a false change of u at a node matters above this fraction of u's range.
MAX_LOCAL_CHANGE = 0.05
#: The range of u is taken to be at least this fraction of its greatest magnitude.
MIN_RELATIVE_RANGE = 0.02
#: `solenoidal` is no cure for a flow that depends on the unknowns, since it cannot follow them.
COUPLED_ADVICE = (
    "Raise the degree of the unknowns, first of all that of the head or pressure, or refine the "
    "mesh at the openings."
)


class DivergenceCheck:
    """Warns once for a problem. It is collective, and warns on all ranks."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form = weak_form
        self._divergence = WeakDivergence(weak_form)
        self._once = WarnOnce()

    @no_annotations
    def check(self, u: fd.Function, coupled: bool) -> None:
        """Warn if the divergence spoils `u`. Call it after a steady solve or at an output time.

        `coupled` says that the velocity depends on a field among the unknowns of the same solve.
        """
        if self._once.has_warned() or not self._divergence.is_suspect(u, coupled):
            return
        if coupled and not self._divergence.is_weakly_solenoidal():
            return
        conservative = self._weak_form.conservative
        if effect := self._effect_on_field(u) if conservative else self._effect_on_balance(u):
            self._once.warn(
                f"The velocity a is not divergence-free on this mesh, so {effect}. "
                f"{COUPLED_ADVICE if coupled else divergence_advice(self._weak_form)} "
                "Ignore this if the flow has a real divergence.",
                VelocityWarning,
            )

    def _effect_on_balance(self, u: fd.Function) -> str | None:
        """Describe how far the fluxes are out of balance, or return None if that is negligible."""
        source = self._divergence.false_source(u)
        transport = self._divergence.boundary_transport(u)
        # The tests are in the order of their cost. The last two may need a kernel each.
        last_inside = self._divergence.last_transport_inside()
        if not abs(source) > MAX_IMBALANCE * max(transport, last_inside):
            return None
        if self._divergence.is_physical():
            return None
        transport = max(transport, self._divergence.transport_inside(u))
        if not abs(source) > MAX_IMBALANCE * transport:
            return None
        return (
            f"it acts as a false source of {source:.3g}, and the fluxes are out of balance by "
            f"about {abs(source) / transport:.0%}"
        )

    def _effect_on_field(self, u: fd.Function) -> str | None:
        """Describe the spurious change of `u`, or return None if that is negligible."""
        if self._divergence.is_physical():
            return None
        least, greatest = value_range(u.comm, u.dat.data_ro)
        scale = max(
            greatest - least, MIN_RELATIVE_RANGE * abs(least), MIN_RELATIVE_RANGE * abs(greatest)
        )
        change = self._divergence.false_change(u)
        if not change > MAX_LOCAL_CHANGE * scale:
            return None
        return (
            f"in conservative form it changes the solution by about {change:.2g} in places, where "
            f"the solution ranges from {least:.3g} to {greatest:.3g}"
        )


def divergence_advice(weak_form: WeakForm) -> str:
    """Return the sentences of a warning that say what to do about a false source."""
    mesh = weak_form.V.mesh()
    option = ", axisymmetric=True" if weak_form.measures.axisymmetric else ""
    advice = f"Give the problem solenoidal(velocity, mesh, walls=...{option}) in its place"
    is_manifold = mesh.geometric_dimension > mesh.topological_dimension
    if mesh.extruded or is_manifold or not mesh.ufl_cell().is_simplex:
        return f"{advice}, on triangles or tetrahedra. On this mesh, use an H(div) velocity."
    return f"{advice}, where velocity is your flow solver's own Function."
