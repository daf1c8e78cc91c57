"""<RR> by the double integral over edges (Hamilton & Tegmark 2004, section 5.3).

For two points on edges, r apart, the paper's kernel is G = Ls - Lc, or 0 where r > theta, with

    Ls = ln(sin(theta/2) / sin(r/2)),    Lc = ln(cos(theta/2) / cos(r/2)).

Its integral over sin(theta) dtheta, which counts the pairs closer than theta, is (1 - cos theta) Ls + (1 + cos theta)
Lc. So both need the same two integrals, which travel here as the real and imaginary parts of one number.

Along one arc of each pair the integral is elementary (`rr_arc`), and that disposes of the logarithm at r = 0 and the
kink at r = theta. What is left along the other arc is smooth but for known places, where the circle of radius theta
touches the first arc or passes one of its ends. Between those, Gauss-Legendre rules are raised until two agree.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Complexes, Floats
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.boundary.neighbours import touching
from manglecore.geometry.vectors import (
    Vector,
    add,
    combine,
    distance_squared,
    dot,
    put_vector,
    scale,
    separation,
    subtract,
    vector_at,
)
from manglecore.measure.correlation.edge_tree import (
    BALL_CENTRE,
    BALL_RADIUS,
    PART,
    ArcTree,
    CircleView,
    Half,
    OrientedArc,
    arc_at,
    count_below,
    half,
    minus,
    plus,
    sine,
    turn_at,
    view_from,
    whole,
)
from manglecore.measure.correlation.pairing import FIRST_MEMBER, SECOND_MEMBER, Pairing
from manglecore.measure.correlation.rr_arc import along_arc

MOST_NODES = 16
# Doubling the nodes cuts the error by this factor where the integrand is x^(3/2), as at a tangent. A larger fall is
# taken for a chance agreement of two rules, which in a regular mask happens to many pairs at once.
DOUBLING_GAIN = 32.0
# Halving more often than this reaches the rounding of positions along an arc.
MOST_HALVINGS = 40
# A pair that needs more stretches is limited by rounding, so its estimate is kept as it is, with its error.
MOST_STRETCHES = 1000
# Two rules that agree this well, beside the length of the stretch and the size of the circles, differ by rounding.
QUADRATURE_ROUNDING = 4e-15
# Breaks closer than this share of an arc are one break.
SAME_BREAK = 1e-13
# Three radii about the axis, and one radius and the nearest place for each end: see `_breaks`.
MOST_BREAKS = 2 + 3 * 2 + 2 * 3
# Plain quadrature is tried for arcs that are three times their size apart, which gives this `_error_ratio`, and up to
# this separation in radians, beyond which cos(r/2) cannot be found accurately from sin(r/2).
DISTANT_RATIO, DISTANT_LIMIT = 0.1, 3.1
ARCS_PER_CHUNK = 64

# The sums kept for each radius. Pairs that lie wholly within a radius count at all larger ones too.
SUMS = 7
CROSSING, CROSSING_ERROR, CROSSING_SQUARES, WITHIN, WITHIN_ERROR, WITHIN_SQUARES, WITHIN_CHORDS = range(SUMS)


class _Radii(NamedTuple):
    """Ascending radii, and what is asked at each."""

    theta: Floats
    logs: Complexes  # ln sin(theta/2) + i ln cos(theta/2)
    coefficients: Complexes  # of Ls, plus i times that of Lc
    tolerances: Floats  # for a pair of arcs that the radius crosses
    inner_tolerances: Floats  # for a pair within the radius


class _Quadrature(NamedTuple):
    rules: Floats  # see `_rules`
    fewest_nodes: int


def edge_integrals(
    pairing: Pairing, arcs: ArcTree, theta: Floats, coefficients: Complexes, tolerances: Floats, fewest_nodes: int
) -> tuple[Floats, Floats]:
    """Return the double integrals of a Ls + b Lc, for `coefficients` a + i b, and their errors, by row and radius.

    Each stretch of each pair of arcs is integrated to within `tolerances`. The error adds the differences between
    the last two rules both with their signs and in quadrature. It is thus that of the coarser rule, except for
    arcs that are far apart (`_error_ratio`).
    """
    sines, cosines = np.sin(theta / 2), np.cos(theta / 2)
    logs = np.log(sines) + 1j * np.where(sines < cosines, np.log1p(-np.minimum(sines**2, 0.5)) / 2, np.log(cosines))
    # A pair within one radius must be good enough for every larger one, with the coefficients of the largest.
    inner_tolerances = np.minimum.accumulate((tolerances / coefficients.real)[::-1])[::-1] * coefficients[-1].real
    radii, quadrature = (
        _Radii(theta, logs, coefficients, tolerances, inner_tolerances),
        _Quadrature(_rules(), fewest_nodes),
    )
    shape = 2, len(pairing.parts), len(theta), SUMS

    def run(chunk: slice) -> Any:
        by_part = np.zeros(shape, dtype=np.complex128)
        _sum_over_pairs(arcs, (chunk.start, chunk.stop), radii, quadrature, pairing.across_parts_only, by_part)
        return by_part

    done = ordered_map(run, chunks(len(arcs.rows), ARCS_PER_CHUNK), pairing.threads)
    sums = np.moveaxis(pairing.rows(sum(done, np.zeros(shape, dtype=np.complex128))), -1, 0)
    sums[WITHIN:] = np.cumsum(sums[WITHIN:], axis=-1)
    values = sums[CROSSING] + sums[WITHIN] + sums[WITHIN_CHORDS].real * logs
    signed_errors = (coefficients.conj() * (sums[CROSSING_ERROR] + sums[WITHIN_ERROR])).real
    squares = coefficients.real**2 * sums[WITHIN_SQUARES].real + coefficients.imag**2 * sums[WITHIN_SQUARES].imag
    return (coefficients.conj() * values).real, np.abs(signed_errors) + np.sqrt(
        np.abs(sums[CROSSING_SQUARES].real + squares)
    )


def pair_counts(arcs: ArcTree, theta: Floats) -> tuple[Floats, Floats]:
    """Estimate, from a regular sample, how many pairs of arcs each radius crosses, and how many it reaches."""
    count = len(arcs.rows)
    few, many = arcs.rows[:: count // 200 + 1], arcs.rows[:: count // 2000 + 1]
    gaps = np.arccos(np.clip(np.einsum("ik,jk->ij", few[:, BALL_CENTRE], many[:, BALL_CENTRE]), -1, 1))
    slack = few[:, BALL_RADIUS, None] + many[:, BALL_RADIUS]
    # An arc is drawn with itself far too often, and with its neighbours too seldom: count those apart.
    others = gaps > 1e-7
    pairs_per_sample = count**2 / 2 / max(gaps.size, 1)
    reached = np.searchsorted(np.sort((gaps - slack)[others]), theta) * pairs_per_sample
    within = np.searchsorted(np.sort((gaps + slack)[others]), theta) * pairs_per_sample
    neighbours = 2 * (count - np.searchsorted(np.sort(4 * arcs.rows[:, BALL_RADIUS]), theta))
    return reached - within + neighbours, reached + 2 * count


def _rules() -> Floats:
    """Return nodes on (0, 1) and weights. The rule of n nodes, a power of 2, is in rows n to 2n - 1.

    The first table is Gauss-Legendre's. The second is evenly spaced, which is better around a whole circle.
    """
    rules = np.zeros((2, 2 * MOST_NODES, 2))
    for n in 2 ** np.arange(MOST_NODES.bit_length()):
        nodes, weights = np.polynomial.legendre.leggauss(n)
        rules[0, n : 2 * n] = np.column_stack([nodes + 1, weights]) / 2
        rules[1, n : 2 * n] = np.column_stack([np.arange(n) + 0.5, np.ones(n)]) / n
    return rules


@kernel
def _sum_over_pairs(
    arcs: ArcTree, span: tuple[int, int], radii: _Radii, quadrature: _Quadrature, across_only: bool, by_part: Complexes
) -> None:
    """Integrate each pair of an arc in the span and an arc no larger. The closed form is used along the larger."""
    (rows, balls), (theta, logs, coefficients, tolerances, inner_tolerances), rules = arcs, radii, quadrature.rules
    breaks, ends = np.empty(MOST_BREAKS), np.empty(MOST_HALVINGS + 1)
    samples, partners = np.empty((2, 2 * MOST_NODES, 3)), np.empty(len(rows), np.int64)
    for i in range(span[0], span[1]):
        b, part_b = arc_at(rows, i), int(rows[i, PART])
        for row in range(2, 2 * MOST_NODES):
            offset, step = _node(b, 0.0, b.angle, rules[int(b.angle >= math.tau)], row)
            put_vector(samples[0], row, offset)
            put_vector(samples[1], row, step)
        (x, y, z), reach = b.ball_centre, min(theta[-1] + b.ball_radius, math.pi)
        for j in partners[: touching(balls, (x, y, z, 2.0 * math.sin(0.5 * reach)), partners, 0)]:
            a, part_a = arc_at(rows, j), int(rows[j, PART])
            no_larger = a.ball_radius < b.ball_radius or (a.ball_radius == b.ball_radius and j <= i)
            if no_larger and not (across_only and part_a == part_b):
                nearest, farthest = _distances(a, b)
                factor = (1.0 if i == j else 2.0) * a.jump * b.jump
                last = count_below(theta, farthest)
                for k in range(count_below(theta, nearest), min(last + 1, len(theta))):
                    coefficient, tolerance = (
                        (coefficients[k], tolerances[k]) if k < last else (coefficients[-1], inner_tolerances[k])
                    )
                    tolerance /= abs(factor)
                    chords, ratio, done = 0.0, 1.0, False
                    if k == last:
                        chords, ratio = dot(_chord(a), _chord(b)), _error_ratio(a, nearest, farthest)
                        value, error, done = _distant_pair(
                            a, b, nearest, farthest, coefficient, tolerance, rules, samples
                        )
                    if not done:
                        r = half(theta[k])
                        count = _breaks(a, b, r, k < last, nearest <= 0.0, breaks)
                        value, error = _pair(a, b, r, coefficient, tolerance / ratio, quadrature, breaks[:count], ends)
                        value, error = value - chords * logs[k], ratio * error
                    found = factor * value, factor * error, factor * chords
                    _add_pair(by_part[FIRST_MEMBER, part_b, k], k < last, coefficient, found)
                    if part_a != part_b:
                        _add_pair(by_part[SECOND_MEMBER, part_a, k], k < last, coefficient, found)


@inner
def _add_pair(sums: Complexes, crossing: bool, coefficient: complex, found: tuple[complex, complex, float]) -> None:
    value, error, chords = found
    if crossing:
        sums[CROSSING] += value
        sums[CROSSING_ERROR] += error
        sums[CROSSING_SQUARES] += _combined(coefficient, error) ** 2
    else:
        sums[WITHIN] += value
        sums[WITHIN_CHORDS] += chords
        sums[WITHIN_ERROR] += error
        sums[WITHIN_SQUARES] += complex(error.real**2, error.imag**2)


@inner
def _combined(coefficient: complex, value: complex) -> float:
    return coefficient.real * value.real + coefficient.imag * value.imag


@inner
def _distances(a: OrientedArc, b: OrientedArc) -> tuple[float, float]:
    """Bound the distances between the points of two arcs."""
    gap, to_axis, radius = separation(a.ball_centre, b.ball_centre), separation(a.ball_centre, b.axis), whole(b.radius)
    nearest = max(gap - b.ball_radius, abs(to_axis - radius)) - a.ball_radius
    return nearest, min(gap + b.ball_radius, to_axis + radius) + a.ball_radius


@inner
def _error_ratio(a: OrientedArc, nearest: float, farthest: float) -> float:
    """Bound the ratio of a rule's error to that of the rule before, for a pair that theta does not cross.

    The integrand is then singular only at r = 0 and pi, and two more nodes ratio the fourth power of the arc's size
    over its distance from there, or of its bend. To be safe, the square is returned.
    """
    clearance = min(nearest, math.pi - farthest)
    if clearance <= 0.0:
        return 1.0
    return min(max(a.ball_radius / clearance, 0.5 * a.angle if a.angle < math.tau else 0.0), 1.0) ** 2


@inner
def _offset(arc: OrientedArc, cosine: float, sine_: float) -> Vector:
    """Return a point of the arc's circle less the axis, which keeps its digits however small the circle is."""
    return combine(-2.0 * arc.radius[0] ** 2, arc.axis, sine(arc.radius), combine(cosine, arc.u, sine_, arc.v))


