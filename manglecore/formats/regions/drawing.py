"""Turn regions into polygons, all those of one kind at a time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.coordinates.frames import to_frame
from manglecore.errors import InputError
from manglecore.formats import checked_shapes, limits
from manglecore.formats.options import Position
from manglecore.formats.regions.figures import Combination, Figure, SkyRegion
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry import shapes
from manglecore.geometry.caps import NOTHING, WHOLE_CM
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.polygons import Polygons


class Drawing(NamedTuple):
    """What holds for all the regions of a file."""

    file_warnings: FileWarnings
    frame: str  # of the result
    inside: Position | None = None
    fills_crossed: bool = False  # a polygon that crosses itself is filled by even and odd, not refused


class Listed(NamedTuple):
    """A region of a file in which some may be cut out of the others."""

    region: SkyRegion
    line: int
    is_included: bool


def draw(regions: Sequence[SkyRegion], lines: np.ndarray, drawing: Drawing) -> Polygons:
    """Return one shape of disjoint parts for each region. The ids say which region a part belongs to."""
    polygons = _drawn(regions, lines, drawing)
    empty = np.setdiff1d(np.arange(len(regions)), polygons.ids)
    drawing.file_warnings.add_all(lines[empty], "a region that encloses nothing")
    return _as_shapes([polygons, Polygons.of([NOTHING] * len(empty), np.arange(len(empty) + 1), ids=empty)])


def draw_with_exclusions(listed: Sequence[Listed], drawing: Drawing, *, in_order: bool = False) -> Polygons:
    """Return the included regions less the excluded: all of those, or if `in_order`, those that come later."""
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
    turns = np.cumsum(is_included) * in_order
    for turn in np.unique(turns[holes.ids]):
        own_holes, is_spared = holes.take(turns[holes.ids] == turn), turns[kept.ids] > turn
        kept = minus(kept, is_spared.astype(np.int64), own_holes, np.zeros(len(own_holes), np.int64))[0]
    if not len(kept):
        drawing.file_warnings.add(0, "its excluded regions cover all the included ones")
    return kept


def _as_shapes(parts: Sequence[Polygons]) -> Polygons:
    """Sort polygons by id, and make one shape of those that share an id."""
    polygons = Polygons.concatenate(parts)
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(continues_shape=np.diff(polygons.ids, prepend=-1) == 0)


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
        part = _outlines(numbers, lines[rows], own) if kind == "polygon" else _simple(kind, numbers, lines[rows], own)
        parts.append(to_frame(part.replace(ids=rows[part.ids]), frame, drawing.frame))
    for operation, combined in combinations.items():
        rows = np.array(list(combined))
        part = _combined(operation, list(combined.values()), lines[rows], drawing)
        parts.append(part.replace(ids=rows[part.ids]))
    return _as_shapes(parts)


def _combined(operation: str, regions: Sequence[Combination], lines: np.ndarray, drawing: Drawing) -> Polygons:
    from manglecore.resolve.grow import disjoint_parts
    from manglecore.resolve.minus import minus

    counts = np.array([len(region.members) for region in regions])
    owners = np.repeat(np.arange(len(regions)), counts)
    members = _drawn([member for region in regions for member in region.members], lines[owners], drawing)
    is_first = members.ids == offsets_from_counts(counts)[owners[members.ids]]
    members = members.replace(ids=owners[members.ids])
    if operation == "union":
        return disjoint_parts(_as_shapes([members]))
    firsts, others = members.take(is_first), members.take(~is_first)
    return minus(firsts, firsts.ids, others, others.ids)[0]


def _simple(kind: str, rows: Sequence[Sequence[float]], lines: np.ndarray, drawing: Drawing) -> Polygons:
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
    return (shapes.boxes if kind == "box" else shapes.ellipses)(lon, lat, first, others[0], others[1], 360.0)


def _outlines(rows: Sequence[Sequence[float]], lines: np.ndarray, drawing: Drawing) -> Polygons:
    lon, lat = np.concatenate(rows).reshape(-1, 2).T
    points, counts = shapes.directions(lon, lat, 360.0), np.array([len(row) // 2 for row in rows])
    offsets = offsets_from_counts(counts)
    try:
        return checked_shapes.outlines(points, offsets, lines, drawing.file_warnings, inside=drawing.inside)
    except InputError:
        crossed = _crossed(points, offsets) if drawing.fills_crossed else {}
        if not crossed:
            raise
    is_sound = ~np.isin(np.arange(len(rows)), list(crossed))
    sound = checked_shapes.outlines(
        points[np.repeat(is_sound, counts)],
        offsets_from_counts(counts[is_sound]),
        lines[is_sound],
        drawing.file_warnings,
        inside=drawing.inside,
    )
    parts = [sound.replace(ids=np.flatnonzero(is_sound)[sound.ids])]
    for row, cause in crossed.items():
        drawing.file_warnings.add(int(lines[row]), f"{cause}; it is filled by the rule of even and odd", kind="crossed")
        parts.append(_even_and_odd(points[offsets[row] : offsets[row + 1]]).replace(ids=row, weights=1.0))
    return _as_shapes(parts)


def _crossed(points: Floats, offsets: Ints) -> dict[int, str]:
    """Find the outlines that cross themselves and can be filled, with what to say of each."""
    crossed = {}
    for row, corners in enumerate(np.split(points, offsets[1:-1])):
        try:
            shapes.outlines(corners, np.array([0, len(corners)]))
        except OutlineError as error:
            is_small = len(corners) <= limits.MAX_CROSSED_VERTICES and (corners @ corners[0]).min() > 0.0
            if is_small:
                crossed[row] = error.cause
    return crossed


def _even_and_odd(corners: Floats) -> Polygons:
    """Return the sky that an outline winds around an odd number of times: that in an odd number of its fan's parts."""
    from manglecore.resolve.algebra import resolve
    from manglecore.resolve.layers import Layers

    fan = np.stack([np.broadcast_to(corners[0], corners[2:].shape), corners[1:-1], corners[2:]], axis=1)
    triangles = shapes.outlines(fan.reshape(-1, 3), 3 * np.arange(len(fan) + 1))
    counted = resolve(Layers.of([(triangles, "add")]))
    return counted.take(counted.weights % 2 == 1)
