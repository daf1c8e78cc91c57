"""Find the first earlier circle that a circle or an edge should snap to.

Where polygons have few neighbours, they are listed and tried. In a crowd that would be quadratic, so the circles
are searched for in a tree instead. Both ways find the same circle.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, touching
from manglecore.geometry.caps import (
    Cap,
    angular_radius,
    axis_of,
    cap_at,
    chord_radius,
    contains,
    depth,
    is_circle,
    same_circle,
)
from manglecore.geometry.vectors import Vector, distance_squared, dot, scale
from manglecore.resolve.snapping.tree import (
    TOP_NODE,
    CircleTree,
    add,
    holds_only,
    is_neighbour,
    may_hold_like,
    may_hold_neighbour,
    may_pass_by,
    next_node,
    slots,
)

# Trying this many neighbours for every cap costs about as much as the tree does.
FEW_NEIGHBOURS = 50


class CircleSearch(NamedTuple):
    """The caps that are being snapped, and a tree of their polygons or, in a crowd, one of their circles."""

    caps: Floats
    offsets: Ints
    balls: Floats
    polygons: BallTree
    circles: CircleTree
    rows: Ints  # room for a list of neighbours, and the polygon itself
    tries_left: Ints  # one element: how many more neighbours may be tried before the polygons count as a crowd

    @classmethod
    def of(cls, caps: Floats, offsets: Ints, balls: Floats, crowded: bool) -> "CircleSearch":
        """Unless `crowded`, `scope_of` raises `BufferFull` once it has listed too many neighbours."""
        polygons = ball_tree(balls, np.arange(0 if crowded else len(balls)))
        count = len(balls) if crowded else 0
        circles = CircleTree.empty(caps[: offsets[count]], offsets[: count + 1], balls[:count])
        rows, tries = np.empty(len(balls) + 1, np.int64), np.array([FEW_NEIGHBOURS * len(caps)])
        return cls(caps, offsets, balls, polygons, circles, rows, tries)


class Scope(NamedTuple):
    """What one polygon may snap to."""

    ball: Ball  # its neighbours are the polygons that touch this ball
    before: int  # only caps before this index count
    neighbours: int  # how many neighbours are listed in `CircleSearch.rows`
    itself: bool  # whether its own caps count too; it is listed after its neighbours


class MovingEdge(NamedTuple):
    cap: Cap
    points: tuple[Vector, Vector, Vector]  # its start, middle and end
    reach: float  # how near to all three another circle must run


@inner
def scope_of(index: CircleSearch, row: int, limit: int, margin: float, itself: bool) -> Scope:
    """Look among the rows below `limit`, as far as `margin` from a polygon."""
    x, y, z, reach = cap_at(index.balls, row)
    ball, limit = (x, y, z, reach + margin), limit if reach >= 0.0 else 0
    found, count = touching(index.polygons, ball, index.rows, 0) if limit else 0, 0
    for other in index.rows[:found]:
        index.rows[count] = other
        count += other < limit
    index.tries_left[0] -= found + count * (index.offsets[row + 1] - index.offsets[row])
    if index.tries_left[0] < 0:
        raise BufferFull
    index.rows[count] = row
    return Scope(ball, index.offsets[limit], count, itself)


@inner
def finish(index: CircleSearch, row: int) -> None:
    """Let later polygons find this one, which will move no more."""
    for i in range(index.offsets[row], min(index.offsets[row + 1], len(index.circles.members))):
        add(index.circles, i, cap_at(index.caps, i))


@inner
def _is_crowded(index: CircleSearch) -> bool:
    return len(index.circles.members) > 0


@inner
def has_neighbours(index: CircleSearch, scope: Scope) -> bool:
    return scope.neighbours > 0 or _is_crowded(index)


@inner
def _is_like(cap: Cap, other: Cap, axis: float, latitude: float) -> bool:
    """Say whether two circles are near in axis, one way or the other, and then in latitude."""
    opposite = dot(axis_of(cap), axis_of(other)) < 0.0
    apart = distance_squared(axis_of(cap), scale(-1.0 if opposite else 1.0, axis_of(other)))
    if apart > axis**2 or not is_circle(other):
        return False
    if abs(chord_radius(cap) - chord_radius(other)) > latitude:  # chords differ less than angles
        return False
    radius = math.pi - angular_radius(other) if opposite else angular_radius(other)
    return abs(radius - angular_radius(cap)) <= latitude


@inner
def _like_in_tree(index: CircleSearch, ball: Ball, before: int, cap: Cap, axis: float, latitude: float) -> int:
    """Return the first neighbour's cap that is like `cap`, or else `before`."""
    tree, node = index.circles, TOP_NODE
    while node:
        enter = may_hold_neighbour(tree, node, ball, before) and may_hold_like(tree, node, cap, axis, latitude)
        for slot in slots(tree, node, enter):
            j = tree.members[slot]
            if j < before and is_neighbour(tree, j, ball) and _is_like(cap, cap_at(index.caps, j), axis, latitude):
                before = j
        node = next_node(tree, node, enter)
    return before


