"""Stage 1 of balkanization: cut a cell into pieces, each wholly inside or outside every polygon that matters there.

A cut makes "P and c" and "P and not c" from the same four numbers, so the pieces tile the cell exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints, Records
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.area import area_and_perimeter
from manglecore.geometry.boundary.prune import PruneBuffers, write_pruned
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_of
from manglecore.geometry.caps import EMPTY_CM, NOTHING, Cap, canonical, cap_at, complement
from manglecore.geometry.cells import DEEPEST, cell_geometry, put_border
from manglecore.geometry.hashing import mixed
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.cutting.claims import (
    HEAD,
    RuleInputs,
    all_in_rows,
    cutting_cap,
    is_open,
    needs_halving,
    next_claim,
    restrict_claims,
    shift_claims,
)
from manglecore.resolve.cutting.piles import Pile, gather_pile, mark_covering, summed_cover
from manglecore.resolve.cutting.rule import NO_COVER, RuleResult, SummedCover, apply_rule, is_round_hole

# The far side of a cut, which waits while the near side is resolved: the region and claims before the cut, and its cap.
FAR_SIDE = np.dtype(
    [(name, np.int64) for name in ("first", "stop", "size", "claims_start", "claims_stop")]
    + [(name, np.float64) for name in ("x", "y", "z", "cm")]
)
_PIECE = np.dtype(
    [
        ("end", np.int64),  # of its caps
        ("weight", np.float64),
        ("area", np.float64),  # found in place of its caps, when only measuring
        ("last", np.int64),  # the last row that covers it
        ("cover", np.int64),  # a hash of all the shapes that do
    ]
)
USUAL_CUTS = 2048  # room, at the first attempt, for the cuts on the way to any one piece
_MOST_WAITING_CELLS = 64  # one for each generation


class Fragments(NamedTuple):
    """The pieces of a cell, which may be disconnected."""

    polygons: Polygons  # `ids` are the rows of the last polygons that cover them
    covers: Ints  # equal for pieces that the same shapes cover
    predicates: int  # how many geometric questions were asked
    slow_predicates: int  # and how many of them needed double-double


class _Workspace(NamedTuple):
    space: RegionBuffers
    spare: PruneBuffers
    claims: Int32s  # a stack of lists, one for each cell and cut on the way down
    pile: Pile
    deferred: Records
    cells: Ints  # a row for each waiting cell: its number, and where its parent's claims start and stop
    border: Floats
    caps: Floats  # the output
    pieces: Records
    only_measuring: bool

    @classmethod
    def of(cls, inputs: RuleInputs, claims: Int32s, factor: int, *, only_measuring: bool) -> "_Workspace":
        depth, size = USUAL_CUTS * factor, len(claims) + 4096
        # A few overlapping polygons can make very many pieces. A million stars make few, and need no gigabytes.
        most_caps = factor * min(128 * size, 2 * size + 2**24)
        stack = np.empty(16 * factor * size, np.int32)
        stack[: len(claims)] = claims
        return cls(
            space=RegionBuffers.of(depth),
            spare=PruneBuffers.of(depth),
            claims=stack,
            pile=Pile(np.empty(len(claims), np.int32), np.empty(len(inputs.claimants), np.bool_)),
            deferred=np.empty(depth, FAR_SIDE),
            cells=np.empty((_MOST_WAITING_CELLS, 3), np.int64),
            border=np.empty((4, 4)),
            caps=np.empty((0 if only_measuring else most_caps, 4)),
            pieces=np.empty(most_caps // 4, _PIECE),
            only_measuring=only_measuring,
        )


@inner
def defer_far_side(deferred: Records, depth: int, region: Region, cut: Cap, start: int, stop: int) -> None:
    """Store at `deferred[depth]` the part of a region outside a cut. The region's claims are from `start` to `stop`."""
    if depth == len(deferred):
        raise BufferFull
    far = deferred[depth]
    far.first, far.stop, far.size = region
    far.claims_start, far.claims_stop = start, stop
    far.x, far.y, far.z, far.cm = complement(cut)


@inner
def far_side(deferred: Records, depth: int) -> tuple[Region, Cap, int, int]:
    """Return what `defer_far_side` stored: the region, the cap to clip it by, and where its claims start and stop."""
    far = deferred[depth]
    return Region(far.first, far.stop, far.size), (far.x, far.y, far.z, far.cm), far.claims_start, far.claims_stop


