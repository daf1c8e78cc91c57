"""The stage `plan`: divide the sky into the cells that become shards."""

import math

from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.plan import plan_cells
from manglecore.stages.ingested import Ingested


def shard_cells(ingested: Ingested, options: ResolveOptions, max_polygons: int | None) -> list[int]:
    """Return cells that tile the sky, each with little enough work. Those in which a layer adds sky are shards."""
    cells = list(plan_cells(ingested.buckets, max_polygons, whole_leaves=options.every_overlap))
    share_of_sky = math.fsum(0.5 ** (cell.bit_length() - 1) for cell in cells)
    if share_of_sky != 1.0 or not ingested.buckets.are_all_within(cells):
        raise AssertionError("the plan leaves out some of the sky or of the polygons")
    return cells
