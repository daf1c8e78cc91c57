"""A layer's `minus`: holes that cut only those of its shapes whose `match` columns equal their own."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Ints
from manglecore.config.load import Config
from manglecore.config.sources import Source, source_names
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.minus import minus
from manglecore.stages.reading.hole_index import HoleIndex, comparable
from manglecore.stages.reading.shapes import Request, grown, read_shapes, with_pieces

# A CCD with 30 holes becomes some 50 pieces, so this many make a batch of the usual size.
_POLYGONS_CUT_AT_ONCE = 5000
_NO_PARTNER = -1


class _Holes(NamedTuple):
    """The holes of one item of `minus` that may cut a batch. A hole cuts the polygons that have its key."""

    polygons: Polygons
    keys: Ints
    batch_keys: Ints  # one for each polygon of the batch
    passed_over: int  # holes that match nothing in the batch


def less_holes(
    config: Config, source: Source, batches: Iterator[Batch], indexes: Callable[[], list[HoleIndex]], *, verify: bool
) -> Iterator[Batch]:
    """Cut a source's shapes by their holes. `indexes` returns one for each item of the layer's `minus`."""
    layer = config.layers[source.layer]
    is_used, has_unused = np.zeros((2, len(layer.minus)), np.bool_)
    for batch in batches:
        items = [_holes_for(batch, index, keys.match) for index, keys in zip(indexes(), layer.minus, strict=True)]
        is_used |= [len(holes.keys) > 0 for holes in items]
        has_unused |= [holes.passed_over > 0 for holes in items]
        for rows in _whole_shapes(batch.polygons):
            pieces = batch.polygons.take(rows)
            for holes in items:
                pieces, parents = _cut(pieces, holes.batch_keys[rows], holes, source.name, verify)
                rows = rows[parents]
            yield with_pieces(batch, pieces, rows)
    if (has_unused & ~is_used).any() and len(
        source_names(config, layer)
    ) <= 1:  # else they may be meant for the other files
        for item in np.flatnonzero(has_unused & ~is_used):
            match = layer.minus[item].match
            why = f"has the {' and '.join(match)} of" if match else "lies near"
            cause = f"in layer `{layer.name}`, item {item + 1} of `minus` cuts nothing: none of its holes {why} a shape"
            warnings.warn(cause, MangleWarning, stacklevel=2)


def indexed_holes(config: Config, layer: int) -> list[HoleIndex]:
    return [
        HoleIndex((batch for _, batch in read_holes(config, layer, item)), keys.match)
        for item, keys in enumerate(config.layers[layer].minus)
    ]


def read_holes(config: Config, layer: int, item: int) -> Iterator[tuple[str, Batch]]:
    """Yield the batches of one item of a layer's `minus`, each with the name of its file."""
    keys, place = config.layers[layer].minus[item], ("layers", layer, "minus", item)
    for file in source_names(config, keys):
        request = Request(keys, place, file, dict.fromkeys(keys.match, (*place, "match")), values_matter=False)
        for batch in grown(read_shapes(config, request), keys.grow, weights_matter=False):
            yield file, batch


def partners(match: Sequence[str], shapes: Batch, holes: Batch) -> Ints:
    """Return, for each polygon of `holes`, the first row of `shapes` whose `match` columns equal its own, or -1."""
    count = len(shapes.polygons)
    groups = np.zeros(count + len(holes.polygons), np.int64)
    for text in match:
        distinct, places = np.unique(comparable([shapes.columns[text], holes.columns[text]]), return_inverse=True)
        groups = np.unique(groups * len(distinct) + places, return_inverse=True)[1]
    first_rows = np.unique(groups, return_index=True)[1][groups[count:]]
    return np.where(first_rows < count, first_rows, _NO_PARTNER)


def _holes_for(batch: Batch, index: HoleIndex, match: Sequence[str]) -> _Holes:
    polygons, keys = [], []
    for holes in index.candidates(batch):
        found = partners(match, batch, holes)
        is_needed = found != _NO_PARTNER if match else _is_near(holes.polygons, batch.polygons)
        polygons.append(holes.polygons.take(is_needed))
        keys.append(found[is_needed])
    passed_over = index.count - sum(map(len, keys)) if len(batch.polygons) else 0
    return _Holes(Polygons.concatenate(polygons), np.concatenate(keys), partners(match, batch, batch), passed_over)


def _is_near(holes: Polygons, shapes: Polygons) -> Bools:
    return np.isin(np.arange(len(holes)), touching_pairs(bounding_balls(holes), bounding_balls(shapes))[0])


def _whole_shapes(polygons: Polygons) -> list[Ints]:
    """Divide the rows into runs that part no shape. There is at least one, which may be empty."""
    starts = np.flatnonzero(~polygons.continues_shape)
    firsts = np.flatnonzero(np.diff(starts // _POLYGONS_CUT_AT_ONCE)) + 1
    return np.split(np.arange(len(polygons)), starts[firsts])


def _cut(shapes: Polygons, keys: Ints, holes: _Holes, file: str, verify: bool) -> tuple[Polygons, Ints]:
    """Return what is left of some shapes, and the row that each piece is from."""
    is_needed = np.isin(holes.keys, keys)
    if not is_needed.any():
        return shapes, np.arange(len(shapes))
    given = shapes, keys, holes.polygons.take(is_needed), holes.keys[is_needed]
    pieces, rows = minus(*given)
    if verify:
        from manglecore.verify.minus import check_minus

        if failure := check_minus(*given, pieces, rows):
            place = f"{file}:{shapes.lines[failure.row]} at RA {failure.ra:.9f}, Dec {failure.dec:.9f}"
            raise MangleError(f"verification of `minus` failed for {place}: {failure.cause}")
    return pieces, rows
