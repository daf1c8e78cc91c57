"""Images from their WCS cards, against astropy.wcs."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from tests.support.reading import cover, points_at

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
CD = {"CD1_1": -6e-5, "CD1_2": 4e-5, "CD2_1": 4e-5, "CD2_2": 6e-5}
CCD = {"CRPIX1": -6000.0, "CRPIX2": 9000.0, "NAXIS1": 2048, "NAXIS2": 4096}
TPV = {"PV1_0": 0.005, "PV1_1": 1.015, "PV1_2": 0.01, "PV1_4": 0.014, "PV1_5": 0.013, "PV1_6": 0.017, "PV1_10": 0.005}
TPV |= {"PV2_1": 1.015, "PV2_4": 0.01, "PV2_6": 0.011, "PV2_8": 0.013, "PV2_10": 0.004}
SIP = {"A_ORDER": 3, "B_ORDER": 3, "A_0_2": 2e-6, "A_1_1": 1e-6, "B_2_0": -3e-6, "B_0_3": 1e-10, "CRPIX1": 1000.0}
SIP |= {"CRPIX2": 2000.0}
WIDE = {"CRPIX1": 150.0, "CRPIX2": 100.0, "NAXIS1": 300, "NAXIS2": 200}
IMAGES = {
    "plain": ("TAN", CCD | CD),
    "mirrored": ("TAN", CCD | {"CDELT1": 7e-5, "CDELT2": 5e-5, "CROTA2": 30.0, "LONPOLE": 150.0}),
    "pc": ("TAN", CCD | {"CDELT1": -7e-5, "CDELT2": 5e-5, "PC1_1": 0.8, "PC1_2": 0.6, "PC2_1": -0.6, "PC2_2": 0.8}),
    "tpv": ("TPV", CCD | CD | TPV),
    "radial": (
        "TPV",
        CCD | CD | TPV | {"PV1_3": 0.01, "PV2_11": 0.02, "PV1_17": 0.003, "PV2_39": 0.002, "PV1_38": 0.01},
    ),
    "sip": ("TAN-SIP", CCD | CD | SIP),
    "wavy": ("TAN-SIP", CCD | CD | SIP | {"A_0_3": 6e-10}),
    "warped": ("TAN-SIP", CCD | CD | SIP | {"A_0_2": 4e-5, "A_0_3": 6e-9}),
    "zpn": ("ZPN", CCD | CD | {"PV2_1": 1.0, "PV2_3": 42.0}),
    "sin": ("SIN", WIDE | {"CDELT1": -0.2, "CDELT2": 0.2}),
    "most of the sky": ("CAR", WIDE | {"CDELT1": -1.0, "CDELT2": 0.75}),
    "arcsec": ("TAN", CCD | {"CDELT1": -0.2, "CDELT2": 0.2, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}),
}


def header_of(name, ra=10.0, dec=20.0):
    code, cards = IMAGES[name]
    return cards | {"CRVAL1": ra, "CRVAL2": dec, "CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}"}


def table_of(*headers):
    return {key: [header.get(key) for header in headers] for key in {key: 0 for header in headers for key in header}}


def assert_follows(polygons, header, border=0):
    """Try points a quarter of a pixel either side of every edge, and others all over the image."""
    rng, size = np.random.default_rng(0), np.array([header["NAXIS1"], header["NAXIS2"]]) - 2 * border
    pixels = rng.uniform(-0.02, 1.02, (3000, 2)) * size
    axis, near = rng.integers(0, 2, 2000), np.arange(2000)
    pixels[near, axis] = rng.integers(0, 2, 2000) * size[axis] + rng.choice([-0.2501, 0.2501], 2000)
    pixels = pixels[(np.minimum(abs(pixels), abs(pixels - size)) > 0.25).all(axis=1)]
    with warnings.catch_warnings(action="ignore"):
        ra, dec = WCS(fits.Header(header)).all_pix2world(pixels + 0.5 + border, 1).T
    assert (cover(polygons, points_at(ra, dec)) == ((pixels > 0) & (pixels < size)).all(axis=1)).all()
    assert not cover(polygons, -points_at(ra, dec)).any() or areas(polygons).sum() > 2 * np.pi


@pytest.mark.parametrize("ra, dec", [(0.3, -55.0), (200.0, 89.7), (30.0, 90.0)])
@pytest.mark.parametrize("name", IMAGES)
def test_edges_are_within_a_quarter_of_a_pixel(name, ra, dec):
    header = header_of(name, ra, dec)
    assert_follows(read(table_of(header), table={"shape": "wcs", "border": 15})[0], header, border=15)


def test_a_table_of_several_kinds_keeps_its_order_and_needs_few_caps():
    headers = [header_of(name, 10.0 * k) for k, name in enumerate(["warped", "tpv", "zpn", "plain", "sip", "wavy"])]
    with warnings.catch_warnings(action="ignore"):  # they differ in which coefficients they have
        polygons, _ = read(table_of(*headers), table={"shape": "wcs"})
    assert (polygons.shapes == polygons.ids + 1).all()
    caps = np.bincount(polygons.ids, polygons.counts).tolist()
    assert caps[1:5] == [5, 5, 4, 5] and caps[5] <= 20
    for k, header in enumerate(headers):
        assert_follows(polygons.take(polygons.ids == k), header)


def test_columns_in_lower_case_without_a_ctype():
    header = header_of("tpv")
    names = {"NAXIS1": "width", "NAXIS2": "height"}
    table = {names.get(key, key.lower()): [value] for key, value in header.items() if "CTYPE" not in key}
    assert_follows(read(table, table={"shape": "wcs", "projection": "tpv"})[0], header)
    with pytest.raises(MangleError, match="add `projection: TPV`"):
        read(table, table={"shape": "wcs"})
    with pytest.warns(MangleWarning, match="PV coefficients were ignored"):
        read(table, table={"shape": "wcs", "projection": "TAN"})


def test_the_frame_comes_from_the_cards():
    galactic = header_of("plain") | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}
    assert read(table_of(galactic), table={"shape": "wcs"})[1].frame == "galactic"
    assert read(table_of(header_of("plain"), galactic), table={"shape": "wcs"})[1].frame == "icrs"
    bare = {key: value for key, value in galactic.items() if "CTYPE" not in key}
    assert read(table_of(bare), table={"shape": "wcs"})[1].frame is None


def test_no_images():
    with pytest.warns(MangleWarning, match="no rows"):
        assert not len(read({key: [] for key in header_of("tpv")}, table={"shape": "wcs"})[0])


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"CRVAL1": np.nan}, "CRVAL1 is empty"),
        ({"CRVAL2": 95.0}, "CRVAL2 is '95.0'"),
        (dict.fromkeys(CD, np.nan), "CD or CDELT is empty"),
        (dict.fromkeys(CD, 0.0), "no area"),
        (dict.fromkeys(CD, 1e-4), "no area"),
        ({"NAXIS1": 30}, "twice the border"),
        ({"CTYPE1": "RA---XYZ"}, "not the longitude and the latitude"),
        ({"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX"}, "TNX. cannot be read"),
        ({"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN"}, "astropy cannot use"),
        ({"CTYPE1": "RA", "CTYPE2": "DEC"}, "names no projection"),
        ({"CTYPE2": "FREQ"}, "not the longitude and the latitude"),
        ({"CD1_3": 1e-3}, "third axis"),
        ({"CPDIS1": "TPD"}, "CPDIS1 names cannot be read"),
        ({"PV1_1": 1.0, "PV2_1": 1.0}, "SCAMP"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
        ({"EQUINOX": "of date"}, "a year"),
        ({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CD1_1": 1.0}, "off the sky"),
    ],
)
def test_errors_name_the_row(changes, cause):
    with pytest.raises(MangleError, match=f"row 2: .*{cause}"):
        read(table_of(header_of("plain"), header_of("plain") | changes), table={"shape": "wcs", "border": 15})
