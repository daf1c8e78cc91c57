"""Where circles cross, and on which side of a circle a crossing lies.

All of the geometry rests on three questions: `cross_circles`, `cap_contains_vertex` and `is_ahead`. Each is tried in
float64 with a bound on its error. If the bound leaves the answer open, the *slow path* in `exact` gives it.

Caps must be canonical, neither whole nor empty, and on different circles. A circle is walked with its cap on the left.
The *corner* (a, b) is the point where a's circle leaves b, which is also where b's circle enters a. The laws, each of
which has a test:

1. Every answer is true of one set of caps: those given, each shrunk by its own angle of at most `SHRINK`. So the
   answers never contradict one another, and no two circles touch and no three meet in a point.
2. a's circle crosses b if and only if b's circle crosses a. Then a leaves b, bit for bit, where b enters a.
3. A computed corner is within `CORNER_ERROR` of the true one, and within `TERM_ERROR` of both circles.
4. For two different corners p and q on a circle, exactly one of `is_ahead(p, q)` and `is_ahead(q, p)` holds.
5. For three, `in_order(p, q, r)` equals `in_order(q, r, p)`, and is the opposite of `in_order(p, r, q)`.

It is *not* a law that a corner lies in exactly one of a cap and its complement. Both are shrunk, so a corner that is
exactly on their circle may lie in neither. That is why polygons that only touch have no sky in common.
"""

import math
from typing import Any

import numpy as np

from manglecore._runtime.jit import inner
from manglecore.geometry.caps import Cap, axis_of, sine_radius
from manglecore.geometry.predicates.exact import (
    CROSSES,
    INSIDE,
    OUTSIDE,
    SHRINK,
    Corner,
    exact_corner,
    exactly_ahead,
    exactly_contains,
)
from manglecore.geometry.vectors import Vector, combine, cross, distance_squared, dot, scale, subtract

# The relative error of (1 - cm_u)(1 - cos g), the worst term in `cross_circles`, to first order. The squared length of
# each axis brings `caps.AXIS_LENGTH_ERROR`, 2e-15 in all. Rounding brings 18 eps = 2e-15, where eps = 2^-53:
#   n = u x (v - u)   4 eps   1 + 2 / sqrt 3 times |v - u| <= sqrt 2 |n|, and 1 for the last subtraction
#   n . n            11 eps   twice that, and 3 for the sum of products
#   / (1 + u . v)    15 eps   2 for the product of the axes, 1 for the sum, 1 for the division
#   * (1 - cm_u)     18 eps   1 for the difference, 1 for the product, 1 for adding it to the other term
TERM_ERROR = 4e-15
# Every computed corner is this close to the true one, in radians. Across its two circles it is within `TERM_ERROR`;
# the rest of the error lies along them, where it moves no area. This is a choice, which `cross_circles` enforces: at
# 250 times `TERM_ERROR`, only circles that cross at less than about a degree need the slow path.
CORNER_ERROR = 1e-12

# Two discs whose chord radii are p and q are apart if their axes are more than p + q apart, and (p + q)^2 is at most
# 2 p^2 + 2 q^2 = 4 (|cm_a| + |cm_b|). The axes' lengths add e = 1e-15 to the distance s, and (s + e)^2 is at most
# (1 + k) s^2 + (1 + 1 / k) e^2. With k = 1 / 4000 the first term gives this factor, and the second is below
# `CORNER_ERROR`^2.
_APART_FACTOR = 4.001
# Moving a vertex by d changes its squared chord c^2 to an axis by at most 2 c d + d^2, whose square is at most
# 5 d^2 (c^2 + d^2), by Cauchy and Schwarz. Taking 9 for 5 leaves a third of d for rounding and the axis's length.
_CONTAINS_FACTOR = 9.0
# Moving two vertices by d changes their `turning` by at most 2 r d + d^2, on a circle of radius r <= sqrt(2 |cm|).
# The square of that is at most 9 d^2 (|cm| + d^2). Twice 9 leaves two fifths of d for rounding.
_AHEAD_FACTOR = 18.0

QUESTION_COUNTS = np.dtype([("asked", np.int64), ("slow", np.int64)])
QuestionCount = Any  # one record of QUESTION_COUNTS: how many questions were asked, and how many took the slow path

Vertex = tuple[Vector, Corner]  # a corner with its computed position


@inner
def far_apart(a: Cap, b: Cap) -> bool:
    """Say cheaply whether two circles surely bound separate discs. False means only that they may not."""
    return distance_squared(axis_of(a), axis_of(b)) > _APART_FACTOR * (abs(a[3]) + abs(b[3])) + CORNER_ERROR**2


@inner
def _is_smaller(a: Cap, b: Cap) -> bool:
    """Order circles by size, so that a pair gives the same bits whichever way it is asked about."""
    if abs(a[3]) != abs(b[3]):
        return abs(a[3]) < abs(b[3])
    return a[0] < b[0] if a[0] != b[0] else (a[1] < b[1] if a[1] != b[1] else a[2] < b[2])


