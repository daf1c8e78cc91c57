"""Stream the first binary table of a FITS file. Rows, the heap and the other extensions are copied as bytes."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from astropy.io import fits

from manglecore._runtime.arrays import Bytes
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.fits_read import next_header
from manglecore.formats.io.output import Block, write_blocks
from manglecore.formats.tables.base import BATCH_BYTES, BATCH_ROWS, Annotator, Batch, Catalogue, Cells, opened

RECORD = 2880
MOST_COLUMNS = 999

_TFORM = re.compile(r"\s*(\d*)([LXBIJKAEDCMPQ]).*")
_SIZES = dict(L=1, X=1 / 8, B=1, I=2, J=4, K=8, A=1, E=4, D=8, C=8, M=16, P=8, Q=16)
_NUMBERS = dict(B="u1", I=">i2", J=">i4", K=">i8", E=">f4", D=">f8")
_LETTERS: dict[type, str] = {np.float64: "D", np.int64: "K", np.bool_: "L"}


class FitsCatalogue(Catalogue):
    def __init__(self, path: PathLike, wanted: Sequence[str]) -> None:
        self.path = path
        try:
            self._read_layout()
        except (KeyError, TypeError, fits.VerifyError) as error:
            raise InputError(path, None, f"a FITS header is damaged ({error})") from None
        self.wanted = self.find(wanted)
        for name, k in self.wanted.items():
            count, letter = self._forms[k]
            if not count or (letter != "A" and (count > 1 or letter not in (*_NUMBERS, "L"))):
                raise InputError(path, None, f"column {name} must hold one value in each row, not {count}{letter}")

    def _read_layout(self) -> None:
        with opened(self.path) as stream:
            while True:
                self._header_start = stream.tell()
                try:
                    header = next_header(stream)
                except EOFError:
                    raise InputError(self.path, None, "this FITS file has no binary table") from None
                except (OSError, ValueError) as error:
                    raise InputError(self.path, None, f"a FITS header is damaged or cut short ({error})") from None
                if header.get("XTENSION") == "BINTABLE" and not header.get("ZIMAGE"):
                    break
                stream.seek(max(header.data_size_padded, 0), 1)
            self._header, self._data_start = header, stream.tell()
        numbers = range(1, header["TFIELDS"] + 1)
        forms = [_TFORM.fullmatch(header[f"TFORM{n}"]) for n in numbers]
        self._forms = [(int(form[1] or 1), form[2]) for form in forms if form]
        self._starts = np.cumsum([0, *(math.ceil(count * _SIZES[letter]) for count, letter in self._forms)])
        self._width, self._count = header["NAXIS1"], header["NAXIS2"]
        if not all(forms) or self._starts[-1] != self._width or self._count < 0 or header.get("ZTABLE"):
            raise InputError(self.path, None, "the FITS table is compressed, or its columns do not fit its rows")
        self.names = [str(header.get(f"TTYPE{n}", n)) for n in numbers]
        self.units = {name: str(header.get(f"TUNIT{n}", "")) for n, name in enumerate(self.names, 1)}

    def batches(self) -> Iterator[Batch]:
        size = max(min(BATCH_ROWS, BATCH_BYTES // self._width), 1)
        with opened(self.path) as stream:
            stream.seek(self._data_start)
            for start in range(0, self._count, size):
                count = min(size, self._count - start)
                rows = np.frombuffer(b"".join(self._pass(stream, count * self._width)), np.uint8).reshape(count, -1)
                cells = {name: self._cells(rows, k) for name, k in self.wanted.items()}
                yield Batch(cells, np.arange(start, start + count) + 1, rows)

    def _cells(self, rows: Bytes, k: int) -> Cells:
        field = np.ascontiguousarray(rows[:, self._starts[k] : self._starts[k + 1]])
        count, letter = self._forms[k]
        if letter == "A":
            return [text.partition(b"\0")[0].decode("latin-1") for text in field.view(f"S{count}")[:, 0]]
        if letter == "L":
            return np.where(field[:, 0] == ord("T"), 1.0, np.where(field[:, 0] == ord("F"), 0.0, np.nan))
        values = field.view(_NUMBERS[letter])[:, 0]
        scale, zero, null = (self._header.get(f"{key}{k + 1}") for key in ("TSCAL", "TZERO", "TNULL"))
        if letter == "K" and zero == 2**63:  # how FITS stores unsigned integers
            return values.astype(np.uint64) ^ np.uint64(zero)
        if letter in "BIJK" and null is not None and (values == null).any():
            values = np.where(values == null, np.nan, values)
        return values if scale in (None, 1) and not zero else values.astype(np.float64) * (scale or 1) + (zero or 0)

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

    def _blocks(self, header: Any, annotate: Annotator) -> Iterator[Block]:
        with opened(self.path) as stream:
            yield from self._pass(stream, self._header_start)
            yield header.tostring()
            for batch in self.batches():
                keep, columns = annotate(batch)
                yield np.hstack([batch.rows, *map(_stored, columns)])[keep].ravel()
            stream.seek(self._data_start + self._width * self._count)
            yield from self._pass(stream, header.get("PCOUNT", 0))
            yield bytes(-header.data_size % RECORD)
            stream.read(-self._header.data_size % RECORD)
            yield from iter(lambda: stream.read(BATCH_BYTES), b"")


def _stored(column: Any) -> Bytes:
    if column.dtype == np.bool_:
        return np.where(column, ord("T"), ord("F")).astype(np.uint8)[:, None]
    return column.astype(column.dtype.newbyteorder(">"))[:, None].view(np.uint8)