@inner
def _chord(arc: OrientedArc) -> Vector:
    """Return the arc's end less its start."""
    turn = half(arc.angle)
    return scale(sine(arc.radius), combine(-2.0 * turn[0] ** 2, arc.u, sine(turn), arc.v))


@inner
def _breaks(a: OrientedArc, b: OrientedArc, r: Half, crossing: bool, may_touch: bool, breaks: Floats) -> int:
    """List in order the turns along `a` between which the integral along `b` is smooth. Return their number."""
    breaks[0], breaks[1], count = 0.0, a.angle, 2
    if not (crossing or may_touch):
        return count
    to_axis = subtract(b.axis, a.axis)
    view = view_from(a, to_axis)
    if crossing:
        count = _insert_crossings(view, minus(b.radius, r), breaks, count)
        count = _insert_crossings(view, plus(b.radius, r), breaks, count)
    if may_touch:
        count = _insert_crossings(view, b.radius, breaks, count)
    if b.angle < math.tau:
        for turn in (0.0, b.angle):
            view = view_from(a, add(to_axis, _offset(b, math.cos(turn), math.sin(turn))))
            if crossing:
                count = _insert_crossings(view, r, breaks, count)
            if may_touch:
                count = _insert(-view.start, breaks, count)
    return count


@inner
def _insert_crossings(view: CircleView, r: Half, breaks: Floats, count: int) -> int:
    """Insert the turns at which an arc is r from a point. A radius beyond 0 or pi is folded back."""
    psi = turn_at(view, (abs(r[0]), abs(r[1])))
    if psi[0] == 0.0 or psi[1] == 0.0:
        return count
    turn = whole(psi)
    return _insert(turn - view.start, breaks, _insert(-turn - view.start, breaks, count))


