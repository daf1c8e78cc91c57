"""Draw the regions in which a map has each of a few values. The sides of HEALPix's pixels are not circles.

Fine pixels are outlined by chords, and the outline is cut into convex parts. Coarse pixels would need dozens of chords
to a side, where one or two arcs of circles do, so they are drawn as cells with curved sides. Either way, the
polygons share their circles bit for bit, and neither overlap nor leave gaps.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.errors import MangleError
from manglecore.formats.healpix import grid
from manglecore.formats.healpix.grid import GridCells, Stretches, line_points
from manglecore.formats.healpix.pixels import MAX_ORDER, HealpixMap, is_power_of_two, order_of, unused_orders
from manglecore.formats.healpix.ranges import pixels_in
from manglecore.geometry.polygons import Polygons

# How far a drawn border may be from the true one: 0.1 arcsec, or this much of the smallest cell.
BORDER_ERROR, BORDER_ERROR_IN_CELLS = math.radians(0.1 / 3600.0), 0.1
# A line has a kink where it enters a polar cap. Its gap there is under twice the largest of those that are sampled.
_UNSAMPLED_GAP_OF_CHORD = 2.0
# An arc is sampled at the kink too, and at sixteenths, which find 99.9% of the peak of a cubic's gap.
_ARC_SAMPLES, _UNSAMPLED_GAP_OF_ARC = np.linspace(0.0, 1.0, 17), 1.05
# Above this, a chord or two follow a pixel's side, and the outline takes fewer polygons than the cells.
MAX_NSIDE_OF_ARCS = 256
# Cells are measured in pixels of an nside this many times finer. No arc need be shorter than 1/64 of a pixel.
_SUBDIVISION = 2**10
# A cut within one region may stray from its grid line by this much of the shortest arc on a border. The arc that it
# meets is then used that far past its end, where the gap grows by 10.4 times its largest within, for each arc's length.
_CUT_ERROR_IN_ARCS = 0.02
# A cell that needs halving both ways is cut into strips, up to this many times as long as wide: inner ones stay whole.
_LONGEST_STRIP = 8
# In a multi-order map an arc strays by at most this much of the smallest cell, which stays within its bounding cap.
_ARC_ERROR_IN_CELLS = 0.01
_MOST_ADDED_PARTS = 2_000_000  # that halving cells may make at one step


def region_polygons(healpix: HealpixMap) -> Polygons:
    """Return a shape of disjoint parts for each of a map's values, with that value as its weight."""
    nside, starts, stops, values = healpix[:4]
    if not len(starts):
        return Polygons.of([], [0])
    if len(starts) == 1 and stops[0] - starts[0] == 12 * nside**2:
        return Polygons.of([], [0, 0], values[0])
    unused = unused_orders(starts, stops, order_of(nside)) if is_power_of_two(nside) else 0
    nside, starts, stops = nside >> unused, starts >> 2 * unused, stops >> 2 * unused
    levels = np.unique(values)
    regions = [grid.fewest_cells(nside, starts[values == level], stops[values == level]) for level in levels]
    if nside <= MAX_NSIDE_OF_ARCS:
        parts = _curved_cells(regions)
    else:
        parts = [_within_chords(cells, at_every_corner=len(levels) > 1) for cells in regions]
    return Polygons.concatenate(
        [
            part.replace(weights=level, continues_shape=np.arange(len(part)) > 0, pinned=True)
            for part, level in zip(parts, levels, strict=True)
        ]
    )


