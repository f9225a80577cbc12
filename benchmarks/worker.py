"""Time jobs on one mesh. Takes its orders as JSON in argv, and prints a JSON line for each job."""

import json
import multiprocessing
import resource
import sys
import time
from typing import Any

import firedrake as fd
import meshes
import numpy as np

from firedrake_nitsche_vms._solvers import compile_kernels

from . import methods


def centred(box: fd.MeshGeometry) -> fd.MeshGeometry:
    box.coordinates.dat.data[:] -= 1
    return box


def space(mesh: str, cells: int, degree: int) -> fd.FunctionSpace:
    makers = {
        "square": lambda: fd.UnitSquareMesh(cells, cells),
        "gmsh": lambda: meshes.unit_square(1.067 / cells),  # about as many vertices
        "cube": lambda: fd.UnitCubeMesh(cells, cells, cells),
        "box": lambda: centred(fd.BoxMesh(cells, cells, cells, 2, 2, 2)),
        "tank": lambda: meshes.cylinder(2.2 / cells),
    }
    V = fd.FunctionSpace(makers[mesh](), "CG", degree)
    fd.Function(V)
    return V


def case_on(V: fd.FunctionSpace, flow: Any, kappa: float) -> methods.Case:
    """`flow` is "bent", "vortex", "closed", "stirred" or a constant velocity."""
    if flow in ("closed", "stirred"):
        return closed_case(V, flow, kappa)
    x, y, *_ = fd.SpatialCoordinate(V.mesh())
    X, Y = 2 * x - 1, 2 * y - 1
    fields = {"bent": (y + 0.1, 1.1 - x), "vortex": (2 * Y * (1 - X * X), -2 * X * (1 - Y * Y))}
    a = fd.as_vector(fields[flow]) if isinstance(flow, str) else fd.Constant(flow)
    return methods.Case(V, a, fd.Constant(kappa), fd.Constant(1), x + y)


def closed_case(V: fd.FunctionSpace, flow: str, kappa: float) -> methods.Case:
    """Return two vortices in a box, or a swirl with a secondary flow, as a Function, in a tank."""
    x, y, z = fd.SpatialCoordinate(V.mesh())
    if flow == "closed":
        first = fd.as_vector([2 * y * (1 - x * x), -2 * x * (1 - y * y), 0]) * (1 - z * z)
        second = fd.as_vector([0, 2 * z * (1 - y * y), -2 * y * (1 - z * z)]) * (1 - x * x)
        hot = fd.conditional(x > 1 - 1e-9, 1, 0)
        return methods.Case(
            V, first + 0.4 * second, fd.Constant(kappa), fd.Constant(0), hot, (1, 2, 3, 4)
        )
    rest = 1 - x * x - y * y
    a = fd.as_vector([-y + x * z * rest, x + y * z * rest, (2 * rest - 1) * (1 - z * z)])
    field = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(a)
    return methods.Case(V, field, fd.Constant(kappa), fd.Constant(0), z)


def execute(V: fd.FunctionSpace, method: str, flow: Any, kappa: float) -> dict[str, Any]:
    """Time one method, from constructing the problem to the answer."""
    case, phi = case_on(V, flow, kappa), None
    result: dict[str, Any] = {}
    V.comm.barrier()
    start = time.perf_counter()
    if method == "ours":
        problem = methods.ours(case)
        phi, info = problem.solve(), problem.last_solve
        result = {"solver": f"{info.solver} ({info.iterations})"} if info else {}
    elif method == "ours again":  # a new matrix, as in a sweep
        problem = methods.ours(case)
        problem.solve()
        first, start = time.perf_counter() - start, time.perf_counter()
        case.kappa.assign(1.5 * kappa)
        problem.solve()
        result = {"first": first}
    elif method == "baseline":
        phi = methods.solved(V, methods.nitsche_residual(case))
    elif method == "LU":
        problem, phi = methods.ours(case), fd.Function(V)
        fd.solve(problem.bilinear_form == problem.linear_form, phi)
    elif method == "our assembly":
        problem = methods.ours(case)
        fd.assemble(problem.bilinear_form), fd.assemble(problem.linear_form)
    else:
        F, bc = methods.supg_residual(case), fd.DirichletBC(V, case.data, "on_boundary")
        fd.assemble(fd.lhs(F), bcs=bc), fd.assemble(fd.rhs(F), bcs=bc)
    V.comm.barrier()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    values = None if phi is None else phi.dat.data_ro
    return result | {"seconds": seconds, "MB": peak / 1024, "unknowns": V.dim(), "values": values}


def in_a_fork(V: fd.FunctionSpace, *job: Any) -> dict[str, Any]:
    """Run a job in a copy of this process, so that no job finds what another has cached."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sender.send(execute(V, *job))
    )
    child.start()
    sender.close()
    result = receiver.recv()
    child.join()
    return result


def main(
    mesh: str,
    cells: int,
    degree: int,
    jobs: list[list],
    warm: bool = True,
    fresh: bool = False,
    fork: bool = True,
) -> None:
    if warm:  # large enough for the iterative solvers, so that every kernel is compiled
        enough = {"cube": 18, "box": 18, "tank": 12}.get(mesh, 150)
        small = space("square" if mesh == "gmsh" else mesh, enough // degree, degree)
        for job in {
            (job[0], job[1] if isinstance(job[1], str) else ""): job for job in jobs
        }.values():
            execute(small, *job)
    compile_kernels()
    V = space(mesh, cells, degree)
    if warm and not fresh:  # Firedrake builds the sparsity of a space once, for its first matrix
        mass = fd.TrialFunction(V) * fd.TestFunction(V)
        fd.assemble(mass * fd.dx), fd.assemble(mass * fd.dx + mass * fd.ds)
    answers: dict[str, np.ndarray] = {}
    for job in jobs:
        result = in_a_fork(V, *job) if fork else execute(V, *job)
        values, key = result.pop("values"), str(job[1:])
        if values is not None:
            first = answers.setdefault(key, values)
            result["difference"] = float(np.linalg.norm(values - first) / np.linalg.norm(first))
            answers = {key: first}
        if V.comm.rank == 0:
            print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
