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

from manglecore.arrays import Bools, Floats, Ints
from manglecore.geometry.caps import Cap, axis_of, cap_at, same_circle, sine_radius
from manglecore.geometry.edges import edges_of
from manglecore.geometry.hashing import mixed_cap
from manglecore.geometry.neighbours import touching_pairs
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
from manglecore.jit import inner, kernel

# Radians from its edge to a probe: ten times the band in which the geometry promises nothing.
OFFSET = 1e-13
# How far along its stretch a probe stands. Not half way, where a symmetric figure has its points of contact.
ALONG = (3.0 - math.sqrt(5.0)) / 2.0
# A crowd of n buried circles has n^2 crossings. Past these budgets, per stretch, an even sample of them is used.
PAIRS_PER_STRETCH, CUTS_PER_STRETCH = 64, 8
# Budgets are those of at least this many stretches, so that a small mask is always checked in full.
LEAST_STRETCHES = 4_000
# Loose stretches that are tried first, to foresee the number of pairs.
TRIAL = 256


class Stretches(NamedTuple):
    """Arcs from `lows` to `highs`, which are bearings in [0, 2 pi] about the axes of `circles`."""

    circles: Floats  # canonical caps with cm > 0
    lows: Floats
    highs: Floats

    def take(self, which: Ints | Bools) -> "Stretches":
        return Stretches(self.circles[which], self.lows[which], self.highs[which])


def edge_probes(inputs: Polygons, pieces: Polygons) -> tuple[Floats, bool]:
    """Return points on both sides of every stretch of edge, and whether all crossings were within the budget."""
    stretches, loose = _stretches(inputs, pieces)
    owners, bearings, complete = _crossings(stretches, np.flatnonzero(loose))
    if len(owners):
        each = np.arange(len(loose))
        owners, bearings = np.concatenate([each, owners]), np.concatenate([stretches.lows, bearings])
        order = _order(owners, bearings)
        owners, lows = owners[order], bearings[order]
        last = np.diff(owners, append=-1) != 0
        stretches = Stretches(
            stretches.circles[owners], lows, np.where(last, stretches.highs[owners], np.roll(lows, -1))
        )
    probes = np.empty((2 * len(stretches.lows), 3))
    _place_probes(*stretches, probes)
    return probes, complete


def _stretches(inputs: Polygons, pieces: Polygons) -> tuple[Stretches, Bools]:
    """Cut the edges of each circle at each other's ends, and say which of the stretches are loose."""
    given, made = edges_of(inputs), edges_of(pieces)
    circles = np.concatenate([given.caps, made.caps])
    lows = np.empty(len(circles))
    _low_bearings(circles, np.concatenate([given.starts, made.starts]), np.concatenate([given.ends, made.ends]), lows)
    circles[:, 3] = np.abs(circles[:, 3])
    angles = np.concatenate([given.angles, made.angles])
    lows[angles >= math.tau] = 0.0
    highs = lows + angles

    # An arc that passes bearing 0 becomes two. Walking round a circle, count the arcs that are open.
    passing = np.flatnonzero(highs > math.tau)
    arcs = np.concatenate([np.arange(len(circles)), passing])
    bearings = np.concatenate([lows, np.zeros(len(passing)), np.minimum(highs, math.tau), highs[passing] - math.tau])
    names = np.empty(len(circles), dtype=np.int64)
    _name_circles(circles, np.full(2 << len(circles).bit_length(), -1), names)
    arcs = np.tile(arcs, 2)
    order = _order(names[arcs], bearings)
    arcs, bearings, steps = arcs[order], bearings[order], np.where(2 * order < len(order), 1, -1)
    open_arcs, open_made = np.cumsum(steps), np.cumsum(steps * (arcs >= len(given.caps)))
    lengths = np.diff(bearings, append=0.0) * np.sqrt(circles[arcs, 3])
    kept = np.flatnonzero((open_arcs > 0) & (lengths > OFFSET))
    return Stretches(circles[arcs[kept]], bearings[kept], bearings[kept + 1]), open_made[kept] <= 0


def _order(groups: Ints, values: Floats) -> Ints:
    """Sort by group, then by value. Two plain sorts take a fifth of the time of `np.lexsort`."""
    by_value = np.argsort(values)
    shift = len(values).bit_length()
    return by_value[np.sort(groups[by_value] << shift | np.arange(len(values))) & ((1 << shift) - 1)]


