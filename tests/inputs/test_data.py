"""Velocities, diffusivities and data of the kinds that users bring."""

import firedrake as fd
import numpy as np
import pytest
import tsfc
from firedrake import div, dot, grad, inner
from support import distance, symmetric_part

from firedrake_nitsche_vms import NitscheVMSProblem


def stokes_flow(mesh):
    """A Taylor-Hood flow from side 1 to side 2, which is only weakly solenoidal."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), (_, y) = fd.TrialFunctions(Z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)
    inlet = fd.as_vector([fd.sin(2 * np.pi * y) ** 2, 0])
    walls = [fd.DirichletBC(Z.sub(0), inlet, 1), fd.DirichletBC(Z.sub(0), 0, (3, 4))]
    flow = fd.Function(Z)
    fd.solve((inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * fd.dx == 0, flow, walls)
    return flow.subfunctions[0]


def velocities(mesh):
    x, y = fd.SpatialCoordinate(mesh)

    def field(*components, family="CG"):
        space = (
            fd.VectorFunctionSpace(mesh, "CG", 2)
            if family == "CG"
            else fd.FunctionSpace(mesh, family, 1)
        )
        return fd.Function(space).interpolate(fd.as_vector(components))

    return {
        "still": lambda: fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)),
        "partly still": lambda: field(fd.max_value(y - 0.5, 0), 0),
        "stagnation point": lambda: field(x - 0.5, 0.5 - y),
        "closed": lambda: field(x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x)),
        "Taylor-Hood": lambda: stokes_flow(mesh),
        "H(div)": lambda: field(1 + x * y, fd.sin(3 * x) + y, family="RT"),
    }


@pytest.mark.parametrize(
    "name", ["still", "partly still", "stagnation point", "closed", "Taylor-Hood", "H(div)"]
)
def test_constant_data_give_that_constant(square, V, name):
    a = velocities(square)[name]()
    problem = NitscheVMSProblem(V, a, 1e-4, dirichlet={(1, 2): 300}, robin={(3, 4): (0.1, 300)})
    assert problem.solve().dat.data_ro == pytest.approx(300, rel=1e-11)


@pytest.mark.parametrize("as_function", [False, True])
def test_diffusivity_that_jumps_by_a_million(square, V, as_function):
    x, _ = fd.SpatialCoordinate(square)
    kappa = fd.conditional(x < 0.5, 1.0, 1e-6)
    if as_function:
        kappa = fd.Function(fd.FunctionSpace(square, "DG", 0)).interpolate(kappa)
    flux = 1 / (0.5 + 0.5e6)
    phi = fd.conditional(x < 0.5, flux * x, 1 - 1e6 * flux * (1 - x))
    problem = NitscheVMSProblem(V, (0, 1), kappa, dirichlet={"on_boundary": phi})
    phi_h = problem.solve()
    assert distance(phi_h, fd.Function(V).interpolate(phi)) < 1e-11
    assert problem.diffusive_flux(phi_h, 1) == pytest.approx(flux, rel=1e-6)


def test_tensor_diffusivity(square):
    V, (x, y) = fd.FunctionSpace(square, "CG", 2), fd.SpatialCoordinate(square)
    a, kappa, phi = fd.Constant((1, 2)), fd.Constant([[2, 0.5], [0.5, 1]]), x * x + x * y
    f = dot(a, grad(phi)) - div(kappa * grad(phi))
    problem = NitscheVMSProblem(V, a, kappa, f, dirichlet={"on_boundary": phi})
    phi_h = problem.solve()
    assert distance(phi_h, fd.Function(V).interpolate(phi)) < 1e-12
    assert problem.diffusive_flux(phi_h, 2) == pytest.approx(-(2 * 2.5 + 0.5))
    for tensor in ([[1, 0], [0, 1e-6]], [[1e-6, 0], [0, 1]], [[1, 0.999], [0.999, 1]]):
        for size in (1e-3, 0.03, 0.1, 1):
            kappa.assign(size * np.array(tensor))
            assert np.linalg.eigvalsh(symmetric_part(problem.bilinear_form))[0] > 0


def test_isotropic_tensor_is_the_scalar(V):
    tensor, scalar = (
        NitscheVMSProblem(V, (1, 2), kappa, 1, dirichlet={"on_boundary": 0}).solve()
        for kappa in (0.01 * np.eye(2), 0.01)
    )
    assert distance(tensor, scalar) < 1e-12


def test_reaction_and_heat_transfer_against_the_exact_solution():
    """φ′ − φ″ + 2φ = 0 has the solutions exp(−x) and exp(2x)."""
    mesh = fd.UnitIntervalMesh(40)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)
    problem = NitscheVMSProblem(V, 1, 1, reaction=2, dirichlet={1: 1}, robin={2: (3, 5)})
    c = np.linalg.solve([[1, 1], [(3 - 1) / np.e, (3 + 2) * np.e**2]], [1, 3 * 5])
    assert fd.errornorm(c[0] * fd.exp(-x) + c[1] * fd.exp(2 * x), problem.solve()) < 1e-7


def test_every_way_to_write_the_data_gives_one_answer(square, V):
    R = fd.FunctionSpace(square, "R", 0)
    field = fd.Function(fd.VectorFunctionSpace(square, "CG", 1)).assign(fd.Constant((1, 2)))
    solutions = [
        NitscheVMSProblem(V, a, kappa, f, dirichlet={marker: 0}).solve()
        for a, kappa, f, marker in [
            ((1, 2), 0.5, 1, "on_boundary"),
            (np.array([1, 2]), np.float32(0.5), np.array(1), (1, 2, np.int64(3), 4)),
            ([fd.Constant(1), 2], 1 / fd.Constant(2), fd.Constant(1), ("on_boundary",)),
            (field, fd.Function(R, val=0.5), fd.Function(V).assign(1), "on_boundary"),
        ]
    ]
    assert max(distance(other, solutions[0]) for other in solutions[1:]) < 1e-12


def test_changed_data_give_the_new_answer_without_compiling(square, V, monkeypatch):
    x, y = fd.SpatialCoordinate(square)
    a, kappa, f, data = (
        fd.Constant((1, 0)),
        fd.Function(V).assign(1),
        fd.Constant(1),
        fd.Function(V),
    )
    kept = kappa.dat.data  # writes through this array do not tell PyOP2
    problem = NitscheVMSProblem(V, a, kappa, f, dirichlet={"on_boundary": data})
    data.interpolate(x + 2 * y)
    first = problem.solve()
    before = first.copy(deepcopy=True)
    monkeypatch.setattr(tsfc.driver, "compile_integral", None)
    a.assign((3, 1))
    f.assign(5)
    assert distance(problem.solve(), data) < 1e-12
    f.assign(1)
    problem.solve()
    kept[:] = 0.01
    fresh = NitscheVMSProblem(V, (3, 1), kappa, 1, dirichlet={"on_boundary": data})
    assert distance(problem.solve(), fresh.solve()) < 1e-13
    assert distance(first, before) == 0
