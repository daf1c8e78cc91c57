"""A polygon together with its boundary, built by clipping the sky with one cap after another.

The boundary is an unordered set of arcs. Each knows its neighbours by their caps, so no tolerance is needed to join
them. Regions live in a `RegionBuffers` and share its stack of caps: a region uses the first `size` of them.
Clipping only adds to the stack, so clipping a copy leaves the original intact.
"""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Records
from manglecore._runtime.buffers import BufferFull
from manglecore._runtime.jit import inner
from manglecore.geometry.boundary.arcs import ARC, NO_CAP, Arc, ball_side, end_of, place, point_on_circle, start_of
from manglecore.geometry.caps import (
    EMPTY_CM,
    WHOLE_CM,
    Cap,
    axis_of,
    canonical,
    cap_at,
    chord_radius,
    put_cap,
    same_circle,
)
from manglecore.geometry.predicates.crossings import (
    CORNER_ERROR,
    QUESTION_COUNTS,
    QuestionCount,
    Vertex,
    cap_contains_vertex,
    cross_circles,
    far_apart,
    in_order,
    is_ahead,
    turning,
)
from manglecore.geometry.predicates.exact import CROSSES, INSIDE, OUTSIDE
from manglecore.geometry.vectors import Vector, distance_squared

# An arc's *fate* under a cap is to lie wholly `INSIDE` it, wholly `OUTSIDE` it, or to be cut in one of four ways.
_LEAVES = 2  # it starts inside and ends outside
_ENTERS = 3  # it starts outside and ends inside
_DIPS_OUT = 4  # both ends are inside, and a stretch between them is outside
_DIPS_IN = 5  # both ends are outside, or it has none, and a stretch is inside

_VOID = -1  # the size of a region that holds no sky
# On a circle of larger cm, a chord of sqrt(cm) is over 100 times `CORNER_ERROR`, so the computed ends can be trusted.
_RESOLVED_CM = 1e-20
# n circles bound their common part by at most 6 n arcs, as do any n curves of which each pair crosses at most twice.
# While it clips, a region may need room for three more arcs beside each that it has.
_ARCS_PER_CAP = 6 * 4


class RegionBuffers(NamedTuple):
    """Scratch space for regions."""

    caps: Floats
    arcs: Records
    questions: Records

    @classmethod
    def of(cls, caps: int, arcs: int = 0) -> "RegionBuffers":
        """Make room for one region of this many caps, and further arcs."""
        return cls(
            np.empty((caps + 1, 4)), np.empty(_ARCS_PER_CAP * (caps + 1) + arcs, ARC), np.zeros(1, QUESTION_COUNTS)
        )


class Region(NamedTuple):
    """The intersection of `caps[:size]`, bounded by `arcs[first:stop]`. A negative size means that it is empty."""

    first: int
    stop: int
    size: int


WHOLE_REGION = Region(0, 0, 0)  # the whole sky, which has no caps and no arcs


@inner
def is_void(region: Region) -> bool:
    """Say whether a region holds no sky."""
    return region.size < 0


@inner
def _is_cut(fate: int) -> bool:
    return fate != INSIDE and fate != OUTSIDE


@inner
def _start(caps: Floats, arc: Arc) -> Vertex:
    return start_of(arc), (cap_at(caps, arc.before), cap_at(caps, arc.cap))


@inner
def _end(caps: Floats, arc: Arc) -> Vertex:
    return end_of(arc), (cap_at(caps, arc.cap), cap_at(caps, arc.after))


@inner
def _disc_side(cap: Cap, other: Cap) -> int:
    """Place the disc within a cap's circle in another cap, if their chords make that plain; else return `CROSSES`."""
    return ball_side(axis_of(cap), chord_radius(cap) + CORNER_ERROR, other, chord_radius(other))


