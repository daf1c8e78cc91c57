"""Stream a catalogue in text: CSV and its kin, ECSV, or columns between spaces. Lines are copied as they are."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from manglecore._runtime.files import PathLike
from manglecore._runtime.threads import read_ahead
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.io.output import OutputBlock, write_blocks
from manglecore.formats.io.sources import seekable, wide_encoding
from manglecore.formats.tables.base import (
    BATCH_BYTES,
    BATCH_ROWS,
    Annotator,
    Catalogue,
    Rows,
    is_numeric,
)
from manglecore.formats.tables.choice import NeededColumns, warn_if_cut_off
from manglecore.formats.tables.column_units import degrees_per, units_in_comment
from manglecore.formats.tables.text_header import (
    BLANK_CHARACTERS,
    BOM,
    COMMENT_MARKS,
    SPACES,
    is_comment,
    read_header,
    split,
    uncommented,
)
from manglecore.formulas.text_values import TextCells

LONGEST_LINE = 1 << 20
HEAD_LINES = 10_000  # the column names are looked for this far; ECSV takes a line or more for each column
ARROW_BLOCK = 1 << 21  # bytes that pyarrow parses at a time. A smaller file is read sooner than pyarrow is imported

# Where a file does not name its columns, they are taken as in mangle's files of positions and of ids with weights.
_UNNAMED_COLUMNS = {"RA": 1, "DEC": 2, "ID": 1, "WEIGHT": 2}
_SURELY_DECIMAL_COMMA = re.compile(r"\d,(?:\d{1,2}\b|\d{4})|\b0,\d")


class TextCatalogue(Catalogue):
    """`needs` are the columns by which the line of names is recognised."""

    kind = "text"
    is_numbered = True

    def __init__(self, path: PathLike, needs: NeededColumns) -> None:
        self.path = path
        with seekable(path) as stream:
            self._encoding = _encoding(stream.read(256))
        with closing(self._lines(0, 1)) as lines:
            head = list(itertools.islice(_within(lines, BATCH_BYTES), HEAD_LINES))
        texts = [line.lstrip(BOM).strip("\r\n") for line in head]
        if any("\0" in text for text in texts):
            raise InputError(path, None, "this is not a FITS, Parquet or text catalogue")
        header = self._header = read_header(path, texts, needs)
        self.names, self.units, self.stray_unit = header.names, header.units, header.stray_unit
        self._head, self._delimiter = head[: header.body], header.delimiter
        self._is_cut_off = warn_if_cut_off(path, self._head)
        body = "\n".join(texts[header.body :])
        has_commas = self._delimiter != "," and "." not in body and bool(re.search(r"\d,\d", body))
        self._decimal_comma = has_commas and self._delimiter == ";"
        self._commas_may_group = self._delimiter != ";" and not (has_commas and _SURELY_DECIMAL_COMMA.search(body))

    def select(self, wanted: Sequence[str]) -> None:
        """Where the columns have no names, take RA, DEC, ID and WEIGHT from their usual places."""
        usual = {} if self._header.has_names else _UNNAMED_COLUMNS
        numbers = {name: str(usual[name]) for name in wanted if name in usual}
        super().select([numbers.get(name, name) for name in wanted])
        self.wanted = {name: self.wanted[numbers.get(name, name)] for name in wanted}
        if numbers:
            taken = " and ".join(f"column {number} as {name}" for name, number in numbers.items())
            warnings.warn(f"{self.path} does not name its columns: taking {taken}", MangleWarning, stacklevel=2)

    def error(self, place: int, cause: str) -> InputError:
        return InputError(self.path, place, cause)

    def batches(self) -> Iterator[Rows]:
        """Read through pyarrow for as long as the file is clean, and the rest line by line."""
        offset, line = len(self._encoded("".join(self._head))), len(self._head) + 1
        if self._encoding == "utf-8" and self._delimiter != SPACES and self.wanted:
            offset, line = yield from self._clean_batches(offset, line)
        yield from self._other_batches(offset, line)

    def _clean_batches(self, offset: int, line: int) -> Generator[Rows, None, tuple[int, int]]:
        """Yield blocks of plain rows. Return the byte and the line at which they end."""
        with seekable(self.path) as stream:
            stream.seek(offset)
            block = stream.read(ARROW_BLOCK)
            if len(block) < ARROW_BLOCK:
                return offset, line
            from manglecore.formats.tables.text_arrow import CleanBlock

            columns = self.columns_to_read

            def parsed(block: bytes) -> Iterator[tuple[CleanBlock, int]]:
                while block:
                    block += stream.readline(LONGEST_LINE)
                    clean = CleanBlock.of(block, self._delimiter, len(self.names), columns, LONGEST_LINE)
                    if clean is None:
                        return
                    yield clean, len(block)
                    block = stream.read(ARROW_BLOCK)

            with closing(read_ahead(parsed(block))) as blocks:
                for clean, size in blocks:
                    cells = {name: clean.cells(k, self._commas_may_group) for name, k in columns.items()}
                    yield Rows(self.with_masks(cells), np.arange(line, line + len(clean)), clean)
                    offset, line = offset + size, line + len(clean)
        return offset, line

    def _lines(self, offset: int, first_line: int) -> Generator[str, None, None]:
        with seekable(self.path) as stream:
            stream.seek(offset)
            # Bytes that are not UTF-8 come back out as they went in, whatever their code page.
            errors = "surrogateescape" if self._encoding == "utf-8" else "strict"
            text = io.TextIOWrapper(stream, self._encoding, errors, newline="")
            try:
                for number in itertools.count(first_line):
                    if not (line := text.readline(LONGEST_LINE)):
                        return
                    if len(line) == LONGEST_LINE:
                        raise self.error(number, f"the line is longer than {LONGEST_LINE} characters")
                    yield line
            except UnicodeError:
                raise InputError(self.path, None, f"the file is not valid {self._encoding}") from None

    def _records(self, offset: int, first_line: int) -> Iterator[tuple[int, str, list[str] | None]]:
        """Yield the line number, text and fields of each row from there. Comments and blanks have no fields."""
        lines = enumerate(self._lines(offset, first_line), first_line)
        mark, width, warned = None if self._delimiter == SPACES else self._delimiter, len(self.names), False
        for number, line in lines:
            if not (text := line.strip(BLANK_CHARACTERS)):
                yield number, line, None
                continue
            if text[0] in COMMENT_MARKS and is_comment(line):
                self._check_late_comment(number, line)
                row = split(uncommented(line), self._delimiter)
                if not warned and len(row) == width and all(is_numeric(row[k]) for k in self.wanted.values()):
                    warned, cause = True, f"a row that starts with {text[0]} is taken for a comment"
                    warnings.warn(f"{self.path}:{number}: {cause}", MangleWarning, stacklevel=2)
                yield number, line, None
                continue
            if '"' in line:
                line, fields = self._quoted(number, line, lines)
            else:
                fields = (line if number > 1 else line.lstrip(BOM)).split(mark)
            if len(fields) != width and (
                mark or self._header.has_names or len(fields) <= max(self.wanted.values(), default=0)
            ):
                raise self.error(number, f"there are {width} columns, but this row has {len(fields)} fields")
            yield number, line, fields

    def _check_late_comment(self, number: int, line: str) -> None:
        """Warn of a comment among or below the rows that changes a column's unit, or says that rows are missing."""
        self._is_cut_off = self._is_cut_off or warn_if_cut_off(self.path, [line])
        stated = units_in_comment(uncommented(line), self.names)[0]
        for name, k in self.wanted.items():
            if (unit := stated.get(self.names[k])) and degrees_per(unit) != degrees_per(self.unit_of(name) or "deg"):
                cause = f"a comment below the first row cannot put column {name} in {unit}; move it to the top"
                warnings.warn(f"{self.path}:{number}: {cause}", MangleWarning, stacklevel=2)

    def _quoted(self, number: int, line: str, lines: Iterator[tuple[int, str]]) -> tuple[str, list[str]]:
        """Split a row that has quotes, which may hold line breaks."""
        if self._delimiter == SPACES:
            return line, split(line.lstrip(BOM), SPACES)
        taken = [line]

        def pieces() -> Iterator[str]:
            yield line.lstrip(BOM)
            for _, more in lines:
                taken.append(more)
                yield more

        try:
            fields = next(csv.reader(pieces(), delimiter=self._delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise self.error(number, f"a quoted field is not closed properly ({error})") from None
        return "".join(taken), fields

    def _other_batches(self, offset: int, first_line: int) -> Iterator[Rows]:
        """Read line by line. `Rows.stored` is a batch's lines, and the indices of those that hold data."""
        records, to_read = self._records(offset, first_line), self.columns_to_read
        columns = list(to_read.values())
        while True:
            lines: list[str] = []
            data, places, cells, size = [], [], [], 0
            for number, line, fields in records:
                if fields is not None:
                    data.append(len(lines))
                    places.append(number)
                    for k in columns:
                        cells.append(fields[k])
                lines.append(line)
                size += len(line)
                if size >= BATCH_BYTES or len(lines) == BATCH_ROWS:
                    break
            if not lines:
                return
            by_name = {
                name: TextCells(cells[k :: len(columns)], commas_may_group=self._commas_may_group)
                for k, name in enumerate(to_read)
            }
            yield Rows(self.with_masks(by_name), np.array(places, dtype=np.int64), (lines, data))

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        blocks = (self._extended(rows, annotate) for rows in self.batches())
        write_blocks(path, itertools.chain([self._encoded(self._new_head(added))], blocks))

    def _encoded(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogateescape")

    def _new_head(self, added: dict[str, type]) -> str:
        head, header = list(self._head), self._header
        cells = {header.names_line: list(added), header.units_line: ["-" * (self._delimiter == SPACES)] * len(added)}
        for n, more in (cells | {n: ["-" * len(name) for name in added] for n in header.rules}).items():
            if n is not None:
                mark = header.names_delimiter if n == header.names_line else None
                head[n] = _appended(head[n], "".join((mark or self._delimiter) + cell for cell in more))
        if (n := header.last_numbered_line) is not None:
            lines = (f"# {k:3d} {name}\n" for k, name in enumerate(added, len(self.names) + 1))
            head[n] = _appended(head[n], "") + "".join(lines)
        if header.is_ecsv:
            start = next((n for n, line in enumerate(head) if line.rstrip() == "# datatype:"), None)
            if start is None:
                raise InputError(self.path, None, "this ECSV header must list its columns one to a line")
            end = next(n for n in range(start + 1, len(head)) if not head[n].startswith(("# -", "#  ")))
            indent = head[start + 1].partition("-")[0]
            head[end:end] = [f"{indent}- {{name: {name}, datatype: {np.dtype(added[name])}}}\n" for name in added]
        return "".join(head)

    def _extended(self, rows: Rows, annotate: Annotator) -> OutputBlock:
        keep, columns = annotate(rows)
        if not isinstance(rows.stored, tuple):
            return rows.stored.extended(keep, columns, self._spelled)
        lines, data = rows.stored
        if columns:
            distinct = [np.unique(column, return_inverse=True) for column in columns]
            texts = [np.array(self._spelled(values), object)[places].tolist() for values, places in distinct]
            tails = map(self._delimiter.join, zip(itertools.repeat(""), *texts))
            for k, tail in zip(data, tails, strict=True):
                lines[k] = _appended(lines[k], tail)
        for row in np.flatnonzero(~keep).tolist():
            lines[data[row]] = ""
        return self._encoded("".join(lines))

    def _spelled(self, values: Any) -> list[str]:
        # Readers of plain text take 0 and 1 for numbers, but True and False for words.
        values = values.astype(int) if values.dtype == np.bool_ and not self._header.is_ecsv else values
        return [repr(value).replace(".", "," if self._decimal_comma else ".") for value in values.tolist()]


def _encoding(start: bytes) -> str:
    """Name an encoding that leaves a byte-order mark in the text, so that it is written back."""
    encoding = wide_encoding(start) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if start.startswith(b"\xff") else "-be")
    return encoding


def _within(lines: Iterator[str], size: int) -> Iterator[str]:
    for line in lines:
        yield line
        if (size := size - len(line)) < 0:
            return


def _appended(line: str, tail: str) -> str:
    body = line.rstrip("\r\n")
    return body + tail + (line[len(body) :] or "\n")
