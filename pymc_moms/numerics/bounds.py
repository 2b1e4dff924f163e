"""A smooth map from the real line onto an interval, which is the identity away from its ends.

    x = lower + width · (softplus((y − lower) / width) − softplus((y − upper) / width))

Unlike a logarithm, it leaves a linear relation between coefficients linear wherever the bound does
not bite. Either end may be infinite.
"""

import math

from pymc_moms.numerics.jit import inline, kernel


@inline
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def unconstrain(x: float, lower: float, upper: float, width: float) -> float:
    """The point y of the real line that maps to x."""
    below, above = -math.expm1((lower - x) / width), -math.expm1((x - upper) / width)
    return x + width * (math.log(below) - math.log(above))


@kernel
def constrain(y: float, lower: float, upper: float, width: float) -> tuple[float, float, float]:
    """The point x of the interval, the Jacobian dx/dy, and the log Jacobian's derivative in y."""
    a, b = (y - lower) / width, (upper - y) / width
    if a < min(b, 1.0):  # From the nearer end, or the distance to it is lost in rounding.
        x = lower + width * (_softplus(a) - _softplus(-b))
    elif b < 1.0:
        x = upper - width * (_softplus(b) - _softplus(-a))
    else:
        x = y + width * (_softplus(-a) - _softplus(-b))
    below, above = 1 / (1 + math.exp(-a)), 1 / (1 + math.exp(-b))
    return x, -math.expm1((lower - upper) / width) * below * above, (above - below) / width