@inner
def _rounded_corner(corner: Corner) -> tuple[int, Vector]:
    relation, (x, y, z) = exact_corner(corner)
    return relation, (x[0], y[0], z[0])


@inner
def cross_circles(a: Cap, b: Cap, questions: QuestionCount) -> tuple[int, Vector, Vector]:
    """Return where a's circle lies in cap b and, if it `CROSSES`, the points where it leaves and enters b.

    Work on the smaller circle, of axis u and radius r in its plane. Let the other axis be v, an angle g away, with
    n = u x v and e = n x u, both of length sin g. A point of the circle is (1 - cm_u) u + (s e + t n) / sin^2 g with
    s^2 + t^2 = r^2 sin^2 g. It lies on the other circle where s = cm_u - cm_v + (1 - cm_u)(1 - cos g). Only differences
    of the two caps enter, so the error in s shrinks as the circles approach each other.

    In the code s is `offset`, its greatest possible size r sin g is `reach`, and t is `across`.
    """
    questions.asked += 1
    swapped = _is_smaller(b, a)
    small, large = (b, a) if swapped else (a, b)
    axis, cm, other, other_sign = axis_of(small), abs(small[3]), axis_of(large), math.copysign(1.0, large[3])
    cosine, gap, other_height = dot(axis, other), cm - abs(large[3]), 1.0 - abs(large[3])
    if cosine < 0.0:  # write the larger circle about its far pole
        cosine, gap, other_height = -cosine, (cm - 1.0) - other_height, -other_height
        other, other_sign = scale(-1.0, other), -other_sign
    normal = cross(axis, subtract(other, axis))
    sine_squared = dot(normal, normal)
    versine, sine = sine_squared / (1.0 + cosine), math.sqrt(sine_squared)
    offset, reach = gap + (1.0 - cm) * versine, sine_radius(small) * sine
    # Near a tangency, shrinking either cap changes |s| - reach by at most `SHRINK` times the larger radius.
    error = TERM_ERROR * (abs(gap) + (1.0 - cm) * versine + reach) + 2.0 * SHRINK * sine_radius(large)
    if abs(offset) > reach + error:
        # The circles do not meet. s < 0 puts the smaller within the larger's disc; swap u and v in s for the converse.
        within = (other_height * versine - gap) * small[3] < 0.0 if swapped else offset * other_sign < 0.0
        return (INSIDE if within else OUTSIDE), axis, axis
    across = math.sqrt(max((reach - offset) * (reach + offset), 0.0))
    # An error in s moves the point along the circle by error / sin g, times reach / t.
    if abs(offset) < reach - error and 2.0 * error * reach < CORNER_ERROR * sine * across:
        middle = combine(1.0 - cm, axis, offset / sine_squared, cross(normal, axis))
        across *= math.copysign(1.0, small[3]) * (-other_sign if swapped else other_sign) / sine_squared
        return CROSSES, combine(1.0, middle, across, normal), combine(1.0, middle, -across, normal)
    questions.slow += 1
    relation, leaves = _rounded_corner((a, b))
    return relation, leaves, (_rounded_corner((b, a))[1] if relation == CROSSES else leaves)


@inner
def cap_contains_vertex(cap: Cap, vertex: Vertex, questions: QuestionCount) -> bool:
    """Say whether a vertex lies in a cap. The cap must be neither of the two that make the vertex."""
    questions.asked += 1
    squared = distance_squared(vertex[0], axis_of(cap))
    excess = 2.0 * abs(cap[3]) - squared
    if excess * excess > _CONTAINS_FACTOR * CORNER_ERROR**2 * (squared + CORNER_ERROR**2):
        return (excess > 0.0) == (cap[3] > 0.0)
    questions.slow += 1
    return exactly_contains(cap, vertex[1])


@inner
def turning(cap: Cap, p: Vector, q: Vector) -> float:
    """Return r^2 times the sine of the turn from p to q along a cap's circle of radius r."""
    axis = axis_of(cap)
    return math.copysign(1.0, cap[3]) * dot(axis, cross(subtract(p, axis), subtract(q, p)))


@inner
def is_ahead(cap: Cap, start: Vertex, end: Vertex, questions: QuestionCount) -> bool:
    """Say whether `end` comes less than half a turn after `start`, along the circle that they lie on."""
    questions.asked += 1
    turn = turning(cap, start[0], end[0])
    if turn * turn > _AHEAD_FACTOR * CORNER_ERROR**2 * (abs(cap[3]) + CORNER_ERROR**2):
        return turn > 0.0
    questions.slow += 1
    return exactly_ahead(cap, start[1], end[1])


@inner
def in_order(cap: Cap, first: Vertex, second: Vertex, third: Vertex, questions: QuestionCount) -> bool:
    """Say whether a walk from `first` reaches `second` before `third`.

    If so, the steps from each to the next add up to one turn, and at least two of the three are less than half a turn.
    If not, they add up to two turns, and at most one is.
    """
    onward = is_ahead(cap, first, second, questions)
    return onward if onward == is_ahead(cap, second, third, questions) else is_ahead(cap, third, first, questions)
