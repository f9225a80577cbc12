"""Tell a removable singularity, as in u / (1 − exp(−u)), from a pole, as in u / (K + u).

A quotient that stays bounded at every zero of its denominator has no pole. That is a property of
the formula, so we test it with NumPy, as a function of one unknown, with arbitrary values for all
else. A quotient that cannot be tested in this way is taken to have a pole.
"""

from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_type
from ufl.classes import Coefficient, Division, Expr, SpatialCoordinate, Sum

from .._backend.evaluation import Evaluator

#: The values of the unknown between which we look for zeros. They cover any choice of units.
SAMPLES = np.concatenate([-np.logspace(30, -30, 601), np.logspace(-30, 30, 601)])
#: The quotient is compared at two distances from a zero, which differ by this factor. At a pole it
#: grows by at least as much, and at a removable singularity not at all. The limit is the geometric
#: mean of the two.
DISTANCE_RATIO = 1000

Curve = Callable[[np.ndarray], np.ndarray]


def is_removable(quotient: Expr, divisor: Expr, u: fd.Function) -> bool:
    """Return whether `quotient` stays bounded wherever `u` makes `divisor` change its sign.

    `divisor` is a factor of the denominator.
    """
    if not isinstance(quotient, Division) or quotient.ufl_free_indices:
        return False
    numerator, denominator = quotient.ufl_operands
    if isinstance(numerator, Sum):
        # UFL writes the derivative of q = f / g as (f' − q g') / g, which near a zero of g is all
        # round-off. It has a pole only if q has one.
        for inner in extract_type(numerator, Division):
            if inner.ufl_operands[1] == denominator:
                return is_removable(inner, divisor, u)

    random = np.random.default_rng(0)
    terminals = extract_type(quotient, (Coefficient, fd.Constant, SpatialCoordinate))
    given = {item: random.uniform(1, 2, item.ufl_shape) for item in sorted(terminals, key=str)}
    whole, below = Evaluator.of(quotient, given), Evaluator.of(divisor, given)
    if whole is None or below is None:
        return False
    zeros = list(_zeros(lambda x: below(given | {u: x})))
    return bool(zeros) and all(_is_bounded(lambda x: whole(given | {u: x}), *z) for z in zeros)


def _zeros(curve: Curve) -> Iterator[tuple[float, float]]:
    """Yield the centre and the width of a short interval round each change of sign."""
    for left, right in _brackets(curve, SAMPLES):
        for _ in range(4):  # to about six digits, which keeps clear of round-off
            left, right = next(_brackets(curve, np.linspace(left, right, 33)), (left, right))
        yield (left + right) / 2, right - left


def _brackets(curve: Curve, points: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the neighbours among `points` at which `curve` has opposite signs, skipping zeros."""
    signs = np.sign(curve(points))
    points, signs = points[abs(signs) == 1], signs[abs(signs) == 1]
    return ((points[i], points[i + 1]) for i in np.flatnonzero(np.diff(signs)))


def _is_bounded(curve: Curve, centre: float, width: float) -> bool:
    near, far = (abs(curve(centre + np.array([-d, d]))) for d in (width, DISTANCE_RATIO * width))
    # A quotient that vanishes on a whole side is switched off, perhaps by our arbitrary values.
    is_on = abs(curve(SAMPLES)) > 0
    is_on_both_sides = is_on[centre > SAMPLES].any() and is_on[centre < SAMPLES].any()
    return bool(is_on_both_sides and near.max() <= np.sqrt(DISTANCE_RATIO) * far.max() < np.inf)
