"""<RR> by the double integral over edges (Hamilton & Tegmark 2004, section 5.3).

For two points on edges, r apart, the paper's kernel is G = Ls - Lc, or 0 where r > theta, with

    Ls = ln(sin(theta/2) / sin(r/2)),    Lc = ln(cos(theta/2) / cos(r/2)).

Its integral over sin(theta) dtheta, which counts the pairs closer than theta, is (1 - cos theta) Ls + (1 + cos theta)
Lc. So both need the same two integrals, which travel here as the real and imaginary parts of one number.

Along one arc of each pair the integral is elementary, and that disposes of the logarithm at r = 0 and the kink at
r = theta. What is left along the other arc is smooth but for known places, where the circle of radius theta touches
the first arc or passes one of its ends. Between those, Gauss-Legendre rules are raised until two agree.
"""

import math

import numpy as np

from manglecore.arrays import Complexes, Floats
from manglecore.geometry.vectors import Vector, add, combine, dot, scale, separation, subtract
from manglecore.jit import inner, kernel
from manglecore.measure.edge_tree import (
    BALL_CENTRE,
    BALL_RADIUS,
    Arc,
    Arcs,
    Half,
    View,
    arc_at,
    count_below,
    distance_at,
    half,
    minus,
    next_within,
    plus,
    sine,
    turn_at,
    view_from,
    whole,
)
from manglecore.threads import chunks, ordered_map

MOST_NODES = 16
# Two rules may agree by chance, and in a regular mask do so for many pairs at once. So a change is never taken to be
# smaller than the one before by more than this, which twice the nodes gain on x^(3/2), the form at a tangent.
DOUBLING_GAIN = 32.0
# Halving more often than this reaches the rounding of positions along an arc.
MOST_HALVINGS = 40
# A pair that takes more stretches is chasing rounding. What it has then is kept, with its error.
MOST_STRETCHES = 1000
# Two rules that agree this well, beside the length of the stretch and the size of the circles, differ by rounding.
ROUNDING = 4e-15
# Breaks closer than this share of an arc are one break.
SAME_BREAK = 1e-13
# Three radii about the axis, and one radius and the nearest place for each end: see `_breaks`.
MOST_BREAKS = 2 + 3 * 2 + 2 * 3
# Below this, five terms of each power series leave a relative error under 1e-15; above, cancellation leaves 1e-12.
SERIES_BELOW = 0.03
# Stands in for 0 under a logarithm whose factor vanishes too.
TINY = 1e-150
ARCS_PER_CHUNK = 64

# The sums kept for each radius. Pairs that lie wholly within a radius count at all larger ones too.
CROSSING, CROSSING_ERROR, CROSSING_SQUARES, WITHIN, WITHIN_ERROR, WITHIN_SQUARES, WITHIN_CHORDS = range(7)


def edge_integrals(
    arcs: Arcs, theta: Floats, mixes: Complexes, tolerances: Floats, fewest_nodes: int, threads: int = 1
) -> tuple[Floats, Floats]:
    """Return the double integrals of `mixes.real` Ls + `mixes.imag` Lc at ascending radii, and their errors.

    Each stretch of each pair of arcs is integrated to within `tolerances`. The error adds the differences between
    the last two rules both with their signs and in quadrature. It is thus that of the coarser rule, except for
    arcs that are far apart (`_gain`).
    """
    sines, cosines = np.sin(theta / 2), np.cos(theta / 2)
    logs = np.log(sines) + 1j * np.where(sines < cosines, np.log1p(-np.minimum(sines**2, 0.5)) / 2, np.log(cosines))
    # A pair within one radius must be good enough for every larger one, when mixed as for the largest.
    strictest = np.minimum.accumulate((tolerances / mixes.real)[::-1])[::-1] * mixes[-1].real
    rules = _rules()

    def run(chunk: slice) -> Complexes:
        sums = np.zeros((len(theta), 7), dtype=np.complex128)
        scratch = np.empty((2, MOST_BREAKS + MOST_HALVINGS))
        _sum_over_pairs(
            *arcs,
            chunk.start,
            chunk.stop,
            theta,
            logs,
            mixes,
            tolerances,
            strictest,
            rules,
            fewest_nodes,
            scratch,
            sums,
        )
        return sums

    parts = ordered_map(run, chunks(len(arcs.rows), ARCS_PER_CHUNK), threads)
    sums = sum(parts, np.zeros((len(theta), 7), dtype=np.complex128)).T
    sums[WITHIN:] = np.cumsum(sums[WITHIN:], axis=1)
    values = sums[CROSSING] + sums[WITHIN] + sums[WITHIN_CHORDS].real * logs
    drift = (mixes.conj() * (sums[CROSSING_ERROR] + sums[WITHIN_ERROR])).real
    squares = mixes.real**2 * sums[WITHIN_SQUARES].real + mixes.imag**2 * sums[WITHIN_SQUARES].imag
    return (mixes.conj() * values).real, np.abs(drift) + np.sqrt(sums[CROSSING_SQUARES].real + squares)


