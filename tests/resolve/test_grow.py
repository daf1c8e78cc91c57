import numpy as np
import pytest
from scipy.special import ellipe

from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import circles, ellipses, rectangles
from manglecore.resolve.algebra import difference
from manglecore.resolve.grow import MITRE_LIMIT, disjoint_parts, grow, grow_finished
from tests.support.pointwise import circle, direction, inside, polygons_of, sky_points, summed_weights, to_degrees

L_SHAPE = np.array([[0, 0], [10, 0], [10, 3], [3, 3], [3, 10], [0, 10]], float)
NEEDLE = np.array([[0, 4], [10, 4.2], [10, 4.4]])
STAR = 5 + np.array([(5, 2)[k % 2] * np.array([np.cos(k * np.pi / 9), np.sin(k * np.pi / 9)]) for k in range(18)])


def parsed(tmp_path, text):
    (tmp_path / "shapes.txt").write_text(text)
    return read(tmp_path / "shapes.txt")[0]


def outlines(tmp_path, *shapes):
    lines = (f"vertices {k}\n{' '.join(map(str, shape.ravel()))}\n" for k, shape in enumerate(shapes))
    return parsed(tmp_path, "".join(lines))


def distance_to_outline(vertices, points):
    starts, nearest = direction(*vertices.T), np.full(len(points), np.inf)
    for a, b in zip(starts, np.roll(starts, -1, axis=0), strict=True):
        pole = np.cross(a, b - a) / np.linalg.norm(np.cross(a, b - a))
        beside = (points @ np.cross(pole, a) > 0) & (points @ np.cross(pole, b) < 0)
        to_vertex = 2 * np.arcsin(np.linalg.norm(points - a, axis=1) / 2)
        nearest = np.minimum(nearest, np.where(beside, np.abs(np.arcsin(points @ pole)), to_vertex))
    return nearest


@pytest.mark.parametrize("scale", [1.0, 1e-4])
@pytest.mark.parametrize("degrees", [0.7, 0.05, -0.05, -0.7, 6.0, -6.0])
@pytest.mark.parametrize("outline", [L_SHAPE, NEEDLE, STAR], ids=["L", "needle", "star"])
def test_concave_and_narrow_shapes_get_their_exact_margin(tmp_path, outline, degrees, scale):
    vertices, angle = 30 + scale * outline, np.radians(scale * degrees)
    shape = outlines(tmp_path, vertices)
    points = sky_points(6000, 1, (30 + 5 * scale,) * 2, (8 + abs(degrees)) * scale)
    points = np.vstack([points, -points[:2000]])
    was_inside, near = inside(shape, points).any(axis=0), distance_to_outline(vertices, points) < abs(angle)
    expected = was_inside | near if angle > 0 else was_inside & ~near
    result = grow(shape, angle)
    assert np.array_equal(inside(result, points).any(axis=0), expected)
    assert result.continues_shape.tolist() == [False] + [True] * (len(result) - 1)
    assert np.array_equal(inside(disjoint_parts(result), points).sum(axis=0), expected)


def test_shapes_that_overlap_or_abut_shrink_each_by_itself(tmp_path):
    shapes = [L_SHAPE, L_SHAPE * [1, -1], L_SHAPE + 1, L_SHAPE]
    result, points = grow(outlines(tmp_path, *shapes), np.radians(-0.5)), sky_points(5000, 2, (5, 0), 12)
    for k, shape in enumerate(shapes):
        expected = inside(outlines(tmp_path, shape), points).any(axis=0)
        expected &= distance_to_outline(shape, points) > np.radians(0.5)
        assert np.array_equal(inside(result.take(result.ids == k), points).sum(axis=0), expected)


def test_a_wide_rectangle_shrinks_without_a_crack(tmp_path):
    result = grow(parsed(tmp_path, "rectangle\n10 300 -20 20\n"), np.radians(-1))
    ra = np.arange(0.05, 360, 0.1)
    assert np.array_equal(inside(result, direction(ra, 0 * ra)).sum(axis=0), (ra > 11) & (ra < 299))


