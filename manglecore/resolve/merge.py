"""Put the shards together, joining neighbours across their borders."""

from collections.abc import Sequence

import numpy as np

from manglecore._runtime.arrays import Bools
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.unify import Pieces, unify


def _on_border(cell: int, polygons: Polygons) -> Bools:
    """Say which polygons have one of their cell's caps."""
    border = cell_polygon(cell).caps
    suspects = np.flatnonzero(np.isin(polygons.caps[:, 3], border[:, 3]))
    caps = suspects[(polygons.caps[suspects, None] == border).all(axis=2).any(axis=1)]
    found = np.zeros(len(polygons), np.bool_)
    found[polygons.owners(caps)] = True
    return found


def merge(cells: Sequence[int], pieces: Sequence[Pieces], *, join: bool = True) -> Pieces:
    """Return the finished mask, with ids counted from 0, from each shard's unified pieces."""
    if join and len(cells) > 1:
        borders = [_on_border(cell, part.polygons) for cell, part in zip(cells, pieces, strict=True)]
        outer = [part.polygons.take(border) for part, border in zip(pieces, borders, strict=True)]
        inner = [Pieces(part.polygons.take(~b), part.areas[~b]) for part, b in zip(pieces, borders, strict=True)]
        pieces = [*inner, unify(Polygons.concatenate(outer))]
    polygons = Polygons.concatenate([part.polygons for part in pieces])
    areas = np.concatenate([np.empty(0), *(part.areas for part in pieces)])
    return Pieces(polygons.replace(ids=np.arange(len(polygons))), areas)