@inner
def _insert(turn: float, breaks: Floats, count: int) -> int:
    turn, end = turn % math.tau, breaks[count - 1]
    if not SAME_BREAK * end < turn < (1.0 - SAME_BREAK) * end:
        return count
    place = count
    while breaks[place - 1] > turn:
        breaks[place] = breaks[place - 1]
        place -= 1
    breaks[place] = turn
    return count + 1


@inner
def _pair(
    a: OrientedArc,
    b: OrientedArc,
    r: Half,
    coefficient: complex,
    tolerance: float,
    quadrature: _Quadrature,
    breaks: Floats,
    ends: Floats,
) -> tuple[complex, complex]:
    """Integrate over two arcs. Return the result, and by how much it differs from that of the coarser rules."""
    (rules, fewest_nodes), total, error, tried = quadrature, 0j, 0j, 0
    noise = QUADRATURE_ROUNDING * sine(a.radius) * max(sine(a.radius), sine(b.radius)) * coefficient.real
    for stretch in range(len(breaks) - 1):
        low, depth, nodes = breaks[stretch], 0, fewest_nodes
        ends[0] = breaks[stretch + 1]
        while depth >= 0:
            width = ends[depth] - low
            table = rules[1 if width >= math.tau else 0]
            if width >= math.tau:
                nodes = max(nodes, 4)
            fine = _rule(a, b, r, low, width, table, nodes)
            coarse, agreed = fine, fine == 0j and depth == 0  # the whole stretch is out of reach
            change = abs(_combined(coefficient, fine)) / DOUBLING_GAIN if nodes == 2 else 0.0
            while not agreed and nodes < MOST_NODES:
                nodes *= 2
                coarse, fine = fine, _rule(a, b, r, low, width, table, nodes)
                expected, change = change / DOUBLING_GAIN, abs(_combined(coefficient, fine - coarse))
                agreed = max(change, expected) <= max(tolerance, noise * width)
            nodes, tried = MOST_NODES // 2, tried + 1
            if agreed or depth == MOST_HALVINGS or tried > MOST_STRETCHES:
                total, error = total + fine, error + (fine - coarse)
                low, depth = ends[depth], depth - 1
            else:
                depth += 1
                ends[depth] = low + 0.5 * width
    return total, error


