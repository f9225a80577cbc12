"""The package, and the scripts that a user would write in its place."""

from dataclasses import dataclass

import firedrake as fd
from firedrake import div, dot, grad
from ufl.classes import Expr, Form

from firedrake_nitsche_vms import NitscheVMSProblem


@dataclass(frozen=True)
class Case:
    """A problem with Dirichlet data on the whole boundary, or on all that the flow crosses."""

    V: fd.FunctionSpace
    a: Expr
    kappa: Expr
    f: Expr
    data: Expr
    sides: tuple[int, ...] = ()  # those with the data, if not all
    size: Expr | None = None  # for SUPG, in place of the longest edge

    @property
    def degree(self) -> int:
        return self.V.ufl_element().degree()


def ours(case: Case, model: str = "augmented") -> NitscheVMSProblem:
    dirichlet = {case.sides or "on_boundary": case.data}
    return NitscheVMSProblem(case.V, case.a, case.kappa, case.f, dirichlet=dirichlet, model=model)


def supg_residual(case: Case) -> Form:
    """Galerkin and SUPG, with the paper's τ."""
    u, w, h = fd.TrialFunction(case.V), fd.TestFunction(case.V), fd.CellDiameter(case.V.mesh())
    a, kappa, P = case.a, case.kappa, case.degree
    h = h if case.size is None else case.size
    tau = 1 / fd.sqrt((4 * P - 2) ** 2 * dot(a, a) / h**2 + ((16 * P * P - 4) * kappa / h**2) ** 2)
    galerkin = w * (dot(a, grad(u)) - case.f) + kappa * dot(grad(u), grad(w))
    strong = dot(a, grad(u)) - div(kappa * grad(u)) - case.f
    return (galerkin + tau * dot(a, grad(w)) * strong) * fd.dx(degree=2 * P)


def nitsche_residual(case: Case) -> Form:
    """The package's formulation on well-shaped simplices, by hand."""
    mesh, a, kappa, P = case.V.mesh(), case.a, case.kappa, case.degree
    u, w, h, n = (
        fd.TrialFunction(case.V),
        fd.TestFunction(case.V),
        fd.CellDiameter(mesh),
        fd.FacetNormal(mesh),
    )
    ratio, d, misfit = fd.FacetArea(mesh) / fd.CellVolume(mesh), len(n), u - case.data
    beta = 3 * P * (P + d - 1) / d * ratio
    gamma = h * ratio / fd.sqrt((2 * P - 1) * (dot(a, a) / kappa**2 + (2 * P / h) ** 2))
    boundary = (
        kappa * (beta * w * misfit - dot(grad(u), n) * w - dot(grad(w), n) * misfit)
        - fd.min_value(dot(a, n), 0) * w * misfit
        + fd.conditional(dot(a, n) > 1e-8, gamma, 0) * dot(a, grad(w)) * misfit
    )
    return supg_residual(case) + boundary * fd.ds(case.sides or "everywhere", degree=2 * P + 2)


def solved(V: fd.FunctionSpace, residual: Form, bcs: fd.DirichletBC | None = None) -> fd.Function:
    """Solve with Firedrake's defaults."""
    phi = fd.Function(V)
    fd.solve(fd.lhs(residual) == fd.rhs(residual), phi, bcs)
    return phi


def strong_supg(case: Case) -> tuple[fd.Function, Form]:
    """Return the solution, and its residual, whose wall values give the consistent flux."""
    residual = supg_residual(case)
    phi = solved(case.V, residual, fd.DirichletBC(case.V, case.data, "on_boundary"))
    return phi, fd.replace(residual, {fd.TrialFunction(case.V): phi})


def upwind_dg(case: Case) -> tuple[fd.Function, Expr]:
    """Return the solution with interior penalties, and its numerical diffusive flux."""
    mesh, a, kappa, P = case.V.mesh(), case.a, case.kappa, case.degree
    W, n = fd.FunctionSpace(mesh, "DG", P), fd.FacetNormal(mesh)
    u, w, outflow = fd.TrialFunction(W), fd.TestFunction(W), fd.max_value(dot(a, n), 0)
    beta = 3 * P * (P + 1) / 2 * fd.FacetArea(mesh) / fd.CellVolume(mesh)

    def wall_flux(phi: Expr) -> Expr:
        return (kappa * beta + outflow) * (phi - case.data) - kappa * dot(grad(phi), n)

    cells = dot(grad(w), kappa * grad(u) - a * u) - case.f * w
    interior = fd.jump(w) * fd.jump(outflow * u) + kappa * (
        fd.avg(beta) * fd.jump(u) * fd.jump(w)
        - dot(fd.avg(grad(u)), fd.jump(w, n))
        - dot(fd.avg(grad(w)), fd.jump(u, n))
    )
    boundary = w * (wall_flux(u) + dot(a, n) * case.data) - kappa * dot(grad(w), n) * (
        u - case.data
    )
    phi = solved(
        W,
        cells * fd.dx(degree=2 * P)
        + interior * fd.dS(degree=2 * P)
        + boundary * fd.ds(degree=2 * P + 2),
    )
    return phi, wall_flux(phi)
