"""RR, DR and the jackknife, through the real workflow."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import manglecore as mc
from manglecore.formats.tables.length import estimated_rows
from manglecore.pipeline import resources
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import join_randoms, write_randoms
from tests.support.workflows import Survey

EDGES = np.geomspace(0.02, 2, 5)
SETTINGS = {"theta": {"min": "0.02 deg", "max": "2 deg", "count": 4}, "data": {"file": "galaxies.fits", "weight": "W"}}
REGIONS = 5


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    survey = Survey.patches(tmp_path_factory.mktemp("jackknife"), harmonics=None)
    survey.mask = mc.build(survey.config, verify=False)
    survey.galaxies = (*survey.mask.randoms(20_000, seed=7), np.linspace(1, 2, 20_000))
    Table(survey.galaxies, names=["RA", "DEC", "W"]).write(survey.folder / "galaxies.fits")
    survey.configure(correlation=SETTINGS | {"jackknife": REGIONS})
    survey.first_run = survey.run()
    assert survey.summary()["shards"] > 1
    return survey


def test_the_regions_are_those_of_the_library_and_label_the_same_randoms(survey):
    regions, points = mc.read(survey.results / "regions.fits"), fits.getdata(survey.results / "randoms.fits")
    shares = np.bincount(regions.ids, regions.weights * regions.areas) / survey.mask.weighted_area
    np.testing.assert_allclose(shares, np.full(REGIONS, 1 / REGIONS), rtol=1e-5)
    ra, dec = mc.read(survey.results / "mask.fits").randoms(500, seed=1)
    assert points.names == ["RA", "DEC", "POLYGON_ID", "REGION"]
    np.testing.assert_array_equal([points["RA"], points["DEC"]], [ra, dec])
    np.testing.assert_array_equal(points["REGION"], regions.polyid(ra, dec))
    np.testing.assert_array_equal(points["REGION"], survey.mask.regions(REGIONS).polyid(ra, dec))
    np.testing.assert_array_equal(regions.weight(ra, dec), survey.mask.weight(ra, dec))


def test_each_row_of_the_jackknife_is_the_survey_less_a_region(survey):
    regions, (ra, dec, weights) = mc.read(survey.results / "regions.fits"), survey.galaxies
    rr, dr = (Table.read(survey.results / f"{name}_jackknife.ecsv") for name in ("rr", "dr"))
    for table in rr, dr:
        assert table["region"].tolist() == np.repeat(range(REGIONS), 4).tolist()
        np.testing.assert_allclose(table["theta_max"], np.tile(EDGES[1:], REGIONS))
    for k in 0, REGIONS - 1:
        rest, kept = regions[regions.ids != k], regions.polyid(ra, dec) != k
        np.testing.assert_allclose(rr["pair_fraction"][rr["region"] == k], rest.rr_bins(EDGES), rtol=2e-6)
        expected = rest.dr_bins(ra[kept], dec[kept], EDGES, weights=weights[kept])
        np.testing.assert_allclose(dr["pair_fraction"][dr["region"] == k], expected, rtol=1e-9)


def test_jobs_ask_for_the_memory_that_they_take(survey):
    peaks, asked = {row["rule"]: float(row["peak_mb"]) for row in survey.timings()}, survey.first_run.megabytes_asked
    assert all(peaks[rule] < asked[rule] for rule in ("regions", "rr", "dr"))
    assert asked["rr"] > 2500  # a job that reaches the longest series takes 2.2 GB


def test_randoms_with_regions_can_be_drawn_in_parts(survey, tmp_path):
    mask, region_at = mc.read(survey.results / "mask.fits"), read_division(survey.results / "regions.fits").region_at
    paths, parts = [tmp_path / "0.fits", tmp_path / "300.fits"], [(mask._polygons, mask.areas)]
    for path, start in zip(paths, (0, 300), strict=True):
        write_randoms(path, parts, 500, 1, start=start, stop=start + 300, region_at=region_at)
    join_randoms(tmp_path / "joined.fits", paths)
    assert (tmp_path / "joined.fits").read_bytes() == survey.products()["randoms.fits"]
    write_randoms(paths[1], parts, 500, 1, start=300)
    with pytest.raises(mc.MangleError, match="does not continue"):
        join_randoms(tmp_path / "joined.fits", paths)


def test_dr_is_exact_until_rtol_is_set_and_the_jackknife_can_be_dropped(survey, tmp_path):
    ra, dec, weights = survey.galaxies
    exact, points = Table.read(survey.results / "dr.ecsv"), fits.getdata(survey.results / "randoms.fits")
    assert exact.colnames[:5] == ["theta_min", "theta_max", "theta", "dr", "pair_fraction"]
    np.testing.assert_allclose(exact["pair_fraction"], survey.mask.dr_bins(ra, dec, EDGES, weights=weights), rtol=1e-9)
    np.testing.assert_allclose(exact["dr"], weights @ survey.mask.dr(ra, dec, exact["theta"]) / weights.sum(), 1e-9)

    changed = survey.copy(tmp_path / "changed")
    changed.configure(correlation=SETTINGS | {"rtol": 0.03})
    changed.run()
    assert not [name for name in changed.products() if "jackknife" in name or "regions" in name]
    plain, sampled = fits.getdata(changed.results / "randoms.fits"), Table.read(changed.results / "dr.ecsv")
    assert plain.names == ["RA", "DEC", "POLYGON_ID"]
    np.testing.assert_array_equal(plain["RA"], points["RA"])
    for name in "dr", "pair_fraction":
        misses, errors = np.abs(sampled[name] - exact[name]), sampled[f"{name}_error"]
        assert (misses <= errors).all() and (errors <= 0.03 * exact[name]).all()
        assert (misses > 1e-7 * exact[name]).any()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.csv", "a.csv.gz", "a.parquet"])
def test_the_time_asked_for_dr_follows_the_catalogue_s_length(name, tmp_path):
    path, count = tmp_path / name.removesuffix(".gz"), 30_000
    Table(np.random.default_rng(1).random((count, 5))).write(path)
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress(path.read_bytes(), 1))
    assert 0.99 * count <= estimated_rows(tmp_path / name) <= (2 if name == "a.csv.gz" else 1.01) * count
    for is_exact in True, False:
        short, long = (resources.for_dr(10**5, points, 0, is_exact) for points in (count, 1000 * count))
        assert long.extra_minutes > 50 * short.extra_minutes and long.extra_mb > 10 * short.extra_mb
