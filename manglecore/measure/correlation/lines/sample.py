"""<RR> from a sample of great circles, at a cost that follows the accuracy and not the number of pairs of edges.

Two points lie on one great circle, and dx dy = |sin(s - t)| ds dt dG, where s and t are their places along it and dG
is the even measure on great circles (the Blaschke-Petkantschin formula). So RR(theta) is twice the integral over dG
of C(theta), the autocorrelation of the weight along the line. That is found exactly (`sums`); only the
integral over lines is a sum. It runs over pencils (`pencil`) whose poles are evenly spaced in an angle phi around
a great circle, where dG = dphi du. Each pencil is shifted by a seeded random amount, so the sum has no bias.

The error of an even sum over n angles is the integrand's Fourier coefficient at frequency n. The shifts add white
noise, and the mask's own spectrum falls with frequency. So the coefficients from n/3 to n/2, which the same samples
give, are as large as the error or larger, and their root mean square is taken as its standard deviation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.buffers import retry_with_larger_buffers
from manglecore._runtime.jit import kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.edge_tree import (
    ArcTree,
    lengths,
    points_along,
    tangents,
)
from manglecore.measure.correlation.lines.pencil import (
    BALL_SINE,
    OF_SQUARE,
    OF_WEIGHT,
    Pencil,
    PencilBuffers,
    PencilSums,
    Segments,
    trace_pencil,
)
from manglecore.measure.correlation.lines.strips import Strips
from manglecore.measure.correlation.lines.sums import MOMENTS, Radii
from manglecore.measure.correlation.pairing import Pairing
from manglecore.measure.correlation.rr_arc import angle_less_sine
from manglecore.measure.correlation.tolerance import SEED, STANDARD_DEVIATIONS
from manglecore.measure.lookup.index import PolygonIndex

# This many pencils give the error's estimate 40 degrees of freedom.
FEWEST_PENCILS = 131
# The error falls as a power of the number of pencils, while their lines grow in step: the first where it is the noise
# of small features, and the second where it comes from long edges, whose spectrum is steep.
NOISE_ORDER, EDGE_ORDER = 1.65, 2.0
# A spectrum is steep if its power from n/6 to n/3 is this many times that above.
STEEP = 3.0
# The lines of a pencil that meet the mask, over the number of pencils. Dense lines cross each hole several times,
# which measures its area much better than chance would.
LINES_PER_PENCIL = 4.0
# These bound a pencil's memory, at 56 bytes a crossing.
MOST_LINES, MOST_CROSSINGS = 1 << 21, 1 << 21
PENCILS_PER_TASK = 16
# Rough costs in microseconds, as in `rr`: of a pencil, of a segment in it, of a line, and of a crossing.
PENCIL_COST, SEGMENT_COST, EMPTY_LINE_COST, LINE_COST, LINE_CROSSING_COST = 100.0, 0.012, 0.003, 0.2, 0.2
PENCIL_ROUNDING = 1e-13  # of a pencil's sums, as a share of them


class Sample(NamedTuple):
    """By row and column."""

    values: Floats
    errors: Floats
    orders: Floats  # the power of the number of pencils as which each error is expected to fall


class LineSampler:
    """A mask's edges, ready for pencils."""

    def __init__(self, pairing: Pairing, arcs: ArcTree) -> None:
        self.pairing, self.segments = pairing, Segments.of(arcs.rows)
        self.centre = _best_centre(arcs)
        self.span = _span(self.segments, self.centre)
        # By Crofton's formula, the crossings of a curve add up over dG to twice its length.
        self.crossings_per_line = lengths(arcs.rows).sum() / (math.pi * self.span)
        self.share_met = min(self.crossings_per_line / 2, 1.0)  # an upper bound, until a sample measures it
        self._strips = Strips(pairing, arcs.rows, self.centre)
        self._weights_at = _weights_by_part(pairing.parts)

    def cost(self, pencils: int) -> float:
        per_line = EMPTY_LINE_COST + LINE_COST * self.share_met + LINE_CROSSING_COST * self.crossings_per_line
        return pencils * (PENCIL_COST + SEGMENT_COST * len(self.segments.balls) + per_line * self._lines(pencils))

    def sample(self, pencils: int, low: Floats | None, high: Floats) -> Sample:
        """Estimate RR at the separations `high`, or the pairs in the bins from `low` to `high`."""
        pencils = _next_prime(pencils)  # a mask with some symmetry then has none in common with the sample
        theta, places = np.unique(high if low is None else np.append(low, high), return_inverse=True)
        values, controls = self._trace(pencils, theta, binned=low is not None)
        values = (
            values[..., places] if low is None else values[..., places[len(low) :]] - values[..., places[: len(low)]]
        )
        first, second = self.pairing.sides(self.pairing.weighted_areas)
        found = [_mean_and_error(values[:, row], controls[:, row] - area) for row, area in enumerate(first + second)]
        (means, errors, orders), strip_errors = (
            np.moveaxis(np.array(found), 1, 0),
            self._error_from_thin_strips(pencils, low, high),
        )
        return Sample(means, np.hypot(errors, strip_errors), np.where(strip_errors > errors, EDGE_ORDER, orders))

    def _error_from_thin_strips(self, pencils: int, low: Floats | None, high: Floats) -> Floats:
        """Estimate the pairs along thin strips that the lines could all have missed.

        A strip of width w and length L gives RR 2 L w^2 / theta, all within w / theta of its own direction. Pencils h
        apart can miss theta h^2 / 4 of that for each length of edge, and two such directions are allowed for. A lone
        strip can also fall between the lines of the few pencils that run along it.
        """
        length, turn, spacing = np.minimum(high, math.pi / 2), math.pi / pencils, 2 * self.span / self._lines(pencils)
        aligned = self._strips.aligned_length(pencils, length.max() * turn + spacing)
        between_pencils = length * np.maximum(length, aligned / 2) * turn**2
        between_lines = 2 * min(aligned, 4 * math.asin(self.span)) * turn * spacing
        at_separation = self.pairing.largest_product * (between_pencils + between_lines)
        return at_separation if low is None else at_separation * length * (high - low)

    def _lines(self, pencils: int) -> int:
        wanted = LINES_PER_PENCIL * pencils / self.share_met
        return math.ceil(max(min(wanted, MOST_LINES, MOST_CROSSINGS / self.crossings_per_line), pencils))

    def _trace(self, pencils: int, theta: Floats, binned: bool) -> tuple[Floats, Floats]:
        """Return each pencil's estimates: of RR or its integral, by row and angle, and of the rows' two areas' sum."""
        rng, lines = np.random.default_rng([SEED, pencils]), self._lines(pencils)
        phi, shifts = (np.arange(pencils)[:, None] + rng.random()) * math.pi / pencils, rng.random(pencils)
        east = tangents(self.centre[None])
        poles = np.cos(phi) * east + np.sin(phi) * np.cross(self.centre, east)
        across, starting_weights = np.cross(self.centre, poles), self._weights_at(-poles)
        radii, parts = Radii.of(theta[theta > 0]), len(self.pairing.parts)
        room = int(2 * self.crossings_per_line * lines) + 4 * lines

        def run(task: slice, factor: int) -> list[tuple[Floats, Floats, int]]:
            space, found = PencilBuffers.with_room(factor * room, lines), []
            for k in range(task.start, task.stop):
                sums = PencilSums(np.zeros((2, parts, radii.size, MOMENTS)), np.zeros((2, parts + 1)))
                pencil = Pencil(tuple(self.centre), tuple(across[k]), tuple(poles[k]), self.span, lines, shifts[k])
                met = trace_pencil(self.segments, pencil, starting_weights[k], radii, space, sums)
                found.append((*self._estimates(sums, starting_weights[k], self.span / lines, theta, binned), met))
            return found

        def run_with_room(task: slice) -> list[tuple[Floats, Floats, int]]:
            return retry_with_larger_buffers(lambda factor: run(task, factor))

        tasks = ordered_map(run_with_room, chunks(pencils, PENCILS_PER_TASK), self.pairing.threads)
        values, controls, met = zip(*(found for task in tasks for found in task), strict=True)
        self.share_met = max(sum(met), 1) / (pencils * lines)
        return np.array(values), np.array(controls)

    def _estimates(
        self, sums: PencilSums, starting_weights: Floats, share: float, theta: Floats, binned: bool
    ) -> tuple[Floats, Floats]:
        """Turn a pencil's sums into estimates. Each line stands for `share` of all great circles, of measure 2 pi."""
        weights = math.tau * starting_weights + share * sums.integrals[OF_WEIGHT]
        squares = math.tau * starting_weights**2 + share * sums.integrals[OF_SQUARE]
        at_zero = self.pairing.product_rows(squares[-1], squares[:-1])[:, None]
        moments = np.zeros((len(at_zero), len(theta), MOMENTS))
        moments[:, theta > 0] = share * np.cumsum(self.pairing.rows(sums.moments), axis=1)
        count, distance, less_sine = np.moveaxis(moments, -1, 0)
        values = at_zero - (theta * count - distance)  # the mean of C(theta) over all lines
        if binned:
            values = values * 2 * np.sin(theta / 2) ** 2 - (less_sine - count * _less_sine(theta))
        first, second = self.pairing.sides(weights[:-1])
        return 2 * math.tau * values, 2 * (first + second)  # 4 pi of sky for each 2 pi of line


