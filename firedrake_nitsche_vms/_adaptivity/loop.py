"""The adaptive loop: solve, estimate, mark and refine, until the goal is known to a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import firedrake as fd
from pyadjoint import no_annotations

from .._boundary.markers import Marker
from .._common.errors import InvalidDataError
from .._common.log import logger
from .._common.notices import ResolutionWarning, warn
from .._problem import NitscheVMSProblem, discretisation_of
from .._solvers import compile_kernels
from .estimate import ErrorEstimate, estimate_for, solve_for_goal
from .goal import Functional, Goal, OtherMeshError
from .refinement import Refinement, require_refinable
from .stopping import (
    SAFETY_FACTOR,
    Check,
    Level,
    has_projected_velocity,
    next_check,
    reason_to_refine,
)
from .wall_layers import LayersTooThinError

#: If a refined mesh fails with one of these, the loop warns and returns the last result. Any other
#: exception, such as one from the user's own code, is raised.
MESH_FAILURES = (
    fd.ConvergenceError,
    MemoryError,
    InvalidDataError,
    LayersTooThinError,
    OtherMeshError,
)

#: A problem, with the Function that its coefficients depend on, or with None if it is linear.
ProblemAndUnknown = tuple[NitscheVMSProblem, fd.Function | None]

UNRESOLVED_LAYER_ADVICE = (
    " The functional gets about {:.2g} from a boundary layer that is thinner than the cells. Start "
    "from a mesh that is graded towards the wall, or for a wall's flux, give flux=marker."
)


class History(tuple[Level, ...]):
    """The levels from the first mesh to that of the result. It prints as a table."""

    def __str__(self) -> str:
        return "\n".join(map(str, self))


@dataclass(frozen=True)
class AdaptiveResult(ErrorEstimate):
    """The :class:`ErrorEstimate` on the last mesh that has one, and the results up to there."""

    #: Whether the tolerance was reached.
    converged: bool
    #: For each mesh, a named tuple with ``unknowns``, ``value`` and ``correction``. Print it.
    history: History


@no_annotations
def solve_adaptively(
    make_problem: Callable[[fd.MeshGeometry], NitscheVMSProblem | ProblemAndUnknown],
    mesh: fd.MeshGeometry,
    *,
    flux: Marker | None = None,
    functional: Functional | None = None,
    rtol: float = 0.01,
    atol: float = 0.0,
    max_unknowns: int = 200_000,
    progress: bool = True,
) -> AdaptiveResult:
    """Refine `mesh` until a flux or a functional is known to a tolerance.

    The cells with the largest dual-weighted residuals are bisected. A wall whose boundary layer is
    not resolved gets layers of thin cells, as from :func:`layered_mesh`. A large problem in 3D, or
    one whose velocity comes from :func:`solenoidal`, is checked by a solve on one more mesh. That
    mesh has no estimate, and is not returned.

    Parameters
    ----------
    make_problem
        Takes a mesh, and returns a steady problem on it with any model but ``"exact"``. For a
        nonlinear one it returns ``(problem, u)``, where the coefficients depend on ``u``. Transfer
        a computed flow to that mesh with :func:`solenoidal`. The flow's own error is not estimated.
    mesh
        The triangles or tetrahedra to start from. Its boundary keeps its shape, so the error of
        a polygon against a curve is not in the estimate.
    flux, functional
        The goal, as for :func:`estimate_error`.
    rtol, atol
        The error must be below ``rtol`` times the value, or below ``atol``.
    max_unknowns
        No refined mesh has more unknowns than this. If this limit or a failed solve ends the loop,
        there is a ``ResolutionWarning``, and the last result is returned with ``converged`` false.
    progress
        Print a line for each mesh.

    Examples
    --------
    The flux that feeds a reaction in still fluid, which is 5 tanh(5) = 5.0, to 1%:

    >>> def make_problem(mesh):
    ...     V = FunctionSpace(mesh, "CG", 1)
    ...     return NitscheVMSProblem(V, 0, 1, reaction=25, dirichlet={1: 1})
    >>> result = solve_adaptively(make_problem, UnitSquareMesh(4, 4), flux=1, progress=False)
    >>> print(result.converged, f"{-result.value:.1f}")
    True 5.0
    """
    goal = Goal(flux, functional)
    for name, number in {"rtol": rtol, "atol": atol, "max_unknowns": max_unknowns}.items():
        if isinstance(number, bool) or not isinstance(number, Real) or not number >= 0:
            raise ValueError(f"{name} is {number!r}; give a number that is not negative.")
    if rtol == atol == 0:
        raise ValueError("rtol and atol are both zero; give a tolerance that can be reached.")
    require_refinable(mesh)

    # The iterative solvers need their C kernels once a mesh is large. Compile them now, so that the
    # later meshes compile nothing.
    compile_kernels()
    levels: list[Level] = []
    refinement = Refinement(mesh)
    problem, u = _problem_on(mesh, make_problem)
    if flux is not None:
        # An estimate on cells that do not resolve the layer at the goal's own wall would be wasted.
        discretisation = discretisation_of(problem)
        with discretisation.wall_warnings.paused():
            phi = problem.solve(u)
        layered = refinement.layers_for(discretisation.weak_form, phi, flux, max_unknowns)
        if layered is not None:
            problem, u = _problem_on(layered, make_problem)
    current, magnitudes, unresolved = estimate_for(solve_for_goal(problem, u, goal))

    def show(line: object) -> None:
        if progress and mesh.comm.rank == 0:
            print(line, flush=True)

    check: Check | None = None
    while True:  # Each mesh has more unknowns than the last, so max_unknowns ends the loop.
        levels.append(_level(current))
        show(levels[-1])
        tolerance = max(atol, rtol * abs(current.value))
        weak_form = discretisation_of(current.problem).weak_form
        projected = has_projected_velocity(weak_form)
        check = next_check(levels, tolerance, mesh.topological_dimension, projected, failed=check)
        objection = reason_to_refine(levels, tolerance)
        if check is Check.UNIFORM:
            objection = "the error of the velocity's projection is not known yet"
        if objection is None:
            return _result(current, levels, converged=True)
        logger.info("Refining after %s, as %s.", str(levels[-1]).strip(), objection)

        try:
            if refinement.add_layers(weak_form, current.phi, magnitudes):
                check = None  # New layers say nothing about the error in the other cells.
            elif check is Check.UNIFORM:
                refinement.bisect_all()
            else:
                refinement.bisect_marked(magnitudes)
            finer = refinement.build(weak_form, max_unknowns)
            if finer is None:
                purpose = ", which is to check the velocity," if check is Check.UNIFORM else ""
                reason = f"the next mesh{purpose} has more than max_unknowns={max_unknowns}"
                break
            solution = solve_for_goal(*_problem_on(finer, make_problem), goal)
            change = solution.value - current.value
            if check is not None and check.is_passed(change, tolerance):
                unknowns = solution.phi.function_space().dim()
                show(f"{unknowns:>9,} unknowns: {solution.value:<13.6g} confirms the line above")
                if check is Check.UNIFORM:
                    current = _with_larger_correction(current, check.correction(change))
                return _result(current, levels, converged=True)
            current, magnitudes, unresolved = estimate_for(solution)
        except MESH_FAILURES as error:
            reason = f"the next mesh failed ({error})"
            break
    warn(
        f"solve_adaptively did not reach its tolerance, as {reason}. The result is that of the "
        f"last mesh, where the estimate may be too small: {str(levels[-1]).strip()}."
        + (
            UNRESOLVED_LAYER_ADVICE.format(unresolved)
            if SAFETY_FACTOR * abs(unresolved) > tolerance
            else ""
        ),
        ResolutionWarning,
    )
    return _result(current, levels, converged=False)


def _level(estimate: ErrorEstimate) -> Level:
    return Level(estimate.phi.function_space().dim(), estimate.value, estimate.correction)


def _result(last: ErrorEstimate, levels: list[Level], converged: bool) -> AdaptiveResult:
    """Return the result for the last of `levels`, whose correction a check may have raised."""
    history = History([*levels[:-1], _level(last)])
    return AdaptiveResult(**vars(last), converged=converged, history=history)


def _with_larger_correction(estimate: ErrorEstimate, correction: float) -> ErrorEstimate:
    """Return `estimate`, with this `correction` if that is larger than its own.

    Each cell's indicator gets an equal part of the difference, as its origin is not known.
    """
    if abs(correction) <= estimate.error:
        return estimate
    indicators = fd.Function(estimate.indicators, name="indicators")
    indicators.dat.data[:] += (correction - estimate.correction) / indicators.function_space().dim()
    return replace(estimate, correction=correction, indicators=indicators)


def _problem_on(mesh: fd.MeshGeometry, make_problem: Callable) -> ProblemAndUnknown:
    """Call the user's `make_problem`, and check what it returns."""
    made = make_problem(mesh)
    problem, u = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(problem, NitscheVMSProblem):
        raise TypeError(f"make_problem returned a {type(problem).__name__}, not a problem.")
    if discretisation_of(problem).weak_form.V.mesh() is not mesh:
        raise TypeError("make_problem must build its space on the mesh that it is given.")
    return problem, u
