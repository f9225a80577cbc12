"""Assemble a problem, hand it to a solver, and keep what has not changed.

It offers `LinearSystem` for steady solves, and `flux_density`. `configured` runs the user's own
options, and `tape` records a solve for adjoints.
"""

from .density import flux_density
from .steady import LinearSystem

__all__ = ["LinearSystem", "flux_density"]
