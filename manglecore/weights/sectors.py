"""Completeness per sector: the sky that one same set of tiles covers.

A target's sector is found from the tiles alone, so a sector is counted whole however the mask is cut up.
"""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex

if TYPE_CHECKING:
    from astropy.table import Table

Keys = NDArray[np.bytes_]

# Counts are gathered batch by batch, and merged when this many batches are waiting.
MOST_TALLIES = 16


class Tiles:
    """Names each set of tiles by the sum of a random 128-bit number for each tile.

    Among a billion sectors, the chance that any two share a name is 1e-21.
    """

    def __init__(self, polygons: Polygons) -> None:
        self._index = PolygonIndex(polygons)
        self._tile_of_row = np.cumsum(~polygons.continues_shape) - 1
        self.ids = polygons.ids[~polygons.continues_shape]
        self._marks = np.random.PCG64(0).random_raw((len(self.ids), 2))

    def over(self, points: Floats) -> tuple[Ints, Ints]:
        """Return offsets and tiles: those over point i are `tiles[offsets[i]:offsets[i + 1]]`, each once."""
        offsets, rows = self._index.all(points)
        tiles = self._tile_of_row[rows]
        owners = np.repeat(np.arange(len(points)), np.diff(offsets))
        new = (np.diff(tiles, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
        return np.searchsorted(owners[new], np.arange(len(points) + 1)), tiles[new]

    def keys(self, points: Floats) -> Keys:
        """Return the name of each point's sector, which is empty where there is no tile."""
        offsets, tiles = self.over(points)
        running = np.zeros((len(tiles) + 1, 2), dtype=np.uint64)
        np.cumsum(self._marks[tiles], axis=0, out=running[1:])
        return np.diff(running[offsets], axis=0).astype(">u8").view("S16")[:, 0]


class Sectors(NamedTuple):
    """The sectors that have targets, in the order of their keys."""

    keys: Keys
    points: Floats  # the first target in each
    targeted: Ints
    observed: Ints


def count_sectors(
    tiles: Tiles, file: PathLike, ra: str, dec: str, observed: str, frames: tuple[str, str]
) -> tuple[Sectors, int]:
    """Count a catalogue's targets by sector. Also return how many lie under no tile."""
    catalogue = open_catalogue(file, [ra, dec, observed])
    tallies = [Sectors(np.empty(0, "S16"), np.empty((0, 3)), np.empty(0, np.int64), np.empty(0, np.int64))]
    for batch in catalogue.batches():
        points, seen = directions(catalogue, batch, ra, dec, frames), catalogue.flags(batch, observed).astype(np.int64)
        tallies.append(_merged([Sectors(tiles.keys(points), points, np.ones_like(seen), seen)]))
        if len(tallies) > MOST_TALLIES:
            tallies = [_merged(tallies)]
    sectors = _merged(tallies)
    tiled = sectors.keys != b""
    if not tiled.any():
        raise InputError(file, None, "no target lies under a tile; check the columns, their units and the frame")
    if strays := sectors.observed[~tiled].sum():
        cause = f"{strays} targets in {file} are marked as observed but lie under no tile; they are not counted"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return Sectors._make(column[tiled] for column in sectors), int(sectors.targeted[~tiled].sum())


def _merged(tallies: list[Sectors]) -> Sectors:
    every = Sectors(*map(np.concatenate, zip(*tallies, strict=True)))
    keys, first, places = np.unique(every.keys, return_index=True, return_inverse=True)
    targeted, observed = (np.bincount(places, counts).astype(np.int64) for counts in (every.targeted, every.observed))
    return Sectors(keys, every.points[first], targeted, observed)


def sector_table(tiles: Tiles, sectors: Sectors, meta: dict[str, Any]) -> "Table":
    """List the sectors by their tiles, in the order of the tile layer."""
    from astropy.table import Table

    offsets, members = tiles.over(sectors.points)
    distinct = len(np.unique(tiles.ids)) == len(tiles.ids)
    meta = meta | {"tiles_named_by": "id" if distinct else "place in the layer, from 0"}
    bounds, listed = offsets.tolist(), members.tolist()
    ids = (tiles.ids[members] if distinct else members).astype(str).tolist()
    order = sorted(range(len(sectors.keys)), key=lambda k: listed[bounds[k] : bounds[k + 1]])
    columns = {
        "sector": np.arange(len(order)),
        "tiles": [",".join(ids[bounds[k] : bounds[k + 1]]) for k in order],
        "tile_count": np.diff(offsets)[order],
        "targeted": sectors.targeted[order],
        "observed": sectors.observed[order],
        "completeness": (sectors.observed / sectors.targeted)[order],
    }
    return Table(columns, meta=meta)
