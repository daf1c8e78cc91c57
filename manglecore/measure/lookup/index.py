"""Find the polygons that hold each of many points.

The answers are exactly those of `caps.contains` on every cap. They rest on nothing else in the geometry.
Polygons may overlap, be empty, or have no bounds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats, Int32s, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.prefetch import AHEAD, prefetch
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.caps import POINT_CM, canonical_caps, cap_at, contains
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, vector_at
from manglecore.measure.lookup.cracks import close_cracks
from manglecore.measure.lookup.quadtree import COVERS, DEPTH, Quadtree, build_quadtree, smallest_cell
from manglecore.measure.trigonometry import sincos_degrees

_CHUNK = 1 << 15  # points per task: their vectors and leaves stay in the processor's cache
# A finer tree is quicker to ask and slower to build. Each has its extra levels and its greatest spread.
_REFINEMENTS = ((0, 32), (2, 64), (2, 256), (2, 1024))
_FEW_TESTS = 3  # a point that meets no more than this would gain nothing from a finer tree
_BUILDING_COST = 120  # a finer tree takes as long to build as this many tests of a point for each test in the tree
_LARGEST_TO_REFINE = 1 << 23  # tests; the next tree is up to six times as large
# Points are sorted by leaf if they are as many as the leaves, in larger tasks so that more of them share a leaf.
_SORTED_CHUNK = 1 << 18
_BATCH, _LANES = 64, 16  # the most points that are tested together, and what one turn of a vectorised loop takes
_SMALLEST_BATCH = 4
_LONGEST_BATCHED_LEAF = 200  # tests. In a longer leaf it is better to stop at each point's first holder
_SAMPLE = 256  # points from which the cost of a look-up is judged


class _Batch(NamedTuple):
    """Points of one leaf, and scratch for each."""

    x: Floats
    y: Floats
    z: Floats
    is_inside: Ints
    found: Ints


class PolygonIndex:
    """Look-ups in a list of polygons. Points are unit vectors of shape (n, 3); one with a NaN is in no polygon.

    The tree is built at the first look-up, and refined once the points asked would have repaid that. With
    `closes_cracks`, which is for a user's positions, `first` and `last` lose no point between polygons that meet.

    >>> northern_hemisphere = Polygons.of([[0.0, 0.0, 1.0, 1.0]], [0, 1])
    >>> PolygonIndex(northern_hemisphere).first_at(0.0, [10.0, -10.0]).tolist()
    [0, -1]
    """

    def __init__(self, polygons: Polygons, *, closes_cracks: bool = False) -> None:
        sizes = np.abs(polygons.caps[:, 3])
        already_canonical = ((sizes >= POINT_CM) & (sizes < 1.0)).all()
        self._caps = polygons.caps if already_canonical else canonical_caps(polygons.caps)
        self._offsets, self._closes_cracks = polygons.offsets, closes_cracks
        self._built: tuple[int, Quadtree] | None = None
        self._spent = 0.0  # tests that a finer tree might have saved

    def first(self, points: Floats, threads: int = 1) -> Ints:
        """Return the first row that holds each point, or -1."""
        return self._one_each((_vectors(points),), 1, threads)

    def last(self, points: Floats, threads: int = 1) -> Ints:
        """Return the last row that holds each point, or -1."""
        return self._one_each((_vectors(points),), -1, threads)

    def first_at(self, ra: ArrayLike, dec: ArrayLike, threads: int = 1) -> Ints:
        """Like `first`, for positions in degrees. The result has their broadcast shape."""
        return self._one_each_at(ra, dec, 1, threads)

    def last_at(self, ra: ArrayLike, dec: ArrayLike, threads: int = 1) -> Ints:
        """Like `last`, for positions in degrees. The result has their broadcast shape."""
        return self._one_each_at(ra, dec, -1, threads)

    def holders(self, points: Sequence[Floats], first: bool, threads: int = 1) -> Ints:
        """Like `first` or `last`, for points given as one array of vectors or as two flat ones of degrees."""
        return self._one_each(tuple(points), 1 if first else -1, threads)

    def all(self, points: Floats, threads: int = 1) -> tuple[Ints, Ints]:
        """Return offsets and rows: point i lies in `rows[offsets[i]:offsets[i + 1]]`, which ascend."""
        points = _vectors(points)
        tree = self._tree((points,))
        counts = np.empty(len(points), np.int64)

        def find(part: slice) -> Ints:
            leaves = _leaves(tree, points[part])
            arguments = self._caps, tree, points[part], leaves, counts[part]
            rows = np.empty(2 * len(leaves), np.int64)
            found = _list_holders(*arguments, rows)
            if found > len(rows):
                rows = np.empty(found, np.int64)
                _list_holders(*arguments, rows)
            return rows[:found]

        rows = np.concatenate([np.empty(0, np.int64), *ordered_map(find, chunks(len(points), _CHUNK), threads)])
        return offsets_from_counts(counts), rows

    def _tree(self, columns: tuple[Floats, ...]) -> Quadtree:
        """Return a tree that suits these points and those before them."""
        count = len(columns[0])
        sample = some_points(columns, slice(None, None, count // _SAMPLE + 1))
        refinement, tree = self._built or (0, build_quadtree(self._caps, self._offsets, *_REFINEMENTS[0]))
        while count and refinement + 1 < len(_REFINEMENTS) and len(tree.tests) < _LARGEST_TO_REFINE:
            leaves = ~_leaves(tree, sample)
            self._spent += count * np.mean(np.maximum(tree.offsets[leaves + 1] - tree.offsets[leaves] - _FEW_TESTS, 0))
            if self._spent <= _BUILDING_COST * (len(tree.tests) + _CHUNK):
                break
            refinement, self._spent = refinement + 1, 0.0
            tree = build_quadtree(self._caps, self._offsets, *_REFINEMENTS[refinement])
        self._built = refinement, tree
        return tree

    def _one_each_at(self, ra: ArrayLike, dec: ArrayLike, step: int, threads: int) -> Ints:
        shape = np.broadcast_shapes(np.shape(ra), np.shape(dec))
        columns = tuple(np.broadcast_to(np.asarray(angle), shape).reshape(-1) for angle in (ra, dec))
        return self._one_each(columns, step, threads).reshape(shape)

    def _one_each(self, columns: tuple[Floats, ...], step: int, threads: int) -> Ints:
        rows = np.empty(len(columns[0]), np.int64)
        tree = self._tree(columns)
        by_leaf = len(tree.offsets) <= min(len(rows), _SORTED_CHUNK // 2)

        def holders(points: Floats) -> Ints:
            found = np.empty(len(points), np.int64)
            _find_holders(self._caps, tree, points, _leaves(tree, points), step, found)
            return found

        def find(part: slice) -> None:
            points = some_points(columns, part)
            leaves = np.concatenate([_leaves(tree, points[cut]) for cut in chunks(len(points), _CHUNK)])
            (_find_holders_by_leaf if by_leaf else _find_holders)(self._caps, tree, points, leaves, step, rows[part])
            if self._closes_cracks:
                close_cracks(self._caps, tree, points, leaves, rows[part], holders)

        list(ordered_map(find, chunks(len(rows), _SORTED_CHUNK if by_leaf else _CHUNK), threads))
        return rows


def _vectors(points: Floats) -> Floats:
    points = np.require(points, np.float64, ["C", "W", "A"])
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"expected unit vectors of shape (n, 3), got {points.shape}")
    return points


def some_points(columns: tuple[Floats, ...], part: slice) -> Floats:
    """Return some of the points, which are given as one array of vectors or as two of degrees."""
    given = [np.require(column[part], np.float64, ["C", "W", "A"]) for column in columns]
    if len(given) == 1:
        return given[0]
    points = np.empty((len(given[0]), 3))
    _directions(given[0], given[1], points.reshape(-1))
    return points


def _leaves(tree: Quadtree, points: Floats) -> Int32s:
    scratch = np.empty((4, len(points)), np.int32)
    _descend(tree, points.reshape(-1), *scratch)
    return scratch[0]


@kernel
def _directions(ra: Floats, dec: Floats, coordinates: Floats) -> None:
    for i in range(len(ra)):
        sin_ra, cos_ra = sincos_degrees(ra[i])
        sin_dec, cos_dec = sincos_degrees(dec[i])
        coordinates[3 * i] = cos_dec * cos_ra
        coordinates[3 * i + 1] = cos_dec * sin_ra
        coordinates[3 * i + 2] = sin_dec


@kernel
def _descend(
    tree: Quadtree, coordinates: Floats, found: Int32s, columns: Int32s, rows: Int32s, pending: Int32s
) -> None:
    """Find each point's link to its leaf. All go down a level together, so that no branch depends on a point."""
    links, grid, grid_depth = tree.links, tree.grid.reshape(-1), tree.grid_depth
    shift = DEPTH - grid_depth
    for i in range(len(found)):
        face, column, row = smallest_cell((coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]))
        columns[i], rows[i] = column, row
        found[i] = (face << grid_depth | column >> shift) << grid_depth | row >> shift
    count = 0
    for i in range(len(found)):
        link = grid[found[i]]
        found[i], pending[count] = link, i
        count += link >= 0
    while count:
        shift -= 1
        before, count = count, 0
        for k in range(before):
            i = pending[k]
            link = links[found[i] + 2 * (columns[i] >> shift & 1) + (rows[i] >> shift & 1)]
            found[i], pending[count] = link, i
            count += link >= 0


