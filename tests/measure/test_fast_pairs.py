"""The quick ways to RR and DR, against the exact ones: each error is within its estimate, and that within `rtol`."""

import functools
import math

import numpy as np
import pytest
from scipy.spatial import cKDTree

import manglecore as mc
from manglecore.measure.correlation import dr_portions, dr_sample
from manglecore.measure.correlation.dr_sample import PointsOnMask
from manglecore.measure.correlation.edge_tree import arcs_of
from manglecore.measure.correlation.lines import sample
from manglecore.measure.correlation.lines.sample import FEWEST_PENCILS, LineSampler
from manglecore.measure.correlation.pairing import BetweenMasks, Pairing, WithoutRegions
from manglecore.measure.correlation.rr import rr, rr_bins
from manglecore.measure.correlation.rr_series import series_sums
from manglecore.measure.correlation.tolerance import NEGLIGIBLE
from manglecore.resolve.algebra import intersection
from tests.support.closed_forms import rr_of_caps
from tests.support.pointwise import direction

pytestmark = pytest.mark.filterwarnings("error::manglecore.MangleWarning")

EDGES = np.array([0.004, 0.02, 0.1, 0.5, 1.5, 3.0])
SIZES = np.geomspace(0.01, 0.2, 16)


def less(field, shape, *sizes):
    return field - shape(*field.randoms(len(sizes[0]), seed=3), *sizes)


def tiles(*weights):
    return sum(mc.circles(50 + k, -30 + 0.5 * (k % 2), 1.2, weights=weight) for k, weight in enumerate(weights))


RECIPES = {
    "RA 0": lambda: less(mc.rectangles(358, 2, -1, 1), mc.circles, SIZES),
    "north pole": lambda: less(mc.circles(0, 90, 2), mc.circles, SIZES) - mc.circles(0, 90, 0.3),
    "south pole": lambda: less(mc.rectangles(0, 270, -90, -88), mc.circles, SIZES),
    "weights": lambda: less(tiles(1, 0.3, 2.5), mc.circles, SIZES),
    "negative weights": lambda: tiles(2, -0.5, 1) - mc.circles(50, -30, 0.2),
    "boxes": lambda: less(mc.boxes(200, 60, 4, 2, 20), mc.boxes, SIZES[::2], 2 * SIZES[::-2], 999 * SIZES[::2]),
    "ellipses": lambda: less(mc.circles(9, 9, 2), mc.ellipses, [0.3], [0.1], [40]),
    "grid": lambda: mc.rectangles(10, 14, 0, 2) - mc.boxes(*np.mgrid[10.5:14, 0.5:2].reshape(2, -1), 0.02, 0.8),
    "antipodes": lambda: less(mc.circles([0, 180, 90], 0, 2), mc.circles, SIZES),
    "whole sky": lambda: ~mc.circles([0, 1, 100, 200], [0, 1, 50, -89], [1, 0.7, 20, 3]),
}


@functools.cache
def made(name):
    return RECIPES[name]()


def absolute(mask):
    return mask & mc.Mask(mask._polygons.replace(weights=np.sign(mask.weights)), known_disjoint=True)


@functools.cache
def exact(name):
    return made(name).rr_bins(EDGES, rtol=1e-8)


def check(found, expected, rtol, reference_error=1e-8):
    values, errors = found
    assert (np.abs(values - expected) <= errors + reference_error * np.abs(expected)).all()
    assert (errors <= rtol * np.abs(expected)).all()


def by_lines(pairing, pencils, edges=EDGES):
    theta = np.radians(edges)
    values, errors, _ = LineSampler(pairing, arcs_of(pairing.parts)).sample(pencils, theta[:-1], theta[1:])
    return values / pairing.all_pairs[:, None], errors / np.abs(pairing.all_pairs[:, None])


def by_series(pairing):
    """Return the bin from 1.5 to 3 degrees."""
    values, errors = series_sums(pairing, 768, np.radians(EDGES[-2:]), True)
    return np.diff(values)[:, 0] / pairing.all_pairs, errors.sum(axis=1) / np.abs(pairing.all_pairs)


@pytest.mark.parametrize("name", RECIPES)
def test_lines_agree_with_edges(name):
    pairing = Pairing([made(name)._polygons])
    check(by_lines(pairing, FEWEST_PENCILS), exact(name), 0.2)
    check(by_lines(pairing, 400), exact(name), 0.02)


