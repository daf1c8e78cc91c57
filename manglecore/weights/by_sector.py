"""Completeness per sector: the sky that one same set of tiles covers.

A target's sector is found from the tiles alone, so a sector is counted whole however the mask is cut up.
"""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.config.weight import SectorWeights
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.measure.lookup.shapes import ShapeIndex, shared_ranks
from manglecore.resolve.weigh import WeightFunction
from manglecore.weights.look_up import anonymous, shapes_reaching, values_of

if TYPE_CHECKING:
    from astropy.table import Table

Keys = NDArray[np.bytes_]

# Counts are gathered batch by batch, and merged when this many batches are waiting.
_MOST_BATCHES = 16
_NO_TILE = b""  # the key of the sky outside every tile: numpy reads 16 zero bytes so


@dataclass(frozen=True)
class WeightsBySector:
    """Sector k has the key `keys[k]`, and lies under the tiles numbered `members[offsets[k]:offsets[k + 1]]`."""

    tiles: Polygons
    keys: Keys  # ascending
    completeness: Floats
    offsets: Ints
    members: Ints
    empty: float  # the completeness of a sector that has no target

    @cached_property
    def _balls(self) -> Floats:
        return bounding_balls(self.tiles)

    @cached_property
    def _tiles(self) -> "_Tiles":
        return _Tiles(self.tiles)

    def within(self, cell: int) -> "WeightsBySector":
        """Keep the tiles that may reach a cell, and the sectors that lie under those alone."""
        rows = shapes_reaching(self.tiles, self._balls, cell)
        reaches, counts = rows[~self.tiles.continues_shape], np.diff(self.offsets)
        kept = np.diff(offsets_from_counts(reaches[self.members].astype(np.int64))[self.offsets]) == counts
        return replace(
            self,
            tiles=self.tiles.take(rows),
            keys=self.keys[kept],
            completeness=self.completeness[kept],
            offsets=offsets_from_counts(counts[kept]),
            members=(np.cumsum(reaches) - 1)[self.members[np.repeat(kept, counts)]],
        )

    def area_without_targets(self, pieces: Polygons) -> float:
        """Return the area of those pieces that lie in a sector with no target."""
        points = midpoints(pieces)
        rows = np.flatnonzero(np.isfinite(points[:, 0]))
        keys = self._tiles.keys(points[rows])
        return float(areas(pieces.take(rows[(keys != _NO_TILE) & ~np.isin(keys, self.keys)])).sum())

    def function(self) -> WeightFunction:
        def completeness(ra: Floats, dec: Floats) -> Floats:
            keys = self._tiles.keys(unit_vectors(np.radians(ra), np.radians(dec)))
            values = values_of(keys, keys=self.keys, values=self.completeness, default=self.empty)
            return np.where(keys == _NO_TILE, 0.0, values)

        return completeness

    @property
    def listed_order(self) -> list[int]:
        """The sectors as sectors.ecsv lists them: by their tiles, in the order of the tile layer."""
        bounds, members = self.offsets.tolist(), self.members.tolist()
        return sorted(range(len(self.keys)), key=lambda k: members[bounds[k] : bounds[k + 1]])

    def listed_areas(self, shards: Iterable[tuple[int, Polygons]], *, keeps_zero: bool) -> Floats:
        """Return the sectors' areas in that order, from each shard's cell and the pieces that are to be weighed."""
        total = np.zeros(len(self.keys))
        for cell, pieces in shards:
            pieces = pieces if keeps_zero else pieces.take(pieces.weights != 0.0)
            keys = _Tiles(self.tiles.take(shapes_reaching(self.tiles, self._balls, cell))).keys(midpoints(pieces))
            sectors = np.searchsorted(self.keys[:-1], keys)
            total += np.bincount(sectors, areas(pieces) * (self.keys[sectors] == keys), len(total))
        return total[self.listed_order]


def count_sectors(
    settings: SectorWeights, file: PathLike, polygons: Polygons, hashes: Ints, mask_frame: str
) -> tuple[WeightsBySector, "Table"]:
    """Count the targets in `file`, a batch at a time, under a layer's tiles. Also return the table of sectors.

    `hashes` has one for each polygon, from which a column of the kind `set` would number the sectors.
    """
    tiles = _Tiles(polygons)
    sectors, untiled = _count_targets(settings, file, tiles, mask_frame)
    offsets, members = tiles.over(sectors.points)
    completeness, empty = sectors.observed / sectors.targeted, settings.empty or 0.0
    weights = WeightsBySector(anonymous(polygons), sectors.keys, completeness, offsets, members, empty)
    meta = {"layer": settings.layer, "completeness_without_targets": empty, "targets_under_no_tile": untiled}
    numbers = tiles.index.over(sectors.points).set_numbers(hashes, shared_ranks(polygons, hashes))
    return weights, _sector_table(polygons.ids[~polygons.continues_shape], weights, sectors, numbers, meta)


