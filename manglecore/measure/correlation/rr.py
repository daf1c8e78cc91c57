"""<RR>: a mask's autocorrelation, at given separations or in bins, by whichever method is cheaper at each.

The double integral over edges (`rr_edges`) costs as many pairs of edges as lie within the separation, so it suits
small angles. The harmonic series (`rr_series`) converges faster the larger the angle is.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Bools, Floats
from manglecore.errors import MangleError, MangleWarning
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.edge_tree import ANGLE, JUMP, arcs_of, lengths
from manglecore.measure.correlation.rr_edges import MOST_NODES, edge_integrals, pair_counts
from manglecore.measure.correlation.rr_series import series_sums
from manglecore.measure.correlation.separations import checked_bin_edges, checked_separations, normalising_area

RTOL_RANGE = 1e-10, 0.1
# RR falls to 0 beyond a mask's width, where no relative accuracy can be had. Below this share of its mean over the
# sphere, the accuracy is relative to that share.
NEGLIGIBLE = 0.01
# Sums of many terms are good to this share of the largest.
ROUNDING = 1e-14
# The last needs about 1 GB.
SERIES_LENGTHS = (256, 512, 1024, 2048, 4096)
# The series says nothing about angles below this many radians over lmax.
SERIES_RESOLUTION = 20
# Rough costs in microseconds. Only their ratios matter, and only for speed.
CROSSING_COST, WITHIN_COST, HARMONIC_COST = 10.0, 3.5, 0.5
# Work that costs less than this is done more finely than asked: it takes no time, and among few pairs of edges a
# chance agreement between two rules would not be averaged out.
SMALL_COST = 3e5
# About a quarter of an hour. Past this, separations that the series has estimated keep that value, with a warning.
LARGEST_COST = 1e9
# The error of the series is not expected to fall faster than this power of its length.
SERIES_ORDER = 5
# Each pass over the edges allows a pair this share of an even division of the error. The first is nearly always enough.
STRICTNESS = (0.03, 1e-3, 3e-5, 1e-6)


def rr(polygons: Polygons, theta: ArrayLike, *, rtol: float = 1e-6, threads: int = 1) -> tuple[Floats, Floats]:
    """Return the paper's <RR> for disjoint polygons, and its estimated error. At 0 it is 2 pi times the sum of w^2."""
    angles = checked_separations(theta)
    ascending, places = np.unique(angles, return_inverse=True)
    values, errors = _Autocorrelation(polygons, ascending, False, rtol, threads).solve()
    return values[places].reshape(angles.shape), errors[places].reshape(angles.shape)


def rr_bins(polygons: Polygons, edges: ArrayLike, *, rtol: float = 1e-6, threads: int = 1) -> tuple[Floats, Floats]:
    """Return the fraction of all pairs of random points that falls in each bin of separation, and its error."""
    angles, pairs = checked_bin_edges(edges), normalising_area(polygons, threads) ** 2
    values, errors = _Autocorrelation(polygons, angles, True, rtol, threads).solve()
    return values / pairs, errors / pairs


