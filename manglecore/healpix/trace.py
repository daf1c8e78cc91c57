"""Follow edges through HEALPix pixels.

In the projection an edge becomes a smooth curve with a few kinks. It is halved until a quartic follows each stretch
closely. The quartic is cut where it crosses the sides of pixels, and each part counts as its chord, plus the sliver
between chord and curve. `coverage.py` adds up the results over the sky, and `healpix/canvas.py` over one block.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import UNBOUNDED, Ball
from manglecore.geometry.caps import Cap, angular_radius, axis_of, cap_at, sine_radius
from manglecore.geometry.vectors import Vector, combine, distance_squared, vector_at
from manglecore.healpix.projection import (
    FACE_ROUNDING,
    MAX_STRETCH,
    FacePoint,
    face_of,
    hemisphere_of,
    projected,
)
from manglecore.healpix.quartics import (
    Quartic,
    line_through,
    quartic_through,
    sliver,
    solve,
    turning_point,
    turns_at_most_once,
    value_at,
)
from manglecore.measure.net_edges import NetEdges, arc_frame
from manglecore.measure.trigonometry import sincos_degrees

MISFIT = 2e-8  # pixels: the most by which a quartic may miss a stretch that crosses a pixel's side
_WORST_FIT_AT = 0.82  # the s at which s (s^2 - 1) (s^2 - 1/4), and so the quartic's error, is greatest
_LONGEST_TURN = 11.25  # degrees about the axis; the quartics then give a circle's area to 3e-10
_POLE_CLEARANCE = 8.0  # a stretch counts as smooth when this many times its length from a pole
_MAX_HALVINGS = 48  # by then a stretch is shorter than rounding
_LONGEST_OVERHANG = 32.0  # pixels. A longer stretch that leaves the window is quicker to halve than to follow

# The columns of a trace. STEP_X is the mean weight along a pixel's right side, less that along its left. EXCESS_X is
# the mean weight over the pixel, less that along its left side. STEP_Y and EXCESS_Y are the same, going upward.
STEP_X, EXCESS_X, STEP_Y, EXCESS_Y = range(4)
# A fifth column serves the canvas. It is the sum of jump times y, over the points where edges cross the pixel's left
# side. If the jumps are whole numbers, it is the mean weight along that side, up to a whole number. It is gathered from
# every end of a step with x below `_LEFT_MARGIN`: ends within the pixel cancel, and those at y = 0 or 1 are whole.
LEFT_SIDE = 4
ENTRY_WIDTH = 5
_LEFT_MARGIN = 1.0 / math.pi  # any x within the pixel at which no corner of a mask is likely to lie
EVERY_FACE = -1
_HALVE, _SKIP, _STRAIGHT, _IN_ONE_PIXEL, _SMOOTH = range(5)  # the kinds of stretch that `_classify` tells apart


class Trace(NamedTuple):
    """What edges add to the pixels that they pass through."""

    keys: Ints  # (face * nside + y) * nside + x of each pixel that edges enter
    sums: Floats  # a row for each, with the columns above

    @classmethod
    def of(cls, keys: Ints, sums: Floats) -> "Trace":
        """Add up the entries of each pixel, and sort them."""
        unique, which = np.unique(keys, return_inverse=True)
        return cls(unique, np.column_stack([np.bincount(which, column, len(unique)) for column in sums.T]))


class Window(NamedTuple):
    """The square of pixels in which edges are traced: part of one face, or the whole of `EVERY_FACE`."""

    nside: int
    face: int
    left: int
    bottom: int
    side: int
    ball: Ball  # that bounds the square


class NetEdge(NamedTuple):
    """One row of `NetEdges`."""

    cap: Cap
    start: Vector
    end: Vector
    angle: float
    jump: float


class _Stretch(NamedTuple):
    """Part of an edge, on one face, with its exact ends."""

    face: int
    jump: float
    start: FacePoint
    end: FacePoint
    x: Quartic
    y: Quartic


def trace(edges: NetEdges, nside: int) -> Trace:
    """Trace edges over the whole sky."""
    lengths = np.sqrt(2.0 * edges.caps[:, 3]) * edges.angles
    usual = int(3.0 * nside * lengths.sum()) + 4 * len(lengths)

    def attempt(factor: int) -> Trace:
        entries = Trace(np.empty(factor * usual, np.int64), np.empty((factor * usual, ENTRY_WIDTH)))
        found = _trace_all(edges, Window(nside, EVERY_FACE, 0, 0, nside, UNBOUNDED), entries)
        return Trace.of(entries.keys[:found], entries.sums[:found, :LEFT_SIDE])

    return retry_with_larger_buffers(attempt)


@inner
def edge_at(edges: NetEdges, i: int) -> NetEdge:
    start, end = vector_at(edges.starts, i), vector_at(edges.ends, i)
    return NetEdge(cap_at(edges.caps, i), start, end, edges.angles[i], edges.jumps[i])


@inner
def _pixel_of(coordinate: float, nside: int) -> int:
    return min(max(int(coordinate), 0), nside - 1)


@inner
def _within_a_pixel(low: float, high: float) -> bool:
    return math.floor(low) == math.floor(high)


@inner
def _record(
    entries: Trace, found: int, key: int, jump: float, start: FacePoint, end: FacePoint, area_off_chord: float
) -> int:
    """Record a step within a pixel, whose ends are measured from the pixel's corner. Return the new count."""
    keys, sums = entries
    if found == 0 or keys[found - 1] != key:
        if found == len(keys):
            raise BufferFull
        keys[found] = key
        for column in range(ENTRY_WIDTH):
            sums[found, column] = 0.0
        found += 1
    dx, dy = end[0] - start[0], end[1] - start[1]
    sums[found - 1, STEP_X] -= jump * dy
    sums[found - 1, EXCESS_X] += jump * (area_off_chord - (1.0 - start[0] - 0.5 * dx) * dy)
    sums[found - 1, STEP_Y] += jump * dx
    sums[found - 1, EXCESS_Y] += jump * (area_off_chord + (1.0 - start[1] - 0.5 * dy) * dx)
    sums[found - 1, LEFT_SIDE] += jump * (end[1] * (end[0] < _LEFT_MARGIN) - start[1] * (start[0] < _LEFT_MARGIN))
    return found


