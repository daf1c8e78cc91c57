"""Cut the region inside an outline into few, fat, convex parts.

The sphere is triangulated along the outline, and triangles are then joined while they stay convex (Hertel & Mehlhorn
1983). Neighbouring parts share each circle bit for bit, so they tile the region.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import put_cap, with_unit_axes
from manglecore.geometry.outlines.sides import MAX_WHOLE_EDGES, ON_CIRCLE, OutlineError, left_axis, left_of, position_of
from manglecore.geometry.outlines.triangulation import (
    COLUMNS,
    FIXED,
    NEXT,
    ORIGIN,
    PREVIOUS,
    QUEUED,
    UNLIMITED,
    WINDING,
    WINDING_STEP,
    Triangulation,
    add_edge,
    add_vertex,
    apex_of,
    detach,
    end_of,
    orientation,
    start_mesh,
)
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import (
    add,
    combine,
    cross,
    distance_squared,
    dot,
    norm,
    normalised,
    put_vector,
    subtract,
    vector_at,
)

MAX_PART_EDGES = 32
# Along a finely drawn concave curve, each vertex would start a sliver that crosses the whole region. A triangle
# this many times longer than its base gets a vertex this many bases above that, so that parts grow away from the curve.
SLIVER_LENGTH, NEW_APEX_HEIGHT = 24.0, 8.0
MAX_APEX_WALK = 64  # triangles; a longer walk is across slivers in a narrow channel, where there is no room
# The mesh starts from a tetrahedron, askew so that no outline is likely to pass through its corners.
SEEDS = np.array([(0.31, 0.17, 0.93), (0.79, -0.37, -0.49), (-0.23, 0.89, -0.41), (-0.83, -0.53, -0.07)])
SEEDS /= np.linalg.norm(SEEDS, axis=1, keepdims=True)
SEED_COUNT = len(SEEDS)
# Smaller coordinates count as 0. The squared distance between two vertices that differ then cannot underflow.
LEAST_COORDINATE = 1e-100

# The area of a triangle errs by a few 1e-16 sr, and a mesh has up to some 10^6 of them. An outline whose sides are
# this near to equal halves the sky, for all that can be told.
HALF_SKY_ROUNDING = 1e-9

SOUND, CROSSED, WOUND = range(3)
UNVISITED, GONE = -(2**62), -1


class _Outlines(NamedTuple):
    """Shape i has an edge from each of `points[offsets[i]:offsets[i + 1]]` to its successor."""

    points: Floats
    successors: Ints
    offsets: Ints
    vertex_limits: Ints  # the most vertices that each shape's mesh may have
    on_left: bool  # whether the left sides are wanted, whatever their sizes


class _Parts(NamedTuple):
    """The output: part i has `caps[offsets[i]:offsets[i + 1]]`, and belongs to shape `owners[i]`."""

    caps: Floats
    offsets: Ints
    owners: Ints
    defect: Ints  # SOUND, CROSSED or WOUND, then up to four vertices that show where


def convex_parts(points: Floats, successors: Ints, offsets: Ints, *, on_left: bool = False) -> Polygons:
    """Return the smaller side of each shape, or the left side. The `ids` say which shape a part belongs to.

    Shape i has an edge from each of `points[offsets[i]:offsets[i + 1]]` to its successor.
    """
    counts, points = np.diff(offsets), np.where(np.abs(points) < LEAST_COORDINATE, 0.0, points)
    if counts.max() > MAX_WHOLE_EDGES:
        points, successors = _in_sky_order(points, successors, counts)
    limits = SEED_COUNT + counts + np.where(counts > MAX_WHOLE_EDGES, counts // 2, 0)
    # A mesh of n vertices has fewer than 2 n faces and 6 n half-edges.
    most, total = int(limits.max()), int(limits.sum())
    space = Triangulation(
        points=np.empty((most, 3)),
        mesh=np.empty((6 * most, COLUMNS), np.int64),
        anchors=np.empty(most, np.int64),
        stack=np.empty(6 * most, np.int64),
    )
    space.points[:SEED_COUNT] = SEEDS
    parts = _Parts(
        caps=np.empty((6 * total, 4)),
        offsets=np.zeros(2 * total + 1, np.int64),
        owners=np.empty(2 * total, np.int64),
        defect=np.zeros(5, np.int64),
    )
    outlines = _Outlines(points, successors, offsets, limits, on_left)
    shape, count = _cut_all(outlines, space, np.empty(most, np.int64), parts)
    if parts.defect[0] != SOUND:
        raise OutlineError(shape, _describe_defect(parts.defect[0], space.points[parts.defect[1:]]))
    caps = with_unit_axes(parts.caps[: parts.offsets[count]].copy())
    return Polygons.of(caps, parts.offsets[: count + 1].copy(), ids=parts.owners[:count].copy())


def _describe_defect(kind: int, vertices: Floats) -> str:
    a, b, c, d = vertices
    if kind == WOUND:
        return f"the outline crosses itself, or goes round twice, at the vertex {position_of(a)} degrees"
    meeting = np.cross(np.cross(a, b - a), np.cross(c, d - c))
    edges = f"{position_of(a)} to {position_of(b)} meets that from {position_of(c)} to {position_of(d)}"
    place = position_of(meeting * np.sign(meeting @ (a + b)))
    return f"the outline crosses itself at {place} degrees, where the edge from {edges}"


def _in_sky_order(points: Floats, successors: Ints, counts: Ints) -> tuple[Floats, Ints]:
    """Sort the points of each long outline along a space-filling curve, so that a walk between two is short."""
    from ducc0.healpix import Healpix_Base

    places = Healpix_Base(2**29, "NEST").vec2pix(points) * np.repeat(counts > MAX_WHOLE_EDGES, counts)
    order = np.lexsort([places, np.repeat(np.arange(len(counts)), counts)])
    return points[order], np.argsort(order)[successors[order]]


@kernel
def _cut_all(outlines: _Outlines, space: Triangulation, vertex_of_point: Ints, parts: _Parts) -> tuple[int, int]:
    """Return the shape reached, which is past the last unless one has a defect, and the number of parts."""
    vertices, mesh, anchors, stack = space
    count = 0
    for shape in range(len(outlines.vertex_limits)):
        used = _triangulate(outlines, shape, space, vertex_of_point, parts.defect)
        if parts.defect[0] != SOUND:
            return shape, count
        right, left = _wind(mesh, stack, used)
        if left > right + 1:
            parts.defect[0], parts.defect[1] = WOUND, _twisted_vertex(mesh, anchors, used, left)
            return shape, count
        if left > right:
            # Of two equal halves, the left counts as the smaller.
            takes_left = outlines.on_left or _area(vertices, mesh, used, left) < math.tau + HALF_SKY_ROUNDING
            inside = left if takes_left else right
            spare_vertices = SEED_COUNT + outlines.offsets[shape + 1] - outlines.offsets[shape]
            used = _refine(space, used, inside, spare_vertices, outlines.vertex_limits[shape])
            _join(space, used, inside)
            first, count = count, _collect(space, used, inside, parts, count)
            for part in range(first, count):
                parts.owners[part] = shape
    return len(outlines.vertex_limits), count


@inner
def _triangulate(outlines: _Outlines, shape: int, space: Triangulation, vertex_of_point: Ints, defect: Ints) -> int:
    """Put a shape's vertices, and then its edges, into a new mesh. Return the half-edges used."""
    vertices, mesh, anchors, _ = space
    first, count = outlines.offsets[shape], outlines.offsets[shape + 1] - outlines.offsets[shape]
    used, power = start_mesh(mesh, anchors), 1
    while power < count:
        power *= 2
    for turn in range(power):
        i, neighbour = _coarse_to_fine(turn, power)
        if i < count:
            put_vector(vertices, SEED_COUNT + i, vector_at(outlines.points, first + i))
            start = anchors[vertex_of_point[neighbour] if turn else 0]
            vertex_of_point[i] = add_vertex(space, used, SEED_COUNT + i, start, UNLIMITED)
            if vertex_of_point[i] == SEED_COUNT + i:  # else the point repeats an earlier one
                used += 6
    for turn in range(power):
        i, _ = _coarse_to_fine(turn, power)
        if i < count:
            start, end = vertex_of_point[i], vertex_of_point[outlines.successors[first + i] - first]
            crossed = add_edge(space, start, end)
            if crossed >= 0:
                forward = crossed ^ 1 if mesh[crossed, WINDING_STEP] < 0 else crossed
                defect[0], defect[1], defect[2] = CROSSED, start, end
                defect[3], defect[4] = mesh[forward, ORIGIN], end_of(mesh, forward)
                break
    return used


