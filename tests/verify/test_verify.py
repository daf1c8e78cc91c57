"""`verify` passes right masks, however degenerate, and catches each planted error."""

import math
import re

import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas, areas_and_perimeters
from manglecore.geometry.caps import canonical_caps
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.resolve.algebra import resolve
from manglecore.resolve.layers import COMBINE_MODES, Layers
from manglecore.resolve.snapping.snap import snap
from manglecore.verify import patches
from manglecore.verify.check import Weighed, verify
from manglecore.verify.packed import PackedPolygons
from manglecore.verify.rule import mismatches
from manglecore.verify.stretches import OFFSET
from manglecore.verify.tracing import trace
from tests.support.hard_cases import as_layers, hard_case
from tests.support.pointwise import inside
from tests.support.sketches import ARCSEC, WHOLE_SKY, boxes, discs


def stacked(*layers):
    stack = Layers.of(layers)
    return stack._replace(polygons=snap(stack.polygons, None).polygons)


def survey(seed=1, stars=60):
    random = np.random.default_rng(seed)
    fields = discs(random.uniform(-2, 2, 8), random.uniform(28, 31, 8), 1.0, random.choice([0.1, 0.2, 0.7], 8))
    holes = discs(random.uniform(-2, 2, stars), random.uniform(28, 31, stars), 10 ** random.uniform(-3, -0.5, stars))
    return stacked((fields, "add"), (boxes(358, 2, 27.5, 31), "intersect"), (holes, "veto"))


def by_the_rule(layers, points):
    """Return the points that verify's own rule puts in the mask, with their weights: an empty mask lacks those."""
    balls = trace(layers.polygons, np.empty((0, 4)), measure=False).balls
    return mismatches(
        PackedPolygons.of(layers, Polygons.concatenate([]), balls), np.tile(points, 2), zero_matters=True
    )[0][::2]


def without(polygons, row):
    return polygons.take(np.delete(np.arange(len(polygons)), row))


@pytest.fixture(scope="module")
def built():
    layers = survey()
    return layers, resolve(layers)


@pytest.fixture(params=["one region", "small regions"])
def any_regions(request, monkeypatch):
    if request.param == "small regions":
        monkeypatch.setattr(patches, "PATCH_CAPS", 150)


@pytest.mark.parametrize(
    ("mode", "in_both", "in_second_only", "in_first_only"),
    [
        ("override", 5.0, 5.0, 2.0),
        ("add", 10.0, 8.0, 2.0),
        ("min", 2.0, 3.0, 2.0),
        ("max", 5.0, 5.0, 2.0),
        ("multiply", 30.0, None, 2.0),
        ("veto", None, None, 2.0),
        ("intersect", 2.0, None, None),
    ],
)
def test_the_rule_follows_its_table(mode, in_both, in_second_only, in_first_only):
    layers = Layers.of([(discs(0, 0, 1, 2.0), "override"), (discs([1, 1], 0, 1, [3.0, 5.0]), mode)])
    points = unit_vectors(np.radians([-0.5, 0.5, 1.5, 9.0]), 0.0)
    weights = {tuple(probe["point"]): probe["weight"] for probe in by_the_rule(layers, points)}
    found = [weights.get(tuple(point)) for point in points]
    assert found == [in_first_only, in_both, in_second_only, None]


@pytest.mark.parametrize("size", [1e-8, 1e-3, 1.0])
def test_probes_find_the_polygons_that_testing_every_cap_finds(size):
    random = np.random.default_rng(4)
    axes, points = (unit_vectors(*random.normal(1.0, size, (2, count))) for count in (180, 3000))
    caps = np.column_stack([axes, random.choice([1, 1, -1], 180) * random.uniform(0.0, size, 180) ** 2])
    polygons = Polygons.of(caps, np.arange(0, 181, 3), random.integers(1, 1000, 60))
    found = by_the_rule(Layers.of([(polygons.replace(caps=canonical_caps(caps)), "add")]), points)
    holds = inside(polygons, points)
    assert holds.any(axis=0).mean() > 0.1
    wanted = np.column_stack([points, polygons.weights @ holds])[holds.any(axis=0)]
    np.testing.assert_array_equal(np.unique(np.c_[found["point"], found["weight"]], axis=0), np.unique(wanted, axis=0))


def test_parts_of_one_shape_count_once(any_regions):
    shape = discs([100, 10, 10.5], 0, 1).replace(continues_shape=[False, True, True])
    layers = Layers.of([(shape, "add")])
    verify(layers, resolve(Layers.of([(shape.replace(continues_shape=False), "override")])))
    with pytest.raises(MangleError, match=r"should be 1\.0"):
        verify(layers, resolve(Layers.of([(shape.replace(continues_shape=False), "add")])))


