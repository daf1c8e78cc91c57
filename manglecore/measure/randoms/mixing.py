"""Hashes of whole numbers, and random numbers that depend on nothing but a seed and some keys."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats


def hashed(numbers: NDArray[Any]) -> NDArray[np.uint64]:
    """Return the first output of SplitMix64 (Steele, Lea and Flood 2014) for each whole number as its state.

    >>> hex(hashed(np.array([0]))[0])
    '0xe220a8397b1dcdaf'
    """
    state = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


def keyed_uniforms(seed: int, *keys: NDArray[Any]) -> Floats:
    """Return a number in [0, 1) for each row of some columns of whole numbers."""
    # The sampler takes the seed's first word, so these numbers are independent of its points.
    state = np.random.SeedSequence(seed).generate_state(2, np.uint64)[1:]
    for key in keys:
        state = hashed(state ^ hashed(key))
    return (state >> np.uint64(11)) * 2.0**-53
