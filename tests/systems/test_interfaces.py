"""Two or three materials in contact."""

import re
from functools import cache

import firedrake as fd
import meshes
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation, taylor_test
from pytest_mpi import parallel_assert
from support import slope

from firedrake_nitsche_vms import Interface, NitscheVMSProblem, NitscheVMSSystem

MIDDLE = 10


def cut(mesh, ends=(0.5,), degree=1):
    """Return spaces on the parts between these x. The interfaces are 10, 11 and so on."""
    x, d = fd.SpatialCoordinate(mesh)[0], mesh.topological_dimension
    cells, facets = (
        fd.FunctionSpace(mesh, "DG", 0),
        fd.FunctionSpace(mesh, "DGT" if d > 1 else "CG", 0 if d > 1 else 1),
    )
    marks = [fd.Function(facets).interpolate(fd.conditional(abs(x - e) < 1e-9, 1, 0)) for e in ends]
    spans = zip((-1, *ends), (*ends, 9), strict=True)
    marks += [
        fd.Function(cells).interpolate(fd.conditional(fd.And(x > a, x < b), 1, 0)) for a, b in spans
    ]
    parts = range(1, len(ends) + 2)
    mesh = fd.RelabeledMesh(mesh, marks, [*range(MIDDLE, MIDDLE + len(ends)), *parts])
    return [fd.FunctionSpace(fd.Submesh(mesh, d, part), "CG", degree) for part in parts]


@cache
def halves():
    return cut(fd.UnitIntervalMesh(20))


def rod(spaces, kappas=(1, 1), ends=(1, 0), **contact):
    u, v = (fd.Function(V, name=name) for V, name in zip(spaces, "uv", strict=True))
    left = NitscheVMSProblem(spaces[0], 0, kappas[0], dirichlet={1: ends[0]})
    right = NitscheVMSProblem(spaces[1], 0, kappas[1], dirichlet={2: ends[1]})
    contact = {key: value(v) if key == "equilibrium" else value for key, value in contact.items()}
    system = NitscheVMSSystem({u: left, v: right}, interfaces=[Interface(MIDDLE, u, v, **contact)])
    return system, (u, left), (v, right)


def face(u, marker=MIDDLE):
    return fd.assemble(u * fd.ds(marker, domain=u.function_space().mesh()))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [1, 3])
def test_resistance_in_the_middle_of_a_rod(dimension):
    R, spaces = fd.Constant(2), halves() if dimension == 1 else cut(fd.UnitCubeMesh(4, 2, 2))
    system, (u, left), (v, right) = rod(spaces, resistance=R)
    for resistance in (2, 0, 1e-9, 1e9):
        R.assign(resistance), system.solve()
        q = 1 / (1 + resistance)
        found = [face(u), face(v), left.diffusive_flux(u, MIDDLE), right.total_flux(v, MIDDLE)]
        parallel_assert(
            found == pytest.approx([1 - q / 2, q / 2, q, -q], rel=1e-9, abs=0), str(found)
        )
    R.assign(2), system.solve()
    parallel_assert(face(right.flux_density(v, MIDDLE)) == pytest.approx(-1 / 3))
    parallel_assert(max(left.budget(u).imbalance, right.budget(v).imbalance) < 1e-12)
    listed = re.findall(r"outflow\((\d+)\)", str(left.budget(u)))
    parallel_assert(listed == ["1", *"3456"[: 2 * dimension - 2], str(MIDDLE)], str(listed))


def test_sieverts_law_from_zero():
    K, feed = fd.Constant(1), fd.Constant(1)
    for ends in [(feed, 0), (0, feed)]:
        system, (u, metal), (v, _) = rod(halves(), ends=ends, equilibrium=lambda v: K * fd.sqrt(v))
        for solubility, size in [(1, 1), (1e-3, 1), (1e9, 1), (1e10, 1e20)]:
            K.assign(solubility), feed.assign(size), u.zero(), v.zero()
            system.solve()
            root = 2 * size / (solubility + np.sqrt(solubility**2 + 4 * size))  # u + v = feed
            assert (face(u), face(v)) == pytest.approx((solubility * root, root**2), rel=1e-8)
            assert metal.budget(u).imbalance < 1e-8


