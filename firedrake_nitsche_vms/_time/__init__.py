"""Time stepping, for one field or many.

It offers `Evolution`, the `loop` over the steps, and the `Steps` that it returns. The loop cuts a
step at its `switches`, and further by the `tolerance`. The `stages` of one of the `schemes`
difference the `storage`. The `limiter` keeps the bounds and the `totals`, and the `ledger`
the budget.
"""

from .loop import Evolution, Steps
from .storage import Species

__all__ = ["Evolution", "Species", "Steps"]
