"""Stage 2 of balkanization: split polygons into connected parts.

Connection is judged with every cap drawn in by half the `coincidence` angle, so parts that touch at a point, or at a
neck narrower than `coincidence`, are separate. A part that is nowhere as wide as that stays with a wider one. The parts
themselves keep the original caps, and tile the polygon exactly.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.boundary.balls import ball_of_region
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import (
    WHOLE_REGION,
    Region,
    RegionBuffers,
    clip,
    copied,
    is_void,
    mark_bounding,
    region_of,
)
from manglecore.geometry.caps import Cap, canonical, cap_at, complement, grown, is_circle, put_cap
from manglecore.geometry.connectivity.lasso import Loops, parting_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE

# A piece with no point this far inside it, in radians, is dropped: float64 could not tell a point to be in it. Such
# crumbs arise where several circles are meant to meet in one point and miss by a rounding error.
MIN_WIDTH_RAD = 2e-15
# Cuts that are not lassos, on the way to any one part. Each halves a stubborn filament.
MOST_FORCED_CUTS = 24
# A part whose caps with no edge outnumber both this and the others is lassoed, by a circle a little wider than itself.
_MOST_GUARDS = 3
_LASSO_SLACK = 1.05
_CHUNK = 1024  # polygons for one thread at a time


class Parts(NamedTuple):
    polygons: Polygons
    parents: Ints  # the row that each came from
    unsplit: Bools  # True for one that is still disconnected


class _Output(NamedTuple):
    caps: Floats
    offsets: Ints
    parents: Ints
    unsplit: Bools


class _Pending(NamedTuple):
    """A stack of polygons that wait to be examined."""

    caps: Floats
    offsets: Ints
    cuts_left: Ints  # how many more forced cuts each may have


@inner
def _drawn_in(space: RegionBuffers, caps: Floats, start: int, stop: int, angle: float) -> Region:
    """Return a polygon with each of its circles moved inward by an angle."""
    region = WHOLE_REGION
    for i in range(start, stop):
        region = clip(space, region, grown(canonical(cap_at(caps, i)), -angle))
    return region


@inner
def _push_halves(space: RegionBuffers, spare: PruneBuffers, pending: _Pending, top: int, cut: Cap) -> None:
    """Replace polygon `top` of the stack by its two sides of a cap."""
    start, stop = pending.offsets[top], pending.offsets[top + 1]
    if top + 2 >= len(pending.offsets):
        raise BufferFull
    whole = region_of(space, pending.caps, start, stop)
    middle = write_pruned(space, clip(space, copied(space, whole), complement(cut)), spare, pending.caps, start)
    end = write_pruned(space, clip(space, whole, cut), spare, pending.caps, middle)
    pending.offsets[top + 1], pending.offsets[top + 2] = middle, end


@inner
def _lasso_guards(space: RegionBuffers, spare: PruneBuffers, caps: Floats, start: int, stop: int) -> int:
    """Put one lasso in place of the caps that only keep out distant sky (the paper's egg box). Return the new stop."""
    x, y, z, chord = ball_of_region(space, region_of(space, caps, start, stop))
    region = clip(space, WHOLE_REGION, canonical((x, y, z, 0.5 * (_LASSO_SLACK * chord) ** 2)))
    for i in range(start, stop):
        region = clip(space, region, canonical(cap_at(caps, i)))
    count = write_pruned(space, region, spare, caps, stop) - stop
    if count >= stop - start:
        return stop
    for i in range(count):
        put_cap(caps, start + i, cap_at(caps, stop + i))
    return start + count


@inner
def _append(caps: Floats, start: int, stop: int, to: Floats, offsets: Ints, row: int) -> None:
    """Copy `caps[start:stop]` to be polygon `row` of another list."""
    if row + 1 >= len(offsets) or offsets[row] + stop - start > len(to):
        raise BufferFull
    for i in range(stop - start):
        put_cap(to, offsets[row] + i, cap_at(caps, start + i))
    offsets[row + 1] = offsets[row] + stop - start


@kernel
def _split(
    space: RegionBuffers,
    spare: PruneBuffers,
    loops: Loops,
    pending: _Pending,
    caps: Floats,
    offsets: Ints,
    neck: float,
    out: _Output,
) -> int:
    """Write the connected parts of each polygon to `out`, and return how many there are in all."""
    count = out.offsets[0] = pending.offsets[0] = 0
    allowed_cuts = pending.cuts_left[0]
    for row in range(len(offsets) - 1):
        _append(caps, offsets[row], offsets[row + 1], pending.caps, pending.offsets, 0)
        top, pending.cuts_left[0] = 0, allowed_cuts
        while top >= 0:
            start, stop = pending.offsets[top], pending.offsets[top + 1]
            region = _drawn_in(space, pending.caps, start, stop, max(0.5 * neck, MIN_WIDTH_RAD))
            if is_void(region):
                region = _drawn_in(space, pending.caps, start, stop, MIN_WIDTH_RAD)
            if not is_void(region):
                connected, cut, is_lasso = parting_cap(space, region, loops)
                left = pending.cuts_left[top] - (not is_lasso)
                if is_circle(cut) and left >= 0:
                    _push_halves(space, spare, pending, top, cut)
                    pending.cuts_left[top] = pending.cuts_left[top + 1] = left
                    top += 1
                    continue
                bounding = mark_bounding(space.arcs, region, spare.marks)
                if stop - start - bounding > max(bounding, _MOST_GUARDS):
                    stop = _lasso_guards(space, spare, pending.caps, start, stop)
                _append(pending.caps, start, stop, out.caps, out.offsets, count)
                out.parents[count], out.unsplit[count] = row, not connected
                count += 1
            top -= 1
    return count


def _parts_of(polygons: Polygons, rows: slice, coincidence: float, factor: int) -> Parts:
    offsets = polygons.offsets[rows.start : rows.stop + 1]
    most = factor * (2 * int(np.diff(offsets).max(initial=0)) + 64)
    size, caps = 4 * factor * (len(offsets) + 64), 4 * factor * (offsets[-1] - offsets[0] + 1024)
    out = _Output(np.empty((caps, 4)), np.empty(size + 1, np.int64), np.empty(size, np.int64), np.empty(size, bool))
    pending = _Pending(np.empty((16 * most, 4)), np.empty(most, np.int64), np.full(most, MOST_FORCED_CUTS))
    space = RegionBuffers.of(most)
    count = _split(space, PruneBuffers.of(most), Loops.of(space), pending, polygons.caps, offsets, coincidence, out)
    parents = rows.start + out.parents[:count]
    columns = {name: getattr(polygons, name)[parents] for name in ("weights", "ids", "pixels", "lines")}
    parts = Polygons.of(out.caps[: out.offsets[count]], out.offsets[: count + 1], **columns)
    return Parts(parts, parents, out.unsplit[:count])


def connected_parts(polygons: Polygons, coincidence: float = DEFAULT_COINCIDENCE, threads: int = 1) -> Parts:
    """Split each polygon into connected parts, in order. Empty polygons and crumbs are dropped.

    A band round the equator crosses a band through the poles in two places:

    >>> bands = Polygons.of([[0, 0, 1, -0.9], [0, 0, -1, -0.9], [1, 0, 0, -0.9], [-1, 0, 0, -0.9]], offsets=[0, 4])
    >>> connected_parts(bands).parents.tolist()
    [0, 0]
    """
    tasks = chunks(len(polygons), _CHUNK if threads > 1 else len(polygons) + 1) or [slice(0, 0)]
    found = ordered_map(
        lambda rows: retry_with_larger_buffers(partial(_parts_of, polygons, rows, coincidence)), tasks, threads
    )
    parts, parents, unsplit = zip(*found, strict=True)
    return Parts(Polygons.concatenate(parts), np.concatenate(parents), np.concatenate(unsplit))
