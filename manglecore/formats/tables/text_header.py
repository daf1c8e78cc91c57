"""Find the columns' names and units at the top of a text table, among its titles and comments."""

import csv
import re
from dataclasses import dataclass, field

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.tables.base import astropy_units, is_numeric
from manglecore.formats.tables.choice import NeededColumns, are_met
from manglecore.formats.tables.column_units import degrees_per, is_angle_unit, unbracketed, units_in_comment

SPACES = " "  # as a delimiter: any run of white space
# Commas come late because they may be decimal commas.
DELIMITERS = (";", "\t", "|", ",", SPACES)
BOM = "\ufeff"
COMMENT_MARKS = "#%"
BLANK_CHARACTERS = f' \t\r\n,;|"\x1a{BOM}'

_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_NAME = re.compile(r'"((?:[^"]|"")*)"|(\S+(?:\s+(?:\([^()]{0,40}\)|\[[^\[\]]{0,40}\])(?!\S))*)')
_TITLE_MARK = re.compile(r"^\s*[!/;*\\]+\s")  # what other programs start a comment with
_RULE = re.compile(r"[-=+|:\s,;#%]*")
_UNITS_LABEL = re.compile(r"\s*units?\s*[:=]?\s+|\s*units?\s*[:=]", re.IGNORECASE)
# As SExtractor writes it, "#   4 RAD  Radius  [arcmin]"; or "# Column 4: RAD (arcmin)".
_NUMBERED_COLUMN = re.compile(r"[#%]\s*(?:col(?:umn)?\s*)?\(?(\d{1,4})[:.)]?\s+([^\W\d][^\s:]*)(.*)", re.IGNORECASE)
_FINAL_BRACKETS = re.compile(r"\[([^\[\]]*)\]\s*$|\(([^()]*)\)\s*$")
_LONGEST_UNIT = 30


@dataclass
class TextHeader:
    """Lines are counted from 0."""

    names: list[str]
    delimiter: str
    body: int  # the first line after the header
    names_line: int | None = None  # None if no line lists the names
    names_delimiter: str | None = None  # if it is not that of the rows
    units_line: int | None = None
    rules: list[int] = field(default_factory=list)  # lines of dashes under the names
    last_numbered_line: int | None = None  # if each column is described on a line of its own
    units: dict[str, str] = field(default_factory=dict)
    stray_unit: tuple[int, str] | None = None
    is_ecsv: bool = False

    @property
    def has_names(self) -> bool:
        return self.names_line is not None or self.last_numbered_line is not None


def read_header(path: PathLike, texts: list[str], needs: NeededColumns) -> TextHeader:
    """Make sense of a file's first lines. A file that names no columns has the columns 1, 2, 3 and so on."""
    filled = [n for n, text in enumerate(texts) if text.strip(BLANK_CHARACTERS) and not is_comment(text)]
    is_ecsv = bool(texts) and texts[0].startswith("# %ECSV")
    numbered = _numbered_columns(texts, filled)
    header = (
        (numbered if numbered and are_met(needs, numbered.names) and _starts_with_data(texts, filled) else None)
        or _named_columns(path, texts, filled, needs, is_ecsv)
        or numbered
        or _guessed_columns(path, texts, filled, needs)
    )
    header.is_ecsv = is_ecsv
    if is_ecsv:
        header.units = astropy_units(path, [text[2:] for text in texts[1 : header.body] if text.startswith("# ")])
        return header
    if header.names_line is not None:
        _pass_units_and_rules(header, texts)
    _read_comments(header, texts[: next((n for n in filled if n >= header.body), len(texts))])
    return header


def is_comment(line: str) -> bool:
    return line.lstrip(f" \t{BOM}").startswith(tuple(COMMENT_MARKS))


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [bare or quoted for quoted, bare in _WORD.findall(text)]
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return text.split(delimiter)


def uncommented(text: str) -> str:
    return text.lstrip().lstrip(COMMENT_MARKS) if is_comment(text) else text


