"""Deep piles of added circles, against the rule applied to each point in order, to the last bit."""

import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.resolve.algebra import resolve
from manglecore.resolve.cutting.piles import SHALLOW
from manglecore.resolve.layers import Layers
from manglecore.resolve.shard import balkanize_all
from manglecore.resolve.snapping.weld import weld
from manglecore.verify.check import verify
from tests.support.pointwise import inside
from tests.support.sketches import discs

DEPTH = SHALLOW + 24
ODD_MEMBERS = {
    "none": {},
    "zero": {"weights": 0.0},
    "negative": {"weights": -3.0},
    "negligible": {"weights": 1e-30},
    "part of a shape": {"continues_shape": True},
}


def scattered(random, count, radius):
    return discs(*random.uniform(-0.6, 0.6, (2, count)), radius, random.uniform(0.1, 2.0, count))


def rule(layers, points):
    weights = np.full(len(points), np.nan)
    for polygons, mode in layers:
        held = inside(polygons, points)
        if mode == "intersect":
            weights[~held.any(axis=0)] = np.nan
            continue
        for row, value in enumerate(polygons.weights):
            hit = held[row] & ~held[row - 1] if polygons.continues_shape[row] else held[row]
            old = weights[hit]
            outcomes = {"add": np.nan_to_num(old) + value, "min": np.fmin(old, value), "override": value}
            weights[hit] = outcomes.get(mode, np.nan)
    return np.nan_to_num(weights)


@pytest.mark.parametrize("odd", ODD_MEMBERS)
@pytest.mark.parametrize("later", ["add", "veto", "override", "min", "intersect"])
def test_every_piece_has_the_sum_in_the_rules_order(odd, later):
    random = np.random.default_rng(len(odd + later))
    pile = scattered(random, DEPTH, 1.0)
    for name, value in ODD_MEMBERS[odd].items():
        pile = pile.replace(**{name: np.where(np.arange(DEPTH) == SHALLOW + 4, value, getattr(pile, name))})
    pile = pile.replace(weights=pile.weights[~pile.continues_shape][pile.shapes - 1])  # parts have their shape's weight
    layers = [(pile, "add"), (scattered(random, 3, 0.5), later), (scattered(random, 2, 0.3), "add")]
    stack = Layers.of([(weld(polygons), mode) for polygons, mode in layers])
    mask = resolve(stack)
    np.testing.assert_array_equal(mask.weights, rule(layers, midpoints(mask)))
    verify(stack, mask)


def test_overlaps_are_told_apart_and_named_after_the_last_polygon():
    pile = scattered(np.random.default_rng(1), DEPTH, 1.0).replace(weights=1.0)
    pieces, by_override = balkanize_all(pile, "add"), balkanize_all(pile)
    held = inside(pile, midpoints(pieces))
    np.testing.assert_array_equal(pieces.ids, DEPTH - 1 - held[::-1].argmax(axis=0))
    np.testing.assert_array_equal(pieces.caps, by_override.caps)


def test_verify_finds_one_exposure_missing_from_the_deepest_piece():
    stack = Layers.of([(weld(scattered(np.random.default_rng(2), 2 * DEPTH, 1.0).replace(weights=1.0)), "add")])
    mask = resolve(stack)
    with pytest.raises(MangleError, match=f"the weight should be {2 * DEPTH}.0"):
        verify(stack, mask.replace(weights=np.minimum(mask.weights, 2 * DEPTH - 1)))
