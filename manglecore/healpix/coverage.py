"""The mean weight and covered fraction of true HEALPix pixels.

As in a font rasteriser, each edge adds to the pixels that it enters, and changes the *level*, or mean weight along a
pixel's side, for all later pixels in their row (Green's theorem). The same reasoning along y gives the level at which
each row starts; across the borders of faces it gives how the faces differ; and the mask's area fixes the one constant
that is left. No point is tested.

A pixel's error is below `ERROR_PER_SIDE` times the sum, over the edges in it, of |jump| times length in pixel sides,
plus 1e-7 of the largest weight for rounding. Edges that stay clear of its sides, such as small holes,
add next to nothing.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError, MangleWarning
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.polygons import Polygons
from manglecore.healpix.projection import FACE_ROUNDING
from manglecore.healpix.trace import EXCESS_X, EXCESS_Y, STEP_X, STEP_Y, Trace, trace
from manglecore.measure.net_edges import net_edges_in_portions

ERROR_PER_SIDE = 1e-5
_FINEST_NSIDE = 1 << 17  # beyond it, rounding would pass `_MAX_NOISE`
MAX_PIXELS = 10**9  # the whole sky at nside 8192 is within it, and takes 20 GB

_EDGES_PER_TASK = 4096
_PIXELS_PER_TASK = 1 << 20
# The area within traced edges of length P is right to this many P min(P, 1) steradians. A small circle, whose area
# P^2 / (4 pi) is right to 3e-10, takes a fortieth of that.
_QUADRATURE_ERROR = 1e-9
_MAX_NOISE = 5e-8  # of the largest weight: the most by which a value is ever rounded to one of the weights
_TOTAL_RTOL = 1e-12  # a map's total that is this near to the mask's area needs no correction
# A shard's total is corrected only if it is further off than this, which is half the error allowed in a whole map. A
# needless correction would keep the parts of a pixel that shards share from adding up to 1.
_SHARD_RTOL = 5e-10
_NEGLIGIBLE_SHARE = 1e-10  # of the mask's weighted area: the most that rounding one pixel to a weight may change
_OVERLAP = 1e-3  # a covered fraction this far above 1 shows that polygons overlap


class Coverage(NamedTuple):
    pixels: Ints  # those that the mask reaches
    mean_weight: Floats  # over the whole pixel, counting 0 outside the mask
    fraction: Floats  # of the pixel that has a weight other than 0


class _Runs(NamedTuple):
    """A map whose value is `values[i]` from key `starts[i]` up to the next. Keys are those of a `Trace`."""

    starts: Ints
    values: Floats
    entered: Bools  # True for a run of one pixel that an edge enters

    def lengths(self, nside: int) -> Ints:
        return np.diff(self.starts, append=12 * nside**2)

    def at(self, keys: Ints) -> Floats:
        return self.values[np.searchsorted(self.starts, keys, side="right") - 1]


def coverage(polygons: Polygons, nside: int, *, nest: bool = False, threads: int = 1) -> Coverage:
    """Return the pixels that a mask reaches, ascending, with mean weight and covered fraction. Overlaps add up.

    >>> northern_hemisphere = Polygons.of([[0.0, 0.0, 1.0, 1.0]], [0, 1], weights=3.0)
    >>> coverage(northern_hemisphere, 1).mean_weight.round(9).tolist()
    [3.0, 3.0, 3.0, 3.0, 1.5, 1.5, 1.5, 1.5]
    """
    from ducc0.healpix import Healpix_Base

    weight, fraction = _weight_and_fraction(polygons, nside, _TOTAL_RTOL, threads)
    nside = int(nside)
    base = Healpix_Base(nside, "NEST" if nest else "RING")
    pixels, done = np.empty(fraction.lengths(nside)[fraction.values > 0.0].sum(), np.int64), 0
    for keys in _keys_above_zero(fraction, nside):
        pixels[done : done + len(keys)] = base.xyf2pix(_places(keys, nside))
        done += len(keys)
    pixels.sort()
    result = Coverage(pixels, np.empty(len(pixels)), np.empty(len(pixels)))

    def fill(part: slice) -> None:
        x, y, face = base.pix2xyf(pixels[part]).T
        keys = (face.astype(np.int64) * nside + y) * nside + x
        result.mean_weight[part], result.fraction[part] = weight.at(keys), np.minimum(fraction.at(keys), 1.0)

    list(ordered_map(fill, chunks(len(pixels), _PIXELS_PER_TASK), threads))
    return result


def coverage_in_portions(polygons: Polygons, nside: int, *, nest: bool, threads: int = 1) -> Iterator[Coverage]:
    """Yield what `coverage` returns, about a million pixels at a time, and not in the order of their numbers."""
    from ducc0.healpix import Healpix_Base

    weight, fraction = _weight_and_fraction(polygons, nside, _SHARD_RTOL, threads)
    base = Healpix_Base(nside, "NEST" if nest else "RING")
    for keys in _keys_above_zero(fraction, nside):
        yield Coverage(base.xyf2pix(_places(keys, nside)), weight.at(keys), np.minimum(fraction.at(keys), 1.0))


def level_rounding(nside: int) -> float:
    """Return what rounding can add to a covered fraction: some thirty edges' ends, each off by `FACE_ROUNDING`."""
    return 30.0 * FACE_ROUNDING * nside


