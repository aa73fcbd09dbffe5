"""exp and log of vectors, right to 14 digits. numba's own are scalar."""

import math

from torchgpssm.compiled.jit import inlined
from torchgpssm.compiled.vectors import ROUNDER, Vector, binary_exponent, if_below, power_of_two

_LOG_2, _LOG2_E, _ROOT_2 = math.log(2), 1 / math.log(2), math.sqrt(2)
_SMALLEST_NORMAL, _LARGEST_SCALED = 2.0**-1022, 2.0**1022
LOG_2PI = math.log(2 * math.pi)


@inlined
def decay(x: Vector) -> Vector:
    """e^−x for |x| <= 708, as 2^n e^r with |r| <= log(2) / 2."""
    rounded = ROUNDER - x * _LOG2_E
    r = (ROUNDER - rounded) * _LOG_2 - x
    # Chebyshev's interpolant of degree 10, in two halves that need not wait for each other.
    r2 = r * r
    even = 0.0013888888932751 + r2 * (2.4801504014426906e-05 + r2 * 2.7626495546432196e-07)
    even = 1.0 + r2 * (0.5000000000000006 + r2 * (0.04166666666657239 + r2 * even))
    odd = 0.008333333385982784 + r2 * (0.00019841169871202734 + r2 * 2.76403468261385e-06)
    odd = 1.0000000000000069 + r2 * (0.16666666666553503 + r2 * odd)
    return (even + r * odd) * power_of_two(rounded)


@inlined
def relative_weight(shortfall: Vector) -> Vector:
    """e^−x for x >= 0. What would underflow gives zero, and so does NaN."""
    return if_below(shortfall, 708.0, decay(shortfall), 0.0)


@inlined
def log(x: Vector) -> Vector:
    """log x, as n log 2 + 2 atanh((m − 1) / (m + 1)) with x = 2^n m; NaN for x < 0."""
    n = binary_exponent(x * _ROOT_2) - ROUNDER
    m = x * power_of_two(ROUNDER - n)
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    even = 2.0 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    value = n * _LOG_2 + s * (even + s2 * odd)
    value = if_below(x, _LARGEST_SCALED, value, x * math.inf)
    return if_below(x, _SMALLEST_NORMAL, if_below(x, 0.0, math.nan, -math.inf), value)


@inlined
def tanh(x: Vector) -> Vector:
    """Right to 14 decimal places."""
    return 2.0 / (1.0 + decay(if_below(x, -20.0, -40.0, if_below(20.0, x, 40.0, 2.0 * x)))) - 1.0
