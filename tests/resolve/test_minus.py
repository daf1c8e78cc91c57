import numpy as np
import pytest

from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.keyed_balls import keyed_pairs
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import boxes, circles, ellipses, rectangles
from manglecore.resolve.minus import minus
from manglecore.verify.minus import check_minus
from tests.support.pointwise import direction, inside, polygons_of, sky_points, to_degrees


def scattered(count, seed, centre, radius=1.0):
    return to_degrees(sky_points(count, seed, centre, radius))


def exposures(centre, holes_each=8):
    """Six overlapping shapes, two of them in parts, with keys 0 to 4; and holes with keys 1 to 6."""
    rng, count = np.random.default_rng(5), 6 * holes_each
    shapes = Polygons.concatenate(
        [
            boxes(*scattered(4, 1, centre, 0.3), 1, 2, 20, 360.0),
            ellipses(*scattered(2, 2, centre, 0.3), 1, 0.4, 0, 360.0),
        ]
    )
    number = shapes.shapes - 1
    shapes = shapes.replace(ids=10 + number, weights=1.5 + number, lines=3 + number)
    size = np.sqrt(8 / holes_each)
    holes = Polygons.concatenate(
        [
            circles(*scattered(count, 3, centre), size * rng.uniform(0.01, 0.2, count), 360.0),
            boxes(*scattered(count, 4, centre), 0.03 * size, size * rng.uniform(0.1, 3, count), 75, 360.0),
            ellipses(*scattered(6, 5, centre), 0.2, 0.1, 10, 360.0),
        ]
    )
    return shapes, np.minimum(number, 4), holes, 1 + holes.shapes % 6


@pytest.mark.parametrize(("centre", "holes_each"), [((0, 0), 8), ((10, 90), 8), ((200, -50), 150)])
def test_each_shape_loses_only_the_holes_of_its_key(centre, holes_each):
    shapes, keys, holes, hole_keys = given = exposures(centre, holes_each)
    pieces, rows = minus(*given)
    points = sky_points(3000, 6, centre, 1.3)
    in_shapes, in_holes, in_pieces = (inside(polygons, points) for polygons in (shapes, holes, pieces))
    for shape in range(10, 16):
        own = shapes.ids == shape
        expected = in_shapes[own].any(axis=0) & ~in_holes[hole_keys == keys[own][0]].any(axis=0)
        assert np.array_equal(in_pieces[pieces.ids == shape].sum(axis=0), expected)
    for name in ("ids", "weights", "lines"):
        assert np.array_equal(getattr(pieces, name), getattr(shapes, name)[rows])
    assert np.array_equal(pieces.shapes, pieces.ids - 9)
    assert np.array_equal(pieces.take(rows == 0).caps, shapes.caps[:4])
    assert check_minus(*given, pieces, rows) is None


def test_round_holes_cut_nothing():
    box, holes = boxes(0, 0, 2, 2, 0, 360.0), circles([-0.5, 0, 0.5], 0, 0.1, 360.0)
    pieces, _ = minus(box, np.array([7]), holes, np.full(3, 7))
    assert pieces.counts.tolist() == [7]
    assert areas(pieces) == pytest.approx(areas(box) - areas(holes).sum(), rel=1e-13)


def test_a_shape_that_is_wholly_removed_has_no_pieces():
    shapes = Polygons.concatenate([rectangles([0, 0, 0], [2, 2, 300], 0, 1, 360.0), polygons_of([])])
    keys, hole_keys = np.array([0, 1, 2, 2, 3]), np.array([0, 0, 1, 2, 3])
    holes = rectangles([-1, 1, 0, 0, 0], [1, 3, 2, 180, 360], [-1, -1, 0, 0, 0], [2, 2, 1, 1, 90], 360.0)
    pieces, rows = minus(shapes, keys, holes, hole_keys)
    assert rows.tolist() == [3, 4]
    assert not pieces.continues_shape.any()
    assert areas(pieces) == pytest.approx([np.radians(120) * np.sin(np.radians(1)), 2 * np.pi])
    assert check_minus(shapes, keys, holes, hole_keys, pieces, rows) is None


def test_no_shapes_or_no_holes():
    none, some, key = polygons_of(), boxes(0, 0, 0.1, 0.1), np.array([0])
    for given, count in [
        ((none, key[:0], some, key), 0),
        ((some, key, none, key[:0]), 1),
        ((some, key, some, key + 1), 1),
    ]:
        pieces, rows = minus(*given)
        assert len(pieces) == len(rows) == count
        assert check_minus(*given, pieces, rows) is None


def test_the_check_finds_every_lost_piece_lost_hole_and_foreign_hole():
    shapes, keys, holes, hole_keys = given = exposures((30, 30), 3)
    pieces, rows = minus(*given)
    for lost in range(len(pieces)):
        kept = np.delete(np.arange(len(pieces)), lost)
        failure = check_minus(*given, pieces.take(kept), rows[kept])
        assert "missing" in failure.cause
        assert shapes.ids[failure.row] == pieces.ids[lost]
    twice = np.sort(np.append(np.arange(len(pieces)), 5))
    assert "overlap" in check_minus(*given, pieces.take(twice), rows[twice]).cause
    assert "weight" in check_minus(*given, pieces.replace(weights=1.0), rows).cause
    for hole in range(len(holes)):
        wrong = minus(shapes, keys, holes, np.where(np.arange(len(holes)) == hole, hole_keys - 1, hole_keys))
        changes = np.bincount(wrong[1], areas(wrong[0]), len(shapes)) - np.bincount(rows, areas(pieces), len(shapes))
        assert (check_minus(*given, *wrong) is not None) == (abs(changes).max() > 1e-15)


def test_the_check_finds_a_lost_streak_whose_ends_are_outside():
    box, streak, key = boxes(0, 0, 1, 1, 0, 360.0), boxes(0.1, 4, 1e-4, 10, 0, 360.0), np.array([0])
    failure = check_minus(box, key, streak, key, box, key)
    assert abs(failure.ra - 0.1) < 1e-4
    assert abs(failure.dec) <= 0.5


@pytest.mark.parametrize("kinds", [1, 3, 200])
def test_keyed_pairs_are_those_found_by_trying_all(kinds):
    rng = np.random.default_rng(kinds)
    a, b = (np.column_stack([sky_points(600, seed, (0, 0), 5), rng.uniform(-0.002, 0.01, 600)]) for seed in (1, 2))
    keys_a, keys_b = rng.integers(kinds, size=(2, 600)) ** 2 // 3
    touch = np.linalg.norm(a[:, None, :3] - b[:, :3], axis=2) <= a[:, 3:] + b[:, 3]
    expected = np.nonzero(touch & (keys_a[:, None] == keys_b) & (a[:, 3:] >= 0) & (b[:, 3] >= 0))
    assert np.array_equal(keyed_pairs(a, keys_a, b, keys_b), expected)


def test_the_check_finds_a_lost_island_between_holes():
    box, key = boxes(0, 0, 4, 4, 0, 360.0), np.array([0])
    turns = np.radians([10, 130, 250])
    holes = circles(np.cos(turns), np.sin(turns), 0.999, 360.0)
    pieces, _ = minus(box, key, Polygons.concatenate([holes, circles(0, 0, 0.1, 360.0)]), key.repeat(4))
    failure = check_minus(box, key, holes, key.repeat(3), pieces, key.repeat(len(pieces)))
    assert np.linalg.norm(direction(failure.ra, failure.dec) - direction(0, 0)) < np.radians(0.01)
