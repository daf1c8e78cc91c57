"""Configs that the rule allows: likely errors draw one warning that names the cause, and sound ones draw none."""

import re
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml

import manglecore as mc

FILES = {
    "stars.txt": "circle\n152 1 0.1\n155 -2 0.2\n",
    "hours.txt": "circle\n10.1333 1 0.1\n10.3333 -2 0.2\n",
    "arcsec.txt": "circle\n152 1 25\n155 -2 40\n",
    "arcmin.txt": "circle\n152 1 4\n157 -2 4.5\n",
    "clouds.txt": "circle\n150 5 3\n160 -5 3\n",
    "holes.txt": "rectangle 0 1 1\n150 160 -5 5\ncircle 1 1 0\n152 1 1\n",
    "finished.ply": "balkanized\nrectangle 0 1 1\n150 155 -5 5\nrectangle 1 1 0\n155 160 -5 5\n",
    "flat.py": "def f(ra, dec):\n    return 0 * ra + 0.5\n",
}
FOOT = "{name: foot, rectangle: [150, 160, -5, 5]}"
FLAT = "flat.py:f"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    healpy.write_map("dust.fits", np.linspace(0.01, 1, 12), column_names=["EBV"], dtype=np.float64)


def heard(recwarn, layers, weight=None, max_polygons=50_000):
    content = {"name": "t", "layers": yaml.safe_load(f"[{layers}]"), "weight": weight}
    mc.build(content | {"shards": {"max_polygons": max_polygons}}, verify=False)
    return [str(warning.message) for warning in recwarn if "the mask is empty" not in str(warning.message)]


@pytest.mark.parametrize(
    ("layers", "weight", "cause"),
    [
        ("FOOT, {name: x, files: stars.txt}", None, "changes nothing.*`combine: veto`"),
        ("FOOT, {name: x, files: stars.txt}", FLAT, "changes nothing.*`combine: veto`"),
        ("FOOT, {name: x, files: hours.txt, combine: veto}", None, "changes nothing.*hours"),
        ("FOOT, {name: x, files: hours.txt, combine: multiply, weight: 2}", FLAT, "changes nothing.*hours"),
        ("FOOT, {name: x, circle: [155, 0, 30], combine: intersect}", FLAT, "changes nothing.*covers all"),
        ("FOOT, {name: x, files: stars.txt, frame: galactic, combine: veto}", None, "changes nothing.*galactic"),
        ("{circle: [9, 9, 1]}, {name: x, files: stars.txt, combine: veto}, FOOT", None, "changes nothing.*later"),
        ("{name: x, files: stars.txt, weight: 2}, FOOT", None, "changes nothing.*order"),
        ("FOOT, {name: x, files: stars.txt, combine: add, at_least: 2}", None, "changes nothing.*at_least"),
        ("FOOT, {name: x, files: hours.txt, combine: intersect}", None, "leaves nothing.*hours"),
        ("FOOT, {name: x, files: arcsec.txt, combine: veto}", None, "radii"),
        ("FOOT, {name: x, files: arcmin.txt, combine: veto}", None, "radii"),
        ("{name: x, files: holes.txt, combine: add}", None, "holes of weight 0.*`combine: add`"),
        ("{name: x, files: holes.txt}, {circle: [152, 1, 2], weight: 3}", None, "holes of weight 0.*later shapes"),
        ("{name: x, files: holes.txt, weight: 0.8}", None, "weight 0.*`weight` fills"),
        ("{circle: [150, 0, 5]}, {name: x, files: holes.txt, combine: intersect}", None, "weight 0.*`intersect`"),
        ("FOOT, {name: x, files: dust.fits, combine: intersect}", None, "keeps all.*threshold"),
        ("FOOT, {name: x, files: dust.fits, combine: veto}", None, "removes all.*threshold"),
        ("FOOT, {name: x, files: dust.fits, where: 'EBV < 0', combine: intersect}", None, "removes everything"),
    ],
)
def test_a_likely_error_is_named(recwarn, layers, weight, cause):
    (warning,) = heard(recwarn, layers.replace("FOOT", FOOT), weight)
    assert re.match(f"layer `x`.*{cause}", warning), warning


@pytest.mark.parametrize(
    ("layers", "weight"),
    [
        ("FOOT, {files: stars.txt, combine: veto}", None),
        ("FOOT, {files: stars.txt, weight: 0}", None),
        ("FOOT, {files: clouds.txt, combine: veto}", None),
        ("FOOT, {files: stars.txt, combine: override}", FLAT),
        ("FOOT, {files: stars.txt, combine: multiply}", FLAT),
        ("FOOT, {files: finished.ply, combine: add}", None),
        ("FOOT, {files: stars.txt, combine: intersect}, {files: stars.txt, combine: intersect}", None),
        ("{files: holes.txt}", None),
        ("{files: holes.txt, combine: min}", FLAT),
        ("{rectangle: [0, 360, -90, 90]}, {files: stars.txt, combine: intersect}", None),
        (
            "{files: holes.txt, weight: 0.8, where: 'weight != 0'}, "
            "{files: holes.txt, where: 'weight == 0', combine: veto}",
            None,
        ),
        ("{files: holes.txt, combine: add}, {files: holes.txt, where: 'weight == 0', combine: veto}", None),
    ],
)
@pytest.mark.parametrize("max_polygons", [1, 50_000])
def test_a_sound_config_draws_no_warning(recwarn, layers, weight, max_polygons):
    assert heard(recwarn, layers.replace("FOOT", FOOT), weight, max_polygons) == []
