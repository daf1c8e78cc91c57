"""Stream a random catalogue to a FITS table with the columns RA, DEC, POLYGON_ID and, for a jackknife, REGION."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records
from manglecore._runtime.files import PathLike
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.io.fits_write import binary_table, empty_primary
from manglecore.formats.io.output import write_blocks
from manglecore.geometry.polygons import Polygons

_ROW = np.dtype([("RA", ">f8"), ("DEC", ">f8"), ("POLYGON_ID", ">i8")])
_ROW_WITH_REGION = np.dtype([*_ROW.descr, ("REGION", ">i4")])
_ROWS_AT_ONCE = 1 << 20


def write_randoms(
    path: PathLike,
    parts: Sequence[tuple[Polygons, Floats]],
    count: int,
    seed: int,
    *,
    start: int = 0,
    stop: int | None = None,
    frame: str = "icrs",
    region_at: Callable[[Floats, Floats], Ints] | None = None,
    threads: int = 1,
) -> None:
    """Write points `start:stop` of a catalogue of `count`. The mask's parts come with their areas; its ids are rows."""
    from manglecore.measure.randoms.sampler import Sampler, point_range

    start, stop = point_range(count, start, stop)
    sampler, row = Sampler(parts, seed, threads=threads), _ROW_WITH_REGION if region_at else _ROW

    def tables() -> Iterator[Records]:
        for ra, dec, rows in sampler.batches(start, stop):
            for cut in chunks(len(rows), _ROWS_AT_ONCE):
                table = np.empty(cut.stop - cut.start, row)
                table["RA"], table["DEC"], table["POLYGON_ID"] = ra[cut], dec[cut], rows[cut]
                if region_at:
                    table["REGION"] = region_at(ra[cut], dec[cut])
                yield table

    _write(path, row, tables(), start, stop, str(seed), frame)


def join_randoms(path: PathLike, parts: Sequence[PathLike]) -> None:
    """Join uncompressed files of consecutive ranges into the bytes that one `write_randoms` would give."""
    from astropy.io import fits

    headers, places = [], []
    for part in parts:
        with fits.open(part) as hdus:
            headers.append(hdus[1].header)
            places.append(hdus.fileinfo(1)["datLoc"])
    keys = "FIRST", "SEED", "FRAME", "NAXIS1"
    start, seed, frame, width = (headers[0][key] for key in keys)
    stop, row = start, _ROW if width == _ROW.itemsize else _ROW_WITH_REGION
    for part, header in zip(parts, headers, strict=True):
        if [header[key] for key in keys] != [stop, seed, frame, width]:
            raise MangleError(f"{part} does not continue the random points of seed {seed} from number {stop}")
        stop += header["NAXIS2"]

    def tables() -> Iterator[Records]:
        for part, header, place in zip(parts, headers, places, strict=True):
            for first in range(0, header["NAXIS2"], _ROWS_AT_ONCE):
                count = min(_ROWS_AT_ONCE, header["NAXIS2"] - first)
                table = np.fromfile(part, row, count, offset=place + first * width)
                if len(table) < count:
                    raise MangleError(f"{part} is cut short; delete it and run again")
                yield table

    _write(path, row, tables(), start, stop, seed, frame)


def _write(
    path: PathLike, row: np.dtype, tables: Iterable[Records], start: int, stop: int, seed: str, frame: str
) -> None:
    # The seed is text, since it may not fit the 64 bits that readers allow a number.
    cards: dict[str, str | int] = {"TUNIT1": "deg", "TUNIT2": "deg", "EXTNAME": "RANDOMS"}
    cards |= {"FRAME": frame, "SEED": seed, "FIRST": start}
    write_blocks(path, chain([empty_primary()], binary_table(row, stop - start, tables, cards)))
