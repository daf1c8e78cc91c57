"""`fraction` and `fraction_of`, against closed forms and set operations."""

import math

import mpmath
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

import manglecore as mc
from manglecore._runtime import progress
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.measure.correlation import dr
from manglecore.measure.places import apertures
from tests.support.places import hard_mask, patchwork, telling_positions

pytestmark = pytest.mark.filterwarnings("error::manglecore.MangleWarning")


def lens(a, b, d):
    """Return, in 50 digits, the area that two caps share, from their radii and separation in degrees."""
    a, b, d = (mpmath.radians(mpmath.mpf(float(angle))) for angle in (a, b, d))
    cos, sin, acos, pi = mpmath.cos, mpmath.sin, mpmath.acos, mpmath.pi
    if d >= a + b:
        return 0
    if d <= abs(a - b):
        return 2 * pi * (1 - cos(min(a, b)))
    if a + b + d >= 2 * pi:
        return -2 * pi * (cos(a) + cos(b))

    def corner(opposite, p, q):
        return acos((cos(opposite) - cos(p) * cos(q)) / (sin(p) * sin(q)))

    return 2 * (pi - corner(d, a, b) - cos(a) * corner(b, a, d) - cos(b) * corner(a, b, d))


@np.vectorize
def share_of_ring(cap, separation, outer, inner):
    with mpmath.workdps(50):
        inside, whole = (lens(size, outer, separation) - lens(size, inner, separation) for size in (cap, 180))
        return float(inside / whole)


@pytest.mark.parametrize("cap", [1e-4, 0.02, 3, 90, 140])
@pytest.mark.parametrize("radius", [1e-6, 1 / 3600, 0.05, 10, 90, 135, 179.999])
def test_discs_and_rings_on_a_cap(cap, radius):
    nearest, farthest = abs(cap - radius), min(cap + radius, 360 - cap - radius)
    separations = (nearest + (farthest - nearest) * np.array([-0.2, 0.01, 0.3, 0.5, 0.9, 1.2])).clip(0, 180)[:, None]
    inner = radius * np.array([0, 0.5, 0.99, 1 - 1e-6])
    found = mc.circles(0, 0, cap).fraction(separations, 0, radius, inner)
    scales = np.radians(np.where(inner < 0.999 * radius, radius - inner, min(radius - inner[-1], 180 - radius)))
    assert (np.abs(found - share_of_ring(cap, separations, radius, inner)) <= 1e-14 / scales).all()


@pytest.mark.parametrize("width", [1e-7, 1e-9, 1e-12, 1e-15, 0])
def test_a_thin_ring_is_as_accurate_as_a_disc(width):
    separations, outer = np.array([0.96, 1.0, 1.03]), 0.05
    found = mc.circles(0, 0, 1).fraction(separations, 0, outer, outer - width)
    expected = share_of_ring(1, separations, outer, outer - max(width, 1e-15))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


def test_a_thin_ring_sees_what_lies_between_its_circles():
    mask = mc.circles(0, 90, 1 + 4e-6) - mc.circles(0, 90, 1 + 1e-6)
    assert mask.fraction(0, 90, 1 + 1e-5, 1) == pytest.approx(0.3, abs=1e-5)
    assert mc.circles(0, 90, 1).fraction(0, 90, [1, 1 + 1e-6], [1 - 1e-6, 1]).tolist() == [1, 0]


def test_a_small_ring_about_the_antipode():
    found = mc.circles(180, 0, 1e-4).fraction(0, 0, 180, 180 - np.array([2e-4, 1e-3, 0]))
    np.testing.assert_allclose(found, [0.25, 0.01, 1], rtol=1e-9)


@pytest.mark.parametrize("radius", [1e-8, 1e-4, 1, 60, 90])
def test_centres_on_edges_vertices_and_poles(radius):
    octant, limit = mc.rectangles(0, 90, 0, 90), 1e-14 / math.radians(radius)
    np.testing.assert_allclose(octant.fraction([0, 90, 33], [0, 0, 90], radius), 0.25, rtol=0, atol=limit)
    np.testing.assert_allclose(octant.fraction([45, 0], [0, 45], radius / 2), 0.5, rtol=0, atol=limit)
    np.testing.assert_allclose(mc.rectangles(10, 46, -90, 90).fraction(0, [90, -90], radius), 0.1, rtol=0, atol=limit)


def test_radii_of_0_and_180_degrees():
    mask = patchwork()
    ra, dec = telling_positions(mask, 30, seed=1)
    np.testing.assert_array_equal(mask.fraction(ra, dec, 0), mask.contains(ra, dec))
    np.testing.assert_array_equal(mask.fraction(ra, dec, 0, weighted=True), mask.weight(ra, dec))
    for weighted, area in (False, mask.area), (True, mask.weighted_area):
        for sign in 1, -1:
            found = mask.fraction(ra + 90 * (1 - sign), sign * dec, 180, weighted=weighted)
            np.testing.assert_allclose(found, area / (4 * math.pi), rtol=0, atol=2e-14)


