"""CRTF and FITS region tables, against `regions`' own answers and the shapes' definitions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from manglecore.errors import InputError, MangleWarning
from manglecore.formats.reader import read
from tests.support.reading import cover, points_at, read_text
from tests.support.sky_regions import assert_covers_as, example_regions

regions = pytest.importorskip("regions")
pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")


@pytest.mark.parametrize("frame", ["fk5", "galactic"])
def test_crtf_as_regions_writes_it(tmp_path, frame):
    for region in example_regions(frame)[:5]:
        hole = regions.CircleSkyRegion(example_regions(frame)[0].center, 2.5 * u.arcmin, meta={"include": False})
        text = regions.Regions([region, hole]).serialize(format="crtf", coordsys=frame, fmt=".10f")
        assert_covers_as(read_text(tmp_path, text), frame, [region], [hole])


def test_a_crtf_hole_cuts_only_what_comes_before_it(tmp_path):
    text = "#CRTF\ncircle [[10deg, 0deg], 3deg]\n-circle [[10deg, 0deg], 2deg]\ncircle [[00:40:00, +00.00.00], 1deg]\n"
    assert cover(read_text(tmp_path, text), points_at([10, 11.5, 12.5, 14], 0)).tolist() == [1, 0, 1, 0]


def test_crtf_in_capitals_and_with_wide_brackets(tmp_path):
    text = "#CRTF\nGLOBAL coord=ICRS\nCIRCLE [ [ 10deg, 0deg ],\t3deg ]\n"
    assert cover(read_text(tmp_path, text), points_at([12.9, 13.1], 0)).tolist() == [1, 0]


def test_a_crtf_box_reaches_its_corners(tmp_path):
    polygons = read_text(tmp_path, "#CRTFv0\nbox [[359deg, 60deg], [1deg, 61deg]], coord=ICRS\n")
    assert cover(polygons, points_at([359.1, 0.9, 1.1, 180], 60.5)).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    "line, cause",
    [
        ("circle [[10pix, 3pix], 3pix]", "in pixels"),
        ("blob [[10deg, 3deg], 3deg]", "blob"),
        ("circle [[10deg, 3deg]]", "cannot be read"),
        ("circle [[1deg, 3deg], 1deg] circle [[5deg, 3deg], 1deg]", "one region"),
        ("circle [[10deg, 3deg], 3deg], coord=SUPERGAL", "supergalactic"),
        ("ann circle [[10deg, 3deg], 3deg]", "only points"),
        pytest.param(f"rotbox [[10deg, 3deg], [2deg, 1deg], {'9' * 400}deg]", "not finite", id="overflow"),
    ],
)
def test_errors_in_crtf(tmp_path, line, cause):
    with pytest.raises(InputError, match=f":2: .*{cause}"):
        read_text(tmp_path, f"#CRTF\n{line}\n")


def region_table(path, rows, *, with_wcs=True, cards=(), **more):
    """Write rows of shape, x, y, r and angle, on a grid of one arcminute with its centre (100, 100) at (150, 0)."""
    columns = dict(zip(("SHAPE", "X", "Y", "R", "ROTANG"), map(list, zip(*rows, strict=True)), strict=True))
    for name, width in (("X", 6), ("Y", 6), ("R", 4), ("ROTANG", 2)):
        columns[name] = [np.pad(np.atleast_1d(cell) * 1.0, (0, width - np.size(cell))) for cell in columns[name]]
    unit = fits.table_to_hdu(Table(columns | more))
    unit.name = "REGION"
    for number, kind, centre, step in ((2, "RA---TAN", 150.0, -1 / 60), (3, "DEC--TAN", 0.0, 1 / 60))[: 2 * with_wcs]:
        column = unit.columns[number - 1]
        column.coord_type, column.coord_ref_value, column.coord_inc, column.coord_ref_point = kind, centre, step, 100.0
    unit.writeto(path, overwrite=True)
    written, header = path.read_bytes(), fits.getheader(path, 1)  # astropy would take a column's cards from the column
    rows_start = 2880 + len(header.tostring())
    header.update(cards)
    path.write_bytes(written[:2880] + header.tostring().encode() + written[rows_start:])
    return read(path)[0]


def held(polygons, *places):
    x, y = np.array(places).T
    return cover(polygons, points_at(150 - (x - 100) / 60, (y - 100) / 60)).tolist()


@pytest.mark.parametrize("more", [{}, {"COMPONENT": [1, 1, 2, 3]}])
def test_a_fits_table_is_placed_by_its_columns_wcs(tmp_path, more):
    rows = [
        ("circle", 100, 100, 5, 0),
        ("!circle", 101, 100, 1, 0),
        ("rotbox", 120, 100, [10, 1], 45),
        ("polygon", [80, 90, 90], [80, 80, 90], 0, 0),
    ]
    polygons = region_table(tmp_path / "a.fits", rows, **more)
    assert held(polygons, (104.99, 100), (105.01, 100), (100, 95.01), (101.9, 100)) == [1, 0, 1, 0]
    assert held(polygons, (123, 103), (123, 97), (89, 81), (81, 89), (50, 50)) == [1, 0, 1, 0, 0]


def test_the_rows_of_one_component_are_intersected(tmp_path):
    rows = [("circle", 100, 100, 5, 0), ("circle", 106, 100, 5, 0)]
    polygons = region_table(tmp_path / "a.fits", rows, COMPONENT=[1, 1])
    assert held(polygons, (103, 100), (100, 100), (106, 100)) == [1, 0, 0]
    with pytest.warns(MangleWarning, match="encloses nothing"):
        region_table(tmp_path / "a.fits", [rows[0], ("circle", 200, 100, 5, 0)], COMPONENT=[1, 1])


def test_a_fits_table_that_is_not_understood_is_refused(tmp_path):
    with pytest.raises(InputError, match="no WCS"):
        region_table(tmp_path / "a.fits", [("circle", 100, 100, 5, 0)], with_wcs=False)
    with pytest.raises(InputError, match=r":2: .*blob"):
        region_table(tmp_path / "a.fits", [("circle", 100, 100, 5, 0), ("blob", 100, 100, 5, 0)])


def test_a_crtf_region_of_no_size_is_skipped(tmp_path):
    text = "#CRTF\ncircle [[10deg, 0deg], 1deg]\nellipse [[20deg, 0deg], [0.0arcsec, 1deg], 0deg]\n"
    with pytest.warns(MangleWarning, match=":3: .*covers nothing"):
        assert len(read_text(tmp_path, text)) == 1


# Each point, and four beside it. Only those that agree are tried, since ellipses are drawn to 0.1%.
NUDGES = 0.02 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
X, Y = np.random.default_rng(0).uniform(-10, 10, (2, 1, 3000)) + NUDGES[..., None]
TURN, RADIUS = np.degrees(np.arctan2(Y, X)) % 360, np.hypot(X, Y)


def turned(degrees, width, height):
    """Return the points' distances along two turned axes, in units of the sizes."""
    place = (X + 1j * Y) * np.exp(-1j * np.radians(degrees))
    return np.abs([place.real / width, place.imag / height])


