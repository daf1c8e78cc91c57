"""How the commands read and write polygons, and what becomes of the claims in a file's header."""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.cli.mangle.flags import Options
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.reader import MangleOptions, read
from manglecore.formats.text.angles import Style
from manglecore.formats.writer import implied_format, write, write_folder
from manglecore.geometry.polygons import Polygons


class Loaded(NamedTuple):
    polygons: Polygons
    header: Header


def say(options: Options, message: str) -> None:
    """Report progress on standard error, which keeps pipes clean."""
    if "q" not in options.switches:
        print(f"{options.command}: {message}", file=sys.stderr)


def warn(message: str) -> None:
    warnings.warn(message, MangleWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def load(options: Options, paths: list[str]) -> Loaded:
    """Read files and join them in order. Being disjoint within each file says nothing of the whole."""
    settings = MangleOptions(options.input_letter, options.input_counts, options.input_unit, options.skip, options.end)
    parts, headers = [], []
    for path in paths:
        polygons, header = read(path, options=settings)
        say(options, f"read {counted(len(polygons), 'polygon')} from {path}")
        parts.append(polygons)
        headers.append(header)
    if len(paths) == 1:
        return Loaded(parts[0], headers[0])
    polygons, pixelization = Polygons.concatenate(parts), headers[0].pixelization
    if any(header.pixelization != pixelization for header in headers):
        warn("the files are not pixelized alike, so the pixelization is dropped")
        polygons, pixelization = polygons.replace(pixels=0), None
    snapped = all(header.snapped for header in headers)
    return Loaded(polygons, Header(pixelization, snapped, False, common_frame(*headers)))


def common_frame(*headers: Header) -> str | None:
    frames = sorted({header.frame for header in headers if header.frame})
    if len(frames) > 1:
        raise MangleError(f"the files are in different frames, {' and '.join(frames)}; `rotatepolys` changes a frame")
    return frames[0] if frames else None


def overlap_in(loaded: Loaded) -> str | None:
    """Describe an overlap. As in mangle, a file that claims to be balkanized is believed."""
    if loaded.header.balkanized:
        return None
    from manglecore.resolve.overlaps import find_overlap

    rows = find_overlap(loaded.polygons)
    if rows is None:
        return None
    ids, lines = loaded.polygons.ids, loaded.polygons.lines
    return "the polygons {} and {} overlap".format(*(f"with id {ids[row]} (line {lines[row]})" for row in rows))


def load_disjoint(options: Options, paths: list[str]) -> Loaded:
    loaded = load(options, paths)
    if overlap := overlap_in(loaded):
        raise MangleError(f"{options.command} needs disjoint polygons, but {overlap}; run `balkanize` first")
    return Loaded(loaded.polygons, loaded.header._replace(balkanized=True))


def numbered(options: Options, polygons: Polygons) -> Polygons:
    """Apply -v. A shape that had to be split on reading is one polygon to mangle, and gets one id."""
    if options.ids == "o":
        return polygons
    return polygons.replace(ids=polygons.pixels if options.ids == "p" else options.first_id + polygons.shapes - 1)


def in_pixel_order(polygons: Polygons) -> Polygons:
    if (np.diff(polygons.pixels) >= 0).all():
        return polygons
    return polygons.take(np.argsort(polygons.pixels, kind="stable"))


def style_of(options: Options) -> Style:
    return Style(options.output_unit, options.digits, options.signed, options.points)


def save(
    options: Options, path: str, polygons: Polygons, header: Header, cells: tuple[Polygons, Ints] | None = None
) -> None:
    """Apply -o and -p. `cells` holds those of `rasterize`, and the id of the one that each polygon came from."""
    if options.folder_key == "r":
        if cells is None:
            raise MangleError("-odr names files by their cells, so only `rasterize` takes it")
        write_folder(path, polygons, header, cells[1], cells[0])
    elif options.folder_key:
        keys = polygons.ids if options.folder_key == "i" else polygons.pixels.astype(np.int64)
        write_folder(path, polygons, header, keys, cells[0] if cells else None)
    else:
        format = options.output_format or implied_format(path) or "polygon"
        write(path, polygons, header, format=format, style=style_of(options))
    if not len(polygons):
        warn(f"no polygons are left, so {path} holds an empty mask")
    say(options, f"wrote {counted(len(polygons), 'polygon')} to {path}")
