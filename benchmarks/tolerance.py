"""The cost of `rtol` in time, against the fixed step that reaches the same error."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem

#: Takes the number of yields and the keywords of `evolve`, and returns the error.
Run = Callable[..., float]


def hill(cells: int) -> Run:
    """A quarter turn of a smooth hill. The error is that against short steps of third order."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    problem = NitscheVMSProblem(V, (0.5 - y, x - 0.5), 1e-5, dirichlet={"on_boundary": 0})
    start = fd.Function(V).interpolate(fd.exp(-100 * ((x - 0.7) ** 2 + (y - 0.5) ** 2)))

    def turned(yields: int, **options: Any) -> np.ndarray:
        u = start.copy(deepcopy=True)
        list(problem.evolve(u, fd.Constant(0), np.pi / 2 / yields, end=np.pi / 2, **options))
        return u.dat.data_ro

    reference = (4 * turned(200) - turned(100)) / 3  # by Richardson's extrapolation
    return lambda yields, **options: abs(turned(yields, **options) - reference).max()


def sudden_start(cells: int, outputs: list[float]) -> Run:
    """A wall that is switched on. The error is the greatest of its flux at the `outputs`."""
    V = fd.FunctionSpace(fd.RectangleMesh(cells, cells // 4, 1, 1), "CG", 2)
    coordinates = V.mesh().coordinates.dat.data
    coordinates[:, 0] = 8 * coordinates[:, 0] ** 3
    problem = NitscheVMSProblem(V, 0, 1, dirichlet={1: 1})

    def run(yields: int, **options: Any) -> float:
        u, t, errors = fd.Function(V), fd.Constant(0), []
        dt = fd.Constant(1 if options else outputs[0] / yields)
        for end in outputs:
            list(problem.evolve(u, t, dt, end=end, **options))
            errors.append(abs(problem.diffusive_flux(u, 1) * np.sqrt(np.pi * end) + 1))
        return max(errors)

    return run


def timed(run: Run, yields: int, **options: Any) -> tuple[float, float]:
    start = time.perf_counter()
    return run(yields, **options), time.perf_counter() - start


def cases(cells: int) -> Iterator[tuple[str, Run]]:
    yield "a smooth hill", hill(cells)
    yield "a sudden start, one output", sudden_start(cells, [1])
    yield "a sudden start, outputs over two decades", sudden_start(cells, [0.01, 0.1, 1])


def main(cells: int) -> None:
    for name, run in cases(cells):
        run(1)  # compiles
        error, seconds = timed(run, 1, rtol=1e-3)
        yields = 4
        while (fixed := timed(run, yields))[0] > error and yields < 500:
            yields = int(yields * max(1.1, (fixed[0] / error) ** 0.5 if yields > 4 else 2)) + 1
        row = {"case": name, "error": error, "seconds": seconds, "fixed: error": fixed[0]}
        print(
            json.dumps(row | {"fixed: seconds": fixed[1], "cost": seconds / fixed[1]}), flush=True
        )


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
