"""The mask that is being drawn, which may be held a part at a time.

The covered fraction of a pixel is a sum over disjoint parts. What is computed for a part can be cached, so that after
an update only the parts that changed are drawn again.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Arrays, Floats
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.report import views
from manglecore.report.raster import View, coverage, gaps_to, screen_height

PartCache = Callable[[str, Callable[[], Arrays]], Arrays]  # returns the arrays stored under a name, or computes them

_MOST_WEIGHTS = 20_000  # in one part's histogram; beyond that, neighbouring weights are pooled
_GRID_STEPS = 200  # across a part; of the points that show its extent, one is kept in each cell of this grid


class Part(NamedTuple):
    """One of a mask's disjoint parts, such as a shard."""

    load: Callable[[], tuple[Polygons, Floats]]  # gives polygons and their areas
    cache: PartCache = lambda name, make: make()


class MaskToDraw:
    """Disjoint parts of a mask, and what is needed to choose its views and colours."""

    def __init__(self, parts: Sequence[Part], threads: int = 1) -> None:
        self._parts, self._threads = parts, threads
        self._loaded = functools.lru_cache(1)(self._load)
        summaries = [part.cache("summary", functools.partial(self._summary, k)) for k, part in enumerate(parts)]
        self._cap_counts = [int(each["caps"]) for each in summaries]
        self.points = np.concatenate([np.empty((0, 3)), *(each["points"] for each in summaries)])  # to choose views by
        weights, areas = (np.concatenate([[], *(each[name] for each in summaries)]) for name in ("weights", "areas"))
        self.weights, self.areas = _histogram(weights, areas)  # each distinct weight, and the area that has it

    @classmethod
    def of(cls, polygons: Polygons, areas: Floats | None = None, threads: int = 1) -> "MaskToDraw":
        return cls([Part(lambda: (polygons, np.zeros(len(polygons)) if areas is None else areas))], threads)

    def cover(self, view: View, width: int) -> tuple[Floats, Floats]:
        """Return the covered fraction of each pixel of a view, and that times the weight there."""
        sums = np.zeros((2, screen_height(view, width), width))
        name = "view-" + hashlib.sha256(repr((view, width)).encode()).hexdigest()[:16]
        for k, part in enumerate(self._parts):
            drawn = part.cache(name, functools.partial(self._draw, k, view, width))
            row, column, rows, columns = drawn["rectangle"]
            values = np.repeat(drawn["values"], drawn["repeats"], axis=1)
            sums[:, row : row + rows, column : column + columns] += values.reshape(2, rows, columns)
        return sums[0], sums[1]

    def close_ups(self, sizes: list[float]) -> list[View]:
        """Return views of falling size, in the part that has most detail."""
        if not self._parts:
            return []
        polygons, _, balls = self._loaded(int(np.argmax(self._cap_counts)))
        return views.close_ups(polygons, balls, sizes)

    def _load(self, k: int) -> tuple[Polygons, Floats, Floats]:
        """Return a part's polygons, their areas and their bounding balls."""
        polygons, areas = self._parts[k].load()
        return polygons, areas, self._parts[k].cache("balls", lambda: {"balls": bounding_balls(polygons)})["balls"]

    def _summary(self, k: int) -> Arrays:
        """Return points that show a part's extent, the histogram of its weights, and its number of caps."""
        polygons, areas, balls = self._loaded(k)
        points, (weights, areas) = views.footprint_points(polygons, balls), _histogram(polygons.weights, areas)
        if len(self._parts) > 1:
            points, (weights, areas) = _thinned(points), _pooled(weights, areas)
        return {"points": points, "weights": weights, "areas": areas, "caps": np.array(len(polygons.caps))}

    def _draw(self, k: int, view: View, width: int) -> Arrays:
        """Return the rectangle of pixels that a part covers, and the two sums of `cover` in it, run-length encoded."""
        balls = self._parts[k].cache("balls", lambda: {"balls": self._loaded(k)[2]})["balls"]
        sums = np.zeros((2, 0, 0))
        if any((gaps_to(balls, axis)[0] <= radius).any() for axis, radius, _ in view.windows()):
            sums = np.array(coverage(self._loaded(k)[0], balls, view, width, self._threads))
        covered = np.abs(sums[0]) > views.EMPTY_PIXEL
        rows, columns = (np.flatnonzero(covered.any(axis=axis)) for axis in (1, 0))
        top, left = (rows[0], columns[0]) if len(rows) else (0, 0)
        kept = sums[:, top : rows.max(initial=-1) + 1, left : columns.max(initial=-1) + 1]
        return {"rectangle": np.array([top, left, *kept.shape[1:]]), **_run_lengths(kept.reshape(2, -1))}


def _run_lengths(values: Floats) -> Arrays:
    """Store once each run of equal columns. Along a row of pixels the sums change only where an edge passes."""
    is_new = np.ones(values.shape[1], np.bool_)
    is_new[1:] = (values[:, 1:] != values[:, :-1]).any(axis=0)
    starts = np.flatnonzero(is_new)
    return {"values": values[:, starts], "repeats": np.diff(starts, append=values.shape[1]).astype(np.int32)}


def _histogram(weights: Floats, areas: Floats) -> tuple[Floats, Floats]:
    levels, which = np.unique(weights, return_inverse=True)
    return levels, np.bincount(which, areas, len(levels)).astype(np.float64)


def _pooled(weights: Floats, areas: Floats) -> tuple[Floats, Floats]:
    """Shorten a histogram, keeping its mean and both its ends."""
    if len(weights) <= _MOST_WEIGHTS:
        return weights, areas
    starts = np.concatenate([[0], np.linspace(1, len(weights) - 1, _MOST_WEIGHTS).astype(np.int64)])
    pooled = np.add.reduceat(areas, starts)
    return np.add.reduceat(weights * areas, starts) / pooled, pooled


def _thinned(points: Floats) -> Floats:
    """Keep one of the points in each cell of a grid."""
    step = np.ptp(points, axis=0).max() / _GRID_STEPS if len(points) else 0.0
    if not step > 0.0:
        return points[:1]
    steps = np.floor((points - points.min(axis=0)) / step) @ (_GRID_STEPS + 1.0) ** np.arange(3)
    return points[np.unique(steps, return_index=True)[1]]
