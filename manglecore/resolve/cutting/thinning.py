"""Shorten one layer's claims on a region, without changing what the layer does to any point of it.

This is what keeps a deep stack cheap. Once one of 500 exposures of equal weight covers a region, the edges of the other
499 cannot matter there, and are never cut. Under a threshold the same holds as soon as enough of them cover it.
"""

import math
from typing import Any

from manglecore._runtime.arrays import Int32s
from manglecore._runtime.jit import inner
from manglecore.resolve.cutting.claims import RuleInputs, is_open, next_claim, shift_claims
from manglecore.resolve.layers import NO_THRESHOLD, THRESHOLD_SLACK
from manglecore.resolve.modes import ADD, MAX, MIN, MULTIPLY, OVERRIDE, VETO

LayerRecord = Any  # one record of `claims.LAYER`

# Whether a layer's threshold is reached throughout a region, nowhere in it, or only perhaps.
REACHED, MISSED, UNDECIDED = range(3)
_NONE = -1


@inner
def layer_end(layer: LayerRecord, claims: Int32s, at: int, stop: int) -> tuple[int, bool]:
    """Return where a layer's claims end, given where they start, and whether any of them covers the region."""
    has_cover = False
    while at < stop and claims[at] < layer.stop:
        has_cover |= not is_open(claims, at)
        at = next_claim(claims, at)
    return at, has_cover


@inner
def _shape_end(inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> tuple[int, int]:
    """Return where the claims of one shape's parts end, and where the first that covers the region is, or `_NONE`."""
    shape, cover = inputs.claimants[claims[at]].shape, _NONE
    while at < stop and inputs.claimants[claims[at]].shape == shape:
        if cover == _NONE and not is_open(claims, at):
            cover = at
        at = next_claim(claims, at)
    return at, cover


@inner
def _towards_threshold(weight: float) -> float:
    """Return what a shape counts towards its layer's threshold."""
    return weight + THRESHOLD_SLACK * abs(weight)


@inner
def threshold_outcome(inputs: RuleInputs, layer: LayerRecord, claims: Int32s, at: int, stop: int) -> int:
    """Bound the sum of a layer's weights over a region, from its claims `claims[at:stop]`, and judge its threshold.

    Rounded addition is monotonic, so the bounds hold for the sum, taken in the same order, at every point.
    """
    if layer.at_least == NO_THRESHOLD:
        return REACHED
    least = most = 0.0
    while at < stop:
        counted = _towards_threshold(inputs.claimants[claims[at]].weight)
        at, cover = _shape_end(inputs, claims, at, stop)
        least += min(counted, 0.0) if cover == _NONE else counted
        most += max(counted, 0.0) if cover == _NONE else counted
    return REACHED if least >= layer.at_least else (MISSED if most < layer.at_least else UNDECIDED)


@inner
def _deciding_cover(inputs: RuleInputs, layer: LayerRecord, claims: Int32s, at: int, stop: int) -> tuple[int, bool]:
    """Return the row of the covering polygon that prevails over the others, and whether any weight is negative."""
    row, best, any_negative = _NONE, 0.0, False
    while at < stop:
        weight = inputs.claimants[claims[at]].weight
        any_negative |= weight < 0.0
        at, cover = _shape_end(inputs, claims, at, stop)
        prevails = (
            layer.mode == OVERRIDE or (layer.mode == MAX and weight > best) or (layer.mode == MIN and weight < best)
        )
        if cover != _NONE and (row == _NONE or prevails):
            row, best = claims[cover], weight
    return row, any_negative


@inner
def thin_layer(
    inputs: RuleInputs, layer: LayerRecord, outcome: int, claims: Int32s, at: int, stop: int, to: int
) -> int:
    """Move a layer's claims `claims[at:stop]` back to `to`, less the idle ones. Return their end.

    A claim is *idle* if a polygon of its layer that covers the region prevails over it. An idle claim that covers the
    region too is still kept if it is needed to reach the threshold.
    """
    decider, weight, total, total_needed = _NONE, 0.0, 0.0, layer.at_least
    every_shape_counts = layer.mode == ADD or layer.mode == MULTIPLY or (inputs.every_overlap and layer.mode != VETO)
    if outcome == REACHED and not every_shape_counts:
        decider, any_negative = _deciding_cover(inputs, layer, claims, at, stop)
        weight = inputs.claimants[decider].weight
        if any_negative and layer.at_least != NO_THRESHOLD:
            total_needed = math.inf
    uniform = True  # whether all the shapes since the decider have had its weight
    while at < stop:
        row, own = claims[at], inputs.claimants[claims[at]].weight
        end, cover = _shape_end(inputs, claims, at, stop)
        idle = decider != _NONE and (cover == _NONE or claims[cover] != decider)
        if idle and layer.mode == OVERRIDE and row > decider:
            idle = uniform = uniform and own == weight
        elif (layer.mode == MAX and own > weight) or (layer.mode == MIN and own < weight):
            idle = False
        if cover != _NONE and (not idle or total < total_needed):
            to, total = shift_claims(claims, cover, next_claim(claims, cover), to), total + _towards_threshold(own)
        elif not idle:
            to = shift_claims(claims, at, end, to)
        at = end
    return to
