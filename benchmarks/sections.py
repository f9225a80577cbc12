"""The tables of the benchmark. Each function makes one, and its docstring is the title."""

import math
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from .pictures import cost_of_an_error
from .running import Row, against_baseline, launch, timed
from .system_sections import first_system, one_number, small_systems

DIRECTIONS = [(math.cos(k * math.pi / 4), math.sin(k * math.pi / 4)) for k in range(8)]
SKEW, SKEW_3D = (0.8, 0.6), (1, 0.5, -0.3)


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


def closed_flows(scale: float) -> list[Row]:
    """3D, closed flows"""
    kappas = [("closed", kappa) for kappa in (1e-3, 1e-4, 1e-6)]
    rows = against_baseline("box", int(48 * scale), 1, kappas, "LU")
    rows += against_baseline("box", int(20 * scale), 2, [("closed", 1e-4)], "LU")
    stirred = [("stirred", kappa) for _, kappa in kappas]
    rows += against_baseline("tank", int(48 * scale), 1, stirred, "LU")
    large = timed("box", int(100 * scale), 1, [("ours", *case) for case in kappas[:2]])
    for small, result in zip(rows[:2], large, strict=True):
        growth = f"{result['seconds'] / small['seconds']:.3g} times the smaller mesh's seconds"
        found = {"solver (iterations)": result["solver"], "seconds": result["seconds"]}
        rows.append(
            dict.fromkeys(small, "") | found | {"case": f"{small['case']}, large: {growth}"}
        )
    return rows


def curved_flow(scale: float) -> list[Row]:
    """2D, a curved open flow"""
    return against_baseline("square", int(600 * scale), 1, [("bent", 1e-5)] * 3)


def new_matrix(scale: float) -> list[Row]:
    """A new matrix on the same problem, against the first"""
    rows = []
    for mesh, cells, P, *case in [
        ("square", 600, 1, "bent", 1e-5),
        ("square", 300, 2, SKEW, 1e-3),
        ("square", 600, 1, SKEW, 1),
        ("cube", 48, 1, SKEW_3D, 1e-6),
        ("box", 48, 1, "closed", 1e-3),
    ]:
        (row,) = timed(mesh, int(cells * scale), P, [("ours again", *case)])
        seconds = {"first": row["first"], "second": row["seconds"]}
        name = f"{mesh} P{P}, {case[0]}, κ = {case[1]:g}"
        rows.append({"case": name, **seconds, "speed-up": row["first"] / row["seconds"]})
    return rows


def ranks(scale: float) -> list[Row]:
    """Iterations on oversubscribed ranks"""
    rows = []
    meshes: list[tuple[str, int, list[tuple]]] = [
        ("square", 300, [(SKEW, 1e-6), ("bent", 1e-5)]),
        ("box", 40, [(SKEW_3D, 1e-6), ("closed", 1e-3)]),
    ]
    for mesh, cells, cases in meshes:
        jobs, options = [("ours", *case) for case in cases], {"warm": False, "fork": False}
        runs = {n: timed(mesh, int(cells * scale), 1, jobs, ranks=n, **options) for n in (1, 4, 12)}
        for i, (flow, kappa) in enumerate(cases):
            solvers = {f"{n} ranks": results[i]["solver"] for n, results in runs.items()}
            rows.append({"case": f"{mesh} {cells}, {flow}, κ = {kappa:g}"} | solvers)
    return rows


def steps(scale: float) -> list[Row]:
    """A time step, against Irksome's defaults"""
    cases = [(scheme, changing, 1) for scheme in ("default", "midpoint") for changing in (0, 1)]
    long = [("default", changing, 50) for changing in (0, 1)]
    plane = launch("steps", dimension=2, cells=int(300 * scale), cases=cases + long)
    return [*plane, *launch("steps", dimension=3, cells=int(24 * scale), cases=cases[:2])]


def tolerance(scale: float) -> list[Row]:
    """Steps chosen for rtol=1e-3, against the fixed step that reaches the same error"""
    return list(launch("tolerance", cells=int(64 * scale)))


def species(scale: float) -> list[Row]:
    """A + B → C, against a hand-written mixed form with LU"""
    plane = launch("species", dimension=2, cells=int(300 * scale), rates=[1, 1e3, 1e8])
    sizes = [int(n * scale) for n in (24, 32)]
    cubes = (launch("species", dimension=3, cells=n, rates=[1, 1e3]) for n in sizes)
    return [*plane, *(row for cube in cubes for row in cube)]


def many_unknowns(scale: float) -> list[Row]:
    """The same at ten times the size"""
    sizes = [int(n * scale) for n in (200, 632)]
    return [
        r for n in sizes for r in launch("species", dimension=2, cells=n, rates=[1], rival=False)
    ]


