"""The polygons of a large mask that a small one may meet, which are all that their intersection needs."""

from collections.abc import Callable

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.bounds import holding_balls
from manglecore.measure.lookup.point_tree import SortedPoints
from manglecore.storage.in_memory import InMemory

# A mask is far larger than another if it has more caps than one tile holds, and over this many times the other's.
_LEAST_LARGE_CAPS, _LEAST_RATIO = 10_000, 4


def is_far_larger(caps: int, other_caps: int) -> bool:
    """Say whether a mask is worth cutting down to what meets another."""
    return caps > max(_LEAST_LARGE_CAPS, _LEAST_RATIO * other_caps)


def meeting(near: Callable[[Floats, Floats], InMemory], small: Polygons) -> Polygons:
    """Return the polygons of a large mask whose bounding balls touch those of `small`.

    `near` loads the large mask around some points. The result is the same whether that mask is in memory or in tiles,
    so the pieces that are cut from it are the same too.
    """
    balls = holding_balls(small)
    balls = balls[balls[:, 3] >= 0.0]
    if not len(balls):
        return Polygons.concatenate([])
    centres, reach = balls[:, :3], 2.0 * np.arcsin(np.minimum(0.5 * balls[:, 3], 1.0))  # a ball's radius is a chord
    part = near(centres, reach)
    return part.polygons.take(SortedPoints(centres).tree(slice(None), reach).touched(part.balls))
