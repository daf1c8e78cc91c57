import math

import mpmath as mp
import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.formats.reader import read
from manglecore.measure.correlation import dr as dr_module
from manglecore.measure.correlation.dr import dr
from manglecore.measure.correlation.dr_sample import dr_bins
from tests.support.closed_forms import arc_in_cap, lens
from tests.support.skies import ARCSEC, box, cap, direction, holders, polygons_of, scattered

OCTANT = polygons_of([[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]])
PATCHWORK = polygons_of(
    [*box(350, 20, -10, 10), cap(5, 0, -3), cap(20, 10, -4)],
    box(20, 40, -10, 5),
    [cap(5, 0, 2)],
    [cap(100, 80, 30), cap(0, 90, -5)],
    [cap(190, -5, 50)],
    weights=[1, 0.5, 3, -0.75, 0.25],
)


def points_at(*positions):
    return direction(*np.transpose(positions))


def sampled(polygons, centre, theta, count=200_000):
    east = np.cross([0.3, -0.5, 0.8], centre)
    east /= np.linalg.norm(east)
    turn = (np.arange(count)[:, None] + 0.5) * math.tau / count
    circle = np.cos(theta) * centre + np.sin(theta) * (np.cos(turn) * east + np.sin(turn) * np.cross(centre, east))
    return math.tau * (holders(polygons, circle) @ polygons.weights).mean()


