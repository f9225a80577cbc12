"""The warning about a velocity's divergence is given where it matters, and only there."""

import warnings

import firedrake as fd
import pytest
from firedrake import dot, dx, grad

from firedrake_nitsche_vms import (
    GlobalEquation,
    NitscheVMSProblem,
    NitscheVMSSystem,
    NitscheVMSWarning,
    solenoidal,
)

SIDES = (3, 4)


def darcy_flow(mesh, lens, well=0):
    """Return −K grad(head) for a P1 head, with a lens of that permeability and a well."""
    (x, y), V = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    K = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    K.interpolate(fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.06, fd.Constant(lens), 1))
    source = fd.Constant(well) * 100 / fd.pi * fd.exp(-100 * ((x - 0.2) ** 2 + (y - 0.8) ** 2))
    head, w = fd.Function(V), fd.TestFunction(V)
    darcy = (K * dot(grad(head), grad(w)) - source * w) * dx(degree=4)
    fd.solve(darcy == 0, head, fd.DirichletBC(V, 1 - x, (1, 2)))
    return -K * grad(head)


def warnings_of(a, V, f=0.0, feed=1.0, **options):
    """Return the messages of two solves of one problem."""
    problem = NitscheVMSProblem(V, a, 1e-4, f, robin={1: (0, feed)}, walls=SIDES, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem.solve()
        problem.solve()
    return [str(each.message) for each in caught if issubclass(each.category, NitscheVMSWarning)]


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(16, 16)


@pytest.mark.parametrize(
    ("lens", "well", "feed", "warns"),
    [(1e-3, 0, 0, True), (1e-3, 0, 1e4, True), (0.5, 0, 1e4, False), (1e-3, 0.3, 0, False)],
    ids=["lens", "with an offset", "harmless", "well"],
)
def test_gradient_of_a_head_in_advective_form(mesh, lens, well, feed, warns):
    V = fd.FunctionSpace(mesh, "CG", 2)
    messages = warnings_of(darcy_flow(mesh, lens, well), V, f=1.0, feed=feed)
    assert len(messages) == warns
    assert all("false source" in message and "solenoidal(" in message for message in messages)


def test_conservative_form_warns_of_an_error_but_not_of_a_gas_or_after_the_cure(mesh):
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    a = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).project(darcy_flow(mesh, 1e-3))
    (message,) = warnings_of(a, V, conservative=True)
    assert "changes the solution" in message
    assert not warnings_of(solenoidal(a, walls=SIDES), V, conservative=True)
    a.interpolate(fd.as_vector([(1 + 3 * x) * y * (1 - y), 0]))
    assert not warnings_of(a, V, conservative=True)


def test_velocity_that_cannot_have_an_error_needs_no_kernel_until_it_changes(mesh, monkeypatch):
    V, flow = fd.FunctionSpace(mesh, "CG", 1), darcy_flow(mesh, 1e-3)
    uniform = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(fd.Constant((1, 0)))
    hdiv = solenoidal(flow, walls=SIDES)
    problem = NitscheVMSProblem(V, hdiv, 1e-4, robin={1: (0, 1)}, walls=SIDES, conservative=True)
    with monkeypatch.context() as patch:
        patch.setattr("firedrake_nitsche_vms._checks.divergence.VectorAssembler", None)
        assert not warnings_of(uniform, V, conservative=True)
        problem.solve()
    hdiv.interpolate(fd.Function(uniform.function_space()).project(flow))
    with pytest.warns(UserWarning, match="not divergence-free"):
        problem.solve()


def test_computed_flow_times_an_unknown_number_is_checked(mesh):
    V, rate = fd.FunctionSpace(mesh, "CG", 1), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    a = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).project(darcy_flow(mesh, 1e-3))
    problem = NitscheVMSProblem(
        V, rate.assign(1) * a, 1e-4, robin={1: (0, 1)}, walls=SIDES, conservative=True
    )
    system = NitscheVMSSystem({fd.Function(V): problem, rate: GlobalEquation(2 - rate)})
    with pytest.warns(UserWarning, match="not divergence-free"):
        system.solve()
