"""Where `verify` looks: just either side of every stretch of edge.

Any sky on which the mask and the rule differ is bounded by edges of the one or the other. So a probe beside each edge
finds it, provided that edges are cut wherever such sky may end:

- Edges on one circle are cut at each other's ends. This finds a missing piece beside a longer neighbour.
- A stretch of input edge that no piece follows is *unmatched*, and is cut wherever another edge crosses it. This finds
  a lost hole that others almost hide, and a lost island between holes. In a crowd, the parts that are `buried` are
  first set aside.

Nothing here decides what is right. An error in it could only move a probe.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, touching
from manglecore.geometry.caps import Cap, axis_of, cap_at, put_cap, sine_radius
from manglecore.geometry.vectors import Vector, combine, distance_squared, dot, put_vector, subtract, vector_at
from manglecore.verify.buried import exposed_parts
from manglecore.verify.packed import PackedPolygons
from manglecore.verify.stretches import OFFSET, ball_about, points_astride, shell_sort, stretches_of
from manglecore.verify.tracing import BearingArcs, bearing_of, compass

# How far along its stretch a probe stands. Not half way, where a symmetric figure has its points of contact.
ALONG = (3.0 - math.sqrt(5.0)) / 2.0
# A crowd of n unmatched circles has n^2 crossings. Past these budgets, per stretch, a random sample of them is used.
PAIRS_PER_STRETCH, CUTS_PER_STRETCH = 64, 8
# Budgets are those of at least this many stretches, so that a small mask is always checked in full.
LEAST_STRETCHES = 4_000
# Unmatched stretches are a crowd if, in a sample of this many, they average at least this many neighbours.
_CROWD_SAMPLE, _CROWD_NEIGHBOURS = 64, 16
_BLOCK = 16  # unmatched stretches that are taken together


class _Probed(NamedTuple):
    """Stretches, a pair of probes astride each, and a ball round each."""

    stretches: BearingArcs
    pairs: Floats
    balls: Floats

    @classmethod
    def on(cls, stretches: BearingArcs) -> "_Probed":
        probed = cls(stretches, np.empty((2 * len(stretches.lows), 3)), np.empty((len(stretches.lows), 4)))
        _probe_and_enclose(probed)
        return probed


def edge_probes(packed: PackedPolygons, given: BearingArcs, made: BearingArcs) -> tuple[list[Floats], bool]:
    """Return pairs of probes astride every stretch of the inputs' and the pieces' edges, as arrays of shape (n, 6).

    Say too whether all crossings were within the budget.
    """
    edges, series = BearingArcs.concatenate([given, made]), packed.records["series"][given.owners]
    stretches, is_unmatched, _ = stretches_of(edges, series, np.zeros(len(edges.lows), np.int64))
    probed, unmatched, complete = _Probed.on(stretches), np.flatnonzero(is_unmatched), True
    probes, allowance = [probed.pairs], max(len(is_unmatched), LEAST_STRETCHES)
    if len(unmatched):
        tree = ball_tree(probed.balls, np.arange(len(is_unmatched)))
        sample = probed.balls[unmatched[:: len(unmatched) // _CROWD_SAMPLE + 1]]
        if len(is_unmatched) > _CROWD_SAMPLE and _count_neighbours(tree, sample) >= _CROWD_NEIGHBOURS * len(sample):
            exposed = exposed_parts(packed, stretches.take(unmatched), probed.balls[unmatched])
            probed = _Probed.on(BearingArcs.concatenate([exposed, stretches.take(np.flatnonzero(~is_unmatched))]))
            unmatched, tree = np.arange(len(exposed.lows)), ball_tree(probed.balls, np.arange(len(probed.balls)))
            probes.append(probed.pairs[: 2 * len(unmatched)])
        # Blocks are taken in random order, so that the budget runs out evenly. Within one, neighbours share the cache.
        blocks = np.random.default_rng(0).permutation(-(-len(unmatched) // _BLOCK))
        order = (_BLOCK * blocks[:, np.newaxis] + np.arange(_BLOCK)).ravel()
        between = np.empty((2 * CUTS_PER_STRETCH * allowance, 3))
        count, complete = _probe_crossed(
            probed, tree, unmatched[order[order < len(unmatched)]], PAIRS_PER_STRETCH * allowance, between
        )
        probes.append(between[: 2 * count])
    return [points.reshape(-1, 6) for points in probes], complete


def probes_by_group(edges: BearingArcs, groups: Ints) -> tuple[Floats, Ints]:
    """Return probes either side of every stretch, shape (n, 3), and their groups. Only a group's own edges cut it."""
    stretches, _, groups = stretches_of(edges, np.empty(0, np.int32), groups)
    return _Probed.on(stretches).pairs, np.repeat(groups, 2)