def nearest_level(values: Floats, levels: Floats) -> Floats:
    """Return the nearest of some ascending levels to each value."""
    return levels[np.searchsorted(0.5 * levels[:-1] + 0.5 * levels[1:], values)]


def _weight_and_fraction(polygons: Polygons, nside: int, rtol: float, threads: int) -> tuple[_Runs, _Runs]:
    """Return the two maps. Their totals are right to `rtol`."""
    if not isinstance(nside, int | np.integer) or not 1 <= nside <= _FINEST_NSIDE or nside & (nside - 1):
        raise MangleError(f"nside must be a power of two from 1 to {_FINEST_NSIDE}, not {nside!r}")
    nside = int(nside)
    if not polygons.weights.all():
        polygons = polygons.take(polygons.weights != 0.0)
    areas, perimeters = areas_and_perimeters(polygons, threads)
    sizes = areas * (3.0 * nside**2 / math.pi)  # in pixels
    if min(sizes.sum(), 12 * nside**2) > MAX_PIXELS:
        raise MangleError(f"at nside {nside} the mask covers {sizes.sum():.2g} pixels; the limit is {MAX_PIXELS:.0e}")

    cover = polygons.replace(weights=1.0)
    fraction = _rounded_away_from_edges(_rasterised(cover, sizes, perimeters, nside, threads))
    overlapping = fraction.values.max() > 1.0 + _OVERLAP
    if overlapping:
        message = "polygons overlap, so the map adds their weights and counts their area twice; balkanize them first"
        warnings.warn(message, MangleWarning, stacklevel=2)
    fraction = fraction._replace(values=np.clip(fraction.values, 0.0, None if overlapping else 1.0))
    fraction = _with_exact_total(fraction, cover.weights, sizes, nside, rtol)
    if len(np.unique(polygons.weights)) == 1:
        weight = fraction._replace(values=fraction.values * polygons.weights[0])
    else:
        weight = _rasterised(polygons, sizes, perimeters, nside, threads)
        values = np.maximum(weight.values, 0.0) if (polygons.weights > 0.0).all() else weight.values
        values = np.where(weight.entered & (fraction.at(weight.starts) == 0.0), 0.0, values)
        weight = _with_exact_total(weight._replace(values=values), polygons.weights, sizes, nside, rtol)
    return weight, fraction


def _rounded_away_from_edges(cover: _Runs) -> _Runs:
    """Away from edges, a whole number of polygons covers a pixel. A gap in any outline would spoil that."""
    levels = cover.values[~cover.entered]
    if np.abs(levels - np.rint(levels)).max(initial=0.0) > 0.1 * ERROR_PER_SIDE:
        raise MangleError("cannot make the map: the mask's edges do not close up. This is a bug in manglecore")
    return cover._replace(values=np.where(cover.entered, cover.values, np.rint(cover.values)))


