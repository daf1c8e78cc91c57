import healpy
import numpy as np
import pytest
from astropy.io import fits

import manglecore as mc
from tests.support.workflows import Survey

MAPS = {
    "layer": "ccds",
    "nside": 512,
    "healsparse": True,
    "values": {"time": {"sum": "TIME"}, "best": {"min": "FWHM"}, "u_depth": {"formula": "20 + log10(time)"}},
}


def night(seed, centres, count):
    rng = np.random.default_rng(seed)
    places = np.repeat(centres, count, axis=0) + rng.uniform(-1, 1, (len(centres) * count, 2))
    rows = np.column_stack([places, rng.uniform(1, 180, (len(places), 3))])
    return "RA,DEC,PA,TIME,FWHM\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())


def survey_of_ccds(folder):
    survey = Survey(folder)
    survey.write("night_1.csv", night(1, [[40, 20], [220, -20]], 40))
    table = {"shape": "box", "ra": "RA", "dec": "DEC", "width": "0.3 deg", "height": "0.6 deg", "pa": "PA"}
    layers = [{"name": "ccds", "files": "night_*.csv", "table": table, "weight": 1}]
    survey.configure(name="toy", layers=layers, maps=MAPS, shards={"max_polygons": 60}, verify=False)
    return survey, table


def test_a_new_night_redoes_only_its_shards_and_gives_the_bytes_of_a_clean_build(tmp_path):
    survey, shape = survey_of_ccds(tmp_path / "updated")
    assert survey.run(cores=1).jobs["maps_part"] == 2
    survey.write("night_0.csv", night(2, [[40, 20]], 5))
    assert survey.run(cores=1).jobs["maps_part"] == 1
    assert len(list(survey.results.glob("work/maps_part/*.rows"))) == 2
    clean = survey.copy(tmp_path / "clean", results=False)
    clean.run()
    assert clean.products() == survey.products()

    assert {"maps.fits", "maps_time.hsp", "maps_best.hsp", "maps_u_depth.hsp"} <= set(survey.summary()["products"])
    page = (survey.results / "report.html").read_text()
    assert all(f'alt="Map of {name}"' in page for name in MAPS["values"])
    table = fits.getdata(survey.results / "maps.fits")
    nights = [mc.read(path, table=shape | {"weight": "TIME"}) for path in survey.folder.glob("night_*.csv")]
    total = table["time"] @ table["FRACTION"] * healpy.nside2pixarea(512)
    assert total == pytest.approx(sum(each.weighted_area for each in nights), rel=1e-9, abs=0)


def test_a_map_that_is_too_large_is_refused_before_any_job(tmp_path):
    survey = Survey(tmp_path)
    maps = {"layer": "sky", "nside": 131072, "values": {"n": {"sum": 1}}}
    survey.configure(name="toy", layers=[{"name": "sky", "rectangle": [0, 360, -90, 0]}], maps=maps)
    run = survey.run(check=False)
    assert run.status and not run.jobs and "survey.yaml:" in run.output and "would have 2.5 TB" in run.output
