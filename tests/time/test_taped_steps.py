"""Time steps while firedrake.adjoint records."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation, taylor_test
from pyadjoint import get_working_tape
from support import line

from firedrake_nitsche_vms import NitscheVMSProblem

pytestmark = pytest.mark.usefixtures("tape")


def check(J, control):
    """Check that a replay gives the recorded value, and that the gradient matches differences."""
    pause_annotation()
    functional = ReducedFunctional(J, Control(control))
    assert functional(control) == pytest.approx(J, rel=1e-10)
    (x,) = fd.SpatialCoordinate(control.function_space().mesh())
    assert taylor_test(functional, control, fd.Function(control).interpolate(1 + x)) > 1.9


@pytest.mark.parametrize(
    "options", [{"rtol": 0.3}, {"scheme": irksome.RadauIIA(2)}], ids=["rtol", "Radau"]
)
@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")  # just after the switch
def test_fluxes_in_the_loop_follow_time_switches_and_data_that_change(options):
    f, depth, u = (
        fd.Function(line()).assign(1.0),
        fd.Function(line()).assign(1.0),
        fd.Function(line()),
    )
    t, kappa, dt = fd.Constant(0), fd.Constant(1), fd.Constant(0.1)
    data = fd.conditional(t < 0.25, fd.sin(3 * t), 0)
    problem, J = NitscheVMSProblem(line(), 0, kappa + t, f * t, dirichlet={1: data}), 0
    with pytest.raises(ValueError, match="cannot be differentiated"):
        problem.evolve(u, t, dt, end=1, bounds=(0, 1))
    for time in problem.evolve(u, t, dt, end=0.35, storage=depth * u, **options):
        J += problem.diffusive_flux(u, 1) ** 2
        kappa.assign(time), dt.assign(0.15), depth.assign(depth + f / 9)
    check(J, f)


def test_gradient_in_kelvin_and_joules():
    f, T = fd.Function(line()).assign(1.0), fd.Function(line()).assign(300.0)
    rod = NitscheVMSProblem(line(), 0, 0.6 * T / 300, f)
    list(rod.evolve(T, fd.Constant(0), 0.01, end=0.03, capacity=4e6))
    gradient = ReducedFunctional(fd.assemble(T * fd.dx), Control(f)).derivative()
    assert gradient.dat.data_ro.sum() == pytest.approx(0.03 / 4e6, rel=1e-6)


def test_refused_step_is_not_on_the_tape_and_a_steady_state_replays():
    f, u, t = fd.Function(line()).assign(1.0), fd.Function(line()), fd.Constant(0)
    limit = fd.Constant(0.1)
    problem = NitscheVMSProblem(line(), 0, 1 + u**2, f, dirichlet={1: 0})
    steps = problem.evolve(u, t, 5, end=100, capacity=limit - u)
    blocks = len(get_working_tape().get_blocks())
    with pytest.raises((ValueError, fd.ConvergenceError)):
        next(steps)
    assert len(get_working_tape().get_blocks()) == blocks
    list(problem.evolve(u, t, 10, end=100, capacity=limit.assign(1.0) - u))
    assert u.dat.data_ro.max() + u.dat.data_ro.max() ** 3 / 3 == pytest.approx(0.5, rel=1e-3)
    check(fd.assemble(u**2 * fd.dx), f)


def test_checkpoint_schedule():
    tape = get_working_tape()
    tape.enable_checkpointing(Revolve(5, 2))
    f, u, t = fd.Function(line()).assign(1.0), fd.Function(line()), fd.Constant(0)
    problem, J = NitscheVMSProblem(line(), 0, 1, f, dirichlet={1: fd.sin(t)}), 0
    depth = fd.Function(line()).assign(1.0)
    steps = problem.evolve(u, t, 0.1, end=1, storage=depth * (u + u**2))
    for step in tape.timestepper(iter(range(5))):
        depth.assign(1.0 + (step + 1) * f)
        next(steps)
        J += fd.assemble(u**2 * fd.dx)
    check(J, f)


def test_one_call_in_each_step_of_a_checkpoint_schedule_is_right_and_does_not_warn():
    tape = get_working_tape()
    tape.enable_checkpointing(Revolve(4, 2))
    f, u, t = fd.Function(line()).assign(1.0), fd.Function(line()), fd.Constant(0)
    problem, J = NitscheVMSProblem(line(), 0, 1 + u**2, f, dirichlet={1: 0}), 0
    for step in tape.timestepper(iter(range(4))):
        list(problem.evolve(u, t, 0.25, end=(step + 1) / 4))
        J += fd.assemble(u**2 * fd.dx)
    check(J, f)


def test_loop_that_a_checkpoint_schedule_gets_wrong_warns():
    get_working_tape().enable_checkpointing(Revolve(5, 2))
    u = fd.Function(line())
    steps = NitscheVMSProblem(line(), 0, 1, 1).evolve(u, fd.Constant(0), 1, end=3)
    with pytest.warns(UserWarning, match="call next"):
        for _ in get_working_tape().timestepper(steps):
            fd.assemble(u**2 * fd.dx)


def test_shape_derivative_on_quadrilaterals_is_refused():
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    shift, u = (
        fd.Function(mesh.coordinates.function_space()),
        fd.Function(fd.FunctionSpace(mesh, "Q", 1)),
    )
    mesh.coordinates.assign(mesh.coordinates + shift)
    next(
        NitscheVMSProblem(u.function_space(), (1, 0), 1, 1, outlets=(1, 2)).evolve(
            u, fd.Constant(0), 1, end=1
        )
    )
    with pytest.raises(NotImplementedError, match="straight intervals"):
        ReducedFunctional(fd.assemble(u * fd.dx), Control(shift)).derivative()
    assert np.allclose(u.dat.data_ro, 1)
