"""Run the benchmarks, each in a process of its own, and print them as Markdown tables."""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from statistics import median
from typing import Any

DIRECTIONS = [(math.cos(k * math.pi / 4), math.sin(k * math.pi / 4)) for k in range(8)]
SKEW, SKEW_3D = (0.8, 0.6), (1, 0.5, -0.3)

Row = dict[str, Any]


def launch(module: str, ranks: int = 1, cache: str = "", **orders: Any) -> Iterator[Row]:
    """Yield the results of a module of this package as they come, and show them as progress."""
    command = [sys.executable, "-m", f"benchmarks.{module}", json.dumps(orders)]
    caches = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
    environment = os.environ | (dict.fromkeys(caches, cache) if cache else {})
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        launcher + command, stdout=subprocess.PIPE, text=True, env=environment
    ) as process:
        for line in process.stdout or ():
            if line.startswith("{"):
                print(f"  {line}", end="", file=sys.stderr)
                yield json.loads(line)
    if process.returncode:
        raise SystemExit(f"benchmarks.{module} failed.")


def timed(mesh: str, cells: int, degree: int, jobs: list[tuple], **options: Any) -> list[Row]:
    print(f"{mesh} mesh, {cells} cells a side, P{degree}: {len(jobs)} jobs", file=sys.stderr)
    return list(launch("worker", mesh=mesh, cells=cells, degree=degree, jobs=jobs, **options))


def against_baseline(
    mesh: str, cells: int, degree: int, cases: list[tuple], **options: Any
) -> list[Row]:
    results = timed(
        mesh, cells, degree, [(m, *case) for case in cases for m in ("ours", "baseline")], **options
    )
    return [
        {
            "case": f"{mesh} P{degree}, κ = {kappa:g}, "
            + (flow if isinstance(flow, str) else str(tuple(round(c, 2) + 0 for c in flow))),
            "solver (iterations)": ours["solver"],
            "seconds": ours["seconds"],
            "baseline": baseline["seconds"],
            "speed-up": baseline["seconds"] / ours["seconds"],
            "memory ratio": ours["MB"] / baseline["MB"],
            "difference": baseline["difference"],
        }
        for (flow, kappa), ours, baseline in zip(cases, results[::2], results[1::2], strict=True)
    ]


def open_flows(scale: float) -> list[Row]:
    """2D, open flows, about 500,000 unknowns"""
    rows, every = [], []
    for mesh, degree in product(("square", "gmsh"), (1, 2)):
        cases = [(flow, kappa) for kappa in (1e-6, 1e-3) for flow in [*DIRECTIONS, "bent"]]
        results = against_baseline(mesh, int(700 * scale / degree), degree, cases)
        rows += [
            summary(f"{mesh} P{degree}, κ = 1e-6", results[:9]),
            summary(f"{mesh} P{degree}, κ = 1e-3", results[9:]),
        ]
        every += results
    return [*rows, summary("all", every)]


def summary(name: str, rows: list[Row]) -> Row:
    return {
        "case": name,
        **{
            f"median {key}": median(row[key] for row in rows)
            for key in ("seconds", "baseline", "speed-up")
        },
        "worst speed-up": min(row["speed-up"] for row in rows),
        "greatest difference": max(row["difference"] for row in rows),
    }


def hard_flows(scale: float) -> list[Row]:
    """2D, diffusion and the closed vortex"""
    cases = [(SKEW, 1), ("vortex", 1e-4)]
    return [
        row for P in (1, 2) for row in against_baseline("square", int(700 * scale / P), P, cases)
    ]


def fresh_mesh(scale: float) -> list[Row]:
    """2D, the first matrix on a mesh, for which both also build Firedrake's sparsity"""
    cases = [(SKEW, 1e-6), (SKEW, 1e-3)]
    return [
        row
        for P in (1, 2)
        for row in against_baseline("square", int(700 * scale / P), P, cases, fresh=True)
    ]


def cube(scale: float) -> list[Row]:
    """3D, open flows"""
    linear = against_baseline("cube", int(64 * scale), 1, [(SKEW_3D, 1e-6)])
    return linear + against_baseline(
        "cube", int(24 * scale), 2, [(SKEW_3D, 1e-6), ((-1, 0, 0), 1e-3)]
    )


