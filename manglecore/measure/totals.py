"""What can be said of a mask in a few numbers, which `mask.parquet` stores."""

from typing import NamedTuple

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons


class Totals(NamedTuple):
    polygons: int
    caps: int
    zero_weights: int  # the number of polygons of weight 0
    area: float  # of the others
    weighted_area: float
    least_weight: float  # this and the next are 0 if there are no polygons
    greatest_weight: float

    @classmethod
    def of(cls, polygons: Polygons, areas: Floats) -> "Totals":
        from manglecore.geometry.boundary.area import total_areas

        weights = polygons.weights
        extremes = (float(weights.min()), float(weights.max())) if len(weights) else (0.0, 0.0)
        zeros = int((weights == 0.0).sum())
        return cls(len(polygons), len(polygons.caps), zeros, *total_areas(polygons, areas), *extremes)
