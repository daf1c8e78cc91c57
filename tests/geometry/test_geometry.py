import math

import numpy as np
import pytest

from manglecore.geometry.boundary.area import areas, areas_and_perimeters
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.boundary.edges import edges_of, traced_edges
from manglecore.geometry.boundary.many_caps import MANY_CAPS
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.boundary.prune import is_empty, pruned
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.algebra import resolve
from manglecore.resolve.layers import Layers
from tests.stress import hard_masks
from tests.support import oracle
from tests.support.hard_cases import as_polygons, at, disc, hard_case, outline, outside, point

X, Y, Z = np.array([[1.0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]])


def one(*caps):
    return as_polygons([(caps, 1.0)])


def resolved_area(polygon):
    return areas(resolve(Layers.of([(polygon, "override")]))).sum()


def tangles(count):
    """Polygons made of the caps of hard masks, some of them complemented."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        caps = np.concatenate([caps for _, polygons in hard_case(seed)[0] for caps, _ in polygons])
        caps = rng.permutation(caps)[: rng.integers(2, 8)]
        caps[1:, 3] *= rng.choice([-1, -1, 1], len(caps) - 1)
        yield caps


def clearance(caps, spot):
    """Return how far inside all the caps a point is, by the oracle."""
    spaces = [space for space in map(oracle.half_space, caps) if space[1] > -1]
    angles = (
        oracle.mp.acos(cosine) - oracle.mp.acos(min(oracle.dot(axis, oracle.unit(spot)), 1)) for axis, cosine in spaces
    )
    return float(min(angles, default=1))


CLOSED_FORMS = {
    "sky": ([], 4 * math.pi),
    "octant": ([X, Y, Z], math.pi / 2),
    "lune": ([X, Y], math.pi),
    "band": ([[0, 0, 1, 0.5], [0, 0, 1, -0.2]], 0.6 * math.pi),
    "sky less a speck": ([[0, 0, 1, -1e-20]], 4 * math.pi),
    "sky less two caps": ([[0, 0, 1, -0.25], [0, 0, 1, 1.5]], 2.5 * math.pi),
    "a cap twice": ([Z, [0, 0, -1, -1]], 2 * math.pi),
    "a cap and its complement": ([[0, 0, 1, 0.25], [0, 0, -1, 1.75]], 0.0),
    "eight planes through a point": ([[math.cos(k / 4), math.sin(k / 4), 0, 1] for k in range(8)], 2 * math.pi - 3.5),
}


@pytest.mark.parametrize(("caps", "area"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_kernels_and_oracle_meet_closed_forms(caps, area):
    assert areas(one(*caps))[0] == pytest.approx(area, abs=1e-14)
    assert oracle.area_and_perimeter(caps)[0] == pytest.approx(area, abs=1e-14)


def test_tangled_polygons_keep_the_area_bound():
    for caps in tangles(300):
        area, perimeter = oracle.area_and_perimeter(caps)
        assert abs(areas(one(*caps))[0] - area) <= 1e-14 * (area + perimeter) + 1e-24


def test_boundaries_close():
    edges, loops, _ = boundaries_of(as_polygons([(caps, 1) for caps in tangles(400)]))
    following = np.arange(1, len(edges.angles) + 1)
    following[loops[1:] - 1] = loops[:-1]
    assert len(loops) > 200
    np.testing.assert_array_equal(edges.ends, edges.starts[following])


def test_edges_run_with_the_polygon_on_their_left():
    edges = edges_of(one(X, Y, Z))
    np.testing.assert_allclose(np.cross(edges.starts, edges.ends), edges.caps[:, :3], atol=1e-15)
    np.testing.assert_allclose(edges.angles, math.pi / 2)


def test_midpoints_and_balls_of_tangled_polygons():
    polygons = as_polygons([(caps, 1) for caps in tangles(300)])
    (area, perimeter), points, balls, edges = (
        areas_and_perimeters(polygons),
        midpoints(polygons),
        bounding_balls(polygons),
        edges_of(polygons),
    )
    owners = np.repeat(np.arange(len(polygons)), np.diff(edges.offsets))
    assert (np.linalg.norm(edges.starts - balls[owners, :3], axis=1) <= balls[owners, 3]).all()
    wide = np.flatnonzero((area > 1e-13 * perimeter) & (perimeter > 1e-12))
    assert len(wide) > 100
    for row in wide:
        assert clearance(polygons.take([row]).caps, points[row]) > 0.2 * min(area[row] / perimeter[row], 1)
        assert np.linalg.norm(points[row] - balls[row, :3]) <= balls[row, 3]


def test_pruning_keeps_areas():
    polygons = as_polygons([(caps, 1) for caps in tangles(300)])
    (area, perimeter), lean = areas_and_perimeters(polygons), pruned(polygons)
    assert len(lean.caps) < 0.8 * len(polygons.caps)
    assert (np.abs(areas(lean) - area) <= 1e-14 * (area + perimeter)).all()


def test_pruning_keeps_a_cap_without_an_edge_that_shuts_out_a_far_part():
    pocket = [outside(disc(point(0.1, k * math.tau / 3), 0.09)) for k in range(3)]
    lean = pruned(one(disc(at(0, 0), 1.0), disc(at(0, 0), 0.06), *pocket))
    assert lean.counts.tolist() == [4]
    assert areas(lean)[0] < 2e-3


def test_caps_that_only_touch_hold_nothing():
    square = outline(at(0, 0), at(0.1, 0), at(0.1, 0.1), at(0, 0.1))
    polygons = as_polygons([([Z, outside(Z)], 1), ([X, Y, [-1, -1, 0, 1]], 1), (square, 1), ([], 1)])
    assert is_empty(polygons).tolist() == [True, True, False, False]


def test_a_giant_polygon_is_measured_in_tiles_to_the_same_result():
    rng = np.random.default_rng(2)
    holes = [outside(disc(at(x, y), 0.002)) for x, y in rng.uniform(-0.1, 0.1, (MANY_CAPS + 500, 2))]
    polygons = as_polygons([([X, Y], 1), ([disc(at(0, 0), 0.11), *holes], 1), ([Z], 1), (holes, 1), ([X, Y, Z], 1)])
    whole, cut = traced_edges(polygons, linked=False)[0], edges_of(polygons)
    turns = [np.add.reduceat(edges.angles * edges.caps[:, 3], edges.offsets[:-1]) for edges in (whole, cut)]
    np.testing.assert_allclose(*turns, rtol=1e-11)
    assert len(cut.angles) > len(whole.angles)
    np.testing.assert_allclose(areas(polygons), [resolved_area(polygons.take([row])) for row in range(5)], rtol=1e-13)


def test_the_cells_of_one_depth_tile_the_sky():
    cells = Polygons.concatenate([cell_polygon(cell) for cell in range(64, 128)])
    points = np.random.default_rng(0).normal(size=(2000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    inside = (1 - points @ cells.caps[:, :3].T < np.abs(cells.caps[:, 3])) == (cells.caps[:, 3] > 0)
    assert (np.logical_and.reduceat(inside, cells.offsets[:-1], axis=1).sum(axis=1) == 1).all()
    assert areas(cells).sum() == pytest.approx(4 * math.pi, rel=1e-14)


def test_touching_pairs_match_brute_force():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 400, 4))
    for balls in (a, b):
        balls[:, :3] /= np.linalg.norm(balls[:, :3], axis=1, keepdims=True)
        balls[:, 3] = 10 ** rng.uniform(-4, 0.4, len(balls))
    wanted = np.nonzero(np.linalg.norm(a[:, None, :3] - b[:, :3], axis=2) <= a[:, None, 3] + b[:, 3])
    np.testing.assert_array_equal(touching_pairs(a, b), wanted)


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_hard_masks(first):
    totals = [hard_masks.check(seed, points=20, single_pieces=4)[0] for seed in range(first, first + 50)]
    assert sum(total["points"] for total in totals) > 500
