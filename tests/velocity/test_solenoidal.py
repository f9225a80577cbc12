"""`solenoidal` returns the nearest velocity without divergence, and keeps the flow rates."""

import logging
from functools import cache

import firedrake as fd
import meshes
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad
from pytest_mpi import parallel_assert

from firedrake_nitsche_vms import (
    InvalidDataError,
    NitscheVMSProblem,
    SolenoidalProjector,
    layered_mesh,
    solenoidal,
)

SIDES = (3, 4)


@cache
def square():
    return meshes.unit_square(0.15)


def field(mesh, components, family="CG", degree=2):
    space = fd.VectorFunctionSpace(mesh, family, degree)
    return fd.Function(space).interpolate(fd.as_vector(components(*fd.SpatialCoordinate(mesh))))


def poiseuille(x, y):
    return y * (1 - y), 0


def wavy(x, y):
    """A channel flow with the stream function y + sin(πy)² sin(3x) / 10, and flow rate 1."""
    return 1 + np.pi * fd.sin(2 * np.pi * y) * fd.sin(3 * x) / 10, (
        -0.3 * fd.sin(np.pi * y) ** 2 * fd.cos(3 * x)
    )


def flow_rate(a, marker):
    mesh = a.function_space().mesh()
    return fd.assemble(dot(a, fd.FacetNormal(mesh)) * ds(marker, degree=6))


def divergence(a):
    """Return ∫ |div a| over ∫ |a|."""
    return fd.assemble(abs(div(a)) * dx(degree=2)) / fd.assemble(fd.sqrt(dot(a, a)) * dx(degree=2))


def distance(a, b):
    """Return the relative L² distance between two fields on one mesh."""
    return (fd.assemble((a - b) ** 2 * dx(degree=4)) / fd.assemble(b**2 * dx(degree=4))) ** 0.5


def darcy_flow(mesh):
    """Return −K grad(head) for a P1 head, round a lens that is 1e4 times less permeable."""
    (x, y), V = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    lens = fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.06, 1e-4, 1)
    K, head = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(lens), fd.Function(V)
    darcy = K * dot(grad(head), grad(fd.TestFunction(V))) * dx
    fd.solve(darcy == 0, head, fd.DirichletBC(V, 1 - x, (1, 2)))
    return -K * grad(head), K


FLOWS = {
    "P1": lambda mesh: field(mesh, wavy, "CG", 1),
    "cell-wise": lambda mesh: field(mesh, wavy, "DG", 0),
    "head": lambda mesh: darcy_flow(mesh)[0],
}


@pytest.mark.parametrize("name", FLOWS)
def test_uniform_feed_stays_uniform_on_layers_in_conservative_form(name):
    layers = layered_mesh(square(), 3, 1e-5)
    a = solenoidal(FLOWS[name](square()), layers, walls=SIDES)
    V = fd.FunctionSpace(layers, "CG", 1)
    problem = NitscheVMSProblem(V, a, 1e-9, robin={1: (0, 1)}, walls=SIDES, conservative=True)
    assert abs(problem.solve().dat.data_ro - 1).max() < 1e-8


def test_budget_closes_in_advective_form_and_a_lens_stays_slow():
    velocity, K = darcy_flow(square())
    a, V = solenoidal(velocity, walls=SIDES), fd.FunctionSpace(square(), "CG", 1)
    problem = NitscheVMSProblem(V, a, 1e-3, 1.0, robin={1: (0, 0)}, walls=SIDES)
    assert problem.total_flux(problem.solve(), "on_boundary") == pytest.approx(1, rel=1e-9)
    in_lens = fd.conditional(K < 1e-2, 1, 0)
    # Without the weights, the errors of the fast flow would be a hundred times the lens's flow.
    assert distance(in_lens * a, in_lens * velocity) < 2


@pytest.mark.parametrize(("family", "length", "speed"), [("CG", 1, 1), ("DG", 1e-6, 1e-12)])
def test_solenoidal_field_is_unchanged_on_an_unrelated_mesh_in_any_units(family, length, speed):
    source, mesh = (
        fd.SquareMesh(3, 4, length),
        layered_mesh(fd.SquareMesh(5, 3, length), 3, 1e-7 * length),
    )
    length, speed = fd.Constant(length), fd.Constant(speed)

    def flow(x, y):
        return [speed * part for part in poiseuille(x / length, y / length)]

    a = solenoidal(field(source, flow, family), mesh, walls=SIDES)
    assert distance(a, field(mesh, flow)) < 1e-8


