"""Make nearly coincident circles identical (paper, "Snap").

Polygons are taken in order, and each is snapped to the finished circles of its earlier neighbours and to its own: first
axes and latitudes, then edges. So one pass is enough, and no circle moves twice in one way. A move can be handed on:
along a row of abutting boxes, each follows the one before it.

A shape that was read as several parts is one thing to the user. Its seams never move, and its parts do not snap to
each other, since either could open a gap inside it. For the same reason, `pinned` polygons do not move at all.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner, kernel
from manglecore.errors import MangleWarning
from manglecore.geometry.boundary.arcs import angle_of, end_of, middle_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter, areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.many_caps import MANY_CAPS
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.boundary.region import Region, RegionBuffers, region_of
from manglecore.geometry.caps import (
    Cap,
    angular_radius,
    axis_of,
    canonical,
    canonical_caps,
    cap_at,
    complement,
    depth,
    is_circle,
    put_cap,
    sine_radius,
)
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import cross, distance_squared, dot, scale, separation, subtract, vector_at
from manglecore.resolve.options import Tolerances
from manglecore.resolve.snapping.search import (
    CircleSearch,
    MovingEdge,
    Scope,
    edge_target,
    finish,
    first_like,
    has_neighbours,
    scope_of,
)
from manglecore.resolve.snapping.weld import weld, welded

# The narrowest band, in radians, by which axes are sorted: its number and a place within it must fit one float.
_NARROWEST_BAND = 1e-6
_MANY_KEYS = 200_000  # more than a processor's own cache holds
NOTABLE_CHANGE = 0.01  # of a shape's area


class Snapped(NamedTuple):
    polygons: Polygons
    moves: Floats  # for each polygon, how far any of its edges may have moved


class _SnapState(NamedTuple):
    """The polygons as they are snapped, in place."""

    caps: Floats
    offsets: Ints
    parts: Bools  # for each polygon: whether it is one of several that make a shape
    near: Bools  # for each cap: whether any other has nearly its axis
    seams: Bools  # whether it parts two pieces of one shape
    shifts: Floats  # and how far it has moved


@inner
def _snap_circle(state: _SnapState, index: CircleSearch, scope: Scope, i: int, tolerances: Tolerances) -> None:
    """Move cap i onto the first earlier circle that is near in axis and latitude, or else onto the first near axis."""
    cap = cap_at(state.caps, i)
    radius, circle_from = angular_radius(cap), first_like(index, scope, i, tolerances.axis, tolerances.latitude)
    source = circle_from if circle_from < i else first_like(index, scope, i, tolerances.axis, math.pi)
    other = cap_at(state.caps, source)
    sense = math.copysign(1.0, dot(axis_of(cap), axis_of(other)))
    x, y, z = scale(sense, axis_of(other))
    state.shifts[i] = separation(axis_of(cap), (x, y, z))
    if circle_from < i:
        state.shifts[i] += abs((angular_radius(other) if sense > 0.0 else math.pi - angular_radius(other)) - radius)
        put_cap(state.caps, i, (other[0], other[1], other[2], math.copysign(other[3], sense * cap[3])))
    else:
        put_cap(state.caps, i, canonical((x, y, z, cap[3])))


@inner
def _largest_edge_shift(space: RegionBuffers, region: Region, cap: Cap, other: Cap) -> float:
    """Return how far a region's edges on one cap, at their ends and middles, are from another cap's circle."""
    farthest = 0.0
    for i in range(region.stop):
        arc = space.arcs[i]
        if cap_at(space.caps, arc.cap) == cap:
            for point in (start_of(arc), middle_of(arc, cap), end_of(arc)):
                farthest = max(farthest, abs(depth(other, point)))
    return farthest


@inner
def _move_edge(
    space: RegionBuffers,
    trial: RegionBuffers,
    region: Region,
    state: _SnapState,
    row: int,
    old: Cap,
    new: Cap,
    limit: float,
) -> bool:
    """Replace a cap of a polygon, unless that would move more than the edge in question by more than `limit`.

    The old circle may carry other edges, and the new one may curve back through the polygon.
    """
    start, stop = state.offsets[row], state.offsets[row + 1]
    i = start
    while cap_at(state.caps, i) != old:
        i += 1
    put_cap(state.caps, i, new)
    moved = region_of(trial, state.caps, start, stop)
    shift = max(_largest_edge_shift(space, region, old, new), _largest_edge_shift(trial, moved, new, old))
    area, perimeter = area_and_perimeter(space, region)
    if shift <= limit and abs(area_and_perimeter(trial, moved)[0] - area) <= limit * perimeter:
        state.shifts[i] += shift
        return True
    put_cap(state.caps, i, old)
    return False


@inner
def _snap_edges(
    space: RegionBuffers,
    trial: RegionBuffers,
    state: _SnapState,
    index: CircleSearch,
    scope: Scope,
    row: int,
    tolerances: Tolerances,
) -> None:
    start, stop = state.offsets[row], state.offsets[row + 1]
    region = region_of(space, state.caps, start, stop)
    for i in range(start, stop):
        cap = cap_at(state.caps, i)
        for a in range(0 if state.seams[i] else region.stop):
            arc = space.arcs[a]
            if cap_at(space.caps, arc.cap) != cap:
                continue
            reach = min(tolerances.edge, tolerances.edge_to_length * angle_of(arc, cap) * sine_radius(cap))
            middle = middle_of(arc, cap)
            j = edge_target(index, scope, MovingEdge(cap, (start_of(arc), middle, end_of(arc)), reach))
            if j < 0:
                continue
            new = cap_at(state.caps, j)
            heading = dot(cross(subtract(axis_of(cap), middle), middle), cross(subtract(axis_of(new), middle), middle))
            new = new if heading * cap[3] * new[3] > 0.0 else complement(new)
            if _move_edge(space, trial, region, state, row, cap, new, tolerances.edge):
                region = region_of(space, state.caps, start, stop)
                break


@kernel
def _snap_rows(
    space: RegionBuffers,
    trial: RegionBuffers,
    state: _SnapState,
    index: CircleSearch,
    movers: Bools,
    limits: Ints,
    tolerances: Tolerances,
) -> None:
    """Snap each of the `movers` to its neighbours among the rows below its limit, and to itself unless it is a part."""
    margin = max(tolerances.axis + tolerances.latitude, tolerances.edge)  # as `Tolerances.widest_gap`
    for row in range(len(movers)):
        start, stop = state.offsets[row], state.offsets[row + 1]
        if movers[row]:
            scope = scope_of(index, row, limits[row], margin, not state.parts[row])
            for i in range(start, stop):
                if state.near[i] and not state.seams[i] and is_circle(cap_at(state.caps, i)):
                    _snap_circle(state, index, scope, i, tolerances)
            if has_neighbours(index, scope) and tolerances.edge > 0.0 and stop - start <= MANY_CAPS:
                _snap_edges(space, trial, state, index, scope, row, tolerances)
        finish(index, row)


@kernel
def _mark_near(keys: Floats, caps: Floats, order: Ints, band: float, near: Bools) -> None:
    """Mark the caps with another axis within `band`, looking along their own band of sorted keys and its neighbours."""
    for shift in (0.0, -4.0, 4.0):
        low = 0
        for i in range(len(keys)):
            while low < len(keys) and keys[low] < keys[i] + shift - 1.01 * band:
                low += 1
            j = low
            while j < len(keys) and keys[j] <= keys[i] + shift + 1.01 * band and (j == i or not near[order[i]]):
                if j != i:
                    a, b = vector_at(caps, order[i]), vector_at(caps, order[j])
                    near[order[i]] = min(distance_squared(a, b), distance_squared(a, scale(-1.0, b))) <= band * band
                j += 1


def _sorting_order(keys: Floats) -> Ints:
    """Sort keys that are not negative, one range after another: millions at once would not stay in the cache."""
    if len(keys) < _MANY_KEYS:
        return np.argsort(keys)
    ranges = (keys * (255.0 / (keys.max() + 1.0))).astype(np.uint8)
    parts = np.split(np.argsort(ranges, kind="stable"), np.bincount(ranges).cumsum())
    return np.concatenate([part[np.argsort(keys[part])] for part in parts])


def _near_axes(caps: Floats, angle: float) -> Bools:
    """Say which caps have their axis within about `angle` of another's, or of its opposite."""
    band = max(angle, _NARROWEST_BAND)
    # An axis is projected on two directions at right angles. The first gives its band, numbered in steps of 4, and the
    # second its place within the band, which is at most 1. Both are the same for the opposite axis.
    keys = 4.0 * np.floor(np.abs(0.6 * caps[:, 0] + 0.8 * caps[:, 2]) / (1.01 * band))
    keys += np.abs(0.48 * caps[:, 0] + 0.8 * caps[:, 1] - 0.36 * caps[:, 2])
    order = _sorting_order(keys)
    near = np.zeros(len(caps), np.bool_)
    _mark_near(keys[order], caps, order, band, near)
    return near


