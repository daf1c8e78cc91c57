"""Write a mask, or one shard of it, as a Parquet file with a row group for each tile."""

import hashlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.io.output import write_blocks
from manglecore.formats.parquet.description import FOOTER_KEY, Description, decoded, encoded, header_keys
from manglecore.formats.parquet.tiles import TILE_SCHEMA, table_of, tile_checksum
from manglecore.geometry.caps import WHOLE_CM
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.bounds import Tile, ball_around, holding_balls
from manglecore.measure.totals import Totals

TILE_CAPS = 10_000  # at most. Such a tile is read in half a millisecond, and smaller ones would be mostly overhead
_FEWEST_LARGE_TILES = 1024  # a file of more caps than would fill these has larger tiles, so that its footer stays short
_BALL_COLUMNS = ["ball.x", "ball.y", "ball.z", "ball.radius"]
_CIRCLE_COLUMNS = [f"caps.list.element.{name}" for name in ("x", "y", "z_rest", "cm")]


def write_parquet(path: PathLike, polygons: Polygons, areas: Floats, header: Header) -> None:
    """Write a whole mask as one file."""
    if os.fspath(path).lower().endswith(".gz"):
        raise MangleError(f"cannot write {path}: Parquet is compressed already, so leave out the .gz")
    write_blocks(path, [_content(polygons, areas, header_keys(header))[0]])


def write_shard(path: PathLike, pieces: Polygons, areas: Floats, cell: int) -> Description:
    """Write a shard's finished pieces, with ids from 0, as a part of a folder. Return its entry for `write_index`.

    The entry also has `longest`, the most caps in a piece, and `digest`, a hash of the file.
    """
    content, description = _content(pieces.replace(ids=np.arange(len(pieces)), pixels=0), areas, {"cell": int(cell)})
    write_blocks(path, [content])
    balls = np.reshape([tile["ball"] for tile in description.pop("tiles")], (-1, 4))
    digest = hashlib.sha256(content).hexdigest()[:16]
    return description | {"ball": ball_around(balls), "longest": pieces.most_caps, "digest": digest}


def _content(polygons: Polygons, areas: Floats, keys: Description) -> tuple[Any, Description]:
    """Return the bytes of a file, and its description."""
    if (polygons.caps[:, 3] > WHOLE_CM).any():  # as in mask.fits
        polygons = polygons.replace(caps=np.minimum(polygons.caps, WHOLE_CM))
    whole = Tile(polygons, areas, holding_balls(polygons), np.arange(len(polygons)))
    most_caps = max(TILE_CAPS, len(polygons.caps) // _FEWEST_LARGE_TILES)
    tiles = [whole.take(rows) for rows in _tilings(whole.balls, np.maximum(polygons.counts, 1), most_caps)]
    listed = [
        {"ball": ball_around(tile.balls), "caps": len(tile.polygons.caps), "crc32": tile_checksum(tile)}
        for tile in tiles
    ]
    text = encoded(keys | Totals.of(polygons, areas)._asdict() | {"tiles": listed})
    stream = pa.BufferOutputStream()
    with pq.ParquetWriter(stream, TILE_SCHEMA.with_metadata({FOOTER_KEY: text}), **_encodings(tiles)) as writer:
        for tile in tiles:
            writer.write_table(table_of(tile), row_group_size=len(tile.rows))
    return stream.getvalue(), decoded(text, "")


def _tilings(balls: Floats, sizes: Ints, most: int) -> Iterator[Ints]:
    """Yield the rows of each tile: halve the polygons by their centres, the long way, until few enough are left."""
    waiting = [np.arange(len(balls))] if len(balls) else []
    while waiting:
        rows = waiting.pop()
        if len(rows) == 1 or sizes[rows].sum() <= most:
            yield np.sort(rows)
            continue
        own = balls[rows]
        spans = np.ptp(own[:, :3], axis=0)
        is_wide = own[:, 3] > spans.max()
        if 0 < is_wide.sum() < len(rows) / 2:  # wide polygons go apart, so that the other tiles stay compact
            waiting += [rows[is_wide], rows[~is_wide]]
            continue
        rows = rows[np.argsort(own[:, spans.argmax()], kind="stable")]
        running = np.cumsum(sizes[rows])
        middle = max(int(np.searchsorted(running, running[-1] / 2)), 1)
        waiting += [rows[middle:], rows[:middle]]


def _encodings(tiles: list[Tile]) -> dict[str, Any]:
    """Choose what makes the file smallest. Readers of Parquet need not know."""
    sample = [tile.polygons.caps[:, 0] for tile in tiles[:: len(tiles) // 8 + 1]]
    shares_circles = 2 * sum(len(np.unique(x)) for x in sample) < sum(map(len, sample))
    split = ["area", *_BALL_COLUMNS, *([] if shares_circles else _CIRCLE_COLUMNS)]
    return {
        "compression": "zstd",
        "compression_level": 3,
        "use_dictionary": ["weight", "pixel", "caps.list.element.z_sign", *(_CIRCLE_COLUMNS if shares_circles else [])],
        "column_encoding": dict.fromkeys(split, "BYTE_STREAM_SPLIT")
        | dict.fromkeys(["row", "id"], "DELTA_BINARY_PACKED"),
        "write_statistics": _BALL_COLUMNS,  # by which a database can skip tiles
    }
