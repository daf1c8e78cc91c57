"""Print whole columns of numbers as text, in compiled code: Python's own formatting is twenty times slower.

`printed("{} {:8.3f}\\n", a, b)` gives one row of text for each element of the columns. Rows can then be grouped and
set side by side, which is enough to lay out every text format.
"""

import functools
import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Bytes, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.predicates.doubledouble import two_product

MAX_DECIMALS = 18  # the most that a 64-bit integer holds

_FIELD = re.compile(r"\{(?::(\d*)(?:\.(\d+)([fg]))?)?\}")
_INTEGER, _ZERO_PADDED, _FIXED, _GENERAL = range(4)
_LONGEST_NUMBER = 40  # a sign, 19 digits, a point and 18 decimals
_LOWEST_EXPONENT = -1073  # of `frexp`
_POWERS = 10 ** np.arange(19, dtype=np.int64)
_DIGIT_PAIRS = np.frombuffer("".join(f"{pair:02}" for pair in range(100)).encode(), np.uint8).reshape(100, 2)
_ZERO, _MINUS, _PLUS, _POINT, _SPACE, _E, _N, _A = b"0-+. ena"


class Printed(NamedTuple):
    """Row i is `characters[offsets[i]:offsets[i + 1]]`."""

    characters: Bytes
    offsets: Ints

    def grouped(self, groups: Ints) -> "Printed":
        """Run rows `groups[j]:groups[j + 1]` together as row j."""
        return Printed(self.characters, self.offsets[groups])

    def spread(self, present: ArrayLike) -> "Printed":
        """Insert an empty row wherever `present` is false."""
        return self.grouped(offsets_from_counts(np.asarray(present, dtype=np.int64)))


def printed(template: str, *columns: ArrayLike) -> Printed:
    """Fill the template once for each row of the columns.

    A field is `{}`, `{:width}`, `{:width.decimalsf}` or `{:width.digitsg}`. Integers are zero-padded if the width
    starts with 0. A float without a precision gets the fewest digits that read back to the same bits.
    """
    parts = _FIELD.split(template)
    literals = [literal.encode() for literal in parts[::4]]
    arrays = [np.asarray(column) for column in columns]
    reals = np.empty((len(arrays[0]), len(arrays)))
    integers = reals.view(np.int64)
    fields = np.zeros((len(arrays), 3), dtype=np.int64)
    for k, (array, width, precision, letter) in enumerate(zip(arrays, *(parts[i::4] for i in (1, 2, 3)), strict=True)):
        if array.dtype.kind in "iu":
            integers[:, k], kind = array, _ZERO_PADDED if (width or "").startswith("0") else _INTEGER
        else:
            reals[:, k], kind = array, _FIXED if letter == "f" else _GENERAL
        fields[k] = kind, int(width or 0), min(int(precision or 0), MAX_DECIMALS)
    words = np.frombuffer(bytearray().join(literals), np.uint8)
    longest_row = len(words) + int(np.maximum(fields[:, 1], _LONGEST_NUMBER).sum())
    characters, offsets = np.empty(len(reals) * longest_row, np.uint8), np.zeros(len(reals) + 1, np.int64)
    starts = offsets_from_counts(np.array([len(literal) for literal in literals]))
    _print_rows(reals, integers, fields, words, starts, _decimal_scales(), characters, offsets)
    return Printed(characters[: offsets[-1]], offsets)


def repeated(word: str, count: int) -> Printed:
    """Return `count` rows that all hold `word`."""
    return Printed(np.frombuffer(bytearray(word.encode() * count), np.uint8), np.arange(count + 1) * len(word))


def side_by_side(first: Printed, *others: Printed | str) -> Printed:
    """Join the rows of texts that have as many rows each. A string is added to every row."""
    texts = [first, *(repeated(text, len(first.offsets) - 1) if isinstance(text, str) else text for text in others)]
    offsets = np.sum([text.offsets for text in texts], axis=0)
    characters, ends = np.empty(offsets[-1], np.uint8), offsets[:-1].copy()
    for text in texts:
        _append_rows(text.characters, text.offsets, characters, ends)
    return Printed(characters, offsets)


