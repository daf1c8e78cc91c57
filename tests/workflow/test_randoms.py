"""Randoms with columns, and the table of sectors that they join to."""

import math
import sys

import healpy
import numpy as np
from astropy.io import fits
from astropy.table import Table

import manglecore as mc
from tests.support.workflows import Survey, execute

# Runs the workflow with jobs of 1,000 points, so that a small catalogue is drawn in parts.
IN_PARTS = """
import sys, snakemake.cli, manglecore, manglecore.products.sizes as sizes
sizes.RANDOMS_PER_JOB = 1000
snakemake.cli.main(["--snakefile", manglecore.SNAKEFILE, "--configfile", "survey.yaml", "--cores", "1"])
"""
COLUMNS = {
    "NTILE": {"layer": "fields", "sum": 1},
    "SECTOR": {"layer": "fields", "set": "TILE"},
    "NEWEST": {"layer": "fields", "last": "TILE"},
    "FWHM": {"layer": "fields", "mean": "FWHM"},
    "LAYERS": {"bits": ["stars", "fields"]},
    "EBV": {"map": "dust.fits"},
}


def write_inputs(survey, seeing=1.0, dust=0.0, redshift=0.0):
    ra, dec = np.repeat([[40, 220], [20, -20]], 3, axis=1) + np.outer([1, 0.3], [-0.7, 0, 0.7] * 2)
    fields = Table({"RA": ra, "DEC": dec, "TILE": 2**60 + np.arange(6), "FWHM": seeing + np.arange(6) / 10})
    fields.write(survey.folder / "fields.csv", overwrite=True)
    healpy.write_map(survey.folder / "dust.fits", dust + np.arange(12 * 64**2) / 1e5, dtype=float, overwrite=True)
    ra, dec = mc.balkanize(mc.circles(ra, dec, 1)).randoms(400, seed=3)
    data = Table({"RA": ra, "DEC": dec, "OBSERVED": (np.arange(400) % 4 > 0) & (ra < 219.8), "ROW": np.arange(400)})
    data["Z"], data["NAME"] = redshift + data["ROW"] / 400, [f"n{row}" for row in data["ROW"]]
    data.write(survey.folder / "data.fits", overwrite=True)
    data["RA", "DEC", "OBSERVED"].write(survey.folder / "targets.csv", overwrite=True)


def tiled_survey(folder):
    circles = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "1 deg"}
    survey = Survey.patches(
        folder,
        layers=[
            {"name": "fields", "files": "fields.csv", "table": circles},
            {"name": "stars", "files": "stars_1.txt", "combine": "veto"},
        ],
        harmonics=None,
        weight={"sectors": {"file": "targets.csv", "layer": "fields"}},
        maps={"layer": "fields", "nside": 32, "values": {"best": {"min": "FWHM"}}},
        columns=COLUMNS,
        randoms={"density": 250, "uniform": True, "draw": {"file": "data.fits", "columns": ["Z", "ROW", "NAME"]}},
    )
    write_inputs(survey)
    return survey


def assert_is_right(survey):
    randoms, mask = Table.read(survey.results / "randoms.fits"), mc.read(survey.results / "mask.fits")
    area = mask.area * math.degrees(1) ** 2
    assert len(randoms) == round(250 * area) > 2000
    assert math.isclose(randoms.meta["DENSITY"], len(randoms) / area) and math.isclose(randoms.meta["AREA"], area)
    ra, dec = mask.randoms(len(randoms), seed=1, uniform=True)
    expected = {"RA": ra, "DEC": dec, "POLYGON_ID": mask.polyid(ra, dec), "MASK_WEIGHT": mask.weight(ra, dec)}
    expected |= dict(mc.Columns(survey.config).at(ra, dec).columns)
    data = Table.read(survey.folder / "data.fits")[randoms["ROW"]]
    expected |= {name: data[name] for name in ("Z", "ROW", "NAME")}
    assert randoms.colnames == list(expected)
    for name, values in expected.items():
        assert randoms[name].dtype.kind == values.dtype.kind
        np.testing.assert_array_equal(randoms[name], values, name)
    assert len(set(randoms["ROW"])) > 390 and abs(np.corrcoef(randoms["ROW"], ra)[0, 1]) < 4 / math.sqrt(len(ra))
    return randoms


def test_randoms_have_the_columns_and_follow_every_file_that_they_read(tmp_path):
    survey = tiled_survey(tmp_path / "a")
    survey.run()
    randoms, sectors = assert_is_right(survey), Table.read(survey.results / "sectors.ecsv")
    assert set(randoms["SECTOR"]) == set(sectors["set"][sectors["completeness"] > 0]) != set(sectors["set"])
    fields, stars = Table.read(survey.folder / "fields.csv"), mc.read(survey.folder / "stars_1.txt")
    tiles = mc.circles(fields["RA"], fields["DEC"], 1)
    for sector in sectors:
        members = np.isin(np.arange(6), [int(tile) for tile in str(sector["tiles"]).split(",")])
        sky = tiles[members][0] - tiles[~members] - stars
        for tile in np.flatnonzero(members)[1:]:
            sky &= tiles[int(tile)]
        assert math.isclose(sector["area"], sky.area, rel_tol=1e-10)
        assert set(randoms["MASK_WEIGHT"][randoms["SECTOR"] == sector["set"]]) <= {sector["completeness"]}

    write_inputs(survey, seeing=2.0)  # the mask stays as it is
    survey.run()
    assert assert_is_right(survey)["FWHM"].min() >= 2
    write_inputs(survey, seeing=2.0, dust=1.0, redshift=3.0)
    survey.run()
    assert assert_is_right(survey)["Z"].min() >= 3

    fresh = survey.copy(tmp_path / "b", results=False)
    execute([sys.executable, "-c", IN_PARTS], fresh.folder)
    assert sum(job["rule"] == "randoms_part" for job in fresh.timings()) == 3
    assert fresh.products()["randoms.fits"] == survey.products()["randoms.fits"]
    assert "Nothing to be done" in execute([sys.executable, "-c", IN_PARTS], fresh.folder).output
    fits.open(fresh.results / "randoms.fits").verify("exception")


def test_a_wrong_column_is_reported_before_any_job_starts(tmp_path):
    survey = tiled_survey(tmp_path)
    text = survey.read("survey.yaml").replace("mean: FWHM", "mean: FWMH")
    survey.write("survey.yaml", text)
    run = survey.run(check=False)
    line = text.splitlines().index("    mean: FWMH") + 1
    assert f"survey.yaml:{line}: columns.FWHM.mean" in run.output and run.status and not run.jobs
