"""A list of polygons, as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints, offsets_from_counts


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygon i is the intersection of `caps[offsets[i]:offsets[i + 1]]`; no caps is the whole sky.

    The arrays are shared freely and never changed in place. A *shape* is what the user gave as one thing, such as a
    concave outline. It is one polygon, or several disjoint ones in a row.

    >>> polygons = Polygons.of([[0, 0, 1, 1], [1, 0, 0, 1], [0, 0, 1, 0.5]], offsets=[0, 2, 3])
    >>> polygons.counts.tolist(), polygons.take(slice(1, 2)).caps.tolist()
    ([2, 1], [[0.0, 0.0, 1.0, 0.5]])
    """

    caps: Floats  # rows of x, y, z, cm, with axes of unit length to within `caps.AXIS_LENGTH_ERROR`
    offsets: Ints
    weights: Floats
    ids: Ints
    pixels: Int32s  # mangle's pixel numbers; 0 is the whole sky
    lines: Int32s  # the line or table row that each was read from, counted from 1; 0 if none
    continues_shape: Bools  # True for a further part of the shape before it: together they count once
    pinned: Bools  # True if snapping must not move it: it was drawn, from HEALPix cells, to fit its neighbours exactly

    @classmethod
    def of(
        cls,
        caps: ArrayLike,
        offsets: ArrayLike,
        weights: ArrayLike = 1.0,
        ids: ArrayLike | None = None,
        *,
        pixels: ArrayLike = 0,
        lines: ArrayLike = 0,
        continues_shape: ArrayLike = False,
        pinned: ArrayLike = False,
    ) -> "Polygons":
        """Make polygons from arrays or single values. Ids count from 0 unless given."""
        offsets = np.require(offsets, np.int64, ["C", "W"])
        count = len(offsets) - 1

        def column(values: ArrayLike, dtype: type) -> NDArray[Any]:
            return np.require(values, dtype, ["C", "W"]) if np.ndim(values) else np.full(count, values, dtype)

        return cls(
            np.require(caps, np.float64, ["C", "W"]).reshape(-1, 4),
            offsets,
            column(weights, np.float64),
            column(np.arange(count) if ids is None else ids, np.int64),
            column(pixels, np.int32),
            column(lines, np.int32),
            column(continues_shape, np.bool_),
            column(pinned, np.bool_),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Polygons"]) -> "Polygons":
        """Join lists of polygons end to end."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.of([], [0])
        columns = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)
            if field.name != "offsets"
        }
        return cls(offsets=offsets_from_counts(np.concatenate([part.counts for part in parts])), **columns)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def counts(self) -> Ints:
        """The number of caps of each polygon."""
        return np.diff(self.offsets)

    @property
    def most_caps(self) -> int:
        """The largest number of caps that any polygon has."""
        return int(self.counts.max(initial=0))

    @cached_property
    def shapes(self) -> Ints:
        """The number of the shape that each polygon is a part of, counted from 1."""
        return np.cumsum(~self.continues_shape)

    def owners(self, caps: Ints) -> Ints:
        """Return the polygon that each of the numbered caps belongs to."""
        return np.searchsorted(self.offsets, caps, side="right") - 1

    def replace(self, **columns: ArrayLike) -> "Polygons":
        """Return the same polygons with some columns, given as arrays or single values, replaced."""
        return Polygons.of(**({field.name: getattr(self, field.name) for field in fields(self)} | columns))

    def take(self, which: slice | NDArray[Any]) -> "Polygons":
        """Select polygons by a slice, indices or a boolean array."""
        if isinstance(which, slice) and which.step in (None, 1):
            start, stop, _ = which.indices(len(self))
            rows = np.arange(start, stop)
            offsets = self.offsets[start : max(start, stop) + 1]
            caps, offsets = self.caps[offsets[0] : offsets[-1]], offsets - offsets[0]
        else:
            listed = isinstance(which, np.ndarray) and which.dtype.kind == "i"
            rows = np.asarray(which) if listed else np.arange(len(self))[which]
            starts = self.offsets[:-1][rows]
            counts = self.offsets[1:][rows] - starts
            offsets = offsets_from_counts(counts)
            caps = self.caps.take(np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1]), axis=0)
        continues_shape = self.continues_shape[rows]
        if continues_shape.any():  # the first part that is taken of a shape now begins it
            continues_shape = np.diff(self.shapes[rows], prepend=-1) == 0
        columns = {name: getattr(self, name)[rows] for name in ("weights", "ids", "pixels", "lines", "pinned")}
        return replace(self, caps=caps, offsets=offsets, continues_shape=continues_shape, **columns)


MaskParts = Sequence[tuple[Polygons, Floats]]  # a mask that is held a part at a time: polygons, and their areas
