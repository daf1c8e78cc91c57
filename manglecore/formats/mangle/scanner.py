"""The lines of mangle's formats that come by the million, read in compiled code: headers, caps and rows of angles.

The scanner stops at any other line and says why. The module `read` deals with that line, and starts it again.
"""

import math
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bytes, Floats, Ints, Records
from manglecore._runtime.jit import inner, kernel
from manglecore.formats.limits import MAX_CAPS, MAX_LINE_LENGTH, MAX_VERTICES
from manglecore.formats.text.decimals import COMMA, LOWER_CASE, byte_at, decimal_at, integer_at, is_digit
from manglecore.formats.text.fields import (
    AMBIGUOUS_COMMA,
    AZIMUTH,
    BLANK,
    BRACKET,
    COLON,
    ELEVATION,
    ENOUGH,
    HASH,
    LINE_END,
    NUMBER,
    RADIANS,
    RADIUS,
    SPACE,
    WORD,
    after_blanks,
    class_at,
    ends_field,
    has_decimal_commas,
    layout_of,
    read_fields,
)

KEYWORDS = ("", "polygon", "spolygon", "Region", "circle", "vertices", "edges", "rectangle", "healpix_weight")
UNKNOWN, POLYGON, SPOLYGON, REGION, CIRCLE, VERTICES, EDGES, RECTANGLE, HEALPIX = range(len(KEYWORDS))

# Why the scanner stopped, beyond the reasons of `read_fields`.
DONE, WORDY_HEADER, BAD_HEADER, NO_FORMAT, SURPLUS, UNFINISHED, TOO_MANY, AMBIGUOUS_GAP = range(16, 24)

STATE = np.dtype(
    [
        ("id", "i8"),
        ("weight", "f8"),
        *((name, "i8") for name in ("format", "pixel", "unit", "skip", "end")),
        ("count", "i8"),  # of caps, circles, vertices or edges in a shape; -1 for as many as its line holds
        ("points", "i8"),  # on each edge
        ("traced", "i8"),  # the header gives a midpoint, so the lines are one polygon's boundaries, as mangle writes
        ("owed", "i8"),  # caps, traced vertices or HEALPix weights that have yet to come
        ("in_rows", "i8"),  # the last shape is an outline given a vertex to a row, which may go on
        ("gap", "i8"),  # blank lines, or lines of text, since its last vertex
        ("spacing", "i8"),  # the least gap between its vertices: 1 in a file that is double spaced
        ("remark", "i8"),  # a comment in words has come since its last vertex
        ("remark_line", "i8"),  # the first at which an outline went on after such a comment
        ("label", "i8"),  # a hash of the word after its last vertex, and the number of rows that have had that word
        ("label_run", "i8"),
        ("label_line", "i8"),  # the first at which that word changed; -1 once it has changed too soon to name outlines
        ("last_row", "i8"),  # the line of the last row of angles
        ("ra_scale", "f8"),  # by which to multiply these columns, if their titles give them units of their own
        ("radius_scale", "f8"),
        ("hollow", "i8"),  # how many headers announced outlines of no vertices
        ("shapes", "i8"),  # rows of output in use
        ("values", "i8"),
        ("found", "i8"),  # how many numbers the line at which the scanner stopped had, and where they ended
        ("place", "i8"),
    ]
)
SHAPE = np.dtype(
    [
        ("id", "i8"),
        ("weight", "f8"),
        ("size", "i8"),  # how many values it has
        ("line", "i4"),
        ("pixel", "i4"),
        ("points", "i4"),  # on each edge; for a HEALPix pixel, how many there are on the sky
        ("format", "i1"),
        *((name, "?") for name in ("radians", "reversed", "traced", "continues", "counted")),
    ],
    align=True,
)


def _code(word: str) -> int:
    """Pack a word as `_word_at` does: its length in the top byte, and its first seven letters below."""
    return int.from_bytes(word.encode()[:7], "big") + (len(word) << 56)


KEYWORD_CODES = np.array([_code(word) for word in KEYWORDS[:HEALPIX]])
REVERSE = _code("r")

# The slots of a header, the labels that name them, and the order in which unlabelled numbers fill them.
ID, COUNT, WEIGHT, PIXEL, POINTS, UNUSED, MIDPOINT = range(7)
_LABELS = {
    COUNT: ("cap", "caps", "circle", "circles", "vertices", "edges"),
    WEIGHT: ("weight",),
    PIXEL: ("pixel",),
    POINTS: ("points/edge",),
    UNUSED: ("str", "holes"),
    MIDPOINT: ("mid",),
}
MAX_HEADER_NUMBERS = 16  # the longest that mangle writes has ten, with a sexagesimal midpoint
LABELS = np.array([(_code(word), slot) for slot, words in _LABELS.items() for word in words])
SLOTS = np.array([(ID, COUNT, WEIGHT, PIXEL, UNUSED)] * HEALPIX)
SLOTS[EDGES], SLOTS[REGION] = (ID, POINTS, COUNT, WEIGHT, UNUSED), (ID, COUNT, UNUSED, UNUSED, UNUSED)