@inner
def _look_ahead(caps: Floats, offsets: Ints, tests: Int32s, links: Int32s, i: int) -> None:
    """Fetch, for the points that come after the i-th, first where their tests are, then those, then their caps."""
    if i + 3 * AHEAD < len(links) and len(tests):
        prefetch(offsets, ~links[i + 3 * AHEAD])
        prefetch(tests, offsets[~links[i + 2 * AHEAD]])
        leaf = ~links[i + AHEAD]
        prefetch(caps, tests[min(offsets[leaf], len(tests) - 1), 1])
        prefetch(caps, tests[offsets[leaf + 1] - 1, 1])


@inner
def _next_holder(caps: Floats, tests: Int32s, test: int, stop: int, step: int, point: Vector) -> tuple[int, int]:
    """Go through a leaf's tests. Return the next row that passes all of its own, or -1, and where to go on."""
    if math.isnan(point[0] + point[1] + point[2]):
        return -1, stop
    while test != stop:
        row, inside = tests[test, 0], True
        while test != stop and tests[test, 0] == row:
            cap = tests[test, 1]
            inside &= cap == COVERS or contains(cap_at(caps, cap), point)
            test += step
        if inside:
            return row, test
    return -1, stop


@kernel
def _find_holders(caps: Floats, tree: Quadtree, points: Floats, links: Int32s, step: int, rows: Ints) -> None:
    """Find the first holder of each point, or with step -1 the last."""
    offsets, tests = tree.offsets, tree.tests
    for i in range(len(points)):
        _look_ahead(caps, offsets, tests, links, i)
        start, stop = offsets[~links[i]], offsets[~links[i] + 1]
        if step < 0:
            start, stop = stop - 1, start - 1
        rows[i] = _next_holder(caps, tests, start, stop, step, vector_at(points, i))[0]


