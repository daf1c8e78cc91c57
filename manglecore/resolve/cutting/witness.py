"""Find out whether each layer matters, by searching a cell for a *witness*: sky whose weight would differ without it.

The search cuts regions as `fragment` does, but enters only those in which a layer that still lacks a witness might have
one. The first region that it settles is usually a witness for most layers, so it costs a small part of a whole cut.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints, Records
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_of
from manglecore.geometry.caps import EMPTY_CM, complement
from manglecore.geometry.cells import DEEPEST, cell_geometry, put_border
from manglecore.resolve.cutting.claims import (
    CROWDED,
    RuleInputs,
    count_small_claims,
    cutting_cap,
    is_open,
    next_claim,
    restrict_claims,
    shift_claims,
)
from manglecore.resolve.cutting.fragment import FAR_SIDE, USUAL_CUTS
from manglecore.resolve.cutting.rule import combined
from manglecore.resolve.cutting.thinning import MISSED, REACHED, layer_end, thin_layer, threshold_outcome
from manglecore.resolve.modes import INTERSECT, OVERRIDE, VETO

# One layer's claims on the region at hand.
_SPAN = np.dtype(
    [
        ("start", np.int64),
        ("stop", np.int64),
        ("reached", np.bool_),  # whether its threshold, if any, is reached throughout
        ("has_cover", np.bool_),
        ("suspect", np.bool_),  # whether it lacks a witness, and might have one here
    ]
)
_NONE = -1
# Cutting by a polygon passes over nearly the whole list of claims, so with more small suspects, halving comes first.
_FEW_SUSPECTS = 4


class _Search(NamedTuple):
    space: RegionBuffers
    claims: Int32s  # a stack of lists, one for each cut on the way down
    deferred: Records
    deferred_cells: Ints  # a cell that holds each deferred region
    border: Floats
    spans: Records
    witnessed: Bools  # the result, by layer


@inner
def _find_spans(search: _Search, inputs: RuleInputs, start: int, stop: int) -> int:
    """Thin each layer's claims by itself, and note where they are. Return the list's new end."""
    claims, at, to = search.claims, start, start
    for k in range(len(inputs.layers)):
        layer, span = inputs.layers[k], search.spans[k]
        end, has_cover = layer_end(layer, claims, at, stop)
        outcome = threshold_outcome(inputs, layer, claims, at, end)
        span.start, span.reached, span.has_cover = to, outcome == REACHED, has_cover and outcome != MISSED
        if span.has_cover:
            to = thin_layer(inputs, layer, outcome, claims, at, end, to)
        elif outcome != MISSED:
            to = shift_claims(claims, at, end, to)
        span.stop, at = to, end
    return to


@inner
def _find_suspects(search: _Search, inputs: RuleInputs) -> bool:
    """Mark the layers without a witness that may alter the region at their turn, unless a later one erases it.

    Say whether there are any.
    """
    # While `known`, every point of the region has the same `inside` and `weight` so far.
    claims, known, inside, weight, last_eraser = search.claims, True, False, 0.0, 0
    for k in range(len(inputs.layers)):
        mode, span = inputs.layers[k].mode, search.spans[k]
        surely_acts, at, may_alter = span.has_cover and span.reached, span.start, False
        if mode == INTERSECT:
            may_alter = not surely_acts and (inside or not known)
            known = known and not may_alter
            if span.start == span.stop:
                known, inside, weight, last_eraser = True, False, 0.0, k
        while mode != INTERSECT and at < span.stop and (known or surely_acts or not may_alter):
            now_inside, now_weight = combined(mode, inputs.claimants[claims[at]].weight, inside, weight)
            alters = not known or now_inside != inside or now_weight != weight
            may_alter |= alters
            if is_open(claims, at) or not span.reached:
                known = not alters
            else:
                inside, weight = now_inside, now_weight
                if mode == VETO or mode == OVERRIDE:
                    known, last_eraser = True, k
            at = next_claim(claims, at)
        span.suspect = may_alter and not search.witnessed[k]
    any_suspect = False
    for k in range(len(inputs.layers)):
        search.spans[k].suspect = search.spans[k].suspect and k >= last_eraser
        any_suspect |= search.spans[k].suspect
    return any_suspect


@inner
def _highest_open(inputs: RuleInputs, claims: Int32s, at: int, stop: int, best: int) -> int:
    """Return the open claim of highest rank among `claims[at:stop]` and `best`, which may be `_NONE`."""
    while at < stop:
        if is_open(claims, at) and (
            best == _NONE or inputs.claimants[claims[at]].rank > inputs.claimants[claims[best]].rank
        ):
            best = at
        at = next_claim(claims, at)
    return best


@inner
def _next_step(search: _Search, inputs: RuleInputs, cell: int, start: int, stop: int) -> tuple[bool, int]:
    """Say whether to halve the cell and, if not, which claim to cut by: a suspect's first. `_NONE` if none is open."""
    claims, size, small, best = search.claims, cell_geometry(cell)[2], 0, _NONE
    for span in search.spans:
        if span.suspect:
            small += count_small_claims(inputs, claims, span.start, span.stop, size, _FEW_SUSPECTS + 1)
    is_crowded = cell < DEEPEST and count_small_claims(inputs, claims, start, stop, size, CROWDED + 1) > CROWDED
    if is_crowded and small > _FEW_SUSPECTS:
        return True, _NONE
    for span in search.spans:
        if span.suspect:
            best = _highest_open(inputs, claims, span.start, span.stop, best)
    if best != _NONE or is_crowded:
        return best == _NONE, best
    return False, _highest_open(inputs, claims, start, stop, _NONE)


