"""The cost and the gain of bounds that keep the balance."""

import json
import sys
import time

import firedrake as fd

from firedrake_nitsche_vms import NitscheVMSProblem


def measure(name: str, cells: int) -> dict[str, object]:
    """Carry a jump along a line, or a thin band along an arc."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    a, inside = fd.as_vector([1, 0.6]), y > 0.25 + 0.6 * x
    if name == "band":
        a, inside = fd.as_vector([y, -x]), abs(fd.sqrt(x * x + y * y) - 0.6) < 0.03
    exact, seconds, errors = fd.conditional(inside, 1, 0), [], []
    for bounds in (None, None, (0, 1)):  # the first builds the sparsity
        start = time.perf_counter()
        problem = NitscheVMSProblem(V, a, 1e-8, dirichlet={(1, 4 if name == "band" else 3): exact})
        phi = problem.solve(bounds=bounds, keep_balance=True)
        seconds.append(time.perf_counter() - start)
        errors.append(fd.assemble(abs(phi - exact) * fd.dx(degree=6)))
    return {
        "case": f"{name}, {cells}^2",
        "iterations": problem.last_solve and problem.last_solve.iterations,
        "time ratio": seconds[2] / seconds[1],
        "L1 error ratio": errors[2] / errors[1],
        "imbalance": abs(problem.total_flux(phi, "on_boundary") / problem.total_flux(phi, 1)),
    }


if __name__ == "__main__":
    for name in ("jump", "band"):
        for cells in json.loads(sys.argv[1])["sizes"]:
            print(json.dumps(measure(name, cells)), flush=True)
