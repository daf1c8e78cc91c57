import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.measure import jackknife as regions
from manglecore.measure.jackknife import divide
from manglecore.measure.randoms.sampler import randoms
from manglecore.resolve.algebra import overlay
from tests.support.skies import ARCSEC, box, bricks, cap, discs, holders, polygons_of, scattered

MASKS = {
    "weights, across RA 0": bricks([1, 0.5, 0, 3, 3, 2]),
    "pole": polygons_of([cap(0, -90, 20)]),
    "ring": polygons_of([cap(0, 90, 40), cap(0, 90, -30)]),
    "whole sky": polygons_of([]),
    "stripe": polygons_of(box(-60, 60, -1, 1)),
    "patches": polygons_of([cap(10, 0, 5)], [cap(190, 0, 3)], box(80, 100, 40, 45), [cap(300, -70, 2)]),
    "holes": polygons_of(
        [cap(0, 40, 9), *discs(scattered(np.random.default_rng(0), 40, 0, 40, 9), 0.5) * [1, 1, 1, -1]]
    ),
    "an arcsecond": polygons_of([cap(33, 44, ARCSEC)]),
}


def with_areas(*shards):
    return [(polygons, areas(polygons)) for polygons in shards]


def shares(pieces, count):
    masses = np.bincount(pieces.ids, pieces.weights * areas(pieces), count)
    return masses / masses.mean()


@pytest.mark.parametrize("count", [1, 2, 7, 30])
@pytest.mark.parametrize("name", MASKS)
def test_regions_have_equal_shares_of_the_same_sky(name, count):
    mask = MASKS[name]
    division = divide(with_areas(mask), count)
    pieces = division.cut(mask)
    assert shares(pieces, count) == pytest.approx(np.ones(count), abs=1e-5)
    assert pieces.weights @ areas(pieces) == pytest.approx(mask.weights @ areas(mask), rel=1e-9)
    ra, dec, rows = randoms(mask, 2000, 5)
    inside = holders(pieces, unit_vectors(np.radians(ra), np.radians(dec)))
    assert (inside.sum(axis=1) == 1).all() and np.array_equal(inside @ pieces.weights, mask.weights[rows])
    assert np.array_equal(inside @ pieces.ids, division.region_at(ra, dec))


@pytest.mark.parametrize("name", ["pole", "ring", "whole sky", "stripe", "patches"])
def test_regions_are_compact(name):
    mask, count = MASKS[name], 50
    ra, dec, _ = randoms(mask, 40_000, 5)
    points, found = unit_vectors(np.radians(ra), np.radians(dec)), divide(with_areas(mask), count).region_at(ra, dec)
    disc = areas(mask).sum() / count / (2 * np.pi)  # the variance of a round region, which is the least
    spreads = np.sort([points[found == k].var(axis=0).sum() / disc for k in range(count)])
    assert np.median(spreads) < 1.25 and spreads[-len(mask)] < 2.5  # a region may have to bridge each gap


def test_shards_that_are_read_again_give_the_same_regions(monkeypatch):
    shards = with_areas(*(overlay(MASKS["pole"], cell_polygon(cell))[0] for cell in range(32, 64)))
    held = divide(shards, 9)
    assert shares(held.cut(MASKS["pole"]), 9) == pytest.approx(np.ones(9), abs=1e-5)
    joined = divide(with_areas(Polygons.concatenate([polygons for polygons, _ in shards])), 9)
    np.testing.assert_allclose(joined.caps, held.caps, rtol=0, atol=1e-12)
    monkeypatch.setattr(regions, "_HELD_CAPS", 5)
    assert all(map(np.array_equal, held, divide(shards, 9)))


@pytest.mark.parametrize(
    ("mask", "count", "cause"),
    [(bricks(), 0, "from 1 to"), (bricks(0.0), 3, "no area"), (bricks([1, 1, 1, 1, 1, -2]), 3, "weight of -2")],
)
def test_what_cannot_be_divided_is_refused(mask, count, cause):
    with pytest.raises(MangleError, match=cause):
        divide(with_areas(mask), count)