NUMBERS = layout_of(NUMBER)
CIRCLES = layout_of(AZIMUTH, ELEVATION, RADIUS)
POSITIONS = layout_of(AZIMUTH, ELEVATION)
LIMITS = layout_of(AZIMUTH, AZIMUTH, ELEVATION, ELEVATION)
LETTER_A, LETTER_Z = b"az"
FEWEST_VERTICES = 3


@kernel
def scan(
    text: Bytes, ends: Ints, line: int, first_line: int, states: Records, shapes: Records, values: Floats
) -> tuple[int, int]:
    """Read lines from `line` on into `shapes` and `values`. Return the line at which that stopped, and why."""
    state = states[0]
    for i in range(line, len(ends) - 1):
        start, stop = ends[i] + 1, ends[i + 1]
        if 0 < state.end < stop - start:
            stop = start + state.end
            text[stop] = HASH
        first = after_blanks(text, start, stop)
        state.found, state.place = 0, first
        code, after = _word_at(text, first, stop) if _is_letter(byte_at(text, first)) else (0, first)
        keyword = UNKNOWN
        if code:
            for candidate in range(POLYGON, HEALPIX):
                if code == KEYWORD_CODES[candidate]:
                    keyword = candidate
        if first == stop or byte_at(text, first) == HASH:
            state.gap += first == stop
            state.remark |= first < stop and _is_letter(byte_at(text, after_blanks(text, first + 1, stop)))
            continue
        if keyword == UNKNOWN and state.format <= REGION and state.owed > 0:
            reason = _read_cap(text, start, stop, state, shapes, values)
        elif keyword != UNKNOWN:
            reason = _read_header(text, after, stop, keyword, state, shapes, first_line + i)
        elif code and state.skip and _is_setting(code):
            reason = WORD
        elif state.format == SPOLYGON and not code:
            reason = _read_header(text, min(start + state.skip, stop), stop, SPOLYGON, state, shapes, first_line + i)
        else:
            reason = _read_row(text, min(start + state.skip, stop), stop, state, shapes, values, first_line + i)
        if reason != DONE:
            return i, reason
    return len(ends) - 1, DONE


SETTING_CODES = np.array([_code(word) for word in ("unit", "units", "skip", "end", "pixelization", "healpix_weight")])


@inner
def _is_setting(code: int) -> bool:
    """Say whether a word starts a line that `skip` must not cut into."""
    found = False
    for i in range(len(SETTING_CODES)):
        found |= code == SETTING_CODES[i]
    return found


@inner
def _is_letter(character: int) -> bool:
    return LETTER_A <= character | LOWER_CASE <= LETTER_Z


@inner
def _ends_word(text: Bytes, i: int, stop: int) -> bool:
    return ends_field(text, i, stop) or class_at(text, i) == BRACKET or byte_at(text, i) == COLON


@inner
def _word_at(text: Bytes, start: int, stop: int) -> tuple[int, int]:
    """Return a word's length and first seven letters as one number, and where it ends."""
    code, i = 0, start
    while not _ends_word(text, i, stop):
        if i < start + 7:
            code = (code << 8) + byte_at(text, i)
        i += 1
    return code + (min(i - start, 127) << 56), i


@inner
def _next_word(text: Bytes, i: int, stop: int) -> int:
    while i < stop and byte_at(text, i) != HASH and _ends_word(text, i, stop):
        i += 1
    return i if byte_at(text, i) != HASH else stop


@inner
def _label_at(text: Bytes, start: int, stop: int) -> tuple[int, int]:
    """Return the slot that the word at `start` names, or -1, and where the word ends."""
    code, end = _word_at(text, start, stop)
    for i in range(len(LABELS)):
        if code == LABELS[i, 0]:
            return LABELS[i, 1], end
    return -1, end


