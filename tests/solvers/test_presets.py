"""The presets inside the user's own Firedrake solvers."""

import gc

import firedrake as fd
import numpy as np
import pytest
from support import distance

from firedrake_nitsche_vms import NitscheVMSProblem, solver_preset


@pytest.fixture(scope="module")
def large():
    return fd.FunctionSpace(fd.UnitSquareMesh(160, 160), "CG", 1)


def solved(F, u, options, bcs=None, bounds=None, restrict=False):
    problem = fd.NonlinearVariationalProblem(F, u.zero(), bcs, restrict=restrict)
    options = options | {"snes_rtol": 1e-10}
    fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve(bounds=bounds)
    return u.copy(deepcopy=True)


@pytest.mark.parametrize("name", ["automatic", "downwind"])
def test_on_a_part_of_the_unknowns(large, name):
    u, w = fd.Function(large), fd.TestFunction(large)
    F = NitscheVMSProblem(large, (1, 0.5), 1e-4, 1, dirichlet={(1, 3): 0}).residual(u, w)
    bounds = fd.Function(large).assign(-1), fd.Function(large).assign(0.97)
    for options, arguments in [
        ({"snes_type": "vinewtonrsls"}, {"bounds": bounds}),
        ({}, {"bcs": fd.DirichletBC(large, 2, 1), "restrict": True}),
    ]:
        ours, lu = (solved(F, u, solver_preset(n) | options, **arguments) for n in (name, "direct"))
        assert distance(ours, lu) < 1e-6


@pytest.mark.parametrize("name", ["automatic", "downwind"])
def test_solves_with_the_transpose(large, name):
    problem = NitscheVMSProblem(large, (1, 0.5), 1e-4, 1, dirichlet={(1, 3): 0})
    options = solver_preset(name) | {"ksp_max_it": 30}
    solver = fd.LinearSolver(fd.assemble(problem.bilinear_form), solver_parameters=options)
    load, z, expected = fd.assemble(problem.linear_form), fd.Function(large), fd.Function(large)
    solver.solve(z, load)
    with load.dat.vec_ro as b, z.dat.vec_wo as x:
        solver.ksp.solveTranspose(b, x)
    fd.solve(fd.assemble(fd.adjoint(problem.bilinear_form)), expected, load)
    assert distance(z, expected) < 1e-6


def save_a_field(V, folder):
    with fd.CheckpointFile(str(folder / "field.h5"), "w") as file:
        file.save_function(fd.Function(V, name="phi"))


def solve_on_a_copy_of_the_mesh(V, folder):
    u = fd.Function(fd.FunctionSpace(fd.Mesh(V.mesh().coordinates.copy(deepcopy=True)), "CG", 1))
    solved((u * u + u - 6) * fd.TestFunction(u.function_space()) * fd.dx, u, {})


@pytest.mark.parametrize("name", ["automatic", "downwind"])
@pytest.mark.parametrize("other_work", [save_a_field, solve_on_a_copy_of_the_mesh])
def test_after_other_work_on_the_same_nodes(name, other_work, tmp_path):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u = fd.Function(V)
    F = (u * u + u - 6) * fd.TestFunction(V) * fd.dx
    solved(F, u, {})
    other_work(V, tmp_path)
    gc.collect()
    assert solved(F, u, solver_preset(name)).dat.data_ro == pytest.approx(2)


def test_singular_jacobian_is_a_convergence_error_and_the_solver_recovers(V):
    u, w = fd.Function(V), fd.TestFunction(V)
    problem = fd.NonlinearVariationalProblem((u * u - 4) * w * fd.dx, u)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=solver_preset("automatic"))
    with pytest.raises(fd.ConvergenceError):
        solver.solve()
    u.assign(1)
    solver.solve()
    assert u.dat.data_ro == pytest.approx(2)


def test_zero_data_with_newtons_method(V):
    f = fd.Constant(0)
    problem = NitscheVMSProblem(V, (1, 0), 0.1, f, dirichlet={1: 0})
    options = {"snes_type": "newtonls"}
    assert not np.any(problem.solve(solver_parameters=options).dat.data_ro)
    f.assign(1)
    assert distance(problem.solve(solver_parameters=options), problem.solve()) < 1e-10


@pytest.mark.parametrize("name", ["automatic", "downwind", "multigrid"])
def test_as_the_blocks_of_a_fieldsplit(V, name):
    both = fd.Function(V * V)
    (u, v), (w, z) = fd.split(both), fd.TestFunctions(V * V)
    F = (u * u + u - 6) * w * fd.dx + (v - 2 * u) * z * fd.dx
    blocks = {f"fieldsplit_{i}": solver_preset(name) for i in (0, 1)}
    found = solved(F, both, {"ksp_type": "fgmres", "pc_type": "fieldsplit", **blocks})
    for values, expected in zip(found.dat.data_ro, (2, 4), strict=True):
        assert values == pytest.approx(expected)
