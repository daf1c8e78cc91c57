"""Take from each shape its own holes, and leave all other shapes alone.

A polygon is cut by the circles of one hole after another, as in balkanization, so its pieces tile what is left of it
exactly. A hole of which only one circle crosses a piece becomes one more cap of that piece, and cuts nothing.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import ball_side
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.keyed_balls import keyed_pairs
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_of
from manglecore.geometry.caps import NOTHING, WHOLE_SKY, Cap, canonical, cap_at, chord_radius, complement, put_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, OUTSIDE
from manglecore.geometry.vectors import vector_at

# Two roundings of one circle lie a few 1e-16 rad apart. This is well within the 1e-14 rad that is guaranteed.
SLIVER_WIDTH = 2e-15
# A piece with more holes than this is first halved, since work on a polygon grows as the square of its caps.
_MAX_HOLES = 48


class _Cutting(NamedTuple):
    """Polygon i has `caps[offsets[i]:offsets[i + 1]]`, and is to lose the holes `partners[starts[i]:starts[i + 1]]`."""

    caps: Floats
    offsets: Ints
    starts: Ints
    partners: Ints
    hole_caps: Floats
    hole_offsets: Ints
    hole_balls: Floats


class _Workspace(NamedTuple):
    space: RegionBuffers
    spare: PruneBuffers
    holes: Ints  # a stack of lists: for each cut on the way down, the holes that may reach the piece
    waiting: Ints  # for each cut whose far side is yet to be done: a `Region`, and the start and stop of its list
    waiting_cuts: Floats


class _Pieces(NamedTuple):
    """The output: piece i has `caps[offsets[i]:offsets[i + 1]]`, and is of polygon `rows[i]`."""

    caps: Floats
    offsets: Ints
    rows: Ints


def minus(shapes: Polygons, keys: Ints, holes: Polygons, hole_keys: Ints) -> tuple[Polygons, Ints]:
    """Return each shape less the holes that have its key, and the row of `shapes` that each piece came from.

    There is a key for each polygon. A shape stays one shape, with its id, line and weight; one that is wholly removed
    has no pieces. The holes' weights play no part.
    """
    is_matched = np.isin(hole_keys, keys)
    holes, hole_keys = holes.take(is_matched), hole_keys[is_matched]
    hole_balls = bounding_balls(holes)
    rows, partners = keyed_pairs(bounding_balls(shapes), keys, hole_balls, hole_keys)
    pieces, rows = subtract_rows(shapes, rows, holes, partners, hole_balls)
    return pieces.replace(continues_shape=np.diff(shapes.shapes[rows], prepend=-1) == 0), rows


def subtract_rows(
    polygons: Polygons, rows: Ints, holes: Polygons, partners: Ints, hole_balls: Floats | None = None
) -> tuple[Polygons, Ints]:
    """Take hole `partners[k]` from polygon `rows[k]`, for every k. Give the holes' bounding balls if they are known.

    Returns the pieces that are left, in the order of the polygons and with their columns, and the row of each.
    A polygon with no partner is returned as it is.
    """
    hole_balls = bounding_balls(holes) if hole_balls is None else hole_balls
    cut_rows, counts = np.unique(rows, return_counts=True)
    # Large holes go first, and round ones last, so that they do not weigh on the cuts for the others.
    is_round = holes.counts[partners] == 1
    partners = partners[np.lexsort((-hole_balls[partners, 3], is_round, rows))]
    cut, starts = polygons.take(cut_rows), np.append(0, np.cumsum(counts))
    cutting = _Cutting(cut.caps, cut.offsets, starts, partners, holes.caps, holes.offsets, hole_balls)

    def attempt(factor: int) -> Polygons:
        depth = factor * (cut.most_caps + holes.most_caps + 1024)
        lists = np.empty(64 * factor * (counts.max(initial=0) + 64), np.int64)
        waiting = np.empty((depth, 5), np.int64), np.empty((depth, 4))
        work = _Workspace(RegionBuffers.of(depth), PruneBuffers.of(depth), lists, *waiting)
        room = 8 * factor * (len(partners) + 16)
        caps = np.empty((8 * room + factor * len(cut.caps), 4))
        pieces = _Pieces(caps, np.zeros(room + 1, np.int64), np.empty(room, np.int64))
        count = _cut_all(work, cutting, pieces)
        return Polygons.of(caps[: pieces.offsets[count]], pieces.offsets[: count + 1], ids=pieces.rows[:count])

    pieces = retry_with_larger_buffers(attempt)
    pieces = pieces.take(~is_sliver(pieces))
    whole_rows = np.setdiff1d(np.arange(len(polygons)), cut_rows, assume_unique=True)
    rows = np.append(whole_rows, cut_rows[pieces.ids])
    order = np.argsort(rows, kind="stable")
    pieces, rows = Polygons.concatenate([polygons.take(whole_rows), pieces]).take(order), rows[order]
    return polygons.take(rows).replace(caps=pieces.caps, offsets=pieces.offsets, continues_shape=False), rows


def is_sliver(polygons: Polygons) -> Bools:
    """Flag the polygons that are empty, or only the gap between two roundings of the same circle."""
    area, perimeter = areas_and_perimeters(polygons)
    return area <= 0.5 * SLIVER_WIDTH * perimeter


@inner
def _halving_cut(balls: Floats, holes: Ints, start: int, stop: int) -> Cap:
    """Return a cap that parts some holes and crosses few of them, or `NOTHING` if none is found.

    Its circle lies in a plane through their mean centre, across the coordinate in which they are most spread.
    """
    widest, cut = 0.0, NOTHING
    for k in range(3):
        low, high, total = 1.0, -1.0, 0.0
        for i in range(start, stop):
            value = balls[holes[i], k]
            low, high, total = min(low, value), max(high, value), total + value
        if high - low > widest:
            widest, cut = high - low, (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2), 1.0 - total / (stop - start))
    cut, crossed, outside = canonical(cut), 0, 0
    for i in range(start, stop):
        side = ball_side(vector_at(balls, holes[i]), balls[holes[i], 3], cut, chord_radius(cut))
        crossed, outside = crossed + (side == CROSSES), outside + (side == OUTSIDE)
    inside = stop - start - crossed - outside
    return cut if min(inside, outside) > 0 and 3 * crossed < stop - start else NOTHING


@inner
def _hole_cut(space: RegionBuffers, region: Region, cutting: _Cutting, hole: int) -> Cap:
    """Return the cap of a hole to cut a region by: `NOTHING` if the hole misses it, `WHOLE_SKY` if it covers it.

    The region is clipped to the hole. Of the hole's caps that this adds, the one with the longest edge is chosen.
    """
    common = copied(space, region)
    for i in range(cutting.hole_offsets[hole], cutting.hole_offsets[hole + 1]):
        common = clip(space, common, canonical(cap_at(cutting.hole_caps, i)))
    if is_void(common) or common.size == region.size:
        return NOTHING if is_void(common) else WHOLE_SKY
    longest, cut = 0.0, cap_at(space.caps, common.size - 1)
    for i in range(common.first, common.stop):
        arc = space.arcs[i]
        if arc.cap >= region.size and arc.reach > longest:
            longest, cut = arc.reach, cap_at(space.caps, arc.cap)
    return cut


@inner
def _holes_within(cut: Cap, balls: Floats, holes: Ints, start: int, stop: int, to: int) -> int:
    """Copy to `holes[to:]` those of `holes[start:stop]` that may reach into a cap. Return where they end."""
    if to + stop - start > len(holes):
        raise BufferFull
    chord = chord_radius(cut)
    for i in range(start, stop):
        if ball_side(vector_at(balls, holes[i]), balls[holes[i], 3], cut, chord) != OUTSIDE:
            holes[to] = holes[i]
            to += 1
    return to


@inner
def _cut_one(work: _Workspace, cutting: _Cutting, region: Region, stop: int, pieces: _Pieces, count: int) -> int:
    """Take the holes `work.holes[:stop]` from a region, depth first. Return the new number of pieces."""
    space, holes, balls, waiting = work.space, work.holes, cutting.hole_balls, work.waiting
    start = depth = 0
    while True:
        while start < stop and not is_void(region):
            hole, far_start = holes[start], start
            cut = _halving_cut(balls, holes, start, stop) if stop - start > _MAX_HOLES else NOTHING
            if cut == NOTHING:
                cut, far_start = _hole_cut(space, region, cutting, hole), start + 1  # the far side is clear of it
                if cut == NOTHING:
                    start += 1
                    continue
                if cut == WHOLE_SKY:
                    region = clip(space, region, NOTHING)
                    continue
                if cutting.hole_offsets[hole + 1] - cutting.hole_offsets[hole] == 1:
                    region, start = clip(space, region, complement(cut)), start + 1
                    continue
            if depth == len(waiting):
                raise BufferFull
            waiting[depth, 0], waiting[depth, 1], waiting[depth, 2] = region
            waiting[depth, 3], waiting[depth, 4] = far_start, stop
            put_cap(work.waiting_cuts, depth, complement(cut))
            depth += 1
            region = clip(space, copied(space, region), cut)
            start, stop = stop, _holes_within(cut, balls, holes, start, stop, stop)
        if not is_void(region):
            if count == len(pieces.rows):
                raise BufferFull
            pieces.offsets[count + 1] = write_pruned(space, region, work.spare, pieces.caps, pieces.offsets[count])
            count += 1
        if depth == 0:
            return count
        depth -= 1
        cut, start = cap_at(work.waiting_cuts, depth), waiting[depth, 3]
        region = clip(space, Region(waiting[depth, 0], waiting[depth, 1], waiting[depth, 2]), cut)
        stop = _holes_within(cut, balls, holes, start, waiting[depth, 4], start)


@kernel
def _cut_all(work: _Workspace, cutting: _Cutting, pieces: _Pieces) -> int:
    count = 0
    for row in range(len(cutting.offsets) - 1):
        first, holes = count, cutting.starts[row + 1] - cutting.starts[row]
        for i in range(holes):
            work.holes[i] = cutting.partners[cutting.starts[row] + i]
        region = region_of(work.space, cutting.caps, cutting.offsets[row], cutting.offsets[row + 1])
        count = _cut_one(work, cutting, region, holes, pieces, count)
        for piece in range(first, count):
            pieces.rows[piece] = row
    return count
