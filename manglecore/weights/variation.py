"""Test whether a weight function is nearly constant over each piece, by asking it at a few more points."""

import contextlib
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.resolve.weigh import WeightFunction

_FAR = 0.2  # of the function's mean size. A gentle gradient across a field stays below it, and a step does not
_FAR_SHARE = 0.02  # of the mask's area. Below it, a step in a function only cuts across the corners of small pieces
_DRAWS = 256  # pieces asked again, chosen by area: a share of 2% of the area is then met five times
_TRIALS = 16  # points tried in the bounding circle of each


class Variation(NamedTuple):
    area: float  # of the pieces that were sampled
    far_area: float  # over which the function is `_FAR` from the value that its piece was given

    def warning(self, name: str) -> str | None:
        """Say what is wrong, if the function so named varies too much."""
        if self.far_area <= _FAR_SHARE * self.area:
            return None
        return (
            f"weight function {name} is far from constant over a piece: each piece gets one value, which is off by "
            f"over {_FAR:.0%} in about {self.far_area / self.area:.0%} of the area; add a layer whose edges follow the "
            "function, or give it as a map with `combine: multiply`"
        )


def variation(pieces: Polygons, function: WeightFunction, mode: str = "replace") -> Variation:
    """Estimate over how much of some pieces a function is far from its value at their interior points."""
    pieces = pieces if mode == "replace" else pieces.take(pieces.weights != 0)  # no factor changes a weight of 0
    running = np.cumsum(areas(pieces))
    if not len(pieces) or not running[-1] > 0:
        return Variation(0.0, 0.0)
    drawn = pieces.take(np.searchsorted(running, (np.arange(_DRAWS) + 0.5) / _DRAWS * running[-1]))
    points, draws = _points_inside(drawn)
    # The mask needs no value at these points, so a function that has none there does not stop the build.
    with contextlib.suppress(Exception, SystemExit), np.errstate(all="ignore"):
        ra, dec = np.degrees(angles(np.vstack([midpoints(drawn), points])))
        values = np.ma.filled(np.ma.asarray(function(ra, dec), np.float64), np.nan)
        given, found = values[:_DRAWS][draws], values[_DRAWS:]
        sizes = np.maximum(np.abs(given), np.abs(found))
        is_far = ~(np.abs(found - given) <= _FAR * np.mean(sizes[np.isfinite(sizes)].tolist() or 0.0))
        shares = np.bincount(draws, is_far, _DRAWS) / np.maximum(np.bincount(draws, minlength=_DRAWS), 1)
        return Variation(float(running[-1]), float(shares.mean() * running[-1]))
    return Variation(0.0, 0.0)


def _points_inside(polygons: Polygons) -> tuple[Floats, Ints]:
    """Return random points in polygons, and the row of each. A thin polygon may get none."""
    balls, rng = bounding_balls(polygons), np.random.default_rng(0)
    centres = balls[:, None, :3]
    sideways = np.cross(centres, rng.normal(size=(len(polygons), _TRIALS, 3)))
    sideways /= np.linalg.norm(sideways, axis=2, keepdims=True)
    drop = 0.5 * np.minimum(balls[:, 3, None, None], 2.0) ** 2 * rng.random((len(polygons), _TRIALS, 1))  # 1 - cos
    points = (1 - drop) * centres + np.sqrt(drop * (2 - drop)) * sideways

    owners = np.repeat(np.arange(len(polygons)), polygons.counts)
    axes, cm = polygons.caps[:, None, :3], polygons.caps[:, 3, None]
    is_outside_cap = (0.5 * ((points[owners] - axes) ** 2).sum(axis=2) < np.abs(cm)) == (cm < 0)
    misses = np.zeros(points.shape[:2], np.int64)
    np.add.at(misses, owners, is_outside_cap)
    return points[misses == 0], np.nonzero(misses == 0)[0]
