"""Which input polygons have a claim on a region of sky, and what the rule makes of them.

A list of claims is a run of integers. Each claim is a polygon's row, a count, and that many numbers of its caps: those
whose circles may still cross the region. A claim with no caps left covers the region; the others are *open*. Claims
stay in the order of the rule, and the list only shrinks as the region is cut down.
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
from manglecore.geometry.boundary.region import Region, RegionBuffers, region_side
from manglecore.geometry.caps import Cap, canonical, cap_at, chord_radius
from manglecore.geometry.hashing import fraction, mixed_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, INSIDE, OUTSIDE
from manglecore.resolve.layers import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO, Layers

HEAD = 2  # integers in a claim before its caps
# A cell with more small things than this is halved. More would make fewer pieces, each slower to handle.
CROWDED = 48
MAX_CLAIMED_CAPS = 2**31 - 1  # claims number polygons and caps in 32 bits

CLAIMANT = np.dtype(
    [(name, np.float64) for name in ("x", "y", "z", "reach", "weight")]  # its bounding ball, and its weight
    + [
        ("rank", np.float32),  # polygons of higher rank cut first
        ("shape", np.int32),  # polygons of one shape count once
        ("mode", np.int16),
        ("round", np.bool_),  # whether it is a single cap
        ("in_row", np.bool_),  # whether it lies between two parallels with no other polygon's parallel between them
        ("intersect_count", np.int32),  # the number of `intersect` layers up to and including its own
    ]
)


class RuleInputs(NamedTuple):
    """The layers, as the kernels read them."""

    claimants: Records
    caps: Floats
    intersect_count: int  # the number of `intersect` layers
    every_overlap: bool  # whether to cut overlaps that do not change the weight
    keep_zero: bool  # whether sky of weight 0 is wanted


class RuleResult(NamedTuple):
    """What the rule says of a region."""

    stop: int  # where its claims end, once those that cannot matter are gone
    may_be_in_mask: bool  # whether any of it can be in the mask
    inside: bool  # whether it is in the mask where no open claim applies
    weight: float  # and with what weight
    holes_from: int  # from this claim on, none can bring sky back into the mask


class SummedCover(NamedTuple):
    """A covering claim that counts for several, which are not listed: see `piles`."""

    row: int
    weight: float  # the sum of theirs
    last: int  # the last of their rows
    cover: int  # a hash of their shapes


NO_COVER = SummedCover(-1, 0.0, 0, 0)


@kernel
def _list_claims(claimants: Records, balls: Floats, caps: Floats, offsets: Ints, claims: Int32s) -> int:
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
            if canonical(cap_at(caps, i))[3] != 2.0:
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
    rows = owners[1:][(np.diff(owners) == 0) & (np.abs(np.diff(levels)) == 1)]
    return rows[polygons.offsets[rows + 1] - polygons.offsets[rows] <= 4]


def first_claims(layers: Layers, *, every_overlap: bool, keep_zero: bool) -> tuple[RuleInputs, Int32s]:
    """Return the layers for the kernels, and their claims on the whole sky."""
    polygons = layers.polygons
    if max(len(polygons), len(polygons.caps)) > MAX_CLAIMED_CAPS:
        raise MangleError(f"the layers have more than {MAX_CLAIMED_CAPS:,} caps or polygons in one shard")
    claimants, intersect_count = np.zeros(len(polygons), CLAIMANT), 0
    claimants["weight"], claimants["shape"] = polygons.weights, polygons.shapes
    for start, stop, mode in zip(layers.starts[:-1], layers.starts[1:], layers.modes, strict=True):
        intersect_count += int(mode == INTERSECT)
        claimants["mode"][start:stop], claimants["intersect_count"][start:stop] = mode, intersect_count
        if mode == INTERSECT and not every_overlap:
            claimants["shape"][start:stop] = -intersect_count  # any one of them lets a point through
    if not every_overlap:
        claimants["in_row"][_in_rows(polygons)] = True
    claims = np.empty(HEAD * len(polygons) + len(polygons.caps), np.int32)
    stop = _list_claims(claimants, bounding_balls(polygons), polygons.caps, polygons.offsets, claims)
    return RuleInputs(claimants, polygons.caps, intersect_count, every_overlap, keep_zero), claims[:stop]


@inner
def next_claim(claims: Int32s, at: int) -> int:
    """Return where the next claim starts."""
    return at + HEAD + claims[at + 1]


@inner
def copy_claims(claims: Int32s, at: int, stop: int, target: Int32s, to: int) -> int:
    """Copy `claims[at:stop]` to `target[to:]`, and return where the copy ends."""
    for i in range(stop - at):
        target[to + i] = claims[at + i]
    return to + stop - at


@inner
def _lists(caps: Floats, claims: Int32s, at: int, cap: Cap) -> bool:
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
        if end > at + HEAD and cut[3] != 2.0:
            where = ball_side((claimant.x, claimant.y, claimant.z), claimant.reach, cut, chord)
            if where == INSIDE and not claimant.round and _lists(inputs.caps, claims, at, cut):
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
def _combined(mode: int, value: float, inside: bool, weight: float) -> tuple[bool, float]:
    """Apply one polygon to a point: the rule itself. Outside, the weight is 0."""
    if mode == VETO:
        return False, 0.0
    if mode == INTERSECT:
        return inside, weight
    if mode == MULTIPLY:
        return inside, weight * value if inside else 0.0
    if mode == OVERRIDE or not inside:
        return True, value
    return True, weight + value if mode == ADD else (min(weight, value) if mode == MIN else max(weight, value))


@inner
def _drop_overruled(inputs: RuleInputs, claims: Int32s, start: int, stop: int) -> int:
    """Drop the claims that a covering one, or an `intersect` layer with no claim, makes void. Return the new end."""
    at = to = shape_start = start
    shape, shape_covers, intersect_count = 0, False, 0
    while at < stop:
        claimant, end = inputs.claimants[claims[at]], next_claim(claims, at)
        if claimant.intersect_count > intersect_count + (claimant.mode == INTERSECT):
            to = start
        intersect_count = claimant.intersect_count
        if claimant.shape != shape:
            shape, shape_start, shape_covers = claimant.shape, to, False
        if not shape_covers:
            shape_covers = end == at + HEAD
            if shape_covers:
                wipes = claimant.mode == VETO or (claimant.mode == OVERRIDE and not inputs.every_overlap)
                to = start if wipes else shape_start
            to = copy_claims(claims, at, end, claims, to) if to != at else end
        at = end
    return to if intersect_count == inputs.intersect_count else start


@inner
def apply_rule(inputs: RuleInputs, claims: Int32s, start: int, stop: int, summed_cover: SummedCover) -> RuleResult:
    """Follow the rule as far as a region's claims allow, and drop, in place, those that cannot matter."""
    stop = _drop_overruled(inputs, claims, start, stop)
    at = to = holes_from = start
    known, may_be_in_mask, inside, weight = True, False, False, 0.0
    while at < stop:
        claimant, end = inputs.claimants[claims[at]], next_claim(claims, at)
        value = summed_cover.weight if claims[at] == summed_cover.row else claimant.weight
        now_inside, now_weight = _combined(claimant.mode, value, inside, weight)
        if end == at + HEAD:
            inside, weight = now_inside, now_weight
        elif known and now_inside == inside and now_weight == weight:
            if not (inside and (inputs.every_overlap or claimant.mode == INTERSECT)):
                at = end
                continue
            known = False
        else:
            known = False
        to = copy_claims(claims, at, end, claims, to) if to != at else end
        if claimant.mode <= MAX and (claimant.weight != 0.0 or inputs.keep_zero):
            may_be_in_mask, holes_from = True, to
        if known:
            may_be_in_mask = inside and (weight != 0.0 or inputs.keep_zero)
        at = end
    return RuleResult(to, may_be_in_mask, inside, weight, holes_from)


