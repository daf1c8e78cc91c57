"""Areas, as sums over arcs that need not be joined up.

Each arc adds the signed triangle from a reference point to its chord, and the segment between chord and arc. Both are
formed from differences, so each errs by a few roundings times the arc's length. A corner lies within
`crossings.TERM_ERROR` of both its circles, which moves the area by at most that times the perimeter. That is 4e-15,
and a further 6e-15 allows some fifty roundings for each arc. Hence:

    |computed area - true area| <= 1e-14 (perimeter + area)

for any polygon more than 1e-12 rad across. A smaller one has an area below 1e-24 sr, and is off by less than that.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.boundary.arcs import NO_CAP, Arc, angle_of, end_of, point_on_arc, start_of
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.boundary.many_caps import cut_into_cells, set_aside_many_caps
from manglecore.geometry.boundary.region import Region, RegionBuffers, is_void, region_of
from manglecore.geometry.caps import Cap, cap_at, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, add, combine, cross, distance_squared, dot, scale, subtract

SPHERE = 4.0 * math.pi

# A triangle's area is ill-conditioned if a vertex is near the reference's antipode: keep this chord from it.
_CLEARANCE = 0.5
_REFERENCE_TRIALS = 32
_GOLDEN_ANGLE = math.pi * (3.0 - math.sqrt(5.0))
_CHUNK = 4096  # polygons for one thread at a time


@inner
def _triangle(reference: Vector, p: Vector, q: Vector) -> float:
    """Return the signed area of a geodesic triangle, from tan(area / 2) = r . (p x q) / ((p + r) . (q + r))."""
    # Adding a multiple of r to p changes nothing in the triple product, so take the shorter of p - r and p + r.
    lever = combine(1.0, p, -math.copysign(1.0, dot(p, reference)), reference)
    return 2.0 * math.atan2(dot(reference, cross(lever, subtract(q, p))), dot(add(p, reference), add(q, reference)))


@inner
def _segment(cap: Cap, p: Vector, q: Vector) -> tuple[float, float]:
    """Return the signed area between a short arc and its geodesic chord, a sector less a triangle, and its length."""
    cm, radius = abs(cap[3]), sine_radius(cap)
    sine = min(0.5 * math.sqrt(distance_squared(p, q)) / radius, 1.0)  # of half the turn
    turn = 2.0 * math.asin(sine)
    if cm == 1.0:  # a great circle is its own geodesic
        return 0.0, turn
    triangle = 2.0 * math.atan(cm * sine * math.sqrt(1.0 - sine * sine) / (1.0 - cm * sine * sine))
    return math.copysign(1.0, cap[3]) * (cm * turn - triangle), radius * turn


@inner
def _steps(arc: Arc, cap: Cap) -> tuple[int, float]:
    """Return the number and the turn of equal steps, of at most a right angle, that make up an arc."""
    # The chord of a right angle is sqrt 2 times the circle's radius. A single step needs no turn, as it has its ends.
    if not arc.major and distance_squared(start_of(arc), end_of(arc)) < 2.0 * abs(cap[3]) * (2.0 - abs(cap[3])):
        return 1, 0.0
    angle = angle_of(arc, cap)
    count = int(angle / (0.5 * math.pi)) + 1
    return count, angle / count


@inner
def _clearance(space: RegionBuffers, region: Region, reference: Vector) -> float:
    """Return the least squared chord from the reference's antipode to where any step starts."""
    antipode, least = scale(-1.0, reference), 4.0
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        if arc.before == NO_CAP or distance_squared((arc.x, arc.y, arc.z), antipode) > (arc.reach + _CLEARANCE) ** 2:
            continue
        cap = cap_at(space.caps, arc.cap)
        count, turn = _steps(arc, cap)
        for step in range(count):
            least = min(least, distance_squared(point_on_arc(cap, start_of(arc), step * turn), antipode))
    return least


