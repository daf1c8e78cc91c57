"""<RR>: the pairs of random points at given separations or in bins, by whichever method is cheapest for each.

The double integral over edges (`rr_edges`) is exact but for its quadrature, and costs as many pairs of edges as lie
within the separation. A sample of lines (`lines`) costs what the accuracy demands, however many edges there are.
The harmonic series (`rr_series`) converges fastest of all, but only at large separations.
"""

import math
import warnings
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Bools, Floats
from manglecore.errors import MangleError, MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.edge_tree import ANGLE, JUMP, arcs_of, lengths
from manglecore.measure.correlation.lines.sample import FEWEST_PENCILS, LineSampler
from manglecore.measure.correlation.pairing import BetweenMasks, Intersect, Pairing, WithoutRegions, region_labels
from manglecore.measure.correlation.rr_edges import MOST_NODES, edge_integrals, pair_counts
from manglecore.measure.correlation.rr_series import series_sums
from manglecore.measure.correlation.separations import Estimates, check_areas, checked_bin_edges, checked_separations
from manglecore.measure.correlation.tolerance import DEFAULT_RTOL, NEGLIGIBLE, checked_rtol
from manglecore.measure.correlation.width import width_bound

# Sums of many terms are good to this share of the largest.
SUM_ROUNDING = 1e-14
# The values of lmax that are tried in turn. The last two need 0.5 GB and 2 GB.
SERIES_LENGTHS = (256, 512, 1024, 2048, 4096)
# The series is not used for angles below this many radians over lmax.
SERIES_RESOLUTION = 20
# The error of the series is not expected to fall faster than this power of its length.
SERIES_ORDER = 5
# Rough costs in microseconds. Only their ratios matter, and only for speed.
CROSSING_COST, WITHIN_COST, HARMONIC_COST = 10.0, 1.2, 0.6
WHOLE_CIRCLE_FACTOR = 1.7  # of WITHIN_COST, for each edge of the pair that is a whole circle
# Work on edges that costs less than this is done more finely than asked: it takes no time, and among few pairs of
# edges a chance agreement between two rules would not be averaged out.
SMALL_COST = 3e5
# About a quarter of an hour. A separation that would take longer keeps the best estimate so far, with a warning.
LARGEST_COST = 1e9
# The allowed error is divided evenly among the pairs of edges, and each pass over them allows a pair this share of its
# part. The first pass is nearly always enough.
STRICTNESS = (0.03, 1e-3, 3e-5, 1e-6)
# A sample of lines aims at this share of the allowed error, since a near miss would cost a whole new sample.
AIM = 0.75
# The next sample has at least and at most this many times the pencils: a forecast from a small one is rough.
GROWTH = 1.25, 6.0

# With "lines", the series is not used, and the edges only where they would still be cheaper if crossings cost this many
# times more. A mask of few edges is then solved as one of very many is.
Method = Literal["cheapest", "lines"]
EDGE_PENALTY = 1e4


def rr(
    polygons: Polygons, theta: ArrayLike, *, rtol: float = DEFAULT_RTOL, method: Method = "cheapest", threads: int = 1
) -> Estimates:
    """Return the paper's <RR> for disjoint polygons, and its estimated error. At 0 it is 2 pi times the sum of w^2."""
    angles = checked_separations(theta)
    ascending, places = np.unique(angles, return_inverse=True)
    values, errors = _Solver(Pairing([polygons], threads), ascending, rtol, binned=False, method=method).solve()
    return values[0, places].reshape(angles.shape), errors[0, places].reshape(angles.shape)


