"""Print the boundaries of polygons as lists of points, anticlockwise as seen from outside the sphere."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import kernel
from manglecore.formats.text.angles import Style
from manglecore.formats.text.printing import Printed, repeated, side_by_side
from manglecore.geometry.boundary.boundaries import Boundaries
from manglecore.geometry.boundary.edges import point_on_arc
from manglecore.geometry.caps import cap_at
from manglecore.geometry.vectors import angles, put_vector, vector_at


class Outlines(NamedTuple):
    """Loop j has the points `loops[j]:loops[j + 1]`, and polygon i has the loops `offsets[i]:offsets[i + 1]`."""

    points: Floats
    loops: Ints
    offsets: Ints
    edge_counts: Ints  # for each polygon; an uncut circle counts as two

    @property
    def point_counts(self) -> Ints:
        return np.diff(self.loops[self.offsets])


def sampled(boundaries: Boundaries, *, per_edge: int = 0, per_turn: int = 0) -> Outlines:
    """Put points at equal steps along each edge, from its start. With neither count given, take the vertices."""
    edges = boundaries.edges
    halves = np.where(edges.angles >= math.tau, 2, 1)
    if per_turn:
        steps = np.ceil(per_turn * edges.angles / (math.tau * halves) - 1e-9)  # a whole number is not rounded up
        counts = halves * np.maximum(steps, 1).astype(np.int64)
    else:
        counts = halves * per_edge if per_edge else 2 - halves
    starts = offsets_from_counts(counts)
    points = np.empty((starts[-1], 3))
    sample_arcs(edges.caps, edges.starts, edges.angles, starts, points)
    edge_counts = np.diff(offsets_from_counts(halves)[boundaries.loops[boundaries.offsets]])
    return Outlines(points, starts[boundaries.loops], boundaries.offsets, edge_counts)


def loop_lines(outlines: Outlines, style: Style) -> Printed:
    """Return a row for each polygon, with a line for each of its loops that has points."""
    lines = side_by_side(repeated(" ", len(outlines.points)), _positions(outlines.points, outlines.loops, style))
    filled = np.diff(outlines.loops) > 0
    line_ends = repeated("\n", int(filled.sum())).spread(filled)
    return side_by_side(lines.grouped(outlines.loops), line_ends).grouped(outlines.offsets)


def point_lines(outlines: Outlines, style: Style) -> Printed:
    """Return a row for each polygon, with a line for each point. Each loop is closed, and followed by `NaN NaN`."""
    points = np.insert(outlines.points, outlines.loops[1:], outlines.points[outlines.loops[:-1]], axis=0)
    loops = outlines.loops + np.arange(len(outlines.loops))
    lines = side_by_side(repeated(" ", len(points)), _positions(points, loops, style), "\n")
    return side_by_side(lines.grouped(loops), "NaN NaN\n").grouped(outlines.offsets)


def _positions(points: Floats, loops: Ints, style: Style) -> Printed:
    """Keep each azimuth within half a turn of the one before, so that a plotted outline does not jump."""
    az, el = angles(points)
    az = style.wrapped(az)
    turns = np.cumsum(np.rint(np.diff(az, prepend=0.0) / math.tau))
    return style.positions(az - math.tau * (turns - turns[np.repeat(loops[:-1], np.diff(loops))]), el)


@kernel
def sample_arcs(caps: Floats, starts: Floats, turns: Floats, offsets: Ints, points: Floats) -> None:
    """Fill `points[offsets[i]:offsets[i + 1]]` at equal steps along arc i, from its start and short of its end."""
    for edge in range(len(caps)):
        count = offsets[edge + 1] - offsets[edge]
        for step in range(count):
            point = point_on_arc(cap_at(caps, edge), vector_at(starts, edge), turns[edge] * step / count)
            put_vector(points, offsets[edge] + step, point)