def _seams(polygons: Polygons, parts: Bools) -> Bools:
    """Say which caps have their complement in the same shape, among the polygons that are `parts` of one."""
    seams, places = np.zeros(len(polygons.caps), np.bool_), np.flatnonzero(np.repeat(parts, polygons.counts))
    if len(places):
        caps = welded(polygons.caps[places])
        keys = np.column_stack([polygons.shapes[polygons.owners(places)], caps[:, :3], np.abs(caps[:, 3])])
        circles = np.unique(keys.view(f"V{keys.strides[0]}").ravel(), return_inverse=True)[1]
        seams[places] = (np.bincount(circles, caps[:, 3] > 0.0) * np.bincount(circles, caps[:, 3] < 0.0))[circles] > 0
    return seams


def _snapped_caps(
    polygons: Polygons, near: Bools, movers: Bools, parts: Bools, tolerances: Tolerances, each_alone: bool
) -> _SnapState:
    balls, seams, most = bounding_balls(polygons), _seams(polygons, parts), min(polygons.most_caps, MANY_CAPS)
    # A polygon may snap only to the rows before its own shape, so that a shape's parts never snap to each other.
    rows = np.arange(len(polygons))
    first_row_of_shape = np.maximum.accumulate(np.where(polygons.continues_shape, 0, rows))
    limits = np.zeros_like(rows) if each_alone else first_row_of_shape

    def attempt(crowded: bool) -> _SnapState:
        state = _SnapState(canonical_caps(polygons.caps), polygons.offsets, parts, near, seams, np.zeros(len(near)))
        index = CircleSearch.of(state.caps, state.offsets, balls, crowded)
        _snap_rows(RegionBuffers.of(most), RegionBuffers.of(most), state, index, movers, limits, tolerances)
        state.caps[near] = welded(state.caps[near])
        return state

    try:
        return attempt(crowded=False)
    except BufferFull:
        return attempt(crowded=True)


