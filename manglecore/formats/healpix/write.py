"""Write HEALPix maps a chunk of pixels at a time: as FITS tables that healpy reads, for healsparse, or as a MOC.

Each writer is a context that yields a function. Call that with each chunk, in ascending order of pixels. The file
appears when the context ends without an error.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike, replacing
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.healpix.pixels import MAX_ORDER, UNSEEN
from manglecore.formats.io.fits_write import Cards, binary_table, empty_primary, header, padding
from manglecore.formats.io.output import write_blocks

_ROWS_PER_CHUNK = 1 << 20
_LARGEST_FULL_NSIDE = 1024  # a whole-sky file of 200 MB. Beyond it, the default is whichever form is smaller
_COORDSYS = {"icrs": "C", "fk5": "C", "galactic": "G", "ecliptic": "E"}  # HEALPix has no letter for other frames


def is_partial_by_default(nside: int, pixels: int, columns: int) -> bool:
    """Say whether a map that has values in so many pixels should list them, at the cost of one more column."""
    return nside > _LARGEST_FULL_NSIDE and pixels * (columns + 1) < 12 * nside**2 * columns


@contextmanager
def map_writer(
    path: PathLike, nside: int, names: Sequence[str], *, nest: bool, frame: str, partial: bool
) -> Iterator[Callable[[Ints, Sequence[Floats]], None]]:
    """Write the named columns for the whole sky, with 0 where no value is given, or if `partial` only where one is."""
    sky = 12 * nside**2
    dtype = np.dtype([*([("PIXEL", ">i8")] if partial else []), *((name, ">f8") for name in names)])
    cards: dict[str, Any] = {"EXTNAME": "COVERAGE", "PIXTYPE": "HEALPIX", "NSIDE": nside, **frame_cards(frame)}
    cards["ORDERING"] = "NESTED" if nest else "RING"
    if partial:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    else:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": sky - 1}
    count = 0

    def head() -> bytes:
        return f"{empty_primary()}{next(binary_table(dtype, count, (), cards))!s}".encode()

    def list_pixels(pixels: Ints, columns: Sequence[Floats]) -> None:
        nonlocal count
        table = np.empty(len(pixels), dtype)
        for name, column in zip(("PIXEL", *names), (pixels, *columns), strict=True):
            table[name] = column
        stream.write(table.data)
        count += len(table)

    def fill_up_to(stop: int, pixels: Ints, columns: Sequence[Floats]) -> None:
        nonlocal count
        while count < stop:
            table = np.zeros(min(stop - count, _ROWS_PER_CHUNK), dtype)
            given = slice(*np.searchsorted(pixels, [count, count + len(table)]))
            for name, column in zip(names, columns, strict=False):
                table[name][pixels[given] - count] = column[given]
            stream.write(table.data)
            count += len(table)

    def fill_pixels(pixels: Ints, columns: Sequence[Floats]) -> None:
        fill_up_to(int(pixels.max(initial=-1)) + 1, pixels, columns)

    with replacing(path) as scratch, open(scratch, "wb") as stream:
        stream.write(head())
        yield list_pixels if partial else fill_pixels
        if not partial:
            fill_up_to(sky, np.empty(0, np.int64), ())
        _pad(stream)
        stream.seek(0)
        stream.write(head())  # now with the number of rows


def healsparse_block_side(nside: int) -> int:
    """healsparse stores whole blocks. These are at most 128 pixels a side, and as wide as its usual nside 32 allows."""
    return min(max(nside // 32, 1), 128)


@contextmanager
def healsparse_writer(path: PathLike, nside: int, frame: str) -> Iterator[Callable[[Ints, Floats], None]]:
    """Write one value for each of some nested pixels. healsparse's own writer needs the whole map in memory.

    Its file has two images. SPARSE is an empty block and then the blocks that hold a value. COV has, for each block of
    the sky, what to add to a pixel's number to find it in SPARSE.
    """
    side = healsparse_block_side(nside)
    size, sky_blocks = side**2, 12 * (nside // side) ** 2
    stored: list[Ints] = [np.empty(0, np.int64)]
    last_block, last_values = -1, np.full(size, UNSEEN, ">f8")  # held back, as the next chunk may add to it

    def write(pixels: Ints, values: Floats) -> None:
        nonlocal last_block, last_values
        blocks = pixels // size
        opens = np.diff(blocks, prepend=last_block) != 0
        places = np.cumsum(opens) * size + pixels % size  # counted from the start of the block that was held back
        stored.append(blocks[opens])
        for part in chunks((len(stored[-1]) + 1) * size, max(_ROWS_PER_CHUNK // size, 1) * size):
            image = np.full(part.stop - part.start, UNSEEN, ">f8")
            if part.start == 0:
                image[:size] = last_values
            else:
                stream.write(last_values.data)
            given = slice(*np.searchsorted(places, [part.start, part.stop]))
            image[places[given] - part.start] = values[given]
            stream.write(image[:-size].data)
            last_values = image[-size:]
        last_block = int(blocks.max(initial=last_block))

    def write_head() -> None:
        blocks = np.concatenate(stored)
        cards: Cards = {"EXTEND": True, "EXTNAME": "COV", "NSIDE": nside // side}
        stream.write(_image_header({"SIMPLE": True, "BITPIX": 64}, sky_blocks, cards))
        for part in chunks(sky_blocks, _ROWS_PER_CHUNK):
            shifts = -np.arange(part.start, part.stop)
            given = np.arange(*np.searchsorted(blocks, [part.start, part.stop]))
            shifts[blocks[given] - part.start] += given + 1
            stream.write((shifts * size).astype(">i8").data)
        _pad(stream)
        cards = {"PCOUNT": 0, "GCOUNT": 1, "EXTNAME": "SPARSE", "NSIDE": nside, **frame_cards(frame)}
        start: Cards = {"XTENSION": "IMAGE", "BITPIX": -64}
        stream.write(_image_header(start, (len(blocks) + 1) * size, {**cards, "SENTINEL": UNSEEN}))

    with replacing(path) as scratch, open(scratch, "wb") as stream:
        write_head()
        yield write
        stream.write(last_values.data)
        _pad(stream)
        stream.seek(0)
        write_head()  # now that the blocks are known


@contextmanager
def moc_writer(path: PathLike, nside: int, frame: str) -> Iterator[Callable[[Ints], None]]:
    """Write nested pixels as a FITS MOC. Only the ranges of consecutive pixels are held."""
    if frame != "icrs":
        raise MangleError(f"a MOC is always in the icrs frame, and this mask is in {frame}")
    found: list[Ints] = [np.empty(0, np.int64)]

    def write(pixels: Ints) -> None:
        firsts, lasts = pixels[np.diff(pixels, prepend=-2) != 1], pixels[np.diff(pixels, append=-1) != 1]
        found.append(np.column_stack([firsts, lasts + 1]).ravel())

    yield write
    bounds, counts = np.unique(np.concatenate(found), return_counts=True)
    bounds = bounds[counts == 1]  # the others are where a run goes on into the next chunk
    write_moc(path, nside, len(bounds), [bounds])


def write_moc(path: PathLike, nside: int, count: int, bounds: Iterable[Ints]) -> None:
    """Write a MOC of version 2.0 from the `count` bounds of its runs: each one's first pixel, and the one after it."""
    order, dtype = nside.bit_length() - 1, np.dtype([("RANGE", ">i8")])
    cards: Cards = {
        "TFORM1": "1K",  # mocpy insists on the count
        **{"MOCVERS": "2.0", "MOCDIM": "SPACE", "ORDERING": "RANGE", "COORDSYS": "C", "MOCORD_S": order},
    }
    rows = ((part << 2 * (MAX_ORDER - order)).astype(">i8").view(dtype) for part in bounds)
    write_blocks(path, itertools.chain([empty_primary()], binary_table(dtype, count, rows, cards)))


def frame_cards(frame: str) -> Cards:
    """Return our own card for a frame, and HEALPix's if it has a letter for it."""
    return {"FRAME": frame} | ({"COORDSYS": _COORDSYS[frame]} if frame in _COORDSYS else {})


def _image_header(start: Cards, length: int, cards: Cards) -> bytes:
    return header({**start, "NAXIS": 1, "NAXIS1": length, **cards, "PIXTYPE": "HEALSPARSE"}).encode()


def _pad(stream: IO[bytes]) -> None:
    stream.write(padding(stream.tell()))
