"""Look-ups with no index of the mask: the points are put in a tree, and each polygon finds its own in that.

So a mask can pass by a tile at a time. The answers are those of `PolygonIndex`, with cracks closed.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.caps import (
    EMPTY_CM,
    WHOLE_CM,
    Cap,
    axis_of,
    canonical,
    cap_at,
    chord_radius,
    contains,
    is_small_hole,
    put_cap,
)
from manglecore.geometry.vectors import Vector, distance_squared, vector_at
from manglecore.measure.lookup.bounds import Tile
from manglecore.measure.lookup.cracks import neighbour_in_crack
from manglecore.measure.lookup.point_tree import TREE_LEVELS, PointTree, SortedPoints, node_touches

TilesNear = Callable[[PointTree], Iterable[Tile]]  # yields every tile that may hold one of a tree's points

# Outside every polygon they are -1, 0 and False. "inside" says that the weight is not 0.
LOOK_UP_COLUMNS = {"ids": np.int64, "weights": np.float64, "inside": np.bool_}

_STRETCH = 1 << 17  # points in one tree
_BATCH = 4096  # the most points that are tested together
_LANES = 16  # what one turn of a vectorised loop takes
_NEAR_EDGE = 2e-14  # radians: more than rounding and the step across a crack together
_WELL_INSIDE, _MAY_BE_OUTSIDE, _WELL_OUTSIDE = 0, 1, 2  # a cap's verdicts on a point, as bits


class _Found(NamedTuple):
    """For each point of a tree, the polygon that holds it."""

    rows: Ints  # -1 if none does
    ids: Ints
    weights: Floats
    is_near_edge: Bools  # it is barely outside some polygon


class _Polygons(NamedTuple):
    caps: Floats
    offsets: Ints
    balls: Floats
    rows: Ints
    ids: Ints
    weights: Floats


class _Scratch(NamedTuple):
    caps: Floats  # one polygon's, canonical; those that are still open come first
    pending: Ints  # rows of a node, and how many caps are open in its parent
    x: Floats  # this and the rest are for a batch of points
    y: Floats
    z: Floats
    places: Ints  # in the tree
    verdicts: Ints  # those of the caps so far, joined by `|`


def scan(
    tiles_near: TilesNear, positions: Sequence[Floats], columns: Sequence[str], *, first: bool, threads: int = 1
) -> list[NDArray[Any]]:
    """Return some of `LOOK_UP_COLUMNS` for the first or else the last polygon at each position.

    The positions are finite, and are given as one array of unit vectors or as two of degrees.
    """
    points, count = SortedPoints(*positions), len(positions[0])
    results: list[NDArray[Any]] = [np.empty(count, LOOK_UP_COLUMNS[name]) for name in columns]

    def look_up(stretch: slice) -> None:
        tree = points.tree(stretch)
        found = _holders(tiles_near, tree, first)
        _close_cracks(tiles_near, tree, first, found)
        for name, result in zip(columns, results, strict=True):
            result[points.rows(stretch)] = found.weights != 0.0 if name == "inside" else getattr(found, name)

    list(ordered_map(look_up, chunks(count, _STRETCH), threads))
    return results


def _holders(tiles_near: TilesNear, tree: PointTree, first: bool) -> _Found:
    count = len(tree.points)
    found = _Found(np.full(count, -1), np.full(count, -1), np.zeros(count), np.zeros(count, np.bool_))
    for polygons, _, balls, rows in tiles_near(tree):
        tile = _Polygons(polygons.caps, polygons.offsets, balls, rows, polygons.ids, polygons.weights)
        _scan(tree, tile, first, found)
    return found


def _close_cracks(tiles_near: TilesNear, tree: PointTree, first: bool, found: _Found) -> None:
    suspects = np.flatnonzero(found.is_near_edge & (found.rows < 0))

    def holders(around: Floats) -> list[NDArray[Any]]:
        points, everything = SortedPoints(around), slice(None)
        unsorted = np.argsort(points.rows(everything))
        return [column[unsorted] for column in _holders(tiles_near, points.tree(everything), first)]

    if len(suspects):
        is_in_crack, columns = neighbour_in_crack(tree.points[suspects], holders)
        for column, values in zip(found, columns, strict=True):
            column[suspects[is_in_crack]] = values


@kernel
def _scan(tree: PointTree, tile: _Polygons, first: bool, found: _Found) -> None:
    most_caps = 0
    for row in range(len(tile.rows)):
        most_caps = max(most_caps, tile.offsets[row + 1] - tile.offsets[row])
    room = _BATCH + _LANES  # rows unpacked from one array would not be known as contiguous, nor be vectorised
    x, y, z = np.zeros(room), np.zeros(room), np.zeros(room)
    places, verdicts = np.empty(room, np.int64), np.empty(room, np.int64)
    scratch = _Scratch(np.empty((most_caps, 4)), np.empty((TREE_LEVELS, 2), np.int64), x, y, z, places, verdicts)
    for row in range(len(tile.rows)):
        if tile.balls[row, 3] >= 0.0:
            _scan_polygon(tree, tile, row, first, scratch, found)


@inner
def _scan_polygon(tree: PointTree, tile: _Polygons, row: int, first: bool, scratch: _Scratch, found: _Found) -> None:
    """Go down the tree with the caps that are still open, and test those on each batch of points."""
    centre, radius = vector_at(tile.balls, row), tile.balls[row, 3]
    pending, depth, circles = scratch.pending, 1, -1
    pending[0, 0], pending[0, 1] = 0, tile.offsets[row + 1] - tile.offsets[row]
    while depth:
        depth -= 1
        node, open_caps = pending[depth, 0], pending[depth, 1]
        if not node_touches(tree.balls, node, centre, radius):
            continue
        is_batch, is_small = tree.stops[node] - tree.starts[node] <= _BATCH, tree.balls[node, 3] < radius
        if is_batch or is_small:
            if circles < 0:  # most polygons are near no point, and their caps are never read
                circles = _load_circles(tile.caps, tile.offsets[row], tile.offsets[row + 1], scratch.caps)
                if circles < 0:
                    return
            open_caps = min(open_caps, circles)
        if is_small:
            open_caps = _still_open(scratch.caps, open_caps, vector_at(tree.balls, node), tree.balls[node, 3])
            if open_caps < 0:
                continue
        if is_batch:
            count = _sift(scratch, open_caps, _gather(tree, node, centre, radius, scratch))
            _record(tile, row, first, scratch, open_caps, count, found)
        else:
            pending[depth, 0], pending[depth, 1] = tree.skips[node + 1], open_caps
            pending[depth + 1, 0], pending[depth + 1, 1] = node + 1, open_caps
            depth += 2


@inner
def _load_circles(caps: Floats, start: int, stop: int, target: Floats) -> int:
    """Copy the canonical caps that are not the whole sky. Return their number, or -1 if one is empty."""
    count = 0
    for i in range(start, stop):
        cap = canonical(cap_at(caps, i))
        if cap[3] == EMPTY_CM:
            return -1
        put_cap(target, count, cap)
        count += cap[3] != WHOLE_CM
    return count


@inner
def _still_open(caps: Floats, count: int, centre: Vector, radius: float) -> int:
    """Move to the front the caps whose circles may cross a ball. Return their number, or -1 if a cap misses it."""
    kept = 0
    for i in range(count):
        cap = cap_at(caps, i)
        beyond = math.sqrt(distance_squared(centre, axis_of(cap))) - chord_radius(cap)
        if abs(beyond) <= radius:
            put_cap(caps, i, cap_at(caps, kept))
            put_cap(caps, kept, cap)
            kept += 1
        elif (beyond > 0.0) == (cap[3] > 0.0):
            return -1
    return kept


@inner
def _gather(tree: PointTree, node: int, centre: Vector, radius: float, scratch: _Scratch) -> int:
    """Make a batch of those points below a node whose leaves touch a ball, and return their number."""
    count, end = 0, tree.skips[node]
    while node < end:
        if not node_touches(tree.balls, node, centre, radius):
            node = tree.skips[node]
            continue
        if tree.skips[node] == node + 1:
            for i in range(tree.starts[node], tree.stops[node]):
                point = vector_at(tree.points, i)
                scratch.x[count], scratch.y[count], scratch.z[count] = point
                scratch.places[count], scratch.verdicts[count] = i, _WELL_INSIDE
                count += distance_squared(point, centre) <= radius * radius
        node += 1
    return count


@inner
def _sift(scratch: _Scratch, open_caps: int, count: int) -> int:
    """Drop the points that are surely outside, and return how many are left. Holes drop few, so they come last."""
    caps, _, x, y, z, places, verdicts = scratch
    for holes in (False, True):
        for i in range(open_caps if count else 0):
            if is_small_hole(cap_at(caps, i)) == holes:
                _judge(cap_at(caps, i), x, y, z, verdicts, count)
        before, count = count, 0
        for k in range(before):
            verdict = verdicts[k]
            x[count], y[count], z[count], places[count], verdicts[count] = x[k], y[k], z[k], places[k], verdict
            count += verdict < _WELL_OUTSIDE
    return count


@inner
def _judge(cap: Cap, x: Floats, y: Floats, z: Floats, verdicts: Ints, count: int) -> None:
    # Half the squared chord changes by the chord times a step.
    sign, margin = math.copysign(1.0, cap[3]), (chord_radius(cap) + _NEAR_EDGE) * _NEAR_EDGE
    for k in range(-(-count // _LANES) * _LANES):  # a loop's last few points would otherwise be taken one by one
        excess = 0.5 * sign * distance_squared((x[k], y[k], z[k]), axis_of(cap)) - cap[3]
        verdicts[k] |= _MAY_BE_OUTSIDE * (excess >= -margin) | _WELL_OUTSIDE * (excess > margin)


@inner
def _record(
    tile: _Polygons, row: int, first: bool, scratch: _Scratch, open_caps: int, count: int, found: _Found
) -> None:
    """Give a polygon the points that are left of a batch. Those near an edge are first tested as an index would."""
    for k in range(count):
        place, is_inside = scratch.places[k], True
        if scratch.verdicts[k] != _WELL_INSIDE:
            found.is_near_edge[place] = True
            for i in range(open_caps):
                is_inside &= contains(cap_at(scratch.caps, i), (scratch.x[k], scratch.y[k], scratch.z[k]))
        if is_inside and (found.rows[place] < 0 or (tile.rows[row] < found.rows[place]) == first):
            found.rows[place], found.ids[place], found.weights[place] = tile.rows[row], tile.ids[row], tile.weights[row]
