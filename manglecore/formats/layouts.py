"""mangle's text formats, as they are written. Each layout turns a chunk of polygons into one row of text apiece."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from manglecore.arrays import Floats, offsets_from_counts
from manglecore.formats.angle_text import Style
from manglecore.formats.header import Header
from manglecore.formats.output import Block
from manglecore.formats.printing import Text, printed, side_by_side
from manglecore.geometry import area
from manglecore.geometry.caps import WHOLE_SKY
from manglecore.geometry.polygons import Polygons
from manglecore.threads import ordered_map

_LINES_PER_CHUNK = 2**14  # about a megabyte of text, which stays in the processor's cache


class Chunk(NamedTuple):
    polygons: Polygons
    known_areas: Floats | None
    style: Style

    @property
    def areas(self) -> Floats:
        return area.areas(self.polygons) if self.known_areas is None else self.known_areas


class Layout(NamedTuple):
    head: Callable[[Polygons, Header, Style], str]
    rows: Callable[[Chunk], Text]
    records_frame: bool = False


def laid_out(
    format: str, polygons: Polygons, header: Header, areas: Floats | None, style: Style, threads: int = 1
) -> Iterator[Block]:
    """Yield a file's text, a chunk at a time."""
    layout = LAYOUTS[format]

    def text(cut: slice) -> Block:
        return layout.rows(Chunk(polygons.take(cut), None if areas is None else areas[cut], style)).characters

    lines = polygons.offsets + np.arange(len(polygons) + 1)
    cuts = np.unique(np.append(np.searchsorted(lines, np.arange(0, lines[-1], _LINES_PER_CHUNK)), len(polygons)))
    yield layout.head(polygons, header, style)
    yield from ordered_map(text, itertools.starmap(slice, itertools.pairwise(cuts)), threads)
    if header.frame and layout.records_frame:
        yield f"# frame {header.frame}\n"  # pymangle allows a comment only after the last polygon


def _claims(header: Header) -> str:
    pixelization = "pixelization {}{}\n".format(*header.pixelization) if header.pixelization else ""
    return "real 10\n" + pixelization + "snapped\n" * header.snapped + "balkanized\n" * header.balkanized


def _portable(polygons: Polygons) -> Polygons:
    """Write the whole sky as one cap with cm = 2. pydl fails without a cap, and takes cm > 2 for nothing."""
    caps, counts = polygons.caps, polygons.counts
    if counts.all() and (caps[:, 3] <= 2.0).all():
        return polygons
    caps = np.insert(caps, polygons.offsets[:-1][counts == 0], WHOLE_SKY, axis=0)
    caps[:, 3] = np.minimum(caps[:, 3], 2.0)
    return polygons.replace(caps=caps, offsets=offsets_from_counts(np.maximum(counts, 1)))


def _cap_lines(polygons: Polygons) -> Text:
    return printed(" {} {} {} {}\n", *polygons.caps.T).grouped(polygons.offsets)


def _with_caps(template: str) -> Callable[[Chunk], Text]:
    def rows(chunk: Chunk) -> Text:
        polygons = _portable(chunk.polygons)
        titles = printed(template, polygons.ids, polygons.counts, polygons.weights, polygons.pixels, chunk.areas)
        return side_by_side(titles, _cap_lines(polygons))

    return rows


def _polygon_head(polygons: Polygons, header: Header, style: Style) -> str:
    return f"{len(polygons)} polygons\n{_claims(header)}"


LAYOUTS = {
    "polygon": Layout(_polygon_head, _with_caps("polygon {} ( {} caps, {} weight, {} pixel, {} str):\n"), True),
    "spolygon": Layout(_polygon_head, _with_caps("{} {} {} {} {}\n"), True),
}
