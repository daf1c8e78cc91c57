"""Write a mask's HEALPix coverage: as a FITS map that healpy reads, for healsparse, or as a MOC."""

import importlib.util
from collections.abc import Iterator
from itertools import chain

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, Records
from manglecore._runtime.files import PathLike, replacing
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.io.fits_write import binary_table, empty_primary
from manglecore.formats.io.output import write_blocks

_VALUES = [("MEAN_WEIGHT", ">f8"), ("FRACTION", ">f8")]
_FULL_ROW, _PARTIAL_ROW = np.dtype(_VALUES), np.dtype([("PIXEL", ">i8"), *_VALUES])
_ROWS_PER_CHUNK = 1 << 20
_LARGEST_FULL_NSIDE = 1024  # a whole-sky file of 200 MB. Beyond it, the default is whichever form is smaller
_COORDSYS = {"icrs": "C", "fk5": "C", "galactic": "G", "ecliptic": "E"}  # HEALPix has no letter for other frames
_EXTRAS = {"healsparse": "healsparse", "moc": "mocpy"}


def require_extra(extra: str) -> None:
    """Check that the package behind an optional export is installed."""
    if importlib.util.find_spec(_EXTRAS[extra]) is None:
        raise MangleError(f"the {extra} export needs {_EXTRAS[extra]}: pip install 'manglecore[{extra}]'")


def write_map(
    path: PathLike,
    nside: int,
    pixels: Ints,
    mean_weight: Floats,
    fraction: Floats,
    *,
    nest: bool,
    frame: str,
    partial: bool | None = None,
) -> None:
    """Write the whole sky, with 0 outside the mask, or if `partial` only the given pixels, which ascend."""
    sky = 12 * nside**2
    if partial is None:
        partial = nside > _LARGEST_FULL_NSIDE and len(pixels) * _PARTIAL_ROW.itemsize < sky * _FULL_ROW.itemsize
    dtype, count = (_PARTIAL_ROW, len(pixels)) if partial else (_FULL_ROW, sky)

    def tables() -> Iterator[Records]:
        for part in chunks(count, _ROWS_PER_CHUNK):
            table = np.zeros(part.stop - part.start, dtype)
            if partial:
                table["PIXEL"], table["MEAN_WEIGHT"], table["FRACTION"] = (
                    pixels[part],
                    mean_weight[part],
                    fraction[part],
                )
            else:
                given = slice(*np.searchsorted(pixels, [part.start, part.stop]))
                rows = pixels[given] - part.start
                table["MEAN_WEIGHT"][rows], table["FRACTION"][rows] = mean_weight[given], fraction[given]
            yield table

    cards: dict[str, str | int] = {"EXTNAME": "COVERAGE", "PIXTYPE": "HEALPIX", "NSIDE": nside, "FRAME": frame}
    cards["ORDERING"] = "NESTED" if nest else "RING"
    if frame in _COORDSYS:
        cards["COORDSYS"] = _COORDSYS[frame]
    if partial:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    else:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": sky - 1}
    write_blocks(path, chain([empty_primary()], binary_table(dtype, count, tables(), cards)))


def write_healsparse(
    path: PathLike, nside: int, pixels: Ints, mean_weight: Floats, fraction: Floats, *, nest: bool
) -> None:
    """Write the mean weight as a healsparse map, valid in the pixels that the mask reaches."""
    require_extra("healsparse")
    from healsparse import HealSparseMap

    # healsparse stores whole blocks. These are at most 128 pixels a side, and as wide as its usual 32 allows.
    blocks = max(min(32, nside), nside // 128)
    sparse = HealSparseMap.make_empty(blocks, nside, np.float64)
    sparse.update_values_pix(_nested(nside, pixels, nest), mean_weight)
    with replacing(path) as scratch:
        sparse.write(str(scratch), clobber=True, nocompress=True)  # its compression writes the time into every block


def write_moc(
    path: PathLike,
    nside: int,
    pixels: Ints,
    mean_weight: Floats,
    fraction: Floats,
    *,
    nest: bool,
    frame: str,
    min_fraction: float = 0.5,
) -> None:
    """Write, as a FITS MOC, the pixels of which the mask covers at least `min_fraction`. Weights are left out."""
    require_extra("moc")
    if frame != "icrs":
        raise MangleError(f"a MOC is always in the icrs frame, and this mask is in {frame}")
    from mocpy import MOC

    order = nside.bit_length() - 1
    cells = _nested(nside, pixels[fraction >= min_fraction], nest).astype(np.uint64)
    moc = MOC.from_healpix_cells(cells, order, order) if len(cells) else MOC.new_empty(order)
    with replacing(path) as scratch:
        moc.save(str(scratch), format="fits", overwrite=True)


def _nested(nside: int, pixels: Ints, nest: bool) -> Ints:
    from ducc0.healpix import Healpix_Base

    return pixels if nest or not len(pixels) else Healpix_Base(nside, "RING").ring2nest(pixels)