def test_small_imbalance_is_spread_over_the_outflow_and_a_large_one_is_refused(caplog):
    growth = fd.Constant(0.05)
    velocity = fd.as_vector([1 + growth * fd.SpatialCoordinate(square())[0], 0])
    with caplog.at_level(logging.INFO, "firedrake_nitsche_vms"):
        a = solenoidal(velocity, walls=SIDES)
    assert "1 flows into the domain and 1.05 flows out" in caplog.text
    assert [flow_rate(a, 1), flow_rate(a, 2)] == pytest.approx([-1, 1])
    growth.assign(0.5)
    with pytest.raises(ValueError, match=r"1 flows into the domain and 1\.5 flows out"):
        solenoidal(velocity, walls=SIDES)


def two_channels(mesh):
    """Two streams with a solid between them. Their imbalances cancel only in sum."""

    def flow(x, y):
        return fd.conditional(y < 0.25, 1 + x / 10, fd.conditional(y > 0.75, 1.1 - x / 10, 0)), 0

    return field(mesh, flow, "DG", 0)


def test_solid_stays_at_rest_and_each_stream_balances_alone():
    mesh = fd.UnitSquareMesh(8, 8)
    a, y = solenoidal(two_channels(mesh), walls=SIDES), fd.SpatialCoordinate(mesh)[1]
    assert fd.assemble(fd.conditional(abs(y - 0.5) < 0.25, a**2, 0) * dx) == 0
    assert divergence(a) < 1e-9


def test_closed_domain_with_a_moving_round_wall():
    disc = fd.UnitDiskMesh(2)
    layers = layered_mesh(disc, 1, 1e-4, smooth=True)
    a = solenoidal(field(disc, lambda x, y: (-y, x)), layers, walls=1)
    x, y = fd.SpatialCoordinate(layers)
    assert fd.assemble((a - fd.as_vector([-y, x])) ** 2 * ds(degree=4)) < 2 * np.pi * 0.01**2
    assert fd.assemble(abs(dot(a, fd.FacetNormal(layers))) * ds(degree=4)) < 1e-10


def test_axisymmetric_stagnation_flow_is_unchanged_and_a_rough_one_is_mended():
    (r, z), layers = fd.SpatialCoordinate(square()), layered_mesh(square(), 3, 1e-4)
    velocity = field(square(), lambda r, z: (r * z, -z * z))
    projector = SolenoidalProjector(velocity, layers, walls=3, axisymmetric=True)
    a = projector.project()
    assert distance(a, field(layers, lambda r, z: (r * z, -z * z))) < 1e-8
    velocity.interpolate(fd.as_vector([r * z + z * r * (1 - r) / 5, -z * z]))
    projector.project()
    r = fd.SpatialCoordinate(layers)[0]
    assert fd.assemble(abs(r * div(a) + a[0]) * dx(degree=2)) < 1e-9


def iterated_and_factorised(monkeypatch, thickness):
    """Return one flow on thin tetrahedra, as found by each of the two linear solvers."""
    mesh, walls = fd.UnitCubeMesh(3, 3, 3), (3, 4, 5, 6)
    layers = layered_mesh(mesh, 3, thickness)
    velocity = field(mesh, lambda x, y, z: (*wavy(x, y), x * y * z * (1 - z)))
    factorised = solenoidal(velocity, layers, walls=walls)
    monkeypatch.setattr("firedrake_nitsche_vms._velocity.multiplier_solver.MAX_DIRECT_SIZE", 0)
    return solenoidal(velocity, layers, walls=walls), factorised


def test_iterative_solver_copes_with_very_thin_tetrahedra(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "firedrake_nitsche_vms")
    a, factorised = iterated_and_factorised(monkeypatch, 1e-7)
    assert divergence(a) < 1e-9
    assert distance(a, factorised) < 1e-8
    iterations = [record.args[0] for record in caplog.records if "iterations" in record.msg]
    assert 1 < max(iterations) < 200  # a smoother that ignores the stacks of cells needs over 500


@pytest.mark.skipif(not fd.PETSc.Sys.hasExternalPackage("superlu_dist"), reason="no SuperLU_DIST")
def test_another_direct_solver_than_mumps(monkeypatch):
    module = "firedrake_nitsche_vms._velocity.multiplier_solver"
    monkeypatch.setattr(f"{module}.DEFAULT_DIRECT_SOLVER", "superlu_dist")
    monkeypatch.setattr(f"{module}.CHOLESKY_OPTIONS", {"pc_type": "must not be used"})
    monkeypatch.setattr(f"{module}.BLOCK_CHOLESKY_OPTIONS", {"pc_type": "must not be used"})
    iterated, factorised = iterated_and_factorised(monkeypatch, 1e-7)
    assert divergence(factorised) < 1e-9
    assert distance(iterated, factorised) < 1e-8