def pair_counts(arcs: Arcs, theta: Floats) -> tuple[Floats, Floats]:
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
    rows: Floats,
    boxes: Floats,
    start: int,
    stop: int,
    theta: Floats,
    logs: Complexes,
    mixes: Complexes,
    tolerances: Floats,
    strictest: Floats,
    rules: Floats,
    fewest_nodes: int,
    scratch: Floats,
    sums: Complexes,
) -> None:
    """Add each pair of an arc in [start, stop) and one no larger. The larger is the one integrated exactly."""
    breaks, ends = scratch[0], scratch[1]
    for i in range(start, stop):
        b = arc_at(rows, i)
        reach = theta[-1] + b.ball_radius
        j = next_within(boxes, b.ball_centre, reach, -1)
        while j >= 0:
            a = arc_at(rows, j)
            if a.ball_radius < b.ball_radius or (a.ball_radius == b.ball_radius and j <= i):
                nearest, farthest = _distances(a, b)
                factor = (1.0 if i == j else 2.0) * a.jump * b.jump
                last = count_below(theta, farthest)
                for k in range(count_below(theta, nearest), min(last + 1, len(theta))):
                    mix, tolerance = (mixes[k], tolerances[k]) if k < last else (mixes[-1], strictest[k])
                    r, gain = half(theta[k]), (1.0 if k < last else _gain(a, nearest, farthest))
                    count = _breaks(a, b, r, k < last, nearest <= 0.0, breaks)
                    value, error = _pair(
                        a, b, r, mix, tolerance / abs(gain * factor), rules, fewest_nodes, breaks, count, ends
                    )
                    value, error = factor * value, gain * factor * error
                    if k < last:
                        sums[k, CROSSING] += value
                        sums[k, CROSSING_ERROR] += error
                        sums[k, CROSSING_SQUARES] += _mixed(mix, error) ** 2
                    else:
                        chords = factor * dot(_chord(a), _chord(b))
                        sums[k, WITHIN] += value - chords * logs[k]
                        sums[k, WITHIN_CHORDS] += chords
                        sums[k, WITHIN_ERROR] += error
                        sums[k, WITHIN_SQUARES] += complex(error.real**2, error.imag**2)
            j = next_within(boxes, b.ball_centre, reach, j)


@inner
def _mixed(mix: complex, value: complex) -> float:
    return mix.real * value.real + mix.imag * value.imag


@inner
def _distances(a: Arc, b: Arc) -> tuple[float, float]:
    """Bound the distances between the points of two arcs."""
    gap, to_axis, radius = separation(a.ball_centre, b.ball_centre), separation(a.ball_centre, b.axis), whole(b.radius)
    nearest = max(gap - b.ball_radius, abs(to_axis - radius)) - a.ball_radius
    return nearest, min(gap + b.ball_radius, to_axis + radius) + a.ball_radius


@inner
def _gain(a: Arc, nearest: float, farthest: float) -> float:
    """Bound the ratio of a rule's error to that of the rule before, for a pair that theta does not cross.

    The integrand is then singular only at r = 0 and pi, and two more nodes gain the fourth power of the arc's size
    over its distance from there, or of its bend. Half of that power is claimed.
    """
    clearance = min(nearest, math.pi - farthest)
    if clearance <= 0.0:
        return 1.0
    return min(max(a.ball_radius / clearance, 0.5 * a.angle if a.angle < math.tau else 0.0), 1.0) ** 2


