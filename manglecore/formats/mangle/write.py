"""mangle's text formats, as they are written. Each layout turns a chunk of polygons into one row of text apiece."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, offsets_from_counts
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.io.output import OutputBlock
from manglecore.formats.mangle.outlines import loop_lines, point_lines, sampled
from manglecore.formats.text.angles import Style
from manglecore.formats.text.printing import Printed, printed, repeated, side_by_side
from manglecore.geometry.boundary import area
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.caps import WHOLE_SKY
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.rectangles import rectangle_limits
from manglecore.geometry.vectors import angles

_LINES_PER_CHUNK = 2**14  # about a megabyte of text, which stays in the processor's cache
_AREA_DECIMALS = 18
_WEIGHT_DIGITS = 10
_REGION_COUNTS_PER_LINE = 40


class Chunk(NamedTuple):
    polygons: Polygons
    known_areas: Floats | None
    style: Style
    id_width: int

    @property
    def areas(self) -> Floats:
        return area.areas(self.polygons) if self.known_areas is None else self.known_areas


class Layout(NamedTuple):
    head: Callable[[Polygons, Header, Style], str]
    rows: Callable[[Chunk], Printed]
    records_frame: bool = False


def laid_out(
    layout: Layout, polygons: Polygons, header: Header, areas: Floats | None, style: Style, threads: int = 1
) -> Iterator[OutputBlock]:
    """Yield a file's text, a chunk at a time."""
    yield layout.head(polygons, header, style)
    yield from _body(layout, polygons, areas, style, threads)
    yield _tail(layout, header)


def polygon_text(
    parts: Iterable[tuple[Polygons, Floats | None]], count: int, header: Header, threads: int = 1
) -> Iterator[OutputBlock]:
    """Yield the text of the polygon format for `count` polygons that come, with their areas, a part at a time."""
    layout = LAYOUTS["polygon"]
    yield _counted_head(count, header)
    for polygons, areas in parts:
        yield from _body(layout, polygons, areas, Style(), threads)
    yield _tail(layout, header)


def _body(
    layout: Layout, polygons: Polygons, areas: Floats | None, style: Style, threads: int
) -> Iterator[OutputBlock]:
    id_width = _id_width(polygons)

    def text(cut: slice) -> OutputBlock:
        return layout.rows(Chunk(polygons.take(cut), None if areas is None else areas[cut], style, id_width)).characters

    lines = polygons.offsets + np.arange(len(polygons) + 1)
    cuts = np.unique(np.append(np.searchsorted(lines, np.arange(0, lines[-1], _LINES_PER_CHUNK)), len(polygons)))
    return ordered_map(text, itertools.starmap(slice, itertools.pairwise(cuts)), threads)


def _tail(layout: Layout, header: Header) -> str:
    """Return the comment that records the frame. It comes last, since pymangle allows one nowhere else."""
    return f"# frame {header.frame}\n" if header.frame and layout.records_frame else ""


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


def _cap_lines(polygons: Polygons) -> Printed:
    return printed(" {} {} {} {}\n", *polygons.caps.T).grouped(polygons.offsets)


def _with_caps(template: str) -> Callable[[Chunk], Printed]:
    def rows(chunk: Chunk) -> Printed:
        polygons = _portable(chunk.polygons)
        titles = printed(template, polygons.ids, polygons.counts, polygons.weights, polygons.pixels, chunk.areas)
        return side_by_side(titles, _cap_lines(polygons))

    return rows


def _id_width(polygons: Polygons) -> int:
    return max(len(str(polygons.ids.min(initial=0))), len(str(polygons.ids.max(initial=0))))


def _midpoints(chunk: Chunk) -> Printed:
    az, el = angles(midpoints(chunk.polygons))
    return chunk.style.positions(chunk.style.wrapped(az), el)


def _polygon_head(polygons: Polygons, header: Header, style: Style) -> str:
    return _counted_head(len(polygons), header)


def _counted_head(count: int, header: Header) -> str:
    return f"{count} polygons\n{_claims(header)}"


