"""Read an image a strip at a time, and join the pixels of each value into rectangles.

Only the corners of rectangles are kept, so the memory follows the borders of the regions and not the image's size.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.errors import MangleError
from manglecore.formats.batch import PixelCounts
from manglecore.formats.healpix.pixels import PIXELS_AT_ONCE, PixelChooser, Runs
from manglecore.formats.options import ReadOptions
from manglecore.formats.text.lines import FileWarnings
from manglecore.formulas.text_values import LARGEST_EXACT_FLOAT

MAX_IMAGE_VALUES = 1000  # flags and counts of exposures have fewer; a picture of the sky has far more
MAX_IMAGE_RECTANGLES = 2_000_000  # each becomes a polygon
VALUE_COLUMN = "value"


class Rectangles2D(NamedTuple):
    """Rectangle i has the columns from `low[i, 0]` up to `high[i, 0]`, and likewise the rows, counted from 0."""

    low: Ints
    high: Ints
    values: Floats

    def take(self, which: Bools | Ints | slice) -> "Rectangles2D":
        return Rectangles2D(self.low[which], self.high[which], self.values[which])


class _RowRuns(NamedTuple):
    """Runs of one value along rows. Pixel numbers skip one at the end of each row, so that no run goes on past it."""

    starts: Ints
    stops: Ints
    values: Floats

    def take(self, which: Bools) -> "_RowRuns":
        return _RowRuns(self.starts[which], self.stops[which], self.values[which])

    @classmethod
    def concatenate(cls, parts: list["_RowRuns"]) -> "_RowRuns":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class ImageChooser(PixelChooser):
    """If a formula of `columns` needs the pixels' own values, runs keep those, and `weights_of` gives their weights."""

    blank_card = "BLANK"

    def __init__(self, width: int, options: ReadOptions, file_warnings: FileWarnings) -> None:
        super().__init__([VALUE_COLUMN], VALUE_COLUMN, options, file_warnings)
        self.stride = width + 1
        self.keeps_values = any(re.search(rf"(?i)\b{VALUE_COLUMN}\b", text) for text in options.columns)
        self._values, self._weights = np.empty(0), np.empty(0)

    def pixel_name(self, pixel: int) -> str:
        return f"({pixel % self.stride + 1}, {pixel // self.stride + 1})"

    def choose(self, runs: Runs) -> tuple[Ints, Ints, Floats]:
        starts, stops, weights = super().choose(runs)
        if not self.keeps_values:
            return starts, stops, weights
        holders = np.searchsorted(stops, runs.starts, "right")
        is_kept = np.append(starts, runs.stops[-1])[holders] <= runs.starts
        cells = runs.columns[VALUE_COLUMN][is_kept]
        values = np.ma.filled(cells.astype(np.float64), np.nan)
        if cells.dtype.kind != "f" and (np.abs(values) >= LARGEST_EXACT_FLOAT).any():
            raise MangleError("a pixel's value is beyond 2^53, and too large for a formula of `maps` or `columns`")
        self._values, firsts = np.unique(np.append(self._values, values), return_index=True)
        self._weights = np.append(self._weights, weights[holders[is_kept]])[firsts]
        return runs.starts[is_kept], runs.stops[is_kept], values

    def weights_of(self, values: Floats) -> Floats:
        return self._weights[np.searchsorted(self._values, values)] if self.keeps_values else values


