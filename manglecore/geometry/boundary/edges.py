"""The edges of polygons, as arrays."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.arcs import NO_CAP, angle_of, end_of, point_on_arc, start_of
from manglecore.geometry.boundary.many_caps import cut_into_cells, is_among, set_aside_many_caps
from manglecore.geometry.boundary.region import RegionBuffers, following, region_of
from manglecore.geometry.caps import cap_at, put_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import put_vector

__all__ = ["Edges", "edges_of", "point_on_arc", "traced_edges"]


class Edges(NamedTuple):
    """Polygon i has edges `offsets[i]:offsets[i + 1]`, and lies on their left. The whole sky has none."""

    offsets: Ints
    caps: Floats  # the canonical cap whose circle carries each edge
    starts: Floats
    ends: Floats  # a whole circle ends where it starts
    angles: Floats  # turned about the axis: anticlockwise if cm > 0, clockwise if cm < 0


@kernel
def _trace(space: RegionBuffers, caps: Floats, offsets: Ints, linked: bool, edges: Edges, successors: Ints) -> None:
    count = edges.offsets[0] = 0
    for row in range(len(offsets) - 1):
        region = region_of(space, caps, offsets[row], offsets[row + 1])
        if count + region.stop > len(edges.angles):
            raise BufferFull
        for i in range(region.stop):
            arc = space.arcs[i]
            cap = cap_at(space.caps, arc.cap)
            put_cap(edges.caps, count + i, cap)
            put_vector(edges.starts, count + i, start_of(arc))
            put_vector(edges.ends, count + i, end_of(arc))
            edges.angles[count + i] = angle_of(arc, cap)
            if linked:
                successors[count + i] = count + (following(space.arcs, region, i) if arc.after != NO_CAP else i)
        count += region.stop
        edges.offsets[row + 1] = count


def traced_edges(polygons: Polygons, *, linked: bool) -> tuple[Edges, Ints]:
    """Return the edges and, if `linked`, the edge that follows each."""

    def attempt(factor: int) -> tuple[Edges, Ints]:
        room = 2 * factor * len(polygons.caps)
        offsets, successors = np.empty_like(polygons.offsets), np.empty(room if linked else 0, np.int64)
        edges = Edges(offsets, np.empty((room, 4)), np.empty((room, 3)), np.empty((room, 3)), np.empty(room))
        _trace(RegionBuffers.of(polygons.most_caps), polygons.caps, polygons.offsets, linked, edges, successors)
        used = slice(offsets[-1])
        return Edges(offsets, *(column[used] for column in edges[1:])), successors[used]

    return retry_with_larger_buffers(attempt)


def edges_of(polygons: Polygons) -> Edges:
    """Return every polygon's edges, in no particular order.

    An edge of a polygon that has more than `many_caps.MANY_CAPS` caps may come in several stretches.
    """
    ordinary, set_aside = set_aside_many_caps(polygons)
    edges = traced_edges(ordinary, linked=False)[0]
    if not set_aside:
        return edges
    counts, stretches, done = np.diff(edges.offsets), [], 0
    for row in set_aside:
        parts, borders = cut_into_cells(polygons, row)
        found = traced_edges(parts, linked=False)[0]
        own = ~is_among(found.caps, borders)
        stretches += [
            [column[done : edges.offsets[row]] for column in edges[1:]],
            [column[own] for column in found[1:]],
        ]
        counts[row], done = own.sum(), edges.offsets[row]
    stretches.append([column[done:] for column in edges[1:]])
    return Edges(offsets_from_counts(counts), *map(np.concatenate, zip(*stretches, strict=True)))
