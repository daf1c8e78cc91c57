import healpy
import numpy as np
import pytest

from manglecore.errors import MangleError, MangleWarning
from manglecore.geometry.boundary.area import areas
from manglecore.healpix import coverage as healpix
from manglecore.healpix import projection
from manglecore.healpix.coverage import ERROR_PER_SIDE, coverage
from manglecore.measure import net_edges
from tests.support.skies import ARCSEC, box, bricks, cap, discs, holders, polygons_of, scattered, turned

CORNER = np.degrees(np.arcsin(2 / 3))  # the latitude at which three faces meet

MASKS = {
    "bricks": bricks([1, 0.5, -2, 3, 3, 0]),
    "disc on the pole": polygons_of([cap(0, 90, 20)]),
    "circle through the pole": polygons_of([cap(20, -70, 20)]),
    "circle beside the pole": polygons_of([cap(200, 70, 19.9999)]),
    "wedges at the poles": polygons_of(box(0, 90, 30, 90), box(100, 135, -90, -CORNER), weights=[1, 2]),
    "along the borders of faces": polygons_of(box(90, 180, CORNER, 90), box(0, 45, -CORNER, 0), weights=[2, 1]),
    "corners of faces": polygons_of([cap(0, CORNER, 9)], [cap(45, 0, 9)], [cap(90, -CORNER, 0.1)], weights=[1, 2, 3]),
    "all but two holes": polygons_of([cap(10, 10, -30), cap(0, -90, -5)]),
    "hemispheres": turned(polygons_of([cap(0, 0, 90)], [cap(0, 0, -90)], weights=[1, -1]), 1),
    "thin ring": polygons_of([cap(70, 50, 60), cap(70, 50, -59.5)]),
    "holes": polygons_of(
        [cap(0, 40, 30), *discs(scattered(np.random.default_rng(0), 60, 0, 40, 30), 2) * [1, 1, 1, -1]]
    ),
}


def dense(polygons, nside, **options):
    pixels, mean_weight, fraction = coverage(polygons, nside, **options)
    assert (np.diff(pixels) > 0).all() and (fraction > 0).all() and (fraction <= 1).all()
    maps = np.zeros((2, 12 * nside**2))
    maps[:, pixels] = mean_weight, fraction
    return maps


@pytest.mark.parametrize("name", MASKS)
def test_pixels_agree_with_dense_sampling(name):
    polygons, fine = MASKS[name], 128
    inside = holders(polygons, np.column_stack(healpy.pix2vec(fine, np.arange(12 * fine**2), nest=True)))
    sampled = np.array([inside @ polygons.weights, inside @ (polygons.weights != 0)]).reshape(2, 48, -1).mean(axis=2)
    assert np.abs(dense(polygons, 2, nest=True) - sampled).max() < 0.01 * np.abs(polygons.weights).max()


@pytest.mark.parametrize("name", MASKS)
def test_totals_are_kept_and_fine_maps_average_to_coarse_ones(name):
    polygons = MASKS[name]
    sizes, scale = areas(polygons), np.abs(polygons.weights).max()
    finest = dense(polygons, 128, nest=True)
    for nside in 1, 4, 32, 128:
        maps = dense(polygons, nside, nest=True)
        totals = maps.sum(axis=1) * healpy.nside2pixarea(nside)
        assert totals == pytest.approx(
            [sizes @ polygons.weights, sizes @ (polygons.weights != 0)], rel=1e-11, abs=1e-11
        )
        assert np.abs(finest.reshape(2, 12 * nside**2, -1).mean(axis=2) - maps).max() < ERROR_PER_SIDE * scale


def exact_fractions(ra, dec, radius, nside, pixels):
    """Clip each pixel's outline, in 4,000 steps, to a disc in the equal-area projection about its centre."""
    frame = healpy.Rotator(rot=[ra, dec, 0]).mat
    x, y, z = np.einsum("ij,njk->ink", frame, healpy.boundaries(nside, pixels, step=1000))
    outline = (y + 1j * z) * np.sqrt(2 / (1 + x))
    limit = 2 * np.sin(np.radians(radius) / 2)
    outline *= np.minimum(1, limit / np.maximum(np.abs(outline), 1e-300))
    following = np.roll(outline, -1, axis=1)
    wedges = np.abs(outline * following) * np.angle(following * outline.conj()) / 2
    outside = np.minimum(np.abs(outline), np.abs(following)) > limit * (1 - 1e-12)
    triangles = (following * outline.conj()).imag / 2
    return np.where(outside, wedges, triangles).sum(axis=1) / healpy.nside2pixarea(nside)


