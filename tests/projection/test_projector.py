"""The projector's routes, and the paper's two-dimensional claim."""

import firedrake as fd
import meshes
import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import count, distance

from firedrake_nitsche_vms import NitscheProjector, NitscheVMSProblem

A = 0.8 / np.sqrt(2) * np.ones(2)


def layered(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.exp(25 * (x - 1)) + fd.sin(3 * x + 2 * y)


def interpolated(mesh, field=layered):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(field(mesh))


def projector_on(mesh, P=1, a=A, kappa=0.02):
    V = fd.FunctionSpace(mesh, "CG", P)
    return NitscheProjector(NitscheVMSProblem(V, a, kappa, dirichlet={"on_boundary": 0}))


@pytest.fixture(scope="module")
def hierarchy():
    return fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 3)


@pytest.mark.parametrize("P", [1, 2])
def test_nested_and_unrelated_routes_agree_with_the_analytic_one(hierarchy, P):
    projector = projector_on(hierarchy[0], P)
    expected = projector.project(layered(hierarchy[0]))
    assert distance(projector.project(interpolated(hierarchy[-1])), expected) < 3e-4
    assert distance(projector.project(interpolated(fd.UnitSquareMesh(61, 59))), expected) < 3e-4


def test_nested_route_is_exact_and_keeps_the_coarse_penalty_and_coefficients(hierarchy):
    coarse = hierarchy[0]
    kappa = fd.Function(fd.FunctionSpace(coarse, "DG", 0))
    kappa.dat.data[:] = np.random.default_rng(0).uniform(0.01, 1, kappa.dat.data.shape)
    projector, rough = projector_on(coarse, kappa=kappa), interpolated(coarse)
    on_fine = fd.prolong(rough, fd.Function(fd.FunctionSpace(hierarchy[2], "CG", 3)))
    assert distance(projector.project(on_fine), projector.project(rough)) < 1e-12


def test_function_on_a_copy_of_the_mesh(square):
    projector, copy = projector_on(square), fd.UnitSquareMesh(8, 8)
    expected = projector.project(interpolated(square))
    assert distance(projector.project(interpolated(copy)), expected) < 1e-6
    assert copy.tolerance == square.tolerance


def test_finer_polygon_of_the_same_circle():
    def smooth(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return fd.sin(3 * x + 2 * y)

    coarse, fine = meshes.square_with_hole(0.2), meshes.square_with_hole(0.015)
    projector = projector_on(coarse)
    expected = projector.project(smooth(coarse))
    assert distance(projector.project(interpolated(fine, smooth)), expected) < 1e-5


def test_hierarchy_whose_levels_are_not_nested():
    levels = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 3)
    levels[-1].coordinates.dat.data[:] **= 0.9
    projector = projector_on(levels[0])
    expected = projector.project(layered(levels[0]))
    assert distance(projector.project(interpolated(levels[-1])), expected) < 3e-4


def test_fine_scales_of_a_function_live_on_its_mesh(hierarchy):
    projector, phi = projector_on(hierarchy[0]), interpolated(hierarchy[1])
    fine = projector.fine_scales(phi)
    assert fine.function_space() == phi.function_space()
    assert fd.norm(fine) > 1e-2
    assert fd.norm(projector.project(fine)) < 1e-10


def test_factorisation_is_reused_until_the_data_change(square):
    kappa, phi = fd.Constant(0.02), interpolated(square)
    projector = projector_on(square, kappa=kappa)
    PETSc.Log.begin()
    first = projector.project(phi)
    factorisations = count("MatLUFactorNum")
    projector.project(phi)
    assert count("MatLUFactorNum") == factorisations > 0
    kappa.assign(1e-4)
    assert distance(projector.project(phi), projector_on(square, kappa=1e-4).project(phi)) < 1e-13
    assert distance(projector.project(phi), first) > 1e-3


def test_projector_refuses_what_it_cannot_project(square):
    projector, (x, _) = projector_on(square), fd.SpatialCoordinate(square)
    with pytest.raises(ValueError, match="does not cover"):
        projector.project(interpolated(fd.RectangleMesh(20, 20, 0.7, 1)))
    with pytest.raises(ValueError, match=r"phi.* NaN"):
        projector.project(fd.sqrt(x - 0.5))
    with pytest.raises(ValueError, match="give a scalar"):
        projector.project(fd.SpatialCoordinate(square))
    with pytest.raises(TypeError, match="give a NitscheVMSProblem"):
        NitscheProjector(square)


@pytest.mark.parametrize("kappa, gains", [(0.01, [6.7, 2.7, 2.0]), (0.003, [3.4, 5.7, 2.4])])
def test_augmented_model_is_closer_to_the_projection_in_two_dimensions(kappa, gains):
    """The gains are from a plain transcription of the paper, on a similar mesh."""
    levels = fd.MeshHierarchy(meshes.square_with_hole(0.05, circular=False), 2)

    def problem(mesh, P, **options):
        x, y = fd.SpatialCoordinate(mesh)
        dirichlet = {meshes.SQUARE: x + y, meshes.HOLE: 0}
        return NitscheVMSProblem(
            fd.FunctionSpace(mesh, "CG", P), A, kappa, dirichlet=dirichlet, **options
        )

    reference = problem(levels[-1], 3).solve()
    for P, beta_h, gain in zip([1, 2, 3], [10, 16, 36], gains, strict=True):
        beta = beta_h / fd.CellDiameter(levels[0])
        models = [problem(levels[0], P, beta=beta, model=m) for m in ("classical", "augmented")]
        best = NitscheProjector(models[0]).project(reference)
        classical, augmented = (fd.errornorm(best, model.solve()) for model in models)
        assert classical / augmented == pytest.approx(gain, rel=0.2)