def test_sieverts_law_in_short_steps_from_zero():
    K = fd.Constant(1)
    system, (u, _), (v, _) = rod(halves(), ends=(0, 1), equilibrium=lambda v: K * fd.sqrt(v))
    for solubility, dt in [(1, 2e-4), (1, 2e-3), (1e6, 0.1)]:
        K.assign(solubility), u.zero(), v.zero()
        steps = system.evolve(fd.Constant(0), dt, end=3 * dt, budget=True)
        list(steps)
        assert max(budget.imbalance for budget in steps.budget.values()) < 1e-7


def test_three_closed_materials_keep_their_total_and_end_at_the_partitions():
    spaces = cut(fd.UnitIntervalMesh(20), (0.25, 0.5))
    u, v, w = fields = [fd.Function(V) for V in spaces]
    system = NitscheVMSSystem(
        {f: NitscheVMSProblem(f.function_space(), 0, 1) for f in fields},
        interfaces=[
            Interface(10, u, v, equilibrium=4 * v),
            Interface(11, w, v, equilibrium=v / 2, resistance=0.1),
        ],
    )
    (x,) = fd.SpatialCoordinate(spaces[0].mesh())
    u.interpolate(fd.conditional(abs(x - 0.2) < 0.01, 5, 0))
    dt = fd.Constant(1e-5)  # so short that the empty materials undershoot
    steps = system.evolve(fd.Constant(0), dt, end=20, budget=True, bounds=(0, None))
    for time in steps:
        dt.assign(min(2 * time, 1))
        assert max(budget.imbalance for budget in steps.budget.values()) < 1e-8
        assert sum(fd.assemble(f * fd.dx) for f in fields) == pytest.approx(0.25, rel=1e-11)
    assert [f.dat.data_ro.max() for f in fields] == pytest.approx([2 / 3, 1 / 6, 1 / 12])
    assert steps.budget[w].outflow(11) == pytest.approx(-1 / 24)
    with pytest.raises(ValueError, match="no unique solution"):
        system.solve()


@pytest.mark.parallel(2)
def test_perfect_contact_agrees_with_a_jump_of_kappa_in_a_pipe_with_flow_along_it():
    def problem(V, kappa, **more):
        r, z = fd.SpatialCoordinate(V.mesh())
        a = (0, fd.conditional(r < 0.5, 1 - 4 * r * r, 0))
        return NitscheVMSProblem(V, a, kappa, z, axisymmetric=True, robin={3: (0, 1)}, **more)

    spaces = cut(fd.UnitSquareMesh(24, 24))
    u, v = map(fd.Function, spaces)
    outer = problem(spaces[1], 2, dirichlet={2: 0})
    problems = {u: problem(spaces[0], 0.1), v: outer}
    NitscheVMSSystem(problems, interfaces=[Interface(MIDDLE, u, v)]).solve()
    V = fd.FunctionSpace(spaces[0].mesh().submesh_parent, "CG", 1)
    r, _ = fd.SpatialCoordinate(V.mesh())
    whole = problem(V, fd.conditional(r < 0.5, 0.1, 2), dirichlet={2: 0})
    phi = whole.solve()
    found = [outer.total_flux(v, 2), face(v)]
    right = [whole.total_flux(phi, 2), fd.assemble(phi("+") * fd.dS(MIDDLE))]
    parallel_assert(found == pytest.approx(right, rel=1e-3), f"{found} for {right}")


def errors_across_a_circle(size, P, cases):
    """The fields g / κ have one flux on any polygon, and the equilibrium has their offset."""
    mesh, kappa, K = meshes.square_with_inclusion(size), fd.Constant(1), fd.Constant(1)
    u, v = (fd.Function(fd.FunctionSpace(fd.Submesh(mesh, 2, part), "CG", P)) for part in (1, 2))
    x, y = (fd.SpatialCoordinate(f.function_space().mesh()) for f in (u, v))
    outer, inner = (fd.sin(2 * z[0] + z[1]) for z in (x, y))
    problems = {
        u: NitscheVMSProblem(u.function_space(), 0, 1, 5 * outer, dirichlet={1: outer}),
        v: NitscheVMSProblem(v.function_space(), 0, kappa, 5 * inner),
    }
    for interface in (
        Interface(2, u, v, equilibrium=outer + K * (v - inner / kappa)),
        Interface(2, v, u, equilibrium=inner / kappa + (u - outer) / K),
    ):
        system = NitscheVMSSystem(problems, interfaces=[interface])
        for case in cases:
            kappa.assign(case[0]), K.assign(case[1]), u.zero(), v.zero(), system.solve()
            yield from (fd.errornorm(outer, u), fd.errornorm(inner / kappa, v))


