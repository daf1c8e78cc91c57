"""`at_least` and deep stacks, against the rule applied to one point at a time."""

import numpy as np
import pytest

from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.cells import ROOT
from manglecore.resolve.cutting.balkanize import balkanize
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from tests.resolve.stacks import ccds, points_around, random_layers, rule
from tests.support.pointwise import inside, sky_points, summed_weights
from tests.support.sketches import boxes, discs


@pytest.mark.parametrize("first", range(0, 200, 50))
@pytest.mark.parametrize("for_weights", [False, True])
def test_pieces_and_points_follow_the_rule(first, for_weights):
    for seed in range(first, first + 50):
        layers, centre = random_layers(seed)
        pieces = balkanize(Shard(ROOT, layers), every_overlap=for_weights, keep_zero=for_weights).polygons
        some = pieces.take(slice(None, None, len(pieces) // 50 + 1))
        np.testing.assert_array_equal(some.weights, rule(layers, midpoints(some) + 1e-11), f"seed {seed}")
        points = points_around(centre, 100)
        wanted = rule(layers, points)
        np.testing.assert_array_equal(summed_weights(pieces, points), np.nan_to_num(wanted), f"seed {seed}")
        expected = ~np.isnan(wanted) if for_weights else np.nan_to_num(wanted) != 0
        np.testing.assert_array_equal(inside(pieces, points).sum(axis=0), expected, f"seed {seed}")


@pytest.mark.parametrize(("count", "reached"), [(9, False), (10, True)])
def test_ten_tenths_reach_one(count, reached):
    layers = Layers.of([(discs([0] * count, 90, 1, 0.1), "add")], [1.0])
    assert balkanize(Shard(ROOT, layers)).polygons.weights.tolist() == ([0.9999999999999999] if reached else [])


def test_a_weight_that_falls_short_by_more_than_rounding_does_not_count():
    assert len(balkanize(Shard(ROOT, Layers.of([(discs(0, 0, 1, 1 - 1e-10), "add")], [1.0]))).polygons) == 0


@pytest.mark.parametrize("at_least", [None, 2])
@pytest.mark.parametrize("mode", ["override", "max", "min", "veto", "intersect"])
def test_the_overlaps_of_a_deep_stack_are_not_cut(mode, at_least):
    stack, field = ccds(np.random.default_rng(1), 500, 0.1), boxes(359, 1, -1, 1, weights=0.5)
    layers = Layers.of([(field, "override"), (stack, mode)], [None, at_least])
    found = balkanize(Shard(ROOT, layers))
    assert len(found.polygons) < 2000  # cutting every overlap makes 160,000
    points = sky_points(300, 0, (0, 0), 0.3)
    np.testing.assert_array_equal(summed_weights(found.polygons, points), np.nan_to_num(rule(layers, points)))
