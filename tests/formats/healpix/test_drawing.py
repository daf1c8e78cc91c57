"""MOCs and HEALPix maps as polygons, against healpy's and mocpy's own answers."""

import json

import astropy.units as u
import numpy as np
import pytest

import manglecore as mc
from manglecore.errors import InputError
from manglecore.formats.healpix.grid import pixel_polygons
from manglecore.formats.healpix.outlines import BORDER_ERROR
from manglecore.formats.healpix.read import load_map
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from manglecore.measure.lookup.index import PolygonIndex
from tests.support.reading import assert_same, read_text, sky_points

healpy = pytest.importorskip("healpy")


def weights_at(polygons, points):
    offsets, rows = PolygonIndex(polygons).all(points)
    assert np.diff(offsets).max() <= 1
    weights = np.zeros(len(points))
    weights[np.diff(offsets) == 1] = polygons.weights[rows]
    return weights


def near_borders(nside, distance, pixels=None):
    """Return points inside some or all pixels, at about a distance from its sides, and their NESTED pixels."""
    pixels = np.arange(12 * nside**2) if pixels is None else pixels
    rim = healpy.boundaries(nside, pixels, step=7, nest=True).transpose(0, 2, 1)
    inward = np.cross(rim, np.roll(rim, -1, axis=1) - np.roll(rim, 1, axis=1))
    points = (rim + distance * inward / np.linalg.norm(inward, axis=-1, keepdims=True)).reshape(-1, 3)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    # In a sharp corner a point is much nearer to the sides than to the corner. A ring around it finds that out.
    east = np.cross(points, [0.6, 0.0, 0.8])
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    holders, is_clear = healpy.vec2pix(nside, *points.T, nest=True), np.ones(len(points), bool)
    for angle in np.linspace(0, 2 * np.pi, 16, endpoint=False):
        around = points + 0.9 * distance * (np.cos(angle) * east + np.sin(angle) * np.cross(points, east))
        is_clear &= healpy.vec2pix(nside, *around.T, nest=True) == holders
    assert is_clear.mean() > 0.8
    return points[is_clear], holders[is_clear]


@pytest.mark.parametrize("nside, levels, nest", [(1, 2, True), (4, 2, False), (4, 4, True)])
def test_a_map_of_few_values_follows_the_true_borders(tmp_path, nside, levels, nest):
    values = np.random.default_rng(nside).integers(0, levels, 12 * nside**2).astype(float)
    healpy.write_map(tmp_path / "map.fits", values if nest else healpy.reorder(values, n2r=True), nest=nest, coord="G")
    polygons, header = read(tmp_path / "map.fits")
    points, pixels = near_borders(nside, 1.1 * BORDER_ERROR)
    assert (weights_at(polygons, points) == values[pixels]).all() and header.frame == "galactic"
    assert areas(read(tmp_path / "map.fits", keep_zero=True)[0]).sum() == pytest.approx(4 * np.pi, rel=1e-12)


@pytest.mark.parametrize("nside", [1, 2, 16])
def test_pixels_tile_the_sky_within_their_stated_accuracy(nside):
    polygons = pixel_polygons(nside, np.arange(12 * nside**2))
    assert areas(polygons).sum() == pytest.approx(4 * np.pi, rel=1e-13)
    assert areas(polygons) == pytest.approx(healpy.nside2pixarea(nside), rel=0.004)
    points, pixels = near_borders(nside, 0.01 * healpy.nside2resol(nside))
    assert (weights_at(polygons.replace(weights=polygons.ids + 1.0), points) == pixels + 1).all()


@pytest.mark.parametrize("partial", [False, True])
def test_a_map_of_many_values(tmp_path, partial):
    values = np.random.default_rng(0).uniform(size=768).astype(np.float32)
    values[:100], values[100:110], values[110:120] = healpy.UNSEEN, np.nan, 0
    healpy.write_map(tmp_path / "map.fits.gz", values, partial=partial)
    polygons, _ = read(tmp_path / "map.fits.gz")
    centres = np.column_stack(healpy.pix2vec(8, np.arange(768)))
    assert (weights_at(polygons, centres) == np.r_[np.zeros(120), values[120:]]).all()
    assert len(polygons) == 648 and np.sum(load_map(tmp_path / "map.fits.gz").values_at(centres, -1) >= 0) == 658


@pytest.mark.parametrize(
    "format, options", [("fits", {}), ("fits", {"v1_compatible": True}), ("ascii", {}), ("json", {})]
)
def test_mocs(tmp_path, format, options):
    mocpy = pytest.importorskip("mocpy")
    moc = mocpy.MOC.from_string("0/4 1/0 2/5-9 191 3/700-720")
    moc += mocpy.MOC.from_cone(lon=0 * u.deg, lat=88 * u.deg, radius=5 * u.deg, max_depth=8)
    moc.save(tmp_path / "moc", format, **options)
    polygons, header = read(tmp_path / "moc")
    points = sky_points(50_000)
    ra, dec = healpy.vec2ang(points, lonlat=True)
    assert (weights_at(polygons, points) == moc.contains_lonlat(ra * u.deg, dec * u.deg)).all()
    assert areas(polygons).sum() == pytest.approx(4 * np.pi * moc.sky_fraction, rel=1e-6) and header.frame == "icrs"


