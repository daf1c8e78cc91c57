"""Tables of shapes, SDSS polygon tables and DS9 regions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from tests.support.reading import assert_same, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
CIRCLES = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "R"}
STARS = "circle 0 1\n10.5 -20 0.5\ncircle 1 1\n30 40.25 2\n"


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "votable", "ascii.ipac", "parquet"])
def test_any_table_with_units(tmp_path, format):
    table = Table({"ra": [10.5, 30] * u.deg, "Dec": [-20, 40.25] * u.deg, "r": [30.0, 120] * u.arcmin})
    table.write(tmp_path / "stars", format=format)
    polygons, expected = read(tmp_path / "stars", table=CIRCLES)[0], read_text(tmp_path, STARS)
    assert polygons.caps == pytest.approx(expected.caps, rel=1e-15) and polygons.ids.tolist() == [0, 1]


@pytest.mark.parametrize(
    "text, changes",
    [
        ("ra,dec,r\n10.5,-20,0.5\n30,40.25,2", {}),
        ("Bright stars\n\nRA;DEC;R\r\n10,5;\N{MINUS SIGN}20;0,5\r\n;;\r\n30;40,25;2\r\n".encode("utf-16"), {}),
        ("# RA DEC R\n10.5 -20 5D-1\n30 40.25 2\n", {}),
        ("RA,DEC,R [arcsec]\n00:42:00,-20:00:00,1800\n02:00:00,+40:15:00,7200\n", {}),
        ("RA,DEC,R\n10.5,-20,30\n30,40.25,120\n", {"radius": "R arcmin"}),
        ("RA,DEC,r_arcmin\n10.5,-20,30\n30,40.25,120\n", {"radius": "r_arcmin"}),
    ],
)
def test_text_tables_as_people_save_them(tmp_path, text, changes):
    polygons = read_text(tmp_path, text, table=CIRCLES | changes)
    assert polygons.caps == pytest.approx(read_text(tmp_path, STARS).caps, rel=1e-14)


@pytest.mark.parametrize("format", ["fits", "csv"])
@pytest.mark.parametrize(
    "where, ids",
    [
        ({"program": "DARK"}, [11, 13]),
        ({"PASS": [1, 3]}, [11, 12]),
        ({"MAG": {"min": 0.1, "max": 0.3}}, [11, 12]),
        ({"MAG": 0.1, "GOOD": True}, [11]),
    ],
)
def test_where(tmp_path, format, where, ids):
    columns = {"RA": [1, 2, 3], "DEC": [0, 0, 0], "N": [11, 12, 13], "PROGRAM": ["DARK", "BRIGHT", "DARK"]}
    columns |= {
        "PASS": [1, 3, 2],
        "MAG": np.array([0.1, 0.3, 7], "f4" if format == "fits" else "f8"),
        "GOOD": [True, False, True],
    }
    Table(columns).write(tmp_path / "tiles", format=format)
    polygons, _ = read(
        tmp_path / "tiles", table=CIRCLES | {"radius": "1.6 deg", "id": "N", "weight": "RA"}, where=where
    )
    assert polygons.ids.tolist() == ids and (polygons.weights == polygons.ids - 10).all()


@pytest.mark.parametrize("format", ["rdb", "mrt", "latex", "fixed_width", "tab"])
def test_astropys_other_text_tables(tmp_path, format):
    Table({"RA": [10.5, 30], "DEC": [-20, 40.25], "R": [0.5, 2]}).write(tmp_path / "stars", format=f"ascii.{format}")
    assert_same(read(tmp_path / "stars", table=CIRCLES)[0], read_text(tmp_path, STARS))


def test_where_warns_of_a_near_miss(tmp_path):
    with pytest.warns(MangleWarning, match=":3: left out a row whose P differs"):
        assert len(read_text(tmp_path, "RA,DEC,R,P\n1,2,3,DARK\n1,2,3,Dark\n", table=CIRCLES, where={"P": "DARK"})) == 1


def test_rectangles_and_outlines_from_tables(tmp_path):
    table = {"shape": "rectangle", "ra": ["a", "b"], "dec": ["c", "d"]}
    assert_same(read_text(tmp_path, "a,b,c,d\n0,270,1,2\n", table=table), read_text(tmp_path, "rectangle\n0 270 1 2\n"))
    table = {"shape": "vertices", "ra": list("aceg"), "dec": list("bdfh")}
    polygons = read_text(tmp_path, "a,b,c,d,e,f,g,h\n0,0,9,0,1,1,0,9\n0,0,1,0,0,1,,\n", table=table)
    assert_same(polygons, read_text(tmp_path, "vertices 0\n0 0 9 0 1 1 0 9\nvertices 1\n0 0 1 0 0 1\n"))
    assert polygons.lines.tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("RA,DEC,R\n1,2,3\n1,,3\n", ":3: DEC is empty"),
        ("RA,DEC,R\n1,2,nan\n", ":2: R is empty or NaN"),
        ("RA,DEC,R\n1,91,1\n", ":2: DEC is '91'"),
        ("RA,DEC,R\n1,2,300\n", ":2: the radius is over 180"),
        ("RA,DEC,R [mag]\n1,2,3\n", "not an angle"),
        ("RA,DECL,R\n1,2,3\n", "did you mean DECL"),
    ],
)
def test_errors_in_tables(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, text, table=CIRCLES)


def test_a_table_needs_its_columns_named(tmp_path):
    Table({"RA": [1.0], "DEC": [2.0]}).write(tmp_path / "stars.fits")
    with pytest.raises(InputError, match="columns RA, DEC; say which"):
        read(tmp_path / "stars.fits")
    with pytest.raises(MangleError, match="no unit"):
        read(tmp_path / "stars.fits", table=CIRCLES | {"radius": 5})
    with pytest.warns(MangleWarning, match="none of its 1 rows"):
        read(tmp_path / "stars.fits", table=CIRCLES | {"radius": "5 arcsec"}, where={"RA": 7})


def test_desi_tiles(surveys):
    table = CIRCLES | {"radius": "1.6 deg", "id": "TILEID"}
    polygons, _ = read(surveys / "desi/tiles.fits", table=table, where={"PROGRAM": "DARK"})
    assert len(polygons) == 8038 and areas(polygons).sum() == pytest.approx(19.6908449385834, rel=1e-13)


def test_a_likely_error_in_the_unit_of_a_radius_draws_a_warning(tmp_path):
    path = tmp_path / "stars.csv"
    path.write_text("RA,DEC,R\n10,20,2\n11,20,30\n")
    with pytest.warns(MangleWarning, match="stars.csv:3: column R has no unit"):
        read(path, table=CIRCLES)
    with pytest.warns(MangleWarning, match="positions in arcsec too"):
        read(path, table=CIRCLES, unit="arcsec")
    for changes, unit in (({"radius": "R deg"}, None), ({}, "deg"), ({"ra": "RA deg", "dec": "DEC deg"}, "arcsec")):
        assert len(read(path, table=CIRCLES | changes, unit=unit)[0]) == 2
