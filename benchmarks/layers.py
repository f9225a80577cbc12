"""Layers along walls: their accuracy, and what they cost."""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem, layered_mesh, solve_adaptively, solver_preset
from firedrake_nitsche_vms._adaptivity import wall_layers

from . import walls
from .walls import FLOOR, INLET, flux_of, gmsh_box, with_layers

Row = dict[str, Any]


def shear(mesh: fd.MeshGeometry, kappa: float, P: int = 2) -> NitscheVMSProblem:
    """Lévêque's problem."""
    _, y, *z = fd.SpatialCoordinate(mesh)
    V, a = fd.FunctionSpace(mesh, "CG", P), (y, 0, *[0] * len(z))
    return NitscheVMSProblem(V, a, kappa, dirichlet={FLOOR: 0}, robin={INLET: (0, 1)})


def exact(kappa: float) -> float:
    """Return Lévêque's flux, or where that asymptote is not close enough, a fine solution's."""
    if kappa < 1e-7:
        return walls.LEVEQUE * kappa ** (2 / 3)
    return flux_of(shear(walls.fine_square(), kappa))[0]


def accuracy() -> Iterator[Row]:
    """Yield the errors of fluxes on the given mesh and on its layers."""

    def row(name: str, make: Callable, mesh: fd.MeshGeometry, truth: float) -> Row:
        (given, *_), (flux, unknowns, _) = flux_of(make(mesh)), flux_of(with_layers(make, mesh))
        errors = {"as given": f"{given / truth - 1:.1%}", "layered": f"{flux / truth - 1:.2%}"}
        return {"case": name, **errors, "unknowns": unknowns}

    for kappa in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        truth, make = exact(kappa), partial(shear, kappa=kappa)
        for d in (2, 3):
            yield row(f"Lévêque, {d}D, κ = {kappa:g}", make, gmsh_box(d), truth)
    R = walls.DISC_RADIUS
    yield row("Levich", walls.disc, fd.RectangleMesh(10, 10, R, R), np.pi * R**2 * walls.LEVICH)


def adaptive(isotropic: bool = True) -> Iterator[Row]:
    """Yield the seconds to 1%, and those of a rival without layers."""

    def refined(mesh: fd.MeshGeometry, kappa: float) -> tuple[float, Any]:
        make = partial(shear, kappa=kappa)
        return _timed(partial(solve_adaptively, make, mesh, flux=FLOOR, progress=False))

    cube = fd.UnitCubeMesh(4, 4, 4)
    for mesh, kappa in [(gmsh_box(2), 1e-8), (gmsh_box(2), 1e-9), (cube, 1e-6)]:
        truth = exact(kappa)
        seconds, result = min((refined(mesh, kappa) for _ in range(2)), key=lambda run: run[0])
        rival = "not run"
        if mesh is not cube:
            rival = _uniform(kappa, truth)
        elif isotropic:
            with patch.object(wall_layers, "MAX_RELATIVE_THICKNESS", 0):
                slow, other = refined(mesh, kappa)
            ending = "" if other.converged else ", not converged"
            rival = f"bisection: {other.history[-1].unknowns} / {slow:.3g}{ending}"
        yield {
            "case": f"{mesh.topological_dimension}D, κ = {kappa:g}",
            "error": f"{result.value / truth - 1:.2%}",
            "unknowns / seconds": f"{result.history[-1].unknowns} / {seconds:.3g}",
            "without layers": rival,
        }


def _uniform(kappa: float, truth: float) -> str:
    """Return the cost of the first uniform mesh within 1%, among meshes that double in size."""

    def solved(cells: int) -> tuple[float, int, bool]:
        return flux_of(shear(fd.UnitSquareMesh(cells, cells), kappa))

    cells, error = round(0.14 / kappa ** (1 / 3)), np.inf  # far too few
    while error > 0.01:
        cells = round(cells * 2**0.5)
        seconds, (flux, unknowns, _) = _timed(partial(solved, cells))
        error = abs(flux / truth - 1)
    return f"uniform: {unknowns} / {seconds:.3g}"


def solvers(scale: float) -> Iterator[Row]:
    """Yield the seconds of the automatic solver and of LU."""
    for d, cells, P, kappa in [
        (2, 200, 2, 1e-8),
        (2, 400, 1, 1e-6),
        (3, 10, 2, 1e-8),
        (3, 20, 1, 1e-6),
    ]:
        make_mesh, make = (
            [fd.UnitSquareMesh, fd.UnitCubeMesh][d - 2],
            partial(shear, kappa=kappa, P=P),
        )
        for parameters in (None, solver_preset("direct")):  # for the kernels
            make(make_mesh(*[1] * d)).solve(solver_parameters=parameters)
        given = make_mesh(*[round(cells * scale)] * d)
        thickness = make(given).layer_thickness(FLOOR)
        meshing, mesh = _timed(partial(layered_mesh, given, FLOOR, thickness))
        ours, lu = make(mesh), make(mesh)
        fd.assemble(ours.bilinear_form)  # for Firedrake's sparsity, which both share
        seconds, phi = _timed(ours.solve)
        direct, _ = _timed(partial(lu.solve, solver_parameters=solver_preset("direct")))
        yield {
            "case": f"{d}D, P{P}, κ = {kappa:g}, {given.num_cells()} cells",
            "layered_mesh": meshing,
            "unknowns": phi.function_space().dim(),
            "solver": str(ours.last_solve),
            "seconds": seconds,
            "LU": direct,
        }


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    orders = json.loads(sys.argv[1])
    for result in globals()[orders.pop("table")](**orders):
        print(json.dumps(result, ensure_ascii=False), flush=True)
