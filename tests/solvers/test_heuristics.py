"""Each threshold of the solvers, on a case that goes wrong without it."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms._solvers import Assembled, AutomaticSolver, strategy
from firedrake_nitsche_vms._solvers.attempts import Attempt, Patience, Progress

REASONS = PETSc.KSP.ConvergedReason


def verdict(norms, patience):
    """Return the iteration at which the test stops this history of residuals, and why."""
    progress, ksp = Progress(patience), SimpleNamespace(rtol=1e-9)
    return next((i, r) for i, norm in enumerate(norms) if (r := progress(ksp, i, norm)))


def test_iteration_is_given_time_to_cross_the_mesh_and_no_more():
    patience = Patience(grace=20, budget=60)
    assert verdict([1] * 20 + [1e-10], patience) == (20, REASONS.CONVERGED_RTOL)
    assert verdict([1] * 99, patience) == (21, REASONS.DIVERGED_MAX_IT)
    assert verdict([1, 1e3, 1e8], patience) == (2, REASONS.DIVERGED_DTOL)


@pytest.fixture(scope="module")
def rod():
    """A matrix of diffusion, with a condition number near 1e6."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1000), "CG", 1)
    problem = NitscheVMSProblem(V, 0, 1, dirichlet={(1, 2): 0})
    return V, Assembled(fd.assemble(problem.bilinear_form).petscmat)


def solve_with(plan, A, solution, monkeypatch):
    monkeypatch.setattr(strategy, "plan", lambda *_: plan)
    solver = AutomaticSolver(2)
    solver.set_matrix(A)
    with A.vectors(2) as (b, x):
        b.array = A.times(solution)
        return solver.solve(b, x), abs(x.array_r - solution).max()


def test_slow_iteration_goes_on_until_the_error_is_small_too(rod, monkeypatch):
    V, A = rod
    (x,) = fd.SpatialCoordinate(V.mesh())
    rough = np.random.default_rng(0).uniform(-1, 1, V.dim()) * (np.arange(V.dim()) % 2)
    rough = np.convolve(rough, [1, -4, 6, -4, 1], "same") / 8  # no smooth part of its own
    hidden = 1e-5 * fd.Function(V).interpolate(fd.sin(np.pi * x)).dat.data_ro
    slow = Attempt("slow", {"ksp_type": "cg", "pc_type": "jacobi"}, Patience(5000, 9000))
    _, error = solve_with([slow], A, rough + hidden, monkeypatch)
    assert error < 1e-6


@pytest.mark.parametrize("scale, tried", [(1e-9, ("first",)), (1e3, ("first", "retry"))])
def test_retry_is_made_after_a_blow_up_but_not_after_a_stall(rod, monkeypatch, scale, tried):
    V, A = rod
    options = {"ksp_type": "richardson", "ksp_richardson_scale": scale, "pc_type": "jacobi"}
    first = Attempt("first", options, Patience(10, 20))
    retry = Attempt("retry", options, Patience(10, 20), after_blow_up_only=True)
    info, _ = solve_with([first, retry, strategy.direct(2)], A, np.ones(V.dim()), monkeypatch)
    assert (info.solver, info.abandoned) == ("direct", tried)


@pytest.mark.parametrize("reaction, first", [(0, "direct"), (0.01, "direct"), (5, "downwind")])
def test_only_enough_damping_opens_a_closed_flow_to_iteration(reaction, first):
    mesh = fd.UnitSquareMesh(160, 160)
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    a = (x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x))
    problem = NitscheVMSProblem(
        V, a, 1e-6, 1, reaction=fd.Constant(reaction), dirichlet={"on_boundary": 1}
    )
    problem.solve()
    assert (problem.last_solve.solver, problem.last_solve.abandoned) == (first, ())