def test_odd_mocs(tmp_path):
    assert read_text(tmp_path, "0/0-11").counts.tolist() == [0]
    assert len(read_text(tmp_path, "5/")) == 0
    assert_same(read_text(tmp_path, "5/4-7 4/1 6/17"), read_text(tmp_path, "4/1"))
    assert areas(read_text(tmp_path, "29/123456789012345678")).sum() == pytest.approx(
        np.pi / 3 / 4**29, rel=1e-5, abs=0
    )
    with pytest.raises(InputError, match=":2: '12' is not a cell"):
        read_text(tmp_path, "0/1\n12")


def test_the_published_moc(surveys):
    polygons, _ = read(surveys / "published/sdss_dr12_moc.fits")
    assert areas(polygons).sum() * np.degrees(1) ** 2 == pytest.approx(14520.314456, rel=1e-7)


def built(folder, file, **settings):
    layer = {"name": "cells", "files": file, "combine": "add"} | settings.pop("layer", {})
    (folder / "survey.yaml").write_text(json.dumps({"name": "s", "layers": [layer]} | settings))
    return mc.build(folder / "survey.yaml")


@pytest.mark.parametrize("levels", [1, 3, 100])
def test_snapping_opens_no_gap_or_overlap_in_a_map(tmp_path, levels):
    nside = 256
    pixels = healpy.query_disc(nside, healpy.ang2vec(20, 50, lonlat=True), np.radians(2), nest=True)
    values = np.zeros(12 * nside**2, np.float32)
    values[pixels] = np.random.default_rng(0).integers(1, levels + 1, len(pixels))
    healpy.write_map(tmp_path / "map.fits", values, nest=True)
    snapped, plain = built(tmp_path, "map.fits", snap=True), built(tmp_path, "map.fits", snap=False)
    assert (snapped.area, snapped.weighted_area) == pytest.approx((plain.area, plain.weighted_area), rel=1e-13)


@pytest.mark.parametrize("angle", ["10 arcsec", "-10 arcsec"])
def test_a_moc_grows_and_shrinks_as_one_shape(tmp_path, angle):
    pixels = healpy.query_disc(256, healpy.ang2vec(20, 50, lonlat=True), np.radians(2), nest=True)
    (tmp_path / "disc.moc").write_text("8/" + " ".join(map(str, pixels)))
    mask = built(tmp_path, "disc.moc", layer={"grow": angle})
    ra, dec = healpy.pix2ang(4096, (256 * pixels[:, None] + np.arange(256)).ravel(), nest=True, lonlat=True)
    assert (mask.weight(ra, dec) == 1).all()
    assert (mask.area > len(pixels) * healpy.nside2pixarea(256)) == (angle[0] != "-")


# By chords alone, the first two take 33,370 and 18,370 polygons.
@pytest.mark.parametrize("nside, most", [(16, 4000), (32, 2000), (512, 2000)])
def test_four_values_take_few_polygons_and_keep_their_accuracy(tmp_path, nside, most):
    near = healpy.query_disc(nside, centre := healpy.ang2vec(40, 70, lonlat=True), 15 / nside, nest=True)
    pixels = np.sort(near[np.argsort(centre @ healpy.pix2vec(nside, near, nest=True))[-495:]])
    values = np.zeros(12 * nside**2, np.float32)
    values[pixels] = np.random.default_rng(0).integers(1, 5, len(pixels))
    healpy.write_map(tmp_path / "map.fits", values, nest=True)
    polygons, _ = read(tmp_path / "map.fits")
    points, holders = near_borders(nside, 1.1 * BORDER_ERROR, pixels)
    assert len(polygons) < most and (weights_at(polygons, points) == values[holders]).all()


def test_no_centre_of_a_pixel_falls_between_the_polygons_of_a_coarse_map(tmp_path):
    """A coarse pixel is drawn in parts, whose corners are at its centre and at those of finer pixels."""
    values = np.random.default_rng(1).integers(1, 5, 12 * 4**2).astype(np.float32)
    healpy.write_map(tmp_path / "map.fits", values, nest=True)
    for mask in (mc.read(tmp_path / "map.fits"), built(tmp_path, "map.fits")):
        for parts in (1, 2, 8):
            centres = healpy.pix2ang(4 * parts, np.arange(len(values) * parts**2), nest=True, lonlat=True)
            np.testing.assert_array_equal(mask.weight(*centres), values.repeat(parts**2))
