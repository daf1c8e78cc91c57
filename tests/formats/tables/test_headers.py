"""Files of images as a table of their headers."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import manglecore as mc
from manglecore.config.load import from_mapping
from manglecore.config.sources import sources_of
from manglecore.formats.io.fits_headers import card_value, headers_of
from manglecore.formats.tables import headers
from manglecore.queries.explain import explain
from tests.support.images import on_sky, wcs_header

PIXELS, WCS_TABLE = np.zeros((40, 60), np.int16), {"shape": "wcs"}
# Just inside two corners of an image, and just outside them.
X, Y, IS_INSIDE = np.array([0.8, 60.2, 0.2, 60.2]), np.array([0.8, 40.2, 0.8, 40.8]), [True, True, False, False]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exposure(path, *units, **cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *units]).writeto(path)
    return path


def chip(ra, name="SCI", kind=fits.ImageHDU, **cards):
    return kind(PIXELS, wcs_header(centre=(ra, 2), **cards), name=name)


def test_the_cards_are_those_that_astropy_reads():
    cards = {"OBJECT": "O'Neil / 2", "LONG": "word " * 30 + "end", "HIERARCH ESO DET DIT": 1.5e-3, "FLAG": True}
    unit = fits.PrimaryHDU(PIXELS, fits.Header(cards))
    unit.header["COMMENT"] = "= 'no value'"
    unit.header["APPEND"] = ("END     ", "not the end")
    fits.HDUList([unit, chip(10, kind=fits.CompImageHDU), chip(11)]).writeto("a.fits")
    first, _, last = headers_of("a.fits")
    found = [card_value(first, key.removeprefix("HIERARCH ")) for key in cards]
    assert found == [cards["OBJECT"], cards["LONG"], "0.0015", "T"]
    assert "COMMENT" not in first and float(card_value(last, "CRVAL1")) == 11


def test_each_image_is_a_row_with_its_own_cards_or_the_primary_ones(monkeypatch):
    monkeypatch.setattr(headers, "_HEADERS_AT_ONCE", 3)
    exposure("a.fits", chip(10), chip(11, kind=fits.CompImageHDU, EXPTIME=5), EXPTIME=30, FILTER="r")
    exposure("b.fits", chip(10), EXPTIME=60, FILTER="g")
    Path("c.fits").write_bytes(gzip.compress(Path(exposure("c", chip(10), EXPTIME=7.5, FILTER="r")).read_bytes()))
    layer = {"files": "*.fits", "table": WCS_TABLE | {"weight": "EXPTIME"}, "where": "FILTER == 'r'", "combine": "add"}
    survey = {"name": "frames", "layers": [layer]}
    mask = mc.build(survey)
    for ra, seconds in ((10, 37.5), (11, 5)):
        assert mask.weight(*on_sky(wcs_header(centre=(ra, 2)), X, Y)).tolist() == [seconds, seconds, 0, 0]
    config = from_mapping(survey)
    assert [[path.name for path in source.paths] for source in sources_of(config)] == [["a.fits", "b.fits", "c.fits"]]
    steps = explain(config, 10, 2).layers[0].steps
    assert [(step.shape.file, step.shape.id) for step in steps] == [("a.fits[1]", 0), ("c.fits[1]", 3)]


def test_holes_match_the_cards_of_their_images():
    for number in (1, 2):
        exposure(f"{number}.fits", chip(10), EXPNUM=number)
    trails = {"EXPNUM": [2], "ra": [10.0], "dec": [2.0]}
    circles = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "20 arcsec"}
    holes = {"files": trails, "table": circles, "match": "EXPNUM"}
    layer = {"files": "*.fits", "table": WCS_TABLE | {"weight": "EXPNUM"}, "combine": "add", "minus": [holes]}
    assert mc.build({"name": "frames", "layers": [layer]}).weight([10, 10.01], 2).tolist() == [1, 3]


def test_an_extension_takes_no_distortion_or_scale_from_a_primary_image():
    distorted = wcs_header("TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-3, B_0_2=1e-3, PC1_1=2.0)
    fits.HDUList([fits.PrimaryHDU(PIXELS, distorted), chip(10)]).writeto("a.fits")
    mask = mc.read("a.fits", table=WCS_TABLE)
    for header in (distorted, wcs_header(centre=(10, 2))):
        assert mask.contains(*on_sky(header, X, Y)).tolist() == IS_INSIDE


def test_a_header_without_its_pixels_serves():
    header = fits.PrimaryHDU(PIXELS, wcs_header()).header
    header.tofile("bare.fits")
    header.totextfile("text.hdr")
    fits.PrimaryHDU(header=wcs_header(IMAGEW=60, IMAGEH=40)).writeto("solved.wcs")
    for file in ("bare.fits", "text.hdr", "solved.wcs"):
        assert mc.read(file, table=WCS_TABLE).contains(*on_sky(header, X, Y)).tolist() == IS_INSIDE
    for file in ("text.hdr", "solved.wcs"):
        with pytest.raises(mc.MangleError, match="for its footprint, write `table: "):
            mc.read(file)


def test_a_table_of_cards_beside_an_image_is_still_the_table():
    cards = dict(wcs_header(centre=(10, 2), NAXIS1=60, NAXIS2=40))
    columns = [fits.Column(key, "8A" if "TYPE" in key else "D", array=[value]) for key, value in cards.items()]
    fits.HDUList([fits.PrimaryHDU(PIXELS, wcs_header()), fits.BinTableHDU.from_columns(columns)]).writeto("a.fits")
    assert mc.read("a.fits", table=WCS_TABLE).contains([10, 150], 2).tolist() == [True, False]


def test_errors_and_warnings_name_the_file_and_the_extension():
    def build(**keys):
        return mc.build({"name": "frames", "layers": [{"files": "*.fits", "table": WCS_TABLE, **keys}]})

    exposure("a.fits", chip(10))
    exposure("b.fits", chip(11), chip(11, "ERR"), fits.ImageHDU(PIXELS, name="DQ"))
    with pytest.raises(mc.MangleError, match=r"b.fits: hdu 3: the image has no celestial WCS.*`hdu: SCI`"):
        build()
    with pytest.warns(mc.MangleWarning, match=r"b.fits: hdu 2: .*counts twice"):
        build(where="EXTNAME != 'DQ'")
    assert len(build(hdu="sci")) == 2
    with pytest.raises(mc.MangleError, match=r"a.fits: has no image in `hdu` ERR; the choices are 1 SCI"):
        build(hdu="ERR")
    Path("b.fits").write_bytes(Path("b.fits").read_bytes()[:7000])
    with pytest.raises(mc.MangleError, match=r"b.fits: the file ends before its data do"):
        build()
    fits.writeto("c", PIXELS)
    with pytest.raises(mc.MangleError, match="no celestial WCS"):
        mc.read("c", table=WCS_TABLE)
