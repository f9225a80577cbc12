"""Stored amounts, wall fluxes, schemes and budgets in time."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from pytest_mpi import parallel_assert
from scipy.optimize import brentq
from support import line, slope

from firedrake_nitsche_vms import NitscheVMSProblem


def langmuir(c):
    return 0.25 * c + 0.85 * c / (1 + 5 * c)


def cooling_rod(**options):
    """Return the flux of exp(−t) cos x through the end whose data move, over the true one."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1000), "CG", 2)
    t, u = fd.Constant(0), fd.Function(V).interpolate(fd.cos(fd.SpatialCoordinate(V.mesh())[0]))
    problem = NitscheVMSProblem(V, 0, 1, dirichlet={2: fd.exp(-t) * np.cos(1)})
    list(problem.evolve(u, t, 0.1, end=1, **options))
    return problem.diffusive_flux(u, 2) / (np.exp(-1) * np.sin(1))


@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")  # of the spoiled flux
def test_flux_through_a_wall_whose_data_move():
    assert cooling_rod() == pytest.approx(1, abs=0.005)
    with pytest.warns(UserWarning, match="does not end on its last stage"):
        assert abs(cooling_rod(scheme=irksome.PareschiRusso(1 - 0.5**0.5)) - 1) > 1


@pytest.mark.parametrize("scheme", [None, irksome.GaussLegendre(1), irksome.RadauIIA(2)])
def test_growing_capacity_dilutes_in_conservative_form(scheme):
    t, u = fd.Constant(0), fd.Function(line()).assign(1)
    tank = NitscheVMSProblem(line(), 0, 1, conservative=True)
    list(tank.evolve(u, t, 0.25, end=1, capacity=0.2 + 0.2 * t, scheme=scheme))
    assert u.dat.data_ro == pytest.approx(0.5, rel=1e-11)


@pytest.mark.parametrize("given, error", [("storage", 1e-11), ("capacity", 1e-7)])
def test_sorption_holds_what_the_source_gave(given, error):
    u = fd.Function(line())
    amount = {"storage": langmuir(u), "capacity": 0.25 + 0.85 / (1 + 5 * u) ** 2}[given]
    tank = NitscheVMSProblem(line(), 0, 1, 0.05)
    list(tank.evolve(u, fd.Constant(0), 1, end=10, **{given: amount}))
    right = brentq(lambda c: langmuir(c) - 0.5, 0, 9, xtol=1e-15)
    assert right == pytest.approx(1.404748, abs=1e-6)
    assert u.dat.data_ro == pytest.approx(right, rel=error)


@pytest.mark.parametrize("options", [{}, {"rtol": 0.01}, {"bounds": (0, None)}])
def test_total_is_kept_when_the_user_changes_a_function(options):
    V, t = line(), fd.Constant(0)
    (x,) = fd.SpatialCoordinate(V.mesh())
    u, depth = fd.Function(V).interpolate(fd.conditional(x < 0.3, 1, 0)), fd.Function(V).assign(1)
    amount = depth * (u + u**3)
    total = fd.assemble(amount * fd.dx(degree=4))
    tank = NitscheVMSProblem(
        V, x * (1 - x), 1e-4, walls=(1, 2), conservative=True, quadrature_degree=4
    )
    for end in (0.3, 0.6):  # a second call goes on from the first, as a retry does
        steps = tank.evolve(u, t, 0.1, end=end, storage=amount, budget=True, **options)
        for time in steps:
            assert fd.assemble(amount * fd.dx(degree=4)) == pytest.approx(total, rel=1e-11)
            assert steps.budget.imbalance < 1e-11
            assert (u.dat.data_ro.min() == 0) == ("bounds" in options)
            depth.interpolate(1 + time * x)


@pytest.mark.parametrize(
    "scheme, order", [(irksome.SSPButcherTableau(3, 3), 3), (irksome.LobattoIIIA(2), 2)]
)
def test_scheme_with_an_explicit_stage_has_its_order(scheme, order):
    t, u, steps = fd.Constant(0), fd.Function(line()), [4, 8, 16]
    tank = NitscheVMSProblem(line(), 0, 0, fd.cos(t) + fd.sin(t) - u)
    errors = []
    for n in steps:
        list(tank.evolve(u.zero(), t.assign(0), 1 / n, end=1, scheme=scheme))
        errors.append(abs(u.dat.data_ro - np.sin(1)).max())
    assert -slope(steps, errors) > order - 0.2
    with pytest.raises(ValueError, match="explicit stage"):
        next(tank.evolve(u, t, 1, end=2, scheme=scheme, storage=langmuir(u)))


