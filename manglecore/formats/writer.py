"""Write polygons in any format."""

import itertools
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.io.output import suffix_of, write_blocks
from manglecore.formats.mangle.write import LAYOUTS, LIST_WEIGHTS, laid_out
from manglecore.formats.sdss.write import CapCounts, sdss_table
from manglecore.formats.text.angles import Style
from manglecore.geometry.boundary import area
from manglecore.geometry.polygons import Polygons

WRITTEN_FORMATS = (*LAYOUTS, "fits", "parquet")

_SUFFIXES = {".ply": "polygon", ".pol": "polygon", ".fits": "fits", ".fit": "fits", ".parquet": "parquet"}


def write(
    path: PathLike,
    polygons: Polygons,
    header: Header,
    *,
    format: str | None = None,
    areas: Floats | None = None,
    style: Style | None = None,
    threads: int = 1,
) -> None:
    """Write one of `WRITTEN_FORMATS`, by default the one that the name's ending implies. Pass `areas` if known."""
    format, style = checked_format(path, format), style or Style()
    if format == "fits":
        areas = area.areas(polygons, threads) if areas is None else areas
        write_blocks(path, sdss_table([(polygons, areas)], CapCounts.of(polygons), header))
    elif format == "parquet":
        from manglecore.formats.parquet.write import write_parquet

        write_parquet(path, polygons, area.areas(polygons, threads) if areas is None else areas, header)
    else:
        write_blocks(path, laid_out(LAYOUTS[format], polygons, header, areas, style, threads))
    if format == "list":
        write_blocks(path if path == "-" else f"{path}.weight", laid_out(LIST_WEIGHTS, polygons, header, None, style))


def checked_format(path: PathLike, format: str | None, others: Mapping[str, str] | None = None) -> str:
    """Return the format that is named or implied. The errors also offer the caller's `others`, by their endings."""
    format, others = format or implied_format(path), others or {}
    if format is None:
        *endings, last = *_SUFFIXES, *others
        advice = f"end it in {', '.join(endings)} or {last}, or give a format"
        raise MangleError(f"cannot tell a format from the name {path}: {advice}")
    if format not in WRITTEN_FORMATS:
        names = ", ".join([*WRITTEN_FORMATS, *others.values()])
        raise MangleError(f"cannot write the format {format!r}; the formats are {names}")
    return format


def implied_format(path: PathLike) -> str | None:
    return _SUFFIXES.get(suffix_of(path))


def write_folder(path: PathLike, polygons: Polygons, header: Header, keys: Ints, index: Polygons | None = None) -> None:
    """Write mangle's dpolygon format: a new folder with a polygon file for each key."""
    folder = Path(path)
    if path == "-" or folder.exists():
        raise MangleError(f"the dpolygon format needs the name of a folder that does not exist yet, not {path}")
    order = np.argsort(keys, kind="stable")
    names, starts = np.unique(keys[order], return_index=True)
    polygons = polygons.take(order)
    areas = area.areas(polygons)
    scratch = folder.with_name(f".partial-{os.getpid()}-{folder.name}")
    scratch.mkdir()
    try:
        for name, cut in zip(names, itertools.starmap(slice, itertools.pairwise([*starts, len(keys)])), strict=True):
            write(scratch / f"{folder.stem}.{name}.pol", polygons.take(cut), header, areas=areas[cut])
        if index is not None:
            write(scratch / f"{folder.stem}_index.pol", index, header)
        scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
