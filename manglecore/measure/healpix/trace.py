"""Follow edges through HEALPix pixels.

HEALPix maps each of its twelve faces onto a square, keeping areas, and there the pixels are unit squares. An edge
becomes a smooth curve with a few kinks. It is halved until each stretch lies within one pixel or is almost straight.
A stretch then counts as its chord, plus the sliver between chord and curve. `healpix.py` adds up the results.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import Cap, angular_radius, axis_of, cap_at, sine_radius
from manglecore.geometry.vectors import Vector, combine, vector_at
from manglecore.measure.net_edges import NetEdges, arc_frame
from manglecore.measure.trigonometry import atan2_degrees, sincos_degrees

Place = tuple[float, float]  # x and y on a face, in pixels

# A stretch that may cross a pixel's side strays from its chord by less than this, in pixels. Then its sliver and the
# even spread that stands in for it differ, in any pixel, by less than twice this for each unit of length.
STRAIGHTNESS = 4e-6
ROUNDING = 1e-14  # as a share of a face's side: well above the error of a projected point
_LONGEST_TURN = 11.25  # degrees about the axis; Romberg's rule then gives a circle's area to 2e-10
_POLE_CLEARANCE = 8.0  # a stretch counts as smooth when this many times its length from a pole
_MAX_HALVINGS = 48  # by then a stretch is shorter than rounding
_MAX_STRETCH = 2.0  # x and y change by less than this many sides of a face per radian (1.5 at most, near the poles)
_CORNER_Z = 2.0 / 3.0  # where the projection changes from cylindrical to polar

# The columns of a trace. Going across a pixel toward greater x, the mean weight along its side changes by STEP_X, and
# the pixel's own mean exceeds that along the first side by EXCESS_X. Likewise for y.
STEP_X, EXCESS_X, STEP_Y, EXCESS_Y = range(4)


class Trace(NamedTuple):
    keys: Ints  # (face * nside + y) * nside + x of each pixel that edges enter, ascending
    sums: Floats

    @classmethod
    def of(cls, keys: Ints, sums: Floats) -> "Trace":
        """Add up the entries of each pixel."""
        unique, which = np.unique(keys, return_inverse=True)
        return cls(unique, np.column_stack([np.bincount(which, column, len(unique)) for column in sums.T]))


def trace(edges: NetEdges, nside: int) -> Trace:
    lengths = np.sqrt(2.0 * edges.caps[:, 3]) * edges.angles
    usual = int(3.0 * nside * lengths.sum()) + 4 * len(lengths)

    def attempt(factor: int) -> Trace:
        keys, sums = np.empty(factor * usual, np.int64), np.zeros((factor * usual, 4))
        found = _trace(*edges, nside, keys, sums)
        return Trace.of(keys[:found], sums[:found])

    return retry_with_larger_buffers(attempt)


@inner
def _face_of(point: Vector) -> int:
    x, y, z = point
    quarters = atan2_degrees(y, x) / 90.0
    if 0.75 * abs(z) < 0.5 - abs(quarters - np.rint(quarters)):
        return 4 + (int(np.rint(quarters)) & 3)
    return (0 if z > 0.0 else 8) + (math.floor(quarters) & 3)


@inner
def _projected(point: Vector, face: int, nside: int) -> Place:
    """Return where a point falls on a face, or just beside it (Gorski et al. 2005, section 4.4)."""
    x, y, z = point
    if face & 1:
        x, y = y, -x
    if face & 2:
        x, y = -x, -y
    hemisphere = 1 - face // 4  # 1, 0 or -1
    east, north = atan2_degrees(y, x) / 90.0 - 0.5 * abs(hemisphere), 0.75 * z - 0.5 * hemisphere
    if hemisphere * z > _CORNER_Z:
        width = math.sqrt(3.0 * (x * x + y * y) / (1.0 + abs(z)))
        east, north = east * width, 0.5 * hemisphere * (1.0 - width)
    return nside * (0.5 + north + east), nside * (0.5 + north - east)


@inner
def _pixel_of(coordinate: float, nside: int) -> int:
    return min(max(int(coordinate), 0), nside - 1)


@inner
def _within_a_pixel(low: float, high: float) -> bool:
    return math.floor(low) == math.floor(high)


@inner
def _record(
    keys: Ints, sums: Floats, found: int, key: int, jump: float, middle: Place, step: Place, sliver: float
) -> int:
    """Enter a straight step within a pixel, whose middle is measured from the pixel's corner. Return the new count."""
    if found == 0 or keys[found - 1] != key:
        if found == len(keys):
            raise BufferFull
        keys[found] = key
        found += 1
    sums[found - 1, STEP_X] -= jump * step[1]
    sums[found - 1, EXCESS_X] += jump * (sliver - (1.0 - middle[0]) * step[1])
    sums[found - 1, STEP_Y] += jump * step[0]
    sums[found - 1, EXCESS_Y] += jump * (sliver + (1.0 - middle[1]) * step[0])
    return found