STEPS = np.arange(12)
STRIPS = {
    "one strip": lambda: mc.rectangles(0, 100, 0, 0.05),
    "meridians": lambda: mc.rectangles(0.7 * STEPS, 0.7 * STEPS + 0.02, -10, 10),
    "gaps": lambda: mc.rectangles(0, 8, -2, 2) - mc.rectangles(-1, 9, 0.31 * STEPS - 1.8, 0.31 * STEPS - 1.785),
}


@pytest.mark.parametrize("name", STRIPS)
def test_lines_allow_for_thin_strips_that_fall_between_them(name, monkeypatch):
    mask = STRIPS[name]()
    expected = mask.rr_bins(EDGES, rtol=1e-7)
    for seed in range(10):
        monkeypatch.setattr(sample, "SEED", seed)
        values, errors = by_lines(Pairing([mask._polygons]), FEWEST_PENCILS + 7 * seed)
        assert (np.abs(values - expected) <= errors).all()


@pytest.mark.parametrize("name", ["RA 0", "negative weights", "whole sky"])
def test_lines_give_rr_at_single_separations(name):
    mask, degrees = made(name), np.array([0.003, 0.1, 1.0, *[60, 120, 179] * (name == "whole sky")])
    sampler = LineSampler(Pairing([mask._polygons]), arcs_of([mask._polygons]))
    check(sampler.sample(400, None, np.radians(degrees))[:2], mask.rr(degrees, rtol=1e-8), 0.01)


@pytest.mark.parametrize("name", ["south pole", "negative weights", "boxes", "ellipses"])
def test_the_series_agrees_with_edges(name):
    check(by_series(Pairing([made(name)._polygons])), exact(name)[-1], 0.05)


@pytest.mark.parametrize("name", ["north pole", "weights", "grid"])
def test_the_solver_meets_rtol_by_lines(name):
    solve = functools.partial(rr_bins, made(name)._polygons, np.radians(EDGES), rtol=1e-3, method="lines")
    found = solve()
    check(found, exact(name), 1e-3)
    assert (np.abs(found[0] / exact(name) - 1) > 1e-7).any()
    np.testing.assert_array_equal(found, solve(threads=2))


@pytest.mark.parametrize("method", ["cheapest", "lines"])
@pytest.mark.parametrize("name", ["RA 0", "north pole", "antipodes"])
def test_a_bin_that_no_pair_can_reach_is_0_without_a_warning(name, method):
    polygons = made(name)._polygons
    values, _ = rr_bins(polygons, np.radians([0, 1, 4.6, 10, 80, 100, 170, 180]), rtol=1e-2, method=method)
    assert (values == 0).tolist() == [False, False, True, True, *(name != "antipodes", True, name != "antipodes")]
    assert values.sum() == pytest.approx(1, abs=1e-2)
    assert rr(polygons, np.radians([4.6, 30]), rtol=1e-2, method=method)[0].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("RA 0", lambda: mc.circles(1, 0.5, 1.2, weights=0.5)),
        ("RA 0", lambda: made("RA 0")),
        ("weights", lambda: made("negative weights")),
        ("north pole", lambda: made("whole sky")),
    ],
)
def test_pairs_between_masks_are_the_cross_term_of_their_sum(name, other):
    a, b = made(name), other()
    b = b & mc.circles(0, 0, 180, weights=a.weighted_area / b.weighted_area)  # so that no term swamps the others
    expected = 2 * (a + b).rr_bins(EDGES, rtol=1e-9) - (exact(name) + b.rr_bins(EDGES, rtol=1e-9)) / 2
    for first, second in (a, b), (b, a):
        check(first.rr_bins(EDGES, other=second, return_error=True), expected, 1e-6, 1e-8 * exact(name) / expected)
    pairing = BetweenMasks(a._polygons, b._polygons, intersection)
    check(by_lines(pairing, 400), expected, 0.05, 1e-6)
    check(by_series(pairing), expected[-1], 0.05, 1e-6)


def test_pairs_between_caps_match_the_closed_form():
    caps, edges = [(1, math.radians(2), 0), (1, math.radians(1), math.radians(5))], np.radians([0, 1.9, 4, 4.01])
    a, b = mc.circles(0, 0, 2), mc.circles(5, 0, 1)
    values = a.rr_bins(np.degrees(edges), other=b)
    theta = edges[2:].mean()  # beyond the width of each cap, so all the pairs are between them
    expected = rr_of_caps(caps, theta) / 2 * math.sin(theta) * (edges[3] - edges[2]) / (a.area * b.area)
    assert values[0] == 0 and values[2] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["south pole", "weights", "boxes", "antipodes"])
