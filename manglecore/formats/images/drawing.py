"""Draw rectangles of an image's pixels as polygons that neither overlap nor leave gaps.

A rectangle is cut up until each of its sides lies along one circle. The caps of those circles are then its polygon,
with a fifth, if a side is curved, that shuts out the far sky where they meet again. In a pixel that is partly off the
sky of its projection, a further great circle follows that edge.
"""

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.healpix.grid import BOUNDING_MARGIN
from manglecore.formats.images.grid_lines import EDGE_ROUNDING, PIXEL_STEPS, GridLines
from manglecore.formats.images.pixels import MAX_IMAGE_RECTANGLES, Rectangles2D
from manglecore.formats.images.wcs import ImageWcs
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.caps import WHOLE_CM, WHOLE_SKY, canonical_caps
from manglecore.geometry.polygons import Polygons

_CELLS_AT_ONCE = 2**15
_MOST_POLYGONS = 2 * MAX_IMAGE_RECTANGLES
_CORNERS = np.array([(0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)])
_MIDDLE = (0.5, 0.5)
# Each side of a cell is sampled at this many points. A cell that is at most this many pixels across is off the sky
# if all of those points are, and its middle too.
_RIM_POINTS = 8
_RIM = np.linspace(_CORNERS, np.roll(_CORNERS, -1, axis=0), _RIM_POINTS, endpoint=False, axis=1).reshape(-1, 2)
_LEAST_EXTENT = 1e-7  # steps: a cell with less on the sky has only a side along the edge
_NOTABLE_LOSS = 0.1  # pixels
_SIDES, _SKY_EDGE, _BOUND = slice(4), 4, 5  # the places of a cell's six caps


def rectangle_polygons(rectangles: Rectangles2D, wcs: ImageWcs, size: Ints, file_warnings: FileWarnings) -> Polygons:
    """Return polygons with their rectangles' values as weights. `size` is the image's width and height."""
    lines = GridLines(wcs, size * PIXEL_STEPS)
    waiting = [Rectangles2D(rectangles.low * PIXEL_STEPS, rectangles.high * PIXEL_STEPS, rectangles.values)]
    parts, lost, count = [], [], len(rectangles.values)
    while waiting:
        cells = waiting.pop()
        if len(cells.values) > _CELLS_AT_ONCE:
            waiting += [cells.take(some) for some in chunks(len(cells.values), _CELLS_AT_ONCE)][::-1]
            continue
        polygons, left, must_cut = _drawn(cells, lines)
        parts.append(polygons)
        is_least = (left.high - left.low == 1).all(axis=1)
        lost.append(left.low[is_least])
        if not is_least.all():
            waiting.append(_halves(left.take(~is_least), must_cut[~is_least], lines))
        if (count := count + int((~is_least).sum())) > _MOST_POLYGONS:
            raise MangleError(
                f"the image is so distorted that it needs more than {_MOST_POLYGONS:,} polygons, the limit; "
                "check its WCS, or choose fewer pixels with `where`"
            )
    _warn_of_losses(np.concatenate(lost), lines, file_warnings)
    return Polygons.concatenate(parts)


def _drawn(cells: Rectangles2D, lines: GridLines) -> tuple[Polygons, Rectangles2D, Bools]:
    """Draw the cells that can be. Return also those that are left, and whether they are too wide and too high."""
    caps, leaves_sky = _side_caps(cells, lines)
    is_broken = np.isnan(caps[:, _SIDES, 3])
    must_cut = is_broken[:, ::2] | is_broken[:, 1::2]
    is_whole = ~must_cut.any(axis=1)
    is_off = (leaves_sky | ~is_whole) & (cells.high - cells.low <= _RIM_POINTS * PIXEL_STEPS).all(axis=1)
    rims = np.isnan(lines.points(_places(cells.take(is_off), np.vstack([_RIM, _MIDDLE])))[..., 0])
    leaves_sky[is_off] = rims.any(axis=1)  # a part of a pixel may stay on the sky although its lines do not
    is_off[is_off] = rims.all(axis=1)
    is_convex = (np.abs(caps[:, _SIDES, 3]) == 1.0).all(axis=1) & ~leaves_sky
    parts, is_done = [_polygons(caps[is_convex], cells.values[is_convex])], is_convex | is_off
    for is_kind, draw in ((~leaves_sky, _curved), (leaves_sky, _at_edge_of_sky)):
        if len(rows := np.flatnonzero(is_kind & is_whole & ~is_done)):
            polygons, is_done[rows] = draw(cells.take(rows), caps[rows], lines)
            parts.append(polygons)
    must_cut[is_whole] = True
    return Polygons.concatenate(parts), cells.take(~is_done), must_cut[~is_done]


def _side_caps(cells: Rectangles2D, lines: GridLines) -> tuple[Floats, Bools]:
    """Return six caps for each cell, the first four for its bottom, top, left and right; and which leave the sky."""
    caps, leaves_sky = np.tile(WHOLE_SKY, (len(cells.values), 6, 1)), np.zeros(len(cells.values), np.bool_)
    for axis, is_far in np.ndindex(2, 2):
        at = (cells.high if is_far else cells.low)[:, 1 - axis]
        found = lines.caps_along(axis, at, cells.low[:, axis], cells.high[:, axis])
        found.caps[(found.caps[:, 3] != WHOLE_CM) & bool(is_far), 3] *= -1.0
        caps[:, 2 * axis + is_far] = found.caps
        leaves_sky |= found.leaves_sky
    return caps, leaves_sky


