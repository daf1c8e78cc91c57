"""Remove the caps that a polygon does not need (paper, "Pruning")."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.many_caps import MANY_CAPS
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, is_void, mark_bounding, region_of
from manglecore.geometry.caps import EMPTY_CM, NOTHING, canonical, cap_at, put_cap
from manglecore.geometry.polygons import Polygons


class PruneBuffers(NamedTuple):
    """A second space, in which a region is rebuilt from fewer caps, and a mark for each cap."""

    space: RegionBuffers
    marks: Int32s

    @classmethod
    def of(cls, caps: int) -> "PruneBuffers":
        return cls(RegionBuffers.of(caps), np.empty(caps + 1, np.int32))


@inner
def write_pruned(space: RegionBuffers, region: Region, spare: PruneBuffers, out: Floats, at: int) -> int:
    """Write the caps that a region needs to `out[at:]`, and return where they end.

    Those that carry an arc are needed. Alone, they may also enclose distant parts, which show as further arcs. Caps
    without an arc are then put back, the latest first, until those parts are gone.
    """
    if at + max(region.size, 1) > len(out):
        raise BufferFull
    if is_void(region):
        put_cap(out, at, NOTHING)
        return at + 1
    end, bounding = at, mark_bounding(space.arcs, region, spare.marks)
    for j in range(region.size):
        if spare.marks[j]:
            put_cap(out, end, cap_at(space.caps, j))
            end += 1
    if bounding == region.size:
        return end
    rebuilt = region_of(spare.space, out, at, end)
    for j in range(region.size - 1, -1, -1):
        if rebuilt.stop == region.stop - region.first:  # it has no arcs but the region's own
            break
        if not spare.marks[j]:
            size = rebuilt.size
            rebuilt = clip(spare.space, rebuilt, cap_at(space.caps, j))
            if rebuilt.size != size:
                put_cap(out, end, cap_at(space.caps, j))
                end += 1
    return end


@kernel
def _prune(
    space: RegionBuffers, spare: PruneBuffers, caps: Floats, offsets: Ints, most: int, out: Floats, ends: Ints
) -> None:
    for row in range(len(offsets) - 1):
        start, stop = offsets[row], offsets[row + 1]
        is_plain_disc = stop - start == 1 and 0.0 < caps[start, 3] < 1.0
        if stop - start <= most and not is_plain_disc:
            ends[row + 1] = write_pruned(space, region_of(space, caps, start, stop), spare, out, ends[row])
            continue
        ends[row + 1] = ends[row] + stop - start
        for i in range(stop - start):
            put_cap(out, ends[row] + i, canonical(cap_at(caps, start + i)))


def pruned(polygons: Polygons, *, giants: bool = True) -> Polygons:
    """Return the same polygons with only the caps they need, canonical. An empty one has the one cap `NOTHING`.

    Pruning takes time as the square of a polygon's caps. With `giants` False, one of over `MANY_CAPS` keeps them all.

    >>> nested = Polygons.of([[0, 0, 1, 0.5], [0, 0, 1, 0.25]], offsets=[0, 2])
    >>> pruned(nested).caps.tolist()
    [[0.0, 0.0, 1.0, 0.25]]
    """
    caps, offsets = np.empty((len(polygons.caps) + 1, 4)), np.zeros_like(polygons.offsets)
    most = polygons.most_caps if giants else min(polygons.most_caps, MANY_CAPS)
    _prune(RegionBuffers.of(most), PruneBuffers.of(most), polygons.caps, polygons.offsets, most, caps, offsets)
    return polygons.replace(caps=caps[: offsets[-1]], offsets=offsets)


def void_rows(lean: Polygons) -> Bools:
    """Say which polygons, already pruned, are empty."""
    empty = np.zeros(len(lean), np.bool_)
    empty[lean.owners(np.flatnonzero(lean.caps[:, 3] == EMPTY_CM))] = True
    return empty


def is_empty(polygons: Polygons) -> Bools:
    """Say which polygons hold no sky. A circle or a point that two caps merely share does not count."""
    return void_rows(pruned(polygons))
