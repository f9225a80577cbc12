"""Warn where the flow crosses the boundary in a way that the user probably does not mean.

There are three warnings:

- Fluid enters where no condition is given. It then carries φ = 0 into the domain.
- Fluid leaks in through a Neumann or Robin boundary that looks like a wall. This happens on the
  polygon that approximates a curved wall, and with a computed velocity.
- Much fluid crosses a boundary that is listed in `walls`.

The velocity is first sampled with NumPy. Only if that cannot rule out a warning are the flows
integrated, against the hat function of each vertex. All thresholds are relative.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.classes import Expr, Zero

from .._boundary.colouring import Colouring
from .._boundary.conditions import Piece
from .._boundary.markers import Patch, union
from .._common.changes import ChangeTracker
from .._common.notices import BoundaryWarning, WarnOnce
from .._common.parallel import anywhere, longest_extent, value_range
from .._forms import terms
from .._forms.weak_form import WeakForm
from .sampling import SampledFlow

#: A normal velocity below this fraction of the speed is round-off.
ROUND_OFF = 1e-8
#: An inflow below this fraction of the flow across the whole domain is round-off too.
NEGLIGIBLE_FLOW = 1e-14
#: A normal velocity below this fraction of the speed may be a discretisation error on a wall.
LEAK_FRACTION = 0.2
#: Flow through a wall gets a warning above this fraction of the flow across the whole domain.
THROUGH_FLOW_FRACTION = 0.1
#: The position of `area` among the attributes of `FacetFlow`.
AREA_COLUMN = 3


@dataclass(frozen=True)
class Scales:
    """Typical sizes in the domain, with which a flow through the boundary is compared."""

    speed: float  # the mean of |a|
    diffusion: float  # a speed too: the mean of κ, divided by the length of the domain
    section: float  # a typical cross-section: the volume of the domain, divided by its length


@dataclass(frozen=True)
class FacetFlow:
    """Integrals over a `MarkedPart`, weighted with the hat function of each of its vertices.

    Each array has an entry for each vertex, gathered from all ranks.
    """

    inflow: np.ndarray  # of max(−a·n, 0)
    outflow: np.ndarray  # of max(a·n, 0)
    speed: np.ndarray  # of |a|
    area: np.ndarray  # of 1
    conductance: np.ndarray  # of Nitsche's penalty κβ

    def exceeds_round_off(self, wall: bool) -> bool:
        """Return whether fluid enters, or for a `wall` whether it enters or leaves.

        This first test uses the local speed alone, which often saves computing the `Scales`.
        """
        normal = self.inflow + self.outflow if wall else self.inflow
        return bool((normal > ROUND_OFF * self.speed).any())

    def is_inflow(self, scales: Scales) -> bool:
        """Return whether more fluid enters than round-off explains."""
        floor = self.speed + (scales.speed + scales.diffusion) * self.area
        # On an axis of revolution whose radius is round-off, a·n may be large but the area is not.
        matters = self.inflow.sum() > NEGLIGIBLE_FLOW * scales.speed * scales.section
        return bool(matters and (self.inflow > ROUND_OFF * floor).any())

    def is_leak(self, scales: Scales) -> bool:
        """Return whether the inflow looks like a discretisation error, and not like an inlet.

        That is so if fluid enters slowly and leaves again, or if it enters almost tangentially.
        """
        entering, inflow = self.inflow > 0, self.inflow.sum()
        typical_flow = np.maximum(self.speed, scales.speed * self.area)[entering].sum()
        both_ways = (
            self.outflow.sum() > LEAK_FRACTION * inflow and inflow < LEAK_FRACTION * typical_flow
        )
        grazing = inflow < LEAK_FRACTION**2 * self.speed[entering].sum()
        return self.is_inflow(scales) and bool(both_ways or grazing)

    def is_opening(self, scales: Scales) -> bool:
        """Return whether the part as a whole carries a real flow, in one direction or in both.

        That is so if the flow is too large for a wall, or if most of it crosses steeply. The inflow
        alone cannot tell: where the flow in an opening turns round, it is as slow as a leak.
        """
        crossing = (self.inflow + self.outflow).sum()
        return self.is_through_flow(scales) or self._steep_flow(scales) > crossing / 2

    def is_through_flow(self, scales: Scales) -> bool:
        """Return whether the flow through a wall is too large for a discretisation error.

        On a polygon, inflow and outflow nearly cancel around each vertex. So this counts the net
        flow, either of the whole part or of the vertices where the flow crosses steeply.
        """
        rate = max(abs((self.outflow - self.inflow).sum()), self._steep_flow(scales))
        least_speed = THROUGH_FLOW_FRACTION * scales.speed + ROUND_OFF * scales.diffusion
        return bool(rate > least_speed * scales.section)

    def _steep_flow(self, scales: Scales) -> float:
        """Return the sum of |net flow| over the vertices where that is fast and steep."""
        net = abs(self.outflow - self.inflow)
        steep = net > LEAK_FRACTION * np.maximum(self.speed, scales.speed * self.area)
        return float(net[steep].sum())


@dataclass(frozen=True, eq=False)
class MarkedPart:
    """The facets of a `Piece` of the boundary that have one marker.

    `marker` is None for the facets that have no id. `patch` is the set of those facets.
    """

    marker: int | str | None
    patch: Patch
    piece: Piece


class LeakWarnings:
    """Issues the warnings of one problem, once for each marker. All ranks must call `check`."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form, self._mesh = weak_form, weak_form.V.mesh()
        self._assemblers: dict[str, Any] = {}
        self._sampled_flows: dict[str, SampledFlow] = {}
        self._once = WarnOnce()
        #: The parts with Neumann or Robin data that have once carried a real flow. They stay
        #: openings when that flow dies down or reverses.
        self._openings: set[MarkedPart] = set()

    @no_annotations
    def check(self) -> None:
        """Warn where needed. This does nothing unless the velocity or the mesh has changed."""
        if not self._colours or not self._changes.changed():
            return
        scales = None
        for part, flow in self._flows_by_part():
            if not flow.exceeds_round_off(part.piece.wall):
                continue
            scales = scales or self._scales()
            has_data = part.piece.condition.kind != "unlisted"
            if has_data and not part.piece.wall and flow.is_opening(scales):
                self._openings.add(part)
            elif message := self._message(part.marker, part.piece, flow, scales):
                self._once.warn(message, BoundaryWarning, about=part)
        self._changes.accept()

    @cached_property
    def _changes(self) -> ChangeTracker:
        return ChangeTracker(self._mesh, self._weak_form.data.a, self._weak_form.n)

    @cached_property
    def _colouring(self) -> Colouring:
        return Colouring(fd.FunctionSpace(self._mesh, "CG", 1))

    @cached_property
    def _colours(self) -> list[list[MarkedPart]]:
        """The parts to check, grouped by colour.

        As in graph colouring, parts of one colour have no vertex in common. So one assembled vector
        serves them all.
        """
        parts = list(self._parts_to_check())
        colours = self._colouring.colours([part.patch for part in parts])
        return [[parts[i] for i in colour] for colour in colours]

    def _parts_to_check(self) -> Iterator[MarkedPart]:
        for piece in self._weak_form.boundaries.pieces:
            # Flow is expected at an outlet and at a Dirichlet boundary that is not a wall. So it
            # is for robin=(0, value), which says nothing but what the fluid brings in. In
            # conservative form, drift against a closed wall is expected too.
            is_feed = piece.condition.kind == "robin" and isinstance(piece.condition.transfer, Zero)
            is_open = (piece.dirichlet or is_feed) and not piece.wall
            drift_is_expected = piece.wall and self._weak_form.conservative and not piece.dirichlet
            if piece.outlet or drift_is_expected or is_open:
                continue
            patches = self._weak_form.boundaries.markers.by_id(piece.patch)
            yield from (MarkedPart(marker, patch, piece) for marker, patch in patches.items())

    def _flows_by_part(self) -> Iterator[tuple[MarkedPart, FacetFlow]]:
        """Yield each part that may need a warning and has had none, with the flow across it."""
        for colour in self._colours:
            unwarned = [part for part in colour if not self._once.has_warned(part)]
            unwarned = [part for part in unwarned if part not in self._openings]
            if all(self._samples_show_no_flow(unwarned, wall) for wall in (False, True)):
                continue
            by_vertex = self._integrals(self._facet_integrands, union(s.patch for s in colour))
            for part in unwarned:
                of_part = by_vertex
                if len(colour) > 1:
                    of_part = by_vertex[self._colouring.nodes(part.patch)]
                rows = self._mesh.comm.allgather(of_part[of_part[:, AREA_COLUMN] > 0])
                yield part, FacetFlow(*np.concatenate(rows).T)

    def _message(
        self, marker: int | str | None, piece: Piece, flow: FacetFlow, scales: Scales
    ) -> str | None:
        """Return the warning for the flow across one part, or None if it needs none."""
        where = "boundary facets that have no marker" if marker is None else f"marker {marker!r}"
        name = "m" if marker is None else repr(marker)
        inflow, outflow = flow.inflow.sum(), flow.outflow.sum()
        rates = f"(inflow {inflow:.3g}, outflow {outflow:.3g}, as integrals of |a·n|)"
        if piece.wall:
            diffusion_dominates = inflow < flow.conductance.sum()
            if not flow.is_through_flow(scales) or (
                self._weak_form.conservative and diffusion_dominates
            ):
                return None
            if marker in [side.interface.marker for side in self._weak_form.interface_sides]:
                return (
                    f"The flow crosses the interface {marker}, which is a wall for both sides "
                    f"{rates}. Where fluid passes, solve one problem whose kappa jumps."
                )
            return (
                f"The flow crosses {where}, although it is in walls {rates}. Take an inlet or an "
                "outlet out of walls. For drift against a closed wall, write conservative=True. "
                "If neither applies, the velocity is inaccurate at this wall."
            )
        write = "Give them a marker m, and write" if marker is None else "Write"
        advice = f"{write} walls={name} for a wall, or outlets={name} for an outlet with backflow"
        if piece.condition.kind == "unlisted" and flow.is_inflow(scales):
            return (
                f"Fluid with φ = 0 enters through {where}, for lack of a condition {rates}. "
                f"{advice}. For an inlet of clean fluid, write neumann={{{name}: 0}}."
            )
        if piece.condition.kind != "unlisted" and flow.is_leak(scales):
            value = "the ambient value" if piece.condition.kind == "robin" else "φ = 0"
            return (
                f"Fluid with {value} seems to leak in through {where}, in {piece.condition.name} "
                f"{rates}. {advice}; the data stay as they are. Ignore this for a real inlet."
            )
        return None

    def _samples_show_no_flow(self, parts: list[MarkedPart], wall: bool) -> bool:
        """Return whether sampling, without a kernel, rules out a warning for some of `parts`.

        If `wall` is true, test that no fluid crosses those that are walls. Otherwise, test that no
        fluid enters through those that are not.
        """
        patch = union(part.patch for part in parts if part.piece.wall == wall)
        if not patch:
            return True
        if str(patch) not in self._sampled_flows:
            mask = self._weak_form.boundaries.markers.mask(patch)
            self._sampled_flows[str(patch)] = SampledFlow(
                self._weak_form.V, self._weak_form.data.a, mask
            )
        if (samples := self._sampled_flows[str(patch)].samples()) is None:
            return False
        (a, n), comm = samples, self._mesh.comm
        if anywhere(comm, ~np.isfinite(a)):
            return False
        a_n, speed = (a * n).sum(axis=1), value_range(comm, abs(a))[1]
        return not anywhere(comm, (abs(a_n) if wall else -a_n) > ROUND_OFF * speed)

    @cached_property
    def _facet_integrands(self) -> list[Expr]:
        """The integrands for the attributes of `FacetFlow`, in their order."""
        data, n = self._weak_form.data, self._weak_form.n
        conductance = data.normal_diffusivity(n) * self._weak_form.parameters.beta
        speed = ufl.sqrt(ufl.dot(data.a, data.a))
        needs_conductance = self._weak_form.conservative and self._weak_form.boundaries.walls
        flows = [terms.inflow(data.a, n), ufl.max_value(ufl.dot(data.a, n), 0)]
        return [*flows, speed, 1, conductance if needs_conductance else 0]

    def _scales(self) -> Scales:
        data = self._weak_form.data
        integrands = [ufl.sqrt(ufl.dot(data.a, data.a)), data.mean_diffusivity(), 1]
        sums = self._integrals(integrands, None).sum(axis=0)
        speed, kappa, volume = self._mesh.comm.allreduce(sums)
        length = longest_extent(self._mesh)
        return Scales(speed / volume, kappa / volume / length, volume / length)

    def _integrals(self, integrands: list[Expr], patch: Patch | None) -> np.ndarray:
        """Integrate against each hat function, over `patch`, or over the cells if that is None.

        The result has a row for each vertex that this rank owns, and a column for each integrand.
        """
        key = str(patch)
        if key not in self._assemblers:
            # CG1 serves for the cells too: building a DG0 space would take longer than the check.
            q = fd.TestFunction(fd.VectorFunctionSpace(self._mesh, "CG", 1, dim=len(integrands)))
            measures = replace(self._weak_form.measures, cell_degree=1)
            integrand = ufl.dot(ufl.as_vector(integrands), q)
            form = (
                measures.cells(integrand) if patch is None else measures.boundary(integrand, patch)
            )
            self._assemblers[key] = get_assembler(form)
        return self._assemblers[key].assemble().dat.data_ro
