"""A config's columns at many points, from a build's buckets, holding the shapes of one sky cell at a time."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, offsets_from_counts
from manglecore.config.load import Config
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.queries.column_values import ColumnEvaluator, read_maps
from manglecore.resolve.plan import plan_cells
from manglecore.stages.held_layers import select_layers
from manglecore.stages.ingested import Ingested, SourceSummary

_POLYGONS_PER_CELL = 250_000  # with their index, these take some 100 MB


class ColumnsByCell:
    """`ingested` must have the layers that the columns read, and `summaries` one item for each source in it."""

    def __init__(
        self, config: Config, ingested: Ingested, summaries: Sequence[SourceSummary], threads: int = 1
    ) -> None:
        maps, wanted = read_maps(config), config.column_layers

        @lru_cache(maxsize=1)  # a survey of one cell is then indexed once
        def evaluator(cell: int) -> ColumnEvaluator:
            return ColumnEvaluator(config, select_layers(config, ingested, summaries, wanted, cell), maps)

        self._evaluator, self._threads = evaluator, threads
        self._cells = list(plan_cells(ingested.buckets, _POLYGONS_PER_CELL))
        # A polygon is selected for every cell that it comes near, so either cell serves a point on their border.
        self._index = PolygonIndex(Polygons.concatenate(list(map(cell_polygon, self._cells))), closes_cracks=True)
        self._types = evaluator(self._cells[0]).types

    def at(self, points: Floats) -> dict[str, NDArray[Any]]:
        """Return the columns at unit vectors."""
        if len(self._cells) == 1:
            return self._evaluator(self._cells[0]).at(points, threads=self._threads).columns
        places = self._index.first(points, self._threads)
        order, starts = np.argsort(places, kind="stable"), offsets_from_counts(np.bincount(places))
        found: dict[str, NDArray[Any]] = {name: np.empty(len(points), kind) for name, kind in self._types.items()}
        for cell, start, stop in zip(self._cells, starts, starts[1:], strict=False):
            if len(rows := order[start:stop]):
                for name, values in self._evaluator(cell).at(points[rows], threads=self._threads).columns.items():
                    found[name][rows] = values
        return found
