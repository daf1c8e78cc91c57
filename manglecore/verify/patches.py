"""The patches of sky that `verify` checks one at a time, so that its arrays stay small.

The sky is halved again and again by great circles through the middle of the polygons. These are independent of the
build's cells. Each half keeps only the polygons that may reach it, and only those of their holes that may.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.balls import UNBOUNDED, Ball
from manglecore.geometry.boundary.region import WHOLE_REGION, RegionBuffers, clip
from manglecore.geometry.caps import Cap, canonical_caps, cap_at, is_small_hole, put_cap
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, OUTSIDE
from manglecore.verify.tracing import disc_ball, enclosing_ball, side_of_ball

# Few enough that a patch's arrays stay in the processor's cache, enough that Python's share of the time is small.
PATCH_CAPS = 100_000
# Where either half would keep more than this share of the caps, halving would only multiply the work.
_LARGEST_HALF = 0.8
_SAMPLED_CAPS = 256  # whose places choose where to halve
_OUTLINE_CAPS = 64  # a polygon is bounded by its first so many caps that are not small holes
# Added to the direction of a cut, so that it follows no meridian or parallel, along which surveys put their own edges.
_TILT = np.array([0.2, 0.3, 0.6]) / 7.0


class Extract(NamedTuple):
    """The polygons that may reach a patch, with canonical caps, and their rows in the full list."""

    caps: Floats
    offsets: Ints
    rows: Ints
    balls: Floats  # each holds as much of its polygon as lies in the patch
    is_fitted: Bools  # False while a ball is only the polygon's smallest cap

    @classmethod
    def of(cls, polygons: Polygons) -> "Extract":
        count = len(polygons)
        balls, is_fitted = np.empty((count, 4)), np.zeros(count, np.bool_)
        return cls(canonical_caps(polygons.caps), polygons.offsets, np.arange(count), balls, is_fitted)

    def within(self, side: Floats) -> "Extract":
        """Return what may reach one side of a great circle, which is given as a canonical cap."""
        half = Extract._make(np.empty_like(column) for column in self)
        count = _keep_side(RegionBuffers.of(_OUTLINE_CAPS), self, tuple(side), half)
        caps, offsets, rows, balls, is_fitted = half
        return Extract(caps[: offsets[count]], offsets[: count + 1], rows[:count], balls[:count], is_fitted[:count])


class Patch(NamedTuple):
    """The sky that lies in every cap of a border, with an extract of each list of polygons."""

    border: Floats
    extracts: list[Extract]

    @property
    def size(self) -> int:
        return sum(len(extract.caps) for extract in self.extracts)


def patches(lists: Sequence[Polygons]) -> Iterator[Patch]:
    """Yield patches that tile the sky, leaving out those that no polygon reaches."""
    waiting = [Patch(np.empty((0, 4)), [Extract.of(polygons) for polygons in lists])]
    if waiting[0].size > PATCH_CAPS:
        for extract in waiting[0].extracts:
            _bound_by_smallest_caps(extract)
    while waiting:
        patch = waiting.pop()
        halves = _halves(patch) if patch.size > PATCH_CAPS else []
        if halves and max(half.size for half in halves) <= _LARGEST_HALF * patch.size:
            waiting += halves
        elif any(len(extract.rows) for extract in patch.extracts):
            yield patch


def _halves(patch: Patch) -> list[Patch]:
    """Cut a patch across the direction in which its caps are most spread, at their median."""
    step, space = patch.size // _SAMPLED_CAPS + 1, RegionBuffers.of(_OUTLINE_CAPS)
    places = np.concatenate([_places(space, extract, step) for extract in patch.extracts])
    offsets = places - places.mean(axis=0)
    direction = np.linalg.eigh(offsets.T @ offsets)[1][:, -1] + _TILT
    middle = places[np.argsort(places @ direction)[len(places) // 2]]
    axis = direction - (direction @ middle) * middle
    if not axis.any():
        return []
    axis /= np.linalg.norm(axis)
    sides = canonical_caps(np.array([[*axis, 1.0], [*axis, -1.0]]))
    return [Patch(np.vstack([patch.border, side]), [each.within(side) for each in patch.extracts]) for side in sides]


@kernel
def _bound_by_smallest_caps(extract: Extract) -> None:
    """Give each polygon a ball that is quick to find: that of its smallest cap."""
    for i in range(len(extract.rows)):
        ball = UNBOUNDED
        for j in range(extract.offsets[i], extract.offsets[i + 1]):
            if extract.caps[j, 3] >= 0.0 and disc_ball(cap_at(extract.caps, j))[3] < ball[3]:
                ball = disc_ball(cap_at(extract.caps, j))
        put_cap(extract.balls, i, ball)
        extract.is_fitted[i] = extract.offsets[i + 1] - extract.offsets[i] <= 1


@inner
def _fitted_ball(space: RegionBuffers, extract: Extract, i: int) -> Ball:
    """Return a polygon's ball, fitting it to the polygon's outline if that has not been done."""
    if not extract.is_fitted[i]:
        region = WHOLE_REGION
        for j in range(extract.offsets[i], extract.offsets[i + 1]):
            if region.size < _OUTLINE_CAPS and not is_small_hole(cap_at(extract.caps, j)):
                region = clip(space, region, cap_at(extract.caps, j))
        ball = enclosing_ball(space, region, UNBOUNDED)
        if ball[3] < extract.balls[i, 3]:
            put_cap(extract.balls, i, ball)
        extract.is_fitted[i] = True
    return cap_at(extract.balls, i)


@kernel
def _places(space: RegionBuffers, extract: Extract, step: int) -> Floats:
    """Return a rough position for every `step`-th cap: its centre or, if its polygon is smaller, the polygon's."""
    places, i = np.empty(((len(extract.caps) + step - 1) // step, 3)), 0
    for k in range(len(places)):
        while extract.offsets[i + 1] <= k * step:
            i += 1
        ball, disc = _fitted_ball(space, extract, i), disc_ball(cap_at(extract.caps, k * step))
        places[k, 0], places[k, 1], places[k, 2], _ = disc if disc[3] < ball[3] else ball
    return places


@kernel
def _keep_side(space: RegionBuffers, whole: Extract, side: Cap, half: Extract) -> int:
    """Copy to `half` the polygons that may reach into `side`, less their holes that miss it. Return how many."""
    count = half.offsets[0] = 0
    for i in range(len(whole.rows)):
        where = side_of_ball(cap_at(whole.balls, i), side)
        if where == CROSSES:
            where = side_of_ball(_fitted_ball(space, whole, i), side)
        if where == OUTSIDE:
            continue
        end = half.offsets[count]
        for j in range(whole.offsets[i], whole.offsets[i + 1]):
            cap = cap_at(whole.caps, j)
            if not (where == CROSSES and cap[3] < 0.0 and side_of_ball(disc_ball(cap), side) == OUTSIDE):
                put_cap(half.caps, end, cap)
                end += 1
        put_cap(half.balls, count, cap_at(whole.balls, i))
        half.rows[count], half.is_fitted[count] = whole.rows[i], whole.is_fitted[i]
        count += 1
        half.offsets[count] = end
    return count