def _outline_head(polygons: Polygons, header: Header, style: Style) -> str:
    return f"{len(polygons)} polygons\nunit {style.unit}\n"


def _boundary_head(polygons: Polygons, header: Header, style: Style) -> str:
    small_caps = np.append(0, np.cumsum(polygons.caps[:, 3] < 2.0))
    if not np.diff(small_caps[polygons.offsets]).all():
        _warn("the whole sky has no boundary, so a polygon that covers it is written without points")
    return _outline_head(polygons, header, style)


def _circle_head(polygons: Polygons, header: Header, style: Style) -> str:
    return _outline_head(polygons, header, style) + _claims(header)


def _region_head(polygons: Polygons, header: Header, style: Style) -> str:
    counts = np.maximum(polygons.counts, 1)
    lines = np.append(np.arange(0, len(counts), _REGION_COUNTS_PER_LINE), len(counts))
    blocks = (side_by_side(printed(" {}", column).grouped(lines), "\n") for column in (counts, 0 * counts))
    return f" {len(counts)}\n" + "".join(block.characters.tobytes().decode() for block in blocks)


def _region(chunk: Chunk) -> Printed:
    polygons = _portable(chunk.polygons)
    titles = printed("\n Region {} ( {} caps, 0 holes):\n", polygons.ids, polygons.counts)
    return side_by_side(titles, _cap_lines(polygons))


def _area_titles(keyword: str, polygons: Polygons, areas: Floats) -> Printed:
    template = f"{keyword} {{}} ( {{}} caps, {{}} weight, {{:.{_AREA_DECIMALS}f}} str):\n"
    return printed(template, polygons.ids, polygons.counts, polygons.weights, areas)


def _circle(chunk: Chunk) -> Printed:
    polygons, style = _portable(chunk.polygons), chunk.style
    az, el = angles(polygons.caps[:, :3])
    cm = np.clip(polygons.caps[:, 3], -2.0, 2.0)
    radii = np.sign(cm) * 2.0 * np.arctan2(np.sqrt(np.abs(cm)), np.sqrt(2.0 - np.abs(cm)))
    radii[(radii < 0.0) & (-radii <= style.rounding)] = math.pi  # printed as 0, a tiny hole would leave nothing
    triples = side_by_side(repeated(" ", len(az)), style.positions(style.wrapped(az), el), " ", style.angles(radii))
    return side_by_side(_area_titles("circle", polygons, chunk.areas), triples.grouped(polygons.offsets), "\n")


def _rectangle_head(polygons: Polygons, header: Header, style: Style) -> str:
    count = np.count_nonzero(~np.isnan(rectangle_limits(polygons)[:, 0]))
    if count < len(polygons):
        _warn(f"{len(polygons) - count} of the {len(polygons)} polygons are not rectangles, and are left out")
    return f"{count} rectangles\nunit {style.unit}\n"


def _rectangle(chunk: Chunk) -> Printed:
    limits, style = rectangle_limits(chunk.polygons), chunk.style
    wanted = ~np.isnan(limits[:, 0])
    middle, width, bottom, top = limits[wanted].T
    west, east = (style.azimuths(style.wrapped(middle) + side * width) for side in (-0.5, 0.5))
    titles = _area_titles("rectangle", chunk.polygons.take(wanted), chunk.areas[wanted])
    return side_by_side(titles, " ", west, " ", east, " ", style.elevations(bottom), " ", style.elevations(top), "\n")


def _vertices(chunk: Chunk) -> Printed:
    polygons, boundaries = chunk.polygons, boundaries_of(chunk.polygons)
    edges = boundaries.edges
    if (np.abs(np.abs(edges.caps[:, 3]) - 1.0) > 1e-13).any() or (edges.angles >= math.pi).any():
        _warn("the vertices format cannot hold curved edges or half circles, so some shapes change; edges can")
    outlines = sampled(boundaries)
    titles = printed("vertices {} ( {} vertices, {} weight, ", polygons.ids, outlines.point_counts, polygons.weights)
    return side_by_side(titles, _midpoints(chunk), " mid):\n", loop_lines(outlines, chunk.style))


