"""Each row of the manual's table from users' equations to our arguments, against its solution."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq

from firedrake_nitsche_vms import NitscheVMSProblem


@pytest.fixture(scope="module")
def rod():
    mesh = fd.UnitIntervalMesh(40)
    return fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)[0]


def check_history(V, problem, capacity, t, exact):
    """Take one step of backward Euler, which is exact for a history that is linear in time."""
    u, old = fd.Function(V), fd.Function(V).interpolate(exact)
    t.assign(0.5)
    fd.solve(
        problem.residual(u, fd.TestFunction(V), time_derivative=capacity * (u - old) / 0.5) == 0, u
    )
    assert fd.errornorm(exact, u) < 1e-7


def test_heat_with_a_capacity_that_jumps(rod):
    (V, x), t = rod, fd.Constant(0)
    rho_c = fd.conditional(x < 0.5, 1, 4)
    steady = NitscheVMSProblem(V, rho_c * 0, 1, dirichlet={1: 0, 2: 1}).solve()
    assert fd.errornorm(x, steady) < 1e-11
    u = 2 / rho_c  # so that ρc_p u is the same on both sides
    T = t + fd.exp(2 * x)
    check_history(V, NitscheVMSProblem(V, rho_c * u, 1, rho_c, dirichlet={(1, 2): T}), rho_c, t, T)


def test_porous_medium_with_sorption_and_decay(rod):
    (V, x), q, theta, R, D, decay = rod, 1.0, 0.25, 4.0, 2.0, 1.5
    problem = NitscheVMSProblem(
        V, q, theta * D, reaction=theta * R * decay, dirichlet={1: 1, 2: np.exp(-1)}
    )
    assert fd.errornorm(fd.exp(-x), problem.solve()) < 1e-8  # −q − θD + θRλ = 0


def test_depth_averaged_flow(rod):
    (V, x), t = rod, fd.Constant(0)
    H, c = 1 + x, t + x  # with Hu = 2 and D = 0.5: H + 2 − 0.5 = H s
    s = (H + 1.5) / H
    problem = NitscheVMSProblem(V, H * (2 / H), H * 0.5, H * s, dirichlet={(1, 2): c})
    check_history(V, problem, H, t, c)


def test_drift_in_a_potential_gives_boltzmanns_distribution(rod):
    V, x = rod
    psi, mobility, D = x * x, 3, 1.5
    problem = NitscheVMSProblem(
        V, -mobility * fd.grad(psi), D, dirichlet={1: 1}, walls=2, conservative=True
    )
    assert fd.errornorm(fd.exp(-mobility * psi / D), problem.solve()) < 1e-7


def test_radiating_wall(rod):
    (V, x), k, emission, ambient = rod, 20, 0.8 * 5.67e-8, 300
    T = fd.Function(V).assign(ambient)
    alpha = emission * (T * T + ambient**2) * (T + ambient)
    problem = NitscheVMSProblem(V, 0, k, dirichlet={1: 1000}, robin={2: (alpha, ambient)}, walls=2)
    fd.solve(problem.residual(T, fd.TestFunction(V)) == 0, T)
    end = brentq(lambda T: k * (1000 - T) - emission * (T**4 - ambient**4), 300, 1000)
    assert fd.errornorm(1000 + (end - 1000) * x, T) < 1e-4
    assert problem.diffusive_flux(T, 2) == pytest.approx(k * (1000 - end))