def test_rr_without_a_region_is_that_of_the_mask_less_the_region(name):
    mask, regions = made(name), made(name).regions(3)
    expected = np.array([(mask - regions[regions.ids == k]).rr_bins(EDGES, rtol=1e-8) for k in range(3)])
    reached = (expected > NEGLIGIBLE * expected.max(axis=0)).all(axis=0)
    pairing = WithoutRegions(regions._polygons, regions.ids)
    for found, rtol in (mask.rr_bins(EDGES, without=regions, return_error=True), 1e-6), (by_lines(pairing, 400), 0.05):
        check([part[:, reached] for part in found], expected[:, reached], rtol)
    assert reached.sum() >= 4
    values, errors = by_series(pairing)
    assert (np.abs(values - expected[:, -1]) <= errors).all() and (errors < 0.02).all()


def test_the_errors_of_the_rows_add_little_to_a_jackknife():
    """A jackknife multiplies the scatter of the rows by the root of their number, so their errors must be shared."""
    mask, regions = made("RA 0"), made("RA 0").regions(30)
    values, errors = by_lines(WithoutRegions(regions._polygons, regions.ids), 400)
    misses = values - mask.rr_bins(EDGES, without=regions)
    assert (math.sqrt(29) * misses.std(axis=0) < errors.mean(axis=0)).all()


def test_regions_may_have_any_ids_and_negative_weights():
    regions = mc.circles([0, 3, 6], 0, 1, weights=[2, -0.5, 1], ids=[70, -4, 9])._polygons
    mask = mc.Mask(regions, known_disjoint=True)
    expected = [mask[mask.ids != k].rr_bins(EDGES) for k in (-4, 9, 70)]
    np.testing.assert_allclose(mask.rr_bins(EDGES, without=mask), expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda mask: {"without": mask.regions(1)}, "two or more regions"),
        (lambda mask: {"without": mc.circles(20, 0, 1).regions(2)}, "do not have this mask's sky"),
        (lambda mask: {"without": 10}, "must be a Mask"),
        (lambda mask: {"without": mask.regions(2), "other": mask}, "cannot be given together"),
        (lambda mask: {"other": mask - mask}, "weighted area is 0"),
    ],
)
def test_bad_partners_are_refused(options, cause):
    mask = mc.circles(10, 0, 1)
    with pytest.raises(mc.MangleError, match=cause):
        mask.rr_bins(EDGES, **options(mask))


