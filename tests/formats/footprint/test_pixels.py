"""Bit-packed healsparse masks and MOCs, read by healsparse, mocpy and us, against a look-up of every centre."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import manglecore as mc
from manglecore.formats.footprint import pixels as pixel_files
from tests.formats.footprint.masks import LOCAL, SKY, WIDE, mask_named

healpy, healsparse, mocpy = map(pytest.importorskip, ("healpy", "healsparse", "mocpy"))
pytestmark = pytest.mark.filterwarnings("error::manglecore.MangleWarning")


def centres_in(mask, nside, pixels=None):
    pixels = np.arange(12 * nside**2) if pixels is None else np.sort(pixels)
    return pixels[mask.contains(*healpy.pix2ang(nside, pixels, nest=True, lonlat=True))]


def in_moc(mask, nside, folder):
    mask.write(folder / "mask.fits", format="moc", nside=nside)
    moc = mocpy.MOC.load(folder / "mask.fits")
    assert 2**moc.max_order == nside
    assert (np.diff(fits.getdata(folder / "mask.fits", 1)["RANGE"]) > 0).all()  # no run is left in two
    return moc.flatten().astype(np.int64)


def in_healsparse(mask, nside, folder):
    mask.write(folder / "mask.hsp", nside=nside)
    found = healsparse.HealSparseMap.read(str(folder / "mask.hsp"))
    assert found.is_bit_packed_map and found.nside_sparse == nside
    return np.sort(found.valid_pixels)


@pytest.mark.parametrize("name", [*LOCAL, *WIDE])
def test_the_pixels_are_those_whose_centres_are_inside(name, tmp_path):
    mask, nside, near = mask_named(name), 32, None
    if name in LOCAL:
        nside, centre = 2048, healpy.ang2vec(*mask.randoms(1, seed=1), lonlat=True)[0]
        near = healpy.query_disc(nside, centre, np.radians(5.5), nest=True)
    expected = centres_in(mask, nside, near)
    assert len(expected) > 300
    np.testing.assert_array_equal(in_healsparse(mask, nside, tmp_path), expected)
    np.testing.assert_array_equal(in_moc(mask, nside, tmp_path), expected)


@pytest.mark.parametrize("nside", [1, 2, 4, 64])
def test_a_centre_on_an_edge_is_where_the_mask_says_and_none_is_lost_on_a_cut(nside, tmp_path):
    west, south = (grid.ravel() for grid in np.meshgrid(np.arange(0, 135, 22.5), [-30, 0]))
    mask = mc.rectangles(west, west + 22.5, south, south + 30)
    np.testing.assert_array_equal(in_moc(mask, nside, tmp_path), centres_in(mask, nside))


def test_the_finest_pixels(tmp_path):
    mask, nside = mc.circles(45, 41.81, 0.05) - mc.circles([45, 45.05], 41.81, "10 arcsec"), 2**17
    near = healpy.query_disc(nside, healpy.ang2vec(45, 41.81, lonlat=True), np.radians(0.06), nest=True)
    np.testing.assert_array_equal(in_moc(mask, nside, tmp_path), centres_in(mask, nside, near))


def test_a_mask_in_parts_and_one_with_weight_0(tmp_path, monkeypatch):
    drilled = mc.circles(10, 0, [9, 4], weights=[1, 0])
    np.testing.assert_array_equal(in_healsparse(drilled, 64, tmp_path), centres_in(drilled, 64))
    mask = mask_named("stars")
    whole = in_healsparse(mask, 4096, tmp_path)
    monkeypatch.setattr(mc.Mask, "_parts", lambda self: (self[k::3] for k in range(3)))
    np.testing.assert_array_equal(in_healsparse(mask, 4096, tmp_path), whole)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("name", ["mask.hsp", "mask.moc", "field_moc.fits"])
def test_we_read_back_the_same_pixels(name, is_long, tmp_path, monkeypatch):
    if is_long:  # as for a file past 2 GB
        monkeypatch.setattr(pixel_files, "_LARGEST_INT32", 100)
    mask = mask_named("nested at RA 0")
    mask.write(tmp_path / name, nside=256)
    near = healpy.query_disc(256, [1, 0, 0], np.radians(4), nest=True)
    expected = centres_in(mask, 256, near)
    np.testing.assert_array_equal(centres_in(mc.read(tmp_path / name), 256, near), expected)
    if name.endswith("hsp"):
        block = expected[0] // 64
        part = healsparse.HealSparseMap.read(str(tmp_path / name), pixels=[block])
        np.testing.assert_array_equal(part.valid_pixels, expected[expected // 64 == block])


def test_an_empty_mask(tmp_path):
    assert not len(in_healsparse(~SKY, 64, tmp_path))
    assert not len(in_moc(~SKY, 64, tmp_path))


def test_a_moc_is_in_icrs_and_a_healsparse_mask_in_its_own_frame(tmp_path):
    mask = mc.rectangles(0, 360, 20, 90, frame="galactic")
    centres = SkyCoord(*healpy.pix2ang(32, np.arange(12 * 32**2), nest=True, lonlat=True), unit="deg")
    np.testing.assert_array_equal(in_moc(mask, 32, tmp_path), np.flatnonzero(centres.galactic.b.deg > 20))
    with pytest.warns(mc.MangleWarning, match="galactic frame"):
        np.testing.assert_array_equal(in_healsparse(mask, 32, tmp_path), centres_in(mask, 32))
    assert mc.read(tmp_path / "mask.hsp").frame == "galactic"


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("x.hsp", {}, "needs an nside"),
        ("x.fits", {"format": "moc"}, "needs an nside"),
        ("x.hsp", {"nside": 1000}, "power of two"),
        ("x.hsp", {"nside": 2}, "nside"),
        ("x.moc", {"nside": 2**18}, "nside"),
        ("x.reg", {"nside": 64}, "only for pixels"),
        ("x.fits", {"nside": 64}, "format moc"),
        ("x.txt", {}, r"\.reg, \.stcs, \.hsp or \.moc"),
        ("x.reg", {"format": "crtf"}, "ds9, stcs, healsparse, moc"),
    ],
)
def test_bad_options_are_refused(name, options, cause, tmp_path):
    with pytest.raises(mc.MangleError, match=cause):
        SKY.write(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
