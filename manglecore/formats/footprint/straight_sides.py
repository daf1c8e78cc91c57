"""Replace a mask's edges by short sides of great circles, which meet only at their ends.

Readers need polygons that do not cross themselves. But the chords of two arcs may cross where the arcs only come
close, and two roundings of one circle leave a crack. So, until nothing changes: vertices that nearly coincide become
one; a side is split at any vertex that lies on it, and where it crosses another; and opposite sides cancel. Every step
leaves as many sides leaving each vertex as arriving at it, so they always form closed loops.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.groups import leader
from manglecore._runtime.jit import inner, kernel
from manglecore.errors import MangleError
from manglecore.formats.mangle.outlines import sample_arcs
from manglecore.formats.outline_edges import LARGEST_QUIET_STRAY
from manglecore.geometry.boundary.neighbours import BallTree, ball_tree, touching
from manglecore.geometry.caps import axis_of, cap_at, chord_radius
from manglecore.geometry.vectors import (
    Vector,
    combine,
    cross,
    distance_squared,
    dot,
    normalised,
    put_vector,
    subtract,
    vector_at,
)
from manglecore.measure.net_edges import NetEdges
from manglecore.resolve.margins import MAX_CRACK

OUTLINE_ERROR = math.radians(0.1 / 3600.0)  # the furthest that a side strays from its arc
_SIDES_PER_TURN = 32  # at least, so that a small circle keeps its shape
# DS9 and `regions` draw a side straight in an image's projection, which makes it a great circle only in TAN.
_LONGEST_SIDE = math.radians(1.0)
# Vertices this close become one. It is more than the reach of a side, so a side that is split always gets shorter.
_SAME_VERTEX = 2.0 * MAX_CRACK
_LARGEST_STRAY = math.radians(0.8 * LARGEST_QUIET_STRAY)
_MAX_ROUNDS = 100  # a handful is usual


class Sides(NamedTuple):
    """Side i runs from `points[tails[i]]` to `points[heads[i]]`, with the mask on its left."""

    points: Floats
    caps: Floats
    tails: Ints
    heads: Ints
    arcs: Ints  # the row of `caps` whose circle each side follows

    def take(self, rows: Ints) -> "Sides":
        return self._replace(tails=self.tails[rows], heads=self.heads[rows], arcs=self.arcs[rows])


class _Contacts(NamedTuple):
    """What one round finds. A crossing is a new vertex, numbered after the old ones."""

    links: Ints  # for each old vertex, the one that it becomes
    splits: Ints  # rows of a side and a vertex on it
    crossings: Floats
    counts: Ints  # of splits and of crossings


def side_counts(edges: NetEdges) -> Ints:
    """Return how many sides each edge needs."""
    cm = edges.caps[:, 3]
    radius = np.sqrt(cm * (2.0 - cm))
    # A side that spans the turn t of a circle of radius r misses it by sin(r) cos(r) t^2 / 8.
    per_radian = np.maximum(np.sqrt(radius * (1.0 - cm) / (8.0 * OUTLINE_ERROR)), radius / _longest_sides(edges))
    per_radian = np.maximum(per_radian, _SIDES_PER_TURN / math.tau)
    return np.maximum(np.ceil(per_radian * edges.angles), 1).astype(np.int64)


def sides_of(edges: NetEdges) -> Sides:
    """Return the sides for the net edges of polygons of weight 1."""
    counts = side_counts(edges)
    offsets = offsets_from_counts(counts)
    points = np.empty((offsets[-1], 3))
    sample_arcs(edges.caps, edges.starts, edges.angles, offsets, points)
    arcs, firsts = np.repeat(np.arange(len(counts)), counts), np.arange(len(points))
    seconds = firsts + 1
    seconds[offsets[1:] - 1] = len(points) + np.arange(len(counts))
    is_forward = edges.jumps[arcs] > 0.0
    tails, heads = np.where(is_forward, firsts, seconds), np.where(is_forward, seconds, firsts)
    sides = Sides(np.concatenate([points, edges.ends]), edges.caps, tails, heads, arcs)
    return _untangled(sides.take(np.repeat(firsts, np.abs(edges.jumps[arcs]).astype(np.int64))))


def split(sides: Sides, rows: Ints, vertices: Ints) -> tuple[Sides, Ints]:
    """Lead side `rows[k]` through `vertices[k]`, for every k. Also return the side that each new one is a part of."""
    along = np.linalg.norm(sides.points[vertices] - sides.points[sides.tails[rows]], axis=1)
    order = np.lexsort((vertices, along, rows))
    rows, vertices = rows[order], vertices[order]
    sources = np.insert(np.arange(len(sides.tails)), rows, rows)
    tails, heads = np.insert(sides.tails, rows + 1, vertices), np.insert(sides.heads, rows, vertices)
    return sides._replace(tails=tails, heads=heads, arcs=sides.arcs[sources]), sources


def _longest_sides(edges: NetEdges) -> Floats:
    """Shorten the sides of an edge that runs due east somewhere near a pole.

    A side whose ends have one latitude might be meant to follow the parallel, and draws a warning if that differs much.
    """
    x, y, z, cm = edges.caps.T
    rises = [x * ends[:, 1] - y * ends[:, 0] for ends in (edges.starts, edges.ends)]
    is_level = (rises[0] * rises[1] <= 0.0) | (edges.angles >= math.pi)
    colatitude = np.abs(np.arctan2(np.hypot(x, y), np.abs(z)) - 2.0 * np.arcsin(np.sqrt(0.5 * cm)))
    # A side of length L strays from the parallel by L^2 / (8 tan(colatitude)), and never by more than L / 2.
    longest = np.sqrt(8.0 * _LARGEST_STRAY * colatitude).clip(2.0 * _LARGEST_STRAY, _LONGEST_SIDE)
    return np.where(is_level, longest, _LONGEST_SIDE)


def _untangled(sides: Sides) -> Sides:
    is_new = np.ones(len(sides.tails), np.bool_)  # two sides that were apart, and have not changed, are still apart
    for _ in range(_MAX_ROUNDS):
        if not is_new.any():
            return sides
        links, splits, crossings, _ = _contacts(sides, is_new)
        links = np.append(links, len(links) + np.arange(len(crossings)))
        sides, sources = split(sides._replace(points=np.concatenate([sides.points, crossings])), *splits.T)
        tails, heads = links[sides.tails], links[sides.heads]
        is_new = (np.bincount(sources)[sources] > 1) | (tails != sides.tails) | (heads != sides.heads)
        kept = _uncancelled(tails, heads, len(links))
        sides, is_new = sides._replace(tails=tails, heads=heads).take(kept), is_new[kept]
    raise MangleError("cannot make the outline: its sides keep crossing. This is a bug in manglecore")


def _uncancelled(tails: Ints, heads: Ints, vertex_count: int) -> Ints:
    """Return the rows that are left once sides of no length, and pairs of opposite ones, are gone."""
    pairs = np.unique(np.minimum(tails, heads) * vertex_count + np.maximum(tails, heads), return_inverse=True)[1]
    directions = np.sign(heads - tails)
    net = np.bincount(pairs, directions).astype(np.int64)
    is_with_net = directions * net[pairs] > 0
    examples = np.zeros(len(net), np.int64)
    examples[pairs[is_with_net]] = np.flatnonzero(is_with_net)
    return np.sort(np.repeat(examples, np.abs(net)))


def _contacts(sides: Sides, is_new: Bools) -> _Contacts:
    tails, heads = sides.points[sides.tails], sides.points[sides.heads]
    balls = np.column_stack([0.5 * (tails + heads), 0.5 * np.linalg.norm(heads - tails, axis=1) + _SAME_VERTEX])
    del tails, heads
    tree = ball_tree(balls, np.arange(len(balls)))

    def attempt(factor: int) -> _Contacts:
        room = factor * (len(balls) + 16)
        scratch = np.empty((room, 2), np.int64), np.empty((room, 3)), np.zeros(2, np.int64)
        found = _Contacts(np.arange(len(sides.points)), *scratch)
        _find_contacts(sides, is_new, tree, np.empty(len(balls), np.int64), found)
        return found._replace(splits=found.splits[: found.counts[0]], crossings=found.crossings[: found.counts[1]])

    return retry_with_larger_buffers(attempt)


@inner
def _height(tail: Vector, head: Vector, point: Vector) -> float:
    """Return how far a point is to the left of a side's great circle."""
    return dot(normalised(cross(tail, subtract(head, tail))), subtract(point, tail))


