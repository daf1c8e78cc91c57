"""The lists of input polygons that may still affect a region of sky as it is cut down.

A *claim* is one entry of such a list: a polygon's row, a count, and the indices of that many of its caps, those whose
circles may still cross the region. A list is these integers end to end, in the order of the rule. A claim with no caps
left *covers* the region; the others are *open*. A list only shrinks as its region does.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints, Records
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.prefetch import AHEAD, prefetch
from manglecore.errors import MangleError
from manglecore.geometry.boundary.arcs import ball_side
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_side
from manglecore.geometry.caps import NOTHING, WHOLE_CM, Cap, canonical, cap_at, chord_radius
from manglecore.geometry.hashing import fraction, mixed_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, INSIDE, OUTSIDE
from manglecore.resolve.layers import NO_THRESHOLD, Layers
from manglecore.resolve.modes import INTERSECT

HEAD = 2  # integers in a claim before its caps
# A cell is halved if more polygons and circles than this, each smaller than itself, cross it. A higher limit would make
# fewer pieces, each slower to handle.
CROWDED = 48
MAX_CLAIMED_CAPS = 2**31 - 1  # claims number polygons and caps in 32 bits
_RECTANGLE_CAPS = 4

# What the kernels know of each input polygon.
CLAIMANT = np.dtype(
    [(name, np.float64) for name in ("x", "y", "z", "reach", "weight")]  # its bounding ball, and its weight
    + [
        ("rank", np.float32),  # polygons of higher rank cut first
        ("shape", np.int32),  # polygons of one shape count once
        ("layer", np.int32),
        ("mode", np.int8),  # its layer's
        ("has_threshold", np.bool_),  # whether its layer has `at_least`
        ("round", np.bool_),  # whether it is a single cap
        ("in_row", np.bool_),  # whether it lies between two parallels with no other polygon's parallel between them
    ]
)
# And of each layer.
LAYER = np.dtype(
    [
        ("stop", np.int64),  # the row after its last polygon
        ("mode", np.int64),
        ("at_least", np.float64),
        ("intersect_count", np.int64),  # the number of `intersect` layers up to and including itself
    ]
)


class RuleInputs(NamedTuple):
    """The layers, as the kernels read them."""

    claimants: Records
    caps: Floats
    layers: Records
    intersect_count: int  # the number of `intersect` layers
    every_overlap: bool  # whether to cut overlaps that do not change the weight
    keep_zero: bool  # whether sky of weight 0 is wanted


@kernel
def _list_claims(claimants: Records, balls: Floats, caps: Floats, offsets: Ints, claims: Int32s) -> int:
    """Write a claim for each polygon that is not empty, and fill in its ball and rank. Return where the claims end."""
    stop = 0
    for row in range(len(claimants)):
        claimant = claimants[row]
        claimant.x, claimant.y, claimant.z, claimant.reach = cap_at(balls, row)
        if claimant.reach < 0.0:
            continue
        claims[stop], head = row, stop
        stop += HEAD
        content = 0
        for i in range(offsets[row], offsets[row + 1]):
            content = mixed_cap(content, cap_at(caps, i))
            if canonical(cap_at(caps, i))[3] != WHOLE_CM:
                claims[stop] = i
                stop += 1
        claims[head + 1] = stop - head - HEAD
        claimant.round = claims[head + 1] == 1
        # Large polygons first, and those of like size in a shuffled order, which keeps sorted stripes from
        # being peeled off one at a time.
        claimant.rank = math.floor(math.log2(claimant.reach)) + fraction(content)
    return stop


def _in_rows(polygons: Polygons) -> Ints:
    """Find the rectangles that no other polygon's parallel runs through, as in a mask drawn row by row."""
    x, y, z, cm = polygons.caps.T
    parallels = np.flatnonzero(x == 0.0)
    parallels = parallels[(y[parallels] == 0.0) & (np.abs(cm[parallels]) < 2.0)]
    levels = np.unique(z[parallels] * (1.0 - np.abs(cm[parallels])), return_inverse=True)[1]
    owners = polygons.owners(parallels)
    # Two parallels in a row that belong to one polygon, and are neighbours among all the levels.
    rows = owners[1:][(np.diff(owners) == 0) & (np.abs(np.diff(levels)) == 1)]
    return rows[polygons.offsets[rows + 1] - polygons.offsets[rows] <= _RECTANGLE_CAPS]


def first_claims(layers: Layers, *, every_overlap: bool, keep_zero: bool) -> tuple[RuleInputs, Int32s]:
    """Return the layers for the kernels, and their claims on the whole sky."""
    polygons = layers.polygons
    if max(len(polygons), len(polygons.caps)) > MAX_CLAIMED_CAPS:
        raise MangleError(f"the layers have more than {MAX_CLAIMED_CAPS:,} caps or polygons in one shard")
    table = np.empty(len(layers.modes), LAYER)
    table["stop"], table["mode"], table["at_least"] = layers.starts[1:], layers.modes, layers.at_least
    table["intersect_count"] = np.cumsum(layers.modes == INTERSECT)
    claimants = np.zeros(len(polygons), CLAIMANT)
    claimants["weight"], claimants["shape"] = polygons.weights, polygons.shapes
    for k, layer in enumerate(table):
        own = claimants[layers.starts[k] : layer["stop"]]
        own["layer"], own["mode"], own["has_threshold"] = k, layer["mode"], layer["at_least"] != NO_THRESHOLD
    if not every_overlap:
        claimants["in_row"][_in_rows(polygons)] = True
    claims = np.empty(HEAD * len(polygons) + len(polygons.caps), np.int32)
    stop = _list_claims(claimants, bounding_balls(polygons), polygons.caps, polygons.offsets, claims)
    intersect_count = int(np.count_nonzero(layers.modes == INTERSECT))
    return RuleInputs(claimants, polygons.caps, table, intersect_count, every_overlap, keep_zero), claims[:stop]


