"""Units that a table states, wherever it states them."""

import bz2

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.reader import read
from tests.support.reading import points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
CIRCLES = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "r"}
ROW = "150.25 -0.375 3\n"


def assert_is_the_star(polygons):
    """The star is at 150.25, -0.375, with a radius of 3 arcmin."""
    expected = [*points_at([150.25], [-0.375])[0], 2 * np.sin(np.radians(0.025)) ** 2]
    assert polygons.caps.tolist() == [pytest.approx(expected, rel=1e-9)]


@pytest.mark.parametrize(
    "content",
    [
        "ra,dec,r,kind\ndeg,deg,arcmin,\n150.25,-0.375,3,star\n",
        "ra,dec,r\n,,[arcsec]\n150.25,-0.375,180\n",
        '#\n\nra\tdec\tr\tV\n"h:m:s"\t"d:m:s"\t0.1arcmin\tmag\n---\t---\t---\t--\n10 01 00\t-00 22 30\t30\t8\n',
        "| ra | dec | r |\n|---|---|---|\n| deg | deg | arcmin |\n| 150.25 | -0.375 | 3 |\n",
        "ra dec r\n(deg) (deg) (')\n--- --- ---\n" + ROW,
        "# ra dec r\n# deg deg arcmin\n" + ROW,
        "# deg deg arcmin\n# ra dec r\n" + ROW,
        "# units: deg, deg, arcmin\nra dec r\n" + ROW,
        "# ra dec r\n# Units: deg deg arcmin\n" + ROW,
        "# ra [deg]  dec [deg]  r [arcmin]\n" + ROW,
        "ra (J2000) dec (J2000) r (arc min)\n" + ROW,
        "# RA and Dec in degrees; r in arcminutes\nra dec r\n" + ROW,
        "# ra, dec in degrees, r in arcmin\n# ra dec r\n" + ROW,
        "# r: the radius of the hole [arcmin]\n# ra dec r\n" + ROW,
        "# units: ra=deg, dec=deg, r=arcmin\nra,dec,r\n150.25,-0.375,3\n",
        "# r in minutes of arc\nra dec r\n" + ROW,
        "# r [']\nra dec r\n" + ROW,
        "# R_UNIT = 'arcmin'\nra dec r\n" + ROW,
        "# unit of r: amin\nra dec r\n" + ROW,
        "# r - the mask's radius, arcmin\nra dec r\n" + ROW,
        "# Right ascension in hours\nra dec r\n10.016666666666667 -0.375 0.05\n",
        "# coordinates in radians; r in deg\nra dec r\n2.62235720112148 -0.006544984694978736 0.05\n",
        "# exposure times are in hours\nra dec r[arcmin]\n" + ROW,
        "# stars within 5 arcsec of a galaxy\nra dec r\n150.25 -0.375 0.05\n",
        "#   1 FLUX  Apertures [count]\n#   3 RA  [deg]\n#   4 DEC  [deg]\n#   5 R  Radius  [arcmin]\n1 2 " + ROW,
        "# Column 1: ra (deg)\n# Column 2: dec (deg)\n# Column 3: r (arcmin)\n" + ROW,
        "ra,dec,r [mas]\n10 01.0,-00 22.5,180000\n",
        "ra,dec,r\n10h01m,-00d22.5m,0.05\n",
        "ra (deg),dec,r\n150:15:00,-00:22:30,0.05\n",
        "ra [h],dec [rad],r [10-3deg]\n10.016666666666667,-0.006544984694978736,50\n",
        bz2.compress(b"ra dec r\n150.25 -0.375 0.05\n"),
    ],
)
def test_units_in_text(tmp_path, content):
    assert_is_the_star(read_text(tmp_path, content, table=CIRCLES))


@pytest.mark.parametrize(
    "columns",
    [
        {"ra_hours": 150.25 / 15, "dec_deg": -0.375, "radiusArcsec": 180},
        {"RArad": np.radians(150.25), "dec_rad": np.radians(-0.375), "radius_rad": np.radians(0.05)},
        {"RA_HOURS_J2000": 150.25 / 15, "dec": -0.375, "R_ARCMIN_MAX": 3},
        *({"ra": 150.25, "dec": -0.375, name: 3} for name in ("arcmin_r", "r_am", "r'", "r{arcmin}", "r_minutes")),
        *({"ra": 150.25, "dec": -0.375, name: 0.05} for name in ("r_min", "r_within_5_arcsec_max")),
        {"RA_H": 150.25, "DEdeg": -0.375, "mask_rad": 0.05},
    ],
)
def test_units_in_names(columns):
    table = dict(zip(CIRCLES, ["circle", *columns], strict=True))
    assert_is_the_star(read({name: [value] for name, value in columns.items()}, table=table)[0])


@pytest.mark.parametrize("unit, comment, radius", [("0.1arcmin", "", 30), ("10**-3 deg", "", 50), ("", "[arcmin]", 3)])
def test_units_in_fits(tmp_path, unit, comment, radius):
    values = {"ra": 150.25, "dec": -0.375, "r": radius}
    table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=[value]) for name, value in values.items()])
    table.writeto(tmp_path / "t.fits")
    fits.setval(tmp_path / "t.fits", "TUNIT3", value=unit, ext=1)
    fits.setval(tmp_path / "t.fits", "TTYPE3", value="r", comment=comment, ext=1)
    assert_is_the_star(read(tmp_path / "t.fits", table=CIRCLES)[0])


