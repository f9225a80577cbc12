"""Newton's method with a line search, and the solve for linear equations.

The line search backtracks by quadratic interpolation until Armijo's condition holds (Dennis and
Schnabel, *Numerical Methods for Unconstrained Optimization and Nonlinear Equations*, 1983). Where
the residual is exponential in the unknown, it doubles the step instead.

No test depends on units. A step is measured against the size of its field, which is the greatest
magnitude of the field's nodal values. A row of the residual is measured against the size of the
terms that cancel in that row.
"""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._common.log import logger
from .._common.parallel import summed
from .._solvers import SolveInfo
from .branch import BranchGuard
from .group import AnyJacobian, Group
from .layout import UNDERFLOW
from .poles import Poles

#: The relative error that may be left in a field.
TOLERANCE = 1e-12
#: After a relative step below this, the fall of the residual predicts the error that is left.
ASYMPTOTIC_STEP = 1e-5
#: A relative step below this skips the line search, which round-off could defeat.
TINY_STEP = 1e-7
#: A relative residual below this is round-off, and cannot be improved.
ROUND_OFF = 1e-15
#: However small the steps are, the relative residual must fall below this too.
RESIDUAL_TOLERANCE = 1e-12
#: A field that falls below this fraction of its size in the initial guess counts as zero.
VANISHED_FRACTION = 1e-10
#: The fraction that counts as zero after a step has cancelled a field. It is far smaller, since a
#: guess or an iterate may be wild.
ZERO_FRACTION = 1e-30
MAX_ITERATIONS = 50
#: The line search gives up at this fraction of the full step.
SHORTEST_FRACTION = 1e-20
#: A full Newton step on an exponential leaves 1/e of the residual, and one on uⁿ leaves
#: (1 − 1/n)ⁿ. In this range, which begins at n = 4, a longer step is tried.
EXPONENTIAL_FALL = (0.31, 0.5)
#: That step is at most this many times as long. The exponent of a finite number is below 1024.
LONGEST_FRACTION = 1024

#: A linear solve is followed by at most this many solves for its remaining error.
MAX_REFINEMENTS = 7
#: A step that is this many times larger than the result needs a refinement, or another iteration.
CANCELLATION = 1e3
#: It is an error if the refinements of several fields stall above this relative step.
STALLED_STEP = 1e-6

Norm = Callable[[np.ndarray], np.float64]


@dataclass(frozen=True)
class Guards:
    """What every strategy remembers of the initial guess, however far it moves from it."""

    #: For each field, the size below which it counts as zero.
    negligible: np.ndarray
    #: The poles of the data that the iteration must not cross, if any.
    poles: Poles | None


def solve_linear(group: Group, residual: np.ndarray) -> SolveInfo:
    """Solve linear equations, whose Jacobian is up to date, by iterative refinement.

    One field normally takes one solve. It needs another only if the result is far smaller than the
    initial guess. The matrix of several fields may have lost slow terms in the round-off of a fast
    exchange between them. The residual still has those terms, so a refinement restores them.
    """
    layout, previous, infos = group.layout, 0.0, []
    negligible = ZERO_FRACTION * layout.maxima(group.values)
    for refinement in range(MAX_REFINEMENTS + 1):
        if refinement:
            residual = group.linearise()
        report_iteration(group, refinement, residual)
        if refinement and layout.count > 1 and not group.jacobian.users_solver:
            step = group.jacobian.solve_roughly(residual)  # the length of the step checks it
        else:
            step, info = group.jacobian.solve(residual)
            infos.append(info)
        group.values = values = group.values + step
        length = relative_length(group, step, np.maximum(layout.maxima(values), negligible))
        if layout.count == 1:
            converged = length < CANCELLATION
        else:  # the error left is about length² / previous
            converged = length < max(TOLERANCE, np.sqrt(TOLERANCE * previous))
        if converged:
            return infos[0]
        previous = min(length, 1)
    if layout.count > 1 and length > STALLED_STEP:
        raise fd.ConvergenceError(
            "Round-off decides the solution, as an exchange between the fields is some 1e15 times "
            "faster than all else. A slower rate gives the same equilibrium."
        )
    return infos[0]


