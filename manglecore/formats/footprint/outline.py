"""A mask's outline: closed loops, and which of them lies within which.

Each loop adds 1 to the sky inside it, or takes 1 away. That fixes the count everywhere but for a constant, which the
mask's area gives. The loops between a count of 0 and of 1 are the outline. Any other is left over from sides that
crossed, and is narrower than `OUTLINE_ERROR`.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.errors import MangleError
from manglecore.formats import limits
from manglecore.formats.footprint.loops import LoopSet, concatenated, joined_ranges, loops_of, net_circles, tangent_axes
from manglecore.formats.footprint.straight_sides import OUTLINE_ERROR, Sides, side_counts, sides_of, split
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.measure.net_edges import NetEdges

NO_PARENT = -1
# Readers hold every figure of an outline in memory, and take minutes over this many.
_MAX_CIRCLES, _MAX_SIDES = 1_000_000, limits.MAX_VERTICES
_SKY = 2.0 * math.tau
_AREA_ROUNDING = 1e-10  # as a share of the areas that are added up
_LARGE_HOLE_CM = 1.0 - math.cos(math.radians(30.0))  # such a circle is a survey's limit, rather than a hole in it


class Outline(NamedTuple):
    """The children of a loop that has the mask inside are its holes, and those of a hole are its islands."""

    loops: LoopSet
    parents: Ints
    covers_rest: bool  # whether the sky outside all the loops is in the mask


def is_whole_circle(edges: NetEdges) -> Bools:
    return edges.angles >= math.tau


def check_size(circles: int, sides: int) -> None:
    if circles > _MAX_CIRCLES or sides > _MAX_SIDES:
        excess = f"{_MAX_CIRCLES:,} circles" if circles > _MAX_CIRCLES else f"{_MAX_SIDES:,} vertices"
        raise MangleError(
            f"the outline has over {excess}, which is too many for its readers; write a part, with "
            "`mask & mc.boxes(...)` or `manglecore convert --center RA DEC --size W`, or write pixels"
        )


def outline_of(edges: NetEdges, area: float) -> Outline:
    """Return the outline of polygons of weight 1, from their net edges and their area."""
    is_whole = is_whole_circle(edges)
    polygons, circles = loops_of(sides_of(edges.take(np.flatnonzero(~is_whole))))
    is_round = ~np.isnan(circles[:, 3])  # as is a circle whose arcs came from several parts of a mask
    caps = np.concatenate([edges.caps[is_whole], circles[is_round]])
    signs = np.append(edges.jumps[is_whole], np.sign(polygons.areas[is_round]))
    outline = _nested(concatenated([polygons.take(~is_round), net_circles(caps, signs)]), area)

    length = np.sum(np.sqrt(2.0 * edges.caps[:, 3]) * edges.angles)
    allowed = 2.0 * OUTLINE_ERROR * length + _AREA_ROUNDING * area
    if not abs(outline.loops.areas.sum() + _SKY * outline.covers_rest - area) <= allowed:
        raise MangleError("cannot make the outline: its area is not the mask's. This is a bug in manglecore")
    return outline


def holes_around_islands(outline: Outline, holes: Ints) -> LoopSet:
    """Return some holes less their islands, as polygons that go out to each island and back along the same line."""
    loops = outline.loops.take(np.append(holes, np.flatnonzero(np.isin(outline.parents, holes))))
    edges = _edges_of(loops)
    check_size(0, side_counts(edges).sum())
    loops = loops_of(sides_of(edges._replace(jumps=-edges.jumps)))[0]
    return _bridged(_nested(loops, loops.areas.sum()))


def _nested(loops: LoopSet, area: float) -> Outline:
    """Find the loops' parents, and keep the loops that part the mask from the rest of the sky."""
    loops = loops.take(np.argsort(-np.abs(loops.areas), kind="stable"))
    parents, signs = _parents(loops).tolist(), np.sign(loops.areas).astype(np.int64).tolist()
    rest = round((area - loops.areas.sum()) / _SKY)
    # For each loop, the count inside it, and the row among those kept of the nearest that holds it or is it.
    counts, nearest = [0] * len(parents) + [rest], [NO_PARENT] * (len(parents) + 1)
    kept, kept_parents = list[int](), list[int]()
    for row, (parent, sign) in enumerate(zip(parents, signs, strict=True)):
        counts[row], nearest[row] = counts[parent] + sign, nearest[parent]
        if (counts[row] > 0) != (counts[parent] > 0):
            nearest[row] = len(kept)
            kept.append(row)
            kept_parents.append(nearest[parent])
    return Outline(loops.take(np.array(kept, np.int64)), np.array(kept_parents, np.int64), rest > 0)


