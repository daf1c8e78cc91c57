"""<DR>: the weighted angle that a circle spends inside a mask, and the weighted area of a disc. Both are exact."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.area_tree import area_tree
from manglecore.measure.correlation.dr_edges import TOUCHING, Centres, CircleSums, measure_circles
from manglecore.measure.correlation.edge_tree import tangents
from manglecore.measure.correlation.pairing import split
from manglecore.measure.correlation.separations import checked_separations
from manglecore.measure.lookup.index import PolygonIndex

# The anchor (see `dr_edges`) has the largest radius asked for, but within these limits in radians. It is then
# far larger than its clearance from vertices, and crosses few edges.
ANCHOR_RADII = 1e-6, 3e-3
# For discs it has this share of the largest radius, which is quicker and still accurate enough.
ANCHOR_SHARE = 1 / 30
# Each attempt moves the anchor by a multiple of the golden ratio, which no survey's layout shares.
GOLDEN = (math.sqrt(5) - 1) / 2
ANCHOR_ATTEMPTS = 20
# The rounding error of the sum over edges, as a share of the largest weight, or of the disc's area.
RESIDUE = 1e-12
POINTS_PER_CHUNK = 1024


class DataPoints(NamedTuple):
    """Unit vectors, with the factor of each in a sum, and the label of the polygon that holds it."""

    vectors: Floats
    shares: Floats
    labels: Ints

    def take(self, which: slice | Ints) -> "DataPoints":
        return DataPoints(self.vectors[which], self.shares[which], self.labels[which])


def dr(polygons: Polygons, points: Floats, theta: ArrayLike, threads: int = 1) -> Floats:
    """Return the integral of the weight around circles, shape (points, radii), for disjoint polygons.

    `theta` is one list of radii, or a row for each point. A circle of radius 0 or pi is a point, and gives 2 pi
    times the weight there.
    """
    radii, integrator = np.atleast_2d(checked_separations(theta)), CircleIntegrator(polygons)
    checked_points(points)

    def run(chunk: slice) -> tuple[slice, Floats]:
        return chunk, integrator.at_radii(points[chunk], radii[chunk] if len(radii) > 1 else radii, discs=False)

    result = np.empty((len(points), radii.shape[1]))
    for chunk, values in ordered_map(run, chunks(len(points), POINTS_PER_CHUNK), threads):
        result[chunk] = values
    return result


def checked_points(points: Floats) -> Floats:
    if not np.isfinite(points).all():
        raise MangleError(f"the position of point {np.isfinite(points).all(axis=1).argmin()} is not finite")
    return points


class CircleIntegrator:
    """Integrates a mask's weight along circles and over discs. For a jackknife, its polygons have labels from 0."""

    def __init__(
        self, polygons: Polygons, labels: Ints | None = None, label_count: int = 1, index: PolygonIndex | None = None
    ) -> None:
        self.labels = np.zeros(len(polygons), np.int64) if labels is None else labels
        self.label_count = label_count
        self.tree, self.index = area_tree(split(polygons, self.labels)), index or PolygonIndex(polygons)
        self.weights = polygons.weights
        self.residue = RESIDUE * np.abs(self.weights).max(initial=0.0)

    def look_up(self, vectors: Floats) -> tuple[Floats, Ints]:
        """Return the weight at points, and the label, which is `label_count` outside the mask.

        Should polygons overlap after all, their weights add, as they do across the edges.
        """
        offsets, rows = self.index.all(vectors)
        owners, labels = np.repeat(np.arange(len(vectors)), np.diff(offsets)), np.full(len(vectors), self.label_count)
        labels[owners] = self.labels[rows]
        return np.bincount(owners, self.weights[rows], len(vectors)).astype(np.float64), labels

    def at_radii(self, vectors: Floats, radii: Floats, *, discs: bool) -> Floats:
        """Return DR, or the weighted areas of discs, at radii in any order: one row, or a row for each point."""
        order = np.argsort(radii, axis=1)
        points = DataPoints(vectors, np.zeros(len(vectors)), np.zeros(len(vectors), np.int64))
        values = self.measure(points, np.take_along_axis(radii, order, axis=1), discs=discs)[0]
        return np.take_along_axis(values, order.argsort(axis=1), axis=1)

    def measure(self, points: DataPoints, radii: Floats, *, discs: bool, attempt: int = 1) -> tuple[Floats, Floats]:
        """Return DR, or the areas of discs, at ascending radii: one row of them, or a row for each point.

        Also return each label's contribution to the points that have other labels, summed with `points.shares`.
        """
        centres, count = self._centres(points.vectors, radii, discs, attempt), len(points.vectors)
        values, by_label = np.zeros((count, radii.shape[1])), np.zeros((self.label_count + 1, radii.shape[1]))
        sums = CircleSums(values, np.zeros(count, np.bool_), points.shares.copy(), points.labels.copy(), by_label)
        measure_circles(self.tree, centres, discs, sums)
        if sums.anchor_failed.any():
            if attempt == ANCHOR_ATTEMPTS:
                raise MangleError("DR found no circle clear of the mask's vertices: they are denser than 1e-12 rad")
            again = np.flatnonzero(sums.anchor_failed)
            own_radii = radii[again] if len(radii) > 1 else radii
            values[again], more = self.measure(points.take(again), own_radii, discs=discs, attempt=attempt + 1)
            by_label += more
        return values if discs else self._with_exact_limits(values, centres.points, radii), by_label

    def _centres(self, vectors: Floats, radii: Floats, discs: bool, attempt: int) -> Centres:
        vectors = np.array(vectors, dtype=np.float64, order="C")
        wanted, drift = radii.max(axis=1, initial=0.0) * (ANCHOR_SHARE if discs else 1.0), attempt * GOLDEN % 1
        anchors = np.clip(wanted, *ANCHOR_RADII) * (1 + 0.01 * drift) * np.ones(len(vectors))
        east = tangents(vectors)
        headings = math.cos(math.tau * drift) * east + math.sin(math.tau * drift) * np.cross(vectors, east)
        first_points = np.cos(anchors)[:, None] * vectors + np.sin(anchors)[:, None] * headings
        forms = np.stack([radii, 2 * np.sin(radii / 2), np.sin(radii / 2), np.cos(radii / 2)], axis=1)
        return Centres(vectors, np.ascontiguousarray(forms), anchors, headings, *self.look_up(first_points))

    def _with_exact_limits(self, angles: Floats, vectors: Floats, radii: Floats) -> Floats:
        """Set DR to 0 where it is only rounding, and to 2 pi times the weight where a circle is a point."""
        angles[np.abs(angles) < self.residue] = 0.0
        for pole, pointlike in (1.0, radii <= 2 * TOUCHING), (-1.0, radii >= math.pi - TOUCHING):
            if pointlike.any():
                angles = np.where(pointlike, math.tau * self.look_up(pole * vectors)[0][:, None], angles)
        return angles