@inner
def is_round_hole(inputs: RuleInputs, claims: Int32s, at: int, result: RuleResult) -> bool:
    """Say whether an open claim only removes one cap for good. Such a hole is one more cap, not a cut."""
    claimant = inputs.claimants[claims[at]]
    removes = claimant.mode == VETO or (claimant.mode == OVERRIDE and claimant.weight == 0.0 and not inputs.keep_zero)
    return removes and claims[at + 1] == 1 and at >= result.holes_from


@inner
def count_small_claims(inputs: RuleInputs, claims: Int32s, at: int, stop: int, size: float, enough: int) -> int:
    """Count, up to `enough`, the open claims or their circles that are smaller than a cell of side `size`.

    Halving the cell can part only those. So a descent ends even where many circles meet in one point.
    """
    count = 0
    while at < stop and count < enough:
        end, small = next_claim(claims, at), 0
        for i in range(at + HEAD, end):
            small += 2.0 * abs(canonical(cap_at(inputs.caps, claims[i]))[3]) < min(size * size, 1.0)
        count += max(small, end > at + HEAD and inputs.claimants[claims[at]].reach < size)
        at = end
    return count


@inner
def all_in_rows(inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> bool:
    while at < stop and (claims[at + 1] == 0 or inputs.claimants[claims[at]].in_row):
        at = next_claim(claims, at)
    return at >= stop


@inner
def needs_halving(inputs: RuleInputs, claims: Int32s, start: int, stop: int, size: float) -> bool:
    """Say whether a cell is worth halving. Rows need no cells: their own parallels part them, and cut none."""
    return count_small_claims(inputs, claims, start, stop, size, CROWDED + 1) > CROWDED and not all_in_rows(
        inputs, claims, start, stop
    )