@inner
def _coarse_to_fine(turn: int, power: int) -> tuple[int, int]:
    """Order points 0, 1/2, 1/4, 3/4, 1/8, 5/8... of the way to a power of two. Return one, and a near earlier one.

    This does what a random order does for an incremental triangulation, and keeps the walks short.
    """
    i, bit = 0, power >> 1
    while turn:
        i, turn, bit = i + bit * (turn & 1), turn >> 1, bit >> 1
    return i, i & (i - 1)


@inner
def _wind(mesh: Ints, stack: Ints, used: int) -> tuple[int, int]:
    """Give each face its winding number, up to a constant. Return the lowest and the highest."""
    for edge in range(used):
        mesh[edge, WINDING] = UNVISITED
        mesh[edge, FIXED] = mesh[edge, WINDING_STEP] != 0  # an edge that was walked both ways bounds nothing
    mesh[0, WINDING] = stack[0] = lowest = highest = 0
    height = 1
    while height > 0:
        height -= 1
        edge = stack[height]
        here = mesh[edge, WINDING]
        lowest, highest = min(lowest, here), max(highest, here)
        for other, winding in ((mesh[edge, NEXT], here), (edge ^ 1, here - mesh[edge, WINDING_STEP])):
            if mesh[other, WINDING] == UNVISITED:
                mesh[other, WINDING], stack[height] = winding, other
                height += 1
    return lowest, highest


