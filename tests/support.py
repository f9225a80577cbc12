"""What several test files share."""

import gc
import os
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc


@cache
def line(cells=20, degree=1):
    """Return a space on the unit interval, to share. Tests must not move its mesh."""
    return fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", degree)


def nodes(V):
    """Return the coordinates of the nodes that this rank owns."""
    mesh = V.mesh()
    x = fd.Function(fd.VectorFunctionSpace(mesh, V.ufl_element()))
    return x.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.reshape(V.dof_dset.size, -1)


def distance(u, v):
    """Return the greatest nodal difference, relative to the greatest value of `v`."""
    return abs(u.dat.data_ro - v.dat.data_ro).max() / abs(v.dat.data_ro).max()


def symmetric_part(form):
    matrix = fd.assemble(form).M.values
    return (matrix + matrix.T) / 2


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def exact_parameters(P, h, a, kappa):
    """Return τ and γ from mpmath's Bessel functions, in 60 digits."""
    import mpmath

    with mpmath.workdps(60):
        z, mC = mpmath.mpf(a) * h / (2 * kappa), (2 * P - 1) * mpmath.binomial(2 * P - 2, P - 1)
        r = mpmath.sign(z) * mpmath.besseli(P + 0.5, abs(z)) / mpmath.besseli(P - 0.5, abs(z))
        return float(h * r / (2 * a * mC**2)), float(h * (1 - r) / (2 * mC))


def backward_euler(problem, u, t, dt, steps):
    """Advance `u` and `t` with a difference quotient in the problem's residual."""
    old = fd.Function(u)
    rate = (u - old) / fd.Constant(dt)
    F = problem.residual(u, fd.TestFunction(u.function_space()), time_derivative=rate)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, u), solver_parameters={"snes_type": "ksponly"}
    )
    for _ in range(steps):
        t.assign(float(t) + dt)
        old.assign(u)
        solver.solve()


def resident():
    """Return the bytes of memory that this process holds."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def count(event):
    """Return how often PETSc has done something since its log began."""
    return PETSc.Log.Event(event).getPerfInfo()["count"]
