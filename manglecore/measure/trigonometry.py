"""Sines and cosines without branches or library calls, so that loops over points are vectorised."""

import math

import numpy as np

from manglecore.jit import inner

# Taylor coefficients, highest first. Within 45 degrees the first term left out is below 5e-17.
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(7, 0, -1))
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
_DEGREE = math.pi / 180.0


@inner
def sincos_degrees(angle: float) -> tuple[float, float]:
    """Return the sine and cosine, within 2e-16, of an angle below 1e15 degrees. Right angles give exact results."""
    quarters = np.rint(angle * (1.0 / 90.0))
    x = (angle - 90.0 * quarters) * _DEGREE  # the subtraction is exact
    q = x * x
    s, c = _SINE, _COSINE
    sine = x + x * q * ((((((s[0] * q + s[1]) * q + s[2]) * q + s[3]) * q + s[4]) * q + s[5]) * q + s[6])
    cosine = 1.0 + q * (((((((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]) * q + c[5]) * q + c[6]) * q + c[7])
    quarters -= 4.0 * np.rint(0.25 * quarters)  # now from -2 to 2
    along, across = 1.0 - abs(quarters), quarters * (2.0 - abs(quarters))  # their cosine and sine
    return sine * along + cosine * across, cosine * along - sine * across
