"""The paper's two-dimensional problem: diagonal flow past a hole, with unresolved layers."""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.pyplot import tripcolor, triplot
from meshes import HOLE, SQUARE, square_with_hole

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem
from firedrake_nitsche_vms.plotting import plot_fine_scales


def problem_on(mesh: fd.MeshGeometry, degree: int, model: str = "augmented") -> NitscheVMSProblem:
    x, y = fd.SpatialCoordinate(mesh)
    V, a = fd.FunctionSpace(mesh, "CG", degree), (0.8 / 2**0.5, 0.8 / 2**0.5)
    return NitscheVMSProblem(V, a, 0.01, dirichlet={SQUARE: x + y, HOLE: 0}, model=model)


def main() -> dict[str, float]:
    """Return each model's distance from the Nitsche projection of a resolved solution."""
    coarse, *_, fine = fd.MeshHierarchy(square_with_hole(0.05), 2)
    print("Solving. The first run compiles kernels, which takes about a minute.")
    problems = {model: problem_on(coarse, 1, model) for model in ("classical", "augmented")}
    solutions = {model: problem.solve() for model, problem in problems.items()}
    reference = problem_on(fine, 3).solve()
    projector = NitscheProjector(problems["augmented"])
    best = projector.project(reference)
    distances = {model: fd.errornorm(best, phi_h) for model, phi_h in solutions.items()}

    figure, (first, *others) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    figure.colorbar(tripcolor(solutions["augmented"], axes=first), ax=first)
    lines = {"linewidths": 0.2, "edgecolors": "white"}
    triplot(coarse, axes=first, interior_kw=lines, boundary_kw={"linewidths": 0})
    first.set(title="Augmented model, linear elements", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    for axes, (model, phi_h) in zip(others, solutions.items(), strict=True):
        error = projector.fine_scales(reference, coarse=phi_h)
        colours = plot_fine_scales(error, limit=0.2, axes=axes)
        axes.set(title=f"Error of the {model} model", xlim=(0, 1), ylim=(0, 1))
        print(f"{model}: L2 distance from the Nitsche projection {distances[model]:.2e}")
    figure.colorbar(colours, ax=others, extend="both")
    figure.savefig("circular_hole.png", dpi=90)
    return distances


if __name__ == "__main__":
    main()
