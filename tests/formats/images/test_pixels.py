"""An image with a WCS as a mask, against astropy's position for every pixel."""

import gzip
import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import manglecore as mc
from manglecore.formats.images import pixels
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from tests.support.images import centres, on_sky, wcs_header, write_image

GALACTIC = ("GLON", "GLAT")
SIP = {"A_ORDER": 3, "B_ORDER": 3, "A_2_0": 2e-3, "B_1_2": 4e-5, "A_0_3": 5e-5}
TPV = {"CDELT1": 1, "CDELT2": 1, "CD1_1": -2e-3, "CD2_2": 2e-3, "PV1_1": 1, "PV2_1": 1, "PV1_4": 0.8, "PV2_7": 20}
IMAGES = {
    "TAN across RA 0": wcs_header("TAN", (30, 20), 5e-5, (0, -45), CROTA2=25),
    "TAN over a pole": wcs_header("TAN", (30, 20), 0.01, (10, 89.97)),
    "TAN, wide": wcs_header("TAN", (30, 20), 8, (10, 40)),
    "TAN, galactic": wcs_header("TAN", (30, 20), 0.01, (120, -5), GALACTIC),
    "TAN, axes swapped": wcs_header("TAN", (30, 20), 0.01, (30, 200), ("DEC-", "RA--")),
    "TAN, FK4": wcs_header("TAN", (30, 20), 5e-5, EQUINOX=1950),
    "TAN, FK5": wcs_header("TAN", (30, 20), 5e-6, RADESYS="FK5"),
    "TAN, J1975": wcs_header("TAN", (30, 20), 1e-4, RADESYS="FK5", EQUINOX=1975),
    "SIP": wcs_header("TAN-SIP", (60, 40), 1e-3, (0, -89.99), **SIP),
    "TPV": wcs_header("TPV", (60, 40), **TPV),
    "SIN over a pole": wcs_header("SIN", (30, 20), 0.5, (0, -88)),
    "SIN, a hemisphere": wcs_header("SIN", (30, 31), 4, (30, -26)),
    "CAR, all the sky": wcs_header("CAR", (36, 18), 10, (0, 0), GALACTIC),
    "CAR, oblique": wcs_header("CAR", (40, 23), 9.4, (30, 20)),
    "AIT, all the sky": wcs_header("AIT", (36, 18), 9.2, (0, 0), GALACTIC),
    "AIT, oblique": wcs_header("AIT", (37, 19), 9, (100, 30)),
    "ZEA over a pole": wcs_header("ZEA", (30, 30), 4, (0, 90), GALACTIC),
}


def noise(header, levels=3):
    shape = [round(2 * header[key] - 1) for key in ("CRPIX2", "CRPIX1")]
    return np.random.default_rng(1).integers(0, levels, shape).astype(np.int16)


@pytest.mark.parametrize("name", IMAGES)
def test_every_pixel_has_its_value_where_astropy_puts_it(tmp_path, name):
    header, data = IMAGES[name], noise(IMAGES[name])
    mask = mc.build({"name": "image", "layers": [write_image(tmp_path / "image.fits", data, header)]})
    rows, columns = np.indices(data.shape)
    steps = np.random.default_rng(2).uniform(-0.489, 0.489, (2, 6, *data.shape))
    steps[:, 0] = 0  # the centres themselves
    places = WCS(header).pixel_to_world(columns + steps[0], rows + steps[1])
    is_on_sky = np.isfinite(places.data.lon)
    assert is_on_sky.mean() > 0.5
    np.testing.assert_array_equal(mask.weight(places[is_on_sky]), np.broadcast_to(data, is_on_sky.shape)[is_on_sky])