def test_a_right_mask_passes_and_its_areas_balance(built, any_regions):
    layers, mask = built
    expected = areas(mask).sum(), areas(mask) @ mask.weights
    result = verify(layers, mask, areas=expected)
    assert (result.area_sr, result.weighted_area_sr) == pytest.approx(expected, rel=1e-12)
    assert result.edge_probes > 2 * len(layers.polygons)
    assert result.sampled_regions == 0
    assert verify(layers, mask, areas=expected, threads=2) == result


@pytest.mark.parametrize("which", [0, 1])
def test_a_square_arcsecond_upsets_the_balance(built, which):
    layers, mask = built
    expected = [areas(mask).sum(), areas(mask) @ mask.weights]
    expected[which] += math.radians(ARCSEC) ** 2
    with pytest.raises(MangleError, match="mask's " + ["area", "weighted area"][which]):
        verify(layers, mask, areas=tuple(expected))


def test_every_dropped_piece_is_caught(built, any_regions):
    layers, mask = built
    for row in range(len(mask)):
        with pytest.raises(MangleError, match="no polygon there"):
            verify(layers, without(mask, row))


def test_every_duplicated_piece_is_caught(built):
    layers, mask = built
    for row in range(len(mask)):
        with pytest.raises(MangleError, match="overlap"):
            verify(layers, mask.take(np.append(np.arange(len(mask)), row)))


@pytest.mark.parametrize("factor", [1 + 1e-12, np.nan])
def test_every_wrong_weight_is_caught(built, factor):
    layers, mask = built
    for row in range(len(mask)):
        weights = mask.weights.copy()
        weights[row] *= factor
        with pytest.raises(MangleError, match=f"polygon {mask.ids[row]} of weight"):
            verify(layers, mask.replace(weights=weights))


def test_every_flipped_cap_is_caught(built):
    layers, mask = built
    for row in range(len(mask.caps)):
        caps = mask.caps.copy()
        caps[row, 3] *= -1
        with pytest.raises(MangleError, match="verification failed at"):
            verify(layers, mask.replace(caps=caps))


@pytest.mark.parametrize("bearing", np.radians(np.arange(0, 360, 40)))
def test_a_lost_hole_is_caught_when_it_barely_peeps_from_behind_another(bearing):
    field, large = boxes(10, 20, -5, 5), discs(15, 0, 60 * ARCSEC)
    apart = (57 + 0.001) * ARCSEC
    small = discs(15 + apart * math.cos(bearing), apart * math.sin(bearing), 3 * ARCSEC)
    mask = resolve(stacked((field, "override"), (large, "veto")))
    with pytest.raises(MangleError, match="should be outside"):
        verify(stacked((field, "override"), (large, "veto"), (small, "veto")), mask)


def test_a_lost_island_between_three_holes_is_caught():
    turns = np.radians([10, 130, 250])
    holes = discs(15 + 0.1001 * np.cos(turns), 0.1001 * np.sin(turns), 0.1)
    field = boxes(10, 20, -5, 5)
    mask = resolve(stacked((field, "override"), (holes, "veto"), (discs(15, 0, 0.01), "veto")))
    with pytest.raises(MangleError, match="no polygon there"):
        verify(stacked((field, "override"), (holes, "veto")), mask)


def test_a_lost_piece_is_caught_where_no_input_has_an_edge():
    """Its neighbours' edges are far longer than its own, as in a pinwheel."""
    tiny = 2 * ARCSEC
    limits = [[10, 15 + tiny, 0, 3], [15 + tiny, 20, 0, 3 + tiny], [15, 20, 3 + tiny, 5], [10, 15, 3, 5]]
    layers = stacked((boxes(10, 20, 0, 5), "override"))
    verify(layers, boxes(*np.transpose([*limits, [15, 15 + tiny, 3, 3 + tiny]])))
    with pytest.raises(MangleError, match="no polygon there"):
        verify(layers, boxes(*np.transpose(limits)))


def test_a_failure_names_the_position_and_the_inputs():
    field = boxes(10, 20, -5, 5)
    layers = stacked((field, "override"), (discs([11, 12.5], [0, -3], 3 * ARCSEC), "veto"))
    mask = resolve(stacked((field, "override"), (discs(11, 0, 3 * ARCSEC), "veto")))
    with pytest.raises(MangleError) as failure:
        verify(layers, mask, describe=["field.txt:1", "stars.txt:1", "stars.txt:2"].__getitem__)
    ra, dec = map(float, re.search(r"at \((.*), (.*)\) degrees", str(failure.value)).groups())
    assert math.hypot(ra - 12.5, dec + 3) == pytest.approx(3 * ARCSEC, rel=0.01)
    assert str(failure.value).endswith("the point is inside field.txt:1, stars.txt:2")


