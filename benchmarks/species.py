"""A + B → C in a mixing layer, by `NitscheVMSSystem` and by a hand-written mixed form with LU."""

import json
import resource
import sys
import time

import firedrake as fd
import numpy as np
from firedrake import dot, grad

from firedrake_nitsche_vms import NitscheVMSProblem, NitscheVMSSystem

KAPPA, SIGNS = 1e-3, (-1, -1, 1)


def data_on(V: fd.FunctionSpace) -> tuple[fd.Constant, list]:
    """Return the velocity, and what each species brings through the inlet."""
    x = fd.SpatialCoordinate(V.mesh())
    upper = fd.conditional(x[1] > 0.5, 1, 0)
    return fd.Constant(np.eye(len(x))[0]), [upper, 1 - upper, 0]


def ours(V: fd.FunctionSpace, k: float) -> tuple[fd.Function, int]:
    (a, inlets), fields = data_on(V), [fd.Function(V) for _ in SIGNS]
    rate = fd.Constant(k) * fields[0] * fields[1]
    system = NitscheVMSSystem(
        {
            u: NitscheVMSProblem(V, a, KAPPA, kinetics=sign * rate, robin={1: (0, inlet)})
            for u, sign, inlet in zip(fields, SIGNS, inlets, strict=True)
        }
    )
    system.solve()
    return fields[2], system.last_solve.iterations if system.last_solve else 0


def by_hand(V: fd.FunctionSpace, k: float) -> tuple[fd.Function, int]:
    """SUPG with the reaction at the vertices, a line search, and Firedrake's default LU."""
    (a, inlets), z, kappa = data_on(V), fd.Function(V * V * V), fd.Constant(KAPPA)
    h, fields = fd.CellDiameter(V.mesh()), fd.split(z)
    tau = 1 / fd.sqrt(4 * dot(a, a) / h**2 + (12 * kappa / h**2) ** 2)
    rate, F = fd.Constant(k) * fields[0] * fields[1], 0
    tests = fd.TestFunctions(z.function_space())
    for u, w, sign, inlet in zip(fields, tests, SIGNS, inlets, strict=True):
        weight = w + tau * dot(a, grad(w))
        F += (weight * dot(a, grad(u)) + kappa * dot(grad(u), grad(w))) * fd.dx(degree=2)
        F += (u - inlet) * w * fd.ds(1, degree=4) - sign * rate * weight * fd.dx(
            scheme="KMV", degree=1
        )
    options = {"snes_linesearch_type": "bt", "snes_divergence_tolerance": -1, "snes_rtol": 1e-9}
    problem = fd.NonlinearVariationalProblem(F, z)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()
    return z.subfunctions[2], solver.snes.getIterationNumber()


def space(dimension: int, cells: int) -> fd.FunctionSpace:
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension)
    return fd.FunctionSpace(mesh, "CG", 1)


def main(dimension: int, cells: int, rates: list[float], rival: bool = True) -> None:
    methods = {"": ours, "by hand: ": by_hand} if rival else {"": ours}
    for method in methods.values():  # compiles, also for the iterative solvers
        method(space(dimension, 4 if method is by_hand else {2: 104, 3: 13}[dimension]), rates[0])
    for k in rates:
        row: dict = {"case": f"{cells}^{dimension}, k = {k:g}"}
        made = []
        for name, method in methods.items():
            V, start = space(dimension, cells), time.perf_counter()
            product, steps = method(V, k)
            row |= {f"{name}seconds": time.perf_counter() - start, f"{name}steps": steps}
            made.append(fd.assemble(product * fd.dx))
        if rival:
            row |= {"speed-up": row["by hand: seconds"] / row["seconds"]}
            row |= {"difference": abs(made[0] / made[1] - 1)}
        else:
            row |= {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
