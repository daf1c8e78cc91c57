"""Trace a *pencil* of great circles across a mask's edges: evenly spaced lines that all pass through one pole.

The pencil has a frame of three unit vectors: `centre`, `across` and `pole`. Its line number u, from -1 to 1, is

    x(s) = cos(s) (sqrt(1 - u^2) centre + u across) + sin(s) pole,    with s from -90 to 270 degrees.

So all the lines start at the pole's antipode, and the weight there, with the jumps, gives the weight all along them.
Each arc is asked which lines it crosses, so the cost is that of the crossings, whatever shapes the arcs make.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.vectors import Vector, combine, distance_squared, dot, normalised, vector_at
from manglecore.measure.correlation.edge_tree import ANGLE, AXIS, HALF_COSINE, HALF_SINE, JUMP, PART, points_on
from manglecore.measure.correlation.lines.sums import Line, Radii, add_line
from manglecore.measure.trigonometry import atan2_degrees

# Columns of `Segments.balls` and `Segments.circles`, after a unit vector.
BALL_SINE = 3
RADIUS_COSINE, RADIUS_SINE, BALL_CHORD_SQUARED, SEGMENT_JUMP, SEGMENT_PART = range(3, 8)
# Balls are widened by far more than the rounding of a position, in radians.
SEGMENT_MARGIN = 1e-14
# Around a line the jumps cancel to this share of their sizes, unless rounding lost or doubled a crossing at a vertex.
BALANCE = 1e-12
# The integrals along lines that are kept for each part: of w, and of w^2.
OF_WEIGHT, OF_SQUARE = 0, 1


class Segments(NamedTuple):
    """Whole circles, and arcs of up to half a turn. A point of the circle is on the arc if it is in the arc's ball."""

    balls: Floats  # the centre, and the sine of the radius
    circles: Floats  # the axis, the cosine and sine of the radius, the ball's chord squared, the jump and the part

    @classmethod
    def of(cls, arcs: Floats) -> "Segments":
        closed = arcs[:, ANGLE] >= math.tau
        pieces = np.where(closed | (arcs[:, ANGLE] <= math.pi), 1, 2)
        rows, closed = np.repeat(arcs, pieces, axis=0), np.repeat(closed, pieces)
        angles, second = rows[:, ANGLE] / np.repeat(pieces, pieces), np.zeros(len(rows))
        second[np.cumsum(pieces)[pieces == 2] - 1] = 1
        sines, cosines = 2 * rows[:, HALF_SINE] * rows[:, HALF_COSINE], 1 - 2 * rows[:, HALF_SINE] ** 2
        chords = 2 * sines * np.sin(angles / 4)  # from the middle to either end
        centres = np.where(closed[:, None], rows[:, AXIS], points_on(rows, angles * (second + 0.5)))
        ball_sines = np.where(closed, sines, chords * np.sqrt(np.maximum(1 - chords**2 / 4, 0.0))) + SEGMENT_MARGIN
        reach = np.where(closed, np.inf, chords**2)
        circles = rows[:, AXIS], cosines, sines, reach, rows[:, JUMP], rows[:, PART]
        return cls(np.column_stack([centres, ball_sines]), np.column_stack(circles))


class Pencil(NamedTuple):
    """Line j, of `size`, has u = span (2 (j + shift) / size - 1). No line with a larger |u| meets an edge."""

    centre: Vector
    across: Vector
    pole: Vector
    span: float
    size: int
    shift: float


