"""DS9's regions in an image's pixels, against the same figures tested in the plane."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import manglecore as mc
from tests.support.images import on_sky, wcs_header, write_image

SIZE = (200, 200)
IMAGES = {
    "turned": wcs_header("TAN", SIZE, 1e-4, (0, -45), CROTA2=25),
    "mirrored, with oblong pixels": wcs_header("TAN", SIZE, 1e-4, (30, 89.999), CDELT1=2e-4),
    "distorted": wcs_header("TAN-SIP", SIZE, A_ORDER=2, B_ORDER=2, A_0_2=1e-3, B_1_1=1e-3),
    "wide and galactic": wcs_header("CAR", SIZE, 0.7, (0, 0), ("GLON", "GLAT")),
    "precessed": wcs_header("TAN", SIZE, 1e-4, RADESYS="FK5", EQUINOX=1975),
}


def turned(z, degrees):
    return z * np.exp(-1j * np.radians(degrees))


def in_ellipse(z, a, b):
    return np.hypot(z.real / a, z.imag / b) < 1


def in_box(z, width, height):
    return (2 * abs(z.real) < width) & (2 * abs(z.imag) < height)


def in_sector(z, start, stop):
    return (np.angle(z, deg=True) - start) % 360 < (stop - start) % 360


# Each region, and a test of positions from (90, 110) as complex numbers.
REGIONS = {
    "circle(90,110,60)": lambda z: abs(z) < 60,
    "annulus(90,110,20,40,60)": lambda z: (abs(z) > 20) & (abs(z) < 60),
    "ellipse(90,110,70,20,30)": lambda z: in_ellipse(turned(z, 30), 70, 20),
    "box(90,110,40,10,120,60,-20)": lambda z: in_box(turned(z, -20), 120, 60) & ~in_box(turned(z, -20), 40, 10),
    "polygon(90,110,170,110,90,190)": lambda z: (z.real > 0) & (z.imag > 0) & (z.real + z.imag < 80),
    "panda(90,110,300,200,2,10,60,1)": lambda z: in_sector(z, 300, 200) & (abs(z) > 10) & (abs(z) < 60),
    "epanda(90,110,10,80,1,0,0,70,40,1,45)": lambda z: in_sector(z, 55, 125) & in_ellipse(turned(z, 45), 70, 40),
    "box(90,110,99,99,0);-circle(90,110,30)": lambda z: in_box(z, 99, 99) & (abs(z) > 30),
}


def drawn(folder, text, header, **keys):
    (folder / "drawn.reg").write_text(text)
    return mc.read(folder / "drawn.reg", wcs=write_image(folder / "image.fits", np.zeros(SIZE, "u1"), header), **keys)


@pytest.mark.parametrize("image", IMAGES)
def test_regions_hold_the_pixels_that_they_hold_in_the_plane(tmp_path, image):
    x, y = np.random.default_rng(1).uniform(1, 200, (2, 10_000))
    places, z = WCS(IMAGES[image]).pixel_to_world(x - 1, y - 1), x - 90 + 1j * (y - 110)
    for text, holds in REGIONS.items():
        is_clear = np.all([holds(z + 0.1 * 1j ** (k / 2)) == holds(z) for k in range(8)], axis=0)
        found = drawn(tmp_path, f"image\n{text}\n", IMAGES[image]).contains(places)
        np.testing.assert_array_equal(found[is_clear], holds(z)[is_clear], text)


@pytest.mark.parametrize(
    ("text", "cards"),
    [
        ('image;circle(90,110,36")', {}),
        ("fk5;circle(90i,110i,10i)", {}),
        ("physical;circle(400,520,40)", {"LTM1_1": 0.25, "LTM2_2": 0.25, "LTV1": -10, "LTV2": -20}),
        ("circle(400,520,10i)", {"CDELT1P": 4, "CDELT2P": 4, "CRVAL1P": 40, "CRVAL2P": 80}),
        ("icrs;circle({},{},10i)", {}),
    ],
)
def test_units_may_be_mixed_and_a_circle_stays_one(tmp_path, text, cards):
    header = wcs_header(size=SIZE, **cards)
    centre = on_sky(header, 90.0, 110.0)
    mask = drawn(tmp_path, text.format(*centre), header)
    assert len(mask) == 1 and mask.area == pytest.approx(np.pi * np.radians(0.01) ** 2, rel=1e-6)
    x, y = np.array([99.9, 100.1, 90, 90]), np.array([110, 110, 100.1, 99.9])
    assert mask.contains(*on_sky(header, x, y)).tolist() == [True, False, True, False]


def test_the_wcs_may_be_in_an_extension_or_in_text(tmp_path):
    (tmp_path / "drawn.reg").write_text("image\ncircle(30,20,5)\n")
    units = [fits.ImageHDU(np.zeros((2, 2)), wcs_header(centre=(ra, 0))) for ra in (10, 20)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "two.fits")
    fits.PrimaryHDU(header=wcs_header(centre=(20, 0))).header.totextfile(tmp_path / "text.hdr")
    assert mc.read(tmp_path / "drawn.reg", wcs=tmp_path / "two.fits", hdu=2).contains(20, 0)
    assert mc.read(tmp_path / "drawn.reg", wcs=tmp_path / "text.hdr").contains(20, 0)
    with pytest.raises(mc.MangleError, match=r"two.fits: holds 2 images; choose one with `hdu`"):
        mc.read(tmp_path / "drawn.reg", wcs=tmp_path / "two.fits")
    with pytest.raises(mc.MangleError, match=r"drawn.reg:2: the region is in image coordinates; .*`wcs`"):
        mc.read(tmp_path / "drawn.reg")


@pytest.mark.parametrize(
    ("text", "header", "cause"),
    [
        ("image\ncircle(1,1,5)", fits.Header(), "image.fits: the image has no celestial WCS"),
        ("image\ncircle(1,1,5)", wcs_header("SIN", SIZE, 1), "drawn.reg:2: .*off the sky"),
        ("image\nannulus(1,1,5,3)", wcs_header(), "drawn.reg:2: .*smaller than the one before"),
        ("image\ncircle(1,2d,5)", wcs_header(), "drawn.reg:2: .*not all in one system"),
        ("detector\ncircle(1,1,5)", wcs_header(), "drawn.reg:2: .*detector coordinates"),
        ("tile 2\nimage\ncircle(1,1,5)", wcs_header(), "mosaic"),
        ("circle 0 1 1\n10 20 1\n", wcs_header(), "`wcs` does not apply"),
    ],
)
def test_what_cannot_be_placed_is_refused(tmp_path, text, header, cause):
    with pytest.raises(mc.MangleError, match=cause):
        drawn(tmp_path, text, header)
