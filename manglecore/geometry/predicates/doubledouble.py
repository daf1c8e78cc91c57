"""Double-double arithmetic: a number is the unevaluated sum of two floats, good to about 1e-32 of its size.

A sum is good to 1e-32 of its larger term, however much cancels. `plus`, `minus`, `times`, `over` and `root` act on
such *wide* numbers, and the `wide_` functions on vectors of three.
"""

import math
from typing import Any

from numba import float64
from numba.extending import intrinsic

from manglecore._runtime.jit import inner

Wide = tuple[float, float]
WideVector = tuple[Wide, Wide, Wide]


def _fma(_context: Any, a: Any, b: Any, c: Any) -> Any:
    return float64(float64, float64, float64), lambda context, builder, signature, args: builder.fma(*args)


fma: Any = intrinsic(_fma)  # a * b + c, rounded once


@inner
def two_sum(a: float, b: float) -> Wide:
    """Return a + b rounded, and what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@inner
def two_product(a: float, b: float) -> Wide:
    """Return a b rounded, and what the rounding lost."""
    product = a * b
    return product, fma(a, b, -product)


@inner
def plus(a: Wide, b: Wide) -> Wide:
    high, low = two_sum(a[0], b[0])
    return two_sum(high, low + (a[1] + b[1]))


@inner
def minus(a: Wide, b: Wide) -> Wide:
    return plus(a, (-b[0], -b[1]))


@inner
def times(a: Wide, b: Wide) -> Wide:
    high, low = two_product(a[0], b[0])
    return two_sum(high, low + (a[0] * b[1] + a[1] * b[0]))


@inner
def over(a: Wide, b: Wide) -> Wide:
    """Divide in float64, and correct that by the remainder."""
    guess = a[0] / b[0]
    return two_sum(guess, minus(a, times(b, (guess, 0.0)))[0] / b[0])


@inner
def root(a: Wide) -> Wide:
    """Take the square root of a positive number in float64, and correct it by one step of Newton's method."""
    guess = math.sqrt(a[0])
    return two_sum(guess, 0.5 * minus(a, two_product(guess, guess))[0] / guess)


@inner
def wide_subtract(a: WideVector, b: WideVector) -> WideVector:
    return minus(a[0], b[0]), minus(a[1], b[1]), minus(a[2], b[2])


@inner
def wide_scale(factor: Wide, a: WideVector) -> WideVector:
    return times(factor, a[0]), times(factor, a[1]), times(factor, a[2])


@inner
def wide_dot(a: WideVector, b: WideVector) -> Wide:
    return plus(plus(times(a[0], b[0]), times(a[1], b[1])), times(a[2], b[2]))


@inner
def wide_cross(a: WideVector, b: WideVector) -> WideVector:
    return (
        minus(times(a[1], b[2]), times(a[2], b[1])),
        minus(times(a[2], b[0]), times(a[0], b[2])),
        minus(times(a[0], b[1]), times(a[1], b[0])),
    )
