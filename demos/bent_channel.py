"""Water flows around a bend and is heated by its outer wall: gmsh, a computed flow and SI units.

The flow is between plates that nearly touch, so it follows Darcy's law and slips along the walls.
The gradient of a computed pressure is never quite parallel to them. `walls=` makes that harmless.
"""

import firedrake as fd
import gmsh
import matplotlib.pyplot as plt
from firedrake import dot, dx, grad
from firedrake.pyplot import tripcolor
from meshes import fill, generate

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms.plotting import plot_profile

INLET, OUTLET, INNER, OUTER = 1, 2, 3, 4
RADIUS, WIDTH, LEG = 0.02, 0.01, 0.03  # m
RHO_C, CONDUCTIVITY = 4.18e6, 0.6  # J/m³K and W/mK
SPEED, COLD, HEATING = 0.002, 300.0, 5000.0  # m/s, K and W/m²


def bend(size: float) -> fd.MeshGeometry:
    """Return a quarter of a ring with a straight leg at each end."""

    def describe() -> None:
        geo, sides, ends = gmsh.model.geo, [], []
        centre = geo.addPoint(0, 0, 0)
        for r, h in [(RADIUS, 2 * size), (RADIUS + WIDTH, size)]:
            p = [geo.addPoint(x, y, 0, h) for x, y in [(-LEG, -r), (0, -r), (r, 0), (r, LEG)]]
            arc = geo.addCircleArc(p[1], centre, p[2])
            sides.append([geo.addLine(p[0], p[1]), arc, geo.addLine(p[2], p[3])])
            ends.append((p[0], p[3]))
        (inner, outer), (inlet, outlet) = sides, map(geo.addLine, *ends)
        loop = [inlet, *outer, -outlet, *(-curve for curve in reversed(inner))]
        fill([loop], {INLET: [inlet], OUTLET: [outlet], INNER: inner, OUTER: outer})

    return generate(describe)


def darcy_velocity(mesh: fd.MeshGeometry) -> fd.Function:
    Q = fd.FunctionSpace(mesh, "CG", 2)
    p, q, pressure = fd.TrialFunction(Q), fd.TestFunction(Q), fd.Function(Q)
    equation = dot(grad(p), grad(q)) * dx == SPEED * q * fd.ds(INLET)
    fd.solve(equation, pressure, fd.DirichletBC(Q, 0, OUTLET))
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).project(-grad(pressure))


def main() -> dict[str, float]:
    """Return the heat supplied, and the mean and the least temperature that the water reaches."""
    mesh = bend(3e-4)
    u = darcy_velocity(mesh)
    problem = NitscheVMSProblem(
        fd.FunctionSpace(mesh, "CG", 2),
        RHO_C * u,
        CONDUCTIVITY,
        dirichlet={INLET: COLD},
        neumann={OUTER: HEATING},
        walls=(INNER, OUTER),
        outlets=OUTLET,
    )
    T = problem.solve()
    u_n, ds = dot(u, fd.FacetNormal(mesh)), fd.ds(OUTLET)
    results = {
        "heat (W/m)": -problem.total_flux(T, OUTER),
        "mean at the outlet (K)": fd.assemble(T * u_n * ds) / fd.assemble(u_n * ds),
        "least (K)": T.dat.data_ro.min(),
    }
    print(", ".join(f"{key} {value:.3f}" for key, value in results.items()))

    figure, (field, profiles) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    figure.colorbar(tripcolor(T, cmap="inferno", axes=field), label="K")
    field.set(aspect="equal", xlabel="m")
    plot_profile(T, (0, -RADIUS - WIDTH), (0, -RADIUS), axes=profiles, label="before the bend")
    plot_profile(T, (RADIUS + WIDTH, LEG), (RADIUS, LEG), axes=profiles, label="at the outlet")
    profiles.set(xlabel="distance from the heated wall (m)", ylabel="K")
    profiles.legend()
    figure.savefig("bent_channel.png", dpi=80)
    return results


if __name__ == "__main__":
    main()