@inner
def _outcome_without(search: _Search, inputs: RuleInputs, left_out: int) -> tuple[bool, float]:
    """Apply all the layers but one to a region on which no claim is open."""
    inside, weight = False, 0.0
    for k in range(len(inputs.layers)):
        mode, at, stop = inputs.layers[k].mode, search.spans[k].start, search.spans[k].stop
        if k != left_out and mode == INTERSECT and at == stop:
            inside, weight = False, 0.0
        while k != left_out and at < stop:
            inside, weight = combined(mode, inputs.claimants[search.claims[at]].weight, inside, weight)
            at = next_claim(search.claims, at)
    return inside and inputs.keep_zero, weight


@inner
def _record_witnesses(search: _Search, inputs: RuleInputs) -> bool:
    """Note the suspects that matter in a region on which no claim is open. Say whether all layers have witnesses."""
    outcome, done = _outcome_without(search, inputs, _NONE), True
    for k in range(len(inputs.layers)):
        if search.spans[k].suspect and _outcome_without(search, inputs, k) != outcome:
            search.witnessed[k] = True
        done &= search.witnessed[k]
    return done


@kernel
def _search(search: _Search, inputs: RuleInputs, cell: int, stop: int) -> None:
    space, claims, start, depth = search.space, search.claims, 0, 0
    put_border(cell_geometry(cell)[0], search.border)
    region = region_of(space, search.border, 0, 4)
    while True:
        halve, at = False, _NONE
        if not is_void(region):
            stop = _find_spans(search, inputs, start, stop)
            if _find_suspects(search, inputs):
                halve, at = _next_step(search, inputs, cell, start, stop)
                if not halve and at == _NONE and _record_witnesses(search, inputs):
                    return
        if halve or at != _NONE:
            cut = cell_geometry(2 * cell)[1] if halve else cutting_cap(space, region, inputs, claims, at)
            if cut[3] == EMPTY_CM:  # the polygon misses the region after all
                stop = shift_claims(claims, next_claim(claims, at), stop, at)
                continue
            if depth == len(search.deferred):
                raise BufferFull
            far = search.deferred[depth]
            far.first, far.stop, far.size = region
            far.claims_start, far.claims_stop = start, stop
            far.x, far.y, far.z, far.cm = complement(cut)
            search.deferred_cells[depth], cell = (2 * cell + 1, 2 * cell) if halve else (cell, cell)
            depth += 1
            region, to = copied(space, region), stop
        elif depth == 0:
            return
        else:
            depth -= 1
            far, cell = search.deferred[depth], search.deferred_cells[depth]
            region, cut = Region(far.first, far.stop, far.size), (far.x, far.y, far.z, far.cm)
            start, stop, to = far.claims_start, far.claims_stop, far.claims_start
        region = clip(space, region, cut)
        stop = to if is_void(region) else restrict_claims(space, region, cut, inputs, claims, start, stop, claims, to)
        start = to


def layers_that_matter(inputs: RuleInputs, cell: int, claims: Int32s) -> Bools:
    """Say of each layer whether some point of a cell would have another weight without it, given the cell's claims."""

    def attempt(factor: int) -> Bools:
        depth, stack = USUAL_CUTS * factor, np.empty(16 * factor * (len(claims) + 4096), np.int32)
        stack[: len(claims)] = claims
        search = _Search(
            space=RegionBuffers.of(depth),
            claims=stack,
            deferred=np.empty(depth, FAR_SIDE),
            deferred_cells=np.empty(depth, np.int64),
            border=np.empty((4, 4)),
            spans=np.empty(len(inputs.layers), _SPAN),
            witnessed=np.zeros(len(inputs.layers), np.bool_),
        )
        _search(search, inputs._replace(every_overlap=False), cell, len(claims))
        return search.witnessed

    return retry_with_larger_buffers(attempt)
