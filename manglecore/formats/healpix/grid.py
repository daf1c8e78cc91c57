"""The grid of HEALPix: its places, its cells, and the lines between them.

A place is a face, 0 to 11, and coordinates x and y from 0 to 1 that run north-east and north-west from its south
corner (Gorski et al. 2005).
"""

import math
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from manglecore._runtime.arrays import Floats, Ints
from manglecore.errors import MangleError
from manglecore.formats import limits
from manglecore.formats.healpix.pixels import is_power_of_two, order_of
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions

# A pixel's four caps meet again far away. A fifth, this much wider than its corners need, shuts that out.
BOUNDING_MARGIN = 1.2

_FACE_AZIMUTHS = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])  # in eighths of a turn


def place_directions(faces: Ints, x: Floats, y: Floats) -> Floats:
    """Return unit vectors. A place on the border of two faces gets the same bits from both."""
    height = x + y - faces // 4  # from -2 at the south pole to 2 at the north
    width = np.minimum(2.0 - np.abs(height), 1.0)
    below_pole = width * width / 3.0
    z = np.where(width < 1.0, np.copysign(1.0 - below_pole, height), height * (2.0 / 3.0))
    sine = np.sqrt(np.where(width < 1.0, below_pole * (2.0 - below_pole), (1.0 - z) * (1.0 + z)))
    az = _FACE_AZIMUTHS[faces] + (x - y) / np.where(width > 0.0, width, 1.0)
    return directions(az, np.arctan2(z, sine) / (math.tau / 8.0), turn=8.0)


class GridCells(NamedTuple):
    """Rectangles of the grid, in units of which `nside` make the side of a face."""

    nside: int
    faces: Ints
    x: Ints
    y: Ints
    widths: Ints
    heights: Ints

    @classmethod
    def of_pixels(cls, nside: int, pixels: Ints, widths: Ints) -> "GridCells":
        """Return the squares whose first NESTED pixels are given."""
        x, y, faces = Healpix_Base(2 ** order_of(nside), "NEST").pix2xyf(pixels).T
        return cls(nside, faces, x, y, widths, widths)

    def first_pixels(self) -> Ints:
        return Healpix_Base(2 ** order_of(self.nside), "NEST").xyf2pix(np.column_stack([self.x, self.y, self.faces]))

    def subdivided(self, factor: int) -> "GridCells":
        """Return the same cells, in units that are so many times smaller."""
        return GridCells(self.nside * factor, self.faces, *(size * factor for size in self[2:]))

    def points(self, across: float, up: float) -> Floats:
        """Return the same place in each cell, given in fractions of its sides."""
        x, y = self.x + across * self.widths, self.y + up * self.heights
        return place_directions(self.faces, x / self.nside, y / self.nside)

    def sides(self) -> "Stretches":
        """Return the first side of every cell, then the second, and so on anticlockwise."""
        _, _, x, y, widths, heights = self
        placed = ((True, y), (False, x + widths), (True, y + heights), (False, x))
        lines = np.concatenate([_line_numbers(self.faces, fixes_y, at, self.nside) for fixes_y, at in placed])
        low = np.concatenate([x, y, x, y])
        return Stretches(lines, low, low + np.concatenate([widths, heights] * 2), np.repeat([1, 1, -1, -1], len(x)))


class Stretches(NamedTuple):
    """Parts of grid lines. The region that they bound is on their left if the sign is 1, and on their right if -1."""

    lines: Ints  # numbered by `_line_numbers`
    low: Ints
    high: Ints
    signs: Ints


def line_points(nside: int, lines: Ints, along: Floats) -> Floats:
    """Return a point on each numbered grid line. `along` runs from 0 to `nside`."""
    sheets, at = np.divmod(lines, nside + 1)
    faces, fixes_y = np.divmod(sheets, 2)
    return place_directions(faces, np.where(fixes_y, along, at) / nside, np.where(fixes_y, at, along) / nside)


def line_kinks(nside: int, lines: Ints) -> Ints:
    """Return where along each grid line it enters a polar cap, if it does: on the diagonal of its face."""
    return nside - lines % (nside + 1)


def cell_polygons(cells: GridCells, sides: Floats) -> Polygons:
    """Make polygons of cells, given the caps of their sides in the order of `GridCells.sides`."""
    centres = cells.points(0.5, 0.5)
    corners = [cells.points(across, up) for across in (0, 1) for up in (0, 1)]
    reach = np.max([0.5 * np.sum((corner - centres) ** 2, axis=1) for corner in corners], axis=0)
    bounds = np.column_stack([centres, BOUNDING_MARGIN * reach])
    caps = np.stack([*sides.reshape(4, -1, 4), bounds], axis=1)
    return Polygons.of(caps, 5 * np.arange(len(centres) + 1), pinned=True)


