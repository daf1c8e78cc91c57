"""Polygons and points in plain numpy, to check shapes point by point."""

import numpy as np

from manglecore.geometry.polygons import Polygons


def direction(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def to_degrees(points):
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def circle(ra, dec, radius):
    """A cap, from degrees. A negative radius means the outside."""
    return (*direction(ra, dec), np.sign(radius) * 2 * np.sin(np.radians(radius) / 2) ** 2)


def polygons_of(*cap_lists):
    return Polygons.of([cap for caps in cap_lists for cap in caps], np.cumsum([0, *map(len, cap_lists)]))


def sky_points(count, seed, centre=None, radius=180):
    """Random directions over the sky, or within about `radius` degrees of (ra, dec)."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3))
    if centre is not None:
        points = direction(*centre) + np.radians(radius) * points / np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def inside(polygons, points):
    """Whether each polygon (row) holds each point (column)."""
    result = np.ones((len(polygons), len(points)), bool)
    for row, cap in zip(np.repeat(np.arange(len(polygons)), polygons.counts), polygons.caps, strict=True):
        distance = 0.5 * ((points - cap[:3]) ** 2).sum(axis=1)
        result[row] &= distance > -cap[3] if cap[3] < 0 else distance < cap[3]
    return result


def summed_weights(polygons, points):
    return polygons.weights @ inside(polygons, points)