@inner
def _walk(
    keys: Ints, sums: Floats, found: int, face: int, nside: int, jump: float, start: Place, end: Place, sliver: float
) -> int:
    """Enter a chord in each pixel that it crosses, with a like share of its sliver."""
    x, y = start
    dx, dy = end[0] - x, end[1] - y
    column, row = _pixel_of(x, nside), _pixel_of(y, nside)
    last_column, last_row = _pixel_of(end[0], nside), _pixel_of(end[1], nside)
    done = 0.0
    while True:
        # How far along the chord it leaves this column and this row.
        across = (column + (dx > 0.0) - x) / dx if column != last_column else math.inf
        up = (row + (dy > 0.0) - y) / dy if row != last_row else math.inf
        share = min(across, up, 1.0) - done
        middle = x - column + (done + 0.5 * share) * dx, y - row + (done + 0.5 * share) * dy
        key = (face * nside + row) * nside + column
        found = _record(keys, sums, found, key, jump, middle, (share * dx, share * dy), share * sliver)
        if column == last_column and row == last_row:
            return found
        done += share
        if across < up:
            column += 1 if dx > 0.0 else -1
        else:
            row += 1 if dy > 0.0 else -1


@inner
def _cross_from(origin: Place, a: Place, b: Place) -> float:
    return (a[0] - origin[0]) * (b[1] - origin[1]) - (a[1] - origin[1]) * (b[0] - origin[0])


@inner
def _sliver(a: Place, b: Place, c: Place, d: Place, e: Place) -> float:
    """Return the area between a curve and its chord, by Romberg's rule on five evenly spaced points."""
    coarse = 0.5 * _cross_from(a, c, e)
    fine = 0.5 * (_cross_from(a, b, c) + _cross_from(a, c, d) + _cross_from(a, d, e))
    return (64.0 * fine - 20.0 * coarse) / 45.0


@inner
def _is_settled(a: Place, b: Place, c: Place, d: Place, e: Place, face: int, nside: int) -> bool:
    """Say whether a stretch through five places needs no more halving."""
    noise = ROUNDING * nside
    left, right = min(a[0], b[0], c[0], d[0], e[0]), max(a[0], b[0], c[0], d[0], e[0])
    bottom, top = min(a[1], b[1], c[1], d[1], e[1]), max(a[1], b[1], c[1], d[1], e[1])
    if min(left, bottom) < -noise or max(right, top) > nside + noise:
        return False
    length = math.sqrt((e[0] - a[0]) ** 2 + (e[1] - a[1]) ** 2)
    bulge = max(abs(_cross_from(a, b, e)), abs(_cross_from(a, c, e)), abs(_cross_from(a, d, e)))
    if bulge <= noise * length:
        return True
    stray = bulge / length
    margin = 0.25 * stray  # between the five places the curve strays a sixteenth as far as from the whole chord
    if face // 4 != 1:
        # On a polar face the curve has a kink on the diagonal, and is ever more bent toward the pole.
        north = a[0] + a[1], b[0] + b[1], c[0] + c[1], d[0] + d[1], e[0] + e[1]
        pole = 2.0 * nside if face < 4 else 0.0
        if min(north) - 2.0 * margin < nside < max(north) + 2.0 * margin:
            return False
        if abs(north[2] - pole) < _POLE_CLEARANCE * length:
            return False
    return stray <= STRAIGHTNESS or (
        _within_a_pixel(left - margin, right + margin) and _within_a_pixel(bottom - margin, top + margin)
    )


@inner
def _point_at(cap: Cap, outward: Vector, forward: Vector, degrees: float) -> Vector:
    sine, cosine = sincos_degrees(degrees)
    return combine(1.0 - cap[3], axis_of(cap), sine_radius(cap), combine(cosine, outward, sine, forward))


@kernel
def _trace(
    caps: Floats, starts: Floats, ends: Floats, arcs: Floats, jumps: Floats, nside: int, keys: Ints, sums: Floats
) -> int:
    """Fill `keys` and `sums` and return the number of entries."""
    found = 0
    for i in range(len(caps)):
        cap, start = cap_at(caps, i), vector_at(starts, i)
        if arcs[i] == math.tau:
            face, reach = _face_of(axis_of(cap)), _MAX_STRETCH * nside * angular_radius(cap) + ROUNDING * nside
            x, y = _projected(axis_of(cap), face, nside)
            if _within_a_pixel(x - reach, x + reach) and _within_a_pixel(y - reach, y + reach):
                # A whole circle in one pixel is all sliver. Its area is 2 pi cm, and a pixel's is pi / (3 nside^2).
                found = _walk(keys, sums, found, face, nside, jumps[i], (x, y), (x, y), 6.0 * cap[3] * nside * nside)
                continue

        outward, forward = arc_frame(axis_of(cap), start)
        stretches = math.ceil(math.degrees(arcs[i]) / _LONGEST_TURN)
        unit = math.degrees(arcs[i]) / stretches
        number, halvings = 0, 0  # the stretch in hand is the `number`th of those that were halved so often
        while number < stretches << halvings:
            turn = unit / (1 << halvings)
            middle = _point_at(cap, outward, forward, (number + 0.5) * turn)
            is_last = number + 1 == stretches << halvings
            end = vector_at(ends, i) if is_last else _point_at(cap, outward, forward, (number + 1.0) * turn)
            face = _face_of(middle)
            a, c, e = _projected(start, face, nside), _projected(middle, face, nside), _projected(end, face, nside)
            b = _projected(_point_at(cap, outward, forward, (number + 0.25) * turn), face, nside)
            d = _projected(_point_at(cap, outward, forward, (number + 0.75) * turn), face, nside)
            if halvings < _MAX_HALVINGS and not _is_settled(a, b, c, d, e, face, nside):
                number, halvings = 2 * number, halvings + 1
                continue
            found = _walk(keys, sums, found, face, nside, jumps[i], a, e, _sliver(a, b, c, d, e))
            start, number = end, number + 1
            while halvings and number % 2 == 0:
                number, halvings = number // 2, halvings - 1
    return found
