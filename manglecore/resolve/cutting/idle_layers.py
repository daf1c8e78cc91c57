"""Find the layers that change nothing in a cell, so that the build can warn of them.

A layer matters if some sky would have another weight without it. The search for such sky cuts regions as `fragment`
does, but enters only those that a layer not yet known to matter might alter. The first region that it finishes usually
shows that most layers matter, so it costs a small part of a whole cut.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints, Records
from manglecore._runtime.buffers import retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.region import RegionBuffers, clip, copied, is_void, region_of
from manglecore.geometry.caps import EMPTY_CM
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
from manglecore.resolve.cutting.fragment import FAR_SIDE, USUAL_CUTS, defer_far_side, far_side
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
        ("is_candidate", np.bool_),  # whether it is not yet known to matter, and might matter here
    ]
)
_NONE = -1
# Each cut by a polygon passes over the list of claims. So a cell whose candidates have more small polygons is halved.
_FEW_POLYGONS = 4


class _Search(NamedTuple):
    space: RegionBuffers
    claims: Int32s  # a stack of lists, one for each cut on the way down
    deferred: Records
    deferred_cells: Ints  # a cell that holds each deferred region
    border: Floats
    spans: Records
    matters: Bools  # the result: for each layer, whether it has been found to matter


@inner
def _find_spans(search: _Search, inputs: RuleInputs, start: int, stop: int) -> int:
    """Drop the claims that others of their layer overrule, and note where each layer's are. Return their end."""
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
def _mark_candidates(search: _Search, inputs: RuleInputs) -> bool:
    """Mark as candidates the layers that may alter the region and are not yet known to matter. Say if there are any.

    A layer is no candidate if a later one erases all that came before it.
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
        span.is_candidate = may_alter and not search.matters[k]
    any_candidate = False
    for k in range(len(inputs.layers)):
        search.spans[k].is_candidate = search.spans[k].is_candidate and k >= last_eraser
        any_candidate |= search.spans[k].is_candidate
    return any_candidate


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
    """Say whether to halve the cell and, if not, the claim to cut by, a candidate's if possible, or `_NONE`."""
    claims, size, small, best = search.claims, cell_geometry(cell)[2], 0, _NONE
    for span in search.spans:
        if span.is_candidate:
            small += count_small_claims(inputs, claims, span.start, span.stop, size, _FEW_POLYGONS + 1)
    is_crowded = cell < DEEPEST and count_small_claims(inputs, claims, start, stop, size, CROWDED + 1) > CROWDED
    if is_crowded and small > _FEW_POLYGONS:
        return True, _NONE
    for span in search.spans:
        if span.is_candidate:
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
def _note_those_that_matter(search: _Search, inputs: RuleInputs) -> bool:
    """Note the candidates that matter in a region on which no claim is open. Say whether all layers now matter."""
    outcome, done = _outcome_without(search, inputs, _NONE), True
    for k in range(len(inputs.layers)):
        if search.spans[k].is_candidate and _outcome_without(search, inputs, k) != outcome:
            search.matters[k] = True
        done &= search.matters[k]
    return done


@kernel
def _search(search: _Search, inputs: RuleInputs, cell: int, stop: int) -> None:
    """Cut a cell depth first, until every layer has been found to matter or no region is left."""
    space, claims, start, depth = search.space, search.claims, 0, 0
    put_border(cell_geometry(cell)[0], search.border)
    region = region_of(space, search.border, 0, 4)
    while True:
        halve, at = False, _NONE
        if not is_void(region):
            stop = _find_spans(search, inputs, start, stop)
            if _mark_candidates(search, inputs):
                halve, at = _next_step(search, inputs, cell, start, stop)
                if not halve and at == _NONE and _note_those_that_matter(search, inputs):
                    return
        if halve or at != _NONE:
            cut = cell_geometry(2 * cell)[1] if halve else cutting_cap(space, region, inputs, claims, at)
            if cut[3] == EMPTY_CM:  # the polygon misses the region after all
                stop = shift_claims(claims, next_claim(claims, at), stop, at)
                continue
            defer_far_side(search.deferred, depth, region, cut, start, stop)
            search.deferred_cells[depth], cell = (2 * cell + 1, 2 * cell) if halve else (cell, cell)
            depth += 1
            region, to = copied(space, region), stop
        elif depth == 0:
            return
        else:
            depth -= 1
            region, cut, start, stop = far_side(search.deferred, depth)
            cell, to = search.deferred_cells[depth], start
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
            matters=np.zeros(len(inputs.layers), np.bool_),
        )
        _search(search, inputs._replace(every_overlap=False), cell, len(claims))
        return search.matters

    return retry_with_larger_buffers(attempt)
