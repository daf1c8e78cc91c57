"""Which jobs read a large map, or a layer with many holes, and when they must read it again."""

import healpy
import numpy as np
import pytest

import manglecore as mc
from manglecore.config.load import from_mapping
from manglecore.pipeline import inputs
from tests.support.workflows import Survey, circle_file

MAP = {"name": "depth", "files": "depth.fits", "combine": "multiply"}


@pytest.fixture
def depth(tmp_path):
    values = np.random.default_rng(2).uniform(1, 2, 12 * 128**2)
    healpy.write_map(tmp_path / "depth.fits", values, dtype=np.float64)
    return values


def readings(folder, *layers):
    return inputs.Inputs(from_mapping({"name": "a", "layers": layers}, folder), folder / "work").ingests


def test_a_map_is_read_again_when_the_field_moves(tmp_path, depth):
    survey = Survey(tmp_path)
    survey.configure(name="toy", layers=[{"name": "field", "files": "field.txt"}, MAP], export=False)
    for ra in (40, 200):
        survey.write("field.txt", circle_file([(ra, 20, 1)]))
        survey.run("results/toy/mask.parquet")
        mask, pixel = mc.read(survey.results / "mask.parquet"), healpy.ang2pix(128, ra, 20, lonlat=True)
        assert mask.weight(*healpy.pix2ang(128, pixel, lonlat=True)) == depth[pixel]


def test_only_the_layers_that_bound_a_map_name_its_reading(tmp_path, depth):
    def name(field, cut, star):
        layers = {"circle": field}, MAP, {"circle": cut, "combine": "intersect"}, {"circle": star, "combine": "veto"}
        (reading,) = (each for each in readings(tmp_path, *layers) if list(each.sources) == [1])
        return reading.name

    here, there = [40, 20, 1], [41, 20, 1]
    assert name(here, here, here) == name(here, here, there)
    assert len({name(here, here, here), name(there, here, here), name(here, there, here)}) == 3


def test_few_jobs_read_the_holes_however_many_files_of_shapes_there_are(tmp_path):
    for number in range(100):
        (tmp_path / f"ccds_{number}.txt").touch()
    with (tmp_path / "holes.txt").open("wb") as file:
        file.truncate(2**30)
    jobs = readings(tmp_path, {"files": "ccds_*.txt", "minus": "holes.txt"})
    assert len(jobs) == 8 and sorted(number for job in jobs for number in job.sources) == list(range(100))
