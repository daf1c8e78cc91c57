"""What the rule makes of a region, as far as the claims on it can tell."""

from typing import NamedTuple

from manglecore._runtime.arrays import Int32s
from manglecore._runtime.jit import inner
from manglecore.resolve.cutting.claims import RuleInputs, is_open, next_claim, shift_claims
from manglecore.resolve.cutting.thinning import MISSED, REACHED, UNDECIDED, layer_end, thin_layer, threshold_outcome
from manglecore.resolve.modes import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO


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


@inner
def adds_sky(mode: int) -> bool:
    """Say whether a layer of this mode can bring a point into the mask."""
    return mode == OVERRIDE or mode == ADD or mode == MIN or mode == MAX


@inner
def combined(mode: int, value: float, inside: bool, weight: float) -> tuple[bool, float]:
    """Apply one shape to a point that it holds: the rule itself. Outside the mask, the weight is 0."""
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
    """Drop the claims that cannot affect a region, and return where the list then ends.

    They are those before a covering `veto` or `override`, or before an `intersect` layer that misses the region.
    """
    at = to = start
    intersect_count = 0
    while at < stop:
        layer = inputs.layers[inputs.claimants[claims[at]].layer]
        end, has_cover = layer_end(layer, claims, at, stop)
        outcome = threshold_outcome(inputs, layer, claims, at, end)
        if outcome != MISSED:
            follows_absent_intersect = layer.intersect_count > intersect_count + (layer.mode == INTERSECT)
            erases = layer.mode == VETO or (layer.mode == OVERRIDE and not inputs.every_overlap)
            if follows_absent_intersect or (erases and has_cover and outcome == REACHED):
                to = start
            intersect_count = layer.intersect_count
            to = (
                thin_layer(inputs, layer, outcome, claims, at, end, to)
                if has_cover
                else shift_claims(claims, at, end, to)
            )
        at = end
    return to if intersect_count == inputs.intersect_count else start


@inner
def apply_rule(inputs: RuleInputs, claims: Int32s, start: int, stop: int, summed_cover: SummedCover) -> RuleResult:
    """Follow the rule as far as a region's claims allow, and drop, in place, those that cannot matter."""
    stop = _drop_overruled(inputs, claims, start, stop)
    at = to = holes_from = judged_until = start
    # While `known`, every point of the region has the same `inside` and `weight` so far.
    known, may_be_in_mask, inside, weight, outcome = True, False, False, 0.0, REACHED
    while at < stop:
        claimant, end = inputs.claimants[claims[at]], next_claim(claims, at)
        if claimant.has_threshold and at >= judged_until:
            layer = inputs.layers[claimant.layer]
            judged_until = layer_end(layer, claims, at, stop)[0]
            outcome = threshold_outcome(inputs, layer, claims, at, judged_until)
        value = summed_cover.weight if claims[at] == summed_cover.row else claimant.weight
        now_inside, now_weight = combined(claimant.mode, value, inside, weight)
        if claimant.has_threshold and outcome == UNDECIDED:
            # Each claim counts towards the threshold, so they can go only all together.
            matters = not known or inside or adds_sky(claimant.mode)
            known = not matters
        elif is_open(claims, at):
            is_border = inside and (inputs.every_overlap or claimant.mode == INTERSECT)
            matters = not known or is_border or now_inside != inside or now_weight != weight
            known = not matters
        else:
            matters, inside, weight = True, now_inside, now_weight
        if matters:
            to = shift_claims(claims, at, end, to)
            if adds_sky(claimant.mode) and (claimant.weight != 0.0 or inputs.keep_zero):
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
    return removes and not claimant.has_threshold and claims[at + 1] == 1 and at >= result.holes_from