def test_a_small_square_keeps_its_corners_and_gains_no_ghost(tmp_path):
    side, angle = np.radians(0.001), np.radians(0.002)
    result = grow(outlines(tmp_path, np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * 0.001), angle)
    assert areas(result) == pytest.approx([(side + 2 * angle) ** 2], rel=1e-7)


@pytest.mark.parametrize("apex", [20.0, 28.0, 30.0, 60.0])
def test_no_corner_goes_beyond_the_mitre_limit(tmp_path, apex):
    half = np.tan(np.radians(apex / 2))
    vertices, angle = np.array([[0, 0], [1, -half], [1, half]]), np.radians(0.1)
    shape, points = outlines(tmp_path, vertices), sky_points(20_000, 3, (0, 0), 0.8)
    distance = np.where(inside(shape, points)[0], 0.0, distance_to_outline(vertices, points))
    found = inside(grow(shape, angle), points).any(axis=0)
    assert found[distance < angle].all()
    assert distance[found].max() < angle * (MITRE_LIMIT if apex > 29 else 1.0)


@pytest.mark.parametrize("degrees", [1.0, -1.0, 3.0, -6.0])
def test_circles_rings_and_the_whole_sky(degrees):
    def disc(radius):
        return 2 * np.pi * (1 - np.cos(np.radians(np.clip(radius, 0, 180))))

    ring, rim = [circle(5, 5, 10), circle(5, 5, -2)], [circle(1, 1, 4), circle(1, 1, -4)]
    result = grow(polygons_of([circle(0, 0, 5)], [circle(0, 0, 178)], ring, [], rim), np.radians(degrees))
    expected = [disc(5 + degrees), disc(178 + degrees), max(disc(10 + degrees) - disc(2 - degrees), 0), 4 * np.pi, 0]
    np.testing.assert_allclose(areas(result), expected, atol=1e-14)


def test_the_cusps_of_a_crescent_are_rounded():
    crescent, angle = polygons_of([circle(0, 0, 5), circle(0.5, 0, -5)]), np.radians(0.3)
    dense = sky_points(300_000, 4, (0, 0), 5.5)
    dense, points = dense[inside(crescent, dense)[0]], sky_points(1500, 5, (0, 0), 6)
    distance = np.arccos(np.minimum((points @ dense.T).max(axis=1), 1))
    found = inside(grow(crescent, angle), points).any(axis=0)
    assert found[distance < angle].all()
    assert distance[found].max() < 2 * angle


def cut_up(weights, jitter=0.0):
    """The rectangle 10..13 by 0..2 as bricks, each with its own rounding of the circles that it shares."""
    limits = np.array([[10, 11, 0, 2], [11, 13, 0, 1], [11, 12, 1, 2], [12, 13, 1, 2]], float)
    limits += jitter * np.random.default_rng(1).uniform(-1, 1, limits.shape)
    return rectangles(*limits.T, 360.0).replace(weights=weights, ids=[5, 6, 7, 8], lines=[1, 2, 3, 4])


@pytest.mark.parametrize("jitter", [0.0, 1e-13, 1e-9])
@pytest.mark.parametrize("degrees", [-0.2, -1.1, 0.2])
def test_only_the_border_of_a_finished_mask_moves(degrees, jitter):
    mask, points = cut_up([1, 2, 0.5, 3], jitter), sky_points(8000, 1, (11.5, 1), 2.2)
    ra, dec = to_degrees(points)
    nearest = direction(ra.clip(10 + 1e-6, 13 - 1e-6), dec.clip(1e-6, 2 - 1e-6))
    if degrees > 0:
        distance = np.degrees(np.linalg.norm(points - nearest, axis=1))
    else:
        distance = -np.minimum(np.minimum(ra - 10, 13 - ra) * np.cos(np.radians(dec)), np.minimum(dec, 2 - dec))
    result, rows = grow_finished(mask, np.radians(degrees))
    expected, clear = summed_weights(mask, nearest) * (distance < degrees), abs(distance - degrees) > 1e-4
    assert np.array_equal(summed_weights(result, points)[clear], expected[clear])
    for name in ("weights", "ids", "lines"):
        assert np.array_equal(getattr(result, name), getattr(mask, name)[rows])


