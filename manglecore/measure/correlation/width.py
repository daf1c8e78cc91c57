"""A mask's width: the greatest separation between two of its points. RR is 0 beyond it."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from manglecore._runtime.arrays import Floats
from manglecore._runtime.threads import chunks
from manglecore.measure.correlation.edge_tree import (
    ANGLE,
    BALL_CENTRE,
    BALL_RADIUS,
    lengths,
    points_along,
    points_on,
)

# The sizes of the grids that tighten the bound in turn, as shares of the mask's radius.
GRIDS = (1 / 16, 1 / 64, 1 / 256, 1 / 1024)
WIDTH_MARGIN = 1e-14  # radians; far more than the rounding of a position
ROWS_PER_CHUNK = 256


def width_bound(arcs: Floats, covered_area: float, theta: Floats) -> float:
    """Return an upper bound on the width, or pi. It is tightened only until it is clear of the separations `theta`."""
    # Outside a cap that holds every edge the weight is constant. If the mask is too small to fill that, it is 0.
    if not len(arcs) or covered_area >= math.tau:
        return math.pi
    sample = points_along(arcs, 256)
    centre = sample.mean(axis=0)
    centre /= max(np.linalg.norm(centre), WIDTH_MARGIN)
    reaches = _angle(np.linalg.norm(arcs[:, BALL_CENTRE] - centre, axis=1)) + arcs[:, BALL_RADIUS] + WIDTH_MARGIN
    radius = float(reaches.max())
    if radius >= math.pi / 2 or not math.isclose(centre @ centre, 1.0):
        return math.pi
    # Within a hemisphere, the farthest two points are on edges. Distances from here on are chords.
    chords, at_least, at_most = 2 * np.sin(theta / 2), cdist(sample, sample).max(), 2 * math.sin(radius)
    for grid in radius * np.array(GRIDS):
        if not ((at_least < chords) & (chords < at_most)).any():
            break
        points = _spaced_points(arcs, grid)
        cells = np.floor((points - centre) / grid).astype(np.int64) @ np.array([1, 1 << 20, 1 << 40])
        points = points[np.unique(cells, return_index=True)[1]]
        slack = (0.5 + math.sqrt(3)) * grid + WIDTH_MARGIN  # to a point along the arc, and from there across its cell
        blocks = chunks(len(points), ROWS_PER_CHUNK)
        farthest = np.concatenate([cdist(points[rows], points).max(axis=1) for rows in blocks])
        at_least, at_most = farthest.max(), min(at_most, farthest.max() + 2 * slack)
        candidates = KDTree(points[farthest + 2 * slack >= at_least])
        arcs = arcs[candidates.query(arcs[:, BALL_CENTRE])[0] <= arcs[:, BALL_RADIUS] + slack]
    return float(_angle(at_most))


def _spaced_points(arcs: Floats, spacing: float) -> Floats:
    """Return points such that every point of the arcs is within half of `spacing` of one."""
    counts = (lengths(arcs) / spacing).astype(np.int64) + 1
    owners = np.repeat(np.arange(len(arcs)), counts)
    steps = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners] + 0.5
    return points_on(arcs[owners], arcs[owners, ANGLE] * steps / counts[owners])


def _angle(chord: Floats | float) -> Floats:
    return np.asarray(2 * np.arcsin(np.minimum(np.divide(chord, 2), 1.0)))