@inner
def _twisted_vertex(mesh: Ints, anchors: Ints, used: int, highest: int) -> int:
    """Return a vertex where winding numbers two apart meet; failing that, one beside the highest."""
    beside = 0
    for edge in range(used):
        anchors[mesh[edge, ORIGIN]] = mesh[edge, WINDING]
    for _ in range(2):
        for edge in range(used):
            vertex, winding = mesh[edge, ORIGIN], mesh[edge, WINDING]
            if winding > anchors[vertex] + 1:
                return vertex
            anchors[vertex] = min(anchors[vertex], winding)
            if winding == highest and mesh[edge, FIXED]:
                beside = vertex
    return beside


@inner
def _area(vertices: Floats, mesh: Ints, used: int, winding: int) -> float:
    area = 0.0
    for edge in range(used):
        if mesh[edge, WINDING] == winding and edge < min(mesh[edge, NEXT], mesh[edge, PREVIOUS]):
            a, b = vector_at(vertices, mesh[edge, ORIGIN]), vector_at(vertices, end_of(mesh, edge))
            c = vector_at(vertices, apex_of(mesh, edge))
            area += 2.0 * math.atan2(abs(dot(a, cross(b, c))), 1.0 + dot(a, b) + dot(b, c) + dot(c, a))
    return area


@inner
def _length_squared(vertices: Floats, mesh: Ints, edge: int) -> float:
    return distance_squared(vector_at(vertices, mesh[edge, ORIGIN]), vector_at(vertices, end_of(mesh, edge)))


