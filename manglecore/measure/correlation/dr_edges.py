"""DR about one point, and the weighted area of discs, from the edges (Hamilton & Tegmark 2004, section 5.2).

Let r and phi be polar coordinates about the centre. By Stokes's theorem, between any two radii DR falls by the
integral of jump x dphi along the edges that lie between them. So DR is found on one *anchor* circle, by following
the weight around it, and carried from there to every radius. Nothing then depends on which side of an edge the
centre is, and a circle through a vertex is like any other. The anchor's radius is ours to choose: if it passes too
near a vertex, another is taken. The weighted area of a disc follows likewise, from (1 - cos r) dphi.

Both are gathered as steps from one radius to the next. A branch of `area_tree` that lies wholly between two radii is
added at once, so a disc costs as much as there are edges near its rim.

Where an edge is centred on the point, DR has a step, and at the step it is the mean of the two sides.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.prefetch import prefetch
from manglecore.geometry.vectors import Vector, cross, distance_squared, dot, subtract, vector_at
from manglecore.measure.correlation.area_tree import AreaTree, along_joins
from manglecore.measure.correlation.edge_tree import (
    ANGLE,
    CircleView,
    Half,
    OrientedArc,
    arc_at,
    count_below,
    distance_at,
    half,
    minus,
    plus,
    sine,
    turn_at,
    view_from,
    view_of_circle,
    whole,
)

# Distances are good to a few roundings. A circle that overlaps an edge by less only touches it: the angle between
# the crossings goes as the square root of the overlap, and would turn rounding into errors of 1e-8.
TOUCHING = 4e-15
# The anchor keeps this far from vertices, and its first point from edges: 100 times the error of either.
CLEARANCE = 1e-12
# Beyond this chord, 174 degrees, the bearings of an arc's ends would lose digits to the antipode.
FARTHEST_SHORTCUT = 1.997
# The two kinds of step: of DR, and of the integral of jump x (1 - cos r) dphi.
TURNED, SWEPT = 0, 1
# Rows of a point's `Centres.radii`.
THETA, CHORDS, HALF_SINES, HALF_COSINES = range(4)


class Centres(NamedTuple):
    """Points, and the circles about them."""

    points: Floats
    radii: Floats  # (points or 1, 4, ascending radii)
    anchors: Floats  # the radius of each anchor
    headings: Floats  # unit vectors from each point toward its anchor's first point
    first_weights: Floats  # the weight there
    first_labels: Ints  # and the label


class CircleSums(NamedTuple):
    """Where results go: point by point, and summed by the label of the polygons that gave them."""

    values: Floats  # (points, radii)
    anchor_failed: Bools  # true where the anchor was too near a vertex, and nothing was added
    shares: Floats  # the factor of each point in `by_label`
    own_labels: Ints
    by_label: Floats  # (labels, radii): each label's contribution to the points of other labels


class _Circles(NamedTuple):
    centre: Vector
    heading: Vector
    anchor: float
    reach: float  # the largest of the radii and the anchor
    radii: Floats
    discs: bool


@kernel
def measure_circles(tree: AreaTree, centres: Centres, discs: bool, sums: CircleSums) -> None:
    """Add up DR at each radius or, with `discs`, the weighted area within it."""
    labels, count = sums.by_label.shape
    steps, touched = np.zeros((labels, 2, count + 1)), np.empty(labels + 1, np.int64)
    for i in range(len(centres.points)):
        radii = centres.radii[i if len(centres.radii) > 1 else 0]
        centre, heading, anchor = vector_at(centres.points, i), vector_at(centres.headings, i), centres.anchors[i]
        circles = _Circles(centre, heading, anchor, max(anchor, radii[THETA, -1]) if count else anchor, radii, discs)
        touched[0] = centres.first_labels[i]
        steps[touched[0], TURNED, 0] = math.tau * centres.first_weights[i]
        sums.anchor_failed[i], found = _walk(tree, circles, steps, touched)
        for label in touched[:found]:  # a label that is listed twice adds nothing the second time
            share = 0.0 if sums.anchor_failed[i] or label == sums.own_labels[i] else sums.shares[i]
            turned = swept = 0.0
            for j in range(count):
                turned, swept = turned + steps[label, TURNED, j], swept + steps[label, SWEPT, j]
                value = 2.0 * radii[HALF_SINES, j] ** 2 * turned + swept if discs else turned
                sums.values[i, j] += value
                sums.by_label[label, j] += share * value
            steps[label] = 0.0


@inner
def _walk(tree: AreaTree, circles: _Circles, steps: Floats, touched: Ints) -> tuple[bool, int]:
    """Add each label's steps and list it in `touched`. Return whether the anchor failed, and the list's length."""
    (nodes, ends, arcs), chords = tree, circles.radii[CHORDS]
    anchor, reach = 2.0 * math.sin(0.5 * circles.anchor), 2.0 * math.sin(0.5 * circles.reach)
    k, j, found, anchor_failed = 0, 0, 1, False
    while k < len(nodes):
        node = nodes[k]
        prefetch(nodes, node.past)
        squared = distance_squared(circles.centre, (node.x, node.y, node.z))
        if squared > (reach + node.chord) ** 2:
            k = node.past
            continue
        near, far = math.sqrt(squared) - node.chord, math.sqrt(squared) + node.chord
        while j and chords[j - 1] >= near:  # j is the first radius that reaches the ball. It seldom moves far.
            j -= 1
        while j < len(chords) and chords[j] < near:
            j += 1
        if node.part != touched[found - 1]:
            touched[found], found = node.part, found + 1
        # A branch can be added at once if its ball misses the centre, the antipode, the anchor and every radius.
        clear = (near > 0.0) & (far < FARTHEST_SHORTCUT) & ((far < anchor) | (near > anchor))
        if clear and (j == len(chords) or far < chords[j]):
            steps[node.part, SWEPT, j] += node.area
            if node.stop_end > node.first_end:
                turned, swept = along_joins(circles.centre, ends, node.first_end, node.stop_end)
                steps[node.part, TURNED, 0] += turned if far < anchor else 0.0
                steps[node.part, TURNED, j] -= turned
                steps[node.part, SWEPT, j] += swept
            k = node.past
            continue
        if node.arc >= 0:
            if clear and arcs[node.arc, ANGLE] >= math.tau:
                _add_circle_apart(arc_at(arcs, node.arc), circles, j, far, steps[node.part])
            else:
                anchor_failed |= _add_arc(arc_at(arcs, node.arc), circles, steps[node.part])
        k += 1
    return anchor_failed, found


@inner
def _add_circle_apart(arc: OrientedArc, circles: _Circles, first: int, far_chord: float, steps: Floats) -> None:
    """Add a whole circle that is clear of the centre and the anchor. Its two halves are alike."""
    view, radii = view_of_circle(arc, subtract(circles.centre, arc.axis)), circles.radii
    bearing, area, j = 0.0, 0.0, first
    while j < radii.shape[1] and radii[CHORDS, j] < far_chord:
        r = radii[HALF_SINES, j], radii[HALF_COSINES, j]
        if 2.0 * minus(view.far, r)[0] <= TOUCHING:
            break
        if 2.0 * minus(r, view.near)[0] >= TOUCHING:
            before, bearing = bearing, _bearing_at(view, r)
            steps[TURNED, j] += 2.0 * arc.jump * (bearing - before)
            if circles.discs:
                before, area = area, _sector(arc, view, turn_at(view, r))
                steps[SWEPT, j] += 2.0 * arc.jump * (area - before)
        j += 1
    steps[TURNED, j] -= 2.0 * arc.jump * bearing
    steps[SWEPT, j] += 2.0 * arc.jump * (math.tau * arc.radius[0] ** 2 - area)


@inner
def _add_arc(arc: OrientedArc, circles: _Circles, steps: Floats) -> bool:
    """Add any arc, and return whether it passes too near the anchor for its crossings to be trusted."""
    offset, radii, anchor = subtract(circles.centre, arc.axis), circles.radii, circles.anchor
    view, anchor_failed = view_from(arc, offset), False
    start = 0.0 if arc.angle >= math.tau else view.start
    # Between multiples of pi in psi, the arc only recedes or only approaches.
    for lap in range(-1, 3):
        low, high = max(start - lap * math.pi, 0.0), min(start + arc.angle - lap * math.pi, math.pi)
        if low >= high:
            continue
        receding = lap % 2 == 0
        first, last = half(low if receding else math.pi - high), half(high if receding else math.pi - low)
        nearest, farthest = whole(distance_at(view, first)), whole(distance_at(view, last))
        if nearest > circles.reach + CLEARANCE:
            continue
        before, after = _bearing(arc, view, first), _bearing(arc, view, last)
        anchor_failed |= min(abs(nearest - anchor), abs(farthest - anchor)) < CLEARANCE
        if farthest < anchor:
            steps[TURNED, 0] -= arc.jump * (after - before)
        elif nearest < anchor:
            bearing = _bearing_at(view, half(anchor))
            phi = math.atan2(-dot(offset, cross(circles.centre, circles.heading)), -dot(offset, circles.heading))
            phi = (phi - bearing if receding else phi + bearing) % math.tau
            anchor_failed |= min(phi, math.tau - phi) * anchor < CLEARANCE
            steps[TURNED, 0] += (arc.jump if receding else -arc.jump) * (math.tau - phi) - arc.jump * (bearing - before)

        entering = count_below(radii[THETA], nearest + TOUCHING)
        leaving = count_below(radii[THETA], farthest - TOUCHING)
        area = _sector(arc, view, first) if circles.discs else 0.0
        for j in range(entering, leaving):
            r = radii[HALF_SINES, j], radii[HALF_COSINES, j]
            bearing = _bearing_at(view, r)
            steps[TURNED, j] += arc.jump * (bearing - before)
            before = bearing
            if circles.discs:
                sector = _sector(arc, view, turn_at(view, r))
                steps[SWEPT, j] += arc.jump * (sector - area)
                area = sector
        # The rest belongs to the first radius beyond the arc. If the arc lies along a radius, that radius gets half.
        rest = _sector(arc, view, last) - area if circles.discs else 0.0
        for j in (leaving, max(entering, leaving)):
            steps[TURNED, j] += 0.5 * arc.jump * (after - before)
            steps[SWEPT, j] += 0.5 * arc.jump * rest
    return anchor_failed


@inner
def _bearing(arc: OrientedArc, view: CircleView, psi: Half) -> float:
    """Return the angle, at the point, between the circle's axis and its place at the turn psi. It is -phi."""
    cos_distance = 1.0 - 2.0 * view.distance[0] ** 2
    ahead = sine(view.near) + 2.0 * cos_distance * sine(arc.radius) * psi[0] ** 2
    return math.atan2(abs(sine(arc.radius) * sine(psi)), ahead)  # a turn of -0 must not give -pi


@inner
def _bearing_at(view: CircleView, r: Half) -> float:
    """Return the same angle for the place that is r away, by the half-angle formula of a spherical triangle."""
    opposite = max(minus(view.far, r)[0] * minus(r, view.near)[0], 0.0)
    adjacent = max(plus(view.far, r)[0] * plus(r, view.near)[0], 0.0)
    return 2.0 * math.atan2(math.sqrt(opposite), math.sqrt(adjacent))


@inner
def _sector(arc: OrientedArc, view: CircleView, psi: Half) -> float:
    """Return the integral of (1 - cos r) dphi from 0 to psi: the circle's own sector less the triangle to the point."""
    sines, cosines = view.distance[0] * arc.radius[0], view.distance[1] * arc.radius[1]
    triangle = 2.0 * math.atan2(sines * sine(psi), view.far[1] * psi[0] ** 2 + (cosines + sines) * psi[1] ** 2)
    return 2.0 * arc.radius[0] ** 2 * whole(psi) - triangle
