"""Build a survey's mask in one process, with the stages that the workflow uses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore._runtime.progress import tracked
from manglecore._runtime.threads import ordered_map
from manglecore.config.load import Config, from_mapping, load
from manglecore.config.sources import Source, sources_of
from manglecore.config.survey import resolve_options, tolerances_of
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask, finished
from manglecore.resolve.buckets import WHOLE_SKY_CELL, Run, gathered
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from manglecore.resolve.plan import DEFAULT_WORK, adds_sky, plan_cells
from manglecore.resolve.shard import for_each_cell, joined_mask, resolve_shard
from manglecore.resolve.unify import Pieces
from manglecore.survey import stages
from manglecore.survey.slips import shard_evidence
from manglecore.survey.stages import Ingested, SourceFacts
from manglecore.survey.tallies import Tally

if TYPE_CHECKING:
    from manglecore.verify.check import Verification


class _Built(NamedTuple):
    """One shard's finished pieces, and what was learnt on the way."""

    pieces: Pieces
    weighed: tuple[Polygons, Floats] | None  # the pieces that a weight stage was given, and their new weights
    evidence: list[Tally]
    weight_tallies: list[Tally]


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
    ingested, facts = _ingest(config, sources, is_verified, threads)
    shards = list(tracked(_built_shards(config, ingested, is_verified, threads), "Resolving shards"))
    polygons, areas = joined_mask([shard.pieces for shard in shards])
    stages.warn_of_doubts(
        config,
        [(source.layer, known) for source, known in zip(sources, facts, strict=True)],
        [shard.evidence for shard in shards],
        [tally for shard in shards for tally in shard.weight_tallies],
        float(areas.sum()),
    )
    mask = finished(polygons, config.frame)
    mask._areas = areas
    return mask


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
) -> tuple[Ingested, list[SourceFacts]]:
    """Read and snap a survey's sources."""
    facts = [stages.no_facts() for _ in sources]
    readers = [stages.placed_batches(config, source, k, facts[k], is_verified) for k, source in enumerate(sources)]
    unsorted = list(gathered(chain.from_iterable(ordered_map(list, readers, threads))))
    tolerances, most = tolerances_of(config), config.shards.max_polygons
    works = [work for _, work in unsorted]
    if sum(int(work.sum()) for work in works) <= DEFAULT_WORK and (most is None or sum(map(len, works)) <= most):
        runs = [Run.unfiled(*run) for run in unsorted]
    else:
        margin = tolerances.widest_gap if tolerances else 0.0
        waiting = (unsorted.pop(0) for _ in works)  # each is let go once it is sorted
        runs = list(ordered_map(lambda run: Run.filed(*run, margin), waiting, threads))
    rule = [(layer.combine, layer.at_least) for layer in config.layers]
    buckets = stages.stacked(runs, [source.layer for source in sources], rule)
    ingested = Ingested(buckets, [source.name for source in sources])
    if not resolve_options(config).weld:
        ingested = ingested._replace(
            buckets=buckets._replace(snapped=stages.snap_sources(ingested, facts, tolerances)[0])
        )
    return ingested, facts


def _built_shards(config: Config, ingested: Ingested, is_verified: bool, threads: int) -> Iterator[_Built]:
    options, weights = resolve_options(config), None
    if config.weight:
        from manglecore.survey.weighing import prepare_weights

        weights = prepare_weights(config).weights

    def build_shard(cell: int, threads: int) -> _Built | None:
        shard, tallies = Shard(cell, ingested.buckets.select(cell).layers), []
        if not adds_sky(shard.layers):
            return None

        def weigh(pieces: Polygons) -> Polygons:
            assert weights
            weighed, tally = weights.within(cell).weigh(pieces)
            tallies.append(tally)
            return weighed

        cut, weighed, pieces = resolve_shard(shard, options, weigh if weights else None, threads, effects=True)
        stage = None if weighed is None else (cut.polygons, weighed.weights)
        if is_verified:
            stages.verify_cell(ingested, cell, pieces, stage, options, threads)
        assert cut.effects
        return _Built(pieces, stage, shard_evidence(shard, cut.effects), tallies)

    cells = plan_cells(ingested.buckets, config.shards.max_polygons, whole_leaves=options.every_overlap)
    return filter(None, for_each_cell(build_shard, cells, threads))
