"""Points, caps and polygons in plain numpy, with none of the package's geometry, to check it point by point."""

from itertools import pairwise

import numpy as np

from manglecore.geometry.polygons import Polygons

ARCSEC = 1 / 3600


def direction(ra, dec):
    ra, dec = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def to_degrees(points):
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sky_points(count, seed=0, centre=None, radius=180):
    """Random directions over the sky, or within about `radius` degrees of (ra, dec)."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3))
    if centre is not None:
        points = direction(*centre) + np.radians(radius) * points / np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def scattered(rng, count, ra=0.0, dec=90.0, radius=180.0):
    """Uniform points in a cap."""
    axis = direction(ra, dec)
    east = direction(ra + 90, 0)
    height = rng.uniform(0, circle(ra, dec, radius)[3], (count, 1))
    turn = rng.uniform(0, 2 * np.pi, (count, 1))
    radial = np.cos(turn) * east + np.sin(turn) * np.cross(axis, east)
    return (1 - height) * axis + np.sqrt(height * (2 - height)) * radial


def circle(ra, dec, radius):
    """A cap, from degrees. A negative radius means the outside."""
    return (*direction(ra, dec), np.sign(radius) * 2 * np.sin(np.radians(radius) / 2) ** 2)


def circles_about(centres, radii):
    """Caps about unit vectors, with radii in degrees."""
    return np.column_stack([centres, np.broadcast_to(2 * np.sin(np.radians(radii) / 2) ** 2, len(centres))])


def box(ra_min, ra_max, dec_min, dec_max):
    sides = [[*direction(ra_min + 90, 0), 1.0], [*direction(ra_max + 90, 0), -1.0]]
    return [*sides, [0, 0, 1, 1 - np.sin(np.radians(dec_min))], [0, 0, 1, np.sin(np.radians(dec_max)) - 1 or 2.0]]


def polygons_of(*cap_lists, weights=1.0):
    caps = [one for caps in cap_lists for one in caps]
    return Polygons.of(caps, np.cumsum([0, *map(len, cap_lists)]), weights)


def bricks(weights=1.0):
    """Six boxes that fill RA -20 to 40 and Dec -10 to 30, with joints that do not line up."""
    upper = [box(low, high, 10, 30) for low, high in [(-20, 0), (0, 25), (25, 40)]]
    lower = [box(low, high, -10, 10) for low, high in [(-20, -5), (-5, 30), (30, 40)]]
    return polygons_of(*upper, *lower, weights=weights)


def turned(polygons, seed):
    """The same polygons in a random orientation."""
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    axes = polygons.caps[:, :3] @ matrix
    return polygons.replace(caps=np.column_stack([axes / np.linalg.norm(axes, axis=1)[:, None], polygons.caps[:, 3]]))


def holds(caps, points):
    """Whether all of some caps hold each point."""
    held = np.ones(len(points), bool)
    for *axis, cm in caps:
        if abs(cm) >= 2 or cm == 0:
            held &= cm >= 2
        else:
            held &= (0.5 * ((points - axis) ** 2).sum(axis=1) <= abs(cm)) == (cm > 0)
    return held


def inside(polygons, points):
    """Whether each polygon (row) holds each point (column)."""
    rows = [holds(polygons.caps[start:stop], points) for start, stop in pairwise(polygons.offsets)]
    return np.array(rows, bool).reshape(len(polygons), len(points))


def summed_weights(polygons, points):
    return cover(polygons, points, weighted=True)


def cover(polygons, points, weighted=False):
    """Count the polygons over each point, or sum their weights."""
    total = np.zeros(len(points))
    for caps, weight in zip(np.split(polygons.caps, polygons.offsets[1:-1]), polygons.weights, strict=False):
        total += holds(caps, points) * (weight if weighted else 1)
    return total