@inner
def _is_in(window: Window, face: int, column: int, row: int) -> bool:
    is_on_face = window.face == EVERY_FACE or window.face == face
    return is_on_face and 0 <= column - window.left < window.side and 0 <= row - window.bottom < window.side


@inner
def _leaves_at(coordinate: Quartic, pixel: int, last_pixel: int, low: float, high: float) -> float:
    """Return the s at which a curve leaves a column or a row on its way to the last one; infinity if it is there."""
    if pixel == last_pixel:
        return math.inf
    return solve(coordinate, float(pixel + (last_pixel > pixel)), low, high, last_pixel > pixel)


@inner
def _walk(entries: Trace, found: int, window: Window, stretch: _Stretch, low: float, high: float) -> int:
    """Record part of a stretch, along which neither x nor y turns back, in each pixel that it crosses."""
    nside, (face, jump, start, end, x, y) = window.nside, stretch
    here = start if low == -1.0 else (value_at(x, low), value_at(y, low))
    last = end if high == 1.0 else (value_at(x, high), value_at(y, high))
    column, row = _pixel_of(here[0], nside), _pixel_of(here[1], nside)
    last_column, last_row = _pixel_of(last[0], nside), _pixel_of(last[1], nside)
    across, up = _leaves_at(x, column, last_column, low, high), _leaves_at(y, row, last_row, low, high)
    while True:
        is_last, s = column == last_column and row == last_row, min(across, up, high)
        there = last if is_last else (value_at(x, s), value_at(y, s))
        if _is_in(window, face, column, row):
            key = (face * nside + row) * nside + column
            ends = (here[0] - column, here[1] - row), (there[0] - column, there[1] - row)
            found = _record(entries, found, key, jump, ends[0], ends[1], sliver(x, y, low, s))
        if is_last:
            return found
        here, low = there, s
        if across < up:
            column += 1 if last_column > column else -1
            across = _leaves_at(x, column, last_column, low, high)
        else:
            row += 1 if last_row > row else -1
            up = _leaves_at(y, row, last_row, low, high)