def _parents(loops: LoopSet) -> Ints:
    """Return the smallest loop that holds each. The loops are sorted from the largest down.

    One point stands for a loop: a circle's centre, or the middle of a polygon's side, which no other polygon touches.
    """
    is_circle = loops.is_circle
    firsts = loops.offsets[:-1][~is_circle]
    probes = loops.caps[:, :3].copy()
    middles = loops.points[firsts] + loops.points[firsts + 1]
    probes[~is_circle] = middles / np.linalg.norm(middles, axis=1, keepdims=True)
    radii = np.sqrt(2.0 * loops.caps[:, 3])
    balls = np.column_stack([loops.caps[:, :3], radii + OUTLINE_ERROR * is_circle])
    outer, inner = touching_pairs(balls, np.column_stack([probes, np.zeros(len(probes))]))
    outer, inner = outer[outer < inner], inner[outer < inner]
    holds = np.ones(len(outer), np.bool_)

    # A side may stray into a circle that its arc only touches, so for a polygon in a circle every vertex is tested.
    pairs = np.flatnonzero(is_circle[outer] & ~is_circle[inner])
    starts, stops = loops.offsets[inner[pairs]], loops.offsets[inner[pairs] + 1]
    pairs = np.repeat(pairs, stops - starts)
    distances = np.linalg.norm(loops.points[joined_ranges(starts, stops)] - balls[outer[pairs], :3], axis=1)
    holds[pairs[distances > balls[outer[pairs], 3]]] = False

    for row in np.unique(outer[~is_circle[outer]]):
        own = slice(*np.searchsorted(outer, [row, row + 1]))
        plane = _Plane.about(loops.caps[row, :3])
        corners = plane.places(loops.corners(row))
        rays = _hits(corners, np.roll(corners, -1, axis=0), plane.places(probes[inner[own]]))[0]
        holds[own] = np.bincount(rays, minlength=own.stop - own.start) % 2

    parents = np.full(len(probes), NO_PARENT)
    np.maximum.at(parents, inner[holds], outer[holds])
    return parents


def with_large_hole_inverted(outline: Outline) -> Outline:
    """Turn the whole sky less a large round hole into the circle round the rest."""
    loops, parents, covers_rest = outline
    if not (covers_rest and len(parents) and loops.is_circle[0] and loops.caps[0, 3] > _LARGE_HOLE_CM):
        return outline
    caps, areas = loops.caps.copy(), loops.areas.copy()
    caps[0], areas[0] = [0.0, 0.0, 0.0, 2.0] - caps[0], _SKY + areas[0]
    parents = np.select([parents == 0, parents == NO_PARENT], [NO_PARENT, 0], parents)
    parents[0] = NO_PARENT
    return Outline(loops._replace(caps=caps, areas=areas), parents, False)


def _edges_of(loops: LoopSet) -> NetEdges:
    circles = loops.take(loops.is_circle)
    axes, cm = circles.caps[:, :3], circles.caps[:, 3:]
    rims = (1.0 - cm) * axes + np.sqrt(cm * (2.0 - cm)) * tangent_axes(axes)[0]
    whole = NetEdges(circles.caps, rims, rims, np.full(len(rims), math.tau), np.sign(circles.areas))
    starts, ends = loops.points, loops.points[loops.successors()]
    poles, ones = np.cross(starts, ends - starts), np.ones(len(starts))
    sines = np.linalg.norm(poles, axis=1)
    straight = NetEdges(np.column_stack([poles / sines[:, None], ones]), starts, ends, np.arcsin(sines), ones)
    return NetEdges.concatenate([whole, straight])


