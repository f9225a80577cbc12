"""Walls whose flux is known, on meshes that resolve their layers and meshes that do not."""

import warnings
from collections.abc import Callable
from functools import cache
from math import gamma

import firedrake as fd
import gmsh
import meshes
import numpy as np

from firedrake_nitsche_vms import NitscheVMSProblem, layered_mesh

INLET, FLOOR = 1, 3
#: The flux into a unit length of floor under the shear flow a = (y, 0), over κ^⅔.
LEVEQUE = 1.5 / 9 ** (1 / 3) / gamma(4 / 3)
#: A disc that turns at about 300 rad/s in water has the flow (L r z, −L z²), in SI units.
DISC_L, DISC_KAPPA, DISC_RADIUS = 2.8411e6, 1e-9, 1e-3
#: Levich's flux for each unit of its area.
LEVICH = DISC_KAPPA * (DISC_L / 3 / DISC_KAPPA) ** (1 / 3) / gamma(4 / 3)


@cache
def gmsh_box(dimension: int, size: float = 0.2) -> fd.MeshGeometry:
    """Return an unstructured unit square or cube, with the markers of Firedrake's own."""

    def describe() -> None:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 1)
        for side in range(1, 7):
            gmsh.model.addPhysicalGroup(2, [side], side)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    return meshes.unit_square(size) if dimension == 2 else meshes.generate(describe, 3)


def floor(
    mesh: fd.MeshGeometry,
    P: int,
    kappa: float,
    *,
    shear: float = 1,
    slip: float = 0,
    suction: float = 0,
    strain: float = 0,
    reaction: float = 0,
    transfer: float | None = None,
    model: str = "augmented",
) -> NitscheVMSProblem:
    """Fluid with φ = 1 flows over a floor that absorbs it, at once or at the rate `transfer`."""
    x, y, *z = fd.SpatialCoordinate(mesh)
    s, u, v, e, sigma = map(fd.Constant, (shear, slip, suction, strain, reaction))
    robin = {(INLET, 4): (0, 1)} | ({} if transfer is None else {FLOOR: (transfer, 0)})
    return NitscheVMSProblem(
        fd.FunctionSpace(mesh, "CG", P),
        (u + s * y + e * x, -v - e * y, *[0] * len(z)),
        kappa,
        sigma,  # a source that holds φ = 1 against the reaction
        reaction=sigma,
        dirichlet={FLOOR: 0} if transfer is None else {},
        robin=robin,
        model=model,
    )


def disc(mesh: fd.MeshGeometry, P: int = 2) -> NitscheVMSProblem:
    """Levich's rotating disc."""
    r, z = fd.SpatialCoordinate(mesh)
    a = (fd.Constant(DISC_L) * r * z, -fd.Constant(DISC_L) * z * z)
    V = fd.FunctionSpace(mesh, "CG", P)
    return NitscheVMSProblem(V, a, DISC_KAPPA, dirichlet={FLOOR: 0, 4: 1}, axisymmetric=True)


def past_the_hole(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the Stokes flow past the paper's hole, by Taylor-Hood elements."""
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), flow = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Function(W)
    stokes = fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-10 * p * q
    sides = [(fd.Constant((1, 0)), meshes.SQUARE), (0, meshes.HOLE)]
    fd.solve(
        stokes * fd.dx(degree=4) == fd.ZeroBaseForm((fd.TestFunction(W),)),
        flow,
        [fd.DirichletBC(W.sub(0), *s) for s in sides],
    )
    return flow.subfunctions[0]


def hole(velocity: fd.Function, kappa: float) -> NitscheVMSProblem:
    """The paper's hole absorbs from a computed flow."""
    V = fd.FunctionSpace(velocity.function_space().mesh(), "CG", 2)
    dirichlet, robin = {meshes.HOLE: 0}, {meshes.SQUARE: (0, 1)}
    return NitscheVMSProblem(
        V, velocity, kappa, dirichlet=dirichlet, robin=robin, walls=meshes.HOLE
    )


def with_layers(make_problem: Callable, mesh: fd.MeshGeometry) -> NitscheVMSProblem:
    """Return the problem on the layers that it asks for itself."""
    return make_problem(layered_mesh(mesh, FLOOR, make_problem(mesh).layer_thickness(FLOOR)))


def flux_of(problem: NitscheVMSProblem) -> tuple[float, int, bool]:
    """Return the flux into the floor, the unknowns, and whether there was a warning."""
    phi = problem.solve()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        flux = problem.diffusive_flux(phi, FLOOR)
    return flux, phi.function_space().dim(), any("too thick" in str(w.message) for w in caught)


@cache
def fine_square() -> fd.MeshGeometry:
    """Return a tensor-product mesh that is graded to the floor and the inlet, for references."""
    mesh = fd.UnitSquareMesh(40, 70)
    x, y = mesh.coordinates.dat.data.T
    x[:], y[:] = x**4, np.expm1(15 * y) / np.expm1(15)
    return mesh
