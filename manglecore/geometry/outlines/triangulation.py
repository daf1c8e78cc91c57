"""A constrained Delaunay triangulation of the whole sphere.

The mesh is a table of half-edges. Each has its face on the left, seen from outside, and its twin is `edge ^ 1`.

Which side of a great circle a point lies on is decided exactly, so the mesh is valid for any input. The Delaunay
condition only makes triangles fat, and is tested in floating point.
"""

from typing import NamedTuple

from numba import float64

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner
from manglecore._runtime.stack import stack_space
from manglecore.geometry.predicates.doubledouble import two_product, two_sum
from manglecore.geometry.vectors import Vector, cross, dot, subtract, vector_at

# The columns of the mesh: a half-edge's first vertex; its neighbours round its face; whether it is on the outline, and
# may not be flipped; how often the outline runs along it, less how often against it; the winding number of its face;
# and whether it waits on the stack.
ORIGIN, NEXT, PREVIOUS, FIXED, WINDING_STEP, WINDING, QUEUED, COLUMNS = range(8)

# A determinant of differences u and v errs by under 8 * 2^-53 |u|_1 |v|_1; this is twice that.
SIDE_ERROR = 2e-15
# Vertices are off the sphere by 2e-16, which changes a tetrahedron's volume by that times its faces' area.
VOLUME_NOISE = 2e-15
# Restoring the Delaunay condition beside a new fixed edge could take quadratic time; stop at this many flips an edge.
FLIPS_PER_EDGE = 16
UNLIMITED = 2**62

_terms = stack_space(float64, 24)


class Triangulation(NamedTuple):
    points: Floats
    mesh: Ints
    anchors: Ints  # one half-edge that leaves each vertex
    stack: Ints  # scratch space for half-edges


@inner
def orientation(points: Floats, i: int, j: int, k: int) -> int:
    """Return 1 if point k is left of the great circle from i to j, -1 if it is right, and 0 if exactly on it."""
    a = vector_at(points, i)
    u, v = subtract(vector_at(points, j), a), subtract(vector_at(points, k), a)
    determinant = dot(a, cross(u, v))
    if abs(determinant) > SIDE_ERROR * (abs(u[0]) + abs(u[1]) + abs(u[2])) * (abs(v[0]) + abs(v[1]) + abs(v[2])):
        return 1 if determinant > 0.0 else -1
    return _exact_side(points, i, j, k)


