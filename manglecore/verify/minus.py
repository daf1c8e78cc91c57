"""Check shapes that have lost their own holes, point by point against the shapes and holes that were given.

The pieces can be wrong only on sky that is bounded by edges of a piece, of a shape, or of a hole within a shape. Those
edges are cut wherever another on their circle ends or another hole crosses, and probes stand just either side of each
stretch. Whether a probe is in a polygon is decided by its caps alone, with no clipping.
"""

import itertools
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.keyed_balls import keyed_pairs
from manglecore.geometry.caps import axis_of, canonical_caps, cap_at, contains, depth, is_circle
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, angles, dot, subtract, vector_at
from manglecore.resolve.algebra import intersect_rows
from manglecore.verify.probes import probes_by_group
from manglecore.verify.tracing import trace

_UNCERTAIN = 1e-14  # radians from a circle within which the geometry promises nothing
# Pieces are checked about this many at a time, to bound the memory that their probes take.
_PIECES_AT_ONCE = 50_000
# A crowd of n holes in one place has n^2 overlaps. Beyond this many to a hole, only a sample of them cut the edges.
_OVERLAPS_PER_HOLE = 16


class MinusFailure(NamedTuple):
    """A place, in degrees, where the pieces of a shape are wrong."""

    row: int  # of the shape's first polygon
    ra: float
    dec: float
    cause: str


