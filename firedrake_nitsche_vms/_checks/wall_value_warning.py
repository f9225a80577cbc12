"""Warn if a solution's value on a wall is wrong, because the cells miss the wall's layer.

`wall_values` estimates that error. Fluxes have a check of their own, in `_outputs.flux_warnings`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
from pyadjoint import no_annotations
from ufl.classes import Zero

from .._boundary.conditions import Piece
from .._common.changes import ChangeTracker
from .._common.log import logger
from .._common.notices import ResolutionWarning, WarnOnce
from .._forms.solids import may_have_solid
from .._forms.wall_flow import CellMeans, has_flux_data, holds_back, with_kinetics_as_reaction
from .._forms.weak_form import WeakForm
from .._inputs.coefficients import other_meshes
from .layer_advice import lacks_sublayer, layers_advice, missing_sublayer_message
from .profile import Profile
from .suction import Suction
from .wall_values import Wall, boundary_wall, interface_wall, relative_error, solid_wall

#: There is a warning if the estimated error exceeds this fraction of the solution's range.
MAX_ERROR = 0.035
#: The name of the surface of a solid, which has no marker.
SOLID = "the solid"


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
        #: The walls that have been found so far, by their markers as the user would write them.
        self._walls: dict[str, Wall] = {}

    @no_annotations
    def check(self) -> None:
        """Warn if a wall's value is wrong. Call it on all ranks, after a solve or a time step."""
        if not self._is_active or self._warnings.is_paused:
            return
        if self._velocity_changes.changed():
            self._find_walls()
            self._velocity_changes.accept()
        once = self._warnings.once
        walls = {name: wall for name, wall in self._walls.items() if not once.has_warned(name)}
        if walls and self._data_changes.changed():
            self._cells.update()
            self._data_changes.accept()
        for name, wall in walls.items():
            error = relative_error(wall, self._u, self._profile)
            logger.debug("The error of %s at %s is about %.2g", self._u.name(), name, error)
            if error > MAX_ERROR:
                once.warn(self._message(name, wall), ResolutionWarning, about=name)

    def _find_walls(self) -> None:
        """Add the walls on which the value depends on a layer, for the present velocity."""
        weak_form, u, walls = self._weak_form, self._u, self._walls
        for side in weak_form.interface_sides:
            if (name := repr(side.interface.marker)) not in walls:
                walls[name] = interface_wall(weak_form, u, self._cells, side)
        for name, (piece, suction) in self._candidates.items():
            if name not in walls and (suction is None or suction.is_present()):
                walls[name] = boundary_wall(weak_form, u, self._cells, piece)
        if SOLID not in walls and may_have_solid(weak_form):
            walls[SOLID] = solid_wall(weak_form, u, self._cells)

    def _message(self, name: str, wall: Wall) -> str:
        weak_form, field = self._weak_form, self._u.name()
        if wall.piece is None:
            return (
                "The cells where the flow passes a solid are too thick for its layer, so the value "
                f"of {field} in the solid may be far off. Give the facets between the fluid and "
                f"the solid a marker m. {layers_advice(weak_form.V.mesh(), 'm')}"
            )
        if lacks_sublayer(weak_form, [wall.piece], self._u):
            advice = missing_sublayer_message(name)
        else:
            advice = layers_advice(weak_form.V.mesh(), name)
        return (
            f"The cells at marker {name} are too thick for its layer, so the value of {field} on "
            f"that wall may be far off. {advice}"
        )

    @cached_property
    def _candidates(self) -> dict[str, tuple[Piece, Suction | None]]:
        """The parts of the boundary that may have a diffusive flux but no given value.

        One without data has such a flux only while its `Suction` is present.
        """
        weak_form, found = self._weak_form, {}
        for piece in weak_form.boundaries.pieces:
            if has_flux_data(piece) or holds_back(weak_form, piece):
                ids = tuple(weak_form.boundaries.markers.by_id(piece.patch))
                markers = ("on_boundary",) if None in ids else ids
                suction = None if has_flux_data(piece) else Suction(weak_form, piece)
                found[repr(markers[0] if len(markers) == 1 else markers)] = piece, suction
        return found

    @cached_property
    def _cells(self) -> CellMeans:
        return CellMeans(self._weak_form)

    @cached_property
    def _velocity_changes(self) -> ChangeTracker:
        return ChangeTracker(self._weak_form.V.mesh(), self._weak_form.data.a)

    @cached_property
    def _data_changes(self) -> ChangeTracker:
        data = self._weak_form.data
        return ChangeTracker(self._weak_form.V.mesh(), data.a, data.kappa)