@inner
def first_like(index: CircleSearch, scope: Scope, i: int, axis: float, latitude: float) -> int:
    """Return the first cap in scope whose circle is like that of cap i; or i, if none before it is."""
    cap, first = cap_at(index.caps, i), i
    if _is_crowded(index):
        j = _like_in_tree(index, scope.ball, scope.before, cap, axis, latitude)
        first = j if j < scope.before else i
    for row in index.rows[: scope.neighbours + scope.itself]:
        for j in range(index.offsets[row], min(index.offsets[row + 1], first)):
            if j < first and _is_like(cap, cap_at(index.caps, j), axis, latitude):
                first = j
    return first


@inner
def _in_other_caps(caps: Floats, start: int, stop: int, but: int, point: Vector) -> bool:
    for j in range(start, stop):
        if j != but and not contains(cap_at(caps, j), point):
            return False
    return True


@inner
def _attracts(caps: Floats, start: int, stop: int, j: int, edge: MovingEdge) -> bool:
    """Say whether cap j, of the polygon from `start` to `stop`, runs beside an edge."""
    other, (head, middle, tail) = cap_at(caps, j), edge.points
    # Squared chords differ by at most twice the angle times the sum of the chords, which is under 4.
    if abs(distance_squared(middle, axis_of(other)) - 2.0 * abs(other[3])) > 4.0 * edge.reach or not is_circle(other):
        return False
    if same_circle(edge.cap, other):
        return _in_other_caps(caps, start, stop, j, middle)
    if max(abs(depth(other, head)), abs(depth(other, middle)), abs(depth(other, tail))) < edge.reach:
        for point in edge.points:
            if _in_other_caps(caps, start, stop, j, point):
                return True
    return False


@inner
def _attracting_in_tree(index: CircleSearch, ball: Ball, before: int, edge: MovingEdge, thorough: bool) -> int:
    """Return the first neighbour's cap that attracts an edge, or else `before`.

    Unless `thorough`, it passes over nodes that have the edge's own circle alone, as the ends of many stripes may.
    """
    tree, offsets, node = index.circles, index.offsets, TOP_NODE
    while node:
        enter = may_hold_neighbour(tree, node, ball, before) and may_pass_by(tree, node, edge.points, edge.reach)
        enter = enter and (thorough or not holds_only(tree, node, edge.cap))
        for slot in slots(tree, node, enter):
            j = tree.members[slot]
            if j < before and is_neighbour(tree, j, ball):
                row = tree.owners[j]
                before = j if _attracts(index.caps, offsets[row], offsets[row + 1], j, edge) else before
        node = next_node(tree, node, enter)
    return before


@inner
def edge_target(index: CircleSearch, scope: Scope, edge: MovingEdge) -> int:
    """Return the first neighbour's cap that attracts an edge; or -1 if none does, or the edge is already on it."""
    caps, offsets, first = index.caps, index.offsets, scope.before
    if _is_crowded(index):
        first = _attracting_in_tree(index, scope.ball, first, edge, False)
        if first < scope.before and not same_circle(edge.cap, cap_at(caps, first)):
            first = _attracting_in_tree(index, scope.ball, first, edge, True)
    for row in index.rows[: scope.neighbours]:
        for j in range(offsets[row], min(offsets[row + 1], first)):
            if j < first and _attracts(caps, offsets[row], offsets[row + 1], j, edge):
                first = j
    return -1 if first == scope.before or same_circle(edge.cap, cap_at(caps, first)) else first