@pytest.mark.parametrize("centre", [(0, 0), (40, 90)])
@pytest.mark.parametrize("degrees", [0.1, -0.1])
def test_the_holes_of_a_finished_mask_move_with_its_border(centre, degrees):
    holes = sky_points(12, 3, centre, 2)
    radii = np.linspace(0.05, 0.3, 12)
    disc = circles(*centre, 2, 360.0)
    mask = difference(disc, circles(*to_degrees(holes), radii, 360.0))
    points = sky_points(6000, 4, centre, 2.3)
    depths = np.vstack(
        [
            np.degrees(np.arccos(holes @ points.T)) - radii[:, None],
            2 - np.degrees(np.arccos(points @ direction(*centre))),
        ]
    )
    found = summed_weights(grow_finished(mask, np.radians(degrees))[0], points)
    # Beside a corner of the mask, the grown border is round.
    clear = (depths < 0).sum(axis=0) <= 1 if degrees < 0 else np.sort(depths, axis=0)[1] > 0.1
    assert np.array_equal(found[clear], (depths.min(axis=0) > -degrees)[clear])


def test_weight_zero_is_outside_a_finished_mask():
    mask, points = cut_up([1, 1, 0, 1]), direction([11.5, 11.5, 11.5], [0.95, 1.05, 1.5])
    grown, shrunk = (grow_finished(mask, np.radians(degrees))[0] for degrees in (0.1, -0.1))
    assert summed_weights(grown, points).tolist() == [1, 1, 0]
    assert inside(grown, points).sum(axis=0).tolist() == [1, 1, 1]
    assert not summed_weights(shrunk, points).any()


@pytest.mark.parametrize("angle", [0.1, -0.1])
def test_a_finished_mask_with_no_border_stays(angle):
    halves = rectangles(0, 360, [-90, 0], [0, 90], 360.0).replace(weights=[1, 2])
    assert areas(grow_finished(halves, angle)[0]) == pytest.approx([2 * np.pi] * 2)
    assert len(grow_finished(polygons_of(), angle)[0]) == 0


@pytest.mark.parametrize("ratio", [0.97, 0.8, 0.3])
@pytest.mark.parametrize("margin", [0.02, -0.02])
def test_an_ellipse_moves_as_one(ratio, margin):
    shape, angle = ellipses(359.9, 10, 1, ratio, 40, 360.0), np.radians(margin)
    # For a smooth convex outline of length L, the area changes by L d + pi d^2 (Steiner).
    length = 4 * np.radians(1) * ellipe(1 - ratio**2)
    change = areas(disjoint_parts(grow(shape, angle))).sum() - areas(shape).sum()
    assert change == pytest.approx(length * angle + np.pi * angle**2, rel=1e-3)


def test_a_shape_whose_parts_overlap_shrinks_as_their_union():
    parts = rectangles([0, 1, 0], [2, 3, 2], 0, 1, 360.0).replace(continues_shape=[False, True, True])
    ra = np.arange(-0.495, 3.5, 0.01)
    for shapes in (parts, Polygons.concatenate([parts, parts])):
        found = inside(grow(shapes, np.radians(-0.2)), direction(ra, 0.5 + 0 * ra)).any(axis=0)
        assert np.array_equal(found, (ra > 0.2) & (ra < 2.8))


@pytest.mark.parametrize("levels", [1, 3, 1000])
def test_a_map_shrinks_without_cracks(tmp_path, levels):
    healpy = pytest.importorskip("healpy")
    values, centre = np.zeros(12 * 16**2), direction(45, 50)
    pixels = healpy.query_disc(16, centre, np.radians(15))
    values[pixels] = 1 + pixels % levels
    healpy.write_map(tmp_path / "map.fits", values, dtype=float)
    shapes = read(tmp_path / "map.fits")[0]
    points = sky_points(4000, 1, (45, 50), 10)
    result = grow_finished(shapes, np.radians(-0.5))[0]
    assert np.array_equal(summed_weights(result, points), summed_weights(shapes, points))
    assert 0.88 < areas(result).sum() / areas(shapes).sum() < 0.94
    if levels == 1:
        assert areas(grow(shapes, np.radians(-0.5))).sum() == pytest.approx(areas(result).sum())