def test_matches_drangle(conformance):
    polygons, _ = read(conformance / "outputs/in_mask.txt")
    table = np.loadtxt(conformance / "outputs/drangle.txt", skiprows=2, max_rows=5)
    summary = np.loadtxt(conformance / "outputs/drangle_summary.txt", skiprows=1)
    values = dr(polygons, direction(table[:, 0], table[:, 1]), np.radians(summary[:, 0]))
    np.testing.assert_allclose(values, table[:, 2:], rtol=0, atol=1e-12)
    np.testing.assert_allclose(values.mean(axis=0), summary[:, 1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("radius", [ARCSEC, 0.1, 30, 90, 140])
def test_cap_matches_the_closed_forms(radius):
    rng = np.random.default_rng(1)
    polygons = polygons_of([cap(70, 0, radius)], weights=0.5)
    offsets = np.append(rng.uniform(0, min(3 * radius, 180), 6), [0, radius, 180])
    theta = np.radians(np.sort(rng.uniform(0, min(4 * radius, 180), 12)))
    noise = 1e-12 + 2e-14 / theta[0]  # positions are rounded to 1e-16
    with mp.workdps(40):
        rho, total = mp.radians(radius), 2 * mp.pi * (1 - mp.cos(mp.radians(radius)))
        for offset in offsets:
            centre, distance = points_at((70 + offset, 0)), mp.radians(offset)
            angles = [float(arc_in_cap(mp.mpf(t), distance, rho)) / 2 for t in theta]
            discs = [float(lens(mp.mpf(t), rho, distance) / total) for t in theta]
            np.testing.assert_allclose(dr(polygons, centre, theta)[0], angles, rtol=0, atol=noise)
            np.testing.assert_allclose(dr_bins(polygons, centre, theta)[0], np.diff(discs), rtol=0, atol=noise)


def test_matches_sampling_on_edges_vertices_axes_and_their_antipodes():
    centres = points_at((5, 0), (20, 0), (20, -10), (20, 5), (8, 0), (0, 90), (200, 10), (200, 0), (11, 7), (280, -80))
    theta = np.radians([10, 0.5, 2.5, 15, 45, 90.5, 135, 175, 179.9])
    expected = [[sampled(PATCHWORK, centre, t, 40_000) for t in theta] for centre in centres]
    np.testing.assert_allclose(dr(PATCHWORK, centres, theta), expected, atol=1e-3)


@pytest.mark.parametrize("theta", [1e-6, 0.01, math.pi / 4])
def test_centre_on_a_vertex_or_an_edge(theta):
    vertices, sides = points_at((0, 0), (90, 0), (0, 90)), points_at((45, 0), (0, 45), (90, 45))
    for sign, radius in (1, theta), (-1, math.pi - theta):
        np.testing.assert_allclose(dr(OCTANT, sign * vertices, [radius]), math.pi / 2, rtol=0, atol=1e-14 / theta)
        np.testing.assert_allclose(dr(OCTANT, sign * sides, [radius]), math.pi, rtol=0, atol=1e-14 / theta)


def test_a_circle_along_an_edge_gets_the_mean_of_both_sides():
    theta = np.radians([10 - 1e-9, 10, 10 + 1e-9])
    values = dr(polygons_of([cap(33, 44, 10)]), points_at((33, 44)), theta)
    np.testing.assert_allclose(values, [[math.tau, math.pi, 0]], atol=1e-12)
    np.testing.assert_allclose(dr(OCTANT, points_at((0, 90)), [math.pi / 2]), math.pi / 4, atol=1e-12)


def test_radii_of_0_and_180_degrees_are_points():
    values = dr(PATCHWORK, points_at((5, 0), (8, 0.1), (60, -60)), np.radians([0, 180]))
    np.testing.assert_allclose(values / math.tau, [[3, 0.25], [1, 0.25], [0, 0]])


def test_an_anchor_through_a_vertex_is_replaced():
    anchor = 1e-3 * (1 + 0.01 * dr_module.GOLDEN)
    centres = direction(np.degrees(anchor) + np.arange(-20, 21) * 1e-14, 0)
    np.testing.assert_allclose(dr(OCTANT, centres, [1e-3]), math.pi, atol=1e-12)


def test_bins_are_the_integral_of_dr_and_sum_to_one():
    rng = np.random.default_rng(2)
    centres = np.vstack([scattered(rng, 5, 15, 0, 25), points_at((20, 5), (200, -5))])
    weights, edges = rng.uniform(0, 2, 7), np.radians([0, 1, 7, 30, 100, 170, 180])
    fractions, _ = dr_bins(PATCHWORK, centres, edges, weights)
    steps = (np.arange(20_000) + 0.5) / 20_000
    integrals = []
    for low, width in zip(edges, np.diff(edges), strict=False):
        theta = low + width * steps
        integrals.append(width * (weights @ dr(PATCHWORK, centres, theta) * np.sin(theta)).mean())
    np.testing.assert_allclose(fractions, integrals / np.sum(integrals), rtol=1e-5)
    assert fractions.sum() == pytest.approx(1, abs=1e-14)


def test_threads_and_radii_per_point_change_nothing():
    rng = np.random.default_rng(3)
    centres, theta = scattered(rng, 700), rng.uniform(0, math.pi, (700, 3))
    values = dr(PATCHWORK, centres, theta)
    np.testing.assert_array_equal(values, dr(PATCHWORK, centres, theta, threads=2))
    np.testing.assert_array_equal(values[400], dr(PATCHWORK, centres[400:401], theta[400])[0])


def test_masks_without_edges_and_empty_requests():
    centres = points_at((1, 2))
    np.testing.assert_allclose(dr(polygons_of([], weights=2), centres, [0, 1, math.pi]), 2 * math.tau)
    assert not dr(polygons_of(), centres, [0, 1]).any()
    assert dr(OCTANT, centres, []).shape == (1, 0)
    assert dr(OCTANT, centres[:0], [1]).shape == (0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: dr(OCTANT, p, [-0.1]), "from 0 to 180"),
        (lambda p: dr(OCTANT, p, [np.nan]), "from 0 to 180"),
        (lambda p: dr(OCTANT, p * np.nan, [1]), "not finite"),
        (lambda p: dr_bins(OCTANT, p, [0.2, 0.1]), "each above the last"),
        (lambda p: dr_bins(OCTANT, p, [0.1, 0.2], [1, 2]), "1 data points but 2 weights"),
        (lambda p: dr_bins(OCTANT, p[:0], [0.1, 0.2]), "no data points"),
        (lambda p: dr_bins(polygons_of(), p, [0.1, 0.2]), "weighted area is 0"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(MangleError, match=message):
        call(points_at((1, 2)))