@inner
def _fate(caps: Floats, arc: Arc, cap: Cap, questions: QuestionCount) -> tuple[int, Vector, Vector]:
    """Return what a cap does to an arc, and where the arc's circle leaves and enters the cap."""
    own = cap_at(caps, arc.cap)
    if _disc_side(cap, own) != CROSSES:  # then the arc's circle does not enter the cap's disc
        return (OUTSIDE if cap[3] > 0.0 else INSIDE), start_of(arc), start_of(arc)
    fate, leaves, enters = cross_circles(own, cap, questions)
    if fate != CROSSES:
        return fate, leaves, enters
    if arc.before == NO_CAP:
        return _DIPS_IN, leaves, enters
    start, end = _start(caps, arc), _end(caps, arc)
    starts_inside = cap_contains_vertex(cap, start, questions)
    if starts_inside != cap_contains_vertex(cap, end, questions):
        fate = _LEAVES if starts_inside else _ENTERS
    elif in_order(own, start, (leaves, (own, cap)), end, questions):
        fate = _DIPS_OUT if starts_inside else _DIPS_IN
    else:
        fate = INSIDE if starts_inside else OUTSIDE
    return fate, leaves, enters


@inner
def _set_arc(
    caps: Floats, arc: Arc, own: int, before: int, start: Vector, after: int, end: Vector, questions: QuestionCount
) -> None:
    """Make `arc` run along cap `own`, from its corner with cap `before` to its corner with cap `after`."""
    arc.cap, arc.before, arc.after = own, before, after
    cap = cap_at(caps, own)
    if distance_squared(start, end) > abs(cap[3]) > _RESOLVED_CM:
        # The ends are over 40 degrees apart, so only a turn of nearly a half is in doubt. There the flag must agree
        # with the computed ends, from which the angle is found.
        major = turning(cap, start, end) < 0.0
    else:  # the arc is almost nothing or almost the whole circle, and only the predicate can tell which
        major = not is_ahead(cap, (start, (cap_at(caps, before), cap)), (end, (cap, cap_at(caps, after))), questions)
    place(arc, cap, start, end, major)


@inner
def _circle_is_within(caps: Floats, size: int, cap: Cap, questions: QuestionCount) -> bool:
    """Say whether a cap's circle lies wholly within each of the first `size` caps."""
    for j in range(size - 1, -1, -1):
        other = cap_at(caps, j)
        where = (OUTSIDE if other[3] > 0.0 else INSIDE) if far_apart(cap, other) else _disc_side(cap, other)
        if (cross_circles(cap, other, questions)[0] if where == CROSSES else where) != INSIDE:
            return False
    return True


@inner
def _evident_side(caps: Floats, size: int, cap: Cap) -> int:
    """Place a region in a cap that is whole, empty or on one of the region's own circles; else return `CROSSES`."""
    if cap[3] == WHOLE_CM or cap[3] == EMPTY_CM:
        return INSIDE if cap[3] == WHOLE_CM else OUTSIDE
    for j in range(size):
        if same_circle(cap_at(caps, j), cap):
            return INSIDE if caps[j, 3] == cap[3] else OUTSIDE
    return CROSSES


@inner
def region_side(space: RegionBuffers, region: Region, cap: Cap) -> int:
    """Return whether a region that is not void lies `INSIDE` a canonical cap, `OUTSIDE` it, or `CROSSES` its circle."""
    caps, questions = space.caps, space.questions[0]
    found = _evident_side(caps, region.size, cap)
    if found != CROSSES:
        return found
    chord = chord_radius(cap)
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        fate = ball_side((arc.x, arc.y, arc.z), arc.reach, cap, chord)
        if fate == CROSSES:
            fate = _fate(caps, arc, cap, questions)[0]
        differs_from_earlier_arcs = i > region.first and fate != found
        if _is_cut(fate) or differs_from_earlier_arcs:
            return CROSSES
        found = fate
    # The whole boundary is on one side, but the cap's circle may still lie within the region.
    return CROSSES if _circle_is_within(caps, region.size, cap, questions) else found


@inner
def _close_boundary(caps: Floats, arcs: Records, first: int, stop: int, new: int, questions: QuestionCount) -> int:
    """Add the arcs of cap `new`, each from where the old boundary leaves it to where that next enters it.

    Return where the arcs now stop.
    """
    cap, top = cap_at(caps, new), stop
    for i in range(first, stop):
        if arcs[i].after != new:
            continue
        start, best = _end(caps, arcs[i]), -1
        for j in range(first, stop):
            if arcs[j].before == new and (
                best < 0 or in_order(cap, start, _start(caps, arcs[j]), _start(caps, arcs[best]), questions)
            ):
                best = j
        if best < 0:
            raise ArithmeticError("a polygon's boundary does not close; please report this with its input")
        _set_arc(caps, arcs[top], new, arcs[i].cap, start[0], arcs[best].cap, start_of(arcs[best]), questions)
        top += 1
    return top


