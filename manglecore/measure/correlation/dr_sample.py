"""DR summed over a catalogue: exactly, or from a stratified sample of its points that grows until it meets `rtol`.

The catalogue is halved into compact *strata*. Two points are drawn from each with a fixed seed, each with a partner
on the stratum's far side, which cancels most of a gradient, and those four are measured exactly. The first sample
also gives the gradients, with which more is taken out. Large circles cost most, but vary least within a stratum, so
they need the fewest points. The error comes from the differences between the two draws.
A column that needs a large share of the points gets all of them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.dr import (
    ANCHOR_SHARE,
    POINTS_PER_CHUNK,
    RESIDUE,
    CircleIntegrator,
    DataPoints,
    checked_points,
)
from manglecore.measure.correlation.dr_edges import TOUCHING
from manglecore.measure.correlation.dr_portions import PortionedMask
from manglecore.measure.correlation.halving import compact_order, halved
from manglecore.measure.correlation.pairing import region_labels
from manglecore.measure.correlation.separations import Estimates, check_areas, checked_bin_edges
from manglecore.measure.correlation.tolerance import NEGLIGIBLE, SEED, STANDARD_DEVIATIONS, checked_rtol

FEWEST_STRATA = 512
# With strata this short, a sample costs half as much as the exact sum and may still miss `rtol`, so the sum is taken.
SHORTEST_STRATUM = 8
# The strata are dealt into this many groups, each of which gives the error's estimate a degree of freedom.
GROUPS = 64
# A group has this many runs of neighbouring strata: few for the sake of the cache, but spread over the whole mask.
RUNS_PER_GROUP = 8
# A feature that no draw has met is unlikely to fill more than this many strata: 4 draws in each miss it once in e^8.
MISSED_STRATA = 2
# The error falls as a power of the number of strata: 1/2 where holes cause it, and 3/2 where a column is smooth.
# Until two samples have measured it, rings are taken to have the fast rate, and circles the slow one.
SLOWEST_ORDER, FASTEST_ORDER = 0.5, 1.5
# A forecast that the strata must be halved more often than this is unreliable, so a cheaper sample is taken first.
LONGEST_FORECAST = 4
# An edge's place is good to 1e-15 rad, which moves a disc's area by that times its rim. The anchor's small size
# magnifies this.
POSITION_ERROR = 1e-15 / ANCHOR_SHARE
# A slope is fitted to this many points, and used for a column if it leaves less than this share of the noise.
NEIGHBOURS, CLEAR_GAIN = 12, 0.8


def dr_bins(
    polygons: Polygons,
    points: Floats,
    edges: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    without: Polygons | None = None,
    threads: int = 1,
) -> Estimates:
    """Return the fraction of all pairs of a data point and a random point that falls in each bin, and its error.

    With `without`, there is a row for each of its ids: the result for the mask less the polygons of that id, and
    the points less those in them.
    """
    edges, regions = checked_bin_edges(edges), 0
    if without is not None:
        polygons = without.replace(ids=region_labels(polygons, without, threads))
        regions = int(polygons.ids.max()) + 1
    mask = PortionedMask(lambda: [polygons], regions, threads)
    values, errors = PointsOnMask(mask, points, weights, threads).fractions(edges, rtol)
    return (values[0], errors[0]) if without is None else (values, errors)


class PointsOnMask:
    """Weighted points on a mask. Results have one row or, if the mask has regions, a row without each region."""

    def __init__(self, mask: PortionedMask, vectors: Floats, weights: ArrayLike | None, threads: int = 1) -> None:
        shares = _checked_weights(weights, len(checked_points(vectors)))
        self.mask, self.threads = mask, threads
        labels = mask.labels_at(vectors) if mask.regions else np.zeros(len(vectors), np.int64)
        # A stratum has weights of one sign, or the draws could all miss a few that are negative.
        order, self.runs = compact_order(vectors, 2 * labels + (shares < 0))
        self.points = DataPoints(vectors, shares, labels).take(order)
        self.weighted_areas = self._sum_by_row(np.arange(len(mask.weighted_areas)), mask.weighted_areas)
        self.summed_weights, self.absolute_weight = self._sum_by_row(labels, shares), np.abs(shares).sum()
        if not self.summed_weights.all():
            where = " outside one of the regions" if shares.sum() else ""
            raise MangleError(f"the weights of the data points{where} sum to 0")

    def _sum_by_row(self, labels: Ints, values: Floats) -> Floats:
        """Return the sum of some values: of all, or for each region of those that are not in it."""
        if not self.mask.regions:
            return np.array([math.fsum(values)])
        by_label = np.bincount(labels, values, self.mask.regions + 1)
        return np.asarray(by_label.sum() - by_label[:-1])

    def fractions(self, edges: Floats, rtol: float | None) -> Estimates:
        """Return the share of all data-random pairs that lies in each bin."""
        check_areas(self.weighted_areas)
        pairs = (self.summed_weights * self.weighted_areas)[:, None]
        values, errors = self._sums(_Columns(edges, binned=True), rtol)
        return values / pairs, errors / np.abs(pairs)

    def means(self, theta: Floats, rtol: float | None) -> Estimates:
        """Return the weighted mean over the points of DR, at ascending angles."""
        values, errors = self._sums(_Columns(theta, binned=False), rtol)
        return values / self.summed_weights[:, None], errors / np.abs(self.summed_weights[:, None])

    def _sums(self, columns: "_Columns", rtol: float | None) -> Estimates:
        values, errors = np.zeros((2, len(self.summed_weights), len(columns.size)))
        rounding = self.absolute_weight * self.mask.weight_range * columns.rounding
        # For each column, the longest stratum of its next sample; 0 once it is done.
        longest = np.full(len(columns.size), 2.0 ** math.floor(math.log2(len(self.points.shares) / FEWEST_STRATA)))
        if rtol is not None:
            checked_rtol(rtol)
            floor = NEGLIGIBLE * self.absolute_weight * self.mask.absolute_area * columns.size / (4 * math.pi)
            orders = np.full(len(longest), FASTEST_ORDER if columns.binned else SLOWEST_ORDER)
            (last_levels, last_errors), slopes = np.zeros((2, len(longest))), list[_Slopes]()
            while (level := longest.max()) > SHORTEST_STRATUM:
                now = longest == level
                values[:, now], errors[:, now] = self._sample(columns, now, level, slopes)
                largest, again = errors.max(axis=0), now & (last_errors > 0) & errors.any(axis=0)
                measured = np.log(last_errors[again] / largest[again]) / np.log(last_levels[again] / level)
                orders[again] = measured.clip(SLOWEST_ORDER, FASTEST_ORDER)
                last_levels[now], last_errors[now] = level, largest[now]
                targets = rtol * np.maximum(np.abs(values), floor) - rounding
                excess = (errors / np.maximum(targets, 1e-18 * errors + np.finfo(float).tiny)).max(axis=0)[now]
                halvings = np.ceil(np.log2(np.maximum(excess, 1.0)) / orders[now])
                halvings = np.where(halvings > LONGEST_FORECAST, np.minimum(halvings - 3, LONGEST_FORECAST), halvings)
                longest[now] = np.where(excess > 1, level / 2**halvings, 0.0)
        if (exact := longest > 0).any():
            values[:, exact], errors[:, exact] = self._measure([self.points], columns, exact)[0], 0.0
        return np.where(np.abs(values) > rounding, values, 0.0), errors + rounding

    def _measure(self, sets: list[DataPoints], columns: "_Columns", which: Bools, each: Floats | None = None) -> Floats:
        """Return some columns, summed exactly over each of some sets of points, by set and row.

        Each point's own values, for the whole mask, are added to its row of `each`.
        """
        radii, to_columns = columns.radii_for(which)
        totals = np.zeros((len(sets), len(self.summed_weights), len(radii)))
        cuts = [
            (owner, cut) for owner, points in enumerate(sets) for cut in chunks(len(points.shares), POINTS_PER_CHUNK)
        ]
        owners, tasks = [owner for owner, _ in cuts], [sets[owner].take(cut) for owner, cut in cuts]
        for integrator in self.mask.integrators():
            sums, done = ordered_map(partial(self._sum, integrator, radii, columns.binned), tasks, self.threads), 0
            for owner, (found, values) in zip(owners, sums, strict=True):
                totals[owner] += found
                if each is not None:
                    each[done : (done := done + len(values))] += to_columns(values)
            del integrator, sums  # before the next is made
        if columns.binned and radii[-1] >= math.pi - TOUCHING:  # the whole sky has the known area
            totals[..., -1] = [self._sum_by_row(points.labels, points.shares) * self.weighted_areas for points in sets]
        return to_columns(totals)

    def _sum(
        self, integrator: CircleIntegrator, radii: Floats, discs: bool, points: DataPoints
    ) -> tuple[Floats, Floats]:
        values, removed = integrator.measure(points, radii[None], discs=discs)
        weighted = values * points.shares[:, None]
        if not self.mask.regions:
            return weighted.sum(axis=0, keepdims=True), values
        np.add.at(removed, points.labels, weighted)
        return weighted.sum(axis=0) - removed[:-1], values

    def _sample(self, columns: "_Columns", which: Bools, longest: float, slopes: list["_Slopes"]) -> Estimates:
        """Estimate some columns from four points of each stratum, drawn in proportion to their weights.

        The first sample has every column, and fills `slopes`. Each draw gets the gradients fitted to the other draw,
        which are independent of it.
        """
        bounds, (vectors, shares, labels) = halved(self.runs, longest), self.points
        running = np.append(0.0, np.cumsum(np.abs(shares)))
        signed = np.add.reduceat(shares, bounds[:-1])
        masses = np.abs(signed)
        fractions = np.random.default_rng([SEED, len(bounds)]).random((2, len(masses), 1))
        places = running[bounds[:-1], None] + masses[:, None] * np.concatenate([fractions, 1 - fractions], axis=-1)
        draws = np.searchsorted(running, places, side="right") - 1
        draws = np.clip(draws, bounds[:-1, None], bounds[1:, None] - 1)
        groups = np.arange(len(masses)) * GROUPS * RUNS_PER_GROUP // len(masses) % GROUPS
        members = [np.flatnonzero(groups == group) for group in range(GROUPS)]
        chosen = [(draw[strata].ravel(), signed[strata].repeat(2) / 4) for draw in draws for strata in members]
        sets = [DataPoints(vectors[rows], factors, labels[rows]) for rows, factors in chosen]
        each = None if slopes else np.zeros((draws.size, len(which)))
        sums = np.array(np.split(self._measure(sets, columns, which, each), 2))  # by draw, group, row and column
        if each is not None:
            drawn = np.concatenate([points.vectors for points in sets])
            slopes += map(_Slopes, np.split(drawn, 2)[::-1], np.split(each, 2)[::-1])

        # A draw's centre of mass misses its stratum's by 0 on average, so any slopes leave the sums without a bias.
        moments = np.add.reduceat(vectors * shares[:, None], bounds[:-1])
        offsets = signed[:, None] * vectors[draws].sum(axis=2) / 4 - moments / 2
        extents = np.maximum.reduceat(vectors, bounds[:-1]) - np.minimum.reduceat(vectors, bounds[:-1])
        diameters = 2 * np.arcsin(np.minimum(np.linalg.norm(extents, axis=1) / 2, 1.0))
        nearest, missed = [own.tree.query(vectors[bounds[:-1]])[1] for own in slopes], np.zeros(which.sum())
        for k, column in enumerate(np.flatnonzero(which).tolist()):
            changes = self.mask.weight_range * columns.most_change(column, diameters)
            gradients = np.array([own.gradients[rows, :, column] for own, rows in zip(slopes, nearest, strict=True)])
            # A slope says nothing of a stratum that is much wider than the column's features, as across a gap.
            rises = np.linalg.norm(gradients, axis=2).max(axis=0) * diameters
            is_usable = rises <= changes
            corrections = np.einsum("dsk,dsk->ds", gradients, offsets) * is_usable
            corrected = (
                sums[..., k]
                - np.array([np.bincount(groups, correction, GROUPS) for correction in corrections])[..., None]
            )
            if _noise(corrected).max() < CLEAR_GAIN * _noise(sums[..., k]).max():
                sums[..., k], changes = corrected, changes + rises * is_usable
            # Allow for features that no draw met, at the most by which a column can change across a stratum.
            missed[k] = np.partition(masses * changes, -MISSED_STRATA)[-MISSED_STRATA:].sum()
        return sums.sum(axis=(0, 1)), np.hypot(_noise(sums), missed)


def _noise(sums: Floats) -> Floats:
    """Return the error of the total of some sums, which come by draw and group."""
    return np.asarray(STANDARD_DEVIATIONS * np.sqrt(np.sum((sums[0] - sums[1]) ** 2, axis=0)))


class _Slopes:
    """The gradients of some columns over the sky, from planes fitted to their values at neighbouring points."""

    def __init__(self, vectors: Floats, values: Floats) -> None:
        self.tree = KDTree(vectors)
        near = self.tree.query(vectors, NEIGHBOURS)[1]
        offsets = vectors[near] - vectors[near].mean(axis=1, keepdims=True)
        # The points lie nearly in a plane, and say nothing of the gradient across it.
        fits = np.linalg.pinv(offsets, rcond=0.1)
        self.gradients = np.zeros((len(vectors), 3, values.shape[1]))
        for k in range(NEIGHBOURS):
            self.gradients += fits[:, :, k, None] * (values[near[:, k]] - values)[:, None]


class _Columns:
    """Circles, or the rings between them, and what each gives on a sky of weight 1."""

    def __init__(self, theta: Floats, binned: bool) -> None:
        self.theta, self.binned = theta, binned
        self.size, self.rounding = np.full(len(theta), math.tau), np.full(len(theta), RESIDUE)
        if binned:
            discs, sines = 2 * math.tau * np.sin(theta / 2) ** 2, np.sin(theta)
            rims = sines[:-1] + sines[1:]
            self.size, self.rounding = np.diff(discs), RESIDUE / math.tau * discs[1:] + POSITION_ERROR * rims
            self.slope = 2 * rims  # the most area that comes into a ring as its centre moves by one radian

    def most_change(self, column: int, distances: Floats) -> Floats:
        """Bound the change in a column as its centre moves, among weights that differ by 1."""
        size = np.full(len(distances), self.size[column])
        return np.minimum(size, self.slope[column] * distances) if self.binned else size

    def radii_for(self, which: Bools) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the radii that some columns need, and a function from results at those to the columns."""
        if not self.binned:
            return self.theta[which], lambda values: values
        needed = np.append(which, False) | np.append(False, which)
        inner_radii = np.cumsum(needed)[:-1][which] - 1
        return self.theta[needed], lambda values: values[..., inner_radii + 1] - values[..., inner_radii]


def _checked_weights(weights: ArrayLike | None, count: int) -> Floats:
    shares = np.ones(count) if weights is None else np.array(weights, dtype=np.float64).ravel()
    if len(shares) != count:
        raise MangleError(f"there are {count} data points but {len(shares)} weights")
    if not np.isfinite(shares).all():
        raise MangleError(f"the weight of data point {np.isfinite(shares).argmin()} is not a finite number")
    if not count:
        raise MangleError("there are no data points")
    return shares
