"""Where `verify` looks: just either side of every stretch of edge.

The mask and the rule can differ only on patches that are bounded by edges of the one or the other, so a probe beside
each edge finds every patch, provided that edges are cut wherever such a patch may end:

- Edges on one circle are cut at each other's ends. This finds a missing piece beside a longer neighbour.
- A stretch of input edge that no piece follows is *loose*, and is cut wherever another edge crosses it. This finds a
  lost hole that barely peeps from behind others, and a lost island between holes.

Nothing here decides what is right. An error in it could only move a probe.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.edges import Edges, edges_of
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, touching
from manglecore.geometry.caps import Cap, axis_of, cap_at, put_cap, same_circle, sine_radius
from manglecore.geometry.hashing import mixed_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    dot,
    perpendicular,
    put_vector,
    subtract,
    vector_at,
)
from manglecore.resolve.layers import Layers

# Radians from its edge to a probe: ten times the band in which the geometry promises nothing.
OFFSET = 1e-13
# How far along its stretch a probe stands. Not half way, where a symmetric figure has its points of contact.
ALONG = (3.0 - math.sqrt(5.0)) / 2.0
# A crowd of n buried circles has n^2 crossings. Past these budgets, per stretch, a random sample of them is used.
PAIRS_PER_STRETCH, CUTS_PER_STRETCH = 64, 8
# Budgets are those of at least this many stretches, so that a small mask is always checked in full.
LEAST_STRETCHES = 4_000
BLOCK = 16

Open = tuple[int, int, int]  # edges of the inputs, edges of the pieces, and the sum of the inputs' signed runs


class BearingArcs(NamedTuple):
    """Arcs that run anticlockwise about the axes of `circles`, from bearings in [0, 2 pi] to higher ones."""

    circles: Floats  # canonical caps with cm > 0
    lows: Floats
    highs: Floats

    @classmethod
    def blank(cls, count: int) -> "BearingArcs":
        return cls(np.empty((count, 4)), np.empty(count), np.empty(count))


def edge_probes(layers: Layers, pieces: Polygons) -> tuple[Floats, bool]:
    """Return a pair of probes astride every stretch of edge, and whether all crossings were within the budget."""
    stretches, loose = _stretches(layers, pieces)
    count = len(stretches.lows)
    allowance = max(count, LEAST_STRETCHES)
    probes = np.empty((2 * (count + CUTS_PER_STRETCH * allowance), 3))
    balls = np.empty((count, 4))
    _probe_and_enclose(stretches, probes, balls)
    complete = True
    if len(loose):
        # Blocks are taken in random order, so that the budget runs out evenly. Within one, neighbours share the cache.
        blocks = np.random.default_rng(0).permutation(-(-len(loose) // BLOCK))
        rows = (BLOCK * blocks[:, np.newaxis] + np.arange(BLOCK)).ravel()
        tree, pairs = ball_tree(balls, np.arange(count)), PAIRS_PER_STRETCH * allowance
        scratch = np.empty(2 * count, np.int64), np.empty(2 * count + 1)
        count, complete = _probe_crossed(
            stretches, balls, tree, loose[rows[rows < len(loose)]], pairs, *scratch, probes
        )
    return probes[: 2 * count].reshape(-1, 6), complete


def _stretches(layers: Layers, pieces: Polygons) -> tuple[BearingArcs, Ints]:
    """Cut the edges of each circle at each other's ends. Return the stretches, and the rows of the loose ones."""
    given, made = edges_of(layers.polygons), edges_of(pieces)
    # A run is a series of polygons of one layer and one weight. Nothing changes across a seam within a run.
    rows, weights = np.arange(len(layers.polygons)), layers.polygons.weights
    runs = np.searchsorted(layers.starts, rows, side="right") + np.cumsum(weights != np.roll(weights, 1))
    runs = np.repeat(runs, np.diff(given.offsets)) * np.where(given.caps[:, 3] > 0.0, 1, -1)

    count = len(given.angles) + len(made.angles)
    edges, names = BearingArcs.blank(count), np.empty(count, np.int64)
    _as_arcs(given, edges, 0)
    _as_arcs(made, edges, len(given.angles))
    _name_circles(edges.circles, np.full(2 << count.bit_length(), -1), names)
    by_circle = np.sort(names * count + np.arange(count)) % max(count, 1)
    stretches, loose = BearingArcs.blank(2 * count), np.empty(2 * count, np.bool_)
    kept = _cut(edges, runs, names, by_circle, np.empty(2 * count), np.empty(2 * count, np.int64), stretches, loose)
    return BearingArcs(*(column[:kept] for column in stretches)), np.flatnonzero(loose[:kept])


