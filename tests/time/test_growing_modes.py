"""No mode of M u′ + K u = 0 grows, on random meshes and in random flows.

`--thorough` draws more structures, and many more meshes for each.
"""

import os
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pytest
from mesh_zoo import whole_boundary
from random_meshes import closed_flow, random_flow, random_mesh
from scipy import linalg

from firedrake_nitsche_vms import NitscheVMSProblem
from firedrake_nitsche_vms._common.copies import StableConstant


class Structure(NamedTuple):
    """What decides the kernels."""

    cell: str
    degree: int = 1
    model: str = "augmented"
    conservative: bool = False
    axisymmetric: bool = False
    closed: bool = False

    def __str__(self):
        words = [name if value is True else value for name, value in self._asdict().items()]
        return "-".join(str(word) for word in words if word)


QUICK = [Structure("triangle"), Structure("tetrahedron", conservative=True)]
MORE = [
    Structure("tetrahedron", model="fitted"),
    Structure("tetrahedron", 2, "classical"),
    Structure("tetrahedron", 3),
    Structure("triangle", 1, "classical", conservative=True),
    Structure("triangle", 2, "fitted", conservative=True),
    Structure("triangle", 3),
    Structure("triangle", 1, axisymmetric=True),
    Structure("triangle", 2, conservative=True, axisymmetric=True),
    Structure("triangle", closed=True),
    Structure("triangle", 2, conservative=True, closed=True),
    Structure("curved", 1, conservative=True),
    Structure("curved", 2),
    Structure("quadrilateral"),
    Structure("quadrilateral", 2, "fitted", axisymmetric=True),
    Structure("quadrilateral", 3, "classical", conservative=True),
    Structure("hexahedron"),
    Structure("prism"),
    Structure("interval"),
    Structure("interval", 3),
    Structure("interval", 1, "exact"),
    Structure("interval", 2, "exact"),
]
THOROUGH = "NITSCHE_VMS_THOROUGH" in os.environ


def growth_rate(s, seed, **options):
    """Return the greatest real part of the eigenvalues of a draw, less their round-off."""
    random = np.random.default_rng(seed)
    mesh = random_mesh(random, s.cell, s.degree)
    while s.closed and abs(fd.assemble(1 * fd.dx(mesh)) - 1) > 1e-9:  # until it is a square
        mesh = random_mesh(random, s.cell, s.degree)
    V = fd.FunctionSpace(mesh, "CG", s.degree)
    a = closed_flow(random, mesh) if s.closed else random_flow(random, mesh, s.axisymmetric)
    boundary = whole_boundary(mesh)
    options |= {"walls": boundary} if s.closed else {"dirichlet": {boundary: 0}}
    kappa = StableConstant(10 ** random.uniform(-9, -2.5))
    capacity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    if random.random() < 0.5:
        capacity.dat.data[:] = random.choice([1, 100], capacity.dat.data.size)
    problem = NitscheVMSProblem(
        V,
        a,
        kappa,
        model=s.model,
        conservative=s.conservative,
        axisymmetric=s.axisymmetric,
        **options,
    )
    u, weight = fd.TrialFunction(V), StableConstant(0)
    form = problem.residual(u, fd.TestFunction(V), time_derivative=weight * capacity * u)
    matrices = []
    for value in (0, 1e9):
        weight.assign(value)
        matrices.append(fd.assemble(fd.lhs(form)).petscmat.convert("dense").getDenseArray().copy())
    stiffness, mass = matrices[0], (matrices[1] - matrices[0]) / 1e9
    rates = linalg.eigvals(-np.linalg.solve(mass, stiffness))
    return rates.real.max() - 1e-12 * abs(rates).max()


@pytest.mark.parametrize("structure", QUICK + MORE * THOROUGH, ids=str)
def test_no_mode_grows(structure):
    is_large = structure.cell == "tetrahedron" and structure.degree > 1
    draws = 50 if THOROUGH and not is_large else 8
    rates = {seed: growth_rate(structure, seed) for seed in range(draws)}
    assert {seed: rate for seed, rate in rates.items() if not rate < 0} == {}


def test_parameters_that_the_user_gives_hold_in_time():
    V = fd.FunctionSpace(random_mesh(np.random.default_rng(0), "triangle"), "CG", 1)
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    for name, tau in (("element_size", 1.5), ("tau_advective", 3), ("tau", 3)):
        problem = NitscheVMSProblem(V, (1, 0), 0, neumann={"on_boundary": 0}, **{name: 3})
        mass = problem.residual(x, x, time_derivative=fd.Constant(1)) - problem.residual(x, x)
        assert fd.assemble(mass) == pytest.approx(fd.assemble((x + tau) * fd.dx))


def test_steady_solution_with_the_streamline_length_stays_at_rest():
    random = np.random.default_rng(1)
    V = fd.FunctionSpace(random_mesh(random, "triangle"), "CG", 1)
    data = (V, random_flow(random, V.mesh()), StableConstant(1e-4), StableConstant(1))
    walls = {"dirichlet": {"on_boundary": 0}}
    u = NitscheVMSProblem(*data, element_size="streamline", **walls).solve()
    steady = u.dat.data_ro.copy()
    list(NitscheVMSProblem(*data, **walls).evolve(u, fd.Constant(0), 0.1, end=1))
    assert u.dat.data_ro == pytest.approx(steady, abs=1e-10)
    with pytest.raises(ValueError, match='"streamline"'):
        NitscheVMSProblem(*data, element_size="chord")
