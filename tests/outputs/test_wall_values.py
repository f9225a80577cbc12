"""The value on a wall: on the advised layers it is right, and if it is far off a solve warns."""

import os
import warnings
from math import gamma

import firedrake as fd
import numpy as np
import pytest
from pytest_mpi import parallel_assert

from benchmarks.random_walls import (
    DEPTH,
    KINDS,
    Wall,
    draw,
    mesh_for,
    problem_for,
    reference,
    solved,
    thickness_for,
)
from benchmarks.walls import FLOOR, INLET, gmsh_box
from firedrake_nitsche_vms import (
    NitscheVMSProblem,
    ResolutionWarning,
    VelocityWarning,
    layered_mesh,
)
from firedrake_nitsche_vms._forms.solids import may_have_solid

THOROUGH = "NITSCHE_VMS_THOROUGH" in os.environ
KAPPA = 1e-9
#: The mean value on a floor that gives the flux κ to the shear flow a = (y, 0), by Lévêque.
HEATED = 0.75 * (9 * KAPPA) ** (1 / 3) / gamma(2 / 3)


def sheared(kind, biot=1.0, **others):
    return Wall(kind, "shear", KAPPA, conductance=KAPPA, biot=biot, rejection=1, shear=1, **others)


#: Walls and their mean values.
WALLS = {
    "given flux": (sheared("given flux"), HEATED),
    # The wall's own resistance fixes the flux.
    "Robin": (sheared("Robin", biot=0.1), 0.1 * HEATED),
    # With ξ = v³ x / κ², the value rises by ξ + 5.
    "membrane": (sheared("membrane", suction=1e-5), 1000 / 2 + 5),
    # The slab has the conductance 1000 κ.
    "interface": (sheared("interface", biot=1000), HEATED + 1e-3),
    "solid": (sheared("solid", biot=1000), HEATED + 1e-3),
}


#: Other types of cell, with ten rows above the floor.
MESHES = {
    "quadrilateral": lambda: fd.UnitSquareMesh(4, 10, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(4, 10, 1),
    "hexahedron": lambda: fd.UnitCubeMesh(4, 10, 1, hexahedral=True),
    "extruded": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(4, 10), 1),
}


def on_advised_layers(wall, mesh, P=2):
    return layered_mesh(mesh, FLOOR, thickness_for(wall, mesh, P))


def heated_floor():
    u = fd.Function(fd.FunctionSpace(gmsh_box(2), "CG", 2))
    return problem_for(WALLS["given flux"][0], u.function_space(), u), u


@pytest.mark.parametrize("kind", WALLS)
def test_value_warns_on_the_given_mesh_and_is_right_on_its_layers(kind):
    wall, exact = WALLS[kind]
    mesh = mesh_for(wall, 2, 0.1)
    uncut, layered = solved(wall, mesh, 2), solved(wall, on_advised_layers(wall, mesh), 2)
    assert uncut.value_warned and abs(uncut.value / exact - 1) > 0.5
    assert layered.value == pytest.approx(exact, rel=0.01) and not layered.value_warned


@pytest.mark.parametrize("seed", range(120 if THOROUGH else 6))
def test_random_wall(seed):
    """Quadratic elements in laminar flow share the kernels of the test above."""
    rng = np.random.default_rng([2, seed])
    wall, P = draw(rng, KINDS[seed % len(KINDS)]), int(rng.integers(1, 3)) if THOROUGH else 2
    while wall.reynolds and not THOROUGH:
        wall = draw(rng, wall.kind)
    mesh, truth = mesh_for(wall, 2, 0.1), reference(wall)

    def outcome(mesh):
        found = solved(wall, mesh, P)
        error = np.nanmax(abs(np.divide(found[:2], truth[:2]) - 1))
        return error, found.value_warned or found.flux_warned

    error, warned = outcome(mesh)
    assert warned or error < 0.1
    error, warned = outcome(on_advised_layers(wall, mesh, P))
    assert error < (0.06 if P == 1 else 0.01) and not warned


