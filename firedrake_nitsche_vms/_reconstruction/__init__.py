"""The fitted model's solution with its layers put back, as a UFL expression.

`walls` collects the facets that have a layer, and `corners` splits them into smooth walls.
`closest` finds each node's closest point on a wall, and `detours` lengthens the way there where a
slot lies between. `layers` builds exp(−λd) on both, `clearing` takes the layers out of the
solution, and `composition` adds them back whole. It offers `reconstruct`.
"""

from .composition import reconstruct

__all__ = ["reconstruct"]
