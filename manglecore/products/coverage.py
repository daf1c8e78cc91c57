"""Write healpix.fits, healpix.hsp and moc.fits from a mask that is read a shard at a time.

Each shard's pixels wait in a scratch file, and a pixel that spans shards is the sum of its parts. The borders of shards
are meridians and parallels, which HEALPix maps to straight lines, so they add no error but rounding.
"""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Records
from manglecore._runtime.files import PathLike
from manglecore.errors import MangleWarning
from manglecore.formats.healpix.write import healsparse_writer, is_partial_by_default, map_writer, moc_writer
from manglecore.geometry.polygons import Polygons
from manglecore.healpix.coverage import coverage_in_portions, level_rounding, nearest_level
from manglecore.products.sorted_rows import SortedRows, merged, shared_pixels, spill

MOC_FRACTION = 0.5  # a MOC holds the pixels of which the mask covers this much or more
_MOC_AREA_TOLERANCE = 0.01
_COLUMNS = ("MEAN_WEIGHT", "FRACTION")
# `level` is the shard's weight that is nearest to the mean over its part of the pixel.
_ROW = np.dtype([("pixel", np.int64), ("mean_weight", np.float64), ("fraction", np.float64), ("level", np.float64)])


def write_coverage(
    path: PathLike,
    shards: Iterable[Polygons],
    nside: int,
    *,
    frame: str,
    nest: bool = False,
    partial: bool | None = None,
    healsparse: PathLike | None = None,
    moc: PathLike | None = None,
    threads: int = 1,
) -> None:
    """Write the mean weight and covered fraction of each pixel, and the exports whose paths are given.

    `shards` is read once. Its polygons are disjoint.
    """
    from ducc0.healpix import Healpix_Base

    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryFile(dir=Path(path).parent))
        write_sparse = healsparse and stack.enter_context(healsparse_writer(healsparse, nside, frame))
        write_moc = moc and stack.enter_context(moc_writer(moc, nside, frame))
        ordered: list[SortedRows] = []
        nested = ordered if nest else []
        for rows in _rows_of(shards, nside, nest, threads):
            ordered.append(spill(scratch, rows))
            if not nest and (healsparse or moc):
                rows["pixel"] = Healpix_Base(nside, "RING").ring2nest(rows["pixel"])
                nested.append(spill(scratch, rows))

        if partial is None:
            partial = is_partial_by_default(nside, sum(table.length for table in ordered), len(_COLUMNS))
        write = stack.enter_context(map_writer(path, nside, _COLUMNS, nest=nest, frame=frame, partial=partial))
        for rows in _summed(ordered, nside):
            write(rows["pixel"], [rows["mean_weight"], rows["fraction"]])
        in_mask = in_moc = 0.0  # areas, in pixels
        for rows in _summed(nested if healsparse or moc else [], nside):
            if write_sparse:
                write_sparse(rows["pixel"], rows["mean_weight"])
            if write_moc:
                write_moc(pixels := rows["pixel"][rows["fraction"] >= MOC_FRACTION])
                in_mask, in_moc = in_mask + rows["fraction"].sum(), in_moc + len(pixels)
    if moc and abs(in_moc - in_mask) > _MOC_AREA_TOLERANCE * in_mask:
        cause = (
            f"{Path(moc).name} has {abs(in_moc / in_mask - 1):.1%} {'more' if in_moc > in_mask else 'less'} area than "
            f"the mask, since it holds whole pixels of nside {nside}; a larger healpix.nside follows the mask better"
        )
        warnings.warn(cause, MangleWarning, stacklevel=2)


def _rows_of(shards: Iterable[Polygons], nside: int, nest: bool, threads: int) -> Iterator[Records]:
    for polygons in shards:
        weights = np.unique(polygons.weights)
        for portion in coverage_in_portions(polygons, nside, nest=nest, threads=threads):
            rows = np.empty(len(portion.pixels), _ROW)
            rows["pixel"], rows["mean_weight"], rows["fraction"] = portion
            rows["level"] = nearest_level(portion.mean_weight / portion.fraction, weights)
            yield rows


def _summed(tables: Sequence[SortedRows], nside: int) -> Iterator[Records]:
    """Yield a row for each pixel. One that only the border of a shard enters holds exactly its weight, and 1."""
    rounding = level_rounding(nside)
    for chunk in merged(tables):
        rows, shared, parts, starts = shared_pixels(chunk)
        if len(shared):
            fraction, mean = (np.add.reduceat(parts[name], starts) for name in ("fraction", "mean_weight"))
            level, is_whole = rows["level"][shared], fraction >= 1.0 - rounding
            is_level = is_whole & (np.abs(mean - level) <= rounding * np.abs(level))
            rows["fraction"][shared] = np.where(is_whole, 1.0, fraction)
            rows["mean_weight"][shared] = np.where(is_level, level, mean)
        yield rows
