"""Ellipses, as a few disjoint polygons whose edges are arcs of circles.

An ellipse of angular semi-axes a >= b, drawn in the plane tangent at its centre, has the points
(sin a cos t, sin b sin t, z) in a frame whose z axis is that centre. It is cut into arcs at a few *knots*, values of
t that are the same in each quadrant. Arcs converge as the cube of their length, so twelve are enough.

An arc's circle cuts through the ellipse elsewhere, so the ellipse is not the intersection of the arcs' caps. Instead,
circles about the centre that pass through the knots divide it into a core, a pair of parts in each ring, and two tips.
These cuts close on themselves near the ellipse, so as a hole it leaves only about eight pieces.

Neighbouring arcs do not quite meet: the circle through their knot joins them by a step within the stated error. Arcs
that met would fit less well, and three circles through one point are slow to cut by.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import NOTHING, Cap, canonical, complement, contains, depth, put_cap, with_unit_axes
from manglecore.geometry.outlines.curved import arc_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, add, combine, distance_squared, scale, vector_at

# How far the arcs may be from the ellipse, as a part of the major semi-axis.
ELLIPSE_ERROR = 1e-3
# An arc's circle meets the ellipse at Chebyshev's nodes, which make its largest error least and its mean error 0.
# They are given as parts of the way from its middle to its end. One astride an axis has four, and any other three.
_INNER_NODE, _OUTER_NODE, _END_NODE = 0.403, 0.924, 0.866
# The error is sampled at these parts of the way from knot to knot. Between them it is less than a tenth larger.
_SAMPLES = (0.0, 0.22, 0.3, 0.7, 0.78, 1.0)
_SAMPLED_ERROR = 0.9 * ELLIPSE_ERROR
# Of arcs in a quadrant. Four are enough, but for needles that span half the sky, which need up to eight.
_MAX_ARCS = 16
# How often the knots are moved to even out the arcs' errors, before one more arc is tried.
_ADJUSTMENTS = 4
# Points closer than 1e-15 rad do not fix a circle, and those at a tip are a few hundredths of b apart. So a thinner
# ellipse is drawn with the least minor semi-axis, and a smaller one (0.2 milliarcseconds) as a circle of its area.
_LEAST_MINOR_AXIS, _LEAST_MAJOR_AXIS = 2e-13, 1e-9

_SemiAxes = tuple[float, float]  # the angular semi-axes, the major first
_Basis = tuple[Vector, Vector, Vector]  # along the major axis, along the minor axis, and toward the centre


class _Parts(NamedTuple):
    """The output: part i has `caps[offsets[i]:offsets[i + 1]]`, and belongs to ellipse `owners[i]`."""

    caps: Floats
    offsets: Ints
    owners: Ints


def ellipse_parts(frames: Floats, a: Floats, b: Floats) -> Polygons:
    """Return the parts of ellipses, whose `ids` say which they belong to.

    The semi-axes are in radians, with 0 <= b <= a < pi / 2. Each of the `frames`, shape (n, 3, 3), has rows along
    the major axis, along the minor axis, and toward the centre.
    """

    def attempt(factor: int) -> Polygons:
        room = 8 * factor * len(a) + 2 * _MAX_ARCS
        parts = _Parts(np.empty((5 * room, 4)), np.zeros(room + 1, np.int64), np.empty(room, np.int64))
        count = _draw_all(frames, a, b, np.empty((2, _MAX_ARCS + 1)), parts)
        caps, owners = with_unit_axes(parts.caps[: parts.offsets[count]]), parts.owners[:count]
        continues_shape = np.diff(owners, prepend=-1) == 0
        # Snapping an arc could not bring it nearer to the truth, and snapping a cut would open a crack along it.
        pinned = np.bincount(owners)[owners] > 1
        return Polygons.of(caps, parts.offsets[: count + 1], ids=owners, continues_shape=continues_shape, pinned=pinned)

    return retry_with_larger_buffers(attempt)


@inner
def _point(axes: _SemiAxes, t: float) -> Vector:
    """Return a point of the ellipse, in its own frame."""
    a, b = axes
    cosine, sine = math.cos(t), math.sin(t)
    return math.sin(a) * cosine, math.sin(b) * sine, math.hypot(math.cos(a) * cosine, math.cos(b) * sine)


@inner
def _arc(axes: _SemiAxes, knots: Floats, arc: int, count: int) -> Cap:
    """Return the cap within one of the first quadrant's `count` arcs, of which 0 is at the tip."""
    low, high = knots[arc], knots[arc + 1]
    if arc == 0:
        x, y, z = _point(axes, _OUTER_NODE * high)
        return arc_cap((x, -y, z), _point(axes, _INNER_NODE * high), (x, y, z))
    if arc == count - 1:
        x, y, z = _point(axes, high - _OUTER_NODE * (high - low))
        return arc_cap((x, y, z), _point(axes, high - _INNER_NODE * (high - low)), (-x, y, z))
    middle, reach = 0.5 * (low + high), 0.5 * _END_NODE * (high - low)
    return arc_cap(_point(axes, middle - reach), _point(axes, middle), _point(axes, middle + reach))


@inner
def _arc_error(axes: _SemiAxes, knots: Floats, arc: int, count: int) -> float:
    cap, error = canonical(_arc(axes, knots, arc, count)), 0.0
    low, high = knots[arc], knots[arc + 1]
    for part in _SAMPLES:
        error = max(error, abs(depth(cap, _point(axes, low + part * (high - low)))))
    return error


