"""The least conductance of a wall, for a κ(φ) that vanishes short of the wall's value.

Nitsche's penalty holds κ at the solution's value. For κ = φ, the field φ = 0 would then satisfy the
equations whatever the wall's data are, and a small κ(0) would let them in late.
"""

import ufl
from ufl.classes import Expr

from .geometry import largest

#: The share of the penalty that is guaranteed. A κ that varies by less than its inverse is let be.
SHARE = 0.25
#: The values that count, as shares of the way to the wall's. There κ may vanish, or be infinite.
ON_THE_WAY = (0.5, 0.999)


def least_conductance(penalty: Expr, u: Expr, value: Expr) -> Expr:
    """Return a share of the greatest `penalty` between `u` and `value`, at the same gradient."""
    gradient = {ufl.grad(u): ufl.grad(u)}
    between = [ufl.replace(penalty, gradient | {u: u + s * (value - u)}) for s in ON_THE_WAY]
    return SHARE * largest(between)
