"""The input of a build: layers of polygons, each with its way of combining with what lies beneath."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints, offsets_from_counts
from manglecore.geometry.polygons import Polygons

COMBINE_MODES = ("override", "add", "min", "max", "multiply", "veto", "intersect")
OVERRIDE, ADD, MIN, MAX, MULTIPLY, VETO, INTERSECT = range(len(COMBINE_MODES))


class Layers(NamedTuple):
    """Layer k is `polygons[starts[k]:starts[k + 1]]`, combined by `COMBINE_MODES[modes[k]]`."""

    polygons: Polygons
    starts: Ints
    modes: Ints

    @classmethod
    def of(cls, layers: Sequence[tuple[Polygons, str]]) -> "Layers":
        """Stack pairs of polygons and the name of their `combine` mode, in order."""
        return cls(
            Polygons.concatenate([polygons for polygons, _ in layers]),
            offsets_from_counts(np.array([len(polygons) for polygons, _ in layers], dtype=np.int64)),
            np.array([COMBINE_MODES.index(mode) for _, mode in layers], dtype=np.int64),
        )
