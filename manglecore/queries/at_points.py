"""The rule of docs/config.md, evaluated at points with numpy. A weight of NaN means outside the mask."""

from collections.abc import Sequence

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore.config.layer import Layer
from manglecore.measure.lookup.shapes import ShapeIndex, ShapesOver
from manglecore.resolve.layers import THRESHOLD_SLACK

# How the weights of a layer's shapes join into one, and the weight that changes nothing.
_JOINS: dict[str, tuple[np.ufunc, float]] = {
    "add": (np.add, 0.0),
    "min": (np.minimum, np.inf),
    "max": (np.maximum, -np.inf),
    "multiply": (np.multiply, 1.0),
}


class LayerAtPoints:
    """What one layer does at some points. Its shapes are added in their order, any number at a time."""

    def __init__(self, layer: Layer, count: int) -> None:
        self._layer = layer
        self._neutral = _JOINS[layer.combine][1] if layer.combine in _JOINS else np.nan
        self._is_covered, self._sums = np.zeros(count, np.bool_), np.zeros(count)
        self._weights = np.full(count, self._neutral)

    def add(self, over: ShapesOver, weights: Floats) -> "LayerAtPoints":
        """Take in further shapes. `weights` has one for each polygon."""
        self._is_covered |= over.counts > 0
        if self._layer.at_least is not None:
            taken = weights[over.rows]
            self._sums += over.summed(taken + THRESHOLD_SLACK * np.abs(taken))
        if self._layer.combine in _JOINS:
            join = _JOINS[self._layer.combine][0]
            self._weights = join(self._weights, over.reduced(join, weights, self._neutral))
        else:
            self._weights = np.where(over.counts > 0, over.last(weights, np.nan), self._weights)
        return self

    @property
    def acts(self) -> Bools:
        """Where the layer has a shape, and the weights there reach its `at_least`."""
        least = self._layer.at_least
        return self._is_covered if least is None else self._is_covered & (self._sums >= least)

    def after(self, before: Floats) -> Floats:
        """Return the points' weights after the layer, given those before it."""
        combine = self._layer.combine
        elsewhere = np.nan if combine == "intersect" else before
        return np.where(self.acts, combined_weights(combine, before, self._weights), elsewhere)


def combined_weights(combine: str, before: Floats, weights: Floats) -> Floats:
    """Return what shapes of some weights make of the weights of points that they hold.

    >>> combined_weights("add", np.array([np.nan, 1.0]), np.array([2.0, 2.0])).tolist()
    [2.0, 3.0]
    """
    if combine == "veto":
        return np.full_like(before, np.nan)
    if combine == "intersect":
        return before
    if combine == "override":
        return weights
    joined = _JOINS[combine][0](before, weights)
    return joined if combine == "multiply" else np.where(np.isnan(before), weights, joined)


def rule_at_points(layers: Sequence[Layer], indexes: Sequence[ShapeIndex], points: Floats) -> Floats:
    """Return the weight that some layers give each unit vector."""
    weights = np.full(len(points), np.nan)
    for layer, index in zip(layers, indexes, strict=True):
        weights = LayerAtPoints(layer, len(points)).add(index.over(points), index.polygons.weights).after(weights)
    return weights
