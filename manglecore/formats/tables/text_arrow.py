"""Parse and copy blocks of delimited text through pyarrow, where that is sure to give what reading line by line does.

A block is clean if each of its lines is one whole row: no comment, blank row, stray quote or mixed line endings.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from manglecore._runtime.arrays import Bools, Bytes, Floats, Ints
from manglecore.formats.tables.text_header import BLANK_CHARACTERS, BOM
from manglecore.formulas.text_values import TextCells

_BLANK_BYTES = np.frombuffer(BLANK_CHARACTERS.replace(BOM, "").encode(), np.uint8)
_NOT_A_ROW = re.compile(rb'^[ \t\r,;|"\x1a]*[#%\n]', re.MULTILINE)


class ArrowCells(TextCells):
    """A column of text that stays in pyarrow's memory for as long as it is read as numbers."""

    def __init__(self, array: Any, commas_may_group: bool) -> None:
        super().__init__((), commas_may_group=commas_may_group)
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def strings(self) -> Sequence[str]:
        return self._strings

    @cached_property
    def _strings(self) -> list[str]:
        return self._array.to_pylist()

    @cached_property
    def stripped(self) -> NDArray[np.str_]:
        encoded = self._array.dictionary_encode()
        return np.char.strip(np.array(encoded.dictionary.to_pylist(), np.str_))[encoded.indices.to_numpy()]

    def take(self, rows: Ints) -> "ArrowCells":
        return ArrowCells(self._array.take(rows), self.commas_may_group)

    def plain_floats(self) -> Floats | None:
        return self._floats

    @cached_property
    def _floats(self) -> Floats | None:
        if self._has(b"("):  # pyarrow would read nan(1)
            return None
        values = _cast(self._array, pa.float64())
        if values is None:
            cells = pc.ascii_trim_whitespace(self._array)
            if self._has(b"."):  # whole numbers among empty cells must not become floats
                cells = pc.if_else(pc.equal(cells, ""), "nan", cells)
            values = _cast(cells, pa.float64())
        return values

    def plain_integers(self) -> Ints | None:
        if self._has(b".") or self._has(b"x") or self._has(b"X"):  # pyarrow would read 0x10
            return None
        values = _cast(self._array, pa.int64())
        return super().plain_integers() if values is None else values

    def _has(self, character: bytes) -> bool:
        return character in self._bytes

    @cached_property
    def _bytes(self) -> bytes:
        data = self._array.buffers()[2]
        return data.to_pybytes() if data else b""


class CleanBlock:
    def __init__(self, data: bytes, ends: Ints, delimiter: str, table: Any) -> None:
        self._data, self._ends, self._delimiter, self._table = data, ends, delimiter, table

    @classmethod
    def of(
        cls, data: bytes, delimiter: str, width: int, wanted: Mapping[str, int], longest: int
    ) -> "CleanBlock | None":
        """Parse the wanted columns of some lines, or return None if they are not clean."""
        text = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(text == ord("\n"))
        if (
            not data.endswith(b"\n")
            or np.diff(ends, prepend=-1).max() >= longest
            or not _is_clean(data, ends, delimiter)
        ):
            return None
        columns = sorted({str(k) for k in wanted.values()})
        try:
            table = csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(include_columns=columns, column_types=dict.fromkeys(columns, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        return cls(data, ends, delimiter, table) if table.num_rows == len(ends) else None

    def __len__(self) -> int:
        return len(self._ends)

    def cells(self, column: int, commas_may_group: bool) -> ArrowCells:
        return ArrowCells(self._table[str(column)].combine_chunks(), commas_may_group)

    def extended(self, keep: Bools, columns: list[NDArray[Any]], spelled: Callable[[Any], list[str]]) -> Bytes:
        """Return the lines that are kept, each with its cells of some more columns."""
        ending = b"\r\n" if self._data.endswith(b"\r\n") else b"\n"
        # The even items of this array are the lines, and the odd ones their endings.
        offsets = np.append(0, np.column_stack([self._ends + 1 - len(ending), self._ends + 1])).astype(np.int32)
        pieces = pa.Array.from_buffers(
            pa.binary(), 2 * len(self), [None, pa.py_buffer(offsets), pa.py_buffer(self._data)]
        )
        rows = np.flatnonzero(keep)
        if not len(rows):
            return np.empty(0, np.uint8)
        cells = [_printed(column[rows], spelled) for column in columns]
        joined = pc.binary_join_element_wise(pieces.take(2 * rows), *cells, self._delimiter.encode())
        lines = pc.binary_join_element_wise(joined, ending, b"")
        return np.frombuffer(lines.buffers()[2], np.uint8, np.frombuffer(lines.buffers()[1], np.int32)[len(rows)])


def _printed(column: NDArray[Any], spelled: Callable[[Any], list[str]]) -> Any:
    if column.dtype.kind == "i":
        return pa.array(column).cast(pa.string()).cast(pa.binary())
    encoded = pa.array(column).dictionary_encode()
    return pa.array(spelled(encoded.dictionary.to_numpy(zero_copy_only=False)), pa.binary()).take(encoded.indices)


def _cast(cells: Any, kind: Any) -> Any:
    try:
        return cells.cast(kind).to_numpy()
    except pa.ArrowInvalid:
        return None


def _is_clean(data: bytes, ends: Ints, delimiter: str) -> bool:
    text = np.frombuffer(data, np.uint8)
    if b"\r" in data and not (np.count_nonzero(text == ord("\r")) == len(ends) and (text[ends - 1] == ord("\r")).all()):
        return False
    if not data.isascii() and BOM.encode() in data:
        return False
    may_be_blank = np.isin(text[np.append(0, ends[:-1] + 1)], _BLANK_BYTES).any()
    if (may_be_blank or b"#" in data or b"%" in data) and _NOT_A_ROW.search(data):
        return False
    if b'"' not in data:
        return True
    # Quotes must open at the start of a field and close at its end, on one line. A doubled quote closes and opens.
    quotes = np.flatnonzero(text == ord('"'))
    neighbours = np.append(text[quotes[::2] - 1], text[quotes[1::2] + 1])
    is_at_an_edge = np.isin(neighbours, np.frombuffer(f'{delimiter}"\r\n'.encode(), np.uint8))
    return bool(is_at_an_edge.all()) and not (np.searchsorted(quotes, ends) % 2).any()
