"""Divide the sky into shards: cells that can be resolved apart, each with the polygons that reach it.

Whether a cell is halved depends only on what is in it, so a change to the inputs alters only the shards it touches.
"""

from collections.abc import Iterator

import numpy as np

from manglecore.resolve.buckets import WHOLE_SKY_CELL, Buckets
from manglecore.resolve.layers import MAX, Layers

# A shard takes this much work by default, in round holes (see `buckets.CUTTING_WORK`). That is some seconds, beside
# which starting its jobs costs little, and well under a gigabyte.
DEFAULT_WORK = 1_000_000
# Cells from this one on are under an arcsecond wide, which extents cannot resolve.
_DEEPEST_SHARD = 1 << 40
# Polygons from each run that show whether `balkanize` would halve a cell, which it does for a few dozen.
_SAMPLE = 500


def plan_cells(buckets: Buckets, max_polygons: int | None = None, *, whole_leaves: bool = False) -> Iterator[int]:
    """Yield cells that tile the sky, each with at most `max_polygons` polygons, or by default `DEFAULT_WORK`.

    A cell has more where halving would not help, as under many large polygons. With `whole_leaves`, it is also never
    smaller than the cells that `balkanize` works in, so that the pieces, and with them the points at which a weight
    function is called, do not depend on `max_polygons`.
    """
    limit, waiting = max_polygons or DEFAULT_WORK, [WHOLE_SKY_CELL]
    while waiting:
        cell = waiting.pop()
        crowding = buckets.crowding(cell, by_work=max_polygons is None)
        helps = crowding.everything > limit and crowding.small >= limit // 4 + 2 and cell < _DEEPEST_SHARD
        if helps and (not whole_leaves or _is_halved_by_balkanize(buckets, cell)):
            waiting += [2 * cell + 1, 2 * cell]
        else:
            yield cell


def adds_sky(layers: Layers) -> bool:
    """Say whether any of a cell's polygons could put sky in the mask. A cell where none can is no shard."""
    sky_adding_layers = layers.modes <= MAX
    return bool(np.diff(layers.starts)[sky_adding_layers].any())


def _is_halved_by_balkanize(buckets: Buckets, cell: int) -> bool:
    """Say whether `balkanize` would halve a cell. If it would for a sample of the polygons, it would for them all."""
    from manglecore.resolve.cutting.descent import Shard, shard_claims, subcells

    sample = Shard(cell, buckets.select(cell, most=_SAMPLE).layers)
    inputs, claims = shard_claims(sample, every_overlap=True, keep_zero=True)
    return next(subcells(inputs, cell, claims, 0, True))[0] != cell
