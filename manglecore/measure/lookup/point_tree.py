"""Sort points by place, and put them in a tree of balls. Only speed depends on the order."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.prefetch import AHEAD, prefetch
from manglecore._runtime.threads import chunks
from manglecore.geometry.vectors import Vector, distance_squared, put_vector, vector_at
from manglecore.measure.lookup.index import some_points
from manglecore.measure.lookup.quadtree import DEPTH, smallest_cell

_CHUNK = 1 << 14  # points whose vectors stay in the processor's cache
_LEAF = 48  # points, at most
_MARGIN = 1e-13  # added to a node's radius: far more than the rounding of a distance, or of a test of a cap
TREE_LEVELS = 128  # one for each bit of a key, and then one for each halving of equal keys


class PointTree(NamedTuple):
    """Node n has the points `starts[n]:stops[n]`. Its first child is n + 1, and `skips[n]` follows all below it."""

    points: Floats
    reach: Floats  # for each point, as a chord: how far about it a ball counts as touching
    starts: Ints
    stops: Ints
    skips: Ints
    balls: Floats  # each holds its points, with their reach

    def touched(self, balls: Floats) -> Ints:
        """Return the balls within reach of some point."""
        return np.flatnonzero(_are_touched(self, balls))


class SortedPoints:
    """Points in order along a curve, so that each stretch of them is compact. This takes 8 bytes for each.

    They are given as one array of unit vectors, or as longitudes and latitudes in degrees.
    """

    def __init__(self, *columns: Floats) -> None:
        self._columns = tuple(np.require(column, np.float64, ["C", "W", "A"]) for column in columns)
        count = len(columns[0])
        self._row_bits = count.bit_length()  # the lowest bits of a key, which are given to the point's row
        self._keys = np.empty(count, np.int64)
        for part in chunks(count, _CHUNK):
            _curve_keys(some_points(self._columns, part).reshape(-1), part.start, self._row_bits, self._keys[part])
        self._keys.sort()

    def rows(self, stretch: slice) -> Ints:
        return self._keys[stretch] & ((1 << self._row_bits) - 1)

    def tree(self, stretch: slice, reach: Floats | float = 0.0) -> PointTree:
        """Return the tree of a stretch that is not empty. `reach` is one angle, or one for each of all the points."""
        rows = self.rows(stretch)
        taken = [_taken(column.reshape(len(column), -1), rows) for column in self._columns]
        points = some_points(tuple(taken if len(taken) == 1 else map(np.ravel, taken)), slice(None))
        chords = 2.0 * np.sin(0.5 * np.minimum(np.asarray(reach)[rows] if np.ndim(reach) else reach, math.pi))
        reach = np.full(len(rows), chords, np.float64)
        nodes = _nodes(self._keys[stretch] >> self._row_bits)
        return PointTree(points, reach, *nodes, _balls(points, reach, *nodes))


@inner
def _spread(bits: int) -> int:
    """Move bit k of a number below 2^32 to place 2 k."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


@kernel
def _curve_keys(coordinates: Floats, first_row: int, row_bits: int, keys: Ints) -> None:
    """Give each point its place on Morton's curve over the faces of a cube, and its row."""
    for i in range(len(keys)):
        face, column, row = smallest_cell((coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]))
        place = face << 2 * DEPTH | _spread(column) << 1 | _spread(row)
        keys[i] = place >> row_bits << row_bits | first_row + i


@kernel
def _taken(values: Floats, rows: Ints) -> Floats:
    """Return `values[rows]`, fetching ahead: the rows are in no order, so most of the time would go in waiting."""
    taken = np.empty((len(rows), values.shape[1]))
    for i in range(len(rows)):
        prefetch(values, rows[min(i + 4 * AHEAD, len(rows) - 1)])
        for k in range(values.shape[1]):
            taken[i, k] = values[rows[i], k]
    return taken


@inner
def _middle(keys: Ints, start: int, stop: int) -> int:
    """Return where the highest bit in which some sorted keys differ changes, which halves their cell of the sky."""
    differing = keys[start] ^ keys[stop - 1]
    if differing == 0:
        return (start + stop) // 2
    low, high = start, stop - 1
    while high - low > 1:
        middle = (low + high) // 2
        if keys[middle] ^ keys[start] < keys[middle] ^ keys[stop - 1]:
            low = middle
        else:
            high = middle
    return high


@kernel
def _nodes(keys: Ints) -> tuple[Ints, Ints, Ints]:
    starts, stops = np.empty(2 * len(keys), np.int64), np.empty(2 * len(keys), np.int64)
    waiting = np.empty(TREE_LEVELS, np.int64)  # the stops of the nodes to come; each starts where the last leaf stopped
    waiting[0], depth, start, count = len(keys), 1, 0, 0
    while depth:
        stop = waiting[depth - 1]
        starts[count], stops[count] = start, stop
        count += 1
        if stop - start > _LEAF:
            waiting[depth] = _middle(keys, start, stop)
            depth += 1
        else:
            start, depth = stop, depth - 1
    skips = np.empty(count, np.int64)
    for node in range(count - 1, -1, -1):
        skips[node] = skips[skips[node + 1]] if stops[node] - starts[node] > _LEAF else node + 1
    return starts[:count], stops[:count], skips


@inner
def _least(a: Vector, b: Vector) -> Vector:
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@inner
def _greatest(a: Vector, b: Vector) -> Vector:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@kernel
def _balls(points: Floats, reach: Floats, starts: Ints, stops: Ints, skips: Ints) -> Floats:
    """Return for each node the ball about its points' box, widened by their greatest reach."""
    lows, highs, reaches = np.empty((len(skips), 3)), np.empty((len(skips), 3)), np.empty(len(skips))
    balls = np.empty((len(skips), 4))
    for node in range(len(skips) - 1, -1, -1):
        if skips[node] == node + 1:
            low = high = vector_at(points, starts[node])
            farthest = 0.0
            for i in range(starts[node], stops[node]):
                low, high = _least(low, vector_at(points, i)), _greatest(high, vector_at(points, i))
                farthest = max(farthest, reach[i])
        else:
            first, second = node + 1, skips[node + 1]
            low = _least(vector_at(lows, first), vector_at(lows, second))
            high = _greatest(vector_at(highs, first), vector_at(highs, second))
            farthest = max(reaches[first], reaches[second])
        put_vector(lows, node, low)
        put_vector(highs, node, high)
        put_vector(balls, node, (0.5 * (low[0] + high[0]), 0.5 * (low[1] + high[1]), 0.5 * (low[2] + high[2])))
        reaches[node], balls[node, 3] = farthest, 0.5 * math.sqrt(distance_squared(low, high)) + farthest + _MARGIN
    return balls


@inner
def node_touches(balls: Floats, node: int, centre: Vector, radius: float) -> bool:
    return distance_squared(centre, vector_at(balls, node)) <= (radius + balls[node, 3]) ** 2


@kernel
def _are_touched(tree: PointTree, balls: Floats) -> Bools:
    is_touched = np.zeros(len(balls), np.bool_)
    for k in range(len(balls)):
        centre, radius = vector_at(balls, k), balls[k, 3]
        node = 0 if radius >= 0.0 else len(tree.skips)
        while node < len(tree.skips) and not is_touched[k]:
            if not node_touches(tree.balls, node, centre, radius):
                node = tree.skips[node]
                continue
            if tree.skips[node] == node + 1:
                for i in range(tree.starts[node], tree.stops[node]):
                    is_touched[k] |= (
                        distance_squared(centre, vector_at(tree.points, i)) <= (radius + tree.reach[i]) ** 2
                    )
            node += 1
    return is_touched
