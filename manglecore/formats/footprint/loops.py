"""Join sides into closed loops, none of which crosses itself or another."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.errors import MangleError
from manglecore.formats.footprint.straight_sides import Sides
from manglecore.geometry.boundary.boundaries import walk_loops
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.resolve.margins import MAX_CRACK

# A polygon's vertices must be within 89 degrees of some point. Readers disagree on the inside of a larger one.
_LEAST_COSINE = math.cos(math.radians(89.0))
# Directions that no survey is aligned with, from which those in a tangent plane are reckoned.
_ASKEW = np.array([[0.6 * math.cos(1.0), 0.6 * math.sin(1.0), 0.8], [0.8 * math.cos(1.0), 0.8 * math.sin(1.0), -0.6]])


class BeyondHemisphere(Exception):
    """A loop that is not a circle fits in no hemisphere."""


class LoopSet(NamedTuple):
    """Loop i is the polygon `points[offsets[i]:offsets[i + 1]]` or, if it has no points, the circle of `caps[i]`."""

    caps: Floats  # for a polygon, a cap that contains it
    areas: Floats  # positive if the mask is on the inside of the loop, and negative for a hole
    points: Floats
    offsets: Ints

    @classmethod
    def circles(cls, caps: Floats, signs: Floats) -> "LoopSet":
        return cls(caps, math.tau * caps[:, 3] * signs, np.empty((0, 3)), np.zeros(len(caps) + 1, np.int64))

    @property
    def is_circle(self) -> Bools:
        return self.offsets[1:] == self.offsets[:-1]

    def corners(self, row: int) -> Floats:
        return self.points[self.offsets[row] : self.offsets[row + 1]]

    def successors(self) -> Ints:
        """Return the point that follows each, around its polygon."""
        following, is_polygon = np.arange(1, len(self.points) + 1), ~self.is_circle
        following[self.offsets[1:][is_polygon] - 1] = self.offsets[:-1][is_polygon]
        return following

    def take(self, which: Ints | Bools) -> "LoopSet":
        starts, stops = self.offsets[:-1][which], self.offsets[1:][which]
        points = self.points[joined_ranges(starts, stops)]
        return LoopSet(self.caps[which], self.areas[which], points, offsets_from_counts(stops - starts))


def loops_of(sides: Sides) -> tuple[LoopSet, Floats]:
    """Return the sides as polygons, and for each the circle that all its sides follow: a row of NaN if none does."""
    order, offsets = _in_walking_order(sides)
    points, following = sides.points[sides.tails[order]], sides.points[sides.heads[order]]
    firsts, owners = offsets[:-1], np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    circles, arcs = sides.caps[sides.arcs[order[firsts]]], sides.arcs[order]
    is_round = np.logical_and.reduceat(_are_alike(sides.caps[arcs], circles[owners]), firsts)
    circles[~is_round] = np.nan

    centres = _unit(np.where(is_round[:, None], circles[:, :3], np.add.reduceat(points, firsts)))
    is_wide = np.minimum.reduceat(_dot(points, centres[owners]), firsts) < _LEAST_COSINE
    for row in np.flatnonzero(is_wide & ~is_round):
        centres[row] = _best_centre(points[offsets[row] : offsets[row + 1]])
    # The area is that of the triangles from the centre to each side (Van Oosterom & Strackee 1983).
    apexes = centres[owners]
    spokes = points - apexes
    volumes = _dot(apexes, np.cross(spokes, following - points))
    triangles = 2.0 * np.arctan2(volumes, 1.0 + _dot(points, following) + _dot(apexes, points + following))
    caps = np.column_stack([centres, 0.5 * np.maximum.reduceat(_dot(spokes, spokes), firsts)])
    return LoopSet(caps, np.add.reduceat(triangles, firsts), points, offsets), circles


def net_circles(caps: Floats, signs: Floats) -> LoopSet:
    """Return whole circles as loops, without those too small to print, or that only border the two sides of a crack."""
    balls = np.column_stack([caps[:, :3], np.full(len(caps), MAX_CRACK)])
    rows, others = touching_pairs(balls, balls)
    is_twin = _are_alike(caps[rows], caps[others])
    firsts = np.arange(len(caps))
    np.minimum.at(firsts, rows[is_twin], others[is_twin])
    net = np.bincount(firsts, signs, len(caps)).astype(np.int64)
    kept = np.repeat(np.arange(len(caps)), np.abs(net) * (caps[:, 3] > 0.5 * MAX_CRACK**2))
    return LoopSet.circles(caps[kept], np.sign(net[kept]))


def concatenated(parts: list[LoopSet]) -> LoopSet:
    counts = np.concatenate([np.diff(part.offsets) for part in parts])
    caps, areas, points, _ = map(np.concatenate, zip(*parts, strict=True))
    return LoopSet(caps, areas, points, offsets_from_counts(counts))


def joined_ranges(starts: Ints, stops: Ints) -> Ints:
    """Return every `range(starts[k], stops[k])`, end to end."""
    offsets = offsets_from_counts(stops - starts)
    return np.repeat(starts - offsets[:-1], stops - starts) + np.arange(offsets[-1])


def tangent_axes(points: Floats) -> tuple[Floats, Floats]:
    """Return two unit vectors at right angles to each point. The second is a quarter turn anticlockwise."""
    is_near = np.abs(points @ _ASKEW[0]) > math.sqrt(0.5)
    first = _unit(np.cross(_ASKEW[is_near.astype(np.int64)], points))
    return first, np.cross(points, first)


def _in_walking_order(sides: Sides) -> tuple[Ints, Ints]:
    """Return the sides loop by loop, and where each loop starts."""
    if not np.array_equal(np.sort(sides.tails), np.sort(sides.heads)):
        raise MangleError("cannot make the outline: the mask's edges do not close up. This is a bug in manglecore")
    leaving = np.empty(len(sides.points), np.int64)
    leaving[sides.tails] = np.arange(len(sides.tails))
    successors = leaving[sides.heads]
    is_junction = np.bincount(sides.tails, minlength=len(sides.points)) > 1
    _turn_left(sides, np.flatnonzero(is_junction[sides.heads]), np.flatnonzero(is_junction[sides.tails]), successors)
    order, opens_loop = np.empty_like(successors), np.ones(len(successors) + 1, np.bool_)
    walk_loops(successors, order, opens_loop)
    return order, np.flatnonzero(opens_loop)


def _turn_left(sides: Sides, arriving: Ints, leaving: Ints, successors: Ints) -> None:
    """Where several loops meet at a vertex, give each side that arrives a successor, so that none of them cross.

    Going clockwise round the vertex, sides that arrive and leave are matched as opening and closing brackets are.
    """
    rows, arrives = np.append(arriving, leaving), np.arange(len(arriving) + len(leaving)) < len(arriving)
    vertices = np.append(sides.heads[arriving], sides.tails[leaving])
    spokes = sides.points[np.append(sides.tails[arriving], sides.heads[leaving])] - sides.points[vertices]
    across, up = tangent_axes(sides.points[vertices])
    # A side that goes straight back the way that one came is the last choice for it.
    order = np.lexsort((arrives, -np.arctan2(_dot(spokes, up), _dot(spokes, across)), vertices))
    opened: list[int] = []
    early: list[int] = []  # those that leave before any has arrived, and so close the last brackets
    is_last = np.diff(vertices[order], append=-1) != 0
    for row, opens, ends_vertex in zip(rows[order].tolist(), arrives[order].tolist(), is_last.tolist(), strict=True):
        if opens:
            opened.append(row)
        elif opened:
            successors[opened.pop()] = row
        else:
            early.append(row)
        if ends_vertex and opened:
            successors[opened[::-1]] = early
            opened, early = [], []


def _best_centre(points: Floats) -> Floats:
    """Return the centre of the least circle round some points: the nearest point of their hull to the sphere's own."""
    from scipy.optimize import nnls

    centre = nnls(np.vstack([points.T, np.ones(len(points))]), np.array([0.0, 0.0, 0.0, 1.0]))[0] @ points
    length = np.linalg.norm(centre)
    if not (points @ centre).min() > _LEAST_COSINE * length:
        raise BeyondHemisphere
    return np.asarray(centre / length)


def _are_alike(caps: Floats, others: Floats) -> Bools:
    apart = np.linalg.norm(caps[:, :3] - others[:, :3], axis=1)
    return np.asarray(apart + np.abs(np.sqrt(2.0 * caps[:, 3]) - np.sqrt(2.0 * others[:, 3])) <= MAX_CRACK)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny))
