"""What every catalogue format offers: a few columns at a time as numbers, and a copy with columns added.

Rows travel in batches, as the file stores them, so a catalogue may have any length and is copied untouched.
"""

import difflib
import gzip
import math
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.sources import LOOKALIKES

BATCH_ROWS = 1 << 16
BATCH_BYTES = 1 << 24

_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_EMPTY = ("", "--", "na", "n/a", "null", "none")
_TYPOGRAPHY = str.maketrans(LOOKALIKES | {",": "."})
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)\s*([:hd° ])\s*(\d+)\s*[:m' ]\s*(\d+(?:\.\d*)?)[s\"]?")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]])?", re.DOTALL)
_UNIT_SPELLINGS = {"degrees": "deg", "radians": "rad", "hours": "hourangle", "hour": "hourangle", "h": "hourangle"}

Cells = NDArray[Any] | list[str]


class Batch(NamedTuple):
    cells: dict[str, Cells]  # the columns that were asked for; NaN or "" where empty
    places: Ints  # of each row, counted from 1: its line in text, else its row
    rows: Any  # all the columns, in a form that only their format knows


# Given a batch, returns which rows to keep and the columns to add.
Annotator = Callable[[Batch], tuple[Bools, list[NDArray[Any]]]]


class Catalogue(ABC):
    """A table in a file. Only the columns named when it was opened can be read."""

    path: PathLike
    names: list[str]
    units: dict[str, str]
    wanted: dict[str, int]  # the place among `names` of each column that was asked for

    @abstractmethod
    def batches(self) -> Iterator[Batch]: ...

    @abstractmethod
    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        """Write the catalogue again in its own format, with columns of float64, int64 or bool added."""

    def fault(self, place: int, cause: str) -> InputError:
        return InputError(self.path, None, f"row {place}: {cause}")

    def find(self, wanted: Sequence[str]) -> dict[str, int]:
        """Return the place of each column: by its exact name, or else in any case and without a unit in brackets."""
        places = {}
        for name in wanted:
            matches = [k for k, other in enumerate(self.names) if other == name]
            matches = matches or [k for k, other in enumerate(self.names) if bare_name(other) == bare_name(name)]
            if len(matches) > 1:
                raise InputError(self.path, None, f"{len(matches)} columns are named {name}")
            if not matches:
                by_case = {other.casefold(): other for other in self.names}
                nearest = difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0.3)
                advice = f"did you mean {by_case[nearest[0]]}? " if nearest else ""
                listing = ", ".join(other[:40] for other in self.names[:30]) + (", ..." * (len(self.names) > 30))
                raise InputError(self.path, None, f"there is no column {name}; {advice}the columns are: {listing}")
            places[name] = matches[0]
        return places

    def require(self, batch: Batch, name: str, good: Bools, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            cell = str(batch.cells[name][row]).strip()[:60]
            shown = "empty or NaN" if cell.lower() in ("", "nan") else repr(cell)
            raise self.fault(int(batch.places[row]), f"{name} is {shown}, but must be {what}")

    def numbers(self, batch: Batch, name: str) -> Floats:
        values = self._parsed(batch, name, number, "a number")
        self.require(batch, name, np.isfinite(values), "a finite number")
        return values

    def flags(self, batch: Batch, name: str) -> Bools:
        what = "true or false, or 1 or 0"
        values = self._parsed(batch, name, lambda cell: _TRUTH[cell] if cell in _TRUTH else number(cell), what)
        self.require(batch, name, (values == 0) | (values == 1), what)
        return values == 1

    def integers(self, batch: Batch, name: str) -> Ints:
        try:
            cells = batch.cells[name]
            if isinstance(cells, list) or np.can_cast(cells.dtype, np.int64):
                return np.array(cells, dtype=np.int64)
        except (ValueError, OverflowError):
            pass
        values = self.numbers(batch, name)
        self.require(batch, name, (values % 1 == 0) & (np.abs(values) < 2**53), "a whole number")
        return values.astype(np.int64)

    def degrees(self, batch: Batch, name: str, *, latitude: bool, allow_missing: bool = False) -> Floats:
        """Return angles in degrees. A sexagesimal longitude is in hours, unless it or its column says degrees."""
        column = self.names[self.wanted[name]]
        unit = (self.units.get(column) or _split_unit(column)[1]).strip().lower()
        scale = self._degrees_per(unit, name)
        hours = not latitude and not unit.startswith("d")
        values = scale * self._parsed(batch, name, lambda cell: _angle(cell, hours, scale), "an angle")
        # Longitudes far outside one turn are placeholders such as -999, or the wrong column.
        low, high = (-90.0, 90.0) if latitude else (-360.0, 720.0)
        slack = 1e-7 * high if scale != 1 else 0.0  # pi/2 in single precision is a little too large
        good = ((values >= low - slack) & (values <= high + slack)) | (allow_missing & np.isnan(values))
        self.require(batch, name, good, f"an angle from {low:g} to {high:g} degrees")
        return np.clip(values, low, high)

    def _degrees_per(self, unit: str, name: str) -> float:
        if unit in ("", "deg", "degree", "degrees", "°", "j2000", "icrs", "h:m:s", "d:m:s", "hms", "dms"):
            return 1.0
        from astropy import units

        try:
            return float(units.Unit(_UNIT_SPELLINGS.get(unit, unit)).to(units.deg))
        except ValueError:
            raise InputError(self.path, None, f"the unit of column {name}, {unit!r}, is not an angle") from None

    def _parsed(self, batch: Batch, name: str, parse: Callable[[str], float], what: str) -> Floats:
        cells = batch.cells[name]
        try:
            if not (isinstance(cells, list) and "_" in "".join(cells)):  # Python would read 1_0 as 10
                return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            text = str(cell).strip().lower()
            try:
                values[row] = math.nan if text in _EMPTY else parse(text)
            except ValueError:
                self.require(batch, name, np.arange(len(cells)) != row, what)
        return values


def bare_name(column: str) -> str:
    return _split_unit(column)[0].casefold()


def _split_unit(column: str) -> tuple[str, str]:
    parts = cast(re.Match[str], _NAME_AND_UNIT.fullmatch(column.strip()))
    return parts[1], parts[2] or ""


def number(cell: str) -> float:
    """Read a number that may have a decimal comma, a D exponent or a typographic minus."""
    return float(cell.translate(_TYPOGRAPHY).lower().replace("d", "e").replace("_", "?"))


def is_numeric(cell: str) -> bool:
    try:
        _angle(cell.strip().lower(), False, 1.0)
    except ValueError:
        return False
    return True


def _angle(cell: str, hours: bool, scale: float) -> float:
    """Read a plain or sexagesimal angle, in units of `scale` degrees."""
    parts = _SEXAGESIMAL.fullmatch(cell.translate(_TYPOGRAPHY))
    if not parts:
        return number(cell)
    sign, whole, mark, minutes, seconds = parts.groups()
    hours = mark == "h" or (hours and mark in ": ")
    if int(minutes) >= 60 or float(seconds) > 60 or (hours and int(whole) >= 24):
        raise ValueError(cell)
    size = int(whole) + int(minutes) / 60 + float(seconds) / 3600
    return (-size if sign == "-" else size) * (15 if hours else 1) / scale


def astropy_units(path: PathLike, yaml_lines: list[str]) -> dict[str, str]:
    """Return the units in the YAML header that astropy gives ECSV and Parquet files."""
    from astropy.table import meta

    try:
        columns = meta.get_header_from_yaml(yaml_lines)["datatype"]
        return {str(column["name"]): str(column.get("unit", "")) for column in columns}
    except (meta.YamlParseError, KeyError, TypeError, AttributeError):
        raise InputError(path, None, "the header that describes the columns is damaged") from None


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file for reading, through gzip if its content asks for that."""
    with open(path, "rb") as stream:
        if stream.peek(2)[:2] != b"\x1f\x8b":
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unpacked:
                yield cast(IO[bytes], unpacked)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(path, None, f"the gzip data are damaged or cut short ({error})") from None
