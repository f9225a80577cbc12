"""Seconds for a time step by `evolve`, against Irksome's defaults with the same scheme."""

import json
import sys
import time
from collections.abc import Callable
from itertools import pairwise
from statistics import median

import firedrake as fd
import irksome
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem

G = 1 - 0.5**0.5
#: Our default scheme, as a tableau of Irksome's.
TWO_STAGES = irksome.tableaux.ButcherTableaux.ButcherTableau(
    np.array([[G, 0], [1 - G, G]]), np.array([1 - G, G]), None, np.array([G, 1]), 2, None, None
)
SCHEMES = {"default": TWO_STAGES, "midpoint": irksome.GaussLegendre(1)}


def seconds(step: Callable[[], object], count: int) -> float:
    """Return the median over `count` steps, after one that compiles."""
    step()
    times = [time.perf_counter()]
    for _ in range(count):
        step()
        times.append(time.perf_counter())
    return median(later - earlier for earlier, later in pairwise(times))


def measure(V: fd.FunctionSpace, scheme: str, changing: bool, step: float) -> dict[str, float]:
    """Turn a hill for four steps in both ways."""
    (x, y, *z), t, dt = fd.SpatialCoordinate(V.mesh()), fd.Constant(0), fd.Constant(step)
    a = fd.as_vector([0.5 - y, x - 0.5, 0.2][: 2 + len(z)]) * (2 + fd.sin(t) if changing else 2)
    problem = NitscheVMSProblem(V, a, 1e-5, dirichlet={"on_boundary": 0})
    ours = fd.Function(V).interpolate(fd.exp(-50 * ((x - 0.7) ** 2 + (y - 0.5) ** 2)))
    theirs = ours.copy(deepcopy=True)
    steps = problem.evolve(ours, t, dt, end=1e9, scheme=SCHEMES[scheme], progress=False)
    result = {"seconds": seconds(lambda: next(steps), 3)}

    F = problem.residual(theirs, fd.TestFunction(V), time_derivative=irksome.Dt(theirs))
    stepper = irksome.TimeStepper(F, SCHEMES[scheme], t.assign(0), dt, theirs)
    result["baseline"] = seconds(lambda: (stepper.advance(), t.assign(float(t) + step)), 3)
    speed_up, difference = result["baseline"] / result["seconds"], fd.errornorm(theirs, ours)
    return result | {"speed-up": speed_up, "difference": difference / fd.norm(theirs)}


def main(dimension: int, cells: int, cases: list[tuple[str, bool, float]]) -> None:
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension)
    V = fd.FunctionSpace(mesh, "CG", 1)
    for scheme, changing, courant in cases:
        flow = "changing" if changing else "steady"
        name = f"{cells}^{dimension}, {scheme}, {flow}, Courant number {courant}"
        print(
            json.dumps({"case": name} | measure(V, scheme, changing, courant / cells)), flush=True
        )


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
