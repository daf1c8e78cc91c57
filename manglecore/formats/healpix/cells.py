"""HEALPix cells as polygons. Their sides are not circles, so both ways of drawing them are approximate.

A place is a face, 0 to 11, and coordinates x and y from 0 to 1 that run north-east and north-west from its south
corner (Gorski et al. 2005).
"""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.errors import MangleError
from manglecore.formats import limits
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions

MAX_ORDER = 29
# How far the outline of a set of cells may be from their true border: 0.1 arcsec, or this much of the smallest cell.
BORDER_ERROR, BORDER_ERROR_IN_CELLS = math.radians(0.1 / 3600.0), 0.1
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


def nested_places(nside: int, pixels: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the faces of NESTED pixels, and their x and y in pixels."""
    x, y, faces = Healpix_Base(nside, "NEST").pix2xyf(pixels).T
    return faces, x, y


def pixel_polygons(nside: int, pixels: Ints) -> Polygons:
    """Draw NESTED pixels as mangle does: each side is the circle through its ends and middle. They tile the sky."""
    from manglecore.geometry.outlines.curved import arc_caps

    faces, x, y = nested_places(nside, pixels)
    steps = ((0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5), (0.5, 0.5))
    *rim, centres = (place_directions(faces, (x + dx) / nside, (y + dy) / nside) for dx, dy in steps)
    sides = [arc_caps(rim[i], rim[i + 1], rim[(i + 2) % 8]) for i in range(0, 8, 2)]
    reach = np.max([0.5 * np.sum((corner - centres) ** 2, axis=1) for corner in rim[::2]], axis=0)
    bounds = np.column_stack([centres, BOUNDING_MARGIN * reach])
    return Polygons.of(np.stack([*sides, bounds], axis=1), 5 * np.arange(len(pixels) + 1), pinned=True)


def region_polygons(starts: Ints, stops: Ints, order: int, *, whole_sides: bool = True) -> Polygons:
    """Return the union of ranges of NESTED pixels, as one shape of disjoint convex parts within `BORDER_ERROR` of it.

    Without `whole_sides` the border has a vertex at every pixel corner, so that regions of one map tile exactly.
    """
    from manglecore.geometry.outlines.convex_parts import convex_parts

    if not len(starts):
        return Polygons.of([], [0])
    cells = _cells(*_disjoint(starts, stops), order)
    lines, low, high, signs = _border(*cells, order)
    if not len(lines):
        return Polygons.of([], [0, 0])
    if not whole_sides:
        lengths = high - low
        _check_size(int(lengths.sum()))
        low = np.repeat(low - offsets_from_counts(lengths)[:-1], lengths) + np.arange(lengths.sum())
        lines, high, signs = np.repeat(lines, lengths), low + 1, np.repeat(signs, lengths)
    smallest = (cells[3].min() if whole_sides else 1) / 2**order
    tolerance = min(BORDER_ERROR, BORDER_ERROR_IN_CELLS * smallest)
    tails, heads = _chords(lines, low / 2**order, high / 2**order, signs, order, tolerance)
    successors = np.empty(len(tails), np.int64)
    successors[np.lexsort(heads.T)] = np.lexsort(tails.T)
    parts = convex_parts(tails, successors, np.array([0, len(tails)]), on_left=True)
    return parts.replace(continues_shape=np.arange(len(parts)) > 0, pinned=True)


def _check_size(sides: int) -> None:
    if sides > limits.MAX_BORDER_SIDES:
        raise MangleError(
            f"its border has more than {limits.MAX_BORDER_SIDES:,} sides, the limit; lower its resolution"
        )


def _disjoint(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    order = np.argsort(starts, kind="stable")
    starts, reach = starts[order], np.maximum.accumulate(stops[order])
    is_first = np.append(True, starts[1:] > reach[:-1])
    return starts[is_first], reach[np.append(is_first[1:], True)]


def _cells(starts: Ints, stops: Ints, order: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Cover ranges with the fewest squares. Return their faces, and their x, y and width in pixels."""
    firsts, widths = [], []
    for level in range(order + 1):
        size = 4**level
        for _ in range(3 if level < order else 12):
            at_start = (starts < stops) & ((starts & 3 * size != 0) | (level == order))
            firsts.append(starts[at_start])
            starts = starts + size * at_start
            at_stop = (starts < stops) & (stops & 3 * size != 0)
            stops = stops - size * at_stop
            firsts.append(stops[at_stop])
            widths.append(np.full(len(firsts[-1]) + len(firsts[-2]), 2**level))
        starts, stops = starts[starts < stops], stops[starts < stops]
    _check_size(sum(map(len, firsts)))
    return *nested_places(2**order, np.concatenate(firsts)), np.concatenate(widths)


def _line_numbers(faces: Ints, fixes_y: bool, at: Ints, order: int) -> Ints:
    """Number the grid lines x = at, or y = at. The border of two faces has one number, and runs one way in both."""
    nside, row, column = 2**order, faces // 4, faces % 4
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


def _border(faces: Ints, x: Ints, y: Ints, widths: Ints, order: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Add up the squares' anticlockwise sides. Return what is left: grid line, from, to, and direction."""
    sides = ((True, y, x, 1), (False, x + widths, y, 1), (True, y + widths, x, -1), (False, x, y, -1))
    lines = np.tile(np.concatenate([_line_numbers(faces, fixes_y, at, order) for fixes_y, at, _, _ in sides]), 2)
    places = np.concatenate([start + end * widths for end in (0, 1) for _, _, start, _ in sides])
    steps = np.repeat([sign * end for end in (1, -1) for *_, sign in sides], len(faces))
    fits_one_key = 2 * order + 6 < 63
    sorting = np.argsort(lines << order + 1 | places) if fits_one_key else np.lexsort([places, lines])
    lines, places, signs = lines[sorting], places[sorting], np.cumsum(steps[sorting])
    is_last = np.append((np.diff(lines) != 0) | (np.diff(places) != 0), True)
    lines, places, signs = lines[is_last], places[is_last], signs[is_last]
    changes = np.diff(signs, prepend=0) != 0
    lines, places, signs = lines[changes], places[changes], signs[changes]
    runs = np.flatnonzero(signs)
    return lines[runs], places[runs], places[runs + 1], signs[runs]


def _chords(lines: Ints, low: Floats, high: Floats, signs: Ints, order: int, tolerance: float) -> tuple[Floats, Floats]:
    """Halve stretches of grid line until great circles follow them. Return those circles' tails and heads."""
    tails, heads = list[Floats](), list[Floats]()
    while len(lines):
        _check_size(len(lines) + sum(map(len, tails)))
        sheets, at = np.divmod(lines, 2**order + 1)
        faces, fixes_y, at = sheets // 2, sheets % 2 == 1, at / 2**order
        a, *inner, b = (
            place_directions(faces, np.where(fixes_y, along, at), np.where(fixes_y, at, along))
            for along in (low + quarter / 4 * (high - low) for quarter in range(5))
        )
        axes = np.cross(a, b - a)
        gaps = np.max([np.abs(np.einsum("ij,ij->i", axes, point - a)) for point in inner], axis=0)
        # A side has a kink where it enters a polar cap. Its gap there is under twice the largest that was sampled.
        is_done = 2.0 * gaps <= tolerance * np.linalg.norm(axes, axis=1)
        tails.append(np.where(signs[:, None] > 0, a, b)[is_done])
        heads.append(np.where(signs[:, None] > 0, b, a)[is_done])
        low, high, lines, signs = (
            low[~is_done],
            high[~is_done],
            np.tile(lines[~is_done], 2),
            np.tile(signs[~is_done], 2),
        )
        low, high = np.append(low, 0.5 * (low + high)), np.append(0.5 * (low + high), high)
    return np.concatenate(tails), np.concatenate(heads)
