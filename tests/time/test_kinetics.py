"""In time, `kinetics` follow their ODE, and a flow carries their species accurately."""

import os

import firedrake as fd
import numpy as np
import pytest
from mesh_zoo import whole_boundary
from random_meshes import closed_flow, distorted, random_mesh, regular

from firedrake_nitsche_vms import GlobalEquation, NitscheVMSProblem, NitscheVMSSystem
from firedrake_nitsche_vms._common.copies import StableConstant

THOROUGH = "NITSCHE_VMS_THOROUGH" in os.environ
MORE = [("interval", 3), ("quadrilateral", 1), ("quadrilateral", 2), ("curved", 1)]
MORE += [("tetrahedron", 1), ("hexahedron", 1), ("prism", 1)]


def spiral_error(random, V, a, start):
    """Advance z′ = λz from the nodal values `start`, for a complex λ. Return the relative error."""
    u, v, rate = fd.Function(V), fd.Function(V), random.uniform(-3, 3) + 3j * random.random()
    u.dat.data[:], v.dat.data[:], time = start.real, start.imag, 10 ** random.uniform(-3, 0)
    growth, turning = StableConstant(rate.real / time), StableConstant(rate.imag / time)
    kinetics = {u: growth * u - turning * v, v: turning * u + growth * v}
    walls = whole_boundary(V.mesh())
    problems = {w: NitscheVMSProblem(V, a, 0, kinetics=k, walls=walls) for w, k in kinetics.items()}
    list(NitscheVMSSystem(problems).evolve(fd.Constant(0), time, end=time, rtol=1e-4))
    exact = start * np.exp(rate)
    return abs(u.dat.data_ro + 1j * v.dat.data_ro - exact).max() / abs(exact).max()


@pytest.mark.parametrize("cell, degree", [("triangle", 1)] + MORE * THOROUGH)
def test_each_node_follows_its_own_ode(cell, degree):
    for seed in range(15 if THOROUGH else 3):
        random = np.random.default_rng(seed)
        V = fd.FunctionSpace(random_mesh(random, cell, degree), "CG", degree)
        at_rest = [0] * V.mesh().geometric_dimension
        assert spiral_error(random, V, at_rest, random.normal(size=(V.dim(), 2)) @ [1, 1j]) < 1e-3


@pytest.mark.parametrize("cell", ["triangle"] + ["quadrilateral"] * THOROUGH)
def test_uniform_state_follows_the_ode_in_a_closed_flow(cell):
    for seed in range(15 if THOROUGH else 3):
        random = np.random.default_rng(seed)
        V = fd.FunctionSpace(distorted(random, regular(random, cell, 6), 6), "CG", 1)
        assert spiral_error(random, V, closed_flow(random, V.mesh()), np.ones(V.dim())) < 1e-3


def test_reaction_does_not_smear_a_pulse_that_it_leaves_unchanged():
    V, k = fd.FunctionSpace(fd.IntervalMesh(100, 2), "CG", 1), fd.Constant(0)
    A, B, (x,) = fd.Function(V), fd.Function(V), fd.SpatialCoordinate(V.mesh())
    column = {"dirichlet": {1: 0}, "outlets": 2}
    start, end = (fd.Function(V).interpolate(fd.exp(-100 * (x - c) ** 2)) for c in (0.4, 1.4))
    list(NitscheVMSProblem(V, 1, 0, **column).evolve(A.assign(start), fd.Constant(0), 0.01, end=1))
    inert = A.dat.data_ro.copy()
    assert inert == pytest.approx(end.dat.data_ro, abs=0.06)
    rates = {A: k * (B - 3 * A), B: k * (3 * A - B)}
    system = NitscheVMSSystem(
        {u: NitscheVMSProblem(V, 1, 0, kinetics=rate, **column) for u, rate in rates.items()}
    )
    for rate in (1, 1e2, 1e6):
        k.assign(rate), A.assign(start), B.zero()
        list(system.evolve(fd.Constant(0), 0.01, end=1))
        assert A.dat.data_ro + B.dat.data_ro == pytest.approx(inert, abs=1e-6)


