"""Polygons with thousands of holes, cut into cells so that measuring them does not take time as the square of that."""

from collections.abc import Iterator

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, offsets_from_counts
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.caps import canonical_caps
from manglecore.geometry.cells import DEEPEST, ROOT, cell_polygon
from manglecore.geometry.polygons import Polygons

# Each clip passes over the whole boundary, which up to this many caps costs less than cutting into cells.
MANY_CAPS = 1000
_CIRCLES_PER_CELL = 256  # a cell is halved while it has more circles than this that are smaller than itself


def _cells(caps: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each cell's border, and those of a polygon's caps that can matter in it."""
    waiting = [(ROOT, caps)]
    while waiting:
        cell, caps = waiting.pop()
        border = cell_polygon(cell)
        *centre, reach = bounding_balls(border)[0]
        chords = np.sqrt(2.0 * np.abs(caps[:, 3]))
        apart = np.linalg.norm(caps[:, :3] - centre, axis=1) > chords + reach
        if (apart & (caps[:, 3] > 0.0)).any():  # the polygon lies within a disc that misses the cell
            continue
        if cell < DEEPEST and np.count_nonzero(chords[~apart] < min(reach, 1.0)) > _CIRCLES_PER_CELL:
            waiting += [(half, caps[~apart]) for half in (2 * cell + 1, 2 * cell)]
        else:
            yield border.caps, caps[~apart]


def cut_into_cells(polygons: Polygons, row: int) -> tuple[Polygons, Floats]:
    """Return one polygon as parts that have few caps each, and the caps that only divide the parts from one another."""
    own = canonical_caps(polygons.take(slice(row, row + 1)).caps)
    cells = list(_cells(own))
    caps = np.concatenate([np.empty((0, 4)), *(caps for cell in cells for caps in cell)])
    offsets = offsets_from_counts(np.array([len(border) + len(inside) for border, inside in cells], np.int64))
    borders = np.concatenate([np.empty((0, 4)), *(border for border, _ in cells)])
    return Polygons.of(caps, offsets), borders[~is_among(borders, own)]


def is_among(caps: Floats, others: Floats) -> Bools:
    """Say which caps are, bit for bit, among some others."""
    whole_row = np.dtype((np.void, 4 * caps.itemsize))
    return np.isin(np.ascontiguousarray(caps).view(whole_row).ravel(), others.view(whole_row).ravel())


def set_aside_many_caps(polygons: Polygons) -> tuple[Polygons, list[int]]:
    """Return the polygons with the whole sky in place of each that has over `MANY_CAPS` caps, and the rows of those."""
    counts = polygons.counts
    has_many = counts > MANY_CAPS
    if not has_many.any():
        return polygons, []
    ordinary = polygons.replace(
        caps=polygons.caps[np.repeat(~has_many, counts)], offsets=offsets_from_counts(counts * ~has_many)
    )
    return ordinary, np.flatnonzero(has_many).tolist()
