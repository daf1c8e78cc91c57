"""The settings that say how layers are resolved, and their defaults. Nothing here is slow to import."""

import math
from typing import NamedTuple

from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE

_ARCSEC = math.radians(1.0 / 3600.0)


class Tolerances(NamedTuple):
    """How near circles must be for snapping to make them equal: in radians, but for the ratio. The paper's values."""

    axis: float = 2.0 * _ARCSEC
    latitude: float = 2.0 * _ARCSEC
    edge: float = 2.0 * _ARCSEC
    edge_to_length: float = 0.01

    @property
    def widest_gap(self) -> float:
        """The widest gap between two polygons that snapping can close."""
        return max(self.axis + self.latitude, self.edge)


class ResolveOptions(NamedTuple):
    """How a shard is made into a finished mask."""

    weld: bool = True  # false if circles have been welded or snapped already, for all shards at once
    every_overlap: bool = False  # a weight stage must see each overlap, even one that leaves the weight as it is
    keep_zero: bool = False  # and one that replaces weights must see the sky of weight 0
    coincidence: float = DEFAULT_COINCIDENCE
    unify: bool = True


class LayerStack(NamedTuple):
    """How each of a survey's layers combines with those before it, and the layer and name of each source."""

    combine: list[str]
    at_least: list[float | None]
    source_layers: list[int]
    source_names: list[str]
