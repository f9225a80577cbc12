"""Assemble a problem, hand it to a solver, and keep what has not changed.

It offers `LinearSystem` for steady solves, with `configured` for the user's own options and `tape`
for adjoints; `Evolution` for time, which takes its steps by `stages` and `limiter`; and
`flux_density`.
"""

from .density import flux_density
from .steady import LinearSystem
from .time import Evolution

__all__ = ["Evolution", "LinearSystem", "flux_density"]
