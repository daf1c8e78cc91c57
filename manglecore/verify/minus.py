"""Check shapes that have lost their own holes, point by point against the shapes and holes that were given.

The pieces can differ from the rule only on patches that are bounded by edges of a piece, of a shape, or of a hole
within a shape. Probes stand just either side of each such edge. Whether a probe is in a polygon is decided by its
caps alone, with no clipping.
"""

import itertools
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import point_on_arc
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.edges import Edges, edges_of
from manglecore.geometry.boundary.keyed_balls import keyed_pairs
from manglecore.geometry.caps import axis_of, canonical_caps, cap_at, contains, depth, is_circle
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, angles, combine, cross, dot, normalised, put_vector, subtract, vector_at
from manglecore.resolve.algebra import intersect_rows

# Radians from a circle within which the geometry promises nothing, and from an edge to its probes.
_UNCERTAIN, _OFFSET = 1e-14, 1e-13
# How far along its edge a probe stands. Not half way, where a symmetric figure has its points of contact.
_ALONG = 0.381966
# Pieces are checked about this many at a time, to bound the memory that their probes take.
_PIECES_AT_ONCE = 50_000


class MinusFault(NamedTuple):
    """A place, in degrees, where the pieces of a shape are wrong."""

    row: int  # of the shape's first polygon
    ra: float
    dec: float
    cause: str


def check_minus(
    shapes: Polygons, keys: Ints, holes: Polygons, hole_keys: Ints, pieces: Polygons, rows: Ints
) -> MinusFault | None:
    """Return the first fault found in `pieces, rows = minus(shapes, keys, holes, hole_keys)`, or None."""
    first_rows = np.flatnonzero(~shapes.continues_shape)
    shape_of = shapes.shapes - 1
    is_same = pieces.continues_shape == (np.diff(shape_of[rows], prepend=-1) == 0)
    is_same &= (pieces.weights == shapes.weights[rows]) & (pieces.ids == shapes.ids[rows])
    is_same &= np.diff(rows, prepend=0) >= 0
    if not is_same.all():
        row = rows[is_same.argmin()]
        place = bounding_balls(shapes.take(slice(row, row + 1)))[0, :3]
        return _fault(first_rows[shape_of[row]], place, "a piece has lost its shape's weight, id or place in the order")

    is_matched = np.isin(hole_keys, keys)
    holes, hole_keys = holes.take(is_matched), hole_keys[is_matched]
    pieces_before = np.searchsorted(rows, first_rows)
    starts = np.append(first_rows[np.diff(pieces_before // _PIECES_AT_ONCE, prepend=-1) > 0], len(shapes))
    for start, stop in itertools.pairwise(starts):
        own, is_matched = slice(*np.searchsorted(rows, [start, stop])), np.isin(hole_keys, keys[start:stop])
        given = _Keyed.of(shapes.take(slice(start, stop)), shape_of[start:stop])
        made = _Keyed.of(pieces.take(own), shape_of[rows[own]])
        fault = _check_some(given, made, _Keyed.of(holes.take(is_matched), hole_keys[is_matched]), keys[first_rows])
        if fault:
            return fault._replace(row=int(first_rows[fault.row]))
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


def _check_some(given: _Keyed, made: _Keyed, holes: _Keyed, key_of_shape: Ints) -> MinusFault | None:
    """The keys of the given and the made polygons are the numbers of their shapes; so is the `row` of a fault."""
    rows, partners = keyed_pairs(given.balls, key_of_shape[given.keys], holes.balls, holes.keys)
    removed = intersect_rows(given.polygons, rows, holes.polygons, partners)
    edges = edges_of(Polygons.concatenate([given.polygons, made.polygons, removed]))
    owners = np.repeat(np.concatenate([given.keys, made.keys, given.keys[rows]]), 2 * np.diff(edges.offsets))
    # A shape or a piece that is the whole sky has no edge, so each also gets a probe at the centre of its ball.
    probes, owners = np.vstack([_edge_probes(edges), given.balls[:, :3]]), np.append(owners, given.keys)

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
    return _fault(owners[probe], probes[probe], cause)


def _fault(row: int, point: Floats, cause: str) -> MinusFault:
    ra, dec = np.degrees(angles(point))
    return MinusFault(int(row), float(ra), float(dec), cause)


@kernel
def _edge_probes(edges: Edges) -> Floats:
    probes = np.empty((2 * len(edges.angles), 3))
    for i in range(len(edges.angles)):
        cap = cap_at(edges.caps, i)
        point = point_on_arc(cap, vector_at(edges.starts, i), _ALONG * edges.angles[i])
        across = cross(point, cross(point, subtract(axis_of(cap), point)))
        across = normalised(across) if dot(across, across) > 0.0 else across
        put_vector(probes, 2 * i, normalised(combine(1.0, point, _OFFSET, across)))
        put_vector(probes, 2 * i + 1, normalised(combine(1.0, point, -_OFFSET, across)))
    return probes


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