def _bridged(outline: Outline) -> LoopSet:
    """Join each polygon's holes to it.

    From the furthest vertex of each hole in one direction, a bridge goes on in that direction to the first side that
    it meets. The bridges are parallel, so they do not cross, and each leads nearer to the outer polygon.
    """
    loops, parents, _ = outline
    successors, owners = loops.successors(), np.repeat(np.arange(len(parents)), np.diff(loops.offsets))
    holes = np.flatnonzero(loops.areas < 0.0)
    holes = holes[np.argsort(parents[holes], kind="stable")]
    origins, met, landings = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty((0, 3))]
    for own in np.split(holes, np.flatnonzero(np.diff(parents[holes])) + 1) if len(holes) else []:
        family = np.append(parents[own[0]], own)
        rows = joined_ranges(loops.offsets[family], loops.offsets[family + 1])
        plane = _Plane.about(loops.caps[family[0], :3])
        tails, heads = plane.places(loops.points[rows]), plane.places(loops.points[successors[rows]])
        furthest = _first_of_each(owners[rows], -tails[:, 0])
        furthest = furthest[owners[rows[furthest]] != family[0]]
        rays, sides, x = _hits(tails, heads, tails[furthest])
        foreign = np.flatnonzero(owners[rows[sides]] != owners[rows[furthest[rays]]])
        first = foreign[_first_of_each(rays[foreign], x[foreign])]
        origins.append(rows[furthest])
        met.append(rows[sides[first]])
        landings.append(plane.points(np.column_stack([x[first], tails[furthest, 1]])))

    # Loops that touch must share the vertex's number, or they could be joined up so as to cross.
    points, inverse = np.unique(loops.points, axis=0, return_inverse=True)
    numbers = inverse.ravel()
    starts = numbers[np.concatenate(origins)]
    ends = len(points) + np.arange(len(starts))
    caps = np.full((1, 4), np.nan)  # these sides follow no circle
    whole = Sides(np.concatenate([points, *landings]), caps, numbers, numbers[successors], np.zeros_like(numbers))
    whole = split(whole, np.concatenate(met), ends)[0]
    leaving, arriving = np.concatenate([whole.tails, starts, ends]), np.concatenate([whole.heads, ends, starts])
    return loops_of(Sides(whole.points, caps, leaving, arriving, np.zeros_like(leaving)))[0]


def _first_of_each(groups: Ints, keys: Floats) -> Ints:
    """Return the row with the least key in each group, in the order of the groups."""
    order = np.lexsort((keys, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


class _Plane(NamedTuple):
    """The plane that is tangent to the sky at a centre. In it, great circles are straight."""

    axes: Floats  # rows of x, y and the centre

    @classmethod
    def about(cls, centre: Floats) -> "_Plane":
        return cls(np.concatenate([*tangent_axes(centre[None]), centre[None]]))

    def places(self, points: Floats) -> Floats:
        # Not a product of matrices, which may round one point differently in different rows.
        x, y, z = np.einsum("ij,kj->ki", points, self.axes)
        return np.column_stack([x / z, y / z])

    def points(self, places: Floats) -> Floats:
        vectors = places @ self.axes[:2] + self.axes[2]
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _hits(tails: Floats, heads: Floats, origins: Floats) -> tuple[Ints, Ints, Floats]:
    """Send a ray from each origin toward greater x. Return the ray, the side and the x of each crossing."""
    order = np.argsort(origins[:, 1])
    at_tails, at_heads = (np.searchsorted(origins[order, 1], ends[:, 1]) for ends in (tails, heads))
    starts, stops = np.minimum(at_tails, at_heads), np.maximum(at_tails, at_heads)
    rays, sides = order[joined_ranges(starts, stops)], np.repeat(np.arange(len(tails)), stops - starts)
    (x0, y0), (x1, y1) = tails[sides].T, heads[sides].T
    x = x0 + (origins[rays, 1] - y0) / (y1 - y0) * (x1 - x0)
    is_ahead = x > origins[rays, 0]
    return rays[is_ahead], sides[is_ahead], x[is_ahead]