@pytest.mark.parametrize("options", [None, {"snes_rtol": 1e-9}])
def test_nonlinear_run_from_zero(options):
    u = fd.Function(line(2000))
    tank = NitscheVMSProblem(line(2000), 0, 1 + u**2, 1)
    for time in tank.evolve(u, fd.Constant(0), 0.5, end=2, solver_parameters=options):
        assert u.dat.data_ro == pytest.approx(time, rel=1e-8)


def test_capacity_that_is_set_after_the_call_and_is_a_component():
    u, data = (
        fd.Function(line()).assign(1),
        fd.Function(fd.VectorFunctionSpace(line().mesh(), "CG", 1, dim=2)),
    )
    tank = NitscheVMSProblem(line(), 0, 1, conservative=True)
    steps = tank.evolve(u, fd.Constant(0), 1, end=2, capacity=data.sub(1))
    for capacity in (2, 8):
        data.assign(capacity), next(steps)
        assert u.dat.data_ro == pytest.approx(2 / capacity)


def test_freundlich_sorption_from_zero():
    u = fd.Function(line())
    column = NitscheVMSProblem(line(), 1, 0.05, robin={1: (0, 1)}, conservative=True)
    list(column.evolve(u, fd.Constant(0), 0.05, end=0.3, storage=u + fd.sqrt(u)))
    assert fd.assemble((u + fd.sign(u) * abs(u) ** 0.5) * fd.dx(degree=2)) == pytest.approx(0.3)


def test_part_of_another_function_is_solved_for_or_refused():
    V, t = line(), fd.Constant(0)
    z = fd.Function(V * V).assign(1)
    u, (first, second) = z.subfunctions[0], fd.split(z)
    list(NitscheVMSProblem(V, 0, 1, second).evolve(u, t, 1, end=2))
    assert u.dat.data_ro == pytest.approx(3)
    with pytest.raises(ValueError, match="through another Function"):
        NitscheVMSProblem(V, 0, 1, -first).evolve(u, t, 1, end=3)
    vector = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2))
    with pytest.raises(TypeError, match="component of a vector"):
        NitscheVMSProblem(V, 0, 1).evolve(vector.sub(0), t, 1, end=3)


@pytest.mark.parallel([1, 2])
def test_budget_of_a_column_with_sorption_and_decay():
    V, t = line(), fd.Constant(0)
    u, inlet = fd.Function(V), fd.conditional(t < 0.25, 2, 0)
    amount = (1 + t) * langmuir(u)
    column = NitscheVMSProblem(
        V, 0.5, 0.05, 0.1, robin={1: (0, inlet)}, reaction=0.3, conservative=True
    )
    steps = column.evolve(u, t, 0.2, end=1, storage=amount, budget=True)
    for time in steps:
        budget = steps.budget
        parallel_assert(budget.imbalance < 1e-11)
        parallel_assert(budget.outflow(1) == pytest.approx(-min(time, 0.25), rel=1e-11))
        parallel_assert(budget.stored == pytest.approx(fd.assemble(amount * fd.dx(degree=2))))
        u.assign(1.1 * u)  # counts as produced
    parallel_assert(budget.outflow((1, 2)) == pytest.approx(budget.outflow("on_boundary")))
    parallel_assert("outflow(2)" in str(budget) and "imbalance" in str(budget))


def test_budget_shows_a_divergence_and_is_quiet_at_rest():
    V, speed = line(), fd.Constant(1)
    (x,) = fd.SpatialCoordinate(V.mesh())
    problem = NitscheVMSProblem(V, speed * (1 + x), 0.01, dirichlet={1: 300})
    budget = problem.budget(problem.solve())  # 300 enter and 600 leave
    assert (budget.outflow(1), budget.outflow(2)) == pytest.approx((-300, 600))
    assert (budget.stored, budget.produced, budget.imbalance) == pytest.approx((0, 0, 0.5))
    speed.assign(0)
    assert problem.budget(problem.solve()).imbalance < 1e-13


def test_steady_budget_counts_what_a_fitted_layer_consumes():
    problem = NitscheVMSProblem(line(), 0, 1e-8, dirichlet={1: 1}, reaction=1, model="fitted")
    budget = problem.budget(problem.solve())
    assert budget.produced == pytest.approx(-1e-4, rel=1e-3)  # √(κσ)
    assert budget.imbalance < 1e-10
