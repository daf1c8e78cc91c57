"""Simple polygons and points for the tests of look-ups, harmonics, randoms and maps, made with numpy alone."""

import numpy as np

from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors

ARCSEC = 1 / 3600


def direction(ra, dec):
    return unit_vectors(np.radians(ra), np.radians(dec))


def cap(ra, dec, radius):
    """A cap, from degrees. A negative radius gives the outside."""
    return [*direction(ra, dec), np.copysign(2 * np.sin(np.radians(radius) / 2) ** 2, radius)]


def box(ra_min, ra_max, dec_min, dec_max):
    sides = [[*direction(ra_min + 90, 0), 1.0], [*direction(ra_max + 90, 0), -1.0]]
    return [*sides, [0, 0, 1, 1 - np.sin(np.radians(dec_min))], [0, 0, 1, np.sin(np.radians(dec_max)) - 1 or 2.0]]


def polygons_of(*cap_lists, weights=1.0):
    caps = [one for caps in cap_lists for one in caps]
    return Polygons.of(caps, np.cumsum([0, *map(len, cap_lists)]), weights)


def scattered(rng, count, ra=0.0, dec=90.0, radius=180.0):
    """Uniform points in a cap."""
    axis = direction(ra, dec)
    east = direction(ra + 90, 0)
    height = rng.uniform(0, cap(ra, dec, radius)[3], (count, 1))
    turn = rng.uniform(0, 2 * np.pi, (count, 1))
    radial = np.cos(turn) * east + np.sin(turn) * np.cross(axis, east)
    return (1 - height) * axis + np.sqrt(height * (2 - height)) * radial


def discs(centres, radii):
    """Caps about unit vectors, with radii in degrees."""
    return np.column_stack([centres, np.broadcast_to(2 * np.sin(np.radians(radii) / 2) ** 2, len(centres))])


def holders(polygons, points):
    """Whether each point (row) is in each polygon (column), by testing every cap."""
    inside = np.ones((len(polygons), len(points)), bool)
    for row, (*axis, cm) in zip(np.repeat(np.arange(len(polygons)), polygons.counts), polygons.caps, strict=True):
        inside[row] &= (0.5 * ((points - axis) ** 2).sum(axis=1) <= abs(cm)) == (cm >= 0)
    return inside.T


def turned(polygons, seed):
    """The same polygons in a random orientation."""
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    axes = polygons.caps[:, :3] @ matrix
    return polygons.replace(caps=np.column_stack([axes / np.linalg.norm(axes, axis=1)[:, None], polygons.caps[:, 3]]))


def bricks(weights=1.0):
    """Six boxes that fill RA -20 to 40 and Dec -10 to 30, with joints that do not line up."""
    upper = [box(low, high, 10, 30) for low, high in [(-20, 0), (0, 25), (25, 40)]]
    lower = [box(low, high, -10, 10) for low, high in [(-20, -5), (-5, 30), (30, 40)]]
    return polygons_of(*upper, *lower, weights=weights)
