"""Where polygons lie in the tree of sky cells.

A polygon's *extent* is a range of longitudes and one of latitudes that hold it, in the fractions that bound cells. Its
*home* is the smallest cell that holds its extent.
"""

import math

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import Ball, bounding_balls
from manglecore.geometry.caps import cap_at
from manglecore.geometry.cells import FIRST_MERIDIAN, ROOT, Bounds, cell_geometry, cell_sides, fraction_south
from manglecore.geometry.polygons import Polygons

# Extents are stored as float32, which rounds a fraction below 2 by at most 6e-8. They are first widened by more.
_PADDING = 1e-7
_WIDEST_BALL = 0.5  # in chord radius; a wider one is taken to reach everywhere
_SIN_40_DEG = 0.64


def extents_and_homes(polygons: Polygons, margin: float, depth: int) -> tuple[NDArray[np.float32], Ints]:
    """Return each polygon's extent, widened by `margin` radians, and its home, at most `depth` halvings down.

    An extent is a row of west, east, north and south. East exceeds 1 if the range runs past the first meridian.
    """
    extents, homes = np.empty((len(polygons), 4), np.float32), np.empty(len(polygons), np.int64)
    _place_all(bounding_balls(polygons), margin, depth, extents, homes)
    return extents, homes


@kernel
def bounds_and_size(cell: int) -> tuple[Bounds, float]:
    """Return a cell's west, east, north and south, and its longer side in radians."""
    bounds, _, size = cell_geometry(cell)
    return bounds, size


@inner
def _above_asin(x: float) -> float:
    """Bound asin(x) from above on [0, 1], where (asin(x) - x) / x^3 rises from 1/6 to 0.571."""
    return x * (1.0 + 0.6 * x * x)


@inner
def _padded_radius(chord: float) -> float:
    """Return an angular radius for a ball, wide enough that it crosses every border that `ball_side` says it may.

    `ball_side` compares chords from the border's pole, which is least sharp for a great circle, of chord sqrt(2). There
    an angle grows with the chord c at a rate of 1 / sqrt(1 - c^2 / 4). A shard needs even the polygons that this test
    keeps needlessly, as they count when `fragment` chooses its cells.
    """
    farthest = math.sqrt(2.0) + chord
    return chord / math.sqrt(1.0 - 0.25 * farthest * farthest) if chord < _WIDEST_BALL else math.pi


@inner
def _extent(ball: Ball, margin: float) -> Bounds:
    x, y, z, chord = ball
    radius = _padded_radius(max(chord, 0.0)) + margin
    from_axis = math.sqrt(x * x + y * y)
    colatitude = math.atan2(from_axis, z)
    north = fraction_south(max(colatitude - radius, 0.0)) - _PADDING
    south = fraction_south(min(colatitude + radius, math.pi)) + _PADDING
    # A range of over a quarter turn could reach each of a cell's half-spheres without reaching the cell.
    if radius >= _SIN_40_DEG * from_axis:
        return 0.0, 1.0, north, south
    half_width = _above_asin(radius / from_axis) / math.tau + _PADDING
    west = ((math.atan2(y, x) - FIRST_MERIDIAN) / math.tau - half_width) % 1.0
    return west, west + 2.0 * half_width, north, south


@inner
def _home(extent: Bounds, depth: int) -> int:
    cell, west, east, north, south = ROOT, 0.0, 1.0, 0.0, 1.0
    for _ in range(depth if extent[1] <= 1.0 else 0):
        width, height = cell_sides((west, east, north, south))
        by_meridian = width > height
        middle = 0.5 * (west + east) if by_meridian else 0.5 * (north + south)
        low, high = (extent[0], extent[1]) if by_meridian else (extent[2], extent[3])
        is_second = low > middle
        if not is_second and high >= middle:
            break
        cell = 2 * cell + is_second
        if by_meridian:
            west, east = (middle, east) if is_second else (west, middle)
        else:
            north, south = (middle, south) if is_second else (north, middle)
    return cell


@kernel
def _place_all(balls: Floats, margin: float, depth: int, extents: NDArray[np.float32], homes: Ints) -> None:
    for i in range(len(balls)):
        extent = _extent(cap_at(balls, i), margin)
        extents[i, 0], extents[i, 1], extents[i, 2], extents[i, 3] = extent
        homes[i] = _home(extent, depth)
