"""The stage `ingest`: read a survey's sources into the shapes that the rule is applied to."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.threads import ordered_map
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.config.sources import Source
from manglecore.config.survey import tolerances_of
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.caps import canonical_caps
from manglecore.resolve.buckets import Placed, Run, gathered, work_of
from manglecore.stages.counts import batch_counts, summed
from manglecore.stages.ingested import SourceSummary
from manglecore.stages.reading.overlaps import with_overlaps_checked
from manglecore.stages.reading.shapes import Request, grown, read_shapes
from manglecore.stages.reading.shared import SharedReading
from manglecore.stages.shape_values import ShapeValues

UnsortedRun = tuple[Placed, NDArray[np.int8]]  # polygons, and the work of cutting each
BatchFilter = Callable[[Batch], Batch]  # drops the shapes that a caller has no use for


def ingest(
    config: Config,
    sources: Sequence[Source],
    *,
    verify: bool | None = None,
    threads: int = 1,
    keep: BatchFilter | None = None,
    with_ids: bool = False,
    shared: SharedReading | None = None,
) -> tuple[Iterator[UnsortedRun], list[SourceSummary]]:
    """Read some sources into runs of polygons. The summary of each source is complete once all the runs are taken.

    A build leaves out the ids, since a row that is inserted in a file would change those of every shard.
    """
    summaries: list[SourceSummary] = [{"is_whole": False, "counts": {}} for _ in sources]
    shared = shared or SharedReading(config)
    readers: Iterable[Iterable[UnsortedRun]] = [
        _placed_batches(
            read_source(config, source, verify=verify, keep=keep, shared=shared),
            config,
            source.layer,
            number,
            summary,
            with_ids,
        )
        for number, (source, summary) in enumerate(zip(sources, summaries, strict=True))
    ]
    if threads > 1:  # each source is then held whole
        # A large map silences warnings while it reads other layers. That holds for every thread, so it goes first.
        readers = [
            list(runs) if shared.needed_pixels(source) else runs for source, runs in zip(sources, readers, strict=True)
        ]
        readers = ordered_map(list, readers, threads)
    return gathered(chain.from_iterable(readers)), summaries


def sorted_run(config: Config, run: UnsortedRun) -> Run:
    """Sort a run by sky cell, allowing for the distance by which snapping may move its polygons."""
    tolerances = tolerances_of(config)
    return Run.filed(*run, tolerances.widest_gap if tolerances else 0.0)


def _placed_batches(
    batches: Iterator[Batch], config: Config, layer: int, number: int, summary: SourceSummary, with_ids: bool
) -> Iterator[UnsortedRun]:
    """Give a source's batches its number. Yield their polygons with the work of each, and fill in its summary."""
    wanted, first_row = ShapeValues(config, layer), 0
    for batch in batches:
        values, type_counts = wanted.packed(batch.columns)
        summary["is_whole"] = batch.header.snapped or batch.header.balkanized
        summary["counts"] = summed([summary["counts"], batch_counts(batch), type_counts])
        polygons = batch.polygons.replace(caps=canonical_caps(batch.polygons.caps))
        placed = Placed.of(polygons, number, first_row, values)
        if with_ids:
            placed = placed._replace(polygons=placed.polygons.replace(ids=polygons.ids))
        yield placed, work_of(polygons, config.layers[layer].combine == "veto")
        first_row += len(polygons)


def read_source(
    config: Config,
    source: Source,
    *,
    verify: bool | None = None,
    keep: BatchFilter | None = None,
    shared: SharedReading | None = None,
) -> Iterator[Batch]:
    """Read one source a batch at a time, with its layer's `where`, frame, `grow`, `weight` and `minus`, in that order.

    `Batch.columns` holds what the config's `maps` and `columns` need of this layer. The cutting by `minus` is verified
    unless `verify` is False, or is left out and the config says `verify: false`. `keep` acts before that cutting.
    Pass the same `shared` for all the sources of a layer, or its holes are read for each.
    """
    shared = shared or SharedReading(config)
    batches = read_uncut(config, source, shared)
    if keep:
        batches = map(keep, batches)
    if config.layers[source.layer].minus:
        from manglecore.stages.reading.holes import less_holes

        verify = config.verify if verify is None else verify
        batches = less_holes(config, source, batches, functools.partial(shared.holes, source.layer), verify=verify)
    wanted = ShapeValues(config, source.layer)
    for batch in batches:
        yield batch._replace(columns=wanted.checked(batch.columns, source.name))


def read_uncut(config: Config, source: Source, shared: SharedReading | None = None) -> Iterator[Batch]:
    """Read a source as `read_source` does, but for `minus`. The batches hold the columns that its holes match."""
    layer, place = config.layers[source.layer], ("layers", source.layer)
    wanted = ShapeValues(config, source.layer)
    formulas, values_matter = wanted.formulas, layer.weights_matter or wanted.may_use_weights
    for item, holes in enumerate(layer.minus):
        formulas |= dict.fromkeys(holes.match, (*place, "minus", item, "match"))
    needed = (shared or SharedReading(config)).needed_pixels(source)
    request = Request(layer, place, source.name, formulas, layer.zeros_matter, values_matter, needed)
    batches = _with_holes_checked(read_shapes(config, request), layer, source.name)
    if layer.weights_matter:
        batches = with_overlaps_checked(batches, layer, source.name)
    for batch in grown(batches, layer.grow, weights_matter=layer.weights_matter and layer.weight is None):
        yield batch if layer.weight is None else batch._replace(polygons=batch.polygons.replace(weights=layer.weight))


def _with_holes_checked(batches: Iterator[Batch], layer: Layer, file: str) -> Iterator[Batch]:
    """Pass a file's batches on. At its end, warn if it seems to have holes that its layer takes no notice of."""
    has_zeros = has_others = False
    for batch in batches:
        has_zeros |= not batch.polygons.weights.all()
        has_others |= bool(batch.polygons.weights.any())
        yield batch
    if not (has_zeros and has_others):
        return
    remedy = 'read them again as a later layer, with `where: "weight == 0"` and `combine: veto`'
    if layer.combine == "intersect" and layer.weight is None and layer.at_least is None:
        cause = (
            f"{file} has polygons of weight 0 among others, and `intersect` keeps the sky in them all; "
            f"if they are holes, {remedy}; if not, give the layer `weight: 1`"
        )
        warnings.warn(f"layer `{layer.name}`: {cause}", MangleWarning, stacklevel=2)
    elif layer.weights_matter and layer.weight:
        cause = (
            f"{file} has polygons of weight 0 among others, and the layer's `weight` fills them; "
            f'if they are holes, {remedy}; and give this layer `where: "weight != 0"`'
        )
        warnings.warn(f"layer `{layer.name}`: {cause}", MangleWarning, stacklevel=2)
