"""Stream one binary table of a FITS file. Rows, the heap and the other extensions are copied as bytes."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bytes, Ints, offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.fits_read import next_header
from manglecore.formats.io.fits_write import empty_primary, padding
from manglecore.formats.io.hdus import Candidate
from manglecore.formats.io.output import OutputBlock, write_blocks
from manglecore.formats.io.sources import seekable
from manglecore.formats.limits import MAX_LOADED_SIZE
from manglecore.formats.options import Hdu
from manglecore.formats.tables.base import (
    BATCH_BYTES,
    BATCH_ROWS,
    Annotator,
    ArrayCells,
    Catalogue,
    Cells,
    Rows,
)
from manglecore.formats.tables.choice import NeededColumns, chosen_table, warn_if_cut_off, warn_of_others
from manglecore.formats.tables.column_units import is_angle_unit
from manglecore.formats.tables.votable_text import with_fields
from manglecore.formulas.text_values import TextCells

MOST_COLUMNS = 999
_MOST_BITS = 64
DENSITY_CARDS = ("DENSITY", "AREA", "WAREA")  # of randoms.fits

_CHECKSUMS = ("CHECKSUM", "DATASUM")
_TFORM = re.compile(r"\s*(\d*)([LXBIJKAEDCMPQ])(.?).*")
_SIZES = dict(L=1, X=1 / 8, B=1, I=2, J=4, K=8, A=1, E=4, D=8, C=8, M=16, P=8, Q=16)
_NUMBERS = dict(B="u1", I=">i2", J=">i4", K=">i8", E=">f4", D=">f8")
_LETTERS: dict[type, str] = {np.float64: "D", np.int64: "K", np.bool_: "L"}


class _Place(NamedTuple):
    header: fits.Header
    header_start: int
    data_start: int


def fits_catalogue(path: PathLike, needs: NeededColumns, hdu: Hdu | None) -> Catalogue:
    """Open the table that `hdu` names, or else the first that has rows and the columns of `needs`."""
    try:
        with seekable(path) as stream:
            table = chosen_table(path, _parts(path, stream), needs, hdu)
            if table.content.header["XTENSION"] != "TABLE":
                return FitsCatalogue(path, table, needs if hdu is None else None)
            if hdu is None:
                _warn_of_later_tables(path, stream, table, needs)
    except (KeyError, TypeError, fits.VerifyError) as error:
        raise InputError(path, None, f"a FITS header is damaged ({error})") from None
    from manglecore.formats.tables.whole import LoadedCatalogue, read_table

    return LoadedCatalogue(path, "fits", table._replace(content=read_table(path, "fits", hdu=table.number)))


def _parts(path: PathLike, stream: IO[bytes], first: int = 0) -> Iterator[Candidate]:
    """Yield the file's images and tables from where the stream stands, which is at number `first`."""
    for number in itertools.count(first):
        start = stream.tell()
        try:
            header = next_header(stream)
        except EOFError:
            return
        except (OSError, ValueError) as error:
            raise InputError(path, None, f"a FITS header is damaged or cut short ({error})") from None
        is_table = header.get("XTENSION") in ("BINTABLE", "TABLE") and not header.get("ZIMAGE")
        name, place = str(header.get("EXTNAME", "")), _Place(header, start, stream.tell())
        yield Candidate(number, name, _names(header) if is_table else [], bool(header.get("NAXIS2")), place)
        stream.seek(place.data_start + max(header.data_size_padded, 0))


def _warn_of_later_tables(path: PathLike, stream: IO[bytes], table: Candidate, needs: NeededColumns) -> None:
    later: list[Candidate] = []
    with suppress(InputError, OSError, ValueError, KeyError, TypeError, fits.VerifyError):  # no row depends on them
        stream.seek(table.content.data_start + table.content.header.data_size_padded)
        later.extend(_parts(path, stream, table.number + 1))
    warn_of_others(path, table, later, needs)


