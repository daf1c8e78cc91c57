"""Turn the shapes that the scanner found into polygons."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records, offsets_from_counts
from manglecore.formats import checked_shapes
from manglecore.formats.mangle.scanner import (
    CIRCLE,
    EDGES,
    FEWEST_VERTICES,
    HEALPIX,
    KEYWORDS,
    POLYGON,
    RECTANGLE,
    VERTICES,
)
from manglecore.formats.options import ReadOptions
from manglecore.formats.outline_edges import Vertices, corners_of
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions


def polygons_of(shapes: Records, values: Floats, file_warnings: FileWarnings, options: ReadOptions) -> Polygons:
    """Convert shapes of any mix of formats and units, keeping their order."""
    kinds = 2 * (len(KEYWORDS) * shapes["points"].astype(np.int64) + shapes["format"]) + shapes["radians"]
    if (kinds == kinds[0]).all():
        return _of_one_kind(shapes, values, file_warnings, options)
    of_values = np.repeat(kinds, shapes["size"])
    parts = [
        _of_one_kind(shapes[kinds == kind], values[of_values == kind], file_warnings, options)
        for kind in np.unique(kinds)
    ]
    polygons = Polygons.concatenate(parts)
    return polygons.take(np.argsort(polygons.lines, kind="stable"))


def _of_one_kind(shapes: Records, values: Floats, file_warnings: FileWarnings, options: ReadOptions) -> Polygons:
    format, turn = shapes[0]["format"], math.tau if shapes[0]["radians"] else 360.0
    weights = shapes["weight"]
    if format != POLYGON and not np.isfinite(values).all():
        lines = np.repeat(shapes["line"], shapes["size"])
        checked_shapes.refuse(
            file_warnings.name, lines, ~np.isfinite(values), "an angle is too large in its stated unit"
        )
    if format == POLYGON:
        polygons = checked_shapes.caps(
            values.reshape(-1, 4), offsets_from_counts(shapes["size"] // 4), shapes["line"], file_warnings
        )
    elif format == CIRCLE:
        polygons = _circles(shapes, values.reshape(-1, 3), turn, file_warnings)
    elif format == RECTANGLE:
        polygons = checked_shapes.rectangles(values.reshape(-1, 4), turn, shapes["line"], file_warnings)
    elif format in (VERTICES, EDGES):
        polygons = _outlines(shapes, values.reshape(-1, 2), turn, file_warnings, options)
    else:
        from manglecore.formats.healpix.grid import pixel_polygons

        assert format == HEALPIX
        count, weights = int(shapes[0]["points"]), values
        polygons = (
            pixel_polygons(math.isqrt(count // 12), shapes["id"].copy()) if count > 1 else Polygons.of([], [0, 0])
        ).replace(ids=np.arange(len(shapes)))
    rows = polygons.ids
    return polygons.replace(
        weights=weights[rows], ids=shapes["id"][rows], pixels=shapes["pixel"][rows], lines=shapes["line"][rows]
    )


def _circles(shapes: Records, rows: Floats, turn: float, file_warnings: FileWarnings) -> Polygons:
    if len(rows) == len(shapes):
        return checked_shapes.circles(rows[:, 0], rows[:, 1], rows[:, 2], turn, shapes["line"], file_warnings)
    counts = shapes["size"] // 3
    caps = checked_shapes.circles(
        rows[:, 0], rows[:, 1], rows[:, 2], turn, np.repeat(shapes["line"], counts), file_warnings
    ).caps
    polygons = Polygons.of(caps, offsets_from_counts(counts))
    uncounted = (counts > 1) & ~shapes["counted"]
    if uncounted.any():
        from manglecore.geometry.boundary.prune import is_empty

        cause = "the circles on this line have nothing in common; if only the first is meant, write 'circle 0 1' above"
        file_warnings.add_all(shapes["line"][uncounted][is_empty(polygons.take(uncounted))], cause)
    return polygons


def _outlines(
    shapes: Records, rows: Floats, turn: float, file_warnings: FileWarnings, options: ReadOptions
) -> Polygons:
    counts, lines, per_edge = shapes["size"] // 2, shapes["line"], int(shapes[0]["points"])
    offsets = offsets_from_counts(counts)
    if shapes["reversed"].any():
        places = np.arange(len(rows))
        mirrored = np.repeat(offsets[:-1] + offsets[1:] - 1, counts) - places
        rows = rows[np.where(np.repeat(shapes["reversed"], counts), mirrored, places)]
    points = directions(rows[:, 0], rows[:, 1], turn)
    if per_edge > 1:
        from manglecore.formats.mangle.edges import curved_outlines

        return curved_outlines(
            points.reshape(-1, per_edge, 3), offsets // per_edge, shapes, file_warnings, options.inside
        )
    checked_shapes.refuse(
        file_warnings.name, lines, (counts < 3) & ~shapes["traced"], "an outline needs at least three vertices"
    )
    starts = np.union1d(offsets, _starts_of_further_rings(points, offsets))
    owners = np.searchsorted(offsets, starts[:-1], "right") - 1
    continues = shapes["continues"][owners] | (starts[:-1] > offsets[owners])
    vertices = Vertices(rows[:, 0], rows[:, 1], starts, lines[owners], turn)
    points, starts = corners_of(vertices, options.edges, file_warnings)
    polygons = checked_shapes.outlines(points, starts, lines[owners], file_warnings, continues, inside=options.inside)
    return polygons.replace(ids=owners[polygons.ids])


def _starts_of_further_rings(points: Floats, offsets: Ints) -> Ints:
    """Find the outlines that are several closed rings end to end, and return where all but the first ring start.

    Read as one ring, three or more of them would also enclose the sky between their first vertices.
    """
    counts = np.diff(offsets)
    is_return = (points == np.repeat(points[offsets[:-1]], counts, axis=0)).all(axis=1)
    is_return[offsets[:-1]] = is_return[offsets[1:] - 1] = False
    found = []
    for outline in np.unique(np.searchsorted(offsets, np.flatnonzero(is_return), "right") - 1):
        first, stop = offsets[outline], offsets[outline + 1]
        corners, starts = points[first:stop].tolist(), [0]
        for place, corner in enumerate(corners):
            if place >= starts[-1] + FEWEST_VERTICES and corner == corners[starts[-1]]:
                starts.append(place + 1)
        if starts[-1] == len(corners):
            found += [first + start for start in starts[1:-1]]
    return np.array(found, np.int64)
