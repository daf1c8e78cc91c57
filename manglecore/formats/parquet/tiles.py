"""A tile of polygons, and the Parquet columns that it is stored in.

Arrays pass to and from pyarrow as plain buffers. Its own conversions import pandas, which takes longer than a look-up.
"""

import zlib
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.bounds import Tile

_CAP_FIELDS = {"x": "<f8", "y": "<f8", "z_sign": "i1", "z_rest": "<f8", "cm": "<f8"}
_BALL_FIELDS = dict.fromkeys(["x", "y", "z", "radius"], "<f4")
_PLAIN_COLUMNS = {"row": "<i8", "id": "<i8", "weight": "<f8", "area": "<f8", "pixel": "<i4"}
# Nearer the equator z is stored whole. A reader that rounds x * x + y * y in another way is then off by under 1e-13.
_LEAST_PREDICTED_Z = 1e-3


def _fields(kinds: dict[str, str]) -> list[Any]:
    return [pa.field(name, pa.from_numpy_dtype(np.dtype(kind)), nullable=False) for name, kind in kinds.items()]


_CAP, _BALL = pa.struct(_fields(_CAP_FIELDS)), pa.struct(_fields(_BALL_FIELDS))
_CAPS = pa.list_(pa.field("element", _CAP, nullable=False))
TILE_SCHEMA = pa.schema(
    [*_fields(_PLAIN_COLUMNS), pa.field("ball", _BALL, nullable=False), pa.field("caps", _CAPS, nullable=False)]
)


def tile_checksum(tile: Tile) -> int:
    """Return the CRC-32 of a tile's values, which does not depend on how Parquet has encoded them."""
    polygons, crc = tile.polygons, 0
    arrays = (*_plain_columns(tile), tile.balls, polygons.counts, polygons.caps)
    for array, kind in zip(arrays, (*_PLAIN_COLUMNS.values(), "<f4", "<i4", "<f8"), strict=True):
        crc = zlib.crc32(np.ascontiguousarray(array, kind).reshape(-1).data, crc)
    return crc


def table_of(tile: Tile) -> Any:
    """Return a tile as a pyarrow table."""
    x, y, z, cm = tile.polygons.caps.T
    root = _root(x, y)
    sign = np.sign(z)
    sign[(np.abs(z) < _LEAST_PREDICTED_Z) | (sign * root + (z - sign * root) != z)] = 0.0
    rest = np.where(sign == 0.0, z, z - sign * root)
    caps = pa.StructArray.from_arrays(_to_arrow((x, y, sign, rest, cm), _CAP_FIELDS), fields=list(_CAP))
    offsets = pa.py_buffer(tile.polygons.offsets.astype(np.int32))
    columns = [
        *_to_arrow(_plain_columns(tile), _PLAIN_COLUMNS),
        pa.StructArray.from_arrays(_to_arrow(tile.balls.T, _BALL_FIELDS), fields=list(_BALL)),
        pa.Array.from_buffers(_CAPS, len(tile.rows), [None, offsets], children=[caps]),
    ]
    return pa.Table.from_arrays(columns, schema=TILE_SCHEMA)


def tile_of(table: Any) -> Tile:
    """Invert `table_of`."""
    *plain, balls, lists = (column.chunk(0) for column in table.combine_chunks().columns)
    rows, ids, weights, areas, pixels = (values.copy() for values in _from_arrow(plain, _PLAIN_COLUMNS))
    x, y, sign, rest, cm = _from_arrow(map(lists.values.field, _CAP_FIELDS), _CAP_FIELDS)
    with np.errstate(all="ignore"):  # damaged numbers are for the checksum to find
        caps = np.stack([x, y, np.where(sign == 0, rest, sign * _root(x, y) + rest), cm], axis=1)
        balls = np.stack(_from_arrow(map(balls.field, _BALL_FIELDS), _BALL_FIELDS), axis=1, dtype=np.float64)
    (offsets,) = _from_arrow([lists.offsets], {"offsets": "<i4"})
    return Tile(Polygons.of(caps, offsets, weights, ids, pixels=pixels), areas, balls, rows)


def _root(x: Floats, y: Floats) -> Floats:
    """Return |z| of a unit vector to within rounding, so that only the difference from it need be stored."""
    return np.sqrt(np.maximum(1.0 - (x * x + y * y), 0.0))


def _plain_columns(tile: Tile) -> tuple[NDArray[Any], ...]:
    return tile.rows, tile.polygons.ids, tile.polygons.weights, tile.areas, tile.polygons.pixels


def _to_arrow(columns: Any, kinds: dict[str, str]) -> list[Any]:
    arrays = [np.ascontiguousarray(column, kind) for column, kind in zip(columns, kinds.values(), strict=True)]
    return [pa.Array.from_buffers(pa.from_numpy_dtype(a.dtype), len(a), [None, pa.py_buffer(a)]) for a in arrays]


def _from_arrow(arrays: Any, kinds: dict[str, str]) -> list[NDArray[Any]]:
    return [
        np.frombuffer(array.buffers()[1] or b"", kind, len(array), array.offset * np.dtype(kind).itemsize)
        for array, kind in zip(arrays, kinds.values(), strict=True)
    ]