@inner
def _offset(arc: Arc, cosine: float, sine_: float) -> Vector:
    """Return a point of the arc's circle less the axis, which keeps its digits however small the circle is."""
    return combine(-2.0 * arc.radius[0] ** 2, arc.axis, sine(arc.radius), combine(cosine, arc.u, sine_, arc.v))


@inner
def _chord(arc: Arc) -> Vector:
    """Return the arc's end less its start."""
    turn = half(arc.angle)
    return scale(sine(arc.radius), combine(-2.0 * turn[0] ** 2, arc.u, sine(turn), arc.v))


@inner
def _breaks(a: Arc, b: Arc, r: Half, crossing: bool, touching: bool, breaks: Floats) -> int:
    """List in order the turns along `a` between which the integral along `b` is smooth. Return their number."""
    breaks[0], breaks[1], count = 0.0, a.angle, 2
    if not (crossing or touching):
        return count
    to_axis = subtract(b.axis, a.axis)
    view = view_from(a, to_axis)
    if crossing:
        count = _insert_crossings(view, minus(b.radius, r), breaks, count)
        count = _insert_crossings(view, plus(b.radius, r), breaks, count)
    if touching:
        count = _insert_crossings(view, b.radius, breaks, count)
    if b.angle < math.tau:
        for turn in (0.0, b.angle):
            view = view_from(a, add(to_axis, _offset(b, math.cos(turn), math.sin(turn))))
            if crossing:
                count = _insert_crossings(view, r, breaks, count)
            if touching:
                count = _insert(-view.start, breaks, count)
    return count


@inner
def _insert_crossings(view: View, r: Half, breaks: Floats, count: int) -> int:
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
    a: Arc,
    b: Arc,
    r: Half,
    mix: complex,
    tolerance: float,
    rules: Floats,
    fewest_nodes: int,
    breaks: Floats,
    count: int,
    ends: Floats,
) -> tuple[complex, complex]:
    """Integrate over two arcs. Return the result, and by how much it differs from that of the coarser rules."""
    total, error, tried = 0j, 0j, 0
    noise = ROUNDING * sine(a.radius) * max(sine(a.radius), sine(b.radius)) * mix.real
    for stretch in range(count - 1):
        low, depth, nodes = breaks[stretch], 0, fewest_nodes
        ends[0] = breaks[stretch + 1]
        while depth >= 0:
            width = ends[depth] - low
            table = rules[1 if width >= math.tau else 0]
            if width >= math.tau:
                nodes = max(nodes, 4)
            fine = _rule(a, b, r, low, width, table, nodes)
            coarse, agreed = fine, fine == 0j and depth == 0  # the whole stretch is out of reach
            change = abs(_mixed(mix, fine)) / DOUBLING_GAIN if nodes == 2 else 0.0
            while not agreed and nodes < MOST_NODES:
                nodes *= 2
                coarse, fine = fine, _rule(a, b, r, low, width, table, nodes)
                expected, change = change / DOUBLING_GAIN, abs(_mixed(mix, fine - coarse))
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
def _rule(a: Arc, b: Arc, r: Half, low: float, width: float, table: Floats, nodes: int) -> complex:
    total, between_axes = 0j, subtract(a.axis, b.axis)
    for row in range(nodes, 2 * nodes):
        turn = low + width * table[row, 0]
        cosine, sine_ = math.cos(turn), math.sin(turn)
        offset = add(between_axes, _offset(a, cosine, sine_))
        total += table[row, 1] * _along(b, offset, combine(-sine_, a.u, cosine, a.v), r)
    return total * (width * sine(a.radius))


