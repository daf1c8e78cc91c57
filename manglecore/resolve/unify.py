"""Drop weight 0, and join neighbours of equal weight wherever their union is a polygon (paper, "Unify").

Polygons have no reflex corners, so two can be joined only across an edge that they share from end to end. Such edges
are found by sorting hashes. Joining makes longer edges, so it is repeated until nothing changes.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, Records, offsets_from_counts
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.groups import leader
from manglecore._runtime.jit import inner, kernel
from manglecore.errors import MangleError
from manglecore.geometry.boundary.arcs import NO_CAP, end_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter, areas
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import (
    WHOLE_REGION,
    Region,
    RegionBuffers,
    clip,
    copied,
    is_void,
    region_of,
    region_side,
)
from manglecore.geometry.caps import Cap, canonical_caps, cap_at, complement, contains, grown, is_small_hole, put_cap
from manglecore.geometry.connectivity.parts import MIN_WIDTH_RAD
from manglecore.geometry.hashing import mixed, mixed_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.crossings import CORNER_ERROR
from manglecore.geometry.predicates.exact import INSIDE
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.geometry.vectors import add, distance_squared

# Joining stops at this many caps: a look-up tests them all, and FITS tables have 64 bits to mark them.
MAX_JOINED_CAPS = 63
# Ends of edges are compared on a grid of this many steps to the radian, far coarser than their errors.
_GRID = 2.0**26
_GRID_SHIFT = np.e  # makes the sum of two ends positive, and puts no round coordinate on a line of the grid
_SIDE_BIT = 1  # of an edge's key: on which side of its circle the polygon lies
# Two polygons may have this many caps more than their union: the seam, and a few caps that they share, will go.
_CAPS_SAVED = 8
# What became of the caps that one polygon would bring to a union.
_ALL_KEPT, _SOME_DROPPED, _NO_UNION = range(3)

_EDGE = np.dtype([("key", np.int64), ("row", np.int64), ("cap", np.int64)])


class Pieces(NamedTuple):
    polygons: Polygons
    areas: Floats


class _JoinState(NamedTuple):
    """Polygons as they are joined. A union gets fresh caps at the end, under the row of its first member."""

    caps: Floats
    has_edge: Bools  # by cap: whether it is known to carry an edge of its polygon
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
        pool.has_edge[pool.starts[row] : pool.stops[row]] = False
        for i in range(region.stop):
            arc = space.arcs[i]
            if not arc.major and distance_squared(start_of(arc), end_of(arc)) < DEFAULT_COINCIDENCE**2:
                continue  # polygons that touch at a point stay apart
            cap = cap_at(space.caps, arc.cap)
            key = mixed_cap(pool.labels[row], (cap[0], cap[1], cap[2], abs(cap[3])))
            if arc.before != NO_CAP:
                for coordinate in add(start_of(arc), end_of(arc)):
                    key = mixed(key, int((coordinate + _GRID_SHIFT) * _GRID))
            edge = edges[count]
            edge.key, edge.row, edge.cap = key & ~_SIDE_BIT | (cap[3] > 0.0), row, _position(pool, row, cap)
            if edge.cap >= 0:
                pool.has_edge[edge.cap] = True
            count += 1
    return count


@inner
def _within(space: RegionBuffers, region: Region, cap: Cap) -> bool:
    """Say whether a region lies in a cap, or leaves it by no more than `MIN_WIDTH_RAD`."""
    return (
        is_void(region)
        or region_side(space, region, cap) == INSIDE
        or region_side(space, region, grown(cap, MIN_WIDTH_RAD)) == INSIDE
    )


@inner
def _has_corner_outside(space: RegionBuffers, outline: Region, pool: _JoinState, row: int, cap: Cap) -> bool:
    """Say whether a corner of a polygon's outline, clear of its small holes, is well outside a cap."""
    wider = grown(cap, 2.0 * CORNER_ERROR)
    for k in range(outline.first, outline.stop):
        corner = start_of(space.arcs[k])
        found = not contains(wider, corner)
        for i in range(pool.starts[row], pool.stops[row] if found else 0):
            found &= not is_small_hole(cap_at(pool.caps, i)) or contains(cap_at(pool.caps, i), corner)
        if found:
            return True
    return False


