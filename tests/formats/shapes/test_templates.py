"""Templates, against astropy's offsets and the rule point by point; and lists of HEALPix pixels."""

import math
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from ducc0.healpix import Healpix_Base

import manglecore as mc
from manglecore.config.load import from_mapping, load
from manglecore.config.sources import sources_of

FIGURES = """icrs
polygon(0.1,0.1,0.9,0.1,0.9,0.5,0.5,0.2,0.1,0.5)
circle(0,0,0.3)
circle(-0.5,0.6,0.1)
ellipse(-0.5,-0.5,0.3,0.1,30)
box(0,-0.4,0.1,0.8,0)
-circle(0.05,0,0.02)
"""
PLACED = {"shape": "template", "template": "camera.reg", "ra": "ra", "dec": "dec"}
ROW = {"ra": [10.0], "dec": [20.0]}


@pytest.fixture(autouse=True)
def in_folder_with_camera(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("camera.reg").write_text(FIGURES)


@pytest.mark.parametrize(
    ("ra", "dec", "pa", "scale"),
    [(0, 0, 0, 1), (359.9, -60, 215, 1), (200, 89.7, 30, 2.5), (40, 90, 10, 1), (10, 20, -100, 1e-3), (5, 5, 90, 20)],
)
def test_a_point_of_the_template_goes_where_astropy_puts_it(ra, dec, pa, scale):
    template, origin = mc.read("camera.reg"), SkyCoord(0, 0, unit="deg")
    points = SkyCoord(*np.random.default_rng(1).uniform(-1, 1, (2, 20_000)), unit="deg")
    # Enlarged twenty times, the circle that is 0.8 degrees from the centre may be 4% of its radius off.
    margin = 5e-3 if scale == 20 else 1e-4
    beside = [
        template.contains(points.directional_offset_by(turn * u.deg, margin * u.deg)) for turn in range(0, 360, 45)
    ]
    is_clear = (np.array(beside) == template.contains(points)).all(axis=0)
    distances = np.arctan(scale * np.tan(origin.separation(points)))
    moved = SkyCoord(ra, dec, unit="deg").directional_offset_by(origin.position_angle(points) + pa * u.deg, distances)
    rows = {"ra": [ra], "dec": [dec], "pa": [pa], "s": [scale]}
    layer = {"files": rows, "table": PLACED | {"pa": "pa", "scale": "s", "weight": 3}, "combine": "add"}
    weights = mc.build({"name": "camera", "layers": [layer]}).weight(moved)
    np.testing.assert_array_equal(weights[is_clear], 3 * template.contains(points)[is_clear])


def test_a_disc_and_a_box_about_the_centre_are_enlarged_exactly():
    radius = math.degrees(math.atan(30 * math.tan(math.radians(1))))
    for figure, same in (
        ("circle(0,0,1)", mc.circles(10, 20, radius)),
        ("box(0,0,2,2)", mc.boxes(10, 20, *[2 * radius] * 2)),
    ):
        Path("camera.reg").write_text(f"icrs\n{figure}\n")
        assert mc.read(ROW, table=PLACED | {"scale": 30}).area == pytest.approx(same.area, rel=1e-13)


@pytest.mark.parametrize("grow", [None, -0.02, 0.02])
def test_a_veto_removes_what_the_template_covers(grow):
    field, keys = {"circle": [10, 20, 3]}, {"files": ROW, "table": PLACED} | ({"grow": f"{grow} deg"} if grow else {})
    whole, added = (mc.build({"name": "a", "layers": [layer]}) for layer in (field, keys))
    vetoed = mc.build({"name": "a", "layers": [field, keys | {"combine": "veto"}]})
    assert whole.area - vetoed.area == pytest.approx(added.area, rel=1e-9)


def test_a_template_in_pixels_and_one_with_a_hole_of_weight_0():
    Path("star.txt").write_text("-100 -100\n100 -100\n100 100\n-100 100\n")
    table = PLACED | {"template": "star.txt", "scale": 0.2}
    assert mc.read(ROW, table=table, unit="arcsec").contains(10, 20 + np.array([19, 21]) / 3600).tolist() == [
        True,
        False,
    ]
    with pytest.raises(mc.MangleError, match=r"star.txt:1: .*`unit: arcsec`"):
        mc.read(ROW, table=table)
    Path("ring.txt").write_text("circle 0 1 1\n0 0 1\ncircle 1 1 0\n0 0 0.5\n")
    ring = mc.read(ROW, table=PLACED | {"template": "ring.txt"})
    assert ring.weight(10, [20, 20.7, 21.1]).tolist() == [0, 1, 0]


def test_bad_templates_and_scales():
    for scale, cause in (("0", "more than 0"), ("1e4", "within 80 degrees"), ("2 arcsec", "not an angle")):
        with pytest.raises(mc.MangleError, match=cause):
            mc.read(ROW, table=PLACED | {"scale": scale})
    Path("camera.reg").write_text("icrs\ncircle(150,2,0.1)\n")
    with pytest.warns(mc.MangleWarning, match="camera.reg: the template lies 150 degrees from RA 0, Dec 0"):
        mc.read(ROW, table=PLACED)
    Path("camera.reg").write_text("-50 -2\n50 2\n0 9\n")
    with pytest.warns(mc.MangleWarning, match="reaches 5. degrees.*in pixels"):
        mc.read(ROW, table=PLACED)
    Path("camera.reg").write_text("0 polygons\n")
    with pytest.raises(mc.MangleError, match="the template encloses nothing"):
        mc.read(ROW, table=PLACED)


def test_the_files_that_a_layer_needs_are_found_from_the_config_and_counted():
    Path("survey").mkdir()
    Path("survey/a.yaml").write_text(
        "name: a\nlayers:\n  - files: rows.csv\n    table: {shape: template, template: t.reg, ra: ra, dec: dec}\n"
        "    minus:\n      - files: holes.reg\n        wcs: image.fits\n"
    )
    Path("survey/rows.csv").write_text("ra,dec\n10,20\n")
    Path("survey/holes.reg").touch()
    with pytest.raises(mc.MangleError, match=r"(?s)a.yaml:4: .*no file `t.reg`.*a.yaml:7: .*no file `image.fits`"):
        load("survey/a.yaml")
    Path("survey/image.fits").touch()
    Path("camera.reg").rename("survey/t.reg")
    (source,) = sources_of(load("survey/a.yaml"))
    assert {path.name for path in source.paths} == {"rows.csv", "t.reg", "holes.reg", "image.fits"}
    layer = {"files": "rows.csv", "table": PLACED | {"template": "t.reg"}}
    assert mc.build({"name": "a", "root": "survey", "layers": [layer]}).contains(10, 20)
    with pytest.raises(mc.MangleError, match="takes no `table`"):
        from_mapping({"name": "a", "layers": [layer | {"wcs": "image.fits"}]})


@pytest.mark.parametrize("keys", [{"order": "k"}, {"nside": "2 ** k"}])
def test_a_list_of_pixels_of_several_orders_is_their_union(keys):
    rows = {"k": [1, 3, 3, 5, 1], "p": [7, 7 * 16 + 2, 700, 12 * 4**5 - 1, 7]}
    mask = mc.build({"name": "a", "layers": [{"files": rows, "table": {"shape": "pixels", "pixel": "p", **keys}}]})
    pixels = np.arange(12 * 4**5)
    colatitude, ra = np.degrees(Healpix_Base(32, "NEST").pix2ang(pixels)).T
    expected = (pixels >> 8 == 7) | (pixels >> 4 == 700) | (pixels == pixels[-1])
    np.testing.assert_array_equal(mask.contains(ra, 90 - colatitude), expected)


def test_a_list_of_pixels_is_checked():
    listed = {"shape": "pixels", "pixel": "p"}
    assert mc.read({"p": [47]}, table=listed | {"nside": 2}).area == pytest.approx(math.pi / 12, rel=1e-5)
    for keys, cause in (
        ({"order": 1}, "row 2: .*48.* a NESTED pixel"),
        ({"order": 30}, "from 0 to 29"),
        ({"nside": 12}, "a power of 2"),
        ({}, "`pixel`, with `order` or `nside`"),
        ({"order": 2, "weight": "p"}, "cannot depend on a row"),
    ):
        with pytest.raises(mc.MangleError, match=cause):
            mc.read({"p": [47, 48]}, table=listed | keys)
