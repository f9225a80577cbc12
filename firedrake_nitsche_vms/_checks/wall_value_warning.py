"""Warn if a solution's value on a wall is wrong, because the cells miss the wall's layer.

`wall_values` estimates that error. Fluxes have a check of their own, in `_outputs.flux_warnings`.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
from pyadjoint import no_annotations
from ufl.classes import Zero

from .._boundary.conditions import Piece
from .._common.changes import ChangeTracker, inputs
from .._common.log import logger
from .._common.notices import ResolutionWarning, WarnOnce
from .._forms.solids import may_have_solid
from .._forms.wall_flow import CellMeans, has_flux_data, stops_advection, with_kinetics_as_reaction
from .._forms.weak_form import WeakForm
from .._inputs.coefficients import other_meshes
from .layer_advice import lacks_sublayer, layers_advice, missing_sublayer_message
from .profile import Profile
from .suction import Suction
from .wall_values import Scratch, Wall, boundary_wall, interface_wall, relative_error, solid_wall

#: There is a warning if the estimated error exceeds this fraction of the solution's range.
MAX_ERROR = 0.035
#: The name of the surface of a solid, which has no marker.
SOLID = "the solid"


class Candidate(NamedTuple):
    """The facets that have one condition and one id, and may need the check."""

    group: str  # the same for all ids of the condition
    marker: int | str
    piece: Piece
    #: For a closed wall, which needs the check only if a flow runs against it.
    suction: Suction | None


class WallValueWarnings:
    """Gives the warnings of one problem, at most once for each wall."""

    def __init__(self) -> None:
        self.once, self.is_paused = WarnOnce(), False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Skip the check, for a solve whose error is then estimated properly."""
        self.is_paused = True
        try:
            yield
        finally:
            self.is_paused = False


class WallValueCheck:
    """Checks the solution `u`. It compiles nothing unless there is a wall with a layer."""

    def __init__(self, weak_form: WeakForm, u: fd.Function, warnings: WallValueWarnings) -> None:
        self._weak_form = with_kinetics_as_reaction(weak_form, [u])
        self._u, self._warnings, self._profile = u, warnings, Profile(weak_form, u)
        mesh, data = weak_form.V.mesh(), self._weak_form.data
        has_flow_along = data.has_flow and mesh.topological_dimension > 1
        self._is_active = has_flow_along or not isinstance(data.reaction, Zero)
        # Firedrake cannot evaluate a field of the bulk at the ends of a wall's Submesh.
        self._is_active &= not other_meshes(mesh, data.kappa, data.reaction)
        #: The walls that have been found so far, by their markers. Those of one condition form a
        #: group, which gets one warning. Each is judged alone, so that none can hide another.
        self._groups: defaultdict[str, dict[int | str, Wall]] = defaultdict(dict)

    @no_annotations
    def check(self) -> None:
        """Warn if a wall's value is wrong. Call it on all ranks, after a solve or a time step."""
        if not self._is_active or self._warnings.is_paused:
            return
        if self._search_changes.changed():
            self._find_walls()
            self._search_changes.accept()
        once = self._warnings.once
        groups = {key: walls for key, walls in self._groups.items() if not once.has_warned(key)}
        if groups and self._data_changes.changed():
            self._cells.update()
            self._data_changes.accept()
        for key, walls in groups.items():
            if wrong := {m: wall for m, wall in walls.items() if self._is_wrong(m, wall)}:
                once.warn(self._message(wrong), ResolutionWarning, about=key)

    def _is_wrong(self, marker: int | str, wall: Wall) -> bool:
        error = relative_error(wall, self._u, self._profile)
        logger.debug("The error of %s at %s is about %.2g", self._u.name(), marker, error)
        return error > MAX_ERROR

    def _find_walls(self) -> None:
        """Add the walls on which the value depends on a layer, for the present data."""
        weak_form, u, groups = self._weak_form, self._u, self._groups
        for side in weak_form.interface_sides:
            if (key := repr(side.interface.marker)) not in groups:
                groups[key][side.interface.marker] = interface_wall(weak_form, u, self._cells, side)
        for key, marker, piece, suction in self._candidates:
            if marker not in groups.get(key, ()) and (suction is None or suction.is_present()):
                groups[key][marker] = boundary_wall(weak_form, u, self._cells, piece, self._scratch)
        if SOLID not in groups and may_have_solid(weak_form):
            groups[SOLID][SOLID] = solid_wall(weak_form, u, self._cells)

    def _message(self, walls: dict[int | str, Wall]) -> str:
        weak_form, field = self._weak_form, self._u.name()
        if SOLID in walls:
            return (
                "The cells where the flow passes a solid are too thick for its layer, so the value "
                f"of {field} in the solid may be far off. Give the facets between the fluid and "
                f"the solid a marker m. {layers_advice(weak_form.V.mesh(), 'm', self._u)}"
            )
        markers = ("on_boundary",) if "on_boundary" in walls else tuple(walls)
        name = repr(markers[0] if len(markers) == 1 else markers)
        if lacks_sublayer(weak_form, [w.piece for w in walls.values() if w.piece], self._u):
            advice = missing_sublayer_message(name)
        else:
            advice = layers_advice(weak_form.V.mesh(), name, self._u)
        return (
            f"The cells at marker {name} are too thick for its layer, so the value of {field} on "
            f"that wall may be far off. {advice}"
        )

    @cached_property
    def _candidates(self) -> list[Candidate]:
        """The parts of the boundary that may have a diffusive flux but no given value."""
        weak_form, found = self._weak_form, []
        for piece in weak_form.boundaries.pieces:
            if has_flux_data(piece) or stops_advection(weak_form, piece):
                for id_, patch in weak_form.boundaries.markers.by_id(piece.patch).items():
                    part = replace(piece, patch=patch)
                    suction = None if has_flux_data(piece) else Suction(weak_form, part)
                    marker = "on_boundary" if id_ is None else id_
                    found.append(Candidate(str(piece.patch), marker, part, suction))
        return found

    @cached_property
    def _cells(self) -> CellMeans:
        return CellMeans(self._weak_form)

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch(self._weak_form.V)

    @cached_property
    def _search_changes(self) -> ChangeTracker:
        """What decides which walls need the check. The field's own values do not count."""
        data = self._weak_form.data
        fixed = [item for item in inputs(data.kappa) if item is not self._u]
        return ChangeTracker(self._weak_form.V.mesh(), data.a, *fixed)

    @cached_property
    def _data_changes(self) -> ChangeTracker:
        data = self._weak_form.data
        return ChangeTracker(self._weak_form.V.mesh(), data.a, data.kappa)