def _split_names(text: str, delimiter: str) -> list[str]:
    """Split a line of names. A unit in brackets stays with its name, even after a blank."""
    if delimiter == SPACES:
        return [bare or quoted for quoted, bare in _NAME.findall(_TITLE_MARK.sub("", uncommented(text)))]
    return [name.strip() for name in split(uncommented(text), delimiter)]


def _is_rule(text: str) -> bool:
    return bool(_RULE.fullmatch(text)) and ("---" in text or "===" in text)


def _units_row(text: str, delimiter: str) -> list[str] | None:
    """Return the cells of a row of units, or None if the line is something else."""
    text = uncommented(text)
    label = _UNITS_LABEL.match(text)
    cells = [cell.strip() for cell in split(text[label.end() if label else 0 :], delimiter)]
    if any(is_numeric(cell) or len(cell) > _LONGEST_UNIT for cell in cells):
        return None
    # Between blanks, a sentence could pass for a row.
    is_prose = delimiter == SPACES and any(cell.lower() in ("in", "are", "is") or cell.endswith(":") for cell in cells)
    return cells if any(map(is_angle_unit, cells)) and not is_prose else None


def _starts_with_data(texts: list[str], filled: list[int]) -> bool:
    return not filled or any(map(is_numeric, re.split(r"[\s,;|]+", texts[filled[0]])))


def _numbered_columns(texts: list[str], filled: list[int]) -> TextHeader | None:
    """Read a header that gives each column a line. A gap in the numbers is the rest of an array."""
    names: list[str] = []
    units, last = {}, 0
    for n, text in enumerate(texts[: filled[0] if filled else None]):
        line = _NUMBERED_COLUMN.fullmatch(text.strip())
        if not line or int(line[1]) <= len(names) or (not names and int(line[1]) != 1):
            continue
        names = [*_padded(names, int(line[1]) - 1), line[2]]
        unit = _FINAL_BRACKETS.search(line[3])
        if unit and (unit[1] is not None or is_angle_unit(unit[2])):
            units[line[2]] = unit[1] or unit[2] or ""
        last = n
    if len(names) < 2:
        return None
    row = texts[filled[0]] if filled else ""
    delimiter = next((mark for mark in DELIMITERS if len(split(row, mark)) >= len(names)), SPACES)
    names = _padded(names, len(split(row, delimiter)))
    return TextHeader(names, delimiter, last + 1, last_numbered_line=last, units=units)


def _padded(names: list[str], count: int) -> list[str]:
    return names + [f"{names[-1]}_{k + 1}" for k in range(count - len(names))]


def _named_columns(
    path: PathLike, texts: list[str], filled: list[int], needs: NeededColumns, is_ecsv: bool
) -> TextHeader | None:
    """Look for the line that names the wanted columns. It may be a comment, and may follow a title."""
    if _needs_no_name(needs):
        return None
    found = []
    for n, text in enumerate(texts):
        folded = text.casefold()
        if not all(any(all(key in folded for key in choice) for choice in choices) for choices in needs):
            continue
        for delimiter in () if is_ecsv and is_comment(text) else DELIMITERS:
            names = _split_names(text, delimiter)
            if text.startswith("%") and not are_met(needs, names):  # the sign may be part of a name
                names = [f"%{name}" for name in names[:1]] + names[1:]
            if are_met(needs, names):
                later = (texts[m] for m in filled if m > n)
                following = next((row for row in later if not (_is_rule(row) or _units_row(row, delimiter))), None)
                mark = delimiter if following is None else _delimiter_of_row(following, delimiter, len(names))
                # Prefer a line that fits the rows, is no comment and is no sentence; of comments, the last.
                speaks_of_units = units_in_comment(text, names)[0] != {} and "in" in names
                is_prose = mark != delimiter, delimiter == SPACES, speaks_of_units
                rank = mark is None, is_comment(text), is_prose, -n if is_comment(text) else n
                found.append((rank, n, mark or delimiter, delimiter, names))
                break
        if found and found[-1][0][:2] == (False, False):
            break
    if not found:
        return None
    _, n, delimiter, names_delimiter, names = min(found)
    for earlier in filled:
        if (
            earlier < n
            and len(row := split(texts[earlier], delimiter)) == len(names)
            and sum(map(is_numeric, row)) >= 2
        ):
            raise InputError(path, earlier + 1, f"this looks like data, but the columns are named on line {n + 1}")
    return TextHeader(names, delimiter, n + 1, names_line=n, names_delimiter=names_delimiter)