def test_order_across_a_circle_for_any_contrast_and_either_side():
    P = 2
    sizes = [0.1, 0.05, 0.025]
    cases = [(1e-6, 1e-6), (1e-6, 1e6), (1, 1), (1e6, 1e-6), (1e6, 1e6)]
    errors = np.transpose([list(errors_across_a_circle(size, P, cases)) for size in sizes])
    assert [slope(sizes, error) > P + 0.7 for error in errors] == [True] * 20, errors


def test_adjoint(tape):
    with fd.adjoint.stop_annotating():
        spaces = halves()
    feed = fd.Function(spaces[0]).assign(1.0)
    system, _, (v, right) = rod(
        spaces, ends=(feed, 0), resistance=1, equilibrium=lambda v: v + v**2
    )
    system.solve()
    J = right.diffusive_flux(v, MIDDLE)
    pause_annotation()
    functional = ReducedFunctional(J, Control(feed))
    assert functional(feed) == pytest.approx(J, rel=1e-10)
    assert taylor_test(functional, feed, feed) > 1.9


def test_flow_across_an_interface_warns():
    u, v = (fd.Function(V) for V in halves())
    problems = {
        u: NitscheVMSProblem(u.function_space(), 1, 1, dirichlet={1: 1}),
        v: NitscheVMSProblem(v.function_space(), 0, 1, dirichlet={2: 0}),
    }
    with pytest.warns(UserWarning, match="crosses the interface 10, which is a wall"):
        NitscheVMSSystem(problems, interfaces=[Interface(MIDDLE, u, v)]).solve()


def test_bad_input_is_named():
    _, (u, left), (v, right) = rod(halves())
    with pytest.raises(ValueError, match="has the interface 10"):
        left.solve()
    with pytest.raises(ValueError, match="present values of u"):
        left.diffusive_flux(2 * u, MIDDLE)
    V, W = cut(fd.UnitIntervalMesh(4))
    V.mesh().submesh_parent.coordinates.dat.data[:] *= 1e-3
    with pytest.raises(ValueError, match="keeps its first coordinates"):
        Interface(MIDDLE, fd.Function(V), fd.Function(W))
    taken = NitscheVMSProblem(u.function_space(), 0, 1, dirichlet={"on_boundary": 0})
    for problems, marker, message in [
        ({u: left, v: right}, 1, "side of v, the interface 1 has the unknown marker"),
        ({u: taken, v: right}, MIDDLE, "marker 10 is an interface, but it is also in dirichlet"),
        ({u: left}, MIDDLE, "v in the interface 10 is not a Function of the system"),
    ]:
        with pytest.raises(ValueError, match=message):
            NitscheVMSSystem(problems, interfaces=[Interface(marker, u, v)])
    with pytest.raises(ValueError, match="two Submeshes of one mesh"):
        Interface(MIDDLE, u, u)
    with pytest.raises(ValueError, match="resistance of the interface 10 must be"):
        rod(halves(), resistance=-1)


def test_layer_along_an_interface_or_a_reacting_wall_that_the_cells_miss_warns():
    V, W = cut(fd.UnitSquareMesh(4, 4))
    u, v, x = fd.Function(V), fd.Function(W), fd.SpatialCoordinate(V.mesh())[0]
    flow = (0, x * (0.5 - x))
    stream = NitscheVMSProblem(V, flow, 1e-8, robin={3: (0, 1)}, neumann={1: -u}, walls=1)
    solid = NitscheVMSProblem(W, 0, 1, dirichlet={2: 0})
    with pytest.warns(UserWarning, match="too thick for its layer, so the value of"):
        NitscheVMSSystem({u: stream, v: solid}, interfaces=[Interface(MIDDLE, u, v)]).solve()
    for marker in (1, MIDDLE):
        with pytest.warns(UserWarning, match=f"cells at marker {marker} are too thick"):
            stream.diffusive_flux(u, marker)