def cells_at_their_orders(healpix: HealpixMap) -> Polygons:
    """Return a shape for each run of a multi-order map, in a number of parts that hardly depends on its finest order.

    Every grid line is drawn as a border, so that cells of any sizes fit together.
    """
    unused = unused_orders(healpix.starts, healpix.stops, order_of(healpix.nside))
    nside, starts, stops = healpix.nside >> unused, healpix.starts >> 2 * unused, healpix.stops >> 2 * unused
    cells, subdivision = grid.fewest_cells(nside, starts, stops), min(_SUBDIVISION, 2**MAX_ORDER // nside)
    runs = np.searchsorted(stops, cells.first_pixels(), "right")
    arcs = _Arcs(nside * subdivision, min(BORDER_ERROR, _ARC_ERROR_IN_CELLS / nside))
    polygons = _halved_to_arcs(cells.subdivided(subdivision), runs, arcs)
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(
        weights=healpix.values[polygons.ids], continues_shape=np.diff(polygons.ids, prepend=-1) == 0
    )


def _within_chords(cells: GridCells, *, at_every_corner: bool) -> Polygons:
    """Outline squares, and cut the outline up. Regions that adjoin need a vertex at every corner of a pixel."""
    from manglecore.geometry.outlines.convex_parts import convex_parts

    border = grid.border_of(cells)
    if not len(border.lines):
        return Polygons.of([], [0, 0])
    if at_every_corner:
        lengths = border.high - border.low
        grid.check_border_size(int(lengths.sum()))
        low = pixels_in(border.low, border.high)
        border = Stretches(np.repeat(border.lines, lengths), low, low + 1, np.repeat(border.signs, lengths))
    smallest = (1 if at_every_corner else cells.widths.min()) / cells.nside
    tails, heads = _chords(cells.nside, border, min(BORDER_ERROR, BORDER_ERROR_IN_CELLS * smallest))
    successors = np.empty(len(tails), np.int64)
    successors[np.lexsort(heads.T)] = np.lexsort(tails.T)
    return convex_parts(tails, successors, np.array([0, len(tails)]), on_left=True)


def _chords(nside: int, border: Stretches, tolerance: float) -> tuple[Floats, Floats]:
    """Halve stretches of grid line until great circles follow them. Return those circles' tails and heads."""
    lines, low, high, signs = border.lines, border.low.astype(np.float64), border.high.astype(np.float64), border.signs
    tails, heads = list[Floats](), list[Floats]()
    while len(lines):
        grid.check_border_size(len(lines) + sum(map(len, tails)))
        a, *inner, b = (line_points(nside, lines, low + quarter / 4 * (high - low)) for quarter in range(5))
        axes = np.cross(a, b - a)
        gaps = np.max([np.abs(np.einsum("ij,ij->i", axes, point - a)) for point in inner], axis=0)
        is_done = _UNSAMPLED_GAP_OF_CHORD * gaps <= tolerance * np.linalg.norm(axes, axis=1)
        tails.append(np.where(signs[:, None] > 0, a, b)[is_done])
        heads.append(np.where(signs[:, None] > 0, b, a)[is_done])
        low, high, middle = low[~is_done], high[~is_done], 0.5 * (low + high)[~is_done]
        low, high = np.append(low, middle), np.append(middle, high)
        lines, signs = np.tile(lines[~is_done], 2), np.tile(signs[~is_done], 2)
    return np.concatenate(tails), np.concatenate(heads)


def _curved_cells(regions: list[GridCells]) -> list[Polygons]:
    """Draw the cells of each region, with arcs that follow their borders closely and the lines within them roughly."""
    regions = [cells.subdivided(_SUBDIVISION) for cells in regions]
    nside, border = regions[0].nside, Stretches(*map(np.concatenate, zip(*map(grid.border_of, regions), strict=True)))
    owners = np.repeat(np.arange(len(regions)), [len(cells.faces) for cells in regions])
    cells = GridCells(nside, *map(np.concatenate, zip(*(cells[1:] for cells in regions), strict=True)))
    polygons = _halved_to_arcs(cells, owners, _Arcs(nside, BORDER_ERROR, border))
    return [polygons.take(polygons.ids == region) for region in range(len(regions))]


def _halved_to_arcs(cells: GridCells, owners: Ints, arcs: "_Arcs") -> Polygons:
    """Halve cells until every side lies along a single arc of its grid line. Each part has its cell's owner as its id.

    How a line is divided into arcs depends on no cell, so neighbours agree on it whatever their sizes. Where two
    lines cross, either one of them is unbroken, or all four arcs end at the same point.
    """
    nside, parts, most = cells.nside, [], len(owners) + _MOST_ADDED_PARTS
    while len(owners):
        if len(owners) > most:
            raise MangleError("its finest cells are too small beside its largest; lower the order of the finest")
        caps = arcs.along(cells.sides()).reshape(4, -1, 4)
        is_broken = np.isnan(caps[:, :, 3])
        is_too_wide, is_too_high = is_broken[0] | is_broken[2], is_broken[1] | is_broken[3]
        is_done = ~(is_too_wide | is_too_high)
        done = GridCells(nside, *(column[is_done] for column in cells[1:]))
        parts.append(grid.cell_polygons(done, caps[:, is_done]).replace(ids=owners[is_done]))
        cuts_width = is_too_wide & (~is_too_high | (cells.heights < _LONGEST_STRIP * cells.widths))
        faces, x, y, widths, heights, owners, cuts_width = (
            np.repeat(column[~is_done], 2) for column in (*cells[1:], owners, cuts_width)
        )
        widths, heights = np.where(cuts_width, widths // 2, widths), np.where(cuts_width, heights, heights // 2)
        is_second = np.arange(len(faces)) % 2 == 1
        x, y = x + widths * (is_second & cuts_width), y + heights * (is_second & ~cuts_width)
        cells = GridCells(nside, faces, x, y, widths, heights)
    return Polygons.concatenate(parts)


class _Arcs:
    """Divides grid lines into arcs, by halving each until its parts are within `error` of circles.

    If a `border` is given, the other lines are cuts within one region, and may stray further.
    """

    def __init__(self, nside: int, error: float, border: Stretches | None = None) -> None:
        self.nside, self.longest, self.error, self.cut_error = nside, 2 ** order_of(nside), error, error
        self.border_starts = self.border_stops = np.empty(0, np.int64)
        if border is not None:
            self.border_starts = np.sort(self._keys(border.lines, border.low))
            self.border_stops = np.sort(self._keys(border.lines, border.high))
            self.cut_error = _CUT_ERROR_IN_ARCS * self._shortest_on(border) / nside

    def _keys(self, lines: Ints, places: Ints) -> Ints:
        return lines * (self.nside + 1) + places

    def _shortest_on(self, border: Stretches) -> int:
        """Return the length of arcs that would follow all of a border, at most that of a pixel."""
        length, low = _SUBDIVISION, pixels_in(border.low // _SUBDIVISION, border.high // _SUBDIVISION) * _SUBDIVISION
        lines = np.repeat(border.lines, (border.high - border.low) // _SUBDIVISION)
        while (is_far := self._fitted(lines, low, low + length)[1] > self.error).any():
            length //= 2
            lines, low = np.tile(lines[is_far], 2), np.append(low[is_far], low[is_far] + length)
        return length

    def _fitted(self, lines: Ints, low: Ints, high: Ints) -> tuple[Floats, Floats]:
        """Return the caps on the left of arcs through the ends and middles of stretches, and bounds on their gaps."""
        from manglecore.geometry.outlines.curved import arc_caps

        kinks = np.clip(grid.line_kinks(self.nside, lines), low, high)
        along = np.vstack([low + _ARC_SAMPLES[:, None] * (high - low), kinks], dtype=np.float64)
        points = line_points(self.nside, np.tile(lines, len(along)), along.ravel()).reshape(len(along), -1, 3)
        caps = arc_caps(points[0], points[len(_ARC_SAMPLES) // 2], points[len(_ARC_SAMPLES) - 1])
        cm = np.abs(caps[:, 3])
        gaps = np.abs(0.5 * np.sum((points - caps[:, :3]) ** 2, axis=2) - cm) / np.sqrt(cm * (2.0 - cm))
        return caps, _UNSAMPLED_GAP_OF_ARC * gaps.max(axis=0)

    def along(self, sides: Stretches) -> Floats:
        """Return the cap that bounds each side, or NaN for one that has more than one arc."""
        caps = np.full((len(sides.lines), 4), np.nan)
        waiting, length = np.arange(len(caps)), self.longest
        while len(waiting := waiting[(sides.high - sides.low)[waiting] <= length]):
            keys = self._keys(sides.lines[waiting], sides.low[waiting] // length * length)
            keys, stretches = np.unique(keys, return_inverse=True)
            lines, low = np.divmod(keys, self.nside + 1)
            high = np.minimum(low + length, self.nside)
            fitted, gaps = self._fitted(lines, low, high)
            begun = np.searchsorted(self.border_starts, self._keys(lines, high))
            has_border = begun > np.searchsorted(self.border_stops, keys, "right")
            is_near = (gaps <= np.where(has_border, self.error, self.cut_error))[stretches] | (length == 1)
            caps[waiting[is_near]] = fitted[stretches[is_near]]
            waiting, length = waiting[~is_near], length // 2
        caps[:, 3] *= sides.signs
        return caps