@inner
def _append_shared_caps(
    space: RegionBuffers, pool: _JoinState, lender: int, other: int, seam: Cap, top: int
) -> tuple[int, int]:
    """Append to the pool the caps that one polygon has and another lacks, if they hold that other too.

    Return where they end, and what became of them, the seam aside. An edge that the two do not share stays an edge of
    their union, so if its cap does not hold both, the union is no polygon. Most caps are settled by the other's outline
    with its small holes filled in, which is far quicker to build.
    """
    region, is_outline, outcome = WHOLE_REGION, False, _ALL_KEPT
    for i in range(pool.starts[other], pool.stops[other]):
        if is_small_hole(cap_at(pool.caps, i)):
            is_outline = True
        else:
            region = clip(space, region, cap_at(pool.caps, i))
    for i in range(pool.starts[lender], pool.stops[lender]):
        cap = cap_at(pool.caps, i)
        if cap == seam or _position(pool, other, cap) >= 0:
            continue
        is_needed = pool.has_edge[i] and _position(pool, other, complement(cap)) < 0
        if is_needed and not is_small_hole(cap) and _has_corner_outside(space, region, pool, other, cap):
            return top, _NO_UNION
        holds = _within(space, region, cap)
        if is_outline and not holds:
            region, is_outline = region_of(space, pool.caps, pool.starts[other], pool.stops[other]), False
            holds = _within(space, region, cap)
        if holds:
            put_cap(pool.caps, top, cap)
            pool.has_edge[top] = is_needed
            top += 1
        elif is_needed:
            return top, _NO_UNION
        else:
            outcome = _SOME_DROPPED
    return top, outcome


@inner
def _side_is_within(space: RegionBuffers, union: Region, seam: Cap, pool: _JoinState, row: int) -> bool:
    """Say whether the part of a supposed union on one side of the seam lies within polygon `row`."""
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
        if total > MAX_JOINED_CAPS + _CAPS_SAVED:
            continue
        if top + total + 1 > len(pool.caps):
            raise BufferFull
        end = top
        for i in range(pool.starts[a], pool.stops[a]):
            if _position(pool, b, cap_at(pool.caps, i)) >= 0:
                put_cap(pool.caps, end, cap_at(pool.caps, i))
                pool.has_edge[end] = pool.has_edge[i]
                end += 1
        end, caps_of_a = _append_shared_caps(space, pool, a, b, seam, end)
        if caps_of_a == _NO_UNION:
            continue
        end, caps_of_b = _append_shared_caps(space, pool, b, a, complement(seam), end)
        if caps_of_b == _NO_UNION:
            continue
        if caps_of_a == _SOME_DROPPED or caps_of_b == _SOME_DROPPED or end - top > MAX_JOINED_CAPS:
            # Without one of their caps, the rest may enclose more than the two polygons.
            union = region_of(space, pool.caps, top, end)
            if not (
                _side_is_within(space, union, seam, pool, a)
                and _side_is_within(space, union, complement(seam), pool, b)
            ):
                continue
            end = write_pruned(space, union, spare, pool.caps, top)
            pool.has_edge[top:end] = False
        if end - top <= MAX_JOINED_CAPS:
            pool.owners[max(a, b)] = min(a, b)
            pool.starts[min(a, b)], pool.stops[min(a, b)], top = top, end, end
    return top


def _twins(edges: Records, fresh: int) -> tuple[Records, Records]:
    """Pair the edges that run along one another, where at least one is listed from `fresh` on."""
    order = np.argsort(edges["key"])
    keys = edges["key"][order]
    at = np.flatnonzero(keys[:-1] ^ keys[1:] == _SIDE_BIT)
    # Equal keys are rare, and the sort may leave them in any order. Passing them over keeps the result fixed.
    repeats_last = np.concatenate([[False], keys[1:] == keys[:-1], [False]])
    at = at[~repeats_last[at] & ~repeats_last[at + 2]]
    first, second = np.minimum(order[at], order[at + 1]), np.maximum(order[at], order[at + 1])
    by_place = np.flatnonzero(second >= fresh)
    by_place = by_place[np.argsort(second[by_place])]
    return edges[first[by_place]], edges[second[by_place]]


def _joined(polygons: Polygons, labels: Ints, factor: int) -> Pieces:
    """Join polygons in rounds, listing anew only the edges of those that changed. `factor` scales the buffers."""
    top, most = len(polygons.caps), max(polygons.most_caps, 2 * MAX_JOINED_CAPS)
    caps = np.empty((8 * factor * (top + MAX_JOINED_CAPS), 4))
    caps[:top] = canonical_caps(polygons.caps)
    rows = np.arange(len(polygons))
    has_edge = np.empty(len(caps), np.bool_)
    pool = _JoinState(caps, has_edge, polygons.offsets[:-1].copy(), polygons.offsets[1:].copy(), labels, rows.copy())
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

    >>> from manglecore.geometry.shapes import rectangles
    >>> len(unify(rectangles([0, 10, 20], [10, 20, 30], 0, 5, turn=360).replace(weights=[1, 1, 2])).polygons)
    2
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
