"""Cut polygons in two until each piece fills enough of its envelope.

Finding a boundary is most of the work, so each piece's is found once, for its area, its envelope and its halves.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.boundary.arcs import angle_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter, areas
from manglecore.geometry.boundary.edges import Edges, edges_of
from manglecore.geometry.boundary.many_caps import MANY_CAPS
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import WHOLE_REGION, Region, RegionBuffers, clip, copied, region_of
from manglecore.geometry.caps import Cap, canonical, canonical_caps, cap_at, complement, put_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import put_vector
from manglecore.measure.randoms.envelopes import HALF_SPAN, LOW, PADDING, RISE, enclose

# Polygons are prepared this many at a time. That fixes the order of the pieces, and with it the points of a seed.
POLYGONS_PER_TASK = 2048
# A piece is cut if a point in it takes more cap tests than this, and adds more than that to the mean over the mask.
_COSTLY, _NOTICEABLE = 64.0, 1e-3
_THINNEST = 100.0 * PADDING  # cutting cannot help an envelope that is mostly padding
_MAX_CUTS = 64  # enough to halve the sky both ways down to a milliarcsecond
_ARCS_PER_CAP = 6  # at most, in a boundary


class Enveloped(NamedTuple):
    pieces: Polygons  # with canonical caps
    areas: Floats
    envelopes: Floats


class _Round(NamedTuple):
    """Pieces that have been cut the same number of times."""

    caps: Floats
    offsets: Ints
    weights: Floats
    areas: Floats  # NaN until they are known
    envelopes: Floats


class _Halves(NamedTuple):
    """One side of each piece. A piece that is not cut has no caps here."""

    caps: Floats
    offsets: Ints


def enveloped(polygons: Polygons, sizes: Floats, threads: int = 1, mask_total: float | None = None) -> Enveloped:
    """Cut polygons of the given areas as needed. Weights and areas must be positive. Pieces keep weight and id.

    `mask_total` is the weighted area of the mask, if the polygons are only a part of it.
    """
    total = np.sum(polygons.weights * sizes) if mask_total is None else mask_total

    def prepare(part: slice) -> list[Enveloped]:
        pieces, size, done = polygons.take(part), sizes[part].copy(), list[Enveloped]()
        pieces = pieces.replace(caps=canonical_caps(pieces.caps))
        while len(pieces):
            kept, pieces = _cut_once(pieces, size, _NOTICEABLE * total if len(done) < _MAX_CUTS else math.inf)
            done.append(kept)
            size = np.full(len(pieces), np.nan)
        return done

    parts = [part for done in ordered_map(prepare, chunks(len(polygons), POLYGONS_PER_TASK), threads) for part in done]
    pieces, size, envelopes = zip(*parts, strict=True)
    return Enveloped(Polygons.concatenate(pieces), np.concatenate(size), np.concatenate(envelopes))


def _cut_once(pieces: Polygons, size: Floats, noticeable: float) -> tuple[Enveloped, Polygons]:
    """Return the pieces that are good as they are, and the halves of the others. Those of no area are dropped.

    A piece is good if it fills enough of its envelope. `size` has the pieces' areas, and any NaN in it is filled in.
    """
    has_many, most = pieces.counts > MANY_CAPS, pieces.most_caps + 1
    giants = pieces.take(has_many)  # these are measured cell by cell
    if len(giants) and np.isnan(size).any():
        size[has_many] = areas(giants)
    giant_edges = edges_of(giants) if len(giants) else _room_for_edges(0)
    this = _Round(pieces.caps, pieces.offsets, pieces.weights, size, np.empty((len(pieces), 9)))
    sides = [_Halves(np.empty((len(pieces.caps) + len(pieces), 4)), np.zeros_like(pieces.offsets)) for _ in range(2)]
    buffers = RegionBuffers.of(most, _ARCS_PER_CAP * most), PruneBuffers.of(most)
    _examine(*buffers, this, giant_edges, _room_for_edges(_ARCS_PER_CAP * most), noticeable, *sides)
    is_cut = np.diff(sides[0].offsets) > 0
    is_good, columns = ~is_cut & (size > 0.0), (pieces.weights[is_cut], pieces.ids[is_cut])
    halves = [Polygons.of(caps[: ends[-1]], np.append(0, ends[1:][is_cut]), *columns) for caps, ends in sides]
    return Enveloped(pieces.take(is_good), size[is_good], this.envelopes[is_good]), Polygons.concatenate(halves)


def _room_for_edges(count: int) -> Edges:
    return Edges(np.zeros(1, np.int64), np.empty((count, 4)), np.empty((count, 3)), np.empty((0, 3)), np.empty(count))


@kernel
def _examine(
    space: RegionBuffers,
    spare: PruneBuffers,
    pieces: _Round,
    giant_edges: Edges,
    own_edges: Edges,
    noticeable: float,
    first: _Halves,
    second: _Halves,
) -> None:
    giants = 0
    for i in range(len(pieces.weights)):
        start, stop = pieces.offsets[i], pieces.offsets[i + 1]
        first.offsets[i + 1], second.offsets[i + 1] = first.offsets[i], second.offsets[i]
        if stop - start > MANY_CAPS:
            region, edges = WHOLE_REGION, giant_edges
            span = slice(edges.offsets[giants], edges.offsets[giants + 1])
            giants += 1
        else:
            region = region_of(space, pieces.caps, start, stop)
            edges, span = own_edges, slice(0, _list_edges(space, region, own_edges))
            if math.isnan(pieces.areas[i]):
                pieces.areas[i] = area_and_perimeter(space, region)[0]
        if not pieces.areas[i] > 0.0:
            continue
        enclose(pieces.caps[start:stop], edges.caps[span], edges.starts[span], edges.angles[span], pieces.envelopes, i)
        if _is_worth_cutting(pieces, i, noticeable):
            knife = _knife(edges.starts[span])
            if stop - start > MANY_CAPS:
                region = region_of(space, pieces.caps, start, stop)
            half = clip(space, copied(space, region), canonical(knife))
            first.offsets[i + 1] = write_pruned(space, half, spare, first.caps, first.offsets[i])
            half = clip(space, region, canonical(complement(knife)))
            second.offsets[i + 1] = write_pruned(space, half, spare, second.caps, second.offsets[i])


@inner
def _list_edges(space: RegionBuffers, region: Region, edges: Edges) -> int:
    for k in range(region.stop):
        arc = space.arcs[k]
        cap = cap_at(space.caps, arc.cap)
        put_cap(edges.caps, k, cap)
        put_vector(edges.starts, k, start_of(arc))
        edges.angles[k] = angle_of(arc, cap)
    return region.stop


@inner
def _is_worth_cutting(pieces: _Round, i: int, noticeable: float) -> bool:
    envelopes, area, caps = pieces.envelopes, pieces.areas[i], pieces.offsets[i + 1] - pieces.offsets[i]
    tests = 2.0 * envelopes[i, HALF_SPAN] * envelopes[i, RISE] / area * (caps + 4)
    is_thick = envelopes[i, RISE] > _THINNEST * math.sqrt(2.0 * envelopes[i, LOW])
    return tests > _COSTLY and tests * pieces.weights[i] * area > noticeable and is_thick


@inner
def _knife(vertices: Floats) -> Cap:
    """Return a circle of constant x, y or z that halves the box round some vertices, the long way."""
    axis, longest, middle = 0, -1.0, 0.0  # the whole sky has no vertices, and may be cut anywhere
    for k in range(3 if len(vertices) else 0):
        low = high = vertices[0, k]
        for j in range(len(vertices)):
            low, high = min(low, vertices[j, k]), max(high, vertices[j, k])
        if high - low > longest:
            axis, longest, middle = k, high - low, 0.5 * (low + high)
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2), 1.0 - middle