@pytest.mark.parametrize(
    ("header", "area"),
    [
        (IMAGES["CAR, all the sky"], 4 * math.pi),
        (wcs_header("CAR", (37, 19), 10, (0, 0)), 4 * math.pi),  # its outer pixels are half off the sky
        (IMAGES["CAR, oblique"], 4 * math.pi),
        (IMAGES["AIT, all the sky"], 4 * math.pi),
        (IMAGES["SIN, a hemisphere"], 2 * math.pi),
        (wcs_header("CAR", (30, 20), 1, (0, 0)), 2 * math.radians(30) * math.sin(math.radians(10))),
    ],
)
def test_the_pixels_tile_the_sky_of_their_projection(tmp_path, header, area):
    polygons, _ = read(write_image(tmp_path / "image.fits", 1 + noise(header), header))
    assert areas(polygons).sum() == pytest.approx(area, rel=1e-7)
    assert polygons.weights[~polygons.continues_shape].tolist() == [1, 2, 3]


def test_the_strips_leave_no_trace(tmp_path, monkeypatch):
    data = np.kron(noise(wcs_header(size=(9, 8))), np.ones((5, 3), np.int16))
    whole, _ = read(write_image(tmp_path / "image.fits", data))
    monkeypatch.setattr(pixels, "PIXELS_AT_ONCE", 60)
    for path in (tmp_path / "image.fits", write_image(tmp_path / "image.fz", data, compressed=True)):
        np.testing.assert_array_equal(read(path)[0].caps, whole.caps)
    assert len(whole) < 9 * 8


@pytest.mark.parametrize(
    ("row", "cards", "keys", "expected"),
    [
        (np.array([0, 2.5, np.nan, 1]), {}, {}, [0, 2.5, 0, 1]),
        (np.array([0, 2.5, np.nan, 1]), {}, {"where": "value < 2"}, [1, 0, 0, 1]),
        (np.array([0, 2.5, np.nan, 1]), {}, {"where": "isnan(value)"}, [0, 0, 1, 0]),
        (np.array([0, 250, 120, 99], "u1"), {}, {"column": "value // 100"}, [0, 2, 1, 0]),
        (np.array([4, 7, 16, 1], "i2"), {"BLANK": 7}, {"where": "(value & 20) != 0"}, [1, 0, 1, 0]),
        (np.array([-32768, 1, 0, -1], "i2"), {}, {"where": "(value & 0x8000) != 0"}, [1, 0, 0, 1]),
        (np.array([65535, 1, 0, 32768], "u2"), {"BLANK": 32767}, {}, [0, 1, 0, 32768]),
        (np.array([2**62 + 1, 2**62, 0, 1], "i8"), {}, {"where": "(value & 1) == 1"}, [1, 0, 0, 1]),
    ],
)
def test_blanks_bits_and_thresholds(tmp_path, row, cards, keys, expected):
    data, header = np.tile(row, (2, 1)), wcs_header(size=(4, 2), **cards)
    mask = mc.read(write_image(tmp_path / "image.fits", data, header), **keys)
    assert mask.weight(*centres(header, data)).tolist() == [expected] * 2


def test_zeros_act_only_where_a_layer_multiplies(tmp_path):
    data, header = np.array([[0, 0.5, np.nan]]), wcs_header(size=(3, 1))
    image = {"files": write_image(tmp_path / "image.fits", data, header), "combine": "multiply"}
    mask = mc.build({"name": "image", "layers": [{"circle": [150, 2, 1], "weight": 4}, image]})
    assert mask.weight(*centres(header, data)).tolist() == [[0, 2, 4]]


def test_a_radio_image_of_one_plane_with_a_table_beside_it_and_in_gzip(tmp_path):
    header = wcs_header("SIN", (6, 4))
    data, axes = noise(header), {"CTYPE3": "FREQ", "CRVAL3": 1.4e9, "CTYPE4": "STOKES"}
    beams = fits.BinTableHDU.from_columns([fits.Column("BMAJ", "E", array=[1.0])])
    fits.HDUList([fits.PrimaryHDU(data[None, None], header + fits.Header(axes)), beams]).writeto(tmp_path / "a.fits")
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    np.testing.assert_array_equal(mc.read(tmp_path / "a.gz").weight(*centres(header, data)), data)