def test_interval_keeps_its_inflow():
    mesh = fd.UnitIntervalMesh(5)
    a = solenoidal(-2 - fd.SpatialCoordinate(mesh)[0] / 10, layered_mesh(mesh, 1, 1e-3))
    assert a.dat.data_ro == pytest.approx(-2.1)


def test_flow_that_changes_reuses_its_factors_until_its_pattern_changes(caplog):
    (x, y), layers = fd.SpatialCoordinate(square()), layered_mesh(square(), 3, 1e-3)
    velocity = field(square(), lambda x, y: (0, 0), degree=1)
    projector = SolenoidalProjector(velocity, layers, walls=SIDES)
    a = projector.project()
    assert not a.dat.data_ro.any()
    caplog.set_level(logging.INFO, "firedrake_nitsche_vms")
    flow, jet = fd.as_vector(wavy(x, y)), fd.as_vector([fd.exp(-60 * (y - 0.5) ** 2), 0])
    for now, renewed in [(flow, False), (-7 * flow, False), (jet, True)]:
        velocity.interpolate(now)
        assert projector.project() is a
        assert ("weights are renewed" in caplog.text) == renewed
        assert distance(a, solenoidal(velocity, layers, walls=SIDES)) < 1e-8


def test_mesh_that_has_moved_is_noticed():
    mesh = fd.UnitSquareMesh(3, 3)
    velocity = field(mesh, poiseuille)
    projector = SolenoidalProjector(velocity, walls=SIDES)
    projector.project()
    mesh.coordinates.dat.data[:, 1] **= 2
    assert distance(projector.project(), solenoidal(velocity, walls=SIDES)) < 1e-10


def test_refuses_while_the_tape_runs(tape):
    with pytest.raises(NotImplementedError, match="stop_annotating"):
        solenoidal(fd.Function(fd.VectorFunctionSpace(square(), "CG", 2)))


def test_bad_input():
    velocity = field(square(), poiseuille)
    for arguments, options, message in [
        ((velocity[0],), {}, "give a vector of length 2"),
        (((1, 0),), {}, "does not depend on a mesh"),
        ((velocity,), {"walls": 9}, "walls has the unknown marker 9"),
        ((velocity, fd.UnitSquareMesh(2, 2, quadrilateral=True)), {}, "not quadrilateral cells"),
        ((velocity, fd.UnitCubeMesh(1, 1, 1)), {}, "2 dimensions, and mesh in 3"),
        ((velocity, fd.SquareMesh(2, 2, 1000)), {}, "does not cover"),
    ]:
        with pytest.raises(ValueError, match=message):
            solenoidal(*arguments, **options)
    velocity.dat.data[5] = np.nan
    with pytest.raises(InvalidDataError, match="NaN"):
        solenoidal(velocity)


@pytest.mark.parallel(2)
def test_two_ranks(monkeypatch):
    mesh = fd.UnitSquareMesh(8, 8)
    layers, velocity = layered_mesh(mesh, 3, 1e-4), two_channels(mesh)
    a = solenoidal(velocity, layers, walls=SIDES)
    parallel_assert(divergence(a) < 1e-9)
    parallel_assert(abs(flow_rate(a, 2) + flow_rate(velocity, 1)) < 1e-2)
    parallel_assert(
        distance(solenoidal(field(mesh, poiseuille), layers), field(layers, poiseuille)) < 1e-8
    )
    parallel_assert(distance(*iterated_and_factorised(monkeypatch, 1e-2)) < 1e-8)


def test_wall_shear_is_kept_on_a_much_finer_polygon():
    def mean_shear(a):
        mesh = a.function_space().mesh()
        x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
        return fd.assemble(dot(grad(a) * n, fd.perp(x)) * ds(degree=4)) / (2 * np.pi)

    swirl = field(fd.UnitDiskMesh(2), lambda x, y: (1 - x * x - y * y) * fd.as_vector([-y, x]))
    fd.DirichletBC(swirl.function_space(), 0, 1).apply(swirl)
    fine = solenoidal(swirl, fd.UnitDiskMesh(5), walls=1)
    assert mean_shear(fine) == pytest.approx(mean_shear(swirl), rel=0.04)


