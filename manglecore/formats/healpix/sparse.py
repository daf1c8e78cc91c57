"""healsparse's maps. Its FITS files are read a few blocks at a time; its other forms through healsparse itself.

The image COV has, for each coarse pixel, what to add to a fine pixel's number to find it in SPARSE. That is an image
or a table of blocks, one for each coarse pixel in use, after a first that is all blank.
"""

import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Ints
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.healpix import pixels as nested
from manglecore.formats.healpix.pixels import MAX_ORDER, PIXELS_AT_ONCE, UNSEEN, PixelTable, Runs, with_blanks_masked
from manglecore.formats.healpix.ranges import Ranges
from manglecore.formats.io.fits_read import card, frame_in_cards, frame_of
from manglecore.formats.text.lines import FileWarnings

VALUE = "value"  # the name of the column in a map of single values
_WORD_BYTES = 8  # a wide mask's bits are given 64 to a column: value, value_64, value_128...


def is_healsparse(units: Sequence[Any]) -> bool:
    return any(card(unit, "PIXTYPE") == "HEALSPARSE" for unit in units[:2])


def healsparse_table(units: Sequence[Any], file_warnings: FileWarnings) -> PixelTable:
    """Open a healsparse map from the HDUs of its FITS file. Its blocks are read only when they are asked for.

    SPARSE has one of four layouts: an image with a value for each pixel, a table with a record for each, a bit-packed
    image with eight pixels to a byte, or a wide mask with several bytes of flags to a pixel.
    """
    if len(units) < 2:
        raise MangleError("holds the coverage of a healsparse map, but not its values")
    coverage, sparse = units[:2]
    header = sparse.header
    nside, coarse_nside = header.get("NSIDE"), coverage.header.get("NSIDE")
    are_nsides = all(type(n) is int and n > 0 and nested.is_power_of_two(n) for n in (nside, coarse_nside))
    if not are_nsides or not coarse_nside <= nside <= 2**MAX_ORDER:
        raise MangleError("is a healsparse map whose NSIDE cards are not two powers of two, the coarse one first")
    block_size = (nside // coarse_nside) ** 2
    is_table, is_packed = "PRIMARY" in header and hasattr(sparse, "columns"), bool(header.get("BITPACK"))
    width = int(header["WWIDTH"]) if header.get("WIDEMASK") else 0  # bytes to a pixel
    stored_size = block_size // 8 if is_packed else block_size * (width or 1)  # numbers that a block takes
    if not 0 < stored_size <= limits.MAX_BLOCK_SIZE:
        raise MangleError(f"a block of this healsparse map must hold from 1 to {limits.MAX_BLOCK_SIZE:,} numbers")
    block_count = (len(sparse.data) if is_table else math.prod(sparse.shape)) // stored_size
    owners = _block_owners(coverage, 12 * coarse_nside**2, block_size, block_count)
    sentinel = header.get("SENTINEL", UNSEEN)
    if sentinel is True:
        file_warnings.add(0, "is a healsparse map whose sentinel is True, so its pixels are those that are False")
    primary = str(header["PRIMARY"]) if is_table else VALUE

    def runs(wanted: Sequence[str], needed: Ranges | None) -> Iterator[Runs]:
        used = np.flatnonzero(owners >= 0)
        if needed is not None:
            used = used[needed.overlaps(owners[used] * block_size, (owners[used] + 1) * block_size)[0]]
        for first, last in _portions(Ranges.union([(used, used + 1)]), max(PIXELS_AT_ONCE // block_size, 1)):
            part = slice(first, last)
            if is_table:
                rows = sparse.data[first * block_size : last * block_size]
                columns = {name: np.asarray(rows.field(name)) for name in {primary, *wanted}}
            else:
                cells = _section(sparse, first * stored_size, last * stored_size)
                cells = np.unpackbits(cells.astype(np.uint8), bitorder="little") if is_packed else cells
                columns = _bit_columns(cells.reshape(-1, width)) if width else {VALUE: cells}
            places, lengths = _stretches(columns, block_size)
            columns = {name: cells[places] for name, cells in columns.items()}
            blocks, within = np.divmod(places, block_size)
            is_valid = _is_valid(columns, None if width else primary, sentinel)
            starts = (owners[part][blocks] * block_size + within)[is_valid]
            yield Runs(starts, starts + lengths[is_valid], _masked({n: columns[n][is_valid] for n in wanted}))

    names = sparse.columns.names if is_table else list(_bit_columns(np.empty((0, width or 1), np.uint8)))
    # A map of bits or booleans says only which pixels are covered, so it has no default column of weights.
    is_coverage = width > 0 or is_packed or isinstance(sentinel, bool)
    return PixelTable(nside, frame_of(sparse), names, None if is_coverage else primary, runs, len(owners) * block_size)


def _portions(blocks: Ranges, most: int) -> Iterator[tuple[int, int]]:
    """Split ranges of blocks into ranges of at most `most` blocks, and yield the start and stop of each."""
    for start, stop in zip(blocks.starts.tolist(), blocks.stops.tolist(), strict=True):
        yield from ((first, min(first + most, stop)) for first in range(start, stop, most))


def _block_owners(coverage: Any, coarse_count: int, block_size: int, block_count: int) -> Ints:
    """Return the coarse pixel of each block, or -1 if it has none."""
    if coverage.shape != (coarse_count,):
        raise MangleError(f"the coverage of this healsparse map should have {coarse_count} pixels")
    blocks, rests = np.divmod(coverage.data.astype(np.int64) + block_size * np.arange(coarse_count), block_size)
    used = np.flatnonzero(blocks)
    if rests.any() or not 0 <= blocks.min() <= blocks.max() < block_count or blocks.max() > coarse_count:
        raise MangleError("the coverage of this healsparse map points to blocks that it does not have")
    owners = np.full(blocks.max() + 1, -1)
    owners[blocks[used]] = used
    if (owners >= 0).sum() < len(used):
        raise MangleError("two coarse pixels of this healsparse map share a block")
    return owners


def _section(image: Any, start: int, stop: int) -> NDArray[Any]:
    """Read part of an image. One too long for FITS to compress is stored in rows of one block each."""
    row_length = math.prod(image.shape[1:])
    return np.asarray(image.section[start // row_length : stop // row_length]).ravel()


def _bit_columns(wide: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Turn the bytes of a wide mask into whole numbers in which bit k is 2^k."""
    padded = np.zeros((len(wide), wide.shape[1] + -wide.shape[1] % _WORD_BYTES), np.uint8)
    padded[:, : wide.shape[1]] = wide
    return {f"{VALUE}_{64 * k}" if k else VALUE: words for k, words in enumerate(padded.view("<u8").T)}


def _stretches(columns: Mapping[str, NDArray[Any]], block_size: int) -> tuple[Ints, Ints]:
    """Return where each run of equal pixels starts, and its length. No run goes on into the next block."""
    is_new = np.zeros(len(next(iter(columns.values()))), np.bool_)
    for name, cells in columns.items():
        if cells.ndim > 1:
            raise MangleError(f"column {name} holds several values for each pixel")
        is_new[1:] |= cells[1:] != cells[:-1]
    is_new[::block_size] = True
    places = np.flatnonzero(is_new)
    return places, np.diff(places, append=len(is_new))


def _is_valid(columns: Mapping[str, NDArray[Any]], primary: str | None, sentinel: Any) -> Bools:
    """Say which pixels the map holds: those with any bit set, or whose `primary` column is not the sentinel."""
    if primary is None:
        return np.logical_or.reduce([cells != 0 for cells in columns.values()])
    cells = columns[primary]
    return np.asarray(cells != (cells.dtype.type(sentinel) if cells.dtype.kind == "f" else sentinel))


def _masked(columns: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name: with_blanks_masked(cells) for name, cells in columns.items()}


def library_table(path: str) -> PixelTable:
    """Open a map that healsparse wrote as a folder of Parquet files, or as HDF5."""
    if importlib.util.find_spec("healsparse") is None:
        raise InputError(path, None, "is a map that needs healsparse: pip install 'manglecore[healsparse]'")
    import healsparse

    try:
        whole, cards = healsparse.HealSparseMap.read(path, header=True)
    except Exception as error:  # healsparse has no exception class of its own
        raise InputError(path, None, f"healsparse cannot read this map ({str(error)[:200]})") from error

    def columns_at(pixels: Ints) -> dict[str, NDArray[Any]]:
        cells = np.asarray(whole.get_values_pix(pixels))
        if whole.is_rec_array:
            return {name: cells[name] for name in cells.dtype.names or ()}
        return _bit_columns(cells) if whole.is_wide_mask_map else {VALUE: cells}

    def runs(wanted: Sequence[str], needed: Ranges | None) -> Iterator[Runs]:
        for pixels in whole.iter_valid_pixels_by_covpix():
            columns = columns_at(pixels)
            yield Runs(pixels, pixels + 1, _masked({name: columns[name] for name in wanted}))

    is_coverage = whole.is_wide_mask_map or whole.dtype == np.bool_
    names = list(columns_at(np.zeros(1, np.int64)))
    try:
        frame = frame_in_cards(cards)
    except MangleError as error:
        raise InputError(path, None, str(error)) from None
    weights_name = None if is_coverage else whole.primary or VALUE
    return PixelTable(int(whole.nside_sparse), frame, names, weights_name, runs, int(whole.n_valid))