def check_minus(
    shapes: Polygons, keys: Ints, holes: Polygons, hole_keys: Ints, pieces: Polygons, rows: Ints
) -> MinusFailure | None:
    """Return the first failure found in `pieces, rows = minus(shapes, keys, holes, hole_keys)`, or None."""
    first_rows = np.flatnonzero(~shapes.continues_shape)
    shape_of = shapes.shapes - 1
    is_same = pieces.continues_shape == (np.diff(shape_of[rows], prepend=-1) == 0)
    is_same &= (pieces.weights == shapes.weights[rows]) & (pieces.ids == shapes.ids[rows])
    is_same &= np.diff(rows, prepend=0) >= 0
    if not is_same.all():
        row = rows[is_same.argmin()]
        place = bounding_balls(shapes.take(slice(row, row + 1)))[0, :3]
        return _failure(
            first_rows[shape_of[row]], place, "a piece has lost its shape's weight, id or place in the order"
        )

    is_matched = np.isin(hole_keys, keys)
    holes, hole_keys = holes.take(is_matched), hole_keys[is_matched]
    pieces_before = np.searchsorted(rows, first_rows)
    starts = np.append(first_rows[np.diff(pieces_before // _PIECES_AT_ONCE, prepend=-1) > 0], len(shapes))
    for start, stop in itertools.pairwise(starts):
        own, is_matched = slice(*np.searchsorted(rows, [start, stop])), np.isin(hole_keys, keys[start:stop])
        given = _Keyed.of(shapes.take(slice(start, stop)), shape_of[start:stop])
        made = _Keyed.of(pieces.take(own), shape_of[rows[own]])
        failure = _check_some(given, made, _Keyed.of(holes.take(is_matched), hole_keys[is_matched]), keys[first_rows])
        if failure:
            return failure._replace(row=int(first_rows[failure.row]))
    return None


class _Keyed(NamedTuple):
    """Polygons with canonical caps, their bounding balls, and a key for each."""

    polygons: Polygons
    balls: Floats
    keys: Ints

    @classmethod
    def of(cls, polygons: Polygons, keys: Ints) -> "_Keyed":
        return cls(polygons.replace(caps=canonical_caps(polygons.caps)), bounding_balls(polygons), keys)

    def holders(self, probes: Floats, probe_keys: Ints, is_uncertain: Bools) -> Ints:
        """Count the polygons of each probe's key that hold it. Flag the probes that are too near to an edge to say."""
        points = np.column_stack([probes, np.full(len(probes), _UNCERTAIN)])
        pairs = keyed_pairs(points, probe_keys, self.balls, self.keys)
        return _count_holders(self.polygons.caps, self.polygons.offsets, probes, pairs, is_uncertain)


def _check_some(given: _Keyed, made: _Keyed, holes: _Keyed, key_of_shape: Ints) -> MinusFailure | None:
    """Check the pieces that were `made` of some `given` shapes, and return the first failure.

    The keys of both are the numbers of their shapes, and so is the failure's `row`. The holes have the caller's keys.
    """
    rows, partners = keyed_pairs(given.balls, key_of_shape[given.keys], holes.balls, holes.keys)
    removed = intersect_rows(given.polygons, rows, holes.polygons, partners)
    removed, balls = removed.replace(ids=given.keys[rows]), bounding_balls(removed)
    first, second = keyed_pairs(balls, removed.ids, balls, removed.ids)
    first, second = first[first < second], second[first < second]
    step = len(first) // (_OVERLAPS_PER_HOLE * max(len(removed), _PIECES_AT_ONCE)) + 1
    overlaps = intersect_rows(removed, first[::step], removed, second[::step])
    parts = [given.polygons.replace(ids=given.keys), made.polygons.replace(ids=made.keys), removed, overlaps]
    everything = Polygons.concatenate(parts)
    edges = trace(everything, np.empty((0, 4)), measure=False).edges
    probes, owners = probes_by_group(edges, everything.ids[edges.owners])
    # The whole sky has no edge, so each shape also gets a probe at the centre of its ball.
    probes, owners = np.vstack([probes, given.balls[:, :3]]), np.append(owners, given.keys)

    is_uncertain = np.zeros(len(probes), np.bool_)
    expected = given.holders(probes, owners, is_uncertain)
    expected[holes.holders(probes, key_of_shape[owners], is_uncertain) > 0] = 0
    found = made.holders(probes, owners, is_uncertain)
    wrong = np.flatnonzero((found != expected) & ~is_uncertain)
    if not len(wrong):
        return None
    probe = wrong[owners[wrong].argmin()]
    if found[probe] < expected[probe]:
        cause = "sky is missing that is in the shape and in none of its holes"
    else:
        cause = "two pieces overlap" if expected[probe] else "sky is kept that is in a hole, or outside the shape"
    return _failure(owners[probe], probes[probe], cause)


def _failure(row: int, point: Floats, cause: str) -> MinusFailure:
    ra, dec = np.degrees(angles(point))
    return MinusFailure(int(row), float(ra), float(dec), cause)


@inner
def _is_clear_of(caps: Floats, j: int, point: Vector) -> bool:
    """Say whether a point is far enough from a cap's circle for its side to be certain."""
    cap = cap_at(caps, j)
    # Half the squared chord changes by less than the angle does, which spares most points the trigonometry.
    offset = subtract(point, axis_of(cap))
    is_far = abs(0.5 * dot(offset, offset) - abs(cap[3])) > 2.0 * _UNCERTAIN
    return is_far or not is_circle(cap) or abs(depth(cap, point)) > _UNCERTAIN


@kernel
def _count_holders(caps: Floats, offsets: Ints, probes: Floats, pairs: tuple[Ints, Ints], is_uncertain: Bools) -> Ints:
    """Count the polygons that hold each probe, trying the given pairs of a probe and a polygon."""
    counts = np.zeros(len(probes), np.int64)
    for k in range(len(pairs[0])):
        probe, row = pairs[0][k], pairs[1][k]
        point, is_outside, is_near_edge = vector_at(probes, probe), False, False
        for j in range(offsets[row], offsets[row + 1]):
            if not _is_clear_of(caps, j, point):
                is_near_edge = True
            elif not contains(cap_at(caps, j), point):
                is_outside = True
                break
        if not is_outside:
            counts[probe] += 1
            is_uncertain[probe] |= is_near_edge
    return counts
