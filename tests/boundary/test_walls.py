"""Walls and outlets, and the warnings where the flow crosses a boundary by mistake."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import tsfc
from firedrake import div, dot, grad
from mesh_zoo import ZOO, whole_boundary
from meshes import with_marker
from support import backward_euler, distance

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem, NitscheVMSWarning


@pytest.fixture(scope="module")
def disk():
    """Marker 1 is the whole circle, 5 a short arc of it and 6 the rest."""
    mesh = with_marker(fd.UnitDiskMesh(4), 5, lambda x, y: x > 0.97)
    return with_marker(mesh, 6, lambda x, y: x <= 0.97)


def rotation(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.FunctionSpace(mesh, "CG", 1), (-y, x)


@pytest.fixture(scope="module")
def channel():
    mesh = fd.RectangleMesh(50, 10, 5, 1)
    x, y = fd.SpatialCoordinate(mesh)
    return fd.FunctionSpace(mesh, "CG", 1), (4 * y * (1 - y), 0.01 * fd.sin(8 * x))


@pytest.mark.parametrize("walls", [6, 1, "on_boundary"])
@pytest.mark.parametrize("conservative", [False, True])
def test_polygon_of_a_round_wall_keeps_a_constant(disk, walls, conservative):
    problem = NitscheVMSProblem(
        *rotation(disk), 1e-4, dirichlet={5: 300}, walls=walls, conservative=conservative
    )
    phi = problem.solve()
    # The conservative form piles φ up where a·n > 0, by the order of the polygon's error.
    assert phi.dat.data_ro == pytest.approx(300, rel=0.02 if conservative else 1e-10)
    assert problem.total_flux(phi, 6) == problem.diffusive_flux(phi, 6) == 0


def test_closed_tank_keeps_a_constant_or_the_total_in_time(disk):
    (V, a), (x, _) = rotation(disk), fd.SpatialCoordinate(disk)
    u = fd.Function(V).assign(300)
    backward_euler(NitscheVMSProblem(V, a, 1e-4, walls=1), u, fd.Constant(0), 0.2, 31)
    assert u.dat.data_ro == pytest.approx(300, rel=1e-11)
    total = fd.assemble(u.interpolate(fd.exp(3 * x)) * fd.dx)
    problem = NitscheVMSProblem(V, a, 1e-4, walls=1, conservative=True)
    backward_euler(problem, u, fd.Constant(0), 0.2, 31)
    assert fd.assemble(u * fd.dx) == pytest.approx(total, rel=1e-11)


def test_velocity_error_normal_to_a_wall_does_not_dilute_the_solution(channel):
    phi = NitscheVMSProblem(*channel, 1e-4, dirichlet={1: 300}, walls=(3, 4)).solve()
    assert phi.dat.data_ro == pytest.approx(300, rel=1e-11)


@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")
def test_velocity_error_normal_to_a_dirichlet_wall_carries_no_heat(channel):
    V, a = channel
    fluxes = []
    for velocity in (a, (a[0], 0 * a[1])):
        problem = NitscheVMSProblem(V, velocity, 1e-7, dirichlet={1: 0, 3: 1}, walls=(3, 4))
        fluxes.append(problem.diffusive_flux(problem.solve(), 3))
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.01)  # as an inlet it would let in 0.016


@pytest.mark.parametrize("conservative", [False, True])
def test_flow_that_reverses_at_an_outlet(V, conservative):
    t, u = fd.Constant(0), fd.Function(V).assign(300)
    problem = NitscheVMSProblem(
        V,
        (fd.sin(2 * np.pi * t), 0),
        1e-3,
        dirichlet={1: 300},
        outlets=2,
        conservative=conservative,
    )
    backward_euler(problem, u, t, 0.05, 17)
    assert u.dat.data_ro == pytest.approx(300, rel=1e-11)
    assert problem.total_flux(u, 2) == pytest.approx(300 * np.sin(1.7 * np.pi))
    assert problem.diffusive_flux(u, 2) == 0
    assert problem.stability_report().backflow == pytest.approx(-np.sin(1.7 * np.pi))


@pytest.mark.parametrize("walls", [2, (1, 2)])
def test_drift_into_a_closed_end(walls):
    mesh = fd.UnitIntervalMesh(40)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)
    problem = NitscheVMSProblem(V, 2, 1, dirichlet={1: 1}, walls=walls, conservative=True)
    phi = problem.solve()
    assert fd.errornorm(fd.exp(2 * x), phi) < 1e-7
    assert abs(problem.total_flux(phi, 1)) < 1e-10
    assert problem.diffusive_flux(phi, 1) == pytest.approx(2)


@pytest.mark.parametrize("conservative", [False, True])
def test_data_on_walls_and_outlets_are_consistent_and_balance(square, V, conservative):
    warnings.filterwarnings("ignore", "The flow crosses")
    (x, y), n = fd.SpatialCoordinate(square), fd.FacetNormal(square)
    phi, a, kappa = 1 + 2 * x + 3 * y, fd.as_vector([0.7 - y, 0.6 - x]), 0.5
    inward = kappa * dot(grad(phi), n)
    whole = inward - dot(a, n) * phi if conservative else inward
    problem = NitscheVMSProblem(
        V, a, kappa, div(a * phi), dirichlet={1: phi}, neumann={2: inward},
        robin={3: (4, phi + whole / 4), 4: (2, phi + inward / 2)},
        walls=(1, 3), outlets=(2, 4), conservative=conservative,
    )  # fmt: skip
    phi_h = problem.solve()
    assert distance(phi_h, fd.Function(V).interpolate(phi)) < 1e-12
    for side, flux in [(1, -inward), (2, -inward), (3, -whole), (4, -inward)]:
        assert problem.diffusive_flux(phi_h, side) == pytest.approx(fd.assemble(flux * fd.ds(side)))
    ignored = 0 if conservative else fd.assemble(dot(a, n) * phi * fd.ds((1, 3)))
    source = fd.assemble(div(a * phi) * fd.dx)
    assert problem.total_flux(phi_h, "on_boundary") == pytest.approx(source - ignored)


@pytest.mark.parametrize("kind", ZOO)
def test_walls_keep_the_total_on_every_kind_of_cell(kind):
    mesh = next(iter(ZOO[kind].values()))()
    V, a = fd.FunctionSpace(mesh, "CG", 1), [0.7, -0.4, 0.3][: mesh.geometric_dimension]
    options = {"reaction": 2, "walls": whole_boundary(mesh)}
    phi = NitscheVMSProblem(V, a, 1, 6, conservative=True, **options).solve()
    assert fd.assemble((phi - 3) * fd.dx(degree=6)) == pytest.approx(0, abs=1e-11)
    assert np.ptp(phi.dat.data_ro) > 0.1


def test_projector_and_report_see_no_outflow_on_a_wall(square, V):
    warnings.filterwarnings("ignore", "The flow crosses")
    x, _ = fd.SpatialCoordinate(square)
    drifting, still = (
        NitscheVMSProblem(V, a, 0.1, dirichlet={(1, 2): 0}, walls=(2, 3, 4))
        for a in [(1, 2), (0, 0)]
    )
    projections = [NitscheProjector(problem).project(x**3) for problem in (drifting, still)]
    assert distance(*projections) < 1e-12
    report = drifting.stability_report()
    assert not report.T2.dat.data_ro.any()
    assert report.wall_flow == pytest.approx(5)
    assert "|a·n| on walls          5 in all" in str(report)


def test_walls_beside_facets_that_have_no_marker():
    points, cells = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]]
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, points, fd.COMM_WORLD))
    mesh = with_marker(with_marker(mesh, 1, lambda x, y: x < 0.1), 3, lambda x, y: y < 0.1)
    V = fd.FunctionSpace(mesh, "CG", 1)
    problem = NitscheVMSProblem(V, (1, 0.01), 1e-4, dirichlet={1: 300}, walls=3)
    assert problem.solve().dat.data_ro == pytest.approx(300, rel=1e-11)
    with pytest.warns(UserWarning, match=r"facets that have no marker.*inflow 0\.01,"):
        NitscheVMSProblem(V, (1, -0.01), 1e-4, dirichlet={1: 300}).solve()
    mesh = with_marker(mesh, 7, lambda x, y: fd.Or(x < 0.1, y < 0.1))
    with pytest.raises(ValueError, match="markers 1 and 7 overlap"):
        NitscheVMSProblem(fd.FunctionSpace(mesh, "CG", 1), 0, 1, dirichlet={1: 0}, walls=7)


@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")
def test_markers_that_overlap(square):
    mesh = with_marker(square, 7, lambda x, y: fd.And(y < 1e-9, x < 0.5))
    mesh = with_marker(mesh, 8, lambda x, y: fd.And(y > 0.99, x < 0.5))
    V, a = fd.FunctionSpace(mesh, "CG", 1), (1, -0.02)
    problem = NitscheVMSProblem(V, a, 0.1, dirichlet={(1, 7): 300}, walls=(3, 8))
    with pytest.warns(UserWarning, match=r"marker 4.*inflow 0\.01,"):
        phi = problem.solve()
    assert problem.total_flux(phi, 3) == pytest.approx(problem.total_flux(phi, 7))
    closed = NitscheVMSProblem(V, a, 0.1, dirichlet={(1, 7): 300}, walls=(3, 8), conservative=True)
    with pytest.warns(UserWarning, match="marker 4"):
        phi = closed.solve()
    assert abs(sum(closed.total_flux(phi, side) for side in (1, 2, 3, 4))) < 1e-10


def test_unlisted_inlet_warns_once_with_its_marker_its_inflow_and_advice(V):
    a = fd.Constant((2, 0))
    problem = NitscheVMSProblem(V, a, 0.1, 1, dirichlet={1: 0})
    problem.solve()
    a.assign((2, 0.25))
    expected = r"marker 3.*inflow 0\.25,.*walls=3.*outlets=3.*neumann=\{3: 0\}"
    with pytest.warns(UserWarning, match=expected) as record:
        phi = problem.solve()
    assert [warning.filename for warning in record] == [__file__]
    again = NitscheVMSProblem(V, a, 0.1, 1, dirichlet={1: 0})
    with pytest.warns(UserWarning, match=expected):
        exec("problem.solve()", {"problem": again})  # from code that belongs to no module
    clean = NitscheVMSProblem(V, a, 0.1, 1, dirichlet={1: 0}, neumann={3: 0})
    assert distance(clean.solve(), phi) < 1e-13
    a.assign((2, 0.5))
    problem.solve()


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "φ = 0 enters through marker 3"),
        ({"neumann": {3: 1}}, r"leak in through marker 3, in neumann\[3\].*walls=3"),
        ({"robin": {3: (1, 280)}}, r"ambient value.*robin\[3\].*walls=3"),
    ],
)
@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")
def test_leaks_warn(channel, options, message):
    problem = NitscheVMSProblem(*channel, 1e-4, dirichlet={1: 300}, walls=4, **options)
    with pytest.warns(UserWarning, match=message):
        problem.solve()


@pytest.mark.parametrize("data", [{"robin": {1: (1, 280)}}, {"neumann": {1: 0}}])
def test_opening_whose_flow_goes_both_ways_is_no_leak(square, V, data):
    """The profile is that of a pulsating flow, whose core lags behind the fluid at the wall."""
    y, phase, u = fd.SpatialCoordinate(square)[1], fd.Constant(0), fd.Function(V)
    a = (y * (1 - y) * fd.cos(phase - 6 * y * (1 - y)), 0)
    for value in np.random.default_rng(0).uniform(0, 2 * np.pi, 40):
        phase.assign(value)
        problem = NitscheVMSProblem(V, a, 0.1, dirichlet={2: 300}, walls=(3, 4), **data)
        problem.residual(u, fd.TestFunction(V))


def test_small_opening_stays_one_when_its_flow_dies_down(square, V):
    (x, y), size, u = fd.SpatialCoordinate(square), fd.Constant(1), fd.Function(V)
    a = (4 * y * (1 - y), size * (1 - y) * fd.sin(2 * np.pi * x))

    def problem(transfer):
        return NitscheVMSProblem(V, a, 0.1, dirichlet={1: 0}, robin={3: (transfer, 1)}, walls=4)

    tidal = problem(1)
    for value in (1, 0.01):
        size.assign(value)
        tidal.residual(u, fd.TestFunction(V))
    problem(0).residual(u, fd.TestFunction(V))  # without a transfer, it can only be an opening
    with pytest.warns(UserWarning, match="seems to leak"):
        problem(1).residual(u, fd.TestFunction(V))


@pytest.mark.parametrize("marker", [1, 2])
def test_large_flow_through_a_wall_warns(channel, marker):
    problem = NitscheVMSProblem(*channel, 1e-2, dirichlet={1: 300}, walls=(marker, 3, 4))
    with pytest.warns(UserWarning, match=f"crosses marker {marker}, although it is in walls"):
        problem.solve()


def test_coarse_polygon_of_a_round_wall_does_not_warn():
    problem = NitscheVMSProblem(*rotation(fd.UnitDiskMesh(0)), 1e-4, 3, reaction=1, walls=1)
    assert problem.solve().dat.data_ro == pytest.approx(3)  # and no warning


def test_residual_warns_unless_the_velocity_is_an_unknown(V):
    u, w = fd.Function(V).assign(1), fd.TestFunction(V)
    NitscheVMSProblem(V, (u, 0), 0.1).residual(u, w)
    with pytest.warns(UserWarning, match="marker 1"):
        NitscheVMSProblem(V, (u, 0), 0.1).residual(fd.Function(V), w)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_round_off_does_not_warn(square, V, scale):
    (x, y), pi, scale = fd.SpatialCoordinate(square), np.pi, fd.Constant(scale)
    cell = fd.as_vector([-fd.sin(pi * x) * fd.cos(pi * y), fd.cos(pi * x) * fd.sin(pi * y)])
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        for a in (cell, fd.as_vector([fd.sin(2 * pi * fd.Constant(1)), 0])):
            NitscheVMSProblem(V, scale * a, scale * 1e-3, dirichlet={3: 1}).solve()
    assert not [warning for warning in record if issubclass(warning.category, NitscheVMSWarning)]


def test_axis_whose_radius_is_round_off_is_no_inlet():
    mesh = fd.UnitSquareMesh(2, 2)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, w = fd.Function(V), fd.TestFunction(V)
    problem = NitscheVMSProblem(V, (0.01, 1), 1e-3, dirichlet={3: 1}, axisymmetric=True)
    mesh.coordinates.dat.data[:, 0] += 1e-17
    problem.residual(u, w)  # no warning
    mesh.coordinates.dat.data[:, 0] += 1e-6  # a thin porous tube
    with pytest.warns(UserWarning, match="enters through marker 1"):
        problem.residual(u, w)


@pytest.mark.parametrize("kind", ["interval", "curved", "tetrahedron", "hexahedron", "extruded"])
def test_uniform_flow_is_checked_without_a_kernel(kind, monkeypatch):
    mesh = next(iter(ZOO[kind].values()))()
    V, d = fd.FunctionSpace(mesh, "CG", 1), mesh.geometric_dimension
    listed = (1, *range(3, 2 * d + 1)) if kind != "extruded" else (1, 3, 4, "top", "bottom")
    a, u = fd.Constant(np.eye(d)[0]), fd.Function(V)
    problem = NitscheVMSProblem(V, a, 1, dirichlet={listed: 0})  # the flow leaves through side 2
    with monkeypatch.context() as patch:
        patch.setattr(tsfc.driver, "compile_integral", None)
        patch.setattr(fd.Cofunction, "__init__", None)
        problem.residual(u, fd.TestFunction(V))
    a.assign(-np.eye(d)[0])
    with pytest.warns(UserWarning, match="marker 2"):
        problem.residual(u, fd.TestFunction(V))


@pytest.mark.parametrize("as_function", [False, True])
def test_flow_along_the_walls_is_checked_without_a_kernel(square, V, as_function, monkeypatch):
    (x, y), swerve, u = fd.SpatialCoordinate(square), fd.Constant(0), fd.Function(V)
    wave = x if as_function else fd.sin(8 * np.pi * x) ** 2  # which is zero at every vertex
    flow = 4 * y * (1 - y) * fd.Constant((1, 0)) + fd.as_vector([0, swerve * wave])
    field = fd.Function(fd.VectorFunctionSpace(square, "CG", 2))
    a = field.interpolate(flow) if as_function else flow
    problem = NitscheVMSProblem(V, a, 1, dirichlet={1: 0}, walls=4)
    with monkeypatch.context() as patch:
        patch.setattr(fd.Cofunction, "__init__", None)
        problem.residual(u, fd.TestFunction(V))
    swerve.assign(0.01)
    if as_function:
        field.interpolate(flow)
    with pytest.warns(UserWarning, match="enters through marker 3"):
        problem.residual(u, fd.TestFunction(V))


def test_contradictory_walls_and_outlets_are_refused(V):
    for options, message in [
        ({"walls": (3, 4), "outlets": 4}, "given twice.*walls.*outlets"),
        ({"dirichlet": {2: 0}, "outlets": 2}, r"given twice.*dirichlet\[2\].*outlets"),
        ({"walls": 9}, "walls has the unknown marker 9"),
    ]:
        with pytest.raises(ValueError, match=message):
            NitscheVMSProblem(V, (1, 0), 1, **options)
    for conservative in (False, True):
        problem = NitscheVMSProblem(V, (1, 0), 1, outlets=(1, 2), conservative=conservative)
        with pytest.raises(ValueError, match="no unique solution"):
            problem.solve()
