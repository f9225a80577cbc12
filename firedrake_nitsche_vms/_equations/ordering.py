"""Cut equations into groups that can be solved one after another, and solve them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import compress
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy.sparse import csgraph

from .._common.copies import Input, assign, copies_of
from .._common.watch import inputs
from .._solvers import SolveInfo
from . import newton, tape
from .group import Equation, Group
from .mixed import Configured, Mixed


class Equations:
    """Equations that are solved again and again, in place.

    `options` and `prefix` hand them to Firedrake's solver. `direct` asks ours for LU.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        options: dict[str, Any] | None = None,
        prefix: str | None = None,
        direct: bool = False,
    ) -> None:
        self.unknowns = [equation.unknown for equation in equations]
        configured = bool(options) or prefix is not None
        parts = [equations] if configured else in_order(equations)
        self.groups = [Group(part, direct) for part in parts]
        self._solvers = [GroupSolver(group, options or {}, prefix) for group in self.groups]

    @no_annotations
    def solve(self, persist: bool = True) -> list[SolveInfo]:
        """Solve each group, off the tape. After an error the unknowns hold the last iterate."""
        try:
            return [solver.solve(persist) for solver in self._solvers]
        finally:  # in parallel, PETSc frees nothing until it is asked
            PETSc.garbage_cleanup(self.unknowns[0].comm)

    def record(self, solution: Sequence[np.ndarray]) -> None:
        """Put on the tape that a solve from the present values gives `solution`, and write it."""
        by_unknown = dict(zip(self.unknowns, solution, strict=True))
        for group, solver in zip(self.groups, self._solvers, strict=True):
            tape.record(solver.mixed, [by_unknown[u] for u in group.unknowns], solver.replay)


def in_order(equations: Sequence[Equation]) -> list[list[Equation]]:
    """Return the sets of equations that hold each other's unknowns, each after those it needs.

    In A + B → C, the product is then a linear problem of its own, and so is each link of a chain.
    """
    held = [set(inputs(equation.residual)) for equation in equations]
    needs = np.array([[other.unknown in items for other in equations] for items in held])
    _, labels = csgraph.connected_components(needs, connection="strong")
    earlier = {label: set(labels[needs[labels == label].any(axis=0)]) - {label} for label in labels}
    order = TopologicalSorter(earlier).static_order()
    return [list(compress(equations, labels == label)) for label in order]


class GroupSolver:
    """Solves one group, by our methods or with the user's options, and again for the tape."""

    def __init__(self, group: Group, options: dict[str, Any], prefix: str | None) -> None:
        self._group, self._options, self._prefix = group, options, prefix

    def solve(self, persist: bool = True) -> SolveInfo:
        """Check the data, and solve."""
        self._group.check()
        if not self._options and self._prefix is None:
            return newton.solve(self._group, persist)
        info = self._configured.solve()
        self._group.check()
        return info

    @no_annotations
    def replay(self, values: Mapping[Input, Input]) -> fd.Function:
        """Return the solution for other values of all that the mixed form holds."""
        twin, copies = self._twin
        parts = values[self.mixed.function].subfunctions
        values = {**values, **dict(zip(self._group.unknowns, parts, strict=True))}
        for item, copy in copies.items():
            assign(copy, values[item])
        twin.solve()
        solution = fd.Function(self.mixed.function.function_space())
        for part, u in zip(solution.subfunctions, self._group.unknowns, strict=True):
            part.dat.data_wo[:] = copies[u].dat.data_ro
        return solution

    @cached_property
    def mixed(self) -> Mixed:
        """The group as one form."""
        return Mixed(self._group)

    @cached_property
    def _configured(self) -> Configured:
        return Configured(self.mixed, self._group.is_linear, self._options, self._prefix)

    @cached_property
    def _twin(self) -> tuple["GroupSolver", dict[Input, Input]]:
        """The same solver on copies of all data, so that a replay leaves the user's alone."""
        group = self._group
        copies = copies_of(inputs(*(equation.residual for equation in group.equations)))
        twin = Group([equation.replaced(copies) for equation in group.equations], group.direct)
        return GroupSolver(twin, self._options, self._prefix), copies
