"""Choose the projections and the parts of the sky that suit a footprint."""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.edges import Edges, edges_of, point_on_arc
from manglecore.geometry.caps import cap_at
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles, put_vector, unit_vectors, vector_at
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.report.raster import FIELD, SKY, STRIP, View, gaps_to

VIEW_MARGIN = 0.04  # left around a footprint, as a share of its longer side
SMALL = 0.01  # a polygon this small beside the footprint is lost in the margin, and its centre stands for it
LARGEST_FIELD = math.radians(75.0)  # in radius; beyond it shapes suffer, and the whole sky is shown
PATCH_GAP = math.radians(10.0)  # of empty longitudes, between patches that may have a panel each
MAX_PATCHES = 4
WHOLE_SKY_SIZE = math.radians(150.0)  # a zoom that is wider shows the whole sky
FEW_CORNERS = 24  # a close-up with fewer has nothing more to show
EMPTY_PIXEL = 1e-9  # what the rounding of a running sum may leave in an empty pixel
GRID_STEP = math.radians(3.0)  # between the points that trace large polygons


def whole_sky(longitude: float = math.pi) -> View:
    """Return the view of all the sky, centred on a longitude in radians."""
    view = View(SKY, longitude, 0.0)
    (x, _), (_, y) = view.project(unit_vectors(longitude + math.pi, [0.0, math.pi / 2]), side=1.0)
    return view._replace(x=(-x, x), y=(-y, y))


def zoomed(centre: Floats, width: float, height: float) -> View:
    """Return the view of a given size about a direction."""
    longitude, latitude = map(float, angles(centre))
    if max(width, height) > WHOLE_SKY_SIZE:
        return whole_sky(longitude)
    x, y = 2.0 * math.sin(width / 4.0), 2.0 * math.sin(height / 4.0)
    return View(FIELD, longitude, latitude, (-x, x), (-y, y))


def footprint_points(polygons: Polygons, balls: Floats) -> Floats:
    """Return points that show how far the polygons extend, closely enough to frame each distant patch by itself."""
    points, owners = _trace(polygons, balls)
    members = [np.unique(owners[patch]) for patch in _patches(points)]
    return np.concatenate([points, *(_trace(polygons.take(rows), balls[rows])[0] for rows in members)])


def panels(points: Floats) -> list[View]:
    """Return a view for each of a few distant patches, if that shows them much larger; otherwise the overview."""
    whole, views = overview(points), [overview(points[patch]) for patch in _patches(points)]
    worthwhile = 0.0 < sum(view.width * view.height for view in views) < 0.5 * whole.width * whole.height
    return sorted(views, key=lambda view: -view.latitude) if worthwhile else [whole]


def _patches(points: Floats) -> list[Bools]:
    """Split points at wide gaps in longitude. Return which are in each patch, or nothing if there are not a few."""
    longitudes = angles(points)[0]
    ordered, gaps = _gaps(longitudes)
    ends = ordered[gaps > max(PATCH_GAP, 0.05 * gaps.max(initial=0.0))]
    if not 2 <= len(ends) <= MAX_PATCHES:
        return []
    patches = np.searchsorted(ends, longitudes) % len(ends)
    return [patches == patch for patch in range(len(ends))]


