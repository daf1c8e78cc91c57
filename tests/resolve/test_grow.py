import numpy as np
import pytest

from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from manglecore.resolve.grow import MITRE_LIMIT, disjoint_parts, grow
from tests.support.pointwise import circle, direction, inside, polygons_of, sky_points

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
