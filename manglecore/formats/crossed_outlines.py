"""Fill outlines that cross themselves, by the rule of even and odd.

An outline is cut at its crossings into simple loops. Those too thin to matter, which rounded vertices leave, are
dropped. The sky to fill is that inside an odd number of the others.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.formats import limits
from manglecore.geometry.caps import NOTHING
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.polygons import Polygons

THINNEST_LOOP_RAD = math.radians(1e-3 / 3600)
_LEAST_HEIGHT = 0.01  # the cosine of the furthest vertex from the centre, for an outline to fit on a tangent plane
_MOST_PAIRS = 5_000_000  # of edges that are tested for a crossing
_FIRST_TRIAL = 16  # outlines. The number doubles while none crosses itself


_Point = tuple[float, ...]


class Filled(NamedTuple):
    polygons: Polygons
    is_slight: bool  # whether all the crossings were too small to matter


def crossed_outlines(points: Floats, offsets: Ints) -> Iterator[tuple[int, str]]:
    """Yield the outlines that cannot be drawn as they are, each with the cause."""
    first, count = 0, _FIRST_TRIAL
    while first < len(offsets) - 1:
        some = offsets[first : first + count + 1]
        try:
            split_outlines(points[some[0] : some[-1]], some - some[0])
            first, count = first + count, 2 * count
        except OutlineError as error:
            yield first + error.outline, error.cause
            first, count = first + error.outline + 1, _FIRST_TRIAL


def filled(corners: Floats) -> Filled | None:
    """Fill one outline, or return None if it is too wide or too tangled."""
    centre = corners.sum(axis=0)
    if not (corners @ centre).min() > _LEAST_HEIGHT * np.linalg.norm(centre):
        return None
    if (loops := _loops(corners, centre / np.linalg.norm(centre))) is not None:
        if not loops:
            return Filled(Polygons.of([NOTHING], [0, 1]), is_slight=True)
        points, offsets = np.concatenate(loops), offsets_from_counts(np.array(list(map(len, loops))))
        try:
            return Filled(split_outlines(points, offsets, np.arange(len(loops)) > 0), is_slight=True)
        except OutlineError:
            if not any(crossed_outlines(points, offsets)):
                return Filled(_in_odd_number(split_outlines(points, offsets)), is_slight=False)
    if len(corners) > limits.MAX_CROSSED_VERTICES:
        return None
    # The triangles that join one vertex to every edge cover the same sky an odd number of times, but in more pieces.
    fan = np.stack([np.broadcast_to(corners[0], corners[2:].shape), corners[1:-1], corners[2:]], axis=1)
    return Filled(_in_odd_number(split_outlines(fan.reshape(-1, 3), 3 * np.arange(len(fan) + 1))), is_slight=False)


def _in_odd_number(shapes: Polygons) -> Polygons:
    from manglecore.resolve.algebra import resolve
    from manglecore.resolve.layers import Layers

    counted = resolve(Layers.of([(shapes, "add")]))
    odd = counted.take(counted.weights % 2 == 1).replace(weights=1.0)
    return odd if len(odd) else Polygons.of([NOTHING], [0, 1])


def _loops(corners: Floats, centre: Floats) -> list[Floats] | None:
    """Walk an outline, and cut off a loop at each return to a point. Leave out the thin loops."""
    across = np.linalg.svd(centre[None])[2][1:]  # two axes of the tangent plane, where edges are straight
    raised = corners / (corners @ centre)[:, None]
    if (crossings := _crossings(raised @ across.T)) is None:
        return None
    edges, fractions = crossings
    starts, ends = raised[edges[0]], raised[(edges[0] + 1) % len(corners)]
    meetings = starts + fractions[0, :, None] * (ends - starts)
    meetings /= np.linalg.norm(meetings, axis=1, keepdims=True)
    order = np.lexsort([np.append(np.zeros(len(corners)), fractions), np.append(np.arange(len(corners)), edges)])
    walk = list(map(tuple, np.concatenate([corners, meetings, meetings])[order].tolist()))
    loops, path, places = [], list[_Point](), dict[_Point, int]()
    for point in [*walk, walk[0]]:
        if point in places:
            loop, path[places[point] :] = path[places[point] :], []
            for passed in loop:
                del places[passed]
            loops.append(np.array(loop))
        places[point] = len(path)
        path.append(point)
    return [loop for loop in loops if not _is_thin(loop)]


def _is_thin(loop: Floats) -> bool:
    """Four times the area over the perimeter is the diameter of a round loop, and twice the width of a long one."""
    steps = np.roll(loop, -1, axis=0) - loop
    area = 0.5 * np.linalg.norm(np.cross(loop - loop[0], steps).sum(axis=0))
    return bool(4.0 * area <= THINNEST_LOOP_RAD * np.linalg.norm(steps, axis=1).sum())


def _crossings(plane: Floats) -> tuple[Ints, Floats] | None:
    """Return the pairs of edges that cross and how far along each they do, both of shape (2, n); None if too many."""
    steps = np.roll(plane, -1, axis=0) - plane
    lefts, rights = plane[:, 0] + np.minimum(steps[:, 0], 0.0), plane[:, 0] + np.maximum(steps[:, 0], 0.0)
    order = np.argsort(lefts)
    # In that order, each edge is paired with the later ones that start before it ends.
    counts = np.searchsorted(lefts[order], rights[order], "right") - np.arange(1, len(plane) + 1)
    if counts.sum() > _MOST_PAIRS:
        return None
    firsts = np.repeat(np.arange(len(plane)), counts)
    pairs = order[[firsts, firsts + 1 + np.arange(len(firsts)) - offsets_from_counts(counts)[firsts]]]
    pairs = pairs[:, ~np.isin((pairs[0] - pairs[1]) % len(plane), (1, len(plane) - 1))]
    one, other, gap = steps[pairs[0]], steps[pairs[1]], plane[pairs[1]] - plane[pairs[0]]
    with np.errstate(all="ignore"):  # parallel edges give no finite fraction
        fractions = np.array([_cross(gap, other), _cross(gap, one)]) / _cross(one, other)
    do_cross = ((fractions > 0.0) & (fractions < 1.0)).all(axis=0)
    return (pairs[:, do_cross], fractions[:, do_cross]) if do_cross.sum() <= limits.MAX_CROSSED_VERTICES else None


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