def rr_bins(
    polygons: Polygons,
    edges: ArrayLike,
    *,
    rtol: float = DEFAULT_RTOL,
    other: Polygons | None = None,
    intersect: Intersect | None = None,
    without: Polygons | None = None,
    method: Method = "cheapest",
    threads: int = 1,
) -> Estimates:
    """Return the fraction of all pairs of random points that falls in each bin of separation, and its error.

    With `other`, a pair has a point in each mask, and `intersect` must multiply the weights of two masks. With
    `without`, there is a row for each of its ids: the result for the mask less the polygons of that id.
    """
    angles = checked_bin_edges(edges)
    pairing: Pairing
    if other is not None and without is not None:
        raise MangleError(
            "`other` and `without` cannot be given together; for each region, subtract it from both masks instead"
        )
    if other is not None:
        assert intersect is not None
        pairing = BetweenMasks(polygons, other, intersect, threads)
    elif without is not None:
        pairing = WithoutRegions(without, region_labels(polygons, without, threads), threads)
    else:
        pairing = Pairing([polygons], threads)
    pairs = pairing.all_pairs[:, None]
    check_areas(pairs)
    values, errors = _Solver(pairing, angles, rtol, binned=True, method=method).solve()
    values, errors = values / pairs, errors / np.abs(pairs)
    return (values[0], errors[0]) if without is None else (values, errors)


