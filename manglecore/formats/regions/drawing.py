"""Turn regions into polygons, all those of one kind at a time."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore.coordinates.frames import to_frame
from manglecore.errors import InputError
from manglecore.formats import checked_shapes
from manglecore.formats.batch import Batch
from manglecore.formats.checked_shapes import as_shapes
from manglecore.formats.header import Header
from manglecore.formats.options import Position, ReadOptions
from manglecore.formats.outline_edges import Vertices, corners_of
from manglecore.formats.regions.figures import NEGATIVE_SIZE, Combination, Figure, SkyRegion, figures_in
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry import shapes
from manglecore.geometry.caps import NOTHING, WHOLE_CM
from manglecore.geometry.polygons import Polygons

NO_AREA = "skipped a point, line or label, which has no area"
NO_SIZE = "a region with a side or an axis of 0 covers nothing"
_HEMISPHERE_SR = math.tau * (1.0 + 1e-9)  # with room for rounding


class Drawing(NamedTuple):
    """The settings with which all the regions of a file are drawn."""

    file_warnings: FileWarnings
    frame: str  # of the result
    inside: Position | None = None
    edges: str | None = None


class ListedRegion(NamedTuple):
    """A region of a file in which some may be cut out of the others."""

    region: SkyRegion
    line: int
    is_included: bool


def draw(regions: Sequence[SkyRegion], lines: np.ndarray, drawing: Drawing) -> Polygons:
    """Return one shape of disjoint parts for each region. The ids say which region a part belongs to."""
    polygons = _drawn(regions, lines, drawing)
    if drawing.inside is None:
        _warn_of_large_regions(regions, polygons, lines, drawing.file_warnings)
    empty = np.setdiff1d(np.arange(len(regions)), polygons.ids)
    drawing.file_warnings.add_all(lines[empty], "a region that encloses nothing")
    return as_shapes([polygons, Polygons.of([NOTHING] * len(empty), np.arange(len(empty) + 1), ids=empty)])


def has_area(region: Combination, drawing: Drawing) -> bool:
    return len(_drawn([region], np.zeros(1, np.int64), drawing)) > 0


def batch_of(
    listed: Sequence[ListedRegion], file_warnings: FileWarnings, options: ReadOptions, *, in_order: bool = False
) -> Batch:
    """Draw a whole file's regions in the frame of the first, and give its warnings.

    An excluded region is cut out of every included one, or if `in_order`, out of those before it.
    """
    if not listed and NO_AREA in file_warnings.found:
        cause = "holds only points, lines or labels, which have no area"
        raise InputError(file_warnings.name, file_warnings.found[NO_AREA][0], cause)
    frame = next(figures_in(listed[0].region)).frame if listed else None
    drawing = Drawing(file_warnings, frame or "icrs", options.inside, options.edges)
    polygons = _draw_with_exclusions(listed, drawing, in_order)
    file_warnings.warn()
    return Batch(polygons, Header(frame=frame))


def _draw_with_exclusions(listed: Sequence[ListedRegion], drawing: Drawing, in_order: bool) -> Polygons:
    lines = np.array([row.line for row in listed], np.int64)
    polygons = draw([row.region for row in listed], lines, drawing)
    polygons = polygons.replace(lines=lines[polygons.ids])
    is_included = np.array([row.is_included for row in listed], np.bool_)
    if not len(listed):
        drawing.file_warnings.add(0, "holds no regions")
    if is_included.all():
        return polygons
    from manglecore.resolve.minus import minus

    kept, holes = polygons.take(is_included[polygons.ids]), polygons.take(~is_included[polygons.ids])
    if not is_included.any() or (in_order and not is_included[0]):
        cause = "starts with an excluded region" if is_included.any() else "has only excluded regions"
        drawing.file_warnings.add(0, f"{cause}, so it means all the rest of the sky")
        kept = Polygons.concatenate([Polygons.of([], [0, 0]), kept])
    # Holes that have no included region between them are cut out together.
    included_so_far = np.cumsum(is_included) * in_order
    for count in np.unique(included_so_far[holes.ids]):
        own_holes, comes_later = holes.take(included_so_far[holes.ids] == count), included_so_far[kept.ids] > count
        kept = minus(kept, comes_later.astype(np.int64), own_holes, np.zeros(len(own_holes), np.int64))[0]
    if not len(kept):
        drawing.file_warnings.add(0, "its excluded regions cover all the included ones")
    return kept


def _warn_of_large_regions(
    regions: Sequence[SkyRegion], polygons: Polygons, lines: np.ndarray, file_warnings: FileWarnings
) -> None:
    """Warn of a region of over half the sky, unless the file plainly asks for one."""

    def may_be_large_unasked(region: SkyRegion) -> bool:
        if isinstance(region, Figure):
            return (
                region.kind in ("circle", "annulus")
                and 90.0 < region.numbers[-1] != 180.0
                and not region.is_meant_large
            )
        figures = list(figures_in(region))
        if all(
            each.kind == "polygon" or (each.kind == "circle" and 0.0 <= each.numbers[2] <= 90.0) for each in figures
        ):
            return False  # small figures may add up to much of the sky, but none of them is on its wrong side
        return not any(figure.is_meant_large or figure.kind == "rectangle" for figure in figures)

    tried = polygons.take(np.array(list(map(may_be_large_unasked, regions)), np.bool_)[polygons.ids])
    if len(tried):
        from manglecore.geometry.boundary.area import areas

        is_large = np.bincount(tried.ids, areas(tried), len(regions)) > _HEMISPHERE_SR
        file_warnings.add_all(lines[is_large], checked_shapes.OVER_HALF_THE_SKY)


def _drawn(regions: Sequence[SkyRegion], lines: np.ndarray, drawing: Drawing) -> Polygons:
    """As `draw`, but a combination that is empty has no polygon."""
    figures: dict[tuple[str, str], dict[int, Figure]] = defaultdict(dict)
    combinations: dict[str, dict[int, Combination]] = defaultdict(dict)
    for row, region in enumerate(regions):
        if isinstance(region, Figure):
            figures[region.kind, region.frame][row] = region
        else:
            combinations[region.operation][row] = region
    parts = []
    for (kind, frame), alike in figures.items():
        rows, numbers = np.array(list(alike)), [figure.numbers for figure in alike.values()]
        own = drawing if frame == drawing.frame else drawing._replace(inside=None)
        part = (
            _outlines(numbers, lines[rows], own)
            if kind == "polygon"
            else _simple_figures(kind, numbers, lines[rows], own)
        )
        parts.append(to_frame(part.replace(ids=rows[part.ids]), frame, drawing.frame))
    for operation, combined in combinations.items():
        rows = np.array(list(combined))
        part = _combined(operation, list(combined.values()), lines[rows], drawing)
        parts.append(part.replace(ids=rows[part.ids]))
    return as_shapes(parts)


def _combined(operation: str, regions: Sequence[Combination], lines: np.ndarray, drawing: Drawing) -> Polygons:
    from manglecore.resolve.grow import disjoint_parts
    from manglecore.resolve.minus import minus

    counts = np.array([len(region.members) for region in regions])
    owners = np.repeat(np.arange(len(regions)), counts)
    members = _drawn([member for region in regions for member in region.members], lines[owners], drawing)
    is_first = members.ids == offsets_from_counts(counts)[owners[members.ids]]
    if operation == "union":
        return disjoint_parts(as_shapes([members.replace(ids=owners[members.ids])]), members.ids)
    members = members.replace(ids=owners[members.ids])
    firsts, others = members.take(is_first), members.take(~is_first)
    return minus(firsts, firsts.ids, others, others.ids)[0]


def _simple_figures(kind: str, rows: Sequence[Sequence[float]], lines: np.ndarray, drawing: Drawing) -> Polygons:
    numbers, file_warnings = np.array(rows), drawing.file_warnings
    if kind == "rectangle":
        return checked_shapes.rectangles(numbers, 360.0, lines, file_warnings)
    lon, lat, first, *others = numbers.T
    if kind == "circle":
        return checked_shapes.circles(lon, lat, first, 360.0, lines, file_warnings)
    if kind == "annulus":
        outer = checked_shapes.circles(lon, lat, others[0], 360.0, lines, file_warnings).caps
        inner = checked_shapes.circles(lon, lat, -first, 360.0, lines, file_warnings).caps
        inner[first == 0.0, 3] = WHOLE_CM
        return Polygons.of(np.stack([outer, inner], axis=1), 2 * np.arange(len(numbers) + 1))
    sizes = np.array([first, others[0]])
    file_warnings.add_all(lines[(sizes < 0.0).any(axis=0)], NEGATIVE_SIZE)
    file_warnings.add_all(lines[(sizes == 0.0).any(axis=0)], NO_SIZE)
    width, height = np.abs(sizes)
    return (shapes.boxes if kind == "box" else shapes.ellipses)(lon, lat, width, height, others[1], 360.0)


def _outlines(rows: Sequence[Sequence[float]], lines: np.ndarray, drawing: Drawing) -> Polygons:
    lon, lat = np.concatenate(rows).reshape(-1, 2).T
    vertices = Vertices(lon, lat, offsets_from_counts(np.array([len(row) // 2 for row in rows])), lines)
    points, offsets = corners_of(vertices, drawing.edges, drawing.file_warnings)
    return checked_shapes.outlines(
        points, offsets, lines, drawing.file_warnings, inside=drawing.inside, most_crossed=math.inf
    )
