"""Caps: an axis and cm = 1 - cos(radius), negated for the complement.

A cap means what its four numbers say once the axis is scaled, exactly, to unit length.

Each cap has one *canonical* form, in which its circle is written about the nearer pole (|cm| <= 1). Two canonical
caps share a circle if they differ at most in the sign of cm. Going to that form involves no rounding.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.vectors import Vector, distance_squared, separation

Cap = tuple[float, float, float, float]

WHOLE_CM, EMPTY_CM = 2.0, 0.0  # of the only two canonical caps that have no circle
WHOLE_SKY: Cap = (0.0, 0.0, 1.0, WHOLE_CM)
NOTHING: Cap = (0.0, 0.0, 1.0, EMPTY_CM)

# Normalising in float64 leaves |axis|^2 within 7e-16 of 1. Axes that good are kept as they are, bit for bit.
AXIS_LENGTH_ERROR = 1e-15
# A circle of smaller cm has a radius below 1.5e-18 rad, and counts as a point. Any other is 70 times larger than the
# angle by which `predicates.exact` shrinks it.
POINT_CM = 1e-36
# A hole of smaller cm, 15 arcmin in radius, is *small*: filling it in seldom changes where a polygon reaches.
SMALL_HOLE_CM = 1e-5
# Below this angle x, in radians, sin x = x (1 - x^2 / 6) rounds to x.
_SMALL_ANGLE = 1e-8


def with_unit_axes(caps: Floats) -> Floats:
    """Return caps whose axes are of unit length. A zero axis, as in `0 0 0 2`, becomes the north pole."""
    squares = np.einsum("ij,ij->i", caps[:, :3], caps[:, :3])
    rows = np.flatnonzero(~(np.abs(squares - 1.0) <= AXIS_LENGTH_ERROR))
    if len(rows):
        axes = caps[rows, :3]
        axes[~axes.any(axis=1), 2] = 1.0
        axes /= np.abs(axes).max(axis=1, keepdims=True)
        caps = caps.copy()
        caps[rows, :3] = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return caps


@inner
def cap_at(caps: Floats, i: int) -> Cap:
    return caps[i, 0], caps[i, 1], caps[i, 2], caps[i, 3]


@inner
def put_cap(caps: Floats, i: int, cap: Cap) -> None:
    caps[i, 0], caps[i, 1], caps[i, 2], caps[i, 3] = cap


@inner
def axis_of(cap: Cap) -> Vector:
    return cap[0], cap[1], cap[2]


@inner
def complement(cap: Cap) -> Cap:
    """Return the rest of the sky, for a cap that is neither whole nor empty."""
    return cap[0], cap[1], cap[2], -cap[3]


@inner
def canonical(cap: Cap) -> Cap:
    """Return the canonical form: `WHOLE_SKY`, `NOTHING`, or a cap with 0 < |cm| <= 1."""
    x, y, z, cm = cap
    if cm >= 2.0 or -POINT_CM < cm < 0.0:
        return WHOLE_SKY
    if cm <= -2.0 or abs(cm) < POINT_CM:
        return NOTHING
    # A great circle is as near to one pole as to the other: take the northern one.
    leading = z if z != 0.0 else (y if y != 0.0 else x)
    if abs(cm) > 1.0 or (abs(cm) == 1.0 and leading < 0.0):
        x, y, z, cm = -x, -y, -z, cm - math.copysign(2.0, cm)
    return x + 0.0, y + 0.0, z + 0.0, cm  # adding 0 turns -0 into 0


@kernel
def canonical_caps(caps: Floats) -> Floats:
    """Return each row's canonical form. Here a cap of 120 degrees becomes the outside of one of 60 degrees.

    >>> canonical_caps(np.array([[0.0, 0.0, 1.0, 1.5]])).tolist()
    [[0.0, 0.0, -1.0, -0.5]]
    """
    result = np.empty_like(caps)
    for i in range(len(caps)):
        put_cap(result, i, canonical(cap_at(caps, i)))
    return result


@inner
def same_circle(a: Cap, b: Cap) -> bool:
    """Say whether two canonical caps share their circle."""
    return a[0] == b[0] and a[1] == b[1] and a[2] == b[2] and abs(a[3]) == abs(b[3])


@inner
def contains(cap: Cap, point: Vector) -> bool:
    """Test a unit vector against a canonical cap. Exactly one of a cap and its complement holds each point.

    Chords are compared, not cosines, which round to 1 for radii below 1e-8 rad. The answer is right for points
    more than 2e-15 rad from the circle: the lengths of the two vectors move it by up to 1e-15 rad, and the five
    roundings in the squared chord by up to 6e-16 rad.
    """
    cm = cap[3]
    if cm == WHOLE_CM or cm == EMPTY_CM:
        return cm == WHOLE_CM
    return (0.5 * distance_squared(point, axis_of(cap)) <= abs(cm)) == (cm > 0.0)


@inner
def is_circle(cap: Cap) -> bool:
    """Say whether a cap has an edge: it is neither whole nor empty."""
    return 0.0 < abs(cap[3]) < 2.0


@inner
def is_small_hole(cap: Cap) -> bool:
    """Say whether a canonical cap is all the sky but a disc of less than 15 arcmin in radius."""
    return -SMALL_HOLE_CM < cap[3] < 0.0


@inner
def sine_radius(cap: Cap) -> float:
    """Return the radius of the cap's circle in its own plane."""
    return math.sqrt(abs(cap[3]) * (2.0 - abs(cap[3])))


@inner
def chord_radius(cap: Cap) -> float:
    """Return the straight distance from the axis to the circle."""
    return math.sqrt(2.0 * abs(cap[3]))


@inner
def angular_radius(cap: Cap) -> float:
    """Return the angle from the axis to the circle."""
    return 2.0 * math.asin(math.sqrt(0.5 * abs(cap[3])))


@inner
def depth(cap: Cap, point: Vector) -> float:
    """Return the angle from a point to a canonical cap's circle: positive inside the cap, negative outside."""
    return math.copysign(1.0, cap[3]) * (angular_radius(cap) - separation(point, axis_of(cap)))


@inner
def grown(cap: Cap, angle: float) -> Cap:
    """Move a canonical cap's circle outward by `angle`, or inward if that is negative. The result is canonical."""
    cm = cap[3]
    if cm == WHOLE_CM or cm == EMPTY_CM:
        return cap
    sign = math.copysign(1.0, cm)
    turn = sign * angle
    if abs(turn) < _SMALL_ANGLE:  # expand 1 - cos(radius + turn), since adding the angles would round the turn away
        rise = sine_radius(cap) * turn + 0.5 * (1.0 - abs(cm)) * turn * turn
        vanishes = sine_radius(cap) + turn <= 0.0 or abs(cm) + rise <= 0.0
        moved = abs(cm) + rise
    else:
        radius = angular_radius(cap) + turn
        vanishes = radius <= 0.0
        moved = 2.0 * math.sin(0.5 * min(radius, math.pi)) ** 2
    if vanishes:
        return NOTHING if cm > 0.0 else WHOLE_SKY
    return canonical((cap[0], cap[1], cap[2], sign * moved))
