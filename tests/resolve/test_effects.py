"""Each layer's effects on a shard, against masks that are resolved again without it, and against closed forms."""

import math

import numpy as np
import pytest

from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.cells import ROOT
from manglecore.resolve.cutting.balkanize import balkanize
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.cutting.effects import LayerEffects, layer_areas
from manglecore.resolve.layers import Layers
from tests.resolve.stacks import random_layers, rule
from tests.support.sketches import WHOLE_SKY, boxes, discs

FIELD = boxes(150, 160, -5, 5)


def disc_sr(radius):
    return math.tau * (1 - math.cos(math.radians(radius)))


def stars(count=3000):
    random = np.random.default_rng(1)
    return discs(random.uniform(151, 159, count), random.uniform(-4, 4, count), 0.01)


def effects_of(layers, cells=(ROOT,)):
    return LayerEffects.total([balkanize(Shard(cell, layers), effects=True).effects for cell in cells])


def measured(layers):
    pieces = balkanize(Shard(ROOT, layers)).polygons
    return areas(pieces).sum(), areas(pieces) @ pieces.weights


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_a_layer_changes_the_mask_if_some_sector_differs_without_it(first):
    for seed in range(first, first + 40):
        layers = random_layers(seed)[0]
        if len(layers.polygons) > 20:
            continue
        sectors = balkanize(
            Shard(ROOT, Layers.of([(layers.polygons.replace(continues_shape=False), "add")])),
            every_overlap=True,
            keep_zero=True,
        ).polygons
        points = midpoints(sectors) + 1e-11
        whole = np.nan_to_num(rule(layers, points))
        wanted = [(np.nan_to_num(rule(layers, points, k)) != whole).any() for k in range(len(layers.modes))]
        assert effects_of(layers, cells=(2, 6, 7)).changes.tolist() == wanted, f"seed {seed}"


@pytest.mark.parametrize(
    ("later", "changes"),
    [
        ([(stars(), "veto")], [True, True]),
        ([(stars(), "override")], [True, False]),  # `veto` was forgotten
        ([(stars(), "veto"), (FIELD, "override")], [False, False, True]),  # the stars came too early
        ([(stars(), "veto"), (stars(), "veto")], [True, False, False]),
        ([(stars(), "veto"), (stars().take(slice(1, None)), "veto")], [True, True, False]),  # by one star alone
        ([(stars(), "veto"), (boxes([140, 155], [155, 170], -9, 9), "intersect")], [True, True, False]),
        ([(stars(), "veto"), (discs(0, 0, 1), "veto")], [True, True, False]),
    ],
)
def test_the_usual_errors_among_many_stars(later, changes):
    assert effects_of(Layers.of([(FIELD, "override"), *later])).changes.tolist() == changes


@pytest.mark.parametrize(
    ("later", "filled"),
    [
        ([(discs(152, 1, 1, 0.0), "override")], [0, 0]),
        ([(discs(152, 1, 1, 0.0), "add")], [0, disc_sr(1)]),
        ([(discs(152, 1, [1, 0.5], [0.0, 2.0]), "override")], [0, disc_sr(0.5)]),
        ([(discs(152, 1, 1, 0.0), "multiply"), (discs(152, 1, 0.25), "max")], [0, disc_sr(0.25), 0]),
        (
            [(discs(152, 1, 1, 0.0), "override"), (WHOLE_SKY, "add"), (discs(152, 1, 0.5), "veto")],
            [0, disc_sr(1) - disc_sr(0.5), 0, 0],
        ),
        ([(discs(152, 1, 1, 0.0), "veto"), (WHOLE_SKY, "add")], [0, 0, 0]),
    ],
)
def test_holes_that_are_filled_are_measured(later, filled):
    found = effects_of(Layers.of([(FIELD, "override"), *later]), cells=(2, 3))
    np.testing.assert_allclose(found.filled_sr, filled, rtol=1e-10)


def test_the_areas_after_each_layer_are_those_of_the_first_layers_alone():
    slight = [
        (discs(152, 1, 0.3), "veto"),
        (discs([], [], []), "add"),
        (discs(158, 0, 3, 0.5), "multiply"),
        (discs(150, 0, 2), "add"),
    ]
    among_stars = Layers.of([(FIELD, "override"), (stars(), "veto"), *slight])
    for layers in [among_stars, *(random_layers(seed)[0] for seed in range(40))]:
        wanted = np.array([measured(layers.first(k + 1)) for k in range(len(layers.modes))])
        by_halves = layer_areas(Shard(2, layers)) + layer_areas(Shard(3, layers))
        np.testing.assert_allclose(by_halves, wanted, rtol=1e-11, atol=1e-15)
        np.testing.assert_allclose(layer_areas(Shard(ROOT, layers), wanted[-1]), wanted, rtol=1e-11, atol=1e-15)
