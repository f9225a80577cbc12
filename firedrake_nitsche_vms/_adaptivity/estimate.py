"""Estimate the error in a flux or a functional by the dual-weighted residual.

The method is that of Becker and Rannacher (Acta Numerica, 2001). Let J be the goal and R(φ; w) the
residual for the test function w. A subscript + marks the same quantity at a higher polynomial
degree. If the dual solution z has the derivative of J₊ for its load, then for a linear problem

    J₊(φ₊) − J(φ) = J₊(φ) − J(φ) − R₊(φ; z),

which we take as the estimate of the true error. It is localised with the vertices' hat functions
as a partition of unity (Richter and Wick, 2015), which needs no integration by parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Zero

from .._boundary.markers import Marker
from .._common.changes import mark_as_written
from .._common.errors import InvalidDataError
from .._common.log import event
from .._common.parallel import value_range
from .._forms.measures import total
from .._forms.weak_form import WeakForm
from .._problem import NitscheVMSProblem, discretisation_of
from .._steady import LinearSystem
from .enriched import EnrichedProblem, NonlinearEnrichedProblem
from .goal import Functional, Goal, branches_on, weighted, with_dense_quadrature
from .layer_model import unresolved_part

#: A goal is tiny if it is below this fraction of max|φ| Σ|Lᵢ|, where L is its derivative. The error
#: of an iterative linear solver may then be as large as the goal, however fine the mesh is.
TINY_GOAL = 1e-7


@dataclass(frozen=True)
class ErrorEstimate:
    """A solution on one mesh, its flux or functional, and an estimate of the error in that."""

    #: The flux or the functional.
    value: float
    #: The estimate of the true value minus ``value``.
    correction: float
    #: Each cell's contribution to ``correction``, as a piecewise constant Function.
    indicators: fd.Function
    #: The solution.
    phi: fd.Function
    #: The problem that it solves.
    problem: NitscheVMSProblem

    @property
    def error(self) -> float:
        """The estimate of the error in ``value``: the magnitude of ``correction``."""
        return abs(self.correction)


def estimate_error(
    problem: NitscheVMSProblem,
    u: fd.Function | None = None,
    *,
    flux: Marker | None = None,
    functional: Functional | None = None,
) -> ErrorEstimate:
    """Solve a steady problem on its own mesh, and estimate the error in one number.

    The estimate is the dual-weighted residual. On a mesh that is far too coarse it can be much
    smaller than the error; :func:`solve_adaptively` guards against that. Nothing is recorded for
    adjoints.

    Parameters
    ----------
    problem
        A steady problem on any kind of cell, with any model but ``"exact"``.
    u
        For a nonlinear problem, the Function that its coefficients depend on, as for its ``solve``.
    flux
        A boundary marker. The error is estimated for the diffusive flux through it.
    functional
        In place of ``flux``: a function from φ to a UFL integral, such as ``lambda phi: phi * dx``.
        Its argument is a Function. Take coordinates and normals from that Function's mesh.

    Examples
    --------
    The flux that feeds a reaction in still fluid is −5 tanh(5) = −5.0. A coarse mesh misses that,
    and the correction repairs it.

    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    >>> problem = NitscheVMSProblem(V, 0, 1, reaction=25, dirichlet={1: 1})
    >>> estimate = estimate_error(problem, flux=1)
    >>> print(f"{estimate.value:.1f}, corrected {estimate.value + estimate.correction:.1f}")
    -5.1, corrected -5.0
    """
    return estimate_for(solve_for_goal(problem, u, Goal(flux, functional))).estimate


class Solution(NamedTuple):
    """A problem with its solution and its goal, before any error is estimated."""

    problem: NitscheVMSProblem
    #: The Function that the coefficients depend on, or None for a linear problem.
    u: fd.Function | None
    goal: Goal
    phi: fd.Function
    #: The goal at `phi`, as a form and as a number.
    J: Form
    value: float


class DetailedEstimate(NamedTuple):
    """An `ErrorEstimate`, with the details that only the adaptive loop needs."""

    estimate: ErrorEstimate
    #: For each cell, the sum of the absolute values of its contributions. Cells are marked by this.
    magnitudes: fd.Function
    #: The part of the correction that comes from `layer_model`.
    unresolved: float


class Linearisation(NamedTuple):
    """The goal at the higher degree, split as J₊(φ₊) = L(φ₊ − φ) + offset."""

    #: The derivative of the goal, which is the load of the dual problem.
    L: Form
    #: For a linear goal, this is J₊(φ).
    offset: Form
    #: The Function at which the derivative is taken.
    state: fd.Function
    #: J₊(φ₊), if the goal is nonlinear. For a linear goal, φ₊ is never computed.
    enriched_goal: Form | None = None


@no_annotations
def solve_for_goal(problem: NitscheVMSProblem, u: fd.Function | None, goal: Goal) -> Solution:
    """Solve `problem`, and evaluate `goal`."""
    discretisation = discretisation_of(problem)
    discretisation.require_no_interface("The error estimate")
    if discretisation.weak_form.model == "exact":
        raise ValueError('model="exact" has no error estimate; use model="augmented" or "fitted".')
    with discretisation.wall_warnings.paused():
        phi = problem.solve(u)
    J = goal.form(discretisation.weak_form, phi)
    mark_as_written(J)
    return Solution(problem, u, goal, phi, J, _require_finite(_assemble_scalar(J)))


@no_annotations
def estimate_for(solution: Solution) -> DetailedEstimate:
    """Solve the dual problem, and estimate the error in the goal."""
    problem, u, goal, phi, J, value = solution
    discretisation = discretisation_of(problem)
    weak_form = discretisation.weak_form
    if u is None:
        enriched = EnrichedProblem(discretisation)
    else:
        enriched = NonlinearEnrichedProblem(discretisation, u)

    with event("DualSolve"):
        linearised = _linearise(enriched, goal, phi)
        is_tiny = _is_tiny(value, linearised.L, phi)
        if is_tiny and u is None:
            # Improve φ by one step of iterative refinement. In a nonlinear solve, Newton's method
            # has already done that.
            residual = weak_form.residual(phi, fd.TestFunction(weak_form.V), Zero())
            phi -= LinearSystem(discretisation).solve_for(fd.assemble(residual))
            value = _assemble_scalar(J)
            linearised = _linearise(enriched, goal, phi)
        if linearised.L.empty():
            z = fd.Function(enriched.weak_form.V)
        else:
            z = enriched.solve_dual(linearised.L, linearised.state, refine=is_tiny)

    with event("ErrorIndicators"):
        mesh = weak_form.V.mesh()
        hat = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
        cells = fd.FunctionSpace(mesh, "DG", 0)
        cell = fd.TestFunction(cells)
        goal_difference = total([linearised.offset, -J])
        # A flux contains the Nitsche penalty, which differs between the two degrees. It is
        # localised together with the residuals, so that the penalties cancel at each vertex.
        flux_difference = goal_difference if goal.functional is None else total([])
        by_vertex, solver_error = _weighted_residuals(
            weak_form, enriched.weak_form, phi, z, flux_difference, hat
        )
        indicators, magnitudes = _spread_over_cells(hat, cell, [by_vertex, abs(by_vertex)])
        indicators += solver_error / cells.dim()
        unresolved = np.zeros_like(indicators)
        if goal.functional is not None:
            # The error of the functional's quadrature, and what its linearisation leaves out.
            missed = _entries(weighted(goal_difference, cell), cell)
            unresolved = _entries(unresolved_part(enriched.weak_form, J, phi, cell), cell)
            indicators += missed + unresolved
            magnitudes += abs(missed) + abs(unresolved)
        if u is not None and linearised.enriched_goal is not None:
            # J₊(φ₊) is known here, so we can add what the linearised residual leaves out.
            difference = _assemble_scalar(linearised.enriched_goal) - value
            indicators += (difference - _sum(mesh, indicators - unresolved)) / cells.dim()

    correction = _require_finite(_sum(mesh, indicators))
    by_cell = _function(cells, indicators, "indicators")
    estimate = ErrorEstimate(value, correction, by_cell, phi, problem)
    return DetailedEstimate(
        estimate, _function(cells, magnitudes, "magnitudes"), _sum(mesh, unresolved)
    )


def _linearise(enriched: EnrichedProblem, goal: Goal, phi: fd.Function) -> Linearisation:
    """Linearise the goal at the higher degree.

    A nonlinear goal is differentiated at the midpoint (φ + φ₊) / 2, which is exact if it is
    quadratic.
    """
    V = enriched.weak_form.V

    def J(function: fd.Function) -> Form:
        form = enriched.with_unknown(goal.form(enriched.weak_form, function), function)
        return form if goal.functional is None else with_dense_quadrature(form, V.mesh())

    w, start = fd.TestFunction(V), fd.Function(V).interpolate(phi)
    midpoint = fd.Function(start)
    at_midpoint = J(midpoint)
    L = expand_derivatives(fd.derivative(at_midpoint, midpoint, w))
    discontinuous = branches_on(at_midpoint, midpoint)
    if not discontinuous and midpoint not in L.coefficients():  # The goal is linear.
        return Linearisation(L, J(phi), midpoint)

    end = enriched.solve_primal(start)
    step = fd.Function(V).assign(end - start)
    midpoint.assign((start + end) / 2)
    offset = total([J(end), -ufl.replace(L, {w: step})])
    if not discontinuous:
        return Linearisation(L, offset, midpoint, J(end))
    # An integrand such as conditional(φ > c, 1, 0) has the derivative zero almost everywhere. Its
    # difference quotient between φ and φ₊ is not zero in the band between their two contours. With
    # that quotient in the dual's load, the indicators show the errors that move the contour.
    reciprocal = ufl.conditional(ufl.ne(step, 0), 1 / step, 0)
    secant = weighted(total([offset, -J(start)]), reciprocal * w)
    return Linearisation(total([L, secant]), J(phi), midpoint, J(end))


def _is_tiny(value: float, L: Form, phi: fd.Function) -> bool:
    """Return whether the goal's `value` is so small that the linear solver's error may spoil it."""
    if L.empty():
        return False
    mesh = phi.function_space().mesh()
    sensitivity = _require_finite(_sum(mesh, abs(fd.assemble(L).dat.data_ro)))
    _, largest = value_range(mesh.comm, abs(phi.dat.data_ro))
    return abs(value) < TINY_GOAL * sensitivity * largest


def _weighted_residuals(
    original: WeakForm, enriched: WeakForm, phi: fd.Function, z: fd.Function, extra: Form, hat: Expr
) -> tuple[np.ndarray, float]:
    """Return each vertex's contribution to the estimate, and the linear solver's error in the goal.

    A vertex with the hat function ψ contributes R(φ; ψ Iz) − R₊(φ; ψ z), plus `extra` weighted with
    ψ. Iz is the interpolant of z at the original degree. The first term cancels most of the second,
    and leaves the residual weighted with z − Iz, which is large only where the error arises.

    Over all vertices, the first term sums to R(φ; Iz). That is zero for an exact linear solver, so
    −R(φ; Iz) is the solver's error.
    """
    mesh, Iz = original.V.mesh(), fd.Function(original.V).interpolate(z)
    residuals = [original.residual(phi, Iz * hat, Zero()), -enriched.residual(phi, z * hat, Zero())]
    assembler = get_assembler(total([*residuals, weighted(extra, hat)]))
    by_vertex = assembler.assemble().dat.data_ro.copy()
    # Assembling again with Iz = 0 is much cheaper than preparing a new form for R(φ; Iz).
    Iz.zero()
    without_first_term = _sum(mesh, assembler.assemble().dat.data_ro)
    return by_vertex, without_first_term - _sum(mesh, by_vertex)


def _spread_over_cells(hat: Expr, cell: Expr, arrays: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each array, divide a vertex's value among its cells, in proportion to their volumes."""
    density, volumes = fd.Function(hat.function_space()), _entries(hat * fd.dx, hat)
    assembler = get_assembler(density * cell * fd.dx)
    for by_vertex in arrays:
        density.dat.data_wo[:] = by_vertex / volumes
        yield assembler.assemble().dat.data_ro.copy()


def _function(space: fd.FunctionSpace, values: np.ndarray, name: str) -> fd.Function:
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


def _entries(form: Form, test: Expr) -> np.ndarray:
    """Return this rank's entries of an assembled linear form, which may be identically zero."""
    form = expand_derivatives(form)  # This drops the integrals that are zero.
    if form.empty():
        return np.zeros(test.function_space().dof_dset.size)
    return fd.assemble(form).dat.data_ro.copy()


def _assemble_scalar(form: Form) -> float:
    return 0.0 if form.empty() else float(fd.assemble(form))


def _sum(mesh: fd.MeshGeometry, values: np.ndarray) -> float:
    return mesh.comm.allreduce(float(values.sum()))


def _require_finite(number: float) -> float:
    if not np.isfinite(number):
        raise InvalidDataError(
            "The goal or its derivative is NaN or infinite; look at the functional."
        )
    return number
