"""The regions of sky that `verify` checks one at a time.

They are squares on the faces of a cube, and owe nothing to the cells of the build. A region keeps only the caps whose
circles may cross it, so its content changes only when the mask or its inputs change there.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.geometry.caps import WHOLE_SKY, Cap, axis_of, canonical, cap_at, put_cap, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import dot, unit_vectors, vector_at

# Few enough that a region's arrays stay in the processor's cache, enough that Python's share of the time is small.
REGION_CAPS = 100_000
# Regions stay wider than an arcminute, so cosines tell well enough which circles come near them.
MAX_DEPTH = 12
# Far above the rounding of a dot product. A circle in doubt is kept, which is always right.
COSINE_DOUBT = 1e-12
# The cube is tilted so that its sides follow no meridian or parallel, along which surveys put their own edges.
CUBE = np.array([[2.0, 3.0, 6.0], [3.0, -6.0, 2.0], [6.0, 2.0, -3.0]]) / 7.0
ALL_FACES = -1


class Square(NamedTuple):
    """The part of a cube's face within `half` of (u, v), where the whole face is within 1 of (0, 0)."""

    face: int  # or ALL_FACES: a small mask is checked in one go
    u: float = 0.0
    v: float = 0.0
    half: float = 1.0

    def parts(self) -> list["Square"]:
        if self.face == ALL_FACES:
            return [Square(face) for face in range(6)]
        step = self.half / 2
        return [Square(self.face, self.u + du, self.v + dv, step) for du in (-step, step) for dv in (-step, step)]

    def points(self, across: Floats) -> Floats:
        """Return the directions at places, shape (n, 2), that run from -1 to 1 across the square."""
        if self.face == ALL_FACES:
            return unit_vectors(math.pi * across[:, 0], np.arcsin(across[:, 1]))
        out, axes = self._frame()
        return _unit(out + ((self.u, self.v) + self.half * across) @ axes)

    def sides(self) -> Floats:
        """Return the inward normals of the sides."""
        if self.face == ALL_FACES:
            return np.empty((0, 3))
        out, axes = self._frame()
        middles = zip(axes, (self.u, self.v), strict=True)
        return _unit(np.array([s * (axis - (at - s * self.half) * out) for axis, at in middles for s in (1, -1)]))

    def _frame(self) -> tuple[Floats, Floats]:
        axes = np.roll(CUBE, self.face, axis=0)
        return (axes[0] if self.face < 3 else -axes[0]), axes[1:]


class Extract(NamedTuple):
    """The polygons that may reach a square, less the caps that contain it, and their rows in the full list."""

    caps: Floats
    offsets: Ints
    rows: Ints

    @classmethod
    def of(cls, polygons: Polygons) -> "Extract":
        return cls(polygons.caps, polygons.offsets, np.arange(len(polygons)))

    def within(self, square: Square) -> "Extract":
        landmarks = square.points(np.array([[0.0, 0.0], [-1, -1], [-1, 1], [1, -1], [1, 1]]))
        caps, offsets, rows = np.empty_like(self.caps), np.empty_like(self.offsets), np.empty_like(self.rows)
        count = _extract(self.caps, self.offsets, self.rows, landmarks, square.sides(), caps, offsets, rows)
        return Extract(caps[: offsets[count]], offsets[: count + 1], rows[:count])

    def fenced(self, square: Square, weights: Floats) -> Polygons:
        """Return the polygons cut off at the sides of the square, with at least one cap each, and their weights."""
        caps, offsets = np.empty((len(self.caps) + 4 * len(self.rows), 4)), np.zeros_like(self.offsets)
        _fence(self.caps, self.offsets, square.sides(), caps, offsets)
        return Polygons.of(caps[: offsets[-1]], offsets, weights[self.rows])


class Patch(NamedTuple):
    square: Square
    extracts: list[Extract]

    @property
    def size(self) -> int:
        return sum(len(extract.caps) for extract in self.extracts)

    def part(self, square: Square) -> "Patch":
        return Patch(square, [extract.within(square) for extract in self.extracts])


