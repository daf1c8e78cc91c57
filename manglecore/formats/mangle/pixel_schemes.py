"""mangle's two ways of numbering the sky: `s`, in the frame of the mask, and `d`, SDSSPix.

Each resolution is a grid of equal areas about the scheme's own pole: columns of equal azimuth, and rows of equal
height counted from the north. Numbers run along the rows, and go on from one resolution to the next. Pixel 0 is the
whole sky. The one irregular level is resolution 1 of `d`, whose pixels are blocks of four from resolution 2.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons

MAX_RESOLUTION = {"s": 15, "d": 12}  # the finest whose numbers fit in mangle's 32 bits

_SDSS_COLUMNS, _SDSS_ROWS = 36, 13  # at resolution 2
_SDSS_SQUARE_BLOCKS = 108  # at resolution 1, those of 2 by 2; the last row has nine blocks of 4 by 1


class PixelBoxes(NamedTuple):
    """Pixels, as blocks of a grid."""

    column: Ints
    row: Ints
    width: Ints
    height: Ints
    columns: Ints  # of the whole grid
    rows: Ints


def check_resolution(resolution: int, scheme: str) -> None:
    if scheme not in MAX_RESOLUTION:
        raise MangleError(f"the pixelization scheme must be s or d, not {scheme!r}")
    if not 0 <= resolution <= MAX_RESOLUTION[scheme]:
        raise MangleError(f"scheme {scheme} has resolutions from 0 to {MAX_RESOLUTION[scheme]}, not {resolution}")


def basis(scheme: str) -> Floats:
    """Return, as rows, the directions of the grid's azimuths 0 and 90 degrees and of its pole."""
    if scheme == "s":
        return np.eye(3)
    node, tilt = math.radians(95.0), math.radians(32.5 + 1.25)  # the survey's centre, and where its stripes start
    centre, north = np.array([-math.sin(node), math.cos(node), 0.0]), np.array([0.0, 0.0, 1.0])
    return np.array(
        [
            math.cos(tilt) * centre + math.sin(tilt) * north,
            math.cos(tilt) * north - math.sin(tilt) * centre,
            [-math.cos(node), -math.sin(node), 0.0],
        ]
    )


def first_pixels(scheme: str) -> Ints:
    """Return the first number of each resolution, and one past the last."""
    levels = np.arange(MAX_RESOLUTION[scheme] + 1)
    return offsets_from_counts(4**levels if scheme == "s" else np.append(1, 117 * 4 ** levels[:-1]))


def boxes(pixels: Ints, scheme: str) -> PixelBoxes:
    resolution, index = _levels(pixels, scheme)
    columns, rows = _grid(resolution, scheme)
    row, column = np.divmod(index, columns)
    width, height = np.ones_like(index), np.ones_like(index)
    if scheme == "d":
        square = (resolution == 1) & (index < _SDSS_SQUARE_BLOCKS)
        flat = (resolution == 1) & ~square
        width[square], height[square], width[flat] = 2, 2, 4
        row[square], column[square] = 2 * np.array(np.divmod(index[square], _SDSS_COLUMNS // 2))
        row[flat], column[flat] = _SDSS_ROWS - 1, 4 * (index[flat] - _SDSS_SQUARE_BLOCKS)
    return PixelBoxes(column, row, width, height, columns, rows)


def children(pixels: Ints, resolution: int, scheme: str) -> Ints:
    """Return, a row for each of some pixels of one resolution, those of the next that tile it."""
    first = first_pixels(scheme)
    if resolution == 0:
        return np.tile(np.arange(first[1], first[2]), (len(pixels), 1))
    box = boxes(pixels, scheme)
    factor = 1 if (scheme, resolution) == ("d", 1) else 2
    down, across = np.divmod(np.arange(4), factor * box.width[:, None])
    column, row = factor * box.column[:, None] + across, factor * box.row[:, None] + down
    return first[resolution + 1] + factor * box.columns[:, None] * row + column


def pixel_polygons(pixels: Ints, scheme: str) -> Polygons:
    """Return the pixels themselves. Pixels that share a circle, at any resolutions, share it bit for bit."""
    box, axes = boxes(pixels, scheme), basis(scheme)
    caps = np.empty((len(pixels), 4, 4))
    for side, (column, sign) in enumerate([(box.column, 1.0), (box.column + box.width, -1.0)]):
        half_turns, fraction = np.divmod(2 * column / box.columns, 1.0)
        sine, cosine = np.sin(math.pi * fraction), np.sin(math.pi * (0.5 - fraction))
        caps[:, side, :3] = cosine[:, None] * axes[1] - sine[:, None] * axes[0] + 0.0
        caps[:, side, 3] = np.where(half_turns == 1.0, -sign, sign)
    caps[:, 2:, :3] = axes[2]
    caps[:, 2, 3], caps[:, 3, 3] = 2 * (box.row + box.height) / box.rows, -2 * box.row / box.rows
    needed = np.column_stack([box.columns > 1, box.columns > 2, box.row + box.height < box.rows, box.row > 0])
    return Polygons.of(caps[needed], offsets_from_counts(needed.sum(axis=1)), ids=pixels, pixels=pixels)


def _levels(pixels: Ints, scheme: str) -> tuple[Ints, Ints]:
    """Return each pixel's resolution, and its place among the pixels of that resolution."""
    first = first_pixels(scheme)
    unknown = (pixels < 0) | (pixels >= first[-1])
    if unknown.any():
        raise MangleError(f"scheme {scheme} has no pixel {pixels[unknown][0]}")
    resolution = np.searchsorted(first, pixels, side="right") - 1
    return resolution, pixels - first[resolution]


def _grid(resolution: Ints, scheme: str) -> tuple[Ints, Ints]:
    if scheme == "s":
        return 2**resolution, 2**resolution
    factor = 2 ** np.maximum(resolution - 2, 0)
    return np.where(resolution > 0, _SDSS_COLUMNS * factor, 1), np.where(resolution > 0, _SDSS_ROWS * factor, 1)