def test_fast_reaction_in_a_flow_stays_positive_and_keeps_its_totals():
    V, k = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1), fd.Constant(0)
    A, B, y = fd.Function(V), fd.Function(V), fd.SpatialCoordinate(V.mesh())[1]
    upper = fd.conditional(y > 0.5, 1, 0)
    channel = {"kinetics": -k * A * B, "walls": (3, 4), "outlets": 2}
    system = NitscheVMSSystem(
        {
            u: NitscheVMSProblem(V, (1, 0), 1e-3, robin={1: (0, feed)}, **channel)
            for u, feed in ((A, upper), (B, 1 - upper))
        }
    )
    for rate in (1e3, 1e6):
        k.assign(rate), A.interpolate(upper), B.interpolate(1 - upper)
        steps = system.evolve(fd.Constant(0), 0.05, end=1, budget=True)
        for _ in steps:  # a node is negative by at most its supply |a| / h, over the rate constant
            assert min(A.dat.data_ro.min(), B.dat.data_ro.min()) > -16 / rate
        assert max(steps.budget[u].imbalance for u in (A, B)) < 1e-9


def test_units_of_each_equation_change_nothing():
    V, k = fd.FunctionSpace(fd.IntervalMesh(100, 2), "CG", 1), fd.Constant(0)
    A, B, S = fd.Function(V), fd.Function(V), fd.Function(V)
    b, s, (x,) = StableConstant(1), StableConstant(1), fd.SpatialCoordinate(V.mesh())
    first, second, column = 3 * A - B, k * (A - S), {"dirichlet": {1: 0}, "outlets": 2}
    system = NitscheVMSSystem(
        {
            A: NitscheVMSProblem(V, 1, 0, kinetics=-first - second, **column),
            B: NitscheVMSProblem(V, [b / 3], 0, kinetics=b * first, **column),
            S: NitscheVMSProblem(V, 0, 0, kinetics=s * second),
        }
    )
    for rate in (1, 1e3):
        results = []
        for units in ((1, 1), (4e6, 1e-3)):
            k.assign(rate), b.assign(units[0]), s.assign(units[1])
            A.interpolate(fd.exp(-100 * (x - 0.4) ** 2)), B.zero(), S.zero()
            list(system.evolve(fd.Constant(0), 0.02, end=0.5, capacity={B: b, S: s}))
            results.append(B.dat.data_ro.copy())
        assert results[1] == pytest.approx(results[0], abs=1e-9)


def test_data_that_jump_or_are_singular_at_a_node():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(16), "CG", 1)
    u, (x,) = fd.Function(V), fd.SpatialCoordinate(V.mesh())
    source = 1 / fd.sqrt(fd.Function(V).interpolate(x))  # whose integral is 2
    capacity = fd.conditional(fd.And(x > 8 / 16, x < 9 / 16), 113, 1)  # whose integral is 8
    tank = NitscheVMSProblem(V, 0, 1e4, source, kinetics=-1e-9 * u)
    list(tank.evolve(u, fd.Constant(0), 0.5, end=1, capacity=capacity))
    assert u.dat.data_ro == pytest.approx(2 / 8, rel=0.04)


def test_immobile_species_without_storage_leave_a_pulse_alone():
    V = fd.FunctionSpace(fd.IntervalMesh(100, 2), "CG", 1)
    (A, S, T), (x,) = (fd.Function(V) for _ in range(3)), fd.SpatialCoordinate(V.mesh())
    start, end = (fd.Function(V).interpolate(fd.exp(-100 * (x - c) ** 2)) for c in (0.4, 0.9))
    rates = {S: 1e4 * (A - S), T: A - 2 * T}
    problems = {u: NitscheVMSProblem(V, 0, 0, kinetics=rate) for u, rate in rates.items()}
    loss = sum(rates.values())
    problems[A] = NitscheVMSProblem(V, 1, 0, kinetics=-loss, dirichlet={1: 0}, outlets=2)
    A.assign(start)
    list(NitscheVMSSystem(problems).evolve(fd.Constant(0), 0.01, end=0.5, capacity={S: 0, T: 0}))
    assert A.dat.data_ro == pytest.approx(end.dat.data_ro, abs=0.05)


def test_number_gains_what_a_field_loses_in_a_zone_of_distorted_cells():
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points[:, 1] **= 1 + points[:, 0]
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
    c, gained = fd.Function(V).assign(1), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    rate = fd.conditional(x > 0.5, 2, 0) * c
    number = GlobalEquation(rate * fd.dx(scheme="KMV", degree=1))
    system = NitscheVMSSystem({c: NitscheVMSProblem(V, 0, 1, kinetics=-rate), gained: number})
    list(system.evolve(fd.Constant(0), 0.5, end=1))
    assert float(gained) > 0.5
    assert fd.assemble(c * fd.dx) + float(gained) == pytest.approx(1, abs=1e-12)
