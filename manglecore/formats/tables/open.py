"""Open a catalogue of objects, in the format that its content shows, and read its positions."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.coordinates.frames import frame_change
from manglecore.errors import InputError
from manglecore.formats.tables.base import Batch, Catalogue, opened
from manglecore.geometry.transform import transformed_points
from manglecore.geometry.vectors import unit_vectors

SUFFIXES = {
    "FITS": (".fits", ".fit", ".fts"),
    "Parquet": (".parquet", ".parq", ".pq"),
    "text": (".csv", ".tsv", ".ecsv", ".txt", ".dat"),
}
# Where a file does not name its columns, they are taken as in mangle's files of positions and of ids with weights.
_UNNAMED_COLUMNS = {"RA": 1, "DEC": 2, "ID": 1, "WEIGHT": 2}

_frame_change = functools.cache(frame_change)  # astropy takes longer over it than a batch takes to read


def format_of(path: PathLike) -> str:
    if str(path) == "-" or Path(path).is_fifo():
        raise InputError(path, None, "a catalogue must be a file, not a pipe")
    with opened(path) as stream:
        start = stream.read(8)
    return "FITS" if start == b"SIMPLE  " else "Parquet" if start.startswith(b"PAR1") else "text"


def open_catalogue(path: PathLike, columns: Sequence[str]) -> Catalogue:
    """Open a catalogue to read the named columns."""
    kind = format_of(path)
    if kind == "FITS":
        from manglecore.formats.tables.fits import FitsCatalogue

        return FitsCatalogue(path, columns)
    if kind == "text":
        from manglecore.formats.tables.text import TextCatalogue

        return TextCatalogue(path, columns, _UNNAMED_COLUMNS)
    try:
        from manglecore.formats.tables.parquet import ParquetCatalogue
    except ImportError:
        raise InputError(path, None, "Parquet needs pyarrow: pip install 'manglecore[parquet]'") from None
    return ParquetCatalogue(path, columns)


def directions(
    catalogue: Catalogue, batch: Batch, ra: str, dec: str, frames: tuple[str, str], *, allow_missing: bool = False
) -> Floats:
    """Return a batch's positions as unit vectors, taken from the first frame into the second. NaN where missing."""
    if catalogue.wanted[ra] == catalogue.wanted[dec]:
        raise InputError(catalogue.path, None, f"column {ra} cannot be both coordinates")
    az = catalogue.degrees(batch, ra, latitude=False, allow_missing=allow_missing)
    el = catalogue.degrees(batch, dec, latitude=True, allow_missing=allow_missing)
    return in_frame(unit_vectors(np.radians(az), np.radians(el)), *frames)


def in_frame(points: Floats, source: str, target: str) -> Floats:
    return points if source == target else transformed_points(points, _frame_change(source, target))