@pytest.mark.parametrize(("first", "growth"), [(1.5, 1.8), (0.1, 6)])
def test_membrane_warns_on_layers_that_are_too_thick_or_grow_too_fast(first, growth):
    wall, exact = WALLS["membrane"]
    mesh = layered_mesh(mesh_for(wall, 2, 0.1), FLOOR, first * KAPPA / wall.suction, growth=growth)
    found = solved(wall, mesh, 2)
    assert found.value_warned and abs(found.value / exact - 1) > 0.1


def test_closed_wall_in_conservative_form_warns_once_the_flow_runs_against_it(monkeypatch):
    """Until then nothing is compiled for it, nor for the inlet."""
    V, suction = fd.FunctionSpace(gmsh_box(2), "CG", 2), fd.Constant(0)
    a, feed = (fd.SpatialCoordinate(V.mesh())[1], -suction), {(INLET, 4): (0, 1)}
    problem = NitscheVMSProblem(V, a, KAPPA, robin=feed, walls=FLOOR, outlets=2, conservative=True)
    with monkeypatch.context() as patch:
        patch.setattr("firedrake_nitsche_vms._checks.wall_value_warning.CellMeans", None)
        assert problem.solve().dat.data_ro == pytest.approx(1)
    suction.assign(1e-5)
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick"):
        assert abs(problem.solve().dat.data_ro.max() / 1006 - 1) > 0.5


def test_closed_wall_is_checked_if_the_velocity_cannot_be_sampled(monkeypatch):
    """A suction of round-off, on a wall without slip, is no reason to check it."""
    monkeypatch.setattr("firedrake_nitsche_vms._checks.sampling.MAX_FACETS", 0)
    V, suction = fd.FunctionSpace(gmsh_box(2), "CG", 2), fd.Constant(1e-16)
    a, feed = (fd.SpatialCoordinate(V.mesh())[1], -suction), {(INLET, 4): (0, 1)}
    kappa = fd.Constant(float(KAPPA))
    problem = NitscheVMSProblem(V, a, kappa, robin=feed, walls=FLOOR, outlets=2, conservative=True)
    with monkeypatch.context() as patch:
        patch.setattr("firedrake_nitsche_vms._checks.wall_value_warning.CellMeans", None)
        problem.solve()
        suction.assign(1e-5), kappa.assign(1)  # nor is one that diffusion outweighs
        problem.solve()
    kappa.assign(float(KAPPA))
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick"):
        problem.solve()


def test_error_of_a_darcy_flow_on_a_closed_wall_is_no_suction(monkeypatch):
    """The head cos x cosh y has no gradient across the floor, but its interpolant has one."""
    monkeypatch.setattr("firedrake_nitsche_vms._checks.wall_value_warning.CellMeans", None)
    V = fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    a = -fd.grad(fd.Function(V).interpolate(fd.cos(x) * fd.cosh(y) - x))
    problem = NitscheVMSProblem(V, a, 1e-3, dirichlet={(1, 2, 4): 1}, walls=3, conservative=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VelocityWarning)
        problem.solve()


def test_resolved_wall_does_not_hide_another_of_the_same_condition():
    """The roof has five times the floor's flux, and only the roof has layers."""
    mesh = layered_mesh(fd.UnitSquareMesh(10, 20), 4, 1e-3)
    V, y, kappa = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[1], 1e-7
    heating = {(FLOOR, 4): kappa * (1 + 4 * y)}
    problem = NitscheVMSProblem(V, (y * (1 - y), 0), kappa, robin={INLET: (0, 0)}, neumann=heating)
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick"):
        problem.solve()


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_corner_cell_and_tail_of_a_jet_are_no_solid(quadrilateral):
    mesh = fd.UnitSquareMesh(16, 16, quadrilateral=quadrilateral)
    V, (_, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)

    def has_solid(a):
        return may_have_solid(NitscheVMSProblem(V, a, 0.1, dirichlet={1: 0})._weak_form)

    without_slip = fd.Function(mesh.coordinates.function_space())
    without_slip.dat.data[:] = 1
    without_slip.dat.data[V.boundary_nodes("on_boundary")] = 0
    assert not has_solid(without_slip)
    for width in (0.05, 0.015):
        assert not has_solid((fd.exp(-(((y - 0.5) / width) ** 2)), 0))
    assert has_solid((fd.max_value(y - 1 / 16, 0), 0))


