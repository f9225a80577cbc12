"""Error control: whether it stops at the right time, and its cost against uniform refinement."""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_nitsche_vms import solve_adaptively

from . import goals

Row = dict[str, Any]


def reliability(rtol: float) -> Iterator[Row]:
    """Yield each true error at the stop, and the estimates over the errors below 10%."""
    for case in goals.all_cases():
        result = solve_adaptively(
            case.make_problem, case.make_mesh(), **case.goal, rtol=rtol, progress=False
        )
        errors = [(abs(case.exact - level.value), level.correction) for level in result.history]
        yield {
            "case": case.name,
            "error over rtol": abs(result.value / case.exact - 1) / rtol,
            "effectivities": [abs(c) / e for e, c in errors if e < 0.1 * abs(case.exact)],
        }


def cost(limit: int) -> Iterator[Row]:
    """Yield the unknowns and seconds for 1% and 0.1%."""
    for case in (goals.electrode(2, 48, 4), goals.plate(2, 2, 1e-4), goals.outflow_layer(2, 3)):
        solve_adaptively(case.make_problem, case.make_mesh(), **case.goal, rtol=0.5, progress=False)
        uniform = list(_uniformly(case, limit))
        for rtol in (1e-2, 1e-3):
            start = time.perf_counter()
            result = solve_adaptively(
                case.make_problem, case.make_mesh(), **case.goal, rtol=rtol, progress=False
            )
            seconds = time.perf_counter() - start
            adaptive = [(n.unknowns, abs(n.value / case.exact - 1)) for n in result.history]
            yield {
                "case": case.name,
                "rtol": rtol,
                "stops at": result.history[-1].unknowns,
                "seconds": seconds,
                "within rtol from": _from_then_on(adaptive, rtol)[0],
                "uniform": "{} / {:.2g}".format(*_from_then_on(uniform, rtol)[::2]),
            }


def _uniformly(case: goals.Case, limit: int) -> Iterator[tuple[int, float, float]]:
    """Yield the unknowns, the error and the seconds of each uniform refinement up to `limit`."""
    mesh = case.make_mesh()
    while True:
        start, problem = time.perf_counter(), case.make_problem(mesh)
        phi = problem.solve()
        error = abs(problem.diffusive_flux(phi, case.goal["flux"]) / case.exact - 1)
        yield phi.function_space().dim(), error, time.perf_counter() - start
        if 4 * phi.function_space().dim() > limit or error < 1e-4:
            return
        mesh = fd.MeshHierarchy(mesh, 1)[-1]


def _from_then_on(runs: list[tuple], rtol: float) -> tuple:
    """Return the first run from which all are within `rtol`, or else the last, marked as short."""
    misses = np.flatnonzero([run[1] > rtol for run in runs])
    first = misses[-1] + 1 if misses.size else 0
    return runs[first] if first < len(runs) else (f"over {runs[-1][0]}", *runs[-1][1:])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    orders = json.loads(sys.argv[1])
    for row in reliability(**orders) if "rtol" in orders else cost(**orders):
        print(json.dumps(row), flush=True)
