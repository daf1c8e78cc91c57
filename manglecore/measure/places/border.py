"""The border of the sky that a mask covers, as a tree of arcs.

With every weight set to 1, the net edges are nearly the border: cuts and steps of weight have cancelled. What rounding
leaves of those is *cracks*: two sides whose circles differ in their last digits, or the stub between two placings of
one vertex. A crack has no area to speak of, but it would be the nearest border of all the sky around it. So each arc
is divided where another ends on it, and a stretch is dropped if the mask is also just outside it.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.neighbours import touching
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import combine, cross, normalised, put_vector, scale, vector_at
from manglecore.measure.correlation.area_tree import AreaTree, tree_of_edges
from manglecore.measure.correlation.edge_tree import (
    ANGLE,
    TINY,
    ArcTree,
    arc_at,
    arc_rows,
    distance_to_arc,
    lengths,
    nearest_turn,
    points_on,
    sine,
    whole,
)
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.measure.net_edges import NetEdges, net_edges

# A gap is a crack if it is narrower than this share of the longest edge that meets it, within these limits in radians.
# The first is ten times the margin of a look-up. The second, 0.2 milliarcseconds, is also that of `Mask.grow`.
_CRACK_SHARE, _NARROWEST_LIMIT, WIDEST_CRACK = 1e-6, 1e-13, 1e-9
# Each stretch is probed from these shares of its length, at these angles in radians from straight outward. They are
# numbers that no mask is laid out by.
_PROBES = ((0.47, 0.1), (0.19, -0.7), (0.83, 0.7))
# In widths of a crack. A shorter stretch may face the mouth of another crack, which one of its probes could run down.
_SHORT_STRETCH = 8.0
# An arc longer than this many times the mean would have a ball that every search must look into, so it is divided.
_LONGEST_IN_MEANS = 8.0


def border_tree(polygons: Polygons, index: PolygonIndex) -> AreaTree:
    """Return the border of disjoint polygons whose weights are 1 or 0."""
    edges = net_edges(polygons)
    edges, rows, widths = _divided_at_junctions(edges, arc_rows(edges, 0))
    kept = np.flatnonzero(~_are_cracks(rows, widths, np.append(polygons.weights != 0.0, False), index))
    edges = _in_even_lengths(edges.take(kept), rows[kept])
    return tree_of_edges(edges, np.zeros(len(edges.jumps), np.int64))


def _divided_at_junctions(edges: NetEdges, rows: Floats) -> tuple[NetEdges, Floats, Floats]:
    """Divide arcs where a vertex lies on them. Return the stretches, their rows, and the widest crack beside each."""
    # Walked with the mask on the left, every vertex starts an arc.
    vertices = np.where(edges.jumps[:, None] > 0.0, edges.starts, edges.ends)[edges.angles < math.tau]
    tree, arc_lengths = ArcTree.of(rows), lengths(rows)

    def attempt(factor: int) -> tuple[Ints, Floats]:
        pairs, places = np.empty((4 * factor * len(vertices), 2), np.int64), np.empty((4 * factor * len(vertices), 2))
        count = _list_junctions(tree, vertices, pairs, places)
        return pairs[:count].T, places[:count].T

    (vertex, arc), (turns, gaps) = retry_with_larger_buffers(attempt)
    longest_at_vertex, longest = np.zeros(len(vertices)), arc_lengths.copy()
    np.maximum.at(longest_at_vertex, vertex, arc_lengths[arc])
    np.maximum.at(longest, arc, longest_at_vertex[vertex])
    widths = np.clip(_CRACK_SHARE * longest, _NARROWEST_LIMIT, WIDEST_CRACK)

    angles = edges.angles[arc]
    from_ends = np.minimum(turns, angles - turns) / np.maximum(angles, TINY) * arc_lengths[arc]
    divides = (gaps < widths[arc]) & (from_ends > widths[arc])
    if not divides.any():
        return edges, rows, widths
    stretches, sources = _divided(edges, rows, arc[divides], turns[divides])
    return stretches, arc_rows(stretches, 0), widths[sources]


@kernel
def _list_junctions(tree: ArcTree, vertices: Floats, pairs: Ints, places: Floats) -> int:
    """List each vertex and arc that are within the widest crack of each other, with the turn there and the gap."""
    near, count = np.empty(len(tree.rows), np.int64), 0
    for i in range(len(vertices)):
        x, y, z = vertex = vector_at(vertices, i)
        for j in near[: touching(tree.balls, (x, y, z, WIDEST_CRACK), near, 0)]:
            arc = arc_at(tree.rows, j)
            gap = whole(distance_to_arc(arc, vertex))
            if gap < WIDEST_CRACK:
                if count == len(pairs):
                    raise BufferFull
                pairs[count, 0], pairs[count, 1] = i, j
                places[count, 0], places[count, 1] = nearest_turn(arc, vertex), gap
                count += 1
    return count


def _are_cracks(rows: Floats, widths: Floats, is_covered: Bools, index: PolygonIndex) -> Bools:
    """Say which arcs have the mask on their outer side too. `is_covered` is by polygon, and ends with the outside."""
    is_short = lengths(rows) < _SHORT_STRETCH * widths
    misses, allowed = np.zeros(len(rows), np.int64), is_short.astype(np.int64)
    for share, tilt in _PROBES:
        suspects = np.flatnonzero(misses <= allowed)
        misses[suspects] += ~is_covered[index.last(_just_outside(rows, suspects, widths, share, tilt))]
    return np.asarray(misses <= allowed)


@kernel
def _just_outside(rows: Floats, which: Ints, widths: Floats, share: float, tilt: float) -> Floats:
    """Return points that are a step of `widths` from some arcs, on the side of the smaller weight."""
    points = np.empty((len(which), 3))
    for k in range(len(which)):
        arc = arc_at(rows, which[k])
        spoke = combine(math.cos(share * arc.angle), arc.u, math.sin(share * arc.angle), arc.v)
        sin_radius, cos_radius = sine(arc.radius), 1.0 - 2.0 * arc.radius[0] ** 2
        outward = scale(math.copysign(1.0, arc.jump), combine(cos_radius, spoke, -sin_radius, arc.axis))
        step = combine(math.cos(tilt), outward, math.sin(tilt), cross(arc.axis, spoke))
        on_arc = combine(cos_radius, arc.axis, sin_radius, spoke)
        put_vector(points, k, normalised(combine(1.0, on_arc, widths[which[k]], step)))
    return points


def _in_even_lengths(edges: NetEdges, rows: Floats) -> NetEdges:
    """Divide the arcs that are far longer than the mean."""
    arc_lengths = lengths(rows)
    longest = max(_LONGEST_IN_MEANS * arc_lengths.sum() / max(len(rows), 1), TINY)
    cuts = (arc_lengths / longest).astype(np.int64)
    arcs = np.repeat(np.arange(len(rows)), cuts)
    numbers = np.arange(len(arcs)) - (np.cumsum(cuts) - cuts)[arcs] + 1
    return _divided(edges, rows, arcs, rows[arcs, ANGLE] * numbers / (cuts[arcs] + 1))[0] if len(arcs) else edges


def _divided(edges: NetEdges, rows: Floats, arcs: Ints, turns: Floats) -> tuple[NetEdges, Ints]:
    """Cut some arcs at turns from their starts. Return all the stretches, and the arc that each is from."""
    starts = np.concatenate([edges.starts, points_on(rows[arcs], turns)])
    arcs, turns = np.append(np.arange(len(rows)), arcs), np.append(np.zeros(len(rows)), turns)
    order = np.lexsort((turns, arcs))
    arcs, turns, starts = arcs[order], turns[order], starts[order]
    is_last = np.append(arcs[1:] != arcs[:-1], True)
    ends = np.where(is_last[:, None], edges.ends[arcs], np.roll(starts, -1, axis=0))
    angles = np.where(is_last, edges.angles[arcs], np.roll(turns, -1)) - turns
    return NetEdges(edges.caps[arcs], starts, ends, angles, edges.jumps[arcs]), arcs
