import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import manglecore as mc
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.measure.randoms import sampler as module
from manglecore.measure.randoms.envelopes import HALF_SPAN, RISE
from manglecore.measure.randoms.pieces import enveloped
from manglecore.measure.randoms.sampler import randoms
from manglecore.products.randoms import join_randoms, write_randoms
from tests.support.skies import ARCSEC, box, bricks, cap, direction, discs, holders, polygons_of, scattered, turned

CHANCE = 1e-4  # the seeds are fixed, so a test that passes once always does

SHAPES = {
    "whole sky": [],
    "all but a hole": [cap(10, 10, -20)],
    "tiny disc on a pole": [cap(0, -90, ARCSEC / 10)],
    "thin ring": [cap(30, 40, 20), cap(30, 40, -19.99999)],
    "crescent": [cap(30, 40, 20), cap(30, 40.00001, -20)],
    "lens": [cap(0, 10, 10.00001), cap(0, -10, 10)],
    "thin lune": box(0, 1e-6, -90, 90)[:2],
    "thin band": box(-60, 100, 50, 50.00001),
    "tiny box": box(-ARCSEC, ARCSEC, 0, ARCSEC),
    "two far parts": [*box(0, 0.01, -90, 90)[:2], cap(0, 0, -89.9)],
    "gaps between holes": [*box(0, 4, -2, 2), *(cap(ra, dec, -0.7) for ra in range(5) for dec in range(-2, 3))],
    "thin frame": [*box(0, 10, -5, 5), cap(5, 0, -7.05)],
    "many holes": [cap(0, 0, 2), *discs(scattered(np.random.default_rng(0), 600, 0, 0, 2), 0.05) * [1, 1, 1, -1]],
}


def test_counts_follow_weighted_area():
    polygons = bricks([1, 0.5, 0, 2, 1e-2, 3])
    ra, dec, rows = randoms(polygons, 200_000, seed=1)
    sines = np.diff(np.sin(np.radians([-10, 10, 30])))[::-1].repeat(3)
    expected = polygons.weights * sines * [20, 25, 15, 15, 35, 10]
    counts = np.bincount(rows)
    assert counts[2] == 0 and counts.sum() == 200_000
    assert stats.chisquare(np.delete(counts, 2), np.delete(expected, 2) * 200_000 / expected.sum()).pvalue > CHANCE
    assert ra.min() >= 0 and ra.max() < 360
    assert holders(polygons, direction(ra, dec))[np.arange(len(rows)), rows].all()


def test_points_are_uniform_and_independent_within_a_box():
    ra, dec, _ = randoms(polygons_of(box(10, 70, 20, 80)), 200_000, seed=2)
    limits = [(10, 70), np.sin(np.radians([20, 80]))]
    assert stats.chisquare(np.histogram2d(ra, np.sin(np.radians(dec)), 40, limits)[0], axis=None).pvalue > CHANCE
    assert stats.chisquare(np.histogram2d(ra[::2], ra[1::2], 40, [(10, 70)] * 2)[0], axis=None).pvalue > CHANCE


