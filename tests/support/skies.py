"""Other names for what is in `pointwise`."""

from tests.support.pointwise import (
    ARCSEC,
    box,
    bricks,
    circle,
    circles_about,
    direction,
    inside,
    polygons_of,
    scattered,
    turned,
)

__all__ = ["ARCSEC", "box", "bricks", "cap", "direction", "discs", "holders", "polygons_of", "scattered", "turned"]

discs = circles_about


def cap(ra, dec, radius):
    return list(circle(ra, dec, radius))


def holders(polygons, points):
    return inside(polygons, points).T