@inner
def _sort(keys: Floats, items: Ints, count: int) -> None:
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
def _compass(circle: Cap) -> tuple[Vector, Vector]:
    """Return the directions of bearings 0 and pi/2 about a circle's axis."""
    first = perpendicular(axis_of(circle))
    return first, cross(axis_of(circle), first)


@inner
def _bearing(x: float, y: float) -> float:
    angle = math.atan2(y, x)
    return angle + math.tau if angle < 0.0 else angle


@inner
def _put_probes(probes: Floats, pair: int, circle: Cap, low: float, high: float) -> None:
    first, second = _compass(circle)
    bearing, cosine, sine = low + ALONG * (high - low), 1.0 - circle[3], sine_radius(circle)
    radial = combine(math.cos(bearing), first, math.sin(bearing), second)
    for member in range(2):
        outward = OFFSET if member else -OFFSET
        put_vector(
            probes,
            2 * pair + member,
            combine(cosine - outward * sine, axis_of(circle), sine + outward * cosine, radial),
        )


@kernel
def _as_arcs(edges: Edges, arcs: BearingArcs, first_row: int) -> None:
    for i in range(len(edges.angles)):
        cap, low = cap_at(edges.caps, i), 0.0
        if edges.angles[i] < math.tau:
            first, second = _compass(cap)
            offset = subtract(vector_at(edges.starts, i) if cap[3] > 0.0 else vector_at(edges.ends, i), axis_of(cap))
            low = _bearing(dot(offset, first), dot(offset, second))
        put_cap(arcs.circles, first_row + i, (cap[0], cap[1], cap[2], abs(cap[3])))
        arcs.lows[first_row + i], arcs.highs[first_row + i] = low, low + edges.angles[i]


@kernel
def _name_circles(circles: Floats, table: Ints, names: Ints) -> None:
    """Name each circle by the first row that has it, through a hash table whose size is a power of two."""
    for i in range(len(circles)):
        circle = cap_at(circles, i)
        slot = mixed_cap(0, circle) & (len(table) - 1)
        while table[slot] >= 0 and not same_circle(circle, cap_at(circles, table[slot])):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot] = i
        names[i] = table[slot]


@inner
def _counted(tally: Open, runs: Ints, edge: int, step: int) -> Open:
    """Note that an edge opens (step 1) or closes (-1). The inputs' edges come first, with their runs signed by side."""
    if edge < len(runs):
        return tally[0] + step, tally[1], tally[2] + step * runs[edge]
    return tally[0], tally[1] + step, tally[2]


