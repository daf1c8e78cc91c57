"""The stage `balkanize`: cut one shard into disjoint, connected pieces, and count what each layer did there."""

from manglecore.geometry.boundary.area import areas, total_areas
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.cutting.effects import layer_areas
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.shard import cut_shard
from manglecore.stages.counts import Counts, shard_counts


def balkanize_shard(shard: Shard, options: ResolveOptions, threads: int = 1) -> tuple[Polygons, list[Counts]]:
    """Return a shard's pieces with the rule's weights, and each layer's counts for the warnings."""
    cut = cut_shard(shard, options, threads, effects=True)
    assert cut.effects
    return cut.polygons, shard_counts(shard, cut.effects)


def areas_after_each_layer(shard: Shard, pieces: Polygons, threads: int = 1) -> list[list[float]]:
    """Return, for the report, the area and the weighted area that a shard has after each layer."""
    return list(layer_areas(shard, total_areas(pieces, areas(pieces, threads))).tolist())