def _keys_above_zero(runs: _Runs, nside: int) -> Iterator[Ints]:
    """Yield the keys of the pixels whose value is above 0, in portions. No run is longer than a row."""
    kept = runs.values > 0.0
    starts, lengths = runs.starts[kept], runs.lengths(nside)[kept]
    offsets = offsets_from_counts(lengths)
    cuts = np.flatnonzero(np.diff(offsets[:-1] // _PIXELS_PER_TASK, prepend=-1, append=-1))
    for first, stop in pairwise(cuts):
        shifts = np.repeat(starts[first:stop] - offsets[first:stop], lengths[first:stop])
        yield shifts + np.arange(offsets[first], offsets[stop])


def _places(keys: Ints, nside: int) -> Ints:
    """Return rows of x, y and face."""
    return np.column_stack([keys % nside, keys // nside % nside, keys // nside**2])


def _traced(polygons: Polygons, nside: int, threads: int) -> Trace:
    total = Trace(np.empty(0, np.int64), np.empty((0, 4)))
    for edges in net_edges_in_portions(polygons, threads):
        tasks = map(edges.take, chunks(len(edges.angles), _EDGES_PER_TASK))
        parts = ordered_map(lambda part: trace(part, nside), tasks, threads)
        total = Trace.of(*map(np.concatenate, zip(total, *parts, strict=True)))
    return total


def _rasterised(polygons: Polygons, sizes: Floats, perimeters: Floats, nside: int, threads: int) -> _Runs:
    """Return the mean weight in every pixel, given the polygons' areas in pixels and perimeters in radians."""
    total, unsigned_total = np.sum(polygons.weights * sizes), np.sum(np.abs(polygons.weights) * sizes)
    keys, sums = traced = _traced(polygons, nside, threads)
    first = _row_levels(traced, nside, total / (12 * nside**2))
    rows, passed = keys // nside, np.concatenate([[0.0], np.cumsum(sums[:, STEP_X])])
    entering = first[rows] + (passed[:-1] - passed[np.searchsorted(rows, rows)])

    # A level within rounding of one of the mask's weights is that weight. So pixels outside hold exactly 0.
    weights = _levels(polygons.weights)
    area_error = _QUADRATURE_ERROR * np.sum(np.abs(polygons.weights) * perimeters * np.minimum(perimeters, 1.0))
    largest = np.abs(weights).max()
    rounding = level_rounding(nside) * largest
    noise = min(rounding + area_error / (4.0 * math.pi), _MAX_NOISE * largest)
    level = _snapped(entering, weights, noise)
    # Where the level is exact, a pixel's only error is rounding, so the tolerance is tighter and tiny holes survive.
    # It must also be far below the mask's whole area, which may be a speck of one pixel.
    tolerance = np.minimum(np.where(np.isin(level, weights), rounding, noise), _NEGLIGIBLE_SHARE * unsigned_total)
    entered = _snapped(level + sums[:, EXCESS_X], weights, tolerance)
    more = (keys + 1) % nside != 0
    levels = _snapped(np.concatenate([(entering + sums[:, STEP_X])[more], first]), weights, noise)
    starts, which = np.unique(np.concatenate([keys, keys[more] + 1, np.arange(12 * nside) * nside]), return_index=True)
    return _Runs(starts, np.concatenate([entered, levels])[which], which < len(keys))


def _with_exact_total(runs: _Runs, weights: Floats, sizes: Floats, nside: int, rtol: float) -> _Runs:
    """Spread the error of the map's total over the pixels on edges. That matters for a mask of a few pixels or less."""
    missing = np.sum(weights * sizes) - np.sum(runs.values * runs.lengths(nside))
    room = np.abs(runs.values - nearest_level(runs.values, _levels(weights))) * runs.entered
    if abs(missing) <= rtol * np.sum(np.abs(weights) * sizes) or not room.any():
        return runs
    return runs._replace(values=runs.values + missing * (room / room.sum()))


def _levels(weights: Floats) -> Floats:
    return np.unique(np.append(weights, 0.0))


def _snapped(values: Floats, levels: Floats, tolerance: float | Floats) -> Floats:
    nearest = nearest_level(values, levels)
    return np.where(np.abs(values - nearest) <= tolerance, nearest, values)


def _row_levels(traced: Trace, nside: int, sky_mean: float) -> Floats:
    """Return the mean weight along the left end of each of the 12 nside rows of pixels."""
    keys, sums = traced

    def mean_by_row(values: Floats) -> Floats:
        return np.bincount(keys // nside, values, 12 * nside).reshape(12, nside) / nside

    # Until the faces are joined, all is measured from the mean along the bottom of each face.
    rises = mean_by_row(sums[:, STEP_Y])
    means = np.cumsum(rises, axis=1) - rises + mean_by_row(sums[:, EXCESS_Y])
    first = means - mean_by_row(sums[:, EXCESS_X] + sums[:, STEP_X] * (nside - 1 - keys % nside))
    left, top = first.mean(axis=1), rises.sum(axis=1)
    right = left + mean_by_row(sums[:, STEP_X]).sum(axis=1)

    # Equatorial face 4 + k has northern face k to its right and southern face 8 + k below it, and 5 + k is below k.
    bottom = np.zeros(12)
    for k in range(4):
        if k:
            bottom[4 + k] = bottom[k - 1] - top[4 + k]
        bottom[k] = bottom[4 + k] + right[4 + k] - left[k]
        bottom[8 + k] = bottom[4 + k] - top[8 + k]
    bottom += sky_mean - np.mean(bottom + means.mean(axis=1))
    return (first + bottom[:, None]).reshape(-1)
