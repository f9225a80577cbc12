"""The flux through a layer along a wall: on thin cells it is right, and otherwise it warns."""

import firedrake as fd
import meshes
import numpy as np
import pytest
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from pytest_mpi import parallel_assert
from support import backward_euler, line

from benchmarks.walls import (
    FLOOR,
    LEVEQUE,
    LEVICH,
    disc,
    floor,
    flux_of,
    gmsh_box,
    hole,
    past_the_hole,
    with_layers,
)
from firedrake_nitsche_vms import NitscheVMSProblem, layered_mesh, solenoidal

KAPPA = 1e-9
#: Flows over the floor, and their fluxes for a small κ.
LAYERS = {
    "shear": ({}, LEVEQUE * KAPPA ** (2 / 3)),
    "slip": ({"shear": 0, "slip": 1}, 2 * np.sqrt(KAPPA / np.pi)),
    "stagnation": ({"shear": 0, "strain": 1}, np.sqrt(2 * KAPPA / np.pi)),
    "reaction": ({"shear": 0, "reaction": 4}, np.sqrt(4 * KAPPA)),
    "fast wall": ({"transfer": 1}, LEVEQUE * KAPPA ** (2 / 3)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_flux_warns_on_the_given_mesh_and_is_right_on_its_layers(name):
    flow, exact = LAYERS[name]
    flux, _, warned = flux_of(floor(gmsh_box(2), 2, KAPPA, **flow))
    assert warned and abs(flux / exact - 1) > 0.5
    problem = with_layers(lambda mesh: floor(mesh, 2, KAPPA, **flow), gmsh_box(2))
    flux, unknowns, warned = flux_of(problem)
    assert flux == pytest.approx(exact, rel=2e-3)
    assert unknowns < 1200 and not warned


def test_leveque_on_tetrahedra():
    flux, unknowns, warned = flux_of(with_layers(lambda m: floor(m, 1, KAPPA), gmsh_box(3)))
    assert flux == pytest.approx(LEVEQUE * KAPPA ** (2 / 3), rel=0.01)
    assert unknowns < 3000 and not warned


def test_levich_disc_in_si_units():
    flux, _, warned = flux_of(with_layers(disc, fd.RectangleMesh(10, 10, 1e-3, 1e-3)))
    assert flux / (np.pi * 1e-6) == pytest.approx(LEVICH, rel=2e-3)
    assert not warned


def test_thickness_of_suction_and_of_layers_that_the_wall_itself_does_not_show(V):
    suction = floor(gmsh_box(2), 2, KAPPA, suction=0.1).layer_thickness(FLOOR)
    assert 0.1 < suction / (KAPPA / 0.1) < 2
    y = fd.SpatialCoordinate(V.mesh())[1]
    speed, eddies = fd.Constant(1), fd.Constant(0)
    problem = NitscheVMSProblem(V, (speed * y**2, 0), KAPPA + eddies * y, dirichlet={FLOOR: 0})
    assert 0.05 < problem.layer_thickness(FLOOR) / KAPPA ** (1 / 4) < 1
    speed.assign(0)
    assert problem.layer_thickness(FLOOR) == pytest.approx(0.5)  # no layer: half the domain
    eddies.assign(1e-3)
    assert 0.1 < problem.layer_thickness(FLOOR) / (KAPPA / 1e-3) < 2


def test_thickness_leaves_out_the_axis_where_a_stream_function_gives_no_velocity(V):
    r, z = fd.SpatialCoordinate(V.mesh())
    psi = r**2 * z
    a = (psi.dx(1) / r, -psi.dx(0) / r)
    problem = NitscheVMSProblem(V, a, KAPPA, dirichlet={"on_boundary": 0}, axisymmetric=True)
    assert 0.1 < problem.layer_thickness("on_boundary") / KAPPA < 2  # a·n = 1 at r = 1


def test_no_thickness_without_diffusion():
    with pytest.raises(ValueError, match="kappa is zero on the marker"):
        floor(gmsh_box(2), 2, 0.0).layer_thickness(FLOOR)


@pytest.mark.parametrize(
    ("kappa", "flow", "exact"),
    [
        (KAPPA, {"slip": 1, "suction": 0.5}, 0.5),
        (KAPPA, {"transfer": 1e-10}, 1e-10),
        (1e-6, {"reaction": 100, "model": "fitted"}, 1e-2),
    ],
    ids=["outflow", "slow wall", "fitted reaction"],
)
def test_unresolved_layer_that_does_no_harm_is_silent(kappa, flow, exact):
    flux, _, warned = flux_of(floor(gmsh_box(2), 2, kappa, **flow))
    assert flux == pytest.approx(exact, rel=0.01)
    assert not warned


def test_flux_that_suction_brings_is_silent_although_the_gradient_misses_it():
    """Slip along the wall adds κ / v to the flux v, for the suction v."""
    flux, _, warned = flux_of(floor(gmsh_box(2, 0.1), 2, 1e-3, shear=0, slip=1, suction=0.11))
    assert flux == pytest.approx(0.11 + 1e-3 / 0.11, rel=0.01)
    assert not warned


@pytest.mark.parametrize("peclet", [1, 5])
def test_resolved_layer_at_a_membrane_in_conservative_form_is_silent(peclet):
    """The Robin data give the whole flux, and the gradient also carries back what is rejected."""
    passage = 0.01
    robin = {2: (passage, 0)}
    problem = NitscheVMSProblem(
        line(200, 2), 1, 1 / peclet, dirichlet={1: 1}, robin=robin, walls=2, conservative=True
    )
    film_theory = passage / (passage + (1 - passage) * np.exp(-peclet))
    assert problem.total_flux(problem.solve(), 2) == pytest.approx(film_theory, rel=1e-6)


def test_outflow_wall_that_was_turned_along_the_flow_warns():
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    inflow = {(1, 4): (0, 1)}
    problem = NitscheVMSProblem(V, (0, -1), KAPPA, dirichlet={FLOOR: 0}, robin=inflow)
    assert problem.diffusive_flux(problem.solve(), FLOOR) == pytest.approx(1)
    x = V.mesh().coordinates.dat.data
    x[:] = x @ [[0, -1], [1, 0]]
    with pytest.warns(UserWarning, match="too thick"):
        problem.diffusive_flux(problem.solve(), FLOOR)


def test_round_off_in_a_constant_is_no_layer(V):
    problem = NitscheVMSProblem(V, (1, 0), KAPPA, dirichlet={(1, FLOOR): 300})
    assert abs(problem.diffusive_flux(problem.solve(), FLOOR)) < 1e-15


def test_outflow_of_a_uniform_flow_needs_no_kernel(V, monkeypatch):
    monkeypatch.setattr("firedrake_nitsche_vms._outputs.resolution.get_assembler", None)
    problem = NitscheVMSProblem(V, (1, 0), 1e-4, dirichlet={1: 1, 2: 0})
    assert problem.diffusive_flux(problem.solve(), 2) == pytest.approx(1)


@pytest.mark.parametrize("method", ["diffusive_flux", "total_flux", "flux_density"])
def test_warns_once_when_the_data_have_changed_and_records_nothing(method):
    kappa = fd.Constant(0.1)
    problem = floor(gmsh_box(2), 2, kappa)
    ask = getattr(problem, method)
    ask(problem.solve(), FLOOR)
    kappa.assign(KAPPA)
    phi = problem.solve()
    continue_annotation()
    try:
        with pytest.warns(UserWarning, match=r"layered_mesh\(mesh, 3, ") as caught:
            ask(phi, FLOOR)
        assert len(get_working_tape().get_blocks()) == (method != "flux_density")
    finally:
        pause_annotation()
        get_working_tape().clear_tape()
    assert [warning.filename for warning in caught] == [__file__]
    ask(phi, FLOOR)


def test_sudden_start_needs_cells_of_its_own_thickness():
    def flux_after_a_start(mesh):
        V = fd.FunctionSpace(mesh, "CG", 2)
        problem, u = NitscheVMSProblem(V, 0, 1e-6, dirichlet={1: 1}), fd.Function(V)
        backward_euler(problem, u, fd.Constant(0), 0.02, 50)
        return problem.diffusive_flux(u, 1)

    rod = fd.UnitIntervalMesh(10)
    with pytest.warns(UserWarning, match="sudden start"):
        flux_after_a_start(rod)
    flux = flux_after_a_start(layered_mesh(rod, 1, np.sqrt(1e-6 * 0.02)))
    assert flux == pytest.approx(-np.sqrt(1e-6 / np.pi), rel=0.01)


def test_flow_from_the_first_mesh_warns_and_is_right_once_it_is_solenoidal():
    kappa, mesh = 1e-6, meshes.square_with_hole(0.05)
    first = past_the_hole(mesh)
    thickness = hole(first, kappa).layer_thickness(meshes.HOLE)
    W = fd.VectorFunctionSpace(layered_mesh(mesh, meshes.HOLE, thickness), "CG", 2)
    problem = hole(fd.Function(W).interpolate(first), kappa)
    with pytest.warns(UserWarning, match="solenoidal") as caught:
        assert problem.diffusive_flux(problem.solve(), meshes.HOLE) > 4.5 * kappa ** (2 / 3)
    assert f"through marker {meshes.HOLE}" in str(caught[-1].message)
    for kappa in (1e-6, 1e-12):
        thickness = hole(first, kappa).layer_thickness(meshes.HOLE)
        layers = layered_mesh(mesh, meshes.HOLE, thickness, smooth=True)
        problem = hole(solenoidal(first, layers, walls=meshes.HOLE), kappa)
        flux = problem.diffusive_flux(problem.solve(), meshes.HOLE)
        # The limit of ever finer meshes of the true circle.
        assert flux / kappa ** (2 / 3) == pytest.approx(3.795, rel=0.01)


@pytest.mark.parallel(2)
def test_two_ranks():
    parallel_assert(flux_of(floor(gmsh_box(2), 2, KAPPA))[2])
    flux, _, warned = flux_of(with_layers(lambda mesh: floor(mesh, 2, KAPPA), gmsh_box(2)))
    parallel_assert(abs(flux / LAYERS["shear"][1] - 1) < 1e-3 and not warned)
