"""The stage `balkanize`: cut one shard into disjoint, connected pieces, and count what each layer did there."""

from typing import NamedTuple

from manglecore._runtime.arrays import Floats
from manglecore.geometry.boundary.area import areas, total_areas
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.cutting.effects import layer_areas
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.shard import cut_shard
from manglecore.stages.counts import Counts, shard_counts


class CutShard(NamedTuple):
    pieces: Polygons  # with the rule's weights
    layer_counts: list[Counts]  # for the warnings
    layer_areas: Floats | None  # for the report: the shard's area and weighted area after each layer


def balkanize_shard(shard: Shard, options: ResolveOptions, threads: int = 1, *, for_report: bool = False) -> CutShard:
    cut, after = cut_shard(shard, options, threads, effects=True), None
    if for_report:
        after = layer_areas(shard, total_areas(cut.polygons, areas(cut.polygons, threads)))
    assert cut.effects
    return CutShard(cut.polygons, shard_counts(shard, cut.effects, after), after)
