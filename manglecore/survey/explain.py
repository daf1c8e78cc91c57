"""Say how a survey's layers act at a point, by following the rule through the shapes that are over it."""

from collections.abc import Callable

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.resolve.layers import THRESHOLD_SLACK
from manglecore.survey.whole_layers import layer_polygons


def layer_flags(config: Config) -> Callable[[Floats], list[Bools]]:
    """Return a function that says, for each layer, at which of some unit vectors it acts.

    A layer acts where it has a shape, less the holes of `minus`, if the weights there sum to its `at_least`.
    """
    layers = layer_polygons(config, range(len(config.layers)))
    indexes = [PolygonIndex(polygons) for polygons in layers]

    def acts(points: Floats, layer: Layer, polygons: Polygons, index: PolygonIndex) -> Bools:
        if layer.at_least is None:
            return index.first(points) >= 0
        owners, rows = _shapes_over(points, polygons, index)
        weights = polygons.weights[rows]
        sums = np.bincount(owners, weights + THRESHOLD_SLACK * np.abs(weights), len(points))
        return (np.bincount(owners, minlength=len(points)) > 0) & (sums >= layer.at_least)

    return lambda points: [acts(points, *each) for each in zip(config.layers, layers, indexes, strict=True)]


def _shapes_over(points: Floats, polygons: Polygons, index: PolygonIndex) -> tuple[Ints, Ints]:
    """Return pairs of a point and a row that holds it. A shape in several parts counts once."""
    offsets, rows = index.all(points)
    owners = np.repeat(np.arange(len(points)), np.diff(offsets))
    is_new = (np.diff(polygons.shapes[rows], prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
    return owners[is_new], rows[is_new]
