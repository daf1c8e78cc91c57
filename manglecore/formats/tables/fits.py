"""Stream one binary table of a FITS file. Rows, the heap and the other extensions are copied as bytes."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bytes, Ints, offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.io.fits_read import next_header
from manglecore.formats.io.output import OutputBlock, write_blocks
from manglecore.formats.io.sources import seekable
from manglecore.formats.limits import MAX_LOADED_SIZE
from manglecore.formats.tables.base import (
    BATCH_BYTES,
    BATCH_ROWS,
    Annotator,
    ArrayCells,
    Catalogue,
    Cells,
    Rows,
)
from manglecore.formats.tables.column_units import is_angle_unit
from manglecore.formats.tables.text_header import NeededColumns, are_met
from manglecore.formulas.text_values import TextCells

RECORD = 2880
MOST_COLUMNS = 999

_TFORM = re.compile(r"\s*(\d*)([LXBIJKAEDCMPQ])(.?).*")
_SIZES = dict(L=1, X=1 / 8, B=1, I=2, J=4, K=8, A=1, E=4, D=8, C=8, M=16, P=8, Q=16)
_NUMBERS = dict(B="u1", I=">i2", J=">i4", K=">i8", E=">f4", D=">f8")
_LETTERS: dict[type, str] = {np.float64: "D", np.int64: "K", np.bool_: "L"}


class FitsCatalogue(Catalogue):
    """The first table that has the columns of `needs`, or else the first of all."""

    kind = "FITS"

    def __init__(self, path: PathLike, needs: NeededColumns = ()) -> None:
        self.path, self._needs = path, needs
        try:
            self._read_layout()
        except (KeyError, TypeError, fits.VerifyError) as error:
            raise InputError(path, None, f"a FITS header is damaged ({error})") from None

    def select(self, wanted: Sequence[str]) -> None:
        super().select(wanted)
        for name, k in self.wanted.items():
            count, letter, element = self._forms[k]
            if not count or (element if letter in "PQ" else letter) not in (*_NUMBERS, "L", "A"):
                raise InputError(self.path, None, f"column {name} must hold numbers or text, not {count}{letter}")

    def _tables(self, stream: IO[bytes]) -> Iterator[tuple[int, int, fits.Header]]:
        """Yield each binary table from here on: where its header and its data start, and the header."""
        while True:
            start = stream.tell()
            try:
                header = next_header(stream)
            except EOFError:
                return
            except (OSError, ValueError) as error:
                raise InputError(self.path, None, f"a FITS header is damaged or cut short ({error})") from None
            if header.get("XTENSION") == "BINTABLE" and not header.get("ZIMAGE"):
                yield start, stream.tell(), header
            stream.seek(max(header.data_size_padded, 0), 1)

    def _read_layout(self) -> None:
        with seekable(self.path) as stream:
            tables = self._tables(stream)
            if (first := next(tables, None)) is None:
                raise InputError(self.path, None, "this FITS file has no binary table")
            serving = (table for table in chain([first], tables) if are_met(self._needs, _names(table[2])))
            self._header_start, self._data_start, header = next(serving, first)
        self._header = header
        numbers = range(1, header["TFIELDS"] + 1)
        forms = [_TFORM.fullmatch(header[f"TFORM{n}"]) for n in numbers]
        self._forms = [(int(form[1] or 1), form[2], form[3]) for form in forms if form]
        self._starts = np.cumsum([0, *(math.ceil(count * _SIZES[letter]) for count, letter, _ in self._forms)])
        self._width, self._count = header["NAXIS1"], header["NAXIS2"]
        if not all(forms) or self._starts[-1] != self._width or self._count < 0 or header.get("ZTABLE"):
            raise InputError(self.path, None, "the FITS table is compressed, or its columns do not fit its rows")
        self.names = _names(header)
        units = {name: _unit(header, n) for n, name in enumerate(self.names, 1)}
        descriptions = {name: _description(header, n) for n, name in enumerate(self.names, 1)}
        self.set_units(units, descriptions, map(str, header.get("COMMENT", ())))

    def batches(self) -> Iterator[Rows]:
        size = max(min(BATCH_ROWS, BATCH_BYTES // self._width), 1)
        with seekable(self.path) as stream:
            stream.seek(self._data_start)
            for start in range(0, self._count, size):
                count = min(size, self._count - start)
                rows = np.frombuffer(b"".join(self._pass(stream, count * self._width)), np.uint8).reshape(count, -1)
                cells = {name: self._cells(rows, k) for name, k in self.wanted.items()}
                yield Rows(cells, np.arange(start, start + count) + 1, rows)
            with suppress(
                InputError, OSError, ValueError, KeyError, TypeError, fits.VerifyError
            ):  # no row depends on it
                stream.seek(self._data_start + self._header.data_size_padded)
                if any(_names(header) == self.names for _, _, header in self._tables(stream)):
                    cause = "only the first of its tables with these columns is read; stack them into one"
                    warnings.warn(f"{self.path}: {cause}", MangleWarning, stacklevel=2)

    def _cells(self, rows: Bytes, k: int) -> Cells:
        field = np.ascontiguousarray(rows[:, self._starts[k] : self._starts[k + 1]])
        count, letter, element = self._forms[k]
        if letter in "PQ":
            return self._from_heap(
                field[:, : _SIZES[letter]].copy().view(">i4" if letter == "P" else ">i8"), element, k
            )
        if letter == "A":
            return _texts(field.view(f"S{count}")[:, 0].tolist())
        values = self._values(field, letter, k)
        return values[:, 0] if count == 1 else ArrayCells.of_one_length(values, len(rows))

    def _values(self, stored: Bytes, letter: str, k: int) -> NDArray[Any]:
        if letter == "L":
            return np.ma.masked_array(stored == ord("T"), (stored != ord("T")) & (stored != ord("F")))
        values: NDArray[Any] = stored.view(_NUMBERS[letter])
        values = values.astype(values.dtype.newbyteorder("="))
        scale, zero, null = (self._header.get(f"{key}{k + 1}") for key in ("TSCAL", "TZERO", "TNULL"))
        if not all(isinstance(card, int | float | None) for card in (scale, zero)):
            raise InputError(self.path, None, f"TSCAL{k + 1} and TZERO{k + 1} must be numbers")
        is_null = values == null if letter in "BIJK" and isinstance(null, int) else np.False_
        if letter == "K" and zero == 2**63:  # how FITS stores unsigned integers
            values = values.astype(np.uint64) ^ np.uint64(zero)
        elif letter in "BIJ" and scale in (None, 1) and zero in (-(2**7), 2**15, 2**31):  # likewise, and signed bytes
            values = values.astype(np.int64) + int(zero)
        elif scale not in (None, 1) or zero:
            values = values.astype(np.float64) * (scale or 1) + (zero or 0)
        return np.ma.masked_array(values, is_null) if is_null.any() else values

    def _from_heap(self, descriptors: NDArray[Any], letter: str, k: int) -> Cells:
        """Read arrays of varying length. Each row has their length, and their place in the heap after the table."""
        counts: Ints = descriptors[:, 0].astype(np.int64)
        starts, sizes = np.where(counts == 0, 0, descriptors[:, 1]).astype(np.int64), counts * int(_SIZES[letter])
        room = self._header.get("PCOUNT", 0)
        is_inside = (counts >= 0) & (counts <= room) & (starts >= 0) & (starts <= room - sizes)
        heap = self._header.get("THEAP", self._width * self._count)
        if not is_inside.all() or sizes.sum() > MAX_LOADED_SIZE or not (isinstance(heap, int) and 0 <= heap < 2**62):
            raise InputError(self.path, None, f"column {self.names[k]} points outside the table's heap")
        low = int(starts[counts > 0].min(initial=room))
        with seekable(self.path) as stream:
            stream.seek(self._data_start + heap + low)
            data = b"".join(self._pass(stream, int((starts + sizes).max()) - low))
        items = [
            data[start : start + size] for start, size in zip((starts - low).tolist(), sizes.tolist(), strict=True)
        ]
        if letter == "A":
            return _texts(items)
        return ArrayCells(
            self._values(np.frombuffer(b"".join(items), np.uint8), letter, k), offsets_from_counts(counts)
        )

    def _pass(self, stream: IO[bytes], count: int) -> Iterator[bytes]:
        while count > 0:
            block = stream.read(min(count, BATCH_BYTES))
            if not block:
                raise InputError(self.path, None, "the file ends before its table does")
            count -= len(block)
            yield block

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        if len(self.names) + len(added) > MOST_COLUMNS:
            raise InputError(self.path, None, f"a FITS table cannot have more than {MOST_COLUMNS} columns")
        # The header states the number of rows, and a pipe or gzip cannot go back to mend it.
        count = sum(int(annotate(batch)[0].sum()) for batch in self.batches()) if drops_rows else self._count
        write_blocks(path, self._blocks(self._new_header(added, count), annotate))

    def _new_header(self, added: dict[str, type], count: int) -> Any:
        header = self._header.copy()
        for n, (name, kind) in enumerate(added.items(), len(self.names) + 1):
            header[f"TTYPE{n}"], header[f"TFORM{n}"] = name, _LETTERS[kind]
            header["NAXIS1"] += _SIZES[_LETTERS[kind]]
            header["TFIELDS"] = n
        header["NAXIS2"] = count
        if "THEAP" in header:
            header["THEAP"] += header["NAXIS1"] * count - self._width * self._count
        for stale in ("CHECKSUM", "DATASUM"):
            header.remove(stale, ignore_missing=True)
        return header

    def _blocks(self, header: Any, annotate: Annotator) -> Iterator[OutputBlock]:
        with seekable(self.path) as stream:
            yield from self._pass(stream, self._header_start)
            try:
                cards = header.tostring()
            except ValueError as error:
                raise InputError(self.path, None, f"the table's header has a damaged card: {error}") from None
            yield cards
            for batch in self.batches():
                keep, columns = annotate(batch)
                yield np.hstack([batch.stored, *map(_stored, columns)])[keep].ravel()
            stream.seek(self._data_start + self._width * self._count)
            yield from self._pass(stream, header.get("PCOUNT", 0))
            yield bytes(-header.data_size % RECORD)
            stream.read(-self._header.data_size % RECORD)
            yield from iter(lambda: stream.read(BATCH_BYTES), b"")


def _names(header: fits.Header) -> list[str]:
    return [str(header.get(f"TTYPE{n}", n)) for n in range(1, min(header["TFIELDS"], MOST_COLUMNS) + 1)]


def _description(header: fits.Header, n: int) -> str:
    return str(header.get(f"TCOMM{n}") or (header.comments[f"TTYPE{n}"] if f"TTYPE{n}" in header else ""))


def _unit(header: Any, n: int) -> str:
    """Return a column's TUNIT, or else an angle's unit in brackets in the comment on its name."""
    comments = f"{header.comments[f'TTYPE{n}'] if f'TTYPE{n}' in header else ''} {header.get(f'TCOMM{n}', '')}"
    in_comments = (unit for unit in re.findall(r"[(\[]([^()\[\]]*)[)\]]", comments) if is_angle_unit(unit))
    return str(header.get(f"TUNIT{n}") or next(in_comments, ""))


def _texts(cells: list[bytes]) -> TextCells:
    return TextCells([cell.partition(b"\0")[0].decode("latin-1") for cell in cells])


def _stored(column: Any) -> Bytes:
    if column.dtype == np.bool_:
        return np.where(column, ord("T"), ord("F")).astype(np.uint8)[:, None]
    return column.astype(column.dtype.newbyteorder(">"))[:, None].view(np.uint8)
