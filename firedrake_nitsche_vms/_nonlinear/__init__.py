"""Solve weak equations, linear or not, for the Functions that they depend on.

Nothing in this folder knows the terms of the equations, or whether they belong to a time step.

- `equation` defines the input: a residual form and its unknown.
- `solver` is the entry point. It splits the equations into groups that can be solved one after
  another, and solves each group by our methods, or by `firedrake_solvers` if the user's `options`
  ask for that.
- `group`, `layout` and `jacobian` present a group as arrays and one matrix. If the group has
  unknown numbers, that matrix is `bordered`, and is solved by `elimination`.
- `strategies` lists the nonlinear methods in the order in which they are tried. All of them end in
  `newton`. `branch`, `sites` and `poles` keep Newton's method away from roots that are not
  physical, and `root_choice` decides between the roots on the two sides of a pole. `removable`
  tells which quotients have none.
- `simplified_newton` comes first in time steps, where a good guess and an old Jacobian are at hand.
- `tape` records a solve for `firedrake.adjoint`, and `work` counts assemblies and factorisations.
"""

from .elimination import Elimination
from .equation import Equation, LinearEquation
from .group import Group
from .jacobian import Jacobian
from .layout import UNDERFLOW
from .options import SolverOptions
from .simplified_newton import Prediction
from .solver import Equations, GroupSolver
from .tape import record_linear, with_frozen_constants
from .work import Work

__all__ = [
    "UNDERFLOW",
    "Elimination",
    "Equation",
    "Equations",
    "Group",
    "GroupSolver",
    "Jacobian",
    "LinearEquation",
    "Prediction",
    "SolverOptions",
    "Work",
    "record_linear",
    "with_frozen_constants",
]
