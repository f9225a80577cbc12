"""The user's PETSc options, split into those that change a solve and those that only observe it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from firedrake.petsc import PETSc

from .._solvers import checked_options

#: Matches options such as ``snes_monitor``, ``ksp_converged_reason`` and ``ksp_view``.
OBSERVING = re.compile(
    r"(^|_)(monitor|view|converged_(reason|rate)|compute_(singular|eigen)values)(_|$)"
)


@dataclass(frozen=True)
class SolverOptions:
    """`solver_parameters` and `options_prefix`. Two equal instances configure the same solver."""

    #: The options that choose or tune an algorithm.
    algorithm: dict[str, Any] = field(default_factory=dict)
    #: The options that only print.
    monitors: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    #: The options under `prefix` in PETSc's global database, which may change between solves.
    prefixed_options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, parameters: Mapping[str, Any] | None, prefix: str | None = None
    ) -> "SolverOptions":
        """Return the options for the user's arguments, or raise if they have the wrong type."""
        given = checked_options(parameters)
        monitors = {key: value for key, value in given.items() if OBSERVING.search(key)}
        algorithm = {key: value for key, value in given.items() if key not in monitors}
        prefixed_options = {}
        if prefix is not None:
            database = PETSc.Options().getAll()
            prefixed_options = {
                key: value for key, value in database.items() if key.startswith(prefix)
            }
        return cls(algorithm, monitors, prefix, prefixed_options)

    @property
    def is_automatic(self) -> bool:
        """Whether the choice of all algorithms is left to us."""
        return not self.algorithm and self.prefix is None

    @property
    def is_matrix_free(self) -> bool:
        """Whether the user has asked that no matrix be assembled."""
        return self.value("mat_type") == "matfree"

    @property
    def asks_for_snes(self) -> bool:
        """Whether the options need PETSc's nonlinear solver, and not just its linear one.

        A prefix does, since ``snes_`` options may be set under it on the command line.
        """
        tunes_snes = any(key.startswith("snes_") for key in self.algorithm)
        return tunes_snes or self.is_matrix_free or self.prefix is not None

    @property
    def linear_monitors(self) -> dict[str, Any]:
        """The monitors for the linear solves within our own Newton's method."""
        return {key: value for key, value in self.monitors.items() if not key.startswith("snes_")}

    def value(self, name: str, default: Any = None) -> Any:
        """Return the user's value of an option. One under the prefix wins, as in Firedrake."""
        return self.prefixed_options.get(f"{self.prefix}{name}", self.algorithm.get(name, default))

    def prints(self, name: str) -> bool:
        """Return whether the user has given the monitor `name`, or one that begins with it."""
        return any(key.startswith(name) for key in self.monitors)
