"""Which pairs of points RR counts: those of one mask, those between two, or those left when a region is left out.

Each case has a list of *parts*, which are masks or regions, and gives some *rows* of results. Every method adds a pair
of points to the sum of its first point's part and, if the second point is in another part, to a second sum for that
part. The rows follow from those sums.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from manglecore._runtime.arrays import Complexes, Floats, Ints
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.polygons import Polygons

# The first index of the sums by part: whether the part holds the pair's first point or its second.
FIRST_MEMBER, SECOND_MEMBER = 0, 1
# Regions must have the mask's weighted area and centre of mass to this share, which allows for a file's rounding.
SAME_SKY = 1e-8

Intersect = Callable[[Polygons, Polygons], Polygons]
Transform = Callable[[Polygons], Complexes]


class Pairing:
    """The pairs of one mask, in one row."""

    across_parts_only = False  # whether pairs within a part may be passed over

    def __init__(self, parts: list[Polygons], threads: int = 1) -> None:
        self.parts, self.threads = parts, threads
        weights_and_areas = [(part.weights, areas(part, threads)) for part in parts]
        self.weighted_areas = np.array([math.fsum(w * a) for w, a in weights_and_areas])
        self.absolute_areas = np.array([np.abs(w) @ a for w, a in weights_and_areas])
        self.squares = np.array([math.fsum(w * w * a) for w, a in weights_and_areas])  # the integrals of w^2
        self.covered_area = sum(a[w != 0].sum() for w, a in weights_and_areas)
        self.largest_weights = np.array([np.abs(part.weights).max(initial=0.0) for part in parts])

    def sides(self, by_part: Floats) -> tuple[Floats, Floats]:
        """From a quantity of each part, return each row's total over the sky of first points, and of second points."""
        return by_part, by_part

    def rows(self, by_part: Floats) -> Floats:
        """Return the rows from sums over pairs, of shape (2, parts, ...)."""
        return by_part[FIRST_MEMBER]

    def product_rows(self, total: Floats, own: Floats) -> Floats:
        """Return each row's integral of w1 w2, given that of w^2 for the sum of the parts and for each part."""
        return own

    def transforms(self, transform: Transform) -> Iterator[tuple[Complexes, Complexes]]:
        """Yield a linear transform of the two sides of each row, holding few at a time."""
        found = [transform(part) for part in self.parts]
        yield found[0], found[-1]

    @cached_property
    def products(self) -> Floats:
        """For each row, the integral over the sky of the product of the two sides' weights."""
        return self.product_rows(self.squares.sum(), self.squares)

    @property
    def largest_product(self) -> float:
        return float(self.largest_weights.max() ** 2)

    @property
    def all_pairs(self) -> Floats:
        """For each row, the weighted pairs at all separations."""
        first, second = self.sides(self.weighted_areas)
        return first * second


class BetweenMasks(Pairing):
    """The pairs with one point in each of two masks, in one row. `intersect` multiplies the weights of two masks."""

    across_parts_only = True

    def __init__(self, first: Polygons, second: Polygons, intersect: Intersect, threads: int = 1) -> None:
        super().__init__([part.take(part.weights != 0) for part in (first, second)], threads)
        self._intersect = intersect

    def sides(self, by_part: Floats) -> tuple[Floats, Floats]:
        return by_part[:1], by_part[1:]

    def rows(self, by_part: Floats) -> Floats:
        return by_part[SECOND_MEMBER].sum(axis=0, keepdims=True) / 2  # the sums count a pair in both its orders

    def product_rows(self, total: Floats, own: Floats) -> Floats:
        return (total - own.sum(axis=0, keepdims=True)) / 2

    @cached_property
    def products(self) -> Floats:
        common = self._intersect(*self.parts)
        return np.array([math.fsum(common.weights * areas(common, self.threads))])

    @property
    def largest_product(self) -> float:
        return float(self.largest_weights.prod())


class WithoutRegions(Pairing):
    """A row for each region, with the pairs that have no point in it."""

    def __init__(self, regions: Polygons, labels: Ints, threads: int = 1) -> None:
        super().__init__(split(regions, labels), threads)

    def sides(self, by_part: Floats) -> tuple[Floats, Floats]:
        rest = by_part.sum(axis=0) - by_part
        return rest, rest

    def rows(self, by_part: Floats) -> Floats:
        return by_part[FIRST_MEMBER].sum(axis=0) - by_part.sum(axis=0)

    def product_rows(self, total: Floats, own: Floats) -> Floats:
        return total - own

    def transforms(self, transform: Transform) -> Iterator[tuple[Complexes, Complexes]]:
        whole = transform(Polygons.concatenate(self.parts))
        for part in self.parts:
            rest = whole - transform(part)
            yield rest, rest


def split(polygons: Polygons, labels: Ints) -> list[Polygons]:
    """Return the polygons of each label, counted from 0."""
    if not labels.any():
        return [polygons]
    order = np.argsort(labels, kind="stable")
    return [polygons.take(rows) for rows in np.split(order, np.cumsum(np.bincount(labels))[:-1])]


def region_labels(polygons: Polygons, regions: Polygons, threads: int = 1) -> Ints:
    """Return the rank of each id among those of `regions`, which must be the sky and weights of `polygons`."""
    ids, labels = np.unique(regions.ids, return_inverse=True)
    if len(ids) < 2:
        raise MangleError(f"`without` needs two or more regions, told apart by their ids, and has {len(ids)}")
    (ours, size), (theirs, _) = _moments(polygons, threads), _moments(regions, threads)
    if np.abs(ours - theirs).max() > SAME_SKY * size:
        raise MangleError("the regions of `without` do not have this mask's sky and weights; use `mask.regions(n)`")
    return labels.astype(np.int64)


def _moments(polygons: Polygons, threads: int) -> tuple[Floats, float]:
    """Return the integrals of w and of w times the position, and a size against which to judge their errors."""
    edges, weighted = edges_of(polygons), polygons.weights * areas(polygons, threads)
    weights = np.repeat(polygons.weights, np.diff(edges.offsets))
    axes, cm = edges.caps[:, :3], edges.caps[:, 3:]
    # By Stokes's theorem, the integral of x over a polygon is half that of x cross dx around it.
    turning = cm * (2 - np.abs(cm)) * edges.angles[:, None] * axes
    advancing = (1 - np.abs(cm)) * np.cross(axes, edges.ends - edges.starts)
    vertex_rounding = np.finfo(float).eps * np.abs(weights).sum()
    moments = np.append(weighted.sum(), weights @ (turning + advancing) / 2)
    return moments, np.abs(weighted).sum() + 10 * vertex_rounding / SAME_SKY
