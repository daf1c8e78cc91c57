"""Open a FITS file whole, with astropy's complaints turned into ours."""

import io
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from manglecore.coordinates.frames import FRAMES
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.io.hdus import Candidate, named_by, warn_of_unread
from manglecore.formats.io.sources import OpenFile, whole
from manglecore.formats.options import Hdu

_MAX_INDEX = 999  # of an axis or a column, in the standard
_FRAME_WORDS = {
    **dict.fromkeys(("C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS"), "icrs"),
    **dict.fromkeys(("FK5", "J2000"), "fk5"),
    **dict.fromkeys(("G", "GAL", "GALACTIC"), "galactic"),
    **dict.fromkeys(("E", "ECL", "ECLIPTIC"), "ecliptic"),
}


@contextmanager
def fits_tables(source: OpenFile) -> Iterator[list[Any]]:
    """Yield the file's tables, of which there is at least one."""
    with fits_units(source) as units:
        yield tables_among(units)


def tables_among(units: Sequence[Any]) -> list[Any]:
    """Return the tables from the first that has rows, with a name given to each column that has none."""
    is_table = [isinstance(unit, fits.BinTableHDU | fits.TableHDU) for unit in units]
    tables = [unit for unit in itertools.compress(units, is_table) if not isinstance(unit, fits.CompImageHDU)]
    if tables and not (tables := [table for table in tables if table.header["TFIELDS"]]):
        raise MangleError("holds no table with columns")
    if not tables:
        raise MangleError("holds an image, and no HEALPix map or other table")
    for table in tables:
        for number in range(1, table.header["TFIELDS"] + 1):
            if not table.header.get(f"TTYPE{number}"):
                table.header[f"TTYPE{number}"] = f"COL{number}"
    return tables[next((k for k, table in enumerate(tables) if table.header["NAXIS2"]), 0) :]


@contextmanager
def fits_units(source: OpenFile) -> Iterator[list[Any]]:
    """Yield the file's images and tables. Damage met while they are read is an InputError."""
    if not source.head.startswith(b"SIMPLE  ="):
        raise InputError(source.name, None, "is not a FITS file")
    data = None if source.is_plain_file else whole(source.name, source.blocks, limits.MAX_LOADED_SIZE)
    try:
        with warnings.catch_warnings(), open(source.name, "rb") if data is None else io.BytesIO(data) as stream:
            warnings.simplefilter("ignore", AstropyWarning)
            count = _count_units(stream)
            with fits.open(stream) as units:
                yield [units[i] for i in range(count)]
    except (InputError, MemoryError):
        raise
    except MangleError as error:
        raise InputError(source.name, None, str(error)) from None
    except Exception as error:  # astropy meets damage with every kind
        raise InputError(source.name, None, f"the FITS file is damaged ({str(error)[:200]})") from error


def chosen_unit(units: Sequence[Any], hdu: Hdu) -> Any:
    """Return the image or table that `hdu` names."""
    return named_by(hdu, [Candidate(k, unit.name, (), True, unit) for k, unit in enumerate(units)]).content


def warn_of_unread_units(name: str, units: Sequence[Any], serving: Sequence[Any]) -> None:
    """Warn if more than one of a file's tables would serve, since only the first is read."""
    first, *others = (f"{units.index(unit)} {unit.name}".strip() for unit in serving)
    if others:
        warn_of_unread(name, first, others)


def next_header(stream: IO[bytes]) -> Any:
    """Read a header, and check the sizes in it, on which astropy would loop or allocate without question."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        header = fits.Header.fromfile(stream)

        def size(key: str, low: int, high: int, default: int | None = None) -> int:
            value = header.get(key, default)
            if type(value) is not int or not low <= value <= high:
                raise ValueError(f"{key} must be a whole number from {low} to {high}")
            return value

        is_table = "TABLE" in str(header.get("XTENSION"))
        for axis in range(1, 1 + size("NAXIS", 2 * is_table, 2 if is_table else _MAX_INDEX)):
            size(f"NAXIS{axis}", 0, limits.MAX_DECLARED_COUNT if axis > 1 else 2**40)
        size("BITPIX", 8 if is_table else -64, 8 if is_table else 64)
        size("PCOUNT", 0, 2**40, 0)
        size("GCOUNT", 1, 1, 1)
        if size("TFIELDS", 0, _MAX_INDEX, None if is_table else 0) and is_table and header["NAXIS2"]:
            size("NAXIS1", 1, 2**40)
    return header


def _count_units(stream: IO[bytes]) -> int:
    """Check that every header and its data are there, and go back to the start."""
    size, count = stream.seek(0, os.SEEK_END), 0
    place = stream.seek(0)
    while count == 0 or stream.read(8) == b"XTENSION":
        stream.seek(place)
        header, count = next_header(stream), count + 1
        if stream.tell() + header.data_size > size:
            raise MangleError("the file ends before its data do")
        place = stream.seek(header.data_size_padded, os.SEEK_CUR)
    stream.seek(0)
    return count


def column_names(table: Any) -> list[str]:
    return [name.upper() for name in table.columns.names]


def column(table: Any, name: str, dtype: type) -> np.ndarray:
    """Return a copy of a column, whatever the case of its name."""
    if name.upper() not in column_names(table):
        raise MangleError(f"there is no column {name}; the columns are: {', '.join(table.columns.names)}")
    with np.errstate(invalid="ignore"):
        return np.array(table.data.field(column_names(table).index(name.upper())), dtype)


def card(table: Any, key: str) -> str:
    return str(table.header.get(key, "")).strip().upper()


def frame_of(table: Any) -> str | None:
    return frame_in_cards(table.header)


def frame_in_cards(cards: Mapping[str, Any]) -> str | None:
    """Return the frame that our own card, or HEALPix's, names."""
    own, healpix, wmap = (str(cards.get(key, "")).strip().upper() for key in ("FRAME", "COORDSYS", "SKYCOORD"))
    if own.lower() in FRAMES:
        return own.lower()
    system = healpix or wmap
    if system not in ("", "UNKNOWN", *_FRAME_WORDS):
        raise MangleError(f"COORDSYS or SKYCOORD is {system!r}, which is none of the frames of the sky: C, G and E")
    return _FRAME_WORDS.get(system)
