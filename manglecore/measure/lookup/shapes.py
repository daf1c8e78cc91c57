"""All the shapes over each of many points, and the sums, extremes and sets of their values."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex


class ShapesOver:
    """The shapes over some points. Point i lies in `rows[offsets[i]:offsets[i + 1]]`, a row for each shape."""

    def __init__(self, offsets: Ints, rows: Ints) -> None:
        self.offsets, self.rows = offsets, rows

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def owners(self) -> Ints:
        """The point that each of `rows` holds."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def only(self, is_kept: Bools) -> "ShapesOver":
        """Keep some of `rows`."""
        return ShapesOver(offsets_from_counts(is_kept.astype(np.int64))[self.offsets], self.rows[is_kept])

    def summed(self, values: NDArray[Any]) -> Floats:
        """Sum, at each point, values that are given for each of `rows`."""
        return np.bincount(self.owners, values, len(self.counts)).astype(np.float64, copy=False)

    def reduced(self, join: np.ufunc, values: NDArray[Any], empty: float) -> NDArray[Any]:
        """Join, at each point, the values of its shapes. `values` has one for each polygon."""
        found, is_covered = np.full(len(self.counts), empty, values.dtype), self.counts > 0
        found[is_covered] = join.reduceat(values[self.rows], self.offsets[:-1][is_covered])
        return found

    def set_numbers(self, hashes: Ints, ranks: Ints | None) -> Ints:
        """Sum the distinct hashes at each point, modulo 2^64. `ranks` are those that `shared_ranks` gives."""
        if ranks is None:
            return self.reduced(np.add, hashes, 0)
        is_first = np.zeros(len(self.rows), np.bool_)
        is_first[np.unique(self.owners * len(ranks) + ranks[self.rows], return_index=True)[1]] = True
        return self.only(is_first).reduced(np.add, hashes, 0)

    def last(self, values: NDArray[Any], empty: float) -> NDArray[Any]:
        """Return, at each point, the value of its last shape."""
        found, is_covered = np.full(len(self.counts), empty, values.dtype), self.counts > 0
        found[is_covered] = values[self.rows[self.offsets[1:][is_covered] - 1]]
        return found


class ShapeIndex(PolygonIndex):
    """Look-ups in a list of shapes, where a shape in several parts counts once."""

    def __init__(self, polygons: Polygons) -> None:
        super().__init__(polygons)
        self.polygons = polygons
        self._has_parts = bool(polygons.continues_shape.any())

    def over(self, points: Floats) -> ShapesOver:
        over = ShapesOver(*self.all(points))
        if not self._has_parts:
            return over
        is_new_shape = np.diff(self.polygons.shapes[over.rows], prepend=-1) != 0
        return over.only(is_new_shape | (np.diff(over.owners, prepend=-1) != 0))


def shared_ranks(polygons: Polygons, hashes: Ints) -> Ints | None:
    """Return the rank of each polygon's hash among the distinct ones, or None if no two shapes share one."""
    distinct, ranks = np.unique(hashes, return_inverse=True)
    return ranks if len(distinct) < np.count_nonzero(~polygons.continues_shape) else None
