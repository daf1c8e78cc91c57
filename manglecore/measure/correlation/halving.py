"""Order points so that halving a run, again and again, gives compact groups: a k-d tree without its nodes."""

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel

# Runs of up to this many points are left in any order.
SHORTEST_RUN = 4
# Room for the runs that wait their turn: one for each halving of a 64-bit length.
MOST_LEVELS = 64


def compact_order(points: Floats, labels: Ints) -> tuple[Ints, Ints]:
    """Return an order of the points, by label and then by place, and the bounds of the labels' runs in it."""
    order = np.argsort(labels, kind="stable")
    bounds = np.unique(np.concatenate([[0], np.cumsum(np.bincount(labels))])).astype(np.int64)
    _arrange(np.ascontiguousarray(points[order], dtype=np.float64), order, bounds)
    return order, bounds


def halved(bounds: Ints, longest: float) -> Ints:
    """Halve the runs between some bounds, as `compact_order` did, until none is longer than `longest`."""
    while (long := np.flatnonzero(np.diff(bounds) > max(longest, 1))).size:
        bounds = np.insert(bounds, long + 1, (bounds[long] + bounds[long + 1]) // 2)
    return bounds


@kernel
def _arrange(points: Floats, order: Ints, bounds: Ints) -> None:
    waiting = np.empty((MOST_LEVELS, 2), np.int64)
    for run in range(len(bounds) - 1):
        waiting[0, 0], waiting[0, 1], count = bounds[run], bounds[run + 1], 1
        while count:
            count -= 1
            start, stop = waiting[count, 0], waiting[count, 1]
            while stop - start > SHORTEST_RUN:
                middle = (start + stop) // 2
                _select(points[start:stop], order[start:stop], _widest_axis(points[start:stop]), middle - start)
                waiting[count, 0], waiting[count, 1], count = middle, stop, count + 1
                stop = middle


@inner
def _widest_axis(points: Floats) -> int:
    widest, extent = 0, -1.0
    for axis in range(3):
        low = high = points[0, axis]
        for i in range(len(points)):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        if high - low > extent:
            widest, extent = axis, high - low
    return widest


@inner
def _select(points: Floats, order: Ints, axis: int, rank: int) -> None:
    """Move the `rank` points that are lowest along an axis to the front, by Hoare's selection."""
    low, high = 0, len(points) - 1
    while low < high:
        pivot, i, j = points[rank, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for k in range(3):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
