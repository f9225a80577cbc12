"""Steady problems whose data hold the unknown, from a first guess of zero."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation, taylor_test
from pytest_mpi import parallel_assert
from scipy.optimize import brentq
from support import line

from firedrake_nitsche_vms import NitscheVMSProblem, estimate_error, solve_adaptively, solver_preset


def at_the_end(u):
    return fd.assemble(u * fd.ds(2))


def test_recombining_wall_gets_the_positive_root_in_any_units():
    V = fd.FunctionSpace(fd.IntervalMesh(9, 9), "CG", 1)
    u, unit = fd.Function(V), fd.Constant(1)
    problem = NitscheVMSProblem(V, 0, 1, dirichlet={1: unit}, robin={2: (1e6 * u / unit, 0)})
    for size in (1, 1e-15, 1e22):
        unit.assign(size)
        assert problem.solve(u.zero()) is u
        assert at_the_end(u) / size == pytest.approx(np.roots([9e6, 1, -1]).max(), rel=1e-9)
        assert problem.last_solve.solver == "Newton"


@pytest.mark.parallel([1, 2])
def test_butler_volmer_wall():
    u, voltage = fd.Function(line()), fd.Constant(1)
    wall = {2: -2e-3 * fd.sinh(u / 0.05)}
    problem = NitscheVMSProblem(line(), 0, 1, dirichlet={1: voltage}, neumann=wall)
    for value, options in [(1, None), (10, None), (1000, None), (1, solver_preset("direct"))]:
        voltage.assign(value)
        problem.solve(u.zero(), solver_parameters=options)
        right = brentq(lambda x, value=value: value - x - 2e-3 * np.sinh(x / 0.05), 0, 1)
        parallel_assert(at_the_end(u) == pytest.approx(right, rel=1e-9))
        parallel_assert(problem.last_solve.iterations < 15)


def test_cell_at_several_volts_from_a_zero_guess():
    u, voltage = fd.Function(line()), fd.Constant(1)
    wall = {2: 2e-3 * fd.sinh((voltage - u) / 0.05)}
    problem = NitscheVMSProblem(line(), 0, 1, dirichlet={1: 0}, neumann=wall)
    for E in (2.5, 4, 10, -7, 20):
        voltage.assign(E)
        problem.solve(u.zero())
        overpotential = brentq(lambda x, E=E: E - x - 2e-3 * np.sinh(x / 0.05), -1, 1)
        assert at_the_end(u) == pytest.approx(E - overpotential, rel=1e-9)
        assert (problem.last_solve.solver, problem.last_solve.iterations <= 25) == ("Newton", True)


def test_conductivity_that_grows_fifty_fold_needs_lagged_coefficients():
    u = fd.Function(line(200, 2))
    problem = NitscheVMSProblem(line(200, 2), 0, fd.exp(u), dirichlet={1: 0, 2: 4})
    problem.solve(u)
    assert problem.diffusive_flux(u, 1) == pytest.approx(np.exp(4) - 1, rel=1e-4)
    assert problem.last_solve.solver == "lagged coefficients"
    assert problem.last_solve.abandoned == ("Newton",)


def test_steep_conductivity_at_an_unresolved_outflow_keeps_the_flux_of_a_lagged_solve():
    u = fd.Function(line(10))
    problem = NitscheVMSProblem(line(10), 1, 1e-3 * fd.exp(6 * u), dirichlet={1: 0, 2: 1})
    for _ in range(20):
        u.assign(problem.solve())
    assert problem.diffusive_flux(u, 2) == pytest.approx(-1)


def test_water_enters_a_dry_medium_whose_conductivity_is_zero():
    V = fd.FunctionSpace(fd.IntervalMesh(60, 3), "CG", 1)
    u, t = fd.Function(V), fd.Constant(0)
    problem = NitscheVMSProblem(V, 0, fd.max_value(u, 0), dirichlet={1: 1})
    steps = problem.evolve(u, t, 1e-4, end=1e-4, budget=True)
    next(steps)
    assert steps.budget.stored > 0
    assert steps.budget.imbalance < 1e-10  # while the wall is still topped up
    list(problem.evolve(u, t, 0.02, end=1))
    # The similarity solution of Boussinesq's equation takes in 0.88750 √t.
    assert fd.assemble(u * fd.dx) == pytest.approx(0.8875, rel=1e-3)
    assert problem.diffusive_flux(u, 1) == pytest.approx(-0.8875 / 2, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_uptake_that_saturates_stays_short_of_its_pole():
    V, K = line(200, 1), 1e-3
    u = fd.Function(V).assign(1)
    tissue = NitscheVMSProblem(V, 0, 1, kinetics=-20 * u / (K + u), dirichlet={1: 1})
    tissue.solve(u)
    # The first integral of u″ = r(u), as nothing reaches the far end.
    uptake = np.sqrt(2 * 20 * (1 - K * np.log(1 + 1 / K)))
    parallel_assert(tissue.diffusive_flux(u, 1) == pytest.approx(-uptake, rel=1e-3))
    wall = NitscheVMSProblem(V, 0, 1, dirichlet={1: 1}, neumann={2: -5 * u / (K + u)})
    wall.solve(u.assign(1))
    parallel_assert(at_the_end(u) == pytest.approx(np.roots([1, 4 + K, -K]).max(), rel=1e-9))


def test_saturating_sink_beside_a_front_warns_unless_it_is_odd():
    V, K, rate, odd = line(40, 1), 1e-3, 1e-3, fd.Constant(0)
    u = fd.Function(V)
    sink = -rate * u / (K + odd * abs(u) + (1 - odd) * u)

    def consumed(**source):
        problem = NitscheVMSProblem(V, 1, 1e-4, robin={1: (0, 1)}, conservative=True, **source)
        list(problem.evolve(u.zero(), fd.Constant(0), 0.01, end=0.3))
        return 0.3 - fd.assemble(u * fd.dx)

    with pytest.warns(UserWarning, match="close to its pole, and acts as a source"):
        assert consumed(kinetics=sink) < 0
    with pytest.warns(UserWarning, match="goes on consuming"):
        assert 0 < consumed(f=sink) < rate * 0.3  # the undershoot has crossed the pole
    odd.assign(1)
    assert consumed(kinetics=sink) == pytest.approx(rate * 0.3**2 / 2, rel=0.1)


def test_wild_iterate_does_not_loosen_the_tolerance():
    u = fd.Function(line(20))
    vapour = 10 * 10 ** (4.6543 - 1435.264 / (u - 64.848))  # Antoine's law is 1e27 at 0 K
    problem = NitscheVMSProblem(line(20), 0, 1, dirichlet={1: 350}, neumann={2: -vapour})
    for guess in (0, 300):
        problem.solve(u.assign(guess))
        assert 350 - at_the_end(u) == pytest.approx(at_the_end(vapour), rel=1e-8)
    assert 340 < at_the_end(u) < 350


def test_denominator_that_must_change_its_sign_does_so_with_one_warning():
    u, supply = fd.Function(line()), fd.Constant(5)
    tank = NitscheVMSProblem(line(), 0, 1, supply - u - 1e-3 / (u - 1))
    with pytest.warns(UserWarning, match="denominator in the data has changed its sign"):
        tank.solve(u)
    assert u.dat.data_ro == pytest.approx(brentq(lambda x: 5 - x - 1e-3 / (x - 1), 2, 9))
    supply.assign(-1)
    assert tank.solve(u).dat.data_ro.max() < 0


@pytest.mark.parametrize("kind", ["qn", "newtontr", "prefixed qn"])
def test_other_types_of_snes_are_not_given_backtracking(kind):
    u, options = fd.Function(line()), fd.PETSc.Options()
    tank = NitscheVMSProblem(line(), 0, fd.Constant(1e-3), 10 - u - u**3)
    options["tank_snes_type"] = "qn"
    try:
        if kind == "prefixed qn":
            tank.solve(u.assign(1.5), options_prefix="tank_")
        else:
            tank.solve(u.assign(1.5), solver_parameters={"snes_type": kind})
    finally:
        del options["tank_snes_type"]
    assert tank.last_solve.solver in kind
    assert u.dat.data_ro == pytest.approx(2)


def test_root_beyond_a_pole_warns_with_the_newton_method_of_petsc_too():
    V, K = line(200, 1), 1e-3
    u = fd.Function(V).assign(1)
    tissue = NitscheVMSProblem(V, 0, 1, kinetics=-20 * u / (K + u), dirichlet={1: 1})
    with pytest.warns(UserWarning) as record:
        tissue.solve(u, solver_parameters={"snes_linesearch_type": "basic"})
    assert "denominator in the data has changed its sign" in str(record[0].message)


def test_even_sink_that_ends_below_zero_warns_and_an_odd_one_does_not():
    V, K, odd = line(200, 1), 0.01, fd.Constant(0)
    u = fd.Function(V).assign(1)
    hill = -20 * u * (odd * abs(u) + (1 - odd) * u) / (K**2 + u**2)
    problem = NitscheVMSProblem(V, 0, 1, kinetics=hill, dirichlet={1: 1})
    with pytest.warns(UserWarning, match=r"has fallen to -[89].*u \* abs\(u\)"):
        problem.solve(u)
    odd.assign(1)
    uptake = np.sqrt(2 * 20 * (1 - K * np.arctan(1 / K)))
    assert problem.diffusive_flux(problem.solve(u), 1) == pytest.approx(-uptake, rel=1e-3)
    negative = NitscheVMSProblem(V, 0, 1, kinetics=hill, dirichlet={1: -1})
    assert negative.diffusive_flux(negative.solve(u), 1) == pytest.approx(uptake, rel=1e-3)


def test_dead_core_of_a_half_order_reaction():
    V = line(200, 1)
    u = fd.Function(V)
    pellet = NitscheVMSProblem(
        V, 0, 1, kinetics=-100 * u / fd.sqrt(abs(u) + 1e-9), dirichlet={1: 1}
    )
    assert pellet.diffusive_flux(pellet.solve(u), 1) == pytest.approx(-np.sqrt(400 / 3), rel=1e-3)


def test_singular_first_jacobian_needs_pseudo_time_and_a_failure_changes_nothing():
    u, supply = fd.Function(line()), fd.Constant(9)
    tank = NitscheVMSProblem(line(), 0, 1, supply - u**2)
    assert tank.solve(u).dat.data_ro == pytest.approx(3, rel=1e-10)
    supply.assign(-1)  # there is no root
    with pytest.raises(fd.ConvergenceError, match=r"Newton.*lagged coefficients.*pseudo-time"):
        tank.solve(u)
    assert u.dat.data_ro == pytest.approx(3, rel=1e-10)


def test_linear_problem_is_solved_in_place_and_bad_input_is_named():
    u = fd.Function(line()).assign(7)
    problem = NitscheVMSProblem(line(), 1, 0.1, 1, dirichlet={1: 0})
    assert problem.solve(u).dat.data_ro == pytest.approx(problem.solve().dat.data_ro, abs=1e-12)
    with pytest.raises(TypeError, match="u must be a Function on the problem's space"):
        problem.solve(fd.Function(line(200, 2)))
    for kappa in (1, 1 + u**2):
        with pytest.raises(ValueError, match="no unique solution"):
            NitscheVMSProblem(line(), 0, kappa).solve(u)


@pytest.mark.parametrize("keep_balance", [False, True])
def test_bounds(keep_balance):
    u = fd.Function(line())
    problem = NitscheVMSProblem(line(), 0, 1e-5, -u - u**3, dirichlet={1: 1})
    assert problem.solve(u).dat.data_ro.min() < -1e-5
    problem.solve(u.zero(), bounds=(0, 1), keep_balance=keep_balance)
    assert u.dat.data_ro.min() == 0
    assert (problem.budget(u).imbalance < 1e-9) == keep_balance


def test_error_estimate_of_a_flux_and_of_an_integral():
    u = fd.Function(line())
    problem = NitscheVMSProblem(line(), 0, fd.exp(u), dirichlet={1: 0, 2: 2})
    rise = np.exp(2) - 1  # exp(u) = 1 + rise x
    for goal, right in [
        ({"flux": 1}, rise),
        ({"functional": lambda phi: phi * fd.dx}, 2 * np.exp(2) / rise - 1),
    ]:
        estimate = estimate_error(problem, u, **goal)
        assert estimate.phi is u
        assert estimate.correction == pytest.approx(right - estimate.value, rel=0.1)


def test_refinement_for_a_flux():
    def make_problem(mesh):  # u = 6 / (x + 1)²
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        return NitscheVMSProblem(u.function_space(), 0, 1, -(u**2), dirichlet={1: 6, 2: 1.5}), u

    result = solve_adaptively(make_problem, fd.UnitSquareMesh(2, 2), flux=1, progress=False)
    assert result.converged
    assert result.value == pytest.approx(-12, rel=0.01)


def test_adjoint_through_a_solve_that_newton_alone_cannot_replay(tape):
    u, f = fd.Function(line()), fd.Function(line()).assign(1.0)
    problem = NitscheVMSProblem(line(), 0, fd.exp(u), f, dirichlet={1: 0, 2: 4})
    J = fd.assemble(problem.solve(u) ** 2 * fd.dx)
    pause_annotation()
    functional = ReducedFunctional(J, Control(f))
    assert functional(f) == pytest.approx(J, rel=1e-10)
    assert taylor_test(functional, f, fd.Function(line()).assign(10)) > 1.9


def test_step_that_cancels_a_wild_guess_is_not_the_last():
    u = fd.Function(line()).interpolate(-1e9 * fd.exp(fd.SpatialCoordinate(line().mesh())[0]))
    clipped = fd.min_value(u, 2)  # nonlinear, but not between the guess and the solution
    NitscheVMSProblem(line(), 0, 1, dirichlet={1: 1}, neumann={2: 1 - clipped}).solve(u)
    assert u.dat.data_ro == pytest.approx(1, rel=1e-12)
