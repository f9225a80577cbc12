"""The layers that `layer_thickness` advises are good enough for each kind of wall."""

import pickle

import firedrake as fd
import meshes
import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.walls import FLOOR, INLET, gmsh_box
from firedrake_nitsche_vms import NitscheVMSProblem, ResolutionWarning, layered_mesh


def membrane(mesh, xi):
    """A wall that rejects everything, with ξ = v³ L / (s κ²) for the suction v and the shear s."""
    V, y = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[1]
    kappa = 1e-9
    a = (y, -fd.Constant(np.cbrt(xi * kappa**2)))
    feed = {(INLET, 4): (0, 1)}
    return NitscheVMSProblem(V, a, kappa, robin=feed, walls=FLOOR, outlets=2, conservative=True)


@pytest.mark.parametrize("xi", [300, 3000])
def test_value_on_a_membrane(xi):
    """Far from the inlet, the layer carries all that has arrived, and the value is ξ + 6."""
    mesh = fd.UnitSquareMesh(10, 4)
    layers = layered_mesh(mesh, FLOOR, membrane(mesh, xi).layer_thickness(FLOOR))
    values = membrane(layers, xi).solve().dat.data_ro
    assert values.max() == pytest.approx(xi + 6, rel=0.02)


@pytest.mark.parametrize("molecular", [1e-3, 1e-9])
def test_linear_elements_in_an_eddy_diffusivity(molecular):
    def make_problem(mesh):
        V, (y,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        return NitscheVMSProblem(V, 0, fd.Constant(molecular) + y**3, dirichlet={1: 0, 2: 1})

    cell = fd.UnitIntervalMesh(1)
    problem = make_problem(layered_mesh(cell, 1, make_problem(cell).layer_thickness(1)))
    resistance, _ = quad(lambda y: 1 / (molecular + y**3), 0, 1, points=np.logspace(-4, -1, 4))
    assert problem.diffusive_flux(problem.solve(), 1) == pytest.approx(1 / resistance, rel=0.02)


def test_a_multiple_of_the_thickness_keeps_its_growth():
    mesh = gmsh_box(2)
    thickness = membrane(mesh, 300).layer_thickness(FLOOR)
    cells = layered_mesh(mesh, FLOOR, float(thickness) / 2, growth=thickness.growth).num_cells()
    assert cells > layered_mesh(mesh, FLOOR, float(thickness) / 2).num_cells()
    for half in (thickness / 2, 0.5 * thickness, pickle.loads(pickle.dumps(thickness * 0.5))):
        assert layered_mesh(mesh, FLOOR, half).num_cells() == cells
    for factor in (np.float64(2), np.int64(2)):
        assert (factor * thickness).growth == (thickness * factor).growth == thickness.growth
    assert list(np.array([1, 2]) * thickness) == [thickness, 2 * thickness]


def test_thickness_at_interior_facets_is_that_of_the_side_with_flow():
    def thickness(mesh, marker, side):
        y = fd.Constant(side) * fd.SpatialCoordinate(mesh)[1]
        a, kappa = (fd.max_value(y, 0), 0), fd.conditional(y < 0, 1, 1e-9)
        return NitscheVMSProblem(fd.FunctionSpace(mesh, "CG", 2), a, kappa).layer_thickness(marker)

    both = fd.RectangleMesh(5, 4, 1, 1, originY=-1)
    both = meshes.with_marker(both, 7, lambda x, y: abs(y) < 1e-9)
    leveque = (1e-9 / 5) ** (1 / 3)  # after the length of one facet
    for side in (1, -1):
        assert 1 < thickness(both, 7, side) / leveque < 2


def with_stored_eddies(mesh):
    """The eddy diffusivity y³ exceeds the molecular one beyond y = 0.01."""
    V, y = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[1]
    eddies = fd.Function(V)
    eddies.dat.data[:] = mesh.coordinates.dat.data_ro[:, 1] ** 3
    robin = {(INLET, 4): (0, 1)}
    return NitscheVMSProblem(V, (y, 0), 1e-6 + eddies, dirichlet={FLOOR: 0}, robin=robin)


def test_stored_eddy_diffusivity_without_the_sublayer_is_not_sent_to_layers(square):
    problem = with_stored_eddies(square)
    with pytest.warns(ResolutionWarning, match="lack the viscous sublayer, and layers cannot"):
        problem.layer_thickness(FLOOR)
    with pytest.warns(ResolutionWarning, match="too thick.*lack the viscous sublayer") as caught:
        problem.diffusive_flux(problem.solve(), FLOOR)
    assert "layered_mesh" not in str(caught[0].message)


def test_kappa_that_grows_with_an_unknown_is_no_stored_eddy_diffusivity(square):
    """The temperature rises from 0 to about 1 across the first cell."""
    V, y = fd.FunctionSpace(square, "CG", 1), fd.SpatialCoordinate(square)[1]
    T, conditions = fd.Function(V), {"dirichlet": {FLOOR: 0}, "robin": {(INLET, 4): (0, 1)}}
    solute = NitscheVMSProblem(V, (y, 0), 1e-6 + T, **conditions)
    NitscheVMSProblem(V, (y, 0), 1e-3, **conditions).solve(T)
    solute.layer_thickness(FLOOR)
    with pytest.warns(ResolutionWarning, match="lack the viscous sublayer"):
        NitscheVMSProblem(V, (y, 0), 1e-6 + fd.Function(T), **conditions).layer_thickness(FLOOR)


def test_stored_eddy_diffusivity_with_the_sublayer_is_silent(square):
    problem = with_stored_eddies(layered_mesh(square, FLOOR, 3e-3))
    assert problem.layer_thickness(FLOOR) < 0.01
    problem.diffusive_flux(problem.solve(), FLOOR)
