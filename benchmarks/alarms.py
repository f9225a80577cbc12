"""On random walls: the errors on the advised layers, and how well the warnings track the errors."""

import json
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from firedrake_nitsche_vms import layered_mesh

from . import random_walls
from .random_walls import FLOOR, KINDS, Wall

Row = dict[str, Any]
#: The thresholds of the warnings and of `layer_thickness` were chosen on the seeds 0 and 1.
REPORTED_SEED = 2
#: The number of walls in two and in three dimensions.
COUNTS = {2: 300, 3: 60}
#: The ranges of the true error by which the warnings are counted.
BANDS = {"over 10%": (0.1, np.inf), "1 to 10%": (0.01, 0.1), "under 1%": (0, 0.01)}


class Outcome(NamedTuple):
    wall: Wall
    dimension: int
    P: int
    cells: str  # "uncut", "advised" for the advised layers, or "thick" for thicker ones
    quantity: str  # "value" or "flux"
    error: float
    warned: bool


def outcomes(seed: int, count: int, dimension: int) -> Iterator[Outcome]:
    """Solve each wall on a gmsh mesh, on the layers that it advises, and on thicker layers.

    A flux counts as warned of if the solve or the flux gave a warning.
    """
    rng = np.random.default_rng([seed, dimension])
    for wall in random_walls.walls(seed, count):
        truth, P = random_walls.reference(wall), int(rng.integers(1, 3))
        size = float(rng.choice([0.1, 0.04])) if dimension == 2 else 0.2
        mesh = random_walls.mesh_for(wall, dimension, size)
        thickness = random_walls.thickness_for(wall, mesh, P)
        tried = {
            "uncut": mesh,
            "advised": layered_mesh(mesh, FLOOR, thickness),
            # A plain number has the default growth, as a thickness of the user's own has.
            "thick": layered_mesh(mesh, FLOOR, float(thickness) * 30 ** rng.uniform(0.2, 1)),
        }
        if tried["thick"].num_cells() == mesh.num_cells():  # the layers are thicker than the cells
            del tried["thick"]
        for cells, on in tried.items():
            found = random_walls.solved(wall, on, P)
            for quantity, error, warned in [
                ("value", found.value / truth.value - 1, found.value_warned),
                ("flux", found.flux / truth.flux - 1, found.value_warned or found.flux_warned),
            ]:
                if not np.isnan(getattr(truth, quantity)):
                    yield Outcome(wall, dimension, P, cells, quantity, abs(error), warned)


def table(found: list[Outcome]) -> Iterator[Row]:
    """Yield a row for each kind of wall: the share of warnings, and the errors on layers.

    A Robin wall counts with the greater of its errors, since one warning speaks for both.
    """
    solves: dict[tuple, Outcome] = {}
    for outcome in sorted(found, key=lambda o: (o.error, o.quantity)):
        solves[outcome[:4]] = outcome
    for kind in (*KINDS, "all"):
        among = [o for o in solves.values() if kind in (o.wall.kind, "all")]
        row: Row = {"wall": kind}
        for name, (least, greatest) in BANDS.items():
            warned = [o.warned for o in among if least <= o.error < greatest]
            row[f"{name}: warned"] = f"{sum(warned)} of {len(warned)}"
        advised = [o for o in among if o.cells == "advised"]
        for P in (1, 2):
            worst = max((o.error for o in advised if o.P == P), default=np.nan)
            row[f"worst on layers, P{P}"] = f"{worst:.2%}"
        yield row | {"warned on layers": sum(o.warned for o in advised)}


if __name__ == "__main__":
    scale = json.loads(sys.argv[1])["scale"]
    for d, count in COUNTS.items():
        for result in table(list(outcomes(REPORTED_SEED, round(scale * count), d))):
            print(json.dumps({"dimension": d} | result), flush=True)