@inner
def _follow(entries: Trace, found: int, window: Window, stretch: _Stretch) -> int:
    """Record a stretch in up to three parts, cut where x or y turns back."""
    x_turns, y_turns, low = turning_point(stretch.x), turning_point(stretch.y), -1.0
    for high in min(x_turns, y_turns), max(x_turns, y_turns), 1.0:
        if high > low:
            found, low = _walk(entries, found, window, stretch, low, high), high
    return found


@inner
def _cross_from(origin: FacePoint, a: FacePoint, b: FacePoint) -> float:
    return (a[0] - origin[0]) * (b[1] - origin[1]) - (a[1] - origin[1]) * (b[0] - origin[0])


@inner
def _classify(places: tuple[FacePoint, FacePoint, FacePoint, FacePoint, FacePoint], face: int, window: Window) -> int:
    """Say whether a stretch through five evenly spaced places must be halved, can be skipped, or how to follow it."""
    (a, b, c, d, e), nside = places, window.nside
    noise = FACE_ROUNDING * nside
    left, right = min(a[0], b[0], c[0], d[0], e[0]), max(a[0], b[0], c[0], d[0], e[0])
    bottom, top = min(a[1], b[1], c[1], d[1], e[1]), max(a[1], b[1], c[1], d[1], e[1])
    if min(left, bottom) < -noise or max(right, top) > nside + noise:
        return _HALVE
    length = math.sqrt((e[0] - a[0]) ** 2 + (e[1] - a[1]) ** 2)
    bulge = max(abs(_cross_from(a, b, e)), abs(_cross_from(a, c, e)), abs(_cross_from(a, d, e)))
    is_straight = bulge <= noise * length
    # Between the five places the curve strays a sixteenth as far as it does from the whole chord. Allow a quarter.
    margin = 0.0 if is_straight else 0.25 * bulge / length
    left, right, bottom, top = left - margin, right + margin, bottom - margin, top + margin
    if margin > MISFIT and (min(left, bottom) < 0.0 or max(right, top) > nside):
        return _HALVE  # it may leave the face between the places
    if hemisphere_of(face) and not is_straight:
        # On a polar face the curve has a kink on the diagonal, and is ever more bent toward the pole.
        north = a[0] + a[1], b[0] + b[1], c[0] + c[1], d[0] + d[1], e[0] + e[1]
        pole = 2.0 * nside if hemisphere_of(face) > 0 else 0.0
        if min(north) - 2.0 * margin < nside < max(north) + 2.0 * margin:
            return _HALVE
        if abs(north[2] - pole) < _POLE_CLEARANCE * length:
            return _HALVE
    if window.face != EVERY_FACE:
        low, high = (left - window.left, bottom - window.bottom), (right - window.left, top - window.bottom)
        if face != window.face or min(high) < -1.0 or max(low) > window.side + 1.0:
            return _SKIP
        if length > _LONGEST_OVERHANG and max(-min(low), max(high) - window.side) > _LONGEST_OVERHANG:
            return _HALVE
    if is_straight:
        return _STRAIGHT
    return _IN_ONE_PIXEL if _within_a_pixel(left, right) and _within_a_pixel(bottom, top) else _SMOOTH


