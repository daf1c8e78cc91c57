"""Project polygons on a plane, and find how much of each screen pixel they cover.

Each edge adds, to the pixels it crosses, the signed area that it has on its right; a running sum along each row then
gives the cover. The cost is that of the edges, and a hole far smaller than a pixel counts by its area.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import ordered_map
from manglecore.geometry.boundary.edges import edges_of, point_on_arc
from manglecore.geometry.caps import cap_at
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, dot, unit_vectors, vector_at

# Lambert's azimuthal equal-area projection; the equirectangular one; Equal Earth (Savric, Patterson & Jenny 2019).
FIELD, STRIP, SKY = range(3)
EQUAL_EARTH = (1.340264, -0.081106, 0.000893, 0.003796)

# An arc is drawn in steps that turn by at most this, which gives a whole circle's area to 0.1 per cent...
MAX_TURN = math.pi / 4
# ...and that are short and straight on the screen, in pixels. Where a pole is drawn as a line, no step is short.
MAX_LENGTH, MAX_BULGE, MAX_HALVINGS = 24.0, 0.2, 22
# A field is cut off this far from its centre at most, short of the antipode, which has no single place on the plane.
MAX_REACH = math.radians(170.0)
SPECK = 0.07  # pixels in radius: such a circle in the wrong pixel would change its shade by under 2 per cent
CHUNK_CAPS = 200_000

ScreenPoint = tuple[float, float]


class Projection(NamedTuple):
    """A view's projection, as the kernels take it."""

    kind: int
    axes: Floats
    squeeze: float  # of a strip's longitudes
    side: float  # 1 or -1 puts points on the seam to the east or the west


class _Screen(NamedTuple):
    left: float
    bottom: float
    x_scale: float  # pixels to a unit of the plane
    y_scale: float


class _WeightedEdges(NamedTuple):
    caps: Floats
    starts: Floats
    ends: Floats
    turns: Floats
    weights: Floats


class View(NamedTuple):
    """A projection about (longitude, latitude), and the rectangle of its plane that is shown. x grows to the east."""

    kind: int
    longitude: float
    latitude: float  # for a strip, where shapes are true
    x: ScreenPoint = (-1.0, 1.0)
    y: ScreenPoint = (-1.0, 1.0)

    @property
    def width(self) -> float:
        return self.x[1] - self.x[0]

    @property
    def height(self) -> float:
        return self.y[1] - self.y[0]

    @property
    def axes(self) -> Floats:
        """The directions of the projection's origin, and of east and north there."""
        tilt = self.latitude if self.kind == FIELD else 0.0
        origin, north = unit_vectors(self.longitude, [tilt, tilt + math.pi / 2])
        return np.array([origin, np.cross(north, origin), north])

    def projection(self, side: float) -> Projection:
        return Projection(self.kind, self.axes, math.cos(self.latitude), float(side))

    def project(self, points: Floats, side: float = 0.0) -> Floats:
        """Return the places of directions. A `side` of 1 or -1 puts those on the seam to the east or the west."""
        points = np.array(points, dtype=np.float64, order="C").reshape(-1, 3)
        places = np.empty((len(points), 2))
        _project_all(points, self.projection(side), places)
        return places

    def directions(self, x: Floats, y: Floats) -> Floats:
        """Invert the projection of a field."""
        squares = np.minimum(x * x + y * y, 4.0)
        shrink = np.sqrt(1.0 - squares / 4.0)
        return np.stack([1.0 - squares / 2.0, shrink * x, shrink * y], axis=-1) @ self.axes

    def windows(self) -> list[tuple[Floats, float, float]]:
        """Return discs of sky that hold all that is shown and have no seam: axis, radius and side."""
        origin, east, _ = self.axes
        if self.kind != FIELD:
            return [(side * east, math.pi / 2, side) for side in (1.0, -1.0)]
        corner = 1.01 * math.hypot(max(map(abs, self.x)), max(map(abs, self.y)))
        return [(origin, min(2.0 * math.asin(min(corner / 2.0, 1.0)), MAX_REACH), 0.0)]


