"""`mask.ply` and `mask.fits`, written from a mask that is held a part at a time."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from manglecore._runtime.files import SCRATCH_PREFIX
from manglecore.formats.header import Header
from manglecore.formats.io.output import write_blocks
from manglecore.formats.mangle.write import polygon_text
from manglecore.formats.sdss.write import CapCounts, sdss_table
from manglecore.geometry.polygons import MaskParts, Polygons

_POLYGONS_PER_MERGE = 50_000
_STORED = ("caps", "offsets", "weights", "ids", "pixels")


def write_mask_fits(path: Path, parts: MaskParts, counts: CapCounts, frame: str) -> None:
    write_blocks(path, sdss_table(parts, counts, Header.finished(frame)))


def write_mask_ply(
    path: Path, parts: MaskParts, count: int, frame: str, pixelization: str | None = None, threads: int = 1
) -> None:
    """Write `count` polygons as they are or, with a `pixelization` such as "6s", cut along mangle's pixels."""
    header = Header.finished(frame)
    if pixelization is None:
        write_blocks(path, polygon_text(parts, count, header, threads))
        return
    from manglecore.formats.mangle.pixels import pixelized

    scheme = int(pixelization[:-1]), pixelization[-1]
    with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=path.parent) as scratch:
        stems, count = [Path(scratch, str(number)) for number in range(len(parts))], 0
        for stem, (polygons, _) in zip(stems, parts, strict=True):
            pieces = pixelized(polygons, *scheme)
            count += len(pieces)
            for column in _STORED:
                np.save(f"{stem}.{column}.npy", getattr(pieces, column))
        merged = ((pieces, None) for pieces in _in_order_of_pixels(stems))
        write_blocks(path, polygon_text(merged, count, header._replace(pixelization=scheme), threads))


def _in_order_of_pixels(stems: list[Path]) -> Iterator[Polygons]:
    """Merge stored lists of polygons, each of which is in order of pixel, a range of pixels at a time."""
    step = max(_POLYGONS_PER_MERGE // max(len(stems), 1), 100)
    marks = [np.array(np.load(f"{stem}.pixels.npy", mmap_mode="r")[::step]) for stem in stems]
    borders = np.unique(np.sort(np.concatenate([[0], *marks]))[:: _POLYGONS_PER_MERGE // step])
    for low, high in pairwise([*borders.tolist(), np.iinfo(np.int32).max]):
        polygons = Polygons.concatenate([_in_pixels(stem, low, high) for stem in stems])
        yield polygons.take(np.argsort(polygons.pixels, kind="stable"))


def _in_pixels(stem: Path, low: int, high: int) -> Polygons:
    caps, offsets, weights, ids, pixels = (np.load(f"{stem}.{column}.npy", mmap_mode="r") for column in _STORED)
    start, stop = np.searchsorted(pixels, np.array([low, high], pixels.dtype))
    rows, ends = slice(start, stop), offsets[start : stop + 1]
    return Polygons.of(caps[ends[0] : ends[-1]], ends - ends[0], weights[rows], ids[rows], pixels=pixels[rows])
