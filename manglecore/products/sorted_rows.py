"""Merge tables on disk that are each sorted by their column `pixel`, holding only a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints, Records

_ROWS_PER_PAGE = 1 << 12  # the least that is read at once
_PAGES_PER_CHUNK = 1 << 6


class SortedRows(NamedTuple):
    """A table whose pixels ascend."""

    length: int
    read: Callable[[int, int], Records]  # the rows from a start up to a stop


def spill(scratch: IO[bytes], rows: Records) -> SortedRows:
    """Sort rows, and move them to the end of a scratch file."""
    dtype, offset = rows.dtype, scratch.seek(0, 2)
    scratch.write(rows.take(np.argsort(rows["pixel"])).data)

    def read(start: int, stop: int) -> Records:
        scratch.seek(offset + start * dtype.itemsize)
        return np.frombuffer(scratch.read((stop - start) * dtype.itemsize), dtype)

    return SortedRows(len(rows), read)


def merged(tables: Sequence[SortedRows]) -> Iterator[Records]:
    """Yield all rows by ascending pixel. Those of one pixel come in one chunk, in the order of their tables."""
    tables = [table for table in tables if table.length]
    if not tables:
        return
    # The first pixel of each page says where to cut the chunks, and which pages each of them needs.
    firsts = [_pixels_at(table, range(0, table.length, _ROWS_PER_PAGE)) for table in tables]
    lowest, highest = np.array([_pixels_at(table, (0, table.length - 1)) for table in tables]).T
    cuts = np.unique(np.append(np.sort(np.concatenate(firsts))[::_PAGES_PER_CHUNK], highest.max() + 1))
    for low, high in pairwise(cuts):
        parts = [_between(tables[k], firsts[k], low, high) for k in np.flatnonzero((lowest < high) & (highest >= low))]
        rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
        yield rows.take(np.argsort(rows["pixel"], kind="stable")) if len(parts) > 1 else rows


def shared_pixels(rows: Records) -> tuple[Records, Ints, Records, Ints]:
    """Pick out the pixels that have several rows in a merged chunk.

    Returns the first row of every pixel, as a copy; where those with several stand in it; all the rows of those
    pixels; and where each pixel starts among these rows.
    """
    is_first = np.diff(rows["pixel"], prepend=-1) != 0
    if is_first.all():
        return rows.copy(), np.empty(0, np.int64), rows[:0], np.empty(0, np.int64)
    is_shared = ~is_first | np.append(~is_first[1:], False)
    return rows[is_first], np.flatnonzero(is_shared[is_first]), rows[is_shared], np.flatnonzero(is_first[is_shared])


def _pixels_at(table: SortedRows, rows: Sequence[int]) -> Ints:
    return np.array([table.read(row, row + 1)["pixel"][0] for row in rows], np.int64)


def _between(table: SortedRows, firsts: Ints, low: int, high: int) -> Records:
    """Return the rows whose pixels are from `low` up to `high`, given the first pixel of each page."""
    first_page, end_page = max(int(np.searchsorted(firsts, low, "right")) - 1, 0), int(np.searchsorted(firsts, high))
    rows = table.read(first_page * _ROWS_PER_PAGE, min(end_page * _ROWS_PER_PAGE, table.length))
    return rows[slice(*np.searchsorted(rows["pixel"], [low, high]))]
