"""A rotating flow carries a Gaussian hill once around, while the hill slowly diffuses.

The demo passes a Runge-Kutta scheme from Irksome to `evolve`: the two-stage Gauss method, which is
of fourth order. The result is compared with the exact solution.
"""

import warnings

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.pyplot import tripcolor
from irksome import GaussLegendre

from firedrake_nitsche_vms import NitscheVMSProblem, SolverWarning
from firedrake_nitsche_vms.plotting import plot_profile

KAPPA, WIDTH, STEPS = 1e-4, 0.07, 64


def main() -> float:
    """Return the relative L2 error after one turn."""
    mesh = fd.UnitSquareMesh(32, 32)
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    t, dt = fd.Constant(0), fd.Constant(2 * np.pi / STEPS)
    variance = WIDTH**2 + 2 * KAPPA * t
    squared_distance = (x - 0.5 - fd.cos(t) / 4) ** 2 + (y - 0.5 - fd.sin(t) / 4) ** 2
    exact = WIDTH**2 / variance * fd.exp(-squared_distance / (2 * variance))

    problem = NitscheVMSProblem(V, (0.5 - y, x - 0.5), KAPPA, dirichlet={"on_boundary": exact})
    phi = fd.Function(V).interpolate(exact)

    figure, (field, profiles) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    plot_profile(phi, (0.5, 0.5), (1, 0.5), axes=profiles, label="start", color="0.7")
    snapshots = fd.Function(V)
    # With this scheme, `evolve` warns that fluxes are wrong where Dirichlet data depend on time.
    # The demo computes no flux.
    warnings.simplefilter("ignore", SolverWarning)
    steps = problem.evolve(phi, t, dt, end=2 * np.pi, scheme=GaussLegendre(2))
    for step, _ in enumerate(steps, start=1):
        if step % (STEPS // 4) == 0:
            snapshots += phi
    error = fd.errornorm(exact, phi) / fd.norm(phi)
    print(f"Relative L2 error after one turn: {error:.2e}")

    figure.colorbar(tripcolor(snapshots, axes=field))
    field.set(title="After each quarter turn", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    plot_profile(phi, (0.5, 0.5), (1, 0.5), axes=profiles, label="after one turn")
    final = fd.Function(V).interpolate(exact)
    plot_profile(final, (0.5, 0.5), (1, 0.5), axes=profiles, label="exact", color="k", ls=":")
    profiles.set(xlabel="distance from the centre")
    profiles.legend()
    figure.savefig("rotating_hill.png", dpi=80)
    return error


if __name__ == "__main__":
    main()