def close_ups(polygons: Polygons, balls: Floats, sizes: list[float]) -> list[View]:
    """Return square views of falling size, each on the part of the one before that has most corners."""
    views: list[View] = []
    rows = np.flatnonzero(balls[:, 3] >= 0.0)
    centre, reach = np.zeros(3), math.inf
    for size in sizes:
        sample = rows[:: 1 + polygons.counts[rows].sum() // 50_000]
        corners = edges_of(polygons.take(sample)).starts
        corners = corners[np.linalg.norm(corners - centre, axis=1) < reach]
        if len(corners) < (FEW_CORNERS if views else 1):
            break
        boxes = np.floor(corners / (0.7 * size)) @ np.array([1.0, math.pi, math.e])  # one number names a box
        names, counts = np.unique(boxes, return_counts=True)
        busiest = corners[boxes == names[counts.argmax()]]
        centre, reach = busiest.mean(axis=0), size / 2
        centre /= np.linalg.norm(centre)
        views.append(zoomed(centre, size, size))
        rows = rows[gaps_to(balls[rows], centre)[0] < reach]
    return views


def _trace(polygons: Polygons, balls: Floats) -> tuple[Floats, Ints]:
    """Return points that show how far the polygons extend, and the row of each."""
    rows = np.flatnonzero(balls[:, 3] >= 0.0)
    if not len(rows):
        return np.empty((0, 3)), rows
    spread = gaps_to(balls[rows], balls[rows[0], :3])[1].max()
    small = balls[rows, 3] < SMALL * min(spread, 1.0)
    large, rows = rows[~small], rows[small]
    chosen = _without_holes(polygons.take(large), SMALL * min(spread, 1.0))
    edges = edges_of(chosen)
    points, owners = _along(edges, min(GRID_STEP, spread / 20.0))
    # Edges alone would not tell a cap from the rest of the sky.
    steps = round(math.pi / GRID_STEP)
    grid = unit_vectors(*np.meshgrid(np.arange(2 * steps) * GRID_STEP, np.linspace(-0.5, 0.5, steps + 1) * math.pi))
    grid = grid.reshape(-1, 3)
    holders = PolygonIndex(chosen).first(grid)
    found = holders >= 0
    return np.concatenate([balls[rows, :3], points, grid[found]]), np.concatenate(
        [rows, large[owners], large[holders[found]]]
    )


def _without_holes(polygons: Polygons, radius: float) -> Polygons:
    """Fill the holes that are smaller than a radius. They take most of the time, and say nothing of the extent."""
    is_kept = (polygons.caps[:, 3] > 0.0) | (polygons.caps[:, 3] < -0.5 * radius**2)
    return polygons.replace(caps=polygons.caps[is_kept], offsets=np.append(0, np.cumsum(is_kept))[polygons.offsets])


def _along(edges: Edges, spacing: float) -> tuple[Floats, Ints]:
    """Return points along edges, about `spacing` apart, and the polygon of each."""
    cm = np.abs(edges.caps[:, 3])
    counts = (edges.angles * np.sqrt(cm * (2.0 - cm)) / max(spacing, 1e-18)).astype(np.int64) + 1
    points = np.empty((counts.sum(), 3))
    _step_along(edges.caps, edges.starts, edges.angles, counts, points)
    return points, np.repeat(np.repeat(np.arange(len(edges.offsets) - 1), np.diff(edges.offsets)), counts)


@kernel
def _step_along(caps: Floats, starts: Floats, turns: Floats, counts: Ints, points: Floats) -> None:
    row = 0
    for i in range(len(caps)):
        for k in range(counts[i]):
            put_vector(points, row, point_on_arc(cap_at(caps, i), vector_at(starts, i), turns[i] * k / counts[i]))
            row += 1


def _gaps(longitudes: Floats) -> tuple[Floats, Floats]:
    """Return longitudes in order, and the gap to the east of each."""
    ordered = np.sort(longitudes)
    return ordered, np.diff(ordered, append=ordered[:1] + math.tau)


def overview(points: Floats) -> View:
    """Return one view that holds all of a footprint's points."""
    if not len(points):
        return whole_sky()
    longitudes, latitudes = angles(points)
    ordered, gaps = _gaps(longitudes)
    span = math.tau - gaps.max()
    middle = float(ordered[gaps.argmax()] - span / 2) % math.tau
    south, north = float(latitudes.min()), float(latitudes.max())
    latitude = (south + north) / 2

    around = span > math.radians(340.0)
    # A strip suits a footprint that is long, thin, and far enough from the poles to be little distorted.
    stretch = math.cos(max(-south, north)) / math.cos(latitude)
    if span > math.radians(20.0) and span * math.cos(latitude) > 2.5 * (north - south) and stretch > 0.66:
        if max(-south, north) < math.radians(65.0):
            return _fitted(View(STRIP, math.pi if around else middle, latitude), points, around)

    mean_longitude, mean_latitude = map(float, angles(points.mean(axis=0)))
    centres = [(0.0, math.copysign(math.pi / 2, latitude)), (middle, latitude), (mean_longitude, mean_latitude)]
    radii = [np.linalg.norm(points - unit_vectors(*centre), axis=1).max() for centre in centres]
    radii[0] /= 1.5  # a footprint around a pole is best seen from that pole, even a little off centre
    best = int(np.argmin(radii))
    if radii[best] * (1.5 if best == 0 else 1.0) < 2.0 * math.sin(LARGEST_FIELD / 2):
        return _fitted(View(FIELD, *centres[best]), points)

    # Put the seam where it cuts least, at a round longitude; opposite 180 degrees unless another is clearly better.
    origins = np.radians((180 + 30 * np.arange(12)) % 360)
    crowding = [np.mean(np.cos(longitudes - origin) < -math.cos(math.radians(10.0))) for origin in origins]
    return whole_sky(float(origins[np.argmin(crowding)]) if min(crowding) < 0.5 * crowding[0] else math.pi)


def _fitted(view: View, points: Floats, around: bool = False) -> View:
    """Frame some points with a margin, and not too narrowly. With `around`, a strip goes all round the sky."""
    places = view.project(points)
    low, high = places.min(axis=0), places.max(axis=0)
    middle, size = (low + high) / 2, np.maximum(high - low, 1e-12)
    size += 2 * VIEW_MARGIN * size.max() * (0.4 if view.kind == STRIP else 1.0)
    size = np.maximum(size, [size[1] / 1.5, size[0] / (12.0 if view.kind == STRIP else 3.0)])
    x, y = np.transpose([middle - size / 2, middle + size / 2]).tolist()
    if view.kind == STRIP:
        seam = math.pi * math.cos(view.latitude)
        x = [-seam, seam] if around else np.clip(x, -seam, seam).tolist()
    return view._replace(x=tuple(x), y=tuple(y))
