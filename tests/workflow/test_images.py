"""The workflow on images and templates: which edits it sees, and which files it leaves unread."""

import numpy as np
import pytest

import manglecore as mc
from manglecore.config.load import load
from manglecore.pipeline.files.records import reading
from manglecore.pipeline.inputs import Inputs
from tests.support.images import wcs_header, write_image
from tests.support.workflows import LONG, Survey


def expose(survey, number, seconds, pixel=0):
    header = wcs_header(centre=(150 + 0.01 * number, 2), EXPTIME=seconds)
    write_image(survey.folder / f"frame{number}.fits", np.full((40, 60), pixel, np.int64), header)


@pytest.fixture
def survey(tmp_path):
    survey = Survey(tmp_path)
    for number in range(3):
        expose(survey, number, 30)
    write_image(tmp_path / "flags.fits", np.eye(40, 60, dtype=np.int16))
    survey.write("stars.csv", "ra,dec\n150.01,2.01\n")
    survey.write("star.reg", "icrs\ncircle(0,0,0.002)\n")
    stars = {"files": "stars.csv", "table": {"shape": "template", "template": "star.reg", "ra": "ra", "dec": "dec"}}
    frames = {"name": "frames", "files": "frame?.fits", "table": {"shape": "wcs", "weight": "EXPTIME"}}
    layers = [frames | {"combine": "add", "minus": [stars]}, {"files": "flags.fits", "combine": "veto"}]
    survey.configure(
        name="toy", layers=layers, maps={"layer": "frames", "nside": 64, "values": {"t": {"max": "EXPTIME"}}}
    )
    return survey


def test_only_the_headers_of_exposures_are_hashed_and_counted(survey):
    config = load(survey.config)
    (job,) = Inputs(config, survey.results / "work").ingests
    assert job.size < sum(path.stat().st_size for path in job.files) - 3 * 40 * 60 * 4
    with reading(config, job.files, []) as states:
        expected = {"frame0.fits": True, "frame1.fits": False, "frame2.fits": True, "flags.fits": False}
    expose(survey, 0, 30, pixel=7)
    expose(survey, 1, 31)
    write_image(survey.folder / "flags.fits", np.eye(40, 60, 1, dtype=np.int16))
    assert {name: states[name].is_held_by(survey.folder / name) for name in expected} == expected


@pytest.mark.skipif(not LONG, reason="set MANGLECORE_LONG_TESTS=1")
def test_an_edit_to_a_header_or_to_the_template_of_a_hole_is_seen(survey):
    survey.run()
    expose(survey, 1, 45)
    survey.write("star.reg", "icrs\ncircle(0,0,0.004)\n")
    survey.run()
    assert survey.summary()["verified"] and survey.summary()["warnings"] == []
    assert mc.read(survey.results / "mask.fits").weight(150.01, [2.013, 2.015]).tolist() == [0, 105]
