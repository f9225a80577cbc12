"""Error control: the current to an electrode in the wall of a channel, in SI units.

The layer on the electrode is parallel to the flow, so it must be resolved. It is about 0.1 mm
thick, and the first mesh has cells of 2.5 mm.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.pyplot import triplot
from meshes import with_marker

from firedrake_nitsche_vms import AdaptiveResult, NitscheVMSProblem, solve_adaptively
from firedrake_nitsche_vms.plotting import plot_along_wall

LENGTH, HEIGHT, START, END = 0.12, 0.01, 0.05, 0.07  # m
SPEED, KAPPA, BULK = 0.01, 8.59e-10, 10.0  # m/s, m²/s and mol/m³
INLET, OUTLET, FLOOR, CEILING, ELECTRODE = 1, 2, 3, 4, 7


def leveque(s: np.ndarray | float) -> np.ndarray | float:
    """Return the flux for each unit of area, at a distance s along the electrode."""
    return 0.5384 * BULK * (6 * SPEED / HEIGHT * KAPPA**2 / s) ** (1 / 3)


#: The integral of that over the electrode.
LEVEQUE_TOTAL = 1.5 * (END - START) * leveque(END - START)


def channel(along: int = 48, across: int = 4) -> fd.MeshGeometry:
    return with_marker(
        fd.RectangleMesh(along, across, LENGTH, HEIGHT),
        ELECTRODE,
        lambda x, y: fd.And(y < 1e-9, fd.And(x > START, x < END)),
    )


def problem_on(mesh: fd.MeshGeometry, degree: int = 2) -> NitscheVMSProblem:
    y = fd.SpatialCoordinate(mesh)[1] / HEIGHT
    return NitscheVMSProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        (6 * SPEED * y * (1 - y), 0),
        KAPPA,
        dirichlet={INLET: BULK, ELECTRODE: 0},
        walls=(FLOOR, CEILING),
        outlets=OUTLET,
    )


def main() -> tuple[AdaptiveResult, np.ndarray]:
    """Return the result, and the local flux against the distance along the electrode."""
    result = solve_adaptively(problem_on, channel(), flux=ELECTRODE, rtol=0.01)
    print(f"The flux is {result.value / LEVEQUE_TOTAL:.4f} of Lévêque's.")

    figure, (cells, fluxes) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    lines = {"interior_kw": {"linewidths": 0.2}, "boundary_kw": {"linewidths": 0}}
    triplot(result.phi.function_space().mesh(), axes=cells, **lines)
    cells.set(title="The last mesh", xlim=(0.045, 0.075), ylim=(0, 0.005), xlabel="m")
    density = result.problem.flux_density(result.phi, ELECTRODE)
    curve = plot_along_wall(density, ELECTRODE, axes=fluxes, label="flux_density")
    s = np.linspace(1e-5, END - START, 400)
    fluxes.plot(s, leveque(s), "k:", label="Lévêque")
    fluxes.set(xlabel="distance along the electrode (m)", ylabel="mol/m²s", ylim=(0, 2e-4))
    fluxes.locator_params(nbins=5)
    fluxes.legend()
    figure.savefig("flow_cell.png", dpi=80)
    return result, np.asarray(curve.get_xydata())


if __name__ == "__main__":
    main()
