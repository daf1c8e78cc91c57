"""Say how a survey's layers act at a point, by following the rule through the shapes that are over it."""

import math
import os
import warnings
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, offsets_from_counts
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.config.sources import Source, sources_of
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.measure.lookup.shapes import ShapeIndex, ShapesOver
from manglecore.queries.at_points import LayerAtPoints, combined_weights
from manglecore.stages.ingest import read_source, read_uncut
from manglecore.stages.reading.shapes import with_pieces
from manglecore.stages.reading.shared import SharedReading

_NEAR_CM = 1e-10  # of the circle about the point, 3 arcsec in radius, in which a large map is drawn
_CM_MARGIN = 1e-12  # far above the rounding of 1 - cos, so that a quick test drops no polygon that holds the point
# A cell with this many polygons is halved by any build, so the pieces within it do not depend on what lies outside.
_CROWDED_CELL = 20_000


class Shape(NamedTuple):
    file: str
    line: int  # or the row of a table, from 1; 0 if it has neither
    id: int
    weight: float


class Step(NamedTuple):
    """One shape over the point. A weight of None means that the point is outside the mask."""

    shape: Shape
    holes: list[Shape]  # those of `minus` that take the point out of the shape
    before: float | None
    after: float | None


class LayerAccount(NamedTuple):
    layer: Layer
    steps: list[Step]
    total: float  # the summed weights of the shapes that no hole cuts there
    acts: bool
    after: float | None


class Explanation(NamedTuple):
    layers: list[LayerAccount]
    weight: float  # in the finished mask, after any weight stage; 0 outside


def explain(config: Config, ra: float, dec: float) -> Explanation:
    """Follow the rule at a position in degrees, in the mask's frame. The shapes are taken as written, not snapped."""
    point = directions([ra], [dec], 360.0)
    accounts: list[LayerAccount] = []
    weight = None
    for index, sources in groupby(sources_of(config), lambda source: source.layer):
        shapes = list(_shapes_and_holes(config, index, list(sources), point))
        accounts.append(_account(config.layers[index], shapes, weight))
        weight = accounts[-1].after
    if config.weight and weight is not None and (weight or config.weight.mode == "replace"):
        weight = _after_weight_stage(config, weight, ra, dec)
    return Explanation(accounts, weight or 0.0)


def _account(layer: Layer, shapes: list[tuple[Shape, list[Shape]]], weight: float | None) -> LayerAccount:
    """Apply the rule for one layer to a point that has `weight` so far."""
    weights = np.array([shape.weight for shape, holes in shapes if not holes])
    all_of_them = ShapesOver(np.array([0, len(weights)]), np.arange(len(weights)))
    acts = bool(LayerAtPoints(layer, 1).add(all_of_them, weights).acts[0])
    steps = []
    for shape, holes in shapes:
        after = _combined(layer.combine, weight, shape.weight) if acts and not holes else weight
        steps.append(Step(shape, holes, weight, after))
        weight = after
    is_removed = layer.combine == "intersect" and not acts
    return LayerAccount(layer, steps, math.fsum(weights), acts, None if is_removed else weight)


def _combined(combine: str, weight: float | None, value: float) -> float | None:
    after = combined_weights(combine, np.array([math.nan if weight is None else weight]), np.array([value])).item()
    return None if math.isnan(after) else after


def _shapes_and_holes(
    config: Config, layer: int, sources: list[Source], point: Floats
) -> Iterator[tuple[Shape, list[Shape]]]:
    """Yield each of a layer's shapes over a point, with those of its own holes that are over the point too."""
    from manglecore.stages.reading.holes import partners, read_holes

    shared = SharedReading(config, {layer: lambda: Polygons.of([[*point[0], _NEAR_CM]], [0, 1])})
    shapes = [
        (source.name, shape) for source in sources for shape in _each_over(point, read_uncut(config, source, shared))
    ]
    holes = [
        (keys.match, file, hole)
        for item, keys in enumerate(config.layers[layer].minus if shapes else [])
        for file, batch in read_holes(config, layer, item)
        for hole in _each_over(point, iter([batch]))
    ]
    for file, shape in shapes:
        own = [_described(config, name, hole) for match, name, hole in holes if partners(match, shape, hole)[0] >= 0]
        yield _described(config, file, shape), own


