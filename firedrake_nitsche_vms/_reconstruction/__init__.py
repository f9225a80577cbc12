"""The fitted model's solution with its layers put back, as a UFL expression.

`sheets` cuts the walls at their corners, `layers` extends each into the domain, `clearing` takes
them out of the solution, and `composition` adds them back whole. It offers `reconstruct`.
"""

from .composition import reconstruct

__all__ = ["reconstruct"]
