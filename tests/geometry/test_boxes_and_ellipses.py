import numpy as np
import pytest
from scipy.integrate import quad

from manglecore.geometry.boundary.area import areas
from manglecore.geometry.shapes import boxes, ellipses
from tests.support.pointwise import direction, inside, sky_points

PLACES = [(0.0, 0.0), (359.9999, 41.0), (123.0, 90.0), (77.0, -90.0), (200.0, -63.0)]
RATIOS = [1.0, 0.9985, 0.997, 0.96, 0.9, 0.72, 0.69, 0.5, 0.3, 0.2, 0.1, 0.03, 1e-3]


def on_sky(ra, dec, pa, along, across):
    """Directions of places in the tangent plane, whose first axis is at a position angle."""
    alpha, delta, angle = np.radians([ra, dec, pa])
    east = np.array([-np.sin(alpha), np.cos(alpha), 0.0])
    north = np.array([-np.sin(delta) * np.cos(alpha), -np.sin(delta) * np.sin(alpha), np.cos(delta)])
    xi, eta = along * np.sin(angle) + across * np.cos(angle), along * np.cos(angle) - across * np.sin(angle)
    points = direction(ra, dec) + xi[:, None] * east + eta[:, None] * north
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def rim(ra, dec, a, b, pa, offset, count=720):
    """Points `offset` radians outside the true ellipse, along its normal."""
    t = (np.arange(count) + 0.3) * 2 * np.pi / count
    t = np.append(t, np.arctan2(np.tan(np.radians(a)) * np.sin(t), np.tan(np.radians(b)) * np.cos(t)))
    big, small = np.tan(np.radians([a, b]))
    points = on_sky(ra, dec, pa, big * np.cos(t), small * np.sin(t))
    centre = direction(ra, dec)
    major, minor = (np.cross(centre, np.cross(p, centre)) for p in on_sky(ra, dec, pa, *np.eye(2)))
    major, minor = major / np.linalg.norm(major), minor / np.linalg.norm(minor)
    normals = np.outer(np.cos(t) / big, major) + np.outer(np.sin(t) / small, minor) - centre
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.cos(offset) * points + np.sin(offset) * normals


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("width", "height", "pa"), [(1e-3, 4e-3, 30), (3, 1, -100), (170, 20, 0), (2, 2, 90)])
def test_a_box_is_a_rectangle_in_the_tangent_plane(place, width, height, pa):
    x, y = np.random.default_rng(1).uniform(-1.3, 1.3, (2, 2000))
    half_width, half_height = np.tan(np.radians([width, height]) / 2)
    points, box = on_sky(*place, pa, half_height * x, half_width * y), boxes(*place, width, height, pa, 360.0)
    assert np.array_equal(inside(box, points)[0], (abs(x) < 1) & (abs(y) < 1))
    assert not inside(box, -points).any()
    assert areas(box) == pytest.approx(4 * np.arcsin(np.sin(np.radians([width, height]) / 2).prod()), rel=1e-9)


@pytest.mark.parametrize("a", [1e-4, 0.02, 5.0, 60.0, 89.9])
@pytest.mark.parametrize("ratio", RATIOS)
def test_an_ellipse_is_within_a_thousandth_of_its_major_semi_axis(a, ratio):
    for k, place in enumerate(PLACES):
        b, pa, error = a * ratio, 50.0 * k, 1e-3 * np.radians(a)
        parts = ellipses(*place, a, b, pa, 360.0)
        assert not inside(parts, rim(*place, a, b, pa, error)).any()
        # An offset inward by more than the least radius of curvature would cross the ellipse's axis.
        t = np.random.default_rng(k).uniform(0, 2 * np.pi, 500)
        if np.tan(np.radians(b)) ** 2 / np.tan(np.radians(a)) > np.tan(error):
            assert (inside(parts, rim(*place, a, b, pa, -error)).sum(axis=0) == 1).all()
        radii = np.sqrt(np.random.default_rng(9).uniform(0, 0.9, 500)) * (1 if a < 80 else 0.1)
        within = on_sky(*place, pa, *(np.tan(np.radians([[a], [b]])) * radii * [np.cos(t), np.sin(t)]))
        assert (inside(parts, within).sum(axis=0) == 1).all()
        assert not inside(parts, -within).any()


@pytest.mark.parametrize("a", [1e-3, 1.0, 40.0])
@pytest.mark.parametrize("ratio", RATIOS)
def test_the_parts_of_an_ellipse_add_up_to_its_area(a, ratio):
    big, small = np.tan(np.radians([a, a * ratio]))

    def sector(t):  # the area per unit of eccentric anomaly
        secant = np.sqrt(1 + (big * np.cos(t)) ** 2 + (small * np.sin(t)) ** 2)
        return big * small / (secant * (1 + secant))

    expected = 4 * quad(sector, 0, np.pi / 2, epsabs=0)[0]
    found = areas(ellipses(10, 20, a, a * ratio, 30, 360.0)).sum()
    assert found == pytest.approx(expected, rel=2e-4 if ratio >= 0.2 else 2e-3, abs=0)


def test_ellipses_are_few_parts_and_a_round_one_is_a_circle():
    parts = ellipses([1, 2, 3, 4], 5, [1, 1, 0.3, 1], [1, 0.3, 1, 0], 20, 360.0)
    assert np.bincount(parts.ids).tolist() == [1, 7, 7, 1]
    assert np.array_equal(parts.continues_shape, np.diff(parts.ids, prepend=-1) == 0)
    assert parts.counts[0] == 1
    assert areas(parts)[[0, -1]] == pytest.approx([2 * np.pi * (1 - np.cos(np.radians(1))), 0], rel=1e-12)
    points = sky_points(3000, 1, (3, 5), 1.2)
    swapped = ellipses(3, 5, 1, 0.3, 110, 360.0)
    assert np.array_equal(inside(parts.take(parts.ids == 2), points).any(axis=0), inside(swapped, points).any(axis=0))


def test_no_shapes_and_shapes_of_no_size():
    assert len(ellipses([], [], [], [], [])) == len(boxes([], [], [], [], [])) == 0
    assert areas(boxes(1, 1, [0, 0.1], [0.1, 0])).tolist() == [0, 0]


def test_ellipses_of_any_size_and_ratio_can_be_drawn():
    rng = np.random.default_rng(2)
    a = np.append(10 ** rng.uniform(-14, 1.95, 3000), 90 - 10 ** rng.uniform(-9, 1.5, 3000))
    b = a * np.where(rng.random(6000) < 0.5, rng.random(6000), 10 ** rng.uniform(-14, 0, 6000))
    parts = ellipses(rng.uniform(0, 360, 6000), rng.uniform(-90, 90, 6000), a, b, 33, 360.0)
    found, (a, b) = np.bincount(parts.ids, areas(parts)), np.radians([a, b])
    assert np.bincount(parts.ids).max() <= 15
    # A needle ends in two knobs, no wider than the error that is allowed.
    assert (found <= 4.1 * a * b + 2 * np.pi * (1e-3 * a) ** 2 + 1e-12 * a).all()
