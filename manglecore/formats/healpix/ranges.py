"""Sets of NESTED pixels, as ranges: how the part of a map is described that a mask needs."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts

# A pixel is drawn within 1.095 times its radius (see `grid.BOUNDING_MARGIN`), and FK4 stretches angles a little.
_RADIUS_MARGIN = 1.1

# Given the centres of some pixels and an angle within which each lies, says which to keep whole and which to divide.
PixelJudge = Callable[[Floats, float], tuple[Bools, Bools]]


class Ranges(NamedTuple):
    """The pixels from `starts[i]` up to `stops[i]`. The ranges ascend, and do not overlap."""

    starts: Ints
    stops: Ints

    @classmethod
    def union(cls, parts: Iterable[Iterable[Ints]]) -> "Ranges":
        """Join ranges that come in any order, and may overlap. Each part is some starts and their stops.

        >>> Ranges.union([(np.array([7, 0]), np.array([9, 4])), (np.array([2]), np.array([5]))])
        Ranges(starts=array([0, 7]), stops=array([5, 9]))
        """
        starts, stops = map(np.concatenate, zip((np.empty(0, np.int64), np.empty(0, np.int64)), *parts, strict=True))
        if not len(starts):
            return cls(starts, stops)
        rising = np.argsort(starts, kind="stable")
        starts, reach = starts[rising], np.maximum.accumulate(stops[rising])
        is_apart = starts[1:] > reach[:-1]
        return cls(starts[np.append(True, is_apart)], reach[np.append(is_apart, True)])

    @property
    def pixel_count(self) -> int:
        return int((self.stops - self.starts).sum())

    def overlaps(self, starts: Ints, stops: Ints) -> tuple[Ints, Ints, Ints]:
        """Return what other ranges share with these: the row among the others of each part, its start and its stop."""
        first, last = np.searchsorted(self.stops, starts, "right"), np.searchsorted(self.starts, stops)
        rows, own = np.repeat(np.arange(len(starts)), last - first), pixels_in(first, last)
        return rows, np.maximum(starts[rows], self.starts[own]), np.minimum(stops[rows], self.stops[own])

    def without(self, other: "Ranges") -> "Ranges":
        gaps = Ranges(np.append(-1, other.stops), np.append(other.starts, np.iinfo(np.int64).max))
        return Ranges(*gaps.overlaps(*self)[1:])

    def coarsened(self) -> "Ranges":
        """Return the pixels of half the nside that hold any of these."""
        return Ranges.union([(self.starts // 4, (self.stops + 3) // 4)])


def pixels_in(starts: Ints, stops: Ints) -> Ints:
    offsets = offsets_from_counts(stops - starts)
    return np.repeat(starts - offsets[:-1], stops - starts) + np.arange(offsets[-1])


def ranges_by_halving(nside: int, judge: PixelJudge) -> Ranges:
    """Return the pixels that cover a region, by dividing the twelve largest for as long as `judge` asks."""
    parts, coarse, pixels = [], 1, np.arange(12)
    while len(pixels):
        grid, size = Healpix_Base(coarse, "NEST"), (nside // coarse) ** 2
        is_kept, is_divided = judge(grid.pix2vec(pixels), _RADIUS_MARGIN * grid.max_pixrad())
        if coarse == nside:
            is_kept, is_divided = is_kept | is_divided, np.zeros_like(is_divided)
        parts.append((pixels[is_kept] * size, (pixels[is_kept] + 1) * size))
        coarse, pixels = 2 * coarse, (4 * pixels[is_divided, None] + np.arange(4)).ravel()
    return Ranges.union(parts)