@pytest.mark.parametrize("orientation", [None, 1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_hard_shapes_are_filled_evenly_and_cheaply(shape, orientation):
    polygons = polygons_of(SHAPES[shape])
    polygons = turned(polygons, orientation) if orientation else polygons
    points = direction(*randoms(polygons, 20_000, seed=3)[:2])
    assert holders(polygons, points).all()

    # Caps about some of the points, from wide to narrow, hold the share that their exact areas give.
    size = areas(polygons)[0]
    for centre, share in zip(points[:8], [0.9, 0.5, 0.5, 0.3, 0.1, 0.1, 0.03, 0.01], strict=True):
        probe = [*centre, np.quantile(0.5 * ((points - centre) ** 2).sum(axis=1), share)]
        true_share = areas(polygons_of([*polygons.caps, probe]))[0] / size
        assert stats.binomtest(round(share * len(points)), len(points), true_share).pvalue > CHANCE

    pieces, sizes, envelopes = enveloped(polygons, np.array([size]))
    assert sizes.sum() == pytest.approx(size, rel=1e-7)
    assert np.sum(2 * envelopes[:, HALF_SPAN] * envelopes[:, RISE] * pieces.counts) / size < 64


def test_envelopes_hold_their_polygons():
    rng = np.random.default_rng(4)
    counts = rng.integers(1, 6, 500)
    caps = np.column_stack([scattered(rng, counts.sum()), rng.uniform(-2, 2, counts.sum())])
    polygons = Polygons.of(caps, np.cumsum([0, *counts]))
    polygons = polygons.take(areas(polygons) > 0)
    pieces, _, envelopes = enveloped(polygons, areas(polygons))
    points = scattered(rng, 10_000)
    point, piece = np.nonzero(holders(pieces, points))
    points, (axis, middle, (low, rise, half_span)) = points[point], envelopes[piece].T.reshape(3, 3, -1)
    height = 1 - (points.T * axis).sum(axis=0)
    azimuth = np.arctan2((points.T * np.cross(axis, middle, axis=0)).sum(axis=0), (points.T * middle).sum(axis=0))
    assert ((low <= height) & (height <= low + rise) & (np.abs(azimuth) <= half_span)).all()


def test_a_point_depends_only_on_the_seed_and_its_number():
    whole = np.array(randoms(bricks(), 50_001, seed=5))
    assert np.array_equal(randoms(bricks(), 50_001, seed=5, threads=2), whole)
    assert np.array_equal(randoms(bricks(), 10**12, seed=5, start=16_383, stop=40_000), whole[:, 16_383:40_000])
    assert np.array_equal(randoms(bricks(), 3, seed=5), whole[:, :3])
    assert not np.isin(randoms(bricks(), 50_001, seed=6)[0], whole[0]).any()
    assert len(randoms(bricks(), 0, seed=5)[0]) == 0


def test_positions_are_right_to_rounding():
    points = np.vstack([scattered(np.random.default_rng(6), 10_000), np.eye(3), -np.eye(3), [1, -1e-20, 0]])
    ra, dec = np.empty((2, len(points)))
    module._positions(*points.T.copy(), ra, dec)
    assert np.abs(direction(ra, dec) - points).max() < 1.5e-15 and ra.max() < 360


@pytest.mark.parametrize(
    ("polygons", "count", "seed", "cause"),
    [
        (bricks([1, 1, 1, -0.5, 1, 1]), 5, 1, "polygon 3 has weight -0.5"),
        (bricks(0.0), 5, 1, "no area"),
        (polygons_of(), 5, 1, "no area"),
        (polygons_of([cap(0, 0, 1), cap(9, 0, 1)]), 5, 1, "no area"),
        (bricks(), -5, 1, "number of random points"),
        (bricks(), 2.5, 1, "number of random points"),
        (bricks(), 5, -1, "seed"),
    ],
)
def test_what_cannot_be_drawn_is_named(polygons, count, seed, cause, tmp_path):
    with pytest.raises(MangleError, match=cause):
        write_randoms(tmp_path / "randoms.fits", [(polygons, areas(polygons))], count, seed)
    assert not list(tmp_path.iterdir())


def test_a_mask_in_parts_gives_the_points_of_the_whole():
    rng = np.random.default_rng(2)
    centres = scattered(rng, 7000)
    weights = rng.choice([0.0, 0.5, 2.0], 7000)
    polygons = Polygons.of(discs(centres, rng.uniform(0.01, 0.1, 7000)), np.arange(7001), weights)
    parts = [polygons.take(slice(*ends)) for ends in [(0, 10), (10, 3500), (3500, 3500), (3500, 7000)]]
    in_parts = module.Sampler([(part, areas(part)) for part in parts], 5).draw(100, 5000)
    assert np.array_equal(in_parts, randoms(polygons, 5000, 5, start=100))


def test_the_file_holds_the_points_and_parts_join_to_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_BATCH", 300)
    polygons = bricks()
    mask = [(polygons, areas(polygons))]
    write_randoms(tmp_path / "whole.fits", mask, 1000, 7, frame="galactic")
    table, (ra, dec, rows) = Table.read(tmp_path / "whole.fits"), randoms(polygons, 1000, 7)
    assert table["RA"].unit == "deg" and table.meta["FRAME"] == "galactic"
    assert np.array_equal([table["RA"], table["DEC"], table["POLYGON_ID"]], [ra, dec, rows])

    parts = [tmp_path / f"{k}.fits" for k in range(3)]
    for part, start, stop in zip(parts, [0, 450, 450], [450, 450, None], strict=True):
        write_randoms(part, mask, 1000, 7, start=start, stop=stop, frame="galactic")
    join_randoms(tmp_path / "joined.fits", parts)
    assert (tmp_path / "joined.fits").read_bytes() == (tmp_path / "whole.fits").read_bytes()
    with pytest.raises(MangleError, match="does not continue"):
        join_randoms(tmp_path / "joined.fits", parts[::-1])


@pytest.mark.parametrize("by_piece", [False, True])
@pytest.mark.parametrize(
    ("holes", "is_disc", "sums"),
    [
        (900, False, (550496.4417762032, -905.8358369343971)),
        (900, True, (369530.1486547488, 2846.5598562713903)),
        (3000, True, (380899.77121883543, 3001.528062286902)),
    ],
)
def test_a_seed_gives_the_points_of_the_last_release(holes, is_disc, sums, by_piece, monkeypatch):
    monkeypatch.setattr(module, "_CACHED_CAPS", 0 if by_piece else 10**9)
    caps = mc.circles(*np.random.default_rng(6).uniform(-5, 5, (2, holes)), 0.05)._polygons.caps * [1, 1, 1, -1]
    caps = np.vstack([caps, mc.circles(1, 1, 4)._polygons.caps]) if is_disc else caps
    ra, dec, _ = randoms(Polygons.of(caps, [0, len(caps)]), 3000, seed=2)
    assert (ra.sum(), dec.sum()) == pytest.approx(sums, rel=1e-11, abs=0)
