"""Blocks of lines for the compiled readers, and what to say of a line that they cannot read."""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bytes, Ints
from manglecore.errors import InputError, MangleWarning
from manglecore.formats import limits
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.text import fields
from manglecore.spelling import NUMBER_PATTERN

# A spreadsheet writes #DIV/0! for a number that it lacks. Its # is swapped for a sign that starts no comment.
_FAILED_CELL, _NOT_HASH = re.compile(rb"#(?=N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"), "\x7f"
NOT_FINITE_PATTERN = re.compile(rf"[-+]?(?:nan|inf|infinity)|n/?a|null|{_NOT_HASH}.*", re.IGNORECASE)
_WORD = re.compile(r'[^\s,;|"]+')
_NUMERIC = re.compile(rf"{NUMBER_PATTERN.pattern}(?::[\d.]+)*", re.ASCII)
_RA_TITLE, _DEC_TITLE = (re.compile(rf"(?i)_?(?:{name})(?:min|max|j2000|[\W\d_].*)?") for name in ("ra|az", "dec?|el"))
MISPLACED = "these titles do not match the order in which the columns are read, with right ascension first"
_SHOWN_LENGTH = 40
_JUDGED_LENGTH = 2000  # enough of a line to tell prose from data


class Block(NamedTuple):
    text: Bytes
    ends: Ints  # line i is text[ends[i] + 1 : ends[i + 1]]
    first_line: int  # in the file, from 1
    has_comments: bool

    @property
    def line_count(self) -> int:
        return len(self.ends) - 1

    def rest_of_line(self, line: int, place: int = 0) -> str:
        """Return the start of a line of this block, or of what follows `place` in it."""
        start = max(place, self.ends[line] + 1)
        return self.text[start : min(self.ends[line + 1], start + _JUDGED_LENGTH)].tobytes().decode("latin-1")


def blocks_of(source: OpenFile) -> Iterator[Block]:
    first_line = 1
    for data in plain_lines(source):
        has_comments = b"#" in data
        text = np.frombuffer(bytearray(_FAILED_CELL.sub(_NOT_HASH.encode(), data) if has_comments else data), np.uint8)
        block = Block(text, np.append(-1, np.flatnonzero(text == ord("\n"))), first_line, has_comments)
        first_line += block.line_count
        if first_line > limits.MAX_LINES:
            raise InputError(source.name, None, f"has more than {limits.MAX_LINES:,} lines, the limit")
        yield block


def words_of(line: str) -> list[str]:
    return _WORD.findall(line.partition("#")[0])


def is_numeric(word: str) -> bool:
    return bool(_NUMERIC.fullmatch(word) or NOT_FINITE_PATTERN.fullmatch(word))


def looks_like_data(words: list[str], least: int) -> bool:
    """Say whether a line is nearer to a row of `least` numbers than to a sentence or a row of titles."""
    run = longest = 0
    for word in words:
        run = run + 1 if is_numeric(word) else 0
        longest = max(longest, run)
    numbers = sum(map(is_numeric, words))
    return longest >= max(least, 2) or (2 * numbers > len(words) and numbers >= least - 1)


def is_text(words: list[str], least: int) -> bool:
    """Say whether a line that is not a row of `least` numbers is a title or a sentence, and not a damaged row."""
    if not words or is_numeric(words[0]):
        return len(words) > max(least, 2) and not any(map(is_numeric, words[1:3]))  # "3 fields seen in 1999"
    if NUMBER_PATTERN.match(words[0]):  # "2dF fields", or a typing error
        return len(words) > 1 and not any(map(is_numeric, words[1 : least + 1]))
    return not (len(words) == least > 1 and all(map(is_numeric, words[1:])))  # a word in the place of a number


def misplaces_columns(block: Block, line: int, dec_column: int) -> bool:
    """Say whether a line is a row of titles that puts right ascension and declination elsewhere than they are read."""
    titles = words_of(block.rest_of_line(line))
    if line + 1 == block.line_count or len(titles) != len(words_of(block.rest_of_line(line + 1))):
        return False
    ra, dec = ([i for i, title in enumerate(titles) if pattern.fullmatch(title)] for pattern in (_RA_TITLE, _DEC_TITLE))
    return bool(ra and dec) and (ra[0], dec[0]) != (0, dec_column)


def shown(text: str) -> str:
    """Quote a piece of a file in a message."""
    text = text.strip().replace(_NOT_HASH, "#")
    return repr(text if len(text) <= _SHOWN_LENGTH else text[:_SHOWN_LENGTH] + "...")


def why_field_is_bad(reason: int, rest: str, count: int, expected: str) -> str:
    """Explain why `read_fields` stopped, after `count` numbers, at the text `rest`."""
    word = next(iter(words_of(rest)), "")
    if reason == fields.EMPTY_CELL:
        return f"column {count + 1} is empty; expected {expected}"
    if reason == fields.NOT_FINITE or NOT_FINITE_PATTERN.fullmatch(word):
        return f"{shown(word)} is not a finite number"
    if reason == fields.BEYOND_POLE:
        return f"the declination {shown(word)} is beyond 90 degrees; check the unit and the order of the columns"
    if reason == fields.AMBIGUOUS_COMMA:
        return f"a comma near {shown(rest)} may be a decimal mark or part two numbers; write decimals with a point"
    if reason == fields.BAD_SEXAGESIMAL:
        return f"{shown(rest)} does not start with a sexagesimal angle, such as 12 30 15.5 (hours) or -00:30:00"
    if re.match(r"[-+]?\d+(:\d|h\d|d\d+m)", word):
        return (
            f"{shown(word)} is sexagesimal, in hours or in degrees; if right ascensions are in hours, set the unit to h"
        )
    if reason in (fields.MALFORMED, fields.WORD):
        culprit = word if reason == fields.WORD else re.split(r"[;\s]", rest)[0]
        return f"{shown(culprit)} is not a number; expected {expected}"
    return f"expected {expected}, but found {count} number{'s' * (count != 1)}"


class FileWarnings:
    """Gathers a file's warnings, so that each kind is given once, with its first line and its count."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.found: dict[str, tuple[int, int]] = {}  # for each cause, the first line and the count
        self._first_causes: dict[str, str] = {}

    def add(self, line: int, cause: str, count: int = 1, kind: str | None = None) -> None:
        """Note a warning. Causes that quote a value are told apart by their `kind`, and only the first is given."""
        cause = self._first_causes.setdefault(kind, cause) if kind else cause
        first, earlier = self.found.get(cause, (line, 0))
        self.found[cause] = (first, earlier + count)

    def add_all(self, lines: np.ndarray, cause: str, kind: str | None = None) -> None:
        if len(lines):
            self.add(int(lines[0]), cause, len(lines), kind)

    def located(self, line: int, cause: str) -> InputError:
        return InputError(self.name, line, cause)

    def warn(self) -> None:
        for cause, (line, count) in self.found.items():
            others = f" (and {count - 1} more like it)" if count > 1 else ""
            warnings.warn(f"{self.located(line, cause)}{others}", MangleWarning, stacklevel=2)
