"""A point well inside each polygon, whatever its shape: a ring, a band or a sliver."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import angle_of, point_on_arc, start_of
from manglecore.geometry.boundary.region import Region, RegionBuffers, is_void, region_of
from manglecore.geometry.caps import angular_radius, axis_of, cap_at, chord_radius, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    dot,
    normalised,
    put_vector,
    scale,
    subtract,
)

# Each trial passes over every cap. Among a polygon's many holes, this many trials find a wide place.
_MOST_TRIALS = 64


@inner
def _inscribed_centre(space: RegionBuffers, region: Region, own: int, point: Vector) -> Vector:
    """Return the centre of the largest disc in the region that touches the circle of cap `own` at `point`.

    Let n be the inward normal there. The disc of radius s stays in a cap of inward axis a and radius t while
    tan s <= (a . point - cos t) / (sin t - a . n). That fraction is `rise / run`, and the least so far is
    `sine / cosine`.
    """
    cap = cap_at(space.caps, own)
    normal = cross(point, cross(subtract(axis_of(cap), point), point))
    if not dot(normal, normal) > 0.0:
        return point
    normal = scale(math.copysign(1.0, cap[3]), normalised(normal))
    radius = angular_radius(cap) if cap[3] > 0.0 else math.pi - angular_radius(cap)
    sine, cosine = math.sin(radius), math.cos(radius)
    for j in range(region.size):
        cap = cap_at(space.caps, j)
        sign = math.copysign(1.0, cap[3])
        rise = max(cap[3] - sign * 0.5 * distance_squared(point, axis_of(cap)), 0.0)
        run = sine_radius(cap) - sign * dot(subtract(axis_of(cap), point), normal)
        if j != own and rise * cosine < run * sine:
            sine, cosine = rise, run
    return normalised(combine(cosine, point, sine, normal))


@inner
def _clearance(space: RegionBuffers, region: Region, point: Vector) -> float:
    """Return how far inside the region a point is, as a difference of chords; negative if it is outside."""
    least = 2.0
    for j in range(region.size):
        cap = cap_at(space.caps, j)
        inward = chord_radius(cap) - math.sqrt(distance_squared(point, axis_of(cap)))
        least = min(least, inward if cap[3] > 0.0 else -inward)
    return least


@inner
def midpoint(space: RegionBuffers, region: Region) -> Vector:
    """Return the best centre of the discs inscribed at the middles of the edges, and of the thirds of long ones."""
    if region.size <= 0:
        return (math.nan, math.nan, math.nan) if is_void(region) else (0.0, 0.0, 1.0)
    best, most = (0.0, 0.0, 1.0), -math.inf
    stride = 1 + (region.stop - region.first) // _MOST_TRIALS
    for i in range(region.first, region.stop, stride):
        arc = space.arcs[i]
        cap = cap_at(space.caps, arc.cap)
        angle, stretches = angle_of(arc, cap), 3 if arc.major else 1
        for k in range(stretches):
            touch = point_on_arc(cap, start_of(arc), angle * (k + 0.5) / stretches)
            trial = _inscribed_centre(space, region, arc.cap, touch)
            clearance = _clearance(space, region, trial)
            if clearance > most:
                best, most = trial, clearance
    return best


@kernel
def _midpoints(space: RegionBuffers, caps: Floats, offsets: Ints, points: Floats) -> None:
    for i in range(len(points)):
        put_vector(points, i, midpoint(space, region_of(space, caps, offsets[i], offsets[i + 1])))


def midpoints(polygons: Polygons) -> Floats:
    """Return a unit vector well inside each polygon, or NaN for an empty one."""
    points = np.empty((len(polygons), 3))
    _midpoints(RegionBuffers.of(polygons.most_caps), polygons.caps, polygons.offsets, points)
    return points
