"""Names for the array types that kernels take. All are C-contiguous, so each kernel is compiled once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Int32s = NDArray[np.int32]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Complexes = NDArray[np.complex128]
Records = NDArray[Any]  # a structured array
Arrays = dict[str, NDArray[Any]]  # by name, as in a file


def offsets_from_counts(counts: NDArray[np.integer[Any]]) -> Ints:
    """Return where each run starts, and the total, for runs of the given lengths.

    >>> offsets_from_counts(np.array([2, 0, 3])).tolist()
    [0, 2, 2, 5]
    """
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets
