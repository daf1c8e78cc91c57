"""Checks on the angles and weights that DR and RR are given."""

import math

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons

# A change of unit may take 180 degrees a few roundings past pi.
LARGEST_SEPARATION = math.pi * (1 + 1e-15)

Estimates = tuple[Floats, Floats]  # values and their errors


def checked_separations(theta: ArrayLike) -> Floats:
    angles = np.array(theta, dtype=np.float64, ndmin=1)
    wrong = ~((angles >= 0) & (angles <= LARGEST_SEPARATION))
    if wrong.any():
        raise MangleError(f"a separation must be from 0 to 180 degrees, not {math.degrees(angles[wrong][0]):.10g}")
    return np.minimum(angles, math.pi)


def checked_bin_edges(edges: ArrayLike) -> Floats:
    angles = checked_separations(edges)
    if angles.ndim != 1 or len(angles) < 2 or (np.diff(angles) <= 0).any():
        raise MangleError("the edges of the bins must be a list of two or more separations, each above the last")
    return angles


def normalising_area(polygons: Polygons, threads: int = 1) -> float:
    """Return the weighted area, by which pair counts become fractions."""
    total = math.fsum(polygons.weights * areas(polygons, threads))
    check_areas(total)
    return total


def check_areas(weighted_areas: ArrayLike) -> None:
    """Refuse to make fractions of pairs where there are none."""
    if not np.all(weighted_areas):
        raise MangleError("the mask's weighted area is 0, so it has no pairs to put in bins")
