"""A mask as a tree of closed loops, so that a disc can take in whole branches by their areas.

The levels are: groups of polygons, polygons, their boundary loops, and the arcs of a loop. Nodes are listed with each
before its children, and each knows where its descendants end, so a walk needs no stack. Every node has a ball, and
every node but an arc is closed: it adds a weight that is 0 outside its ball, and whose integral is its area.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.boundary.many_caps import cut_into_cells, set_aside_many_caps
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, add, cross, distance_squared, dot, norm, scale, subtract, vector_at
from manglecore.measure.correlation.edge_tree import (
    ANGLE,
    BALL_CENTRE,
    BALL_RADIUS,
    HALF_COSINE,
    HALF_SINE,
    JUMP,
    arc_rows,
    points_on,
)
from manglecore.measure.correlation.halving import compact_order, halved
from manglecore.measure.net_edges import NetEdges

# Columns of `LoopTree.balls`, after the centre. An open arc's area is that between it and the great circle through
# its ends, for a jump of 1.
CHORD, AREA = 3, 4
# Columns of `LoopTree.links`. ARC is -1 except for an arc. A whole circle is both an arc and a loop.
PAST, LABEL, ARC = range(3)
# Balls are widened by more than any distance at which DR treats a place as touching an edge.
BALL_MARGIN = 1e-11
CHILDREN = 4  # of a group


class LoopTree(NamedTuple):
    balls: Floats
    links: Ints
    arcs: Floats  # rows as in `edge_tree`
    ends: Floats  # of each arc: its start, and its end


def loop_tree(polygons: Polygons, labels: Ints) -> LoopTree:
    """Return the tree of some polygons. No node holds two labels."""
    polygons = _with_few_caps(polygons.replace(ids=labels).take(polygons.weights != 0))
    (edges, loops, _), labels = boundaries_of(polygons), polygons.ids
    bounded = np.flatnonzero(np.diff(edges.offsets))
    middles = np.add.reduceat(edges.starts, edges.offsets[bounded]) if len(bounded) else np.empty((0, 3))
    order, runs = compact_order(middles / np.diff(edges.offsets)[bounded, None], labels[bounded])
    arc_counts = np.diff(edges.offsets)[bounded[order]]
    first_arcs = offsets_from_counts(arc_counts)
    chosen = np.repeat(edges.offsets[bounded[order]] - first_arcs[:-1], arc_counts) + np.arange(first_arcs[-1])
    owners = np.repeat(bounded[order], arc_counts)
    caps, starts, ends, angles = (column[chosen] for column in edges[1:])
    sense = np.sign(caps[:, 3:])  # turn each arc to run anticlockwise about its axis
    caps[:, 3:] *= sense
    starts, ends = np.where(sense > 0, starts, ends), np.where(sense > 0, ends, starts)
    arcs = arc_rows(NetEdges(caps, starts, ends, angles, polygons.weights[owners] * sense[:, 0]), labels[owners])

    # Each level is the bounds, among the arcs, of its nodes. A node that is alone in its parent is listed once.
    levels = [np.arange(len(arcs) + 1), np.append(np.flatnonzero(np.isin(chosen, loops)), len(arcs)), first_arcs]
    longest = CHILDREN
    while longest < CHILDREN * np.diff(runs).max(initial=0):
        levels.append(first_arcs[halved(runs, longest)])
        longest *= CHILDREN
    starts_and_stops = np.hstack([[bounds[:-1], bounds[1:]] for bounds in levels])
    keys = np.unique(starts_and_stops[0] * (len(arcs) + 1) + (len(arcs) - starts_and_stops[1]))  # the longer first
    first, stop = keys // (len(arcs) + 1), len(arcs) - keys % (len(arcs) + 1)
    links = np.column_stack(
        [np.searchsorted(first, stop), labels[owners][first], np.where(stop - first == 1, first, -1)]
    )
    corners = np.hstack([points_on(arcs, np.zeros(len(arcs))), points_on(arcs, arcs[:, ANGLE])])
    tree = LoopTree(np.empty((len(links), 5)), links, arcs, corners)
    tree.balls[links[:, ARC] >= 0] = np.column_stack(
        [arcs[:, BALL_CENTRE], 2 * np.sin(arcs[:, BALL_RADIUS] / 2) + BALL_MARGIN, _segment_areas(arcs)]
    )
    _fill_parents(tree)
    return tree


def _with_few_caps(polygons: Polygons) -> Polygons:
    """Cut up each polygon of very many caps. The parts keep its weight and id."""
    if not (rows := set_aside_many_caps(polygons)[1]):
        return polygons
    parts = [cut_into_cells(polygons, i)[0].replace(weights=polygons.weights[i], ids=polygons.ids[i]) for i in rows]
    return Polygons.concatenate([polygons.take(np.delete(np.arange(len(polygons)), rows)), *parts])


def _segment_areas(arcs: Floats) -> Floats:
    """Return the area between each arc and its chord: its sector less the triangle. A whole circle has its cap's."""
    sines, cosines, angles = arcs[:, HALF_SINE] ** 2, arcs[:, HALF_COSINE] ** 2, arcs[:, ANGLE]
    triangles = 2 * np.arctan2(sines * np.sin(angles), cosines + sines * np.cos(angles))
    return np.asarray(2 * sines * angles - np.where(angles < math.tau, triangles, 0.0))


@kernel
def _fill_parents(tree: LoopTree) -> None:
    """Give each node a ball that holds its children's, and its area. Children come later, so go backwards."""
    balls, links = tree.balls, tree.links
    for node in range(len(links) - 1, -1, -1):
        if links[node, ARC] >= 0:
            continue
        centre, chord, area, child = _centre_of(tree, node), 0.0, 0.0, node + 1
        while child < links[node, PAST]:
            chord = max(chord, math.sqrt(distance_squared(centre, vector_at(balls, child))) + balls[child, CHORD])
            arc = links[child, ARC]
            if arc < 0:
                area += balls[child, AREA]
            else:
                fan = 0.0 if tree.arcs[arc, ANGLE] >= math.tau else triangle_to(centre, tree.ends, arc)[0]
                area += tree.arcs[arc, JUMP] * (balls[child, AREA] + fan)
            child = links[child, PAST]
        balls[node, 0], balls[node, 1], balls[node, 2] = centre
        balls[node, CHORD], balls[node, AREA] = chord, area


@inner
def _centre_of(tree: LoopTree, node: int) -> Vector:
    """Return the point of the sphere nearest the middle of the box around the centres of a node's children."""
    low = high = vector_at(tree.balls, node + 1)
    child = node + 1
    while child < tree.links[node, PAST]:
        x, y, z = vector_at(tree.balls, child)
        low, high = (
            (min(low[0], x), min(low[1], y), min(low[2], z)),
            (max(high[0], x), max(high[1], y), max(high[2], z)),
        )
        child = tree.links[child, PAST]
    middle = add(low, high)
    return scale(1.0 / norm(middle), middle) if norm(middle) > 0.1 else vector_at(tree.balls, node + 1)


@inner
def triangle_to(point: Vector, ends: Floats, arc: int) -> tuple[float, float, float]:
    """Return the signed area of the triangle from a point to an arc's ends, and y and x of its angle at the point."""
    a = subtract((ends[arc, 0], ends[arc, 1], ends[arc, 2]), point)
    b = subtract((ends[arc, 3], ends[arc, 4], ends[arc, 5]), point)
    volume, along = dot(point, cross(a, b)), dot(a, b)
    area = 2.0 * math.atan2(volume, 4.0 - dot(a, a) - dot(b, b) + along)
    return area, volume, along - dot(a, point) * dot(b, point)
