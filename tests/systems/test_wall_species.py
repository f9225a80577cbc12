"""Species on the Submesh of a boundary marker, which exchange with a field in the bulk."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from pytest_mpi import parallel_assert
from support import line

from firedrake_nitsche_vms import (
    BoundaryWarning,
    GlobalEquation,
    NitscheVMSProblem,
    NitscheVMSSystem,
    layered_mesh,
)


def binding(mesh, marker, degree=1, argument="f", **options):
    """Return a closed domain, one of whose walls binds at the rate c (1 − s) − 0.1 s."""
    wall = fd.Submesh(mesh, mesh.topological_dimension - 1, marker)
    V, W = fd.FunctionSpace(mesh, "CG", degree), fd.FunctionSpace(wall, "CG", 1)
    c, s = fd.Function(V, name="c").assign(1), fd.Function(W, name="s")
    rate = c * (1 - s) - 0.1 * s
    bulk = NitscheVMSProblem(V, 0, 1, neumann={marker: -rate}, **options)
    surface = NitscheVMSProblem(W, 0, 0, **{argument: rate}, **options)
    return NitscheVMSSystem({c: bulk, s: surface}), c, s


@pytest.mark.parallel([1, 2])
def test_wall_binds_until_langmuirs_equilibrium():
    system, c, s = binding(fd.RectangleMesh(12, 3, 1, 1), 2)  # one rank has no part of the wall
    steps = system.evolve(fd.Constant(0), 10, end=40, rtol=1e-4, budget=True)
    for _ in steps:
        parallel_assert(abs(fd.assemble(c * dx) + fd.assemble(s * dx) - 1) < 1e-12)
    parallel_assert(np.allclose(s.dat.data_ro, (2.1 - np.sqrt(0.41)) / 2, rtol=1e-6))
    parallel_assert(abs(steps.budget[c].outflow(2) / steps.budget[s].stored - 1) < 1e-11)


@pytest.mark.parametrize("shape", ["curved layers", "tetrahedra"])
def test_uneven_binding_keeps_the_total_and_its_bounds(shape):
    if shape == "tetrahedra":
        mesh, degree = fd.UnitCubeMesh(2, 2, 2), 1
    else:
        mesh, degree = layered_mesh(fd.UnitDiskMesh(1), 1, thickness=0.02, smooth=True), 2
    system, c, s = binding(mesh, 1, degree, "kinetics")
    c.interpolate(fd.exp(3 * fd.SpatialCoordinate(mesh)[1]))
    total = fd.assemble(c * dx)
    for _ in system.evolve(fd.Constant(0), 0.05, end=0.1, bounds={s: (0, 0.6)}):
        assert fd.assemble(c * dx) + fd.assemble(s * dx) == pytest.approx(total, rel=1e-13)
        assert s.dat.data_ro.max() <= 0.6
    assert s.dat.data_ro.max() == 0.6


def test_number_gains_what_a_curved_wall_loses_only_on_the_curved_area():
    mesh = layered_mesh(fd.UnitDiskMesh(1), 1, thickness=0.02, smooth=True)
    wall = fd.Submesh(mesh, 1, 1)
    V, W = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(wall, "CG", 1)
    c, s, b = fd.Function(V), fd.Function(W), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    fields = {
        c: NitscheVMSProblem(V, 0, 1, 1, neumann={1: -c}),
        s: NitscheVMSProblem(W, 0, 0, c - s),
    }
    with pytest.warns(UserWarning, match=r"integrates over the wall.*degree=6\)"):
        NitscheVMSSystem(fields | {b: GlobalEquation(s * dx, -b)})
    curved = fd.Measure("ds", mesh, intersect_measures=(fd.Measure("dx", wall),))(1, degree=6)
    NitscheVMSSystem(fields | {b: GlobalEquation(s * curved, -b)}).solve()
    assert float(b) == pytest.approx(fd.assemble(1 * dx(mesh)), rel=1e-11)  # all that is produced


def test_steady_diffusion_along_a_wall_that_feeds_the_bulk(square):
    wall = fd.Submesh(square, 1, 3)
    V, W = fd.FunctionSpace(square, "CG", 2), fd.FunctionSpace(wall, "CG", 2)
    c, s, (x, y), along = fd.Function(V), fd.Function(W), *map(fd.SpatialCoordinate, (square, wall))
    exchange, wave = 3 * (s - c), fd.cos(np.pi * along[0])
    bulk = NitscheVMSProblem(V, 0, 1, robin={3: (3, s)})
    surface = NitscheVMSProblem(W, 0, 0.5, wave - exchange, reaction=1)
    NitscheVMSSystem({c: bulk, s: surface}).solve()
    uptake = np.pi * np.tanh(np.pi)  # −∂c/∂y over c at the wall, for c = cos(πx) cosh(π (1 − y))
    amplitude = 1 / (0.5 * np.pi**2 + 1 + 1 / (1 / 3 + 1 / uptake))
    exact = fd.cos(np.pi * x) * fd.cosh(np.pi * (1 - y)) / np.cosh(np.pi) * 3 / (3 + uptake)
    assert fd.errornorm(amplitude * wave, s) < 1e-3 * amplitude
    assert fd.errornorm(amplitude * exact, c) < 1e-3 * amplitude


def test_wall_that_does_not_fit_its_bulk_is_refused():
    mesh = fd.RectangleMesh(12, 3, 1, 1)
    system, c, s = binding(mesh, 2)
    V, W = c.function_space(), s.function_space()
    for call, words in [
        (lambda: NitscheVMSProblem(V, 0, 1, s), "no values in the cells"),
        (lambda: NitscheVMSProblem(V, 0, 1, neumann={(2, 3): s}), "does not cover"),
        (lambda: NitscheVMSProblem(W, (0, c), 1), "only f, reaction, kinetics and kappa"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    mesh.coordinates.dat.data[:] *= 1e-3
    with pytest.raises(ValueError, match="moved or scaled"):
        next(system.evolve(fd.Constant(0), 1, end=1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("on_a_line", [False, True])
def test_long_step_from_an_empty_start_does_not_overfill_the_sites(square, on_a_line):
    V, k = line() if on_a_line else fd.FunctionSpace(square, "CG", 1), fd.Constant(1)
    wall = (V.mesh(), "R", 0) if on_a_line else (fd.Submesh(square, 1, 2), "CG", 1)
    c, s = fd.Function(V), fd.Function(fd.FunctionSpace(*wall))
    coverage = 1 - s if on_a_line else s  # the number is the free sites
    rate = k * c * (1 - coverage) - 0.1 * coverage
    bulk = NitscheVMSProblem(V, 0, 1, dirichlet={1: 3}, neumann={2: -rate})
    if on_a_line:
        sites = GlobalEquation(-bulk.flux_form(c, 2))
    else:
        sites = NitscheVMSProblem(s.function_space(), 0, 0, rate)
    system = NitscheVMSSystem({c: bulk, s: sites})
    for value in (100, 1e5):
        k.assign(value), c.zero(), s.assign(int(on_a_line))
        list(system.evolve(fd.Constant(0), 2, end=10))
        covered = 1 - s.dat.data_ro if on_a_line else s.dat.data_ro
        parallel_assert(np.allclose(covered, 3 * value / (3 * value + 0.1), rtol=1e-4))


def test_dirichlet_data_that_draw_on_a_wall_warn_unless_it_is_another_quantity():
    mesh = fd.UnitSquareMesh(2, 2)
    V, W = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(fd.Submesh(mesh, 1, 2), "CG", 1)
    c, T, s = fd.Function(V, name="c"), fd.Function(V), fd.Function(W, name="s")
    bulk = NitscheVMSProblem(V, 0, 1, dirichlet={2: 2 * s})
    heat = NitscheVMSProblem(V, 0, 1, robin={2: (1, s)})
    for source, others in [(0, {}), (c - s, {}), (T - s + c, {T: heat})]:
        with pytest.warns(BoundaryWarning, match=r"dirichlet\[2\] of c .* unknown s.*robin="):
            NitscheVMSSystem({c: bulk, s: NitscheVMSProblem(W, 0, 0, source), **others})
    NitscheVMSSystem({c: bulk, T: heat, s: NitscheVMSProblem(W, 0, 0, T - s)})  # a temperature
    NitscheVMSSystem({c: bulk, T: heat})  # s is given


def test_undershoot_ahead_of_a_front_does_not_refuse_the_bounds_of_a_wall():
    """Until the front arrives, c at the wall is a tiny oscillation, and s follows its sign."""
    mesh = fd.RectangleMesh(12, 4, 3e-3, 1e-4)
    V, W = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(fd.Submesh(mesh, 1, 2), "CG", 1)
    c, s = fd.Function(V), fd.Function(W)
    rate = 1e3 * c * (1e-8 - s) - 1e-4 * s
    bulk = NitscheVMSProblem(V, 0, 1e-9, neumann={2: -rate}, dirichlet={1: 5e-6})
    system = NitscheVMSSystem({s: NitscheVMSProblem(W, 0, 0, rate), c: bulk})
    bounds = {c: (0, None), s: (0, 1e-8)}
    for _ in system.evolve(fd.Constant(0), 1, end=300, bounds=bounds):
        assert s.dat.data_ro.min() >= 0
    assert s.dat.data_ro.max() > 0

    counts = []  # nor may a tolerance creep along with that oscillation
    for given in (None, bounds):
        c.zero(), s.zero()
        steps = system.evolve(fd.Constant(0), 0.1, end=0.1, rtol=1e-3, bounds=given)
        list(steps)
        counts.append(steps.counts.steps)
    assert counts[1] <= 3 * counts[0]
