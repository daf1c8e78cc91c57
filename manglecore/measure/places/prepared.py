"""What questions about places need of a mask. Each thing is built when first needed, and kept for the next question."""

from functools import cached_property

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.area_tree import AreaTree
from manglecore.measure.correlation.dr import CircleIntegrator
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.measure.places.border import border_tree


class PreparedMask:
    """Disjoint polygons, seen with their own weights or with weight 1 wherever theirs is not 0."""

    def __init__(self, polygons: Polygons, index: PolygonIndex | None = None) -> None:
        self._weighted, self._unweighted = polygons, polygons.replace(weights=polygons.weights != 0.0)
        self._has_weights = not np.array_equal(polygons.weights, self._unweighted.weights)
        self._index = index or PolygonIndex(polygons, closes_cracks=True)
        self._integrators: dict[bool, CircleIntegrator] = {}

    def polygons_for(self, weighted: bool) -> Polygons:
        return self._weighted if weighted else self._unweighted

    def weights_at(self, points: Floats, weighted: bool) -> Floats:
        rows, weights = self._index.last(points), np.zeros(len(points))
        weights[rows >= 0] = self.polygons_for(weighted).weights[rows[rows >= 0]]
        return weights

    def integrator(self, weighted: bool) -> CircleIntegrator:
        weighted = bool(weighted) and self._has_weights
        if weighted not in self._integrators:
            self._integrators[weighted] = CircleIntegrator(self.polygons_for(weighted), index=self._index)
        return self._integrators[weighted]

    @cached_property
    def border(self) -> AreaTree:
        return border_tree(self._unweighted, self._index)

    @cached_property
    def balls(self) -> Floats:
        return bounding_balls(self._weighted)
