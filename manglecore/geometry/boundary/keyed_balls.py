"""Find the balls that touch a given one and have the same integer key."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.vectors import distance_squared, vector_at

# If both lists have more balls than this of one key, a tree is quicker than trying every pair.
_FEW_BALLS = 128


class _Runs(NamedTuple):
    """Ball i of one list is to be tried against the balls `rows[starts[i]:stops[i]]` of the other."""

    rows: Ints
    starts: Ints
    stops: Ints


def keyed_pairs(balls_a: Floats, keys_a: Ints, balls_b: Floats, keys_b: Ints) -> tuple[Ints, Ints]:
    """Return the rows of every pair of balls that touch and have one key, sorted by the first row, then the second.

    Neither the balls of other keys in the same place, nor many of the same key elsewhere, make this slow.
    """
    order_b = np.argsort(keys_b, kind="stable")
    sorted_b = keys_b[order_b]
    runs = _Runs(order_b, np.searchsorted(sorted_b, keys_a, "left"), np.searchsorted(sorted_b, keys_a, "right"))
    # The rows of the first list whose key is common in the second, key by key.
    crowded = np.flatnonzero(runs.stops - runs.starts > _FEW_BALLS)
    crowded = crowded[np.argsort(keys_a[crowded], kind="stable")]
    found = []
    for own in np.split(crowded, np.flatnonzero(np.diff(runs.starts[crowded])) + 1):
        if len(own) > _FEW_BALLS:
            others = order_b[runs.starts[own[0]] : runs.stops[own[0]]]
            rows_a, rows_b = touching_pairs(balls_a[own], balls_b[others])
            found.append(np.column_stack([own[rows_a], others[rows_b]]))
            runs.stops[own] = runs.starts[own]

    def attempt(factor: int) -> Ints:
        pairs = np.empty((16 * factor * (len(balls_a) + len(balls_b)), 2), np.int64)
        return pairs[: _try_every_pair(balls_a, balls_b, runs, pairs)]

    pairs = retry_with_larger_buffers(attempt)
    if found:
        pairs = np.concatenate([pairs, *found])
        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    return pairs[:, 0].copy(), pairs[:, 1].copy()


@kernel
def _try_every_pair(balls_a: Floats, balls_b: Floats, runs: _Runs, pairs: Ints) -> int:
    count = 0
    for i in range(len(balls_a)):
        centre, reach = vector_at(balls_a, i), balls_a[i, 3]
        for k in range(runs.starts[i], runs.stops[i]):
            j = runs.rows[k]
            touches = distance_squared(centre, vector_at(balls_b, j)) <= (reach + balls_b[j, 3]) ** 2
            if touches and min(reach, balls_b[j, 3]) >= 0.0:  # a negative radius marks an empty polygon
                if count == len(pairs):
                    raise BufferFull
                pairs[count, 0], pairs[count, 1] = i, j
                count += 1
    return count
