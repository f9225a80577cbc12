"""Bounds that keep the balance."""

import firedrake as fd
import numpy as np
import pytest
from mesh_zoo import ZOO, whole_boundary
from pytest_mpi import parallel_assert
from support import distance, line, slope

from firedrake_nitsche_vms import NitscheVMSProblem


def carried(name, cells, P=1, level=0, height=1, length=1):
    """Return a problem that carries a jump along a line or a band along an arc, and its limit."""
    mesh = fd.SquareMesh(cells, cells, length)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    a, inlets, inside = (1, 0.6), (1, 3), y > 0.25 + 0.6 * x
    if name == "band":
        a, inlets, inside = (y, -x), (1, 4), abs(fd.sqrt(x * x + y * y) - 0.6) < 0.03
    exact = fd.Constant(level) + fd.Constant(height) * fd.conditional(inside, 1, 0)
    V = fd.FunctionSpace(mesh, "CG", P)
    return NitscheVMSProblem(V, a, 1e-8 * length, dirichlet={inlets: exact}), exact


def check(problem, phi, lower, upper):
    values = phi.dat.data_ro
    parallel_assert(bool(((lower <= values) & (values <= upper)).all()))
    imbalance = problem.total_flux(phi, "on_boundary") / problem.total_flux(phi, 1)
    parallel_assert(abs(imbalance) < 1e-9 and problem.last_solve.solver == "flux correction")


@pytest.mark.parametrize("name", ["jump", "band"])
@pytest.mark.parametrize("P, cells", [(1, 64), (1, 256), (2, 64)])
def test_in_range_in_balance_and_sharper_in_few_iterations(name, P, cells):
    problem, exact = carried(name, cells, P)
    free, bounded = problem.solve(), problem.solve(bounds=(0, 1), keep_balance=True)
    check(problem, bounded, 0, 1)
    assert problem.last_solve.iterations < 17  # a reach of one neighbour needs 18
    errors = [fd.assemble(abs(phi - exact) * fd.dx(degree=8)) for phi in (free, bounded)]
    assert errors[1] < 0.95 * errors[0]


@pytest.mark.parametrize("cells", [400, 5000])
def test_reaction_layer_settles_in_few_iterations_on_any_mesh(cells):
    problem = NitscheVMSProblem(
        line(cells), 0, 1e-8 * (400 / cells) ** 2, reaction=1, dirichlet={1: 1}
    )
    phi = problem.solve(bounds=(0, 1), keep_balance=True)
    assert phi.dat.data_ro.min() == 0
    assert problem.last_solve.iterations < 15
    assert problem.budget(phi).imbalance < 1e-9


def test_any_units():
    expected = carried("band", 48)[0].solve(bounds=(0, 1), keep_balance=True).dat.data_ro
    for level, height, length in [(300, 10, 1e-5), (0, 1e-12, 1e6)]:
        problem, _ = carried("band", 48, 1, level, height, length)
        phi = problem.solve(bounds=(level, level + height), keep_balance=True)
        assert (phi.dat.data_ro - level) / height == pytest.approx(expected, abs=1e-7)


def test_one_sided_bounds_and_a_field():
    problem, _ = carried("jump", 32)
    V = problem.solve().function_space()
    ceiling = fd.Function(V).interpolate(1 + fd.SpatialCoordinate(V.mesh())[0] / 50)
    check(problem, problem.solve(bounds=(0, None), keep_balance=True), 0, 1.2)
    phi = problem.solve(bounds=(None, ceiling), keep_balance=True)
    check(problem, phi, -0.2, ceiling.dat.data_ro)
    assert phi.dat.data_ro.min() < -0.01
    assert distance(problem.solve(bounds=(-1, 2), keep_balance=True), problem.solve()) == 0


@pytest.mark.parametrize("P, order", [(1, 1.9), (2, 2.5)])
def test_smooth_solution_that_touches_a_bound_keeps_its_order(P, order):
    cells, errors = [16, 32, 64], []
    for n in cells:
        mesh = fd.UnitSquareMesh(n, n)
        x, y = fd.SpatialCoordinate(mesh)
        exact = fd.sin(4 * (y - 0.6 * x)) ** 2
        V = fd.FunctionSpace(mesh, "CG", P)
        problem = NitscheVMSProblem(V, (1, 0.6), 1e-12, dirichlet={(1, 3): exact})
        phi = problem.solve(bounds=(0, 1), keep_balance=True)
        check(problem, phi, 0, 1)
        errors.append(fd.errornorm(exact, phi))
    assert -slope(cells, errors) > order


# The bounds cut off what the flow piles up at the walls, so the values there are indeed wrong.
@pytest.mark.filterwarnings("ignore:The cells at marker .* are too thick")
@pytest.mark.parametrize("kind", ZOO)
def test_every_kind_of_cell(kind):
    mesh = next(iter(ZOO[kind].values()))()
    V, a = fd.FunctionSpace(mesh, "CG", 1), [0.7, -0.4, 0.3][: mesh.geometric_dimension]
    problem = NitscheVMSProblem(
        V, a, 1, 6, reaction=2, walls=whole_boundary(mesh), conservative=True
    )
    phi = problem.solve(bounds=(2.9, 3.1), keep_balance=True)  # the mean must be 3
    assert abs(phi.dat.data_ro - 3).max() == pytest.approx(0.1)
    assert fd.assemble((phi - 3) * fd.dx(degree=6)) == pytest.approx(0, abs=1e-9)
    for bounds, side in [((None, 2.99), "above the upper"), ((3.01, 4), "below the lower")]:
        with pytest.raises(ValueError, match=f"cannot hold the total.*{side}"):
            problem.solve(bounds=bounds, keep_balance=True)


def test_source_that_the_flow_cannot_carry_off_within_the_bounds(V):
    problem = NitscheVMSProblem(V, (1, 0), 1e-6, 1, dirichlet={1: 0})
    with pytest.raises(ValueError, match="cannot hold the total"):
        problem.solve(bounds=(0, 0.9), keep_balance=True)


def test_options_are_for_the_unbounded_solve_with_and_without_an_unknown(V):
    problem = NitscheVMSProblem(V, (1, 0), 1e-6, 1, dirichlet={1: 0})
    for u in (None, fd.Function(V)):
        options = {"bounds": (0.05, None), "keep_balance": True}
        phi = problem.solve(u, solver_parameters={"pc_type": "lu"}, **options)
        assert phi.dat.data_ro.min() == 0.05
        assert problem.total_flux(phi, "on_boundary") == pytest.approx(1)
        with pytest.raises(fd.ConvergenceError):
            hopeless = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
            problem.solve(u, solver_parameters=hopeless, **options)


@pytest.mark.parallel(2)
def test_two_ranks():
    problem, exact = carried("band", 64)
    phi = problem.solve(bounds=(0, 1), keep_balance=True)
    check(problem, phi, 0, 1)
    errors = [fd.assemble(abs(u - exact) * fd.dx(degree=8)) for u in (problem.solve(), phi)]
    parallel_assert(np.divide(*errors) > 1.05)
