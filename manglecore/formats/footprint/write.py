"""Choose the format and the frame of a footprint's file, and write it. The kernels are imported when needed."""

import os
import warnings
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore._runtime.files import PathLike, check_writable
from manglecore.coordinates.arguments import whole_number
from manglecore.coordinates.frames import pole_rotation, positions, to_frame
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats import limits
from manglecore.formats.io.output import suffix_of, write_blocks
from manglecore.formats.options import DS9_FRAMES
from manglecore.formats.writer import checked_format
from manglecore.geometry.polygons import Polygons

if TYPE_CHECKING:
    from manglecore.formats.footprint.outline import Outline

FOOTPRINT_FORMATS = {".reg": "ds9", ".stcs": "stcs", ".hsp": "healsparse", ".moc": "moc"}  # by the ending of a name
_PIXEL_FORMATS = ("healsparse", "moc")


class Footprint(NamedTuple):
    """What the writers need of a mask."""

    frame: str | None
    parts: Callable[[bool], Iterator[Polygons]]  # of non-zero weight, a portion at a time; disjoint if that is asked
    contains: Callable[[Floats, Floats], Bools]


def footprint_format(path: PathLike, format: str | None, nside: int | None) -> str | None:
    """Return the one of `FOOTPRINT_FORMATS` that is meant, or None for a file of polygons. Check `nside` too."""
    format = format or FOOTPRINT_FORMATS.get(suffix_of(path))
    if format is None and nside is not None and suffix_of(path) == ".fits" and "moc" in Path(path).name.lower():
        format = "moc"
    if format not in _PIXEL_FORMATS:
        if nside is not None:
            raise MangleError(f"nside is only for pixels: end the name in .hsp or .moc, or give {path} the format moc")
        if format in FOOTPRINT_FORMATS.values():
            return format
        checked_format(path, format, FOOTPRINT_FORMATS)
        return None
    if nside is None:
        raise MangleError(f"the {format} format needs an nside, such as 4096 for pixels of 52 arcsec")
    least = 4 if format == "healsparse" else 1  # healsparse packs each block into whole bytes
    if whole_number(nside, "nside", least, limits.MAX_NSIDE).bit_count() != 1:
        raise MangleError(f"nside must be a power of two, not {nside}")
    return format


def write_footprint(path: PathLike, footprint: Footprint, format: str, nside: int | None) -> None:
    """Write in a format that `footprint_format` has returned."""
    if os.fspath(path) != "-":
        check_writable(path)
    source, frame = footprint.frame, _frame_of_file(format, footprint.frame)
    weights: set[float] = set()

    def parts() -> Iterator[Polygons]:
        for polygons in footprint.parts(format not in _PIXEL_FORMATS):
            if len(polygons):
                weights.update([polygons.weights.min(), polygons.weights.max()])
                yield (to_frame(polygons, source, frame) if source and frame else polygons).replace(weights=1.0)

    def contains(ra: Floats, dec: Floats) -> Bools:
        if source is None or source == frame:
            return footprint.contains(ra, dec)
        from astropy.coordinates import SkyCoord

        return footprint.contains(*positions(SkyCoord(ra, dec, unit="deg", frame=frame), source))

    if nside is None:
        _write_outline(path, parts, format, frame or "icrs")
    else:
        from manglecore.formats.footprint.pixels import write_as_moc, write_bit_packed
        from manglecore.healpix.centres import centres_inside

        pixels = centres_inside(parts(), int(nside), contains)
        if format == "moc":
            write_as_moc(path, pixels)
        else:
            write_bit_packed(path, pixels, frame)
    if len(weights) > 1:
        message = f"the weights run from {min(weights):.4g} to {max(weights):.4g}, but {path} holds no weights"
        warnings.warn(f"{message}: it has all the sky whose weight is not 0", MangleWarning, stacklevel=3)
    if format == "healsparse" and frame not in (None, "icrs", "fk5"):
        message = f"the pixels of {path} are in the {frame} frame, as its header says; healsparse does not heed that"
        warnings.warn(message, MangleWarning, stacklevel=3)


def _frame_of_file(format: str, frame: str | None) -> str | None:
    """A file keeps the mask's frame if it can. A MOC is in ICRS by its standard, and mocpy reads STC-S in no other."""
    return frame if format == "healsparse" or (format == "ds9" and frame in DS9_FRAMES) else "icrs"


def _write_outline(path: PathLike, parts: Callable[[], Iterator[Polygons]], format: str, frame: str) -> None:
    from manglecore.formats.footprint.loops import BeyondHemisphere
    from manglecore.formats.footprint.region_text import ds9_lines, stcs_lines
    from manglecore.resolve.algebra import overlay

    def lines(outlines: list["Outline"]) -> list[str]:
        return list(ds9_lines(outlines, frame) if format == "ds9" else stcs_lines(outlines))

    try:
        text = lines([_outline(parts())])
    except BeyondHemisphere:
        text = lines([_outline(overlay(part, quarter)[0] for part in parts()) for quarter in _quarters()])
    write_blocks(path, text)


def _outline(parts: Iterator[Polygons]) -> "Outline":
    """Return the outline, or refuse as soon as the parts show that it is too large."""
    from manglecore.formats.footprint.outline import check_size, is_whole_circle, outline_of
    from manglecore.formats.footprint.straight_sides import side_counts
    from manglecore.geometry.boundary.area import areas
    from manglecore.measure.net_edges import NetEdges, net_edges_in_portions

    found, area, circles, sides = [], 0.0, 0, 0
    for polygons in parts:
        for edges in net_edges_in_portions(polygons):
            is_whole = is_whole_circle(edges)
            circles, sides = circles + is_whole.sum(), sides + side_counts(edges)[~is_whole].sum()
            check_size(circles, sides)
            found.append(edges)
        area += areas(polygons).sum()
    return outline_of(NetEdges.concatenate(found), area)


def _quarters() -> list[Polygons]:
    """Return four equal triangles that make up the sky. They lie askew, so as to follow no survey's edges."""
    from manglecore.geometry.shapes import outlines

    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3.0)
    corners = corners @ pole_rotation(17.3, 61.9, 43.1)
    return [outlines(corners[list(face)], np.array([0, 3])) for face in combinations(range(4), 3)]
