"""The input of a build: layers of polygons, each with its way of combining with what lies beneath."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.modes import ADD, COMBINE_MODES, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO

__all__ = ["ADD", "COMBINE_MODES", "INTERSECT", "MAX", "MIN", "MULTIPLY", "OVERRIDE", "VETO", "Layers"]

NO_THRESHOLD = -np.inf
# A sum reaches a threshold if it falls short by no more than this share of the sum of its terms' absolute values. So
# ten weights of 0.1 reach 1. Rounding moves a sum of n terms by at most n * 1.1e-16 of that, and usually by far less.
THRESHOLD_SLACK = 1e-12


class Layers(NamedTuple):
    """Layer k is `polygons[starts[k]:starts[k + 1]]`, combined by `COMBINE_MODES[modes[k]]`.

    It acts only where the weights of its own shapes sum to `at_least[k]` or more: elsewhere it has no shape.
    """

    polygons: Polygons
    starts: Ints
    modes: Ints
    at_least: Floats  # `NO_THRESHOLD` for a layer that has none

    @classmethod
    def of(cls, layers: Sequence[tuple[Polygons, str]], at_least: Sequence[float | None] | None = None) -> "Layers":
        """Stack pairs of polygons and the name of their `combine` mode, in order, with a threshold or None for each."""
        thresholds = [None] * len(layers) if at_least is None else at_least
        return cls(
            Polygons.concatenate([polygons for polygons, _ in layers]),
            offsets_from_counts(np.array([len(polygons) for polygons, _ in layers], dtype=np.int64)),
            np.array([COMBINE_MODES.index(mode) for _, mode in layers], dtype=np.int64),
            np.array([NO_THRESHOLD if least is None else least for least in thresholds], dtype=np.float64),
        )

    def take(self, rows: Ints) -> "Layers":
        """Return the same layers with only some of their polygons, whose rows are given in rising order."""
        return self._replace(polygons=self.polygons.take(rows), starts=np.searchsorted(rows, self.starts))

    def first(self, count: int) -> "Layers":
        """Return the first `count` layers."""
        polygons = self.polygons.take(slice(self.starts[count]))
        return Layers(polygons, self.starts[: count + 1], self.modes[:count], self.at_least[:count])
