"""A pulse through a sand column, in SI units: the breakthrough curve and its mass budget.

A tracer passes first. The solute sorbs by Langmuir's isotherm, which sharpens its front and draws
out its tail.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import erfc, erfcx

from firedrake_nitsche_vms import Budget, NitscheVMSProblem

LENGTH, POROSITY, DISPERSIVITY = 0.3, 0.35, 4e-3  # m, 1 and m
DARCY, FEED = 1e-5, 2.0  # m/s and mol/m³
SITES, AFFINITY = 0.9, 1.5  # mol/m³ and m³/mol
HOUR = 3600.0
PULSE, END = 4.1 * HOUR, 12 * HOUR
INLET, OUTLET = 1, 2


def run(sites: float) -> tuple[np.ndarray, np.ndarray, list[Budget]]:
    """Return the times, the effluent's concentration and the budgets."""
    V = fd.FunctionSpace(fd.IntervalMesh(50, LENGTH), "CG", 2)
    c, t = fd.Function(V), fd.Constant(0)
    feed = fd.conditional(t < PULSE, FEED, 0)
    column = NitscheVMSProblem(
        V, DARCY, DISPERSIVITY * DARCY, robin={INLET: (0, feed)}, conservative=True
    )
    stored = POROSITY * c + sites * AFFINITY * c / (1 + AFFINITY * c)

    steps = column.evolve(c, t, HOUR / 6, end=END, storage=stored, rtol=3e-3, budget=True)
    rows = [(time, column.total_flux(c, OUTLET) / DARCY, steps.budget) for time in steps]
    times, effluent, budgets = zip(*rows, strict=True)
    return np.array(times), np.array(effluent), list(budgets)


def tracer_step(times: np.ndarray) -> np.ndarray:
    """Return Ogata and Banks's effluent of a long column, for a feed that starts at t = 0."""
    travelled = DARCY / POROSITY * np.maximum(times, 1e-9)
    width = 2 * np.sqrt(DISPERSIVITY * travelled)
    ahead, mirrored = (LENGTH - travelled) / width, (LENGTH + travelled) / width
    return FEED / 2 * (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored))


def main() -> tuple[float, Budget]:
    """Return the tracer's greatest error as a share of the feed, and the solute's budget."""
    times, tracer, _ = run(0)
    _, solute, budgets = run(SITES)
    exact = tracer_step(times) - tracer_step(times - PULSE)
    error = abs(tracer - exact).max() / FEED
    print(f"The tracer is within {error:.1e} of the feed. The solute, in mol/m²:\n{budgets[-1]}")

    figure, (curves, amounts) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    hours = times / HOUR
    curves.plot(hours, tracer, label="tracer")
    curves.plot(hours, exact, "k:", label="Ogata and Banks")
    curves.plot(hours, solute, label="sorbing solute")
    curves.set(xlabel="hours", ylabel="effluent (mol/m³)")
    parts = {
        "in the column": [budget.stored for budget in budgets],
        "flowed out": [budget.outflow(OUTLET) for budget in budgets],
    }
    amounts.stackplot(hours, *parts.values(), labels=list(parts), alpha=0.6)
    amounts.plot(hours, [-budget.outflow(INLET) for budget in budgets], "k", label="fed")
    amounts.set(xlabel="hours", ylabel="solute (mol/m²)")
    curves.legend(), amounts.legend(loc="center right")
    figure.savefig("breakthrough.png", dpi=80)
    return error, budgets[-1]


if __name__ == "__main__":
    main()
