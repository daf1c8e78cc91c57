"""The mean of a mask over other shapes, for `Mask.fraction_of` and `rasterize`."""

import math
from collections.abc import Callable

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.caps import canonical_caps
from manglecore.geometry.polygons import Polygons
from manglecore.measure.places.apertures import ring_means
from manglecore.measure.places.groups import ByPlace, Group, answers
from manglecore.measure.places.prepared import PreparedMask
from manglecore.resolve.algebra import intersect_rows
from manglecore.resolve.grow import disjoint_parts

_SHAPES_PER_CHUNK = 2**12
_CAPS_PER_CHUNK = 2**20
# An aperture is some twenty times quicker than clipping, but first needs a tree of the mask's edges.
_MANY_CIRCLES = 1000


def region_means(polygons: Polygons, cells: Polygons) -> Floats:
    """Return, for each cell, the mean weight of disjoint polygons over all the cells that have its id."""
    mask, region_of = PreparedMask(polygons), np.unique(cells.ids, return_inverse=True)[1]
    means = _means_by_id(lambda points, _: [Group(np.arange(len(points)), mask, True)], cells, True, 1)
    return np.nan_to_num(means)[region_of]


def shape_means(by_place: ByPlace, shapes: Polygons, weighted: bool, threads: int = 1) -> Floats:
    """Return a mask's share of the sky of each id, or its mean weight there, by ascending id. No area gives NaN."""
    shapes = shapes.take(np.argsort(shapes.ids, kind="stable"))
    continues = np.append(False, shapes.ids[1:] == shapes.ids[:-1])[: len(shapes)]
    parts = disjoint_parts(shapes.replace(continues_shape=continues))
    ids = shapes.ids[~continues]
    means = np.full(len(ids), np.nan)
    means[np.isin(ids, parts.ids)] = _means_by_id(by_place, parts, weighted, threads)
    return means


def _means_by_id(by_place: ByPlace, cells: Polygons, weighted: bool, threads: int) -> Floats:
    """Average a mask over the cells of each id. Many circles are measured as apertures, and the rest by clipping."""
    cells = cells.replace(continues_shape=False)
    sizes, balls = areas(cells, threads), bounding_balls(cells)
    is_circle = (cells.counts == 1) & (balls[:, 3] > 0.0) & (balls[:, 3] < math.sqrt(2.0))
    is_circle &= is_circle.sum() >= _MANY_CIRCLES
    circles, others = np.flatnonzero(is_circle), np.flatnonzero(~is_circle & (sizes > 0.0))

    integrals = np.zeros(len(cells))
    caps = canonical_caps(cells.caps[cells.offsets[circles]])
    radii = np.degrees(2.0 * np.arcsin(np.sqrt(0.5 * caps[:, 3])))
    integrals[circles] = sizes[circles] * ring_means(by_place, caps[:, :3], np.zeros(()), radii, weighted, threads)

    def prepare(group: Group) -> Callable[[Ints], Floats]:
        mask = group.mask.polygons_for(weighted), group.mask.balls
        return lambda rows: _integrals_by_clipping(*mask, cells.take(others[rows]), balls[others[rows]])

    reach = 2.0 * np.arcsin(np.minimum(0.5 * balls[others, 3], 1.0))
    for rows, found in answers(by_place, balls[others, :3], reach, prepare, threads, "shapes", _SHAPES_PER_CHUNK):
        integrals[others[rows]] = found
    region_of = np.unique(cells.ids, return_inverse=True)[1]
    inside, whole = np.bincount(region_of, integrals), np.bincount(region_of, sizes)
    means = np.divide(inside, whole, out=np.full(len(whole), np.nan), where=whole > 0.0)
    return means if weighted else np.minimum(means, 1.0)


def _integrals_by_clipping(polygons: Polygons, balls: Floats, cells: Polygons, cell_balls: Floats) -> Floats:
    """Return the integral over each cell of the weight of disjoint polygons."""
    rows, cell_rows = touching_pairs(balls, cell_balls)
    rows, cell_rows = rows[polygons.weights[rows] != 0.0], cell_rows[polygons.weights[rows] != 0.0]
    caps_so_far = np.cumsum(polygons.counts[rows] + cells.counts[cell_rows])
    integrals = np.zeros(len(cells))
    for pairs in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(caps_so_far // _CAPS_PER_CHUNK)) + 1):
        pieces = intersect_rows(cells, cell_rows[pairs], polygons, rows[pairs])
        integrals += np.bincount(cell_rows[pairs], polygons.weights[rows[pairs]] * areas(pieces), len(cells))
    return integrals