@inner
def _read_header(text: Bytes, start: int, stop: int, keyword: int, state: Any, shapes: Records, line: int) -> int:
    """Read the numbers after a format's keyword: by their labels where they have them, and else by position."""
    identity, count, weight, pixel, points = 0, -1, 1.0, 0, 2
    position = filled = 0
    labelled = stray = wordy = traced = parted_by_blank = tight_comma = False
    i = _next_word(text, start, stop)
    while i < stop:
        state.place = i
        value, end = decimal_at(text, i, stop, False)
        if end + 1 < stop and byte_at(text, end) == COMMA and is_digit(byte_at(text, end + 1)):
            if has_decimal_commas(text, start, stop):
                value, end = decimal_at(text, i, stop, True)
            else:
                tight_comma = True
        if end == i or not _ends_word(text, end, stop):
            is_mistyped = end > i
            slot, end = _label_at(text, i, stop)
            if position == 0:
                return WORDY_HEADER
            if not labelled and (slot >= 0 or (not wordy and (is_mistyped or _is_nan_or_inf(text, i, stop)))):
                return BAD_HEADER
            traced |= slot == MIDPOINT
            stray |= labelled  # mangle can write a midpoint as nan
            wordy = True
            i = _next_word(text, end, stop)
            continue
        if wordy and not labelled:
            return WORDY_HEADER
        parted_by_blank |= position > 0 and byte_at(text, i - 1) == SPACE and class_at(text, i - 2) <= BLANK
        whole, is_whole = integer_at(text, i, end, value)
        i = _next_word(text, end, stop)
        slot, end = _label_at(text, i, stop) if i < stop and _is_letter(byte_at(text, i)) else (-1, i)
        if slot >= 0 and position > 0:
            labelled = True
            i = _next_word(text, end, stop)
        elif labelled:
            stray, slot = True, UNUSED
        else:
            slot = SLOTS[keyword, min(position, 4)]
            if slot == PIXEL and not is_whole:  # it is the area, in an old header
                slot = UNUSED
        position += 1
        if position > MAX_HEADER_NUMBERS:
            return BAD_HEADER
        traced |= slot == MIDPOINT
        if slot < UNUSED and (filled >> slot & 1 or not (math.isfinite(value) if slot == WEIGHT else is_whole)):
            return BAD_HEADER
        filled |= 1 << slot
        if slot == ID:
            identity = whole
        elif slot == WEIGHT:
            weight = value
        elif slot == PIXEL:
            pixel = whole
        elif slot == POINTS:
            points = whole
        elif slot == COUNT:
            count = whole
            if count < 0:
                return BAD_HEADER
    if tight_comma and parted_by_blank:
        return AMBIGUOUS_COMMA
    if position == 0 and keyword <= REGION:  # the keyword alone only names the format
        return WORDY_HEADER
    if (stray and not traced) or (keyword <= REGION and count < 0) or not (abs(float(pixel)) < 2**31 and points > 0):
        return BAD_HEADER
    if count > (MAX_VERTICES if keyword == VERTICES else MAX_CAPS) or points > MAX_CAPS:
        return TOO_MANY
    if state.owed > 0:
        return UNFINISHED
    is_outline = keyword == VERTICES or keyword == EDGES
    state.format, state.id, state.count, state.weight, state.pixel = keyword, identity, count, weight, pixel
    state.points, state.traced, state.in_rows = points if keyword == EDGES else 1, traced and is_outline, False
    state.owed = count if keyword <= REGION or state.traced else 0
    if keyword <= REGION or (count == 0 and not is_outline):
        _start_shape(state, shapes, line).format = POLYGON
    state.hollow += count == 0 and is_outline
    return DONE


@inner
def _start_shape(state: Any, shapes: Records, line: int) -> Any:
    shape = shapes[state.shapes]
    shape.id, shape.weight, shape.pixel, shape.line, shape.size = state.id, state.weight, state.pixel, line, 0
    shape.format, shape.points, shape.radians = state.format, state.points, state.unit == RADIANS
    shape.traced, shape.counted, shape.reversed, shape.continues = state.traced, state.count >= 0, False, False
    state.shapes += 1
    return shape


@inner
def _read_cap(text: Bytes, start: int, stop: int, state: Any, shapes: Records, values: Floats) -> int:
    count, reason, place = read_fields(text, start, stop, NUMBERS, state.unit, values, state.values, 4)
    if reason != ENOUGH:
        state.found, state.place = count, place
        return DONE if count == 0 and reason == LINE_END else reason
    shapes[state.shapes - 1].size += 4
    state.values += 4
    state.owed -= 1
    return DONE