class FitsCatalogue(Catalogue):
    """One binary table. Once it is read, later ones that meet `needs` draw a warning, unless that is None."""

    kind = "FITS"

    def __init__(self, path: PathLike, table: Candidate, needs: NeededColumns | None) -> None:
        self.path, self._table, self._needs = path, table, needs
        self._header, self._header_start, self._data_start = table.content
        self._read_layout()

    @property
    def frame_of_randoms(self) -> str | None:
        is_ours = self._header.get("EXTNAME") == "RANDOMS" and all(key in self._header for key in ("SEED", "FIRST"))
        return self._header.get("FRAME") if is_ours else None

    def can_replace(self, name: str, kind: type) -> bool:
        return bool(self.frame_of_randoms) and self._forms[self.names.index(name)][:2] == (1, _LETTERS[kind])

    def select(self, wanted: Sequence[str]) -> None:
        super().select(wanted)
        for k in self.columns_to_read.values():
            count, letter, element = self._forms[k]
            is_bits = letter == "X" and count <= _MOST_BITS
            if not count or not (is_bits or (element if letter in "PQ" else letter) in (*_NUMBERS, "L", "A")):
                cause = f"column {self.names[k]} must hold numbers, text or up to {_MOST_BITS} bits"
                raise InputError(self.path, None, f"{cause}, not {count}{letter}")

    def _read_layout(self) -> None:
        header = self._header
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
        comments = list(map(str, header.get("COMMENT", ())))
        self.set_units(units, descriptions, comments)
        warn_if_cut_off(self.path, [*comments, f"QUERY_STATUS={header.get('QUERY_STATUS')}"])

    def batches(self) -> Iterator[Rows]:
        size = max(min(BATCH_ROWS, BATCH_BYTES // max(self._width, 1)), 1)
        with seekable(self.path) as stream:
            stream.seek(self._data_start)
            for start in range(0, self._count, size):
                count = min(size, self._count - start)
                rows = np.frombuffer(b"".join(self._pass(stream, count * self._width)), np.uint8).reshape(count, -1)
                cells = {name: self._cells(rows, k) for name, k in self.columns_to_read.items()}
                yield Rows(self.with_masks(cells), np.arange(start, start + count) + 1, rows)
            if self._needs is not None:  # only now, since a compressed file must be unpacked to reach them
                _warn_of_later_tables(self.path, stream, self._table, self._needs)

    def _cells(self, rows: Bytes, k: int) -> Cells:
        field = np.ascontiguousarray(rows[:, self._starts[k] : self._starts[k + 1]])
        count, letter, element = self._forms[k]
        if letter in "PQ":
            return self._from_heap(
                field[:, : _SIZES[letter]].copy().view(">i4" if letter == "P" else ">i8"), element, k
            )
        if letter == "X":
            return _bits(field, count)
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
        """Write the copy. An added column that has the name of an old one takes its place: see `can_replace`."""
        old_places = {name.upper(): k for k, name in enumerate(self.names)}
        places = [old_places.get(name.upper()) for name in added]
        new = {name: kind for name, kind in added.items() if name.upper() not in old_places}
        if len(self.names) + len(new) > MOST_COLUMNS:
            raise InputError(self.path, None, f"a FITS table cannot have more than {MOST_COLUMNS} columns")

        def extended(batch: Rows) -> Bytes:
            keep, columns = annotate(batch)
            rows = np.hstack([batch.stored, *(_stored(c) for c, k in zip(columns, places, strict=True) if k is None)])
            for column, k in zip(columns, places, strict=True):
                if k is not None:
                    rows[:, self._starts[k] : self._starts[k + 1]] = _stored(column)
            return (rows[keep] if drops_rows else rows).ravel()

        # The header states the number of rows, and a pipe or gzip cannot go back to mend it.
        count = sum(int(annotate(batch)[0].sum()) for batch in self.batches()) if drops_rows else self._count
        write_blocks(path, self._blocks(new, count, map(extended, self.batches())))

    def _new_header(self, added: dict[str, type], count: int) -> Any:
        header = self._header.copy()
        for n, (name, kind) in enumerate(added.items(), len(self.names) + 1):
            header[f"TTYPE{n}"], header[f"TFORM{n}"] = name, _LETTERS[kind]
            header["NAXIS1"] += _SIZES[_LETTERS[kind]]
            header["TFIELDS"] = n
        header["NAXIS2"] = count
        if "THEAP" in header:
            header["THEAP"] += header["NAXIS1"] * count - self._width * self._count
        for stale in (*_CHECKSUMS, *(DENSITY_CARDS if self.frame_of_randoms and count != self._count else ())):
            header.remove(stale, ignore_missing=True)
        return header

    def _new_primary(self, stream: IO[bytes], added: dict[str, type], count: int) -> list[OutputBlock]:
        """Return the first unit of the copy, if the original's is TOPCAT's FITS-plus, and move the stream past it.

        That unit holds a VOTable document with a table for each extension, which TOPCAT believes before their headers.
        """
        header = next_header(stream)
        start = stream.tell()
        if header.get("VOTMETA") is not True or header.data_size > MAX_LOADED_SIZE:
            stream.seek(0)
            return []
        document = stream.read(header.data_size)
        stream.seek(start + header.data_size_padded)
        if not (described := with_fields(document, added, table=self._table.number - 1, rows=count)):
            return [empty_primary()]
        header["NAXIS1"] = len(described)
        for stale in _CHECKSUMS:
            header.remove(stale, ignore_missing=True)
        return [header.tostring(), described, padding(len(described))]

    def _blocks(self, added: dict[str, type], count: int, rows: Iterator[Bytes]) -> Iterator[OutputBlock]:
        header = self._new_header(added, count)
        with seekable(self.path) as stream:
            try:
                primary, cards = self._new_primary(stream, added, count), header.tostring()
            except (ValueError, fits.VerifyError) as error:
                raise InputError(self.path, None, f"the table's header has a damaged card: {error}") from None
            yield from primary
            yield from self._pass(stream, self._header_start - stream.tell())
            yield cards
            yield from rows
            stream.seek(self._data_start + self._width * self._count)
            yield from self._pass(stream, header.get("PCOUNT", 0))
            yield padding(header.data_size)
            stream.read(len(padding(self._header.data_size)))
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


def _bits(stored: Bytes, count: int) -> NDArray[Any]:
    """Return one bit as true or false, and several as a whole number whose lowest bit is the last of them."""
    padded = np.zeros((len(stored), _MOST_BITS // 8), np.uint8)
    padded[:, : stored.shape[1]] = stored
    numbers = padded.view(">u8")[:, 0] >> np.uint64(_MOST_BITS - count)
    return numbers == 1 if count == 1 else numbers


def _texts(cells: list[bytes]) -> TextCells:
    return TextCells([cell.partition(b"\0")[0].decode("latin-1") for cell in cells])


def _stored(column: Any) -> Bytes:
    if column.dtype == np.bool_:
        return np.where(column, ord("T"), ord("F")).astype(np.uint8)[:, None]
    return column.astype(column.dtype.newbyteorder(">"))[:, None].view(np.uint8)
