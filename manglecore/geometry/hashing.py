"""Hashes of numbers, for choices that must look random yet depend on content alone."""

import numpy as np

from manglecore._runtime.jit import inner
from manglecore.geometry.caps import Cap

# An odd multiplier near 2^64 / golden ratio, as a signed integer. Products wrap around.
_MULTIPLIER = -7046029254386353131


@inner
def mixed(state: int, value: int) -> int:
    """Fold an integer into a hash. The masks make the shifts unsigned, and these carry high bits to the low end."""
    state = (state ^ value) * _MULTIPLIER
    state = (state ^ ((state >> 32) & 0xFFFFFFFF)) * _MULTIPLIER
    return state ^ ((state >> 29) & 0x7FFFFFFFF)


@inner
def mixed_float(state: int, value: float) -> int:
    return mixed(state, np.float64(value).view(np.int64))  # type: ignore[arg-type]


@inner
def mixed_cap(state: int, cap: Cap) -> int:
    return mixed_float(mixed_float(mixed_float(mixed_float(state, cap[0]), cap[1]), cap[2]), cap[3])


@inner
def fraction(state: int) -> float:
    """Turn a hash into a number in [0, 1)."""
    return (state & (2**53 - 1)) / 2.0**53
