"""Cut the edges that lie on one circle into *stretches*, at each other's ends, and put points and balls on them."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.caps import Cap, axis_of, cap_at, put_cap, same_circle, sine_radius
from manglecore.geometry.hashing import mixed_cap
from manglecore.geometry.vectors import Vector, combine
from manglecore.verify.tracing import BearingArcs, compass

# Radians from its edge to a probe: ten times the band in which the geometry promises nothing.
OFFSET = 1e-13
NO_OWNER = -1  # of a stretch that is not an edge of exactly one input polygon

# Of the edges that run past some bearing: the number of the inputs' and of the pieces'. Then two sums over the inputs':
# of their series, signed by side, which is 0 for two sides of a seam; and of their rows, which names a lone one.
OpenEdges = tuple[int, int, int, int]


class EdgeStretches(NamedTuple):
    """Arcs within which no edge on their circle begins or ends."""

    arcs: BearingArcs
    is_unmatched: Bools  # whether it is an edge of an input, but of no piece
    groups: Ints


def stretches_of(edges: BearingArcs, series: Int32s, groups: Ints) -> EdgeStretches:
    """Cut edges at the ends of all others that have the same circle and are in the same group.

    The inputs' edges come first, and `series` has that of each one's polygon. The rest are the pieces' edges. A seam
    between two inputs of one series changes no weight, so it does not count as unmatched.
    """
    room = 2 * len(edges.lows)
    out = EdgeStretches(BearingArcs.blank(room), np.empty(room, np.bool_), np.empty(room, np.int64))
    kept = slice(_cut_at_ends(edges, series, groups, out))
    return EdgeStretches(out.arcs.take(kept), out.is_unmatched[kept], out.groups[kept])


@inner
def shell_sort(keys: Floats, items: Ints, count: int) -> None:
    """Sort the first keys, and their items, by Shell's method: lists are mostly very short, but may be long."""
    gap = count
    while gap > 1:
        gap = (gap + 1) // 3 if gap > 4 else 1
        for i in range(gap, count):
            key, item, j = keys[i], items[i], i
            while j >= gap and keys[j - gap] > key:
                keys[j], items[j] = keys[j - gap], items[j - gap]
                j -= gap
            keys[j], items[j] = key, item


@inner
def points_astride(circle: Cap, bearing: float) -> tuple[Vector, Vector]:
    """Return the points at a bearing that are `OFFSET` inside and outside a circle, whose cm is positive."""
    first, second = compass(circle)
    cosine, sine = 1.0 - circle[3], sine_radius(circle)
    radial = combine(math.cos(bearing), first, math.sin(bearing), second)
    return (
        combine(cosine + OFFSET * sine, axis_of(circle), sine - OFFSET * cosine, radial),
        combine(cosine - OFFSET * sine, axis_of(circle), sine + OFFSET * cosine, radial),
    )


@inner
def ball_about(circle: Cap, point: Vector, turn: float) -> Ball:
    """Return a ball that holds the probes of all of a circle that is within `turn` of a point beside it."""
    reach, whole = turn * sine_radius(circle), math.sqrt(2.0 * circle[3])  # a chord is shorter than its arc
    x, y, z = point if reach < whole else axis_of(circle)
    return x, y, z, min(reach, whole) + 2.0 * OFFSET


@inner
def _chain_by_circle(circles: Floats, groups: Ints, table: Int32s, following: Int32s, is_first: Bools) -> None:
    """Link each edge to the next of its circle and group, or to -1, through a hash table of 2^n slots."""
    for i in range(len(circles) - 1, -1, -1):
        x, y, z, cm = circle = cap_at(circles, i)
        slot = mixed_cap(groups[i], (x, y, z, abs(cm))) & (len(table) - 1)
        while table[slot] >= 0 and (
            groups[table[slot]] != groups[i] or not same_circle(circle, cap_at(circles, table[slot]))
        ):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] >= 0:
            is_first[table[slot]] = False
        following[i], table[slot] = table[slot], i


@inner
def _after_end(open_edges: OpenEdges, edges: BearingArcs, series: Int32s, edge: int, step: int) -> OpenEdges:
    """Note that an edge opens (step 1) or closes (-1). The inputs' edges come first, and have `series`."""
    given, made, signed_series, rows = open_edges
    if edge >= len(series):
        return given, made + step, signed_series, rows
    side = 1 if edges.circles[edge, 3] > 0.0 else -1
    return given + step, made, signed_series + step * side * series[edge], rows + step * edges.owners[edge]


@kernel
def _cut_at_ends(edges: BearingArcs, series: Int32s, groups: Ints, out: EdgeStretches) -> int:
    """Walk round each circle from bearing 0, and keep a stretch between two ends wherever an edge is open."""
    total, slots, kept, stretches = len(edges.lows), 1, 0, out.arcs
    while slots < 2 * total:
        slots *= 2
    following, is_first = np.empty(total, np.int32), np.ones(total, np.bool_)
    _chain_by_circle(edges.circles, groups, np.full(slots, -1, np.int32), following, is_first)
    bearings, events = np.empty(2 * total), np.empty(2 * total, np.int64)  # an edge's number opens it, ~number closes
    for first in range(total):
        if not is_first[first]:
            continue
        edge, count, open_edges = first, 0, (0, 0, 0, 0)
        while edge >= 0:
            passes_zero = edges.highs[edge] >= math.tau
            if passes_zero:
                open_edges = _after_end(open_edges, edges, series, edge, 1)
            if edges.highs[edge] - edges.lows[edge] < math.tau:
                bearings[count], bearings[count + 1] = edges.lows[edge], edges.highs[edge] - passes_zero * math.tau
                events[count], events[count + 1] = edge, ~edge
                count += 2
            edge = following[edge]
        shell_sort(bearings, events, count)
        x, y, z, cm = cap_at(edges.circles, first)
        circle = (x, y, z, abs(cm))
        for i in range(max(count, 1)):
            low, high = 0.0, math.tau
            if count:
                edge, step = (events[i], 1) if events[i] >= 0 else (~events[i], -1)
                open_edges = _after_end(open_edges, edges, series, edge, step)
                low, high = bearings[i], bearings[i + 1] if i + 1 < count else bearings[0] + math.tau
            given, made, signed_series, rows = open_edges
            if given + made > 0 and (high - low) * sine_radius(circle) > OFFSET:
                put_cap(stretches.circles, kept, circle)
                stretches.lows[kept], stretches.highs[kept] = low, high
                stretches.owners[kept] = rows if given == 1 else NO_OWNER
                out.is_unmatched[kept] = made == 0 and not (given == 2 and signed_series == 0)
                out.groups[kept] = groups[first]
                kept += 1
    return kept
