"""Keep the nodal values of a solution between a lower and an upper bound. This is not in the paper.

- `arguments` turns the user's ``bounds`` into arrays.
- `inequality` and `flux_correction` each solve one linear system within bounds. The first solves a
  variational inequality, which does not conserve the field. The second does conserve it.
- `iteration` applies either of them to nonlinear equations. `SteadySolver` calls this module.
- `limiter` corrects the result of a time step, and `totals` makes that correction conserve a stored
  amount that is nonlinear in the field.
- `wall_scale` keeps a tolerance from following the noise that this correction leaves on a wall.
"""

from .arguments import Bounds, checked_bounds, joined_bounds, refuse_tape
from .flux_correction import TotalOutOfBounds
from .iteration import BoundedNewton, solve_within_bounds
from .limiter import Corrections, Limiter
from .wall_scale import WallScales

__all__ = [
    "BoundedNewton",
    "Bounds",
    "Corrections",
    "Limiter",
    "TotalOutOfBounds",
    "WallScales",
    "checked_bounds",
    "joined_bounds",
    "refuse_tape",
    "solve_within_bounds",
]
