"""Build a survey's mask in one process, with the stages that the workflow uses."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore._runtime.progress import tracked
from manglecore._runtime.threads import ordered_map
from manglecore.config.load import Config, load
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask, finished
from manglecore.resolve.layers import Layers
from manglecore.resolve.merge import merge
from manglecore.resolve.plan import Shard
from manglecore.resolve.unify import Pieces, unify
from manglecore.survey import stages
from manglecore.survey.ingest import read_layers
from manglecore.survey.stages import Sources

if TYPE_CHECKING:
    from manglecore.verify.check import Verification


class _Built(NamedTuple):
    """One shard's pieces, and what its weight stage, if any, was given and gave."""

    cell: int
    pieces: Pieces
    balkanized: Polygons | None
    weights: Floats | None


def build(config_path: PathLike, *, threads: int = 1, verify: bool | None = None) -> Mask:
    """Return the mask that the workflow makes from a survey's config. Nothing is written.

    The mask is verified unless `verify` is False, or is left out and the config says `verify: false`.
    It does not depend on `threads`.
    """
    if threads < 1:
        raise MangleError(f"threads must be at least 1, not {threads}")
    config = load(config_path)
    layers, sources = snapped_layers(config, threads)
    shards = list(tracked(_built_shards(config, layers, threads), "Resolving shards"))
    merged = merge([shard.cell for shard in shards], [shard.pieces for shard in shards], join=config.unify)
    stages.warn_if_empty(merged.polygons)
    if config.verify if verify is None else verify:
        areas = stages.summed_areas([stages.total_areas(*shard.pieces) for shard in shards])
        _verify(config, layers, sources, merged.polygons, shards, areas, threads)
    mask = finished(merged.polygons, config.frame)
    mask._areas = merged.areas
    return mask


def verify_mask(
    config_path: PathLike, polygons: Polygons, *, areas: tuple[float, float] | None = None, threads: int = 1
) -> "Verification":
    """Check a finished mask against a survey's config and files."""
    config = load(config_path)
    layers, sources = snapped_layers(config, threads)
    shards = list(_built_shards(config, layers, threads)) if config.weight else []
    return _verify(config, layers, sources, polygons, shards, areas, threads)


def snapped_layers(config: Config, threads: int = 1) -> tuple[Layers, Sources]:
    """Read and snap a survey's layers: what the rule is applied to."""
    layers, sources = read_layers(config, threads)
    snapped = stages.snap_layers(layers, sources, config.snap.model_dump() if config.snap else None)
    return layers._replace(polygons=snapped.polygons), sources


def _built_shards(config: Config, layers: Layers, threads: int) -> Iterator[_Built]:
    weighing = _weighing(config, layers)
    shards = stages.plan_shards(layers, config.plan_options, threads)
    # Few shards share the threads within each one; many run side by side.
    first = list(islice(shards, 2 * threads))
    within, across = (threads, 1) if len(first) < 2 * threads else (1, threads)

    def build_shard(shard: Shard) -> _Built:
        balkanized = stages.balkanize_shard(shard, config.balkanize_options, within)
        if weighing is None:
            return _Built(shard.cell, unify(balkanized, join=config.unify), None, None)
        weighed = weighing.apply(balkanized)
        return _Built(shard.cell, unify(weighed, join=config.unify), balkanized, weighed.weights)

    return ordered_map(build_shard, chain(first, shards), across)


def _weighing(config: Config, layers: Layers) -> stages.Weighing | None:
    if config.weight is None:
        return None
    if config.weight.function:
        return stages.weighing_by_function(config.weight.function, config.folder, config.weight.mode)
    arrays = stages.prepare_weights(config, layers).arrays
    return stages.weighing_by_arrays(config.weight.kind, arrays, config.weight.mode)


def _verify(
    config: Config,
    layers: Layers,
    sources: Sources,
    mask: Polygons,
    shards: list[_Built],
    areas: tuple[float, float] | None,
    threads: int,
) -> "Verification":
    balkanized = [shard.balkanized for shard in shards if shard.balkanized is not None]
    weights = [shard.weights for shard in shards if shard.weights is not None]
    mode = config.weight.mode if config.weight else None
    return stages.verify_polygons(layers, sources, mask, mode, balkanized, weights, areas=areas, threads=threads)
