"""Polynomials of degree four in a parameter s, which runs from -1 to 1. A pair of them is a curve in a plane."""

from manglecore._runtime.jit import inner

Quartic = tuple[float, float, float, float, float]  # the coefficients of 1, s, ..., s^4

_MAX_STEPS = 60  # by then, halving alone has used every digit of s
_LAST_STEP = 1e-9  # Newton's method leaves an error of about the square of its last step


@inner
def quartic_through(a: float, b: float, c: float, d: float, e: float) -> Quartic:
    """Return the quartic that has the given values at s = -1, -1/2, 0, 1/2 and 1."""
    even, odd = 0.5 * ((a - c) + (e - c)), 0.5 * (e - a)
    fourth, third = (4.0 * even - 8.0 * ((b - c) + (d - c))) / 3.0, 4.0 * (odd - (d - b)) / 3.0
    return c, odd - third, even - fourth, third, fourth


@inner
def line_through(a: float, e: float) -> Quartic:
    """Return the straight line that has the given values at s = -1 and 1."""
    return 0.5 * (a + e), 0.5 * (e - a), 0.0, 0.0, 0.0


@inner
def value_at(p: Quartic, s: float) -> float:
    return p[0] + s * (p[1] + s * (p[2] + s * (p[3] + s * p[4])))


@inner
def derivative(p: Quartic) -> Quartic:
    return p[1], 2.0 * p[2], 3.0 * p[3], 4.0 * p[4], 0.0


@inner
def solve(p: Quartic, value: float, low: float, high: float, is_rising: bool) -> float:
    """Return where a quartic, which only rises or only falls from `low` to `high`, takes a value, or comes nearest."""
    excess, slope, s = (p[0] - value, p[1], p[2], p[3], p[4]), derivative(p), low
    for _ in range(_MAX_STEPS):
        found = value_at(excess, s)
        if found == 0.0:
            break
        low, high = (low, s) if (found > 0.0) == is_rising else (s, high)
        step = -found / value_at(slope, s)
        if low <= s + step <= high:
            s += step
            if abs(step) < _LAST_STEP:
                break
        elif low == high:
            break
        else:
            s = 0.5 * (low + high)
    return s


@inner
def turns_at_most_once(p: Quartic, negligible: float) -> bool:
    """Say whether the slope or the curvature surely keeps its sign, or else any further turn is negligible."""
    first, second, third, fourth = abs(p[1]), abs(p[2]), abs(p[3]), abs(p[4])
    keeps_slope = first > 2.0 * second + 3.0 * third + 4.0 * fourth
    return keeps_slope or 2.0 * second > 6.0 * third + 12.0 * fourth or third + fourth <= negligible


@inner
def turning_point(p: Quartic) -> float:
    """Return where a quartic that turns at most once does so, or 1 if it does not."""
    slope = derivative(p)
    first, last = value_at(slope, -1.0), value_at(slope, 1.0)
    return solve(slope, 0.0, -1.0, 1.0, last > 0.0) if first * last < 0.0 else 1.0


@inner
def _about(p: Quartic, s: float) -> tuple[float, float, float, float]:
    """Return the coefficients of the first to fourth powers of the distance from s."""
    second, third = p[2] + s * (3.0 * p[3] + 6.0 * s * p[4]), p[3] + 4.0 * s * p[4]
    return value_at(derivative(p), s), second, third, p[4]


@inner
def sliver(x: Quartic, y: Quartic, low: float, high: float) -> float:
    """Return the area between part of a curve and its chord: positive if the curve turns left.

    With h half the part's range, and t measured from its middle, the curve's odd terms r1 t + r3 t^3 run along the
    chord, and its even ones r2 (t^2 - h^2) + r4 (t^4 - h^4) leave it. The area is the integral of even x d(odd).
    """
    h = 0.5 * (high - low)
    (x1, x2, x3, x4), (y1, y2, y3, y4), q = _about(x, low + h), _about(y, low + h), h * h
    middle = 1.6 * (x1 * y4 - y1 * x4) + 0.8 * (x3 * y2 - y3 * x2)
    return h * q * (4.0 / 3.0 * (x1 * y2 - y1 * x2) + q * (middle + q * (8.0 / 7.0) * (x3 * y4 - y3 * x4)))
