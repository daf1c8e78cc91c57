"""Write the SDSS polygon table: one row for each polygon, padded to a fixed number of caps.

`USE_CAPS` has a bit for each cap, and readers ignore a cap whose bit is missing. So the column grows from the usual
32 bits to 64 when a polygon needs that, and is -1, every bit, for longer ones.

If a few very long polygons would make the padding huge, their rows keep the true `NCAPS`, and the caps that do not
fit go to a second table, `MORE_CAPS`. A reader that does not know of it runs off the end of the row and fails.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.io.fits_write import Cards, binary_table, empty_primary
from manglecore.formats.io.output import OutputBlock
from manglecore.geometry.polygons import Polygons

LAYOUT_VERSION = 1

_USUAL_BITS, _WIDE_BITS = 32, 63
_HARMLESS_SLOTS = 2**21  # 64 MB of caps and padding
_SLOTS_PER_CHUNK = 2**16
_CAP_ROW = np.dtype([("X", ">f8", (3,)), ("CM", ">f8")])


class CapCounts(NamedTuple):
    """What must be known of all the polygons before the first is written."""

    polygons: int
    caps: int
    longest: int

    @classmethod
    def of(cls, polygons: Polygons) -> "CapCounts":
        return cls(len(polygons), len(polygons.caps), polygons.most_caps)


def sdss_table(parts: Iterable[tuple[Polygons, Floats]], counts: CapCounts, header: Header) -> Iterator[OutputBlock]:
    """Yield the bytes of the file, for polygons that come, with their areas, a part at a time."""
    width, long_parts = _width(counts), []
    dtype = np.dtype(
        [
            ("XCAPS", ">f8", (width, 3)),
            ("CMCAPS", ">f8", (width,)),
            ("NCAPS", ">i4"),
            ("WEIGHT", ">f8"),
            ("PIXEL", ">i4"),
            ("STR", ">f8"),
            ("USE_CAPS", ">i4" if width <= _USUAL_BITS else ">i8"),
            ("IFIELD", ">i8"),
        ]
    )

    def rows() -> Iterator[Records]:
        for polygons, areas in parts:
            long_parts.append(polygons.take(polygons.counts > width))
            for cut in chunks(len(polygons), max(1, _SLOTS_PER_CHUNK // width)):
                yield _rows(polygons.take(cut), areas[cut], dtype, header.pixelization is not None)

    yield empty_primary()
    yield from binary_table(dtype, counts.polygons, rows(), _cards(header, width))
    if len(long := Polygons.concatenate(long_parts)):
        warnings.warn(
            f"{len(long)} polygons have more than {width} caps, so only manglecore can use this "
            "FITS table; other tools can read a .ply file",
            MangleWarning,
            stacklevel=2,
        )
        surplus = long.caps[np.arange(len(long.caps)) - np.repeat(long.offsets[:-1], long.counts) >= width]
        yield from binary_table(_CAP_ROW, len(surplus), [surplus.astype(">f8").ravel()], {"EXTNAME": "MORE_CAPS"})


def _width(counts: CapCounts) -> int:
    """Choose the room for caps in a row: enough for all, unless that more than doubles a large file."""
    longest = max(counts.longest, 1)
    if longest * counts.polygons <= max(_HARMLESS_SLOTS, 2 * counts.caps):
        return longest
    return min(longest, _WIDE_BITS)


def _cards(header: Header, width: int) -> Cards:
    cards: dict[str, str | int | bool] = {"TUNIT6": "sr"}
    if width <= _USUAL_BITS:
        cards |= {"TSCAL7": 1, "TZERO7": 2**31}
    cards |= {"EXTNAME": "POLYGONS", "MCFORMAT": LAYOUT_VERSION}
    if header.frame:
        cards["FRAME"] = header.frame
    if header.pixelization:
        cards["PIXRES"], cards["PIXTYPE"] = header.pixelization
    return cards | {"SNAPPED": bool(header.snapped), "BALKANIZ": bool(header.balkanized)}


def _rows(polygons: Polygons, areas: Floats, dtype: np.dtype, pixelized: bool) -> Records:
    counts, width = polygons.counts, dtype["CMCAPS"].shape[0]
    stored = np.arange(width) < counts[:, None]
    caps = np.zeros((len(polygons), width, 4))
    caps[stored] = polygons.caps if counts.max() <= width else polygons.caps[_first_caps(polygons, width)[stored]]
    rows = np.empty(len(polygons), dtype)
    rows["XCAPS"], rows["CMCAPS"] = caps[..., :3], np.minimum(caps[..., 3], 2.0)  # pydl takes cm > 2 for nothing
    rows["NCAPS"], rows["WEIGHT"], rows["STR"], rows["IFIELD"] = counts, polygons.weights, areas, polygons.ids
    rows["PIXEL"] = polygons.pixels if pixelized else np.where(polygons.pixels == 0, -1, polygons.pixels)
    bits = np.where(counts > _WIDE_BITS, -1, ~(-1 << np.minimum(counts, _WIDE_BITS)))
    rows["USE_CAPS"] = bits - 2**31 if width <= _USUAL_BITS else bits
    return rows


def _first_caps(polygons: Polygons, width: int) -> Ints:
    return polygons.offsets[:-1, None] + np.arange(width)
