"""`distance`, against closed forms and brute force over the edges."""

import math

import numpy as np
import pytest

import manglecore as mc
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.predicates.crossings import CORNER_ERROR
from manglecore.measure.places import distances, prepared
from manglecore.measure.places.border import WIDEST_CRACK
from manglecore.resolve.margins import grown_caps
from tests.support.places import distance_by_brute_force, distance_to_edges, hard_mask, patchwork, telling_positions

pytestmark = pytest.mark.filterwarnings("error::manglecore.MangleWarning")

ROUNDING = 1e-14  # radians


def check(found, expected_degrees):
    np.testing.assert_allclose(np.radians(found), np.radians(expected_degrees), rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("radius", [1e-7, 1e-3, 1, 90, 150, 179.999])
def test_a_cap_from_its_centre_to_the_antipode(radius):
    ra = np.array([0, radius / 2, radius, (radius + 180) / 2, 180 - 1e-7, 180])
    cap = ~mc.circles(180, 0, 180 - radius) if radius > 179 else mc.circles(0, 0, radius)
    check(cap.distance(ra, 0), radius - ra)
    check((~cap).distance(ra, 0), ra - radius)


def test_the_nearest_place_may_be_a_vertex_or_a_pole():
    octant = mc.rectangles(0, 90, 0, 90)
    middle = math.degrees(math.asin(3**-0.5))
    check(
        octant.distance([45, 0, 45, 7, 225, 0, 100], [middle, 0, 0, 90, 80, -90, 0]), [middle, 0, 0, 0, -10, -90, -10]
    )
    check(octant.distance(-3, -4), -math.degrees(math.acos(math.cos(math.radians(3)) * math.cos(math.radians(4)))))


def test_an_empty_mask_and_the_whole_sky_have_no_border():
    sky = mc.rectangles([0, 90, 0], [90, 360, 360], [-90, -90, 0], [0, 0, 90], weights=[1, 2, -3])
    ra, dec = [0, 90, 5, 5], [0, 0, 90, -20]
    assert (sky.distance(ra, dec) == np.inf).all() and (mc.circles(0, 0, 180).distance(ra, dec) == np.inf).all()
    assert ((sky - sky).distance(ra, dec) == -np.inf).all()
    assert mc.circles(0, 0, 1, weights=0).distance(0, 0) == -np.inf
    assert sky.distance(np.zeros((0, 3)), 0).shape == (0, 3)


def test_cuts_and_steps_of_weight_are_no_border():
    field = mc.circles(0, 0, 3)
    tiles = mc.circles(*mc.circles(0, 0, 2).randoms(60, seed=1), 0.5)
    pieces = (field + mc.balkanize(tiles, combine="add")).regions(7)
    ra, dec = telling_positions(pieces, 200, seed=1)
    assert len(pieces) > 300
    check(pieces.distance(ra, dec), field.distance(ra, dec))


@pytest.mark.parametrize("gap", [1e-13, 1e-11, 1e-8, -1e-11])
def test_a_crack_is_no_border_though_the_rest_of_its_edge_is(gap):
    """Two small rectangles stand on part of a long one, and none quite meet. The gaps are in degrees."""
    cracked = mc.rectangles([0, 2, 3 + gap], [10, 3, 4], [-2, 1 + gap, 1 + gap], [1, 3, 3])
    whole = mc.rectangles([0, 2], [10, 4], [-2, 1], [1, 3])
    ra, dec = np.array([[3, 1], [3 + gap / 2, 1 + gap / 2], [2.5, 1 + gap / 2], [3 + gap / 2, 2], [7, 0.9], [1, 1.2]]).T
    mask = mc.Mask(cracked._polygons, known_disjoint=True) if gap > 0 else cracked
    np.testing.assert_allclose(mask.distance(ra, dec), whole.distance(ra, dec), rtol=0, atol=2 * abs(gap) + 1e-12)
    assert (whole.distance(ra, dec)[:4] > 0.4).all()


def test_a_narrow_gap_a_tiny_hole_and_a_cusp_are_borders():
    check(mc.rectangles(0, 10, [-2, 1e-6], [0, 2]).distance(5, [-0.5, 4e-7]), [0.5, -4e-7])
    check((mc.circles(0, 0, 5) - mc.circles(0, 0, 1e-9)).distance(1, 0), 1 - 1e-9)
    check(mc.circles([1, 3], 0, 1).distance([2, 1.999, 2.5], 0), [0, 0.001, 0.5])


def test_a_mask_with_holes_agrees_with_brute_force_on_any_number_of_threads(monkeypatch):
    mask = patchwork()
    ra, dec = np.hstack([telling_positions(mask, 150, seed=1), mc.circles(0, 0, 180).randoms(50, seed=1)])
    monkeypatch.setattr(distances, "_POINTS_PER_CHUNK", 100)
    found = mask.distance(ra, dec)
    check(found, np.degrees(distance_by_brute_force(mask, ra, dec)))
    np.testing.assert_array_equal(found, mask.distance(ra, dec, threads=2))


# In these, a wide piece of the complement tapers to less than the width of a crack beside some position.
TAPERING = {10, 19, 39, 50, 52, 120, 181, 197}


@pytest.mark.parametrize("seed", range(200))
def test_hard_masks_agree_with_brute_force(seed):
    """The distance is that to the nearest edge, or at most that to the nearest sky outside that is no crack."""
    mask, size = hard_mask(seed)
    ra, dec = telling_positions(mask, 12, seed, size=size)
    found, nearest = np.radians(mask.distance(ra, dec)), distance_by_brute_force(mask, ra, dec)
    rest = (~mask)._polygons
    if seed in TAPERING:
        wide, slack = rest.replace(caps=grown_caps(rest.caps, -WIDEST_CRACK)), WIDEST_CRACK
    else:  # the mask and its complement each place a corner to their own error
        areas, perimeters = areas_and_perimeters(rest)
        wide, slack = rest.take(areas > perimeters * np.clip(1e-6 * perimeters, 1e-13, 1e-9)), 2 * CORNER_ERROR
    farthest = np.where(found > 0, distance_to_edges(wide, ra, dec), nearest)
    assert (nearest - slack <= found).all() and (found <= farthest + slack).all()


@pytest.mark.parametrize("name", ["2qz", "sdss"])
def test_real_surveys_agree_with_brute_force(name, surveys):
    mask = mc.build(surveys / name / "survey.yaml", verify=False)
    ra, dec = telling_positions(mask, 60, seed=1)
    expected = distance_by_brute_force(mask, ra, dec)
    np.testing.assert_allclose(np.radians(mask.distance(ra, dec)), expected, rtol=0, atol=1e-12)


def test_the_border_is_found_once(monkeypatch):
    found, find = [], prepared.border_tree
    monkeypatch.setattr(prepared, "border_tree", lambda *arguments: found.append(0) or find(*arguments))
    mask = mc.circles([0, 1], 0, 1)
    check([mask.distance(ra, 0) for ra in (-0.5, 60)], [0.5, -58])
    assert len(found) == 1
