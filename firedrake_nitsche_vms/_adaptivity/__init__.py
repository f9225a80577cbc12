"""Error control for one number that the user wants: a flux or a functional.

`goal` holds that number. `estimate` weighs the residual with the `enriched` dual solution,
and adds what `hidden` layers hold of the goal. `refinement` makes the next mesh, from the `walls`
that need layers and a `plan` on arrays. `loop` repeats both until the estimate is small and can be
trusted.
"""

from .estimate import ErrorEstimate, estimate_error
from .loop import AdaptiveResult, solve_adaptively

__all__ = ["AdaptiveResult", "ErrorEstimate", "estimate_error", "solve_adaptively"]