def regions(lists: Sequence[Polygons], threads: int = 1) -> Iterator[Patch]:
    """Yield regions that tile the sky, with an extract of each list, leaving out those that no polygon reaches."""
    sky = Patch(Square(ALL_FACES), [Extract.of(polygons) for polygons in lists])
    squares = sky.square.parts() if sky.size > REGION_CAPS else [sky.square]
    for rows in chunks(len(squares), threads):
        faces = list(ordered_map(sky.part, squares[rows], threads))
        while faces:
            yield from _leaves(faces.pop(0), 0, threads)


def _leaves(region: Patch, depth: int, threads: int) -> Iterator[Patch]:
    if region.size > REGION_CAPS and depth < MAX_DEPTH:
        quarters = list(ordered_map(region.part, region.square.parts(), threads))
        # Where most circles cross most quarters, dividing would multiply the work.
        if sum(quarter.size for quarter in quarters) <= 2 * region.size:
            del region
            while quarters:
                yield from _leaves(quarters.pop(), depth + 1, threads)
            return
    if any(len(extract.rows) for extract in region.extracts):
        yield region


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@inner
def _disc_misses(cap: Cap, landmarks: Floats, sides: Floats, cos_reach: float, sin_reach: float) -> bool:
    """Say whether the smaller side of a circle lies beyond the square's corners or behind one of its sides."""
    axis, sine = axis_of(cap), sine_radius(cap)
    if dot(axis, vector_at(landmarks, 0)) < (1.0 - abs(cap[3])) * cos_reach - sine * sin_reach - COSINE_DOUBT:
        return True
    for k in range(4):
        if dot(axis, vector_at(sides, k)) < -sine - COSINE_DOUBT:
            return True
    return False


@inner
def _disc_covers(cap: Cap, landmarks: Floats) -> bool:
    """Say whether the smaller side of a circle, which is convex, holds all four corners."""
    for k in range(1, 5):
        if dot(axis_of(cap), vector_at(landmarks, k)) < 1.0 - abs(cap[3]) + COSINE_DOUBT:
            return False
    return True


@kernel
def _extract(
    caps: Floats,
    offsets: Ints,
    rows: Ints,
    landmarks: Floats,
    sides: Floats,
    kept_caps: Floats,
    kept_offsets: Ints,
    kept_rows: Ints,
) -> int:
    cos_reach = 1.0
    for k in range(1, 5):
        cos_reach = min(cos_reach, dot(vector_at(landmarks, 0), vector_at(landmarks, k)) - COSINE_DOUBT)
    sin_reach = math.sqrt(1.0 - cos_reach * cos_reach)
    count = kept_offsets[0] = 0
    for i in range(len(rows)):
        end, reaches = kept_offsets[count], True
        for j in range(offsets[i], offsets[i + 1]):
            cap = canonical(cap_at(caps, j))
            if cap[3] == 2.0 or cap[3] == 0.0:
                reaches = cap[3] == 2.0
            elif len(sides) and _disc_misses(cap, landmarks, sides, cos_reach, sin_reach):
                reaches = cap[3] < 0.0
            elif len(sides) and _disc_covers(cap, landmarks):
                reaches = cap[3] > 0.0
            else:
                put_cap(kept_caps, end, cap)
                end += 1
            if not reaches:
                break
        if reaches:
            kept_rows[count] = rows[i]
            count += 1
            kept_offsets[count] = end
    return count


@kernel
def _fence(caps: Floats, offsets: Ints, sides: Floats, fenced_caps: Floats, fenced_offsets: Ints) -> None:
    end = 0
    for i in range(len(offsets) - 1):
        smallest = (0.0, 0.0, 1.0, 1.0)
        for j in range(offsets[i], offsets[i + 1]):
            put_cap(fenced_caps, end, cap_at(caps, j))
            end += 1
            if 0.0 < caps[j, 3] < smallest[3]:
                smallest = cap_at(caps, j)
        for k in range(len(sides)):
            if dot(axis_of(smallest), vector_at(sides, k)) < sine_radius(smallest) + COSINE_DOUBT:
                put_cap(fenced_caps, end, canonical((sides[k, 0], sides[k, 1], sides[k, 2], 1.0)))
                end += 1
        if end == fenced_offsets[i]:
            put_cap(fenced_caps, end, WHOLE_SKY)
            end += 1
        fenced_offsets[i + 1] = end
