"""Where polygons overlap: with one another, or with the cells that a mask is averaged over or trimmed to."""

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.threads import chunks
from manglecore.geometry.boundary.area import areas, areas_and_perimeters
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.algebra import intersect_rows, overlay

# Two roundings of one circle lie a few 1e-16 rad apart. This is well within the 1e-14 rad that is guaranteed.
SLIVER_WIDTH = 2e-15

_POLYGONS_PER_CHUNK = 2**16
_PAIRS_PER_CHUNK = 2**14


def is_sliver(polygons: Polygons) -> Bools:
    """Flag the polygons that are empty, or only the gap between two roundings of the same circle."""
    area, perimeter = areas_and_perimeters(polygons)
    return area <= 0.5 * SLIVER_WIDTH * perimeter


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


def region_means(polygons: Polygons, cells: Polygons) -> Floats:
    """Return, for each cell, the mean weight of disjoint polygons over all the cells that have its id."""
    ids, region_of = np.unique(cells.ids, return_inverse=True)
    pieces, _, cell_of = overlay(polygons.take(polygons.weights != 0.0), cells)
    inside = np.bincount(region_of[cell_of], pieces.weights * areas(pieces), len(ids))
    whole = np.bincount(region_of, areas(cells), len(ids))
    return np.divide(inside, whole, out=np.zeros(len(ids)), where=whole > 0.0)[region_of]


def intersect_namesakes(polygons: Polygons, others: Polygons) -> Polygons:
    """Intersect each polygon with all the others of its id and pixel, and drop what is then empty."""
    keys = np.column_stack([np.append(polygons.ids, others.ids), np.append(polygons.pixels, others.pixels)])
    names, name_of = np.unique(keys, axis=0, return_inverse=True)
    own, theirs = np.split(name_of.ravel(), [len(polygons)])
    counts = np.bincount(theirs, others.counts, len(names)).astype(np.int64)
    merged = Polygons.of(others.take(np.argsort(theirs, kind="stable")).caps, offsets_from_counts(counts))
    pieces = intersect_rows(polygons, np.arange(len(polygons)), merged, own)
    return pieces.take(~is_sliver(pieces))


def subtract_rows(a: Polygons, rows_a: Ints, b: Polygons, rows_b: Ints) -> tuple[Polygons, Ints]:
    """Take from polygons of `a` the polygons of `b` that they are paired with; `rows_a` is sorted.

    Returns the pieces that are left, in the order of `a` and with its columns, and the row of `a` that each is from.
    """
    b = pruned(b)
    outsides = _outsides(b)
    pieces, finished = a.replace(ids=np.arange(len(a)), continues_shape=False), []
    while len(rows_a):
        meeting = ~is_sliver(intersect_rows(pieces, rows_a, b, rows_b))
        rows_a, rows_b = rows_a[meeting], rows_b[meeting]
        counts = np.bincount(rows_a, minlength=len(pieces))
        finished.append(pieces.take(counts == 0))
        # Cutting by the middle one of a piece's partners tends to halve the rest.
        chosen = (np.cumsum(counts) - (counts + 1) // 2)[counts > 0]
        cuts, outside = _ranges(b.offsets[rows_b[chosen]], b.counts[rows_b[chosen]])
        parents = rows_a[chosen][cuts]
        pieces = intersect_rows(pieces, parents, outsides, outside)
        solid = ~is_sliver(pieces)
        pieces, parents = pieces.take(solid), parents[solid]
        starts = offsets_from_counts(np.maximum(counts - 1, 0))
        rows_a, inherited = _ranges(starts[parents], counts[parents] - 1)
        rows_b = np.delete(rows_b, chosen)[inherited]
    pieces = Polygons.concatenate([*finished, pieces])
    pieces = pieces.take(np.argsort(pieces.ids, kind="stable"))
    return pieces.replace(ids=a.ids[pieces.ids]), pieces.ids


def _outsides(polygons: Polygons) -> Polygons:
    """Tile the sky outside pruned polygons: one piece for each cap, outside it and inside the caps before it."""
    firsts = np.repeat(polygons.offsets[:-1], polygons.counts)
    counts = np.arange(len(polygons.caps)) - firsts + 1
    caps, offsets = polygons.caps[_ranges(firsts, counts)[1]], offsets_from_counts(counts)
    caps[offsets[1:] - 1, 3] *= -1.0
    return Polygons.of(caps, offsets)


def _ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """List the members of ranges of integers: which range each is in, and its value."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, (starts - offsets_from_counts(counts)[:-1])[which] + np.arange(len(which))
