"""The share of each pixel of one tile that a region covers, from the region's edges within the tile.

As in `healpix/coverage.py`, the edges fix the coverage up to one constant. Here the region covers each point once or
not at all. So the edges that cross the tile's first side give that constant but for a whole number, which must put the
tile's mean between 0 and 1. If the tile is almost wholly in or out, a few points are tested instead.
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
    FIRST_SIDE,
    STEP_X,
    STEP_Y,
    NetEdge,
    Trace,
    Window,
    trace_edge,
)

# The probes decide only if all but `_NEARLY_UNIFORM` of the tile is on one side. For most of them to fall in the rest,
# whose shape has nothing to do with their places, the chance is below 1e-22.
PROBES = 9
_NEARLY_UNIFORM = 1e-5
_PROBE_STEPS = math.sqrt(2.0), math.sqrt(3.0)  # probe k is at the fractional parts of k^2 times these
_LEVEL_ERROR = 1e-6  # a level that should be 0 or 1, and is further off than this, shows a gap in the outline
# A tiny region may lose this share of itself when pixels are rounded to 0. It is given back to the fullest pixel.
_LARGEST_LOSS = 1e-3
_LARGEST_CONSERVED = 100.0  # pixels. In a larger region, rounding is far below 1e-9 of the area
# The columns of `row_sums`. The first three are what the mean level along the row's top, over the row, and along its
# first side exceeds that along its bottom by. The last is the `FIRST_SIDE` of its first pixel.
_TOP, _MEAN, _LEFT, _FIRST = range(4)


class Canvas(NamedTuple):
    """Edges are drawn on it, and `fill` then turns them into `cover`, and leaves it ready for the next region."""

    window: Window
    rounding: float  # a share of a pixel that is this near to 0 or 1 is that
    entries: Trace  # scratch, for one edge
    steps: Floats  # by row and column: `STEP_X` and `EXCESS_X`
    is_entered: Bools
    row_sums: Floats
    drawn: Ints  # by row: the first column that an edge enters, and the one after the last
    spans: Ints  # by row: the same for the columns in which `cover` is set. In others the region is absent
    cover: Floats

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
        canvas.is_entered[row, column] = True
        canvas.drawn[row, 0] = min(canvas.drawn[row, 0], column)
        canvas.drawn[row, 1] = max(canvas.drawn[row, 1], column + 1)
        canvas.row_sums[row, _TOP] += sums[i, STEP_Y] / side
        canvas.row_sums[row, _MEAN] += sums[i, EXCESS_Y] / side
        gain_along_row = sums[i, EXCESS_X] + sums[i, STEP_X] * (side - 1 - column)
        canvas.row_sums[row, _LEFT] += (sums[i, EXCESS_Y] - gain_along_row) / side
        if column == 0:
            canvas.row_sums[row, _FIRST] += sums[i, FIRST_SIDE]


@inner
def fill(canvas: Canvas, probes_inside: int, area: float) -> None:
    """Set `cover` and `spans` for the region that was drawn. `area` is all of it, in pixels, also beyond the tile."""
    side, row_sums, cover = canvas.window.side, canvas.row_sums, canvas.cover
    bottom = _bottom_level(row_sums, probes_inside)
    least = min(canvas.rounding, _LARGEST_LOSS * area)
    for row in range(side):
        first, estimate = row_sums[row, _FIRST], bottom + row_sums[row, _LEFT]
        bottom += row_sums[row, _TOP]
        level = first + np.rint(estimate - first) if canvas.is_entered[row, 0] else _whole(estimate)
        if canvas.drawn[row, 1]:
            _fill_row(canvas, row, level, least)
        else:
            canvas.spans[row, 0], canvas.spans[row, 1] = 0, side * int(level)
            cover[row, : side * int(level)] = 1.0
    if area < _LARGEST_CONSERVED:
        _conserve(canvas, area)


@inner
def _bottom_level(row_sums: Floats, probes_inside: int) -> float:
    """Return the mean coverage along the bottom of the tile."""
    level = bottom = row_sums[0, _FIRST] - row_sums[0, _LEFT]
    mean = 0.0
    for row in range(len(row_sums)):
        mean += (level + row_sums[row, _MEAN]) / len(row_sums)
        level += row_sums[row, _TOP]
    if abs(mean - np.rint(mean)) > _NEARLY_UNIFORM:
        return bottom - math.floor(mean)
    return bottom - np.rint(mean) + (2 * probes_inside > PROBES)


@inner
def _fill_row(canvas: Canvas, row: int, level: float, least: float) -> None:
    """Fill a row that edges enter, from the level along its first side, and wipe the edges away."""
    steps, is_entered, cover = canvas.steps[row], canvas.is_entered[row], canvas.cover[row]
    start, stop = 0 if level else canvas.drawn[row, 0], canvas.drawn[row, 1]
    column = start
    while column < stop:
        if is_entered[column]:
            share = level + steps[column, 1]
            cover[column] = 0.0 if share <= least else (1.0 if share >= 1.0 - canvas.rounding else share)
            level += steps[column, 0]
            steps[column, 0], steps[column, 1], is_entered[column] = 0.0, 0.0, False
            column += 1
        else:
            level = _whole(level)
            while not is_entered[column]:
                cover[column] = level
                column += 1
    if stop < len(cover) and _whole(level):
        cover[stop:], stop = 1.0, len(cover)
    canvas.spans[row, 0], canvas.spans[row, 1] = start, stop
    canvas.drawn[row, 0], canvas.drawn[row, 1] = len(cover), 0
    canvas.row_sums[row] = 0.0


@inner
def _conserve(canvas: Canvas, area: float) -> None:
    """If the tile holds all of a region but for rounding, give what is lacking to its fullest pixel short of whole."""
    cover, lacking, most, fullest = canvas.cover, area, 0.0, (0, 0)
    for row in range(len(cover)):
        for column in range(canvas.spans[row, 0], canvas.spans[row, 1]):
            lacking -= cover[row, column]
            if most < cover[row, column] < 1.0:
                most, fullest = cover[row, column], (row, column)
    if abs(lacking) <= min(canvas.rounding, 0.5 * most):
        cover[fullest] += lacking


@inner
def _whole(level: float) -> float:
    whole = 1.0 if level > 0.5 else 0.0
    if not abs(level - whole) <= _LEVEL_ERROR:
        raise ArithmeticError("a shape's edges do not close up in the map; please report this with its input")
    return whole
