"""How the commands read and write polygons, and what becomes of the keywords in a file's header."""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.cli.mangle.flags import Flags
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.reader import MangleOptions, read
from manglecore.formats.text.angles import Style
from manglecore.formats.writer import implied_format, write, write_folder
from manglecore.geometry.polygons import Polygons


class PolygonFile(NamedTuple):
    polygons: Polygons
    header: Header


def report(flags: Flags, message: str) -> None:
    """Report progress on standard error, which keeps pipes clean."""
    if not flags.quiet:
        print(f"{flags.command}: {message}", file=sys.stderr)


def warn(message: str) -> None:
    warnings.warn(message, MangleWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def read_inputs(flags: Flags, paths: list[str]) -> PolygonFile:
    """Read files and join them in order. The result of several is never `balkanized`: they may overlap."""
    settings = MangleOptions(
        flags.input_letter, flags.input_counts, flags.input_unit, flags.skipped_characters, flags.last_character
    )
    parts, headers = [], []
    for path in paths:
        polygons, header = read(path, options=settings)
        report(flags, f"read {counted(len(polygons), 'polygon')} from {path}")
        parts.append(polygons)
        headers.append(header)
    if len(paths) == 1:
        return PolygonFile(parts[0], headers[0])
    polygons, pixelization = Polygons.concatenate(parts), headers[0].pixelization
    if any(header.pixelization != pixelization for header in headers):
        warn("the files are not pixelized alike, so the pixelization is dropped")
        polygons, pixelization = polygons.replace(pixels=0), None
    snapped = all(header.snapped for header in headers)
    return PolygonFile(polygons, Header(pixelization, snapped, balkanized=False, frame=common_frame(*headers)))


def common_frame(*headers: Header) -> str | None:
    """Return the one frame that the files name, if any does."""
    frames = sorted({header.frame for header in headers if header.frame})
    if len(frames) > 1:
        raise MangleError(f"the files are in different frames, {' and '.join(frames)}; `rotatepolys` changes a frame")
    return frames[0] if frames else None


def describe_overlap(file: PolygonFile) -> str | None:
    """Name two polygons that overlap, or return None. As in mangle, a file that says `balkanized` is believed."""
    if file.header.balkanized:
        return None
    from manglecore.resolve.overlaps import find_overlap

    rows = find_overlap(file.polygons)
    if rows is None:
        return None
    ids, lines = file.polygons.ids, file.polygons.lines
    return "the polygons {} and {} overlap".format(*(f"with id {ids[row]} (line {lines[row]})" for row in rows))


def read_disjoint(flags: Flags, paths: list[str]) -> PolygonFile:
    """Read files as `read_inputs` does, and refuse polygons that overlap."""
    file = read_inputs(flags, paths)
    if overlap := describe_overlap(file):
        raise MangleError(f"{flags.command} needs disjoint polygons, but {overlap}; run `balkanize` first")
    return PolygonFile(file.polygons, file.header._replace(balkanized=True))


def with_output_ids(flags: Flags, polygons: Polygons) -> Polygons:
    """Apply -v. A shape that had to be split on reading is one polygon to mangle, and gets one id."""
    if flags.ids == "old":
        return polygons
    return polygons.replace(ids=polygons.pixels if flags.ids == "pixel" else flags.first_id + polygons.shapes - 1)


def in_pixel_order(polygons: Polygons) -> Polygons:
    if (np.diff(polygons.pixels) >= 0).all():
        return polygons
    return polygons.take(np.argsort(polygons.pixels, kind="stable"))


def style_of(flags: Flags) -> Style:
    """Return how angles are to be written."""
    return Style(flags.output_unit, flags.digits, flags.signed_azimuths, flags.points_per_edge)


def write_output(
    flags: Flags, path: str, polygons: Polygons, header: Header, cells: tuple[Polygons, Ints] | None = None
) -> None:
    """Apply -o and -p. `cells` holds those of `rasterize`, and the id of the one that each polygon came from."""
    if flags.folder_key == "r":
        if cells is None:
            raise MangleError("-odr names files by their cells, so only `rasterize` takes it")
        write_folder(path, polygons, header, cells[1], cells[0])
    elif flags.folder_key:
        keys = polygons.ids if flags.folder_key == "i" else polygons.pixels.astype(np.int64)
        write_folder(path, polygons, header, keys, cells[0] if cells else None)
    else:
        format = flags.output_format or implied_format(path) or "polygon"
        write(path, polygons, header, format=format, style=style_of(flags))
    if not len(polygons):
        warn(f"no polygons are left, so {path} holds an empty mask")
    report(flags, f"wrote {counted(len(polygons), 'polygon')} to {path}")
