"""The state at the start of a time step, and the record of where the last step ended."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from ufl.classes import Expr

from .._backend.assembly import FunctionalAssembler
from .._common.changes import inputs, mark_as_written
from .._common.copies import Input, assign, copies_of, dependents_of, differ, number_in
from .._common.notices import SolverWarning, warn
from .._common.parallel import anywhere
from .._forms.weak_form import TimeDerivatives
from .amount import State, Storage


@dataclass(frozen=True)
class EndOfStep:
    """Where the last time step left the field `u`. Its problem keeps this between calls."""

    u: fd.Function
    t: Input
    time: float
    #: The time at which the step evaluated its data. If the data jump at `time`, it is just before.
    time_of_data: float
    #: Copies of the fields, and of all that their stored amounts depend on.
    state: Mapping[Input, Input]

    def is_now(self, t: Input) -> bool:
        """Return whether `t` is the variable that the step advanced, and has not changed since."""
        return t is self.t and number_in(t) == self.time

    def is_solution_in(self, phi: Expr) -> bool:
        """Return whether `phi` depends on a Function with the values at which the step ended."""
        fields = [part for item in inputs(phi) for part in item.subfunctions]
        return any(
            isinstance(field, fd.Function)
            and not anywhere(self.u.comm, differ(field, self.state[self.u]))
            for field in fields
        )


@contextmanager
def data_of_last_step(step: EndOfStep | None, phi: Expr) -> Iterator[None]:
    """If `phi` is the result of `step`, set t for a while to the time of that step's data.

    At a discontinuity in time the two times differ. A flux with the Dirichlet data from the other
    side of the jump would be far off, because Nitsche's penalty magnifies the mismatch.
    """
    at_a_jump = step and step.time != step.time_of_data and step.is_now(step.t)
    if not (step and at_a_jump and step.is_solution_in(phi)):
        yield
        return
    assign(step.t, step.time_of_data)
    try:
        yield
    finally:
        assign(step.t, step.time)


class StepStart:
    """Copies of the fields at the start of a step, and of the data in their stored amounts.

    The copies of the data date from the end of the previous step. If the user changes a porosity
    between two steps, the next step therefore conserves the stored mass, and the concentration
    changes.
    """

    def __init__(self, fields: Sequence[Storage], t: Input) -> None:
        self.fields, self.t = fields, t
        self.unknowns = [field.u for field in fields]
        self.comm = self.unknowns[0].comm
        items = dict.fromkeys(item for field in fields for item in field.inputs)
        self.state = copies_of(items)
        self._all_inputs = set(inputs(*(entry.value for field in fields for entry in field.data)))
        #: Those inputs of the data that tell the time: t, and the row of each `time_series`.
        self._clock = [item for item in (t, *dependents_of(t)) if item in self._all_inputs]
        moving = {*self._clock, *self.unknowns}
        self._data = [item for item in items if item not in moving]
        #: Whether a stored amount depends on t, or on another field than its own.
        self._depends_on_others = any(
            item in moving and item is not field.u for field in fields for item in field.inputs
        )
        nonlinear = any(field.amount is not None and not field.is_linear for field in fields)
        #: False if each stored amount is its field times a factor that is constant during a step.
        self.amounts_vary = self._depends_on_others or nonlinear

    def reset(self, earlier_steps: Iterable[EndOfStep | None]) -> None:
        """Copy the present values, for a new call of `evolve`.

        If the call continues exactly where one of `earlier_steps` ended, take the data from that
        step. A run that is split into two calls then gives the same result as one call.
        """
        resumed: dict[Input, Input] = {}
        self._time_of_reset = number_in(self.t)
        for step in earlier_steps:
            if step and self._continues(step):
                known = [i for i in (*self._data, self.t) if i in self.state and i in step.state]
                changed = [i for i in known if anywhere(self.comm, differ(i, step.state[i]))]
                resumed |= {item: step.state[item] for item in changed}
        for item, copy in self.state.items():
            # Each step copies the unknowns again. A copy on the tape here would look to
            # `_prepare_for_checkpointing` like the user's own use of an earlier solution.
            with stop_annotating() if item in set(self.unknowns) else nullcontext():
                assign(copy, resumed.get(item, item))

    def copy(self, items: Iterable[Input]) -> None:
        """Copy the present values of these items."""
        for item in items:
            assign(self.state[item], item)

    def before_first_step(self) -> None:
        """Copy again what the user has set between the call of `evolve` and its first step.

        `evolve` returns a generator, so the user's code may run in between. Two things are copied.
        One is the time t, if it has changed, as when two runs share t and the other has gone first.
        The other is the data of a capacity that was zero everywhere at the call, since the user
        had evidently not yet given them their values.
        """
        mark_as_written(*self.state, *self._all_inputs)
        if self.t in self.state and number_in(self.t) != self._time_of_reset:
            self.copy([self.t])
        if not self.data_changed():
            return
        old_data = {item: self.state[item] for item in self._data}
        for field in self.fields:
            old_capacity = ufl.replace(field.capacity, old_data)
            if not FunctionalAssembler(field.measures.cells(abs(old_capacity))).assemble() > 0:
                self.copy(item for item in field.inputs if item in old_data)

    def before_step(self) -> None:
        """Copy the fields, which the user may have changed since the last step."""
        if annotate_tape():
            self._prepare_for_checkpointing()
        self.copy(self.unknowns)

    def time_of_data(self) -> float:
        """Return the time in the stored amounts at the start. At a jump it is just before t."""
        return number_in(self.state.get(self.t, self.t))

    def use_time(self, t: Input) -> bool:
        """Advance `t` from now on and return True, unless the forms would have to change."""
        if t is not self.t and (self.t in self._all_inputs or t in self._all_inputs):
            return False
        self.t = t
        return True

    @property
    def data_depend_on_time(self) -> bool:
        """Whether t appears in any of the data."""
        return self.t in self._all_inputs

    def new_state(self) -> State:
        """Return new copies of the unknowns, and of t if any data depend on it."""
        return copies_of([*self.unknowns, *self._clock])

    def weighted_change(
        self, field: Storage, weights: Iterable[Any], states: Iterable[State]
    ) -> Expr:
        """Return Σⱼ weightⱼ ΔSⱼ, for the changes of `field`'s amount from here to `states`."""
        parts = zip(weights, states, strict=True)
        return sum(weight * field.change(state, self.state) for weight, state in parts)

    def time_derivatives(
        self, field: Storage, rates: Mapping[fd.Function, Expr]
    ) -> TimeDerivatives:
        """Return what the equation of `field` needs, given the `rates` of all stored amounts."""
        capacities = {f.u: f.capacity for f in self.fields}
        return TimeDerivatives(rates[field.u], rates, capacities)

    def values(self) -> list[np.ndarray]:
        """Return copies of the fields' present values."""
        return [u.dat.data_ro.copy() for u in self.unknowns]

    def write(self, values: Sequence[np.ndarray]) -> None:
        """Give the fields these values. The tape does not see this."""
        for u, part in zip(self.unknowns, values, strict=True):
            u.dat.data_wo[:] = part

    def data_changed(self) -> bool:
        """Return whether the user has changed the data of a stored amount since the last step."""
        return anywhere(self.comm, [differ(item, self.state[item]) for item in self._data])

    def storage_is_fixed(self) -> bool:
        """Return whether each stored amount is one function of its field throughout this step."""
        return not self._depends_on_others and not self.data_changed()

    def storage_is_proportional(self) -> bool:
        """Return whether each stored amount is one multiple of its field throughout this step."""
        return all(field.is_linear for field in self.fields) and self.storage_is_fixed()

    def _continues(self, step: EndOfStep) -> bool:
        if not step.is_now(self.t) or step.u not in self.state:
            return False
        return not anywhere(self.comm, differ(step.u, step.state[step.u]))

    def _prepare_for_checkpointing(self) -> None:
        """Make sure that this step reads no value that an earlier step of the tape has made.

        The Revolve schedule clears such values before it reverses a step, and Firedrake then
        silently differentiates at the latest value instead. So our copies are made anew in each
        step. For the user's own fields we can only warn.
        """
        for item, copy in self.state.items():
            if item not in set(self.unknowns) and isinstance(copy, fd.Function):
                assign(copy, copy.copy(deepcopy=True))
        tape = get_working_tape()
        variables = [u.block_variable for u in self.unknowns]
        if tape.latest_checkpoint < math.inf and any(
            0 <= variable.creation_timestep < variable.last_use == tape.latest_timestep
            for variable in variables
        ):
            warn(
                "The solution of one step of the tape is used in the next, where a checkpoint "
                "schedule can make the gradient wrong. Loop over tape.timestepper(iter(range(n))), "
                "and call next(steps) first.",
                SolverWarning,
            )
