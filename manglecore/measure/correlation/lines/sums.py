"""The pairs of points along one great circle, from the places s where it crosses edges and the jumps J there.

Along the line the weight is a step function, so its autocorrelation, C(x) = integral of w(s) w(s + x) ds, is exactly

    C(x) = C(0) - sum of J_i J_j (x - d)    over the pairs of crossings whose distance d = s_j - s_i is from 0 to x,

where a crossing paired with itself counts half. C and its integral against sin(x) thus need three *moments* of those
pairs: the sums of J_i J_j times 1, d and d - sin d. Near pairs are added one by one. For the rest, running sums give
all the partners of a crossing at once, so that a radius costs the same however many pairs it holds.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner
from manglecore.measure.correlation.pairing import FIRST_MEMBER, SECOND_MEMBER
from manglecore.measure.correlation.rr_arc import SERIES_BELOW, angle_less_sine
from manglecore.measure.trigonometry import sincos_degrees

MOMENTS = 3
# Columns of `Line.terms`: sin s, 1 - cos s and s - sin s. Unlike sin and cos, they keep their digits at small s.
SINE, VERSINE, ANGLE_LESS_SINE = range(3)
# Pairs are added one by one up to about this many partners for each crossing, plus a share of the number of radii.
NEAR_PARTNERS, NEAR_PARTNERS_PER_RADIUS = 2, 0.2
# Running sums are rounded by 1e-16 s^3 and pairs count as theta^2, so below this share of s pairs are added singly.
SMALLEST_SWEPT = 1e-4


class Line(NamedTuple):
    """A circle's crossings in order of s, then the first ones again at s + 2 pi as far as needed, then s = inf."""

    places: Floats
    jumps: Floats
    parts: Ints
    terms: Floats
    running: Floats  # row i: the sums, over the crossings before i, of J, J s, and J times each of `terms`
    ends: Ints  # for this radius and the one before: the first crossing out of each one's reach
    starts: Ints  # likewise: the first crossing that reaches each

    @classmethod
    def with_room(cls, size: int) -> "Line":
        columns = np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty((size, 3)), np.empty((size, 5))
        return cls(*columns, np.empty((2, size), np.int64), np.empty((2, size), np.int64))


class Radii(NamedTuple):
    padded: Floats  # ascending and above 0, then inf up to a power of 2
    size: int

    @classmethod
    def of(cls, theta: Floats) -> "Radii":
        return cls(np.append(theta, np.full(2 ** len(theta).bit_length() - len(theta), np.inf)), len(theta))


@inner
def add_line(line: Line, count: int, radii: Radii, spare: Line, moments: Floats) -> None:
    """Add the pairs of `count` crossings to `moments[member, part, k]`, for the first radius k that holds them."""
    total = _add_next_lap(line, count, radii.padded[radii.size - 1])
    first_swept = _radii_up_to(radii, _near_reach(line, count, radii))
    _add_near_pairs(line, count, radii, first_swept, moments)
    if first_swept == radii.size:
        return
    for i in range(total):
        sine, cosine = sincos_degrees(line.places[i] * (90.0 / math.pi))  # of half the angle
        line.terms[i, SINE], line.terms[i, VERSINE] = 2.0 * sine * cosine, 2.0 * sine * sine
        line.terms[i, ANGLE_LESS_SINE] = angle_less_sine(line.places[i], 2.0 * sine * cosine)
    mixed = False
    for i in range(1, count):
        mixed |= line.parts[i] != line.parts[0]
    _sweep(line, count, total, radii, first_swept, 1.0, moments[FIRST_MEMBER], moments[SECOND_MEMBER], mixed)
    if mixed:
        _subtract_pairs_within_parts(line, count, total, radii, first_swept, spare, moments[SECOND_MEMBER])


@inner
def _add_next_lap(line: Line, count: int, reach: float) -> int:
    total = count
    while total < 2 * count and line.places[total - count] + math.tau - line.places[count - 1] < reach:
        line.places[total] = line.places[total - count] + math.tau
        line.jumps[total], line.parts[total] = line.jumps[total - count], line.parts[total - count]
        total += 1
    line.places[total] = math.inf
    return total


@inner
def _near_reach(line: Line, count: int, radii: Radii) -> float:
    """Return the distance up to which pairs are added singly. It affects only the speed and the rounding."""
    partners = NEAR_PARTNERS + int(NEAR_PARTNERS_PER_RADIUS * radii.size)
    if count <= 4 * partners:
        return math.inf
    s, early, late = line.places, count // 4, count // 2
    dense = 0.5 * min(s[early + 2 * partners] - s[early], s[late + 2 * partners] - s[late])
    return max(dense, SMALLEST_SWEPT * max(-s[0], s[count - 1]))


@inner
def _radii_up_to(radii: Radii, distance: float) -> int:
    """Count the radii that are no larger than a distance, by bisection without branches."""
    found, step = 0, len(radii.padded) >> 1
    while step:
        found += step * (radii.padded[found + step - 1] <= distance)
        step >>= 1
    return min(found, radii.size)


@inner
def _add_near_pairs(line: Line, count: int, radii: Radii, near_radii: int, moments: Floats) -> None:
    reach = radii.padded[near_radii - 1] if near_radii else 0.0
    for i in range(count):
        place, jump, part = line.places[i], line.jumps[i], line.parts[i]
        moments[FIRST_MEMBER, part, 0, 0] += 0.5 * jump * jump
        j = i + 1
        while line.places[j] - place < reach:
            d, product = line.places[j] - place, jump * line.jumps[j]
            k, less_sine = _radii_up_to(radii, d), angle_less_sine(d, math.sin(d) if d >= SERIES_BELOW else 0.0)
            _add_moments(moments[FIRST_MEMBER], part, k, product, (1.0, d, less_sine))
            if line.parts[j] != part:
                _add_moments(moments[SECOND_MEMBER], line.parts[j], k, product, (1.0, d, less_sine))
            j += 1