def chosen_rectangles(image: Any, chooser: ImageChooser) -> tuple[Rectangles2D, PixelCounts]:
    """Return disjoint rectangles of the pixels that `where` and `column` keep in one of astropy's images."""
    height, width = image.shape[-2:]
    stride = chooser.stride
    last_row = _RowRuns(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    # A run that repeats the one below it adds a row to its rectangle. These are the first and the last of each.
    bottoms, tops = list[_RowRuns](), list[_RowRuns]()
    levels, kept, count = np.empty(0), 0, 0
    for first_row, strip, blank in _strips(image):
        runs = _RowRuns(*chooser.choose(_runs_of(strip, first_row, blank)))
        kept += int((runs.stops - runs.starts).sum())
        is_new = np.arange(len(last_row.starts) + len(runs.starts)) >= len(last_row.starts)
        runs = _RowRuns.concatenate([last_row, runs])
        has_below, has_above = _repeats(runs, stride)
        is_in_last_row = runs.starts >= (first_row + len(strip) - 1) * stride
        bottoms.append(runs.take(is_new & ~has_below))
        tops.append(runs.take(~has_above & ~is_in_last_row))
        last_row = runs.take(is_in_last_row)
        levels, count = np.union1d(levels, bottoms[-1].values), count + len(bottoms[-1].values)
        _check_limits(len(levels), count)
    rectangles = _paired(_RowRuns.concatenate(bottoms), _RowRuns.concatenate([*tops, last_row]), stride)
    return rectangles, PixelCounts(kept, chooser.with_value, width * height)


def _strips(image: Any) -> Iterator[tuple[int, NDArray[Any], float | None]]:
    """Yield some rows at a time, after the number of the first and before the value that marks a blank."""
    header, (height, width) = image.header, image.shape[-2:]
    blank = header.get("BLANK") if header["BITPIX"] > 0 else None
    if blank is not None:
        blank = blank * header.get("BSCALE", 1) + header.get("BZERO", 0)
    tile_height = int(getattr(image, "tile_shape", (1, 1))[-2])  # a compressed tile is unpacked whole
    step = tile_height * max(PIXELS_AT_ONCE // (width * tile_height), 1)
    plane = (0,) * (len(image.shape) - 2)
    for row in range(0, height, step):
        yield row, np.reshape(image.section[(*plane, slice(row, min(row + step, height)))], (-1, width)), blank


def _runs_of(strip: NDArray[Any], first_row: int, blank: float | None) -> Runs:
    """Join equal neighbours first, so that `where` is evaluated once for each run."""
    height, width = strip.shape
    bits = strip.view(f"u{strip.itemsize}")  # by which NaN equals NaN
    is_start = np.ones((height, width + 1), np.bool_)
    np.not_equal(bits[:, 1:], bits[:, :-1], out=is_start[:, 1:width])
    places = np.flatnonzero(is_start)
    rows, columns = np.divmod(places[:-1], width + 1)
    is_pixel = columns < width
    values = strip[rows[is_pixel], columns[is_pixel]].astype(strip.dtype.newbyteorder("="))
    is_blank = np.isnan(values) if blank is None else np.isnan(values) | (values == blank)
    places += first_row * (width + 1)
    return Runs(places[:-1][is_pixel], places[1:][is_pixel], {VALUE_COLUMN: np.ma.masked_array(values, is_blank)})


def _repeats(runs: _RowRuns, stride: int) -> tuple[Bools, Bools]:
    """Say which runs are repeated in the row below, and which in the row above."""
    starts, stops, values = runs
    below = np.searchsorted(starts, starts - stride)
    has_below = (starts[below] == starts - stride) & (stops[below] == stops - stride) & (values[below] == values)
    has_above = np.zeros(len(starts), np.bool_)
    has_above[below[has_below]] = True
    return has_below, has_above


def _paired(bottoms: _RowRuns, tops: _RowRuns, stride: int) -> Rectangles2D:
    """Make rectangles of their first and last runs, which come in the same order up each column."""
    first, last = (np.argsort(runs.starts % stride, kind="stable") for runs in (bottoms, tops))
    top_rows = np.empty(len(first), np.int64)
    top_rows[first] = tops.starts[last] // stride
    rows, columns = np.divmod(bottoms.starts, stride)
    high = np.column_stack([bottoms.stops - rows * stride, top_rows + 1])
    return Rectangles2D(np.column_stack([columns, rows]), high, bottoms.values)


def _check_limits(values: int, rectangles: int) -> None:
    if values > MAX_IMAGE_VALUES:
        raise MangleError(
            f"the image has more than {MAX_IMAGE_VALUES:,} different values, the limit; choose its pixels with a "
            'threshold, as in `where: "value > 0"`, or round them, as in `column: "value // 100"`. '
            "For its footprint alone, write `table: {shape: wcs}`"
        )
    if rectangles > MAX_IMAGE_RECTANGLES:
        raise MangleError(
            f"the borders in the image are so long that it needs more than {MAX_IMAGE_RECTANGLES:,} rectangles, the "
            "limit; choose fewer pixels with a threshold or some bits in `where`, or smooth or bin the image"
        )