def _crossings(stretches: Stretches, loose: Ints) -> tuple[Ints, Floats, bool]:
    """Return the loose stretches that others cross, the bearings of the crossings, and whether these are all."""
    if not len(loose):
        return loose, np.empty(0), True
    balls = np.empty((len(stretches.lows), 4))
    _enclose(*stretches, balls)
    allowance = max(len(balls), LEAST_STRETCHES)
    stride = 1
    if len(loose) * len(balls) > PAIRS_PER_STRETCH * allowance:
        trial = loose[:: math.ceil(len(loose) / TRIAL)]
        foreseen = len(touching_pairs(balls[trial], balls)[0]) * len(loose) / len(trial)
        stride = max(1, math.ceil(foreseen / (PAIRS_PER_STRETCH * allowance)))
    chosen = loose[::stride]
    rows, others = touching_pairs(balls[chosen], balls)
    owners, bearings = np.empty(2 * len(rows), dtype=np.int64), np.empty(2 * len(rows))
    count = _cross(*stretches, balls, chosen[rows], np.asarray(others, dtype=np.int64), owners, bearings)
    step = max(1, math.ceil(count / (CUTS_PER_STRETCH * allowance)))
    return owners[:count:step], bearings[:count:step], stride == step == 1


@inner
def _compass(circle: Cap) -> tuple[Vector, Vector]:
    """Return the directions of bearings 0 and pi/2 about a circle's axis."""
    first = perpendicular(axis_of(circle))
    return first, cross(axis_of(circle), first)


@inner
def _point_at(circle: Cap, bearing: float, outward: float) -> Vector:
    """Return the point at a bearing, a tiny angle `outward` beyond the circle."""
    first, second = _compass(circle)
    cosine, sine = 1.0 - circle[3], sine_radius(circle)
    radial = combine(math.cos(bearing), first, math.sin(bearing), second)
    return combine(cosine - outward * sine, axis_of(circle), sine + outward * cosine, radial)


@kernel
def _low_bearings(caps: Floats, starts: Floats, ends: Floats, lows: Floats) -> None:
    for i in range(len(caps)):
        cap = cap_at(caps, i)
        first, second = _compass(cap)
        offset = subtract(vector_at(starts, i) if cap[3] > 0.0 else vector_at(ends, i), axis_of(cap))
        bearing = math.atan2(dot(offset, second), dot(offset, first))
        lows[i] = bearing + math.tau if bearing < 0.0 else bearing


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


@kernel
def _enclose(circles: Floats, lows: Floats, highs: Floats, balls: Floats) -> None:
    for i in range(len(circles)):
        circle, angle = cap_at(circles, i), highs[i] - lows[i]
        if angle < math.pi:
            put_vector(balls, i, _point_at(circle, lows[i] + 0.5 * angle, 0.0))
            balls[i, 3] = 2.0 * sine_radius(circle) * math.sin(0.25 * angle) + OFFSET
        else:
            put_vector(balls, i, axis_of(circle))
            balls[i, 3] = math.sqrt(2.0 * circle[3]) + OFFSET


@kernel
def _cross(
    circles: Floats, lows: Floats, highs: Floats, balls: Floats, rows: Ints, others: Ints, owners: Ints, cuts: Floats
) -> int:
    count = 0
    for pair in range(len(rows)):
        i, j = rows[pair], others[pair]
        circle = cap_at(circles, i)
        # A point at bearing b lies on the other circle if reach * cos(b - towards) = level.
        apart = subtract(vector_at(circles, j), axis_of(circle))
        first, second = _compass(circle)
        x, y = dot(apart, first), dot(apart, second)
        reach = sine_radius(circle) * math.sqrt(x * x + y * y)
        level = circle[3] - circles[j, 3] + 0.5 * dot(apart, apart) * (1.0 - circle[3])
        if abs(level) < reach:
            towards, spread = math.atan2(y, x), math.acos(level / reach)
            for sign in range(-1, 2, 2):
                bearing = (towards + sign * spread) % math.tau
                if lows[i] < bearing < highs[i]:
                    if distance_squared(_point_at(circle, bearing, 0.0), vector_at(balls, j)) <= balls[j, 3] ** 2:
                        owners[count], cuts[count] = i, bearing
                        count += 1
    return count


@kernel
def _place_probes(circles: Floats, lows: Floats, highs: Floats, probes: Floats) -> None:
    for i in range(len(circles)):
        circle, bearing = cap_at(circles, i), lows[i] + ALONG * (highs[i] - lows[i])
        put_vector(probes, 2 * i, _point_at(circle, bearing, OFFSET))
        put_vector(probes, 2 * i + 1, _point_at(circle, bearing, -OFFSET))
