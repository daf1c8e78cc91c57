"""Ingest a survey's layers in one process, and select some of them from the buckets, as the build has them."""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from manglecore._runtime.arrays import Ints
from manglecore._runtime.threads import ordered_map
from manglecore.config.columns import ShapeTerm
from manglecore.config.load import Config
from manglecore.config.sources import Source, sources_of, stack_of
from manglecore.config.survey import tolerances_of
from manglecore.errors import MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.buckets import WHOLE_SKY_CELL, Run
from manglecore.resolve.plan import DEFAULT_WORK
from manglecore.stages.counts import summed
from manglecore.stages.ingest import BatchFilter, UnsortedRun, ingest, sorted_run
from manglecore.stages.ingested import Ingested, SourceSummary
from manglecore.stages.reading.shared import SharedReading
from manglecore.stages.shape_values import ShapeValues, TermValues, value_hashes


class HeldLayer(NamedTuple):
    """A layer's polygons, and what each carries for the config's `columns`."""

    polygons: Polygons
    terms: dict[ShapeTerm, TermValues]

    @property
    def set_hashes(self) -> Ints:
        """The hashes that the layer's first column of the kind `set` sums, or else those of the shapes' ids."""
        hashes = (values.exact for term, values in self.terms.items() if term.is_hashed)
        return next(hashes, value_hashes(self.polygons.ids))


def filed_in_memory(
    config: Config,
    sources: Sequence[Source],
    unsorted: list[UnsortedRun],
    summaries: Sequence[SourceSummary],
    *,
    snaps: bool,
    threads: int = 1,
) -> Ingested:
    """Sort what `ingest` has read into buckets, and snap it if asked. `unsorted` may be emptied, to save memory."""
    works, most = [work for _, work in unsorted], config.shards.max_polygons
    if sum(int(work.sum()) for work in works) <= DEFAULT_WORK and (most is None or sum(map(len, works)) <= most):
        runs = [Run.unfiled(*run) for run in unsorted]  # one shard needs no sorting
    else:
        waiting = (unsorted.pop(0) for _ in works)  # each is let go once it is sorted
        runs = list(ordered_map(lambda run: sorted_run(config, run), waiting, threads))
    ingested = Ingested.of(runs, stack_of(config, sources))
    if snaps:
        from manglecore.stages.snap import snap_sources

        ingested = ingested.with_snapped(snap_sources(ingested, summaries, tolerances_of(config)).run)
    return ingested


def read_layers(
    config: Config, wanted: Collection[int], keep: BatchFilter | None = None, near: Callable[[], Polygons] | None = None
) -> dict[int, HeldLayer]:
    """Return the layers at some places in the config. `keep` may drop shapes as they are read, unless they are snapped.

    Snapping needs the layers before them too, and all of each, since a move can be handed on across any distance.
    With `near`, a large map among them is drawn only in the mask, and in the polygons that `near()` returns.
    """
    needed = range(max(wanted, default=-1) + 1) if config.snap else wanted
    sources = [source for source in sources_of(config) if source.layer in needed]
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # the build reads these too, and warns
        shared, keep = SharedReading(config, dict.fromkeys(wanted, near)), None if config.snap else keep
        runs, summaries = ingest(config, sources, verify=False, keep=keep, with_ids=True, shared=shared)
        if config.snap:
            ingested = filed_in_memory(config, sources, list(runs), summaries, snaps=True)
        else:
            ingested = Ingested.of([Run.unfiled(*run) for run in runs], stack_of(config, sources))
    return select_layers(config, ingested, summaries, wanted, WHOLE_SKY_CELL)


def select_layers(
    config: Config, ingested: Ingested, summaries: Sequence[SourceSummary], wanted: Collection[int], cell: int
) -> dict[int, HeldLayer]:
    """Return the shapes of some layers that may reach a cell. `summaries` are those of the sources in `ingested`."""
    layers, placed = ingested.buckets.select(cell)
    held = {}
    for layer in wanted:
        rows = slice(*layers.starts[layer : layer + 2])
        own = summaries[slice(*ingested.buckets.first_sources[layer : layer + 2])]
        terms = ShapeValues(config, layer).unpacked(placed.values[rows], summed(each["counts"] for each in own))
        held[layer] = HeldLayer(layers.polygons.take(rows), terms)
    return held