@pytest.mark.parametrize("cells", [3, 16])
def test_opening_whose_rim_cuts_through_the_sources_facets(cells):
    mesh = meshes.with_marker(
        fd.UnitSquareMesh(4, 20), 7, lambda x, y: fd.And(x < 1e-9, abs(y - 0.45) < 0.05)
    )
    a = solenoidal(field(fd.UnitSquareMesh(4, cells), poiseuille), mesh, walls=SIDES)
    assert -flow_rate(a, 7) == pytest.approx((0.5**2 - 0.4**2) / 2 - (0.5**3 - 0.4**3) / 3)


@pytest.mark.parallel([1, 2])
def test_rims_that_cut_the_sources_facets_do_not_join_openings_through_a_wall():
    """The inlet 11 feeds the outlets 12 and 13, which lie in the wall 14."""
    mesh, source = fd.UnitSquareMesh(4, 20), fd.UnitSquareMesh(4, 8)
    x, y = fd.SpatialCoordinate(mesh)
    facets = fd.FunctionSpace(mesh, "DGT", 0)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DGT", 0)).interpolate(fd.as_vector([x, y]))
    x, y = centres.dat.data_ro.T
    left, right = x < 1e-9, x > 1 - 1e-9
    slots = [left & (abs(y - 0.5) < 0.2), right & (abs(y - 0.25) < 0.1), right & (y > 0.65)]
    wall = (left | right | (abs(y - 0.5) > 0.5 - 1e-9)) & ~np.any(slots, axis=0)
    marks = [fd.Function(facets) for _ in range(4)]
    for mark, chosen in zip(marks, [*slots, wall], strict=True):
        mark.dat.data[:] = chosen
    mesh = fd.RelabeledMesh(mesh, marks, [11, 12, 13, 14])

    # The speed is constant on each facet of the source, whose height is 1/8.
    velocity = fd.Function(fd.VectorFunctionSpace(source, "DG", 0))
    x, y = field(source, lambda x, y: (x, y), "DG", 0).dat.data_ro.T
    leaving = 3 * (abs(y - 0.25) < 1 / 8) + 2 / 3 * (y > 5 / 8)
    velocity.dat.data[:, 0] = np.where(x < 0.5, 2 * (abs(y - 0.5) < 0.25), leaving)
    with pytest.warns(UserWarning, match="changed the velocity"):  # it jumps at x = 1/2
        a = solenoidal(velocity, mesh, walls=14)
    rates = [flow_rate(a, marker) for marker in (11, 12, 13)]
    parallel_assert(np.allclose(rates, [-1, 0.75, 0.25], rtol=1e-10))
    with pytest.raises(ValueError, match=r"1 flows into the domain and 0\.75 flows out"):
        solenoidal(velocity, mesh, walls=(13, 14))

    # The openings also get the whole flow of facets that are over twice their size.
    with pytest.warns(UserWarning, match="changed the velocity"):
        a = solenoidal(field(fd.UnitSquareMesh(4, 2), lambda x, y: (1, 0), "DG", 0), mesh, walls=14)
    rates = [flow_rate(a, marker) for marker in (11, 12, 13)]
    parallel_assert(np.allclose(rates, [-1, 0.5, 0.5], rtol=1e-10))


def test_openings_listed_as_walls_warn():
    with pytest.warns(
        UserWarning, match="changed the velocity by about (9|10).*opening.*permeability"
    ):
        solenoidal(field(square(), poiseuille), walls=(1, 2))


def test_jump_at_the_seam_of_a_periodic_mesh():
    def streams(x, y):
        return 0, fd.conditional(x < 0.5, 1, 1e-3)

    source, mesh = (fd.PeriodicUnitSquareMesh(4, 4) for _ in range(2))
    a = solenoidal(field(source, streams, "DG", 0), mesh)
    assert fd.assemble(a[1] * dx) == pytest.approx(0.5005)


def test_tape_sees_each_new_projection(tape):
    with fd.adjoint.stop_annotating():
        velocity = field(square(), poiseuille)
        projector = SolenoidalProjector(velocity, walls=SIDES)
    control, total = fd.Function(velocity.function_space().sub(0).collapse()).assign(1.0), 0
    for _ in range(2):
        with fd.adjoint.stop_annotating():
            velocity *= 6
            a = projector.project()
        total += fd.assemble(control * a[0] * dx)
    replay = fd.adjoint.ReducedFunctional(total, fd.adjoint.Control(control))
    assert replay(control) == pytest.approx(1 + 6)
