"""Text files that are not polygons: configs, and columns of positions, radii or weights."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from manglecore._runtime.files import PathLike
from manglecore.coordinates.units import unit_letter
from manglecore.errors import InputError
from manglecore.formats import limits
from manglecore.formats.io.sources import decode, opened, whole, whole_lines

if TYPE_CHECKING:
    from manglecore._runtime.arrays import Floats, Ints

_COUNT_LINE = re.compile(r"\s*(\d{1,18})\s+(?:weights|polygons|points|positions|radii|rows)\W*")


def decoded(path: PathLike, limit: int = limits.MAX_SMALL_FILE_SIZE) -> str:
    """Return a small file's text, whatever its encoding, with every line ended by a line feed.

    A typographic minus before a digit, and a no-break space, become the plain signs.
    """
    with opened(path) as source:
        text = decode(whole(source.name, whole_lines(source), limit))
    return re.sub(r"\u2212|(?<!\w)\u2013(?=[\d.])", "-", text.replace("\ufeff", "").replace("\u00a0", " "))


def read_numbers(path: PathLike, columns: Sequence[str], unit: str = "d") -> "Floats":
    """Return the first numbers of each line, shape (lines, columns), with angles in degrees.

    Each column is an "azimuth", an "elevation", a "radius" or a plain "number". Under the unit "h" the first two
    are sexagesimal. Titles, comments and blank lines are skipped, and further columns are ignored.
    """
    return _read(path, columns, unit, len(columns))[0].reshape(-1, len(columns))


def read_ragged(path: PathLike, unit: str = "d") -> tuple["Floats", "Floats", "Ints"]:
    """Read lines of a position and any number of radii, in degrees.

    Return the positions, shape (lines, 2), all the radii, and where each line's radii start, then their total.
    """
    import numpy as np

    from manglecore._runtime.arrays import offsets_from_counts

    values, counts = _read(path, ("azimuth", "elevation"), unit, limits.MAX_LINE_LENGTH)
    places = offsets_from_counts(counts)[:-1, None] + np.arange(2)
    return values[places], np.delete(values, places), offsets_from_counts(counts - 2)


def _read(path: PathLike, columns: Sequence[str], unit: str, most: int) -> tuple["Floats", "Ints"]:
    import numpy as np

    from manglecore.formats.text import fields, lines

    roles = {"number": fields.NUMBER, "azimuth": fields.AZIMUTH, "elevation": fields.ELEVATION, "radius": fields.RADIUS}
    letter, least = unit_letter(unit), len(columns)
    layout = fields.layout_of(*(roles[column] for column in columns), then=fields.RADIUS)
    parts, row_counts, declared = [np.empty(0)], [np.empty(0, np.int64)], None
    with opened(path) as source:
        file_warnings = lines.FileWarnings(source.name)
        for block in lines.blocks_of(source):
            line, counts = 0, np.zeros(block.line_count, np.int64)
            values, used = np.empty(len(block.text) // 2 + 1), 0
            if block.first_line == 1 and (match := _COUNT_LINE.fullmatch(block.rest_of_line(0))):
                line, declared = 1, int(match[1])
            while True:
                line, stored, count, reason, place = fields.read_rows(
                    block.text, block.ends, line, layout, ord(letter), least, most, values[used:], counts
                )
                used += stored
                if line == block.line_count:
                    break
                words, rest = lines.words_of(block.rest_of_line(line)), block.rest_of_line(line, place)
                is_word = reason == fields.WORD and not lines.NOT_FINITE_PATTERN.fullmatch(
                    "".join(lines.words_of(rest)[:1])
                )
                if is_word and count >= least:
                    counts[line], used = count, used + count
                elif not lines.is_text(words, least):
                    cause = lines.why_field_is_bad(reason, rest, count, " and ".join(columns))
                    raise InputError(source.name, block.first_line + line, cause)
                elif lines.looks_like_data(words, least):
                    file_warnings.add(
                        block.first_line + line, "skipped a line that starts with a word but looks like data"
                    )
                elif columns[0] == "azimuth" and letter != "h" and lines.misplaces_columns(block, line, 1):
                    file_warnings.add(block.first_line + line, lines.MISPLACED)
                line += 1
            parts.append(values[:used].copy())
            row_counts.append(counts[counts > 0])
    values, counts = np.concatenate(parts), np.concatenate(row_counts)
    if declared not in (None, len(counts)):
        raise InputError(source.name, 1, f"announces {declared} rows but has {len(counts)}")
    file_warnings.warn()
    if letter == "r":
        is_angle = np.resize([column != "number" for column in columns], len(values))
        if np.abs(values[is_angle]).max(initial=0.0) > 1e300:
            raise InputError(source.name, None, "an angle is too large to be given in degrees")
        np.degrees(values, out=values, where=is_angle)
    return values, counts
