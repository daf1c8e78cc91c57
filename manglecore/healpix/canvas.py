"""Rasterise one region into a block of pixels: the share of each pixel that it covers, from its edges in the block.

A *level* is the mean coverage along a side of a pixel. As in `healpix/coverage.py`, the edges give the change of level
from each side to the next, and so leave one constant unknown. A region covers a point once or not at all, so the edges
that cross the block's left side give that constant up to a whole number. The right whole number puts the block's mean
coverage between 0 and 1. If that mean is nearly 0 or 1, a few test points say which.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner
from manglecore.geometry.caps import cap_at, contains
from manglecore.geometry.vectors import put_vector, vector_at
from manglecore.healpix.projection import unprojected
from manglecore.healpix.trace import (
    ENTRY_WIDTH,
    EXCESS_X,
    EXCESS_Y,
    LEFT_SIDE,
    STEP_X,
    STEP_Y,
    NetEdge,
    Trace,
    Window,
    trace_edge,
)

# The test points, or probes, are used only if the region covers less than `_NEARLY_UNIFORM` of the block, or misses
# less than that. The chance that most of them fall in so small a part is below 1e-22.
PROBES = 9
_NEARLY_UNIFORM = 1e-5
_PROBE_STEPS = math.sqrt(2.0), math.sqrt(3.0)  # probe k is at the fractional parts of k^2 times these
_LEVEL_ERROR = 1e-6  # a level that should be 0 or 1, and is further off than this, shows a gap in the outline
_NEGLIGIBLE_SHARE = 1e-3  # a pixel is not rounded to 0 if it holds more than this share of the whole region
# Pixels. A region smaller than this has its area restored after rounding. In a larger one, far less than 1e-9 is lost.
_SMALL_REGION = 100.0
# The columns of `row_sums`. Three are measured from the level along the bottom of a row of pixels: the level along its
# top, the mean coverage of the row, and the level along its left end. The last is the `LEFT_SIDE` of its first pixel.
_TOP, _MEAN, _LEFT, _LEFT_FRACTION = range(4)


class Canvas(NamedTuple):
    """One block's arrays. `draw` adds edges; `fill` turns them into `cover`, and clears them for the next region."""

    window: Window
    rounding: float  # a coverage within this of 0 or 1 is rounded to it
    entries: Trace  # scratch, for one edge
    steps: Floats  # by row and column: `STEP_X` and `EXCESS_X`
    has_edge: Bools  # by row and column
    row_sums: Floats
    edge_spans: Ints  # by row: the first column that has an edge, and the one after the last
    spans: Ints  # by row: likewise for the columns in which `cover` is set. The region misses the others
    cover: Floats  # the share of each pixel that the region covers

    @classmethod
    def of(cls, window: Window, rounding: float, factor: int) -> "Canvas":
        """Make an empty canvas. An edge crosses each line of the grid a few times at most; `factor` allows for more."""
        side, room = window.side, factor * (8 * window.side + 64)
        return cls(
            window,
            rounding,
            Trace(np.empty(room, np.int64), np.empty((room, ENTRY_WIDTH))),
            np.zeros((side, side, 2)),
            np.zeros((side, side), np.bool_),
            np.zeros((side, 4)),
            np.tile([side, 0], (side, 1)),
            np.zeros((side, 2), np.int64),
            np.zeros((side, side)),
        )


@inner
def place_probes(window: Window, probes: Floats) -> None:
    """Scatter the probes over a block, as unit vectors."""
    for k in range(PROBES):
        across, up = (k + 1) ** 2 * _PROBE_STEPS[0] % 1.0, (k + 1) ** 2 * _PROBE_STEPS[1] % 1.0
        place = window.left + across * window.side, window.bottom + up * window.side
        put_vector(probes, k, unprojected(place, window.face, window.nside))


@inner
def probes_in(caps: Floats, start: int, stop: int, probes: Floats) -> int:
    """Count the probes that lie in all of the canonical `caps[start:stop]`."""
    count = 0
    for k in range(PROBES):
        i = start
        while i < stop and contains(cap_at(caps, i), vector_at(probes, k)):
            i += 1
        count += i == stop
    return count


