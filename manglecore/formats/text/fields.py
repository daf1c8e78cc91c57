"""Split a line into numbers and angles, in compiled code.

Fields are parted by blanks, commas, semicolons or bars, and may be quoted. A comma is a decimal mark on a line whose
fields are parted by semicolons, or by tabs if it has no decimal point.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Bytes, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.formats.text.decimals import COMMA, LOWER_CASE, MINUS, PLUS, POINT, ZERO, byte_at, decimal_at, is_digit
from manglecore.geometry.shapes import RADIAN_SLACK

TAB, SPACE, HASH, QUOTE, SEMICOLON, COLON = b'\t #";:'
RADIANS, DEGREES, ARCMINUTES, ARCSECONDS, SEXAGESIMAL = b"rdmsh"

# What a column holds. A layout packs the roles of up to 30 columns, two bits each, then how to go on.
NUMBER, AZIMUTH, ELEVATION, RADIUS = range(4)
REPEAT_ALL, REPEAT_LAST = 1, 2

# Why reading stopped. The first three are not errors.
ENOUGH, LINE_END, WORD, EMPTY_CELL, MALFORMED, AMBIGUOUS_COMMA, NOT_FINITE, BEYOND_POLE, BAD_SEXAGESIMAL = range(9)

# mangle lets an outline run on past 24 hours. Far more than that was meant as degrees.
MAX_HOURS = 48.0

OTHER, BLANK, SEPARATOR, BRACKET, MARK = range(5)
CLASSES = np.zeros(256, np.uint8)
for _class, _members in {BLANK: b' \t\n\r\f\v"', SEPARATOR: b",;|", BRACKET: b"()", MARK: b":hdms'\xb0"}.items():
    CLASSES[list(_members)] = _class


def layout_of(*roles: int, then: int | None = None) -> int:
    """Pack the roles of columns. Further columns have the role `then`, or else repeat them all."""
    packed = (*roles, REPEAT_ALL) if then is None else (*roles, then, REPEAT_LAST)
    return sum(role << 2 * i for i, role in enumerate(packed))


@inner
def class_at(text: Bytes, i: int) -> int:
    return np.int64(CLASSES[text[np.uint64(i)]])  # type: ignore[return-value]


@inner
def after_blanks(text: Bytes, i: int, stop: int) -> int:
    while i < stop and class_at(text, i) == BLANK:
        i += 1
    return i


@inner
def ends_field(text: Bytes, i: int, stop: int) -> bool:
    kind = class_at(text, i)
    return i >= stop or kind == BLANK or kind == SEPARATOR or byte_at(text, i) == HASH


@inner
def _starts_number(text: Bytes, i: int) -> bool:
    return is_digit(byte_at(text, i + (byte_at(text, i) == MINUS or byte_at(text, i) == PLUS)))


@inner
def has_decimal_commas(text: Bytes, start: int, stop: int) -> bool:
    tabs = points = False
    for i in range(start, stop):
        character = byte_at(text, i)
        if character == SEMICOLON:
            return True
        if character == HASH:
            break
        tabs |= character == TAB
        points |= character == POINT and is_digit(byte_at(text, i + 1))
    return tabs and not points


@inner
def read_fields(
    text: Bytes, start: int, stop: int, layout: int, unit: int, values: Floats, first: int, wanted: int
) -> tuple[int, int, int]:
    """Read up to `wanted` numbers into `values[first:]`. Return their count, why reading stopped, and where.

    Angles are left in radians if that is their unit, and otherwise become degrees.
    """
    count, roles, i = 0, layout, start
    comma_known = decimal_comma = tight_comma = parted_by_blanks = False
    while count < wanted:
        before = i
        i = after_blanks(text, i, stop)
        parted = count > 0 and i < stop and class_at(text, i) == SEPARATOR
        if parted:
            i = after_blanks(text, i + 1, stop)
        if i >= stop or byte_at(text, i) == HASH:
            return count, LINE_END, i
        if class_at(text, i) == SEPARATOR:
            rest = i
            while rest < stop and BLANK <= class_at(text, rest) <= SEPARATOR:
                rest += 1
            return count, LINE_END if rest == stop else EMPTY_CELL, i
        role = roles & 3
        if roles >> 2 != REPEAT_LAST:
            roles = layout if roles >> 2 == REPEAT_ALL else roles >> 2
        is_triple = unit == SEXAGESIMAL and (role == AZIMUTH or role == ELEVATION)
        while True:
            if is_triple:
                value, end = _sexagesimal_at(text, i, stop, decimal_comma)
            else:
                value, end = decimal_at(text, i, stop, decimal_comma)
            at_comma = end + 1 < stop and byte_at(text, end) == COMMA and is_digit(byte_at(text, end + 1))
            if comma_known or not at_comma:
                break
            comma_known, decimal_comma = True, has_decimal_commas(text, start, stop)
        if end == i:
            if _starts_number(text, i):
                return count, BAD_SEXAGESIMAL if is_triple else MALFORMED, i
            return count, WORD, i
        if not ends_field(text, end, stop) or (at_comma and decimal_comma):
            return count, MALFORMED, i
        # "10,5 20,5" may be two numbers or four; so may "10,5" in quotes.
        parted_by_blanks |= count > 0 and not parted and i > before
        tight_comma |= at_comma
        quoted = at_comma and i > start and byte_at(text, i - 1) == QUOTE
        if count + 1 == wanted and tight_comma:
            following = after_blanks(text, end, stop)
            parted_by_blanks |= end < following < stop and _starts_number(text, following)
        if quoted or (tight_comma and (parted_by_blanks or (wanted == 1 and value == np.floor(value)))):
            return count, AMBIGUOUS_COMMA, i
        if is_triple and role == AZIMUTH and abs(value) > MAX_HOURS * 3600.0:
            return count, BAD_SEXAGESIMAL, i
        if not math.isfinite(value):
            return count, NOT_FINITE, i
        if role != NUMBER:
            value = _in_degrees_or_radians(value, unit, role)
            if role == ELEVATION and abs(value) > (0.5 * math.pi + RADIAN_SLACK if unit == RADIANS else 90.0):
                return count, BEYOND_POLE, i
        values[first + count] = value
        count += 1
        i = end
    return count, ENOUGH, i


@inner
def _in_degrees_or_radians(value: float, unit: int, role: int) -> float:
    if unit == ARCMINUTES:
        return value / 60.0
    if unit == ARCSECONDS or (unit == SEXAGESIMAL and role == ELEVATION):
        return value / 3600.0
    return value / 240.0 if unit == SEXAGESIMAL and role == AZIMUTH else value


@inner
def _sexagesimal_at(text: Bytes, start: int, stop: int, decimal_comma: bool) -> tuple[float, int]:
    """Read `12 30 15.5`, `12:30:15.5` or `12h30m15.5s`, as seconds. The end is `start` if it is none of these."""
    sign = byte_at(text, start)
    i = start + (sign == MINUS or sign == PLUS)
    minutes, marks = 0.0, 0
    for place in range(2):
        first, field = i, 0.0
        while is_digit(byte_at(text, i)):
            field = 10.0 * field + (byte_at(text, i) - ZERO)
            i += 1
        marked = i < stop and class_at(text, i) == MARK
        if i == first or not (marked or ends_field(text, i, stop)) or (place == 1 and field > 60.0):
            return 0.0, start
        minutes = 60.0 * minutes + field
        marks += marked
        i = after_blanks(text, i + marked, stop)
        if i < stop and not marked and class_at(text, i) == SEPARATOR:
            i = after_blanks(text, i + 1, stop)
    seconds, end = decimal_at(text, i, stop, decimal_comma)
    if end == i or marks == 1 or not is_digit(byte_at(text, i)) or seconds > 60.0:  # mangle can print 60
        return 0.0, start
    end += marks == 2 and end < stop and byte_at(text, end) | LOWER_CASE == ARCSECONDS
    total = 60.0 * minutes + seconds
    return -total if sign == MINUS else total, end


@kernel
def read_rows(
    text: Bytes, ends: Ints, line: int, layout: int, unit: int, least: int, most: int, values: Floats, counts: Ints
) -> tuple[int, int, int, int, int]:
    """Read from `least` to `most` numbers from each line, skipping blank ones, until one does not have them.

    Line i ends at `ends[i + 1]`. Return the line reached, the numbers stored, and that line's `read_fields`.
    """
    used = 0
    for i in range(line, len(counts)):
        count, reason, place = read_fields(text, ends[i] + 1, ends[i + 1], layout, unit, values, used, most)
        if count >= least and (reason == ENOUGH or reason == LINE_END):
            counts[i] = count
            used += count
        elif count > 0 or reason != LINE_END:
            return i, used, count, reason, place
    return len(counts), used, 0, LINE_END, 0
