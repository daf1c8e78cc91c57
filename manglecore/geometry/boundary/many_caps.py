"""Polygons with thousands of holes, cut into cells so that measuring them does not take time as the square of that."""

from collections.abc import Iterator

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, offsets_from_counts
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.caps import canonical_caps
from manglecore.geometry.cells import DEEPEST, ROOT, cell_polygon
from manglecore.geometry.polygons import Polygons

MANY_CAPS = 1000  # caps. Each clip passes over the whole boundary, which up to here costs less than cutting into cells
_TILE = 256  # the most small holes in a cell


def _tiles(caps: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each cell's border, and those of a polygon's caps that can matter in it."""
    waiting = [(ROOT, caps)]
    while waiting:
        cell, caps = waiting.pop()
        border = cell_polygon(cell)
        *centre, reach = bounding_balls(border)[0]
        chords = np.sqrt(2.0 * np.abs(caps[:, 3]))
        apart = np.linalg.norm(caps[:, :3] - centre, axis=1) > chords + reach
        if (apart & (caps[:, 3] > 0.0)).any():
            continue
        if cell < DEEPEST and np.count_nonzero(chords[~apart] < min(reach, 1.0)) > _TILE:
            waiting += [(half, caps[~apart]) for half in (2 * cell + 1, 2 * cell)]
        else:
            yield border.caps, caps[~apart]


def tiled(polygons: Polygons, row: int) -> tuple[Polygons, Floats]:
    """Return one polygon as tiles that have few caps each, and the caps that only part the tiles from one another."""
    own = canonical_caps(polygons.take(slice(row, row + 1)).caps)
    tiles = list(_tiles(own))
    caps = np.concatenate([np.empty((0, 4)), *(caps for tile in tiles for caps in tile)])
    offsets = offsets_from_counts(np.array([len(border) + len(inside) for border, inside in tiles], np.int64))
    borders = np.concatenate([np.empty((0, 4)), *(border for border, _ in tiles)])
    return Polygons.of(caps, offsets), borders[~among(borders, own)]


def among(caps: Floats, others: Floats) -> Bools:
    """Say which caps are, bit for bit, among some others."""
    whole_row = np.dtype((np.void, 32))
    return np.isin(np.ascontiguousarray(caps).view(whole_row).ravel(), others.view(whole_row).ravel())


def without_giants(polygons: Polygons) -> tuple[Polygons, list[int]]:
    """Return the polygons with each giant replaced by the whole sky, and the giants' rows."""
    counts = polygons.counts
    giant = counts > MANY_CAPS
    if not giant.any():
        return polygons, []
    ordinary = polygons.replace(
        caps=polygons.caps[np.repeat(~giant, counts)], offsets=offsets_from_counts(counts * ~giant)
    )
    return ordinary, np.flatnonzero(giant).tolist()
