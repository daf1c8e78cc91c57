"""Each kind of product, through the real workflow."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import manglecore as mc
from manglecore.products.harmonics import read_alm
from tests.support.workflows import LONG, Survey, circle_file


@pytest.mark.skipif(not LONG, reason="set MANGLECORE_LONG_TESTS=1")
def test_the_harmonics_and_randoms_of_a_large_survey_scatter(tmp_path):
    survey = Survey.patches(tmp_path, shards={"max_polygons": 12}, randoms={"count": 10_000_001}, verify=False)
    run = survey.run()
    assert run.jobs["harmonize_part"] >= 1
    assert run.jobs["randoms_part"] == 2
    assert survey.summary()["verified"] is False
    mask = mc.read(survey.results / "mask.ply")
    np.testing.assert_allclose(read_alm(survey.results / "harmonics.fits"), mask.harmonics(8), rtol=0, atol=1e-14)
    with fits.open(survey.results / "randoms.fits") as file:
        np.testing.assert_array_equal(file[1].data["RA"], mask.randoms(10_000_001, seed=1)[0])
    shutil.rmtree(survey.results)


def test_weights_from_a_catalogue_and_every_other_product(tmp_path):
    survey = Survey.patches(
        tmp_path,
        weight={"sectors": {"file": "targets.csv", "layer": "fields", "empty": 0.25}},
        healpix={"nside": 16},
        correlation={"theta": {"min": "0.1 deg", "max": "1 deg", "count": 2}, "rtol": 1e-3, "data": "targets.csv"},
        pixelization="4s",
    )
    survey.write("targets.csv", "RA,DEC,OBSERVED\n40,20,1\n40.01,20,0\n220,-20,1\n")
    survey.write("stars_1.txt", circle_file([(39.3, 19.8, 0.1)]))
    survey.run()
    assert {"sectors.ecsv", "healpix.fits", "rr.ecsv", "dr.ecsv"} < set(survey.products())
    assert b"separation (degrees)</text>" in survey.products()["report.html"]
    assert b"pixelization 4s" in survey.products()["mask.ply"]
    for name in ("mask.ply", "mask.fits"):
        # Three fields cover the first two points, and one the last.
        assert mc.read(survey.results / name).weight([40, 220, 41.6], [20, -20, 20.3]).tolist() == [1.5, 3.0, 0.25]


def test_an_empty_mask_is_built_with_a_warning(tmp_path):
    survey = Survey(tmp_path)
    survey.configure(name="toy", layers=[{"circle": [0, 0, 1], "combine": "veto"}])
    assert "the mask is empty" in survey.run().output
    assert survey.summary()["shards"] == len(mc.read(survey.results / "mask.fits")) == 0
