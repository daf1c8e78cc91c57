"""Move the edges of polygons outward or inward.

Moving every cap's circle, as mangle does, shrinks a polygon exactly, and grows it with sharp corners. That fails in
two cases: a narrow corner becomes a long spike, and a shape of several parts cracks along its inner borders. Those
get their exact margin instead (`margins`), as does a finished mask, which is one shape of many weights.
"""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.boundary.edges import edges_of, point_on_arc
from manglecore.geometry.boundary.keyed_balls import keyed_pairs
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.caps import NOTHING, WHOLE_SKY, axis_of, cap_at, put_cap, with_unit_axes
from manglecore.geometry.connectivity.parts import connected_parts
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import add, cross, dot, normalised, scale, separation, vector_at
from manglecore.resolve.algebra import intersect_rows, resolve
from manglecore.resolve.layers import Layers
from manglecore.resolve.margins import MAX_CRACK, border_of, discs_along, grown_caps, headings, strips_along
from manglecore.resolve.minus import minus, subtract_rows
from manglecore.resolve.snapping.weld import weld
from manglecore.resolve.unify import unify

# A corner may move this many times as far as the edges. The limit is reached by an angle of 29 degrees.
MITRE_LIMIT = 4.0
_LASSO_SLACK = 1.05  # the radius of mangle's circle around a polygon, over the least that would hold it
# A gap between parts is a real border if it is wider than this share of the angle moved, even below `MAX_CRACK`.
_MAX_CRACK_IN_MARGINS = 1e-3


def grow(polygons: Polygons, angle: float, *, blunt: bool = False) -> Polygons:
    """Add a margin to each shape, or take one away if `angle` is negative. One that vanishes stays as an empty row.

    Shapes keep their order. The parts of a grown shape may overlap, and count once. With `blunt`,
    sharp corners are cut off as mangle's are, by a circle around the polygon that grows with it.
    """
    return grown_rows(polygons, angle, blunt=blunt)[0]


def grown_rows(polygons: Polygons, angle: float, *, blunt: bool = False) -> tuple[Polygons, Ints]:
    """Return what `grow` does and, for each polygon, the first row of the shape that it came from."""
    if angle == 0.0:
        return polygons, np.arange(len(polygons))
    if (polygons.counts == 1).all() and not polygons.continues_shape.any():
        return _moved(polygons, angle), np.arange(len(polygons))
    shape_of = polygons.shapes - 1
    parts = pruned(polygons.replace(ids=shape_of, continues_shape=False))
    exact = np.bincount(shape_of)[shape_of] > 1
    if angle > 0.0:
        exact |= _has_narrow_corner(parts)
    result = [_mitred(parts.take(~exact), angle, blunt)]
    if exact.any():
        result.append(_with_exact_margin(weld(parts.take(exact)), angle))
    parts = Polygons.concatenate(result)
    parts = parts.take(np.argsort(parts.ids, kind="stable"))
    rows = np.flatnonzero(~polygons.continues_shape)[parts.ids]
    return _with_columns(parts, polygons, rows).replace(continues_shape=np.diff(parts.ids, prepend=-1) == 0), rows


def grow_finished(polygons: Polygons, angle: float) -> tuple[Polygons, Ints]:
    """Move the border of the sky that disjoint polygons give a weight, and none of the borders within it.

    Returns disjoint polygons, and the row that each has its columns from. Added sky takes after the polygon whose edge
    or vertex it lies beside; where margins meet, one beside an edge wins, and then the larger weight.
    """
    if angle == 0.0:
        return polygons, np.arange(len(polygons))
    polygons = weld(polygons.replace(continues_shape=False))
    has_weight = polygons.weights != 0.0
    covered = np.flatnonzero(has_weight)
    covered = covered[np.argsort(polygons.weights[covered], kind="stable")]
    if angle < 0.0:
        margin = _exact_margin(polygons.take(covered), np.zeros_like(covered), -angle)
        pieces, rows = minus(polygons, has_weight.astype(np.int64), margin, np.ones(len(margin), np.int64))
    else:
        rim = _rim(polygons.take(covered), angle)
        pieces, rows = minus(polygons, has_weight.astype(np.int64), rim, np.zeros(len(rim), np.int64))
        pieces, rows = Polygons.concatenate([pieces, rim]), np.append(rows, covered[rim.ids])
    order = np.argsort(rows, kind="stable")
    return _with_columns(pieces.take(order), polygons, rows[order]).replace(continues_shape=False), rows[order]


