"""The budget of one field, summed over the time steps."""

from collections.abc import Mapping

import numpy as np
from pyadjoint import no_annotations

from .._backend.assembly import FunctionalAssembler
from .._common.copies import assign, copies_of, differ
from .._common.parallel import anywhere
from .._global import GlobalDiscretisation
from .._storage import PRESENT, StepStart, Storage
from .budget import Budget, NumberRates, Rates


class CumulativeBudget:
    """Sums the amounts that each step produces, stores and lets out.

    The time scheme integrates the `rates` by its own formula, so the budget closes to round-off.
    Whatever the user adds to the field between steps counts as produced.
    """

    def __init__(self, storage: Storage, start: StepStart) -> None:
        self._start, discretisation = start, storage.discretisation
        self.rates: Rates | NumberRates
        if isinstance(discretisation, GlobalDiscretisation):
            self.rates = NumberRates(discretisation.rate)
        else:
            self.rates = Rates(discretisation.weak_form, storage.u)
        #: The fields as the last step left them, before any change by the user.
        self._after_last_step = copies_of(start.unknowns)

        integral, before_changes = storage.integral, start.state | self._after_last_step
        self._added_by_user = FunctionalAssembler(
            integral(storage.change(start.state, before_changes))
        )
        self._change_in_step = FunctionalAssembler(integral(storage.change(PRESENT, start.state)))
        amount = storage.content
        self._absolute_total = FunctionalAssembler(integral(abs(amount)))
        # If `storage.amount` is None and the capacity C is independent of u, the equation is in
        # advective form, with the term C ∂u/∂t. If C changes in time, as a water depth does, then
        # the fluid's own balance ∂C/∂t + div a = 0 makes C u the conserved quantity.
        # `Storage.change` lacks the term u ∂C/∂t, so we take differences of ∫ C u instead.
        is_advective = storage.amount is None and storage.is_linear
        self._total = FunctionalAssembler(integral(amount)) if is_advective else None
        self.reset()

    def reset(self) -> None:
        """Set all sums to zero, for a new call of `evolve`."""
        self._sums = np.zeros(self.rates.size)
        self._stored = self._dropped = self._initial_size = self._last_total = 0.0

    def before_first_step(self) -> None:
        """Record the amount that is stored at the start."""
        self._last_total = self._total.assemble() if self._total else 0.0
        self._initial_size = self._absolute_total.assemble()
        self._remember_fields()

    def add_step(self, integrals: np.ndarray, corrections: Mapping[int | None, float]) -> None:
        """Add a step that has just ended.

        `integrals` are the `rates` integrated over the step. `corrections` are the amounts that the
        limiter took out of the field. A key is the marker of the interface through which that
        amount left, or None for an amount that was dropped.
        """
        start = self._start
        changed = [differ(start.state[u], copy) for u, copy in self._after_last_step.items()]
        added = self._added_by_user.assemble() if anywhere(start.comm, changed) else 0.0
        self._sums += integrals + self.rates.as_production(added)
        for marker, amount in corrections.items():
            if marker is None:
                self._dropped += amount
            else:
                assert isinstance(self.rates, Rates)
                self._sums += self.rates.outflow(marker, amount)
        if self._total:
            amount = self._total.assemble()
            self._stored, self._last_total = self._stored + amount - self._last_total, amount
        else:
            self._stored += added + self._change_in_step.assemble()
        self._remember_fields()

    def budget(self) -> Budget:
        """Return the budget so far."""
        return self.rates.budget(self._sums, self._stored, self._dropped, self._initial_size)

    @no_annotations
    def _remember_fields(self) -> None:
        for u, copy in self._after_last_step.items():
            assign(copy, u)
