"""The benchmark's rivals solve the problem that it says they do. Nothing is timed here."""

import firedrake as fd
import pytest
from support import distance

from benchmarks import methods, worker


@pytest.mark.parametrize("P", [1, 2])
def test_baseline_is_the_same_formulation(square, P):
    case = worker.case_on(fd.FunctionSpace(square, "CG", P), (0.8, 0.6), 1e-3)
    baseline = methods.solved(case.V, methods.nitsche_residual(case))
    assert distance(baseline, methods.ours(case).solve()) < 1e-12


@pytest.mark.parametrize("method", [methods.strong_supg, methods.upwind_dg])
def test_rivals_reproduce_a_linear_solution(square, V, method):
    x, y = fd.SpatialCoordinate(square)
    case = methods.Case(V, fd.Constant((1, 2)), fd.Constant(0.1), fd.Constant(3), x + y)
    assert fd.errornorm(x + y, method(case)[0]) < 1e-12