def bounds(scale: float) -> list[Row]:
    """Bounds that keep the balance, against the unbounded solve"""
    return list(launch("bounds", sizes=[int(n * scale) for n in (175, 350, 700)]))


def error_control(scale: float) -> list[Row]:
    """Refining for a flux, against uniform refinement as unknowns / seconds"""
    return list(launch("adaptive", table="cost", limit=1_300_000 * scale**2))


def adaptive_duct(scale: float) -> list[Row]:
    """Refining for the flux into the walls of a square duct, to 1%"""
    return list(launch("adaptive", table="duct"))


def adaptive_flow(scale: float) -> list[Row]:
    """Refining for a flux from a computed flow, to 1%"""
    return list(launch("adaptive", table="computed_flow"))


def reliability(scale: float) -> list[Row]:
    """The true error where the refinement stops, and the estimate over errors below 10%"""
    rows = []
    for rtol in (0.05, 0.01):
        results = list(launch("adaptive", table="reliability", rtol=rtol))
        errors = [row["error over rtol"] for row in results]
        estimates = [ratio for row in results for ratio in row["effectivities"]]
        honest = sum(0.5 <= ratio <= 2 for ratio in estimates)
        rows.append(
            {
                "rtol": rtol,
                "cases within it": f"{sum(error <= 1 for error in errors)} of {len(errors)}",
                "greatest error over rtol": max(errors),
                "estimates within a factor of 2": f"{honest} of {len(estimates)}",
            }
        )
    return rows


def wall_flux(scale: float) -> list[Row]:
    """The error of a wall's flux, on a given mesh and on its layers"""
    return list(launch("layers", table="accuracy"))


def computed_flows(scale: float) -> list[Row]:
    """The error of a wall's flux with a computed flow, in Lévêque's limit"""
    return list(launch("velocity", table="accuracy"))


def velocity_order(scale: float) -> list[Row]:
    """The error of the hole's flux with solenoidal, by the size of the flow's cells"""
    return list(launch("velocity", table="order"))


def solenoidal_cost(scale: float) -> list[Row]:
    """The CPU seconds and the memory of solenoidal in a pipe"""
    small = launch("velocity", table="cost", size=0.5, stokes=True)
    return [*small, *launch("velocity", table="cost", size=min(0.12 / scale, 0.5), stokes=False)]


def wall_warnings(scale: float) -> list[Row]:
    """The warnings of thick cells on random walls, by the true error of the value or the flux"""
    return list(launch("alarms", scale=scale))


def adaptive_layers(scale: float) -> list[Row]:
    """Refining for Lévêque's flux to 1%, with layers and without"""
    return list(launch("layers", table="adaptive"))


def layered_solvers(scale: float) -> list[Row]:
    """Cutting layers, and the automatic solver on them against LU"""
    return list(launch("layers", table="solvers", scale=scale))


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


def first_solve(scale: float) -> list[Row]:
    """A script's first answer, with empty caches"""

    def seconds(**orders: Any) -> float:
        with tempfile.TemporaryDirectory() as cache:
            (result,) = launch("first_solve", 1, cache, **orders)
        return result["seconds"]

    rows = []
    for d in (2, 3):
        pairs = {
            f"{flow} flow, against strong SUPG": [
                seconds(dimension=d, flow=flow, method=method) for method in ("ours", "SUPG")
            ]
            for flow in ("uniform", "wavy")
        }
        pairs["twenty markers against four"] = [
            seconds(dimension=d, flow="wavy", markers=count) for count in (20, 4)
        ]
        for name, (first, second) in pairs.items():
            rows.append(
                {"case": f"{d}D, {name}", "first": first, "second": second, "ratio": first / second}
            )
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
    cost_of_an_error(rows, Path("output/cost_of_an_error.png"))
    return rows


def round_body(scale: float) -> list[Row]:
    """The paper's circular hole, against a fine cubic solution"""
    return list(launch("round_body", size=0.05 / scale, refinements=3))


def cost(runs: list[Row], key: str, target: float) -> str:
    reached = ("{unknowns} / {seconds:.2f}".format(**run) for run in runs if run[key] < target)
    return next(reached, "–")


SPEED = (open_flows, curved_flow, fresh_mesh, hard_flows, cube, closed_flows, new_matrix, ratios)
COLD = (first_solve,)
OTHERS = (ranks, peer, steps, tolerance, bounds, accuracy, round_body, error_control, reliability)
LAYERS = (wall_flux, wall_warnings, adaptive_layers, layered_solvers)
VELOCITY = (computed_flows, velocity_order, solenoidal_cost)
SYSTEMS = (species, many_unknowns, small_systems, first_system, one_number)
ADAPTIVE = (adaptive_duct, adaptive_flow)
SECTIONS = {
    section.__name__: section
    for section in SPEED + COLD + OTHERS + LAYERS + VELOCITY + ADAPTIVE + SYSTEMS
}