@pytest.mark.parametrize("steps", [(-1, 1), (1, 1), (-1, 2)], ids=["usual", "mirrored", "stretched"])
@pytest.mark.parametrize(
    "shape, sizes, angles, expected",
    [
        ("Circle", 7, 0, RADIUS < 7),
        ("Annulus", [3, 7], 0, (RADIUS > 3) & (RADIUS < 7)),
        ("Ellipse", [8, 3], [30, np.nan], np.hypot(*turned(30, 8, 3)) < 1),
        (
            "Elliptannulus",
            [3, 1, 9, 5],
            [80, 20],
            (np.hypot(*turned(80, 3, 1)) > 1) & (np.hypot(*turned(20, 9, 5)) < 1),
        ),
        ("Box", [12, 4], 25, turned(25, 6, 2).max(axis=0) < 1),
        ("RotDiamond", [12, 4], 25, turned(25, 6, 2).sum(axis=0) < 1),
        ("Pie", [2, 8], [300, 40], (RADIUS > 2) & (RADIUS < 8) & ((TURN > 300) | (TURN < 40))),
        ("Pie", [0, 8], [40, 300], (RADIUS < 8) & (TURN > 40) & (TURN < 300)),
    ],
)
def test_fits_shapes_against_their_definitions_in_pixels(tmp_path, shape, sizes, angles, expected, steps):
    chandra = {"EXTNAME": "SRCREG", "HDUCLAS1": "REGION", "TUNIT5": "pixel", "TCTYP2": "XLON-TAN", "TCTYP3": "XLAT-TAN"}
    grid = {"TCDLT2": steps[0] * 1e-4, "TCDLT3": steps[1] * 1e-4, "TCRVL3": 70.0, "TCROT3": 15.0}
    polygons = region_table(tmp_path / "a.fits", [(shape, 1500, -700, sizes, angles)], cards=chandra | grid)
    image = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 70.0, "CRPIX1": 100, "CRPIX2": 100}
    wcs = WCS(image | {"CDELT1": grid["TCDLT2"], "CDELT2": grid["TCDLT3"], "CROTA2": 15.0})
    found = cover(polygons, points_at(*wcs.all_pix2world(1500 + X[0], Y[0] - 700, 1)))
    assert (found == expected[0])[(expected == expected[0]).all(axis=0)].all()


def test_further_region_tables_draw_a_warning_and_can_be_chosen(tmp_path):
    region_table(tmp_path / "a.fits", [("circle", 100, 100, 5, 0)])
    region_table(tmp_path / "b.fits", [("circle", 120, 100, 5, 0)], cards={"EXTNAME": "BKGREG"})
    with fits.open(tmp_path / "a.fits") as first, fits.open(tmp_path / "b.fits") as second:
        fits.HDUList([*first, second[1]]).writeto(tmp_path / "both.fits")
    with pytest.warns(MangleWarning, match="2 tables of regions.*BKGREG"):
        assert held(read(tmp_path / "both.fits")[0], (100, 100), (120, 100)) == [1, 0]
    assert held(read(tmp_path / "both.fits", hdu="bkgreg")[0], (100, 100), (120, 100)) == [0, 1]