def _each_over(point: Floats, batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield a batch of one polygon for each shape that holds a point."""
    for batch in batches:
        polygons = batch.polygons
        cm, drop = polygons.caps[:, 3], 1.0 - polygons.caps[:, :3] @ point[0]
        is_outside = np.where(cm >= 0, drop - cm, -cm - drop) > _CM_MARGIN
        near = np.flatnonzero(np.diff(offsets_from_counts(is_outside.astype(np.int64))[polygons.offsets]) == 0)
        if len(near):
            for row in near[ShapeIndex(polygons.take(near)).over(point).rows]:
                yield with_pieces(batch, polygons.take(np.array([row])), np.array([row]))


def _described(config: Config, file: str, shape: Batch) -> Shape:
    line = int(shape.polygons.lines[0])
    if shape.origin:
        path, hdu = shape.origin(line)
        file, line = f"{os.path.relpath(path, config.folder)}[{hdu}]", 0
    return Shape(file, line, int(shape.polygons.ids[0]), float(shape.polygons.weights[0]))


def _after_weight_stage(config: Config, weight: float, ra: float, dec: float) -> float:
    from manglecore.stages.in_memory import build
    from manglecore.stages.weigh import prepare_weights

    assert config.weight is not None
    if config.weight.table or config.weight.sectors:  # these are constant over each piece
        value = np.asarray(prepare_weights(config).weights.source.function()(np.array([ra]), np.array([dec]))).item()
        return float(value if config.weight.mode == "replace" else value * weight)
    # A function or a map is asked at the interior point of the piece, which only cutting can find.
    with warnings.catch_warnings(action="ignore", category=MangleWarning):
        settings = config.model_dump(mode="json", include={"name", "frame", "snap", "balkanize", "weight", "shards"})
        layers = _layers_around(config, directions([ra], [dec], 360.0))
        return float(build(settings | {"root": config.folder, "layers": layers}, verify=False).weight(ra, dec))


def _layers_around(config: Config, point: Floats) -> list[dict[str, object]]:
    """Return a config's layers as masks in memory, less the shapes outside the smallest crowded cell about a point."""
    from manglecore.geometry.boundary.balls import bounding_balls
    from manglecore.geometry.cells import ROOT, cell_polygon
    from manglecore.mask import Mask
    from manglecore.resolve.extents import bounds_and_size
    from manglecore.weights.look_up import shapes_reaching

    def within(cell: int, held: list[tuple[int, Batch]]) -> list[tuple[int, Batch]]:
        rows = [shapes_reaching(batch.polygons, bounding_balls(batch.polygons), cell) for _, batch in held]
        return [(k, batch._replace(polygons=batch.polygons.take(r))) for (k, batch), r in zip(held, rows, strict=True)]

    def is_crowded(cell: int, held: list[tuple[int, Batch]]) -> bool:
        small_radius = bounds_and_size(cell)[1] / 100
        return sum((bounding_balls(batch.polygons)[:, 3] < small_radius).sum() for _, batch in held) > _CROWDED_CELL

    cell, held, next_trial = ROOT, [], 2 * _CROWDED_CELL
    shared = SharedReading(config)
    for source in sources_of(config):
        for batch in read_source(config, source, verify=False, shared=shared):
            held += within(cell, [(source.layer, batch)])
            while (count := sum(len(batch.polygons) for _, batch in held)) > next_trial:
                half = 2 * cell + int(PolygonIndex(cell_polygon(2 * cell)).first(point)[0] < 0)
                if is_crowded(half, smaller := within(half, held)):
                    cell, held, next_trial = half, smaller, 2 * _CROWDED_CELL
                else:
                    next_trial = 2 * count
    return [
        layer.model_dump(include={"name", "combine", "at_least"})
        | {
            "files": [
                Mask(batch.polygons, batch.header._replace(frame=config.frame)) for k, batch in held if k == index
            ]
        }
        for index, layer in enumerate(config.layers)
    ]
