"""Bring each time step back into its bounds, without changing the total."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyadjoint import annotate_tape
from ufl.classes import Expr

from .._common.watch import Watch
from .._inputs.bounds import checked_bounds
from .._method.formulation import Formulation
from .._solvers import Assembled, BalancedSolver, Bounds, TotalOutOfBounds


class Limiter:
    """Solves M u + S (v − u) = M u* with u = clip(v), for the step's result u*."""

    def __init__(self, problem: Formulation, capacity: Expr, bounds: Any) -> None:
        self._problem, self._bounds = problem, bounds
        u, w = fd.TrialFunction(problem.V), fd.TestFunction(problem.V)
        mass = problem.measures.cells(capacity * u * w)
        self._assembler = get_assembler(mass, mat_type="aij")
        self._watch = Watch(problem.V.mesh(), mass)
        self._matrix: Any = None
        self._solver: Any = None

    @classmethod
    def unless_unbounded(
        cls, problem: Formulation, capacity: Expr, bounds: Any
    ) -> "Limiter | None":
        """Return a limiter if there are bounds, having checked them."""
        if checked_bounds(bounds, problem.V) is None:
            return None
        if annotate_tape():
            raise ValueError(
                "Steps with bounds cannot be differentiated; pause_annotation() first."
            )
        return cls(problem, capacity, bounds)

    def apply(self, u: fd.Function, before: np.ndarray) -> None:
        """Correct `u`, which had the values `before` at the start of the step."""
        bounds = checked_bounds(self._bounds, self._problem.V)
        assert bounds
        if self._watch.changed():
            self._matrix = self._assembler.assemble(tensor=self._matrix)
            dimension = self._problem.V.mesh().topological_dimension
            self._solver = BalancedSolver(Assembled(self._matrix.petscmat), dimension)
            self._watch.accept()
        mass = self._solver.matrix
        values = u.dat.data_ro.copy()
        try:
            self._solver.solve(mass.times(values), values, bounds)
        except TotalOutOfBounds as error:
            self._solver.require_room(mass.times(before), before, bounds)
            values = self._saturated(bounds, error)
        u.dat.data_wo[:] = values

    def _saturated(self, bounds: Bounds, error: TotalOutOfBounds) -> np.ndarray:
        """Return the bound that the total has passed, if only the scheme took it there.

        A scheme of second order overshoots while a domain fills up or is flushed out. The data are
        to blame only if they would go on pushing once the bound is reached.
        """
        problem, sign = self._problem, 1 if error.too_much else -1
        full = fd.Function(problem.V)
        full.dat.data_wo[:] = bounds[error.too_much]
        w = fd.TestFunction(problem.V)
        gains, losses = (
            fd.assemble(form).dat.data_ro
            for form in (problem.linear_form(), problem.operator(full, w))
        )
        push, size = problem.V.comm.allreduce(
            np.array([sign * np.sum(gains - losses), np.sum(abs(gains) + abs(losses))])
        )
        if push > 1e-9 * size:
            raise error
        return full.dat.data_ro
