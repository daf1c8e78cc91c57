"""Move the edges of polygons outward or inward.

Moving every cap's circle, as mangle does, shrinks a polygon exactly, and grows it with sharp corners. That fails in
two cases: a narrow corner becomes a long spike, and a shape of several parts cracks along its inner borders. Those
get their exact margin instead, which is a strip along each outer edge and a disc at each vertex.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.boundary.edges import edges_of, point_on_arc
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.boundary.prune import is_empty, pruned
from manglecore.geometry.caps import (
    NOTHING,
    WHOLE_SKY,
    axis_of,
    canonical,
    canonical_caps,
    cap_at,
    grown,
    put_cap,
    with_unit_axes,
)
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import add, cross, dot, normalised, scale, separation, vector_at
from manglecore.measure.net_edges import NetEdges, net_edges
from manglecore.resolve.algebra import intersect_rows
from manglecore.resolve.overlaps import subtract_rows
from manglecore.resolve.snapping.weld import weld

# A corner may move this many times as far as the edges. The limit is reached by an angle of 29 degrees.
MITRE_LIMIT = 4.0
_LASSO_SLACK = 1.05  # the radius of mangle's circle around a polygon, over the least that would hold it

# Parts that meet at one vertex may disagree on its place, and leave an edge this short (rad) inside their shape.
_SHORTEST_EDGE = 1e-10


def grow(polygons: Polygons, angle: float, *, blunt: bool = False) -> Polygons:
    """Add a margin to each shape, or take one away if `angle` is negative. One that vanishes stays as an empty row.

    Shapes keep their order. The parts of a grown shape may overlap, and count once. With `blunt`,
    sharp corners are cut off as mangle's are, by a circle around the polygon that grows with it.
    """
    if angle == 0.0:
        return polygons
    if (polygons.counts == 1).all() and not polygons.continues_shape.any():
        return _moved(polygons, angle)
    shape_of = polygons.shapes - 1
    parts = pruned(polygons.replace(ids=shape_of, continues_shape=False))
    exact = np.bincount(shape_of)[shape_of] > 1
    if angle > 0.0:
        exact |= _has_narrow_corner(parts)
    result = [_mitred(parts.take(~exact), angle, blunt)]
    if exact.any():
        result.append(_with_exact_margin(weld(parts.take(exact)), angle))
    parts = Polygons.concatenate(result)
    parts = parts.take(np.argsort(parts.ids, kind="stable"))
    rows = np.flatnonzero(~polygons.continues_shape)[parts.ids]
    columns = {name: getattr(polygons, name)[rows] for name in ("weights", "ids", "lines", "pinned")}
    return parts.replace(**columns, pixels=0, continues_shape=np.diff(parts.ids, prepend=-1) == 0)


def disjoint_parts(polygons: Polygons) -> Polygons:
    """Cut the parts of each shape so that they do not overlap, for a file that cannot say that they count once."""
    if not polygons.continues_shape.any():
        return polygons
    shape_of = polygons.shapes - 1
    several = np.flatnonzero(np.bincount(shape_of)[shape_of] > 1)
    balls = bounding_balls(polygons.take(several))
    later, earlier = (several[rows] for rows in touching_pairs(balls, balls))
    wanted = (earlier < later) & (shape_of[earlier] == shape_of[later])
    pieces, rows = subtract_rows(polygons, later[wanted], polygons, earlier[wanted])
    return pieces.replace(continues_shape=np.diff(shape_of[rows], prepend=-1) == 0)


@kernel
def _grown_caps(caps: Floats, angle: float) -> Floats:
    result = np.empty_like(caps)
    for i in range(len(caps)):
        put_cap(result, i, grown(canonical(cap_at(caps, i)), angle))
    return result


def _moved(polygons: Polygons, angle: float) -> Polygons:
    return polygons.replace(caps=_grown_caps(polygons.caps, float(angle)), pixels=0)


def _mitred(polygons: Polygons, angle: float, blunt: bool) -> Polygons:
    """Move every circle. Grown half-spheres can also meet at the antipode, so a cap around each shuts that out."""
    if angle < 0.0:
        return pruned(_moved(polygons, angle))
    balls = bounding_balls(polygons)
    bounded = (balls[:, 3] >= 0.0) & (balls[:, 3] < 2.0) & (polygons.counts > 1)
    fences = np.where(bounded[:, None], np.column_stack([balls[:, :3], 0.5 * balls[:, 3] ** 2]), WHOLE_SKY)
    fences = _grown_caps(fences, MITRE_LIMIT * angle)
    if blunt:
        small = bounded & (balls[:, 3] < math.sqrt(2.0))
        fences[small] = _grown_caps(_lassos(polygons.take(small)), angle)
    rows = np.arange(len(polygons))
    return intersect_rows(_moved(polygons, angle), rows, Polygons.of(fences, np.arange(len(rows) + 1)), rows)


def _lassos(polygons: Polygons) -> Floats:
    """Return a cap around each polygon, centred on the mean of its edges' midpoints. Each fits in a hemisphere."""
    edges, lassos = edges_of(polygons), np.empty((len(polygons), 4))
    _lasso_rows(edges.offsets, edges.caps, edges.starts, edges.angles, lassos)
    return with_unit_axes(lassos)


