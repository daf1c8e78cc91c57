"""The polygons of a large mask that a small one may meet, which are all that their intersection needs."""

from collections.abc import Callable

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.bounds import holding_balls
from manglecore.measure.lookup.point_tree import SortedPoints
from manglecore.storage.in_memory import InMemory

_LEAST_LARGE_CAPS, _LEAST_RATIO = 10_000, 4  # a tile's worth; and how many times the other's caps


def is_far_larger(caps: int, other_caps: int) -> bool:
    """Say whether a mask is worth cutting down to what meets another."""
    return caps > max(_LEAST_LARGE_CAPS, _LEAST_RATIO * other_caps)


def meeting(near: Callable[[Floats, Floats], InMemory], small: Polygons) -> Polygons:
    """Return the same polygons however the mask is stored, so that what is cut from them is the same too."""
    balls = holding_balls(small)
    balls = balls[balls[:, 3] >= 0.0]
    if not len(balls):
        return Polygons.concatenate([])
    part = near(balls[:, :3], balls[:, 3])
    return part.polygons.take(SortedPoints(balls[:, :3]).tree(slice(None), balls[:, 3]).touched(part.balls))