@kernel
def _find_holders_by_leaf(caps: Floats, tree: Quadtree, points: Floats, links: Int32s, step: int, rows: Ints) -> None:
    """Do what `_find_holders` does, but sort the points by leaf, and make each test on many of them at once."""
    offsets, tests = tree.offsets, tree.tests
    order, ends = np.empty(len(links), np.int32), np.zeros(len(offsets), np.int32)
    _sort_by_leaf(links, order, ends)
    batch = _Batch(
        np.zeros(_BATCH), np.zeros(_BATCH), np.zeros(_BATCH), np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    )
    done = 0
    for leaf in range(len(offsets) - 1):
        start, stop = (offsets[leaf], offsets[leaf + 1]) if step > 0 else (offsets[leaf + 1] - 1, offsets[leaf] - 1)
        while done < ends[leaf]:
            count = min(ends[leaf] - done, _BATCH)
            for k in range(count):
                prefetch(points, order[min(done + k + AHEAD, len(order) - 1)])
                batch.x[k], batch.y[k], batch.z[k] = vector_at(points, order[done + k])
            if count >= _SMALLEST_BATCH and abs(stop - start) <= _LONGEST_BATCHED_LEAF:
                _test_batch(caps, tests, start, stop, step, batch, count)
            else:
                for k in range(count):
                    point = batch.x[k], batch.y[k], batch.z[k]
                    batch.found[k] = _next_holder(caps, tests, start, stop, step, point)[0]
            for k in range(count):
                rows[order[done + k]] = batch.found[k]
            done += count


@inner
def _sort_by_leaf(links: Int32s, order: Int32s, ends: Int32s) -> None:
    """List the points leaf by leaf, and set where each leaf's end. `ends` starts as zeros, one more than the leaves."""
    for link in links:
        ends[~link + 1] += 1
    for leaf in range(1, len(ends)):
        ends[leaf] += ends[leaf - 1]
    for i in range(len(links)):
        order[ends[~links[i]]] = i
        ends[~links[i]] += 1


@inner
def _test_batch(caps: Floats, tests: Int32s, start: int, stop: int, step: int, batch: _Batch, count: int) -> None:
    """Find the first holder of each point of a batch, by making every test, from the last. The loops are vectorised."""
    x, y, z, is_inside, found = batch
    count = -(-count // _LANES) * _LANES  # a loop's last few points would otherwise be tested one by one
    for k in range(count):
        found[k] = -1
    test = stop
    while test != start:
        row = tests[test - step, 0]
        for k in range(count):
            is_inside[k] = not math.isnan(x[k] + y[k] + z[k])
        while test != start and tests[test - step, 0] == row:
            test -= step
            if tests[test, 1] != COVERS:
                cap = cap_at(caps, tests[test, 1])
                for k in range(count):
                    is_inside[k] &= contains(cap, (x[k], y[k], z[k]))
        for k in range(count):
            found[k] = row if is_inside[k] else found[k]


@kernel
def _list_holders(caps: Floats, tree: Quadtree, points: Floats, links: Int32s, counts: Ints, rows: Ints) -> int:
    """Count each point's holders, list as many as fit in `rows`, and return how many there are."""
    offsets, tests, found = tree.offsets, tree.tests, 0
    for i in range(len(points)):
        _look_ahead(caps, offsets, tests, links, i)
        test, stop, before = offsets[~links[i]], offsets[~links[i] + 1], found
        while test != stop:
            row, test = _next_holder(caps, tests, test, stop, 1, vector_at(points, i))
            if row >= 0:
                if found < len(rows):
                    rows[found] = row
                found += 1
        counts[i] = found - before
    return found