def test_an_empty_mask_and_the_whole_sky():
    nothing, sky = Polygons.concatenate([]), Layers.of([(WHOLE_SKY, "override")])
    assert verify(sky, WHOLE_SKY).area_sr == pytest.approx(4 * math.pi, rel=1e-14)
    assert verify(Layers.of([(nothing, "override")]), nothing, areas=(0.0, 0.0)).regions == 0
    for layers, mask in ((sky, nothing), (Layers.of([(nothing, "override")]), WHOLE_SKY)):
        with pytest.raises(MangleError):
            verify(layers, mask)


def test_sums_may_be_taken_in_any_order():
    disc = discs(0, 0, 1)
    layers = Layers.of([(discs([0, 0, 0], 0, 1, [0.1, 0.2, -0.3]), "add")])
    for total in ((0.1 + 0.2) - 0.3, 0.1 + (0.2 - 0.3)):
        verify(layers, disc.replace(weights=total))
    verify(layers, without(disc, 0))
    with pytest.raises(MangleError):
        verify(layers, disc.replace(weights=1e-14))


@pytest.mark.parametrize("size", [3e-7, 1e-3, 1.0, 40.0])
@pytest.mark.parametrize("mode", COMBINE_MODES)
def test_degenerate_masks_pass(size, mode, any_regions):
    """A flower of circles through one point, kissing in pairs, and their copies moved by about the probes' offset."""
    turns = np.arange(6) * math.pi / 3
    flower = discs(np.degrees(turns), 90 - size, size, np.arange(1, 7) / 10)
    copies = discs(np.degrees(turns), 90 - size, size + np.degrees([0, 1e-16, 1e-14, 1e-13, 2e-13, 1e-11]), 0.3)
    layers = stacked((discs(0, 90, 2 * size), "override"), (flower, "add"), (copies, mode))
    mask = resolve(layers)
    assert verify(layers, mask, areas=(areas(mask).sum(), areas(mask) @ mask.weights)).edge_probes > 0


def test_a_crowd_of_circles_that_another_layer_hides_is_sampled():
    random = np.random.default_rng(2)
    crowd = discs(random.uniform(-0.3, 0.3, 400), random.uniform(-0.3, 0.3, 400), 1.0)
    layers = stacked((boxes(355, 5, -5, 5), "override"), (crowd, "add"), (discs(0, 0, 3), "veto"))
    result = verify(layers, resolve(layers))
    assert result.sampled_regions == 1
    assert result.edge_probes < 400**2


@pytest.mark.parametrize("replace", [False, True])
def test_a_weight_function_is_allowed_for_and_hides_no_error(built, replace):
    layers, pieces = built
    weights = np.random.default_rng(3).choice([0.0, 0.5, 0.9], len(pieces))
    mask = pieces.replace(weights=weights).take(weights != 0)
    weighed = Weighed(pieces, weights, replace)
    verify(layers, mask, weighed=weighed)
    for wrong in (without(mask, 0), mask.replace(weights=0.5)):
        with pytest.raises(MangleError):
            verify(layers, wrong, weighed=weighed)
    lost = int(np.flatnonzero(weights == 0)[0])
    with pytest.raises(MangleError):
        verify(layers, mask, weighed=Weighed(without(pieces, lost), np.delete(weights, lost), replace))


def test_pieces_of_weight_zero_matter_to_a_function_that_replaces_weights():
    layers, nothing = Layers.of([(discs(0, 0, 1, 0.0), "override")]), Polygons.concatenate([])
    verify(layers, nothing, weighed=Weighed(nothing, nothing.weights, False))
    with pytest.raises(MangleError, match="no polygon there"):
        verify(layers, nothing, weighed=Weighed(nothing, nothing.weights, True))


@pytest.mark.parametrize("seed", range(60))
def test_a_hard_mask_passes_and_fails_without_its_smallest_piece(seed, any_regions):
    layers = as_layers(hard_case(seed)[0])
    layers = layers._replace(polygons=snap(layers.polygons, None).polygons)
    mask = resolve(layers)
    sizes, perimeters = areas_and_perimeters(mask)
    verify(layers, mask, areas=(sizes.sum(), sizes @ mask.weights))
    wide = np.flatnonzero(sizes > 3 * OFFSET * perimeters)
    if len(wide):
        with pytest.raises(MangleError):
            verify(layers, without(mask, wide[sizes[wide].argmin()]))
