"""Divide a mask into compact regions of equal weighted area, as for a jackknife.

The sky is cut in two by a circle, and each side in turn, until every part is one region. A fixed sample of random
points chooses the direction of each cut, and how many regions go to each side. Exact areas then place the cut.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import kernel
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.prune import pruned, void_rows
from manglecore.geometry.caps import canonical_caps, cap_at, contains
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors, vector_at
from manglecore.measure.correlation.tolerance import MAX_REGIONS
from manglecore.measure.randoms.sampler import MaskParts, Sampler

AREA_TOLERANCE = 1e-6  # of one region's weighted area, at each cut

_POINTS_PER_REGION = 400  # these give a region's spread to a few percent, which is enough to choose among cuts
_POINTS_PER_CUT = 4000
_SEED = 0
_DIRECTIONS = 12  # tried for each cut
_HELD_CAPS = 4_000_000  # 130 MB. A part of the mask with more caps is read again whenever it is needed


class Division(NamedTuple):
    """A division of the whole sky into numbered regions. Its two small arrays are all that need be stored.

    Cut 0 comes first. `children[k]` says what follows outside and inside `caps[k]`: another cut, or -1 - region.
    """

    caps: Floats  # canonical
    children: Ints

    @property
    def region_count(self) -> int:
        return len(self.caps) + 1

    def region_at(self, ra: Floats, dec: Floats) -> Ints:
        """Return the region of each position, in degrees."""
        return self.region_of(unit_vectors(np.radians(ra), np.radians(dec)))

    def region_of(self, points: Floats) -> Ints:
        """Return the region of each unit vector."""
        regions = np.zeros(len(points), np.int64)
        if len(self.caps):
            _descend(self.caps, self.children, np.ascontiguousarray(points), regions)
        return regions

    def cut(self, polygons: Polygons) -> Polygons:
        """Return the same sky and weights, cut at the borders of the regions, sorted by region, with that as id."""
        done, waiting = [], [(0 if len(self.caps) else -1, _Block.of(polygons))]
        while waiting:
            node, block = waiting.pop()
            if node < 0:
                done.append(block.polygons.replace(ids=-1 - node, pixels=0, continues_shape=False))
            elif len(block.polygons):
                outside, inside = self.children[node]
                waiting += [
                    (inside, block.within(self.caps[node])),
                    (outside, block.within(_complement(self.caps[node]))),
                ]
        return Polygons.concatenate(done)


def divide(shards: MaskParts, count: int) -> Division:
    """Divide the sky so that `count` regions have equal shares of a mask's weighted area, the same on every run.

    The mask's polygons are disjoint. `shards[k]` may read a file, as only a few shards are held at a time. The result
    is that for the shards joined, but for rounding.

    >>> sky = Polygons.of([], [0, 0])
    >>> regions = divide([(sky, areas(sky))], 4).cut(sky)
    >>> regions.ids.tolist(), (areas(regions) / math.pi).round(5).tolist()
    ([0, 1, 2, 3], [1.0, 1.0, 1.0, 1.0])
    """
    if not 1 <= count <= MAX_REGIONS:
        raise MangleError(f"the number of regions must be from 1 to {MAX_REGIONS:,}, not {count}")
    portions, room = [], _HELD_CAPS
    for k in range(len(shards)):
        block = _read(shards, k)
        room -= len(block.polygons.caps)
        portions.append(_Portion.of(block, None if room >= 0 else partial(_read, shards, k)))
    portions = [portion for portion in portions if portion.mass > 0.0]
    if not portions:
        raise MangleError("cannot divide the mask into regions: it has no area")

    division = Division(np.empty((count - 1, 4)), np.empty((count - 1, 2), np.int64))
    waiting = [(0, range(count), portions, _sample(shards, count))] if count > 1 else []
    while waiting:
        node, regions, portions, points = waiting.pop()
        if sum(portion.caps for portion in portions) <= _HELD_CAPS:
            portions = [_Portion.of(portion.load()) for portion in portions]
        axis, outer_count = _best_cut(points[:_POINTS_PER_CUT], len(regions))
        cap = division.caps[node] = _placed_cut(portions, points, axis, len(regions) - outer_count, len(regions))
        # The cuts are numbered depth first, and m regions take m - 1 cuts.
        sides = (_complement(cap), node + 1, regions[:outer_count]), (cap, node + outer_count, regions[outer_count:])
        for k, (side, child, its_regions) in enumerate(sides):
            division.children[node, k] = child if len(its_regions) > 1 else -1 - its_regions[0]
            if len(its_regions) > 1:
                kept = [part for portion in portions if (part := portion.within(side))]
                waiting.append((child, its_regions, kept, _points_within(points, side)))
    return division


class _Block(NamedTuple):
    """Polygons, with the bounding ball and the *mass*, or weighted area, of each."""

    polygons: Polygons
    balls: Floats
    masses: Floats

    @classmethod
    def of(cls, polygons: Polygons) -> "_Block":
        polygons = polygons.take(polygons.weights != 0.0)
        return cls(polygons, bounding_balls(polygons), polygons.weights * areas(polygons))

    def mass_within(self, cap: Floats) -> float:
        inside, crossing = _sides(self.balls, cap)
        parts = _with_cap(self.polygons.take(crossing), cap)
        return float(self.masses[inside].sum() + (parts.weights * areas(parts)).sum())

    def within(self, cap: Floats) -> "_Block":
        inside, crossing = _sides(self.balls, cap)
        parts = pruned(_with_cap(self.polygons.take(crossing), cap))
        cut = _Block.of(parts.take(~void_rows(parts)))
        return _Block(
            Polygons.concatenate([self.polygons.take(inside), cut.polygons]),
            np.concatenate([self.balls[inside], cut.balls]),
            np.concatenate([self.masses[inside], cut.masses]),
        )


class _Portion(NamedTuple):
    """One shard's polygons within the sky that is being divided. It is loaded only if a cut may cross it."""

    load: Callable[[], _Block]
    is_held: bool  # whether the polygons are in memory
    ball: Floats
    mass: float
    caps: int  # their number

    @classmethod
    def of(cls, block: _Block, load: Callable[[], _Block] | None = None) -> "_Portion":
        """Note a block's bounds and totals, and keep it in memory unless there is a way to `load` it again."""
        centre = block.balls[:, :3].sum(axis=0) / max(len(block.balls), 1)
        reach = (np.linalg.norm(block.balls[:, :3] - centre, axis=1) + block.balls[:, 3]).max(initial=0.0)
        ball, mass = np.array([[*centre, reach]]), float(block.masses.sum())
        return cls(load or (lambda: block), load is None, ball, mass, len(block.polygons.caps))

    def mass_within(self, cap: Floats) -> float:
        inside, crossing = _sides(self.ball, cap)
        return self.load().mass_within(cap) if crossing[0] else self.mass * inside[0]

    def within(self, cap: Floats) -> "_Portion | None":
        inside, crossing = _sides(self.ball, cap)
        if not crossing[0]:
            return self if inside[0] else None
        part = _Portion.of(self.load().within(cap), None if self.is_held else lambda: self.load().within(cap))
        return part if part.mass > 0.0 else None