@kernel
def _lasso_rows(offsets: Ints, caps: Floats, starts: Floats, turns: Floats, lassos: Floats) -> None:
    for row in range(len(lassos)):
        centre, radius = (0.0, 0.0, 0.0), 0.0
        for i in range(offsets[row], offsets[row + 1]):
            cap, whole = cap_at(caps, i), turns[i] >= math.tau
            middle = point_on_arc(cap, vector_at(starts, i), 0.5 * turns[i])
            centre = add(centre, scale(2.0 * (1.0 - abs(cap[3])), axis_of(cap)) if whole else middle)
        centre = normalised(centre)
        for i in range(offsets[row], offsets[row + 1]):
            cap, start = cap_at(caps, i), vector_at(starts, i)
            # The farthest point of the circle is across the axis from the centre. It may lie beyond the edge's end.
            here, there = cross(axis_of(cap), start), cross(centre, axis_of(cap))
            turn = math.atan2(math.copysign(1.0, cap[3]) * dot(cross(here, there), axis_of(cap)), dot(here, there))
            farthest = point_on_arc(cap, start, min(turn % math.tau, turns[i]))
            radius = max(radius, separation(centre, start), separation(centre, farthest))
        cm = 2.0 * math.sin(0.5 * min(_LASSO_SLACK * radius, math.pi)) ** 2
        put_cap(lassos, row, (centre[0], centre[1], centre[2], cm))


def _has_narrow_corner(polygons: Polygons) -> Bools:
    edges, loops, offsets = boundaries_of(polygons)
    before = np.arange(len(edges.angles)) - 1
    before[loops[:-1]] = loops[1:] - 1
    along, arriving = (
        np.sign(caps[:, 3:]) * _tangents(caps, edges.starts) for caps in (edges.caps, edges.caps[before])
    )
    # A corner moves by 1 / cos(turn / 2) times as much as its edges.
    narrow = 0.5 * (1.0 + (along * arriving).sum(axis=1)) < MITRE_LIMIT**-2
    return np.diff(offsets_from_counts(narrow.astype(np.int64))[loops[offsets]]) > 0


def _tangents(caps: Floats, points: Floats) -> Floats:
    """Return the anticlockwise directions of circles at points on them."""
    tangents = np.cross(caps[:, :3], points - caps[:, :3])
    return tangents / np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), np.finfo(float).tiny)


def _with_exact_margin(parts: Polygons, angle: float) -> Polygons:
    """Grow or shrink shapes, whose parts share an id."""
    margin = _margin(_outer_edges(parts), abs(angle))
    if angle > 0.0:
        return Polygons.concatenate([parts, margin])
    rows, others = touching_pairs(bounding_balls(parts), bounding_balls(margin))
    own = parts.ids[rows] == margin.ids[others]
    pieces, _ = subtract_rows(parts, rows[own], margin, others[own])
    vanished = np.setdiff1d(parts.ids, pieces.ids)
    nothing = Polygons.of(np.tile(NOTHING, len(vanished)), np.arange(len(vanished) + 1), ids=vanished)
    return Polygons.concatenate([pieces, nothing])


def _outer_edges(parts: Polygons) -> NetEdges:
    """Return the edges of shapes, each with a jump of plus or minus its shape's id + 1.

    Edges of two shapes must not cancel, so shapes that share a circle are taken in different rounds.
    """
    caps = canonical_caps(parts.caps)
    circle_of = np.unique(np.column_stack([caps[:, :3], np.abs(caps[:, 3])]), axis=0, return_inverse=True)[1].ravel()
    shape_of, found = np.repeat(parts.ids, parts.counts), [net_edges(parts.take(slice(0)))]
    while len(shape_of):
        first_user = np.full(len(caps), shape_of.max())
        np.minimum.at(first_user, circle_of, shape_of)
        waiting = np.isin(shape_of, shape_of[first_user[circle_of] < shape_of])
        batch = parts.take(np.isin(parts.ids, shape_of[~waiting]))
        found.append(net_edges(batch.replace(weights=batch.ids + 1.0)))
        shape_of, circle_of = shape_of[waiting], circle_of[waiting]
    edges = NetEdges(*map(np.concatenate, zip(*found, strict=True)))
    lengths = edges.angles * np.sqrt(edges.caps[:, 3] * (2.0 - edges.caps[:, 3]))
    return edges.take(np.flatnonzero(lengths > _SHORTEST_EDGE))


def _margin(edges: NetEdges, width: float) -> Polygons:
    """Return polygons that together hold every point within `width` of the edges, with their shapes' ids."""
    shapes: Ints = np.abs(edges.jumps).astype(np.int64) - 1
    vertices = np.where(edges.jumps[:, None] > 0.0, edges.starts, edges.ends)
    cm = np.full(len(vertices), 2.0 * math.sin(0.5 * min(width, math.pi)) ** 2)
    discs = Polygons.of(with_unit_axes(np.column_stack([vertices, cm])), np.arange(len(cm) + 1), ids=shapes)

    # A strip lies between two planes through its edge's axis, so an edge of more than half a turn needs two.
    first, last = _tangents(edges.caps, edges.starts), _tangents(edges.caps, edges.ends)
    long = np.flatnonzero(edges.angles > 3.0)
    half = 0.5 * edges.angles[long, None]
    middle = np.cos(half) * first[long] + np.sin(half) * np.cross(edges.caps[long, :3], first[long])
    rows = np.append(np.arange(len(cm)), long)
    first, last = np.vstack([first, middle]), np.vstack([last, last[long]])
    last[long] = middle
    outward, inward = (_grown_caps(edges.caps[rows] * [1.0, 1.0, 1.0, sign], width) for sign in (1.0, -1.0))
    ones = np.ones((len(rows), 1))
    caps = np.hstack([outward, inward, first, ones, last, -ones]).reshape(-1, 4)
    strips = Polygons.of(with_unit_axes(caps), 4 * np.arange(len(rows) + 1), ids=shapes[rows])
    margin = pruned(Polygons.concatenate([strips, discs]))
    return margin.take(~is_empty(margin))
