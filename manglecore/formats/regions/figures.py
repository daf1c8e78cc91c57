"""What the languages of regions have in common: simple figures, and unions, intersections and differences of them."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.threads import chunks
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleError
from manglecore.formats import checked_shapes, limits
from manglecore.formats.options import Position
from manglecore.formats.text.lines import Doubts
from manglecore.geometry import shapes
from manglecore.geometry.caps import NOTHING
from manglecore.geometry.polygons import Polygons

# The parts of a union of up to this many are tried pair by pair. A larger one is resolved as if they overlapped.
MOST_PAIRED_PARTS = 100
_PAIRS_AT_ONCE = 2**16


class Figure(NamedTuple):
    """A figure on the sky. Its numbers are in degrees, and angles run from north through east.

    circle: lon, lat, radius, which is negative for the outside.  annulus: lon, lat, inner and outer radius.
    box: lon, lat, width, height, angle of the height.  ellipse: lon, lat, two semi-axes, angle of the first.
    polygon: lon, lat of each vertex.  rectangle: least and greatest lon, least and greatest lat.
    """

    kind: str
    numbers: Sequence[float]
    frame: str


class Combination(NamedTuple):
    operation: str  # "union", "intersection", or "difference": the first member less the others
    members: Sequence["Figure | Combination"]


Region = Figure | Combination


def whole_sky(frame: str) -> Figure:
    return Figure("circle", (0.0, 90.0, 180.0), frame)


def checked_figure(kind: str, numbers: Sequence[float], frame: str) -> Figure:
    """Return a figure that a file describes, or say what is wrong with it."""
    latitudes = numbers[1::2] if kind == "polygon" else numbers[2:] if kind == "rectangle" else numbers[1:2]
    if max(map(abs, latitudes)) > 90.0:
        raise MangleError("a declination is beyond 90 degrees")
    if kind == "polygon" and len(numbers) > 2 * limits.MAX_VERTICES:
        raise MangleError(f"over the limit of {limits.MAX_VERTICES:,} vertices in an outline")
    if kind in ("box", "ellipse") and not all(0.0 < size < (180.0 if kind == "box" else 90.0) for size in numbers[2:4]):
        raise MangleError(f"the {kind} must be more than 0 and less than 180 degrees across")
    if kind in ("circle", "annulus") and not 0.0 <= numbers[2] <= numbers[-1]:
        raise MangleError("a radius is negative, or smaller than the one before it")
    return Figure(kind, numbers, frame)


def figures_in(region: Region) -> Iterator[Figure]:
    if isinstance(region, Figure):
        yield region
    else:
        for member in region.members:
            yield from figures_in(member)


def draw(regions: Sequence[Region], lines: np.ndarray, doubts: Doubts, frame: str, inside: Position | None) -> Polygons:
    """Return one shape of disjoint parts for each region, in `frame`. The ids say which region a part belongs to."""
    listed = [list(figures_in(region)) for region in regions]
    firsts = offsets_from_counts(np.array([len(own) for own in listed], np.int64))
    owners = np.repeat(np.arange(len(regions)), np.diff(firsts))
    parts = _draw_figures([figure for own in listed for figure in own], lines[owners], doubts, frame, inside)
    polygons = parts.replace(ids=owners[parts.ids])
    if not all(isinstance(region, Figure) for region in regions):
        is_plain = np.array([_is_plain_union(region) for region in regions]) & ~_overlap(parts, owners, len(regions))
        starts = np.searchsorted(parts.ids, np.arange(len(owners) + 1))
        combined = []
        for row in np.flatnonzero(~is_plain):
            drawn = (parts.take(slice(starts[i], starts[i + 1])) for i in range(firsts[row], firsts[row + 1]))
            result = _combined(regions[row], drawn)
            combined.append((result if len(result) else Polygons.of([NOTHING], [0, 1])).replace(ids=row, weights=1.0))
            doubts.add_all(lines[row : row + (not len(result))], "a region that encloses nothing")
        polygons = Polygons.concatenate([polygons.take(is_plain[polygons.ids]), *combined])
    return in_order_of_ids(polygons)


def in_order_of_ids(polygons: Polygons) -> Polygons:
    """Sort polygons by id, and make one shape of those that share an id."""
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(continues_shape=np.diff(polygons.ids, prepend=-1) == 0)


def _draw_figures(
    figures: Sequence[Figure], lines: np.ndarray, doubts: Doubts, frame: str, inside: Position | None
) -> Polygons:
    groups = defaultdict(list)
    for row, figure in enumerate(figures):
        groups[figure.kind, figure.frame].append(row)
    parts = []
    for (kind, own_frame), rows in groups.items():
        numbers = [figures[row].numbers for row in rows]
        if kind == "polygon":
            lon, lat = np.concatenate(numbers).reshape(-1, 2).T
            offsets = offsets_from_counts(np.array([len(own) // 2 for own in numbers]))
            point = inside if own_frame == frame else None
            part = checked_shapes.outlines(
                shapes.directions(lon, lat, 360.0), offsets, lines[rows], doubts, inside=point
            )
        else:
            part = _of_fixed_size(kind, np.array(numbers), lines[rows], doubts)
        parts.append(to_frame(part.replace(ids=np.array(rows)[part.ids]), own_frame, frame))
    return in_order_of_ids(Polygons.concatenate(parts))


def _of_fixed_size(kind: str, numbers: Floats, lines: np.ndarray, doubts: Doubts) -> Polygons:
    lon, lat, first, *others = numbers.T
    if kind == "rectangle":
        return checked_shapes.rectangles(numbers, 360.0, lines, doubts)
    if kind == "circle":
        return checked_shapes.circles(lon, lat, first, 360.0, lines, doubts)
    if kind == "annulus":
        outer = checked_shapes.circles(lon, lat, others[0], 360.0, lines, doubts).caps
        inner = checked_shapes.circles(lon, lat, -first, 360.0, lines, doubts).caps
        inner[first == 0.0, 3] = 2.0
        return Polygons.of(np.stack([outer, inner], axis=1), 2 * np.arange(len(numbers) + 1))
    return (shapes.boxes if kind == "box" else shapes.ellipses)(lon, lat, first, others[0], others[1], 360.0)


def _is_plain_union(region: Region) -> bool:
    return isinstance(region, Figure) or (region.operation == "union" and all(map(_is_plain_union, region.members)))


def _overlap(parts: Polygons, owners: Ints, count: int) -> Bools:
    """Say in which of `count` regions two figures overlap. `owners` gives the region of each figure."""
    from manglecore.geometry.boundary.prune import void_rows
    from manglecore.resolve.algebra import intersect_rows

    # Archives list many exposures of one field, so only the parts of one region are paired.
    regions = owners[parts.ids]
    ends = np.searchsorted(regions, regions, "right")
    nexts = np.searchsorted(parts.ids, parts.ids, "right")  # the first part of the next figure
    is_large = np.bincount(regions, minlength=count) > MOST_PAIRED_PARTS
    partners = np.where(is_large[regions], 0, ends - nexts)
    rows = np.repeat(np.arange(len(parts)), partners)
    others = np.repeat(nexts - offsets_from_counts(partners)[:-1], partners) + np.arange(len(rows))
    overlaps = is_large & (np.bincount(owners, minlength=count) > 1)
    for some in chunks(len(rows), _PAIRS_AT_ONCE):
        overlaps[regions[rows[some][~void_rows(intersect_rows(parts, rows[some], parts, others[some]))]]] = True
    return overlaps


def _combined(region: Region, drawn: Iterator[Polygons]) -> Polygons:
    """Evaluate a region, given the polygons of its figures in order."""
    from manglecore.resolve import algebra
    from manglecore.resolve.layers import Layers

    if isinstance(region, Figure):
        return next(drawn)
    first, *others = [_combined(member, drawn) for member in region.members]
    if region.operation == "union":
        return algebra.resolve(Layers.of([(Polygons.concatenate([first, *others]), "override")]))
    return functools.reduce(
        algebra.intersection if region.operation == "intersection" else algebra.difference, others, first
    )
