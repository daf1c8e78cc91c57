"""DS9's regions, against its grammar, closed forms and astropy's `regions`."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from manglecore.errors import InputError, MangleWarning
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from tests.support.reading import assert_same, cover, points_at, read_text
from tests.support.sky_regions import assert_covers_as, example_regions

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
STARS = "circle 0\n10.5 -20 0.5\ncircle 1\n30 40.25 2\n"
CENTRE = SkyCoord(150, 60, unit="deg")


def square_arcmin(folder, text):
    return areas(read_text(folder, text)).sum() * (60 * np.degrees(1)) ** 2


def holds(folder, region, bearings, arcmin):
    places = CENTRE.directional_offset_by(np.asarray(bearings) * u.deg, np.asarray(arcmin) * u.arcmin)
    return cover(read_text(folder, "icrs;" + region), points_at(places.ra.deg, places.dec.deg)).tolist()


def test_shapes_match_mangles(tmp_path):
    text = """# Region file format: DS9 version 4.1
global color=green font="helvetica 10 normal; roman" include=1
fk5
circle(00:42:00,-20:00:00,1800") # text={a; b # c}
CIRCLE 2h0m0s +40d15m0s 120'; annulus(10,20,1,2,3d)
polygon(0,0,9,0,1,1,0,9)
"""
    same = STARS + "circle 2\n10 20 3 10 20 -1\nvertices 3\n0 0 9 0 1 1 0 9\n"
    polygons = read_text(tmp_path, text)
    assert polygons.lines.tolist() == [4, 5, 5, 6, 6] and read(tmp_path / "input.txt")[1].frame == "fk5"
    assert_same(polygons, read_text(tmp_path, same))


def test_exclusions_cut_every_region(tmp_path):
    polygons = read_text(
        tmp_path, "galactic\n-circle(1,0,1)\ncircle(0,0,3)\ncircle(2,0,3)\ncircle(4,0,.5) # include=0\n"
    )
    assert cover(polygons, points_at([1, 4, 2.5, -2, 9], 0), weighted=True).tolist() == [0, 0, 2, 1, 0]
    assert np.count_nonzero(~polygons.continues_shape) == 2


def test_frames_may_change(tmp_path):
    polygons = read_text(tmp_path, 'icrs;circle(0,0,1")\ngalactic;circle(10:30:00,20,1")\n')
    place = SkyCoord(10.5, 20, unit="deg", frame="galactic").icrs
    assert cover(polygons, points_at([place.ra.deg], place.dec.deg)).all()


def test_angles_run_from_west_through_north(tmp_path):
    found = holds(tmp_path, "box(150,60,20',2',30)", [-60, -60, 120, 60, 30, 30], [9.99, 10.01, 9, 9, 0.99, 1.01])
    assert found == [1, 0, 1, 0, 1, 0]
    turns = np.radians(np.arange(0, 360, 0.7))
    normals = np.array([4 * np.cos(turns), 10 * np.sin(turns)]) / np.hypot(4 * np.cos(turns), 10 * np.sin(turns))
    for step, inside in ((-0.01, 1), (0.01, 0)):  # the stated accuracy: 0.1% of the major semi-axis
        x, y = np.array([10 * np.cos(turns), 4 * np.sin(turns)]) + step * normals
        found = holds(tmp_path, "ellipse(150,60,10',4',30)", np.degrees(np.arctan2(y, x)) - 60, np.hypot(x, y))
        assert set(found) == {inside}


@pytest.mark.parametrize(
    "text, area_over_pi",
    [
        *((f"circle(10,20,2')\ncircle(10,20,1') # include={no}", 3) for no in ("0", "False", "no", "N", "off", "{0}")),
        ("circle(10,20,2')\ncircle(10,20,1') # color=#ff0000 dashlist=8 3, text={a # b; c} dash include = 0", 3),
        ("circle(10,20,2')\ncircle(10,20,1') # text={include=0} tag=\"include=0\"", 5),
        ("global color=#0f0 include=0 # a remark; circle(0,0,1)\n+circle(10,20,2')\ncircle(10,20,1')", 3),
        ("-circle(10,20,2') # include=1", 4),
        ("circle(10,20,1') # too big; circle(10,20,5')", 1),
        ("circle(10,20,1') # mag=12; circle(10,20,5')", 1),
        ("circle(10,20,1') # color=red; circle(11,20,2')", 5),
        ("circle(10,20,1')\\ncircle 11 20 2'", 5),
        ("# circle(10,20,5')\n# text(1,2) text={a;circle(1,2,3)}\n#\ncircle(10,20,1') #", 1),
        ("# composite(10,20,0) || composite=1\ncircle(10,20,1') || # color=red\ncircle(11,20,1')", 2),
        ("tile 2; debug off; version; wcsa; circle3d(10,20,1')", 1),
        ("annulus(10,20,1',2',n=4)", 3),
        ("annulus 10 20 0 1' 2'", 4),
        ("circle(10,20,2') & !circle(10,20,1')", 3),
        ("circle(10,20,2')-circle(10,20,1')+circle(10,20,30\")", 3.25),
        ("circle(10,20,2')*circle(10,20,1')", 1),
        ("panda(10,20,0,360,4,1',2',3)", 3),
        ("panda(10,20,350,80,4,1',2',3)", 0.75),
        ('panda(10,20,80,350,4,0,2\',3) # panda=(80 90 350)(0" 60" 120")', 3),
        ("pie(10,20,1',2',0,180)", 1.5),
        ("box(10,20,1',2',2',4',n=3,45)", 6 / np.pi),
        ("rotbox(10,20,1',2',45)", 2 / np.pi),
        ("bpanda(10,20,0,90,1,1',2',2',4',1,33)", 1.5 / np.pi),
    ],
)
def test_the_grammar(tmp_path, text, area_over_pi):
    assert square_arcmin(tmp_path, "fk5\n" + text) == pytest.approx(np.pi * area_over_pi, rel=1e-6)


def test_rings_and_sectors_of_ellipses(tmp_path):
    assert square_arcmin(tmp_path, "fk5;ellipse(10,20,2',1',3',2',4',3',20)") == pytest.approx(10 * np.pi, rel=1e-3)
    quarter = "epanda(150,60,0,90,1,2',1',8',4',1,30)"  # from 30 to 120 degrees of DS9's: -60 to 30 from north
    assert (
        holds(tmp_path, quarter, [-59, -61, 29, 31, 0, -59, 29], [7, 7, 3.9, 3.9, 0.9, 8.1, 4.1]) == [1, 0, 1] + [0] * 4
    )


@pytest.mark.parametrize(
    "start",
    ["global color=green galactic\n", "global dashlist=8 3 galactic width=1\n", "global coordsys=galactic mag=3;"],
)
def test_a_system_on_the_global_line_holds(tmp_path, start):
    polygons = read_text(tmp_path, start + "circle(20:30:00,5:15:00,30')")
    assert read(tmp_path / "input.txt")[1].frame == "galactic"
    assert_same(polygons, read_text(tmp_path, "galactic;circle(20.5,5.25,0.5)"))


@pytest.mark.parametrize(
    "text, area, cause",
    [
        ("box(10,20,0,0,0)\nbox(10,20,1',2',0)\n-ellipse(10,20,0,1',0)", 2, "covers nothing"),
        ("box(10,20,-1',-2',30)", 2, "negative"),
        ("ellipse(10,20,-1',2',30)", 2 * np.pi, "negative"),
    ],
)
def test_sides_that_are_not_positive(tmp_path, text, area, cause):
    with pytest.warns(MangleWarning, match=cause):
        assert square_arcmin(tmp_path, "fk5\n" + text) == pytest.approx(area, rel=1e-3)


def test_positions_with_units_need_no_system(tmp_path):
    assert_same(read_text(tmp_path, "circle(01:00:00,+10:00:00,6')"), read_text(tmp_path, "fk5;circle(15,10,0.1)"))
    with pytest.warns(MangleWarning, match="image's x axis"):
        read_text(tmp_path, "rotbox(15d,10d,6',2',30)")


def test_a_polygon_that_crosses_itself_is_filled_by_even_and_odd(tmp_path):
    turns = np.radians(144 * np.arange(5))
    star = ",".join(f"{10 + 0.01 * np.sin(t):.12f},{0.01 * np.cos(t):.12f}" for t in turns)
    with pytest.warns(MangleWarning, match=":3: the outline crosses itself"):
        polygons = read_text(tmp_path, f"fk5\npolygon(0,0,1,0,1,1)\npolygon({star})\npolygon(5,0,6,0,6,1)")
    tips = points_at(10 + 0.007 * np.sin(turns), 0.007 * np.cos(turns))
    assert cover(polygons, np.vstack([tips, points_at([10, 0.9, 5.9], [0, 0.1, 0.1])])).tolist() == [1] * 5 + [0, 1, 1]
    assert polygons.ids[~polygons.continues_shape].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("fk5\ncircle(1,2,3) # exclude", "ignored within a comment"),
        ("fk5\ncircle(1,2,3) # a hole, so include=0", "ignored within a comment"),
        ("fk5\npoint(1,2) # point=circle 5\ntext 1 2 {a;b}\nx point 3 4\ncircle(1,2,3)", "no area .and 2 more"),
        ("fk5\ncircle(1,2,120)", ":2: this covers more than half"),
        ("fk5\ncircle(1,2,3) # background", "`background` counts"),
        ("global color=red bold\nfk5\ncircle(1,2,3)", "'bold' is not understood"),
        ("# format: degrees (galactic)\ncircle(1d,2d,3')", ":1: a comment speaks of galactic"),
        ("fk5\n-circle(1,2,3)", "only excluded"),
        ("fk5\ncircle(1,2,1)\n-circle(1,2,3)", "cover all"),
        ("# Region file format: DS9 version 4.1\nfk5\n", "no regions"),
    ],
)
def test_warnings(tmp_path, text, cause):
    with pytest.warns(MangleWarning, match=cause):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("image\ncircle(1,2,3)\n", ":2: the region is in image coordinates"),
        ("circle(1,2,3)\n", "physical"),
        ("circle(1:00:00,2:00:00,3)\n", "physical"),
        ("fk5\ncircle(1,2,3i)\n", "image pixels"),
        ("fk5\ncircle(1,2,3)\nblob(1,2,3)\n", ":3: 'blob"),
        ("fk5\nblob(1,2,3)\n", ":2: 'blob"),
        ("fk5\npoint(1,2)\n", ":2: holds only points"),
        ("supergalactic\ncircle(1,2,3)\n", "supergalactic"),
        ("wcs0;fk5\ncircle(0,0,1')\n", "template"),
        ("fk5\ncircle(1,2)\n", "has 2 numbers"),
        ("fk5\ncircle(1,2,3\n", "not closed"),
        ("fk5\ncircle(1,2,3) color=red\n", "after a #"),
        ("fk5\ncircle(1,2,3) # include=maybe\n", "1 or 0"),
        ("fk5\ncircle(150:00:00,2:00:00,3)\n", "24 hours"),
        ("fk5\nellipse(1,2,3,1,2,2,0)\n", "within the outer"),
        ("fk5\ncircle(1,95,1)\n", "beyond 90"),
        ("fk5\ncircle(1,2,nan)\n", "not a finite"),
    ],
)
def test_errors(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, text)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_what_regions_writes(tmp_path, frame):
    regions = pytest.importorskip("regions")
    for region in example_regions(frame):
        hole = regions.CircleSkyRegion(example_regions(frame)[0].center, 2.5 * u.arcmin, meta={"include": False})
        text = regions.Regions([region, hole]).serialize(format="ds9")
        assert_covers_as(read_text(tmp_path, text), frame, [region], [hole])


@pytest.mark.parametrize(
    "shape",
    [
        "box(10:00:00,+60:00:00,9',4',125)",
        'ellipse 150d 60d 300" 100" -20 # text={x}',
        "box(150,60,3',2',9',5',70)",
        "ellipse(150,60,2',1',5',3',10)",
        "annulus(10h00m00s,60d00m00s,1',0.07)",
    ],
)
def test_what_regions_reads(tmp_path, shape):
    parsed = pytest.importorskip("regions").Regions.parse(f"fk5\n{shape}", format="ds9")
    assert_covers_as(read_text(tmp_path, f"fk5\n{shape}"), "fk5", parsed, [])