@inner
def _reference(space: RegionBuffers, region: Region) -> Vector:
    """Return a vertex or, for a region that reaches round the sky, the best of some points on a spiral."""
    best = trial = start_of(space.arcs[region.first])
    most = -1.0
    for k in range(_REFERENCE_TRIALS):
        clearance = _clearance(space, region, trial)
        if clearance > most:
            best, most = trial, clearance
        if most >= _CLEARANCE**2:
            break
        z = (2.0 * k + 1.0) / _REFERENCE_TRIALS - 1.0
        radius = math.sqrt(1.0 - z * z)
        trial = radius * math.cos(k * _GOLDEN_ANGLE), radius * math.sin(k * _GOLDEN_ANGLE), z
    return best


@inner
def _unwrapped(space: RegionBuffers, region: Region, total: float) -> float:
    """Choose the area that equals `total` modulo 4 pi, from a window that rounding cannot carry it out of.

    Let the cap that leaves out most leave out 2 pi x, or more. Then the area is between 0 and 4 pi - 2 pi x, and the
    window starts at -x. If x is tiny, that is no margin. But if n x <= 1 / 2 for n caps, all are holes and together
    they leave out at most pi, so the window can start at pi.
    """
    left_out = 0.0
    for j in range(region.size):
        left_out = max(left_out, 1.0 if space.caps[j, 3] > 0.0 else -space.caps[j, 3])
    lowest = -left_out if left_out * region.size > 0.5 else math.pi
    return min(max(total - SPHERE * math.floor((total - lowest) / SPHERE), 0.0), SPHERE)


@inner
def area_and_perimeter(space: RegionBuffers, region: Region) -> tuple[float, float]:
    """Return a region's area in steradians and its perimeter in radians."""
    if region.size <= 0:
        return (0.0 if is_void(region) else SPHERE), 0.0
    reference = _reference(space, region)
    area = perimeter = 0.0
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        cap = cap_at(space.caps, arc.cap)
        if arc.before == NO_CAP:
            area += math.tau * cap[3]
            perimeter += math.tau * sine_radius(cap)
            continue
        count, turn = _steps(arc, cap)
        p = start_of(arc)
        for step in range(1, count + 1):
            q = end_of(arc) if step == count else point_on_arc(cap, start_of(arc), step * turn)
            segment, length = _segment(cap, p, q)
            area += _triangle(reference, p, q) + segment
            perimeter += length
            p = q
    return _unwrapped(space, region, area), perimeter


@kernel
def _measure(space: RegionBuffers, caps: Floats, offsets: Ints, areas: Floats, perimeters: Floats) -> None:
    for i in range(len(areas)):
        areas[i], perimeters[i] = area_and_perimeter(space, region_of(space, caps, offsets[i], offsets[i + 1]))


def areas_and_perimeters(polygons: Polygons, threads: int = 1) -> tuple[Floats, Floats]:
    """Return each polygon's area in steradians and perimeter in radians."""
    ordinary, set_aside = set_aside_many_caps(polygons)
    areas, perimeters, most = np.empty(len(polygons)), np.empty(len(polygons)), ordinary.most_caps

    def measure(rows: slice) -> None:
        offsets = ordinary.offsets[rows.start : rows.stop + 1]
        _measure(RegionBuffers.of(most), ordinary.caps, offsets, areas[rows], perimeters[rows])

    list(ordered_map(measure, chunks(len(polygons), _CHUNK), threads))
    for row in set_aside:
        parts, edges = cut_into_cells(polygons, row)[0], edges_of(polygons.take(slice(row, row + 1)))
        sizes, cm = np.empty((2, len(parts))), np.abs(edges.caps[:, 3])
        _measure(RegionBuffers.of(parts.most_caps), parts.caps, parts.offsets, *sizes)
        areas[row], perimeters[row] = sizes[0].sum(), (edges.angles * np.sqrt(cm * (2.0 - cm))).sum()
    return areas, perimeters


def areas(polygons: Polygons, threads: int = 1) -> Floats:
    """Return each polygon's area in steradians.

    >>> octant = Polygons.of([[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]], offsets=[0, 3])
    >>> round(float(areas(octant)[0] / SPHERE), 14)
    0.125
    """
    return areas_and_perimeters(polygons, threads)[0]


def total_areas(polygons: Polygons, each_area: Floats) -> tuple[float, float]:
    """Return the area of the polygons of non-zero weight, and their weighted area."""
    return float(each_area[polygons.weights != 0].sum()), float((each_area * polygons.weights).sum())
