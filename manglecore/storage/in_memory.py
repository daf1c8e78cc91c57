"""A mask's polygons in memory, and what is worked out from them once."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.measure.totals import Totals

if TYPE_CHECKING:
    from manglecore.measure.lookup.bounds import Tile
    from manglecore.measure.lookup.index import PolygonIndex

# A mask of `_CAPS_TO_SCAN` caps takes a second to index, and far less to scan. But each scan goes through all the
# polygons, so the index is built after `_MOST_SMALL_SCANS` look-ups of fewer points than there are polygons.
_CAPS_TO_SCAN, _MOST_SMALL_SCANS = 1 << 20, 100


class InMemory:
    """Polygons, with their areas if those are known."""

    def __init__(self, polygons: Polygons, areas: Floats | None = None) -> None:
        self.polygons, self.cap_count, self._small_scans = polygons, len(polygons.caps), 0
        if areas is not None:
            self.areas = areas

    @classmethod
    def of(cls, tile: "Tile") -> "InMemory":
        held = cls(tile.polygons.replace(lines=tile.rows + 1), tile.areas)
        held.balls = tile.balls
        return held

    def __len__(self) -> int:
        return len(self.polygons)

    @cached_property
    def areas(self) -> Floats:
        from manglecore.geometry.boundary.area import areas

        return areas(self.polygons)

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.polygons, self.areas)

    @cached_property
    def balls(self) -> Floats:
        from manglecore.measure.lookup.bounds import holding_balls

        return holding_balls(self.polygons)

    @cached_property
    def index(self) -> "PolygonIndex":
        from manglecore.measure.lookup.index import PolygonIndex

        return PolygonIndex(self.polygons, closes_cracks=True)

    @cached_property
    def _padded(self) -> dict[str, NDArray[Any]]:
        """The columns with one more row at the end, so that row -1 gives the values outside the mask."""
        weights = np.append(self.polygons.weights, 0.0)
        return {"ids": np.append(self.polygons.ids, -1), "weights": weights, "inside": weights != 0.0}

    def look_up(
        self, points: Sequence[Floats], columns: Sequence[str], first: bool, threads: int
    ) -> list[NDArray[Any]]:
        """Return what `scan` does, by the quicker way."""
        self._small_scans += len(points[0]) < len(self)
        # `first` is set only for a balkanized mask. Any other may overlap many times over, so it is always indexed.
        if first and self.cap_count >= _CAPS_TO_SCAN and self._small_scans <= _MOST_SMALL_SCANS:
            from manglecore.measure.lookup.bounds import Tile
            from manglecore.measure.lookup.scan import scan

            whole = Tile(self.polygons, np.empty(0), self.balls, np.arange(len(self)))
            return scan(lambda tree: [whole], points, columns, first=first, threads=threads)
        rows = self.index.holders(points, first, threads)
        return [self._padded[name][rows] for name in columns]
