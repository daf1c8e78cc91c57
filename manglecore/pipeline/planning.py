"""List the shards of plan.json. Naming one means hashing all its polygons, so the names of the last plan are kept."""

import contextlib
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from manglecore._runtime.hashes import key_of, key_of_arrays
from manglecore._runtime.threads import ordered_map
from manglecore.pipeline.files.buckets import stated_checksum
from manglecore.pipeline.files.records import Record, parse_record, write_record
from manglecore.pipeline.ingested_files import key_of_values, shard_name
from manglecore.resolve.buckets import ROW_BITS, Buckets, work_of
from manglecore.resolve.layers import VETO
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.plan import adds_sky
from manglecore.stages.ingested import Ingested
from manglecore.stages.plan import shard_cells

if TYPE_CHECKING:
    from manglecore.stages.weigh import Weights

_KEPT_NAMES = "shard_names.json"
_MANY_POLYGONS = 100_000  # hashing this many takes a tenth of a second


def plan_shards(
    ingested: Ingested,
    layout: Record,
    work: Path,
    options: ResolveOptions,
    max_polygons: int | None,
    weights: "Weights | None",
    threads: int = 1,
) -> list[dict[str, Any]]:
    """Return the fields of each `PlannedShard`. `layout` is that by which `ingested` was opened from `work`."""
    buckets, kept = ingested.buckets, {}
    with contextlib.suppress(OSError, ValueError):
        kept = parse_record(work / _KEPT_NAMES)["shards"]
    origins = _Origins(buckets, layout, work, options)

    def planned(cell: int) -> tuple[str | None, Record | None]:
        key = origins.key(cell)
        return key, kept[key] if key in kept else _describe(buckets, cell, options)

    cells = shard_cells(ingested, options, max_polygons)
    found = list(ordered_map(planned, cells, threads))
    write_record(work / _KEPT_NAMES, {"shards": {key: shard for key, shard in found if key}})
    return [
        shard | {"variant": key_of(weights and weights.within(cell).key, options.unify)}
        for cell, (_, shard) in zip(cells, found, strict=True)
        if shard
    ]


def _describe(buckets: Buckets, cell: int, options: ResolveOptions) -> Record | None:
    """Return what a cell's polygons decide of its shard, or None if it needs none."""
    selection = buckets.select(cell)
    layers = selection.layers
    if not adds_sky(layers):
        return None
    is_veto = np.repeat(layers.modes == VETO, np.diff(layers.starts))
    return {
        "name": shard_name(cell, selection, options),
        "polygons": len(layers.polygons),
        "work": int(work_of(layers.polygons, is_veto).sum()),
        "values": key_of_values(selection),
    }


class _Origins:
    """A quick key for the content of a cell, in which a file of many polygons stands by its name and checksum.

    Equal keys mean equal polygons in the same order. The polygons of the other files are hashed in full.
    """

    def __init__(self, buckets: Buckets, layout: Record, work: Path, options: ResolveOptions) -> None:
        self._options, self._layers = options, layout["stack"]["source_layers"]
        names = {
            tuple(sources): f"{name} {stated_checksum(work / 'ingest' / f'{name}.runs')}"
            for name, sources in layout["ingests"].items()
        }
        by_file = defaultdict(list)
        for run in buckets.runs:
            assert run.sources is not None
            sources = tuple(run.sources.tolist())
            by_file[names[sources], sources].append(run)
        self._large = {
            file: buckets._replace(runs=runs)
            for file, runs in by_file.items()
            if sum(len(run.home_keys) for run in runs) >= _MANY_POLYGONS
        }
        self._rest = buckets._replace(
            runs=[run for file in by_file if file not in self._large for run in by_file[file]]
        )
        # Snapping replaces polygons of the large files, whose names then no longer say what a cell holds.
        self._is_usable = bool(self._large) and not (buckets.snapped and len(buckets.snapped.home_keys))

    def key(self, cell: int) -> str | None:
        if not self._is_usable:
            return None
        large_sources = sorted(
            (source, file_name, number_in_file)
            for (file_name, sources), buckets in self._large.items()
            if buckets.crowding(cell, by_work=False).everything
            for number_in_file, source in enumerate(sources)
        )
        rest = self._rest.select(cell)
        large_before = np.searchsorted([source for source, _, _ in large_sources], rest.placed.places >> ROW_BITS)
        return key_of(
            [(self._layers[source], file_name, number) for source, file_name, number in large_sources],
            shard_name(cell, rest, self._options),
            key_of_values(rest),
            key_of_arrays({"order": large_before}),
        )
