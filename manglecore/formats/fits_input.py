"""Open a FITS file whole, with astropy's complaints turned into ours."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.frames import FRAMES
from manglecore.formats.sources import Source, whole

_FRAME_LETTERS = {"C": "icrs", "Q": "icrs", "G": "galactic", "E": "ecliptic"}
_FRAME_WORDS = {
    "ICRS": "icrs",
    "EQUATORIAL": "icrs",
    "CELESTIAL": "icrs",
    "GALACTIC": "galactic",
    "ECLIPTIC": "ecliptic",
}


@contextmanager
def fits_tables(source: Source) -> Iterator[list[Any]]:
    """Yield the file's tables, of which there is at least one. Damage met while they are read is an InputError."""
    if not source.head.startswith(b"SIMPLE  ="):
        raise InputError(source.name, None, "is not a FITS file")
    data = None if source.is_plain_file else whole(source.name, source.blocks, limits.MAX_LOADED_SIZE)
    size = os.path.getsize(source.name) if data is None else len(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            with fits.open(source.name if data is None else io.BytesIO(data)) as units:
                tables = []
                for unit in units:
                    if not 0 <= unit.size <= size - unit.fileinfo()["datLoc"]:
                        raise InputError(source.name, None, "the file ends before its data do")
                    if isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                        if not (0 < unit.header["TFIELDS"] <= 999 and unit.header["NAXIS1"] > 0):
                            raise InputError(source.name, None, "a table has no columns, or too many")
                        tables.append(unit)
                if not tables:
                    raise InputError(source.name, None, "holds no table; an image cannot be read as a mask")
                yield tables
    except InputError:
        raise
    except MangleError as error:
        raise InputError(source.name, None, str(error)) from None
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        AssertionError,
        OverflowError,
        fits.VerifyError,
    ) as error:
        raise InputError(source.name, None, f"the FITS file is damaged ({str(error)[:200]})") from error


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
    """Return the frame that our own card, or HEALPix's, names."""
    if (frame := card(table, "FRAME").lower()) in FRAMES:
        return frame
    system = card(table, "COORDSYS")
    if system not in ("", "UNKNOWN", *_FRAME_LETTERS, *_FRAME_WORDS):
        raise MangleError(f"COORDSYS is {system!r}, which is none of C, G and E")
    return (_FRAME_LETTERS | _FRAME_WORDS).get(system)
