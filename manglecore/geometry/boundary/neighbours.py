"""Find the balls that touch a given one, in a tree of boxes."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.caps import axis_of, cap_at
from manglecore.geometry.vectors import distance_squared, vector_at

_LEAF = 8  # balls in the smallest box
_BITS = 19  # for each coordinate in the sort key, which leaves six for the size class
_OCTAVES = 3  # each size class holds radii from 1 to 2^3 times its least
_LEAST_RADIUS = 1e-9  # smaller balls share the last class


class BallTree(NamedTuple):
    """Balls sorted by size class, then along a space-filling curve. Box n holds boxes 2 n and 2 n + 1."""

    rows: Ints
    balls: Floats
    boxes: Floats  # least x, y, z, then greatest


@kernel
def _curve_keys(balls: Floats, coarse: bool, keys: Ints) -> None:
    for i in range(len(balls)):
        key = size_class = int(-math.log2(min(max(balls[i, 3], _LEAST_RADIUS), 1.0))) // _OCTAVES
        x, y, z = vector_at(balls, i)
        span = 0.499 * 2.0**_BITS  # takes -1 to 1 into the integers below 2^_BITS
        a, b, c = int((x + 1.0) * span), int((y + 1.0) * span), int((z + 1.0) * span)
        for bit in range(_BITS - 1, -1, -1):  # interleave the bits: Morton's curve
            key = key << 3 | (a >> bit & 1) << 2 | (b >> bit & 1) << 1 | (c >> bit & 1)
        ignored = 3 * max(_BITS - _OCTAVES * size_class - 1, 0) if coarse else 0
        keys[i] = key >> ignored << ignored


def curve_keys(balls: Floats, *, coarse: bool = False) -> Ints:
    """Order balls by size class, then along a space-filling curve: if `coarse`, only to the size of their class."""
    keys = np.empty(len(balls), np.int64)
    _curve_keys(balls, coarse, keys)
    return keys


@kernel
def _fit_boxes(balls: Floats, boxes: Floats) -> None:
    """Fit each leaf's box round its balls, and each other box round its two children."""
    leaves = len(boxes) // 2
    for node in range(len(boxes) - 1, 0, -1):
        for k in range(3):
            if node < leaves:
                low = min(boxes[2 * node, k], boxes[2 * node + 1, k])
                high = max(boxes[2 * node, k + 3], boxes[2 * node + 1, k + 3])
            else:
                low, high = math.inf, -math.inf
                for i in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, len(balls))):
                    low, high = min(low, balls[i, k] - balls[i, 3]), max(high, balls[i, k] + balls[i, 3])
            boxes[node, k], boxes[node, k + 3] = low, high


def ball_tree(balls: Floats, rows: Ints) -> BallTree:
    """Index the given rows of `balls`, but for the empty ones."""
    rows = rows[balls[rows, 3] >= 0.0]
    rows = rows[np.argsort(curve_keys(balls[rows]))]
    tree = BallTree(rows, balls[rows], np.empty((2 << (len(rows) // _LEAF).bit_length(), 6)))
    _fit_boxes(tree.balls, tree.boxes)
    return tree


@inner
def touching(tree: BallTree, ball: Ball, found: Ints, count: int) -> int:
    """Append to `found[:count]` the rows whose balls touch `ball`, and return the new count."""
    leaves, node = len(tree.boxes) // 2, 1 if ball[3] >= 0.0 else 0
    while node:
        gap = 0.0
        for k, x in enumerate(axis_of(ball)):
            gap += max(tree.boxes[node, k] - x, x - tree.boxes[node, k + 3], 0.0) ** 2
        if gap <= ball[3] ** 2:
            if node < leaves:
                node *= 2
                continue
            for i in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, len(tree.rows))):
                reach = ball[3] + tree.balls[i, 3]
                if distance_squared(axis_of(ball), vector_at(tree.balls, i)) <= reach**2:
                    if count == len(found):
                        raise BufferFull
                    found[count] = tree.rows[i]
                    count += 1
        # Go on to the next box: climb while this is a second child, then step to the sibling. Above the root is 0.
        while node & 1:
            node >>= 1
        if node > 0:
            node += 1
    return count


@kernel
def _list_pairs(tree: BallTree, balls: Floats, found: Ints, offsets: Ints) -> None:
    for i in range(len(balls)):
        offsets[i + 1] = touching(tree, cap_at(balls, i), found, offsets[i])


def touching_pairs(balls_a: Floats, balls_b: Floats) -> tuple[Ints, Ints]:
    """Return the rows of every pair of balls that touch, sorted by the first row and then by the second."""
    tree = ball_tree(balls_b, np.arange(len(balls_b)))

    def attempt(factor: int) -> tuple[Ints, Ints]:
        found = np.empty(16 * factor * (len(balls_a) + len(balls_b)), np.int64)
        offsets = np.zeros(len(balls_a) + 1, np.int64)
        _list_pairs(tree, balls_a, found, offsets)
        return np.repeat(np.arange(len(balls_a)), np.diff(offsets)), found[: offsets[-1]]

    rows_a, rows_b = retry_with_larger_buffers(attempt)
    # The first rows are in order already, so one sort of a combined key orders the second rows within each.
    return rows_a, np.sort(rows_a * len(balls_b) + rows_b) - rows_a * len(balls_b)
