"""A flow cell with a redox couple, in SI units: its current against the voltage.

O + e⁻ ⇌ R on an electrode in the floor, at Butler and Volmer's rate. The layers of both species
are about 0.1 mm thick, so the cells of 2.5 mm are sliced towards the electrode.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from flow_cell import CEILING, ELECTRODE, FLOOR, HEIGHT, INLET, OUTLET, SPEED, channel, problem_on

from firedrake_nitsche_vms import NitscheVMSProblem, NitscheVMSSystem, layered_mesh

D_OXIDISED, D_REDUCED, BULK = 8.59e-10, 6.5e-10, 10.0  # m²/s, m²/s and mol/m³ of O
FARADAY, THERMAL = 96485.0, 0.02569  # C/mol and V
VOLTAGES = np.linspace(0.2, -0.5, 29)  # against the couple's standard potential


def main() -> dict[float, np.ndarray]:
    """Return for each rate constant the currents, in A for each metre of width."""
    coarse = channel()
    mesh = layered_mesh(coarse, ELECTRODE, problem_on(coarse).layer_thickness(ELECTRODE))
    V, y = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[1] / HEIGHT
    oxidised, reduced = fd.Function(V), fd.Function(V)
    voltage, rate_constant = fd.Constant(0), fd.Constant(1)
    drive = voltage / (2 * THERMAL)
    reduction = rate_constant * (oxidised * fd.exp(-drive) - reduced * fd.exp(drive))

    def species(kappa: float, fed: float, supply: fd.Function) -> NitscheVMSProblem:
        return NitscheVMSProblem(
            V,
            (6 * SPEED * y * (1 - y), 0),
            kappa,
            dirichlet={INLET: fd.Constant(fed)},
            neumann={ELECTRODE: supply},
            walls=(FLOOR, CEILING),
            outlets=OUTLET,
        )

    product = species(D_REDUCED, 0, reduction)
    cell = NitscheVMSSystem({oxidised: species(D_OXIDISED, BULK, -reduction), reduced: product})

    def current(value: float) -> float:
        voltage.assign(value)
        cell.solve()
        return -FARADAY * product.diffusive_flux(reduced, ELECTRODE)

    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    curves = {}
    for constant in (1e-2, 1e-5, 1e-6):  # m/s
        rate_constant.assign(constant)
        curves[constant] = np.array([current(value) for value in VOLTAGES])
        axes.plot(VOLTAGES, 1e3 * curves[constant], label=f"k₀ = {constant:g} m/s")
    print(f"The limiting current is {1e3 * curves[1e-2][-1]:.2f} mA for each metre of width.")
    axes.set(xlabel="voltage (V)", ylabel="current (mA/m)")
    axes.legend()
    figure.savefig("voltammogram.png", dpi=80)
    return curves


if __name__ == "__main__":
    main()
