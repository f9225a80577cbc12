"""One Runge-Kutta step, written in differences of the stored amount S.

Let ΔSⱼ be the change of S from the start of the step to stage j. The time derivative at stage i is
then Σⱼ (A⁻¹)ᵢⱼ ΔSⱼ / dt. Summed over the stages, the equations conserve S exactly, even where S is
nonlinear in the field.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyadjoint import annotate_tape
from ufl.classes import Expr

from .._common.copies import Input, StableConstant, assign
from .._nonlinear import Equation, Equations, SolverOptions, Work
from .._storage import PRESENT, State, StepStart, Storage
from .discontinuities import TimeSpan
from .history import History
from .schemes import Scheme
from .stage_equations import Solve, Stage, StageEquations

#: The degree of the polynomial that predicts a stage from the last steps.
PREDICTOR_DEGREE = 2


class Stages:
    """The base class. It has a `State` for each stage, and combines them into the result."""

    #: The equations that are solved for the stages.
    equations: Equations

    def __init__(self, start: StepStart, scheme: Scheme, states: list[State]) -> None:
        self._start, self._scheme, self._states = start, scheme, states
        self._fields, self._unknowns = start.fields, start.unknowns

    def take(self, span: TimeSpan, solve: Solve, history: History | None = None) -> list[Stage]:
        """Take the fields across `span`, and leave t at its end, or just before a jump there."""
        self._start.before_step()
        stages = self._solve_stages(span, solve, history)
        assign(self._start.t, span.time(1))
        if not self._scheme.ends_on_a_stage or not self._scheme.is_diagonal:
            self._finish(span, solve)
        return stages

    def _solve_stages(self, span: TimeSpan, solve: Solve, history: History | None) -> list[Stage]:
        raise NotImplementedError

    def _finish(self, span: TimeSpan, solve: Solve) -> None:
        """Combine the stages node by node. Then project, if that has not conserved S."""
        for u in self._unknowns:
            terms = [self._start.state[u], *(state[u] for state in self._states)]
            if not annotate_tape():  # NumPy is much faster than UFL here
                terms = [term.dat.data_ro for term in terms]
            first, parts = terms[0], zip(self._result_weights, terms[1:], strict=True)
            assign(u, sum((float(d) * (term - first) for d, term in parts if d), first))
        if not self._scheme.ends_on_a_stage and not self._start.storage_is_proportional():
            solve(self._projection, None)

    @cached_property
    def _result_weights(self) -> np.ndarray:
        """d = bᵀA⁻¹, for which ΔS = Σ dⱼ ΔSⱼ."""
        if self._scheme.ends_on_a_stage:
            return np.eye(len(self._states))[-1]
        return self._scheme.b @ self._scheme.inverse

    @cached_property
    def _projection(self) -> Equations:
        """The L2 projection that gives the result the stored amount ΔS = Σ dⱼ ΔSⱼ."""
        weights, equations = [1.0, *map(float, -self._result_weights)], []
        for field in self._fields:
            misfit = self._start.weighted_change(field, weights, [PRESENT, *self._states])
            equations.append(Equation(field.u, field.tested(misfit)))
        return Equations(equations)

    def _stage(self, span: TimeSpan, i: int) -> Stage:
        time, weight = span.time(self._scheme.c[i]), self._scheme.b[i] * span.length
        return Stage(time, weight, self._start.values())

    def _save_present_values(self, state: State) -> None:
        for item, copy in state.items():
            assign(copy, item)


class DiagonallyImplicit(Stages):
    """Stages that are solved one after another, all by the same `stage_equations`.

    For s stages, `stage_equations` must have at least s − 1 earlier states.
    """

    def __init__(self, stage_equations: StageEquations, scheme: Scheme) -> None:
        start, count = stage_equations.start, len(scheme.b)
        states = [*stage_equations.earlier_states[: count - 1], start.new_state()]
        super().__init__(start, scheme, states)
        self.stage_equations, self.equations = stage_equations, stage_equations.equations

    def _solve_stages(self, span: TimeSpan, solve: Solve, history: History | None) -> list[Stage]:
        assert self._scheme.inverse is not None
        # The earlier states have the weight zero at first, but a NaN in one would still spread.
        for state in self.stage_equations.earlier_states:
            self._save_present_values(state)
        degree = min(len(history.points) - 1, PREDICTOR_DEGREE) if history else 0
        stages = []
        for i, row in enumerate(self._scheme.inverse / span.length):
            fraction = self._scheme.c[i]
            assign(self._start.t, span.time(fraction))
            self.stage_equations.set_weights(row[i], row[:i])
            if history and degree > 0:
                guess = history.extrapolate(degree, fraction * span.length)
            else:
                guess = self._start.values()
            self.stage_equations.solve(solve, guess)
            if i < len(row) - 1 or not self._scheme.ends_on_a_stage:
                self._save_present_values(self._states[i])
            stages.append(self._stage(span, i))
        return stages


class FullyImplicit(Stages):
    """Stages that are solved together, each in its own copies of the Functions and of t."""

    def __init__(
        self, start: StepStart, scheme: Scheme, options: SolverOptions, work: Work
    ) -> None:
        super().__init__(start, scheme, [start.new_state() for _ in scheme.b])
        self._dt = StableConstant(1.0)
        equations = [self._equation(f, i) for i in range(len(scheme.b)) for f in self._fields]
        is_coupled = bool(np.triu(scheme.A, 1).any())  # coupled stages need LU
        self.equations = Equations(equations, options, direct=is_coupled, work=work)

    def _equation(self, field: Storage, i: int) -> Equation:
        assert self._scheme.inverse is not None
        start, weights = self._start, list(map(float, self._scheme.inverse[i]))
        rates = {
            f.u: start.weighted_change(f, weights, self._states) / self._dt for f in self._fields
        }
        derivatives = start.time_derivatives(field, rates)
        return field.discretisation.equation(field.u, derivatives).replaced(self._states[i])

    def _solve_stages(self, span: TimeSpan, solve: Solve, history: History | None) -> list[Stage]:
        assign(self._dt, span.length)
        for state, fraction in zip(self._states, self._scheme.c, strict=True):
            assign(self._start.t, span.time(fraction))
            self._check()
            self._first_guess(state)
        solve(self.equations, None)
        stages = []
        for i, fraction in enumerate(self._scheme.c):
            assign(self._start.t, span.time(fraction))
            for u in self._unknowns:
                u.assign(self._value(u, i, span.length))
            self._check()
            stages.append(self._stage(span, i))
        return stages

    def _first_guess(self, state: State) -> None:
        self._save_present_values(state)

    def _value(self, u: Input, i: int, dt: Any) -> Expr:
        """Return the value of the field `u` at stage `i`."""
        return self._states[i][u]

    def _check(self) -> None:
        for field in self._fields:
            field.check()


class WithExplicitStage(FullyImplicit):
    """Stages of a scheme whose A has no inverse. Their unknowns are the derivatives ∂u/∂t.

    ∂S/∂t then follows from the chain rule, which conserves S only if it is proportional to u.
    """

    def _equation(self, field: Storage, i: int) -> Equation:
        state = self._states[i]
        values = {u: self._value(u, i, self._dt) for u in self._unknowns}
        rates = {f.u: f.capacity * state[f.u] for f in self._fields}
        equation = field.discretisation.equation(
            field.u, self._start.time_derivatives(field, rates)
        )
        return replace(equation.replaced({**state, **values}), unknown=state[field.u])

    def _first_guess(self, state: State) -> None:
        if self._start.data_changed() or self._start.amounts_vary:
            raise ValueError(
                "This scheme has an explicit stage, and cannot conserve a storage or a capacity "
                "that is nonlinear or changes. Leave out scheme, or take RadauIIA."
            )
        if self._start.t in state:
            assign(state[self._start.t], self._start.t)
        for u in self._unknowns:
            state[u].zero()

    def _value(self, u: Input, i: int, dt: Any) -> Expr:
        return self._advanced(u, self._scheme.A[i], dt)

    def _finish(self, span: TimeSpan, solve: Solve) -> None:
        for u in self._unknowns:
            u.assign(self._advanced(u, self._scheme.b, span.length))

    def _advanced(self, u: Input, row: np.ndarray, dt: Any) -> Expr:
        """Return the value of `u` at the start, plus dt Σⱼ rowⱼ times its derivative at stage j."""
        parts = zip(row, self._states, strict=True)
        return sum((float(a) * dt * state[u] for a, state in parts if a), self._start.state[u])


def stages_for(
    start: StepStart, scheme: Scheme, options: SolverOptions, work: Work, earlier_states: int = 0
) -> Stages:
    """Return the stages that suit `scheme`. BDF may need more `earlier_states` than they do."""
    if scheme.inverse is None:
        return WithExplicitStage(start, scheme, options, work)
    if not scheme.is_diagonal:
        return FullyImplicit(start, scheme, options, work)
    equations = StageEquations(start, max(len(scheme.b) - 1, earlier_states), options, work)
    return DiagonallyImplicit(equations, scheme)