@inner
def _add_split(found: _Contacts, side: int, vertex: int) -> None:
    if found.counts[0] == len(found.splits):
        raise BufferFull
    found.splits[found.counts[0], 0], found.splits[found.counts[0], 1] = side, vertex
    found.counts[0] += 1


@inner
def _meets(sides: Sides, side: int, vertex: int, found: _Contacts) -> bool:
    """Say whether a vertex is at an end of a side, or on the side or its arc, and note what is to be done."""
    point = vector_at(sides.points, vertex)
    for end in (sides.tails[side], sides.heads[side]):
        if distance_squared(point, vector_at(sides.points, end)) <= _SAME_VERTEX**2:
            a, b = leader(found.links, vertex), leader(found.links, end)
            found.links[max(a, b)] = min(a, b)
            return True
    tail, head = vector_at(sides.points, sides.tails[side]), vector_at(sides.points, sides.heads[side])
    if dot(subtract(tail, point), subtract(head, point)) >= 0.0:
        return False
    cap = cap_at(sides.caps, sides.arcs[side])
    off_arc = math.sqrt(distance_squared(point, axis_of(cap))) - chord_radius(cap)
    if min(abs(off_arc), abs(_height(tail, head, point))) > MAX_CRACK:
        return False
    _add_split(found, side, vertex)
    return True


