"""Read a mask's Parquet files, whole or a tile at a time. Whatever is read is checked."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.parquet.description import (
    FOOTER_KEY,
    Description,
    decoded,
    header_of,
    is_parquet_mask,
    read_index,
)
from manglecore.formats.parquet.tiles import TILE_SCHEMA, tile_checksum, tile_of
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.bounds import Tile, ball_around
from manglecore.measure.totals import Totals

_READ_AGAIN = "If the mask has been updated since it was opened, read it again"


class MaskFile:
    """One file, whose footer has been read. It is not held open, so threads and forked processes can share this."""

    def __init__(self, path: PathLike, first_id: int = 0, crc32: int | None = None) -> None:
        """`crc32` is that of the description which the file must have."""
        self.path, self._first_id, self._metadata = path, first_id, None
        with self._opened() as file:
            self._metadata, schema = file.metadata, file.schema_arrow
            self.description = decoded((file.metadata.metadata or {}).get(FOOTER_KEY, b""), path)
        if crc32 not in (None, self.description["crc32"]):
            raise InputError(path, None, f"is not the file that the mask was opened with. {_READ_AGAIN}")
        self._tiles = self.description["tiles"]
        if not schema.equals(TILE_SCHEMA) or self._metadata.num_row_groups != len(self._tiles):
            raise InputError(path, None, "is damaged or rewritten: its columns or row groups are not those of a mask")
        self.balls = np.array([tile["ball"] for tile in self._tiles], np.float64).reshape(-1, 4)
        self.cap_counts = np.array([tile["caps"] for tile in self._tiles], np.int64)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with pa.OSFile(os.fspath(self.path)) as source:
                yield pq.ParquetFile(source, metadata=self._metadata, pre_buffer=False)
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(self.path, None, f"this file of the mask is missing. {_READ_AGAIN}") from None
        except PermissionError:
            raise InputError(self.path, None, "permission denied") from None
        except (pa.ArrowException, OSError, ValueError, IndexError) as error:
            raise self._damaged(" ".join(str(error).split())) from None

    def _damaged(self, sign: str) -> InputError:
        return InputError(self.path, None, f"is damaged, cut short or replaced ({sign}). {_READ_AGAIN}")

    def tiles(self, numbers: Iterable[int]) -> list[Tile]:
        """Read some tiles, with the rows and ids that they have in the whole mask."""
        tiles = []
        with self._opened() as file:
            for number in numbers:
                tile = tile_of(file.read_row_group(number, use_threads=False))
                if tile_checksum(tile) != self._tiles[number]["crc32"]:
                    raise self._damaged(f"tile {number} does not match its checksum")
                tile.rows[:] += self._first_id
                tile.polygons.ids[:] += self._first_id
                tiles.append(tile)
        return tiles

    def whole(self) -> Tile:
        """Read every polygon, in the order that they were written in."""
        return Tile.joined(self.tiles(range(len(self._tiles))))


class ListedFile(NamedTuple):
    """A file of a mask, as the index lists it."""

    path: str
    first_id: int
    ball: list[float]
    crc32: int

    def open(self) -> MaskFile:
        return MaskFile(self.path, self.first_id, self.crc32)


def listing(path: PathLike) -> tuple[Header, Totals, list[ListedFile]]:
    """Return what a mask says of itself, and its files. Of a folder, only the index is read."""
    description, files = _described(path)
    return header_of(description), Totals(*(description[key] for key in Totals._fields)), files


def checked_listing(path: PathLike) -> tuple[Header, Totals]:
    """Return what a mask says of itself, having seen that each of its files is there and is not cut short."""
    header, totals, files = listing(path)
    for file in files:
        if not is_parquet_mask(file.path):
            file.open()  # which says what is wrong
    return header, totals


def _described(path: PathLike) -> tuple[Description, list[ListedFile]]:
    place = Path(path).resolve()  # the mask must outlast a change of the working directory
    if place.is_dir():
        index = read_index(path)
        parts = index.pop("parts")
        return index, [
            ListedFile(str(place / part["file"]), part["first_id"], part["ball"], part["crc32"]) for part in parts
        ]
    file = MaskFile(path)
    if "cell" in file.description:
        raise InputError(path, None, "is only one part of a mask; name the folder that holds it and `_index.json`")
    return file.description, [ListedFile(str(place), 0, ball_around(file.balls), file.description["crc32"])]


def parquet_batches(path: PathLike) -> Iterator[Batch]:
    """Yield a mask's polygons in their order, a file at a time."""
    header, _, files = listing(path)
    for file in files:
        whole = file.open().whole()
        yield Batch(whole.polygons.replace(lines=whole.rows + 1), header)
    if not files:
        yield Batch(Polygons.concatenate([]), header)


def read_shard(path: PathLike, first_id: int = 0) -> tuple[Polygons, Floats]:
    """Return the pieces that `write_shard` was given, with ids from `first_id`, and their areas."""
    return MaskFile(path, first_id).whole()[:2]
