"""Drop weight 0, and join neighbours of equal weight wherever their union is a polygon (paper, "Unify").

Polygons have no reflex corners, so two can be joined only across an edge that they share from end to end. Such edges
are found by sorting hashes. Joining makes longer edges, so it is repeated until nothing changes.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records, offsets_from_counts
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.groups import leader
from manglecore._runtime.jit import inner, kernel
from manglecore.errors import MangleError
from manglecore.geometry.boundary.arcs import NO_CAP, end_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter, areas
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_of, region_side
from manglecore.geometry.caps import Cap, canonical_caps, cap_at, complement, grown, is_small_hole, put_cap
from manglecore.geometry.connectivity.parts import DEFAULT_COINCIDENCE, MIN_WIDTH_RAD
from manglecore.geometry.hashing import mixed, mixed_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import INSIDE
from manglecore.geometry.vectors import add, distance_squared

# Joining stops at this many caps: a look-up tests them all, and FITS tables have 64 bits to mark them.
MAX_JOINED_CAPS = 63
# Ends of edges are compared on a grid of this many steps to the radian, far coarser than their errors.
_GRID = 2.0**26


_EDGE = np.dtype([("key", np.int64), ("row", np.int64), ("cap", np.int64)])


class Pieces(NamedTuple):
    polygons: Polygons
    areas: Floats


class _JoinState(NamedTuple):
    """Polygons as they are joined. A union gets fresh caps at the end, under the row of its first member."""

    caps: Floats
    starts: Ints
    stops: Ints
    labels: Ints  # only equal ones may be joined
    owners: Ints  # the row that each was joined to, or its own


@inner
def _position(pool: _JoinState, row: int, cap: Cap) -> int:
    """Return where in the pool a polygon has a certain cap, or -1."""
    for i in range(pool.starts[row], pool.stops[row]):
        if cap_at(pool.caps, i) == cap:
            return i
    return -1


@kernel
def _list_edges(
    space: RegionBuffers, spare: PruneBuffers, pool: _JoinState, rows: Ints, prune: bool, sizes: Floats, edges: Records
) -> int:
    """Measure some polygons, and list their edges under keys that an edge and its twin share but for the last bit."""
    count = 0
    for row in rows:
        region = region_of(space, pool.caps, pool.starts[row], pool.stops[row])
        if prune:
            pool.stops[row] = write_pruned(space, region, spare, pool.caps, pool.starts[row])
        sizes[row] = area_and_perimeter(space, region)[0]
        if count + region.stop > len(edges):
            raise BufferFull
        for i in range(region.stop):
            arc = space.arcs[i]
            if not arc.major and distance_squared(start_of(arc), end_of(arc)) < DEFAULT_COINCIDENCE**2:
                continue  # polygons that touch at a point stay apart
            cap = cap_at(space.caps, arc.cap)
            key = mixed_cap(pool.labels[row], (cap[0], cap[1], cap[2], abs(cap[3])))
            if arc.before != NO_CAP:
                for coordinate in add(start_of(arc), end_of(arc)):
                    key = mixed(key, int((coordinate + np.e) * _GRID))
            edge = edges[count]
            edge.key, edge.row, edge.cap = key & -2 | (cap[3] > 0.0), row, _position(pool, row, cap)
            count += 1
    return count


@inner
def _within(space: RegionBuffers, region: Region, cap: Cap) -> bool:
    """Say whether a region lies in a cap, crumbs aside."""
    return (
        is_void(region)
        or region_side(space, region, cap) == INSIDE
        or region_side(space, region, grown(cap, MIN_WIDTH_RAD)) == INSIDE
    )


@inner
def _append_shared_caps(
    space: RegionBuffers, pool: _JoinState, lender: int, other: int, seam: Cap, top: int
) -> tuple[int, bool]:
    """Append to the pool the caps that one polygon has and another lacks, if they hold that other too.

    Return where they end, and whether all did but the seam. Most caps hold the other even with its specks filled in,
    which is far quicker to build.
    """
    region, rough, every = Region(0, 0, 0), False, True
    for i in range(pool.starts[other], pool.stops[other]):
        if is_small_hole(cap_at(pool.caps, i)):
            rough = True
        else:
            region = clip(space, region, cap_at(pool.caps, i))
    for i in range(pool.starts[lender], pool.stops[lender]):
        cap = cap_at(pool.caps, i)
        if cap == seam or _position(pool, other, cap) >= 0:
            continue
        holds = _within(space, region, cap)
        if rough and not holds:
            region, rough = region_of(space, pool.caps, pool.starts[other], pool.stops[other]), False
            holds = _within(space, region, cap)
        put_cap(pool.caps, top, cap)
        top, every = top + holds, every and holds
    return top, every


@inner
def _side_is(space: RegionBuffers, union: Region, seam: Cap, pool: _JoinState, row: int) -> bool:
    """Say whether the part of a supposed union on one side of the seam is no more than one polygon."""
    half = clip(space, copied(space, union), seam)
    for i in range(pool.starts[row], pool.stops[row]):
        if not _within(space, half, cap_at(pool.caps, i)):
            return False
    return True


@kernel
def _join_pairs(
    space: RegionBuffers, spare: PruneBuffers, pool: _JoinState, first: Records, second: Records, top: int
) -> int:
    """Try to join the owners of each pair of twin edges. Return where the pool's caps now end."""
    for k in range(len(first)):
        a, b = leader(pool.owners, first[k].row), leader(pool.owners, second[k].row)
        seam = cap_at(pool.caps, first[k].cap)
        if a == b or pool.labels[a] != pool.labels[b]:
            continue
        if _position(pool, a, seam) < 0 or _position(pool, b, complement(seam)) < 0:
            continue
        total = pool.stops[a] - pool.starts[a] + pool.stops[b] - pool.starts[b]
        if total > MAX_JOINED_CAPS + 8:  # the seam, and a few caps that they share, will go
            continue
        if top + total + 1 > len(pool.caps):
            raise BufferFull
        end = top
        for i in range(pool.starts[a], pool.stops[a]):
            put_cap(pool.caps, end, cap_at(pool.caps, i))
            end += _position(pool, b, cap_at(pool.caps, i)) >= 0
        end, all_of_a = _append_shared_caps(space, pool, a, b, seam, end)
        end, all_of_b = _append_shared_caps(space, pool, b, a, complement(seam), end)
        if not (
            all_of_a and all_of_b and end - top <= MAX_JOINED_CAPS
        ):  # without a cap, there may be more than the two
            union = region_of(space, pool.caps, top, end)
            if not (_side_is(space, union, seam, pool, a) and _side_is(space, union, complement(seam), pool, b)):
                continue
            end = write_pruned(space, union, spare, pool.caps, top)
        if end - top <= MAX_JOINED_CAPS:
            pool.owners[max(a, b)] = min(a, b)
            pool.starts[min(a, b)], pool.stops[min(a, b)], top = top, end, end
    return top


