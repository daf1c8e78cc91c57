"""The distance from points to the nearest border of a mask.

A part of a mask has false borders where its neighbours were left unread, but none within the reach that it was read
for. So a distance is proved once it is less than that reach, and the other points are asked again with a larger one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    normalised,
    perpendicular,
    put_vector,
    vector_at,
)
from manglecore.measure.correlation.area_tree import AreaTree
from manglecore.measure.correlation.edge_tree import arc_at, distance_to_arc, minus, whole
from manglecore.measure.places.border import WIDEST_CRACK
from manglecore.measure.places.groups import ByPlace, Group, answers

# In radians, about 7 arcmin: enough among the holes of stars, and small beside a tile.
_FIRST_REACH = 2e-3
_REACH_GROWTH = 2.0
# Whether an edge is a border depends on the polygons a little beyond it.
_REACH_MARGIN = 10 * WIDEST_CRACK
# A point in a crack is looked up again this far away, in radians, on a bearing that edges are not drawn at.
_STEP_FROM_CRACK, _STEP_BEARING = 1e-6, 0.4
_POINTS_PER_CHUNK = 1 << 14


def signed_distances(by_place: ByPlace, bounds: Sequence[Sequence[float]], points: Floats, threads: int = 1) -> Floats:
    """Return the angle from unit vectors to the border, in radians: negative outside, and infinite if there is none.

    `bounds` are balls that together hold the mask, if any are known. They only guide how far to read.
    """
    distances, pending, reach = np.empty(len(points)), np.arange(len(points)), np.full(len(points), _FIRST_REACH)
    while len(pending):
        asked, wanted = points[pending], np.minimum(reach + _REACH_MARGIN, math.pi)
        prepare = partial(_prepare, asked, reach)
        for rows, found in answers(by_place, asked, wanted, prepare, threads, "distances", _POINTS_PER_CHUNK):
            distances[pending[rows]] = found
        unproved = (np.abs(distances[pending]) > reach) & (reach < math.pi)
        pending = pending[unproved]
        reach = _wider(reach[unproved], distances[pending], _angles_to_balls(bounds, points[pending]))
    return distances


def _wider(reach: Floats, distances: Floats, clearances: Floats) -> Floats:
    """Return the next reach, which grows from where the mask could begin, so that a far point does not read it all."""
    wider = clearances + _REACH_GROWTH * np.maximum(reach - clearances, _FIRST_REACH)
    # From outside, more polygons can only bring the border nearer. From inside, it is at least as far as was found.
    inside = np.where(np.isfinite(distances), _REACH_GROWTH * distances, wider)
    return np.where(distances < 0.0, np.minimum(wider, _REACH_MARGIN - distances), inside)


def _angles_to_balls(balls: Sequence[Sequence[float]], points: Floats) -> Floats:
    """Return, roughly, the angle from each point to the nearest of some balls: 0 in one, or if there are none."""
    angles = np.full(len(points), math.pi if balls else 0.0)
    for *centre, chord in balls:
        to_centre = np.arccos(np.clip(points @ centre, -1.0, 1.0))
        angles = np.minimum(angles, to_centre - 2.0 * math.asin(min(max(0.5 * chord, 0.0), 1.0)))
    return np.maximum(angles, 0.0)


def _prepare(points: Floats, reach: Floats, group: Group) -> Callable[[Ints], Floats]:
    """Return a function that gives the distances of some rows. If the whole mask was read, note that in `reach`."""
    border = group.mask.border
    if group.is_whole:
        reach[group.rows] = math.pi

    def distances_of(rows: Ints) -> Floats:
        some = points[rows]
        distances = _nearest(border, some) if len(border.arcs) else np.full(len(some), np.inf)
        # A point in a crack is in no polygon, though the sky around it is. No step crosses the border.
        outside = np.flatnonzero(group.mask.weights_at(some, weighted=False) == 0.0)
        stepped = _stepped(some[outside], np.minimum(0.5 * distances[outside], _STEP_FROM_CRACK))
        distances[outside[group.mask.weights_at(stepped, weighted=False) == 0.0]] *= -1.0
        return distances

    return distances_of


@kernel
def _nearest(tree: AreaTree, points: Floats) -> Floats:
    """Return the angle from each point to the nearest arc, passing over the branches that cannot hold a nearer one."""
    (nodes, _, arcs), distances = tree, np.empty(len(points))
    for i in range(len(points)):
        point = vector_at(points, i)
        least, k = distance_to_arc(arc_at(arcs, _nearby_arc(nodes, point)), point), 0
        while k < len(nodes):
            node = nodes[k]
            if distance_squared(point, (node.x, node.y, node.z)) > (2.0 * least[0] + node.chord) ** 2:
                k = node.past
                continue
            if node.arc >= 0:
                distance = distance_to_arc(arc_at(arcs, node.arc), point)
                if minus(distance, least)[0] < 0.0:
                    least = distance
            k += 1
        distances[i] = whole(least)
    return distances


@inner
def _nearby_arc(nodes: Records, point: Vector) -> int:
    """Return an arc that is near a point, by always going down to the child whose centre is nearest."""
    parent = 0
    while nodes[parent].arc < 0:
        k, stop, least = parent + 1, nodes[parent].past, math.inf
        while k < stop:
            squared = distance_squared(point, (nodes[k].x, nodes[k].y, nodes[k].z))
            if squared < least:
                parent, least = k, squared
            k = nodes[k].past
    return int(nodes[parent].arc)


@kernel
def _stepped(points: Floats, steps: Floats) -> Floats:
    moved = np.empty_like(points)
    for i in range(len(points)):
        point = vector_at(points, i)
        across = perpendicular(point)
        heading = combine(math.cos(_STEP_BEARING), across, math.sin(_STEP_BEARING), cross(point, across))
        put_vector(moved, i, normalised(combine(1.0, point, steps[i], heading)))
    return moved
