"""Flow past a hole: a circle for linear elements, and a polygon for quadratic and cubic ones.

The paper's source has no figures. The polygon (a diamond), the meshes and the cut are our choice.
Each reference is cubic, on refinements of the coarse mesh itself, so the two share their domain.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.pyplot import tripcolor
from meshes import HOLE, SQUARE, square_with_hole

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem
from firedrake_nitsche_vms.plotting import plot_convergence, plot_fine_scales, plot_profile

from .claims_in_2d import MODELS, judge
from .output import Output

BETA_H = {1: 10, 2: 16, 3: 36}
CUT = (0.1, 0.0), (1.0, 0.9)


def problem_on(mesh: fd.MeshGeometry, P: int, kappa: float, **options: Any) -> NitscheVMSProblem:
    (x, y), a = fd.SpatialCoordinate(mesh), (0.8 / 2**0.5, 0.8 / 2**0.5)
    V, dirichlet = fd.FunctionSpace(mesh, "CG", P), {SQUARE: x + y, HOLE: 0}
    return NitscheVMSProblem(V, a, kappa, dirichlet=dirichlet, **options)


@dataclass
class Comparison:
    """The models on one mesh, beside the projection of a reference."""

    name: str
    projector: NitscheProjector
    reference: fd.Function
    fields: dict[str, fd.Function]

    def measurements(self, coarser_reference: fd.Function) -> dict[str, float]:
        best = self.fields["projection"]
        mesh, values = best.function_space().mesh(), {}
        wall = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        fd.DirichletBC(wall.function_space(), 1, "on_boundary").apply(wall)
        inside = fd.conditional(wall < 1e-12, 1, 0)  # cells with no vertex on the boundary
        fine_mesh = self.reference.function_space().mesh()
        for model in MODELS:
            field = self.fields[model]
            refined = fd.prolong(
                field, fd.Function(field.function_space().reconstruct(mesh=fine_mesh))
            )
            values[model] = fd.errornorm(best, field)
            values[f"{model} inside"] = fd.assemble(inside * (field - best) ** 2 * fd.dx) ** 0.5
            values[f"{model} L2 error"] = (
                fd.assemble((self.reference - refined) ** 2 * fd.dx) ** 0.5
            )
            values[f"{model} undershoot"] = -field.dat.data_ro.min()
        change = fd.errornorm(best, self.projector.project(coarser_reference))
        return values | {"reference change": change}

    def draw(self, output: Output) -> None:
        scales = {
            name: self.projector.fine_scales(self.reference, coarse=field)
            for name, field in self.fields.items()
        }
        mesh = self.reference.function_space().mesh()
        x, y = mesh.coordinates.dat.data_ro.T
        columns, limit = {"x": x, "y": y}, abs(scales["projection"].dat.data_ro).max() / 6
        figure, panels = plt.subplots(1, 4, figsize=(15, 3.7), layout="constrained")
        for axes, name in zip(
            panels, ["solution", "classical", "augmented", "projection"], strict=True
        ):
            linear = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            columns[name] = linear.interpolate(scales.get(name, self.reference)).dat.data_ro
            if name == "solution":
                figure.colorbar(tripcolor(linear, axes=axes, num_sample_points=1))
            else:
                colours = plot_fine_scales(linear, limit=limit, axes=axes, num_sample_points=1)
            title = name if name == "solution" else f"fine scales, {name}"
            axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
        figure.colorbar(colours, ax=panels[1:], extend="both")
        figure.suptitle(self.name.replace("_", ", "))
        output.figure(f"{self.name}_fields", figure, columns)
        self.draw_cut(output, scales)

    def draw_cut(self, output: Output, scales: dict[str, fd.Function]) -> None:
        figure, (whole, end) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
        columns = {}
        for name, field in scales.items():
            curve = plot_profile(field, *CUT, samples=1200, axes=whole, label=name)
            columns["distance"], columns[name] = curve.get_data()
            end.plot(*curve.get_data())
        whole.set(title="Fine scales from {} to {}".format(*CUT), xlabel="distance along the cut")
        end.set(title=self.name.replace("_", ", "), xlim=(1.05, 1.28), xlabel="the end of the cut")
        whole.legend()
        output.figure(f"{self.name}_cut", figure, columns)


def compare(
    name: str, mesh: fd.MeshGeometry, P: int, kappa: float, reference: fd.Function
) -> Comparison:
    beta = BETA_H[P] / fd.CellDiameter(mesh)
    problems = {model: problem_on(mesh, P, kappa, beta=beta, model=model) for model in MODELS}
    projector = NitscheProjector(problems["augmented"])
    fields = {"projection": projector.project(reference)}
    fields |= {model: problem.solve() for model, problem in problems.items()}
    return Comparison(name, projector, reference, fields)


def draw_convergence(output: Output, name: str, rows: list[dict]) -> None:
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
    axes.loglog(columns["h"], columns["reference change"], "k:", label="change of the reference")
    for model in MODELS:
        plot_convergence(columns["h"], columns[model], label=model, axes=axes)
    axes.set(
        xlabel="h", title="L2 distance from the projection, P = {P}, κ = {kappa}".format(**rows[0])
    )
    output.figure(f"{name}_convergence", figure, columns)


def run(output: Output, quick: bool) -> None:
    sizes, drawn, finest = (
        ((0.2, 0.1), 0.1, 0.0125) if quick else ((0.2, 0.1, 0.05, 0.025), 0.05, 0.003125)
    )
    studies: dict[str, list[dict]] = {}
    for (hole, degrees), size in product([("circle", [1]), ("polygon", [2, 3])], sizes):
        coarse = square_with_hole(size, circular=hole == "circle")
        levels = fd.MeshHierarchy(coarse, round(np.log2(size / finest)))
        for kappa in (0.01,) if quick else (0.01, 0.003):
            output.progress(f"Two dimensions: {hole}, h = {size}, κ = {kappa}")
            coarser, reference = (problem_on(levels[i], 3, kappa).solve() for i in (-2, -1))
            for P in degrees:
                comparison = compare(f"{hole}_P{P}_kappa{kappa}", levels[0], P, kappa, reference)
                row = {
                    "P": P,
                    "kappa": kappa,
                    "h": size,
                    "reference unknowns": reference.function_space().dim(),
                }
                studies.setdefault(comparison.name, []).append(
                    row | comparison.measurements(coarser)
                )
                if size == drawn:
                    comparison.draw(output)
    for name, rows in studies.items():
        draw_convergence(output, name, rows)
    judge(output, [row for rows in studies.values() for row in rows])
