"""What the next line of a mangle file should hold, and the layouts that can be told without a keyword."""

import re
from typing import Any

import numpy as np

from manglecore.coordinates.units import unit_letter
from manglecore.errors import MangleError
from manglecore.formats import limits
from manglecore.formats.mangle import scanner
from manglecore.formats.mangle.scanner import CIRCLE, EDGES, HEALPIX, RECTANGLE, REGION, SPOLYGON, UNKNOWN, VERTICES
from manglecore.formats.options import FORMAT_LETTERS, MANGLE_FORMATS, MangleOptions, ReadOptions
from manglecore.formats.text import lines
from manglecore.formats.text.lines import Block

_JUDGED_LINES = 50


def initial_states(given: ReadOptions) -> np.ndarray:
    options = given.options or MangleOptions()
    if given.format in MANGLE_FORMATS:
        options = options._replace(letter=FORMAT_LETTERS[1 + MANGLE_FORMATS.index(given.format)])
    if options.letter and options.letter not in list(FORMAT_LETTERS[1:]):
        raise MangleError(f"unknown input format {options.letter!r}; use one of {', '.join(FORMAT_LETTERS[1:])}")
    if not all(0 <= number <= limits.MAX_CAPS for number in (*options.counts, options.skip, options.end)):
        raise MangleError(f"counts, skip and end must be between 0 and {limits.MAX_CAPS:,}")
    states = np.zeros(1, scanner.STATE)
    state = states[0]
    format, counts = FORMAT_LETTERS.index(options.letter or " "), list(options.counts)
    state["format"], state["weight"], state["unit"] = format, 1.0, ord(unit_letter(given.unit or options.unit or "d"))
    state["points"] = ((counts.pop(0) if counts else 0) or 2) if format == EDGES else 1
    state["count"] = (counts[0] if counts and format > REGION else 0) or -1
    state["ra_scale"] = state["radius_scale"] = 1.0
    state["skip"], state["end"] = options.skip, options.end
    return states


def expectation(state: Any) -> tuple[int, str]:
    """Return the fewest numbers that the next line could hold, and a description of it."""
    format, count, points = int(state["format"]), int(state["count"]), int(state["points"])
    if format == CIRCLE:
        return 3 * max(count, 1), "ra, dec and radius" + (f" of {count} circles" if count > 1 else "")
    if format == RECTANGLE:
        return 4, "ra_min, ra_max, dec_min and dec_max"
    if format in (VERTICES, EDGES):
        each = f" of {points} points on each edge" if points > 1 else " of each vertex"
        is_fixed = count > 0 and not state["traced"]
        return 2 * points * (
            count if is_fixed else 1
        ), f"ra and dec{each}" + f", {2 * points * count} in all" * is_fixed
    if format == HEALPIX:
        return 1, "a weight"
    if format == SPOLYGON and not state["owed"]:
        return 2, "id, number of caps, weight and pixel"
    return (2, "") if format == UNKNOWN else (4, "a cap: x, y, z and cm")


def guessed_format(block: Block, line: int, skip: int, *, is_announced: bool) -> int:
    """Recognise spolygon, and an outline with a vertex to a row. `is_announced` if the file gave a count."""
    rows = []
    for i in range(line, min(line + _JUDGED_LINES, block.line_count)):
        words = lines.words_of(block.rest_of_line(i, block.ends[i] + 1 + skip))
        if words and all(map(lines.NUMBER_PATTERN.fullmatch, words[:2])):
            rows.append(words)
        elif i == line:
            return UNKNOWN
    first = rows[0]
    caps = next((row for row in rows[1:] if len(row) >= 4 and _is_axis(row[:3])), None)
    is_header = len(first) >= 2 and re.fullmatch(r"[-+]?[0-9]+ [0-9]+", " ".join(first[:2]))
    if len(first) == 4 and _is_axis(first[:3]):  # a cap whose header was not understood
        return UNKNOWN
    if is_header and (caps in rows[1:2] if first[1].strip("0") else caps or (is_announced and len(first) >= 5)):
        return SPOLYGON
    return VERTICES if len(rows) >= 3 and all(len(row) == 2 for row in rows) else UNKNOWN


def _is_axis(words: list[str]) -> bool:
    if not all(map(lines.NUMBER_PATTERN.fullmatch, words)):
        return False
    x, y, z = (float(word.lower().replace("d", "e")) for word in words)
    return abs(x * x + y * y + z * z - 1.0) < 0.01 or x == y == z == 0.0
