"""The upwind and boundary functions, the table of parameters, and the Green's functions."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms.theory import exact_gamma, exact_tau, fine_scale_green

from .output import Output

#: The paper's τ_eff / τ and γ_eff / γ.
SCALINGS = {1: (1, 1), 2: (12, 3**0.5), 3: (180, 2 * 5**0.5)}
PECLET = np.logspace(-3, 5, 81)


def effective_parameters(P: int) -> np.ndarray:
    """Return the package's own τ_eff and γ_eff, for h = κ = 1 and a = Pe."""
    a = fd.Constant(1)
    problem = NitscheVMSProblem(fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", P), a, 1)
    forms, values = (problem.tau_eff * fd.dx(degree=0), problem.gamma_eff * fd.ds(2, degree=0)), []
    for peclet in PECLET:
        a.assign(peclet)
        values.append([fd.assemble(form) for form in forms])
    return np.transpose(values)


def scaling_functions(output: Output) -> list[dict[str, str]]:
    """Draw ξ and η, and return the table's coefficients as fitted to the package's values."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    columns, ratios, rows = {"Pe": PECLET}, [], []
    for P, scalings in SCALINGS.items():
        tau, gamma = effective_parameters(P)
        xi, eta = 2 * PECLET * tau / scalings[0], 2 * gamma / scalings[1]
        exact_xi = 2 * PECLET * exact_tau(P, a=PECLET, kappa=1, h=1)
        exact_eta = 2 * exact_gamma(P, a=PECLET, kappa=1, h=1)
        curves = [("xi", exact_xi, xi), ("eta", exact_eta, eta)]
        for axes, (name, exact, approximate) in zip(panels, curves, strict=True):
            axes.loglog(PECLET, exact, f"C{P - 1}", label=f"P = {P}, exact")
            axes.loglog(PECLET, approximate, f"C{P - 1}--", label=f"P = {P}, approximate")
            columns |= {f"{name}_{P}": exact, f"{name}_{P} approximate": approximate}
            ratios.append(approximate / exact)

        rate, tau_d = 2 * PECLET[30:50], 1 / 12  # 1 / τ_1,a and τ_1,d
        of_tau = np.polyfit(rate**2, tau[30:50] ** -2, 1) * [1, tau_d**2]
        of_gamma = np.polyfit(rate**2, gamma[30:50] ** -2, 1) * [1 / tau_d, tau_d]
        rows += [
            {
                "entry": f"τ_eff, P = {P}",
                "value": "({:.5g} / τa² + {:.5g} / τd²)^(−1/2)".format(*of_tau),
            },
            {
                "entry": f"γ_eff, P = {P}",
                "value": "c_s (κ / ({:.5g} τd / τa² + {:.5g} / τd))^(1/2)".format(*of_gamma),
            },
        ]
    panels[0].set(xlabel="Pe", title="Upwind function ξ")
    panels[1].set(xlabel="Pe", title="Boundary function η")
    panels[0].legend()
    output.figure("scaling_functions", figure, columns)
    mismatch = abs(np.array(ratios)[:, [0, -1]] - 1).max()
    text, measure = (
        "The approximate ξ and η have the exact limits",
        "greatest relative error at Pe = 1e-3 and 1e5",
    )
    output.claim(text, measure, mismatch, mismatch < 1e-3)
    return rows


def shape_factor(vertices: list[list[float]]) -> float:
    """Return the greatest c_s of a cell with longest edge 1, where γ_eff = c_s / 2 at rest."""
    d = len(vertices[0])
    plex = fd.mesh.plex_from_cell_list(d, [range(len(vertices))], vertices, fd.COMM_WORLD)
    mesh = fd.Mesh(plex)
    gamma = NitscheVMSProblem(fd.FunctionSpace(mesh, "CG", 1), 0, 1).gamma_eff
    long, ds = fd.conditional(fd.FacetArea(mesh) > 0.4, 1, 0), fd.ds(degree=0)
    return 2 * fd.assemble(gamma * long * ds) / fd.assemble(long * ds)


def parameter_table(output: Output, rows: list[dict[str, str]]) -> None:
    triangle: list[list[float]] = [[0, 0], [1, 0], [0.5, 0.75**0.5]]
    cells: dict[str, tuple[list[list[float]], float]] = {
        "an interval": ([[0], [1]], 1),
        "an equilateral triangle": (triangle, 4 / 3**0.5),
        "a regular tetrahedron": (
            [*([*p, 0] for p in triangle), [0.5, 12**-0.5, (2 / 3) ** 0.5]],
            2 * (2 / 3) ** 0.5,
        ),
        "a rectangle with h / b = 3": ([[0, 0], [1, 0], [1, 1 / 3], [0, 1 / 3]], 3),
    }
    for name, (vertices, printed) in cells.items():
        c_s = shape_factor(vertices)
        rows.append({"entry": f"c_s of {name}", "value": f"{c_s:.5g}"})
        output.claim(f"c_s of {name} is {printed:.4g}", "c_s", c_s, abs(c_s - printed) < 1e-9)
    figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
    axes.axis("off")
    axes.table([list(row.values()) for row in rows], loc="center", cellLoc="left").scale(1, 1.3)
    output.figure("parameter_table", figure, {key: [row[key] for row in rows] for key in rows[0]})


def greens_functions(output: Output) -> None:
    x, y = np.meshgrid(*[np.linspace(0, 1, 101)] * 2)
    columns = {"x": x.ravel(), "y": y.ravel()}
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for P, axes in enumerate(panels, 1):
        green = fine_scale_green(P, x, y, a=0.8, kappa=0.02, h=1)
        figure.colorbar(axes.pcolormesh(x, y, green, cmap="RdBu_r", vmin=-1.25, vmax=1.25))
        axes.set(xlabel="x", ylabel="y", aspect="equal", title=f"g′(x, y), P = {P}")
        columns[f"P = {P}"] = green.ravel()
    output.figure("greens_functions", figure, columns)


def run(output: Output) -> None:
    output.progress("Parameters and Green's functions")
    parameter_table(output, scaling_functions(output))
    greens_functions(output)