def test_an_empty_mask_and_the_whole_sky():
    sky, radii = mc.circles(0, 0, 180, weights=0.5), [0, 1e-9, 1, 90, 180]
    cut_sky = mc.rectangles([0, 90, 0], [90, 360, 360], [-90, -90, 0], [0, 0, 90], weights=[1, 2, 3])
    for ra, dec in (0, 0), (90, 0), (10, 90):
        assert not (sky - sky).fraction(ra, dec, radii).any()
        assert (sky.fraction(ra, dec, radii, weighted=True) == 0.5).all()
        assert (cut_sky.fraction(ra, dec, radii) == 1).all()
    assert (sky - sky).fraction_of(cut_sky).tolist() == [0, 0, 0]
    assert sky.fraction_of(sky - sky).shape == sky.fraction([], [], 1).shape == (0,)


def test_an_aperture_that_meets_no_border_gives_exactly_0_or_1():
    mask = patchwork()
    ra, dec = telling_positions(mask, 300, seed=2, on_edges=False)
    clear = np.abs(mask.distance(ra, dec))[:, None]
    found = mask.fraction(ra[:, None], dec[:, None], clear * [1e-5, 0.5, 0.999], clear * [0, 0.49, 0])
    assert (found == mask.contains(ra, dec)[:, None]).all()


def by_set_operations(mask, shape):
    """Return the share and the mean weight, and a bound on their errors."""
    common = mask & shape
    rim = sum(areas_and_perimeters(part._polygons)[1].sum() for part in (common, shape))
    return common.area / shape.area, common.weighted_area / shape.area, 1e-14 * (1 + rim / shape.area)


@pytest.mark.parametrize("seed", range(60))
def test_hard_masks_agree_with_set_operations(seed):
    mask, size = hard_mask(seed)
    ra, dec = telling_positions(mask, 2, seed, size=size)
    rng = np.random.default_rng(seed)
    outer = np.minimum(math.degrees(size) * rng.choice([1e-2, 0.5, 1, 2, 3], len(ra)), 180)
    inner = outer * rng.choice([0, 0, 0.5, 0.999], len(ra))
    found = [mask.fraction(ra, dec, outer, inner, weighted) for weighted in (False, True)]
    largest = np.abs(mask.weights).max(initial=1)
    for k in range(len(ra)):
        ring = mc.circles(ra[k], dec[k], outer[k]) - mc.circles(ra[k], dec[k], inner[k])
        share, mean, error = by_set_operations(mask, ring)
        assert found[0][k] == pytest.approx(share, abs=error)
        assert found[1][k] == pytest.approx(mean, abs=largest * error)
        assert mask.fraction_of(mc.Mask(ring._polygons.replace(ids=0))) == pytest.approx([share], abs=error)


