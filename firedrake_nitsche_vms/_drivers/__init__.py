"""Assemble a steady, linear problem, hand it to a solver, and keep what has not changed.

It offers `LinearSystem`, with `configured` for the user's own options; `flux_density`; and the
`Budget` with its `Rates`.
"""

from .budget import Budget, Rates, integrator
from .density import flux_density
from .steady import LinearSystem

__all__ = ["Budget", "LinearSystem", "Rates", "flux_density", "integrator"]
