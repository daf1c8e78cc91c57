"""<DR>: the weighted angle that a circle spends inside a mask (Hamilton & Tegmark 2004, section 5.2).

Let r and phi be polar coordinates about the centre. By Stokes's theorem, between any two radii DR falls by the
integral of jump x dphi along the edges that lie between them. So DR is found on one *anchor* circle, by following
the weight around it, and carried from there to every radius. Nothing then depends on which side of an edge the
centre is, and a circle through a vertex is like any other. The anchor's radius is ours to choose: if it passes too
near a vertex, another is taken. The weighted area of a disc follows likewise, from (1 - cos r) dphi.

Where an edge is centred on the point, DR has a step, and at the step it is the mean of the two sides.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Bools, Floats
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import cross, dot, subtract, vector_at
from manglecore.measure.correlation.edge_tree import (
    Arc,
    CircleView,
    Half,
    arc_at,
    arcs_of,
    count_below,
    distance_at,
    half,
    minus,
    next_within,
    plus,
    sine,
    tangents,
    turn_at,
    view_from,
    whole,
)
from manglecore.measure.correlation.separations import checked_bin_edges, checked_separations, normalising_area
from manglecore.measure.lookup.index import PolygonIndex

# Distances are good to a few roundings. A circle that overlaps an edge by less only touches it: the angle between
# the crossings goes as the square root of the overlap, and would turn rounding into errors of 1e-8.
TOUCHING = 4e-15
# The anchor keeps this far from vertices, and its first point from edges: 100 times the error of either.
CLEARANCE = 1e-12
# Between these radii the anchor is far larger than CLEARANCE, and far from the centre's antipode.
ANCHOR_RADII = 1e-6, 1.5
# Multiples of this number are spread evenly, and match nothing that a survey is laid out by.
GOLDEN = (math.sqrt(5) - 1) / 2
ANCHOR_ATTEMPTS = 20
# What the sum over edges leaves where the answer is 0, as a share of the largest weight, or of the disc's area.
RESIDUE = 1e-12
POINTS_PER_CHUNK = 256


def dr(polygons: Polygons, points: Floats, theta: ArrayLike, threads: int = 1) -> Floats:
    """Return the integral of the weight around circles, shape (points, radii), for disjoint polygons.

    `theta` is one list of radii, or a row for each point. A circle of radius 0 or pi is a point, and gives 2 pi
    times the weight there.
    """
    radii = checked_separations(theta)
    result = np.empty((len(points), radii.shape[-1]))
    for chunk, values in _Circles(polygons).measure(points, radii, False, threads):
        result[chunk] = values
    return result


def dr_bins(
    polygons: Polygons, points: Floats, edges: ArrayLike, weights: ArrayLike | None = None, threads: int = 1
) -> Floats:
    """Return the fraction of all pairs of a data point and a random point that falls in each bin of separation."""
    radii, total = checked_bin_edges(edges), normalising_area(polygons, threads)
    means = mean_over_points(polygons, points, radii, weights, discs=True, threads=threads)
    means[radii >= math.pi - TOUCHING] = total
    annuli = np.diff(means)
    return np.where(np.abs(annuli) > RESIDUE * np.abs(means[1:]), annuli, 0.0) / total


def mean_over_points(
    polygons: Polygons, points: Floats, radii: Floats, weights: ArrayLike | None, *, discs: bool, threads: int = 1
) -> Floats:
    """Return the weighted mean of DR, or of the weighted area within each radius, without holding every value."""
    shares = np.ones(len(points)) if weights is None else np.array(weights, dtype=np.float64).ravel()
    if len(shares) != len(points):
        raise MangleError(f"there are {len(points)} data points but {len(shares)} weights")
    if not np.isfinite(shares).all():
        raise MangleError(f"the weight of data point {np.isfinite(shares).argmin()} is not a finite number")
    if shares.sum() == 0:
        raise MangleError("the weights of the data points sum to 0" if len(points) else "there are no data points")
    parts = _Circles(polygons).measure(points, radii, discs, threads)
    return sum(((shares[chunk, None] * values).sum(axis=0) for chunk, values in parts), 0 * radii) / shares.sum()


class _Circles:
    """A mask, ready to have circles and discs laid on it."""

    def __init__(self, polygons: Polygons) -> None:
        self.arcs, self.index = arcs_of(polygons), PolygonIndex(polygons)
        self.weights = polygons.weights
        self.residue = RESIDUE * np.abs(self.weights).max(initial=0.0)

    def measure(self, points: Floats, radii: Floats, discs: bool, threads: int) -> Iterator[tuple[slice, Floats]]:
        """Yield, for each chunk of points, DR or the weighted areas of discs."""
        if not np.isfinite(points).all():
            raise MangleError(f"the position of point {np.isfinite(points).all(axis=1).argmin()} is not finite")

        def run(chunk: slice) -> tuple[slice, Floats]:
            centres = np.array(points[chunk], dtype=np.float64, order="C")
            wanted = radii[chunk] if radii.ndim == 2 else radii[None]
            order = np.argsort(wanted, axis=1)
            ascending = np.take_along_axis(wanted, order, axis=1)
            ascending = np.array(np.broadcast_to(ascending, (len(centres), wanted.shape[1])), order="C")
            return chunk, np.take_along_axis(self._ascending(centres, ascending, discs), order.argsort(axis=1), axis=1)

        return ordered_map(run, chunks(len(points), POINTS_PER_CHUNK), threads)

    def _weight(self, points: Floats) -> Floats:
        """Return the weight at points. Should polygons overlap after all, theirs add, as they do across the edges."""
        offsets, rows = self.index.all(points)
        owners = np.repeat(np.arange(len(points)), np.diff(offsets))
        return np.bincount(owners, self.weights[rows], len(points)).astype(np.float64)

    def _ascending(self, centres: Floats, radii: Floats, discs: bool, attempt: int = 1) -> Floats:
        drift = attempt * GOLDEN % 1
        anchors = np.clip(radii.max(axis=1, initial=0.0), *ANCHOR_RADII) * (1 + 0.01 * drift)
        east = tangents(centres)
        headings = math.cos(math.tau * drift) * east + math.sin(math.tau * drift) * np.cross(centres, east)
        angles, swept = np.zeros((2, len(centres), radii.shape[1] + 1))
        unsure = np.zeros(len(centres), dtype=np.bool_)
        halves = np.stack([np.sin(radii / 2), np.cos(radii / 2)], axis=-1)
        _sum_over_arcs(*self.arcs, centres, headings, anchors, radii, halves, discs, angles, swept, unsure)

        first_points = np.cos(anchors)[:, None] * centres + np.sin(anchors)[:, None] * headings
        values = angles[:, :-1] + math.tau * self._weight(first_points)[:, None]
        values[np.abs(values) < self.residue] = 0.0
        for pole, pointlike in (1.0, radii <= 2 * TOUCHING), (-1.0, radii >= math.pi - TOUCHING):
            if pointlike.any():
                values = np.where(pointlike, math.tau * self._weight(pole * centres)[:, None], values)
        if discs:
            values = 2 * halves[..., 0] ** 2 * values + swept[:, :-1]
        if unsure.any():
            if attempt == ANCHOR_ATTEMPTS:
                raise MangleError("DR found no circle clear of the mask's vertices: they are denser than 1e-12 rad")
            values[unsure] = self._ascending(centres[unsure], radii[unsure], discs, attempt + 1)
        return values


@kernel
def _sum_over_arcs(
    rows: Floats,
    boxes: Floats,
    centres: Floats,
    headings: Floats,
    anchors: Floats,
    radii: Floats,
    halves: Floats,
    discs: bool,
    angles: Floats,
    swept: Floats,
    unsure: Bools,
) -> None:
    """Fill `angles` with DR less 2 pi times the weight at the anchor's first point, which lies along `headings`.

    With `discs`, fill `swept` with the integral of jump x (1 - cos r) dphi within each radius. Both are gathered as
    steps from one radius to the next, so an arc costs nothing at radii that do not cross it.
    """
    count = radii.shape[1]
    for i in range(len(centres)):
        centre, heading, anchor = vector_at(centres, i), vector_at(headings, i), anchors[i]
        reach = max(anchor, radii[i, count - 1]) if count else anchor
        k = next_within(boxes, centre, reach, -1)
        while k >= 0:
            arc = arc_at(rows, k)
            offset = subtract(centre, arc.axis)
            view = view_from(arc, offset)
            closed = arc.angle >= math.tau
            start = 0.0 if closed else view.start
            # Between multiples of pi in psi, the arc only recedes or only approaches.
            for lap in range(-1, 3):
                low, high = max(start - lap * math.pi, 0.0), min(start + arc.angle - lap * math.pi, math.pi)
                if low >= high:
                    continue
                receding = lap % 2 == 0
                first, last = half(low if receding else math.pi - high), half(high if receding else math.pi - low)
                nearest = whole(distance_at(view, first))
                if nearest > reach + CLEARANCE:
                    continue
                farthest = whole(distance_at(view, last))
                before, after = _bearing(arc, view, first), _bearing(arc, view, last)
                unsure[i] |= min(abs(nearest - anchor), abs(farthest - anchor)) < CLEARANCE
                if farthest < anchor:
                    angles[i, 0] -= arc.jump * (after - before)
                elif nearest < anchor:
                    bearing = _bearing_at(view, half(anchor))
                    phi = math.atan2(-dot(offset, cross(centre, heading)), -dot(offset, heading))
                    phi = (phi - bearing if receding else phi + bearing) % math.tau
                    unsure[i] |= min(phi, math.tau - phi) * anchor < CLEARANCE
                    angles[i, 0] += (arc.jump if receding else -arc.jump) * (math.tau - phi)
                    angles[i, 0] -= arc.jump * (bearing - before)

                entering = count_below(radii[i], nearest + TOUCHING)
                leaving = count_below(radii[i], farthest - TOUCHING)
                area = _sector(arc, view, first) if discs else 0.0
                for j in range(entering, leaving):
                    r = halves[i, j, 0], halves[i, j, 1]
                    bearing = _bearing_at(view, r)
                    angles[i, j] += arc.jump * (bearing - before)
                    before = bearing
                    if discs:
                        sector = _sector(arc, view, turn_at(view, r))
                        swept[i, j] += arc.jump * (sector - area)
                        area = sector
                # The rest is taken in halves, at two radii that differ only for an arc centred on the point.
                rest = _sector(arc, view, last) - area if discs else 0.0
                for j in (leaving, max(entering, leaving)):
                    angles[i, j] += 0.5 * arc.jump * (after - before)
                    swept[i, j] += 0.5 * arc.jump * rest
            k = next_within(boxes, centre, reach, k)
        for j in range(1, count):
            angles[i, j] += angles[i, j - 1]
            swept[i, j] += swept[i, j - 1]


@inner
def _bearing(arc: Arc, view: CircleView, psi: Half) -> float:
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
def _sector(arc: Arc, view: CircleView, psi: Half) -> float:
    """Return the integral of (1 - cos r) dphi from 0 to psi: the circle's own sector less the triangle to the point."""
    sines, cosines = view.distance[0] * arc.radius[0], view.distance[1] * arc.radius[1]
    triangle = 2.0 * math.atan2(sines * sine(psi), view.far[1] * psi[0] ** 2 + (cosines + sines) * psi[1] ** 2)
    return 2.0 * arc.radius[0] ** 2 * whole(psi) - triangle
