"""Outlines of great circles, as polygons: the smaller side of each, in convex parts."""

import itertools

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import NOTHING, put_cap, with_unit_axes
from manglecore.geometry.outlines.convex_parts import convex_parts
from manglecore.geometry.outlines.sides import MAX_WHOLE_EDGES, ON_CIRCLE, OutlineError, left_of
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import (
    Vector,
    add,
    cross,
    distance_squared,
    dot,
    norm,
    put_vector,
    scale,
    subtract,
    vector_at,
)

# The ends of an edge this near to opposite do not fix its circle.
MIN_ANTIPODAL_DISTANCE = 1e-9
# Vertices in line with their neighbours are dropped in runs of at most this many, to keep the check linear.
MAX_RUN = 64
# Vertices that are triangulated at once, at 300 bytes each.
BATCH_SIZE = 200_000

EMPTY, CONVEX, NOT_CONVEX, ANTIPODAL = range(4)


def split_outlines(points: Floats, offsets: Ints, continues: Bools | None = None) -> Polygons:
    """Return the smaller side of each outline `points[offsets[i]:offsets[i + 1]]`; `ids` are the values of i.

    An outline may run either way, be closed or not, and touch itself. One that `continues` is a further boundary
    of the shape before it. One that encloses nothing gives the cap `NOTHING`.
    """
    points, offsets = np.require(points, np.float64, ["C", "W"]), np.require(offsets, np.int64, ["C", "W"])
    count = len(offsets) - 1
    corners, corner_offsets = np.empty((len(points), 3)), np.zeros(count + 1, np.int64)
    caps, kinds = np.empty((len(points), 4)), np.empty(count, np.int64)
    _sort_outlines(points, offsets, corners, corner_offsets, caps, kinds)
    if (kinds == ANTIPODAL).any():
        cause = "an edge of the outline joins opposite points of the sky; add a vertex between them"
        raise OutlineError(int(np.argmax(kinds == ANTIPODAL)), cause)
    firsts = np.ones(count, np.bool_) if continues is None else ~continues
    kinds[~firsts | np.append(~firsts[1:], False)[:count]] = NOT_CONVEX
    polygons = Polygons.of(with_unit_axes(caps[: corner_offsets[-1]]), corner_offsets)
    if (kinds == CONVEX).all():
        return polygons
    parts = [polygons.take(kinds == CONVEX)]
    if len(others := np.flatnonzero(kinds == NOT_CONVEX)):
        parts += _split(corners, corner_offsets, others, firsts[others])
    missing = firsts.copy()
    for part in parts:
        missing[part.ids] = False
    empty = np.flatnonzero(missing)
    polygons = Polygons.concatenate([*parts, Polygons.of([NOTHING] * len(empty), np.arange(len(empty) + 1), ids=empty)])
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(continues_shape=np.diff(polygons.ids, prepend=-1) == 0)


def _split(corners: Floats, offsets: Ints, rings: Ints, firsts: Bools) -> list[Polygons]:
    """Triangulate the outlines numbered `rings`, in batches. Those marked in `firsts` each begin a shape."""
    counts = np.diff(offsets)[rings]
    ends = offsets_from_counts(counts)
    points = corners[np.repeat(offsets[rings] - ends[:-1], counts) + np.arange(ends[-1])]
    successors = np.arange(1, ends[-1] + 1)
    successors[ends[1:][counts > 0] - 1] = ends[:-1][counts > 0]
    names, starts = rings[firsts], np.append(ends[:-1][firsts], ends[-1])
    cuts = np.append(np.flatnonzero(np.diff(starts[:-1] // BATCH_SIZE, prepend=-1)), len(names))
    parts = []
    for first, last in itertools.pairwise(cuts):
        low, high = starts[first], starts[last]
        try:
            part = convex_parts(points[low:high], successors[low:high] - low, starts[first : last + 1] - low)
        except OutlineError as error:
            raise OutlineError(int(names[first + error.outline]), error.cause) from None
        parts.append(part.replace(ids=names[first + part.ids]))
    return parts


@inner
def _is_in_line(points: Floats, first: int, last: int, a: Vector, b: Vector) -> bool:
    """Say whether `points[first:last]` lie on the edge from a to b, which is under a quarter turn, to rounding."""
    if not (dot(a, b) > 0.0 and distance_squared(a, b) > ON_CIRCLE * ON_CIRCLE):
        return False
    chord = subtract(b, a)
    axis = cross(a, chord)
    for i in range(first, last):
        step = subtract(vector_at(points, i), a)
        if dot(axis, step) ** 2 > ON_CIRCLE**2 * dot(axis, axis) or not 0.0 <= dot(step, chord) <= dot(chord, chord):
            return False
    return True


@inner
def _keep_corners(points: Floats, start: int, stop: int, corners: Floats, first: int) -> int:
    """Copy an outline without the vertices that repeat the last or lie along an edge. Return where the copy ends."""
    while stop - start > 1 and distance_squared(vector_at(points, stop - 1), vector_at(points, start)) <= ON_CIRCLE**2:
        stop -= 1
    used, kept = first, start
    for i in range(start, stop):
        point = vector_at(points, i)
        if i > start:
            last, following = vector_at(points, kept), vector_at(points, i + 1 if i + 1 < stop else start)
            if distance_squared(last, point) <= ON_CIRCLE**2:
                continue
            if i - kept <= MAX_RUN and _is_in_line(points, kept + 1, i + 1, last, following):
                continue
        put_vector(corners, used, point)
        used, kept = used + 1, i
    return used


@inner
def _convex_side(corners: Floats, caps: Floats, first: int, last: int) -> float:
    """Return 1 or -1 if every corner is on the left, or on the right, of every edge; else 0."""
    left = right = False
    for i in range(first, last):
        axis, start = vector_at(caps, i), vector_at(corners, i)
        for j in range(first, last):
            height = dot(axis, subtract(vector_at(corners, j), start))
            left |= height > ON_CIRCLE
            right |= height < -ON_CIRCLE
        if left and right:
            return 0.0
    for i in range(first + 1, last):
        for j in range(first, i):
            if distance_squared(vector_at(corners, i), vector_at(corners, j)) == 0.0:
                return 0.0  # it doubles back, or goes round twice
    return 1.0 * left - 1.0 * right


@kernel
def _sort_outlines(
    points: Floats, offsets: Ints, corners: Floats, corner_offsets: Ints, caps: Floats, kinds: Ints
) -> None:
    """Find each outline's corners and kind, and its caps if it is convex."""
    for outline in range(len(kinds)):
        first = corner_offsets[outline]
        last = corner_offsets[outline + 1] = _keep_corners(
            points, offsets[outline], offsets[outline + 1], corners, first
        )
        kind = EMPTY if last - first < 3 else NOT_CONVEX
        for i in range(first, last):
            a, b = vector_at(corners, i), vector_at(corners, i + 1 if i + 1 < last else first)
            if norm(add(a, b)) < MIN_ANTIPODAL_DISTANCE:
                kind = ANTIPODAL
            put_cap(caps, i, left_of(a, b) if kind == NOT_CONVEX else NOTHING)
        if kind == NOT_CONVEX and last - first <= MAX_WHOLE_EDGES:
            side = _convex_side(corners, caps, first, last)
            if side != 0.0:
                kind = CONVEX
                for i in range(first, last):
                    put_vector(caps, i, add(scale(side, vector_at(caps, i)), (0.0, 0.0, 0.0)))
        kinds[outline] = kind