def test_hdu_chooses_among_images(tmp_path):
    header, path = wcs_header(size=(3, 2)), tmp_path / "two.fits"
    units = [fits.ImageHDU(np.full((2, 3), value), header, name=name) for name, value in (("SCI", 5), ("DQ", 2))]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    assert [mc.read(path, hdu=hdu).weight(150, 2.0002) for hdu in ("dq", 1)] == [2, 5]
    with pytest.raises(mc.MangleError, match="holds 2 images; choose one with `hdu`: 1 SCI, 2 DQ"):
        mc.read(path)
    with pytest.raises(mc.MangleError, match="has no image in `hdu` 0"):
        mc.read(path, hdu=0)


def test_a_lookup_table_of_distortions_is_followed(tmp_path):
    from astropy.wcs import DistortionLookupTable

    wcs, data = WCS(wcs_header(size=(20, 20))), noise(wcs_header(size=(20, 20)))
    shifts = np.linspace(0, 3, 9, dtype=np.float32).reshape(3, 3)
    wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(shifts, (1, 1), (0, 0), (11, 11)) for _ in range(2))
    units = wcs.to_fits()
    units[0].data = data
    units.writeto(tmp_path / "image.fits")
    places = wcs.all_pix2world(*np.indices(data.shape)[::-1], 0)
    np.testing.assert_array_equal(mc.read(tmp_path / "image.fits", hdu=0).weight(*places), data)


@pytest.mark.parametrize(
    ("data", "header", "cause"),
    [
        (np.ones((3, 3)), fits.Header(), "no celestial WCS"),
        (np.ones((3, 3)), fits.Header({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}), "no celestial WCS"),
        (np.ones((3, 3)), fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}), "no scale"),
        (np.ones((3, 3)), wcs_header("TNX"), "TNX cannot be read"),
        (np.ones((3, 3)), wcs_header("XYZ"), "astropy cannot use"),
        (np.ones((2, 3, 3)), None, "a cube of 2 planes"),
        (np.ones(3), wcs_header(), "no image of two dimensions"),
        (np.array([[1, 1], [np.inf, 1]]), None, r"value is not finite in pixel \(1, 2\)"),
        (np.arange(1600.0).reshape(40, 40), None, "more than 1,000 different values.*threshold"),
    ],
)
def test_an_image_that_is_no_mask_is_refused(tmp_path, data, header, cause):
    with pytest.raises(mc.MangleError, match=f"image.fits: .*{cause}"):
        mc.read(write_image(tmp_path / "image.fits", data, header))


def test_too_long_a_border_is_refused_before_the_rest_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "MAX_IMAGE_RECTANGLES", 50)
    monkeypatch.setattr(pixels, "PIXELS_AT_ONCE", 200)
    data = np.indices((40, 40)).sum(axis=0) % 2.0
    data[-1] = np.inf
    with pytest.raises(mc.MangleError, match=r"more than 50 rectangles.*`where`"):
        mc.read(write_image(tmp_path / "image.fits", data))


def test_what_cannot_be_drawn_is_said(tmp_path):
    off_sky = wcs_header("SIN", (4, 4), 1, CRPIX1=100)
    assert np.isnan(on_sky(off_sky, 1.0, 1.0)).all()
    with pytest.warns(mc.MangleWarning, match="off the sky of its projection"):
        assert not len(mc.read(write_image(tmp_path / "image.fits", np.ones((4, 4)), off_sky)))
    with pytest.warns(mc.MangleWarning, match="where the projection is singular"):  # its whole rim is one point
        read(write_image(tmp_path / "image.fits", np.ones((6, 6)), wcs_header("ZEA", (6, 6), 40)))
    assert not len(mc.read(write_image(tmp_path / "image.fits", np.zeros((4, 4)))))


