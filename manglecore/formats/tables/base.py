"""What every catalogue format offers: a few columns at a time as numbers, and a copy with columns added.

Rows travel in batches, as the file stores them, so a catalogue may have any length and is copied untouched.
"""

import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.coordinates.units import sexagesimal_degrees
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.tables.column_units import degrees_per, unit_of_column, units_in_metadata
from manglecore.formulas.formula import find_column
from manglecore.formulas.syntax import ExpressionError
from manglecore.formulas.text_values import (
    EMPTY_CELLS,
    LARGEST_EXACT_FLOAT,
    TRUTHS,
    TextCells,
    number,
    plain_typography,
    shown,
)

BATCH_ROWS = 1 << 16
BATCH_BYTES = 1 << 24
VOTABLE_TYPES = {"f": "double", "i": "long", "b": "boolean"}  # of the columns that a copy adds, by numpy's kinds

_FLAG_WORDS = TRUTHS | {"y": True, "n": False}


@dataclass(frozen=True)
class ArrayCells:
    """A column that has an array in each row: row i is `values[offsets[i]:offsets[i + 1]]`."""

    values: NDArray[Any] | TextCells
    offsets: Ints

    @classmethod
    def of_one_length(cls, values: NDArray[Any], count: int) -> "ArrayCells":
        return cls(values.ravel(), np.arange(count + 1) * (values.size // max(count, 1)))

    def take(self, rows: Ints) -> "ArrayCells":
        counts = np.diff(self.offsets)[rows]
        offsets = offsets_from_counts(counts)
        return ArrayCells(
            self.values.take(np.repeat(self.offsets[rows] - offsets[:-1], counts) + np.arange(offsets[-1])), offsets
        )


Cells = NDArray[Any] | TextCells | ArrayCells


class Rows(NamedTuple):
    """Some consecutive rows of a catalogue."""

    cells: dict[str, Cells]  # the columns that were asked for; NaN, masked or "" where empty
    places: Ints  # of each row, counted from 1: its line in text, else its row
    stored: Any = None  # all the columns, in a form that only their format knows

    def take(self, rows: Ints) -> "Rows":
        return Rows({name: cells.take(rows) for name, cells in self.cells.items()}, self.places[rows])


# Given some rows, returns which to keep and the columns to add.
Annotator = Callable[[Rows], tuple[Bools, list[NDArray[Any]]]]


class Catalogue(ABC):
    """A table in a file or in memory. Only the columns that were last passed to `select` are read."""

    path: PathLike
    names: list[str]
    units: dict[str, str]  # as the table states them, apart from its columns' names
    wanted: dict[str, int]  # the place among `names` of each column that was asked for
    kind: str  # the format's name
    is_numbered = False  # whether a column may be asked for by its number
    stray_unit: tuple[int, str] | None = None  # the line, or 0, and the unit of a comment that names no column
    _first_place = math.inf  # of the rows whose longitudes have been read

    @abstractmethod
    def batches(self) -> Iterator[Rows]: ...

    @abstractmethod
    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        """Write the catalogue again in its own format, with columns of float64, int64 or bool added."""

    @property
    def frame_of_randoms(self) -> str | None:
        """The frame of the positions, if this is a build's randoms.fits."""
        return None

    def can_replace(self, name: str, kind: type) -> bool:
        """Say whether a copy may give new values to a column, as it may to those that a build gave its randoms."""
        return False

    def error(self, place: int, cause: str) -> InputError:
        return InputError(self.path, None, f"row {place}: {cause}")

    def set_units(self, units: dict[str, str], descriptions: dict[str, str], comments: Iterable[str]) -> None:
        self.units, stray = units_in_metadata(units, descriptions, comments)
        self.stray_unit = (0, stray) if stray else None

    def select(self, wanted: Sequence[str]) -> None:
        """Choose columns by their exact names, or else in any case and without a unit in brackets."""
        try:
            self.wanted = {name: self._place(name) for name in wanted}
        except ExpressionError as error:
            raise InputError(self.path, None, error.cause) from None

    def _place(self, name: str) -> int:
        return self.names.index(find_column(name, self.names, numbered=self.is_numbered))

    @property
    def columns_to_read(self) -> dict[str, int]:
        """The wanted columns, and those such as `G.mask`, in which astropy marks the empty cells of `G`."""
        masks = {_mask_key(name): f"{self.names[k]}.mask" for name, k in self.wanted.items()}
        return self.wanted | {key: self.names.index(mask) for key, mask in masks.items() if mask in self.names}

    def with_masks(self, cells: Mapping[str, Cells]) -> dict[str, Cells]:
        """Return the wanted columns among `columns_to_read`, with the cells emptied that their masks mark."""
        return {
            name: self._emptied(name, cells[name], cells[_mask_key(name)]) if _mask_key(name) in cells else cells[name]
            for name in self.wanted
        }

    def _emptied(self, name: str, cells: Cells, mask: Cells) -> Any:
        if isinstance(cells, ArrayCells) and isinstance(mask, ArrayCells):
            return ArrayCells(self._emptied(name, cells.values, mask.values), cells.offsets)
        marks = mask.numbers()[0] if isinstance(mask, TextCells) else mask
        if (
            isinstance(cells, ArrayCells)
            or isinstance(marks, ArrayCells)
            or len(marks) != len(cells)
            or np.ma.is_masked(marks)
            or not np.isin(marks, (0, 1)).all()
        ):
            column = self.names[self.wanted[name]]
            cause = f"column {column}.mask should mark the empty cells of {column}, but is not true or false for each"
            raise InputError(self.path, None, f"{cause}; rename it if it means something else")
        is_empty = np.ma.getdata(marks) == 1
        if not is_empty.any():
            return cells
        if isinstance(cells, TextCells):
            texts = ["" if empty else cell for cell, empty in zip(cells.strings(), is_empty.tolist(), strict=True)]
            return TextCells(texts, commas_may_group=cells.commas_may_group)
        return np.ma.masked_array(cells, is_empty | np.ma.getmaskarray(cells))

    def unit_of(self, name: str, *, is_size: bool = False) -> str:
        """Return the unit that the table states for a column that was asked for, or an empty string."""
        column = self.names[self.wanted[name]]
        return unit_of_column(column, self.units.get(column, ""), is_size=is_size)

    def single_values(self, rows: Rows, name: str) -> NDArray[Any] | TextCells:
        cells = rows.cells[name]
        if isinstance(cells, ArrayCells):
            raise InputError(self.path, None, f"column {name} must hold one value in each row, not an array")
        return cells

    def require(self, rows: Rows, name: str, good: Bools, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            cell = shown(self.single_values(rows, name), row)
            raise self.error(int(rows.places[row]), f"{name} is {cell}, but must be {what}")

    def numbers(self, rows: Rows, name: str) -> Floats:
        cells = self.single_values(rows, name)
        if isinstance(cells, TextCells) and cells.commas_may_group and cells.plain_floats() is None:
            is_clear = ~np.array(list(map(cells.is_ambiguous, cells.strings())), np.bool_)
            self.require(rows, name, is_clear, "written with a point, since its comma might mark thousands")
        values = self._parsed(rows, name, number, "a number")
        self.require(rows, name, np.isfinite(values), "a finite number")
        return values

    def flags(self, rows: Rows, name: str) -> Bools:
        what = "true or false, or 1 or 0"
        values = self._parsed(rows, name, lambda cell: _FLAG_WORDS[cell] if cell in _FLAG_WORDS else number(cell), what)
        self.require(rows, name, (values == 0) | (values == 1), what)
        return values == 1

    def integers(self, rows: Rows, name: str) -> Ints:
        cells = self.single_values(rows, name)
        values = cells.numbers()[0] if isinstance(cells, TextCells) else cells
        if np.ma.is_masked(values):
            self.numbers(rows, name)
        self.require(rows, name, is_int64(np.ma.getdata(values)), "a whole number")
        return np.ma.getdata(values).astype(np.int64)

    def degrees(
        self, rows: Rows, name: str, *, latitude: bool, allow_missing: bool = False, unit: str | None = None
    ) -> Floats:
        """Return angles in degrees. A sexagesimal longitude is in hours, unless it or its unit says degrees."""
        unit = self.unit_of(name) if unit is None else unit
        scale = self.scale_of(name, unit)
        hours = not latitude and (not unit or unit.lower().startswith("h") or scale != 1.0)
        with np.errstate(over="ignore"):
            values = scale * self._parsed(rows, name, lambda cell: _angle(cell, hours, scale), "an angle")
        values, good, what = positions_in_range(values, scale, latitude=latitude)
        self.require(rows, name, good | np.isnan(values) if allow_missing else good, what)
        if not (unit or latitude) and len(values) and rows.places[0] <= self._first_place:
            self._first_place = rows.places[0]
            self._warn_of_degrees(name, values)
        return values

    def _warn_of_degrees(self, name: str, longitudes: Floats) -> None:
        """Warn if the header hints at hours or radians, and the first longitudes would be within a turn in those."""
        # RA_H may also be a position in the H band.
        line, unit = self.stray_unit or (0, "hours" if re.fullmatch("(?i)ra_?h(ms)?", name) else "deg")
        scale = degrees_per(unit) or 1.0
        if scale > 1.0 and not (np.abs(longitudes) * scale > 360.0).any():
            cause = f"column {name} has no unit and is read as degrees; if it is in {unit}, title it `{name}[{unit}]`"
            cause = f"a comment speaks of {unit}, but {cause}" if self.stray_unit else cause
            warnings.warn(str(InputError(self.path, line, cause)), MangleWarning, stacklevel=2)

    def scale_of(self, name: str, unit: str, *, is_size: bool = False) -> float:
        """Return the degrees in a column's unit."""
        scale = degrees_per(unit, is_size=is_size) if unit else 1.0
        if scale is None:
            advice = f"; write '{name} arcsec', say" * is_size
            raise InputError(self.path, None, f"the unit of column {name}, {unit!r}, is not an angle{advice}")
        return scale

    def _parsed(self, rows: Rows, name: str, parse: Callable[[str], float], what: str) -> Floats:
        cells = self.single_values(rows, name)
        if not isinstance(cells, TextCells):
            return np.ma.filled(cells.astype(np.float64), np.nan)
        if (plain := cells.plain_floats()) is not None:
            return plain
        values = np.empty(len(cells))
        for row, cell in enumerate(cells.strings()):
            text = cell.strip().lower()
            try:
                values[row] = math.nan if text in EMPTY_CELLS else parse(text)
            except ValueError:
                self.require(rows, name, np.arange(len(cells)) != row, what)
        return values


def _mask_key(name: str) -> str:
    return f"{name}\0mask"  # no name that is asked for has a zero byte


def is_int64(values: NDArray[Any]) -> Bools:
    """Say which values are whole numbers that fit in 64 bits and cannot have been rounded."""
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            return (values % 1 == 0) & (np.abs(values) < LARGEST_EXACT_FLOAT)
    return np.ones(len(values), np.bool_) if values.dtype.kind in "bi" else (values >= -(2**63)) & (values < 2**63)


def positions_in_range(degrees: Floats, scale: float, *, latitude: bool) -> tuple[Floats, Bools, str]:
    """Return angles without the rounding that takes them past a pole, which of them are sound, and what that means."""
    # Longitudes far outside one turn are placeholders such as -999, or the wrong column.
    low, high = (-90.0, 90.0) if latitude else (-360.0, 720.0)
    slack = 1e-7 * high if scale != 1 else 0.0  # pi/2 in single precision is a little too large
    good = (degrees >= low - slack) & (degrees <= high + slack)
    return np.clip(degrees, low, high), good, f"an angle from {low:g} to {high:g} degrees"


def is_numeric(cell: str) -> bool:
    try:
        _angle(cell.strip().lower(), False, 1.0)
    except ValueError:
        return False
    return True


def _angle(cell: str, hours: bool, scale: float) -> float:
    """Read a plain or sexagesimal angle, in units of `scale` degrees."""
    try:
        degrees = sexagesimal_degrees(plain_typography(cell), in_hours=hours)
    except MangleError as error:
        raise ValueError(cell) from error
    return number(cell) if degrees is None else degrees / scale


def comments_in(meta: Any) -> list[str]:
    """Return the comments among the metadata of an astropy table."""
    comments = meta.get("comments") if isinstance(meta, Mapping) else None
    return list(map(str, comments)) if isinstance(comments, list) else []


def astropy_units(path: PathLike, yaml_lines: list[str]) -> dict[str, str]:
    """Return the units in the YAML header that astropy gives ECSV and Parquet files."""
    from astropy.table import meta

    try:
        header = meta.get_header_from_yaml(yaml_lines)
        units, descriptions = (
            {str(column["name"]): str(column.get(key, "")) for column in header["datatype"]}
            for key in ("unit", "description")
        )
        return units_in_metadata(units, descriptions, comments_in(header.get("meta")))[0]
    except (meta.YamlParseError, KeyError, TypeError, AttributeError):
        raise InputError(path, None, "the header that describes the columns is damaged") from None
