"""A quadtree on the faces of a cube, whose leaves list the cap tests that are still open there.

A cell holds *tests*: pairs of a polygon's row and one of its caps, in the order of the rows. A polygon that has a cap
missing the cell is left out, and so is a cap that holds the whole cell. A polygon left with no cap covers the cell, and
has the one test `COVERS`. Every decision allows for rounding, so a leaf answers just as testing all the caps would.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Bytes, Floats, Int32s, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.prefetch import AHEAD, prefetch
from manglecore.geometry.caps import EMPTY_CM, WHOLE_CM, Cap, axis_of, cap_at
from manglecore.geometry.vectors import Vector, distance_squared, normalised

DEPTH = 30  # the smallest cells are 2e-9 rad wide, and their columns and rows fit an int32
COVERS = -1
# Added to a cell's radius. Finding a point's cell, testing a cap and judging a cell each err by under 2e-15 rad.
_MARGIN = 2e-14
_CROWD = 24  # tests: about what a level more of the tree costs to build and to walk
# Splitting copies every test, so it must help this share of them. That keeps the tree linear in the number of caps.
_USEFUL_SHARE = 0.2
# The first levels are also kept as a plain grid, of at most 6 x 4^8 entries, which stays in the processor's cache.
_GRID_DEPTH = 8
_EVERY_QUARTER = 0b1111

_Ball = tuple[Vector, float, float]  # a centre, and the sine and cosine of half the radius


class Quadtree(NamedTuple):
    links: Int32s  # per node, the first of its four children, or ~leaf. Nodes 0 to 5 are the faces
    grid: Int32s  # (face, column, row): the link of the cell at `grid_depth`, or of the leaf above it
    grid_depth: int
    offsets: Ints  # leaf i has `tests[offsets[i]:offsets[i + 1]]`
    tests: Int32s  # rows of polygon, cap


class _Level(NamedTuple):
    """The cells of one level that are to be split. Cell i has `sizes[i]` of the tests, from `starts[i]` on."""

    tests: Int32s
    starts: Ints
    sizes: Ints


def build_quadtree(caps: Floats, offsets: Ints, extra_levels: int, max_spread: int) -> Quadtree:
    """Split cells, level by level, while they are crowded with local caps, and then `extra_levels` more times.

    The caps are canonical. One is local while it is open in at most `max_spread` cells. Circles that coincide, meet in
    a point or run side by side cannot be parted by splitting, and this is what stops it.
    """
    tests = _all_tests(offsets)
    cells = np.array([(face, 0, 0) for face in range(6)], dtype=np.int32)
    starts, sizes = np.zeros(6, np.int64), np.full(6, len(tests))
    split, extras = np.ones(6, np.bool_), np.full(6, extra_levels)
    spread = np.full(len(caps) + 1, 6, np.int32)  # the last entry takes the tests that cover
    links, leaf_tests, leaf_sizes = [], [], []
    nodes = leaves = 0
    for level in range(DEPTH + 1):
        nodes += len(cells)
        links.append(np.where(split, nodes + 4 * (np.cumsum(split) - 1), -leaves - np.cumsum(~split)).astype(np.int32))
        leaf_sizes.append(sizes[~split])
        leaves += len(leaf_sizes[-1])
        leaf_tests.append(tests[np.repeat(~split, sizes)] if level else tests[:0].copy())
        if not split.any():
            break
        cells, parents = _children(cells[split]), _Level(tests, starts[split], sizes[split])
        verdicts, child_sizes = np.empty(parents.sizes.sum(), np.uint8), np.empty(len(cells), np.int64)
        _judge(caps, parents, cells, 0.5**level, verdicts, child_sizes)
        child_starts = offsets_from_counts(child_sizes)
        child_tests = np.empty((child_starts[-1], 2), np.int32)
        _hand_down(parents, verdicts, child_starts[:-1].copy(), child_tests, spread)
        tests, starts, sizes = child_tests, child_starts[:-1], child_sizes
        split, extras = np.zeros(len(cells), np.bool_), extras[split].repeat(4)
        if level + 1 < DEPTH:
            _choose_splits(tests, child_starts, spread, max_spread, extras, split)
    all_links = np.concatenate(links)
    grid_depth = min(_GRID_DEPTH, nodes.bit_length() // 2 + 1)
    leaf_offsets = offsets_from_counts(np.concatenate(leaf_sizes))
    return Quadtree(all_links, _grid(all_links, grid_depth), grid_depth, leaf_offsets, np.concatenate(leaf_tests))


def _all_tests(offsets: Ints) -> Int32s:
    counts = np.diff(offsets)
    sizes = np.maximum(counts, 1)
    tests = np.full((sizes.sum(), 2), COVERS, np.int32)
    tests[:, 0] = np.repeat(np.arange(len(counts), dtype=np.int32), sizes)
    tests[:, 1][np.repeat(counts > 0, sizes)] = np.arange(offsets[0], offsets[-1], dtype=np.int32)
    return tests


def _children(cells: Int32s) -> Int32s:
    """Return the four quarters of each cell (face, column, row). Quarter 2 a + b has column bit a and row bit b."""
    quarters = np.array([(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)], np.int32)
    return (cells[:, None] * np.array([1, 2, 2], np.int32) + quarters).reshape(-1, 3)


def _grid(links: Int32s, depth: int) -> Int32s:
    grid = links[:6].reshape(6, 1, 1)
    for _ in range(depth):
        grid = grid.repeat(2, axis=1).repeat(2, axis=2)
        face, column, row = np.nonzero(grid >= 0)
        grid[face, column, row] = links[grid[face, column, row] + 2 * (column & 1) + (row & 1)]
    return grid


@inner
def smallest_cell(point: Vector) -> tuple[int, int, int]:
    """Return the face, column and row at `DEPTH`. Even NaN gets a cell."""
    x, y, z = point
    on_x = (abs(x) >= abs(y)) & (abs(x) >= abs(z))
    on_y = abs(y) >= abs(z)
    normal = x if on_x else (y if on_y else z)
    u = y if on_x else (z if on_y else x)
    v = z if on_x else (x if on_y else y)
    face = (0 if on_x else (2 if on_y else 4)) + (normal < 0.0)
    half = 2.0 ** (DEPTH - 1)
    factor = half / abs(normal)
    return face, _clamped(u * factor + half), _clamped(v * factor + half)


@inner
def _clamped(place: float) -> int:
    place = place if place > 0.0 else 0.0
    return int(place if place < 2.0**DEPTH - 1.0 else 2.0**DEPTH - 1.0)


@inner
def _direction(face: int, u: float, v: float) -> Vector:
    normal = 1.0 - 2.0 * (face & 1)
    return normalised((normal, u, v) if face < 2 else ((v, normal, u) if face < 4 else (u, v, normal)))


@inner
def _ball(cells: Int32s, k: int, width: float) -> _Ball:
    """Return a ball that holds the kth cell. Its sides are great circles, so a corner is furthest from its centre."""
    face, u, v = cells[k, 0], cells[k, 1] * width - 1.0, cells[k, 2] * width - 1.0
    centre, square = _direction(face, u + 0.5 * width, v + 0.5 * width), 0.0
    for across, up in (0.0, 0.0), (0.0, width), (width, 0.0), (width, width):
        square = max(square, distance_squared(centre, _direction(face, u + across, v + up)))
    sine = 0.5 * math.sqrt(square) + _MARGIN
    return centre, sine, math.sqrt(1.0 - sine * sine)


@inner
def _against_ball(cap: Cap, sine: float, cosine: float, ball: _Ball) -> tuple[int, int]:
    """Say whether a ball lies beyond a circle, and whether within it, given the sine and cosine of half its radius."""
    centre, ball_sine, ball_cosine = ball
    # The chords of the sum and of the difference of the two radii. The sum is always below 180 degrees.
    far, near = 2.0 * (sine * ball_cosine + cosine * ball_sine), 2.0 * (sine * ball_cosine - cosine * ball_sine)
    square = distance_squared(centre, axis_of(cap))
    return int(square > far * far), int(square < near * abs(near))


@inner
def _against_quarters(cap: Cap, balls: tuple[_Ball, _Ball, _Ball, _Ball]) -> tuple[int, int]:
    """Say, with a bit for each quarter of a cell, which a cap surely misses and which it surely holds."""
    cm = cap[3]
    if cm == WHOLE_CM or cm == EMPTY_CM:
        return (0, _EVERY_QUARTER) if cm == WHOLE_CM else (_EVERY_QUARTER, 0)
    sine, cosine = math.sqrt(0.5 * abs(cm)), math.sqrt(1.0 - 0.5 * abs(cm))
    a, b = _against_ball(cap, sine, cosine, balls[0]), _against_ball(cap, sine, cosine, balls[1])
    c, d = _against_ball(cap, sine, cosine, balls[2]), _against_ball(cap, sine, cosine, balls[3])
    beyond, within = a[0] | b[0] << 1 | c[0] << 2 | d[0] << 3, a[1] | b[1] << 1 | c[1] << 2 | d[1] << 3
    return (beyond if cm > 0.0 else within), (within if cm > 0.0 else beyond)


@kernel
def _judge(caps: Floats, level: _Level, children: Int32s, width: float, verdicts: Bytes, child_sizes: Ints) -> None:
    """Give each test a verdict: bit q if it stays open in quarter q, bit q + 4 if it becomes `COVERS` there."""
    (tests, starts, sizes), done = level, 0
    for cell in range(len(starts)):
        k = 4 * cell
        balls = (
            _ball(children, k, width),
            _ball(children, k + 1, width),
            _ball(children, k + 2, width),
            _ball(children, k + 3, width),
        )
        start, stop = starts[cell], starts[cell] + sizes[cell]
        own_tests, own_verdicts = tests[start:stop], verdicts[done : done + sizes[cell]]
        done += sizes[cell]
        _judge_caps(caps, own_tests, balls, own_verdicts)
        counts = _judge_polygons(own_tests, own_verdicts)
        for q in range(4):
            child_sizes[k + q] = counts[q]


@inner
def _judge_caps(caps: Floats, tests: Int32s, balls: tuple[_Ball, _Ball, _Ball, _Ball], verdicts: Bytes) -> None:
    """Set the low bits to the quarters that a test's cap may cross, and the high ones to those missed so far.

    Neither this loop nor the next branches on a polygon's end, which the processor cannot foresee.
    """
    row = missed = -1
    for test in range(len(tests)):
        prefetch(caps, tests[min(test + AHEAD, len(tests) - 1), 1])
        cap = tests[test, 1]
        misses, holds = (0, _EVERY_QUARTER) if cap == COVERS else _against_quarters(cap_at(caps, cap), balls)
        row, missed = tests[test, 0], misses | (missed if tests[test, 0] == row else 0)
        verdicts[test] = missed << 4 | _EVERY_QUARTER & ~holds


@inner
def _judge_polygons(tests: Int32s, verdicts: Bytes) -> tuple[int, int, int, int]:
    """Turn those bits into verdicts, from each polygon's last test to its first. Count each quarter's tests."""
    row = missed = crossed = -1
    a = b = c = d = 0
    for test in range(len(tests) - 1, -1, -1):
        is_last, row = tests[test, 0] != row, tests[test, 0]
        is_first = (test == 0) | (tests[max(test - 1, 0), 0] != row)
        bits = int(np.int64(verdicts[test]))
        missed, crossing = (bits >> 4 if is_last else missed), bits & _EVERY_QUARTER
        crossed = crossing | (0 if is_last else crossed)
        kept, covered = crossing & ~missed, (_EVERY_QUARTER & ~(missed | crossed) if is_first else 0)
        verdicts[test] = kept | covered << 4
        given = kept | covered
        a, b, c, d = a + (given & 1), b + (given >> 1 & 1), c + (given >> 2 & 1), d + (given >> 3)
    return a, b, c, d


@kernel
def _hand_down(level: _Level, verdicts: Bytes, places: Ints, child_tests: Int32s, spread: Int32s) -> None:
    """Copy tests to the quarters that keep them, and count the cells in which each cap is open."""
    (tests, starts, sizes), done = level, 0
    for cell in range(len(starts)):
        for test in range(starts[cell], starts[cell] + sizes[cell]):
            prefetch(spread, tests[min(test + AHEAD, len(tests) - 1), 1])
            verdict = verdicts[done]
            done += 1
            spread[tests[test, 1]] -= 1
            kept = (verdict | verdict >> 4) & _EVERY_QUARTER
            while kept:
                lowest = kept & -kept
                q = (lowest >> 1) - (lowest >> 3)  # 1, 2, 4, 8 give 0, 1, 2, 3
                kept -= lowest
                cap = tests[test, 1] if verdict >> q & 1 else COVERS
                place = places[4 * cell + q]
                child_tests[place, 0], child_tests[place, 1] = tests[test, 0], cap
                places[4 * cell + q] = place + 1
                spread[cap] += 1


@kernel
def _choose_splits(tests: Int32s, offsets: Ints, spread: Int32s, max_spread: int, extras: Ints, split: Bools) -> None:
    for cell in range(len(split)):
        local = undecided = 0
        for test in range(offsets[cell], offsets[cell + 1]):
            undecided += tests[test, 1] != COVERS
            local += (tests[test, 1] != COVERS) & (spread[tests[test, 1]] <= max_spread)
        useful = _USEFUL_SHARE * (offsets[cell + 1] - offsets[cell])
        if local > max(_CROWD, useful):
            split[cell] = True
        elif extras[cell] > 0 and undecided > useful:
            split[cell] = True
            extras[cell] -= 1
