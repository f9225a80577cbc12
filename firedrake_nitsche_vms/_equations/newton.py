"""Newton's method with a line search, and two slower methods that lead it to a solution.

Every measure is relative to the size of each field, so none depends on units.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from .._common.parallel import anywhere
from .._solvers import SolveInfo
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
#: How many steps Newton's method may take: where it is the last resort, and where it is not.
STEPS, FEW_STEPS = 50, 12
#: The line search gives up at this share of the full step.
SHORTEST = 1e-20
#: After each of these numbers of further steps with lagged coefficients, Newton's method is tried.
LAGGED_STEPS = (1, 4, 16)
PSEUDO_STEPS = 200


def solve(group: Group, persist: bool = True) -> SolveInfo:
    """Solve for the group's unknowns, or raise. Without `persist`, give up early."""
    if group.is_linear:
        values, residual = group.values, _finite_residual(group)
        group.jacobian.update(values, residual)
        step, info = group.jacobian.solve(residual)
        group.values = values + step
        return info

    start = group.values
    failures: dict[str, Exception] = {}
    _finite_residual(group)
    for name, method in METHODS.items() if persist else [("Newton", _briefly)]:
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


def newton(group: Group, steps: int = STEPS) -> int:
    """Iterate until the error is below `TOLERANCE`, and return the number of steps."""
    layout, jacobian = group.layout, group.jacobian
    values, residual = group.values, _finite_residual(group)
    least = VANISHED * layout.maxima(values)
    for count in range(1, steps + 1):
        jacobian.update(values, residual)
        step = _step(jacobian, residual)
        sizes = np.maximum(layout.maxima(np.maximum(abs(values), abs(values + step))), least)
        sizes[sizes == 0] = np.inf  # a field that is zero and stays so
        length = np.max(layout.maxima(step) / sizes)
        norm, before = _norm(group, jacobian.row_sizes * layout.joined(sizes)), residual
        share, residual = _line_search(group, values, step, norm, norm(before), length < SAFE)
        values = group.values
        left = length * norm(residual) / max(norm(before), np.finfo(float).tiny)
        converged = length < TOLERANCE or (length < CLOSE and left < TOLERANCE)
        if share == 1 and (converged or norm(residual) < ROUND_OFF):
            group.check()
            return count
    raise fd.ConvergenceError(f"step {steps} still changed the solution by {length:.1g} of itself")


def lagged_coefficients(group: Group) -> int:
    """Solve with the coefficients as they stand (Picard's method), and let Newton's finish.

    Far from the solution, the derivative of κ(φ) in the penalty sends Newton's step the wrong way.
    """
    lagged, count = group.lagged, 0
    if lagged is None:
        raise fd.ConvergenceError("these equations have none")
    for steps in LAGGED_STEPS:
        for _ in range(steps):
            values, residual = group.values, _finite_residual(group)
            lagged.update(values, residual)
            group.values = values + (0.5 if count else 1) * _step(lagged, residual)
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
    values, residual = group.values, _finite_residual(group)
    for count in range(1, PSEUDO_STEPS + 1):
        jacobian.update(values, residual)
        rates = _positive(group, jacobian.row_sizes)
        step = _step(jacobian, residual, rates / courant)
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


def _step(jacobian: Jacobian, residual: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
    try:
        return jacobian.solve(residual, shift)[0]
    except fd.ConvergenceError as error:
        raise fd.ConvergenceError("the matrix is singular") from error


def _finite_residual(group: Group) -> np.ndarray:
    residual = group.residual()
    if anywhere(group.layout.comm, ~np.isfinite(residual)):
        raise fd.ConvergenceError("the residual is NaN or infinite")
    return residual