@kernel
def _cut(
    edges: BearingArcs,
    runs: Ints,
    names: Ints,
    by_circle: Ints,
    bearings: Floats,
    events: Ints,
    stretches: BearingArcs,
    loose: Bools,
) -> int:
    """Walk round each circle from bearing 0, and keep a stretch between two ends wherever an edge is open."""
    kept = k = 0
    while k < len(by_circle):
        name, count, tally = names[by_circle[k]], 0, (0, 0, 0)
        while k < len(by_circle) and names[by_circle[k]] == name:
            edge = by_circle[k]
            k += 1
            passes_zero = edges.highs[edge] >= math.tau
            if passes_zero:
                tally = _counted(tally, runs, edge, 1)
            if edges.highs[edge] - edges.lows[edge] < math.tau:
                bearings[count], bearings[count + 1] = edges.lows[edge], edges.highs[edge] - passes_zero * math.tau
                events[count], events[count + 1] = edge, ~edge
                count += 2
        _sort(bearings, events, count)
        circle = cap_at(edges.circles, name)
        for i in range(max(count, 1)):
            low, high = 0.0, math.tau
            if count:
                tally = _counted(tally, runs, max(events[i], ~events[i]), 1 if events[i] >= 0 else -1)
                low, high = bearings[i], bearings[i + 1] if i + 1 < count else bearings[0] + math.tau
            given, made, imbalance = tally
            if given + made > 0 and (high - low) * sine_radius(circle) > OFFSET:
                put_cap(stretches.circles, kept, circle)
                stretches.lows[kept], stretches.highs[kept] = low, high
                loose[kept] = made == 0 and not (given == 2 and imbalance == 0)
                kept += 1
    return kept


@kernel
def _probe_and_enclose(stretches: BearingArcs, probes: Floats, balls: Floats) -> None:
    for i in range(len(balls)):
        circle, low, high = cap_at(stretches.circles, i), stretches.lows[i], stretches.highs[i]
        _put_probes(probes, i, circle, low, high)
        # About the probe, the farther end bounds the stretch; the chord to it is shorter than the arc.
        reach, whole = (1.0 - ALONG) * (high - low) * sine_radius(circle), math.sqrt(2.0 * circle[3])
        put_vector(balls, i, vector_at(probes, 2 * i) if reach < whole else axis_of(circle))
        balls[i, 3] = min(reach, whole) + 2.0 * OFFSET


@kernel
def _probe_crossed(
    stretches: BearingArcs,
    balls: Floats,
    tree: BallTree,
    rows: Ints,
    pairs: int,
    found: Ints,
    cuts: Floats,
    probes: Floats,
) -> tuple[int, bool]:
    """Add probes between the crossings on some stretches. Return the number of pairs, and whether there was room."""
    placed, circles = len(balls), stretches.circles
    for i in rows:
        circle, low, high = cap_at(circles, i), stretches.lows[i], stretches.highs[i]
        (first, second), radius = _compass(circle), sine_radius(circle)
        neighbours, count = touching(tree, cap_at(balls, i), found, 0), 0
        pairs -= neighbours
        if pairs < 0 or 2 * (placed + 2 * neighbours + 1) > len(probes):
            return placed, False
        for k in range(neighbours):
            j = found[k]
            # A point at bearing b lies on the other circle if reach * cos(b - the bearing of its axis) = level.
            apart = subtract(vector_at(circles, j), axis_of(circle))
            x, y = dot(apart, first), dot(apart, second)
            reach = radius * math.sqrt(x * x + y * y)
            level = circle[3] - circles[j, 3] + 0.5 * dot(apart, apart) * (1.0 - circle[3])
            if not abs(level) < reach:
                continue
            cosine, sine = level / reach, math.sqrt((reach - level) * (reach + level)) / reach
            for sign in range(-1, 2, 2):
                u, v = x * cosine - sign * y * sine, y * cosine + sign * x * sine
                point = combine(1.0 - circle[3], axis_of(circle), radius**2 / reach, combine(u, first, v, second))
                if _in_ball(balls, i, point) and _in_ball(balls, j, point):
                    bearing = _bearing(u, v)
                    cuts[count] = bearing + math.tau if bearing < low else bearing
                    count += low + OFFSET / radius < cuts[count] < high - OFFSET / radius
        _sort(cuts, found, count)
        cuts[count], start = high, low
        for k in range(count + 1):
            probed = start < low + ALONG * (high - low) < cuts[k]
            if not probed and (cuts[k] - start) * radius > OFFSET:
                _put_probes(probes, placed, circle, start, cuts[k])
                placed += 1
            start = cuts[k]
    return placed, True


@inner
def _in_ball(balls: Floats, i: int, point: Vector) -> bool:
    return distance_squared(point, vector_at(balls, i)) <= balls[i, 3] ** 2
