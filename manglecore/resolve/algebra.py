"""Set operations on masks, written as layers under the one rule, and intersections of polygons pair by pair."""

import numpy as np

from manglecore._runtime.arrays import Ints, offsets_from_counts
from manglecore._runtime.threads import chunks
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.boundary.prune import pruned, void_rows
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import Layers

_PAIRS = 1 << 16  # intersected at a time


def resolve(layers: Layers, threads: int = 1) -> Polygons:
    """Return the finished mask of some layers, without snapping."""
    from manglecore.resolve.shard import resolve_layers  # slow to load, and the pairwise functions do not need it

    return resolve_layers(layers, threads=threads).polygons


# These operations take disjoint polygons of non-zero weight.


def intersection(a: Polygons, b: Polygons) -> Polygons:
    """Return the sky in both masks, with the product of their weights."""
    return resolve(Layers.of([(a, "override"), (b, "multiply"), (b, "intersect")]))


def union(a: Polygons, b: Polygons) -> Polygons:
    """Return the sky in either mask, with the larger weight where it is in both."""
    return resolve(Layers.of([(a, "override"), (b, "max")]))


def summed(a: Polygons, b: Polygons) -> Polygons:
    """Return the sky in either mask, with the sum of their weights."""
    return resolve(Layers.of([(a, "add"), (b, "add")]))


def difference(a: Polygons, b: Polygons) -> Polygons:
    """Return the sky in `a` and not in `b`, with the weights of `a`."""
    return resolve(Layers.of([(a, "override"), (b, "veto")]))


def complement(a: Polygons) -> Polygons:
    """Return the sky in no polygon of `a`, with weight 1."""
    return difference(Polygons.of([], [0, 0]), a)


def intersect_rows(a: Polygons, rows_a: Ints, b: Polygons, rows_b: Ints) -> Polygons:
    """Intersect polygons pair by pair. The results are pruned, may be empty, and have the columns of `a`."""
    first, second = a.take(rows_a), b.take(rows_b)
    caps = np.empty((len(first.caps) + len(second.caps), 4))
    caps[np.arange(len(first.caps)) + np.repeat(second.offsets[:-1], first.counts)] = first.caps
    caps[np.arange(len(second.caps)) + np.repeat(first.offsets[1:], second.counts)] = second.caps
    return pruned(
        first.replace(caps=caps, offsets=offsets_from_counts(first.counts + second.counts), continues_shape=False)
    )


def overlay(a: Polygons, b: Polygons) -> tuple[Polygons, Ints, Ints]:
    """Return every intersection of a polygon of `a` with one of `b` that is not empty, and the rows of the two."""
    rows_a, rows_b = touching_pairs(bounding_balls(a), bounding_balls(b))
    parts, kept = [], np.ones(len(rows_a), np.bool_)
    for pairs in chunks(len(rows_a), _PAIRS):
        common = intersect_rows(a, rows_a[pairs], b, rows_b[pairs])
        kept[pairs] = ~void_rows(common)
        parts.append(common.take(kept[pairs]))
    return Polygons.concatenate(parts), rows_a[kept], rows_b[kept]
