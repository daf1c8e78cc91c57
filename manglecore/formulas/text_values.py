"""Columns of text, which may turn out to hold numbers. A CSV file has no others."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore.spelling import LOOKALIKES

EMPTY_CELLS = ("", "--", "na", "n/a", "null", "none", "nan")
TRUTHS = {"true": True, "t": True, "yes": True, "false": False, "f": False, "no": False}
LARGEST_EXACT_FLOAT = 2**53  # every whole number up to this is a float

_TYPOGRAPHY = str.maketrans(LOOKALIKES | {",": "."})
_INTEGER = re.compile(r"[+-]?\d{1,20}")
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")


class BadRow(Exception):
    """What is wrong with a row, counted from 0 among those that were given."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause


class TextCells:
    """A column of text. `commas_may_group` says that 1,234 might be a thousand and more, rather than a decimal."""

    def __init__(self, cells: Sequence[str], *, commas_may_group: bool = False) -> None:
        self._cells, self.commas_may_group = cells, commas_may_group

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: int) -> str:
        return self.strings()[row]

    def strings(self) -> Sequence[str]:
        return self._cells

    def take(self, rows: Ints) -> "TextCells":
        return TextCells([self._cells[row] for row in rows.tolist()], commas_may_group=self.commas_may_group)

    @cached_property
    def stripped(self) -> NDArray[np.str_]:
        return np.char.strip(np.array(self.strings(), np.str_))

    def plain_floats(self) -> Floats | None:
        """Return the cells as floats, or None unless every one is a number as programs print them."""
        return self._converted(np.float64)

    def plain_integers(self) -> Ints | None:
        return self._converted(np.int64)

    def _converted(self, kind: type) -> Any:
        cells = self.strings()
        try:
            values: Any = np.array(cells, kind)
        except (ValueError, OverflowError):
            return None
        return None if "_" in "".join(cells) else values  # Python would read 1_0 as 10

    def is_ambiguous(self, cell: str) -> bool:
        return self.commas_may_group and bool(_THOUSANDS.fullmatch(cell))

    def numbers(self) -> tuple[NDArray[Any], list[int]]:
        """Return the cells as booleans, whole numbers or floats, masked where they are not; and the rows of words."""
        for plain in (self.plain_integers, self.plain_floats):
            if (values := plain()) is not None and not (np.abs(values) >= LARGEST_EXACT_FLOAT).any():
                return values, []
            if values is not None and values.dtype.kind == "i":
                return values, []
        cells = self.strings()
        meanings = {cell: None if self.is_ambiguous(cell) else value_of(cell) for cell in set(cells)}
        words = [row for row, cell in enumerate(cells) if meanings[cell] is None]
        known = {cell: value for cell, value in meanings.items() if value is not None and value == value}
        kinds = set(map(type, known.values()))
        exact = np.array([known.get(cell, 0) for cell in cells], object)
        values = (
            exact.astype(bool) if kinds == {bool} else exact.astype(float) if float in kinds else narrowed(exact + 0)
        )
        return np.ma.masked_array(values, [cell not in known for cell in cells]), words


def narrowed(integers: NDArray[Any]) -> NDArray[Any]:
    """Return whole numbers as int64 if they all fit, and else as Python's integers."""
    if integers.dtype == np.int64:
        return integers
    fits = not integers.size or (-(2**63) <= int(integers.min()) and int(integers.max()) < 2**63)
    return integers.astype(np.int64 if fits else object)


def plain_typography(cell: str) -> str:
    """Replace typographic dashes, spaces and digits, and a decimal comma."""
    return cell.translate(_TYPOGRAPHY)


def number(cell: str) -> float:
    """Read a number that may have a decimal comma, a D exponent or a typographic minus."""
    return float(plain_typography(cell).lower().replace("d", "e").replace("_", "?"))


def value_of(cell: str) -> bool | int | float | None:
    """Return what a cell holds: NaN if it is empty, and None if it is a word."""
    text = cell.strip().lower()
    if text in EMPTY_CELLS:
        return math.nan
    if text in TRUTHS:
        return TRUTHS[text]
    try:
        return int(plain) if _INTEGER.fullmatch(plain := plain_typography(text)) else number(text)
    except ValueError:
        return None


def as_cells(column: Any) -> NDArray[Any] | TextCells:
    """Return any column as text, or as numbers that are masked or NaN where they are missing."""
    if isinstance(column, TextCells):
        return column
    values = np.ma.getdata(column, subok=False)
    if values.dtype.kind in "biuf":
        return np.ma.masked_array(values, column.mask) if np.ma.is_masked(column) else values
    rows = zip(values.tolist(), np.ma.getmaskarray(column).tolist(), strict=True)
    texts = ("" if is_empty or cell is None else cell for cell, is_empty in rows)
    return TextCells([cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell) for cell in texts])


def shown(column: NDArray[Any] | TextCells, row: int) -> str:
    """Quote a cell in a message."""
    cell = str(column[row]).strip()[:60]
    return "empty or NaN" if cell.lower() in ("", "nan") or column[row] is np.ma.masked else repr(cell)


def matching_keys(values: NDArray[Any]) -> NDArray[np.str_]:
    """Spell values so that those of different tables are equal if they mean the same.

    >>> matching_keys(np.array(["007", "7.0", "g "])).tolist(), matching_keys(np.array([7.0])).tolist()
    (['7', '7', 'g'], ['7'])
    """

    def spelled(cell: str) -> str:
        value = value_of(cell)
        if value is None or value != value or (isinstance(value, bool) and len(cell) == 1):  # T and F may be names
            return cell
        return str(int(value)) if math.isfinite(value) and value == int(value) else repr(value)

    distinct, places = np.unique(values, return_inverse=True)
    return np.array([spelled(cell.strip()) for cell in distinct.astype(np.str_).tolist()], np.str_)[places]
