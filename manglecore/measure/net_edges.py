"""The edges across which the summed weight of some polygons changes.

Integrals over a mask become integrals along these. A border between equal weights is not one of them, however its two
sides were cut up. Circles cancel only if they are equal bit for bit; others stay, which costs time but not accuracy.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.caps import axis_of, cap_at, same_circle, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.doubledouble import two_sum
from manglecore.geometry.vectors import Vector, cross, dot, normalised, perpendicular, subtract, vector_at

_CHUNK = 2048  # polygons per task
_CAPS_PER_PORTION = 1 << 20  # netting takes about 400 bytes an edge
# Neighbours may find one vertex from different pairs of circles. Ends this close, in radians, count as one.
_SAME_VERTEX = 2e-15
_LARGEST_SKIPPED_TURN = 1e-3  # radians. On a circle as small as that distance, most of the turn must still count
_HASH_FACTORS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD6E8FEB86659FD93], np.uint64)


class NetEdges(NamedTuple):
    """Arcs as in `geometry.boundary.edges`, all with cm > 0: each runs anticlockwise, with its cap on the left."""

    caps: Floats
    starts: Floats
    ends: Floats
    angles: Floats
    jumps: Floats  # the weight on the left less that on the right; never 0

    @classmethod
    def concatenate(cls, parts: Iterable["NetEdges"]) -> "NetEdges":
        nothing = np.empty((0, 4)), np.empty((0, 3)), np.empty((0, 3)), np.empty(0), np.empty(0)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, which: slice | Ints) -> "NetEdges":
        return NetEdges(*(column[which] for column in self))


def net_edges(polygons: Polygons, threads: int = 1) -> NetEdges:
    """Return the net edges. They fix the weight everywhere up to one constant, which the weighted area gives."""
    return net_edges_by_group(polygons, np.zeros(len(polygons), np.int64), threads)[0]


def net_edges_by_group(polygons: Polygons, groups: Ints, threads: int = 1) -> tuple[NetEdges, Ints]:
    """Return the net edges of each group of polygons by itself, in no order, and the group of each edge."""
    if not polygons.weights.all():
        polygons, groups = polygons.take(polygons.weights != 0.0), groups[polygons.weights != 0.0]
    tasks = chunks(len(polygons), _CHUNK)
    parts = list(ordered_map(lambda part: _anticlockwise(polygons.take(part), groups[part]), tasks, threads))
    edges = NetEdges.concatenate(edges for edges, _ in parts)
    groups = np.concatenate([groups[:0], *(owners for _, owners in parts)])
    del parts

    # Sorting by a hash of the circle and the group brings together the edges that may cancel.
    bits = edges.caps.view(np.uint64)
    hashes = (bits ^ bits >> np.uint64(29)) @ _HASH_FACTORS + groups.astype(np.uint64)
    order = np.argsort(hashes, kind="stable")
    repeated = np.diff(hashes[order]) == 0
    if not repeated.any():
        return edges, groups
    is_shared = np.append(repeated, False) | np.append(False, repeated)
    alone, shared = np.sort(order[~is_shared]), order[is_shared]
    netted, owners = _netted(edges.take(shared), groups[shared])
    return NetEdges.concatenate([edges.take(alone), netted]), np.append(groups[alone], owners)


def net_edges_in_portions(polygons: Polygons, threads: int = 1) -> Iterator[NetEdges]:
    """Yield net edges in bounded memory. Borders between portions of a very large mask are left uncancelled."""
    cuts = np.flatnonzero(np.diff(polygons.offsets[:-1] // _CAPS_PER_PORTION)) + 1
    for start, stop in zip([0, *cuts], [*cuts, len(polygons)], strict=True):
        yield net_edges(polygons.take(slice(start, stop)), threads)


@inner
def arc_frame(axis: Vector, start: Vector) -> tuple[Vector, Vector]:
    """Return unit vectors at right angles to an axis: toward an arc's start, and a quarter turn anticlockwise."""
    forward = cross(axis, subtract(start, axis))
    forward = normalised(forward) if dot(forward, forward) > 0.0 else perpendicular(axis)
    return cross(forward, axis), forward


def _anticlockwise(polygons: Polygons, groups: Ints) -> tuple[NetEdges, Ints]:
    """Return every edge of the polygons, reversed where its cap is a hole, and the group of each."""
    offsets, caps, starts, ends, angles = edges_of(polygons)
    sense = np.sign(caps[:, 3:])
    edges = NetEdges(
        np.hstack([caps[:, :3], np.abs(caps[:, 3:])]),
        np.where(sense > 0, starts, ends),
        np.where(sense > 0, ends, starts),
        angles,
        np.repeat(polygons.weights, np.diff(offsets)) * sense[:, 0],
    )
    return edges, np.repeat(groups, np.diff(offsets))