@inner
def _note_crossing(sides: Sides, first: int, second: int, found: _Contacts) -> None:
    a, b = vector_at(sides.points, sides.tails[first]), vector_at(sides.points, sides.heads[first])
    c, d = vector_at(sides.points, sides.tails[second]), vector_at(sides.points, sides.heads[second])
    before, after = _height(c, d, a), _height(c, d, b)
    if before * after < 0.0 and _height(a, b, c) * _height(a, b, d) < 0.0:
        point = normalised(combine(abs(after), a, abs(before), b))
        if dot(subtract(c, point), subtract(d, point)) < 0.0:  # sides in one line may seem to cross, by rounding
            _add_split(found, first, len(sides.points) + found.counts[1])
            _add_split(found, second, len(sides.points) + found.counts[1])
            put_vector(found.crossings, found.counts[1], point)
            found.counts[1] += 1


@kernel
def _find_contacts(sides: Sides, is_new: Bools, tree: BallTree, nearby: Ints, found: _Contacts) -> None:
    for place, side in enumerate(tree.rows):
        if not is_new[side]:
            continue
        _meets(sides, side, sides.heads[side], found)  # a side's own ends may coincide
        for k in range(touching(tree, cap_at(tree.balls, place), nearby, 0)):
            other = nearby[k]
            if is_new[other] and other <= side:
                continue
            meets = _meets(sides, side, sides.tails[other], found) | _meets(sides, side, sides.heads[other], found)
            meets |= _meets(sides, other, sides.tails[side], found) | _meets(sides, other, sides.heads[side], found)
            if not meets:
                _note_crossing(sides, side, other, found)
    for vertex in range(len(found.links)):
        found.links[vertex] = leader(found.links, vertex)
