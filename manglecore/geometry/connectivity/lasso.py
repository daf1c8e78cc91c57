"""Find a circle that parts a disconnected polygon (paper, "Balkanization Stage 2" and "Lasso").

Circles that cross are friends, and friends of friends form a group. By the paper's theorem, a polygon is connected
unless two of its boundary loops belong to one group.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore._runtime.groups import leader
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.arcs import NO_CAP, extreme_point, start_of
from manglecore.geometry.boundary.region import Region, RegionBuffers, following
from manglecore.geometry.caps import WHOLE_CM, WHOLE_SKY, Cap, canonical, cap_at
from manglecore.geometry.predicates.crossings import TERM_ERROR, cross_circles, far_apart
from manglecore.geometry.predicates.exact import CROSSES
from manglecore.geometry.vectors import Vector, add, combine, distance_squared, dot, norm, normalised, scale, subtract

# Moves of the lasso's centre before a loop is given up. Nearly all succeed within three.
_MOST_MOVES = 24
# A move goes this many times as far as would just remove the worst excess. From 1 to 2 converges; above 1 is quicker.
_OVERSHOOT = 1.7
# A lasso is drawn at most this many times as wide as its loop, so that it stays clear of unrelated polygons.
_SLACK = 1.5
# The centres of a loop's arcs sum to less than this only if it runs round the sky. Its first corner then serves.
_LEAST_SUM = 1e-6


class Loops(NamedTuple):
    """Scratch space for sorting arcs into loops and caps into groups."""

    loop: Ints  # for each arc: the first arc of its loop, or -1 for a whole circle, which has no friends
    friend: Ints  # for each cap: another of its group; following these leads to one cap that names the group

    @classmethod
    def of(cls, space: RegionBuffers) -> "Loops":
        return cls(np.empty(len(space.arcs), np.int64), np.empty(len(space.caps), np.int64))


@inner
def _label_loops(space: RegionBuffers, region: Region, loops: Loops) -> int:
    """Label the arcs by loop, and count the loops that have corners."""
    count = 0
    for i in range(region.stop):
        loops.loop[i] = -1
    for first in range(region.stop):
        if loops.loop[first] < 0 and space.arcs[first].before != NO_CAP:
            count += 1
            i = first
            while loops.loop[i] < 0:
                loops.loop[i] = first
                i = following(space.arcs, region, i)
    return count


@inner
def _group_crossing_circles(space: RegionBuffers, region: Region, friend: Ints) -> None:
    """Set `friend[j]` to the cap that names the group of cap j."""
    for j in range(region.size):
        friend[j] = j
        for k in range(j):
            a, b = cap_at(space.caps, j), cap_at(space.caps, k)
            if not far_apart(a, b) and leader(friend, k) != j and cross_circles(a, b, space.questions[0])[0] == CROSSES:
                friend[leader(friend, k)] = j
    for j in range(region.size):
        friend[j] = leader(friend, j)


@inner
def _is_rival(space: RegionBuffers, loops: Loops, loop: int, i: int) -> bool:
    """Say whether arc i is on another loop of the same group."""
    same_group = loops.friend[space.arcs[i].cap] == loops.friend[space.arcs[loop].cap]
    return same_group and loops.loop[i] >= 0 and loops.loop[i] != loop


@inner
def _extremes(space: RegionBuffers, region: Region, loops: Loops, loop: int, centre: Vector) -> tuple[Vector, Vector]:
    """Return the loop's farthest point from `centre`, and its rivals' nearest."""
    far, near = centre, scale(-1.0, centre)
    for i in range(region.stop):
        arc = space.arcs[i]
        if loops.loop[i] == loop:
            point = extreme_point(arc, cap_at(space.caps, arc.cap), centre, -1.0)
            if distance_squared(point, centre) > distance_squared(far, centre):
                far = point
        elif _is_rival(space, loops, loop, i):
            point = extreme_point(arc, cap_at(space.caps, arc.cap), centre, 1.0)
            if distance_squared(point, centre) < distance_squared(near, centre):
                near = point
    return far, near


@inner
def _lasso(space: RegionBuffers, region: Region, loops: Loops, loop: int) -> Cap:
    """Return a cap that holds one loop and none of its rivals, or `WHOLE_SKY` if none is found.

    The centre must be nearer to each point p of the loop than to each rival point q: centre . (p - q) > 0. These
    conditions are linear, so stepping across the worst one again and again finds a centre if there is one.
    """
    centre: Vector = (0.0, 0.0, 0.0)
    for i in range(region.stop):
        if loops.loop[i] == loop:
            centre = add(centre, (space.arcs[i].x, space.arcs[i].y, space.arcs[i].z))
    centre = normalised(centre) if norm(centre) > _LEAST_SUM else start_of(space.arcs[loop])
    for _ in range(_MOST_MOVES):
        far, near = _extremes(space, region, loops, loop, centre)
        inner_chord, outer_chord = norm(subtract(far, centre)), norm(subtract(near, centre))
        if outer_chord - inner_chord > TERM_ERROR:
            chord = min(0.5 * (inner_chord + outer_chord), _SLACK * inner_chord + TERM_ERROR)
            return canonical((centre[0], centre[1], centre[2], 0.5 * chord * chord))
        step = subtract(far, near)
        if not dot(step, step) > 0.0:
            break
        # centre . (near - far) is half the difference of the squared chords; TERM_ERROR leaves room for rounding.
        excess = (inner_chord - outer_chord + 2.0 * TERM_ERROR) * 0.5 * (inner_chord + outer_chord)
        centre = normalised(combine(1.0, centre, _OVERSHOOT * excess / dot(step, step), step))
    return WHOLE_SKY


@inner
def _bisector(space: RegionBuffers, region: Region, loops: Loops, loop: int) -> Cap:
    """Return the hemisphere that parts the loop from its rivals where their corners come closest."""
    p = q = start_of(space.arcs[loop])
    least = math.inf
    for i in range(region.stop):
        if loops.loop[i] == loop:
            for j in range(region.stop):
                gap = distance_squared(start_of(space.arcs[i]), start_of(space.arcs[j]))
                if TERM_ERROR**2 < gap < least and _is_rival(space, loops, loop, j):
                    p, q, least = start_of(space.arcs[i]), start_of(space.arcs[j]), gap
    if least == math.inf:
        return WHOLE_SKY
    middle, step = normalised(add(p, q)) if least < 2.0 else (0.0, 0.0, 0.0), subtract(p, q)
    x, y, z = normalised(combine(1.0, step, -dot(step, middle), middle))
    return canonical((x, y, z, 1.0))


@inner
def parting_cap(space: RegionBuffers, region: Region, loops: Loops) -> tuple[bool, Cap, bool]:
    """Examine the only region of a space: say if it is connected, else give a cap to cut it by and if that is a lasso.

    A lasso cuts no part. Where none can be found, as between filaments that wind round each other, the cut goes through
    the parts, and their halves are tried again. The cap is `WHOLE_SKY` if there is no cut to try.
    """
    if _label_loops(space, region, loops) < 2:
        return True, WHOLE_SKY, False
    _group_crossing_circles(space, region, loops.friend)
    tried, stubborn = (-1.0, -1), -1
    while True:  # over the loops that have rivals, from the smallest up
        smallest = (math.inf, -1)
        for loop in range(region.stop):
            if loops.loop[loop] == loop:
                size, rivalled = 0.0, False
                for i in range(region.stop):
                    size += space.arcs[i].reach if loops.loop[i] == loop else 0.0
                    rivalled = rivalled or _is_rival(space, loops, loop, i)
                if rivalled and size < smallest[0] and (size > tried[0] or (size == tried[0] and loop > tried[1])):
                    smallest = (size, loop)
        if smallest[1] < 0:
            return stubborn < 0, (WHOLE_SKY if stubborn < 0 else _bisector(space, region, loops, stubborn)), False
        cap = _lasso(space, region, loops, smallest[1])
        if cap[3] != WHOLE_CM:
            return False, cap, True
        tried, stubborn = smallest, (smallest[1] if stubborn < 0 else stubborn)
