"""A tree of a mask's edges in which a whole branch can be integrated at once, from any point outside its ball.

The integrals of dphi and (1 - cos r) dphi about a point, along arcs that form closed loops, are 0 and the area that
the loops enclose. Any set of arcs is closed by joining each of its *loose ends* to one of them, the *pivot*. So a
node needs only that area and its loose ends: none for a group of holes, and two for a stretch of an outline.

Nodes are listed with each before its children, and each knows where its descendants end, so a walk needs no stack.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from manglecore._runtime.arrays import Floats, Ints, Records, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, add, cross, dot, norm, scale, subtract, vector_at
from manglecore.measure.correlation.edge_tree import (
    ANGLE,
    BALL_CENTRE,
    BALL_RADIUS,
    HALF_COSINE,
    HALF_SINE,
    JUMP,
    arc_rows,
)
from manglecore.measure.correlation.halving import compact_order, halved
from manglecore.measure.net_edges import NetEdges, net_edges

# A node fills one line of the processor's cache, since a walk spends most of its time waiting for them.
NODE = np.dtype(
    [
        *((name, np.float64) for name in ("x", "y", "z", "chord")),  # its ball
        ("area", np.float64),  # that it encloses, weighted
        ("past", np.int64),  # the node after its descendants
        ("part", np.int32),
        ("arc", np.int32),  # -1 except at a leaf
        ("first_end", np.int32),
        ("stop_end", np.int32),
    ]
)
# The column of `AreaTree.ends` after the place: the jumps of the arcs that end there, less those that start there.
EXCESS = 3
# Balls are widened by more than any distance at which DR treats a place as touching an edge.
BRANCH_MARGIN = 1e-11
# Ends that round to the same multiple of this are one vertex. If rounding parts two, they stay loose, which is slower
# but still right.
SAME_VERTEX = 2.0**-48
# The jumps at a vertex cancel to this share of the largest.
CANCELLED = 1e-15
# Up to this many arcs that are joined, such as those of overlapping holes, are kept together.
LARGEST_CLUSTER = 32
CHILDREN = 4


class AreaTree(NamedTuple):
    nodes: Records
    ends: Floats  # each node's loose ends, the pivot first
    arcs: Floats  # rows as in `edge_tree`


def area_tree(parts: list[Polygons], threads: int = 1) -> AreaTree:
    """Return the tree of the edges of some parts. No node holds the edges of two."""
    by_part = [net_edges(part, threads) for part in parts]
    numbers = np.repeat(np.arange(len(parts)), [len(part.jumps) for part in by_part])
    return tree_of_edges(NetEdges.concatenate(by_part), numbers)


def tree_of_edges(edges: NetEdges, numbers: Ints) -> AreaTree:
    """Return the tree of some edges, given the number of the part that each bounds."""
    arcs, (places, vertices) = arc_rows(edges, numbers), _vertices(edges, numbers)
    order, levels = _levels(arcs[:, BALL_CENTRE], numbers, _clusters(vertices, len(places)))
    arcs, vertices, numbers = arcs[order], vertices[order], numbers[order]

    # A node is a run of arcs. A run that is the same on several levels becomes one node.
    firsts, stops = np.hstack([[bounds[:-1], bounds[1:]] for bounds in levels])
    _, listed = np.unique(firsts * (len(arcs) + 1) - stops, return_index=True)  # by start, and then the longer first
    ends, end_offsets = _loose_ends(levels, places, vertices, arcs[:, JUMP])
    first, stop, nodes = firsts[listed], stops[listed], _aligned_nodes(len(listed))
    nodes["past"], nodes["part"] = np.searchsorted(first, stop), numbers[first]
    nodes["first_end"], nodes["stop_end"] = end_offsets[listed], end_offsets[listed + 1]
    leaves = stop - first == 1
    nodes["arc"] = np.where(leaves, first, -1)
    nodes["x"][leaves], nodes["y"][leaves], nodes["z"][leaves] = arcs[:, BALL_CENTRE].T
    nodes["chord"][leaves] = 2 * np.sin(arcs[:, BALL_RADIUS] / 2) + BRANCH_MARGIN
    nodes["area"][leaves] = arcs[:, JUMP] * _segment_areas(arcs)
    _fill_parents(nodes, ends)
    return AreaTree(nodes, ends, arcs)


def _aligned_nodes(count: int) -> Records:
    memory = np.zeros((count + 1) * NODE.itemsize, np.uint8)
    return memory[-memory.ctypes.data % NODE.itemsize :][: count * NODE.itemsize].view(NODE)


def _vertices(edges: NetEdges, parts: Ints) -> tuple[Floats, Ints]:
    """Return the places of the vertices, and the two of each edge: -1 for a whole circle."""
    is_open = edges.angles < math.tau
    ends = np.stack([edges.starts[is_open], edges.ends[is_open]], axis=1).reshape(-1, 3)
    keys = np.column_stack([np.rint(ends / SAME_VERTEX).astype(np.int64), parts[is_open].repeat(2)])
    _, first, numbers = np.unique(keys.view((np.void, 4 * keys.itemsize)).ravel(), True, True)
    vertices = np.full((len(is_open), 2), -1)
    vertices[is_open] = numbers.reshape(-1, 2)
    return ends[first], vertices


def _clusters(vertices: Ints, vertex_count: int) -> Ints:
    """Number the small sets of joined arcs, and each other arc alone."""
    is_open, clusters = vertices[:, 0] >= 0, np.arange(len(vertices)) + vertex_count
    joins = coo_array((np.ones(is_open.sum()), tuple(vertices[is_open].T)), shape=(vertex_count + 1,) * 2)
    sets = connected_components(joins, directed=False)[1][vertices[is_open, 0]]
    clusters[is_open] = np.where(np.bincount(sets)[sets] <= LARGEST_CLUSTER, sets, clusters[is_open])
    return np.unique(clusters, return_inverse=True)[1]


def _levels(centres: Floats, parts: Ints, clusters: Ints) -> tuple[Ints, list[Ints]]:
    """Return an order of the arcs and, for each level from the leaves up, the bounds of its nodes in that order."""
    _, members, sizes = np.unique(clusters, return_index=True, return_counts=True)
    order, runs = compact_order(centres[members], parts[members])
    first_arcs = offsets_from_counts(sizes[order])
    levels, longest = [np.arange(len(clusters) + 1), first_arcs], CHILDREN
    while longest < CHILDREN * np.diff(runs).max(initial=0):
        levels.append(first_arcs[halved(runs, longest)])
        longest *= CHILDREN
    return np.argsort(order.argsort()[clusters], kind="stable"), levels


def _loose_ends(levels: list[Ints], places: Floats, vertices: Ints, jumps: Floats) -> tuple[Floats, Ints]:
    """Return the loose ends of the nodes of each level in turn, and the offsets of the nodes among them."""
    is_open = vertices[:, 0] >= 0
    arcs, vertices = np.flatnonzero(is_open).repeat(2), vertices[is_open].ravel()
    excess, negligible = np.outer(jumps[is_open], [-1, 1]).ravel(), CANCELLED * np.abs(jumps).max(initial=0.0)
    found, counts = [], []
    for bounds in levels:
        nodes = np.searchsorted(bounds, arcs, side="right") - 1
        _, first, which = np.unique(nodes * len(places) + vertices, True, True)
        excess = np.bincount(which, excess, len(first)).astype(np.float64)
        loose = np.abs(excess) > negligible
        arcs, vertices, excess = arcs[first[loose]], vertices[first[loose]], excess[loose]
        found.append(np.column_stack([places[vertices], excess]))
        counts.append(np.bincount(nodes[first[loose]], minlength=len(bounds) - 1))
    return np.concatenate(found), offsets_from_counts(np.concatenate(counts))


def _segment_areas(arcs: Floats) -> Floats:
    """Return the area between each arc and its chord: its sector less the triangle. A whole circle has its cap's."""
    sines, cosines, angles = arcs[:, HALF_SINE] ** 2, arcs[:, HALF_COSINE] ** 2, arcs[:, ANGLE]
    triangles = 2 * np.arctan2(sines * np.sin(angles), cosines + sines * np.cos(angles))
    return np.asarray(2 * sines * angles - np.where(angles < math.tau, triangles, 0.0))