@inner
def _along(arc: Arc, offset: Vector, tangent: Vector, r: Half) -> complex:
    """Integrate Ls and Lc times tangent . dn along the part of an arc within r of the point `arc.axis + offset`."""
    view = view_from(arc, offset)
    limit = turn_at(view, r)
    if limit[0] == 0.0:
        return 0j
    reach = whole(limit)
    even, odd = 0j, 0j
    if arc.angle >= math.tau:
        even = 2.0 * _primitives(view, r, reach, limit)[0]
    else:
        for lap in (0.0, math.tau):
            low, high = max(view.start - lap, -reach), min(view.start + arc.angle - lap, reach)
            if low < high:
                for psi, sign in ((low, -1.0), (high, 1.0)):
                    of_cosine, of_sine = _primitives(view, r, abs(psi), limit if abs(psi) == reach else half(abs(psi)))
                    even += (sign if psi > 0.0 else -sign) * of_cosine
                    odd += sign * of_sine
    # Resolve the tangent along the directions psi = 0 and psi = pi/2.
    x, y = dot(offset, arc.u), dot(offset, arc.v)
    size = math.sqrt(x * x + y * y)
    x, y = (x / size, y / size) if size > 0.0 else (math.cos(view.start), -math.sin(view.start))
    along_u, along_v = dot(tangent, arc.u), dot(tangent, arc.v)
    return -0.5 * sine(arc.radius) * ((x * along_v - y * along_u) * even - (x * along_u + y * along_v) * odd)


@inner
def _primitives(view: View, theta: Half, turn: float, psi: Half) -> tuple[complex, complex]:
    """Integrate -2 Ls and -2 Lc from 0 to `turn`, whose half is `psi`: times cos(psi), and times sin(psi)."""
    r = distance_at(view, psi)
    rise = minus(view.far, view.near)[0] * plus(view.far, view.near)[0]  # sin(d) sin(rho)
    # cos^2(r/2) / cos^2(theta/2) - 1, whose digits the ratio itself would lose at small angles.
    excess = minus(theta, r)[0] * plus(theta, r)[0] / theta[1] ** 2
    log_cosines = math.log1p(excess) if abs(excess) < 0.5 else 2.0 * math.log(max(r[1], TINY) / theta[1])
    log_sines = 2.0 * math.log(max(r[0], TINY) / theta[0])
    lag = _angle_less_sine(turn, sine(psi))
    even_s, odd_s = _log_integrals(abs(view.near[0]), abs(view.far[0]), r[0], rise, log_sines, psi, lag)
    even_c, odd_c = _log_integrals(abs(view.near[1]), abs(view.far[1]), r[1], -rise, log_cosines, psi, lag)
    return complex(even_s, even_c), complex(odd_s, odd_c)


@inner
def _log_integrals(
    first: float, last: float, here: float, rise: float, log_here: float, psi: Half, lag: float
) -> tuple[float, float]:
    """Integrate ln f + constant, times cos(psi) and times sin(psi), from 0 to psi, for f = first^2 + rise y.

    Here y = sin^2(psi/2); f is `last`^2 at pi and `here`^2 at psi, where the integrand is `log_here`. With
    q = (last - first) / (last + first), f is a multiple of |1 - q exp(i psi)|^2. The terms that integration by parts
    leaves are arranged to have one sign, so none cancels another.
    """
    first, y = max(first, TINY), psi[0] ** 2
    total = first + last
    q, below_one, above_minus_one = rise / total**2, 2.0 * first / total, 2.0 * last / total
    w = q * sine(psi) / (below_one * psi[1] ** 2 + above_minus_one * y)
    parts = 2.0 * above_minus_one * y * w + q * lag
    if q != 0.0:
        parts += below_one * above_minus_one * _tangent_less_angle(w) / q
    z = rise * y / first**2
    if abs(z) < SERIES_BELOW:
        t = z / (2.0 + z)  # ln(1 + z) = 2 artanh(t)
        mean = -t + (1.0 - t) * t * t * (1 / 3 + t * t * (1 / 5 + t * t * (1 / 7 + t * t / 9)))
    else:
        mean = 2.0 * math.log(max(here, TINY) / first) / z - 1.0
    return sine(psi) * log_here - parts, 2.0 * y * (log_here + mean)


@inner
def _angle_less_sine(angle: float, sine_: float) -> float:
    if angle >= SERIES_BELOW:
        return angle - sine_
    x = angle * angle
    return angle * x / 6 * (1 - x / 20 * (1 - x / 42 * (1 - x / 72)))


@inner
def _tangent_less_angle(tangent: float) -> float:
    if abs(tangent) >= SERIES_BELOW:
        return tangent - math.atan(tangent)
    x = tangent * tangent
    return tangent * x * (1 / 3 - x * (1 / 5 - x * (1 / 7 - x * (1 / 9 - x / 11))))
