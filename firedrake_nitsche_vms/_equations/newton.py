"""Newton's method with a line search, and slower methods that lead it to a solution.

Every measure is relative to the size of each field, so none depends on units.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from .._common.copies import assign
from .._solvers import SolveInfo
from .branch import Branch
from .group import Group
from .jacobian import Jacobian

#: The error that may be left in a field, as a share of its size.
TOLERANCE = 1e-12
#: After a step below this share, the fall of the residual tells how much error is left.
CLOSE = 1e-5
#: A step below this share needs no line search, which round-off could defeat.
SAFE = 1e-7
#: A residual that this relative noise in the fields would cause cannot be improved.
ROUND_OFF = 1e-15
#: A field that falls below this share of its first size counts as zero.
VANISHED = 1e-10
#: A linear solve is repeated, at most so often, if a field shrinks to this share.
REPEATS, SHRUNK = 4, 1e-3
#: A step that is this many times what the residual explains comes from a singular matrix.
SINGULAR = 1e14
#: How many steps Newton's method may take: where it is the last resort, and where it is not.
STEPS, FEW_STEPS = 50, 12
#: The line search gives up at this share of the full step.
SHORTEST = 1e-20
#: After each of these numbers of further steps with lagged coefficients, Newton's method is tried.
LAGGED_STEPS = (1, 4, 16)
PSEUDO_STEPS = 200
#: Reactions are slowed to this share at first. On the way, steps below `LOOSE` are small enough.
THROTTLED, THROTTLE_STEPS, LOOSE = 1e-4, 60, 1e-3


def solve(group: Group, persist: bool = True) -> SolveInfo:
    """Solve for the group's unknowns, or raise. Without `persist`, give up early."""
    if group.is_linear:
        return linear(group)

    start = group.values
    failures: dict[str, Exception] = {}
    group.finite_residual()
    for name, method in METHODS.items() if persist else [("Newton", _briefly)]:
        if method is slower_kinetics and not group.throttles:
            continue
        group.values = start
        try:
            with np.errstate(all="ignore"):  # a wild iterate may overflow, and is then refused
                return SolveInfo(name, method(group), tuple(failures))
        except (fd.ConvergenceError, ValueError) as error:
            failures[name] = error
    for failure in failures.values():
        if isinstance(failure, ValueError):  # a solution at which the data are not valid
            raise failure
    tried = "; ".join(f"{name} ({failure})" for name, failure in failures.items())
    raise fd.ConvergenceError(f"No method converged: {tried}.")


def linear(group: Group) -> SolveInfo:
    """Take one step, and more if a field ends far below the size to which that was accurate."""
    for _ in range(REPEATS):
        step, info = group.jacobian.solve(group.linearise())
        assumed = np.maximum(group.layout.maxima(step), group.jacobian.assumed_sizes)
        group.values += step
        sizes = group.layout.maxima(group.values)
        if not ((sizes > 0) & (sizes < SHRUNK * assumed)).any():
            break
    return info


def newton(group: Group, steps: int = STEPS, enough: float = 0) -> int:
    """Iterate until the error is below `TOLERANCE`, or a step below `enough`. Count the steps."""
    layout, jacobian = group.layout, group.jacobian
    values, residual = group.values, group.finite_residual()
    least = VANISHED * layout.maxima(values)
    branch = Branch(group)
    for count in range(1, steps + 1):
        jacobian.update(values, residual)
        while branch.pulled_back():
            values, residual = group.values, group.linearise()
        step = _step(group, jacobian, residual)
        sizes = np.maximum(layout.maxima(np.maximum(abs(values), abs(values + step))), least)
        sizes[sizes == 0] = np.inf  # a field that is zero and stays so
        length = np.max(layout.maxima(step) / sizes)
        norm, before = _norm(group, jacobian.row_sizes * layout.joined(sizes)), residual
        share, residual = _line_search(group, values, step, norm, norm(before), length < SAFE)
        values = group.values
        left = length * norm(residual) / max(norm(before), np.finfo(float).tiny)
        converged = length < max(TOLERANCE, enough) or (length < CLOSE and left < TOLERANCE)
        if share == 1 and (converged or norm(residual) < ROUND_OFF):
            group.check()
            return count
    raise fd.ConvergenceError(f"step {steps} still changed the solution by {length:.1g} of itself")


def slower_kinetics(group: Group) -> int:
    """Follow the solution from slow reactions to the true ones.

    Newton's method alone moves a sharp front by a cell in several steps.
    """
    reached, share, count, last = 0.0, THROTTLED, 0, group.values
    try:
        for _ in range(THROTTLE_STEPS):
            for throttle in group.throttles:
                assign(throttle, share)
            try:
                steps = newton(group, FEW_STEPS, 0 if share == 1 else LOOSE)
            except (fd.ConvergenceError, ValueError):
                group.values, share = last, np.sqrt(reached * share) or share * THROTTLED
                continue
            count, last = count + steps, group.values
            if share == 1:
                return count
            growth = min(share / reached, 1e3) ** (2 if steps < 5 else 1) if reached else 10
            reached, share = share, min(share * growth, 1)
    finally:
        for throttle in group.throttles:
            assign(throttle, 1.0)
    raise fd.ConvergenceError(f"it got no further than {reached:.1g} of the rate")