@inner
def next_claim(claims: Int32s, at: int) -> int:
    """Return where the next claim starts."""
    return at + HEAD + claims[at + 1]


@inner
def is_open(claims: Int32s, at: int) -> bool:
    """Say whether a claim still has caps, so that its polygon may hold only a part of the region."""
    return claims[at + 1] != 0


@inner
def copy_claims(claims: Int32s, at: int, stop: int, target: Int32s, to: int) -> int:
    """Copy `claims[at:stop]` to `target[to:]`, and return where the copy ends."""
    for i in range(stop - at):
        target[to + i] = claims[at + i]
    return to + stop - at


@inner
def shift_claims(claims: Int32s, at: int, stop: int, to: int) -> int:
    """Move `claims[at:stop]` back to start at `to`, and return where they then end."""
    return copy_claims(claims, at, stop, claims, to) if to != at else stop


@inner
def _has_cap(caps: Floats, claims: Int32s, at: int, cap: Cap) -> bool:
    found = False
    for i in range(at + HEAD, next_claim(claims, at)):
        found |= canonical(cap_at(caps, claims[i])) == cap
    return found


@inner
def restrict_claims(
    space: RegionBuffers,
    region: Region,
    cut: Cap,
    inputs: RuleInputs,
    claims: Int32s,
    at: int,
    stop: int,
    target: Int32s,
    to: int,
) -> int:
    """Write to `target[to:]` the claims on a region, from those it had before its last `cut`. Return their end.

    A polygon whose ball is clear of the cut keeps its claim untested, so an open claim may prove to cover or to miss.
    """
    if to + stop - at > len(target):
        raise BufferFull
    chord = chord_radius(cut)
    while at < stop:
        prefetch(inputs.claimants, claims[min(at + AHEAD * (HEAD + 1), stop - 1)])  # right if all claims have one cap
        row, end = claims[at], next_claim(claims, at)
        claimant = inputs.claimants[row]
        where = INSIDE
        if end > at + HEAD and cut[3] != WHOLE_CM:
            where = ball_side((claimant.x, claimant.y, claimant.z), claimant.reach, cut, chord)
            if where == INSIDE and not claimant.round and _has_cap(inputs.caps, claims, at, cut):
                where = CROSSES
        if where == INSIDE:
            to = copy_claims(claims, at, end, target, to)
        elif where == CROSSES:
            count = 0
            for i in range(at + HEAD, end):
                where = region_side(space, region, canonical(cap_at(inputs.caps, claims[i])))
                if where == OUTSIDE:
                    break
                if where == CROSSES:
                    target[to + HEAD + count] = claims[i]
                    count += 1
            if where != OUTSIDE:
                target[to], target[to + 1] = row, count
                to += HEAD + count
        at = end
    return to


@inner
def cutting_cap(space: RegionBuffers, region: Region, inputs: RuleInputs, claims: Int32s, at: int) -> Cap:
    """Return the cap of an open claim to cut a region by, or `NOTHING` if its polygon turns out to miss the region.

    This is the cap that carries the longest edge of their common part.
    """
    cut = canonical(cap_at(inputs.caps, claims[at + HEAD]))
    if claims[at + 1] == 1:
        return cut
    common = copied(space, region)
    for i in range(at + HEAD, next_claim(claims, at)):
        common = clip(space, common, canonical(cap_at(inputs.caps, claims[i])))
    longest = 0.0
    for i in range(common.first, common.stop):
        arc = space.arcs[i]
        if arc.cap >= region.size and arc.reach > longest:
            cut, longest = cap_at(space.caps, arc.cap), arc.reach
    return NOTHING if is_void(common) else cut


@inner
def count_small_claims(inputs: RuleInputs, claims: Int32s, at: int, stop: int, size: float, enough: int) -> int:
    """Count, up to `enough`, the open claims or their circles that are smaller than a cell of side `size`.

    Halving the cell can separate only those. So the halving ends even where many circles meet in one point.
    """
    count = 0
    while at < stop and count < enough:
        end, small = next_claim(claims, at), 0
        for i in range(at + HEAD, end):  # 2 |cm| is the squared chord of a circle's radius
            small += 2.0 * abs(canonical(cap_at(inputs.caps, claims[i]))[3]) < min(size * size, 1.0)
        count += max(small, 1 if is_open(claims, at) and inputs.claimants[claims[at]].reach < size else 0)
        at = end
    return count


@inner
def all_in_rows(inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> bool:
    """Say whether every open claim is that of a rectangle in a row, as in a mask that was drawn row by row."""
    while at < stop and (not is_open(claims, at) or inputs.claimants[claims[at]].in_row):
        at = next_claim(claims, at)
    return at >= stop


@inner
def needs_halving(inputs: RuleInputs, claims: Int32s, start: int, stop: int, size: float) -> bool:
    """Say whether a cell is worth halving.

    Rectangles in rows are an exception: cuts along their own parallels sort them as cells would, and split none.
    """
    return count_small_claims(inputs, claims, start, stop, size, CROWDED + 1) > CROWDED and not all_in_rows(
        inputs, claims, start, stop
    )
