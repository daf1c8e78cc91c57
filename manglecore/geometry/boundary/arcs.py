"""Arcs: the stretches of circles that bound a polygon, walked with the polygon on the left."""

import math
from typing import Any

import numpy as np

from manglecore._runtime.jit import inner
from manglecore.geometry.caps import Cap, axis_of, sine_radius
from manglecore.geometry.predicates.crossings import CORNER_ERROR, turning
from manglecore.geometry.predicates.exact import CROSSES, INSIDE, OUTSIDE
from manglecore.geometry.vectors import (
    Vector,
    add,
    combine,
    cross,
    distance_squared,
    dot,
    perpendicular,
    scale,
    subtract,
)

ARC = np.dtype(
    [(name, np.float64) for name in ("x", "y", "z", "reach")]  # a ball in space that holds the arc
    + [(name, np.float64) for name in ("x0", "y0", "z0", "x1", "y1", "z1")]  # its start and its end
    + [(name, np.int32) for name in ("cap", "before", "after")]  # its cap, and those of the arcs that it joins
    + [("major", np.int32)]  # whether it is more than half a turn
)
Arc = Any  # one record of ARC
NO_CAP = -1  # `before` and `after` of a whole circle
# What a ball is widened by, to hold the true arc as well as the computed one. The errors of the two ends move its
# centre by up to one `CORNER_ERROR` and its radius by another. An arc that is taken for just under half a turn may be
# just over, which costs a third. The fourth covers rounding.
BALL_MARGIN = 4.0 * CORNER_ERROR


@inner
def start_of(arc: Arc) -> Vector:
    return arc.x0, arc.y0, arc.z0


@inner
def end_of(arc: Arc) -> Vector:
    return arc.x1, arc.y1, arc.z1


@inner
def centre_of(cap: Cap) -> Vector:
    """Return the centre of a cap's circle in its own plane."""
    return scale(1.0 - abs(cap[3]), axis_of(cap))


@inner
def point_on_circle(cap: Cap) -> Vector:
    """Return some point of a cap's circle, always the same one."""
    return combine(1.0, centre_of(cap), sine_radius(cap), perpendicular(axis_of(cap)))


@inner
def point_on_arc(cap: Cap, start: Vector, turn: float) -> Vector:
    """Return the point reached from `start` by walking an angle `turn` round a canonical cap's circle."""
    centre = centre_of(cap)
    spoke = subtract(start, centre)
    sine = math.copysign(1.0, cap[3]) * math.sin(turn)
    return add(centre, combine(math.cos(turn), spoke, sine, cross(axis_of(cap), spoke)))


@inner
def place(arc: Arc, cap: Cap, start: Vector, end: Vector, major: bool) -> None:
    """Set an arc's ends and its ball. Less than half a turn lies in the ball that has the chord as diameter."""
    arc.x0, arc.y0, arc.z0 = start
    arc.x1, arc.y1, arc.z1 = end
    arc.major = major
    arc.x, arc.y, arc.z = centre_of(cap) if major else combine(0.5, start, 0.5, end)
    arc.reach = (sine_radius(cap) if major else 0.5 * math.sqrt(distance_squared(start, end))) + BALL_MARGIN


@inner
def ball_side(centre: Vector, reach: float, cap: Cap, chord: float) -> int:
    """Return `INSIDE` or `OUTSIDE` if a ball surely lies so in a cap, whose chord radius is given, else `CROSSES`."""
    squared = distance_squared(centre, axis_of(cap))
    if squared > (chord + reach) ** 2:
        return OUTSIDE if cap[3] > 0.0 else INSIDE
    if reach < chord and squared < (chord - reach) ** 2:
        return INSIDE if cap[3] > 0.0 else OUTSIDE
    return CROSSES


@inner
def angle_of(arc: Arc, cap: Cap) -> float:
    """Return the angle through which an arc turns about its axis."""
    if arc.before == NO_CAP:
        return math.tau
    centre = centre_of(cap)
    cosine = dot(subtract(start_of(arc), centre), subtract(end_of(arc), centre))
    angle = math.atan2(abs(turning(cap, start_of(arc), end_of(arc))), cosine)
    return math.tau - angle if arc.major else angle


@inner
def middle_of(arc: Arc, cap: Cap) -> Vector:
    """Return the point halfway along an arc."""
    return point_on_arc(cap, start_of(arc), 0.5 * angle_of(arc, cap))


@inner
def extreme_point(arc: Arc, cap: Cap, point: Vector, sense: float) -> Vector:
    """Return the point of an arc that is nearest to `point` (sense 1) or farthest from it (sense -1)."""
    start, end, axis = start_of(arc), end_of(arc), axis_of(cap)
    # The whole circle's extreme point lies along the part of `point` that is at right angles to the axis. If the arc
    # does not hold it, one of the ends is the answer.
    toward = cross(cross(axis, subtract(point, axis)), axis)
    if dot(toward, toward) > 0.0:
        best = combine(1.0, centre_of(cap), sense * sine_radius(cap) / math.sqrt(dot(toward, toward)), toward)
        past_start, short_of_end = turning(cap, start, best) >= 0.0, turning(cap, best, end) >= 0.0
        if arc.before == NO_CAP or ((past_start or short_of_end) if arc.major else (past_start and short_of_end)):
            return best
    return start if sense * (distance_squared(start, point) - distance_squared(end, point)) < 0.0 else end
