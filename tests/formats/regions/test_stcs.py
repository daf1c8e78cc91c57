"""STC-S, against each region's definition evaluated point by point."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from manglecore.errors import InputError, MangleWarning
from manglecore.formats.reader import read, read_batches
from tests.support.reading import assert_same, cover, points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
RA, DEC = np.random.default_rng(0).uniform(-4, 4, (2, 5000))
POINTS = points_at(RA, DEC)
EAST, NORTH = POINTS[:, 1] / POINTS[:, 0], POINTS[:, 2] / POINTS[:, 0]  # in the plane tangent at (0, 0)


def circle(ra, dec, radius):
    return POINTS @ points_at(ra, dec) > np.cos(np.radians(radius))


A, B, C = circle(0, 0, 2), circle(1, 1, 2), circle(-1, 0, 0.5)
BOX = (np.abs(EAST) < np.tan(np.radians(3))) & (np.abs(NORTH) < np.tan(np.radians(1)))
TRIANGLE = (EAST > 0) & (NORTH > 0) & (EAST + NORTH < np.tan(np.radians(3)))


@pytest.mark.parametrize(
    "text, expected",
    [
        ("CIRCLE 0 0 2", A),
        ("circle 0.0 0 2.", A),
        ("Circle ICRS GEOCENTER SPHERICAL2 0 0 120 unit arcmin Error 1 1 Spectral 1e9 unit Hz", A),
        ("TimeInterval TT 2020-01-01 2020-01-02 Circle ICRS 0 0 2 Position 0 0", A),
        ('s_region\n"Box ICRS 0 0 6 2"', BOX),
        ("Polygon 0 0 3 0 0 3", TRIANGLE),
        ("Polygon ICRS\n 0 0\n 0 3\n 3 0\n 0 0", TRIANGLE),
        ("POLYGON ICRS 0 0 3 0 0 3 CIRCLE ICRS 0 0 2", TRIANGLE | A),
        ("Union ICRS (Circle 0 0 2\n Circle 1 1 2 Box 0 0 6 2 Circle 0 0 2)", A | B | BOX),
        ("Intersection (Circle 0 0 2 Circle 1 1 2 Not (Polygon 0 0 3 0 0 3))", A & B & ~TRIANGLE),
        ("Difference ICRS (Union (Circle 0 0 2 Circle 1 1 2) Circle -1 0 0.5)", (A | B) & ~C),
        ("Not ICRS (Not (Circle 0 0 2))", A),
        ("Difference ICRS (AllSky Union (Circle 0 0 2 Box 0 0 6 2))", ~(A | BOX)),
        ("Circle ICRS 0 0 2 Not (Circle -1 0 0.5) Not (Polygon 0 0 3 0 0 3)", A & ~C & ~TRIANGLE),
        ("Circle ICRS 0 0 2\nNot (Circle -1 0 0.5 Polygon 0 0 3 0 0 3)", A & ~C & ~TRIANGLE),
        ("Union ICRS (Circle 0 0 2 Not (Box 0 0 6 2) Circle -1 0 0.5)", A & ~BOX | C),
        ("Union ICRS (Circle -1 0 0.5 Circle 0 0 2 Not (Box 0 0 6 2))", A & ~BOX | C),
        ("Union ICRS (Circle 0 0 2 Polygon 0 0 3 0 0 3 Not (Circle -1 0 0.5))", A & ~C | TRIANGLE),
        ("CIRCLE('ICRS', 0, 0, 2)", A),
        ("s_region\n\"POLYGON('ICRS GEOCENTER', 0,0, 3,0, 0,3)\"", TRIANGLE),
        ("POLYGON(POINT('', 0, 0), POINT('', 3, 0), POINT('', 0, 3))", TRIANGLE),
        ("CIRCLE(POINT(0, 0), 2)", A),
        ("BOX(NULL, 0, 0, 6, 2)", BOX),
        ("REGION('Circle ICRS 0 0 2')", A),
        ("PositionInterval ICRS 359 -2 3 1", (RA > -1) & (RA < 3) & (DEC > -2) & (DEC < 1)),
        ("Convex ICRS 0 1 0 0 0 0 1 0.01", (RA > 0) & (POINTS[:, 2] > 0.01)),
        ("Footprints of the survey\npolygon 0 0 3 0 0 3", TRIANGLE),
        ("polygon icrs 0.0,0.0 3.0,0.0 0.0,3.0; circle 0 0 2", TRIANGLE | A),
        ("AllSky ICRS", RA == RA),
    ],
)
def test_a_string_is_one_shape_of_disjoint_parts(tmp_path, text, expected):
    polygons = read_text(tmp_path, text)
    assert (cover(polygons, POINTS) == expected).all() and np.sum(~polygons.continues_shape) == 1


def test_an_ellipse_is_turned_from_east_through_north(tmp_path):
    with pytest.warns(MangleWarning, match="AST and mocpy"):
        polygons = read_text(tmp_path, "Ellipse ICRS 0 0 2 0.2 30")
    read_text(tmp_path, "Ellipse ICRS 0 0 2 0.2 135\nEllipse ICRS 0 0 2 2 30")  # on these all agree
    assert cover(polygons, points_at([1.6, 0.92, -1.6], [0.92, 1.6, 0.92])).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "text", ["Not ICRS (Circle 0 0 2)", "Union (Not (Circle 0 0 2) Circle 1 1 2)", "Circle ICRS 10 20 120"]
)
def test_over_half_the_sky_draws_a_warning_unless_it_is_asked_for(tmp_path, text):
    with pytest.warns(MangleWarning, match=":1: this covers more than half the sky"):
        polygons = read_text(tmp_path, text)
    assert_same(polygons, read_text(tmp_path, text, inside=(50, 50)))


def test_a_file_may_mix_adql_with_stcs(tmp_path):
    polygons = read_text(tmp_path, "Circle ICRS 0 0 2\nNot (Circle -1 0 0.5)\nPOLYGON('ICRS', 0, 0, 3, 0, 0, 3)\n")
    assert (cover(polygons, POINTS) == 1 * (A & ~C) + TRIANGLE).all() and set(polygons.lines) == {1, 3}


def test_frames(tmp_path):
    (tmp_path / "a").write_text("Circle GALACTIC 10 20 0.001\nCircle 30 40 0.001\nCircle FK4 B1950.0 50 60 0.001\n")
    polygons, header = read(tmp_path / "a")
    given = ((10, 20, "galactic"), (30, 40, "icrs"), (50, 60, "fk4"))
    places = [SkyCoord(lon, lat, unit="deg", frame=frame).galactic for lon, lat, frame in given]
    assert header.frame == "galactic" and cover(polygons, np.array([points_at(p.l.deg, p.b.deg) for p in places])).all()
    with pytest.warns(MangleWarning, match="'GSC1' is not known"):
        assert_same(read_text(tmp_path, "CIRCLE GSC1 1 2 3"), read_text(tmp_path, "CIRCLE ICRS 1 2 3"))


def test_a_file_is_read_in_batches(tmp_path):
    (tmp_path / "a").write_text("".join(f"{i} 0 0.4\n# a comment\n" for i in range(5)))
    batches = list(read_batches(tmp_path / "a", format="stcs", batch_size=2))
    assert [batch.polygons.ids.tolist() for batch in batches] == [[0, 1], [2, 3], [4]]
    assert batches[1].polygons.lines.tolist() == [5, 7]


def test_lines_that_might_be_mangles_headers_draw_a_warning(tmp_path):
    with pytest.warns(MangleWarning, match="format: stcs"):
        assert read_text(tmp_path, "circle 30 0 1\ncircle 45 0 2\n").counts.tolist() == [0, 0]
    assert read_text(tmp_path, "circle J2000\n10 20 1\n", format="circle").counts.tolist() == [1]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("Polygon ICRS 1 2 3 4 5 6 7", "has 7 numbers"),
        ("Circle ICRS 1 2 nan", "not a finite"),
        ("Circle ICRS 1 2 3x", "not a number"),
        ("Circle ICRS 1 95 3", "beyond 90"),
        ("Circle ICRS 1 2 -3", "negative"),
        ("Circle ICRS CARTESIAN2 1 2 3", "CARTESIAN2"),
        ("Circle SUPER_GALACTIC 1 2 3", "SUPER_GALACTIC"),
        ("Circle FK5 J1975 1 2 3", "equinox J1975"),
        ("Union ICRS (Circle 1 2 3", "not closed"),
        ("Union ICRS (Circle 1 2 3 Blob 1 2)", "'blob'"),
        ("Circle 1 2 3 Spectral 5 Circle 4 5 6", "follows the Spectral"),
        ("POLYGON((1 2, 3 4, 5 6))", "WKT"),
        ("Union (" * 30 + "Circle 1 2 3" + ")" * 30, "limit"),
    ],
)
def test_errors(tmp_path, text, cause):
    with pytest.raises(InputError, match=f":2: .*{cause}"):
        read_text(tmp_path, f"Circle ICRS 0 0 1\n{text}", format="stcs")


@pytest.mark.parametrize(
    "text, cause",
    [
        ("POLYGON ((150 0, 151 0, 151 1, 150 0))", "is WKT"),
        ('{"type": "Polygon", "coordinates": [[[150, 0], [151, 0], [151, 1]]]}', "GeoJSON"),
        ("polygon icrs 150,0 151,0 151,1", ":1: its commas may be decimal"),
        ("Fields of 2024\npolygon 150 0 151 0 151 1", ":1: 'fields' is not an STC-S region"),
    ],
)
def test_a_look_alike_is_not_taken_for_a_mangle_polygon_of_no_caps(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, text)
