"""A mask's edges as DR and RR need them: indexed, and as seen from a point.

From a point at angle d from the axis of a circle of radius rho, let psi be the turn about the axis, counted from the
circle's nearest place. The distance r to the circle grows with |psi|:

    sin^2(r/2) = sin^2((d - rho)/2) + sin(d) sin(rho) sin^2(psi/2)

Angles are carried as the sine and cosine of their halves, which stay accurate near 0 and near pi.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, curve_keys
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, combine, dot, norm, subtract, vector_at
from manglecore.measure.net_edges import NetEdges, net_edges

Half = tuple[float, float]  # the sine and cosine of half an angle

# Columns of the rows that hold arcs: the fields of `OrientedArc`, and the number of the part that the arc bounds.
AXIS, U, V, BALL_CENTRE = slice(0, 3), slice(3, 6), slice(6, 9), slice(13, 16)
HALF_SINE, HALF_COSINE, ANGLE, JUMP, BALL_RADIUS, PART = 9, 10, 11, 12, 16, 17
# The balls of the index are widened by far more than the rounding of a position.
INDEX_MARGIN = 1e-12
# Stands in for 0 in a divisor or under a logarithm, where the other factor vanishes too.
TINY = 1e-150


class OrientedArc(NamedTuple):
    """An arc that runs anticlockwise about `axis`, from the direction `u` toward `v`."""

    axis: Vector
    u: Vector
    v: Vector
    radius: Half
    angle: float
    jump: float  # the weight inside the circle, less that outside
    ball_centre: Vector
    ball_radius: float  # an angle


class ArcTree(NamedTuple):
    """Arcs, and an index of their balls."""

    rows: Floats
    balls: BallTree

    @classmethod
    def of(cls, rows: Floats) -> "ArcTree":
        chords = 2 * np.sin(rows[:, BALL_RADIUS] / 2) + INDEX_MARGIN
        return cls(rows, ball_tree(np.column_stack([rows[:, BALL_CENTRE], chords]), np.arange(len(rows))))


class CircleView(NamedTuple):
    """An arc's circle as seen from a point."""

    distance: Half  # d
    near: Half  # d - rho
    far: Half  # d + rho
    start: float  # psi at the start of the arc, in [-pi, pi]


def arcs_of(parts: list[Polygons], threads: int = 1) -> ArcTree:
    """Return the arcs across which the weight of each part changes. A part's own polygons are disjoint."""
    rows = np.concatenate([arc_rows(net_edges(part, threads), number) for number, part in enumerate(parts)])
    return ArcTree.of(rows[spatial_order(rows[:, BALL_CENTRE])])


def spatial_order(points: Floats) -> Ints:
    """Order unit vectors along a space-filling curve, so that neighbours in the list are neighbours on the sky."""
    return np.argsort(curve_keys(np.column_stack([points, np.ones(len(points))])), kind="stable")


def arc_rows(edges: NetEdges, parts: int | Ints) -> Floats:
    """Return a row for each edge. Its ball is about its middle or about its axis, whichever is smaller."""
    axes, cm, jumps = edges.caps[:, :3], edges.caps[:, 3:], edges.jumps[:, None]
    v = np.cross(axes, edges.starts - axes)
    pointlike = ~v.any(axis=1)
    v[pointlike] = tangents(axes[pointlike])
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    u = np.cross(v, axes)
    sine, cosine, angles = np.sqrt(cm / 2), np.sqrt(1 - cm / 2), edges.angles[:, None]
    middles = (1 - cm) * axes + 2 * sine * cosine * (np.cos(angles / 2) * u + np.sin(angles / 2) * v)
    half_chords = 2 * sine * cosine * np.sin(angles / 4)  # from the middle to either end
    centres = np.where(half_chords < sine, middles, axes)
    ball_radii = 2 * np.arcsin(np.minimum(half_chords, sine))
    numbers = np.broadcast_to(parts, len(axes))[:, None]
    return np.hstack([axes, u, v, sine, cosine, angles, jumps, centres, ball_radii, numbers])


def points_on(rows: Floats, turns: Floats) -> Floats:
    """Return the point of each arc at a turn from its start."""
    sine, cosine, turns = rows[:, HALF_SINE, None], rows[:, HALF_COSINE, None], turns[:, None]
    radial = np.cos(turns) * rows[:, U] + np.sin(turns) * rows[:, V]
    return (1 - 2 * sine**2) * rows[:, AXIS] + 2 * sine * cosine * radial