def _places(cells: Rectangles2D, fractions: Floats) -> Floats:
    return fractions * (cells.high - cells.low)[:, None] + cells.low[:, None]


def _polygons(caps: Floats, values: Floats) -> Polygons:
    is_needed = caps[..., 3] != WHOLE_CM
    return Polygons.of(caps[is_needed], offsets_from_counts(is_needed.sum(axis=1)), values)


def _halves(cells: Rectangles2D, must_cut: Bools, lines: GridLines) -> Rectangles2D:
    """Cut each cell in two, across the longer of the sides that need it."""
    rows, axes = np.arange(len(must_cut)), ((cells.high - cells.low) * must_cut).argmax(axis=1)
    is_uncuttable = (cells.high - cells.low)[rows, axes] == 1
    axes[is_uncuttable] = 1 - axes[is_uncuttable]
    halves = cells.take(np.repeat(rows, 2))
    cuts = lines.first_break(cells.low[rows, axes], cells.high[rows, axes])
    halves.high[2 * rows, axes] = halves.low[2 * rows + 1, axes] = cuts
    return halves


def _curved(cells: Rectangles2D, caps: Floats, lines: GridLines) -> tuple[Polygons, Bools]:
    """Draw cells that are wholly on the sky. Say which could be drawn."""
    points = lines.points(_places(cells, np.vstack([_CORNERS, _MIDDLE])))
    return _checked(cells, caps, points[:, -1], points[:, :-1], has_every_side=True)


def _at_edge_of_sky(cells: Rectangles2D, caps: Floats, lines: GridLines) -> tuple[Polygons, Bools]:
    """Draw cells that the edge of the sky crosses once. Say which could be drawn, or have no area."""
    places = _places(cells, _RIM)
    is_on = ~np.isnan(lines.points(places)[..., 0])
    is_crossed_once = (is_on & ~np.roll(is_on, 1, axis=1)).sum(axis=1) == 1
    rows, crossings = np.arange(len(places)), []
    for step in (1, -1):
        last = (is_on & ~np.roll(is_on, -step, axis=1)).argmax(axis=1)
        crossings.append(lines.last_on_sky(places[rows, last], places[rows, (last + step) % len(_RIM)]))
    outline = np.concatenate([np.stack(crossings, axis=1), np.where(is_on[..., None], places, np.nan)], axis=1)
    middles = np.nanmean(outline, axis=1)
    points, centres = lines.points(np.where(np.isnan(outline), middles[:, None], outline)), lines.points(middles)
    extents = np.nanmax(outline, axis=1) - np.nanmin(outline, axis=1)
    has_no_area = is_crossed_once & (extents < _LEAST_EXTENT).any(axis=1)
    is_sound = is_crossed_once & ~has_no_area & ~np.isnan(points).any(axis=(1, 2)) & ~np.isnan(centres[:, 0])
    # Where the edge is a single point of the sky, as a pole may be, the sides meet there and need no more.
    is_long = is_sound & (np.linalg.norm(points[:, 0] - points[:, 1], axis=1) > EDGE_ROUNDING)
    caps[is_long, _SKY_EDGE] = lines.edge_caps(points[is_long, :2], centres[is_long])
    some = cells.take(is_sound)
    polygons, is_sound[is_sound] = _checked(
        some, caps[is_sound], centres[is_sound], points[is_sound], has_every_side=False
    )
    return polygons, is_sound | has_no_area


def _checked(
    cells: Rectangles2D, caps: Floats, centres: Floats, rims: Floats, *, has_every_side: bool
) -> tuple[Polygons, Bools]:
    """Bound cells, and keep those whose polygons have one edge along each side and no other. Say which those are."""
    from manglecore.geometry.boundary.edges import edges_of

    reach = 0.5 * np.square(rims - centres[:, None]).sum(axis=2).max(axis=1)
    caps[:, _BOUND] = np.nan_to_num(np.column_stack([centres, BOUNDING_MARGIN * reach]))
    caps = canonical_caps(caps.reshape(-1, 4)).reshape(-1, 6, 4)
    polygons = _polygons(caps, cells.values)
    edges = edges_of(polygons)
    owners = np.repeat(np.arange(len(caps)), np.diff(edges.offsets))
    uses = np.zeros((len(caps), 6), np.int64)
    np.add.at(uses, owners, (edges.caps[:, None] == caps[owners]).all(axis=2))
    least = has_every_side * (caps[:, _SIDES, 3] != WHOLE_CM)
    is_sound = (
        (uses <= 1).all(axis=1) & (uses[:, _SIDES] >= least).all(axis=1) & (uses[:, _BOUND] == 0) & uses.any(axis=1)
    )
    return polygons.take(is_sound), is_sound


def _warn_of_losses(cells: Ints, lines: GridLines, file_warnings: FileWarnings) -> None:
    """Warn of the least cells that could not be drawn, given by their corners, if they are many or hold a centre."""
    cells = cells[~np.isnan(lines.points(np.add(cells, _MIDDLE))[:, 0])]
    pixels = len(cells) / PIXEL_STEPS**2
    if pixels > _NOTABLE_LOSS or (cells % PIXEL_STEPS == PIXEL_STEPS // 2).all(axis=1).any():
        x, y = cells[0] // PIXEL_STEPS + 1
        where = f"where the projection is singular, as in pixel ({x}, {y})"
        file_warnings.add(0, f"specks that together make {pixels:.2g} pixels were left out {where}")