class _Events(NamedTuple):
    """The ends of edges, placed on their circles. Event 2 i is the start of edge i, and event 2 i + 1 is its end."""

    circles: Ints  # a number for each run of edges that share a circle and a group
    azimuths: Floats  # about the circle's axis


def _netted(edges: NetEdges, groups: Ints) -> tuple[NetEdges, Ints]:
    """Add up edges along each circle. Those of one circle and group come together."""
    count = len(edges.angles)
    events = _Events(np.empty(2 * count, np.int64), np.empty(2 * count))
    _place_ends(edges, groups, events)
    order = np.lexsort((events.azimuths, events.circles))
    bounds, sums = np.empty((2 * count, 2), np.int64), np.empty((2, 2 * count))
    found = _sweep(edges, events, order, bounds, sums[0], sums[1])
    first, last = bounds[:found].T
    vertices = np.stack([edges.starts, edges.ends], axis=1).reshape(-1, 3)
    netted = NetEdges(edges.caps[first // 2], vertices[first], vertices[last], *sums[:, :found].copy())
    return netted, groups[first // 2]


@kernel
def _place_ends(edges: NetEdges, groups: Ints, events: _Events) -> None:
    (caps, starts, ends, angles, _), (circles, azimuths) = edges, events
    circle = 0
    for i in range(len(caps)):
        circle += i > 0 and not (same_circle(cap_at(caps, i), cap_at(caps, i - 1)) and groups[i] == groups[i - 1])
        axis = axis_of(cap_at(caps, i))
        east = perpendicular(axis)
        north = cross(axis, east)
        a, b = subtract(vector_at(starts, i), axis), subtract(vector_at(ends, i), axis)
        start, end = math.atan2(dot(a, north), dot(a, east)), math.atan2(dot(b, north), dot(b, east))
        # An edge passes the azimuth pi just if it ends no later than it starts. Rounding must not say otherwise.
        turns = round((angles[i] - (end - start)) / math.tau)
        if turns < 0:
            end, turns = start, 0
        if turns > 1 or (turns == 1 and end > start):
            end = start
        elif turns == 0 and end <= start:
            end = np.nextafter(start, 4.0)
        circles[2 * i], circles[2 * i + 1] = circle, circle
        azimuths[2 * i], azimuths[2 * i + 1] = start, end


@inner
def _plus(total: tuple[float, float], term: float) -> tuple[float, float]:
    """Add in double-double, so that a weight put in and taken out again leaves nothing behind."""
    high, error = two_sum(total[0], term)
    return two_sum(high, error + total[1])


@kernel
def _sweep(edges: NetEdges, placed: _Events, events: Ints, bounds: Ints, angles: Floats, net: Floats) -> int:
    """Walk round each circle, through `events` in order, and list the stretches of constant jump that are not 0.

    Each gets the two events that bound it in `bounds`, its turn in `angles` and its jump in `net`. Returns their count.
    """
    caps, jumps, (circles, azimuths) = edges.caps, edges.jumps, placed
    found = stop = 0
    while stop < len(events):
        start, total = stop, (0.0, 0.0)
        while stop < len(events) and circles[events[stop]] == circles[events[start]]:
            event = events[stop]
            if event % 2 == 0 and azimuths[event + 1] <= azimuths[event]:  # the walk starts within this edge
                total = _plus(total, jumps[event // 2])
            stop += 1
        least = min(_SAME_VERTEX / sine_radius(cap_at(caps, events[start] // 2)), _LARGEST_SKIPPED_TURN)
        opening, jump = found, 0.0
        for k in range(start, stop):
            event, following = events[k], events[k + 1 if k + 1 < stop else start]
            total = _plus(total, -jumps[event // 2] if event % 2 else jumps[event // 2])
            angle = azimuths[following] - azimuths[event] + (math.tau if k + 1 == stop else 0.0)
            if angle > least and total[0] != jump:
                jump = total[0]
                if jump != 0.0:
                    bounds[found, 0], angles[found], net[found] = event, 0.0, jump
                    found += 1
            if jump != 0.0:
                bounds[found - 1, 1] = following
                angles[found - 1] = min(angles[found - 1] + angle, math.tau)
        # The stretches on both sides of the walk's start may be one.
        if jump != 0.0 and net[opening] == jump:
            last = found - 1
            gap = (azimuths[bounds[opening, 0]] - azimuths[events[start]]) % math.tau
            if gap <= 4.0 * least and last > opening:
                bounds[opening, 0], angles[opening] = (
                    bounds[last, 0],
                    min(angles[opening] + gap + angles[last], math.tau),
                )
                found -= 1
            elif gap <= 4.0 * least:
                bounds[last, 1], angles[last] = bounds[last, 0], math.tau
    return found
