"""The edges format: outlines of arcs, as the intersection of the caps on their inner side."""

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, Records, offsets_from_counts
from manglecore.formats import checked_shapes, limits
from manglecore.formats.options import Position
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.outlines.curved import arc_caps, held_points
from manglecore.geometry.polygons import Polygons

# An edge that bulges less than this, in radians, is a great circle printed to mangle's 12 decimals of a degree.
GREAT_CIRCLE_SLACK = 1e-13


def curved_outlines(
    edges: Floats, offsets: Ints, shapes: Records, file_warnings: FileWarnings, inside: Position | None
) -> Polygons:
    """Convert boundaries `edges[offsets[i]:offsets[i + 1]]`, where each edge is a vertex and the points after it."""
    rows = np.flatnonzero(~shapes["continues"])
    runs, lines = np.append(offsets[rows], offsets[-1]), shapes["line"][rows]
    counts = np.diff(runs)
    cause = f"an outline of more than {limits.MAX_CURVED_EDGES:,} curved edges is over the limit"
    checked_shapes.refuse(file_warnings.name, lines, counts > limits.MAX_CURVED_EDGES, cause)
    starts, middles, ends = _arcs(edges, offsets)
    caps, points = arc_caps(starts, middles, ends), np.stack([starts, middles], axis=1).reshape(-1, 3)
    has_length = caps[:, 3] != 2.0
    is_traced = shapes["traced"][rows]
    cause = "a whole circle needs two edges, or one edge of three points"
    checked_shapes.refuse(file_warnings.name, lines, ~_any_in(has_length, runs) & ~is_traced, cause)

    axes = np.cross(starts, ends - starts)
    bulges = np.abs(np.einsum("ij,ij->i", axes, middles - starts))
    is_between = np.einsum("ij,ij->i", middles - starts, ends - middles) >= 0.0
    is_great = (bulges < GREAT_CIRCLE_SLACK * np.linalg.norm(axes, axis=1)) & is_between
    is_curved = _any_in(has_length & ~is_great, runs)
    spans = np.column_stack([runs[:-1], runs[1:]])
    is_sound = is_traced | (_held(caps, spans, points, 2 * spans) == 2 * counts)
    caps[np.repeat(~is_sound, counts) & has_length, 3] *= -1.0  # it may run clockwise
    is_sound |= _held(caps, spans, points, 2 * spans) == 2 * counts
    cause = (
        "the outline crosses itself, or the circle of one edge cuts through it; "
        "split it, or write it as vertices, which may be concave"
    )
    checked_shapes.refuse(file_warnings.name, lines, is_curved & ~is_sound, cause)

    is_straight = ~is_curved & ~is_traced
    curved = _without_far_parts(Polygons.of(caps, runs).take(~is_straight), middles, spans)
    corners = starts[np.repeat(is_straight, counts)]
    straight = checked_shapes.outlines(
        corners, offsets_from_counts(counts[is_straight]), lines[is_straight], file_warnings, inside=inside
    )
    polygons = Polygons.concatenate([curved, straight.replace(ids=np.flatnonzero(is_straight)[straight.ids])])
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(ids=rows[polygons.ids], continues_shape=np.diff(polygons.ids, prepend=-1) == 0)


def _arcs(edges: Floats, offsets: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each edge's start, the first of its points that differs from that, and its end."""
    starts, following = edges[:, 0], np.arange(1, len(edges) + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    middles = edges[np.arange(len(edges)), (edges != starts[:, None]).any(axis=2).argmax(axis=1)]
    is_whole_circle = np.repeat(np.diff(offsets) == 1, np.diff(offsets)) & (edges.shape[1] > 2)
    return starts, middles, np.where(is_whole_circle[:, None], edges[:, -1], starts[following])


def _any_in(flags: Bools, runs: Ints) -> Bools:
    return np.logical_or.reduceat(flags, runs[:-1])


def _held(caps: Floats, cap_spans: Ints, points: Floats, point_spans: Ints) -> Ints:
    counts = np.empty(len(cap_spans), np.int64)
    held_points(caps, cap_spans, points, point_spans, counts)
    return counts


def _without_far_parts(polygons: Polygons, middles: Floats, spans: Ints) -> Polygons:
    """Drop the parts that no edge bounds. The caps of concave edges can meet again elsewhere on the sky."""
    is_hollow = (polygons.caps[:, 3] < 0.0) & (polygons.caps[:, 3] != -1.0)
    if not is_hollow.any():
        return polygons
    from manglecore.geometry.connectivity.parts import connected_parts

    parts, parents, _ = connected_parts(polygons)
    shapes = polygons.ids[parents]
    is_kept = _held(parts.caps, np.column_stack([parts.offsets[:-1], parts.offsets[1:]]), middles, spans[shapes]) > 0
    is_changed = np.isin(np.arange(len(polygons)), np.intersect1d(parents[~is_kept], parents[is_kept]))
    kept = parts.replace(ids=shapes).take(is_kept & is_changed[parents])
    return Polygons.concatenate([polygons.take(~is_changed), kept])
