"""Two materials, in SI units: a solute leaves a stream through a membrane.

It is three times as soluble in the membrane, whose far side is swept clean, and a skin between the
two resists it. The cells are sliced towards the interface from both sides.
"""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.pyplot import tripcolor
from meshes import with_marker

from firedrake_nitsche_vms import Interface, NitscheVMSProblem, NitscheVMSSystem, layered_mesh
from firedrake_nitsche_vms.plotting import plot_along_wall

LENGTH, HEIGHT, THICKNESS = 0.05, 2e-3, 5e-4  # m
SHEAR, FEED = 100.0, 1.0  # 1/s at the membrane, and mol/m³
D_FLUID, D_MEMBRANE, PARTITION, RESISTANCE = 1e-9, 8e-10, 3.0, 2e4  # m²/s, m²/s, 1 and s/m
INLET, OUTLET, BACK, CEILING, SURFACE = 1, 2, 3, 4, 7
FLUID, MEMBRANE = 1, 2


def two_materials() -> fd.MeshGeometry:
    mesh = fd.RectangleMesh(40, 5, LENGTH, HEIGHT, originY=-THICKNESS)
    mesh = with_marker(mesh, SURFACE, lambda _, y: abs(y) < 1e-9)
    y, cells = fd.SpatialCoordinate(mesh)[1], fd.FunctionSpace(mesh, "DG", 0)
    parts = [fd.Function(cells).interpolate(fd.conditional(s * y > 0, 1, 0)) for s in (1, -1)]
    return layered_mesh(fd.RelabeledMesh(mesh, parts, [FLUID, MEMBRANE]), SURFACE, 2e-5)


def main() -> dict[str, float]:
    """Return what the stream loses, and what leaves through the back, in mol/s for each metre."""
    mesh = two_materials()
    V, W = (fd.FunctionSpace(fd.Submesh(mesh, 2, part), "CG", 2) for part in (FLUID, MEMBRANE))
    c, m, y = fd.Function(V), fd.Function(W), fd.SpatialCoordinate(V.mesh())[1]
    flow = (SHEAR * y * (1 - y / HEIGHT), 0)
    stream = NitscheVMSProblem(V, flow, D_FLUID, robin={INLET: (0, FEED)}, outlets=OUTLET)
    membrane = NitscheVMSProblem(W, 0, D_MEMBRANE, dirichlet={BACK: 0})
    surface = Interface(SURFACE, c, m, equilibrium=m / PARTITION, resistance=RESISTANCE)
    NitscheVMSSystem({c: stream, m: membrane}, interfaces=[surface]).solve()
    results = {
        "lost": -stream.total_flux(c, (INLET, OUTLET)),
        "passed": membrane.diffusive_flux(m, BACK),
    }
    print(", ".join(f"{key} {value:.5g} mol/(m s)" for key, value in results.items()))

    figure, (fields, fluxes) = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    for field in (c, m):
        colours = tripcolor(field, vmin=0, vmax=2.5 * FEED, axes=fields)
    fields.set(ylim=(-THICKNESS, THICKNESS), xlim=(0, LENGTH), xlabel="m", ylabel="m")
    figure.colorbar(colours, label="mol/m³")
    plot_along_wall(stream.flux_density(c, SURFACE), SURFACE, axes=fluxes)
    fluxes.set(xlabel="distance along the membrane (m)", ylabel="mol/m²s", ylim=(0, None))
    figure.savefig("permeable_wall.png", dpi=80)
    return results


if __name__ == "__main__":
    main()
