"""Sky cells: the sky halved again and again, each time across its longer side, by meridians and parallels.

Cell 1 is the whole sky, and the halves of cell n are 2 n and 2 n + 1. The borders avoid round coordinates, so that
surveys' own edges do not fall on or beside them.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import WHOLE_CM, WHOLE_SKY, Cap, canonical, complement, put_cap
from manglecore.geometry.polygons import Polygons

ROOT = 1
DEEPEST = 1 << 61  # cells from this one on are about 3e-9 rad wide, and are not halved

# Irrational, so that no border has a round coordinate: the first meridian is at 8.1 degrees, and the first parallel is
# 0.78 degrees south of the equator.
FIRST_MERIDIAN = 0.1 * math.sqrt(2.0)  # radians
_LATITUDE_WARP = 0.01 * math.sqrt(3.0)

Bounds = tuple[float, float, float, float]  # west, east, north, south, as fractions of the whole


@inner
def _colatitude(fraction: float) -> float:
    return math.pi * fraction * (1.0 + _LATITUDE_WARP * (1.0 - fraction))


@inner
def fraction_south(colatitude: float) -> float:
    """Invert `_colatitude`, which is a quadratic."""
    t, b = colatitude / math.pi, 1.0 + _LATITUDE_WARP
    return 2.0 * t / (b + math.sqrt(b * b - 4.0 * _LATITUDE_WARP * t))


@inner
def _east_of(fraction: float) -> Cap:
    """Return the hemisphere east of a meridian. Opposite meridians get the same circle, bit for bit."""
    azimuth = FIRST_MERIDIAN + math.tau * (fraction % 0.5)
    cap = canonical((-math.sin(azimuth), math.cos(azimuth), 0.0, 1.0))
    return cap if fraction % 1.0 < 0.5 else complement(cap)


@inner
def _north_of(fraction: float) -> Cap:
    """Return the canonical cap north of a parallel."""
    half = 0.5 * _colatitude(fraction)
    if half < 0.25 * math.pi:
        return 0.0, 0.0, 1.0, 2.0 * math.sin(half) ** 2
    return 0.0, 0.0, -1.0, -2.0 * math.cos(half) ** 2


@inner
def cell_sides(bounds: Bounds) -> tuple[float, float]:
    """Return roughly a cell's greatest width and its height. Basic arithmetic keeps cells the same on any machine."""
    west, east, north, south = bounds
    widest = min(max(north, 0.5), south)  # the parallel nearest the equator; below, 4 x (1 - x) stands for sin(pi x)
    return math.tau * (east - west) * 4.0 * widest * (1.0 - widest), math.pi * (south - north)


@inner
def cell_geometry(cell: int) -> tuple[Bounds, Cap, float]:
    """Return a cell's bounds, the cap that cut it from its parent, and its longer side in radians."""
    west, east, north, south = 0.0, 1.0, 0.0, 1.0
    # After its leading 1, the bits of a cell's number say which half was taken at each step: 1 for east or south.
    bit, by_meridian = 1, False
    while bit <= cell >> 1:
        bit <<= 1
    while bit > 1:
        bit >>= 1
        width, height = cell_sides((west, east, north, south))
        by_meridian = width > height
        if by_meridian:
            west, east = (0.5 * (west + east), east) if cell & bit else (west, 0.5 * (west + east))
        else:
            north, south = (0.5 * (north + south), south) if cell & bit else (north, 0.5 * (north + south))
    if cell == ROOT:
        cut = WHOLE_SKY
    elif by_meridian:
        cut = _east_of(west) if cell & 1 else complement(_east_of(east))
    else:
        cut = complement(_north_of(north)) if cell & 1 else _north_of(south)
    width, height = cell_sides((west, east, north, south))
    return (west, east, north, south), cut, max(width, height)


@inner
def put_border(bounds: Bounds, caps: Floats) -> None:
    """Write a cell's west, east, north and south caps. A side that it lacks is written as the whole sky."""
    west, east, north, south = bounds
    put_cap(caps, 0, _east_of(west) if east - west < 1.0 else WHOLE_SKY)
    put_cap(caps, 1, complement(_east_of(east)) if east - west < 1.0 else WHOLE_SKY)
    put_cap(caps, 2, complement(_north_of(north)) if north > 0.0 else WHOLE_SKY)
    put_cap(caps, 3, _north_of(south) if south < 1.0 else WHOLE_SKY)


@kernel
def _border(cell: int, caps: Floats) -> None:
    put_border(cell_geometry(cell)[0], caps)


def cell_polygon(cell: int) -> Polygons:
    """Return a cell as one polygon."""
    caps = np.empty((4, 4))
    _border(cell, caps)
    caps = caps[caps[:, 3] != WHOLE_CM]
    return Polygons.of(caps, [0, len(caps)])
