"""Which outlines fit in a hemisphere. The side that lies within it is then plainly the one meant."""

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints

# Vertices whose convex hull comes this near to the centre of the sphere are on a great circle, to 0.2 arcsec.
LEAST_HULL_DISTANCE = 1e-6


def beyond_hemisphere(points: Floats, offsets: Ints) -> Bools:
    """Say which of the outlines `points[offsets[i]:offsets[i + 1]]` no open hemisphere holds.

    >>> beyond_hemisphere(np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]), np.array([0, 4])).tolist()
    [True]
    """
    counts = np.diff(offsets)
    filled = np.flatnonzero(counts)
    is_beyond = np.zeros(len(counts), np.bool_)
    if not len(filled):
        return is_beyond
    # Nearly every outline lies in the hemisphere about its own first vertex.
    heights = np.einsum("ij,ij->i", points, np.repeat(points[offsets[filled]], counts[filled], axis=0))
    for outline in filled[np.minimum.reduceat(heights, offsets[filled]) <= LEAST_HULL_DISTANCE]:
        is_beyond[outline] = _hull_distance(points[offsets[outline] : offsets[outline + 1]]) < LEAST_HULL_DISTANCE
    return is_beyond


def _hull_distance(points: Floats) -> float:
    """Return the distance d from the centre to the points' convex hull, or rather d / sqrt(1 + d^2).

    That is the least residual of sum(w p) = 0 and sum(w) = 1 over weights w that are not negative.
    """
    from scipy.optimize import nnls

    return float(nnls(np.vstack([points.T, np.ones(len(points))]), np.array([0.0, 0.0, 0.0, 1.0]))[1])
