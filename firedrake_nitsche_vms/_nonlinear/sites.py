"""Recognise the false root at which the sites of a wall are more than full, and leave it.

A wall with the coverage s binds a species c at the rate k c (1 − s). That rate is also positive
where c < 0 and s > 1, and the equations of a long time step can have a root there. Newton's method
is drawn to it from c = 0, because the rate does not saturate when it is linearised there. From a
guess for c that is too high, the linearised wall saturates too early, which is safe.

`branch` does this job for species that share their nodes. Here the rate is a boundary flux, and the
coverage is a field on the wall or a number. That unknown may also be the free sites, 1 − s. This
heuristic is ours.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Form

from .._backend.assembly import FunctionalAssembler
from .._common.copies import StableConstant, assign, number_in
from .._common.errors import FAILURES
from .._common.log import logger
from .._common.notices import SolverWarning, WarnOnce
from .._common.parallel import anywhere, value_range
from .._solvers import SolveInfo
from .equation import Equation
from .group import Group

#: Sites count as overfull beyond this fraction of their capacity.
OVERFILL = 1e-3
#: The second guess for a species is this many times its greatest magnitude so far in the solve.
HIGH_GUESS = 2


class SiteGuard:
    """Checks the roots of a group in which a boundary flux depends on a possible coverage."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._places = dict(zip(group.unknowns, group.layout.places, strict=True))
        coverages = {e.unknown: _possible_coverages(e, group.equations) for e in group.equations}
        self._coverages = {u: others for u, others in coverages.items() if others}
        #: The greatest value that each coverage has had at the start of a solve.
        self._peaks = {s: StableConstant(0.0) for others in coverages.values() for s in others}
        self._once = WarnOnce()

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self._once = WarnOnce()
        for peak in self._peaks.values():
            assign(peak, 0.0)

    def solve(self, solve: Callable[[bool], SolveInfo]) -> SolveInfo:
        """Call `solve`, and again from a higher guess if it has found overfull sites.

        The argument of `solve` says whether it must start from the present values, and not from a
        prediction. If the second root is no better, keep the first one and warn.
        """
        if not self._coverages or self._once.has_warned():
            return solve(False)
        group, layout = self._group, self._group.layout
        for s, peak in self._peaks.items():
            assign(peak, max(number_in(peak), value_range(s.comm, s.dat.data_ro)[1]))
        # A field that starts mainly negative is not a concentration.
        candidates = [u for u in self._coverages if sum(value_range(u.comm, u.dat.data_ro)) >= 0]
        start, info = group.values, solve(False)
        if not (species := self._at_false_root(candidates)):
            return info
        names, first_root = ", ".join(u.name() for u in species), group.values
        logger.info("The sites that bind %s are overfull; solving from a higher guess", names)
        high = HIGH_GUESS * layout.joined(layout.maxima(np.maximum(abs(start), abs(first_root))))
        group.values = start
        for u in species:
            u.dat.data_wo[:] = high[self._places[u]]
        try:
            second_info = solve(True)
            if not self._at_false_root(candidates):
                return second_info
        except FAILURES as error:
            logger.info("The solve from the higher guess failed: %s", error)
        group.values = first_root
        self._once.warn(
            f"{names} is negative beside sites that are more than full. If it is a concentration, "
            "this solution is not physical: take shorter steps, or start closer to the solution.",
            SolverWarning,
        )
        return info

    def _at_false_root(self, fields: list[fd.Function]) -> list[fd.Function]:
        """Return those of `fields` that are negative beside overfull sites.

        A kernel is compiled only for a field that is negative somewhere.
        """
        negative = [u for u in fields if anywhere(u.comm, u.dat.data_ro < 0)]
        return [u for u in negative if self._overfull_areas[u].assemble() > 0]

    @cached_property
    def _overfull_areas(self) -> dict[fd.Function, FunctionalAssembler]:
        equations = (e for e in self._group.equations if e.unknown in self._coverages)
        return {e.unknown: FunctionalAssembler(self._overfull_area(e)) for e in equations}

    def _overfull_area(self, equation: Equation) -> Form:
        """Return the area of the boundary on which the field is negative and its sites overfull.

        There the influx rises with the field, although it falls with it on an empty wall.
        """
        u, integrals = equation.unknown, []
        peaks = {s: self._peaks[s] for s in self._coverages[u]}
        for part in _boundary_sources(equation).integrals():
            slope = expand_derivatives(ufl.diff(part.integrand(), u))
            if set(peaks) & set(extract_coefficients(slope)):
                # The wall is empty where a coverage is zero, or where free sites are at their peak.
                at_zero = ufl.replace(slope, dict.fromkeys(peaks, fd.Constant(0)))
                when_empty = ufl.min_value(at_zero, ufl.replace(slope, peaks))
                is_overfull = ufl.And(when_empty < 0, slope > -OVERFILL * when_empty)
                indicator = ufl.conditional(ufl.And(u < 0, is_overfull), 1, 0)
                integrals.append(part.reconstruct(integrand=indicator))
        return Form(integrals)


def _boundary_sources(equation: Equation) -> Form:
    return Form([part for part in equation.sources.integrals() if part.integral_type() != "cell"])


def _possible_coverages(own: Equation, equations: Sequence[Equation]) -> list[fd.Function]:
    """Return the numbers and the fields on walls on which the boundary fluxes of `own` depend."""
    dimension = own.space.mesh().topological_dimension
    present = extract_coefficients(_boundary_sources(own))
    return [
        e.unknown
        for e in equations
        if e.unknown in present
        and (e.is_global or e.space.mesh().topological_dimension < dimension)
    ]
