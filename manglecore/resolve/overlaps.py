"""Where polygons overlap: with one another, or with the cells that a mask is cut by or trimmed to."""

import numpy as np

from manglecore._runtime.arrays import Ints, offsets_from_counts
from manglecore._runtime.threads import chunks
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.algebra import intersect_rows, overlay
from manglecore.resolve.minus import is_sliver

_POLYGONS_PER_CHUNK = 2**16
_PAIRS_PER_CHUNK = 2**14


def find_overlap(polygons: Polygons) -> tuple[int, int] | None:
    """Return the rows of two polygons that overlap, or None if all are disjoint."""
    balls = bounding_balls(polygons)
    for cut in chunks(len(polygons), _POLYGONS_PER_CHUNK):
        earlier, later = touching_pairs(balls[cut], balls[cut.start :])
        earlier, later = earlier[earlier < later] + cut.start, later[earlier < later] + cut.start
        for pairs in chunks(len(earlier), _PAIRS_PER_CHUNK):
            solid = ~is_sliver(intersect_rows(polygons, earlier[pairs], polygons, later[pairs]))
            if solid.any():
                return int(earlier[pairs][solid][0]), int(later[pairs][solid][0])
    return None


def cut_by_cells(polygons: Polygons, cells: Polygons, *, by_cell: bool = True) -> tuple[Polygons, Ints]:
    """Return the pieces of polygons within each cell, sorted by cell or by polygon, and the cell of each."""
    pieces, rows, cell_of = overlay(polygons, cells)
    order = np.lexsort((rows, cell_of) if by_cell else (cell_of, rows))
    order = order[~is_sliver(pieces)[order]]
    return pieces.replace(continues_shape=False).take(order), cell_of[order]


def intersect_namesakes(polygons: Polygons, others: Polygons) -> Polygons:
    """Intersect each polygon with all the others of its id and pixel, and drop what is then empty."""
    keys = np.column_stack([np.append(polygons.ids, others.ids), np.append(polygons.pixels, others.pixels)])
    names, name_of = np.unique(keys, axis=0, return_inverse=True)
    own, theirs = np.split(name_of.ravel(), [len(polygons)])
    counts = np.bincount(theirs, others.counts, len(names)).astype(np.int64)
    merged = Polygons.of(others.take(np.argsort(theirs, kind="stable")).caps, offsets_from_counts(counts))
    pieces = intersect_rows(polygons, np.arange(len(polygons)), merged, own)
    return pieces.take(~is_sliver(pieces))
