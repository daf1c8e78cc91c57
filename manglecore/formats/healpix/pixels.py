"""A HEALPix map of any kind as runs of NESTED pixels, so that a sparse map or a MOC is never spread over the sky.

Only RING maps may have an nside that is no power of two. Their pixels are numbered here as if each face were the
corner of one whose nside is the next power of two.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.errors import MangleError
from manglecore.formats.batch import PixelCounts
from manglecore.formats.healpix.ranges import Ranges
from manglecore.formats.options import ReadOptions
from manglecore.formats.text.lines import FileWarnings
from manglecore.formulas.formula import Formula
from manglecore.formulas.where import RowFilter

MAX_ORDER = 29
UNSEEN = -1.6375e30  # HEALPix's mark for a pixel without data
PIXELS_AT_ONCE = 2**21
# No map of weights goes beyond these, but -99, -999, 1e20 and the like are common marks for a pixel without data.
_LIKELY_BLANKS = -99.0, 1e19


class Runs(NamedTuple):
    """The pixels from `starts[i]` up to `stops[i]` have `columns[name][i]`, which is masked if they are blank."""

    starts: Ints
    stops: Ints
    columns: Mapping[str, NDArray[Any]]


class PixelTable(NamedTuple):
    """An open map, whose columns are read when they are asked for."""

    nside: int
    frame: str | None
    names: Sequence[str]
    weights_name: str | None  # the column that is read unless another is named; None if being listed is all that counts
    # Yields the named columns a part at a time, in any order. If it is given ranges, it may pass over other pixels.
    runs: Callable[[Sequence[str], Ranges | None], Iterator[Runs]]
    size: int  # about how many values it stores
    is_multi_order: bool = False  # its cells are of several sizes


class HealpixMap(NamedTuple):
    """The pixels that have a value, as disjoint runs in rising order."""

    nside: int
    starts: Ints
    stops: Ints
    values: Floats
    frame: str | None = None
    is_coverage: bool = False  # it only marks the pixels that are inside, so the others are 0 rather than unknown
    is_multi_order: bool = False

    def values_at(self, points: Floats, missing: float) -> Floats:
        """Look up unit vectors in the map's frame.

        >>> northern = HealpixMap(1, np.array([0]), np.array([4]), np.array([0.5]))
        >>> northern.values_at(np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]]), 0.0).tolist()
        [0.5, 0.0]
        """
        if is_power_of_two(self.nside):
            pixels = Healpix_Base(self.nside, "NEST").vec2pix(points)
        else:
            pixels = nested_from_ring(self.nside, Healpix_Base(self.nside, "RING").vec2pix(points))
        if not len(self.stops):
            return np.full(len(pixels), missing)
        runs = np.searchsorted(self.stops[:-1], pixels, "right")
        return np.where((self.starts[runs] <= pixels) & (pixels < self.stops[runs]), self.values[runs], missing)


def is_power_of_two(nside: int) -> bool:
    return nside & nside - 1 == 0


def order_of(nside: int) -> int:
    return (nside - 1).bit_length()


def nested_from_ring(nside: int, pixels: Ints) -> Ints:
    return Healpix_Base(2 ** order_of(nside), "NEST").xyf2pix(Healpix_Base(nside, "RING").pix2xyf(pixels))


class PixelChooser:
    """Applies `where` and `column`. A pixel is left out if it is blank in a column that they use, unless by `isnan`."""

    blank_card = "BAD_DATA"  # by which a file declares a blank

    def __init__(
        self, names: Sequence[str], weights_name: str | None, options: ReadOptions, file_warnings: FileWarnings
    ) -> None:
        self._options, self._file_warnings, path = options, file_warnings, file_warnings.name
        self._filter = RowFilter(options.where, names, path) if options.where else None
        named = options.column if options.column not in (None, "") else None if self._filter else weights_name
        self.weights = None if named is None else Formula(str(named), ("column",)).bind(names, path).without_unit()
        if self.weights and not self.weights.columns:
            raise self.weights.error(f"give a column by its name, not by a number; the columns are: {', '.join(names)}")
        tested, weighed = (formula.columns if formula else () for formula in (self._filter, self.weights))
        self.columns = list(dict.fromkeys([*tested, *weighed]))
        self._not_blank = weighed if "isnan" in str(options.where) else self.columns
        self.with_value = 0  # the pixels so far that are not blank

    def pixel_name(self, pixel: int) -> str:
        return f"{pixel} (NESTED)"

    def choose(self, runs: Runs) -> tuple[Ints, Ints, Floats]:
        """Return the starts, stops and weights of the runs that are kept."""
        is_known = np.ones(len(runs.starts), np.bool_)
        for name in self._not_blank:
            is_known &= ~np.ma.getmaskarray(runs.columns[name])
        runs = _only(runs, is_known)
        self.with_value += int((runs.stops - runs.starts).sum())
        if self._filter:
            runs = _only(runs, self._filter.passes(runs.columns, len(runs.starts), lambda rows, cause: None))
        values = self.weights.floats(runs.columns, len(runs.starts)) if self.weights else np.ones(len(runs.starts))
        if self.weights and not np.isfinite(values).all():
            pixel = self.pixel_name(runs.starts[~np.isfinite(values)][0])
            raise MangleError(f"{self.weights.formula.text} is not finite in pixel {pixel}")
        if not self._filter and (mark := _likely_blank(values)):
            advice = f"if that marks a blank, say so in the card {self.blank_card}, or leave it out by `where`"
            self._file_warnings.add(0, f"a pixel has the value {mark:g}; {advice}", 0, kind="blank")
        kept = slice(None) if self._options.keep_zero else values != 0.0
        values = values if self._options.values_matter else np.ones(len(values))
        return _joined(runs.starts[kept], runs.stops[kept], values[kept])


def chosen_pixels(
    table: PixelTable, options: ReadOptions, file_warnings: FileWarnings, within: Ranges | None = None
) -> tuple[HealpixMap, PixelCounts]:
    """Read the pixels of a map that `where` and `column` keep: all of them, or those `within` some ranges."""
    chooser = PixelChooser(table.names, table.weights_name, options, file_warnings)
    parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    for runs in table.runs(chooser.columns, within):
        parts.append(chooser.choose(runs if within is None else _clipped(runs, within)))
    starts, stops, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(starts, kind="stable")
    starts, stops, values = starts[order], stops[order], values[order]
    if (starts[1:] < stops[:-1]).any():
        raise MangleError("a pixel is listed twice")
    is_coverage = chooser.weights is None
    healpix = HealpixMap(table.nside, *_joined(starts, stops, values), table.frame, is_coverage, table.is_multi_order)
    counts = PixelCounts(int((stops - starts).sum()), chooser.with_value, 12 * table.nside**2)
    if within is not None and not options.values_matter and counts.kept in (0, counts.with_value):
        counts = _counts_of_whole(table, options, file_warnings.name)
    return healpix, counts._replace(is_partial=within is not None)


def _counts_of_whole(table: PixelTable, options: ReadOptions, name: str) -> PixelCounts:
    """Count the pixels that are kept, as far as it takes to tell whether a threshold keeps all of them or none."""
    chooser, kept = PixelChooser(table.names, table.weights_name, options, FileWarnings(name)), 0
    for starts, stops, _ in map(chooser.choose, table.runs(chooser.columns, None)):
        kept += int((stops - starts).sum())
        if 0 < kept < chooser.with_value:
            break
    return PixelCounts(kept, chooser.with_value, 12 * table.nside**2)


def _clipped(runs: Runs, within: Ranges) -> Runs:
    rows, starts, stops = within.overlaps(runs.starts, runs.stops)
    return Runs(starts, stops, {name: cells[rows] for name, cells in runs.columns.items()})


def _likely_blank(values: Floats) -> float | None:
    """Return a value that seems to mark pixels without data: an extreme one, or the only negative one, such as -1."""
    least, greatest = float(values.min(initial=0.0)), float(values.max(initial=0.0))
    if least <= _LIKELY_BLANKS[0] or (least < 0.0 and least.is_integer() and (values[values < 0.0] == least).all()):
        return least
    return greatest if greatest >= _LIKELY_BLANKS[1] else None


def _only(runs: Runs, chosen: Bools) -> Runs:
    if chosen.all():
        return runs
    return Runs(runs.starts[chosen], runs.stops[chosen], {name: cells[chosen] for name, cells in runs.columns.items()})


def _joined(starts: Ints, stops: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
    """Make one run of those that follow each other and have one value."""
    if not len(starts):
        return starts, stops, values
    is_apart = (starts[1:] != stops[:-1]) | (values[1:] != values[:-1])
    is_first = np.append(True, is_apart)
    return starts[is_first], stops[np.append(is_apart, True)], values[is_first]


def with_blanks_masked(cells: NDArray[Any], marks: Sequence[float] = ()) -> NDArray[Any]:
    """Mask NaN, HEALPix's UNSEEN, and the values that a file declares blank."""
    if cells.dtype.kind not in "fiu":
        return cells
    cells = cells.astype(cells.dtype.newbyteorder("="), copy=False)
    if cells.dtype.kind == "f":
        with np.errstate(all="ignore"):
            is_blank = np.isnan(cells) | (np.abs(cells / UNSEEN - 1.0) < 1e-5)  # single precision rounds the mark
            marks = [cells.dtype.type(mark) for mark in marks]
    else:
        # UNSEEN becomes the least integer when it is cast. HEALPix's own programs write its digits instead.
        is_blank = (cells == -1637500000) | ((cells == np.iinfo(cells.dtype).min) & (cells.dtype.kind == "i"))
    for mark in marks:
        is_blank |= cells == mark
    return np.ma.masked_array(cells, is_blank)


def unused_orders(starts: Ints, stops: Ints, order: int) -> int:
    """Return by how many orders the pixels could be coarser, and still make up the same runs."""
    bits = int(np.bitwise_or.reduce(starts | stops)) | 4**order
    lowest_bit = (bits & -bits).bit_length() - 1
    return lowest_bit // 2