@inner
def _read_row(text: Bytes, start: int, stop: int, state: Any, shapes: Records, values: Floats, line: int) -> int:
    """Read a line of angles, or a HEALPix weight."""
    is_outline = state.format == VERTICES or state.format == EDGES
    is_reversed = False
    if is_outline:
        code, after = _word_at(text, after_blanks(text, start, stop), stop)
        if code == REVERSE:
            is_reversed, start = True, _next_word(text, after, stop)
        layout, group, groups = POSITIONS, 2 * state.points, -1 if state.traced else state.count
    elif state.format == CIRCLE:
        layout, group, groups = CIRCLES, 3, state.count
    elif state.format == RECTANGLE:
        layout, group, groups = LIMITS, 4, 1
    else:
        layout, group, groups = NUMBERS, 1, 1
    wanted = group * groups if groups > 0 else MAX_LINE_LENGTH
    count, reason, place = read_fields(text, start, stop, layout, state.unit, values, state.values, wanted)
    state.found, state.place = count, place
    if count == 0:
        state.gap += reason == LINE_END
        return DONE if reason == LINE_END else reason
    if state.format == UNKNOWN:
        return NO_FORMAT
    if state.format <= REGION or state.count == 0 or (state.owed <= 0 and (state.traced or state.format == HEALPIX)):
        return SURPLUS
    if reason != ENOUGH and (groups > 0 or count % group or reason > WORD or _is_nan_or_inf(text, place, stop)):
        return reason
    if count > group * (MAX_VERTICES if is_outline else MAX_CAPS):
        return TOO_MANY
    is_vertex = state.format == VERTICES and count == 2 and not state.traced
    state.last_row = line
    if state.format != HEALPIX and (state.ra_scale != 1.0 or state.radius_scale != 1.0):
        _rescale(values, count, state)
    if is_vertex and state.in_rows:
        outline = shapes[state.shapes - 1]
        first, last = state.values - outline.size, state.values - 2
        could_end = outline.size >= 2 * FEWEST_VERTICES
        is_closed = could_end and values[first] == values[last] and values[first + 1] == values[last + 1]
        if not (is_closed and (state.gap or state.remark)):
            if could_end and state.gap > state.spacing:
                return AMBIGUOUS_GAP
            if could_end and state.remark and not state.remark_line:
                state.remark_line = line
            _note_label(text, place, stop, state, line)
            outline.size += 2
            state.values += 2
            state.spacing = state.gap if outline.size == 4 else min(state.spacing, state.gap)
            state.gap = state.remark = 0
            return DONE if outline.size <= 2 * MAX_VERTICES else TOO_MANY
    if is_vertex:
        state.label, state.label_run = _hash_of_word(text, place, stop), 1
    shape = _start_shape(state, shapes, line)
    shape.size, shape.reversed = count, is_reversed
    state.values += count
    state.in_rows, state.gap, state.remark = is_vertex, 0, 0
    if state.traced or state.format == HEALPIX:
        shape.continues = state.traced and state.owed < state.count
        state.id += state.format == HEALPIX
        state.owed -= count // group
    return DONE


@inner
def _rescale(values: Floats, count: int, state: Any) -> None:
    """Apply the units of single columns to the `count` values that were just read."""
    for i in range(count):
        if state.format == CIRCLE:
            is_ra, is_radius = i % 3 == 0, i % 3 == 2
        else:
            is_ra, is_radius = i < 2 if state.format == RECTANGLE else i % 2 == 0, False
        values[state.values + i] *= state.ra_scale if is_ra else state.radius_scale if is_radius else 1.0


@inner
def _hash_of_word(text: Bytes, start: int, stop: int) -> int:
    code, i = 0, _next_word(text, start, stop)
    while not ends_field(text, i, stop):
        code = (257 * code + byte_at(text, i)) % (2**53 - 111)  # a prime that leaves room for the product
        i += 1
    return code


@inner
def _note_label(text: Bytes, start: int, stop: int, state: Any, line: int) -> None:
    """Follow the column after a vertex. If it changes only every few rows, it may name the outlines."""
    label = _hash_of_word(text, start, stop)
    if label != state.label:
        state.label_line = -1 if state.label_run < FEWEST_VERTICES else state.label_line or line
        state.label, state.label_run = label, 0
    state.label_run += 1


NOT_FINITE_CODES = _code("nan"), _code("inf"), _code("infinity")
ALL_LOWER_CASE = int.from_bytes(bytes([LOWER_CASE] * 7), "big")


@inner
def _is_nan_or_inf(text: Bytes, start: int, stop: int) -> bool:
    if start >= stop:
        return False
    code = _word_at(text, start + (not _is_letter(byte_at(text, start))), stop)[0] | ALL_LOWER_CASE
    nan, inf, infinity = NOT_FINITE_CODES
    return code == nan | ALL_LOWER_CASE or code == inf | ALL_LOWER_CASE or code == infinity | ALL_LOWER_CASE
