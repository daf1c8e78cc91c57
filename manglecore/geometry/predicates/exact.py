"""The slow path of `crossings`: the same questions, answered in double-double.

Ties are broken by shrinking each cap by its own pseudo-random angle, between `SHRINK` / 2 and `SHRINK`. Circles that
touch, coincide or share a point then do so no longer, by a margin some 1e11 times the rounding error here. Every
answer is therefore true of one and the same set of caps, and the answers cannot contradict one another.

The arithmetic is not exact: it is good to about 1e-31. An answer could be wrong if the shrunk caps were themselves that
close to a tie, which for caps that were tied is a chance of about 1e-11.
"""

import math

from manglecore._runtime.jit import inner
from manglecore.geometry.caps import Cap, sine_radius
from manglecore.geometry.hashing import fraction, mixed_cap
from manglecore.geometry.predicates.doubledouble import (
    Wide,
    WideVector,
    minus,
    over,
    plus,
    root,
    times,
    two_sum,
    wide_cross,
    wide_dot,
    wide_scale,
    wide_subtract,
)

# Far above double-double's rounding (1e-32), and far below anything that float64 can show (1e-16). In radians.
SHRINK = 2e-20

# Where one thing lies with respect to a cap.
OUTSIDE, CROSSES, INSIDE = -1, 0, 1

# The point where the first cap's circle, walked with its inside to the left, leaves the second cap.
Corner = tuple[Cap, Cap]

_ONE, _TWO, _HALF = (1.0, 0.0), (2.0, 0.0), (0.5, 0.0)


@inner
def _shrunk(cap: Cap) -> tuple[WideVector, Wide]:
    """Return the unit axis and |cm| of a cap after its shrinking."""
    axis = (cap[0], 0.0), (cap[1], 0.0), (cap[2], 0.0)
    excess = minus(wide_dot(axis, axis), _ONE)[0]
    # 1 / sqrt(1 + x) = 1 - x / 2 + 3 x^2 / 8, and the next term is below 1e-45.
    unit = wide_scale(two_sum(1.0, excess * (0.375 * excess - 0.5)), axis)
    angle = 0.5 * SHRINK * (1.0 + fraction(mixed_cap(1, cap)))
    # cm = 1 - cos(radius) changes by sin(radius) times the angle. A complement shrinks as its circle grows.
    return unit, two_sum(abs(cap[3]), -math.copysign(angle * sine_radius(cap), cap[3]))


@inner
def exact_corner(corner: Corner) -> tuple[int, WideVector]:
    """Return where the first cap's circle lies in the second cap and, if it `CROSSES`, the corner's position.

    `crossings.cross_circles` has the derivation.
    """
    a, b = corner
    swapped = abs(b[3]) < abs(a[3])
    small, large = (b, a) if swapped else (a, b)
    axis, cm = _shrunk(small)
    other, other_cm = _shrunk(large)
    other_sign = math.copysign(1.0, large[3])
    if wide_dot(axis, other)[0] < 0.0:
        other, other_cm, other_sign = wide_scale((-1.0, 0.0), other), minus(_TWO, other_cm), -other_sign
    step = wide_subtract(other, axis)
    normal = wide_cross(axis, step)
    sine_squared, versine = wide_dot(normal, normal), times(_HALF, wide_dot(step, step))
    height = minus(_ONE, cm)
    offset = plus(minus(cm, other_cm), times(height, versine))
    discriminant = minus(times(times(cm, minus(_TWO, cm)), sine_squared), times(offset, offset))
    if discriminant[0] <= 0.0:
        if swapped:
            offset = plus(minus(other_cm, cm), times(minus(_ONE, other_cm), versine))
        return (INSIDE if offset[0] * (small[3] if swapped else other_sign) < 0.0 else OUTSIDE), axis
    side = math.copysign(1.0, small[3]) * (other_sign if swapped else -other_sign)
    along = wide_scale(over(offset, sine_squared), wide_cross(axis, normal))
    across = wide_scale(times((side, 0.0), over(root(discriminant), sine_squared)), normal)
    return CROSSES, wide_subtract(wide_subtract(wide_scale(height, axis), along), across)


@inner
def exactly_contains(cap: Cap, corner: Corner) -> bool:
    """Say whether a corner lies in a cap."""
    axis, cm = _shrunk(cap)
    chord = wide_subtract(exact_corner(corner)[1], axis)
    return (minus(cm, times(_HALF, wide_dot(chord, chord)))[0] > 0.0) == (cap[3] > 0.0)


@inner
def exactly_ahead(cap: Cap, start: Corner, end: Corner) -> bool:
    """Say whether `end` comes less than half a turn after `start`, along a cap's circle."""
    axis, _ = _shrunk(cap)
    p, q = exact_corner(start)[1], exact_corner(end)[1]
    return wide_dot(axis, wide_cross(wide_subtract(p, axis), wide_subtract(q, p)))[0] * cap[3] > 0.0