class _Roles(NamedTuple):
    near: Bools  # for each cap: whether another has nearly its axis
    movers: Bools  # for each polygon: whether it may move
    involved: Bools  # and whether it may move or attract another


def _roles(polygons: Polygons, tolerances: Tolerances) -> _Roles:
    """Find which polygons snapping may move, and which others those may move onto.

    A whole circle can move only onto one with nearly its axis, and can attract only such a circle or the edge of a
    later polygon. That leaves out nearly all of a star catalogue.
    """
    near, movers = _near_axes(polygons.caps, max(tolerances.axis, tolerances.edge)), polygons.counts > 1
    last_with_edges = np.flatnonzero(movers).max(initial=0)
    movers[polygons.owners(np.flatnonzero(near))] = True
    involved = movers.copy()
    involved[:last_with_edges] = True
    return _Roles(near, movers & ~polygons.pinned, involved)


def involved_in_snapping(polygons: Polygons, tolerances: Tolerances | None) -> Bools:
    """Say which polygons could move or attract another. Without tolerances, say which could be welded."""
    if tolerances is not None:
        return _roles(polygons, tolerances).involved
    involved = np.zeros(len(polygons), np.bool_)
    involved[polygons.owners(np.flatnonzero(_near_axes(polygons.caps, 0.0)))] = True
    return involved


def snap(polygons: Polygons, tolerances: Tolerances | None, *, each_alone: bool = False) -> Snapped:
    """Snap later polygons to earlier ones and prune them, keeping their number and order. None only welds.

    No edge moves by more than the three angular tolerances together.
    """
    moves = np.zeros(len(polygons))
    if tolerances is None:
        return Snapped(weld(polygons), moves)
    tolerances = Tolerances(*map(float, tolerances))
    near, movers, involved = _roles(polygons, tolerances)
    places = np.flatnonzero(np.repeat(involved, polygons.counts))
    parts = (polygons.continues_shape | np.roll(polygons.continues_shape, -1))[involved]
    state = _snapped_caps(polygons.take(involved), near[places], movers[involved], parts, tolerances, each_alone)
    caps, shifted = polygons.caps.copy(), np.flatnonzero(state.shifts)
    caps[places] = state.caps
    np.maximum.at(moves, polygons.owners(places[shifted]), state.shifts[shifted])
    return Snapped(pruned(polygons.replace(caps=caps), giants=False), moves)


def warn_of_changed_areas(before: Polygons, snapped: Snapped, describe: Callable[[int], str]) -> float:
    """Warn of shapes that snapping has erased or much changed. Return the sum of all changes of area, up or down."""
    shapes = before.shapes
    rows = np.flatnonzero(np.isin(shapes, shapes[snapped.moves > 0.0]))
    if not len(rows):
        return 0.0
    starts = np.flatnonzero(np.diff(shapes[rows], prepend=-1))
    old, new = (np.add.reduceat(areas(polygons.take(rows)), starts) for polygons in (before, snapped.polygons))
    total = math.fsum(np.abs(new - old))
    changes = np.divide(new - old, old, out=np.zeros(len(old)), where=old > 0.0)
    notable = np.count_nonzero(np.abs(changes) > NOTABLE_CHANGE)
    if notable:
        worst = int(np.argmax(np.abs(changes)))
        name = describe(int(rows[starts[worst]]))
        what = f"changed the area of {name} by {changes[worst]:+.1%}" if new[worst] > 0.0 else f"erased {name}"
        others = f", and changed {notable - 1:,} more by over {NOTABLE_CHANGE:.0%}" if notable > 1 else ""
        warnings.warn(
            f"snapping {what}{others}; in all it changed {total * math.degrees(1.0) ** 2:.3g} square degrees. "
            "The tolerances are too wide for shapes this small: lower them, or do not snap",
            MangleWarning,
            stacklevel=3,
        )
    return total