@pytest.mark.parametrize(
    ("ra", "dec", "radius", "nside"),
    [(10, 20, 30, 4), (3, 80, 25, 8), (0, -90, 0.02, 4096), (77, 89.99, 0.03, 4096), (90, CORNER, 0.01, 16384)],
)
def test_pixels_of_a_disc_are_within_the_stated_bound(ra, dec, radius, nside):
    pixels, _, fraction = coverage(polygons_of([cap(ra, dec, radius)]), nside)
    assert np.abs(fraction - exact_fractions(ra, dec, radius, nside, pixels)).max() < 0.2 * ERROR_PER_SIDE


def test_inside_and_outside_are_exact_and_so_are_equal_borders():
    weights, fraction = dense(bricks(0.3), 64)
    ra, dec = healpy.pix2ang(64, np.arange(len(weights)), lonlat=True)
    margin = np.maximum(np.abs((ra + 170) % 360 - 180) - 30, np.abs(dec - 10) - 20)
    assert (weights[margin < -1] == 0.3).all() and (fraction[margin < -1] == 1).all()
    assert not fraction[margin > 1].any()


def test_a_mask_that_ends_on_the_sides_of_pixels_spills_into_no_other():
    pixels, _, _ = coverage(polygons_of(box(0, 90, 50, 90)), 64, nest=True)
    assert (pixels // 64**2 == 0).all()


def test_tiny_holes_count_by_their_area():
    centres = scattered(np.random.default_rng(1), 300)
    holes = discs(centres, ARCSEC / 5)
    lost = np.bincount(healpy.vec2pix(4, *centres.T), 2 * np.pi * holes[:, 3], 192) / healpy.nside2pixarea(4)
    assert 1 - dense(polygons_of(holes * [1, 1, 1, -1]), 4)[1] == pytest.approx(lost, rel=1e-9, abs=3e-16)


@pytest.mark.parametrize("nside", [1, 64, 2**17])
@pytest.mark.parametrize("size", [1e-3 * ARCSEC, ARCSEC])
@pytest.mark.parametrize("place", [(12, 34), (0, 0), (45, 0), (0, CORNER), (5, 90 - ARCSEC)])
def test_a_tiny_mask_keeps_its_area_and_its_place(place, size, nside):
    ra, dec = place
    polygons = polygons_of([cap(ra, dec, size), cap(ra, dec + size, -size)])
    pixels, mean_weight, _ = coverage(polygons, nside)
    assert mean_weight.sum() * healpy.nside2pixarea(nside) == pytest.approx(areas(polygons)[0], rel=1e-9, abs=0)
    assert np.isin(pixels, healpy.query_disc(nside, polygons.caps[0, :3], np.radians(size), inclusive=True)).all()


def test_threads_change_no_byte_and_portions_no_value(monkeypatch):
    whole = dense(MASKS["bricks"], 16)
    monkeypatch.setattr(healpix, "_EDGES_PER_TASK", 2)
    monkeypatch.setattr(healpix, "_PIXELS_PER_TASK", 50)
    monkeypatch.setattr(net_edges, "_CAPS_PER_PORTION", 7)
    assert dense(MASKS["bricks"], 16, threads=2).tobytes() == dense(MASKS["bricks"], 16).tobytes()
    assert np.abs(dense(MASKS["bricks"], 16) - whole).max() < ERROR_PER_SIDE


def test_the_projection_stretches_no_more_than_is_assumed():
    points = scattered(np.random.default_rng(2), 200_000)
    moved = points + 1e-7 * scattered(np.random.default_rng(3), len(points))
    nside = 2**29
    before, after = (np.array(healpy.pix2xyf(nside, healpy.vec2pix(nside, *each.T))) for each in (points, moved))
    steps = np.abs(after - before)[:2, before[2] == after[2]]
    assert steps.max() / nside < 1e-7 * projection.MAX_STRETCH


def test_an_outline_with_a_gap_is_an_error(monkeypatch):
    broken = net_edges.net_edges(bricks()).take(slice(1, None))
    monkeypatch.setattr(healpix, "net_edges_in_portions", lambda *_: [broken])
    with pytest.raises(MangleError, match="do not close"):
        coverage(bricks(), 16)


def test_the_whole_sky_nothing_and_overlaps():
    assert (dense(polygons_of([], weights=2.0), 2).T == [2, 1]).all()
    assert len(coverage(polygons_of(), 8).pixels) == len(coverage(bricks(0.0), 8).pixels) == 0
    with pytest.warns(MangleWarning, match="overlap"):
        assert dense(polygons_of([cap(0, 0, 30)], [cap(9, 0, 30)]), 8).max(axis=1) == pytest.approx([2, 1])


@pytest.mark.parametrize("nside", [0, -4, 12, 2.0, 2**40, 2**16])
def test_a_bad_or_vast_nside_is_named(nside):
    with pytest.raises(MangleError, match="nside"):
        coverage(bricks(), nside)
