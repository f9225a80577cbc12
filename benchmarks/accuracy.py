"""The cost of a given error on Eriksson and Johnson's problem, which has an exact outflow layer."""

import json
import sys
import time
from dataclasses import replace
from typing import Any

import firedrake as fd
from outflow_layer import KAPPA, WALL, error_outside_last_row, exact_solution

from . import methods

METHODS = ("augmented", "classical", "strong SUPG", "strong SUPG, tuned", "upwind DG")


def measure(method: str, degree: int, cells: int) -> dict[str, Any]:
    """Return the time of one solve, its error outside the last row of cells and in the flux."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, (exact, exact_flux) = fd.FunctionSpace(mesh, "CG", degree), exact_solution(mesh)
    case = methods.Case(V, fd.Constant((1, 0)), fd.Constant(KAPPA), fd.Constant(0), exact)
    if method.endswith("tuned"):  # the length along the flow, which is ideal on this mesh
        case = replace(case, size=fd.Constant(1 / cells))
    start = time.perf_counter()
    if method.startswith("strong SUPG"):
        phi, residual = methods.strong_supg(case)
        seconds = time.perf_counter() - start
        flux = -fd.assemble(residual).dat.data_ro[fd.DirichletBC(V, 0, WALL).nodes].sum()
    elif method == "upwind DG":
        phi, density = methods.upwind_dg(case)
        seconds = time.perf_counter() - start
        flux = fd.assemble(density * fd.ds(WALL, degree=2 * degree + 2))
    else:
        problem = methods.ours(case, method)
        phi = problem.solve()
        seconds = time.perf_counter() - start
        flux = problem.diffusive_flux(phi, WALL)
    return {
        "method": method,
        "P": degree,
        "cells": cells,
        "unknowns": phi.function_space().dim(),
        "seconds": seconds,
        "error": error_outside_last_row(phi, cells),
        "flux error": abs(flux / exact_flux - 1),
    }


def main(degree: int, sizes: list[int]) -> None:
    for method in METHODS:
        measure(method, degree, 150 // degree)  # compiles
        for cells in sizes:
            print(json.dumps(measure(method, degree, cells)), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