@functools.cache
def _decimal_scales() -> Floats:
    """For each binary exponent q, give 2^q 10^k in [2e16, 2e17) as the sum of two floats, and k."""
    rows = []
    for q in range(_LOWEST_EXPONENT, 1025):
        k = 16 - math.floor((q - 1) * math.log10(2.0))
        top, bottom = 10 ** max(k, 0) << max(q, 0), 10 ** max(-k, 0) << max(-q, 0)
        high = top / bottom
        rows.append((high, (top - int(high) * bottom) / bottom, k))
    return np.array(rows)


@inner
def _put(text: Bytes, at: int, character: int) -> int:
    text[np.uint64(at)] = character  # an unsigned index is not checked for wrapping around
    return at + 1


@inner
def _digit_count(number: int) -> int:
    if number >= _POWERS[16]:
        return 17 + int(number >= _POWERS[17]) + int(number >= _POWERS[18])
    count = 16
    while count > 1 and number < _POWERS[count - 1]:
        count -= 1
    return count


@inner
def _put_pair(text: Bytes, at: int, pair: np.uint64) -> None:
    _put(text, _put(text, at, _DIGIT_PAIRS[pair, 0]), _DIGIT_PAIRS[pair, 1])


@inner
def _put_digits(text: Bytes, at: int, number: int, count: int) -> int:
    """Write the last `count` digits of a number that is not negative. Eight at a time, the divisions overlap."""
    rest, place, hundred, myriad = np.uint64(number), at + count, np.uint64(100), np.uint64(10_000)
    while place >= at + 8:
        eight, rest, place = rest % (myriad * myriad), rest // (myriad * myriad), place - 8
        _put_pair(text, place, eight // myriad // hundred)
        _put_pair(text, place + 2, eight // myriad % hundred)
        _put_pair(text, place + 4, eight % myriad // hundred)
        _put_pair(text, place + 6, eight % hundred)
    while place > at:
        place -= 1
        _put(text, place, _DIGIT_PAIRS[rest % np.uint64(10), 1])
        rest //= np.uint64(10)
    return at + count


@inner
def _rounded(number: int, step: int) -> int:
    return int(np.int64(np.uint64(number + step // 2) // np.uint64(step))) * step


@inner
def _shortest_decimal(value: float, scales: Floats) -> tuple[int, int]:
    """Return integers n and k such that n / 10^k reads back as the positive `value`, n ending in many zeros.

    The value is scaled into [1e16, 2e17) with an error below 1e-14. Half the gap to its neighbours among the floats is
    then between 0.55 and 11.1, so the nearest integer always serves, and at most one multiple of 100 does.
    """
    fraction, exponent = math.frexp(value)
    row = np.uint64(exponent - _LOWEST_EXPONENT)
    high, low = two_product(fraction, scales[row, 0])
    low += fraction * scales[row, 1]
    # The gap is narrower below a power of two. The margin is for the error.
    reach = scales[row, 0] * (2.0**-55 if fraction == 0.5 else 2.0**-54) - 1e-9
    whole = int(high)
    below = whole + math.floor(low)
    tens, hundreds = _rounded(below, 10), _rounded(below, 100)
    nearest = tens if abs(tens - whole - low) < reach else whole + math.floor(low + 0.5)
    return hundreds if abs(hundreds - whole - low) < reach else nearest, int(scales[row, 2])


@inner
def _put_general(text: Bytes, at: int, value: float, significant: int, scales: Floats) -> int:
    """Write a positive number like C's %g, with all the digits it needs if `significant` is 0."""
    digits, decimals = _shortest_decimal(value, scales)
    if 0 < significant < _digit_count(digits):
        digits = _rounded(digits, _POWERS[_digit_count(digits) - significant])
    count = _digit_count(digits)
    exponent = count - 1 - decimals
    plain = -4 <= exponent < 16
    # Write every digit one place to the right, then move those before the point back.
    zeros, leading = (max(-exponent, 0), max(exponent, 0) + 1) if plain else (0, 1)
    for i in range(5):
        _put(text, at + i, _ZERO)
    end = _put_digits(text, at + 1 + zeros, digits, count)
    for i in range(at, at + leading):
        _put(text, i, text[np.uint64(i + 1)])
    _put(text, at + leading, _POINT)
    while text[np.uint64(end - 1)] == _ZERO:
        end -= 1
    end -= end == at + leading + 1
    if plain:
        return end
    end = _put(text, _put(text, end, _E), _MINUS if exponent < 0 else _PLUS)
    return _put_digits(text, end, abs(exponent), 3 if abs(exponent) > 99 else 2)


@inner
def _put_fixed(text: Bytes, at: int, value: float, decimals: int) -> int:
    """Write a number below 1e18 in size like C's %f, but never as minus zero."""
    whole = int(abs(value))
    high, low = two_product(abs(value) - whole, float(_POWERS[decimals]))
    fraction = int(high) + math.floor(high - int(high) + low + 0.5)
    if fraction == _POWERS[decimals]:
        whole, fraction = whole + 1, 0
    if value < 0.0 and whole + fraction > 0:
        at = _put(text, at, _MINUS)
    at = _put_digits(text, at, whole, _digit_count(whole))
    return _put_digits(text, _put(text, at, _POINT), fraction, decimals) if decimals else at


@inner
def _put_real(text: Bytes, at: int, value: float, kind: int, precision: int, scales: Floats) -> int:
    if not math.isfinite(value):
        return _put(text, _put(text, _put(text, at, _N), _A), _N)
    if kind == _FIXED and abs(value) < 1e18:
        return _put_fixed(text, at, value, precision)
    at = _put(text, at, _MINUS) - int(math.copysign(1.0, value) > 0.0)  # signs are too random to branch on
    if abs(value) < 10.0 and abs(value) == int(abs(value)):  # 0, and the 1 that every great circle has
        return _put(text, at, _ZERO + int(abs(value)))
    return _put_general(text, at, abs(value), precision, scales)


@inner
def _put_integer(text: Bytes, at: int, number: int, fewest_digits: int) -> int:
    if number < 0:
        at = _put(text, at, _MINUS)
    count = 19 if abs(number) < 0 else _digit_count(abs(number))  # -2^63 is its own negative
    return _put_digits(text, at, abs(number), max(count, fewest_digits))


@kernel
def _print_rows(
    reals: Floats, integers: Ints, fields: Ints, words: Bytes, starts: Ints, scales: Floats, text: Bytes, offsets: Ints
) -> None:
    at = 0
    for row in range(len(reals)):
        for k in range(len(fields) + 1):
            for i in range(starts[k], starts[k + 1]):
                at = _put(text, at, words[i])
            if k == len(fields):
                break
            kind, width, start = fields[k, 0], fields[k, 1], at
            if kind <= _ZERO_PADDED:
                at = _put_integer(text, at, integers[row, k], width if kind == _ZERO_PADDED else 1)
            else:
                at = _put_real(text, at, reals[row, k], kind, fields[k, 2], scales)
            padding = width - (at - start)
            if padding > 0:
                at += padding
                for i in range(at - 1, start - 1, -1):
                    text[i] = text[i - padding] if i - padding >= start else _SPACE
        offsets[row + 1] = at


@kernel
def _append_rows(source: Bytes, offsets: Ints, target: Bytes, ends: Ints) -> None:
    for row in range(len(ends)):
        start, end, length = np.uint64(offsets[row]), np.uint64(ends[row]), offsets[row + 1] - offsets[row]
        for i in range(length):
            target[end + np.uint64(i)] = source[start + np.uint64(i)]
        ends[row] += length
