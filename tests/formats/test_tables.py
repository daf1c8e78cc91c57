"""Tables of shapes, SDSS polygon tables and DS9 regions."""

import gzip
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.reader import companions, read
from manglecore.formats.writer import write
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.caps import with_unit_axes
from manglecore.geometry.polygons import Polygons
from tests.support.reading import assert_same, cover, points_at, read_text, sky_points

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
def test_faults_in_tables(tmp_path, text, cause):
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


def test_published_sdss_table(surveys):
    path = surveys / "published/sdss_polygon.fits"
    assert areas(read(path)[0]) == pytest.approx(fits.getdata(path)["STR"], rel=1e-8)


def random_polygons(counts):
    rng = np.random.default_rng(0)
    caps = np.column_stack([sky_points(sum(counts)), rng.uniform(-2, 2, sum(counts)) ** 3 / 4])
    ids, pixels = rng.integers(0, 2**63, len(counts)), rng.integers(1, 5, len(counts))
    return Polygons.of(with_unit_axes(caps), np.cumsum([0, *counts]), rng.normal(size=len(counts)), ids, pixels=pixels)


@pytest.mark.parametrize("name", ["mask.ply", "mask.ply.gz", "mask.fits", "mask.fits.gz"])
@pytest.mark.parametrize("counts", [[], [1, 1], [3, 40, 70, 1], [2000, *[1] * 2000, 100]])
def test_round_trips_are_exact(tmp_path, name, counts):
    polygons, header = random_polygons(counts), Header((1, "s"), True, False, "galactic")
    with warnings.catch_warnings(action="ignore"):  # other tools cannot read the longest rows
        write(tmp_path / name, polygons, header, areas=np.ones(len(counts)))
    again, its_header = read(tmp_path / name)
    assert its_header == header
    assert_same(again.take(np.argsort(again.ids)), polygons.take(np.argsort(polygons.ids)))


def test_use_caps_and_caps_beyond_its_bits(tmp_path):
    caps = random_polygons([80]).caps.reshape(2, 40, 4)
    columns = {"xcaps": caps[..., :3], "cmcaps": caps[..., 3], "ncaps": [3, 40], "pixel": [-1, 7]}
    Table(columns | {"use_caps": np.uint32([0b1101, 2**32 - 2])}).write(tmp_path / "mask.fits")
    polygons, _ = read(tmp_path / "mask.fits")
    assert (polygons.caps == np.vstack([caps[0, [0, 2]], caps[1, 1:]])).all() and polygons.pixels.tolist() == [0, 7]


def test_one_cap_and_split_tables(tmp_path):
    caps = random_polygons([3]).caps
    Table({"XCAPS": caps[:, :3], "CMCAPS": caps[:, 3], "NCAPS": [1, 1, 1]}).write(tmp_path / "one.fits")
    assert (read(tmp_path / "one.fits")[0].caps == caps).all()
    path = tmp_path / "window_blist.fits"
    Table({"ICAP": [1, 0], "NCAPS": [2, 1], "WEIGHT": [0.5, 2], "IPRIMARY": [8, 9]}).write(path)
    with pytest.raises(InputError, match="bcaps"):
        read(path)
    Table({"X": caps[:, :3], "CM": caps[:, 3]}).write(tmp_path / "window_bcaps.fits")
    assert_same(read(path)[0], Polygons.of(caps[[1, 2, 0]], [0, 2, 3], [0.5, 2], [8, 9]))
    assert companions(path) == [tmp_path / "window_bcaps.fits"]


def test_damaged_and_future_fits_files(tmp_path):
    path = tmp_path / "mask.fits"
    write(path, random_polygons([2] * 100), Header(), areas=np.ones(100))
    for data in (path.read_bytes()[:7000], gzip.compress(path.read_bytes()[:7000])):
        with pytest.raises(InputError, match="ends before"):
            read_text(tmp_path, data)
    fits.setval(path, "MCFORMAT", value=99, ext=1)
    with pytest.raises(InputError, match="newer manglecore"):
        read(path)


def test_ds9_shapes_match_mangles(tmp_path):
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


def test_ds9_angles_run_from_west_through_north(tmp_path):
    centre = SkyCoord(150, 60, unit="deg")

    def holds(region, bearings, arcmin):
        places = centre.directional_offset_by(np.asarray(bearings) * u.deg, np.asarray(arcmin) * u.arcmin)
        return cover(read_text(tmp_path, "icrs;" + region), points_at(places.ra.deg, places.dec.deg)).tolist()

    assert holds("box(150,60,20',2',30)", [-60, -60, 120, 60, 30, 30], [9.99, 10.01, 9, 9, 0.99, 1.01]) == [
        1,
        0,
        1,
        0,
        1,
        0,
    ]
    turns = np.radians(np.arange(0, 360, 0.7))
    x, y = 10 * np.cos(turns), 4 * np.sin(turns)
    for scale, inside in ((0.999, 1), (1.001, 0)):
        assert set(holds("ellipse(150,60,10',4',30)", np.degrees(np.arctan2(y, x)) - 60, scale * np.hypot(x, y))) == {
            inside
        }


def test_ds9_exclusions_cut_every_region(tmp_path):
    polygons = read_text(
        tmp_path, "galactic\n-circle(1,0,1)\ncircle(0,0,3)\ncircle(2,0,3)\ncircle(4,0,.5) # include=0\n"
    )
    assert cover(polygons, points_at([1, 4, 2.5, -2, 9], 0), weighted=True).tolist() == [0, 0, 2, 1, 0]
    assert np.count_nonzero(~polygons.continues_shape) == 2


def test_ds9_frames_may_change(tmp_path):
    polygons = read_text(tmp_path, 'icrs;circle(0,0,1")\ngalactic;circle(10:30:00,20,1")\n')
    place = SkyCoord(10.5, 20, unit="deg", frame="galactic").icrs
    assert cover(polygons, points_at([place.ra.deg], place.dec.deg)).all()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("image\ncircle(1,2,3)\n", ":2: the region is in image coordinates"),
        ("circle(1,2,3)\n", "physical"),
        ("fk5\ncircle(1,2,3i)\n", "image pixels"),
        ("fk5\ncircle(1,2,3)\npanda(1,2,0,360,4,1,2,1)\n", ":3: 'panda"),
        ("fk5\ncircle(1,2)\n", "has 2 numbers"),
        ("fk5\ncircle(1,95,1)\n", "beyond 90"),
        ("fk5\ncircle(1,2,nan)\n", "not a finite"),
        ("fk5\npolygon(0,0,2,2,2,0,0,2)\n", ":2: the outline crosses itself"),
    ],
)
def test_faults_in_ds9(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, text)


def test_a_likely_slip_in_the_unit_of_a_radius_draws_a_warning(tmp_path):
    path = tmp_path / "stars.csv"
    path.write_text("RA,DEC,R\n10,20,2\n11,20,30\n")
    with pytest.warns(MangleWarning, match="stars.csv:3: column R has no unit"):
        read(path, table=CIRCLES)
    with pytest.warns(MangleWarning, match="positions in arcsec too"):
        read(path, table=CIRCLES, unit="arcsec")
    for changes, unit in (({"radius": "R deg"}, None), ({}, "deg"), ({"ra": "RA deg", "dec": "DEC deg"}, "arcsec")):
        assert len(read(path, table=CIRCLES | changes, unit=unit)[0]) == 2