@inner
def _node(arc: OrientedArc, low: float, width: float, table: Floats, row: int) -> tuple[Vector, Vector]:
    """Return a node's offset from the arc's axis, and the step dn that it stands for."""
    turn = low + width * table[row, 0]
    cosine, sine_ = math.cos(turn), math.sin(turn)
    length = table[row, 1] * width * sine(arc.radius)
    return _offset(arc, cosine, sine_), combine(-length * sine_, arc.u, length * cosine, arc.v)


@inner
def _rule(a: OrientedArc, b: OrientedArc, r: Half, low: float, width: float, table: Floats, nodes: int) -> complex:
    total = 0j
    for row in range(nodes, 2 * nodes):
        offset, step = _node(a, low, width, table, row)
        total += along_arc(b, add(subtract(a.axis, b.axis), offset), step, r)
    return total


@inner
def _distant_pair(
    a: OrientedArc,
    b: OrientedArc,
    nearest: float,
    farthest: float,
    coefficient: complex,
    tolerance: float,
    rules: Floats,
    samples: Floats,
) -> tuple[complex, complex, bool]:
    """Try plain quadrature along both arcs, which is quicker for short ones far apart. `samples` are the nodes of `b`.

    Return the integral less the terms in theta alone, its error, and whether that is good enough.
    """
    ratio = max(_error_ratio(a, nearest, farthest), _error_ratio(b, nearest, farthest))
    fine = 0j
    if ratio > DISTANT_RATIO or farthest > DISTANT_LIMIT:
        return fine, fine, False
    closed = a.angle >= math.tau
    for nodes in (2, 4, 8):
        coarse, fine = fine, 0j
        across = min(2 * nodes, MOST_NODES) if b.angle >= math.tau else nodes  # even nodes are of half the order
        along = min(2 * nodes, MOST_NODES) if closed else nodes
        for row in range(along, 2 * along):
            offset, step = _node(a, 0.0, a.angle, rules[int(closed)], row)
            offset = add(subtract(a.axis, b.axis), offset)
            for other in range(across, 2 * across):
                haversine = 0.25 * distance_squared(offset, vector_at(samples[0], other))
                share = -0.5 * dot(step, vector_at(samples[1], other))
                fine += complex(share * math.log(haversine), share * math.log1p(-haversine))
        if nodes > 2 and ratio * abs(_combined(coefficient, fine - coarse)) <= tolerance:
            return fine, ratio * (fine - coarse), True
    return fine, fine, False
