import mpmath
import numpy as np
import pytest

from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.measure.lookup import index as index_module
from manglecore.measure.lookup.index import PolygonIndex
from tests.support.skies import ARCSEC, box, cap, direction, discs, holders, polygons_of, scattered


def circles(caps):
    return Polygons.of(caps, np.arange(len(caps) + 1))


def any_caps(rng):
    counts = rng.integers(0, 5, 200)
    caps = np.column_stack([scattered(rng, counts.sum()), rng.uniform(-2, 2, counts.sum())])
    caps[::7, 3] = rng.choice([-2, -1, 0, 1, 2, 3], len(caps[::7]))
    return Polygons.of(caps, np.cumsum([0, *counts])), scattered(rng, 3000)


def cluster_on_a_cube_corner(rng):
    place = 45, np.degrees(np.arctan(0.5**0.5)), ARCSEC
    return circles(discs(scattered(rng, 500, *place), ARCSEC / 20)), scattered(rng, 3000, *place)


def stripes(rng):
    return polygons_of(*(box(-60, 60, k / 50, (k + 1) / 50) for k in range(200))), scattered(rng, 3000, 58, 2, 5)


def holes_over_a_pole(rng):
    holes = discs(scattered(rng, 1000, 0, 90, 2), 0.04) * [1, 1, 1, -1]
    return polygons_of([cap(0, 90, 2), *holes], holes[:300]), scattered(rng, 3000, 0, 90, 2.2)


def circles_through_a_point(rng):
    centres = scattered(rng, 300, 0, 0, 3)
    caps = np.column_stack([centres, 0.5 * ((centres - direction(0, 0)) ** 2).sum(axis=1)])
    points = np.concatenate([scattered(rng, 1000, 0, 0, radius) for radius in (1e-7, 1e-2, 6)])
    return circles(np.concatenate([caps, caps[:1].repeat(100, axis=0)])), points


@pytest.mark.parametrize("case", [any_caps, cluster_on_a_cube_corner, stripes, holes_over_a_pole])
def test_points_that_are_tested_together_get_the_answers_of_single_ones(case):
    polygons, points = case(np.random.default_rng(1))
    points[::50, 1] = np.nan
    index, copies = PolygonIndex(polygons), np.tile(points, (20, 1))
    tree = index._tree((points[:0],))
    leaves = index_module._leaves(tree, copies)
    for step in 1, -1:
        alone, together = np.empty((2, len(copies)), np.int64)
        index_module._find_holders(index._caps, tree, copies, leaves, step, alone)
        index_module._find_holders_by_leaf(index._caps, tree, copies, leaves, step, together)
        assert np.array_equal(alone, together) and (alone >= 0).any()


@pytest.mark.parametrize("refinement", index_module._REFINEMENTS)
@pytest.mark.parametrize(
    "case", [any_caps, cluster_on_a_cube_corner, stripes, holes_over_a_pole, circles_through_a_point]
)
def test_every_tree_answers_as_testing_all_caps_does(case, refinement, monkeypatch):
    monkeypatch.setattr(index_module, "_REFINEMENTS", [refinement])
    polygons, points = case(np.random.default_rng(1))
    inside, index = holders(polygons, points), PolygonIndex(polygons)
    found = inside.any(axis=1)
    assert found.any() and not inside.all()
    assert np.array_equal(index.first(points), np.where(found, inside.argmax(axis=1), -1))
    assert np.array_equal(index.last(points), np.where(found, len(polygons) - 1 - inside[:, ::-1].argmax(axis=1), -1))
    offsets, rows = index.all(points)
    assert np.array_equal(np.diff(offsets), inside.sum(axis=1))
    assert np.array_equal(rows, np.nonzero(inside)[1])


def test_degrees_threads_and_refining_change_no_answer():
    rng = np.random.default_rng(2)
    index = PolygonIndex(circles(discs(scattered(rng, 300), 8)))
    points = scattered(rng, 100_000)
    ra, dec = np.degrees(angles(points))
    coarse, tree = index.last(points[:100]), index._tree((points[:0],))
    assert np.array_equal(index.last_at(ra - 720, dec, threads=2), index.last(points))
    assert np.array_equal(index.first_at(ra, dec), index.first(points, threads=2))
    assert len(index._tree((points[:0],)).links) > len(tree.links)
    assert np.array_equal(index.last(points[:100]), coarse)


def test_a_cap_and_its_complement_share_out_the_points_on_their_circle():
    index = PolygonIndex(polygons_of([[0, 0, 1, 1]], [[0, 0, -1, 1]]))
    offsets, _ = index.all(direction(np.arange(360.0), 0))
    assert (np.diff(offsets) == 1).all()


def test_shapes_nans_and_nothing():
    sky = PolygonIndex(polygons_of([]))
    assert sky.first_at([0, np.nan, np.inf, 5], [[90], [np.nan]]).tolist() == [[0, -1, -1, 0], [-1] * 4]
    assert sky.first_at(1, 2).shape == ()
    assert sky.all(np.empty((0, 3)))[0].tolist() == [0]
    assert PolygonIndex(polygons_of()).last_at([1], [2]).tolist() == [-1]


def test_directions_from_degrees_are_right_to_rounding():
    ra = np.concatenate([np.random.default_rng(3).uniform(-720, 720, 500), np.arange(-360.0, 361, 45)])
    points = np.empty((len(ra), 3))
    index_module._directions(ra, np.zeros_like(ra), points.reshape(-1))
    with mpmath.workdps(30):
        for angle, (x, y, _) in zip(ra, points, strict=True):
            assert abs(mpmath.expjpi(mpmath.mpf(angle) / 180) - mpmath.mpc(x, y)) < 2e-16


@pytest.mark.parametrize("case", [cluster_on_a_cube_corner, holes_over_a_pole])
def test_points_in_a_crowd_meet_few_tests(case):
    polygons, points = case(np.random.default_rng(4))
    tree = PolygonIndex(polygons)._tree((points[:0],))
    assert np.diff(tree.offsets)[~index_module._leaves(tree, points)].max() <= 30
    assert len(tree.tests) < 10 * len(polygons.caps)
