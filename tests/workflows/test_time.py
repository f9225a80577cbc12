"""The residual with a time derivative."""

import firedrake as fd
import irksome
import pytest
from firedrake import div, dot, grad
from support import distance, slope

from firedrake_nitsche_vms import NitscheVMSProblem


def error(V, profile, history, scheme, steps, kappa=1e-6, **options):
    """Return the error at t = 1 for the solution profile(x, y) history(t)."""
    t, dt, a = fd.Constant(0), fd.Constant(1 / steps), fd.Constant((1, 0.5))
    time, kappa = fd.variable(t), fd.Constant(kappa)
    shape = profile(*fd.SpatialCoordinate(V.mesh()))
    phi = shape * history(t)
    f = shape * fd.diff(history(time), time) + dot(a, grad(phi)) - kappa * div(grad(phi))
    problem = NitscheVMSProblem(V, a, kappa, f, dirichlet={"on_boundary": phi})
    u = fd.Function(V).interpolate(phi)
    F = problem.residual(u, fd.TestFunction(V), time_derivative=irksome.Dt(u))
    stepper = irksome.TimeStepper(F, scheme, t, dt, u, **options)
    for _ in range(steps):
        stepper.advance()
        t.assign(float(t) + float(dt))
    return fd.errornorm(phi, u)


@pytest.mark.parametrize(
    "scheme, order, options",
    [
        (irksome.BackwardEuler(), 1, {"stage_type": "dirk"}),
        (irksome.GaussLegendre(1), 2, {}),
        (irksome.RadauIIA(2), 3, {"stage_type": "value"}),
    ],
    ids=["Euler", "midpoint", "Radau"],
)
def test_order_in_time(V, scheme, order, options):
    steps = [16, 32, 64]
    errors = [error(V, lambda x, y: 1 + x - y, fd.cos, scheme, n, **options) for n in steps]
    assert -slope(steps, errors) > order - 0.15


@pytest.mark.parametrize("P", [1, 2])
def test_order_in_space(P):
    cells, scheme = [8, 16, 32], irksome.GaussLegendre(1)  # exact for a history that is linear
    spaces = [fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", P) for n in cells]
    errors = [error(V, lambda x, y: fd.sin(3 * x + y), lambda t: 1 + t, scheme, 8) for V in spaces]
    assert -slope(cells, errors) > P + 0.5


def test_difference_quotient_tends_to_the_steady_solution(square, V):
    x, y = fd.SpatialCoordinate(square)
    walls = {"on_boundary": x + y}
    problem = NitscheVMSProblem(V, (1, 0.5), 0.01, 1, dirichlet=walls, element_size="streamline")
    u, old = fd.Function(V), fd.Function(V)
    F = problem.residual(u, fd.TestFunction(V), time_derivative=(u - old) / fd.Constant(0.2))
    solver, steady = (
        fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u)),
        problem.solve(),
    )
    distances = []
    for _ in range(40):
        solver.solve()
        old.assign(u)
        distances.append(distance(u, steady))
    assert distances[0] > 0.1
    assert distances[-1] < 1e-9


@pytest.mark.parametrize("stage_type", ["deriv", "dirk"])
def test_velocity_that_depends_on_time(square, V, stage_type):
    t, dt, (x, _) = fd.Constant(0), fd.Constant(0.25), fd.SpatialCoordinate(square)
    phi = x - t - t * t / 2
    problem = NitscheVMSProblem(V, (1 + t, 0), 1e-3, dirichlet={"on_boundary": phi})
    u = fd.Function(V).interpolate(phi)
    F = problem.residual(u, fd.TestFunction(V), time_derivative=irksome.Dt(u))
    scheme = irksome.GaussLegendre(2) if stage_type == "deriv" else irksome.LobattoIIIA(2)
    stepper = irksome.TimeStepper(F, scheme, t, dt, u, stage_type=stage_type)
    stepper.advance()
    t.assign(dt)
    assert fd.errornorm(phi, u) < 1e-11  # collocation is exact for this history
