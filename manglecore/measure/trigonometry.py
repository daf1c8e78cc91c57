"""Trigonometry in degrees without branches or library calls, so that loops over points are vectorised."""

import math

import numpy as np

from manglecore._runtime.jit import inner

# Taylor coefficients after the first, in eights. In the ranges used, what is left out is below 1e-17.
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(1, 9))
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(1, 9))
_ARCTANGENT = tuple(tuple((-1.0) ** k / (2 * k + 1) for k in range(first, first + 8)) for first in (1, 9, 17))
_DEGREE = math.pi / 180.0
_TAN_22_5 = math.sqrt(2.0) - 1.0


@inner
def _series(c: tuple[float, ...], q: float) -> float:
    """Return c[0] q + ... + c[7] q^8. The terms are paired so that few steps wait for another."""
    q2 = q * q
    return q * ((c[0] + c[1] * q + q2 * (c[2] + c[3] * q)) + q2 * q2 * (c[4] + c[5] * q + q2 * (c[6] + c[7] * q)))


@inner
def sincos_degrees(angle: float) -> tuple[float, float]:
    """Return the sine and cosine, within 2e-16, of an angle below 1e15 degrees. Right angles give exact results."""
    quarters = np.rint(angle * (1.0 / 90.0))
    x = (angle - 90.0 * quarters) * _DEGREE  # the subtraction is exact
    sine, cosine = x + x * _series(_SINE, x * x), 1.0 + _series(_COSINE, x * x)
    quarters -= 4.0 * np.rint(0.25 * quarters)  # now from -2 to 2
    along, across = 1.0 - abs(quarters), quarters * (2.0 - abs(quarters))  # their cosine and sine
    return sine * along + cosine * across, cosine * along - sine * across


@inner
def atan2_degrees(y: float, x: float) -> float:
    """Return the direction of (x, y), from -180 to 180 degrees, within 5e-14 degrees. The origin gives 0."""
    steep = abs(y) > abs(x)
    low, high = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    middle = low > _TAN_22_5 * high  # then measure from 45 degrees
    top, bottom = (low - high, low + high) if middle else (low, high)
    t = top / (bottom if bottom > 0.0 else 1.0)
    q = t * t
    q8 = (q * q) * (q * q) * ((q * q) * (q * q))
    series = _series(_ARCTANGENT[0], q) + q8 * (_series(_ARCTANGENT[1], q) + q8 * _series(_ARCTANGENT[2], q))
    angle = (t + t * series) * (1.0 / _DEGREE) + (45.0 if middle else 0.0)
    angle = 90.0 - angle if steep else angle
    return math.copysign(180.0 - angle if x < 0.0 else angle, y)