def test_units_in_voparquet(tmp_path):
    metadata = {"IVOA.VOTable-Parquet.content": '<TABLE><FIELD datatype="double" unit="arcmin" name="r"/></TABLE>'}
    pq.write_table(pa.table({"ra": [150.25], "dec": [-0.375], "r": [3]}, metadata=metadata), tmp_path / "t")
    assert_is_the_star(read(tmp_path / "t", table=CIRCLES)[0])


@pytest.mark.parametrize("radius", ["2 * r", "max(r, 3)", "sqrt(4 * r ** 2)", "2 * r * cos(0 * dec)", "120 * r arcsec"])
def test_a_formula_has_the_unit_of_its_columns(tmp_path, radius):
    content = "ra,dec,r\ndeg,deg,arcmin\n150.25,-0.375,1.5\n"
    assert_is_the_star(read_text(tmp_path, content, table=CIRCLES | {"radius": radius}))


@pytest.mark.parametrize(
    "content, radius, cause",
    [
        ("ra,dec,r [arcmin]\n1,2,3\n", "log10(r)", "the unit of the result is not clear"),
        *(("ra,dec,r [arcsec]\n1,2,3\n", radius, "is not clear") for radius in ("r / 3600", "2.778e-4 * (r + 1)")),
        ("ra [h],dec,r\n1e308,2,3\n", "r", "must be an angle from"),
        ("ra,dec,r_pix\n1,2,3\n", "r_pix", "'pix', is not an angle"),
        ("ra,dec,logD25\ndeg,deg,[0.1arcmin]\n1,2,1.3\n", "logD25", "is not an angle"),
        ("ra,dec,r\ndeg,deg,kpc\n1,2,3\n", "r", "'kpc', is not an angle"),
        ("ra,dec,radius\ndeg,deg,arcmin\n---,---,---\n1,2,3\n", "radios", "did you mean radius"),
    ],
)
def test_what_is_no_angle_is_refused(tmp_path, content, radius, cause):
    with pytest.raises(MangleError, match=cause):
        read_text(tmp_path, content, table=CIRCLES | {"radius": radius})


@pytest.mark.parametrize("comment", ["all sizes in arcsec", "r in arcsec, converted to degrees", "deg arcsec"])
def test_a_unit_without_a_clear_column_draws_a_warning(tmp_path, comment):
    with pytest.warns(MangleWarning, match=":1: a comment speaks of arcsec"):
        assert_is_the_star(read_text(tmp_path, f"# {comment}\nra dec r\n150.25 -0.375 0.05\n", table=CIRCLES))


@pytest.mark.parametrize(
    "content, keys, cause",
    [
        ("# the first column is in hours\nra dec r[deg]\n10 2 1\n", {}, ":1: a comment speaks of hours, but column ra"),
        ("ra dec r\n1 1 2\n# r in arcmin\n", {}, ":3: a comment below the first row"),
        ("RA_H dec r\n10 2 1\n", {"ra": "RA_H"}, "if it is in hours"),
        ("ra[rad] dec[rad] r_rad\n1 1 0.01\n", {"radius": "r_rad"}, "the positions are in radians"),
        ("ra dec r r_unit\n1 1 2 arcmin\n", {}, "the units in column r_unit are not read"),
    ],
)
def test_a_hint_of_a_unit_draws_a_warning(tmp_path, content, keys, cause):
    with pytest.warns(MangleWarning, match=cause):
        read_text(tmp_path, content, table=CIRCLES | keys)


@pytest.mark.parametrize(
    "format, is_comment",
    [
        *((format, False) for format in ("fits", "votable", "ascii.ecsv", "parquet")),
        *((format, True) for format in ("fits", "ascii.ecsv", "ascii.ipac", "ascii.rdb")),
    ],
)
def test_units_in_a_description_or_a_comment_of_any_format(tmp_path, format, is_comment):
    table = Table({"ra": [150.25], "dec": [-0.375], "r": [3.0]}, meta={"comments": ["r is in arcmin"] * is_comment})
    table["r"].description = "Size of the hole" + " in arcmin" * (not is_comment)
    table.write(tmp_path / "t", format=format)
    if format == "fits":
        fits.setval(tmp_path / "t", "TCOMM3", value=table["r"].description, ext=1)
    assert_is_the_star(read(tmp_path / "t", table=CIRCLES)[0])


def test_the_fits_extension_with_the_columns_is_read_and_a_second_draws_a_warning(tmp_path):
    other, star = (
        fits.table_to_hdu(Table(columns)) for columns in ({"q": [1]}, {"ra": [150.25], "dec": [-0.375], "r": [0.05]})
    )
    fits.HDUList([fits.PrimaryHDU(), other, star, other.copy()]).writeto(tmp_path / "t")
    assert_is_the_star(read(tmp_path / "t", table=CIRCLES)[0])
    fits.append(tmp_path / "t", star.data)
    with pytest.warns(MangleWarning, match="only the first of its tables"):
        assert_is_the_star(read(tmp_path / "t", table=CIRCLES)[0])
