"""Time a script's first answer. Takes its orders as JSON in argv, and needs empty kernel caches."""

import json
import sys
import time
import warnings
from collections.abc import Callable

import firedrake as fd
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem

from . import methods

INLET, OUTLET, HOT, COOLED = 1, 2, 3, 4


def box(dimension: int) -> fd.MeshGeometry:
    return fd.UnitSquareMesh(20, 20) if dimension == 2 else fd.UnitCubeMesh(10, 4, 4)


def channel(mesh: fd.MeshGeometry, flow: str) -> methods.Case:
    """Return a flow along x: "uniform", or "wavy", whose check for leaks needs kernels."""
    x, y, *rest = fd.SpatialCoordinate(mesh)
    wavy = fd.as_vector([4 * y * (1 - y), 0.01 * fd.sin(8 * x)] + [0] * len(rest))
    a = fd.Constant([1, 0] + [0] * len(rest)) if flow == "uniform" else wavy
    V = fd.FunctionSpace(mesh, "CG", 2)
    return methods.Case(V, a, fd.Constant(1e-3), fd.Constant(1), fd.Constant(0))


def ours(case: methods.Case) -> fd.Function:
    """Two Dirichlet markers, a Robin wall and an outlet."""
    return NitscheVMSProblem(
        case.V,
        case.a,
        case.kappa,
        case.f,
        dirichlet={INLET: 300, HOT: 350},
        robin={COOLED: (0.1, 280)},
        walls=COOLED,
        outlets=OUTLET,
    ).solve()


def supg(case: methods.Case) -> fd.Function:
    """The same by hand, with strong conditions."""
    u, w = fd.TrialFunction(case.V), fd.TestFunction(case.V)
    cooling = fd.Constant(0.1) * (u - fd.Constant(280)) * w * fd.ds(COOLED)
    bcs = [fd.DirichletBC(case.V, 300, INLET), fd.DirichletBC(case.V, 350, HOT)]
    return methods.solved(case.V, methods.supg_residual(case) + cooling, bcs)


def in_strips(mesh: fd.MeshGeometry, strips: list[int]) -> fd.MeshGeometry:
    """Share the walls y = 0 and y = 1 out to these markers, half of them along each."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    space, half = fd.FunctionSpace(mesh, "HDiv Trace", 0), len(strips) // 2
    along, across = (fd.Function(space).interpolate(e).dat.data_ro_with_halos for e in (x, y))
    on_a_wall = np.isclose(abs(across - 0.5), 0.5)
    number = np.floor(along * half) + half * np.round(across)
    facets = [fd.Function(space, val=1.0 * (on_a_wall & (number == i))) for i in range(2 * half)]
    empty = fd.Function(space)
    return fd.RelabeledMesh(mesh, [*facets, empty, empty], [*strips, HOT, COOLED])


def heated_strips(case: methods.Case, strips: list[int]) -> None:
    """Solve with a temperature for each strip, check each for leaks, and find each one's flux."""
    dirichlet = {INLET: 300} | {strip: 300 + strip for strip in strips}
    problem = NitscheVMSProblem(
        case.V, case.a, case.kappa, dirichlet=dirichlet, walls=tuple(strips), outlets=OUTLET
    )
    phi = problem.solve()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The cells at marker")  # the mesh is coarse on purpose
        for strip in strips:
            problem.diffusive_flux(phi, strip)


def main(dimension: int, flow: str, method: str = "ours", markers: int = 0) -> None:
    strips = list(range(11, 11 + markers))
    case = channel(in_strips(box(dimension), strips) if strips else box(dimension), flow)
    scripts: dict[str, Callable] = {"ours": ours, "SUPG": supg}
    start = time.perf_counter()
    if strips:
        heated_strips(case, strips)
    else:
        scripts[method](case)
    print(json.dumps({"seconds": time.perf_counter() - start}), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
