"""HEALPix maps in FITS tables: those of HEALPix's own conventions, and the layouts of DESI, DES and redMaPPer."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import NDArray

from manglecore._runtime.arrays import Ints
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.healpix import pixels as nested
from manglecore.formats.healpix.pixels import MAX_ORDER, PIXELS_AT_ONCE, PixelTable, Runs, with_blanks_masked
from manglecore.formats.healpix.ranges import Ranges, pixels_in
from manglecore.formats.io.fits_read import card, frame_of
from manglecore.formats.recognise import TABLE_ADVICE
from manglecore.formats.text.lines import FileWarnings
from manglecore.formulas.text_values import number
from manglecore.spelling import NUMBER_PATTERN

_NSIDE_CARDS = ("NSIDE", "HPXNSIDE")
_NESTED_CARDS = ("HPXNEST", "NEST", "NESTED")  # true or false
_TRUTHS = {"TRUE": True, "T": True, "1": True, "FALSE": False, "F": False, "0": False}
_INDEX_NAME = re.compile(
    r"(?:(?:(?:HPX?|HEAL|H|I)_?)?PIX(?:EL)?S?|HPX|HP(?=_?I))(?:_?(?:ID|INDEX|NUM|NEST(?:ED)?|RING|\d+)){0,3}",
    re.IGNORECASE,
)
_POSITION_NAME = re.compile(r"RA|DEC?|GLON|GLAT|LON|LAT|THETA|PHI", re.IGNORECASE)


def is_map(table: Any) -> bool:
    """Say whether a table's cards call it a map, or it has none but is laid out as HEALPix writes one."""
    if card(table, "PIXTYPE") == "HEALPIX" or card(table, "ORDERING") in ("RING", "NESTED", "NEST"):
        return True
    is_in_rows_of_1024 = all(re.fullmatch("1024[A-Z]", column.format) for column in table.columns)
    return any(key in table.header for key in _NSIDE_CARDS) or is_in_rows_of_1024


def lacks_only_cards(table: Any) -> bool:
    """Say whether a table looks like a map without its header cards: its first column is named like a pixel number."""
    return bool(_INDEX_NAME.fullmatch(table.columns.names[0]))


def map_table(table: Any, file_warnings: FileWarnings) -> PixelTable:
    names = list(table.columns.names)
    index = _index_column(table)
    is_nested = _is_nested(table, index or "", file_warnings)
    size = table.data.field(index or names[0]).size  # with any padding of the last row
    nside = _nside(table, None if index else size)
    if is_nested and not nested.is_power_of_two(nside):
        raise MangleError(f"NSIDE is {nside}, but that of a NESTED map must be a power of two")
    names = [name for name in names if name != index]
    if names and not any(table.data.field(name).dtype.kind in "biuf" for name in names):
        raise MangleError("has no column of numbers")
    listed = _listed_pixels(table, index, nside) if index else _implied_pixels(table, size, nside)
    count = 12 * nside**2 if listed is None else len(listed)
    if listed is None and not (is_nested or nested.is_power_of_two(nside)):
        listed = np.arange(count)
    if listed is not None:
        listed = listed if is_nested else nested.nested_from_ring(nside, listed)
        listed, first_rows = np.unique(listed, return_index=True)
        if names and len(listed) < count:
            raise MangleError(f"a pixel is listed twice in {index}; if this is no map but a table, {TABLE_ADVICE}")

    def runs(wanted: Sequence[str], within: Ranges | None) -> Iterator[Runs]:
        given = pixels_in(*within) if listed is None and within is not None else listed
        for part in chunks(count if given is None else len(given), PIXELS_AT_ONCE):
            pixels = np.arange(*part.indices(count)) if given is None else given[part]
            if listed is None:
                places = pixels if is_nested else Healpix_Base(nside, "NEST").nest2ring(pixels)
            else:
                places = first_rows[part]
            yield Runs(pixels, pixels + 1, {name: cells_at(table, name, places, size) for name in wanted})

    return PixelTable(nside, frame_of(table), names, first_of_values(table, names), runs, count)


def first_of_values(table: Any, names: Sequence[str]) -> str | None:
    """Return the first of some columns that holds numbers, and is not the pixel's position."""
    numeric = (name for name in names if table.data.field(name).dtype.kind in "biuf")
    return next((name for name in numeric if not _POSITION_NAME.fullmatch(name)), None)


def cells_at(table: Any, name: str, places: Ints, size: int) -> NDArray[Any]:
    """Return some of a column's values, with the blanks masked. It must hold `size` values over all rows."""
    column, cells = table.columns[name], np.asarray(table.data.field(name))
    if cells.dtype == object or cells.size != size:
        raise MangleError(f"column {name} does not hold one value for each pixel")
    marks = [
        number(mark) for key in ("BAD_DATA", "BLANK") if NUMBER_PATTERN.fullmatch(mark := card(table, key).lower())
    ]
    if isinstance(column.null, int):  # TNULL is what is stored, before scaling
        marks.append(column.null * (column.bscale or 1) + (column.bzero or 0))
    values = with_blanks_masked(cells[np.unravel_index(places, cells.shape)], marks)
    if (mask := f"{name}.mask") in table.columns.names:  # in which astropy may mark the empty cells
        return np.ma.masked_where(np.ma.getdata(cells_at(table, mask, places, size)) != 0, values)
    return values


