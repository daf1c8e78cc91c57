"""Cut one list of polygons along every overlap, as mangle's `balkanize` does."""

from manglecore.geometry.cells import ROOT
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.shard import cut_shard
from manglecore.resolve.unify import join_neighbours


def balkanize_all(
    polygons: Polygons, combine: str = "override", threads: int = 1, coincidence: float = DEFAULT_COINCIDENCE
) -> Polygons:
    """Return disjoint pieces, weight 0 included. Only neighbours that lie in the same shapes are joined again.

    >>> from manglecore.geometry.shapes import circles
    >>> sorted(balkanize_all(circles([0, 1], 0, 1, turn=360), "add").weights.tolist())
    [1.0, 1.0, 2.0]
    """
    options = ResolveOptions(every_overlap=True, keep_zero=True, coincidence=coincidence)
    cut = cut_shard(Shard(ROOT, Layers.of([(polygons, combine)])), options, threads)
    return join_neighbours(cut.polygons, cut.covers).polygons