@kernel
def _fill_parents(nodes: Records, ends: Floats) -> None:
    """Give each node a ball that holds its children's, and its area. Children come later, so go backwards."""
    for parent in range(len(nodes) - 1, -1, -1):
        node = nodes[parent]
        if node.arc >= 0:
            continue
        centre, k = _middle_of_children(nodes, parent), parent + 1
        pivot = vector_at(ends, node.first_end) if node.stop_end > node.first_end else centre
        node.x, node.y, node.z = centre
        while k < node.past:
            child = nodes[k]
            node.chord = max(node.chord, norm(subtract((child.x, child.y, child.z), centre)) + child.chord)
            node.area += child.area + along_joins(pivot, ends, child.first_end, child.stop_end)[1]
            k = child.past


@inner
def _middle_of_children(nodes: Records, parent: int) -> Vector:
    """Return the point of the sphere nearest the middle of the box around the balls of a node's children."""
    low, high, k = (math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf), parent + 1
    while k < nodes[parent].past:
        x, y, z, r = nodes[k].x, nodes[k].y, nodes[k].z, nodes[k].chord
        low = min(low[0], x - r), min(low[1], y - r), min(low[2], z - r)
        high = max(high[0], x + r), max(high[1], y + r), max(high[2], z + r)
        k = nodes[k].past
    middle = add(low, high)
    return scale(1.0 / norm(middle), middle) if norm(middle) > 0.0 else (0.0, 0.0, 1.0)


@inner
def along_joins(point: Vector, ends: Floats, first: int, stop: int) -> tuple[float, float]:
    """Integrate dphi and (1 - cos r) dphi about a point, along the great circles from a pivot to the other ends."""
    turned = swept = 0.0
    for end in range(first + 1, stop):
        a, b = subtract(vector_at(ends, first), point), subtract(vector_at(ends, end), point)
        volume, along = dot(point, cross(a, b)), dot(a, b)
        turned += ends[end, EXCESS] * math.atan2(volume, along - dot(a, point) * dot(b, point))
        swept += ends[end, EXCESS] * 2.0 * math.atan2(volume, 4.0 - dot(a, a) - dot(b, b) + along)  # the triangle
    return turned, swept