def test_slow_wall_reaction_that_hardly_depletes_the_fluid_is_silent():
    V = fd.FunctionSpace(gmsh_box(2), "CG", 2)
    robin = {(INLET, 4): (0, fd.Constant(1)), FLOOR: (0.1 * KAPPA, 0)}
    problem = NitscheVMSProblem(V, (fd.SpatialCoordinate(V.mesh())[1], 0), KAPPA, robin=robin)
    assert problem.solve().dat.data_ro == pytest.approx(1, abs=HEATED)


@pytest.mark.parametrize("zero", [0, 300])
def test_warning_does_not_depend_on_the_zero_of_temperature(zero):
    """The wall of the test above heats the fluid instead, by about a thousandth of a degree."""
    V = fd.FunctionSpace(gmsh_box(2), "CG", 2)
    robin = {(INLET, 4): (0, fd.Constant(zero)), FLOOR: (0.1 * KAPPA, fd.Constant(zero + 10))}
    problem = NitscheVMSProblem(V, (fd.SpatialCoordinate(V.mesh())[1], 0), KAPPA, robin=robin)
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick"):
        problem.solve()


def test_warns_once_at_the_users_line_and_records_nothing_more(tape):
    problem, _ = heated_floor()
    with pytest.warns(ResolutionWarning, match=r"value of phi.*layered_mesh\(mesh, 3, ") as caught:
        problem.solve()
    assert [warning.filename for warning in caught] == [__file__]
    assert "sudden start" not in str(caught[0].message)
    blocks = len(tape.get_blocks())
    problem.solve()  # which skips the check
    assert len(tape.get_blocks()) == 2 * blocks


@pytest.mark.skipif(not THOROUGH, reason="compiles a time step")
def test_run_in_time_warns_once():
    problem, u = heated_floor()
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick.*sudden start") as caught:
        list(problem.evolve(u, fd.Constant(0), 100, end=300))
    assert len(caught) == 1


@pytest.mark.skipif(not THOROUGH, reason="compiles for each type of cell")
@pytest.mark.parametrize("kind", ["given flux", "solid"])
@pytest.mark.parametrize("cells", MESHES)
def test_other_cells_warn_unless_they_are_graded(cells, kind):
    def problem_on(graded):
        mesh = MESHES[cells]()
        y = mesh.coordinates.dat.data[:, 1]
        y[:] = np.where(y < 0.05, -DEPTH, (y - 0.1) / 0.9) if kind == "solid" else y
        y[y > 0] = np.expm1(9 * y[y > 0]) / np.expm1(9) if graded else y[y > 0]
        y = fd.SpatialCoordinate(mesh)[1]
        a = (fd.max_value(y, 0), *[0] * (mesh.topological_dimension - 1))
        V, kappa = fd.FunctionSpace(mesh, "CG", 1), fd.conditional(y < 0, 1e-5, 1e-7)
        return NitscheVMSProblem(V, a, kappa, robin={INLET: (0, 0)}, neumann={FLOOR: 1})

    with pytest.warns(ResolutionWarning, match="marker 3" if kind == "given flux" else "a solid"):
        problem_on(graded=False).solve()
    problem_on(graded=True).solve()


@pytest.mark.skipif(not THOROUGH, reason="compiles for each type of cell")
@pytest.mark.parametrize("cells", MESHES)
def test_membrane_on_other_cells_warns_if_they_grow_too_fast(cells):
    wall, mesh = WALLS["membrane"][0], MESHES[cells]()
    y = mesh.coordinates.dat.data[:, 1]
    y[:] = np.expm1(14 * y) / np.expm1(14)  # the first row is 0.03 κ / v thick
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    with pytest.warns(ResolutionWarning, match="marker 3 are too thick"):
        problem_for(wall, u.function_space(), u).solve(u)


@pytest.mark.parallel(2)
def test_two_ranks():
    for wall, exact in WALLS.values() if THOROUGH else [WALLS["solid"]]:
        mesh = mesh_for(wall, 2, 0.1)
        parallel_assert(solved(wall, mesh, 2).value_warned)
        layered = solved(wall, on_advised_layers(wall, mesh), 2)
        parallel_assert(abs(layered.value / exact - 1) < 0.01 and not layered.value_warned)
