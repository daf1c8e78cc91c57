"""The border of a shape of several parts, and the margin of sky along it.

Every point within some angle of a border is within that angle of one of its vertices, or lies squarely beside one of
its edges. So the margin is a disc at each vertex and a strip along each edge.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.arcs import point_on_arc
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.boundary.prune import pruned, void_rows
from manglecore.geometry.caps import WHOLE_SKY, canonical, cap_at, grown, put_cap, with_unit_axes
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import put_vector, vector_at
from manglecore.measure.net_edges import net_edges
from manglecore.resolve.minus import minus

# A gap between parts that is narrower than this (rad; 0.2 milliarcseconds) comes of rounding, and is no border.
MAX_CRACK = 1e-9
# In widths of such a gap. A shorter stretch of border is only where a gap meets the outside, and is dropped. The end
# of a stretch that is nearer than the second to an end of its edge is taken to be that end.
_LEAST_LENGTH, _SAME_END = 4.0, 100.0
# A strip lies between two planes through its edge's axis, so it must be of less than half a turn (rad).
_LONGEST_STRIP = 3.0


class Border(NamedTuple):
    """Arcs as in `geometry.boundary.edges`. Each has the polygon `rows[i]` on its left."""

    caps: Floats
    starts: Floats
    ends: Floats
    angles: Floats
    rows: Ints

    def take(self, which: np.ndarray) -> "Border":
        return Border(*(column[which] for column in self))


def border_of(parts: Polygons, shape_of: Ints, crack: float, *, by_part: bool = True) -> Border:
    """Return the stretches of the parts' edges that have no other part of their shape within `crack` beyond them.

    The parts may overlap, or meet along circles that are not quite the same. Without `by_part`, one arc may run along
    several parts, and its row names only the shape.
    """
    is_one_shape = len(parts) > 0 and (shape_of == shape_of[0]).all()
    edges = _uncancelled_edges(parts, by_part) if is_one_shape else _all_edges(parts)
    # What the parts leave of a thin strip just outside an edge is outside the shape.
    edges = _in_short_arcs(edges)
    strips = _strips(edges, 0.5 * crack, crack)
    outside, sources = minus(strips, shape_of[edges.rows], parts, shape_of)
    found = _all_edges(outside)
    found = found._replace(rows=sources[found.rows])
    found = found.take((found.caps == strips.caps[strips.offsets[found.rows]]).all(axis=1))
    edges = edges.take(found.rows)
    starts, ends = (
        np.where(np.linalg.norm(new - old, axis=1, keepdims=True) < _SAME_END * crack, old, _onto(edges.caps, new))
        for new, old in ((found.starts, edges.starts), (found.ends, edges.ends))
    )
    lengths = found.angles * _sines(found.caps)
    return Border(edges.caps, starts, ends, found.angles, edges.rows).take(lengths > _LEAST_LENGTH * crack)


def strips_along(border: Border, inward: float, outward: float) -> Polygons:
    """Return the sky squarely beside each arc, to two angles. The `ids` are the arcs' rows."""
    border = _in_short_arcs(border)
    strips = pruned(_strips(border, -inward, outward).replace(ids=border.rows))
    return strips.take(~void_rows(strips))


def discs_along(border: Border, radius: float) -> Polygons:
    """Return a disc about each vertex. The `ids` are the rows of the arcs that start there."""
    border = border.take(border.angles < math.tau)
    cm = np.full(len(border.rows), 2.0 * math.sin(0.5 * min(radius, math.pi)) ** 2)
    return Polygons.of(with_unit_axes(np.column_stack([border.starts, cm])), np.arange(len(cm) + 1), ids=border.rows)


@kernel
def grown_caps(caps: Floats, angle: float) -> Floats:
    """Move each cap's circle outward. The results are canonical."""
    result = np.empty_like(caps)
    for i in range(len(caps)):
        put_cap(result, i, grown(canonical(cap_at(caps, i)), angle))
    return result