def moved_border(polygons: Polygons, angle: float) -> Polygons:
    """Return what `grow_finished` does as a finished mask: connected, unified, and numbered from 0."""
    pieces = unify(connected_parts(grow_finished(polygons, angle)[0]).polygons).polygons
    return pieces.replace(ids=np.arange(len(pieces)), pixels=0)


def disjoint_parts(polygons: Polygons, groups: Ints | None = None) -> Polygons:
    """Cut the parts of each shape so that they do not overlap, for a file that cannot say that they count once.

    Polygons that share a number in `groups` are known to be disjoint already, and are not cut by each other.
    """
    if not polygons.continues_shape.any():
        return polygons
    balls, shape_of = bounding_balls(polygons), polygons.shapes
    later, earlier = keyed_pairs(balls, shape_of, balls, shape_of)
    may_overlap = earlier < later if groups is None else (earlier < later) & (groups[earlier] != groups[later])
    pieces, rows = subtract_rows(polygons, later[may_overlap], polygons, earlier[may_overlap], balls)
    return pieces.replace(continues_shape=np.diff(shape_of[rows], prepend=-1) == 0)


def _with_columns(pieces: Polygons, sources: Polygons, rows: Ints) -> Polygons:
    columns = {name: getattr(sources, name)[rows] for name in ("weights", "ids", "lines", "pinned")}
    return pieces.replace(**columns, pixels=0)


def _moved(polygons: Polygons, angle: float) -> Polygons:
    return polygons.replace(caps=grown_caps(polygons.caps, float(angle)), pixels=0)


def _mitred(polygons: Polygons, angle: float, blunt: bool) -> Polygons:
    """Move every circle. Grown half-spheres can also meet at the antipode, so a cap around each shuts that out."""
    if angle < 0.0:
        return pruned(_moved(polygons, angle))
    balls = bounding_balls(polygons)
    bounded = (balls[:, 3] >= 0.0) & (balls[:, 3] < 2.0) & (polygons.counts > 1)
    fences = np.where(bounded[:, None], np.column_stack([balls[:, :3], 0.5 * balls[:, 3] ** 2]), WHOLE_SKY)
    fences = grown_caps(fences, MITRE_LIMIT * angle)
    if blunt:
        small = bounded & (balls[:, 3] < math.sqrt(2.0))
        fences[small] = grown_caps(_lassos(polygons.take(small)), angle)
    rows = np.arange(len(polygons))
    return intersect_rows(_moved(polygons, angle), rows, Polygons.of(fences, np.arange(len(rows) + 1)), rows)


def _lassos(polygons: Polygons) -> Floats:
    """Return a cap around each polygon, centred on the mean of its edges' midpoints. Each fits in a hemisphere."""
    edges, lassos = edges_of(polygons), np.empty((len(polygons), 4))
    _lasso_rows(edges.offsets, edges.caps, edges.starts, edges.angles, lassos)
    return with_unit_axes(lassos)