def newton(
    group: Group, guards: Guards, max_iterations: int = MAX_ITERATIONS, step_tolerance: float = 0
) -> int:
    """Iterate from the present values, and return the number of iterations.

    The iteration ends when the error is below `TOLERANCE`, or earlier when a relative step is below
    `step_tolerance`. It raises ConvergenceError if it fails, and InvalidDataError if the data are
    not valid at the root.
    """
    layout, jacobian, poles = group.layout, group.jacobian, guards.poles
    branch, negligible = BranchGuard(group), guards.negligible
    values, residual = group.values, group.finite_residual()
    report_iteration(group, 0, residual)
    length = 1.0  # for the message, if every step stops at a pole
    for iteration in range(1, max_iterations + 1):
        jacobian.update(values, residual)
        while branch.move_back():
            values, residual = group.values, group.linearise()
        step = nonsingular_step(jacobian, residual)
        if poles and poles.take_shortened_step(values, step):
            logger.debug("Newton iteration %d: the step stops short of a pole", iteration)
            values, residual = group.values, group.finite_residual()
            continue

        magnitudes = np.maximum(abs(values), abs(values + step))
        magnitudes += layout.joined(np.maximum(guards.negligible - layout.maxima(magnitudes), 0))
        length = relative_length(group, step, layout.maxima(magnitudes))
        norm = residual_norm(group, magnitudes)
        before = norm(residual)
        is_tiny = bool(length < TINY_STEP and before < RESIDUAL_TOLERANCE)
        fraction, residual = _line_search(group, values, step, norm, before, is_tiny)
        if fraction == 1 and EXPONENTIAL_FALL[0] < norm(residual) / before < EXPONENTIAL_FALL[1]:
            fraction, residual = _lengthen(group, norm, residual, poles)
        values, after = group.values, norm(residual)
        logger.debug(
            "Newton iteration %d: relative step %.2e, times %.3g; relative residual %.2e to %.2e",
            *(iteration, length, fraction, before, after),
        )
        report_iteration(group, iteration, residual)

        # After a step that cancels most of a field, round-off may be all that is left of it.
        # But if the solution is zero, every step does that, so a field that has fallen far below
        # its earlier iterates counts as zero.
        negligible = np.maximum(negligible, ZERO_FRACTION * layout.maxima(magnitudes))
        sizes = np.maximum(layout.maxima(values), negligible)
        may_be_last = fraction == 1 and relative_length(group, step, sizes) < CANCELLATION
        if may_be_last and (length < step_tolerance or _has_converged(length, before, after)):
            if poles and poles.crossed():
                raise fd.ConvergenceError("it ended beyond a pole of the data")
            group.check()
            return iteration
    raise fd.ConvergenceError(
        f"step {max_iterations} still changed the solution by {length:.1g} of itself"
    )


def _has_converged(length: float, before: float, after: float) -> bool:
    """Judge a full step from its relative length, and the relative residuals on both sides."""
    if after < ROUND_OFF:
        return True
    # The error falls as the residual does, so the error left is about length * after / before.
    error_is_small = length < ASYMPTOTIC_STEP and length * after < TOLERANCE * before
    return (length < TOLERANCE or error_is_small) and after < RESIDUAL_TOLERANCE


def _line_search(
    group: Group, values: np.ndarray, step: np.ndarray, norm: Norm, before: float, is_tiny: bool
) -> tuple[float, np.ndarray]:
    """Move along `step` so that the residual falls. Return the fraction taken, and the residual."""
    fraction = 1.0
    while fraction > SHORTEST_FRACTION:
        group.values = values + fraction * step
        residual = group.residual()
        after = norm(residual)
        has_fallen = after <= max((1 - 1e-4 * fraction) * before, ROUND_OFF)
        if has_fallen or (is_tiny and np.isfinite(after)):
            return fraction, residual
        # Fit a parabola to the squared norm, which starts out as (1 − fraction)², and take its
        # minimum, but between a tenth and a half of the last fraction.
        best = fraction**2 / ((after / before) ** 2 - 1 + 2 * fraction)
        fraction = min(best, fraction / 2) if best > fraction / 10 else fraction / 10
    raise fd.ConvergenceError("no step along its direction lowered the residual")


