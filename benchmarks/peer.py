"""NGSolve, the outside peer: SUPG with strong conditions on one thread, by each direct solver."""

import json
import sys
import time

import ngsolve as ngs
from ngsolve.meshes import MakeStructured2DMesh


def main(cells: int, degree: int, flow: list[float], kappa: float) -> None:
    """Print the time from building the forms to the answer, with the fastest solver."""
    ngs.SetNumThreads(1)
    V = ngs.H1(MakeStructured2DMesh(quads=False, nx=cells, ny=cells), order=degree, dirichlet=".*")
    start = time.perf_counter()
    (u, w), a, h = V.TnT(), ngs.CF(tuple(flow)), 2**0.5 / cells
    tau = (
        (4 * degree - 2) ** 2 / h**2 + ((16 * degree**2 - 4) * kappa / h**2) ** 2
    ) ** -0.5  # |a| = 1
    strong = (
        a * ngs.grad(u) - kappa * ngs.Trace(u.Operator("hesse")) if degree > 1 else a * ngs.grad(u)
    )
    integrand = (
        w * (a * ngs.grad(u)) + kappa * ngs.grad(u) * ngs.grad(w) + tau * (a * ngs.grad(w)) * strong
    )
    matrix = ngs.BilinearForm(integrand.Compile() * ngs.dx).Assemble().mat
    load = ngs.LinearForm((w + tau * a * ngs.grad(w)) * ngs.dx).Assemble().vec
    phi = ngs.GridFunction(V)
    phi.Set(ngs.x + ngs.y, ngs.BND)
    residual = (load - matrix * phi.vec).Evaluate()
    assembly, solves = time.perf_counter() - start, {}
    for solver in ("umfpack", "pardiso", "mumps"):  # its sparse Cholesky needs a symmetric matrix
        start = time.perf_counter()
        try:
            (matrix.Inverse(V.FreeDofs(), inverse=solver) * residual).Evaluate()
        except Exception as error:  # NGSolve has no narrower one for a solver that it lacks
            print(f"NGSolve: no {solver}: {error}", file=sys.stderr)
            continue
        solves[solver] = time.perf_counter() - start
    best = min(solves, key=solves.__getitem__)
    print(json.dumps({"seconds": assembly + solves[best], "solver": best}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
