"""Seeded random walls of every kind, with the errors of their mean values and their fluxes.

Fluid enters a box at x = 0 and flows over its floor y = 0. Each wall is solved on unstructured
meshes, and compared with quadratic elements on a fine graded mesh. All numbers are Constants, so
that walls of one kind share their kernels.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import firedrake as fd
import gmsh
import meshes
import numpy as np

from firedrake_nitsche_vms import Interface, NitscheVMSProblem, NitscheVMSSystem, ResolutionWarning

from .walls import FLOOR, INLET, gmsh_box

OUTLET, ROOF = 2, 4
#: A slab of this depth may lie under the floor. Its underside has the marker BASE.
DEPTH, BASE = 0.2, 9
FLUID, SOLID = 1, 2
#: The walls on a slab. "solid" is one field in both materials, and "interface" is a field in each.
ON_A_SLAB = ("solid", "interface")
KINDS = ("Dirichlet", "given flux", "Robin", "membrane", *ON_A_SLAB)
FLOWS = ("shear", "slip", "stagnation", "reaction", "suction", "outflow", "turbulent")
#: The length of a turbulent channel. The box is stretched to it.
TURBULENT_LENGTH = 20


@dataclass(frozen=True)
class Wall:
    """A kind of wall under a kind of flow. Flows that are absent have a strength of zero."""

    kind: str
    flow: str
    kappa: float
    conductance: float  # about κ over the thickness of the layer
    biot: float  # the wall's or the slab's conductance over that
    rejection: float  # of a membrane
    shear: float = 0
    slip: float = 0
    strain: float = 0
    reaction: float = 0
    suction: float = 0
    reynolds: float = 0  # of a turbulent flow, with the friction velocity 1

    @property
    def length(self) -> float:
        return TURBULENT_LENGTH if self.reynolds else 1


class Result(NamedTuple):
    """The mean rise of the heated side's value over the inlet's, and the flux into the floor."""

    value: float
    flux: float
    value_warned: bool
    flux_warned: bool


def draw(rng: np.random.Generator, kind: str) -> Wall:
    """Return a wall whose layer is between 1e-4 and 0.3 thick."""

    def between(least: float, greatest: float) -> float:
        return float(np.exp(rng.uniform(np.log(least), np.log(greatest))))

    flows = {"membrane": ("suction",)} | dict.fromkeys(ON_A_SLAB, ("shear", "slip", "stagnation"))
    flow = str(rng.choice(flows.get(kind, FLOWS)))
    delta, strength = between(1e-4, 0.3), between(0.1, 10)
    kappa = strength * delta ** (3 if flow in ("shear", "suction") else 2)
    if flow == "turbulent":
        reynolds, prandtl = between(180, 5000), between(0.7, 1000)
        kappa, delta = 1 / reynolds / prandtl, 14 / reynolds / prandtl ** (1 / 3)
        strengths = {"reynolds": reynolds}
    elif flow == "suction":
        strengths = {"shear": strength, "suction": between(0.3, 10) * kappa / delta}
    elif flow == "outflow":
        strengths = {"slip": strength, "suction": between(0.1, 1) * strength}
        kappa = strengths["suction"] * delta
    else:
        strengths = {"strain" if flow == "stagnation" else flow: strength}
    biot, rejection = between(0.01, 30), 1 - between(0.01, 0.5)
    return Wall(kind, flow, kappa, kappa / delta, biot, rejection, **strengths)


def walls(seed: int, count: int) -> Iterator[Wall]:
    """Yield `count` walls, of each kind in turn."""
    rng = np.random.default_rng(seed)
    return (draw(rng, KINDS[i % len(KINDS)]) for i in range(count))


def problem_for(wall: Wall, V: fd.FunctionSpace, u: fd.Function) -> NitscheVMSProblem:
    """Return the problem in the fluid, or for the kind "solid" in both materials."""
    x, y, *z = fd.SpatialCoordinate(V.mesh())
    given = (wall.shear, wall.slip, wall.strain, wall.suction, wall.reynolds, wall.kappa)
    shear, slip, strain, suction, reynolds, kappa = map(fd.Constant, given)
    a = fd.as_vector([slip + shear * y + strain * x, -suction - strain * y, *[0] * len(z)])
    if wall.reynolds:  # a logarithmic profile, and an eddy viscosity that is cubic at the wall
        plus = reynolds * y
        a = fd.as_vector([3 * fd.ln(1 + plus / 3), 0, *[0] * len(z)])
        kappa = kappa + 0.4 * y * (1 - y / 2) * plus**2 / (400 + plus**2)
    robin: dict = {(INLET, ROOF): (0, fd.Constant(0))}
    if wall.kind in ON_A_SLAB:
        if wall.kind == "interface":
            return NitscheVMSProblem(V, a, kappa, robin=robin)
        kappa = fd.conditional(y > 0, kappa, fd.Constant(_slab_conductivity(wall)))
        a = fd.conditional(y > 0, 1, 0) * a
        return NitscheVMSProblem(V, a, kappa, robin=robin, neumann={BASE: wall.conductance})
    conditions: dict[str, dict[str, Any]] = {
        "Dirichlet": {"dirichlet": {FLOOR: 1}},
        "given flux": {"neumann": {FLOOR: wall.conductance}},
        "Robin": {"robin": robin | {FLOOR: (wall.biot * wall.conductance, 1)}},
        # The concentration is 1 + u.
        "membrane": {"neumann": {FLOOR: fd.Constant(wall.rejection) * suction * (1 + u)}},
    }
    options: dict[str, Any] = {"robin": robin, "reaction": fd.Constant(wall.reaction)}
    return NitscheVMSProblem(V, a, kappa, **options | conditions[wall.kind])


def _slab_conductivity(wall: Wall) -> float:
    """The slab conducts at least as well as the layer, so that the layer matters."""
    return max(wall.biot, 1) * wall.conductance * DEPTH


def thickness_for(wall: Wall, mesh: fd.MeshGeometry, P: int) -> float:
    """Return the `layer_thickness` of the floor."""
    mesh = fd.Submesh(mesh, mesh.topological_dimension, FLUID) if wall.kind == "interface" else mesh
    u = fd.Function(fd.FunctionSpace(mesh, "CG", P))
    return problem_for(wall, u.function_space(), u).layer_thickness(FLOOR)


def solved(wall: Wall, mesh: fd.MeshGeometry, P: int) -> Result:
    """Solve, and note whether the solve and the flux warn of thick cells."""
    parts = [mesh]
    if wall.kind == "interface":
        parts = [fd.Submesh(mesh, mesh.topological_dimension, part) for part in (FLUID, SOLID)]
    u, *others = (fd.Function(fd.FunctionSpace(part, "CG", P)) for part in parts)
    problem = problem_for(wall, u.function_space(), u)
    with _thick_cell_warnings() as of_value:
        if others:
            (v,) = others
            heating = {BASE: wall.conductance}
            slab = NitscheVMSProblem(
                v.function_space(), 0, _slab_conductivity(wall), neumann=heating
            )
            NitscheVMSSystem({u: problem, v: slab}, interfaces=[Interface(FLOOR, u, v)]).solve()
        elif wall.kind == "membrane":
            problem.solve(u)
        else:
            u = problem.solve()
    with _thick_cell_warnings() as of_flux:
        has_flux = wall.kind in ("Dirichlet", "Robin")
        flux = problem.diffusive_flux(u, FLOOR) if has_flux else np.nan
    heated, side = (others[0] if others else u), (BASE if wall.kind in ON_A_SLAB else FLOOR)
    value = np.nan if wall.kind == "Dirichlet" else fd.assemble(heated * fd.ds(side)) / wall.length
    return Result(value, flux, bool(of_value), bool(of_flux))


@contextmanager
def _thick_cell_warnings() -> Iterator[list]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "The cells .* are too thick", ResolutionWarning)
        yield caught


def reference(wall: Wall) -> Result:
    """Return the result of quadratic elements on a fine mesh. A slab is solved as one field."""
    if wall.kind == "interface":
        wall = replace(wall, kind="solid")
    return solved(wall, _fine_mesh(wall.kind in ON_A_SLAB, wall.length), 2)


@cache
def _fine_mesh(slab: bool, length: float) -> fd.MeshGeometry:
    """Return a tensor-product mesh that is graded to the floor and to the inlet."""
    rows = np.expm1(13 * np.linspace(0, 1, 71)) / np.expm1(13)
    rows = np.concatenate([-DEPTH * np.linspace(1, 0, 9)[:-1] ** 3, rows]) if slab else rows
    mesh = fd.TensorRectangleMesh(length * np.linspace(0, 1, 31) ** 4, rows)
    return meshes.with_marker(mesh, BASE, lambda x, y: y < 1e-9 - DEPTH) if slab else mesh


def mesh_for(wall: Wall, dimension: int, size: float) -> fd.MeshGeometry:
    """Return an unstructured mesh for the wall."""
    if wall.kind in ON_A_SLAB:
        return box_on_a_slab(dimension, size)
    return _stretched_box(dimension, size, wall.length)


@cache
def _stretched_box(dimension: int, size: float, length: float) -> fd.MeshGeometry:
    mesh = gmsh_box.__wrapped__(dimension, size)
    mesh.coordinates.dat.data[:, 0] *= length
    return mesh


@cache
def box_on_a_slab(dimension: int, size: float) -> fd.MeshGeometry:
    """Return the unit square or cube on a slab. FLOOR marks the facets between them."""

    def describe() -> None:
        occ = gmsh.model.occ
        for y, height in [(0, 1), (-DEPTH, DEPTH)]:
            if dimension == 2:
                occ.addRectangle(0, y, 0, 1, height)
            else:
                occ.addBox(0, y, 0, 1, height, 1)
        occ.removeAllDuplicates()
        occ.synchronize()
        for _, part in occ.getEntities(dimension):
            is_fluid = occ.getCenterOfMass(dimension, part)[1] > 0
            gmsh.model.addPhysicalGroup(dimension, [part], FLUID if is_fluid else SOLID)
        sides = {(0, 0.5): INLET, (1, 0.5): OUTLET, (0.5, 0): FLOOR, (0.5, 1): ROOF}
        sides[0.5, -DEPTH] = BASE
        for _, side in occ.getEntities(dimension - 1):
            centre = tuple(np.round(occ.getCenterOfMass(dimension - 1, side)[:2], 6))
            gmsh.model.addPhysicalGroup(dimension - 1, [side], sides.get(centre, 20 + side))
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    return meshes.generate(describe, dimension)
