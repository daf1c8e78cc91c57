"""Open a catalogue of objects, in the format that its content shows, and read its positions."""

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.frames import frame_change
from manglecore.errors import InputError
from manglecore.formats.io.hdus import refuse_hdu
from manglecore.formats.io.sources import seekable
from manglecore.formats.options import Hdu
from manglecore.formats.tables.base import Catalogue, Rows
from manglecore.formats.tables.choice import NeededColumns
from manglecore.formulas.formula import bare_name
from manglecore.geometry.transform import transformed_points
from manglecore.geometry.vectors import unit_vectors

_SNIFFED_SIZE = 1 << 20
# Tables that only astropy reads, by how they start.
_LOADED = {
    rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|VOTABLE)": "votable",
    rb"\x89HDF": "hdf5",
    rb"(?:(?:\\.*|[ \r]*)\n)*(?:\|.*\|[ \r]*\n){2,4} ": "ascii.ipac",
    rb"(?:(?:\\.*|[ \r]*)\n)*\|.*\n(?:\| *(?:int|long|double|float|real|char) *)+\|": "ascii.ipac",
    rb"(?!SIMPLE|PAR1|#)(?s:.*)Byte-by-byte Description": "ascii.cds",
    rb"(?:#.*\n)*.*\n\d*[NS](?:\t\d*[NS])+\r?\n": "ascii.rdb",
    rb"\s*<(?i:html|!doctype html|table)": "ascii.html",
    rb"\s*\\begin\{table": "ascii.latex",
}

_frame_change = functools.cache(frame_change)  # astropy takes longer over it than a batch takes to read


def open_catalogue(source: Any, columns: Sequence[str]) -> Catalogue:
    """Open a catalogue to read the named columns."""
    catalogue = open_table(source, [[frozenset([bare_name(name)])] for name in columns if not name.isdecimal()])
    catalogue.select(columns)
    return catalogue


def open_table(source: Any, needs: NeededColumns, hdu: Hdu | None = None) -> Catalogue:
    """Open a file, a folder of Parquet files or a table in memory. `needs` show which line or extension is meant."""
    if not isinstance(source, str | os.PathLike):
        from manglecore.formats.tables.memory import MemoryCatalogue

        refuse_hdu("the table", hdu)
        return MemoryCatalogue(source)
    if str(source) == "-" or Path(source).is_fifo():
        raise InputError(source, None, "a catalogue must be a file, not a pipe")
    if Path(source).is_dir():
        from manglecore.formats.tables.parquet import FolderCatalogue

        refuse_hdu(source, hdu)
        return FolderCatalogue(source)
    with seekable(source) as stream:
        start = stream.read(_SNIFFED_SIZE)
    if start.startswith(b"PAR1"):
        from manglecore.formats.tables.parquet import ParquetCatalogue

        refuse_hdu(source, hdu)
        return ParquetCatalogue(source)
    if format := next((format for pattern, format in _LOADED.items() if re.match(pattern, start)), None):
        from manglecore.formats.tables.whole import loaded_catalogue

        return loaded_catalogue(source, format, needs, hdu)
    if start.startswith(b"SIMPLE  "):
        from manglecore.formats.tables.fits import fits_catalogue

        return fits_catalogue(source, needs, hdu)
    from manglecore.formats.tables.text import TextCatalogue

    refuse_hdu(source, hdu)
    return TextCatalogue(source, needs)


def directions(
    catalogue: Catalogue, rows: Rows, ra: str, dec: str, frames: tuple[str, str], *, allow_missing: bool = False
) -> Floats:
    """Return some rows' positions as unit vectors, taken from the first frame into the second. NaN where missing."""
    if catalogue.wanted[ra] == catalogue.wanted[dec]:
        raise InputError(catalogue.path, None, f"column {ra} cannot be both coordinates")
    az = catalogue.degrees(rows, ra, latitude=False, allow_missing=allow_missing)
    el = catalogue.degrees(rows, dec, latitude=True, allow_missing=allow_missing)
    return in_frame(unit_vectors(np.radians(az), np.radians(el)), *frames)


def in_frame(points: Floats, source: str, target: str) -> Floats:
    return points if source == target else transformed_points(points, _frame_change(source, target))
