"""Recognise the polygons that are bounded by meridians and parallels alone."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.polygons import Polygons

_ALIGNED = 1e-13  # rad; the circle format's twelve decimals of a degree keep an axis to 1e-14


def rectangle_limits(polygons: Polygons) -> Floats:
    """Return the middle azimuth, the width in azimuth and the limits in elevation; NaN for other shapes."""
    polygons = pruned(polygons)
    count, owner = len(polygons), np.repeat(np.arange(len(polygons)), polygons.counts)
    x, y, z, cm = polygons.caps.T
    sign = np.sign(cm)
    parallel = (np.hypot(x, y) < _ALIGNED) & (cm != 0.0)
    meridian = (np.abs(z) < _ALIGNED) & (np.abs(np.abs(cm) - 1.0) < _ALIGNED)

    bottom, top = np.full(count, -0.5 * math.pi), np.full(count, 0.5 * math.pi)
    el = np.sign(z) * (0.5 * math.pi - 2.0 * np.arcsin(np.sqrt(0.5 * np.abs(cm))))
    north, south = parallel & (sign * z > 0.0), parallel & (sign * z < 0.0)
    np.maximum.at(bottom, owner[north], el[north])
    np.minimum.at(top, owner[south], el[south])

    # A meridian's cap holds the half turn about its inward axis. Once pruned, a rectangle has at most two.
    inward, sides = np.arctan2(sign * y, sign * x)[meridian], np.bincount(owner[meridian], minlength=count)
    # Each polygon's first and last meridian, which are the same if it has one, and the angle between their axes.
    last = np.cumsum(sides)[sides > 0] - 1
    first = last - sides[sides > 0] + 1
    apart = (inward[last] - inward[first] + math.pi) % math.tau - math.pi
    middle, width = np.zeros(count), np.full(count, math.tau)
    middle[sides > 0], width[sides > 0] = inward[first] + 0.5 * apart, math.pi - np.abs(apart)

    limits = np.column_stack([middle, width, bottom, top])
    limits[(sides > 2) | (np.bincount(owner[~(parallel | meridian)], minlength=count) > 0)] = np.nan
    return limits
