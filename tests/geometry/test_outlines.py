"""Outlines are split exactly. The oracle draws each in a gnomonic plane, where great circles are straight."""

import itertools
import re

import numpy as np
import pytest
from matplotlib.path import Path
from scipy.spatial.transform import Rotation

from manglecore.geometry.boundary.area import areas, areas_and_perimeters
from manglecore.geometry.outlines.sides import MAX_WHOLE_EDGES, OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.shapes import circles, directions, rectangles
from tests.support.reading import cover, points_at, sky_points


def lifted(xy, turn=None):
    points = np.column_stack([xy, np.ones(len(xy))])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points if turn is None else points @ turn.T


def split(points):
    return split_outlines(points, np.array([0, len(points)]))


def fan_area(points):
    """Sum signed triangles from the north pole."""
    a, b = points, np.roll(points, -1, axis=0)
    return abs(2 * np.arctan2(np.cross(a, b - a)[:, 2], 1 + a[:, 2] + b[:, 2] + (a * b).sum(axis=1)).sum())


def polar(radii, angles):
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def star(count, rng):
    return polar(rng.uniform(0.05, 1, count), (np.arange(count) + rng.uniform(0, 0.9, count)) * 2 * np.pi / count)


def flower(count, rng):
    angles = np.arange(count) * 2 * np.pi / count
    return polar(0.7 + 0.3 * np.sin(7 * angles), angles)


def disc(count, rng):
    return polar(1.0, np.arange(count) * 2 * np.pi / count)