def test_columns_see_the_values_of_a_veto_and_leave_the_mask_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "PIXELS_AT_ONCE", 30)
    header = wcs_header(size=(12, 9))
    data = noise(header, 8)
    flags = {"name": "flags", "files": write_image(tmp_path / "a.fits", data, header), "combine": "veto"}
    survey = {"name": "a", "layers": [{"circle": [150, 2, 1]}, flags | {"where": "(value & 6) != 0"}]}
    survey["columns"] = {"FLAGS": {"layer": "flags", "last": "value"}, "N": {"layer": "flags", "sum": "weight"}}
    ra, dec = (angles.ravel() for angles in centres(header, data))
    found, is_flagged = mc.Columns(survey).at(ra, dec), data.ravel() & 6 != 0
    assert found["FLAGS"].tolist() == np.where(is_flagged, data.ravel(), -1).tolist()
    assert (found["N"] == is_flagged).all() and (mc.build(survey).contains(ra, dec) != is_flagged).all()


@pytest.mark.parametrize("grow", [-0.3, 0.3])
def test_an_image_grows_as_one_shape(tmp_path, grow):
    header, data = wcs_header(size=(3, 3)), np.array([[1, 2, 0], [1, 0, 0], [0, 0, 0]])
    layer = {"files": write_image(tmp_path / "a.fits", data, header), "grow": f"{grow * 1e-3} deg"}
    mask = mc.build({"name": "a", "layers": [layer]})
    weights = mask.weight(*on_sky(header, np.array([1.45, 1.55, 2.1, 2.4, 2.7, 2.9]), np.ones(6)))
    assert weights.tolist() == ([1, 2, 2, 2, 2, 0] if grow > 0 else [1, 2, 2, 0, 0, 0])


@pytest.mark.parametrize(
    "cards, warning",
    [
        ({"CROTA1": 30}, "the longitude axis's CROTA was ignored"),
        ({"LONGPOLE": 170}, "LONGPOLE was ignored"),
        ({"PC1_1": 1, "CD1_1": -2e-3, "CD2_2": 2e-3}, "CD disagrees with PC"),
        ({"PC1_1": 1, "CROTA2": 30}, "CROTA2 was ignored"),
        ({"CROTA2": "30"}, "CROTA2 is not a number"),
        ({"RADESYS": "ICRS", "EQUINOX": 1950}, "EQUINOX was ignored"),
        ({"EPOCH": 1993.4}, "EPOCH was taken for the equinox"),
    ],
)
def test_a_card_that_astropy_passes_over_draws_a_warning_wherever_a_header_is_used(tmp_path, cards, warning):
    image = write_image(tmp_path / "image.fits", np.ones((4, 6), np.int16), wcs_header(size=(6, 4), **cards))
    (tmp_path / "drawn.reg").write_text("image\ncircle(2,2,1)\n")
    for path, keys in ((image, {}), (tmp_path / "drawn.reg", {"wcs": image})):
        with pytest.warns(mc.MangleWarning, match=f"image.fits.*{warning}"):
            mc.read(path, **keys)


@pytest.mark.parametrize("cards, frame", [({"EQUINOX": "B1950"}, "fk4"), ({"EPOCH": 0.0}, "icrs")])
def test_pixels_and_header_are_in_one_frame(tmp_path, cards, frame):
    image = write_image(tmp_path / "image.fits", np.ones((4, 6), np.int16), wcs_header(size=(6, 4), **cards))
    assert mc.read(image).frame == mc.read(image, table={"shape": "wcs"}).frame == frame


def test_pv_cards_of_two_meanings_are_refused(tmp_path):
    header = wcs_header(size=(6, 4), PV1_1=1.001, PV2_1=0.999)
    with pytest.raises(mc.MangleError, match="SCAMP's scales"):
        mc.read(write_image(tmp_path / "image.fits", np.ones((4, 6), np.int16), header))