def lagged_coefficients(group: Group) -> int:
    """Solve with the coefficients as they stand (Picard's method), and let Newton's finish.

    Far from the solution, the derivative of κ(φ) in the penalty sends Newton's step the wrong way.
    """
    lagged, count = group.lagged, 0
    if lagged is None:
        raise fd.ConvergenceError("these equations have none")
    for steps in LAGGED_STEPS:
        for _ in range(steps):
            values, residual = group.values, group.finite_residual()
            lagged.update(values, residual)
            group.values = values + (0.5 if count else 1) * _step(group, lagged, residual)
            count += 1
        reached = group.values
        try:
            return count + newton(group, STEPS // 2)
        except (fd.ConvergenceError, ValueError) as error:
            group.values, failure = reached, error
    raise failure


def pseudo_time(group: Group) -> int:
    """Take ever longer steps of backward Euler, each node at its own rate; let Newton's finish.

    The shift on the diagonal also carries it across a singular Jacobian.
    """
    layout, jacobian, courant = group.layout, group.jacobian, 1.0
    values, residual = group.values, group.finite_residual()
    for count in range(1, PSEUDO_STEPS + 1):
        jacobian.update(values, residual)
        rates = _positive(group, jacobian.row_sizes)
        step = _step(group, jacobian, residual, rates / courant)
        sizes = layout.maxima(np.maximum(abs(values), abs(values + step)))
        norm = _norm(group, rates * layout.joined(sizes))
        group.values = values + step
        after = group.residual()
        # The step was to leave the residual −rates · step / courant. The rest is nonlinearity.
        if not norm(after + rates * step / courant) <= 0.5 * norm(residual) + ROUND_OFF:
            group.values, courant = values, courant / 4
            continue
        values, residual, courant = values + step, after, 3 * courant
        if courant > 1 / TOLERANCE:
            return count + newton(group)
    raise fd.ConvergenceError(f"no steady state in {PSEUDO_STEPS} steps")


METHODS: dict[str, Callable[[Group], int]] = {
    "Newton": newton,
    "slower kinetics": slower_kinetics,
    "lagged coefficients": lagged_coefficients,
    "pseudo-time": pseudo_time,
}


def _briefly(group: Group) -> int:
    return newton(group, FEW_STEPS)


def _line_search(
    group: Group, values: np.ndarray, step: np.ndarray, norm: Callable, first: float, safe: bool
) -> tuple[float, np.ndarray]:
    """Backtrack until the residual falls. Return the share of the step, and the new residual."""
    share = 1.0
    while share > SHORTEST:
        group.values = values + share * step
        residual = group.residual()
        size = norm(residual)
        if size <= max((1 - 1e-4 * share) * first, ROUND_OFF) or (safe and np.isfinite(size)):
            return share, residual
        # The least of the parabola through the squares, which falls at first as (1 − share)².
        best = share**2 / ((size / first) ** 2 - 1 + 2 * share)
        share = min(best, share / 2) if best > share / 10 else share / 10
    raise fd.ConvergenceError("no step along its direction lowered the residual")


def _norm(group: Group, terms: np.ndarray) -> Callable[[np.ndarray], np.float64]:
    """Return the root mean square, with each row relative to the size of its `terms`."""
    comm, weights = group.layout.comm, 1 / _positive(group, terms)
    rows = comm.allreduce(terms.size)
    return lambda residual: np.sqrt(comm.allreduce(np.sum((weights * residual) ** 2)) / rows)


def _positive(group: Group, sizes: np.ndarray) -> np.ndarray:
    """Return `sizes`, with the greatest of its field in the place of each zero."""
    greatest = group.layout.maxima(sizes)
    return np.where(sizes > 0, sizes, group.layout.joined(np.where(greatest > 0, greatest, 1)))


def _step(group: Group, jacobian: Jacobian, residual: np.ndarray, shift: Any = None) -> np.ndarray:
    """Return the step. That of a singular matrix would lead to any root, by round-off."""
    with suppress(fd.ConvergenceError):
        step = jacobian.solve(residual, shift)[0]
        terms = group.layout.maxima(jacobian.row_scales * jacobian.row_sizes * step)
        if terms.max() <= SINGULAR * group.layout.maxima(jacobian.row_scales * residual).max():
            return step
    raise fd.ConvergenceError("the matrix is singular")