class PencilBuffers(NamedTuple):
    """Room for the crossings of one pencil, as found and line by line, and for those of one line."""

    x: Floats  # cos(s) times some positive number
    y: Floats  # sin(s) times the same
    lines: Ints
    segments: Ints
    by_line: Floats  # rows of s, the jump and the part
    line_ends: Ints
    line: Line
    spare: Line

    @classmethod
    def with_room(cls, crossings: int, lines: int) -> "PencilBuffers":
        found = np.empty(crossings), np.empty(crossings), np.empty(crossings, np.int64), np.empty(crossings, np.int64)
        room = min(crossings, 64 * (crossings // lines + 64))
        return cls(*found, np.empty((crossings, 3)), np.empty(lines, np.int64), *map(Line.with_room, (room, room)))


class PencilSums(NamedTuple):
    moments: Floats  # as in `sums.add_line`
    integrals: Floats  # (2, parts + 1), the last for the sum of the parts; less what the starting weights would give


@kernel
def trace_pencil(
    segments: Segments, pencil: Pencil, starting_weights: Floats, radii: Radii, space: PencilBuffers, sums: PencilSums
) -> int:
    """Add the pencil's lines to `sums`, and return how many met an edge. `starting_weights` is as `sums.integrals`."""
    count = _list_crossings(segments, pencil, space)
    _group_by_line(segments, count, space)
    weights, start, met = starting_weights.copy(), 0, 0
    for stop in space.line_ends:
        if 2 * (stop - start) + 1 > len(space.line.places):
            raise BufferFull
        # A line that passes within a rounding of a vertex is one in some 10^12. It is left out.
        if stop > start and _is_balanced(space.by_line[start:stop]):
            _sort_into(space.by_line[start:stop], space.line)
            _integrate(space.line, stop - start, starting_weights, weights, sums.integrals)
            add_line(space.line, stop - start, radii, space.spare, sums.moments)
            met += 1
        start = stop
    return met


@inner
def _lines_through(centre: Vector, sine: float, pencil: Pencil) -> tuple[int, int]:
    """Return the first and last line that meet a ball. The count goes on past u = 1, which is the line u = -1."""
    ahead, aside = dot(centre, pencil.centre), dot(centre, pencil.across)
    ahead, aside = abs(ahead), aside * math.copysign(1.0, ahead)
    from_pole_squared = ahead * ahead + aside * aside
    if from_pole_squared <= sine * sine:
        return 0, pencil.size - 1
    # The sine and cosine of the longitude about the pole, less and plus the angle that the ball subtends there.
    tangent, scale = math.sqrt(from_pole_squared - sine * sine), 1.0 / from_pole_squared
    low, high = (aside * tangent - ahead * sine) * scale, (aside * tangent + ahead * sine) * scale
    low = low if ahead * tangent + aside * sine >= 0.0 else -2.0 - low
    high = high if ahead * tangent - aside * sine >= 0.0 else 2.0 - high
    per_unit, middle = 0.5 * pencil.size / pencil.span, 0.5 * pencil.size - pencil.shift
    first, last = math.ceil(low * per_unit + middle), math.floor(high * per_unit + middle)
    return first, min(last, first + pencil.size - 1)


@inner
def _list_crossings(segments: Segments, pencil: Pencil, space: PencilBuffers) -> int:
    """List where lines enter the segments' caps, as segment i, and where they leave, as segment ~i."""
    (balls, circles), count = segments, 0
    xs, ys, lines, crossed = space.x, space.y, space.lines, space.segments
    for i in range(len(balls)):
        first, last = _lines_through(vector_at(balls, i), balls[i, BALL_SINE], pencil)
        if count + 2 * (last - first + 1) > len(xs):
            raise BufferFull
        for j in range(first, last + 1):
            line = j % pencil.size if j < 0 or j >= pencil.size else j
            u = pencil.span * (2.0 * (line + pencil.shift) / pencil.size - 1.0)
            v = math.sqrt((1.0 - u) * (1.0 + u))
            origin, normal = combine(v, pencil.centre, u, pencil.across), combine(-u, pencil.centre, v, pencil.across)
            axis, cosine, sine = vector_at(circles, i), circles[i, RADIUS_COSINE], circles[i, RADIUS_SINE]
            x, y, off = dot(axis, origin), dot(axis, pencil.pole), dot(axis, normal)
            # The two forms are equal. The first is accurate for small circles, and the second for large ones.
            half_chord_squared = (sine - off) * (sine + off) if sine < cosine else x * x + y * y - cosine * cosine
            if half_chord_squared <= 0.0:
                continue
            half_chord = math.sqrt(half_chord_squared)
            for side in range(-1, 2, 2):
                a, b = cosine * x - side * half_chord * y, cosine * y + side * half_chord * x
                xs[count], ys[count], lines[count], crossed[count] = a, b, line, i if side < 0 else ~i
                if circles[i, BALL_CHORD_SQUARED] == math.inf:
                    count += 1
                else:
                    point = normalised(combine(a, origin, b, pencil.pole))
                    count += distance_squared(point, vector_at(balls, i)) < circles[i, BALL_CHORD_SQUARED]
    return count


@inner
def _group_by_line(segments: Segments, count: int, space: PencilBuffers) -> None:
    x, ends = space.x, space.line_ends
    _to_places(x[:count], space.y)
    ends[:] = 0
    for k in range(count):
        ends[space.lines[k]] += 1
    _counts_to_starts(ends)
    for k in range(count):
        row, segment = space.by_line[ends[space.lines[k]]], space.segments[k]
        ends[space.lines[k]] += 1
        circle = segments.circles[max(segment, ~segment)]
        row[0], row[1], row[2] = x[k], circle[SEGMENT_JUMP] * (1 - 2 * (segment < 0)), circle[SEGMENT_PART]


@inner
def _to_places(x: Floats, y: Floats) -> None:
    for k in range(len(x)):
        degrees = atan2_degrees(y[k], x[k])
        x[k] = (degrees + (360.0 if degrees < -90.0 else 0.0)) * (math.pi / 180.0)


@inner
def _counts_to_starts(counts: Ints) -> int:
    """Replace each count by the sum of those before it, and return the largest count."""
    total = largest = 0
    for k in range(len(counts)):
        largest = max(largest, counts[k])
        counts[k], total = total, total + counts[k]
    return largest


@inner
def _is_balanced(crossings: Floats) -> bool:
    net = size = 0.0
    for k in range(len(crossings)):
        net, size = net + crossings[k, 1], size + abs(crossings[k, 1])
    return abs(net) <= BALANCE * size


@inner
def _sort_into(crossings: Floats, line: Line) -> None:
    """Put crossings in order of place: into even buckets, and then by Shell's sort from the largest bucket's size."""
    count, low, high = len(crossings), math.inf, -math.inf
    for k in range(count):
        low, high = min(low, crossings[k, 0]), max(high, crossings[k, 0])
    buckets, order, places = line.ends[0, : 2 * count], line.ends[1], line.places
    scale = (2 * count - 1) / (high - low + SEGMENT_MARGIN)
    buckets[:] = 0
    for k in range(count):
        buckets[int((crossings[k, 0] - low) * scale)] += 1
    gap = _counts_to_starts(buckets)
    for k in range(count):
        bucket = int((crossings[k, 0] - low) * scale)
        order[buckets[bucket]], places[buckets[bucket]] = k, crossings[k, 0]
        buckets[bucket] += 1
    while gap > 1:
        gap = gap // 3 | 1 if gap > 24 else 1  # short runs are quickest by plain insertion
        for k in range(gap, count):
            place, moved, to = places[k], order[k], k
            while to >= gap and places[to - gap] > place:
                places[to], order[to] = places[to - gap], order[to - gap]
                to -= gap
            places[to], order[to] = place, moved
    for k in range(count):
        line.jumps[k], line.parts[k] = crossings[order[k], 1], int(crossings[order[k], 2])


@inner
def _integrate(line: Line, count: int, starting_weights: Floats, weights: Floats, integrals: Floats) -> None:
    """Add the integrals of w and w^2 along a line: by parts, each is minus the sum of s times the step at s."""
    for k in range(count):
        weights[line.parts[k]] = starting_weights[line.parts[k]]
    total, of_weight, of_square = starting_weights[-1], 0.0, 0.0
    for k in range(count):
        place, jump, part = line.places[k], line.jumps[k], line.parts[k]
        of_weight, of_square = of_weight - place * jump, of_square - place * jump * (2.0 * total + jump)
        total += jump
        if len(weights) > 2:
            integrals[OF_WEIGHT, part] -= place * jump
            integrals[OF_SQUARE, part] -= place * jump * (2.0 * weights[part] + jump)
            weights[part] += jump
    for column in range(0 if len(weights) == 2 else len(weights) - 1, len(weights)):  # a lone part is the sum too
        integrals[OF_WEIGHT, column] += of_weight
        integrals[OF_SQUARE, column] += of_square