def spiral(count, rng):
    angles = np.linspace(1, 4 + count**0.5 / 2, count // 2)
    return np.vstack([polar(angles, angles), polar(angles + 1.5, angles)[::-1]]) / (angles[-1] + 1.5)


def comb(count, rng):
    teeth = count // 4
    x = np.repeat(np.arange(2 * teeth), 2) / teeth - 1
    return np.column_stack([x, np.r_[-1, np.tile([1, 1, -0.5, -0.5], teeth)[:-2], -1]])


def staircase(count, rng):
    x = np.repeat(np.linspace(-1, 1, count // 2 + 1), 2)[1:-1]
    return np.vstack([np.column_stack([x, np.repeat(rng.integers(0, 4, count // 2), 2) / 4]), [[1, -1], [-1, -1]]])


def untangled(count, rng):
    xy = rng.uniform(-1, 1, (min(count, 30), 2))
    while pair := first_crossing(xy):
        xy[pair[0] + 1 : pair[1] + 1] = xy[pair[0] + 1 : pair[1] + 1][::-1].copy()
    return xy


def first_crossing(xy):
    a, b = xy[:, None], np.roll(xy, -1, axis=0)[:, None]

    def side(p):
        return (b - a)[..., 0] * (p - a)[..., 1] - (b - a)[..., 1] * (p - a)[..., 0]

    parts = side(xy) * side(np.roll(xy, -1, axis=0)) < 0
    return next(map(tuple, np.argwhere(np.triu(parts & parts.T))), None)


FIGURES = [star, flower, disc, spiral, comb, staircase, untangled]


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("size", [1e-6, 1e-2, 1.0, 30.0])
def test_parts_tile_the_outline(figure, size):
    rng = np.random.default_rng(1)
    for count, is_turned in itertools.product([16, 60, 400], [False, True]):
        xy = figure(count, rng)[:: rng.choice([1, -1])]
        turn = Rotation.random(random_state=rng).as_matrix() if is_turned else None
        parts = split(lifted(size * xy, turn))
        probes = rng.uniform(-1.1, 1.1, (1000, 2))
        assert (cover(parts, lifted(size * probes, turn)) == Path(xy).contains_points(probes)).all()
        assert not cover(parts, -lifted(size * probes[:100], turn)).any()
        area, perimeter = areas_and_perimeters(parts)
        assert abs(area.sum() - fan_area(lifted(size * xy))) < 1e-14 * perimeter.sum()
        assert parts.counts.max() <= MAX_WHOLE_EDGES
        assert parts.continues_shape.tolist() == [False] + [True] * (len(parts) - 1)


@pytest.mark.parametrize("figure", [star, flower, disc, spiral, comb])
def test_a_hundred_thousand_vertices(figure):
    points = lifted(0.1 * figure(100_000, np.random.default_rng(2)))
    parts = split(points)
    area, perimeter = areas_and_perimeters(parts)
    assert area.sum() == pytest.approx(fan_area(points), rel=1e-10)
    assert len(parts) < len(points)
    if figure in (flower, disc):  # slivers from side to side would have thousands of times the outline's length
        assert perimeter.sum() < 60 * np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def test_every_path_on_a_small_grid_is_split_exactly_or_refused():
    """Grid points are often in line, equal, or on an edge. Scaled vectors keep that exactly."""
    rng, accepted = np.random.default_rng(3), 0
    for _ in range(1500):
        xy = rng.integers(-2, 3, (rng.integers(3, 9), 2)) / 2**30
        probes = rng.uniform(-2, 2, (200, 2)) / 2**30
        steps = np.diff(np.angle((xy[None, [*range(len(xy)), 0]] - probes[:, None]) @ [1, 1j]), axis=1)
        windings = np.rint(((steps + np.pi) % (2 * np.pi) - np.pi).sum(axis=1) / (2 * np.pi))
        try:
            parts = split(lifted(xy))
        except OutlineError:
            assert first_crossing(xy) or touches_itself(xy)
        else:
            assert (cover(parts, lifted(probes)) == np.abs(windings)).all()
            assert np.ptp(windings) <= 1
            accepted += 1
    assert accepted > 300


def touches_itself(xy):
    z = xy @ [1, 1j]
    products = (z[:, None] - z) * np.conj(z[:, None] - np.roll(z, -1))
    return ((products.imag == 0) & (products.real <= 0)).sum() > 2 * len(z)


@pytest.mark.parametrize("dec", [20, -20])
def test_a_wavy_ring_round_the_sky_means_its_smaller_side(dec):
    ra = np.arange(0, 360, 0.5)
    ring = points_at(ra, dec + 50 * np.sin(np.radians(3 * ra)))
    for points in (ring, ring[::-1]):
        parts = split(points)
        assert areas(parts).sum() == pytest.approx(fan_area(ring * [1, 1, np.sign(dec)]), rel=1e-13)
        assert cover(parts, points_at(0, [dec * 4.5, -dec * 4.5])).tolist() == [1, 0]


def test_a_strip_longer_than_half_the_sky():
    ra = np.arange(0, 301, 30)
    parts = split(np.vstack([points_at(ra, 0), points_at(ra[::-1], 10)]))
    assert cover(parts, points_at([10, 170, 290, 330, 100], [5, 5, 5, 5, -1])).tolist() == [1, 1, 1, 0, 0]


def test_the_equator_means_its_left_side():
    parts = split(directions([0, 90, 180, 270], 0, 360))
    points = sky_points(500)
    assert (cover(parts, points) == (points[:, 2] > 0)).all()


def test_a_keyhole_outline_has_a_hole():
    xy = np.array([(0, 0), (9, 0), (9, 9), (0, 9), (0, 0), (3, 3), (3, 6), (6, 6), (6, 3), (3, 3)]) / 100
    assert cover(split(lifted(xy)), lifted(np.array([(1, 2), (4, 5), (7, 8)]) / 100)).tolist() == [1, 0, 1]


def test_a_crossing_is_located():
    with pytest.raises(OutlineError, match="crosses itself at") as caught:
        split_outlines(points_at([0, 1, 0, 10, 20, 20, 10], [0, 0, 1, -5, 5, -5, 5]), np.array([0, 3, 7]))
    place = re.search(r"at \((.*?), (.*?)\)", str(caught.value)).groups()
    assert [float(angle) for angle in place] == pytest.approx([15, 0], abs=1e-9)
    assert caught.value.outline == 1


@pytest.mark.parametrize(
    "ra, dec, cause",
    [
        ([0, 5, 10, 10, 5, 0], [-5, 0, 3, -3, 0, 5], r"at the vertex \(5, 0\)"),
        ([0, 9, 5] * 2, [0, 0, 5] * 2, "goes round twice"),
        ([0, 180, 90], [0, 0, 50], "opposite points"),
    ],
)
def test_other_errors(ra, dec, cause):
    with pytest.raises(OutlineError, match=cause):
        split(directions(ra, dec, 360))


def test_abutting_outlines_share_their_circle_bit_for_bit():
    a, b, left, right = points_at([10.1, 10.7, 9.0, 12.0], [3.3, 4.9, 4.0, 4.0])
    first, second = split(np.array([a, b, left])), split(np.array([b, a, right]))
    assert (first.caps[0, :3] == -second.caps[0, :3]).all()


def test_abutting_rectangles_share_their_circles_bit_for_bit():
    caps = rectangles([350, 0, -349.5], [360, 10.5, -340], [-80, 12.3, 1], [12.3, 70, 2], 360).caps.reshape(3, 4, 4)
    for a, b in [(caps[0, 1], caps[1, 0]), (caps[1, 1], caps[2, 0]), (caps[0, 3], caps[1, 2])]:
        assert (a == b * [1, 1, 1, -1]).all()


def test_rectangles_hold_the_right_points():
    rng = np.random.default_rng(4)
    ra, dec = rng.uniform(0, 360, 2000), rng.uniform(-90, 90, 2000)
    for low, span in itertools.product([0, -30, 200.5], [0.5, 179, 180, 181, 359, 360]):
        south, north = np.sort(rng.choice([-90, -75, -10, 0, 40, 89, 90], 2, replace=False))
        parts = rectangles(low, low + span, south, north, 360)
        assert (cover(parts, points_at(ra, dec)) == (((ra - low) % 360 < span) & (dec > south) & (dec < north))).all()
        assert areas(parts).sum() == pytest.approx(np.radians(span) * np.ptp(np.sin(np.radians([south, north]))))


def test_circles_keep_their_precision_at_both_ends():
    tiny = 2.0**-20
    assert circles(0, 0, [tiny, tiny - 180], 360).caps[:, 3] == pytest.approx(
        np.radians(tiny) ** 2 / 2, rel=1e-14, abs=0
    )


@pytest.mark.parametrize("gap", [1e-13, 1e-15, 1e-20, 1e-100, 1e-158, 1e-200, 1e-320])
def test_two_lobes_that_all_but_touch(gap):
    def lobes(gap):
        return directions([0, 20, 20, 10, 10, 0, 240], [0, 0, 10, 10, 20, gap, 80], 360.0)

    parts = split(lobes(gap))
    np.testing.assert_allclose(np.linalg.norm(parts.caps[:, :3], axis=1), 1, rtol=1e-15)
    np.testing.assert_allclose(areas(parts).sum(), fan_area(lobes(0.0)), rtol=1e-13)
