"""Envelopes: regions that hold a polygon closely and are easy to draw points from.

An envelope is a part of a ring about an axis: a range of azimuth, and a range of height h = 1 - cos(distance). Area is
uniform in both. The axis is that of the polygon's longest edge, so that discs, rings, bands and slivers nearly fill
theirs. `pieces` cuts a polygon that does not.
"""

import math

from manglecore._runtime.arrays import Floats
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.arcs import point_on_arc
from manglecore.geometry.caps import (
    Cap,
    axis_of,
    cap_at,
    chord_radius,
    contains,
    is_small_hole,
    sine_radius,
)
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    dot,
    put_vector,
    scale,
    subtract,
    vector_at,
)
from manglecore.measure.net_edges import arc_frame
from manglecore.measure.trigonometry import sincos_degrees

# The columns of an envelope: its axis, the direction of its middle azimuth, its least height, its range of heights
# and half its range of azimuth.
LOW, RISE, HALF_SPAN = 6, 7, 8

PADDING = 4e-15  # radians added all round, above the error of a point on an edge
_CLEAR_MARGIN = 1e-10  # radians: far more than the error of a corner
_STRETCHES = 4  # an edge's azimuths are bounded by balls about this many stretches of it


@inner
def caps_contain(caps: Floats, start: int, stop: int, point: Vector) -> bool:
    """Say whether all of some canonical caps hold a point."""
    for i in range(start, stop):
        if not contains(cap_at(caps, i), point):
            return False
    return True


@inner
def _heights(cap: Cap, start: Vector, angle: float, axis: Vector) -> tuple[float, float]:
    """Return the extremes of height on an edge: at its ends, or where it is nearest to or farthest from the axis."""
    outward, forward = arc_frame(axis_of(cap), start)
    offset = subtract(axis, axis_of(cap))
    nearest = math.atan2(math.copysign(1.0, cap[3]) * dot(offset, forward), dot(offset, outward))
    low, high = 2.0, 0.0
    for turn in (0.0, angle, nearest % math.tau, nearest + math.pi):
        if turn <= angle:
            height = 0.5 * distance_squared(point_on_arc(cap, start, turn), axis)
            low, high = min(low, height), max(high, height)
    return low, high


@inner
def _azimuths(cap: Cap, start: Vector, angle: float, middle: Vector, side: Vector) -> tuple[float, float]:
    """Bound an edge's azimuths, counted from `middle` toward `side`. The bounds pass pi if it may go right round."""
    reach = 0.5 * sine_radius(cap) * angle / _STRETCHES + PADDING
    low, high = math.inf, -math.inf
    for k in range(_STRETCHES):
        point = point_on_arc(cap, start, (k + 0.5) * angle / _STRETCHES)
        x, y = dot(point, middle), dot(point, side)
        clearance = x * x + y * y - reach * reach
        azimuth, swing = math.atan2(y, x), reach / math.sqrt(clearance) if clearance > 0.0 else math.tau
        low, high = min(low, azimuth - swing), max(high, azimuth + swing)
    return low, high


@inner
def _is_between_heights(hole: Cap, axis: Vector, low: float, high: float) -> bool:
    """Say quickly whether `_heights` is sure to be within a range, for any edge on a hole's circle."""
    apart, reach = math.sqrt(distance_squared(axis_of(hole), axis)), chord_radius(hole) + _CLEAR_MARGIN
    return apart > reach and 0.5 * (apart - reach) ** 2 > low and 0.5 * (apart + reach) ** 2 < high


@inner
def _is_between_azimuths(hole: Cap, middle: Vector, side: Vector, first: float, last: float) -> bool:
    """Say the same of `_azimuths`. Its points are a radius from the hole's axis, and its balls are under a radius."""
    x, y, reach = dot(axis_of(hole), middle), dot(axis_of(hole), side), chord_radius(hole) + _CLEAR_MARGIN
    clearance = math.sqrt(x * x + y * y) - 2.0 * reach
    if clearance <= 0.0:
        return False
    azimuth, swing = math.atan2(y, x), 2.0 * reach / clearance
    return first < azimuth - swing and azimuth + swing < last


@inner
def enclose(caps: Floats, circles: Floats, starts: Floats, arcs: Floats, envelopes: Floats, i: int) -> None:
    """Set envelope i, for a polygon with these caps and with the edges of these circles, starts and angles."""
    axis, inward, longest = (0.0, 0.0, 1.0), (1.0, 0.0, 0.0), 0.0
    for edge in range(len(arcs)):
        cap = cap_at(circles, edge)
        if sine_radius(cap) * arcs[edge] > longest:
            longest = sine_radius(cap) * arcs[edge]
            axis, inward = axis_of(cap), point_on_arc(cap, vector_at(starts, edge), 0.5 * arcs[edge])
    middle, side = arc_frame(axis, inward)

    # Unless a polygon holds a pole of the envelope, its extremes of height and azimuth are on its edges.
    near = caps_contain(caps, 0, len(caps), axis)
    far = caps_contain(caps, 0, len(caps), scale(-1.0, axis))
    low, high = 0.0 if near else 2.0, 2.0 if far else 0.0
    first, last = (-math.pi, math.pi) if near or far else (0.0, 0.0)
    for holes in (False, True):  # the holes come last, since few of them can then widen the bounds
        for edge in range(len(arcs)):
            cap, start = cap_at(circles, edge), vector_at(starts, edge)
            if is_small_hole(cap) != holes:
                continue
            if not (holes and _is_between_heights(cap, axis, low, high)):
                least, greatest = _heights(cap, start, arcs[edge], axis)
                low, high = min(low, least), max(high, greatest)
            if last < math.pi and not (holes and _is_between_azimuths(cap, middle, side, first, last)):
                least, greatest = _azimuths(cap, start, arcs[edge], middle, side)
                first, last = min(first, least), max(last, greatest)
                if first <= -math.pi or last >= math.pi:
                    first, last = -math.pi, math.pi

    low = max(low - PADDING * math.sqrt(2.0 * low), 0.0)
    high = min(high + PADDING * math.sqrt(2.0 * high), 2.0)
    centre = 0.5 * (first + last)
    put_vector(envelopes, i, axis)
    envelopes[i, 3], envelopes[i, 4], envelopes[i, 5] = combine(math.cos(centre), middle, math.sin(centre), side)
    envelopes[i, LOW], envelopes[i, RISE], envelopes[i, HALF_SPAN] = low, abs(high - low), 0.5 * (last - first)


@inner
def point_in_envelope(envelopes: Floats, i: int, across: float, along: float) -> Vector:
    """Map the unit square onto an envelope, keeping ratios of areas."""
    axis, middle = vector_at(envelopes, i), (envelopes[i, 3], envelopes[i, 4], envelopes[i, 5])
    height = envelopes[i, LOW] + across * envelopes[i, RISE]
    sine, cosine = sincos_degrees((along - 0.5) * (360.0 / math.pi) * envelopes[i, HALF_SPAN])
    radial = combine(cosine, middle, sine, cross(axis, middle))
    return combine(1.0 - height, axis, math.sqrt(abs(height * (2.0 - height))), radial)