def catalogue(name, count):
    """Points of which half are in clumps, some outside the mask, with weights that are uneven and of both signs."""
    rng, (ra, dec) = np.random.default_rng(1), absolute(made(name)).randoms(count, seed=2)
    for angles in ra, dec:
        angles[count // 2 :] = np.resize(angles[:50], count // 2) + rng.normal(0, 0.05, count // 2)
    return ra, dec.clip(-90, 90), rng.lognormal(size=count) - 0.1


@pytest.mark.parametrize("name", RECIPES)
def test_strata_agree_with_every_point(name):
    mask, (ra, dec, weights) = made(name), catalogue(name, 20_000)
    expected = mask.dr_bins(ra, dec, EDGES, weights=weights)
    found = mask.dr_bins(ra, dec, EDGES, weights=weights, rtol=0.02, return_error=True)
    check(found, expected, 0.0205, 1e-12)
    assert (found[1] > 1e-8 * expected).any()  # so some bins were sampled


def test_strata_give_the_mean_at_single_separations_on_any_number_of_threads():
    mask, (ra, dec, weights) = made("weights"), catalogue("weights", 40_000)
    portioned = dr_portions.PortionedMask(lambda: [mask._polygons])
    found = [PointsOnMask(portioned, direction(ra, dec), weights, k).means(np.radians(EDGES), 0.05) for k in (1, 2)]
    check(found[0], weights @ mask.dr(ra, dec, EDGES) / weights.sum(), 0.052, 1e-12)
    np.testing.assert_array_equal(*found)
    assert (found[0][1] > 1e-6).any()


@pytest.mark.parametrize("seed", range(5))
def test_a_stratum_may_span_the_gap_between_patches(seed, monkeypatch):
    monkeypatch.setattr(dr_sample, "SEED", seed)
    mask, (ra, dec) = made("antipodes"), made("antipodes").randoms(40_000, seed=4)
    found = mask.dr_bins(ra, dec, EDGES[2:], rtol=0.1, return_error=True)
    check(found, mask.dr_bins(ra, dec, EDGES[2:]), 0.1, 1e-12)


def test_a_few_heavy_points_are_not_missed_by_the_strata():
    mask, (ra, dec) = made("RA 0"), made("RA 0").randoms(30_000, seed=1)
    weights = np.where(np.arange(len(ra)) % 5000, 1.0, 1e4)
    found = mask.dr_bins(ra, dec, EDGES, weights=weights, rtol=0.01, return_error=True)
    check(found, mask.dr_bins(ra, dec, EDGES, weights=weights), 0.0101, 1e-12)


@pytest.mark.parametrize("name", ["south pole", "weights", "ellipses", "whole sky"])
def test_dr_without_a_region_is_that_of_the_mask_and_the_points_less_the_region(name):
    mask, regions, (ra, dec, weights) = made(name), made(name).regions(3), catalogue(name, 10_000)
    edges, expected = np.append(EDGES[:-1], 180), []
    for k in range(3):
        kept = regions.polyid(ra, dec) != k
        expected.append((mask - regions[regions.ids == k]).dr_bins(ra[kept], dec[kept], edges, weights=weights[kept]))
    dr_bins = functools.partial(mask.dr_bins, ra, dec, edges, weights=weights, without=regions, return_error=True)
    check(dr_bins(), np.array(expected), 1e-7, 1e-10)
    check(dr_bins(rtol=0.05), np.array(expected), 0.052, 1e-10)


@pytest.mark.parametrize("rtol", [None, 0.05])
def test_dr_is_the_sum_over_portions_of_the_mask(rtol, monkeypatch):
    regions, (ra, dec, weights) = made("weights").regions(4), catalogue("weights", 10_000)
    edges, shards = np.append(EDGES, 180), [regions[start : start + 2]._polygons for start in range(0, len(regions), 2)]
    expected = regions.dr_bins(ra, dec, edges, weights=weights, without=regions, rtol=rtol)
    monkeypatch.setattr(dr_portions, "CAPS_PER_PORTION", 10)
    mask = dr_portions.PortionedMask(lambda: shards, 4)
    assert len(list(mask.integrators())) > 2
    values, _ = PointsOnMask(mask, direction(ra, dec), weights).fractions(np.radians(edges), rtol)
    np.testing.assert_allclose(values, expected, rtol=1e-9)


@pytest.fixture(scope="module")
def hsc(surveys):
    return mc.build(surveys / "hsc" / "survey.yaml", verify=False)


def test_rr_of_a_star_mask_agrees_with_exact_dr_and_counted_pairs(hsc):
    """Random points have the DR and DD of RR. Small circles are cheap, so those bins get the most points."""
    edges = np.array([0.001, 0.004, 0.02, 0.1, 1, 5])
    values, errors = hsc.rr_bins(edges, rtol=1e-3, return_error=True)
    assert (errors <= 1e-3 * values).all()
    groups = np.reshape(hsc.randoms(200_000, seed=1), (2, 20, -1)).swapaxes(0, 1)
    portioned = dr_portions.PortionedMask(lambda: [hsc._polygons])

    def agrees(samples, bins, precision):
        noise = np.std(samples, axis=0, ddof=1) / math.sqrt(len(samples))
        assert (np.abs(np.mean(samples, axis=0) - values[bins]) < 4 * noise + errors[bins]).all()
        assert (noise < precision * values[bins]).all()

    for count, first, stop, precision in (10_000, 0, 2, 5e-4), (100, 2, 5, 1e-2):
        points = [PointsOnMask(portioned, direction(*group[:, :count]), None) for group in groups]
        samples = [some.fractions(np.radians(edges[first : stop + 1]), None)[0][0] for some in points]
        agrees(samples, slice(first, stop), precision)
    trees = [cKDTree(direction(*group)) for group in groups]
    chords = 2 * np.sin(np.radians(edges[1:5]) / 2)
    counts = [np.diff(a.count_neighbors(b, chords)) / 1e8 for a, b in zip(trees[::2], trees[1::2], strict=True)]
    agrees(counts, slice(1, 4), 2e-2)


def test_dr_by_strata_in_a_star_mask_agrees_with_every_point(hsc):
    mask = dr_portions.PortionedMask(lambda: [hsc._polygons])
    points, edges = PointsOnMask(mask, direction(*hsc.randoms(30_000, seed=2)), None), np.radians([0.02, 0.1, 0.3, 0.6])
    found = points.fractions(edges, 5e-3)
    check(found, points.fractions(edges, None)[0], 5.03e-3, 1e-12)
    assert (found[1] > 1e-6 * found[0]).any()
