"""Polygons with balls about them, outside which no look-up need ask.

Here a ball is x, y, z and a radius in space, and its centre need not be on the sphere. A negative radius is empty.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import kernel
from manglecore.geometry.caps import canonical, cap_at, grown, put_cap
from manglecore.geometry.polygons import Polygons

# Rounding lets a cap hold points 2e-15 rad outside it, and so a sharp corner holds points far beyond its tip. A ball
# about caps that are grown by this many radians holds those too, and the points in cracks.
_GROWTH = 1e-13
_FLOAT32_ROOM = 2e-7  # more than the rounding of a centre and of a small radius to float32
_EMPTY = 0.0, 0.0, 1.0, -1.0
_POLYGON_BYTES = 82  # beside its caps
_DECIMALS = 7  # of a ball about other balls, which is stored as text


class Tile(NamedTuple):
    """Some of a mask's polygons."""

    polygons: Polygons
    areas: Floats
    balls: Floats
    rows: Ints  # in the whole mask

    @property
    def size(self) -> int:
        """Roughly the bytes that it takes."""
        return self.polygons.caps.nbytes + _POLYGON_BYTES * len(self.rows)

    def take(self, which: NDArray[Any]) -> "Tile":
        return Tile(self.polygons.take(which), self.areas[which], self.balls[which], self.rows[which])

    @classmethod
    def end_to_end(cls, tiles: Sequence["Tile"]) -> "Tile":
        """Join tiles whose rows follow one another."""
        if not tiles:
            return cls.joined([])
        polygons, *columns = zip(*tiles, strict=True)
        return cls(Polygons.concatenate(polygons), *map(np.concatenate, columns))

    @classmethod
    def joined(cls, tiles: Sequence["Tile"]) -> "Tile":
        """Return the polygons of several tiles in the order of their rows."""
        rows = np.concatenate([np.empty(0, np.int64), *(tile.rows for tile in tiles)])
        order = np.argsort(rows, kind="stable")

        def column(arrays: Any, *shape: int) -> Any:
            return np.concatenate([np.empty((0, *shape), np.int32), *arrays])[order]

        parts = [tile.polygons for tile in tiles]
        offsets = offsets_from_counts(column(part.counts for part in parts))
        caps, starts, done = np.empty((offsets[-1], 4)), np.empty(len(rows), np.int64), 0
        starts[order] = offsets[:-1]
        for part in parts:
            _place_caps(part.caps, part.offsets, starts[done : done + len(part)], caps)
            done += len(part)
        names = ("weights", "ids", "pixels")
        polygons = Polygons.of(caps, offsets, **{key: column(getattr(part, key) for part in parts) for key in names})
        areas, balls = column(tile.areas for tile in tiles), column((tile.balls for tile in tiles), 4)
        return cls(polygons, np.asarray(areas, np.float64), np.asarray(balls, np.float64), rows[order])


@kernel
def _place_caps(caps: Floats, offsets: Ints, starts: Ints, target: Floats) -> None:
    for row in range(len(starts)):
        for k in range(offsets[row + 1] - offsets[row]):
            put_cap(target, starts[row] + k, cap_at(caps, offsets[row] + k))


def holding_balls(polygons: Polygons) -> Floats:
    """Return a ball for each polygon that holds every point which a look-up may find in it. They fit in float32."""
    from manglecore.geometry.boundary.balls import bounding_balls  # it loads numba, which opening a mask does not need

    balls = bounding_balls(polygons.replace(caps=_grown_caps(polygons.caps)))
    balls[:, 3] = np.where(balls[:, 3] < 0.0, _EMPTY[3], (balls[:, 3] + _FLOAT32_ROOM) * (1.0 + _FLOAT32_ROOM))
    return balls.astype(np.float32).astype(np.float64)


@kernel
def _grown_caps(caps: Floats) -> Floats:
    result = np.empty_like(caps)
    for i in range(len(caps)):
        put_cap(result, i, grown(canonical(cap_at(caps, i)), _GROWTH))
    return result


def ball_around(balls: Floats) -> list[float]:
    """Return a ball that holds some others, in few digits."""
    balls = balls[balls[:, 3] >= 0.0]
    if not len(balls):
        return list(_EMPTY)
    centres, radii = balls[:, :3], balls[:, 3:]
    centre = np.round(0.5 * ((centres - radii).min(axis=0) + (centres + radii).max(axis=0)), _DECIMALS)
    radius = (np.sqrt(np.square(centres - centre).sum(axis=1)) + radii[:, 0]).max()
    return [*centre.tolist(), (math.ceil(radius * 10**_DECIMALS) + 1) / 10**_DECIMALS]
