"""Find the points that have fallen between the polygons of a mask.

Where several polygons meet at a corner, their circles miss each other by a rounding, and the corner itself may be in
none of them. No measured position is ever there, but the centre of a HEALPix pixel or a round number of degrees may be.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints
from manglecore._runtime.jit import kernel
from manglecore.geometry.caps import axis_of, cap_at
from manglecore.geometry.vectors import combine, cross, distance_squared, perpendicular, put_vector, vector_at
from manglecore.measure.lookup.quadtree import COVERS, Quadtree

# In radians: more than the width of a crack, and less than the margin within which an answer may be either side's.
_STEP = 7e-15
_NEIGHBOURS = 5
_FIRST_BEARING = 0.4  # radians; any angle that edges are not drawn at


def close_cracks(
    caps: Floats, tree: Quadtree, points: Floats, links: Int32s, rows: Ints, find: Callable[[Floats], Ints]
) -> None:
    """Give each point that is in no polygon, but has polygons a step away on every side, the row of one of them."""
    suspects = np.empty(len(rows), np.int64)
    suspects = suspects[: _on_a_circle(caps, tree, points, links, rows, suspects)]
    if len(suspects):
        is_in_crack, (holders,) = neighbour_in_crack(points[suspects], lambda around: [find(around)])
        rows[suspects[is_in_crack]] = holders


def neighbour_in_crack(
    points: Floats, find: Callable[[Floats], list[NDArray[Any]]]
) -> tuple[Bools, list[NDArray[Any]]]:
    """Say which points have polygons a step away on every side, and return for those what `find` says of one side.

    `find` returns the row that holds each point, or -1, and then any other columns.
    """
    columns = [column.reshape(-1, _NEIGHBOURS) for column in find(_surrounding(points))]
    is_in_crack = np.all(columns[0] >= 0, axis=1)
    return is_in_crack, [column[is_in_crack, 0] for column in columns]


@kernel
def _on_a_circle(caps: Floats, tree: Quadtree, points: Floats, links: Int32s, rows: Ints, found: Ints) -> int:
    """List the points without a row that are within a step of some circle, and return how many there are."""
    offsets, tests, count = tree.offsets, tree.tests, 0
    for i in range(len(rows)):
        if rows[i] >= 0:
            continue
        is_near = False
        for test in range(offsets[~links[i]], offsets[~links[i] + 1]):
            if tests[test, 1] != COVERS:
                cap = cap_at(caps, tests[test, 1])
                # Half the squared chord changes by the chord times the step, or less.
                excess = 0.5 * distance_squared(vector_at(points, i), axis_of(cap)) - abs(cap[3])
                is_near |= excess * excess <= 2.0 * abs(cap[3]) * _STEP**2
        found[count] = i
        count += is_near
    return count


@kernel
def _surrounding(points: Floats) -> Floats:
    around = np.empty((_NEIGHBOURS * len(points), 3))
    for i in range(len(around)):
        point, bearing = (
            vector_at(points, i // _NEIGHBOURS),
            _FIRST_BEARING + math.tau * (i % _NEIGHBOURS) / _NEIGHBOURS,
        )
        across = perpendicular(point)
        heading = combine(math.cos(bearing), across, math.sin(bearing), cross(point, across))
        put_vector(around, i, combine(1.0, point, _STEP, heading))
    return around