def points_along(rows: Floats, count: int) -> Floats:
    """Return points that are evenly spaced along the arcs, taken end to end."""
    ends = np.cumsum(lengths(rows))
    places = (np.arange(count) + 0.5) * ends[-1] / count
    which = np.minimum(np.searchsorted(ends, places), len(rows) - 1)
    chosen = rows[which]
    return points_on(chosen, chosen[:, ANGLE] * (ends[which] - places) / np.maximum(lengths(chosen), TINY))


def tangents(points: Floats) -> Floats:
    """Return a unit vector at right angles to each of some unit vectors."""
    directions = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=1)])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def lengths(rows: Floats) -> Floats:
    return 2 * rows[:, HALF_SINE] * rows[:, HALF_COSINE] * rows[:, ANGLE]


@inner
def arc_at(rows: Floats, i: int) -> OrientedArc:
    u = rows[i, 3], rows[i, 4], rows[i, 5]
    v = rows[i, 6], rows[i, 7], rows[i, 8]
    centre = rows[i, 13], rows[i, 14], rows[i, 15]
    radius = rows[i, HALF_SINE], rows[i, HALF_COSINE]
    return OrientedArc(vector_at(rows, i), u, v, radius, rows[i, ANGLE], rows[i, JUMP], centre, rows[i, BALL_RADIUS])


@inner
def half(angle: float) -> Half:
    return math.sin(0.5 * angle), math.cos(0.5 * angle)


@inner
def whole(a: Half) -> float:
    return 2.0 * math.atan2(a[0], a[1])


@inner
def plus(a: Half, b: Half) -> Half:
    return a[0] * b[1] + a[1] * b[0], a[1] * b[1] - a[0] * b[0]


@inner
def minus(a: Half, b: Half) -> Half:
    return a[0] * b[1] - a[1] * b[0], a[1] * b[1] + a[0] * b[0]


@inner
def sine(a: Half) -> float:
    """Return the sine of the whole angle."""
    return 2.0 * a[0] * a[1]


@inner
def count_below(ascending: Floats, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def view_from(arc: OrientedArc, offset: Vector) -> CircleView:
    """Look at an arc from the point `arc.axis + offset`."""
    view = view_of_circle(arc, offset)
    return CircleView(view.distance, view.near, view.far, -math.atan2(dot(offset, arc.v), dot(offset, arc.u)))


@inner
def view_of_circle(arc: OrientedArc, offset: Vector) -> CircleView:
    """Do the same for a whole circle, which may be taken to start at its nearest place."""
    distance = 0.5 * norm(offset), 0.5 * norm(combine(1.0, offset, 2.0, arc.axis))
    return CircleView(distance, minus(distance, arc.radius), plus(distance, arc.radius), 0.0)


@inner
def distance_at(view: CircleView, psi: Half) -> Half:
    """Return r, the distance to the circle at the turn psi."""
    s, c = psi
    return (
        math.sqrt((view.near[0] * c) ** 2 + (view.far[0] * s) ** 2),
        math.sqrt((view.near[1] * c) ** 2 + (view.far[1] * s) ** 2),
    )


@inner
def nearest_turn(arc: OrientedArc, point: Vector) -> float:
    """Return the turn, from 0 to 2 pi after an arc's start, at which its circle comes nearest to a point."""
    offset = subtract(point, arc.axis)
    return math.atan2(dot(offset, arc.v), dot(offset, arc.u)) % math.tau


@inner
def distance_to_arc(arc: OrientedArc, point: Vector) -> Half:
    """Return the distance to the nearest place of the circle, if the arc has it, and else to the nearer end."""
    view = view_of_circle(arc, subtract(point, arc.axis))
    turn = 0.0 if arc.angle >= math.tau else nearest_turn(arc, point)
    if turn <= arc.angle:
        return abs(view.near[0]), view.near[1]
    return distance_at(view, half(min(turn - arc.angle, math.tau - turn)))


@inner
def turn_at(view: CircleView, r: Half) -> Half:
    """Return the turn psi at which the circle is r away: 0 if all of it is farther, and pi if all is nearer."""
    below = max(minus(r, view.near)[0] * plus(r, view.near)[0], 0.0)
    above = max(minus(view.far, r)[0] * plus(view.far, r)[0], 0.0)
    if below == 0.0:
        return 0.0, 1.0
    return math.sqrt(below / (below + above)), math.sqrt(above / (below + above))
