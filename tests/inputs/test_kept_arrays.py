"""Writes through an array that the user has kept, which PyOP2 does not see."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest_mpi import parallel_assert
from support import line, nodes

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem, point_source
from firedrake_nitsche_vms.plotting import plot_profile


@pytest.mark.parallel([1, 2])
def test_points_are_found_in_a_mesh_that_has_moved():
    mesh = fd.UnitSquareMesh(4, 4)
    V, (x, _) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    kept = mesh.coordinates.dat.data
    for shift in (0, 5):
        kept += shift
        source = point_source(V, (shift + 0.3, shift + 0.6))
        parallel_assert(abs(fd.assemble(source * x * fd.dx) - shift - 0.3) < 1e-12)
    kept += 5
    s, values = plot_profile(x, (10, 10.5), (11, 10.5), samples=5).get_xydata().T
    plt.close("all")
    parallel_assert(np.allclose(values, 10 + s))


@pytest.mark.parallel(2)
def test_halos_are_updated_after_a_write_through_a_kept_array():
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    kappa, wall, phi = (fd.Function(V).assign(1) for _ in range(3))
    kept = [field.dat.data for field in (kappa, wall, phi)]
    problem = NitscheVMSProblem(V, 0, kappa, dirichlet={"on_boundary": wall})
    projector, (x, y) = NitscheProjector(problem), nodes(V).T
    for slope in (1, 2):
        kept[0][:], kept[1][:], kept[2][:] = 1 + slope * y, slope * x, slope * x
        parallel_assert(np.allclose(problem.solve().dat.data_ro, slope * x))
        parallel_assert(np.isclose(problem.diffusive_flux(phi, 1), slope * (1 + slope / 2)))
        density = problem.flux_density(phi, 1).dat.data_ro
        parallel_assert(np.allclose(density, (x == 0) * slope * (1 + slope * y)))
        kept[2][:] = slope * y
        parallel_assert(np.allclose(projector.project(phi).dat.data_ro, slope * y))


@pytest.mark.parallel(2)
def test_unknown_that_is_set_through_a_kept_array():
    V = line()
    u, capacity, x = fd.Function(V), fd.Function(V), nodes(V)[:, 0]
    kept_u, kept_capacity = u.dat.data, capacity.dat.data
    tank = NitscheVMSProblem(V, 0, 1, 3)
    rod = NitscheVMSProblem(V, 0, 1, dirichlet={1: 0, 2: 1})
    for start in (1.0, 5.0, 5.0):
        fd.assemble(capacity * u * fd.dx)  # after which PyOP2 takes the halos to be up to date
        kept_u[:], kept_capacity[:] = start, start
        steps = tank.evolve(u, fd.Constant(0), 0.5, end=1, capacity=capacity, budget=True)
        list(steps)
        parallel_assert(np.isclose(steps.budget.stored, 3))
        parallel_assert(np.allclose(u.dat.data_ro, start + 3 / start))
        fd.assemble(capacity * u * fd.dx)
        kept_u[:] = start
        parallel_assert(np.allclose(rod.solve(u).dat.data_ro, x))