class _Solver:
    """Improves the values by one method after another, until each meets `rtol`.

    Values have a row for each row of the pairing. A *column* is RR at one of some ascending angles or, if `binned`,
    the pairs between two of them.
    """

    def __init__(self, pairing: Pairing, theta: Floats, rtol: float, *, binned: bool, method: Method) -> None:
        self.pairing, self.theta, self.rtol, self.binned = pairing, theta, checked_rtol(rtol), binned
        self.method, self.arcs = method, arcs_of(pairing.parts, pairing.threads)
        self.width = width_bound(self.arcs.rows, pairing.covered_area, theta)
        # No method is needed at 0, beyond the mask's width, or if the mask has no edges.
        self.beyond = (theta >= self.width) & (binned or self.width < math.pi)
        self.known = (theta == 0) | self.beyond | (len(self.arcs.rows) == 0)
        self.unit_result = 2 * np.sin(theta / 2) ** 2 if binned else np.ones(len(theta))  # if RR were 1
        self.negligible = NEGLIGIBLE * np.prod(pairing.sides(pairing.absolute_areas), axis=0)[:, None] / 2
        most = math.tau * np.sqrt(np.prod(pairing.sides(pairing.squares), axis=0))[:, None]  # RR is never larger
        self.residue = self._column_errors(SUM_ROUNDING * most * self.unit_result * ~self.beyond)
        # Vertices are placed to a rounding each, which moves the area in proportion to the length of the edges.
        rows = self.arcs.rows
        rim = np.sum(rows[:, JUMP] ** 2 * lengths(rows), where=rows[:, ANGLE] < math.tau)
        self.rounding = self.residue + self._column_errors(np.finfo(float).eps * rim * self.unit_result * ~self.beyond)
        self.values = self._column_values(most * self.unit_result)  # only a scale for the first tolerances
        self.errors = np.full(self.values.shape, np.inf)
        settled = self._column_errors(1.0 * ~self.known) == 0
        if settled.any():
            self._keep_better(settled, *self._from_angles(settled, *np.zeros((2, len(most), 0))))
        crossing, self.reached = pair_counts(self.arcs, theta)
        self.crossing_costs = CROSSING_COST * (EDGE_PENALTY if method == "lines" else 1.0) * crossing
        closed = np.count_nonzero(rows[:, ANGLE] >= math.tau) / max(len(rows), 1)
        self.within_costs = WITHIN_COST * WHOLE_CIRCLE_FACTOR ** (2 * closed) * self.reached
        self.pencils = 0  # in the last sample of lines, whose errors and rates of convergence follow
        self.line_errors, self.line_orders = self.errors.copy(), np.ones(self.errors.shape)
        self.integrated = settled  # the columns that the edges have been tried on

    def solve(self) -> Estimates:
        if self._edge_cost(self._pending()) > SMALL_COST and self._lines_are_worth_a_trial():
            self._sample_lines(FEWEST_PENCILS, self._pending())
        if self.method != "lines":
            self._by_series()
        self._by_lines()
        self._by_edges()
        values, errors = self.values, self.errors + self.rounding
        # Where there are no pairs the terms cancel, and should leave 0 rather than a residue of either sign.
        empty = (np.abs(values) <= self.errors + self.residue) | ((-errors <= values) & (values < 0))
        if (short := self._pending() & ~(self.integrated & empty.all(axis=0))).any():
            warnings.warn(
                f"RR did not reach rtol = {self.rtol:g} at {short.sum()} separations, the first "
                f"{math.degrees(self.theta[short.argmax()]):.6g} degrees; see its estimated errors",
                MangleWarning,
                stacklevel=2,
            )
        return np.where(empty, 0.0, values), errors + empty * np.abs(values)

    # Conversions between results at angles and columns

    def _column_values(self, at_angles: Floats) -> Floats:
        return np.diff(at_angles) if self.binned else at_angles

    def _column_errors(self, at_angles: Floats) -> Floats:
        return at_angles[..., :-1] + at_angles[..., 1:] if self.binned else at_angles

    def _angles_of(self, columns: Bools) -> Bools:
        """Say at which angles a method must work to give some columns."""
        return (np.append(columns, False) | np.append(False, columns) if self.binned else columns) & ~self.known

    def _without_edges(self) -> Floats:
        """Return the result at each angle if the mask had no edges."""
        return math.tau * self.pairing.products[:, None] * self.unit_result

    def _from_angles(self, columns: Bools, values: Floats, errors: Floats) -> Estimates:
        """Return some columns, given a method's results at `_angles_of` them."""
        complete = np.zeros((2, len(self.values), len(self.theta)))
        if not self.binned or not len(self.arcs.rows):
            complete[0] = self._without_edges()
        complete[0][:, self.beyond] = self.pairing.all_pairs[:, None] if self.binned else 0.0
        complete[:, :, self._angles_of(columns)] = values, errors
        return self._column_values(complete[0])[:, columns], self._column_errors(complete[1])[:, columns]

    # What is left to do

    def _targets(self) -> Floats:
        sizes = np.maximum(np.abs(self.values), self.negligible * self._column_values(self.unit_result))
        return np.maximum(self.rtol * sizes - self.rounding, self.rounding)

    def _pending(self) -> Bools:
        return np.asarray(~(self.errors <= self._targets()).all(axis=0))

    def _keep_better(self, columns: Bools, values: Floats, errors: Floats) -> None:
        """Keep the columns whose errors are smaller. All rows change together, which a jackknife needs."""
        better = errors.max(axis=0) < self.errors[:, columns].max(axis=0)
        taken = np.flatnonzero(columns)[better]
        self.values[:, taken], self.errors[:, taken] = values[:, better], errors[:, better]

    def _edge_cost(self, columns: Bools) -> float:
        which = self._angles_of(columns)
        return self.crossing_costs[which].sum() + self.within_costs[which].max(initial=0.0)

    def _pencils_needed(self) -> Floats:
        """Forecast, for each column, the sample of lines that would meet its target."""
        return self.pencils * ((self.line_errors / (AIM * self._targets())) ** (1 / self.line_orders)).max(axis=0)

    def _plan(self, columns: Bools) -> tuple[float, float]:
        """Return the least cost of finishing some columns by lines and edges, and the pencils that it takes, or 0."""
        plans = [(self._edge_cost(columns), 0.0)]
        if self.pencils:
            needed = np.maximum(self._pencils_needed(), GROWTH[0] * self.pencils)
            for pencils in np.unique(needed[columns & np.isfinite(needed)]):
                if (cost := self._lines.cost(math.ceil(pencils))) <= LARGEST_COST:
                    plans.append((cost + self._edge_cost(columns & (needed > pencils)), pencils))
        return min(plans)

    # The three methods

    @cached_property
    def _lines(self) -> LineSampler:
        return LineSampler(self.pairing, self.arcs)

    def _lines_are_worth_a_trial(self) -> bool:
        return self._lines.cost(FEWEST_PENCILS) < self._edge_cost(self._pending())

    def _sample_lines(self, pencils: int, columns: Bools) -> None:
        theta = np.minimum(self.theta, self.width)
        low, high = (theta[:-1][columns], theta[1:][columns]) if self.binned else (None, theta[columns])
        values, errors, self.line_orders[:, columns] = self._lines.sample(pencils, low, high)
        self.pencils, self.line_errors[:] = pencils, np.inf
        self.line_errors[:, columns] = errors
        self._keep_better(columns, values, errors)

    def _by_lines(self) -> None:
        while self.pencils and (pending := self._pending()).any():
            cost, pencils = self._plan(pending)
            if not pencils and cost > LARGEST_COST > 10 * self._lines.cost(2 * self.pencils):
                pencils = 2 * self.pencils  # the target is out of reach, but a tenth of the limit is worth spending
            if not pencils:
                return
            if pencils > GROWTH[1] * self.pencils:
                pencils = min(GROWTH[1] * self.pencils, pencils / 3)  # a step that costs a ninth of the last
            self._sample_lines(math.ceil(pencils), pending)

    def _by_series(self) -> None:
        """Lengthen the series for as long as it costs less than the work that it may save."""
        errors, tried = np.zeros(self.errors.shape), 0
        for lmax in SERIES_LENGTHS:
            unresolved = (self.theta * lmax < SERIES_RESOLUTION) & ~self.known
            pending = self._pending()
            resolved = pending & (self._column_errors(1.0 * unresolved) == 0)
            hopeful = (errors * (tried / lmax) ** SERIES_ORDER <= self._targets()).all(axis=0)
            cost = HARMONIC_COST * (len(self.pairing.parts) * lmax**2 + 10 * len(self.arcs.rows))
            otherwise = self._plan(pending)[0]
            saving = otherwise - self._plan(pending & ~(resolved & hopeful))[0]
            # Without lines, a series that costs next to nothing is worth having for its estimate of the size of RR.
            if resolved.any() and cost < min(max(saving, 0.0 if self.pencils else 0.05 * otherwise), LARGEST_COST):
                sums = series_sums(self.pairing, lmax, self.theta[self._angles_of(resolved)], self.binned)
                values, errors[:, resolved] = self._from_angles(resolved, *sums)
                self._keep_better(resolved, values, errors[:, resolved])
                tried = lmax

    def _by_edges(self) -> None:
        estimated = np.isfinite(self.errors).all(axis=0)
        for strictness in STRICTNESS:
            pending = self._pending()
            costs = np.cumsum(self.crossing_costs * self._angles_of(pending)) + self.within_costs
            pending &= (costs[1:] if self.binned else costs) <= np.where(estimated, LARGEST_COST, np.inf)
            if not pending.any():
                return
            spare = max(SMALL_COST / self._edge_cost(pending), 1.0)
            self._keep_better(pending, *self._integrate_edges(pending, strictness / spare**4, finely=spare > 1))
            self.integrated = self.integrated | pending

    def _integrate_edges(self, columns: Bools, strictness: float, *, finely: bool) -> Estimates:
        which, targets = self._angles_of(columns), np.where(columns, self._targets().min(axis=0), np.inf)
        if self.binned:  # a bin shares its allowance between its two edges
            targets = np.minimum(np.append(targets, np.inf), np.append(np.inf, targets)) / 2
        targets = np.maximum(
            targets * strictness, 0.01 * SUM_ROUNDING * math.tau * self.pairing.squares.sum() * self.unit_result
        )
        tolerances = (targets / np.sqrt(self.reached))[which]  # the errors of the pairs add in quadrature
        theta = self.theta[which]
        coefficients = (
            self.unit_result[which] + 2j * np.cos(theta / 2) ** 2 if self.binned else np.full(len(theta), 1 - 1j)
        )
        nodes = MOST_NODES // 2 if finely else 2
        integrals, errors = edge_integrals(self.pairing, self.arcs, theta, coefficients, tolerances, nodes)
        return self._from_angles(columns, self._without_edges()[:, which] - integrals, errors)
