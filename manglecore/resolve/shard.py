"""Cut a shard, and join finished shards into a mask. The set operations resolve their layers here, in memory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from manglecore._runtime.threads import ordered_map
from manglecore.geometry.cells import ROOT
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.resolve.buckets import CUTTING_WORK, Buckets
from manglecore.resolve.cutting.balkanize import Balkanized, balkanize, warn_of_unsplit
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.plan import DEFAULT_WORK, adds_sky, plan_cells
from manglecore.resolve.snapping.weld import weld
from manglecore.resolve.unify import Pieces, join_neighbours, unify

Result = TypeVar("Result")


def cut_shard(shard: Shard, options: ResolveOptions, threads: int = 1, *, effects: bool = False) -> Balkanized:
    """Cut a shard into disjoint, connected pieces with the rule's weights. With `effects`, note what each layer did."""
    if options.weld:
        shard = shard._replace(layers=shard.layers._replace(polygons=weld(shard.layers.polygons)))
    cut = balkanize(
        shard,
        every_overlap=options.every_overlap,
        keep_zero=options.keep_zero,
        coincidence=options.coincidence,
        threads=threads,
        effects=effects,
    )
    warn_of_unsplit(cut.unsplit)
    return cut


def for_each_cell(work: Callable[[int, int], Result], cells: Iterator[int], threads: int) -> Iterator[Result]:
    """Yield `work(cell, threads)` for each cell. Few cells share the threads within each; many run side by side."""
    first = list(islice(cells, 2 * threads))
    within, across = (threads, 1) if len(first) < 2 * threads else (1, threads)
    return ordered_map(lambda cell: work(cell, within), chain(first, cells), across)


def joined_mask(shards: Sequence[Pieces]) -> Pieces:
    """Put the shards' finished pieces end to end, with ids counted from 0. Pieces are not joined across borders."""
    polygons = Polygons.concatenate([shard.polygons for shard in shards])
    areas = np.concatenate([np.empty(0), *(shard.areas for shard in shards)])
    return Pieces(polygons.replace(ids=np.arange(len(polygons))), areas)


def resolve_layers(
    layers: Layers, options: ResolveOptions | None = None, *, max_polygons: int | None = None, threads: int = 1
) -> Pieces:
    """Return the finished mask of layers that are in memory."""
    options = options or ResolveOptions()
    buckets = Buckets.of(layers, is_filed=len(layers.polygons) > (max_polygons or DEFAULT_WORK // CUTTING_WORK))

    def finish(cell: int, threads: int) -> Pieces | None:
        shard = Shard(cell, buckets.select(cell).layers)
        if not adds_sky(shard.layers):
            return None
        return unify(cut_shard(shard, options, threads).polygons, join=options.unify)

    cells = plan_cells(buckets, max_polygons, whole_leaves=options.every_overlap)
    return joined_mask([pieces for pieces in for_each_cell(finish, cells, threads) if pieces is not None])


def balkanize_all(
    polygons: Polygons, combine: str = "override", threads: int = 1, coincidence: float = DEFAULT_COINCIDENCE
) -> Polygons:
    """Cut polygons along every overlap, as mangle's `balkanize` does, and keep the pieces of weight 0.

    Only neighbours that lie in the same shapes are joined again.

    >>> from manglecore.geometry.shapes import circles
    >>> sorted(balkanize_all(circles([0, 1], 0, 1, turn=360), "add").weights.tolist())
    [1.0, 1.0, 2.0]
    """
    options = ResolveOptions(every_overlap=True, keep_zero=True, coincidence=coincidence)
    cut = cut_shard(Shard(ROOT, Layers.of([(polygons, combine)])), options, threads)
    return join_neighbours(cut.polygons, cut.covers).polygons