def _mean_and_error(samples: Floats, area_errors: Floats) -> Sample:
    """Average the pencils' estimates, with their errors in the mask's known area as a control variate."""
    count = len(area_errors)
    spectra, control = (np.fft.rfft(series, axis=0) / count for series in (samples, area_errors[:, None]))
    middle, top = slice(count // 6, count // 3), slice(count // 3, None)
    power, area_error, means = np.sum(np.abs(control[top]) ** 2), area_errors.mean(), samples.mean(axis=0)
    leverage = 0.0  # the share by which the slopes' own error adds to the variance
    # An error in the area that is far beyond its noise comes of rounding, and is of no use as a control.
    if 0 < area_error**2 <= STANDARD_DEVIATIONS**2 * power / len(control[top]):
        slopes = (control.conj() * spectra)[top].real.sum(axis=0) / power
        means, spectra, leverage = means - slopes * area_error, spectra - slopes * control, area_error**2 / (2 * power)
    powers = np.abs(spectra) ** 2
    variance = powers[top].sum(axis=0) / (len(powers[top]) - 0.5)  # a slope takes one of two real degrees of freedom
    errors = STANDARD_DEVIATIONS * np.sqrt(variance * (1 + leverage)) + PENCIL_ROUNDING * np.abs(means)
    return Sample(means, errors, np.where(powers[middle].mean(axis=0) > STEEP * variance, EDGE_ORDER, NOISE_ORDER))


def _best_centre(arcs: ArcTree) -> Floats:
    """Choose the axis about which the poles turn, so that their path avoids the edges."""
    points, rng = points_along(arcs.rows, 1024), np.random.default_rng(SEED)
    principal = np.linalg.eigh(np.einsum("ij,ik->jk", points, points))[1][:, -1]
    # A slight tilt keeps the poles off the meridians and parallels that masks are drawn with.
    tilt = 1e-3 * np.linalg.norm(np.cross(points, principal), axis=1).max() * rng.normal(size=3)
    candidates = np.vstack([principal + tilt, rng.normal(size=(64, 3))])
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    heights = np.abs(np.einsum("ik,jk->ij", candidates, points))
    return np.array(candidates[np.argmin((1 / (heights + math.pi / FEWEST_PENCILS)).sum(axis=1))])


def _span(segments: Segments, centre: Floats) -> float:
    """Return the sine of the greatest angle between an edge and the nearer of `centre` and its antipode."""
    sines = np.linalg.norm(np.cross(segments.balls[:, :3], centre), axis=1), segments.balls[:, BALL_SINE]
    return math.sin(min(np.arcsin(np.minimum(sines, 1.0)).sum(axis=0).max() * (1 + 1e-9), math.pi / 2))


def _weights_by_part(parts: list[Polygons]) -> Callable[[Floats], Floats]:
    """Return a function that gives the weight of each part at points, and in a last column their sum."""
    polygons = Polygons.concatenate(parts)
    index, part_of = PolygonIndex(polygons), np.repeat(np.arange(len(parts)), [len(part) for part in parts])

    def weights_at(points: Floats) -> Floats:
        offsets, rows = index.all(points)
        weights = np.zeros((len(points), len(parts) + 1))
        np.add.at(weights, (np.repeat(np.arange(len(points)), np.diff(offsets)), part_of[rows]), polygons.weights[rows])
        weights[:, -1] = weights.sum(axis=1)
        return weights

    return weights_at


@kernel
def _less_sine(angles: Floats) -> Floats:
    lags = np.empty(len(angles))
    for k in range(len(angles)):
        lags[k] = angle_less_sine(angles[k], math.sin(angles[k]))
    return lags


def _next_prime(number: int) -> int:
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
