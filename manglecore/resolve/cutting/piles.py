"""Keep the lists of claims short where many exposures are added on top of each other.

n circles over one point make n^2 pieces, each covered by most of them. A *pile* is the `add` claims with which a cell's
list begins. Once a member covers a region, it is marked in an array and dropped from the list; only the first stays, to
stand for them all. Their weights are still summed in the rule's order, so the pieces are the same to the last bit.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Int32s
from manglecore._runtime.jit import inner
from manglecore.geometry.hashing import mixed
from manglecore.resolve.cutting.claims import RuleInputs, is_open, next_claim, shift_claims
from manglecore.resolve.cutting.rule import NO_COVER, SummedCover
from manglecore.resolve.modes import ADD

SHALLOW = 16  # a pile of fewer members saves less than it costs
# A member must have this share of the pile's weight. Then adding it changes any sum, and its edge is always needed.
_LEAST_SHARE = 2.0**-50


class Pile(NamedTuple):
    """Room for one cell's pile."""

    members: Int32s  # their rows
    covering: Bools  # by row: whether a member covers the region at hand


@inner
def gather_pile(pile: Pile, inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> int:
    """List the members of a cell's pile, each a whole shape of positive weight. Return how many, or 0 for no pile."""
    depth, shape, least, total = 0, -1, math.inf, 0.0
    while at < stop:
        claimant = inputs.claimants[claims[at]]
        if claimant.shape == shape:
            depth -= 1
        if claimant.shape == shape or claimant.mode != ADD or claimant.has_threshold or not claimant.weight > 0.0:
            break
        pile.members[depth] = claims[at]
        shape, least, total = claimant.shape, min(least, claimant.weight), total + claimant.weight
        at, depth = next_claim(claims, at), depth + 1
    return depth if depth >= SHALLOW and least > _LEAST_SHARE * total else 0


@inner
def mark_covering(pile: Pile, depth: int, claims: Int32s, at: int, stop: int) -> int:
    """Mark the listed members as covering or not, and drop the covering ones but the first. Return the list's end."""
    to, any_covers = at, False
    while depth and at < stop and claims[at] <= pile.members[depth - 1]:
        end, covers = next_claim(claims, at), not is_open(claims, at)
        pile.covering[claims[at]] = covers
        if not (covers and any_covers):
            to = shift_claims(claims, at, end, to)
        at, any_covers = end, any_covers or covers
    return shift_claims(claims, at, stop, to)


@inner
def summed_cover(pile: Pile, depth: int, inputs: RuleInputs, claims: Int32s, at: int, stop: int) -> SummedCover:
    """Sum the members that cover a region, once none is open. Until then, their sum decides nothing."""
    if depth == 0 or at == stop or claims[at] > pile.members[depth - 1] or is_open(claims, at):
        return NO_COVER
    if next_claim(claims, at) < stop and claims[next_claim(claims, at)] <= pile.members[depth - 1]:
        return NO_COVER
    weight, last, cover = 0.0, 0, 0
    for i in range(depth):
        row = pile.members[i]
        if pile.covering[row]:
            weight, last, cover = weight + inputs.claimants[row].weight, row, mixed(cover, inputs.claimants[row].shape)
    return SummedCover(np.int64(claims[at]), weight, last, cover)  # type: ignore[arg-type]