def test_arguments_are_broadcast_on_any_number_of_threads(monkeypatch):
    mask, rng = patchwork(), np.random.default_rng(3)
    ra, dec, radius = rng.uniform(0, 4, (1, 7, 1)), rng.uniform(-1, 1, (1, 7, 3)), rng.uniform(0.1, 1, (5, 7, 1))
    inner = rng.uniform(0, 0.1, (2, 1, 1, 3))
    flat = [array.ravel() for array in np.broadcast_arrays(ra, dec, radius, inner)]
    monkeypatch.setattr(apertures, "_RINGS_PER_CHUNK", 30)
    monkeypatch.setattr(apertures, "_RINGS_PER_WALK", 4)
    found = mask.fraction(ra, dec, radius, inner)
    np.testing.assert_allclose(found, mask.fraction(*flat).reshape(2, 5, 7, 3), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(found, mask.fraction(ra, dec, radius, inner, threads=2))
    assert isinstance(mask.fraction(1, 0, 0.5), float) and isinstance(mask.distance(1, 0), float)


def test_sky_coordinates_quantities_and_frames():
    mask, place = mc.circles(10, 0, 1, frame="icrs"), SkyCoord(10.9, 0, unit="deg").galactic
    for found in mask.fraction(place, 30 * u.arcmin, "6 arcmin"), mask.fraction(place, 0.5, inner=0.1):
        assert found == pytest.approx(mask.fraction(10.9, 0, 0.5, 0.1), rel=1e-12)
    assert mask.fraction(place, radius=0.5) == pytest.approx(mask.fraction(10.9, 0, 0.5), rel=1e-12)
    assert mask.fraction_of(mc.circles(place, 0.5, frame="galactic")) == pytest.approx([mask.fraction(place, 0.5)])
    assert mask.distance(place) == pytest.approx(0.1, rel=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_shapes_of_every_kind_agree_with_set_operations(weighted):
    mask, ra = patchwork(), np.array([0.2, 1.0, 1.3, 3.9, 20])
    for shapes in mc.ellipses(ra, 0.3, 0.8, 0.2, 30, ids=[9, -2, 5, 0, 7]), mc.boxes(ra, -0.9, 1, 0.4, 70, weights=3):
        each = [shapes[shapes.ids == k] for k in np.unique(shapes.ids)]
        expected = [by_set_operations(mask, ~~shape)[weighted] for shape in each]
        np.testing.assert_allclose(mask.fraction_of(shapes, weighted), expected, rtol=0, atol=1e-11)


def test_shapes_with_one_id_count_once_and_one_without_area_gives_nan():
    mask, shapes = patchwork(), mc.circles([0, 9, 0.3, 1, 1], 0, [0.5, 1, 0.5, 0, 0], ids=[4, 1, 4, 2, 2])
    expected = by_set_operations(mask, shapes[0] | shapes[2])[0]
    np.testing.assert_allclose(mask.fraction_of(shapes), [0, np.nan, expected], rtol=1e-12)


def test_many_circles_are_measured_as_apertures_and_few_by_clipping():
    mask, rng = patchwork(), np.random.default_rng(4)
    radii = np.append(rng.uniform(0.01, 0.5, 1200), [0, 90, 120, 180])
    shapes = mc.circles(rng.uniform(-1, 5, len(radii)), rng.uniform(-2, 2, len(radii)), radii)
    by_clipping = np.concatenate([mask.fraction_of(half, True) for half in (shapes[:600], shapes[600:])])
    np.testing.assert_allclose(mask.fraction_of(shapes, True, threads=2), by_clipping, rtol=0, atol=1e-10)


def test_the_tree_is_built_once_for_fractions_and_dr(monkeypatch):
    built, build = [], dr.area_tree
    monkeypatch.setattr(dr, "area_tree", lambda parts: built.append(parts) or build(parts))
    mask = mc.circles([0, 0.5], 0, 1)
    for radius in 0.5, 2:
        mask.fraction(1, 0, radius)
        mask.fraction(1, 0, radius, weighted=True)
        with pytest.warns(mc.MangleWarning, match="overlap"):
            mask.dr(1, 0, radius)
    assert len(built) == 1


def test_long_work_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_S", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    patchwork().fraction([1, 2], 0, 0.1)
    assert "apertures" in capsys.readouterr().err


def test_dr_warns_that_it_flattens_radii():
    mask = mc.circles(0, 0, 1)
    with pytest.warns(mc.MangleWarning, match=r"shape \(2, 3\).*`fraction`"):
        assert mask.dr([0, 1], 0, np.ones((2, 3))).shape == (2, 6)
    assert mask.dr([0, 1], 0, [0.1, 0.2]).shape == (2, 2)


MILLION = np.zeros(10**6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mask: mask.fraction([0, np.nan], 0, 1), "position 1 is not on the sky"),
        (lambda mask: mask.distance(0, [0, 0, np.nan]), "position 2 is not on the sky"),
        (lambda mask: mask.fraction(0, 0, [1, -1]), r"radius\[1\] is -1"),
        (lambda mask: mask.fraction(0, 0, np.nan), "radius is nan"),
        (lambda mask: mask.fraction(0, 0, 181), "from 0 to 180"),
        (lambda mask: mask.fraction(0, 0, 1, -0.5), "inner is -0.5"),
        (lambda mask: mask.fraction(0, 0, [3, 1], 2), "is 2 where radius is 1"),
        (lambda mask: mask.fraction(0, 0), "then the radius"),
        (lambda mask: mask.fraction([0, 1], 0, [1, 2, 3]), r"ra has shape \(2,\) and radius has shape \(3,\)"),
        (lambda mask: mask.fraction(SkyCoord(0, 0, unit="deg"), 1, 0.5, True), "by name"),
        (lambda mask: mask.fraction(MILLION[:, None], 0, MILLION), r"\(1000000, 1000000\) and take 8,000.0 GB"),
        (lambda mask: mask.distance(MILLION[:, None], MILLION), "8,000.0 GB"),
        (lambda mask: mask.distance(MILLION[:, None], MILLION[:30_000]), "240.0 GB, or about 6,480 GB"),
        (lambda mask: mask.dr(MILLION, 0, MILLION), "8,000.0 GB"),
        (lambda mask: mask.fraction_of([0, 0, 1]), "must be a Mask"),
    ],
)
def test_bad_arguments_are_refused(call, cause):
    with pytest.raises(mc.MangleError, match=cause):
        call(mc.circles(0, 0, 1))
