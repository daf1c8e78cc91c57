"""A mask for DR, a portion at a time. DR is linear in the weight, so the portions' results add up."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.dr import CircleIntegrator

CAPS_PER_PORTION = 1 << 19  # a portion is closed when it has this many. Its integrator takes about a kilobyte for each


class PortionedMask:
    """Disjoint polygons, which `shards` yields afresh on each call. With `regions`, their ids are the regions."""

    def __init__(self, shards: Callable[[], Iterable[Polygons]], regions: int = 0, threads: int = 1) -> None:
        self._shards, self.regions, self._only_integrator = shards, regions, list[CircleIntegrator]()
        self.weighted_areas, self.absolute_area, least, most = np.zeros(regions or 1), 0.0, 0.0, 0.0
        for polygons in shards():
            weighted = polygons.weights * areas(polygons, threads)
            self.weighted_areas += np.bincount(polygons.ids, weighted, regions) if regions else math.fsum(weighted)
            self.absolute_area += np.abs(weighted).sum()
            least, most = polygons.weights.min(initial=least), polygons.weights.max(initial=most)
        self.weight_range = most - least

    def integrators(self) -> Iterator[CircleIntegrator]:
        """Yield an integrator for each portion. If there is only one, it is kept for the next call."""
        if self._only_integrator:
            yield from self._only_integrator
            return
        waiting, caps, is_whole = list[Polygons](), 0, True
        for polygons in self._shards():
            if caps >= CAPS_PER_PORTION:
                yield self._integrator(waiting)
                waiting, caps, is_whole = [], 0, False
            waiting.append(polygons)
            caps += len(polygons.caps)
        last = self._integrator(waiting)
        self._only_integrator = [last] if is_whole else []
        yield last

    def _integrator(self, shards: list[Polygons]) -> CircleIntegrator:
        polygons = Polygons.concatenate(shards)
        return CircleIntegrator(polygons, polygons.ids, self.regions) if self.regions else CircleIntegrator(polygons)

    def labels_at(self, vectors: Floats) -> Ints:
        """Return the region of each point, or 0 if there are none. Outside the mask it is one more than the last."""
        labels = np.full(len(vectors), self.regions or 1)
        for integrator in self.integrators():
            labels = np.minimum(labels, integrator.look_up(vectors)[1])
        return labels