class _Tiles:
    """Names each set of tiles by the sum of a 128-bit hash of each tile's caps, which no edit to other tiles changes.

    Among a billion sectors, the chance that any two share a name is 1e-21.
    """

    def __init__(self, polygons: Polygons) -> None:
        self.index = ShapeIndex(polygons)
        self._tile_of_row = polygons.shapes - 1
        starts = polygons.offsets[:-1][~polygons.continues_shape].tolist()
        bounds = zip(starts, [*starts[1:], len(polygons.caps)], strict=False)
        hashes = [
            hashlib.blake2b(polygons.caps[start:stop].tobytes(), digest_size=16).digest() for start, stop in bounds
        ]
        self._marks = np.frombuffer(b"".join(hashes), "<u8").reshape(-1, 2)

    def over(self, points: Floats) -> tuple[Ints, Ints]:
        """Return offsets and tiles: those over point i are `tiles[offsets[i]:offsets[i + 1]]`, each once."""
        over = self.index.over(points)
        return over.offsets, self._tile_of_row[over.rows]

    def keys(self, points: Floats) -> Keys:
        """Return the name of each point's sector, which is empty where there is no tile."""
        offsets, tiles = self.over(points)
        running = np.zeros((len(tiles) + 1, 2), dtype=np.uint64)
        np.cumsum(self._marks[tiles], axis=0, out=running[1:])
        return np.diff(running[offsets], axis=0).astype(">u8").view("S16")[:, 0]


class _Counts(NamedTuple):
    """The sectors that have targets, in the order of their keys."""

    keys: Keys
    points: Floats  # the first target in each
    targeted: Ints
    observed: Ints


def _count_targets(settings: SectorWeights, file: PathLike, tiles: _Tiles, mask_frame: str) -> tuple[_Counts, int]:
    """Count a catalogue's targets by sector. Also return how many lie under no tile."""
    catalogue = open_catalogue(file, [settings.ra, settings.dec, settings.observed])
    frames = (settings.frame or mask_frame, mask_frame)
    batches = [_Counts(np.empty(0, "S16"), np.empty((0, 3)), np.empty(0, np.int64), np.empty(0, np.int64))]
    for batch in catalogue.batches():
        points = directions(catalogue, batch, settings.ra, settings.dec, frames)
        seen = catalogue.flags(batch, settings.observed).astype(np.int64)
        batches.append(_merged([_Counts(tiles.keys(points), points, np.ones_like(seen), seen)]))
        if len(batches) > _MOST_BATCHES:
            batches = [_merged(batches)]
    sectors = _merged(batches)
    tiled = sectors.keys != _NO_TILE
    if not tiled.any():
        raise InputError(file, None, "no target lies under a tile; check the columns, their units and the frame")
    if strays := sectors.observed[~tiled].sum():
        cause = f"{strays} targets in {file} are marked as observed but lie under no tile; they are not counted"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return _Counts._make(column[tiled] for column in sectors), int(sectors.targeted[~tiled].sum())


def _merged(batches: list[_Counts]) -> _Counts:
    every = _Counts(*map(np.concatenate, zip(*batches, strict=True)))
    keys, first, places = np.unique(every.keys, return_index=True, return_inverse=True)
    targeted, observed = (np.bincount(places, counts).astype(np.int64) for counts in (every.targeted, every.observed))
    return _Counts(keys, every.points[first], targeted, observed)


def _sector_table(
    tile_ids: Ints, weights: WeightsBySector, sectors: _Counts, numbers: Ints, meta: dict[str, Any]
) -> "Table":
    from astropy.table import Table

    offsets, members = weights.offsets, weights.members
    distinct = len(np.unique(tile_ids)) == len(tile_ids)
    meta = meta | {"tiles_named_by": "id" if distinct else "place in the layer, from 0"}
    bounds, order = offsets.tolist(), weights.listed_order
    ids = (tile_ids[members] if distinct else members).astype(str).tolist()
    columns = {
        "sector": np.arange(len(order)),
        "tiles": [",".join(ids[bounds[k] : bounds[k + 1]]) for k in order],
        "tile_count": np.diff(offsets)[order],
        "targeted": sectors.targeted[order],
        "observed": sectors.observed[order],
        "completeness": weights.completeness[order],
        "set": numbers[order],
    }
    return Table(columns, meta=meta)
