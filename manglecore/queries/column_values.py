"""Evaluate a config's `columns` at points, given its layers' shapes. docs/columns.md has the definitions."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.config.columns import Column
from manglecore.config.load import Config
from manglecore.formulas.formula import Formula, FormulaError
from manglecore.measure.lookup.shapes import ShapeIndex, ShapesOver, shared_ranks
from manglecore.queries.at_points import LayerAtPoints
from manglecore.stages.held_layers import HeldLayer

MapLookUp = Callable[[Floats], Floats]  # a map's value at each unit vector, or NaN

# A task takes this many points, or fewer under a deep stack: its arrays of pairs of a point and a shape stay small.
_POINTS_PER_TASK, _PAIRS_PER_TASK = 1 << 15, 1 << 20
_SAMPLE = 64  # points from which the depth is judged


class ColumnValues(NamedTuple):
    columns: dict[str, NDArray[Any]]
    flags: list[Bools]  # for each of the config's layers, where it acts; if those were asked for


def read_maps(config: Config) -> dict[str, MapLookUp]:
    """Read the map of each column that has one."""
    return {name: _map_look_up(config, name) for name, column in config.columns.items() if column.map}


def _map_look_up(config: Config, name: str) -> MapLookUp:
    from manglecore.config.weight import WeightMap
    from manglecore.weights.by_pixel import read_weights_by_pixel

    column = config.columns[name]
    settings = WeightMap(file=column.text, column=column.column, frame=column.frame)
    try:
        return read_weights_by_pixel(settings, config.locate(column.text), config.frame).values_at
    except FormulaError as error:
        raise config.error(("columns", name, "column"), f"for {column.map}, {error.cause}") from None


class ColumnEvaluator:
    """The columns of a config, wherever `layers` have all of their shapes. Those are keyed by place in the config."""

    def __init__(self, config: Config, layers: Mapping[int, HeldLayer], maps: Mapping[str, MapLookUp]) -> None:
        self._config, self._layers, self._maps = config, layers, maps
        self.indexes = {number: ShapeIndex(layer.polygons) for number, layer in layers.items()}
        self._ranks: dict[str, Ints | None] = {}
        for name, column in config.columns.items():
            if column.set:
                held = layers[config.layer_number(column.layers[0])]
                self._ranks[name] = shared_ranks(held.polygons, held.terms[column.terms["set"]].exact)

    @property
    def types(self) -> dict[str, type]:
        """Each column's type, which is int64 or float64."""
        return {name: values.dtype.type for name, values in self.at(np.empty((0, 3))).columns.items()}

    def at(self, points: Floats, *, with_flags: bool = False, threads: int = 1) -> ColumnValues:
        """Evaluate the columns at unit vectors. One with a NaN is in no shape."""
        sample = points[:: len(points) // _SAMPLE + 1]
        depth = sum(len(index.over(sample).rows) for index in self.indexes.values()) // max(len(sample), 1)
        tasks = chunks(len(points), min(_POINTS_PER_TASK, _PAIRS_PER_TASK // (depth + 1) + 1)) or [slice(0)]
        found = list(ordered_map(lambda task: self._evaluated(points[task], with_flags), tasks, threads))
        return ColumnValues(
            {name: np.concatenate([part.columns[name] for part in found]) for name in self._config.columns},
            [np.concatenate(parts) for parts in zip(*(part.flags for part in found), strict=True)],
        )

    def _evaluated(self, points: Floats, with_flags: bool) -> ColumnValues:
        config = self._config

        @cache
        def over(layer: int) -> ShapesOver:
            return self.indexes[layer].over(points)

        def acts(layer: int) -> Bools:
            at_points = LayerAtPoints(config.layers[layer], len(points))
            return at_points.add(over(layer), self._layers[layer].polygons.weights).acts

        found: dict[str, NDArray[Any]] = {}
        for name, column in config.columns.items():
            layers = list(map(config.layer_number, column.layers))
            if column.formula:
                found[name] = self._of_formula(name, found, len(points))
            elif column.map:
                found[name] = self._maps[name](points)
            elif column.bits:
                found[name] = np.sum([acts(layer).astype(np.int64) << bit for bit, layer in enumerate(layers)], axis=0)
            else:
                found[name] = self._over_shapes(name, column, self._layers[layers[0]], over(layers[0]))
        return ColumnValues(found, [acts(layer) for layer in range(len(config.layers)) if with_flags])

    def _of_formula(self, name: str, above: Mapping[str, NDArray[Any]], count: int) -> Floats:
        try:
            return finite_or_nan(Formula(self._config.columns[name].text).bind(list(above)).floats(above, count))
        except FormulaError as error:
            raise self._config.error(("columns", name, "formula"), error.cause) from None

    def _over_shapes(self, name: str, column: Column, layer: HeldLayer, over: ShapesOver) -> NDArray[Any]:
        terms = {key: layer.terms[term] for key, term in column.terms.items()}
        kind, (numbers, exact) = column.kind, terms[column.kind]
        if kind == "set":
            return over.set_numbers(exact, self._ranks[name])
        if kind == "last":
            return over.last(exact, _no_value(exact))
        if kind in ("min", "max"):
            return over.reduced(np.minimum if kind == "min" else np.maximum, numbers, _no_value(numbers))
        if kind == "mean":
            weights = terms["weight"].numbers[over.rows] if column.weight else np.ones(len(over.rows))
            sums = (over.summed(factor * weights.astype(np.float64)) for factor in (numbers[over.rows], 1.0))
            with np.errstate(all="ignore"):
                return finite_or_nan(np.divide(*sums))
        if numbers.dtype.kind == "i" and (np.abs(over.summed(numbers[over.rows])) >= 2.0**63).any():
            cause = "a sum of whole numbers needs over 64 bits; multiply them by 1.0"
            raise self._config.error(("columns", name, "sum"), cause)
        return over.reduced(np.add, numbers, 0)


def finite_or_nan(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _no_value(values: NDArray[Any]) -> float:
    return -1 if values.dtype.kind == "i" else np.nan