@inner
def _place_knots(axes: _SemiAxes, knots: Floats, spans: Floats) -> int:
    """Fill in knots from 0 to pi / 2 whose arcs are near enough to the ellipse. Return the number of arcs."""
    ratio = math.sin(axes[1]) / math.sin(axes[0])
    # Fewer arcs would not do, or would leave a thin ellipse with the wrong area.
    for count in range(2 if ratio > 0.92 else 3 if ratio > 0.6 else 4, _MAX_ARCS + 1):
        # The arcs at the axes have only half their length in this quadrant. Knots crowd toward a sharp tip.
        # This first guess is a fit to the best knots: it spares adjustments, and the accuracy does not rest on it.
        for knot in range(1, count):
            even = 0.5 * math.pi * (knot - 0.4) / (count - 0.8)
            knots[knot] = even * (ratio + (1.0 - ratio) * (even / (0.5 * math.pi))) ** (1.0 - 0.6 * ratio)
        # A needle's tip is a knob, with t^4 / (16 ratio) of its area. Keep that small, but the tip's ends apart.
        knots[1] = min(knots[1], max(0.35 * ratio**0.25, 0.05 * _LEAST_MINOR_AXIS / axes[1]))
        knots[0], knots[count] = 0.0, 0.5 * math.pi
        for _ in range(_ADJUSTMENTS):
            worst = total = 0.0
            for arc in range(count):
                error = _arc_error(axes, knots, arc, count) / axes[0]
                # Errors go as the third or fourth power of the length. Those far below the limit count as equal.
                spans[arc] = (knots[arc + 1] - knots[arc]) / (error + 0.01 * ELLIPSE_ERROR) ** 0.28
                worst, total = max(worst, error), total + spans[arc]
            if worst <= _SAMPLED_ERROR:
                return count
            for arc in range(count - 1):
                knots[arc + 1] = knots[arc] + 0.5 * math.pi * spans[arc] / total
    raise ArithmeticError("an ellipse could not be drawn; please report this with its semi-axes")


@inner
def _through(point: Vector) -> Cap:
    """Return the cap about the ellipse's centre whose circle passes through a point."""
    return 0.0, 0.0, 1.0, 0.5 * distance_squared(point, (0.0, 0.0, 1.0))


@inner
def _add_cap(parts: _Parts, part: int, frame: _Basis, cap: Cap, mirror: tuple[float, float]) -> None:
    """Give a part a cap, which is first multiplied by the signs of a quadrant, and then turned to the sky's frame."""
    x, y, z = add(combine(mirror[0] * cap[0], frame[0], mirror[1] * cap[1], frame[1]), scale(cap[2], frame[2]))
    put_cap(parts.caps, parts.offsets[part + 1], (x, y, z, cap[3]))
    parts.offsets[part + 1] += 1


@inner
def _draw(parts: _Parts, part: int, frame: _Basis, axes: _SemiAxes, knots: Floats, count: int) -> int:
    """Write an ellipse's parts, from the core outward, starting at `part`. Return where they end."""
    for arc in range(count - 1, -1, -1):
        cap, is_core, is_tip = _arc(axes, knots, arc, count), arc == count - 1, arc == 0
        x, y, z = inner_knot = _point(axes, knots[arc + 1])
        # The arc's circle may come back into the ring at the far end of the major axis.
        returns = not is_core and contains(canonical(cap), (-math.hypot(x, y), 0.0, z))
        for end in range(1 if is_core else 2):
            above, below = (1.0 - 2.0 * end, 1.0), (1.0 - 2.0 * end, -1.0)
            parts.offsets[part + 1] = parts.offsets[part]
            _add_cap(parts, part, frame, cap, above)
            if not is_tip:
                _add_cap(parts, part, frame, cap, below)
                _add_cap(parts, part, frame, _through(_point(axes, knots[arc])), above)
            if not is_core:
                _add_cap(parts, part, frame, complement(_through(inner_knot)), above)
            if returns:
                _add_cap(parts, part, frame, (1.0, 0.0, 0.0, 1.0), above)
            part += 1
    return part


@kernel
def _draw_all(frames: Floats, a: Floats, b: Floats, scratch: Floats, parts: _Parts) -> int:
    used = 0
    for row in range(len(a)):
        if used + 2 * _MAX_ARCS > len(parts.owners):
            raise BufferFull
        first, frame = used, (vector_at(frames[row], 0), vector_at(frames[row], 1), vector_at(frames[row], 2))
        if b[row] == 0.0 or a[row] < _LEAST_MAJOR_AXIS or 0.5 * (a[row] - b[row]) <= _SAMPLED_ERROR * a[row]:
            x, y, z = frame[2]
            cm = 2.0 * math.sin(0.5 * math.sqrt(a[row] * b[row])) ** 2
            put_cap(parts.caps, parts.offsets[used], NOTHING if b[row] == 0.0 else (x, y, z, cm))
            parts.offsets[used + 1] = parts.offsets[used] + 1
            used += 1
        else:
            axes = a[row], max(b[row], _LEAST_MINOR_AXIS)
            used = _draw(parts, used, frame, axes, scratch[0], _place_knots(axes, scratch[0], scratch[1]))
        parts.owners[first:used] = row
    return used
