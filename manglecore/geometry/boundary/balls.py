"""Bounding balls: a unit vector and a chord radius within which a whole polygon lies."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import BALL_MARGIN, extreme_point
from manglecore.geometry.boundary.region import WHOLE_REGION, Region, RegionBuffers, clip, is_void
from manglecore.geometry.caps import EMPTY_CM, Cap, canonical, cap_at, contains, is_small_hole, put_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, combine, distance_squared, norm, normalised, scale

Ball = tuple[float, float, float, float]

UNBOUNDED: Ball = (0.0, 0.0, 1.0, 2.5)  # no chord is longer than 2
NO_BALL: Ball = (0.0, 0.0, 1.0, -1.0)  # of an empty polygon

# Holes seldom shrink a bound, and each costs a pass over the boundary. So a polygon of more caps than these is bounded
# without its small holes, or without any of its holes.
_SKIP_SMALL_HOLES_ABOVE, _SKIP_HOLES_ABOVE = 12, 64
_HOLE_CM = 0.5  # to leave out a disc of more than 60 degrees in radius is to draw a border, not a hole


@inner
def _ball_of_cap(cap: Cap) -> Ball:
    if cap[3] == EMPTY_CM:
        return NO_BALL
    if cap[3] > 0.0:
        return cap[0], cap[1], cap[2], math.sqrt(2.0 * cap[3]) + BALL_MARGIN
    # The outside of a circle is a disc about the opposite pole, with cm = 2 - |cm|.
    return -cap[0], -cap[1], -cap[2], math.sqrt(4.0 + 2.0 * cap[3]) + BALL_MARGIN


@inner
def ball_of_region(space: RegionBuffers, region: Region) -> Ball:
    """Centre a ball among the arcs. The farthest point is on one of them, unless it is the antipode."""
    if region.size <= 0:
        return NO_BALL if is_void(region) else UNBOUNDED
    centre: Vector = (0.0, 0.0, 0.0)
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        centre = combine(1.0, centre, arc.reach, (arc.x, arc.y, arc.z))
    if not norm(centre) > 0.0:
        return UNBOUNDED
    centre = normalised(centre)
    holds_antipode = True
    for j in range(region.size):
        holds_antipode &= contains(cap_at(space.caps, j), scale(-1.0, centre))
    if holds_antipode:
        return UNBOUNDED
    farthest = 0.0
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        farthest = max(
            farthest, distance_squared(centre, extreme_point(arc, cap_at(space.caps, arc.cap), centre, -1.0))
        )
    return centre[0], centre[1], centre[2], math.sqrt(farthest) + BALL_MARGIN


@kernel
def _bound(space: RegionBuffers, caps: Floats, offsets: Ints, balls: Floats) -> None:
    for row in range(len(balls)):
        start, stop = offsets[row], offsets[row + 1]
        best, region = UNBOUNDED, WHOLE_REGION
        for i in range(start, stop):
            cap = canonical(cap_at(caps, i))
            ball = _ball_of_cap(cap)
            if ball[3] < best[3]:
                best = ball
            if stop - start > _SKIP_HOLES_ABOVE:
                skipped = -_HOLE_CM < cap[3] < 0.0
            else:
                skipped = stop - start > _SKIP_SMALL_HOLES_ABOVE and is_small_hole(cap)
            if stop - start > 1 and not skipped:
                region = clip(space, region, cap)
        ball = ball_of_region(space, region)
        put_cap(balls, row, ball if ball[3] < best[3] else best)


def bounding_balls(polygons: Polygons) -> Floats:
    """Return rows of x, y, z and chord radius. A radius of 2 or more bounds nothing; a negative one marks emptiness."""
    balls = np.empty((len(polygons), 4))
    _bound(RegionBuffers.of(polygons.most_caps), polygons.caps, polygons.offsets, balls)
    return balls
