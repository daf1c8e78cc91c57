"""The finished circles that a later one may snap to, in a tree that finds the first of them without listing the rest.

A node bounds where its polygons lie, and also their circles' axes and cm, which tells apart long stripes whose balls
all touch. It knows its first cap too, so a crowd of circles that would all do is passed over once one has been found.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.boundary.neighbours import curve_keys
from manglecore.geometry.caps import Cap, axis_of, cap_at, chord_radius
from manglecore.geometry.vectors import Vector, distance_squared, scale, vector_at

TOP_NODE = 1
_LEAF = 8  # caps in the smallest node
_PLACE, _AXIS, _CM = 0, 3, 6  # where each starts among a node's seven coordinates
_ROUNDING = 1e-14  # above the error of any chord here. A node that may qualify is entered, which is always safe


class CircleTree(NamedTuple):
    """Node n holds nodes 2 n and 2 n + 1. Every cap has its leaf from the start, but counts only once it is added."""

    members: Ints  # the caps, leaf by leaf
    leaves: Ints  # for each cap: its leaf
    owners: Ints  # and its polygon
    balls: Floats  # of the polygons
    low: Floats  # for each node: its least coordinates
    high: Floats  # its greatest
    first: Ints  # and its first cap

    @classmethod
    def empty(cls, caps: Floats, offsets: Ints, balls: Floats) -> "CircleTree":
        """Sort caps by place, as finely as their polygons' size makes worthwhile, then by axis and cm."""
        owners, sizes = np.repeat(np.arange(len(balls)), np.diff(offsets)), np.abs(caps[:, 3])
        axes = curve_keys(np.column_stack([caps[:, :3], np.sqrt(2.0 * sizes)]))
        members = np.lexsort((sizes, axes, curve_keys(balls, coarse=True)[owners]))
        nodes, leaves = 2 << (len(caps) // _LEAF).bit_length(), np.empty_like(members)
        leaves[members] = nodes // 2 + np.arange(len(caps)) // _LEAF
        low = np.full((nodes, _CM + 1), math.inf)
        return cls(members, leaves, owners, balls, low, -low, np.full(nodes, len(caps)))


@inner
def add(tree: CircleTree, i: int, cap: Cap) -> None:
    """Add cap i as it stands after snapping. Caps must come in order."""
    x, y, z, reach = cap_at(tree.balls, tree.owners[i])
    low = (x - reach, y - reach, z - reach, cap[0], cap[1], cap[2], abs(cap[3]))
    high = (x + reach, y + reach, z + reach, cap[0], cap[1], cap[2], abs(cap[3]))
    node, has_grown = tree.leaves[i], reach >= 0.0
    while node and has_grown:
        tree.first[node], has_grown = min(tree.first[node], i), False
        for k in range(_CM + 1):
            has_grown |= low[k] < tree.low[node, k] or high[k] > tree.high[node, k]
            tree.low[node, k], tree.high[node, k] = min(tree.low[node, k], low[k]), max(tree.high[node, k], high[k])
        node >>= 1


@inner
def _earlier_half(tree: CircleTree, node: int) -> int:
    return 2 * node + (tree.first[2 * node + 1] < tree.first[2 * node])


@inner
def next_node(tree: CircleTree, node: int, enter: bool) -> int:
    """Walk on, into a node or past it, always to the earlier half first. Return 0 at the end."""
    if enter and 2 * node < len(tree.first):
        return _earlier_half(tree, node)
    while node > TOP_NODE and node != _earlier_half(tree, node >> 1):
        node >>= 1
    return node ^ 1 if node > TOP_NODE else 0


@inner
def slots(tree: CircleTree, node: int, enter: bool) -> range:
    """Return the places in `members` of a leaf that is entered; otherwise none."""
    start = (node - len(tree.first) // 2) * _LEAF
    return range(start, min(start + _LEAF, len(tree.members)) if enter and start >= 0 else start)


@inner
def _nearest_squared(tree: CircleTree, node: int, box: int, point: Vector) -> float:
    total = 0.0
    for k in range(3):
        total += max(tree.low[node, box + k] - point[k], point[k] - tree.high[node, box + k], 0.0) ** 2
    return total


@inner
def _farthest_squared(tree: CircleTree, node: int, box: int, point: Vector) -> float:
    total = 0.0
    for k in range(3):
        total += max(point[k] - tree.low[node, box + k], tree.high[node, box + k] - point[k]) ** 2
    return total


@inner
def is_neighbour(tree: CircleTree, i: int, ball: Ball) -> bool:
    """Say whether the polygon of cap i touches a ball."""
    row = tree.owners[i]
    reach = tree.balls[row, 3]
    return reach >= 0.0 and distance_squared(axis_of(ball), vector_at(tree.balls, row)) <= (ball[3] + reach) ** 2


@inner
def may_hold_neighbour(tree: CircleTree, node: int, ball: Ball, before: int) -> bool:
    return tree.first[node] < before and _nearest_squared(tree, node, _PLACE, axis_of(ball)) <= ball[3] ** 2


@inner
def may_hold_like(tree: CircleTree, node: int, cap: Cap, axis_gap: float, chord_gap: float) -> bool:
    """Say whether a node may hold a circle with nearly a cap's chord, and nearly its axis or the opposite one."""
    chord, gap = chord_radius(cap), chord_gap + _ROUNDING
    if 2.0 * tree.low[node, _CM] > (chord + gap) ** 2 or 2.0 * tree.high[node, _CM] < max(chord - gap, 0.0) ** 2:
        return False
    along, against = axis_of(cap), scale(-1.0, axis_of(cap))
    apart = min(_nearest_squared(tree, node, _AXIS, along), _nearest_squared(tree, node, _AXIS, against))
    return apart <= (axis_gap + _ROUNDING) ** 2


@inner
def may_pass_by(tree: CircleTree, node: int, points: tuple[Vector, Vector, Vector], reach: float) -> bool:
    """Say whether a node may hold a circle that runs within `reach` of all the points."""
    longest = (math.sqrt(2.0 * tree.high[node, _CM]) + reach + _ROUNDING) ** 2
    shortest = max(math.sqrt(2.0 * tree.low[node, _CM]) - reach - _ROUNDING, 0.0) ** 2
    for point in points:
        if _nearest_squared(tree, node, _AXIS, point) > longest:
            return False
        if _farthest_squared(tree, node, _AXIS, point) < shortest:
            return False
    return True


@inner
def holds_only(tree: CircleTree, node: int, cap: Cap) -> bool:
    """Say whether all of a node's caps have a cap's own circle."""
    for k, value in enumerate((cap[0], cap[1], cap[2], abs(cap[3]))):
        if tree.low[node, _AXIS + k] != value or tree.high[node, _AXIS + k] != value:
            return False
    return True
