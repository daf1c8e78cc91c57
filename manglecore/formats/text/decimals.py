"""Decimal text to the nearest float64, in compiled code."""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import types

from manglecore._runtime.arrays import Bytes
from manglecore._runtime.jit import inner
from manglecore._runtime.stack import stack_space
from manglecore.geometry.predicates.doubledouble import two_product

PLUS, MINUS, POINT, COMMA, ZERO, LETTER_D, LETTER_E = b"+-.,0de"
LOWER_CASE = 32  # the bit that makes a letter small

FULL_MANTISSA = 10**17  # below this another digit fits in 63 bits
EXACT_MANTISSA, EXACT_POWER = 2**53, 22  # both factors are floats, so their product or quotient rounds once
MAX_POWER = 250  # within this, the low halves of products do not underflow
MAX_NUMBER_LENGTH = 1100  # every float64 can be written exactly in 1077 characters
# The product below leaves out terms, and rounds others, that are each under 2^-104 of it; digits past the 18th
# are summed to 2^-47 of the 18th, which is 2^-103 of it.
PRODUCT_ERROR = 2.0**-98


def _powers_of_ten() -> tuple[Any, Any]:
    exact = [Fraction(10) ** power for power in range(-MAX_POWER, MAX_POWER + 1)]
    return np.array([float(x) for x in exact]), np.array([float(x - Fraction(float(x))) for x in exact])


POWER_HIGH, POWER_LOW = _powers_of_ten()

_strtod: Any = types.ExternalFunction("strtod", types.float64(types.CPointer(types.uint8), types.intp))
_stack_bytes = stack_space(types.uint8, MAX_NUMBER_LENGTH + 16)


@inner
def byte_at(text: Bytes, i: int) -> int:
    """Return a character. An unsigned index spares the test for a negative one."""
    return np.int64(text[np.uint64(i)])  # type: ignore[return-value]


@inner
def is_digit(character: int) -> bool:
    return ZERO <= character <= ZERO + 9


@inner
def decimal_at(text: Bytes, start: int, stop: int, decimal_comma: bool) -> tuple[float, int]:
    """Read the number that begins at `start`. Return it and where it ends, which is `start` if there is none.

    The exponent may be marked by E or by Fortran's D. `text[stop]` must exist and must not be a digit.
    """
    sign = byte_at(text, start)
    first = i = start + (start < stop and (sign == MINUS or sign == PLUS))
    mantissa, power, point = 0, 0, -1
    tail, tail_unit = 0.0, 1.0  # the digits that the mantissa has no room for, as a fraction of its last
    while True:
        digit = byte_at(text, i) - ZERO
        if np.uint64(digit) <= np.uint64(9):
            if mantissa < FULL_MANTISSA:
                mantissa = 10 * mantissa + digit
            else:
                tail_unit *= 0.1
                tail += tail_unit * digit
                power += 1
        elif point < 0 and i < stop and (digit == POINT - ZERO or (decimal_comma and digit == COMMA - ZERO)):
            point = i
        else:
            break
        i += 1
    if i - first == (point >= 0) or i - first > MAX_NUMBER_LENGTH:
        return 0.0, start
    exponent, end = _exponent_at(text, i, stop)
    if point >= 0:
        exponent -= i - point - 1
    value = _scaled(mantissa, tail, exponent + power)
    if value < 0.0:
        value = _by_library(text, first, i, exponent)
    return -value if sign == MINUS else value, end


@inner
def _exponent_at(text: Bytes, start: int, stop: int) -> tuple[int, int]:
    letter = byte_at(text, start) | LOWER_CASE
    if start + 1 >= stop or (letter != LETTER_E and letter != LETTER_D):
        return 0, start
    sign = byte_at(text, start + 1)
    first = i = start + 1 + (sign == MINUS or sign == PLUS)
    exponent = 0
    while is_digit(byte_at(text, i)):
        exponent = min(10 * exponent + byte_at(text, i) - ZERO, 99_999)  # as good as infinite
        i += 1
    return -exponent if sign == MINUS else exponent, i if i > first else start


@inner
def _scaled(mantissa: int, tail: float, power: int) -> float:
    """Return (mantissa + tail) 10^power correctly rounded, or -1 if that cannot be told at twice the precision."""
    high = float(mantissa)
    if mantissa <= EXACT_MANTISSA and -EXACT_POWER <= power <= 0:
        return high / POWER_HIGH[MAX_POWER - power]
    if abs(power) > MAX_POWER:
        return -1.0
    low = (mantissa - int(high)) + tail
    factor = POWER_HIGH[MAX_POWER + power]
    product, rest = two_product(high, factor)
    rest += high * POWER_LOW[MAX_POWER + power] + low * factor
    margin = PRODUCT_ERROR * product
    above = product + (rest + margin)
    return above if above == product + (rest - margin) else -1.0


@inner
def _by_library(text: Bytes, start: int, stop: int, exponent: int) -> float:
    """Convert digits with the C library. They are passed without a point, which the locale would govern."""
    digits = _stack_bytes()
    count = 0
    for i in range(start, stop):
        digits[count] = byte_at(text, i)
        count += is_digit(byte_at(text, i))
    digits[count] = LETTER_E
    digits[count + 1] = MINUS if exponent < 0 else PLUS
    rest = abs(exponent)
    for place in range(7, 1, -1):
        digits[count + place] = ZERO + rest % 10
        rest //= 10
    digits[count + 8] = 0
    return _strtod(digits, 0)


@inner
def integer_at(text: Bytes, start: int, end: int, value: float) -> tuple[int, bool]:
    """Return a number that was read as `value` as a 64-bit integer, exactly, and whether it is one."""
    if abs(value) < EXACT_MANTISSA:
        return int(value), int(value) == value
    negated = 0  # the most negative integer has no positive twin
    for i in range(start + (not is_digit(byte_at(text, start))), end):
        digit = byte_at(text, i) - ZERO
        if (
            not is_digit(digit + ZERO)
            or negated < -(2**63 // 10)
            or (negated == -(2**63 // 10) and digit > 7 + (value < 0))
        ):
            return 0, False
        negated = 10 * negated - digit
    return negated if value < 0 else -negated, True
