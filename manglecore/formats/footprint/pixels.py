"""Write a set of HEALPix pixels as a bit-packed healsparse mask, or as a MOC.

Both are streamed from the compressed blocks. healsparse's writer would need every bit in memory, and mocpy's every run.
"""

import itertools

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.formats.healpix.write import frame_cards, write_moc
from manglecore.formats.io.fits_write import Cards, header, padding
from manglecore.formats.io.output import write_blocks
from manglecore.healpix.centres import PixelSet, gzipped

_LARGEST_INT32 = 2**31 - 1


def write_as_moc(path: PathLike, pixels: PixelSet) -> None:
    write_moc(path, pixels.nside, sum(map(len, pixels.ranges())), pixels.ranges())


def write_bit_packed(path: PathLike, pixels: PixelSet, frame: str | None) -> None:
    """Write healsparse's two images, COV and SPARSE, as `formats.healpix.sparse` describes them.

    SPARSE follows the FITS standard for compressed images: a table with a row for each block, which points to the
    block's gzipped bytes in the heap.
    """
    numbers, coarse_nside = sorted(pixels.blocks), pixels.nside // pixels.side
    shifts = -np.arange(12 * coarse_nside**2)
    shifts[numbers] += np.arange(1, len(numbers) + 1)
    coverage = (shifts * pixels.side**2).astype(">i8")
    coverage_cards: Cards = {
        **{"SIMPLE": True, "BITPIX": 64, "NAXIS": 1, "NAXIS1": len(coverage), "EXTEND": True},
        **{"EXTNAME": "COV", "PIXTYPE": "HEALSPARSE", "NSIDE": coarse_nside},
    }

    heap = [gzipped(np.zeros(pixels.block_bytes, np.uint8)), *(pixels.blocks[number] for number in numbers)]
    sizes = np.array([len(block) for block in heap])
    starts = offsets_from_counts(sizes)
    letter, dtype = ("Q", ">i8") if starts[-1] > _LARGEST_INT32 else ("P", ">i4")
    table = np.column_stack([sizes, starts[:-1]]).astype(dtype)
    sparse_cards: Cards = {
        **{"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 2 * table.itemsize, "NAXIS2": len(table)},
        **{"PCOUNT": int(starts[-1]), "GCOUNT": 1, "TFIELDS": 1},
        **{"TTYPE1": "COMPRESSED_DATA", "TFORM1": f"1{letter}B({sizes.max()})"},
        **{"ZIMAGE": True, "ZTENSION": "IMAGE", "ZBITPIX": 8, **_shape_cards(len(heap), pixels.block_bytes)},
        **{"ZPCOUNT": 0, "ZGCOUNT": 1, "ZCMPTYPE": "GZIP_1"},
        **{"EXTNAME": "SPARSE", "PIXTYPE": "HEALSPARSE", "NSIDE": pixels.nside, "SENTINEL": False, "BITPACK": True},
        **(frame_cards(frame) if frame else {}),
    }
    head = [header(coverage_cards), coverage.tobytes(), padding(coverage.nbytes), header(sparse_cards), table.tobytes()]
    write_blocks(path, itertools.chain(head, heap, [padding(table.nbytes + int(starts[-1]))]))  # type: ignore[arg-type]


def _shape_cards(count: int, block_bytes: int) -> Cards:
    """An axis of a compressed image must fit in 32 bits. healsparse stores a longer image with a row for each block."""
    if count * block_bytes <= _LARGEST_INT32:
        return {"ZNAXIS": 1, "ZNAXIS1": count * block_bytes, "ZTILE1": block_bytes, "RESHAPED": False}
    return {"ZNAXIS": 2, "ZNAXIS1": block_bytes, "ZNAXIS2": count, "ZTILE1": block_bytes, "ZTILE2": 1, "RESHAPED": True}
