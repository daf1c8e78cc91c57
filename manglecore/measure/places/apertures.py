"""The mean of a mask over discs, rings and circles, each with its own centre and radii.

A ring's weighted area is the difference of two discs', which exact DR gives (`correlation/dr_edges`). Edges are placed
to a rounding, so the mean errs by some roundings over the ring's width. Two cases would lose more than they need to:

- Near 180 degrees, a small ring is the difference of two vast discs. So what lies beyond 90 is measured from the
  antipode.
- A very thin ring is the difference of two nearly equal discs. So it is integrated across, from DR on three circles,
  wherever DR is smooth there.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleWarning
from manglecore.measure.correlation.dr import POINTS_PER_CHUNK
from manglecore.measure.correlation.separations import checked_separations
from manglecore.measure.places.groups import ByPlace, Group, answers
from manglecore.measure.places.prepared import PreparedMask

# In radians. A smaller disc is a point, whose weight is looked up.
_POINT_RADIUS = 1e-14
# Divided by a ring's width in radians, these give the usual and the largest rounding error of its mean.
_USUAL_ERROR, _LARGEST_ERROR = 2e-15, 1e-13
# A ring is thin if it is narrower than this angle in radians, and than this share of its radius.
_THIN_WIDTH, _THIN_SHARE = 1e-5, 1e-3
# The rings about one centre share a walk of the tree, up to this many at a time.
_RINGS_PER_WALK = 256
_RINGS_PER_CHUNK = 8192


def circle_integrals(by_place: ByPlace, points: Floats, theta: Floats, threads: int = 1) -> Floats:
    """Return DR for each point and each of a list of radii in radians."""
    if theta.ndim > 1 and theta.size > theta.shape[-1]:
        message = (
            f"theta has shape {theta.shape}, but `dr` measures all {theta.size:,} radii about every position; "
            "for a position's own radii use `fraction`, where inner=radius gives a circle"
        )
        warnings.warn(message, MangleWarning, stacklevel=3)
    theta = checked_separations(theta).ravel()

    def prepare(group: Group) -> Callable[[Ints], Floats]:
        integrator = group.mask.integrator(weighted=True)
        return lambda rows: integrator.at_radii(points[rows], theta[None], discs=False)

    result, reach = np.empty((len(points), len(theta))), np.full(len(points), theta.max(initial=0.0) + _POINT_RADIUS)
    for rows, values in answers(by_place, points, reach, prepare, threads, "DR", POINTS_PER_CHUNK):
        result[rows] = values
    return result


def ring_means(
    by_place: ByPlace, centres: Floats, inner: Floats, outer: Floats, weighted: bool, threads: int = 1
) -> Floats:
    """Return a mask's share of rings, or its mean weight in them.

    The radii are in degrees, and are broadcast against the centres, which are unit vectors along the last axis.
    """
    result = np.empty(np.broadcast_shapes(centres.shape[:-1], inner.shape, outer.shape))
    if not result.size:
        return result
    # Make a table with a row for each centre: the axes along which only the radii change go last.
    is_shared = np.array((1,) * (result.ndim + 1 - centres.ndim) + centres.shape[:-1]) == 1
    axes, points = np.argsort(is_shared, kind="stable").tolist(), centres.reshape(-1, 3)
    inner, outer = (
        np.broadcast_to(radii, result.shape).transpose(axes).reshape(len(points), -1) for radii in (inner, outer)
    )
    table, reach = result.reshape(outer.shape), np.radians(outer.max(axis=1)) + _POINT_RADIUS

    def prepare(group: Group) -> Callable[[Ints], Floats]:
        rings, blocks = _Rings(group.mask, weighted), chunks(outer.shape[1], _RINGS_PER_WALK)
        return lambda rows: np.hstack([rings.means(points[rows], inner[rows, cut], outer[rows, cut]) for cut in blocks])

    chunk_size = max(_RINGS_PER_CHUNK // outer.shape[1], 1)
    for rows, means in answers(by_place, points, reach, prepare, threads, "apertures", chunk_size):
        table[rows] = means
    return table.reshape([result.shape[axis] for axis in axes]).transpose(np.argsort(axes).tolist())


class _Rings:
    """Measures rings on one mask. Radii have a row for each point."""

    def __init__(self, mask: PreparedMask, weighted: bool) -> None:
        self.integrator, self.weights_at = mask.integrator(weighted), partial(mask.weights_at, weighted=weighted)
        weights = self.integrator.weights
        self.lowest, self.highest = weights.min(initial=0.0), weights.max(initial=0.0)
        self.largest = max(self.highest, -self.lowest)
        self.smallest = np.abs(weights).min(initial=self.largest, where=weights != 0.0)

    def means(self, points: Floats, inner: Floats, outer: Floats) -> Floats:
        """Return the mean weights, for radii in degrees."""
        has_far_part = outer > 90.0
        has_near_part = (inner < 90.0) | ~has_far_part
        near = [np.radians(np.minimum(radii, 90.0)) * has_near_part for radii in (inner, outer)]
        means = self._within_hemisphere(points, *near)
        if (rows := has_far_part.any(axis=1)).any():
            far = [np.radians(180.0 - np.maximum(radii, 90.0)) * has_far_part for radii in (outer, inner)]
            far_shares, has_both = has_far_part.astype(np.float64), has_near_part & has_far_part
            np.divide(_ring_areas(*far), _ring_areas(*near) + _ring_areas(*far), out=far_shares, where=has_both)
            far_means = self._within_hemisphere(-points[rows], far[0][rows], far[1][rows])
            means[rows] += far_shares[rows] * (far_means - means[rows])
        return means

    def _within_hemisphere(self, points: Floats, inner: Floats, outer: Floats) -> Floats:
        """Return the mean weights, for radii in radians."""
        if inner.any():
            discs = self.integrator.at_radii(points, np.hstack([inner, outer]), discs=True)
            integrals = discs[:, outer.shape[1] :] - discs[:, : outer.shape[1]]
        else:
            integrals = self.integrator.at_radii(points, outer, discs=True)
        areas, widths, is_point = _ring_areas(inner, outer), outer - inner, outer < _POINT_RADIUS
        means = np.divide(integrals, areas, out=np.zeros(areas.shape), where=areas > 0.0)

        is_thin = (widths < np.minimum(_THIN_WIDTH, _THIN_SHARE * outer)) & ~is_point
        if is_thin.any():
            across, change = self._across(points[np.nonzero(is_thin)[0]], inner[is_thin], outer[is_thin])
            # Simpson's rule is used only where it agrees with the difference of the discs, to within its rounding.
            # The three circles could all miss something narrow, which the difference of the discs would show.
            is_smooth = change * widths[is_thin] <= _USUAL_ERROR * self.largest
            agrees = np.abs(across - means[is_thin]) * widths[is_thin] <= _LARGEST_ERROR * self.largest
            means[is_thin] = np.where(is_smooth & agrees, across, means[is_thin])
            widths[is_thin] = np.where(is_smooth & agrees, outer[is_thin], widths[is_thin])  # as good as a disc

        # A ring that is all outside, or all of the largest weight, should say so exactly.
        means = means.clip(self.lowest, self.highest)
        nearest = np.where(means > 0.5 * self.highest, self.highest, 0.0)
        means = np.where(np.abs(means - nearest) * widths <= _USUAL_ERROR * self.smallest, nearest, means)
        if is_point.any():
            means[is_point] = self.weights_at(points[np.nonzero(is_point)[0]])
        return means

    def _across(self, points: Floats, inner: Floats, outer: Floats) -> tuple[Floats, Floats]:
        """Return the mean over each ring by Simpson's rule, and how far that is from the mean on the middle circle."""
        radii = np.column_stack([inner, 0.5 * (inner + outer), outer])
        on_circles = self.integrator.at_radii(points, radii, discs=False) / math.tau
        means = np.average(on_circles, axis=1, weights=np.sin(radii) * [1.0, 4.0, 1.0])
        return means, np.abs(means - on_circles[:, 1])


def _ring_areas(inner: Floats, outer: Floats) -> Floats:
    return np.asarray(2.0 * math.tau * np.sin(0.5 * (outer + inner)) * np.sin(0.5 * (outer - inner)))
