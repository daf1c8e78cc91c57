"""Read HEALPix maps and MOCs (multi-order coverage maps) as polygons."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.healpix.cells import MAX_ORDER, pixel_polygons, region_polygons
from manglecore.formats.io.fits_read import card, column, column_names, fits_tables, frame_of
from manglecore.formats.io.sources import opened
from manglecore.formats.text.lines import shown
from manglecore.geometry.polygons import Polygons

UNSEEN = -1.6375e30  # HEALPix's mark for a pixel without data
# A map of up to this many values is drawn by their borders, not pixel by pixel.
MAX_LEVELS = 16
_PIXELS_AT_ONCE = 2**18
_MOC_WORD = re.compile(r"(?:s?([0-9]{1,2})/)?(?:([0-9]{1,19})(?:-([0-9]{1,19}))?)?")


class HealpixMap(NamedTuple):
    nside: int
    pixels: Ints  # NESTED and sorted; those that are UNSEEN or NaN are left out
    values: Floats
    frame: str | None


def is_moc(table: Any) -> bool:
    return card(table, "ORDERING") in ("NUNIQ", "RANGE", "RANGE29") or "MOCORDER" in table.header


def is_map(table: Any) -> bool:
    return "NSIDE" in table.header and "ORDERING" in table.header


def read_map(path: PathLike, name: str | None = None) -> HealpixMap:
    """Read the named column of a map in a FITS file, or else its first."""
    with opened(path) as source, fits_tables(source) as tables:
        return map_of(tables[0], name)


def map_of(table: Any, name: str | None = None) -> HealpixMap:
    nside, ordering, names = table.header.get("NSIDE"), card(table, "ORDERING"), column_names(table)
    if not isinstance(nside, int) or ordering not in ("RING", "NESTED", "NEST"):
        raise MangleError("is not a HEALPix map: that needs the cards NSIDE, and ORDERING = RING or NESTED")
    if not 0 < nside <= limits.MAX_NSIDE or nside & nside - 1:
        raise MangleError(f"NSIDE is {nside}, but must be a power of two up to {limits.MAX_NSIDE}")
    is_partial = card(table, "INDXSCHM") == "EXPLICIT" or (names[0] == "PIXEL" and len(names) > 1)
    values = column(table, name or names[is_partial], np.float64).ravel()
    if not is_partial and len(values) != 12 * nside**2:
        raise MangleError(f"NSIDE {nside} needs {12 * nside**2} values, but there are {len(values)}")
    blank = table.columns[name or names[is_partial]].null
    is_seen = ~np.isnan(values) & (np.abs(values / UNSEEN - 1.0) > 1e-5)  # single precision rounds the mark
    if blank is not None:
        is_seen &= values != blank
    pixels = column(table, names[0], np.int64).ravel()[is_seen] if is_partial else np.flatnonzero(is_seen)
    values = values[is_seen]
    if np.isinf(values).any():
        raise MangleError(f"pixel {pixels[np.isinf(values)][0]} is infinite")
    if len(pixels) and not 0 <= pixels.min() <= pixels.max() < 12 * nside**2:
        raise MangleError(f"a pixel number is outside the {12 * nside**2} of NSIDE {nside}")
    if ordering == "RING":
        pixels = Healpix_Base(nside, "RING").ring2nest(pixels)
    if (np.diff(pixels) <= 0).any():
        order = np.argsort(pixels)
        pixels, values = pixels[order], values[order]
        if (np.diff(pixels) == 0).any():
            raise MangleError("a pixel is listed twice")
    return HealpixMap(nside, pixels, values, frame_of(table))


def map_polygons(healpix: HealpixMap, *, keep_zero: bool) -> Polygons:
    """Return disjoint polygons whose weights are the map's values."""
    nside, pixels, values, _ = healpix
    if not keep_zero:
        pixels, values = pixels[values != 0.0], values[values != 0.0]
    levels = np.unique(values)
    if len(levels) <= MAX_LEVELS:
        parts = []
        for level in levels:
            own = pixels[values == level]
            part = region_polygons(own, own + 1, nside.bit_length() - 1, whole_sides=len(levels) == 1)
            parts.append(part.replace(weights=level))
        polygons = Polygons.concatenate(parts)
        return polygons.replace(ids=np.arange(len(polygons)))
    if len(pixels) > limits.MAX_MAP_PIXELS:
        raise MangleError(f"a map of more than {limits.MAX_MAP_PIXELS:,} pixels is over the limit; use it as a weight")
    runs = np.array_split(pixels, math.ceil(len(pixels) / _PIXELS_AT_ONCE))
    return Polygons.concatenate([pixel_polygons(nside, run) for run in runs]).replace(weights=values, ids=pixels)


def moc_polygons(table: Any) -> Polygons:
    if card(table, "MOCDIM") not in ("", "SPACE") or card(table, "MOC") not in ("", "SPACE"):
        raise MangleError("is a MOC of time or frequency; only one of space can be read")
    names = column_names(table)
    if len(names) > 1:
        raise MangleError("is a multi-order map with values; make a MOC or a map of one resolution from it")
    numbers = column(table, names[0], np.int64).ravel()
    if card(table, "ORDERING").startswith("RANGE"):
        if len(numbers) % 2:
            raise MangleError("a range of the MOC has no end")
        return _ranges(np.full(len(numbers) // 2, MAX_ORDER), numbers[::2], numbers[1::2])
    firsts = 4 << 2 * np.arange(MAX_ORDER + 1)
    orders = np.searchsorted(firsts, numbers, "right") - 1
    return _ranges(orders, numbers - firsts[orders], numbers - firsts[orders] + 1)


def text_moc_polygons(name: str, text: str) -> Polygons:
    """Read a MOC written as `3/1-5 9 4/20`, or in JSON as {"3": [1, 2], "4": [20]}."""
    rows, order = [], -1
    for number, line in enumerate(text.split("\n"), 1):
        for word in re.split(r"[\s,{}\[\]]+", re.sub(r'"([0-9]+)"\s*:', r"\1/", line.partition("#")[0])):
            match = _MOC_WORD.fullmatch(word)
            if not match or (match[2] and (order := int(match[1] or order)) < 0):
                raise InputError(name, number, f"{shown(word)} is not part of a MOC, such as 3/1-5 9 4/20")
            order = int(match[1] or order)
            if match[2]:
                first, last = int(match[2]), int(match[3] or match[2])
                if order > MAX_ORDER or not first <= last < 12 * 4**order:
                    raise InputError(
                        name, number, f"{shown(word)} is not a cell, or a range of cells, of order {order}"
                    )
                rows.append((order, first, last + 1))
    if order < 0:
        raise InputError(name, None, "holds no MOC")
    try:
        return _ranges(*np.array(rows, np.int64).reshape(-1, 3).T)
    except MangleError as error:
        raise InputError(name, None, str(error)) from None


def _ranges(orders: Ints, starts: Ints, stops: Ints) -> Polygons:
    if ((orders < 0) | (starts < 0) | (stops <= starts) | (stops > 12 << 2 * orders)).any():
        raise MangleError("the MOC has a cell that is not on the sky")
    starts, stops = starts << 2 * (MAX_ORDER - orders), stops << 2 * (MAX_ORDER - orders)
    bits = int(np.bitwise_or.reduce(starts | stops)) | 4**MAX_ORDER
    unused = ((bits & -bits).bit_length() - 1) // 2  # orders finer than any cell
    polygons = region_polygons(starts >> 2 * unused, stops >> 2 * unused, MAX_ORDER - unused)
    return polygons.replace(ids=np.arange(len(polygons)))
