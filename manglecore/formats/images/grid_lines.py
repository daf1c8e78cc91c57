"""The lines between an image's pixels, as arcs of circles on the sky.

Each line is halved until a circle follows every part. How it is divided depends on no region, so the polygons on
either side of it share their circles bit for bit. In a tangent plane, every line is one great circle.

Places on the grid are whole numbers of *steps* from the image's first corner.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.threads import chunks
from manglecore.formats.images.wcs import ImageWcs
from manglecore.geometry.caps import WHOLE_SKY, canonical_caps
from manglecore.geometry.outlines.curved import arc_caps

# Near a pole or the edge of a projection, pixels are divided too. By thirds, no cut passes through a pixel's centre.
_PARTS_OF_PIXEL = (9, 3, 1)
PIXEL_STEPS = 27
# How far a circle may be from its line, in pixels. It is under half a step, so neighbouring lines cannot cross.
LINE_ERROR = 0.01
# A great circle makes a simpler polygon than a small one, and is taken if it is this near.
_GREAT_CIRCLE_ERROR = 1e-4
_WCS_ROUNDING = 1e-14  # radians: ten times the spacing of longitudes near 360 degrees
# At the edge of a projection such as SIN, a position on the sky is known only to the root of the rounding.
EDGE_ROUNDING = 1e-7
_POINT_LENGTH = 1e-12  # radians: a shorter line is a point, as a pole is in a cylindrical projection
_LONGEST_ARC = 1.11  # the greatest ratio of an arc to its chord, which is that of a quarter of a circle
_ALONG = np.linspace(0.0, 1.0, 17)
_LINES_AT_ONCE = 2**13
_BISECTIONS = 52


class LineCaps(NamedTuple):
    caps: Floats  # on the side of the higher columns or rows; NaN if no one circle fits, and whole if none is needed
    leaves_sky: Bools


class GridLines:
    """The lines of an image that is `size` steps wide and high."""

    def __init__(self, wcs: ImageWcs, size: Ints) -> None:
        self._wcs, self._size = wcs, size
        halvings = int(size.max() // PIXEL_STEPS - 1).bit_length()
        self.lengths = [PIXEL_STEPS << k for k in range(halvings, -1, -1)] + list(_PARTS_OF_PIXEL)
        self._fitted: dict[tuple[int, int], tuple[Ints, LineCaps]] = {}
        self._edge: Floats | None = None

    def points(self, places: Floats | Ints) -> Floats:
        """Return the unit vectors of places of shape (..., 2). NaN is off the sky."""
        return self._wcs.directions(places / PIXEL_STEPS + 0.5)

    def last_on_sky(self, on: Floats, off: Floats) -> Floats:
        """Return where the straight ways from some places to others leave the sky of the projection."""
        for _ in range(_BISECTIONS if len(on) else 0):
            middle = 0.5 * (on + off)
            is_off = np.isnan(self.points(middle)[:, :1])
            on, off = np.where(is_off, on, middle), np.where(is_off, middle, off)
        return on

    def edge_caps(self, ends: Floats, inside: Floats) -> Floats:
        """Return the halves of the sky that hold some points, each bounded by two points on the projection's edge.

        Most projections end at one great circle. Every pair on it gets the same bits, so the sides of a seam meet.
        """
        caps, lengths = arc_caps(ends[:, 0], ends[:, 0], ends[:, 1]), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        if len(caps):
            self._edge = caps[lengths.argmax(), None].copy() if self._edge is None else self._edge
            gaps = np.abs(depths_in(self._edge, ends)).max(axis=1)
            caps[gaps < np.minimum(EDGE_ROUNDING, _GREAT_CIRCLE_ERROR * lengths)] = self._edge
        caps[depths_in(caps, inside[:, None])[:, 0] < 0.0, 3] *= -1.0
        return caps

    def caps_along(self, axis: int, at: Ints, low: Ints, high: Ints) -> LineCaps:
        """Return the cap of each stretch from `low` to `high` along an axis, at the place `at` on the other."""
        found = LineCaps(np.full((len(at), 4), np.nan), np.zeros(len(at), np.bool_))
        waiting = np.arange(len(at))
        for length in self.lengths:
            waiting = waiting[low[waiting] // length == (high[waiting] - 1) // length]
            if not len(waiting):
                break
            keys = at[waiting] * self._size[axis] + low[waiting] // length * length
            found.caps[waiting], found.leaves_sky[waiting] = self._looked_up(axis, length, keys)
            waiting = waiting[np.isnan(found.caps[waiting, 3])]
        return found

    def first_break(self, low: Ints, high: Ints) -> Ints:
        """Return the first place strictly within each stretch at which its line would be divided."""
        breaks = low
        for length in reversed(self.lengths):
            following = (low // length + 1) * length
            breaks = np.where(following < high, following, breaks)
        return breaks

    def _looked_up(self, axis: int, length: int, keys: Ints) -> LineCaps:
        """Return the caps of parts of one length, and fit those that are new."""
        nothing = np.empty(0, np.int64), LineCaps(np.empty((0, 4)), np.empty(0, np.bool_))
        known, fitted = self._fitted.get((axis, length), nothing)
        if len(new := np.setdiff1d(keys, known)):
            parts = [self._fit(axis, length, new[some]) for some in chunks(len(new), _LINES_AT_ONCE)]
            order = np.argsort(known := np.append(known, new))
            known = known[order]
            fitted = LineCaps(*(np.concatenate(column)[order] for column in zip(fitted, *parts, strict=True)))
            self._fitted[axis, length] = known, fitted
        rows = np.searchsorted(known, keys)
        return LineCaps(fitted.caps[rows], fitted.leaves_sky[rows])

    def _fit(self, axis: int, length: int, keys: Ints) -> LineCaps:
        at, low = np.divmod(keys, self._size[axis])
        ends = np.empty((2, len(keys), 2))
        ends[:, :, axis], ends[:, :, 1 - axis] = (low, np.minimum(low + length, self._size[axis])), at
        places = _spread(*ends)
        points = self.points(places)
        is_on = ~np.isnan(points[..., 0])
        leaves_sky = np.asarray(~is_on.all(axis=1))
        if length <= PIXEL_STEPS:  # so only single pixels need be cut off at the edge of the sky
            rows = np.flatnonzero(leaves_sky & is_on.any(axis=1))
            places[rows] = self._part_on_sky(places[rows], is_on[rows])
            points[rows] = self.points(places[rows])
        aside = LINE_ERROR * PIXEL_STEPS * np.eye(2)[1 - axis]
        caps = _circles_along(points, self.points(places - aside), self.points(places + aside))
        caps[~is_on.any(axis=1) & (length <= PIXEL_STEPS)] = WHOLE_SKY
        return LineCaps(caps, leaves_sky)

    def _part_on_sky(self, places: Floats, is_on: Bools) -> Floats:
        rows, last = np.arange(len(places)), len(_ALONG) - 1
        first_on, last_on = is_on.argmax(axis=1), last - is_on[:, ::-1].argmax(axis=1)
        start = self.last_on_sky(places[rows, first_on], places[rows, np.maximum(first_on - 1, 0)])
        stop = self.last_on_sky(places[rows, last_on], places[rows, np.minimum(last_on + 1, last)])
        return _spread(start, stop)


def depths_in(caps: Floats, points: Floats) -> Floats:
    """Return the small angles by which rows of points lie within each cap, whose |cm| is at most 1."""
    cm, offsets = np.abs(caps[:, 3:]), points - caps[:, None, :3]
    return np.sign(caps[:, 3:]) * (cm - 0.5 * np.einsum("nkj,nkj->nk", offsets, offsets)) / np.sqrt(cm * (2.0 - cm))


def _spread(starts: Floats, stops: Floats) -> Floats:
    places = starts[:, None] + _ALONG[:, None] * (stops - starts)[:, None]
    places[:, -1] = stops  # without rounding, which could take it off the sky
    return places


def _circles_along(points: Floats, below: Floats, above: Floats) -> Floats:
    """Fit a circle to each row of points, given those that lie LINE_ERROR to either side. Return the cap above."""
    caps = np.full((len(points), 4), np.nan)
    length = np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1)
    caps[length < _POINT_LENGTH] = WHOLE_SKY
    is_open = (length >= _POINT_LENGTH) & (
        length <= _LONGEST_ARC * np.linalg.norm(points[:, -1] - points[:, 0], axis=1)
    )
    for middle, error in ((0, _GREAT_CIRCLE_ERROR), (len(_ALONG) // 2, LINE_ERROR)):
        rows = np.flatnonzero(is_open)
        circles = canonical_caps(arc_caps(points[rows, 0], points[rows, middle], points[rows, -1]))
        gaps = depths_in(circles, points[rows])
        rises = np.stack([gaps - depths_in(circles, below[rows]), depths_in(circles, above[rows]) - gaps])
        allowed = np.nan_to_num(np.fmin(*np.abs(rises))) * (error / LINE_ERROR) + _WCS_ROUNDING
        circles[:, 3] *= np.where(np.nansum(rises, axis=(0, 2)) < 0.0, -1.0, 1.0)
        fits = (np.abs(gaps) <= allowed).all(axis=1)
        caps[rows[fits]], is_open[rows[fits]] = circles[fits], False
    return caps
