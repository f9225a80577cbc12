"""The equations for one implicit stage, which serve diagonally implicit schemes and BDF alike.

Their time derivative is w (S − S₀) + Σⱼ wⱼ (Sⱼ − S₀). S is the stored amount at the unknown values,
S₀ is that at the start of the step, and the Sⱼ are those at some earlier states. A scheme only sets
the weights and those states, so a change of step size or of order compiles nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common.copies import StableConstant, assign
from .._nonlinear import Equations, Prediction, SolverOptions, Work
from .._storage import PRESENT, State, StepStart

#: A callback that solves some equations or, for the tape, records their known solution.
Solve = Callable[[Equations, Prediction | None], Any]

#: The last Jacobian is tried again while the weight w has changed by less than this fraction.
MAX_WEIGHT_CHANGE = 0.05


@dataclass(frozen=True)
class Stage:
    """One solved stage."""

    time: float
    #: The length of time for which the stage's rates count in a budget.
    weight: float
    values: list[np.ndarray]
    #: For BDF, a budget also adds `carried[j]` times its amounts from the j-th last step.
    carried: tuple[float, ...] = ()


class StageEquations:
    """The equations of all fields, in the user's Functions and t, and `count` earlier states."""

    def __init__(self, start: StepStart, count: int, options: SolverOptions, work: Work) -> None:
        self.start = start
        self.earlier_states = [start.new_state() for _ in range(count)]
        self._weights = [StableConstant(0.0) for _ in range(1 + count)]
        self._leading_weight = self._weight_of_jacobian = 0.0
        equations, states = [], [PRESENT, *self.earlier_states]
        rates = {f.u: start.weighted_change(f, self._weights, states) for f in start.fields}
        for field in start.fields:
            mass_coefficient = self._weights[0] * field.capacity
            derivatives = start.time_derivatives(field, rates)
            equations.append(
                field.discretisation.equation(field.u, derivatives, mass_coefficient, field.check)
            )
        self.equations = Equations(equations, options, work=work)

    def set_weights(self, leading: float, earlier: Sequence[float]) -> None:
        """Set w, and the first few wⱼ. The others are zero."""
        self._leading_weight, given = leading, [leading, *earlier]
        for i, weight in enumerate(self._weights):
            assign(weight, given[i] if i < len(given) else 0.0)

    def write(self, state: State, values: Sequence[np.ndarray], time: float) -> None:
        """Give one of the earlier states these nodal values and this time."""
        for u, part in zip(self.start.unknowns, values, strict=True):
            assign(state[u], part)
        if self.start.t in state:
            assign(state[self.start.t], time)

    def steady_residuals(self) -> list[np.ndarray]:
        """Return the residuals without the time derivative, at the present values and t."""
        self.set_weights(0, [])
        for state in self.earlier_states:  # a NaN from a failed step would survive its zero weight
            for item, copy in state.items():
                assign(copy, item)
        for field in self.start.fields:
            field.discretisation.update()
        return self.equations.residuals()

    def solve(self, solve: Solve, guess: Sequence[np.ndarray]) -> None:
        """Solve with the present weights and t, from a `guess` for each field."""
        change = abs(self._leading_weight - self._weight_of_jacobian)
        keep_jacobian = change <= MAX_WEIGHT_CHANGE * self._leading_weight
        if not keep_jacobian:
            self._weight_of_jacobian = self._leading_weight
        values = dict(zip(self.start.unknowns, guess, strict=True))
        solve(self.equations, Prediction(values, keep_jacobian))
