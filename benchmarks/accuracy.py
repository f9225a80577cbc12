"""The cost of a given error, on two problems that have exact outflow layers."""

import json
import sys
import time
from dataclasses import replace
from typing import Any

import firedrake as fd
import meshes
import numpy as np
from hidden_layer import ObliqueFlow, greatest_at
from outflow_layer import KAPPA, WALL, exact_solution
from ufl.classes import Expr

from . import methods

METHODS = ("fitted", "augmented", "classical", "strong SUPG", "strong SUPG, tuned", "upwind DG")


def aligned(degree: int, cells: int) -> tuple[methods.Case, Expr, Expr]:
    """Return Eriksson and Johnson's problem, its solution, and all but the last row of cells."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, (exact, _) = fd.FunctionSpace(mesh, "CG", degree), exact_solution(mesh)
    case = methods.Case(V, fd.Constant((1, 0)), fd.Constant(KAPPA), fd.Constant(0), exact)
    return case, exact, fd.SpatialCoordinate(mesh)[0] < fd.Constant(1 - 1 / cells)


def oblique(degree: int, cells: int) -> tuple[methods.Case, Expr, Expr]:
    """Return the same for flow through two walls of a gmsh mesh, less the last two rows."""
    mesh = meshes.unit_square(1 / cells)
    flow, (x, y) = ObliqueFlow(mesh, (0.8, 0.6), KAPPA), fd.SpatialCoordinate(mesh)
    data = fd.conditional(fd.min_value(x, y) < 1e-12, flow.smooth, flow.exact)
    case = methods.Case(fd.FunctionSpace(mesh, "CG", degree), flow.a, flow.kappa, flow.f, data)
    return case, flow.exact, fd.max_value(x, y) < fd.Constant(1 - 2 / cells)


def solved(method: str, case: methods.Case) -> tuple[fd.Function, Expr, float, float]:
    """Return the solution, the same with its layers, the flux into the wall and the seconds."""
    start = time.perf_counter()
    if method.startswith("strong SUPG"):
        phi, residual = methods.strong_supg(case)
        seconds = time.perf_counter() - start
        flux = -fd.assemble(residual).dat.data_ro[fd.DirichletBC(case.V, 0, WALL).nodes].sum()
        return phi, phi, flux, seconds
    if method == "upwind DG":
        phi, density = methods.upwind_dg(case)
        seconds = time.perf_counter() - start
        return phi, phi, fd.assemble(density * fd.ds(WALL, degree=2 * case.degree + 2)), seconds
    problem = methods.ours(case, method)
    phi = problem.solve()
    seconds = time.perf_counter() - start
    whole = problem.reconstruct(phi) if method == "fitted" else phi
    return phi, whole, problem.diffusive_flux(phi, WALL), seconds


def sample_points() -> np.ndarray:
    """Return points all over the square, in its layers and in their corner.

    They stay clear of the two ends of the inlet, where its data lack the exact layers' trace.
    """
    rng = np.random.default_rng(0)
    points = rng.uniform(0.01, 1, (4000, 2))
    return np.where(
        rng.random(points.shape) < 0.3, 1 - rng.exponential(KAPPA, points.shape), points
    )


def main(problem: str, degree: int, sizes: list[int]) -> None:
    for number, cells in enumerate([sizes[0], *sizes]):  # the first round compiles
        case, exact, away = {"aligned": aligned, "oblique": oblique}[problem](degree, cells)
        mesh = case.V.mesh()
        exact_flux = fd.assemble(-case.kappa * exact.dx(0) * fd.ds(WALL, degree=12))
        for method in METHODS:
            size = fd.Constant(1 / cells) if method.endswith("tuned") else None
            phi, whole, flux, seconds = solved(method, replace(case, size=size))
            squares = fd.conditional(away, 1, 0) * (phi - exact) ** 2 * fd.dx(degree=6)
            result: dict[str, Any] = {
                "method": method,
                "unknowns": phi.function_space().dim(),
                "seconds": seconds,
                "error": fd.assemble(squares) ** 0.5,
                "greatest error": greatest_at(whole - exact, mesh, sample_points()),
                "flux error": abs(flux / exact_flux - 1),
            }
            if number:
                print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
