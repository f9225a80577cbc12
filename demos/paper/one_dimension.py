"""Three elements on [0, 0.3] with a = 0.8 and κ = 0.02: coarse and fine scales of every model."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem
from firedrake_nitsche_vms.plotting import plot_profile

from .output import Output

BETA_H = {1: 2, 2: 3, 3: 6}
STYLES = {
    "projection": "-",
    "galerkin": "-.",
    "classical": ":",
    "exact": "--",
    "augmented": (0, (1, 3)),
}
COLOURS = {
    "projection": "k",
    "galerkin": "0.6",
    "classical": "C0",
    "exact": "C3",
    "augmented": "C1",
}


def solve_and_draw(output: Output, P: int) -> list[dict]:
    """Return each model's distance from the projection, and its error at the inner nodes."""
    mesh = fd.IntervalMesh(3, 0.3)
    V, (x,) = fd.FunctionSpace(mesh, "CG", P), fd.SpatialCoordinate(mesh)
    problems = {
        model: NitscheVMSProblem(
            V, 0.8, 0.02, dirichlet={1: 0, 2: 1}, beta=BETA_H[P] / 0.1, model=model
        )
        for model in list(STYLES)[1:]
    }
    best = NitscheProjector(problems["exact"]).project((fd.exp(40 * x) - 1) / np.expm1(12))
    fields = {"projection": best} | {model: problem.solve() for model, problem in problems.items()}

    points = np.linspace(0, 0.3, 301)
    columns, rows = {"x": points, "solution": np.expm1(40 * points) / np.expm1(12)}, []
    figure, (coarse, fine) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    coarse.plot(points, columns["solution"], "C2", label="solution")
    for name, field in fields.items():
        style = {
            "linestyle": STYLES[name],
            "color": COLOURS[name],
            "linewidth": 3 if name == "augmented" else 1.5,
        }
        curve = plot_profile(field, 0, 0.3, samples=301, axes=coarse, label=name, **style)
        scales = columns["solution"] - np.asarray(curve.get_ydata())
        fine.plot(points, scales, **style)
        columns |= {name: np.asarray(curve.get_ydata()), f"{name} fine scales": scales}
        distance, nodal = fd.errornorm(best, field), abs(scales[[100, 200]]).max()
        rows.append({"P": P, "model": name, "distance": distance, "nodal error": nodal})
    coarse.set(title=f"Coarse scales, P = {P}", xlabel="x")
    fine.set(title="Fine scales", xlabel="x")
    coarse.legend()
    output.figure(f"one_dimension_P{P}", figure, columns)
    return rows


def run(output: Output) -> None:
    output.progress("One dimension")
    rows = [row for P in BETA_H for row in solve_and_draw(output, P)]
    output.table("one_dimension", rows)

    def column(model: str, key: str) -> np.ndarray:
        return np.array([row[key] for row in rows if row["model"] == model])

    value = column("exact", "distance").max()
    output.claim(
        "1D: the exact model gives the projection", "greatest L2 distance", value, value < 1e-10
    )
    value = column("exact", "nodal error").max()
    output.claim(
        "1D: the exact model is nodally exact", "greatest nodal error", value, value < 1e-10
    )
    value = column("classical", "nodal error").min()
    output.claim("1D: the classical model is not", "least nodal error", value, value > 1e-3)
    value = (column("classical", "distance") / column("augmented", "distance")).min()
    text = "1D: the augmented model is much closer to the projection"
    output.claim(text, "least gain over classical", value, value > 3)