def _edges(chunk: Chunk) -> Printed:
    polygons, outlines = chunk.polygons, sampled(boundaries_of(chunk.polygons), per_edge=chunk.style.points)
    template = f"edges {{}} ( {chunk.style.points} points/edge, {{}} edges, {{}} weight, "
    titles = printed(template, polygons.ids, outlines.edge_counts, polygons.weights)
    return side_by_side(titles, _midpoints(chunk), " mid):\n", loop_lines(outlines, chunk.style))


def _graphics(chunk: Chunk) -> Printed:
    polygons, outlines = chunk.polygons, sampled(boundaries_of(chunk.polygons), per_turn=chunk.style.points)
    template = "graphics {} ( {} points, {} edges, {} weight, "
    titles = printed(template, polygons.ids, outlines.point_counts, outlines.edge_counts, polygons.weights)
    return side_by_side(titles, _midpoints(chunk), " mid):\n", loop_lines(outlines, chunk.style))


def _list(chunk: Chunk) -> Printed:
    return point_lines(sampled(boundaries_of(chunk.polygons), per_turn=chunk.style.points), chunk.style)


def _list_weights(chunk: Chunk) -> Printed:
    """Give a line for each boundary of the list format."""
    rows = np.repeat(np.arange(len(chunk.polygons)), np.diff(boundaries_of(chunk.polygons).offsets))
    az, el = angles(midpoints(chunk.polygons)[rows])
    titles = printed("{} {}  ", chunk.polygons.ids[rows], chunk.polygons.weights[rows])
    return side_by_side(titles, chunk.style.positions(chunk.style.wrapped(az), el), "\n")


def _table(name: str, title: Callable[[Style], str], column: Callable[[Chunk], Printed]) -> Layout:
    """Lay out one quantity beside the ids."""

    def head(polygons: Polygons, header: Header, style: Style) -> str:
        return f"{name} of {len(polygons)} polygons\n{title(style)}{'id':>{_id_width(polygons)}}\n"

    def rows(chunk: Chunk) -> Printed:
        return side_by_side(column(chunk), printed(f"{{:{chunk.id_width}}}\n", chunk.polygons.ids))

    return Layout(head, rows)


def _area_title(style: Style) -> str:
    return f"{'area(str)':>{style.digits_or(_AREA_DECIMALS) + 3}} "


def _areas(chunk: Chunk) -> Printed:
    decimals = chunk.style.digits_or(_AREA_DECIMALS)
    return printed(f"{{:{decimals + 3}.{decimals}f}} ", chunk.areas)


def _weight_title(style: Style) -> str:
    return f"{'weight':>{style.digits_or(_WEIGHT_DIGITS) + 7}} "


def _weights(chunk: Chunk) -> Printed:
    digits = max(chunk.style.digits_or(_WEIGHT_DIGITS), 1)
    return printed(f"{{:{digits + 7}.{digits}g}} ", chunk.polygons.weights)


def _warn(message: str) -> None:
    warnings.warn(message, MangleWarning, stacklevel=1)


LAYOUTS = {
    "polygon": Layout(_polygon_head, _with_caps("polygon {} ( {} caps, {} weight, {} pixel, {} str):\n"), True),
    "spolygon": Layout(_polygon_head, _with_caps("{} {} {} {} {}\n"), True),
    "circle": Layout(_circle_head, _circle, True),
    "vertices": Layout(_boundary_head, _vertices),
    "edges": Layout(_boundary_head, _edges),
    "rectangle": Layout(_rectangle_head, _rectangle),
    "region": Layout(_region_head, _region),
    "graphics": Layout(_outline_head, _graphics),
    "list": Layout(lambda *_: "", _list),
    "area": _table("area", _area_title, _areas),
    "id": _table("id", lambda _: "", lambda chunk: repeated("", len(chunk.polygons))),
    "midpoint": _table("midpoint", lambda style: style.titles() + " ", lambda c: side_by_side(_midpoints(c), " ")),
    "weight": _table("weight", _weight_title, _weights),
}
LIST_WEIGHTS = Layout(lambda *_: "", _list_weights)