def _lengthen(
    group: Group, norm: Norm, residual: np.ndarray, poles: Poles | None
) -> tuple[float, np.ndarray]:
    """Go on from a full step that left `residual`, twice as far each time while the residual falls.

    Newton's method alone gains only one unit of an exponent in each iteration, and Butler-Volmer
    kinetics at a few volts have an exponent of a hundred. Return the total length in full steps,
    and the residual there.
    """
    # This is the exponential part of the step again. The step itself also has a part that solved
    # the linear rows, which a multiple of it would spoil.
    direction = np.e * group.jacobian.solve(residual)[0]
    values, fraction = group.values, 1.0
    while fraction < LONGEST_FRACTION:
        group.values = values + (2 * fraction - 1) * direction
        longer = group.residual()
        if not norm(longer) < 0.6 * norm(residual) or (poles and poles.crossed()):
            break
        fraction, residual = 2 * fraction, longer
    group.values = values + (fraction - 1) * direction
    return fraction, residual


def nonsingular_step(
    jacobian: AnyJacobian, residual: np.ndarray, shift: np.ndarray | None = None
) -> np.ndarray:
    """Return −(J + diag(shift))⁻¹ residual, or raise ConvergenceError if the matrix is singular.

    LU often "solves" a singular system with a huge step, in a direction that round-off decides.
    """
    try:
        step, _ = jacobian.solve(residual, shift)
    except fd.ConvergenceError as error:
        raise fd.ConvergenceError("the matrix is singular, or its solver failed") from error
    if not jacobian.is_plausible_step(step, residual):
        raise fd.ConvergenceError("the matrix is singular")
    return step


def relative_length(group: Group, step: np.ndarray, sizes: np.ndarray) -> float:
    """Return the greatest change that `step` makes in any field, relative to that field's size."""
    sizes = group.jacobian.scales_of_steps(sizes)
    return (group.layout.maxima(step) / np.where(sizes > UNDERFLOW, sizes, np.inf)).max()


def residual_norm(group: Group, magnitudes: np.ndarray) -> Norm:
    """Return the norm for residuals near a state whose nodal values have these magnitudes."""
    layout, jacobian = group.layout, group.jacobian
    row_terms = jacobian.row_terms(layout.maxima(magnitudes))
    # The derivative of √u is huge where u is tiny, although the term itself is small. So no row is
    # taken to have larger terms than those that really occur in its field.
    actual_terms = layout.joined(layout.maxima(jacobian.terms(magnitudes)))
    # A number may read a field only where that is negligible, as ahead of a front. Its row is then
    # as negligible as the field's own rows there.
    numbers = slice(layout.field_size, None)
    actual_terms[numbers] = np.maximum(actual_terms, VANISHED_FRACTION * row_terms)[numbers]
    return weighted_norm(group, np.minimum(row_terms, actual_terms))


def weighted_norm(group: Group, row_terms: np.ndarray) -> Norm:
    """Return the root mean square in which each row is divided by its entry of `row_terms`."""
    comm, weights = group.layout.comm, 1 / np.maximum(without_zeros(group, row_terms), UNDERFLOW)
    rows = summed(comm, row_terms.size)

    def norm(residual: np.ndarray) -> np.float64:
        weighted = weights * residual
        return np.sqrt(summed(comm, weighted @ weighted) / rows)

    return norm


def without_zeros(group: Group, sizes: np.ndarray) -> np.ndarray:
    """Return `sizes`, with each zero replaced by the greatest entry of the same field."""
    greatest = group.layout.maxima(sizes)
    return np.where(sizes > 0, sizes, group.layout.joined(np.where(greatest > 0, greatest, 1)))


def report_iteration(group: Group, iteration: int, residual: np.ndarray) -> None:
    """Print the line of PETSc's ``snes_monitor``, if the user has asked for it."""
    if group.options.prints("snes_monitor"):
        comm = group.layout.comm
        norm = np.sqrt(comm.allreduce(residual @ residual))
        PETSc.Sys.Print(f"{iteration:3} SNES Function norm {norm:.12e}", comm=comm)