@inner
def _row_cut(inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> Cap:
    """If all the open claims are rectangles in rows, return one of their parallels to cut along; else `NOTHING`.

    Cutting along every row first lets `unify` make each run of a row one polygon.
    """
    cut, rank = NOTHING, -math.inf
    if all_in_rows(inputs, claims, at, stop):
        while at < stop:
            shuffled = inputs.claimants[claims[at]].rank % 1.0  # the part of the rank that does not go by size
            for i in range(at + HEAD, next_claim(claims, at)):
                cap = cap_at(inputs.caps, claims[i])
                if cap[0] == 0.0 and cap[1] == 0.0 and shuffled > rank:
                    cut, rank = canonical(cap), shuffled
            at = next_claim(claims, at)
    return cut


@inner
def _claim_to_cut_by(inputs: RuleInputs, claims: Int32s, at: int, result: RuleResult) -> int:
    """Return the open claim of highest rank, or -1 if there are none but round holes."""
    best, cuts = -1, False
    while at < result.stop:
        if is_open(claims, at):
            cuts = cuts or not is_round_hole(inputs, claims, at, result)
            if best < 0 or inputs.claimants[claims[at]].rank > inputs.claimants[claims[best]].rank:
                best = at
        at = next_claim(claims, at)
    return best if cuts else -1


@inner
def _write_piece(
    work: _Workspace, region: Region, inputs: RuleInputs, at: int, result: RuleResult, piled: SummedCover, count: int
) -> int:
    """Take a region's round holes out of it, and write it as piece `count`. Return the new count."""
    claims, last, cover = work.claims, 0, 0
    while at < result.stop:
        if is_open(claims, at):
            region = clip(work.space, region, complement(canonical(cap_at(inputs.caps, claims[at + HEAD]))))
        elif claims[at] == piled.row:
            last, cover = piled.last, piled.cover
        else:
            last, cover = claims[at], mixed(cover, inputs.claimants[claims[at]].shape)
        at = next_claim(claims, at)
    if is_void(region) or not result.inside or not (result.weight != 0.0 or inputs.keep_zero):
        return count
    if count == len(work.pieces):
        raise BufferFull
    piece = work.pieces[count]
    if work.only_measuring:
        piece.area = area_and_perimeter(work.space, region)[0]
    else:
        piece.end = write_pruned(work.space, region, work.spare, work.caps, work.pieces[count - 1].end if count else 0)
    piece.weight, piece.last, piece.cover = result.weight, last, cover
    return count + 1


@inner
def _cut_up(work: _Workspace, region: Region, inputs: RuleInputs, start: int, stop: int, count: int) -> int:
    """Cut a region by one cap after another, depth first, until each piece has one weight. Return their count.

    `claims[start:stop]` are the claims on the region. After a cut, the side within the cap is taken on at once, and the
    other side waits on a stack with the claims that it had.
    """
    space, claims, depth = work.space, work.claims, 0
    members = gather_pile(work.pile, inputs, claims, start, stop)
    while True:
        stop = mark_covering(work.pile, members, claims, start, stop)
        piled = summed_cover(work.pile, members, inputs, claims, start, stop)
        result = apply_rule(inputs, claims, start, stop, piled)
        stop = result.stop
        at = _claim_to_cut_by(inputs, claims, start, result) if result.may_be_in_mask else -1
        if at >= 0:
            cut = _row_cut(inputs, claims, start, stop)
            if cut[3] == EMPTY_CM:
                cut = cutting_cap(space, region, inputs, claims, at)
            if cut[3] == EMPTY_CM:  # the polygon misses the region after all
                stop = shift_claims(claims, next_claim(claims, at), stop, at)
                continue
            defer_far_side(work.deferred, depth, region, cut, start, stop)
            depth += 1
            region, to = copied(space, region), stop
        else:
            if result.may_be_in_mask:
                count = _write_piece(work, region, inputs, start, result, piled, count)
            if depth == 0:
                return count
            depth -= 1
            region, cut, start, stop = far_side(work.deferred, depth)
            to = start
            mark_covering(work.pile, members, claims, start, stop)  # forgets those that covered only the near side
        region = clip(space, region, cut)
        stop = to if is_void(region) else restrict_claims(space, region, cut, inputs, claims, start, stop, claims, to)
        start = to


@kernel
def _cut_cell(work: _Workspace, inputs: RuleInputs, cell: int, stop: int) -> int:
    """Resolve a cell, given the claims on its parent in `work.claims[:stop]`. Return the number of pieces."""
    cells, claims, count, waiting = work.cells, work.claims, 0, 1
    cells[0, 0], cells[0, 1], cells[0, 2] = cell, 0, stop
    while waiting:
        waiting -= 1
        cell, start = cells[waiting, 0], cells[waiting, 2]
        bounds, cut, size = cell_geometry(cell)
        put_border(bounds, work.border)
        region = region_of(work.space, work.border, 0, 4)
        stop = restrict_claims(work.space, region, cut, inputs, claims, cells[waiting, 1], start, claims, start)
        result = apply_rule(inputs, claims, start, stop, NO_COVER)
        if not result.may_be_in_mask:
            continue
        if cell < DEEPEST and needs_halving(inputs, claims, start, result.stop, size):
            for half in (2 * cell + 1, 2 * cell):
                cells[waiting, 0], cells[waiting, 1], cells[waiting, 2] = half, start, result.stop
                waiting += 1
        else:
            count = _cut_up(work, region, inputs, start, result.stop, count)
    return count


def _run(inputs: RuleInputs, cell: int, claims: Int32s, *, only_measuring: bool) -> tuple[_Workspace, Records]:
    def attempt(factor: int) -> tuple[_Workspace, Records]:
        work = _Workspace.of(inputs, claims, factor, only_measuring=only_measuring)
        return work, work.pieces[: _cut_cell(work, inputs, cell, len(claims))]

    return retry_with_larger_buffers(attempt)


def fragment(inputs: RuleInputs, cell: int, claims: Int32s) -> Fragments:
    """Cut a cell into pieces, given the claims on it or on its parent."""
    work, pieces = _run(inputs, cell, claims, only_measuring=False)
    offsets = np.concatenate([[0], pieces["end"]])
    polygons = Polygons.of(work.caps[: offsets[-1]], offsets, pieces["weight"], pieces["last"])
    return Fragments(polygons, pieces["cover"].copy(), *work.space.questions[0].item())


def mask_areas(inputs: RuleInputs, cell: int, claims: Int32s) -> Floats:
    """Return the area and the weighted area of the pieces that `fragment` would make, without making them."""
    pieces = _run(inputs, cell, claims, only_measuring=True)[1]
    return np.array([pieces["area"].sum(), (pieces["area"] * pieces["weight"]).sum()])