@kernel
def _lasso_rows(offsets: Ints, caps: Floats, starts: Floats, turns: Floats, lassos: Floats) -> None:
    for row in range(len(lassos)):
        centre, radius = (0.0, 0.0, 0.0), 0.0
        for i in range(offsets[row], offsets[row + 1]):
            cap, whole = cap_at(caps, i), turns[i] >= math.tau
            middle = point_on_arc(cap, vector_at(starts, i), 0.5 * turns[i])
            centre = add(centre, scale(2.0 * (1.0 - abs(cap[3])), axis_of(cap)) if whole else middle)
        centre = normalised(centre)
        for i in range(offsets[row], offsets[row + 1]):
            cap, start = cap_at(caps, i), vector_at(starts, i)
            # The farthest point of the circle is across the axis from the centre. It may lie beyond the edge's end.
            here, there = cross(axis_of(cap), start), cross(centre, axis_of(cap))
            turn = math.atan2(math.copysign(1.0, cap[3]) * dot(cross(here, there), axis_of(cap)), dot(here, there))
            farthest = point_on_arc(cap, start, min(turn % math.tau, turns[i]))
            radius = max(radius, separation(centre, start), separation(centre, farthest))
        cm = 2.0 * math.sin(0.5 * min(_LASSO_SLACK * radius, math.pi)) ** 2
        put_cap(lassos, row, (centre[0], centre[1], centre[2], cm))


def _has_narrow_corner(polygons: Polygons) -> Bools:
    edges, loops, offsets = boundaries_of(polygons)
    before = np.arange(len(edges.angles)) - 1
    before[loops[:-1]] = loops[1:] - 1
    along, arriving = (headings(caps, edges.starts) for caps in (edges.caps, edges.caps[before]))
    # A corner moves by 1 / cos(turn / 2) times as much as its edges.
    narrow = 0.5 * (1.0 + (along * arriving).sum(axis=1)) < MITRE_LIMIT**-2
    return np.diff(offsets_from_counts(narrow.astype(np.int64))[loops[offsets]]) > 0


def _with_exact_margin(parts: Polygons, angle: float) -> Polygons:
    """Grow or shrink shapes, whose parts share an id."""
    margin = _exact_margin(parts, parts.ids, abs(angle))
    if angle > 0.0:
        return Polygons.concatenate([parts, margin])
    pieces = minus(parts, parts.ids, margin, margin.ids)[0].replace(continues_shape=False)
    vanished = np.setdiff1d(parts.ids, pieces.ids)
    nothing = Polygons.of(np.tile(NOTHING, len(vanished)), np.arange(len(vanished) + 1), ids=vanished)
    return Polygons.concatenate([pieces, nothing])


def _widest_crack(width: float) -> float:
    """Return the widest gap to pass over, in moving a border by `width`. It is well above the rounding of an edge."""
    return min(MAX_CRACK, max(_MAX_CRACK_IN_MARGINS * width, 1e-13))


def _exact_margin(parts: Polygons, shape_of: Ints, width: float) -> Polygons:
    """Return polygons that together hold every point within `width` of a shape's border, with the shape as id."""
    border = border_of(parts, shape_of, _widest_crack(width), by_part=False)
    margin = Polygons.concatenate([strips_along(border, width, width), discs_along(border, width)])
    return margin.replace(ids=shape_of[margin.ids])


def _rim(polygons: Polygons, width: float) -> Polygons:
    """Return the sky outside some polygons and within `width` of them, in disjoint pieces.

    Each has as its id the row of a polygon that it lies beside. The later row wins.
    """
    border = border_of(polygons, np.zeros(len(polygons), np.int64), _widest_crack(width))
    margins = [discs_along(border, width), strips_along(border, 0.0, width)]
    # Resolving keeps only weights, and drops those of 0. So each margin's row, plus 1, is passed as its weight.
    layers = [(margin.take(np.argsort(margin.ids, kind="stable")), "override") for margin in margins]
    layers = [(margin.replace(weights=margin.ids + 1.0), mode) for margin, mode in layers]
    rim = resolve(Layers.of([*layers, (polygons, "veto")]))
    return rim.replace(ids=rim.weights.astype(np.int64) - 1)
