"""Hold only those shapes of a large survey that are near the places asked about."""

from collections.abc import Callable, Collection, Iterable
from itertools import product

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.config.load import Config
from manglecore.formats.batch import Batch
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.stages.held_layers import HeldLayer, read_layers
from manglecore.stages.reading.shapes import with_pieces

HELD_WHOLE = 100_000  # polygons: so many are indexed in a moment, and the places are then not even looked at

_CUBES_PER_RADIUS = 64  # so that a cube is 0.9 degrees wide
_CUBES_PER_SIDE = 2 * _CUBES_PER_RADIUS + 5  # with room for rounding, and for the neighbours of the outermost
_STRIDES = _CUBES_PER_SIDE ** np.arange(3)
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3))) @ _STRIDES


class Vicinity:
    """The sky in those cubes of a grid through the sphere that hold some points."""

    def __init__(self, batches: Iterable[Floats]) -> None:
        self._is_held, self._is_near = np.zeros((2, _CUBES_PER_SIDE**3), np.bool_)
        for points in batches:
            self._is_held[_cubes(points[~np.isnan(points).any(axis=1)])] = True
        self._is_near[np.flatnonzero(self._is_held)[:, None] + _NEIGHBOURS] = True

    def holds(self, points: Floats) -> Bools:
        return self._is_held[_cubes(points)]

    def circles(self) -> Polygons:
        """Return circles that cover the vicinity."""
        cubes = np.flatnonzero(self._is_held)[:, None] // _STRIDES % _CUBES_PER_SIDE
        centres = cubes + 0.5 - (_CUBES_PER_RADIUS + 2)
        cm = np.full(len(cubes), 0.5 / _CUBES_PER_RADIUS**2)  # a radius of one side, which is over half the diagonal
        caps = np.column_stack([centres / np.linalg.norm(centres, axis=1, keepdims=True), cm])
        return Polygons.of(caps, np.arange(len(caps) + 1))

    def may_be_reached(self, polygons: Polygons) -> Bools:
        """Say which polygons may reach the vicinity. One narrower than a cube must have its centre in a neighbour."""
        balls = bounding_balls(polygons)
        return self._is_near[_cubes(balls[:, :3])] | (balls[:, 3] >= 1.0 / _CUBES_PER_RADIUS)


def _cubes(points: Floats) -> Ints:
    x, y, z = (points * _CUBES_PER_RADIUS + (_CUBES_PER_RADIUS + 2)).astype(np.int32).T
    return x + _CUBES_PER_SIDE * (y + _CUBES_PER_SIDE * z)


def read_layers_near(
    config: Config, wanted: Collection[int], places: Callable[[], Iterable[Floats]]
) -> tuple[dict[int, HeldLayer], Vicinity | None]:
    """Return some layers, and the vicinity in which they have all of their shapes, unless that is the whole sky.

    `places` yields batches of the unit vectors to be held. It is called once, and only for a large survey or map.
    """
    vicinity, seen = None, 0

    def keep(batch: Batch) -> Batch:
        nonlocal vicinity, seen
        seen += len(batch.polygons)
        if seen <= HELD_WHOLE:
            return batch
        vicinity = vicinity or Vicinity(places())
        rows = np.flatnonzero(vicinity.may_be_reached(batch.polygons))
        return with_pieces(batch, batch.polygons.take(rows), rows)

    def near() -> Polygons:
        nonlocal vicinity
        vicinity = vicinity or Vicinity(places())
        return vicinity.circles()

    return read_layers(config, wanted, keep, near), vicinity