@inner
def _refine(space: Triangulation, used: int, inside: int, vertex: int, limit: int) -> int:
    """Break up slivers with new vertices, from `vertex` up to `limit`. Return the half-edges used."""
    vertices, mesh = space.points, space.mesh
    edge = 0
    while edge < used and vertex < limit:
        base = _length_squared(vertices, mesh, edge)
        if (
            mesh[edge, WINDING] == inside
            and not (mesh[mesh[edge, NEXT], FIXED] or mesh[mesh[edge, PREVIOUS], FIXED])
            and _length_squared(vertices, mesh, mesh[edge, NEXT]) > SLIVER_LENGTH**2 * base
        ):
            a, b = vector_at(vertices, mesh[edge, ORIGIN]), vector_at(vertices, end_of(mesh, edge))
            apex = combine(0.5, add(a, b), NEW_APEX_HEIGHT * math.sqrt(base), left_axis(a, b))
            put_vector(vertices, vertex, normalised(apex))
            if add_vertex(space, used, vertex, edge, MAX_APEX_WALK) == vertex:
                vertex, used = vertex + 1, used + 6
        edge += 1
    return used


@inner
def _can_join(vertices: Floats, mesh: Ints, edge: int) -> bool:
    """Say whether the faces on either side of an edge make one that is convex and has few enough edges."""
    edges = 0
    for half in (edge, edge ^ 1):
        if orientation(vertices, apex_of(mesh, half), mesh[half, ORIGIN], end_of(mesh, mesh[half ^ 1, NEXT])) <= 0:
            return False
        other = mesh[half, NEXT]
        while other != half:
            other, edges = mesh[other, NEXT], edges + 1
    return edges <= MAX_PART_EDGES


@inner
def _join(space: Triangulation, used: int, inside: int) -> None:
    """Remove the edges that no face needs to be convex, roughly the longest first."""
    vertices, mesh, anchors, waiting = space
    count, shortest = 0, 4.0  # lengths are squared chords, of which 4 is the largest
    for edge in range(0, used, 2):
        if mesh[edge, WINDING] == inside and not mesh[edge, FIXED]:
            waiting[count] = edge
            count += 1
    while count > 0:
        left, longest = 0, 0.0
        for i in range(count):
            edge = waiting[i]
            length = _length_squared(vertices, mesh, edge)
            if length < shortest:
                waiting[left] = edge
                left, longest = left + 1, max(longest, length)
            elif _can_join(vertices, mesh, edge):
                detach(mesh, anchors, edge)
                mesh[edge, QUEUED] = mesh[edge ^ 1, QUEUED] = GONE
        count, shortest = left, 0.5 * longest


@inner
def _collect(space: Triangulation, used: int, inside: int, parts: _Parts, count: int) -> int:
    """Write the caps of each face inside. Return the new number of parts.

    A face that is flat to rounding is left out: its circles would not say where it ends.
    """
    vertices, mesh = space.points, space.mesh
    for first in range(used):
        if mesh[first, WINDING] == inside and mesh[first, QUEUED] != GONE:
            edge, end, twice_area, perimeter = first, parts.offsets[count], 0.0, 0.0
            corner = vector_at(vertices, mesh[first, ORIGIN])
            while mesh[edge, QUEUED] != GONE:
                a, b = vector_at(vertices, mesh[edge, ORIGIN]), vector_at(vertices, end_of(mesh, edge))
                put_cap(parts.caps, end, left_of(a, b))
                twice_area += dot(corner, cross(subtract(a, corner), subtract(b, a)))
                perimeter += norm(subtract(b, a))
                mesh[edge, QUEUED] = GONE
                edge, end = mesh[edge, NEXT], end + 1
            if twice_area > 0.5 * ON_CIRCLE * perimeter:
                count += 1
                parts.offsets[count] = end
    return count
