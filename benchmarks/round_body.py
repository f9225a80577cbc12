"""The paper's circular hole, whose layer is thin in front and thick at the sides."""

import json
import sys

import firedrake as fd
import meshes

from firedrake_nitsche_vms import NitscheVMSProblem


def solved(mesh: fd.MeshGeometry, P: int, kappa: float, model: str) -> tuple[fd.Function, float]:
    """Return the solution and the flux into the hole."""
    (x, y), V = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", P)
    dirichlet = {meshes.SQUARE: x + y, meshes.HOLE: 0}
    problem = NitscheVMSProblem(V, (0.8 / 2**0.5,) * 2, kappa, dirichlet=dirichlet, model=model)
    phi = problem.solve()
    return phi, problem.diffusive_flux(phi, meshes.HOLE)


def main(size: float, refinements: int) -> None:
    """Print the L2 error two cells from the walls, and that of the flux."""
    coarse, *_, fine = fd.MeshHierarchy(meshes.square_with_hole(size), refinements)
    x, y = fd.SpatialCoordinate(fine)
    to_hole = fd.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2) - meshes.RADIUS
    away = fd.conditional(fd.min_value(to_hole, 1 - fd.max_value(x, y)) > 2 * size, 1, 0)
    for kappa in (1e-2, 3e-3, 1e-3):
        reference, reference_flux = solved(fine, 3, kappa, "augmented")
        for P in (1, 2):
            row: dict[str, float] = {"κ": kappa, "P": P}
            for model in ("augmented", "fitted"):
                phi, flux = solved(coarse, P, kappa, model)
                error = fd.prolong(phi, fd.Function(fd.FunctionSpace(fine, "CG", P))) - reference
                row[f"error, {model}"] = fd.assemble(away * error**2 * fd.dx(degree=6)) ** 0.5
                row[f"flux error, {model}"] = abs(flux / reference_flux - 1)
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