class _Autocorrelation:
    """The best values so far of RR, or of its integral from 0, at ascending separations."""

    def __init__(self, polygons: Polygons, theta: Floats, binned: bool, rtol: float, threads: int) -> None:
        if not RTOL_RANGE[0] <= rtol <= RTOL_RANGE[1]:
            raise MangleError(f"rtol must be from {RTOL_RANGE[0]:g} to {RTOL_RANGE[1]:g}, not {rtol}")
        self.polygons, self.theta, self.binned, self.rtol, self.threads = polygons, theta, binned, rtol, threads
        self.arcs = arcs_of(polygons)
        weighted = polygons.weights * areas(polygons, threads)
        at_zero = math.tau * math.fsum(polygons.weights * weighted)
        versine = 2 * np.sin(theta / 2) ** 2
        self.measure = versine if binned else np.ones(len(theta))  # the result if RR were 1
        self.mixes = versine + 2j * np.cos(theta / 2) ** 2 if binned else np.full(len(theta), 1 - 1j)
        self.leading = at_zero * self.measure
        self.negligible = NEGLIGIBLE * np.abs(weighted).sum() ** 2 / 2
        # Vertices are placed to a rounding each, which moves the area in proportion to the length of the edges.
        rim = np.sum(self.arcs.rows[:, JUMP] ** 2 * lengths(self.arcs), where=self.arcs.rows[:, ANGLE] < math.tau)
        self.rounding = (ROUNDING * at_zero + np.finfo(float).eps * rim) * self.measure
        self.values = self.leading.copy()
        self.errors = np.where((theta > 0) & (len(self.arcs.rows) > 0), np.inf, 0.0)
        if binned and theta[-1] == math.pi:
            self.values[-1], self.errors[-1] = math.fsum(weighted) ** 2, 0.0
        self.crossing, self.reached = pair_counts(self.arcs, theta)

    def solve(self) -> tuple[Floats, Floats]:
        """Return the values, or their differences if they are binned, and the errors."""
        self._by_series()
        self._by_edges()
        values, errors = self.values, np.stack([self.errors + self.rounding, self.errors + ROUNDING * self.leading])
        if self.binned:
            values, errors = np.diff(values), errors[:, :-1] + errors[:, 1:]
        if (short := self._pending()).any():
            warnings.warn(
                f"RR did not reach rtol = {self.rtol:g} at {short.sum()} separations, the first "
                f"{math.degrees(self.theta[short][0]):.6g} degrees; see its estimated errors",
                MangleWarning,
                stacklevel=2,
            )
        # Beyond the mask's width the terms cancel, and should leave 0 rather than a residue of either sign.
        residue = (np.abs(values) <= errors[1]) | ((-errors[0] <= values) & (values < 0))
        return np.where(residue, 0.0, values), errors[0] + residue * np.abs(values)

    def _targets(self) -> Floats:
        """Return the error allowed at each separation. A bin shares its allowance between its two edges."""
        if self.binned:
            bins = np.maximum(np.abs(np.diff(self.values)), self.negligible * np.diff(self.measure)) / 2
            sizes = np.minimum(np.append(bins, np.inf), np.append(np.inf, bins))
        else:
            sizes = np.maximum(np.abs(self.values), self.negligible)
        return np.maximum(self.rtol * sizes - self.rounding, self.rounding)

    def _pending(self) -> Bools:
        return ~(self.errors <= self._targets())

    def _edge_cost(self, which: Bools) -> float:
        return CROSSING_COST * self.crossing[which].sum() + WITHIN_COST * self.reached[which].max(initial=0.0)

    def _keep_better(self, which: Bools, values: Floats, errors: Floats) -> None:
        better = errors < self.errors[which]
        rows = np.flatnonzero(which)[better]
        self.values[rows], self.errors[rows] = values[better], errors[better]

    def _by_series(self) -> None:
        """Lengthen the series for as long as it costs less than the work on edges that it may save."""
        tried = 0
        for lmax in SERIES_LENGTHS:
            pending, resolved = self._pending(), self.theta * lmax >= SERIES_RESOLUTION
            hopeful = np.nan_to_num(self.errors, posinf=0.0) * (tried / lmax) ** SERIES_ORDER <= self._targets()
            cost, by_edges = HARMONIC_COST * (lmax**2 + 10 * len(self.arcs.rows)), self._edge_cost(pending)
            saving = by_edges - self._edge_cost(pending & ~(resolved & hopeful))
            # A series that costs next to nothing is worth having for its estimate of the size of RR.
            if (pending & resolved).any() and cost < max(saving, 0.05 * by_edges):
                sums = series_sums(self.polygons, lmax, self.theta[resolved], self.binned, self.threads)
                self._keep_better(resolved, *sums)
                tried = lmax

    def _by_edges(self) -> None:
        by_series = np.isfinite(self.errors)
        for strictness in STRICTNESS:
            pending = self._pending()
            costs = CROSSING_COST * np.cumsum(self.crossing * pending) + WITHIN_COST * self.reached
            pending &= (costs <= LARGEST_COST) | ~by_series
            if not pending.any():
                return
            spare = max(SMALL_COST / self._edge_cost(pending), 1.0)
            targets = np.maximum(self._targets() * strictness / spare**4, 0.01 * ROUNDING * self.leading)
            tolerances = (targets / np.sqrt(self.reached))[pending]  # the errors of the pairs add in quadrature
            nodes = MOST_NODES // 2 if spare > 1 else 2
            theta, mixes = self.theta[pending], self.mixes[pending]
            integrals, errors = edge_integrals(self.arcs, theta, mixes, tolerances, nodes, self.threads)
            self._keep_better(pending, self.leading[pending] - integrals, errors)
