"""The stage `verify`: check one shard's finished pieces against the rule."""

from manglecore._runtime.arrays import Floats
from manglecore.geometry.boundary.area import total_areas
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.options import ResolveOptions
from manglecore.stages.ingested import Ingested
from manglecore.verify.check import Verification, Weighed, reach_cell, verify_shard


def verify_cell(
    ingested: Ingested,
    cell: int,
    finished: tuple[Polygons, Floats],
    weighed: tuple[Polygons, Floats] | None,
    options: ResolveOptions,
    threads: int = 1,
) -> Verification:
    """Check a shard's pieces and their areas. `weighed` has a weight stage's pieces, and their new weights.

    Each polygon that is filed under the cell's ancestors, and that the build passed over, is clipped to the cell, so
    the check does not rest on the build's choice. One that leaves nothing takes no further part: the shard's name does
    not depend on it, and so the count of probes must not.
    """
    layers, placed = ingested.buckets.select(cell, second_opinion=lambda polygons: reach_cell(polygons, cell))
    return verify_shard(
        Shard(cell, layers),
        finished[0],
        areas=total_areas(*finished),
        weighed=weighed and Weighed(*weighed, options.keep_zero),
        describe=lambda row: ingested.describe(placed, row),
        threads=threads,
    )
