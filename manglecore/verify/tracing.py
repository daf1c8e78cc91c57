"""Walk round each polygon once, and note what `verify` needs of it: its edges, a ball that holds it, and its area."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import BALL_MARGIN, NO_CAP, angle_of, ball_side, end_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter
from manglecore.geometry.boundary.balls import UNBOUNDED, Ball
from manglecore.geometry.boundary.many_caps import cut_into_cells, set_aside_many_caps
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, region_of
from manglecore.geometry.caps import Cap, axis_of, cap_at, chord_radius, contains, put_cap, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, INSIDE, OUTSIDE
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    dot,
    norm,
    perpendicular,
    scale,
    subtract,
)

# A ball of a longer chord bounds little, and leaves too small a part of the sky outside it to test reliably.
_LONGEST_REACH = 1.9


class BearingArcs(NamedTuple):
    """Arcs that run anticlockwise about the axes of `circles`, from bearings in [0, 2 pi] to higher ones."""

    circles: Floats  # canonical caps: the side on which the arc's polygon lies, where it has one
    lows: Floats
    highs: Floats
    owners: Int32s  # the row of that polygon

    @classmethod
    def blank(cls, count: int) -> "BearingArcs":
        return cls(np.empty((count, 4)), np.empty(count), np.empty(count), np.empty(count, np.int32))

    @classmethod
    def concatenate(cls, parts: list["BearingArcs"]) -> "BearingArcs":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: slice | Ints) -> "BearingArcs":
        return BearingArcs(self.circles[which], self.lows[which], self.highs[which], self.owners[which])


class Traced(NamedTuple):
    """The parts of some polygons that lie within a border, which is a list of caps."""

    edges: BearingArcs
    balls: Floats
    areas: Floats
    perimeters: Floats


def trace(polygons: Polygons, border: Floats, *, measure: bool) -> Traced:
    """Trace polygons as far as they lie in every cap of `border`. All caps must be canonical.

    Areas and perimeters are found only with `measure`.
    """
    ordinary, set_aside = set_aside_many_caps(polygons)
    traced = _traced(ordinary, border, measure)
    edges = [traced.edges.take(np.flatnonzero(~np.isin(traced.edges.owners, set_aside))) if set_aside else traced.edges]
    for row in set_aside:
        parts = _traced(cut_into_cells(polygons, row)[0], border, measure)
        parts.edges.owners[:] = row
        edges.append(parts.edges)
        traced.areas[row], traced.perimeters[row] = parts.areas.sum(), parts.perimeters.sum()
    return traced._replace(edges=BearingArcs.concatenate(edges))


def _traced(polygons: Polygons, border: Floats, measure: bool) -> Traced:
    def attempt(factor: int) -> Traced:
        count, space = len(polygons), RegionBuffers.of(polygons.most_caps + len(border))
        edges = BearingArcs.blank(2 * factor * (len(polygons.caps) + count + len(border)))
        out = Traced(edges, np.empty((count, 4)), np.zeros(count), np.zeros(count))
        used = _trace_all(space, polygons.caps, polygons.offsets, border, measure, out)
        return out._replace(edges=edges.take(slice(used)))

    return retry_with_larger_buffers(attempt)


@inner
def compass(circle: Cap) -> tuple[Vector, Vector]:
    """Return the directions of bearings 0 and pi/2 about a circle's axis."""
    first = perpendicular(axis_of(circle))
    return first, cross(axis_of(circle), first)


@inner
def bearing_of(x: float, y: float) -> float:
    """Return the bearing, from 0 to 2 pi, of a direction whose components along the two of `compass` are given."""
    angle = math.atan2(y, x)
    return angle + math.tau if angle < 0.0 else angle


@inner
def disc_ball(cap: Cap) -> Ball:
    """Return a ball that holds the smaller side of a cap's circle."""
    return cap[0], cap[1], cap[2], chord_radius(cap) + BALL_MARGIN


@inner
def side_of_ball(ball: Ball, cap: Cap) -> int:
    return ball_side(axis_of(ball), ball[3], cap, chord_radius(cap))


@inner
def enclosing_ball(space: RegionBuffers, region: Region, otherwise: Ball) -> Ball:
    """Return a ball that holds a region's arcs, and so the region. If the antipode is inside, return `otherwise`."""
    centre: Vector = (0.0, 0.0, 0.0)
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        centre = combine(1.0, centre, arc.reach, (arc.x, arc.y, arc.z))
    if not norm(centre) > 0.0:
        return otherwise
    centre, reach, holds_antipode = scale(1.0 / norm(centre), centre), 0.0, True
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        reach = max(reach, math.sqrt(distance_squared(centre, (arc.x, arc.y, arc.z))) + arc.reach)
    for j in range(region.size):
        holds_antipode = holds_antipode and contains(cap_at(space.caps, j), scale(-1.0, centre))
    return otherwise if holds_antipode or reach > _LONGEST_REACH else (centre[0], centre[1], centre[2], reach)


@inner
def _side_of_border(ball: Ball, border: Floats) -> int:
    found = INSIDE
    for j in range(len(border)):
        side = side_of_ball(ball, cap_at(border, j))
        if side == OUTSIDE:
            return OUTSIDE
        if side == CROSSES:
            found = CROSSES
    return found


@inner
def _put_edge(edges: BearingArcs, at: int, row: int, cap: Cap, low: float, angle: float) -> None:
    if at == len(edges.lows):
        raise BufferFull
    put_cap(edges.circles, at, cap)
    edges.lows[at], edges.highs[at], edges.owners[at] = low, low + angle, row


@kernel
def _trace_all(space: RegionBuffers, caps: Floats, offsets: Ints, border: Floats, measure: bool, out: Traced) -> int:
    count = 0
    for row in range(len(offsets) - 1):
        start, stop = offsets[row], offsets[row + 1]
        if stop == start + 1 and 0.0 < caps[start, 3] < 1.0:  # a disc, as most holes are, seldom needs clipping
            disc = cap_at(caps, start)
            put_cap(out.balls, row, disc_ball(disc))
            side = _side_of_border(disc_ball(disc), border)
            if side == INSIDE:
                _put_edge(out.edges, count, row, disc, 0.0, math.tau)
                count += 1
                if measure:
                    out.areas[row], out.perimeters[row] = math.tau * disc[3], math.tau * sine_radius(disc)
            if side != CROSSES:
                continue
        region = region_of(space, caps, start, stop)
        ball = enclosing_ball(space, region, UNBOUNDED)
        if _side_of_border(ball, border) != INSIDE:
            for j in range(len(border)):
                region = clip(space, region, cap_at(border, j))
            ball = enclosing_ball(space, region, ball)
        put_cap(out.balls, row, ball)
        if measure:
            out.areas[row], out.perimeters[row] = area_and_perimeter(space, region)
        for i in range(region.first, region.stop):
            arc, low = space.arcs[i], 0.0
            cap = cap_at(space.caps, arc.cap)
            if arc.before != NO_CAP:
                first, second = compass(cap)
                offset = subtract(start_of(arc) if cap[3] > 0.0 else end_of(arc), axis_of(cap))
                low = bearing_of(dot(offset, first), dot(offset, second))
            _put_edge(out.edges, count, row, cap, low, angle_of(arc, cap))
            count += 1
    return count