def headings(caps: Floats, points: Floats) -> Floats:
    """Return the directions in which circles run at points on them, with their canonical caps on the left."""
    tangents = np.sign(caps[:, 3:]) * np.cross(caps[:, :3], points - caps[:, :3])
    return tangents / np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), np.finfo(float).tiny)


def _all_edges(polygons: Polygons) -> Border:
    offsets, *columns = edges_of(polygons)
    caps, starts, ends, angles = columns
    return Border(caps, starts, ends, angles, np.repeat(np.arange(len(polygons)), np.diff(offsets)))


def _uncancelled_edges(parts: Polygons, by_part: bool) -> Border:
    """Leave out the edges that two parts share bit for bit, which in a large mask are nearly all."""
    # With these weights, the jump across an edge is `base` plus its row, or under half of that if it is shared.
    base = 16.0 * len(parts)
    edges = net_edges(parts.replace(weights=base + by_part * np.arange(len(parts))))
    sizes, is_forward = np.abs(edges.jumps), edges.jumps[:, None] > 0.0
    if by_part and (sizes > 1.5 * base).any():  # parts overlap along an edge, so its row cannot be told
        return _all_edges(parts)
    return Border(
        np.where(is_forward, edges.caps, edges.caps * [1.0, 1.0, 1.0, -1.0]),
        np.where(is_forward, edges.starts, edges.ends),
        np.where(is_forward, edges.ends, edges.starts),
        edges.angles,
        np.clip(by_part * (sizes - base), 0, len(parts) - 1).astype(np.int64),
    ).take(sizes > 0.5 * base)


def _sines(caps: Floats) -> Floats:
    return np.sqrt(np.abs(caps[:, 3]) * (2.0 - np.abs(caps[:, 3])))


def _onto(caps: Floats, points: Floats) -> Floats:
    """Return the nearest points of canonical caps' circles."""
    spokes = np.sign(caps[:, 3:]) * np.cross(headings(caps, points), caps[:, :3])
    return (1.0 - np.abs(caps[:, 3:])) * caps[:, :3] + _sines(caps)[:, None] * spokes


@kernel
def _points_along(caps: Floats, starts: Floats, turns: Floats) -> Floats:
    points = np.empty_like(starts)
    for i in range(len(caps)):
        put_vector(points, i, point_on_arc(cap_at(caps, i), vector_at(starts, i), turns[i]))
    return points


def _in_short_arcs(border: Border) -> Border:
    """Cut in three the arcs that are too long for one strip. Whole circles stay whole."""
    is_long = (border.angles > _LONGEST_STRIP) & (border.angles < math.tau)
    long = border.take(is_long)
    third = long.angles / 3.0
    points = [long.starts, *(_points_along(long.caps, long.starts, k * third) for k in (1.0, 2.0)), long.ends]
    thirds = [long._replace(starts=points[k], ends=points[k + 1], angles=third) for k in range(3)]
    return Border(*map(np.concatenate, zip(border.take(~is_long), *thirds, strict=True)))


def _strips(border: Border, near: float, far: float) -> Polygons:
    """Return the sky beside each short arc or whole circle, between two angles outward. The far cap comes first."""
    ones, outside = np.ones((len(border.rows), 1)), border.caps * [1.0, 1.0, 1.0, -1.0]
    after_start = np.hstack([headings(border.caps, border.starts), ones])
    before_end = np.hstack([headings(border.caps, border.ends), -ones])
    after_start[border.angles >= math.tau] = before_end[border.angles >= math.tau] = WHOLE_SKY
    sides = [grown_caps(border.caps, float(far)), grown_caps(outside, -float(near)) if near else outside]
    caps = np.hstack([*sides, with_unit_axes(after_start), with_unit_axes(before_end)])
    return Polygons.of(caps, 4 * np.arange(len(ones) + 1))
