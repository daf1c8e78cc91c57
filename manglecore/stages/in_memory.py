"""Build a survey's mask in one process, with the stages that the workflow uses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore._runtime.progress import tracked
from manglecore.config.load import Config, from_mapping, load
from manglecore.config.sources import Source, sources_of
from manglecore.config.survey import resolve_options
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask, finished
from manglecore.resolve.buckets import WHOLE_SKY_CELL
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from manglecore.resolve.plan import adds_sky
from manglecore.resolve.shard import for_each_cell, joined_mask
from manglecore.resolve.unify import Pieces
from manglecore.stages.balkanize import balkanize_shard
from manglecore.stages.counts import Counts
from manglecore.stages.held_layers import filed_in_memory
from manglecore.stages.ingest import ingest
from manglecore.stages.ingested import Ingested, SourceSummary
from manglecore.stages.plan import shard_cells
from manglecore.stages.unify import unify_shard
from manglecore.stages.warnings import warn_after_build

if TYPE_CHECKING:
    from manglecore.verify.check import Verification


class _Built(NamedTuple):
    """One shard's finished pieces, and what was learnt on the way."""

    pieces: Pieces
    weighed: tuple[Polygons, Floats] | None  # the pieces that a weight stage was given, and their new weights
    layer_counts: list[Counts]
    weight_counts: Counts


def build(config_path: PathLike | Mapping[str, Any], *, threads: int = 1, verify: bool | None = None) -> Mask:
    """Return the mask that the workflow makes from a survey's config, given as a file or a dict. Nothing is written.

    In a dict, paths start from the working directory, and a `Mask` or a table may stand in place of a file. The mask
    is verified unless `verify` is False, or is left out and the config says `verify: false`. It does not depend on
    `threads`.

    >>> stars = {"files": mc.circles([10, 11], [0, 0], 0.1), "combine": "veto"}
    >>> mask = mc.build({"name": "field", "layers": [{"circle": [10, 0, 2]}, stars]})
    >>> mask.contains([10, 10.5], [0, 0]).tolist()
    [False, True]
    """
    if threads < 1:
        raise MangleError(f"threads must be at least 1, not {threads}")
    config = from_mapping(config_path) if isinstance(config_path, Mapping) else load(config_path)
    sources = sources_of(config)
    is_verified = config.verify if verify is None else verify
    ingested, summaries = _ingest(config, sources, is_verified, threads)
    shards = list(tracked(_built_shards(config, ingested, is_verified, threads), "Resolving shards"))
    polygons, areas = joined_mask([shard.pieces for shard in shards])
    warn_after_build(
        config,
        zip((source.layer for source in sources), summaries, strict=True),
        [shard.layer_counts for shard in shards],
        [shard.weight_counts for shard in shards],
        float(areas.sum()),
    )
    return finished(polygons, config.frame, areas)


def verify_mask(
    config_path: PathLike, polygons: Polygons, *, areas: tuple[float, float] | None = None, threads: int = 1
) -> "Verification":
    """Check a finished mask against a survey's config and files, without regard to the shards that it was built in."""
    from manglecore.verify.check import Weighed, verify

    config = load(config_path)
    ingested, weighed = _ingest(config, sources_of(config), True, threads)[0], None
    if config.weight:
        stage = [shard.weighed for shard in _built_shards(config, ingested, False, threads) if shard.weighed]
        pieces = Polygons.concatenate([given for given, _ in stage])
        weighed = Weighed(pieces, np.concatenate([[], *(new for _, new in stage)]), config.weight.mode == "replace")
    layers, describe = _whole(ingested)
    return verify(layers, polygons, areas=areas, weighed=weighed, describe=describe, threads=threads)


def snapped_layers(config: Config, threads: int = 1) -> tuple[Layers, Callable[[int], str]]:
    """Return all that the rule is applied to, and a function that says where a row of it was read from."""
    return _whole(_ingest(config, sources_of(config), False, threads)[0])


def _whole(ingested: Ingested) -> tuple[Layers, Callable[[int], str]]:
    layers, placed = ingested.buckets.select(WHOLE_SKY_CELL)
    return layers, lambda row: ingested.describe(placed, row)


def _ingest(
    config: Config, sources: Sequence[Source], is_verified: bool, threads: int
) -> tuple[Ingested, list[SourceSummary]]:
    """Read and snap a survey's sources."""
    runs, summaries = ingest(config, sources, verify=is_verified, threads=threads)
    snaps = not resolve_options(config).weld
    return filed_in_memory(config, sources, list(runs), summaries, snaps=snaps, threads=threads), summaries


def _built_shards(config: Config, ingested: Ingested, is_verified: bool, threads: int) -> Iterator[_Built]:
    options, weights = resolve_options(config), None
    if config.weight:
        from manglecore.stages.weigh import prepare_weights

        weights = prepare_weights(config).weights

    def build_shard(cell: int, threads: int) -> _Built | None:
        shard = Shard(cell, ingested.buckets.select(cell).layers)
        if not adds_sky(shard.layers):
            return None
        cut, layer_counts, _ = balkanize_shard(shard, options, threads)
        weighed, weight_counts = weights.within(cell).weigh(cut) if weights else (cut, {})
        weight_stage = (cut, weighed.weights) if weights else None
        pieces = unify_shard(weighed, options)
        if is_verified:
            from manglecore.stages.verify import verify_cell

            verify_cell(ingested, cell, pieces, weight_stage, options, threads)
        return _Built(pieces, weight_stage, layer_counts, weight_counts)

    cells = shard_cells(ingested, options, config.shards.max_polygons)
    return filter(None, for_each_cell(build_shard, iter(cells), threads))