def ratios(scale: float) -> list[Row]:
    """Assembly, scaling, a cold cache and two ranks"""
    rows = []

    def compare(name: str, above: list[Row], below: list[Row], key: str = "seconds") -> None:
        first, second = (median(row[key] for row in results) for results in (above, below))
        rows.append(
            {"case": f"{name} ({key})", "first": first, "second": second, "ratio": first / second}
        )

    for mesh, cells, P, flow in [
        ("square", 700, 1, SKEW),
        ("square", 350, 2, SKEW),
        ("cube", 48, 1, SKEW_3D),
    ]:
        results = timed(
            mesh,
            int(cells * scale),
            P,
            [(m, flow, 1e-3) for m in ("our assembly", "SUPG assembly")] * 5,
        )
        compare(f"assembly against strong SUPG, {mesh} P{P}", results[::2], results[1::2])

    large, small = (
        timed("square", int(n * scale), 1, [("ours", SKEW, 1e-6)] * 3) for n in (1265, 400)
    )
    compare("ten times the unknowns", large, small)
    compare("ten times the unknowns", large, small, "MB")

    cold = []
    for method in ("ours", "baseline") * 5:
        with tempfile.TemporaryDirectory() as cache:
            cold += timed("square", 32, 1, [(method, SKEW, 1e-3)], warm=False, cache=cache)
    compare("cold cache against the baseline", cold[::2], cold[1::2])

    jobs = [(method, SKEW_3D, 1e-6) for method in 4 * ["ours"] + 3 * ["SUPG assembly"]]
    one, two = (
        timed("cube", int(64 * scale), 1, jobs, fresh=True, fork=False, ranks=n) for n in (1, 2)
    )
    compare("one rank against two, cube P1, first matrix", one[:1], two[:1])
    compare("one rank against two, cube P1, later matrices", one[1:4], two[1:4])
    compare("one rank against two, hand-written SUPG assembly", one[4:], two[4:])
    return rows


def peer(scale: float) -> list[Row]:
    """Against NGSolve"""
    if not find_spec("ngsolve"):
        return [{"case": "left out, as NGSolve is not installed"}]
    rows = []
    for P in (1, 2):
        cells = int(700 * scale / P)
        (ours,) = timed("square", cells, P, [("ours", SKEW, 1e-6)], fresh=True)
        (other,) = launch("peer", cells=cells, degree=P, flow=SKEW, kappa=1e-6)
        name, speed_up = f"NGSolve ({other['solver']})", other["seconds"] / ours["seconds"]
        rows.append(
            {
                "case": f"square P{P}, κ = 1e-6",
                "seconds": ours["seconds"],
                name: other["seconds"],
                "speed-up": speed_up,
            }
        )
    return rows


def accuracy(scale: float) -> list[Row]:
    """The coarsest mesh that reaches an error, as unknowns / seconds"""
    rows = []
    targets = [("error", 10.0**-k) for k in (2, 3, 4, 6)]
    targets += [("greatest error", 1e-2), ("flux error", 1e-4)]
    for problem, P in product(("aligned", "oblique"), (1, 2)):
        sizes = [round(4 * 2 ** (k / 2)) for k in range(13) if 4 * 2 ** (k / 2) < 257 * scale / P]
        runs: dict[str, list[Row]] = {}
        for result in launch("accuracy", problem=problem, degree=P, sizes=sizes):
            runs.setdefault(result["method"], []).append(result)
        case = {"problem": problem, "P": P}
        for key, target in targets:
            costs = {method: cost(results, key, target) for method, results in runs.items()}
            rows.append(case | {"target": f"{key} {target:.0e}"} | costs)
        last = {method: f"{results[-1]['error']:.1e}" for method, results in runs.items()}
        rows.append(case | {"target": "error on the finest mesh"} | last)
    return rows


def round_body(scale: float) -> list[Row]:
    """The paper's circular hole, against a fine cubic solution"""
    return list(launch("round_body", size=0.05 / scale, refinements=3))


def cost(runs: list[Row], key: str, target: float) -> str:
    reached = ("{unknowns} / {seconds:.2f}".format(**run) for run in runs if run[key] < target)
    return next(reached, "–")


SECTIONS = {
    f.__name__: f
    for f in (open_flows, fresh_mesh, hard_flows, cube, ratios, peer, accuracy, round_body)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--scale", type=float, default=1, help="factor on the cells a side")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in arguments.sections or SECTIONS:
        rows = SECTIONS[name](arguments.scale)
        print(f"\n{SECTIONS[name].__doc__}\n")
        for values in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print(
                "|",
                " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in values),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