def pixel_polygons(nside: int, pixels: Ints) -> Polygons:
    """Draw NESTED pixels as mangle does: each side is the circle through its ends and middle. They tile the sky.

    The ids are the pixels' numbers, in RING order if nside allows no other.
    """
    from manglecore.geometry.outlines.curved import arc_caps

    cells = GridCells.of_pixels(nside, pixels, np.ones(len(pixels), np.int64))
    rim = [cells.points(*step) for step in ((0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5))]
    sides = np.concatenate([arc_caps(rim[i], rim[i + 1], rim[(i + 2) % 8]) for i in range(0, 8, 2)])
    if not is_power_of_two(nside):
        pixels = Healpix_Base(nside, "RING").xyf2pix(np.column_stack([cells.x, cells.y, cells.faces]))
    return cell_polygons(cells, sides).replace(ids=pixels)


def check_border_size(sides: int) -> None:
    if sides > limits.MAX_BORDER_SIDES:
        raise MangleError(
            f"its border has more than {limits.MAX_BORDER_SIDES:,} sides, the limit; lower its resolution"
        )


def fewest_cells(nside: int, starts: Ints, stops: Ints) -> GridCells:
    """Cover disjoint runs of NESTED pixels with the fewest squares."""
    firsts, widths, order = [], [], order_of(nside)
    for level in range(order + 1):
        size = 4**level
        within_parent = 3 * size  # the two bits that say which quarter of the next larger square a pixel is in
        for _ in range(3 if level < order else 12):
            at_start = (starts < stops) & ((starts & within_parent != 0) | (level == order))
            firsts.append(starts[at_start])
            starts = starts + size * at_start
            at_stop = (starts < stops) & (stops & within_parent != 0)
            stops = stops - size * at_stop
            firsts.append(stops[at_stop])
            widths.append(np.full(len(firsts[-1]) + len(firsts[-2]), 2**level))
        starts, stops = starts[starts < stops], stops[starts < stops]
    check_border_size(sum(map(len, firsts)))
    return GridCells.of_pixels(nside, np.concatenate(firsts), np.concatenate(widths))


def _line_numbers(faces: Ints, fixes_y: bool, at: Ints, nside: int) -> Ints:
    """Number the grid lines x = at, or y = at. The border of two faces has one number, and runs one way in both."""
    row, column = faces // 4, faces % 4
    east, west = (column + 1) % 4, (column - 1) % 4
    is_far, is_near = at == nside, at == 0
    if fixes_y:
        twins = [
            (is_far & (row == 1), west, 1, 0),
            (is_far & (row == 2), 4 + column, 1, 0),
            (is_near & (row == 2), 8 + east, 0, 0),
        ]
    else:
        twins = [
            (is_far & (row == 0), east, 1, nside),
            (is_far & (row == 1), column, 0, 0),
            (is_far & (row == 2), 4 + east, 0, 0),
        ]
    numbers = (2 * faces + fixes_y) * (nside + 1) + at
    for is_shared, face, axis, place in twins:
        numbers = np.where(is_shared, (2 * face + axis) * (nside + 1) + place, numbers)
    return numbers


def border_of(cells: GridCells) -> Stretches:
    """Add up the cells' anticlockwise sides, and return what does not cancel."""
    sides, place_bits = cells.sides(), cells.nside.bit_length()
    lines, places = np.tile(sides.lines, 2), np.append(sides.low, sides.high)
    fits_one_key = int(lines.max()).bit_length() + place_bits < 63
    sorting = np.argsort(lines << place_bits | places) if fits_one_key else np.lexsort([places, lines])
    lines, places, signs = lines[sorting], places[sorting], np.cumsum(np.append(sides.signs, -sides.signs)[sorting])
    is_last = np.append((np.diff(lines) != 0) | (np.diff(places) != 0), True)
    lines, places, signs = lines[is_last], places[is_last], signs[is_last]
    changes = np.diff(signs, prepend=0) != 0
    lines, places, signs = lines[changes], places[changes], signs[changes]
    runs = np.flatnonzero(signs)
    return Stretches(lines[runs], places[runs], places[runs + 1], signs[runs])
