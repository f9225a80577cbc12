"""The dual-weighted residual, as an estimate of the error in a flux or a functional."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form, Zero

from .._definition import Definition
from .._drivers import LinearSystem
from .._inputs.markers import Marker
from .._method.fluxes import flux_form
from .._method.formulation import Formulation
from .._method.measures import total
from .._problem import NitscheVMSProblem, definition_of

Functional = Callable[[Expr], Form]

#: By dimension, how many degrees the dual solution has beyond P.
ENRICHMENT = {1: 2, 2: 2, 3: 1}


@dataclass(frozen=True)
class ErrorEstimate:
    """A solution on one mesh, the number wanted from it, and an estimate of that number's error."""

    #: The flux or the functional.
    value: float
    #: The estimate of the true value less ``value``.
    correction: float
    #: Each cell's share of ``correction``, as a piecewise constant Function.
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
    problem: NitscheVMSProblem, *, flux: Marker | None = None, functional: Functional | None = None
) -> ErrorEstimate:
    """Solve a steady problem on its own mesh, and estimate the error in one number.

    On a mesh that is far too coarse, the estimate is too small as well. :func:`solve_adaptively`
    guards against that. Nothing is recorded for adjoints.

    Parameters
    ----------
    problem
        On any kind of cell, and with any model but ``"exact"``.
    flux
        A marker. The number is the diffusive flux through it.
    functional
        In place of ``flux``: a function from φ to a UFL integral, such as ``lambda phi: phi * dx``.
    """
    return estimate(problem, Goal(flux, functional))[0]


@dataclass(frozen=True)
class Goal:
    """The number that the user wants."""

    flux: Marker | None
    functional: Functional | None

    def __post_init__(self) -> None:
        if (self.flux is None) == (self.functional is None):
            raise TypeError("Give one goal: flux=marker, or functional=lambda phi: an integral.")
        if self.functional is not None and not callable(self.functional):
            raise TypeError("functional must be a function of φ, such as lambda phi: phi * dx.")

    def form(self, problem: Formulation, phi: Expr) -> Form:
        """Return the goal as an integral."""
        if self.functional is None:
            region = problem.boundaries.markers.region("flux", self.flux)
            return flux_form(problem, phi, region, advective=False)
        form = self.functional(phi)
        if not isinstance(form, Form) or form.arguments():
            raise TypeError("functional must return a UFL integral of φ, such as phi * dx.")
        return form


@no_annotations
def estimate(problem: NitscheVMSProblem, goal: Goal) -> tuple[ErrorEstimate, fd.Function]:
    """Return the estimate, and each cell's share of the magnitudes of its parts.

    With + for the same model at a higher degree, and z its dual solution, J₊(φ₊) − J(φ) is
    J₊(φ) − J(φ) − R₊(φ; z) + R(φ; Iz), where the last term is zero. Each vertex gets the part of
    this under its hat function. The two residuals then cancel, but for the weight z − Iz.
    """
    definition = definition_of(problem)
    coarse = definition.formulation
    if coarse.model == "exact":
        raise ValueError('model="exact" has no error estimate; use model="augmented" or "fitted".')
    mesh = coarse.V.mesh()
    phi = problem.solve()
    value = _number(goal.form(coarse, phi))

    enriched = definition.enriched(ENRICHMENT[mesh.topological_dimension])
    fine = enriched.formulation
    z = _dual_solution(enriched, goal, phi)

    hat = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
    parts = [
        coarse.residual(phi, fd.Function(coarse.V).interpolate(z) * hat, Zero()),
        -fine.residual(phi, z * hat, Zero()),
    ]
    if goal.flux is not None:
        parts += [_weighted(goal.form(fine, phi), hat), -_weighted(goal.form(coarse, phi), hat)]
    by_vertex = fd.assemble(total(parts)).dat.data_ro
    correction = mesh.comm.allreduce(float(by_vertex.sum()))
    if not np.isfinite([value, correction]).all():
        raise ValueError("The goal or its derivative is NaN or infinite; look at the functional.")
    indicators, magnitudes = (_by_cell(hat, values) for values in (by_vertex, abs(by_vertex)))
    return ErrorEstimate(value, correction, indicators, phi, problem), magnitudes


def _dual_solution(enriched: Definition, goal: Goal, phi: fd.Function) -> fd.Function:
    V = enriched.formulation.V
    state = fd.Function(V).interpolate(phi)
    sensitivity = expand_derivatives(fd.derivative(goal.form(enriched.formulation, state), state))
    if sensitivity.empty():
        return fd.Function(V)
    if state in sensitivity.coefficients():  # the derivative at the midpoint is exact for a square
        state.assign((state + LinearSystem(enriched).solve(None, None, None)[0]) / 2)
    return LinearSystem(enriched, transposed=True).solve_for(fd.assemble(sensitivity))


def _number(form: Form) -> float:
    return 0.0 if form.empty() else float(fd.assemble(form))


def _weighted(form: Form, weight: Expr) -> Form:
    return Form([part.reconstruct(part.integrand() * weight) for part in form.integrals()])


def _by_cell(hat: Expr, by_vertex: np.ndarray) -> fd.Function:
    """Share each vertex's value among the cells around it, in proportion to their volumes."""
    density = fd.Function(hat.function_space())
    density.dat.data_wo[:] = by_vertex / fd.assemble(hat * fd.dx).dat.data_ro
    shares = fd.Function(fd.FunctionSpace(hat.function_space().mesh(), "DG", 0), name="indicators")
    cell = fd.TestFunction(shares.function_space())
    shares.dat.data_wo[:] = fd.assemble(density * cell * fd.dx).dat.data_ro
    return shares
