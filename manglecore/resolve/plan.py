"""Divide the sky into shards: cells that can be resolved apart, each with the polygons that reach it.

Whether a cell is halved depends only on what is in it, so a change to the inputs alters only the shards it touches.
"""

from collections.abc import Iterator

import numpy as np

from manglecore.geometry.cells import ROOT
from manglecore.resolve.cutting.claims import first_claims
from manglecore.resolve.cutting.descent import Shard, claimed_rows, subcells
from manglecore.resolve.layers import MAX, Layers

__all__ = ["Shard", "plan"]


def plan(layers: Layers, max_polygons: int, *, whole_leaves: bool = True, threads: int = 1) -> Iterator[Shard]:
    """Yield shards of at most `max_polygons` polygons, leaving out the sky that no polygon can add to the mask.

    A shard is larger where halving would not help, as under many large polygons. With `whole_leaves`, it is also never
    smaller than the cells that `balkanize` works in, so that the pieces, and with them the points at which a weight
    function is called, do not depend on `max_polygons`.
    """
    inputs, claims = first_claims(layers, every_overlap=whole_leaves, keep_zero=True)
    parts = subcells(inputs, ROOT, claims, max_polygons, whole_leaves, threads)
    del claims
    for cell, claims in parts:
        reaching = layers.take(claimed_rows(claims, len(claims)))
        if np.diff(reaching.starts)[layers.modes <= MAX].any():
            yield Shard(cell, reaching._replace(polygons=reaching.polygons.replace(lines=0)))