@inner
def _put_probes(probes: Floats, pair: int, circle: Cap, low: float, high: float) -> None:
    inside, outside = points_astride(circle, low + ALONG * (high - low))
    put_vector(probes, 2 * pair, inside)
    put_vector(probes, 2 * pair + 1, outside)


@kernel
def _probe_and_enclose(probed: _Probed) -> None:
    for i in range(len(probed.balls)):
        circle, low, high = cap_at(probed.stretches.circles, i), probed.stretches.lows[i], probed.stretches.highs[i]
        _put_probes(probed.pairs, i, circle, low, high)
        put_cap(probed.balls, i, ball_about(circle, vector_at(probed.pairs, 2 * i), (1.0 - ALONG) * (high - low)))


@kernel
def _count_neighbours(tree: BallTree, balls: Floats) -> int:
    found, count = np.empty(len(tree.rows), np.int64), 0
    for i in range(len(balls)):
        count += touching(tree, cap_at(balls, i), found, 0)
    return count


@inner
def _in_ball(balls: Floats, i: int, point: Vector) -> bool:
    return distance_squared(point, vector_at(balls, i)) <= balls[i, 3] ** 2


@inner
def _list_crossings(probed: _Probed, i: int, neighbours: Ints, count: int, cuts: Floats) -> int:
    """Write the bearings at which some neighbours may cross stretch i, and return how many there are."""
    circles, low, high, found = probed.stretches.circles, probed.stretches.lows[i], probed.stretches.highs[i], 0
    circle = cap_at(circles, i)
    (first, second), radius = compass(circle), sine_radius(circle)
    for k in range(count):
        j = neighbours[k]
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
            if _in_ball(probed.balls, i, point) and _in_ball(probed.balls, j, point):
                bearing = bearing_of(u, v)
                cuts[found] = bearing + math.tau if bearing < low else bearing
                found += low + OFFSET / radius < cuts[found] < high - OFFSET / radius
    return found


@kernel
def _probe_crossed(probed: _Probed, tree: BallTree, rows: Ints, budget: int, probes: Floats) -> tuple[int, bool]:
    """Put probes between the crossings on some stretches, looking at no more than `budget` neighbours in all.

    Return the number of pairs, and whether the budget and the room sufficed.
    """
    found, cuts, pairs = np.empty(2 * len(tree.rows), np.int64), np.empty(2 * len(tree.rows) + 1), 0
    for i in rows:
        neighbours = touching(tree, cap_at(probed.balls, i), found, 0)
        count, budget = _list_crossings(probed, i, found, neighbours, cuts), budget - neighbours
        if budget < 0 or 2 * (pairs + count + 1) > len(probes):
            return pairs, False
        circle, low, high = cap_at(probed.stretches.circles, i), probed.stretches.lows[i], probed.stretches.highs[i]
        shell_sort(cuts, found, count)
        cuts[count], start = high, low
        for k in range(count + 1):
            has_probes = start < low + ALONG * (high - low) < cuts[k]
            if not has_probes and (cuts[k] - start) * sine_radius(circle) > OFFSET:
                _put_probes(probes, pairs, circle, start, cuts[k])
                pairs += 1
            start = cuts[k]
    return pairs, True