@inner
def _fits(x: Quartic, y: Quartic, probe: FacePoint) -> bool:
    """Say whether the quartics pass close to a sixth point of the curve, and have no more than one turning point."""
    misfit = max(abs(value_at(x, _WORST_FIT_AT) - probe[0]), abs(value_at(y, _WORST_FIT_AT) - probe[1]))
    return misfit <= MISFIT and turns_at_most_once(x, MISFIT) and turns_at_most_once(y, MISFIT)


@inner
def _point_at(cap: Cap, frame: tuple[Vector, Vector], degrees: float) -> Vector:
    sine, cosine = sincos_degrees(degrees)
    return combine(1.0 - cap[3], axis_of(cap), sine_radius(cap), combine(cosine, frame[0], sine, frame[1]))


@inner
def trace_edge(edge: NetEdge, window: Window, entries: Trace, found: int) -> int:
    """Add an edge's entries within a window to the first `found`, and return the new count."""
    (cap, start, _, angle, jump), nside = edge, window.nside
    if angle == math.tau:
        face, reach = face_of(axis_of(cap)), MAX_STRETCH * nside * angular_radius(cap) + FACE_ROUNDING * nside
        u, v = projected(axis_of(cap), face, nside)
        if _within_a_pixel(u - reach, u + reach) and _within_a_pixel(v - reach, v + reach):
            if not _is_in(window, face, int(u), int(v)):
                return found
            # A whole circle within one pixel adds only its area. That is 2 pi cm, and a pixel's is pi / (3 nside^2).
            key = (face * nside + int(v)) * nside + int(u)
            return _record(entries, found, key, jump, (0.0, 0.0), (0.0, 0.0), 6.0 * cap[3] * nside * nside)

    frame = arc_frame(axis_of(cap), start)
    stretches = math.ceil(math.degrees(angle) / _LONGEST_TURN)
    number, halvings = 0, 0  # the current stretch is number `number` among `stretches << halvings` equal ones
    while number < stretches << halvings:
        turn = math.degrees(angle) / stretches / (1 << halvings)
        middle = _point_at(cap, frame, (number + 0.5) * turn)
        end = edge.end if number + 1 == stretches << halvings else _point_at(cap, frame, (number + 1.0) * turn)
        reach = window.ball[3] + 0.5 * math.radians(turn) * sine_radius(cap)
        if distance_squared(middle, axis_of(window.ball)) <= reach * reach:
            face = face_of(middle)
            a, c, e = projected(start, face, nside), projected(middle, face, nside), projected(end, face, nside)
            b = projected(_point_at(cap, frame, (number + 0.25) * turn), face, nside)
            d = projected(_point_at(cap, frame, (number + 0.75) * turn), face, nside)
            kind = _classify((a, b, c, d, e), face, window) if halvings < _MAX_HALVINGS else _STRAIGHT
            x, y = quartic_through(a[0], b[0], c[0], d[0], e[0]), quartic_through(a[1], b[1], c[1], d[1], e[1])
            if kind == _SMOOTH:
                probe = projected(_point_at(cap, frame, (number + 0.5 + 0.5 * _WORST_FIT_AT) * turn), face, nside)
                kind = _SMOOTH if _fits(x, y, probe) else _HALVE
            if kind == _HALVE:
                number, halvings = 2 * number, halvings + 1
                continue
            if kind == _STRAIGHT:
                x, y = line_through(a[0], e[0]), line_through(a[1], e[1])
            if kind == _SMOOTH:
                found = _follow(entries, found, window, _Stretch(face, jump, a, e, x, y))
            elif kind != _SKIP:
                found = _walk(entries, found, window, _Stretch(face, jump, a, e, x, y), -1.0, 1.0)
        start, number = end, number + 1
        while halvings and number % 2 == 0:
            number, halvings = number // 2, halvings - 1
    return found


@kernel
def _trace_all(edges: NetEdges, window: Window, entries: Trace) -> int:
    found = 0
    for i in range(len(edges.angles)):
        found = trace_edge(edge_at(edges, i), window, entries, found)
    return found
