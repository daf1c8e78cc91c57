"""Stream a catalogue in text: CSV and its kin, ECSV, or columns between spaces. Lines are copied as they are."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.io.output import write_blocks
from manglecore.formats.io.sources import wide_encoding
from manglecore.formats.tables.base import (
    BATCH_BYTES,
    BATCH_ROWS,
    Annotator,
    Batch,
    Catalogue,
    astropy_units,
    bare_name,
    is_numeric,
    opened,
)

LONGEST_LINE = 1 << 20
HEAD_LINES = 10_000  # the column names are looked for this far; ECSV takes a line or more for each column
SPACES = " "  # as a delimiter: any run of white space
# Commas come late because they may be decimal commas.
DELIMITERS = (";", "\t", "|", ",", SPACES)

_BOM = "\ufeff"
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")
_BLANK = f' \t\r\n,;|"\x1a{_BOM}'


class TextCatalogue(Catalogue):
    """A file with no row of names has the columns 1, 2, 3, ...; `defaults` says which to use for a missing name."""

    def __init__(self, path: PathLike, wanted: Sequence[str], defaults: dict[str, int]) -> None:
        self.path = path
        with opened(path) as stream:
            self._encoding = _encoding(stream.read(256))
        with closing(self._lines()) as lines:
            head = list(itertools.islice(_within(lines, BATCH_BYTES), HEAD_LINES))
        texts = [line.lstrip(_BOM).strip("\r\n") for line in head]
        filled = [n for n, text in enumerate(texts) if text.strip(_BLANK) and not _is_comment(text)]
        if any("\0" in text for text in texts):
            raise InputError(path, None, "this is not a FITS, Parquet or text catalogue")
        self._ecsv = bool(texts) and texts[0].startswith("# %ECSV")
        self._titled = self._find_names(texts, filled, wanted)
        if not self._titled:
            self._guess_columns(texts, filled)
        self._head = head[: self._body]
        comments = [text[2:] for text in texts[1 : self._body] if text.startswith("# ")]
        self.units = astropy_units(path, comments) if self._ecsv else {}
        numbered = {} if self._titled else {name: str(defaults[name]) for name in wanted if name in defaults}
        places = self.find([numbered.get(name, name) for name in wanted])
        self.wanted = {name: places[numbered.get(name, name)] for name in wanted}
        if numbered:
            taken = " and ".join(f"column {number} as {name}" for name, number in numbered.items())
            warnings.warn(f"{path} does not name its columns: taking {taken}", MangleWarning, stacklevel=2)
        body = "\n".join(texts[self._body :])
        self._decimal_comma = self._delimiter == ";" and bool(re.search(r"\d,\d", body)) and "." not in body

    def _find_names(self, texts: list[str], filled: list[int], wanted: Sequence[str]) -> bool:
        """Look for the line that names the wanted columns. It may be a comment, and may follow a title."""
        if all(name.isdigit() for name in wanted):
            return False
        found, keys = [], {bare_name(name) for name in wanted}
        for n, text in enumerate(texts):
            if not all(key in text.casefold() for key in keys) or (self._ecsv and _is_comment(text)):
                continue
            following = next((texts[m] for m in filled if m > n), None)
            for delimiter in DELIMITERS:
                names = _split(text.lstrip().lstrip("#") if _is_comment(text) else text, delimiter)
                if keys <= set(map(bare_name, names)):
                    row = _split(following or "", delimiter)
                    fits = following is None or (len(row) == len(names) and any(map(is_numeric, row)))
                    # Prose has spaces too. Of the comments that fit, the last is the nearest to the rows.
                    rank = not fits, _is_comment(text), delimiter == SPACES, -n if _is_comment(text) else n
                    found.append((rank, n, delimiter, names))
                    break
            if found and found[-1][0][:2] == (False, False):
                break
        if not found:
            return False
        _, n, self._delimiter, names = min(found)
        self.names, self._body = [name.strip() for name in names], n + 1
        for earlier in filled:
            row = _split(texts[earlier], self._delimiter)
            if earlier < n and len(row) == len(names) and sum(map(is_numeric, row)) >= 2:
                raise self.fault(earlier + 1, f"this looks like data, but the columns are named on line {self._body}")
        return True

    def _guess_columns(self, texts: list[str], filled: list[int]) -> None:
        """Number the columns, or take the names that there are so that the missing one can be reported."""
        if not filled:
            raise InputError(self.path, None, "the file has no rows and no column names")
        sample = [texts[n] for n in filled[:20]]
        self._delimiter = next((mark for mark in DELIMITERS if mark in sample[-1]), SPACES)
        rows = [_split(text, self._delimiter) for text in sample]
        first = next((k for k, row in enumerate(rows) if sum(map(is_numeric, row)) >= 2), min(1, len(rows)))
        commented = _split(texts[filled[0] - 1].lstrip("# "), self._delimiter) if filled[0] else []
        if first:
            self._titled, self._body = True, filled[first - 1] + 1
            self.names = [name.strip() for name in rows[first - 1]]
        elif len(commented) == len(rows[0]):
            self._titled, self._body = True, filled[0]
            self.names = [name.strip() for name in commented]
        else:
            self.names, self._body = [str(k + 1) for k in range(len(rows[0]))], filled[0]

    def find(self, wanted: Sequence[str]) -> dict[str, int]:
        """Also take a column by its number."""
        numbers = {name: int(name) - 1 for name in wanted if name.isdecimal() and 0 < int(name) <= len(self.names)}
        return numbers | super().find([name for name in wanted if name not in numbers])

    def numbers(self, batch: Batch, name: str) -> Floats:
        if self._delimiter != ";":
            clear = np.array([not _THOUSANDS.fullmatch(cell) for cell in batch.cells[name]], dtype=np.bool_)
            self.require(batch, name, clear, "written with a point, since its comma might mark thousands")
        return super().numbers(batch, name)

    def fault(self, place: int, cause: str) -> InputError:
        return InputError(self.path, place, cause)

    def _lines(self) -> Any:
        with opened(self.path) as stream:
            # Bytes that are not UTF-8 come back out as they went in, whatever their code page.
            text = io.TextIOWrapper(stream, self._encoding, "surrogateescape", newline="")
            try:
                for number in itertools.count(1):
                    if not (line := text.readline(LONGEST_LINE)):
                        return
                    if len(line) == LONGEST_LINE:
                        raise self.fault(number, f"the line is longer than {LONGEST_LINE} characters")
                    yield line
            except UnicodeError:
                raise InputError(self.path, None, f"the file is not valid {self._encoding}") from None

    def _records(self) -> Iterator[tuple[int, str, list[str] | None]]:
        """Yield the line number, text and fields of each row after the head. Comments and blanks have no fields."""
        lines = enumerate(itertools.islice(self._lines(), self._body, None), self._body + 1)
        mark, width, warned = None if self._delimiter == SPACES else self._delimiter, len(self.names), False
        for number, line in lines:
            if not (text := line.strip(_BLANK)):
                yield number, line, None
                continue
            if text[0] == "#" and _is_comment(line):
                row = _split(line.lstrip().lstrip("#"), self._delimiter)
                if not warned and len(row) == width and all(is_numeric(row[k]) for k in self.wanted.values()):
                    warned, cause = True, "a row that starts with # is taken for a comment"
                    warnings.warn(f"{self.path}:{number}: {cause}", MangleWarning, stacklevel=2)
                yield number, line, None
                continue
            if '"' in line:
                line, fields = self._quoted(number, line, lines)
            else:
                fields = (line if number > 1 else line.lstrip(_BOM)).split(mark)
            if len(fields) != width and (mark or self._titled or len(fields) <= max(self.wanted.values())):
                raise self.fault(number, f"there are {width} columns, but this row has {len(fields)} fields")
            yield number, line, fields

    def _quoted(self, number: int, line: str, lines: Iterator[tuple[int, str]]) -> tuple[str, list[str]]:
        """Split a row that has quotes, which may hold line breaks."""
        if self._delimiter == SPACES:
            return line, _split(line.lstrip(_BOM), SPACES)
        taken = [line]

        def pieces() -> Iterator[str]:
            yield line.lstrip(_BOM)
            for _, more in lines:
                taken.append(more)
                yield more

        try:
            fields = next(csv.reader(pieces(), delimiter=self._delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise self.fault(number, f"a quoted field is not closed properly ({error})") from None
        return "".join(taken), fields

    def batches(self) -> Iterator[Batch]:
        """The rows of a batch are its lines, and the indices of those that hold data."""
        records, columns = self._records(), list(self.wanted.values())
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
            by_name: dict[str, Any] = {name: cells[k :: len(columns)] for k, name in enumerate(self.wanted)}
            yield Batch(by_name, np.array(places, dtype=np.int64), (lines, data))

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        texts = itertools.chain([self._new_head(added)], (self._extended(b, annotate) for b in self.batches()))
        write_blocks(path, (text.encode(self._encoding, "surrogateescape") for text in texts))

    def _new_head(self, added: dict[str, type]) -> str:
        head = list(self._head)
        if self._titled:
            head[-1] = _appended(head[-1], "".join(self._delimiter + name for name in added))
        if self._ecsv:
            start = next((n for n, line in enumerate(head) if line.rstrip() == "# datatype:"), None)
            if start is None:
                raise InputError(self.path, None, "this ECSV header must list its columns one to a line")
            end = next(n for n in range(start + 1, len(head)) if not head[n].startswith(("# -", "#  ")))
            indent = head[start + 1].partition("-")[0]
            head[end:end] = [f"{indent}- {{name: {name}, datatype: {np.dtype(added[name])}}}\n" for name in added]
        return "".join(head)

    def _extended(self, batch: Batch, annotate: Annotator) -> str:
        lines, data = batch.rows
        keep, columns = annotate(batch)
        if columns:
            texts = [self._printed(column) for column in columns]
            tails = map(self._delimiter.join, zip(itertools.repeat(""), *texts))
            for k, tail in zip(data, tails, strict=True):
                lines[k] = _appended(lines[k], tail)
        for row in np.flatnonzero(~keep).tolist():
            lines[data[row]] = ""
        return "".join(lines)

    def _printed(self, column: Any) -> list[str]:
        values, places = np.unique(column, return_inverse=True)
        # Readers of plain text take 0 and 1 for numbers, but True and False for words.
        values = values.astype(int) if values.dtype == np.bool_ and not self._ecsv else values
        texts = [repr(value).replace(".", "," if self._decimal_comma else ".") for value in values.tolist()]
        return list(np.array(texts, dtype=object)[places])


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


def _is_comment(line: str) -> bool:
    return line.lstrip(f" \t{_BOM}").startswith("#")


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [bare or quoted for quoted, bare in _WORD.findall(text)]
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return text.split(delimiter)


def _appended(line: str, tail: str) -> str:
    body = line.rstrip("\r\n")
    return body + tail + (line[len(body) :] or "\n")
