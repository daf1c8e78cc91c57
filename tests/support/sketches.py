"""Simple shapes, in degrees, for tests of pictures and of verification."""

from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import circles, rectangles

ARCSEC = 1 / 3600
WHOLE_SKY = Polygons.of([], [0, 0])


def discs(ra, dec, radius, weights=1.0):
    return circles(ra, dec, radius, turn=360.0).replace(weights=weights)


def boxes(*limits, weights=1.0):
    return rectangles(*limits, turn=360.0).replace(weights=weights)
