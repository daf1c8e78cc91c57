"""Weights from a table of the ids of one layer's polygons."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.config.weight import WeightTable
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.tables.open import open_catalogue
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.resolve.weigh import WeightFunction
from manglecore.weights.look_up import anonymous, at_positions, shapes_reaching, values_of


@dataclass(frozen=True)
class WeightsById:
    polygons: Polygons  # the layer's, each with its weight from the table. Where they overlap, the last counts
    outside: float  # the weight where there is none; NaN if that is an error

    @cached_property
    def _balls(self) -> Floats:
        return bounding_balls(self.polygons)

    def within(self, cell: int) -> "WeightsById":
        return replace(self, polygons=self.polygons.take(shapes_reaching(self.polygons, self._balls, cell)))

    def function(self) -> WeightFunction:
        index, values = PolygonIndex(self.polygons), np.append(self.polygons.weights, self.outside)  # row -1 is outside
        return at_positions(lambda points: values[index.last(points)], "the table's layer has no polygon", "table")


def read_weights_by_id(settings: WeightTable, file: PathLike, polygons: Polygons) -> WeightsById:
    """Give each polygon of the layer its weight from the table in `file`."""
    missing, layer = np.nan if settings.missing is None else settings.missing, settings.layer
    ids, weights = _read_table(file, settings.id, settings.weight)
    values = values_of(polygons.ids, keys=ids, values=weights, default=missing)
    if len(absent := np.unique(polygons.ids[np.isnan(values)])):
        cause = f"there is no weight for {_listed(absent)} of layer `{layer}`; add rows, or set weight.table.missing"
        raise InputError(file, None, cause)
    if len(unused := np.setdiff1d(ids, polygons.ids)):
        cause = f"{file} has weights for {_listed(unused)}, which layer `{layer}` lacks"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    distinct, uses = np.unique(polygons.ids[~polygons.continues_shape], return_counts=True)
    if len(shared := distinct[uses > 1]):
        cause = f"in layer `{layer}`, several polygons share {_listed(shared)}, and so share a weight from {file}"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return WeightsById(anonymous(polygons).replace(weights=values), missing)


def _read_table(file: PathLike, id_column: str, weight_column: str) -> tuple[Ints, Floats]:
    """Return distinct ascending ids, and their weights."""
    table = open_catalogue(file, [id_column, weight_column])
    parts = [
        (table.integers(rows, id_column), table.numbers(rows, weight_column), rows.places) for rows in table.batches()
    ]
    if not sum(len(part[0]) for part in parts):
        raise InputError(file, None, "the table has no rows")
    ids, weights, places = map(np.concatenate, zip(*parts, strict=True))
    distinct, first, group = np.unique(ids, return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(weights != weights[first][group])):
        row = clashes[0]
        raise table.error(int(places[row]), f"id {ids[row]} already has the weight {weights[first[group[row]]]}")
    return distinct, weights[first]


def _listed(ids: Ints) -> str:
    more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
    return f"{'ids' if len(ids) > 1 else 'id'} {', '.join(map(str, ids[:5]))}{more}"