def screen_height(view: View, width: int) -> int:
    return max(1, round(width * view.height / view.width))


def coverage(polygons: Polygons, balls: Floats, view: View, width: int, threads: int = 1) -> tuple[Floats, Floats]:
    """Return the covered fraction of each pixel, and that times the weight there. Rows run north, and columns east."""
    height = screen_height(view, width)
    screen = _Screen(view.x[0], view.y[0], width / view.width, height / view.height)
    sums = np.zeros((height, width + 1, 2))
    for axis, radius, side in view.windows():
        for edges in _edges_within(polygons, balls, axis, radius, threads):
            _draw(edges, view.projection(side), screen, sums)
    np.cumsum(sums, axis=1, out=sums)
    return sums[:, :-1, 0], sums[:, :-1, 1]


def gaps_to(balls: Floats, axis: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest angle from a direction to each bounding ball."""
    apart = 2.0 * np.arcsin(np.minimum(np.linalg.norm(balls[:, :3] - axis, axis=1) / 2.0, 1.0))
    reach = 2.0 * np.arcsin(np.clip(balls[:, 3] / 2.0, 0.0, 1.0))
    return np.where(balls[:, 3] < 0.0, np.inf, apart - reach), apart + reach


def _edges_within(
    polygons: Polygons, balls: Floats, axis: Floats, radius: float, threads: int
) -> Iterator[_WeightedEdges]:
    """Yield, in chunks, the edges and weights of the polygons cut off at the rim of a disc."""
    nearest, farthest = gaps_to(balls, axis)
    rows = np.flatnonzero(nearest <= radius)
    window = np.append(axis, 2.0 * math.sin(radius / 2.0) ** 2)

    def edges_in(chunk: Ints) -> _WeightedEdges:
        part, crossing = polygons.take(chunk), farthest[chunk] >= radius
        caps = np.insert(part.caps, part.offsets[1:][crossing], window, axis=0)
        edges = edges_of(part.replace(caps=caps, offsets=offsets_from_counts(part.counts + crossing)))
        weights = np.repeat(part.weights, np.diff(edges.offsets))
        return _WeightedEdges(edges.caps, edges.starts, edges.ends, edges.angles, weights)

    cuts = np.flatnonzero(np.diff(np.cumsum(polygons.counts[rows] + 1) // CHUNK_CAPS)) + 1
    return ordered_map(edges_in, np.split(rows, cuts), threads)


@inner
def _project(point: Vector, projection: Projection) -> ScreenPoint:
    kind, axes, squeeze, side = projection
    out, east, north = dot(point, vector_at(axes, 0)), dot(point, vector_at(axes, 1)), dot(point, vector_at(axes, 2))
    if kind == FIELD:
        stretch = math.sqrt(2.0 / max(1.0 + out, 1e-30))
        return stretch * east, stretch * north
    longitude = math.atan2(east, out)
    if side != 0.0:
        longitude = side * abs(longitude)
    if kind == STRIP:
        return squeeze * longitude, math.atan2(north, math.sqrt(out * out + east * east))
    a1, a2, a3, a4 = EQUAL_EARTH
    sine = math.sqrt(0.75) * north
    t = math.asin(sine)
    t2 = t * t
    t6 = t2 * t2 * t2
    slope = a1 + 3.0 * a2 * t2 + t6 * (7.0 * a3 + 9.0 * a4 * t2)
    return longitude * math.sqrt((1.0 - sine * sine) / 0.75) / slope, t * (a1 + a2 * t2 + t6 * (a3 + a4 * t2))


@kernel
def _project_all(points: Floats, projection: Projection, places: Floats) -> None:
    for i in range(len(points)):
        places[i, 0], places[i, 1] = _project(vector_at(points, i), projection)


@inner
def _on_screen(place: ScreenPoint, screen: _Screen) -> ScreenPoint:
    return (place[0] - screen.left) * screen.x_scale, (place[1] - screen.bottom) * screen.y_scale


@inner
def _deposit(sums: Floats, row: int, column: int, area: float, weight: float) -> None:
    sums[row, column, 0] += area
    sums[row, column, 1] += area * weight


@inner
def _add_line(sums: Floats, a: ScreenPoint, b: ScreenPoint, weight: float) -> None:
    """Add a straight piece of edge. The polygon is on its left, so a row enters it where the edge runs down."""
    height, width = sums.shape[0], sums.shape[1] - 1
    bottom, top = max(min(a[1], b[1]), 0.0), min(max(a[1], b[1]), height)
    if not bottom < top:
        return
    slope = (b[0] - a[0]) / (b[1] - a[1])
    for row in range(int(bottom), math.ceil(top)):
        y0, y1 = max(bottom, row), min(top, row + 1)
        x0, x1 = a[0] + slope * (y0 - a[1]), a[0] + slope * (y1 - a[1])
        left = min(x0, x1)
        right = max(x0, x1, left + 1e-9)  # an upright line is given a width, to divide by
        density = math.copysign(y1 - y0, a[1] - b[1]) / (right - left)
        if left < 0.0:
            _deposit(sums, row, 0, density * (min(right, 0.0) - left), weight)
        for column in range(int(max(left, 0.0)), min(math.ceil(right), width)):
            x0, x1 = max(left, column), min(right, column + 1)
            share, middle = density * (x1 - x0), 0.5 * (x0 + x1) - column
            _deposit(sums, row, column, share * (1.0 - middle), weight)
            _deposit(sums, row, column + 1, share * middle, weight)


@inner
def _add_speck(sums: Floats, place: ScreenPoint, area: float, weight: float) -> None:
    if 0.0 <= place[0] < sums.shape[1] - 1 and 0.0 <= place[1] < sums.shape[0]:
        _deposit(sums, int(place[1]), int(place[0]), area, weight)
        _deposit(sums, int(place[1]), int(place[0]) + 1, -area, weight)


@kernel
def _draw(edges: _WeightedEdges, projection: Projection, screen: _Screen, sums: Floats) -> None:
    caps, starts, ends, turns, weights = edges
    kind, squeeze, pixels_per_area = projection.kind, projection.squeeze, screen.x_scale * screen.y_scale
    for i in range(len(caps)):
        cap, start = cap_at(caps, i), vector_at(starts, i)
        longest = 1.0 / math.ceil(turns[i] / MAX_TURN + 1e-9)
        a = _on_screen(_project(start, projection), screen)
        if turns[i] >= math.tau and 2.0 * abs(cap[3]) * pixels_per_area < SPECK**2:
            # A speck of a circle goes whole into one pixel. Only a strip's projection changes areas.
            stretch = squeeze / math.sqrt(start[0] ** 2 + start[1] ** 2 + abs(cap[3])) if kind == STRIP else 1.0
            _add_speck(sums, a, math.tau * cap[3] * stretch * pixels_per_area, weights[i])
            continue
        done, step = 0.0, longest
        while done < 1.0:
            reached = 1.0 if done + step > 1.0 - 1e-9 else done + step
            end = vector_at(ends, i) if reached == 1.0 else point_on_arc(cap, start, reached * turns[i])
            middle = point_on_arc(cap, start, 0.5 * (done + reached) * turns[i])
            b = _on_screen(_project(end, projection), screen)
            m = _on_screen(_project(middle, projection), screen)
            bulge = m[0] - 0.5 * (a[0] + b[0]), m[1] - 0.5 * (a[1] + b[1])
            coarse = abs(bulge[0]) + abs(bulge[1]) > MAX_BULGE or abs(b[0] - a[0]) + abs(b[1] - a[1]) > MAX_LENGTH
            if coarse and step > longest * 0.5**MAX_HALVINGS:
                step *= 0.5
                continue
            # A parabolic segment has 4/3 of the area of its inscribed triangle (Archimedes): raise the apex to match.
            apex = m[0] + bulge[0] / 3.0, m[1] + bulge[1] / 3.0
            _add_line(sums, a, apex, weights[i])
            _add_line(sums, apex, b, weights[i])
            a, done, step = b, reached, min(1.5 * step, longest)