@inner
def _exact_side(points: Floats, i: int, j: int, k: int) -> int:
    """Sum the determinant's six products as floats that do not overlap, of which the last has its sign.

    This is the Grow-Expansion of Shewchuk 1997.
    """
    terms, count = _terms(), 0
    for product in range(6):
        turn = 1 + product // 3
        pair = two_product(points[i, product % 3] * (3 - 2 * turn), points[j, (product + turn) % 3])
        for part in range(4):
            carried = two_product(pair[part // 2], points[k, (product + 2 * turn) % 3])[part % 2]
            kept = 0
            for term in range(count):
                carried, terms[kept] = two_sum(carried, terms[term])
                kept += terms[kept] != 0.0
            terms[kept] = carried
            count = kept + (carried != 0.0)
    return 0 if count == 0 else 1 if terms[count - 1] > 0.0 else -1


@inner
def end_of(mesh: Ints, edge: int) -> int:
    return mesh[edge ^ 1, ORIGIN]


@inner
def apex_of(mesh: Ints, edge: int) -> int:
    """Return the vertex before a half-edge, in its face."""
    return mesh[mesh[edge, PREVIOUS], ORIGIN]


@inner
def _link(mesh: Ints, edge: int, following: int) -> None:
    mesh[edge, NEXT] = following
    mesh[following, PREVIOUS] = edge


@inner
def _label(mesh: Ints, edge: int, start: int, end: int, winding: int) -> None:
    for half in (edge, edge ^ 1):
        mesh[half, ORIGIN] = start if half == edge else end
        mesh[half, FIXED] = mesh[half, WINDING_STEP] = mesh[half, QUEUED] = 0
        mesh[half, WINDING] = winding


@inner
def _attach(mesh: Ints, edge: int, leaving: int, arriving: int) -> None:
    """Cut a face by `edge`, from the origin of `leaving` to that of `arriving`."""
    _label(mesh, edge, mesh[leaving, ORIGIN], mesh[arriving, ORIGIN], mesh[leaving, WINDING])
    _link(mesh, mesh[leaving, PREVIOUS], edge)
    _link(mesh, mesh[arriving, PREVIOUS], edge ^ 1)
    _link(mesh, edge, arriving)
    _link(mesh, edge ^ 1, leaving)


@inner
def detach(mesh: Ints, anchors: Ints, edge: int) -> None:
    """Join the faces on either side of an edge."""
    for half in (edge, edge ^ 1):
        anchors[mesh[half, ORIGIN]] = mesh[half ^ 1, NEXT]
        _link(mesh, mesh[half, PREVIOUS], mesh[half ^ 1, NEXT])


@inner
def _flip(mesh: Ints, anchors: Ints, edge: int) -> None:
    leaving, arriving = mesh[edge ^ 1, PREVIOUS], mesh[edge, PREVIOUS]
    detach(mesh, anchors, edge)
    _attach(mesh, edge, leaving, arriving)


@inner
def _add_star(mesh: Ints, anchors: Ints, edge: int, vertex: int, used: int) -> None:
    """Join a vertex to the corners of the triangle on the left of `edge`, by six half-edges from `used` on."""
    second, third = mesh[edge, NEXT], mesh[edge, PREVIOUS]
    _label(mesh, used, vertex, mesh[edge, ORIGIN], mesh[edge, WINDING])
    _link(mesh, third, used + 1)
    _link(mesh, used + 1, used)
    _link(mesh, used, edge)
    _attach(mesh, used + 2, used, second)
    _attach(mesh, used + 4, used + 2, third)
    anchors[vertex] = used


@inner
def start_mesh(mesh: Ints, anchors: Ints) -> int:
    """Make a tetrahedron of vertices 0 to 3, of which 0, 1 and 2 run anticlockwise. Return the half-edges used."""
    for i in range(3):
        _label(mesh, 2 * i, i, (i + 1) % 3, 0)
        _link(mesh, 2 * i, 2 * ((i + 1) % 3))
        _link(mesh, 2 * ((i + 1) % 3) + 1, 2 * i + 1)
        anchors[i] = 2 * i
    _add_star(mesh, anchors, 1, 3, 6)
    return 12


@inner
def _push(mesh: Ints, stack: Ints, height: int, edge: int) -> int:
    if mesh[edge & ~1, QUEUED] or mesh[edge, FIXED]:
        return height
    mesh[edge & ~1, QUEUED] = 1
    stack[height] = edge & ~1
    return height + 1


@inner
def _should_flip(points: Floats, mesh: Ints, edge: int) -> bool:
    """Say whether the vertex across an edge is within the circle through the triangle on this side."""
    a, b, c, d = mesh[edge, ORIGIN], end_of(mesh, edge), apex_of(mesh, edge), apex_of(mesh, edge ^ 1)
    corner = vector_at(points, a)
    u, v = subtract(vector_at(points, b), corner), subtract(vector_at(points, c), corner)
    w = subtract(vector_at(points, d), corner)
    if dot(cross(u, v), w) <= VOLUME_NOISE * (dot(u, u) + dot(v, v) + dot(w, w)):
        return False
    return orientation(points, a, d, c) > 0 and orientation(points, b, c, d) > 0


@inner
def _make_delaunay(triangulation: Triangulation, height: int, flips: int) -> None:
    """Flip the stacked edges, and those round them. Each flip adds volume to the polyhedron, so this ends."""
    points, mesh, anchors, stack = triangulation
    while height > 0:
        height -= 1
        edge = stack[height]
        mesh[edge, QUEUED] = 0
        if flips > 0 and _should_flip(points, mesh, edge):
            flips -= 1
            _flip(mesh, anchors, edge)
            for half in (edge, edge ^ 1):
                height = _push(mesh, stack, _push(mesh, stack, height, mesh[half, NEXT]), mesh[half, PREVIOUS])


@inner
def add_vertex(triangulation: Triangulation, used: int, vertex: int, edge: int, steps: int) -> int:
    """Walk from `edge` to a new vertex and put it in the mesh, which takes six half-edges from `used` on.

    Return the vertex; or one that was already at that place; or -1 if a fixed edge, or more than `steps`
    triangles, are in the way.
    """
    points, mesh, anchors, stack = triangulation
    dice = vertex
    while True:
        # Trying the sides in a random order keeps the walk from going round in circles.
        dice = (1103515245 * dice + 12345) & 0x7FFFFFFF  # the generator given in the C standard
        for _ in range((dice >> 16) % 3):
            edge = mesh[edge, NEXT]
        # The half-edge on whose circle the vertex lies, and the vertex that it coincides with, if any.
        beneath, met, turn = -1, -1, 0
        for _ in range(3):
            turn = orientation(points, mesh[edge, ORIGIN], end_of(mesh, edge), vertex)
            if turn <= 0 and mesh[edge, FIXED]:
                return -1
            if turn < 0:
                break
            if turn == 0:
                if beneath >= 0:
                    met = mesh[edge, ORIGIN] if mesh[beneath, NEXT] == edge else end_of(mesh, edge)
                beneath = edge
            edge = mesh[edge, NEXT]
        if turn >= 0:
            break
        edge, steps = edge ^ 1, steps - 1
        if steps < 0:
            return -1
    if met >= 0:
        return met
    _add_star(mesh, anchors, edge, vertex, used)
    if beneath >= 0:
        _flip(mesh, anchors, beneath)
    height, spoke = 0, used
    for _ in range(3 + (beneath >= 0)):
        height = _push(mesh, stack, height, mesh[spoke, NEXT])
        spoke = mesh[spoke, PREVIOUS] ^ 1
    _make_delaunay(triangulation, height, UNLIMITED)
    return vertex


@inner
def _heading(points: Floats, start: int, end: int) -> Vector:
    return cross(vector_at(points, start), subtract(vector_at(points, end), vector_at(points, start)))


@inner
def _edge_toward(points: Floats, mesh: Ints, edge: int, end: int) -> tuple[int, bool]:
    """Turn about a half-edge's origin to the one that runs toward `end`, or else is the last on the right of that."""
    start = mesh[edge, ORIGIN]
    before, was_right = edge, False
    while end_of(mesh, edge) != end:
        turn = orientation(points, start, end, end_of(mesh, edge))
        if turn == 0 and dot(_heading(points, start, end), _heading(points, start, end_of(mesh, edge))) > 0.0:
            break
        if turn > 0 and was_right:
            return before, False
        before, was_right = edge, turn < 0
        edge = mesh[edge, PREVIOUS] ^ 1
    return edge, True


@inner
def _fill(points: Floats, mesh: Ints, spare: Ints, count: int, base: int) -> int:
    """Triangulate the face of `base` with the last of `spare[:count]`, and return how many are left.

    Every corner can be seen from the base, so every convex one is an ear (Toussaint & Avis 1982).
    """
    edge = mesh[base, NEXT]
    while mesh[mesh[base, NEXT], NEXT] != mesh[base, PREVIOUS]:
        following = mesh[edge, NEXT]
        if following == base:
            raise RuntimeError("a face of the triangulation has no ear")
        if orientation(points, mesh[edge, ORIGIN], mesh[following, ORIGIN], end_of(mesh, following)) > 0:
            count -= 1
            _attach(mesh, spare[count], edge, mesh[following, NEXT])
            following = spare[count] if mesh[spare[count], PREVIOUS] == base else mesh[spare[count], PREVIOUS]
        edge = following
    return count


@inner
def add_edge(triangulation: Triangulation, start: int, end: int) -> int:
    """Fix the great circle from one vertex to another. Return -1, or a fixed half-edge that it would cross."""
    points, mesh, anchors, stack = triangulation
    while start != end:
        edge, exists = _edge_toward(points, mesh, anchors[start], end)
        removed = 0
        if not exists:
            crossing = arriving = mesh[edge, NEXT]
            turn = 1
            while turn != 0:
                if mesh[crossing, FIXED]:
                    return crossing
                arriving = mesh[crossing ^ 1, PREVIOUS]
                turn = 0 if mesh[arriving, ORIGIN] == end else orientation(points, start, end, mesh[arriving, ORIGIN])
                following = mesh[crossing ^ 1, NEXT] if turn > 0 else arriving
                detach(mesh, anchors, crossing)
                stack[removed] = crossing
                removed += 1
                crossing = following
            removed -= 1
            _attach(mesh, stack[removed], edge, arriving)
            edge = stack[removed]
            _fill(points, mesh, stack, _fill(points, mesh, stack, removed, edge), edge ^ 1)
        mesh[edge, FIXED] = mesh[edge ^ 1, FIXED] = 1
        mesh[edge, WINDING_STEP] += 1
        mesh[edge ^ 1, WINDING_STEP] -= 1
        start = end_of(mesh, edge)
        for i in range(removed):
            _push(mesh, stack, i, stack[i])
        _make_delaunay(triangulation, removed, FLIPS_PER_EDGE * removed)
    return -1
