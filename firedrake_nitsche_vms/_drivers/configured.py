"""Firedrake's own solver, for options that the user gave."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.classes import Form

from .._common.parallel import anywhere
from .._common.watch import Watch
from .._equations import keep_matrix
from .._solvers import Assembled, SolveInfo


class ConfiguredSolver:
    """A LinearVariationalSolver that keeps its matrix for as long as that is up to date."""

    def __init__(
        self, bilinear: Form, linear: Form, options: dict[str, Any], prefix: str | None
    ) -> None:
        self._settings = settings(options, prefix)
        self._u = fd.Function(bilinear.arguments()[0].function_space())
        self._problem = fd.LinearVariationalProblem(bilinear, linear, self._u)
        self._solver = fd.LinearVariationalSolver(
            self._problem, solver_parameters=options, options_prefix=prefix
        )
        self._watch = Watch(self._u.function_space().mesh(), bilinear)

    def has(self, options: dict[str, Any], prefix: str | None) -> bool:
        """Return whether this solver was set up as a new one would be."""
        return self._settings == settings(options, prefix)

    def solve(self, phi: fd.Function, check: Callable[[Assembled], None]) -> SolveInfo:
        """Solve into `phi`, and `check` each new matrix that has entries."""
        changed = self._watch.changed()
        keep_matrix(self._problem, not changed)
        self._u.zero()
        self._solver.solve()
        snes = self._solver.snes
        assembled = snes.getIterationNumber() > 0  # Newton's method may be content with zero
        matrix = snes.getJacobian()[0]
        if changed and assembled and matrix.getType().endswith("aij"):
            check(Assembled(matrix))
        if anywhere(self._u.comm, ~np.isfinite(self._u.dat.data_ro)):
            raise fd.ConvergenceError("The solver returned NaN; try other solver_parameters.")
        if assembled:
            self._watch.accept()
        phi.assign(self._u)
        name = f"{snes.ksp.getType()} + {snes.ksp.pc.getType()}"
        return SolveInfo(name, snes.getLinearSolveIterations())


def settings(options: dict[str, Any], prefix: str | None) -> tuple[Any, ...]:
    """Return all that configures a solver, with the options from the command line."""
    given = PETSc.Options().getAll() if prefix is not None else {}
    return dict(options), prefix, {k: v for k, v in given.items() if k.startswith(prefix)}
