"""Outlines whose edges are arcs of any circles, each given by its ends and a point between them."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import WHOLE_SKY, Cap, canonical, cap_at, depth, put_cap, with_unit_axes
from manglecore.geometry.outlines.sides import left_of, precedes
from manglecore.geometry.vectors import (
    Vector,
    add,
    combine,
    cross,
    distance_squared,
    dot,
    norm,
    scale,
    subtract,
    vector_at,
)

# A circle whose cm is this near to 1 is a great circle, but for rounding.
GREAT_CIRCLE_ROUNDING = 1e-15
# Points this close, in radians, differ only by rounding, and fix no circle.
SAME_POINT = 1e-15
# How far outside the other edges' circles a point of an outline may lie, in radians: 0.2 milliarcseconds.
OUTLINE_SLACK = 1e-9


def arc_caps(starts: Floats, middles: Floats, ends: Floats) -> Floats:
    """Return the cap on the left of each arc. Walked backward, an arc gives the exact complement.

    An arc whose middle is one of its ends is a great circle; one of no length gives the whole sky.
    """
    return with_unit_axes(_arc_caps(*(np.array(points, order="C") for points in (starts, middles, ends))))


@inner
def _inverted(point: Vector, centre: Vector) -> Vector:
    """Project stereographically from `centre`, which makes every circle through it a straight line."""
    chord = subtract(point, centre)
    return scale(1.0 / dot(chord, chord), combine(1.0, chord, -dot(chord, centre), centre))


@inner
def arc_cap(a: Vector, middle: Vector, b: Vector) -> Cap:
    """Return the cap on the left of the arc from a through `middle` to b."""
    if distance_squared(a, b) < SAME_POINT**2:
        return WHOLE_SKY
    if min(distance_squared(middle, a), distance_squared(middle, b)) < SAME_POINT**2:
        return left_of(a, b)
    sign = 1.0
    if precedes(b, a):
        a, b, sign = b, a, -1.0
    # The plane through three near points would tilt with their rounding off the sphere. This form ignores that.
    u, v = _inverted(middle, a), _inverted(b, a)
    along, across = dot(cross(u, v), a), scale(0.5, cross(a, subtract(u, v)))
    length = math.copysign(math.hypot(along, norm(across)), along)
    x, y, z = combine(along / length, a, 1.0 / length, across)
    cm = dot(across, across) / (length * (length + along))
    if 1.0 - cm < GREAT_CIRCLE_ROUNDING and norm(add(a, b)) > 1.0:
        return left_of(a, b) if sign > 0.0 else left_of(b, a)
    return x, y, z, math.copysign(cm, sign * along)


@kernel
def _arc_caps(starts: Floats, middles: Floats, ends: Floats) -> Floats:
    caps = np.empty((len(starts), 4))
    for i in range(len(caps)):
        put_cap(caps, i, arc_cap(vector_at(starts, i), vector_at(middles, i), vector_at(ends, i)))
    return caps


@kernel
def held_points(caps: Floats, cap_runs: Ints, points: Floats, point_runs: Ints, counts: Ints) -> None:
    """Count, for each run of caps, the points of its run that are in all of them or on their circles."""
    for run in range(len(counts)):
        counts[run] = 0
        for i in range(point_runs[run, 0], point_runs[run, 1]):
            held = True
            for j in range(cap_runs[run, 0], cap_runs[run, 1]):
                cap = canonical(cap_at(caps, j))
                held = held and (cap[3] == 2.0 or depth(cap, vector_at(points, i)) > -OUTLINE_SLACK)
            counts[run] += held