def _needs_no_name(needs: NeededColumns) -> bool:
    return all(frozenset() in choices for choices in needs)


def _delimiter_of_row(row: str, of_names: str, count: int) -> str | None:
    """Return what parts a row into `count` cells with a number among them: that of the names, unless it lacks that."""
    for mark in DELIMITERS if len(split(row, of_names)) == 1 else [of_names]:
        if len(cells := split(row, mark)) == count and any(map(is_numeric, cells)):
            return mark
    return None


def _guessed_columns(path: PathLike, texts: list[str], filled: list[int], needs: NeededColumns) -> TextHeader:
    """Number the columns, or take the names that there are so that the missing one can be reported."""
    if not filled:
        raise InputError(path, None, "the file has no rows and no column names")
    sample = filled[:20]
    delimiter = next((mark for mark in DELIMITERS if mark in texts[sample[-1]]), SPACES)
    rows = [split(texts[n], delimiter) for n in sample]
    first = next((k for k, row in enumerate(rows) if sum(map(is_numeric, row)) >= 2), min(1, len(rows)))
    line = sample[first - 1] if first else filled[0] - 1
    while (
        line > 0
        and (_is_rule(texts[line]) or _units_row(texts[line], delimiter))
        and texts[line - 1].strip(BLANK_CHARACTERS)
    ):
        line -= 1
    names = _split_names(texts[line], delimiter) if line >= 0 else []
    row = rows[min(first, len(rows) - 1)]
    # A title whose words are not one to a column cannot name them, but need not if they are asked for by number.
    is_title = _needs_no_name(needs) and first < len(rows) and not any(map(is_numeric, names))
    if len(names) == len(row) or (first and not is_title):
        return TextHeader(names, delimiter, line + 1, names_line=line)
    return TextHeader([str(k + 1) for k in range(len(row))], delimiter, sample[first])


def _pass_units_and_rules(header: TextHeader, texts: list[str]) -> None:
    """Take into the header a row of units and rows of dashes, under the names. The units may be a comment above."""
    for n in range(header.body, len(texts)):
        units = _units_row(texts[n], header.delimiter) if header.units_line is None else None
        if _is_rule(texts[n]) and not is_comment(texts[n]):
            header.rules.append(n)
        elif units and len(units) == len(header.names):
            header.units_line = n
            header.units = dict(zip(header.names, units, strict=True))
        elif texts[n].strip(BLANK_CHARACTERS) and not is_comment(texts[n]):
            break
        else:
            continue
        header.body = n + 1


def _read_comments(header: TextHeader, texts: list[str]) -> None:
    """Take the units that titles and comments give to columns that have none yet."""
    for n, text in enumerate(texts):
        if n in (header.names_line, header.units_line):
            continue
        found, stray = units_in_comment(uncommented(text), header.names)
        rows = (_units_row(text, mark) for mark in (header.delimiter, ",", SPACES) if stray or not found)
        fitting = (row for row in rows if row and len(row) == len(header.names))
        if row := next((row for row in fitting if sum(map(is_angle_unit, row)) >= 2), None):
            found, stray = dict(zip(header.names, row, strict=True)), None
        for name, unit in found.items():
            earlier = unbracketed(header.units.get(name, ""))
            if not earlier and not re.search(r"[)\]]$", name):
                header.units[name] = unit
        if stray and degrees_per(stray) != 1.0 and not header.stray_unit:
            header.stray_unit = n + 1, stray
