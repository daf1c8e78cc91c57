"""Find the input edges that are *buried*: so covered by other polygons of their layer that no weight changes there.

Among 500 overlapping exposures nearly every edge is buried, and crosses hundreds of others. An error in the mask cannot
end on a buried edge, so those crossings need no probes. The budget for crossings then suffices for the other edges.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, curve_keys, touching
from manglecore.geometry.caps import axis_of, cap_at, put_cap, sine_radius
from manglecore.geometry.vectors import distance_squared, vector_at
from manglecore.verify.packed import PackedPolygons, towards_threshold
from manglecore.verify.stretches import NO_OWNER, ball_about, points_astride
from manglecore.verify.tracing import BearingArcs

# A stretch is examined in steps of this share of its polygon's radius, which fit within polygons of like size.
_STEP = 0.25
_MOST_STEPS = 32  # a whole circle takes 2 pi / _STEP
_ROUNDING = 1e-14  # more than that of any distance


def exposed_parts(packed: PackedPolygons, stretches: BearingArcs, balls: Floats) -> BearingArcs:
    """Return the parts of some stretches that may not be buried. `balls` hold the stretches."""
    inputs = packed.discs[len(packed.caps) :][: packed.starts[-1]]
    tree = ball_tree(inputs, np.flatnonzero(~np.isnan(packed.records["precedence"][: len(inputs)])))
    exposed = BearingArcs.blank(_MOST_STEPS // 2 * len(stretches.lows))
    count = _write_exposed(
        packed, tree, stretches.take(np.argsort(curve_keys(balls))), np.empty(len(inputs), np.int64), exposed
    )
    return exposed.take(slice(count))


@inner
def _holds_ball(packed: PackedPolygons, j: int, ball: Ball) -> bool:
    """Say whether cap j surely holds a ball."""
    chord, reach = packed.discs[j, 3], ball[3] + _ROUNDING
    squared = distance_squared(axis_of(ball), vector_at(packed.discs, j))
    return squared > (reach - chord) ** 2 if chord < 0.0 else reach < chord and squared < (chord - reach) ** 2


@inner
def _is_buried(packed: PackedPolygons, owner: int, ball: Ball, candidates: Ints, count: int) -> bool:
    """Say whether other polygons of its layer so cover a ball that polygon `owner` can change no weight in it.

    They are sought among `candidates[:count]`. Those that cover it move to the front, to be tried first next time.
    """
    own, total, found = packed.records[owner], 0.0, 0
    for k in range(count):
        row = candidates[k]
        holds = packed.records[row].layer == own.layer and packed.records[row].precedence >= own.precedence
        j = packed.offsets[row]
        while holds and j < packed.offsets[row + 1]:
            holds, j = _holds_ball(packed, j, ball), j + 1
        if holds:
            candidates[k], candidates[found] = candidates[found], row
            total, found = total + towards_threshold(packed.records[row].weight), found + 1
            if total >= packed.at_least[own.layer]:
                return True
    return False


@kernel
def _write_exposed(
    packed: PackedPolygons, tree: BallTree, stretches: BearingArcs, candidates: Ints, exposed: BearingArcs
) -> int:
    """Write the steps of each stretch that are not found buried, joined where they meet. Return how many there are.

    Stretches are sorted by position, so the polygons found near one step usually bury the next too.
    """
    count = nearby = 0
    for i in range(len(stretches.lows)):
        circle, low, high, owner = (
            cap_at(stretches.circles, i),
            stretches.lows[i],
            stretches.highs[i],
            stretches.owners[i],
        )
        may_be_buried, steps = owner != NO_OWNER and not math.isnan(packed.records[owner].precedence), 1
        if may_be_buried:
            step = _STEP * packed.discs[len(packed.caps) + owner, 3]
            steps = int(min((high - low) * sine_radius(circle) / step + 1.0, _MOST_STEPS))
        turn, continues = (high - low) / steps, False
        for k in range(steps):
            buried = False
            if may_be_buried:
                ball = ball_about(circle, points_astride(circle, low + (k + 0.5) * turn)[0], 0.5 * turn)
                buried = _is_buried(packed, owner, ball, candidates, nearby)
                if not buried:
                    nearby = touching(tree, (ball[0], ball[1], ball[2], 0.0), candidates, 0)
                    buried = _is_buried(packed, owner, ball, candidates, nearby)
            if not buried and not continues:
                put_cap(exposed.circles, count, circle)
                exposed.lows[count], exposed.owners[count] = low + k * turn, owner
                count += 1
            if not buried:
                exposed.highs[count - 1] = low + (k + 1) * turn
            continues = not buried
    return count