def _read(shards: MaskParts, index: int) -> _Block:
    block = _Block.of(shards[index][0])
    if (block.polygons.weights < 0.0).any():
        least = block.polygons.weights.min()
        raise MangleError(f"cannot divide the mask into regions of equal weighted area: it has a weight of {least:g}")
    return block


def _sample(shards: MaskParts, regions: int) -> Floats:
    """Return unit vectors, in random order, whose density follows the weight."""
    ra, dec, _ = Sampler(shards, _SEED).draw(0, max(_POINTS_PER_REGION * regions, _POINTS_PER_CUT))
    return unit_vectors(np.radians(ra), np.radians(dec))


def _points_within(points: Floats, cap: Floats) -> Floats:
    return points[_sides(np.column_stack([points, np.zeros(len(points))]), cap)[0]]


def _best_cut(points: Floats, regions: int) -> tuple[Floats, int]:
    """Return a cut's axis, and the number of regions to leave outside it, so that the two sides have the least spread.

    The spread is the sum of squared distances from each side's mean, as in k-means. It favours gaps between patches.
    """
    offsets = points - points.mean(axis=0)
    _, second, longest = np.linalg.eigh(np.einsum("ij,ik->jk", offsets, offsets))[1].T
    longest, second = (axis * np.sign(axis[np.abs(axis).argmax()]) for axis in (longest, second))
    turns = np.arange(_DIRECTIONS)[:, None] * (math.pi / _DIRECTIONS)
    axes = np.cos(turns) * longest + np.sin(turns) * second
    sums = np.cumsum(offsets[np.argsort(np.einsum("dk,ik->di", axes, offsets), axis=1)], axis=1)
    choices = np.arange(1, regions)
    below = np.maximum(choices * len(points) // regions, 1)
    # The offsets of the two sides sum to s and -s. Measuring each from its own mean saves s^2 / count on each side.
    saved = (sums[:, below - 1] ** 2).sum(axis=2) * (1.0 / below + 1.0 / (len(points) - below))
    direction, choice = np.unravel_index(saved.argmax(), saved.shape)
    return axes[direction] / np.linalg.norm(axes[direction]), int(choices[choice])


def _placed_cut(portions: Sequence[_Portion], points: Floats, axis: Floats, inner_count: int, regions: int) -> Floats:
    """Return the cap about an axis that holds `inner_count` of the portions' `regions` equal shares."""
    per_region = sum(portion.mass for portion in portions) / regions

    def cap_of(cm: float) -> Floats:
        return canonical_caps(np.array([[*axis, cm]]))[0]

    # Regula falsi on cm, in the Illinois form. The sample gives two first trials, which usually bracket the root.
    share = inner_count / regions
    scatter = 3.0 * math.sqrt(share * (1.0 - share) / len(points))
    shares = np.clip([share - scatter, share + scatter], 0.0, 1.0)
    trials = np.quantile(1.0 - np.einsum("ik,k->i", points, axis), shares).tolist()
    ends, excesses, last_side = [0.0, 2.0], [-float(inner_count), float(regions - inner_count)], -1
    while True:
        cm = trials.pop() if trials else ends[0] - excesses[0] * (ends[1] - ends[0]) / (excesses[1] - excesses[0])
        if not ends[0] < cm < ends[1]:
            cm = 0.5 * (ends[0] + ends[1])
        excess = sum(portion.mass_within(cap_of(cm)) for portion in portions) / per_region - inner_count
        if abs(excess) <= AREA_TOLERANCE or cm in ends:  # in a tiny mask, cm runs out of digits first
            return cap_of(cm)
        side = int(excess > 0.0)
        if side == last_side:
            excesses[1 - side] *= 0.5
        ends[side], excesses[side], last_side = cm, excess, side


def _complement(cap: Floats) -> Floats:
    return cap * [1.0, 1.0, 1.0, -1.0]


def _sides(balls: Floats, cap: Floats) -> tuple[Bools, Bools]:
    """Say which balls in space lie wholly on a canonical cap's side of its circle's plane, and which may cross that."""
    heights = np.einsum("ik,k->i", balls[:, :3], cap[:3]) - (1.0 - abs(cap[3]))
    crossing = np.abs(heights) <= balls[:, 3] + 4.0 * np.finfo(float).eps
    return ~crossing & (heights * cap[3] > 0.0), crossing


def _with_cap(polygons: Polygons, cap: Floats) -> Polygons:
    caps = np.insert(polygons.caps, polygons.offsets[1:], cap, axis=0)
    return polygons.replace(caps=caps, offsets=offsets_from_counts(polygons.counts + 1))


@kernel
def _descend(caps: Floats, children: Ints, points: Floats, regions: Ints) -> None:
    for i in range(len(points)):
        node = 0
        while node >= 0:
            node = children[node, int(contains(cap_at(caps, node), vector_at(points, i)))]
        regions[i] = -1 - node
