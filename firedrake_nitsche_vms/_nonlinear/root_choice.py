"""Choose between the roots on the two sides of a pole of the data.

The sink −Vu / (K + u) has a pole at u = −K, and the equations have a second, unphysical root beyond
it. But a denominator may also be meant to change its sign, and an unresolved front may undershoot
past the pole. So there are up to three attempts:

1. A few of Newton's iterations that ignore the poles. If they cross none, the solve is done.
2. The strategies, with steps that stop short of the poles.
3. If those fail, the strategies without that constraint, and a warning if they cross a pole.
"""

from collections.abc import Sequence
from contextlib import suppress

from .._common.errors import FAILURES
from .._common.log import logger
from .._common.notices import FormulationWarning, warn
from .._solvers import SolveInfo
from .group import Group
from .poles import Poles
from .strategies import ALL_STRATEGIES, BRIEF_NEWTON, Strategy, try_in_turn

#: An undershoot that is stopped just short of a pole turns the sink into a strong source. The root
#: beyond the pole is preferred if it has smaller sources where it is negative, by this factor. The
#: overshoot of the default time scheme alone can make the ratio 1 + √2.
SOURCE_RATIO = 3


def solve_near_poles(
    group: Group, first: Sequence[Strategy], strategies: Sequence[Strategy], poles: Poles
) -> tuple[SolveInfo, bool]:
    """Solve, and return also whether the chosen root lies beyond a pole.

    The strategies in `first` come before Newton's method in the first attempt.
    """
    start, beyond = group.values, None
    poles.record_signs()
    with suppress(*FAILURES):
        unconstrained = try_in_turn(group, [*first, *BRIEF_NEWTON])
        if not poles.crossed():
            return unconstrained, False
        logger.info("Newton's method crossed a pole of the data for %s", group.name)
        beyond, sources_beyond = group.values, poles.sources_where_negative()

    group.values = start
    try:
        constrained = try_in_turn(group, strategies if beyond is None else ALL_STRATEGIES, poles)
    except FAILURES:
        if beyond is None and strategies is BRIEF_NEWTON:
            raise
        group.values = start if beyond is None else beyond
        info = try_in_turn(group, strategies)
        return info, warn_if_crossed(poles)
    if beyond is None:
        return constrained, False

    sources = poles.sources_where_negative()  # by field, as each has its own units
    if (sources < sources_beyond).any() or (sources <= SOURCE_RATIO * sources_beyond).all():
        return constrained, False
    group.values = beyond
    return unconstrained, True


def warn_if_crossed(poles: Poles) -> bool:
    """Warn if the present values lie beyond a pole, and return whether they do."""
    crossed = poles.crossed()
    if crossed:
        warn(
            "A denominator in the data has changed its sign between the initial guess and the "
            "solution. Beyond a pole, such as u = −K in u / (K + u), a solution is not physical: "
            "write K + abs(u), or start closer to the solution.",
            FormulationWarning,
        )
    return crossed