@inner
def _add_moments(moments: Floats, part: int, k: int, factor: float, values: tuple[float, float, float]) -> None:
    moments[part, k, 0] += factor * values[0]
    moments[part, k, 1] += factor * values[1]
    moments[part, k, 2] += factor * values[2]


@inner
def _sweep(
    line: Line,
    count: int,
    total: int,
    radii: Radii,
    first: int,
    sign: float,
    by_first: Floats,
    by_second: Floats,
    both: bool,
) -> None:
    """Add the pairs of the radii from `first` on, by their first crossing's part and, if `both`, their second's."""
    _fill_running_sums(line, total)
    _find_partners(line, count, total, radii.padded[first - 1] if first else 0.0, (first - 1) & 1)
    for k in range(first, radii.size):
        now, before = k & 1, (k - 1) & 1
        _find_partners(line, count, total, radii.padded[k], now)
        _add_runs(line, line.ends[before, :count], line.ends[now], (sign, sign), k, by_first)
        if both:  # these runs go backwards, which negates their sums; the odd moments are negated again, as d < 0
            _add_runs(line, line.starts[before, :total], line.starts[now], (-1.0, 1.0), k, by_second)


@inner
def _fill_running_sums(line: Line, total: int) -> None:
    one = place = sine = versine = less_sine = 0.0
    for i in range(total + 1):
        row = line.running[i]
        row[0], row[1], row[2 + SINE], row[2 + VERSINE], row[2 + ANGLE_LESS_SINE] = one, place, sine, versine, less_sine
        if i < total:
            jump = line.jumps[i]
            one, place, sine = one + jump, place + jump * line.places[i], sine + jump * line.terms[i, SINE]
            versine, less_sine = (
                versine + jump * line.terms[i, VERSINE],
                less_sine + jump * line.terms[i, ANGLE_LESS_SINE],
            )


@inner
def _find_partners(line: Line, count: int, total: int, reach: float, row: int) -> None:
    """Fill one row of `ends` and `starts`, moving two pointers without a branch that depends on the places."""
    places, ends, starts = line.places, line.ends[row], line.starts[row]
    if reach == 0.0:
        for j in range(total):
            ends[j], starts[j] = j + 1, min(j, count)
        return
    first = last = np.uint64(0)  # unsigned, so that numba does not test for indices from the end
    while first < np.uint64(count):
        ends[first], starts[last] = last, first
        within = np.uint64(places[last] - places[first] < reach)
        first, last = first + np.uint64(1) - within, last + within
    for rest in range(np.int64(last), total):
        starts[rest] = count


@inner
def _add_runs(line: Line, starts: Ints, stops: Ints, signs: tuple[float, float], k: int, moments: Floats) -> None:
    """Add the pairs of each crossing i with those from `starts[i]` up to `stops[i]`, for d = s_j - s_i."""
    running, terms, part = line.running, line.terms, line.parts[0]
    count = distance = less_sine = 0.0
    for i in range(len(starts)):
        if line.parts[i] != part:
            _add_moments(moments, part, k, 1.0, (signs[0] * count, signs[1] * distance, signs[1] * less_sine))
            part, count, distance, less_sine = line.parts[i], 0.0, 0.0, 0.0
        low, high, jump = np.uint64(starts[i]), np.uint64(stops[i]), line.jumps[i]
        ones, places = running[high, 0] - running[low, 0], running[high, 1] - running[low, 1]
        sines, versines = (
            running[high, 2 + SINE] - running[low, 2 + SINE],
            running[high, 2 + VERSINE] - running[low, 2 + VERSINE],
        )
        less_sines = running[high, 2 + ANGLE_LESS_SINE] - running[low, 2 + ANGLE_LESS_SINE]
        count += jump * ones
        distance += jump * (places - line.places[i] * ones)
        less_sine += jump * (
            less_sines - terms[i, ANGLE_LESS_SINE] * ones + terms[i, VERSINE] * sines - terms[i, SINE] * versines
        )
    _add_moments(moments, part, k, 1.0, (signs[0] * count, signs[1] * distance, signs[1] * less_sine))


@inner
def _subtract_pairs_within_parts(
    line: Line, count: int, total: int, radii: Radii, first: int, own: Line, moments: Floats
) -> None:
    """Take out of `moments` the pairs that have both members in one part. This uses up `line.parts`."""
    for opening in range(count):
        part = line.parts[opening]
        if part < 0:
            continue
        own_count = own_total = 0
        for i in range(opening, total):
            if line.parts[i] == part:
                own.places[own_total], own.jumps[own_total], own.parts[own_total] = line.places[i], line.jumps[i], part
                for column in range(3):
                    own.terms[own_total, column] = line.terms[i, column]
                own_count, own_total, line.parts[i] = own_count + (i < count), own_total + 1, -1
        own.places[own_total] = math.inf
        # Radii beyond the first that holds all of this part's pairs add nothing.
        needed = min(_radii_up_to(radii, own.places[own_total - 1] - own.places[0]) + 1, radii.size)
        if needed > first:
            _sweep(own, own_count, own_total, Radii(radii.padded, needed), first, -1.0, moments, moments, False)
