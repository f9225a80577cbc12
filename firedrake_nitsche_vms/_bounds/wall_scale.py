"""The scale of a wall's species that has not yet arrived, for a run with bounds and a tolerance.

Ahead of a front, the bulk's field passes its bound in every step, and the limiter puts it back.
What the wall takes up there is noise, and is as rough in time as the steps are. While that is all
that the wall holds, no step can follow it to a relative tolerance. So the wall takes its scale from
what it could hold: the width of its bounds, or all that the bulk stores if that is less.
"""

from collections.abc import Sequence

from .._backend.assembly import FunctionalAssembler
from .._common.changes import inputs
from .._common.parallel import value_range
from .._inputs.walls import is_wall_of
from .._storage import Storage
from .arguments import Bounds
from .limiter import stored_total


class WallScales:
    """That scale for each wall among `fields` that has two bounds, and a bulk with bounds."""

    def __init__(self, fields: Sequence[Storage], limits: Sequence[Bounds | None]) -> None:
        self._count, self._walls = len(fields), {}
        bounded = [field for field, bounds in zip(fields, limits, strict=True) if bounds]
        for i, (wall, bounds) in enumerate(zip(fields, limits, strict=True)):
            if not bounds or not (bulks := [bulk for bulk in bounded if _feeds(bulk, wall)]):
                continue
            width = value_range(wall.u.comm, bounds[1] - bounds[0])[1]
            if width < float("inf"):
                capacity = FunctionalAssembler(wall.measures.cells(abs(wall.capacity)))
                self._walls[i] = width, capacity, [stored_total(bulk) for bulk in bulks]

    def now(self) -> list[float]:
        """Return the scale of each field at the present values. It is zero for all others."""
        scales = [0.0] * self._count
        for i, (width, assembler, totals) in self._walls.items():
            if (capacity := assembler.assemble()) > 0:
                scales[i] = min(width, *(total.assemble() / capacity for total in totals))
        return scales


def _feeds(bulk: Storage, wall: Storage) -> bool:
    needed = set(inputs(*(entry.value for entry in wall.data)))
    return bulk.u in needed and is_wall_of(wall.V.mesh(), bulk.V.mesh())