def _whole_card(table: Any, key: str) -> int | None:
    text = card(table, key)
    if text and not re.fullmatch(r"\d{1,19}(?:\.0*)?", text):
        raise MangleError(f"{key} is {text}, but must be a whole number")
    return int(text.partition(".")[0]) if text else None


def _nside(table: Any, whole_sky_count: int | None) -> int:
    key = next((key for key in _NSIDE_CARDS if card(table, key)), None)
    if key is None and whole_sky_count is None:
        raise MangleError("lists HEALPix pixels, but has no card NSIDE to say how large they are")
    nside = _whole_card(table, key) if key else math.isqrt((whole_sky_count or 0) // 12)
    if key is None and (not nside or 12 * nside**2 != whole_sky_count):
        raise MangleError(f"has no card NSIDE, and its {whole_sky_count} values are not 12 nside^2")
    if not nside or nside > 2**MAX_ORDER:
        raise MangleError(f"{key} is {nside}, but must be from 1 to {2**MAX_ORDER}")
    return nside


def _is_nested(table: Any, index_name: str, file_warnings: FileWarnings) -> bool:
    ordering = card(table, "ORDERING")
    if ordering not in ("", "UNDEF", "RING", "NESTED", "NEST"):
        raise MangleError(f"ORDERING is {ordering}, but that of a HEALPix map is RING or NESTED")
    stated = {_TRUTHS[card(table, key)] for key in _NESTED_CARDS if card(table, key) in _TRUTHS}
    stated |= set() if ordering in ("", "UNDEF") else {ordering != "RING"}
    stated |= {word == "NEST" for word in re.findall("NEST|RING", index_name.upper())}
    if len(stated) > 1:
        raise MangleError("its cards or columns disagree on whether the pixels are in RING or NESTED order")
    if not stated:
        file_warnings.add(
            0, "has no card ORDERING, and is read as RING, as healpy does; if it is NESTED, add that card"
        )
    return True in stated


def _index_column(table: Any) -> str | None:
    """Return the column of pixel numbers, if the cards or a name say that there is one."""
    scheme, extent, names = card(table, "INDXSCHM"), card(table, "OBJECT"), table.columns.names
    if scheme not in ("", "UNDEF", "IMPLICIT", "EXPLICIT"):
        raise MangleError(f"INDXSCHM is {scheme}; only maps that are IMPLICIT or EXPLICIT can be read")
    named = [name for name in names if _INDEX_NAME.fullmatch(name)]
    if scheme == "EXPLICIT" or (extent == "PARTIAL" and scheme != "IMPLICIT") or _whole_card(table, "GRAIN"):
        return str(named[0] if named else names[0])
    is_implicit = scheme == "IMPLICIT" or extent == "FULLSKY"
    if named and (named[0] == names[0] or not is_implicit) and (len(names) > 1 or not is_implicit):
        return str(named[0])
    first = table.data.field(0)
    is_counter = len(names) > 1 and first.dtype.kind in "iu" and first.size >= 12 and first.flat[-1] == first.size - 1
    return str(names[0]) if is_counter and (first.ravel() == np.arange(first.size)).all() else None


def _listed_pixels(table: Any, name: str, nside: int) -> Ints:
    """Return the checked pixel numbers in column `name` of an explicitly indexed map, in the file's own ordering."""
    cells = np.asarray(table.data.field(name))
    if cells.dtype.kind not in "iuf" or (cells.dtype.kind == "f" and not (np.rint(cells) == cells).all()):
        raise MangleError(f"column {name} should hold pixel numbers, but they are not whole numbers")
    # A row may hold many pixels, and the last may be padded. OBS_NPIX is followed only if it drops less than a row.
    used = _whole_card(table, "OBS_NPIX") or cells.size
    cells = cells.ravel()[: used if 0 <= cells.size - used < math.prod(cells.shape[1:]) else None]
    if len(cells) and not 0 <= cells.min() <= cells.max() < 12 * nside**2:
        raise MangleError(f"a pixel number is outside the {12 * nside**2} of NSIDE {nside}")
    if (_whole_card(table, "GRAIN") or 1) > 1:
        raise MangleError("its GRAIN is above 1; only a map with a number for each pixel, or for none, can be read")
    return cells.astype(np.int64)


def _implied_pixels(table: Any, count: int, nside: int) -> Ints | None:
    """Return the pixels from FIRSTPIX to LASTPIX, or None for the whole sky."""
    sky, row_length = 12 * nside**2, math.prod(table.data.field(0).shape[1:])
    if 0 <= count - sky < row_length:
        return None
    first, last = _whole_card(table, "FIRSTPIX"), _whole_card(table, "LASTPIX")
    if first is not None and last is not None and last < sky and 0 <= count - (last + 1 - first) < row_length:
        return np.arange(first, last + 1)
    raise MangleError(
        f"NSIDE {nside} needs {sky} values, but there are {count}. If its first column holds pixel numbers, name that "
        f"PIXEL; if it is no map but a table, {TABLE_ADVICE}"
    )