@inner
def clip(space: RegionBuffers, region: Region, cap: Cap) -> Region:
    """Intersect a region with a canonical cap, in place. The cap joins the stack only if it removes something."""
    caps, arcs, questions = space.caps, space.arcs, space.questions[0]
    first, stop, new = region
    evident = OUTSIDE if is_void(region) else _evident_side(caps, new, cap)
    if evident != CROSSES:
        return region if evident == INSIDE else Region(first, first, _VOID)
    if new >= len(caps) or stop + 3 * (stop - first) >= len(arcs):
        raise BufferFull
    put_cap(caps, new, cap)
    chord = chord_radius(cap)
    # Surviving arcs are packed into `first:kept`. The second half of an arc that is cut in two waits in `stop:extra`.
    kept, extra, crossed = first, stop, False
    for i in range(first, stop):
        arc = arcs[i]
        fate = ball_side((arc.x, arc.y, arc.z), arc.reach, cap, chord)
        if fate == CROSSES:
            fate, leaves, enters = _fate(caps, arc, cap, questions)
            if _is_cut(fate):
                crossed = True
                if fate == _DIPS_OUT:
                    _set_arc(caps, arcs[extra], arc.cap, new, enters, arc.after, end_of(arc), questions)
                    extra += 1
                before, start = (new, enters) if fate == _ENTERS or fate == _DIPS_IN else (arc.before, start_of(arc))
                after, end = (arc.after, end_of(arc)) if fate == _ENTERS else (new, leaves)
                _set_arc(caps, arc, arc.cap, before, start, after, end, questions)
        if fate != OUTSIDE:
            if kept != i:
                arcs[kept] = arc
            kept += 1
    if crossed:
        for i in range(stop, extra):
            arcs[kept] = arcs[i]
            kept += 1
        return Region(first, _close_boundary(caps, arcs, first, kept, new, questions), new + 1)
    if _circle_is_within(caps, new, cap, questions):  # the cap's whole circle becomes an arc
        arc, point = arcs[kept], point_on_circle(cap)
        arc.cap, arc.before, arc.after = new, NO_CAP, NO_CAP
        place(arc, cap, point, point, True)
        return Region(first, kept + 1, new + 1)
    if kept == first:
        return Region(first, first, _VOID)
    # No arc was cut. The cap is needed only if it removed whole loops of the boundary.
    return Region(first, kept, new if kept == stop else new + 1)


@inner
def copied(space: RegionBuffers, region: Region) -> Region:
    """Return a copy of a region whose arcs follow the original's."""
    count = region.stop - region.first
    if region.stop + count > len(space.arcs):
        raise BufferFull
    for i in range(region.first, region.stop):
        space.arcs[i + count] = space.arcs[i]
    return Region(region.stop, region.stop + count, region.size)


@inner
def region_of(space: RegionBuffers, caps: Floats, start: int, stop: int) -> Region:
    """Return the intersection of `caps[start:stop]`, in any form, as the only region of the space."""
    region = WHOLE_REGION
    for i in range(start, stop):
        region = clip(space, region, canonical(cap_at(caps, i)))
    return region


@inner
def following(arcs: Records, region: Region, i: int) -> int:
    """Return the arc that starts where arc i ends. Two circles have only one corner from the first to the second."""
    for j in range(region.first, region.stop):
        if arcs[j].cap == arcs[i].after and arcs[j].before == arcs[i].cap:
            return j
    return i


@inner
def mark_bounding(arcs: Records, region: Region, marks: Int32s) -> int:
    """Set `marks[j]` to 1 if cap j carries an arc of the region and to 0 if not, and count those that do."""
    for j in range(region.size):
        marks[j] = 0
    count = 0
    for i in range(region.first, region.stop):
        count += 1 - marks[arcs[i].cap]
        marks[arcs[i].cap] = 1
    return count
