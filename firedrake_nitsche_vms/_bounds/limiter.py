"""Bring the result of each time step into its bounds, without changing the stored amount.

For the step's result u* and the stored amount S, the limiter solves

    (w, S(u) − S(u*)) + fluxes between neighbouring nodes = 0

by flux correction. Here w is the test function, and the fluxes are just those that keep u within
the bounds.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._backend.assembly import FunctionalAssembler
from .._backend.real_space import without_twins
from .._common.changes import inputs
from .._common.copies import StableConstant, assign, copies_of, differ
from .._common.log import logger
from .._common.notices import ResolutionWarning, WarnOnce
from .._common.parallel import anywhere
from .._forms.interface_terms import InterfaceSide
from .._forms.measures import total
from .._nonlinear import Equation, Equations, Group, GroupSolver
from .._storage import PRESENT, StepStart, Storage
from .arguments import Bounds, checked_bounds, joined_bounds
from .flux_correction import TotalOutOfBounds
from .iteration import BoundedNewton
from .totals import amount_scales, limit_conserving_total, lost_amounts, total_is_kept

#: A residual below this fraction of its terms counts as zero.
STEADY_TOLERANCE = 1e-9
#: Dropping an overshoot is worth a warning if it exceeds this fraction of the field's greatest
#: magnitude in the run, and of what its partners in the exchange store. Far smaller ones are usual
#: while a species dies out, and before it has arrived.
NEGLIGIBLE_OVERSHOOT = 1e-6

#: The amounts that the limiter took out of each field, by (field, marker). An amount with a marker
#: went through that interface into the next material. One with None was dropped.
Corrections = dict[tuple[fd.Function, int | None], float]


class Limiter:
    """Corrects the fields of `start` after each time step.

    It does not change the unknowns in the "R" space, or the fields that have no time derivative.
    """

    def __init__(self, start: StepStart) -> None:
        self._start = start
        self._storages = {f.u: f for f in start.fields if f.weak_form and not f.is_algebraic}
        self._weak_forms = {u: f.weak_form for u, f in self._storages.items() if f.weak_form}
        self._limits: dict[fd.Function, Bounds | None] = {}  # for the present step
        #: The fields whose loss would spoil a total, each with the unknowns that share that total.
        self._exchanging = _exchanging_fields(start.fields)
        self.reset()
        self._unlimited = copies_of(start.unknowns)
        #: The amount that a field receives through an interface, per unit area, when the material
        #: on the other side cannot store its total within its bounds.
        self._received = {
            (u, side.interface): StableConstant(0.0)
            for u, weak_form in self._weak_forms.items()
            for side in weak_form.interface_sides
        }
        self._solvers = Equations(
            [self._equation(storage) for storage in self._storages.values()]
        ).solvers
        self._newton = {
            solver.group: BoundedNewton(solver.group, keep_balance=True) for solver in self._solvers
        }

    def reset(self) -> None:
        """Prepare for a new run, which gives its own warnings."""
        self._once = WarnOnce()
        #: The greatest magnitude of each exchanging field on this rank, at the start of any step.
        self._greatest = dict.fromkeys(self._exchanging, 0.0)

    def apply(
        self, bounds: Sequence[Any], backward_euler: Callable[[], None], times: Sequence[float]
    ) -> Corrections:
        """Bring the fields, which have just taken a step, within their entries of `bounds`.

        The other arguments are needed only if a total lies beyond a bound. `backward_euler` takes
        the same step again by that scheme, and `times` are those at which the step read its data.
        """
        for u, copy in self._unlimited.items():
            assign(copy, u)
        for received in self._received.values():
            assign(received, 0.0)
        for storage, given in zip(self._start.fields, bounds, strict=True):
            self._limits[storage.u] = checked_bounds(given, storage.V)
        corrections: Corrections = {}
        for solver in self._solvers:
            group = solver.group
            try:
                self._limit(solver)
            except TotalOutOfBounds as error:
                limits = joined_bounds(group, self._limits)
                if limits is None or len(group.unknowns) > 1:
                    raise
                excess = self._saturate(group, limits, error, backward_euler, times)
                corrections[group.unknowns[0], None] = excess
        for u, _ in list(corrections):
            sides = self._weak_forms[u].interface_sides
            if sides:
                self._pass_to_neighbour(sides[0], corrections)
        if any(marker is not None for _, marker in corrections):  # that changed the neighbours
            for solver in self._solvers:
                if (
                    self._others_changed(solver.group)
                    and (solver.group.unknowns[0], None) not in corrections
                ):
                    self._limit(solver)
        self._warn_of_dropped_amounts(corrections)
        return corrections

    def _warn_of_dropped_amounts(self, corrections: Corrections) -> None:
        for u, greatest in self._greatest.items():
            self._greatest[u] = abs(self._start.state[u].dat.data_ro).max(initial=greatest)
        for (u, marker), amount in corrections.items():
            if marker is not None or u not in self._exchanging or self._once.has_warned(u):
                continue
            overshoot = abs(self._unlimited[u].dat.data_ro - u.dat.data_ro)
            greatest = u.comm.allreduce(self._greatest[u], op=MPI.MAX)
            if not anywhere(u.comm, overshoot > NEGLIGIBLE_OVERSHOOT * greatest):
                continue
            totals = [stored_total(partner).assemble() for partner in self._exchanging[u]]
            if abs(amount) > NEGLIGIBLE_OVERSHOOT * min(totals):
                self._once.warn(
                    f"A step took {u.name()} beyond its bound everywhere. The excess is dropped, "
                    "so the total of this field and the unknowns that it exchanges with has "
                    f"changed by {-amount:.3g}. Give a smaller dt or rtol.",
                    ResolutionWarning,
                    about=u,
                )

    def _limit(self, solver: GroupSolver) -> None:
        """Correct one group. The groups on which its stored amounts depend are already correct."""
        if self._others_changed(solver.group):
            solver.solve()  # restores the stored amounts, whether or not this group has bounds
        bounds = joined_bounds(solver.group, self._limits)
        if bounds is not None:
            limit_conserving_total(solver.group, self._newton[solver.group], bounds)

    def _others_changed(self, group: Group) -> bool:
        """Return whether we have changed another field on which the group's storage depends."""
        needed = {item for u in group.unknowns for item in self._storages[u].inputs}
        others = [u for u in self._storages if u in needed - set(group.unknowns)]
        return anywhere(self._start.comm, [differ(u, self._unlimited[u]) for u in others])

    def _equation(self, storage: Storage) -> Equation:
        """Return the equation that keeps the stored amount, plus what the interfaces pass on."""
        measures, w = storage.measures, fd.TestFunction(storage.V)
        forms = [storage.tested(storage.change(PRESENT, self._unlimited))]
        for side in self._weak_forms[storage.u].interface_sides:
            received = self._received[storage.u, side.interface]
            forms.append(measures.boundary(-received * w, (side.interface.marker,)))
        return Equation(storage.u, total(forms))

    def _pass_to_neighbour(self, side: InterfaceSide, corrections: Corrections) -> None:
        """Give the excess of one material to the next, so that it need not be dropped."""
        u, interface = side.unknown, side.interface
        v = interface.right if u is interface.left else interface.left
        if (v, None) in corrections or v not in self._storages:  # v is full too, or is algebraic
            return
        amount, measures = corrections.pop((u, None)), self._storages[v].measures
        area = fd.assemble(measures.boundary(fd.Constant(1), (interface.marker,)))
        received = self._received[v, interface]
        assign(received, float(received) + amount / area)
        group = next(group for group in self._newton if v in set(group.unknowns))
        infinite = np.full(group.layout.size, np.inf)
        bounds = joined_bounds(group, self._limits) or (-infinite, infinite)
        self._newton[group].iterate(bounds, partial(total_is_kept, group))
        corrections[u, interface.marker], corrections[v, interface.marker] = amount, -amount

    def _saturate(
        self,
        group: Group,
        bounds: Bounds,
        error: TotalOutOfBounds,
        backward_euler: Callable[[], None],
        times: Sequence[float],
    ) -> float:
        """Set a field to the bound that its total has passed, and return the excess.

        This is right only if the time scheme caused the overshoot, as a second-order scheme does
        while a domain fills up or is flushed out. Backward Euler does not overshoot. If its total
        passes the bound too, and the data push that way, `error` is raised.
        """
        (u,), bound = group.unknowns, error.violated_bound(bounds)
        if anywhere(u.comm, np.isinf(bound)):
            raise error
        saturated = {v: v.dat.data_ro.copy() for v in self._start.unknowns} | {u: bound}
        overshot = self._unlimited[u].dat.data_ro.copy()
        backward_euler()
        assign(self._unlimited[u], u)
        for v, values in saturated.items():
            v.dat.data_wo[:] = values
        excess_of_euler = lost_amounts(group)[0] * (1 if error.above_upper else -1)
        euler_overshoots = excess_of_euler > STEADY_TOLERANCE * amount_scales(group)[0]
        if euler_overshoots and self._data_push_beyond(u, error.above_upper, times):
            raise error
        self._unlimited[u].dat.data_wo[:] = overshot
        logger.info("The step overshot the total that the bounds allow for %s", group.name)
        return float(lost_amounts(group)[0])

    def _data_push_beyond(self, u: fd.Function, above_upper: bool, times: Sequence[float]) -> bool:
        """Return whether the data may take `u`, which is now at a bound everywhere, beyond it.

        They cannot if `u` began the step within its bounds, and if no node's rate points outwards
        while the other fields are within theirs (Nagumo's condition). The discretisation in space
        is then the cause: it can make even backward Euler overshoot by a little, either in `u` or
        in a field that feeds it. The test leaves out the terms of interfaces.
        """
        weak_form, start = self._weak_forms[u], self._start
        lower, upper = self._limits[u] or (-np.inf, np.inf)
        before = start.state[u].dat.data_ro
        if not start.storage_is_fixed() or anywhere(u.comm, (before < lower) | (before > upper)):
            return True
        present, pushes = start.values(), False
        for v, limits in self._limits.items():
            if limits:
                assign(v, np.clip(v.dat.data_ro, *limits))
        for time in times:
            assign(start.t, time)
            gains = fd.assemble(weak_form.linear_form()).dat.data_ro
            losses = fd.assemble(fd.action(weak_form.bilinear_form(), u)).dat.data_ro
            outwards = np.maximum(gains - losses if above_upper else losses - gains, 0)
            net, gross = u.comm.allreduce(np.array([outwards.sum(), abs(gains).sum()]))
            pushes |= bool(net > STEADY_TOLERANCE * gross)
        start.write(present)
        return pushes


def stored_total(storage: Storage) -> FunctionalAssembler:
    """Return an assembler of ∫ |S|."""
    return FunctionalAssembler(storage.measures.cells(abs(storage.content)))


def _exchanging_fields(storages: Sequence[Storage]) -> dict[fd.Function, list[Storage]]:
    """Return, by unknown, the numbers, walls or bulk that a source or boundary data link it to.

    Such a link nearly always moves an amount. One between two fields on one mesh often does not, as
    when a temperature sets a reaction rate.
    """
    exchanging: dict[fd.Function, list[Storage]] = {}
    for storage in storages:
        if storage.weak_form:
            terms = storage.weak_form.exchange_terms()
        else:  # a number, whose data are the terms of its equation
            terms = [entry.value for entry in storage.discretisation.data]
        linked = set(inputs(*map(without_twins, terms))) - {storage.u}
        for other in (other for other in storages if other.u in linked):
            are_fields = storage.weak_form and other.weak_form
            if not are_fields or other.V.mesh() is not storage.V.mesh():
                exchanging.setdefault(storage.u, []).append(other)
                exchanging.setdefault(other.u, []).append(storage)
    return exchanging