@inner
def draw(canvas: Canvas, edge: NetEdge) -> None:
    """Add an edge of the region, which lies on its left if the jump is 1, and on its right if that is -1."""
    nside, face, left, bottom, side, _ = canvas.window
    keys, sums = canvas.entries
    for i in range(trace_edge(edge, canvas.window, canvas.entries, 0)):
        sky_row = keys[i] // nside
        row, column = sky_row - face * nside - bottom, keys[i] - sky_row * nside - left
        canvas.steps[row, column, 0] += sums[i, STEP_X]
        canvas.steps[row, column, 1] += sums[i, EXCESS_X]
        canvas.has_edge[row, column] = True
        canvas.edge_spans[row, 0] = min(canvas.edge_spans[row, 0], column)
        canvas.edge_spans[row, 1] = max(canvas.edge_spans[row, 1], column + 1)
        canvas.row_sums[row, _TOP] += sums[i, STEP_Y] / side
        canvas.row_sums[row, _MEAN] += sums[i, EXCESS_Y] / side
        gain_along_row = sums[i, EXCESS_X] + sums[i, STEP_X] * (side - 1 - column)
        canvas.row_sums[row, _LEFT] += (sums[i, EXCESS_Y] - gain_along_row) / side
        if column == 0:
            canvas.row_sums[row, _LEFT_FRACTION] += sums[i, LEFT_SIDE]


@inner
def fill(canvas: Canvas, probes_inside: int, area: float) -> None:
    """Set `cover` and `spans` for the region that was drawn. `area` is its whole area, in pixels."""
    side, row_sums, cover = canvas.window.side, canvas.row_sums, canvas.cover
    bottom = _bottom_level(row_sums, probes_inside)
    negligible = min(canvas.rounding, _NEGLIGIBLE_SHARE * area)
    for row in range(side):
        # The level at the row's left end: `fraction` is exact but for a whole number, which `estimate` supplies.
        fraction, estimate = row_sums[row, _LEFT_FRACTION], bottom + row_sums[row, _LEFT]
        bottom += row_sums[row, _TOP]
        level = fraction + np.rint(estimate - fraction) if canvas.has_edge[row, 0] else _zero_or_one(estimate)
        if canvas.edge_spans[row, 1]:
            _fill_row(canvas, row, level, negligible)
        else:
            canvas.spans[row, 0], canvas.spans[row, 1] = 0, side * int(level)
            cover[row, : side * int(level)] = 1.0
    if area < _SMALL_REGION:
        _restore_area(canvas, area)


@inner
def _bottom_level(row_sums: Floats, probes_inside: int) -> float:
    """Return the level along the bottom of the block: the one that puts its mean coverage between 0 and 1."""
    level = bottom = row_sums[0, _LEFT_FRACTION] - row_sums[0, _LEFT]
    mean = 0.0
    for row in range(len(row_sums)):
        mean += (level + row_sums[row, _MEAN]) / len(row_sums)
        level += row_sums[row, _TOP]
    if abs(mean - np.rint(mean)) > _NEARLY_UNIFORM:
        return bottom - math.floor(mean)
    return bottom - np.rint(mean) + (2 * probes_inside > PROBES)


@inner
def _fill_row(canvas: Canvas, row: int, level: float, negligible: float) -> None:
    """Set the cover of a row that has edges, starting from the level at its left end, and clear the edges."""
    steps, has_edge, cover = canvas.steps[row], canvas.has_edge[row], canvas.cover[row]
    start, stop = 0 if level else canvas.edge_spans[row, 0], canvas.edge_spans[row, 1]
    column = start
    while column < stop:
        if has_edge[column]:
            share = level + steps[column, 1]
            cover[column] = 0.0 if share <= negligible else (1.0 if share >= 1.0 - canvas.rounding else share)
            level += steps[column, 0]
            steps[column, 0], steps[column, 1], has_edge[column] = 0.0, 0.0, False
            column += 1
        else:
            level = _zero_or_one(level)
            while not has_edge[column]:
                cover[column] = level
                column += 1
    if stop < len(cover) and _zero_or_one(level):
        cover[stop:], stop = 1.0, len(cover)
    canvas.spans[row, 0], canvas.spans[row, 1] = start, stop
    canvas.edge_spans[row, 0], canvas.edge_spans[row, 1] = len(cover), 0
    canvas.row_sums[row] = 0.0


@inner
def _restore_area(canvas: Canvas, area: float) -> None:
    """If the whole region is in this block, add the area lost by rounding to its fullest partly covered pixel."""
    cover, lost, most, fullest = canvas.cover, area, 0.0, (0, 0)
    for row in range(len(cover)):
        for column in range(canvas.spans[row, 0], canvas.spans[row, 1]):
            lost -= cover[row, column]
            if most < cover[row, column] < 1.0:
                most, fullest = cover[row, column], (row, column)
    if abs(lost) <= min(canvas.rounding, 0.5 * most):
        cover[fullest] += lost


@inner
def _zero_or_one(level: float) -> float:
    """Round the level in a pixel that has no edge."""
    whole = 1.0 if level > 0.5 else 0.0
    if not abs(level - whole) <= _LEVEL_ERROR:
        raise ArithmeticError("a shape's edges do not close up in the map; please report this with its input")
    return whole