def _twins(edges: Records, fresh: int) -> tuple[Records, Records]:
    """Pair the edges that run along one another, where at least one is listed from `fresh` on."""
    order = np.argsort(edges["key"])
    keys = edges["key"][order]
    at = np.flatnonzero(keys[:-1] ^ keys[1:] == 1)
    # Equal keys are rare, and the sort may leave them in any order. Passing them over keeps the result fixed.
    padded = np.concatenate([keys[:1] - 1, keys, keys[-1:] + 1])
    at = at[(padded[at] != keys[at]) & (padded[at + 3] != keys[at + 1])]
    first, second = np.minimum(order[at], order[at + 1]), np.maximum(order[at], order[at + 1])
    by_place = np.flatnonzero(second >= fresh)
    by_place = by_place[np.argsort(second[by_place])]
    return edges[first[by_place]], edges[second[by_place]]


def _joined(polygons: Polygons, labels: Ints, factor: int) -> Pieces:
    top, most = len(polygons.caps), max(polygons.most_caps, 2 * MAX_JOINED_CAPS)
    caps = np.empty((8 * factor * (top + MAX_JOINED_CAPS), 4))
    caps[:top] = canonical_caps(polygons.caps)
    rows = np.arange(len(polygons))
    pool = _JoinState(caps, polygons.offsets[:-1].copy(), polygons.offsets[1:].copy(), labels, rows.copy())
    space, spare, sizes = RegionBuffers.of(most, 6 * most), PruneBuffers.of(most), np.empty(len(polygons))
    edges, count, changed = np.empty(2 * factor * (top + MAX_JOINED_CAPS), _EDGE), 0, rows
    while len(changed):
        fresh = count
        count += _list_edges(space, spare, pool, changed, changed is not rows, sizes, edges[count:])
        starts = pool.starts.copy()
        top = _join_pairs(space, spare, pool, *_twins(edges[:count], fresh), top)
        alive, moved = pool.owners == rows, pool.starts != starts
        changed = np.flatnonzero(alive & moved)
        kept = edges[:count][(alive & ~moved)[edges["row"][:count]]]
        edges[: len(kept)], count = kept, len(kept)
    rows = np.flatnonzero((pool.owners == rows) & (sizes > 0.0))
    counts = pool.stops[rows] - pool.starts[rows]
    offsets = offsets_from_counts(counts)
    caps = caps.take(np.repeat(pool.starts[rows] - offsets[:-1], counts) + np.arange(offsets[-1]), axis=0)
    joined = Polygons.of(caps, offsets, polygons.weights[rows], polygons.ids[rows], pixels=polygons.pixels[rows])
    return Pieces(joined, sizes[rows])


def join_neighbours(polygons: Polygons, labels: Ints) -> Pieces:
    """Join disjoint polygons that share an edge and a label. A union takes the place of its first member."""
    return retry_with_larger_buffers(lambda factor: _joined(polygons, np.ascontiguousarray(labels), factor))


def unify(polygons: Polygons, *, join: bool = True, within_pixels: bool = False) -> Pieces:
    """Drop the polygons of weight 0 or no area and, with `join`, join neighbours of equal weight.

    No weight changes at any point more than 2e-15 rad from an edge. Connected polygons stay connected.
    """
    if not np.isfinite(polygons.weights).all():
        raise MangleError("a weight has overflowed: sums and products of weights must stay below 1.8e308")
    if not polygons.weights.all():
        polygons = polygons.take(polygons.weights != 0.0)
    if not join:
        sizes = areas(polygons)
        return Pieces(polygons.take(sizes > 0.0), sizes[sizes > 0.0])
    labels = polygons.weights.view(np.int64)
    if within_pixels:
        labels = np.unique(labels, return_inverse=True)[1] << 32 | polygons.pixels
    return join_neighbours(polygons, labels)
