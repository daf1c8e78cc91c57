"""<RR> from the mask's harmonics (Hamilton & Tegmark 2004, section 5.3).

Cut off sharply, the series rings at every angle with the cusp that RR has at 0. So its upper half is tapered to
nothing, which confines the error to the cusps themselves.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Complexes, Floats
from manglecore.measure.correlation.pairing import Pairing
from manglecore.measure.harmonics import harmonics

# The error is estimated from the most that the sum changes when the series is cut to these shares of its length.
# That change is the error itself at a kink, the worst feature that RR has, and was within 1.4 times of it at the
# worst angles of two real surveys.
SHORTER = (0.45, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9)
SAFETY = 2.0


def series_sums(pairing: Pairing, lmax: int, theta: Floats, cumulative: bool) -> tuple[Floats, Floats]:
    """Return RR, or its integral over sin(theta) dtheta from 0, and the estimated errors, by row and separation."""
    degrees = np.arange(lmax + 1)
    tapers = _taper(degrees[:, None] / (lmax * np.array([1, *SHORTER])))
    values, errors = [], []
    # On one thread, since each would need the memory of a whole transform.
    for first, second in pairing.transforms(lambda polygons: harmonics(polygons, lmax)):
        terms: NDArray[Any] = math.tau * _cross_power(first, second, lmax)[:, None] * tapers
        if cumulative:
            terms = np.polynomial.legendre.legint(-terms, lbnd=1)
        sums = np.polynomial.legendre.legval(np.cos(theta), terms)
        values.append(sums[0])
        errors.append(SAFETY * np.abs(sums[1:] - sums[0]).max(axis=0))
    return np.array(values), np.array(errors)


def _cross_power(first: Complexes, second: Complexes, lmax: int) -> Floats:
    """Return, for each l, the sum over all m of one set of harmonics times the conjugate of another."""
    power, start = np.zeros(lmax + 1), 0
    for m in range(lmax + 1):
        row = slice(start, start + lmax + 1 - m)
        power[m:] += (2 if m else 1) * (first[row] * second[row].conj()).real
        start = row.stop
    return power


def _taper(x: Floats) -> Floats:
    """Fall from 1 at x = 1/2 to 0 at x = 1, with three continuous derivatives."""
    t = np.clip(2 * x - 1, 0, 1)
    return 1 - t**4 * (35 - t * (84 - t * (70 - 20 * t)))
