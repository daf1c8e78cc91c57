"""The `Mask` class: a thin, typed front on the library. Each method imports what it needs when it is first called."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from manglecore._runtime.arrays import Bools, Complexes, Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.coordinates.arguments import (
    check_broadcast,
    check_result_fits,
    radians,
    ring_arguments,
    sizes,
    whole_number,
)
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.limits import MAX_LMAX, MAX_NSIDE
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.tolerance import DEFAULT_RTOL, MAX_REGIONS
from manglecore.storage.base import MaskBase
from manglecore.storage.in_memory import InMemory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mask(MaskBase):
    """Weighted polygons on the sky, from `read`, `build`, `circles` or the like.

    A mask never changes, and can be pickled and sliced. Positions are `ra, dec` in the mask's frame, or one `SkyCoord`.
    Plain numbers are degrees; areas are steradians. Where polygons overlap, the later one wins.

    >>> mc.rectangles(0, 90, 0, 90, frame="icrs")
    <Mask: 1 polygon, 5,156.62 square degrees, weight 1, icrs>
    """

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._store, InMemory):
            return _reopen, (*self._store.plain(), self._header._asdict(), self._known_disjoint)
        return _unpickle, (dataclasses.asdict(self._polygons), self._header._asdict(), self._known_disjoint)

    def __getitem__(self, which: int | slice | ArrayLike) -> "Mask":
        """Select polygons by an index, a slice, indices or a boolean array."""
        rows = np.atleast_1d(np.arange(len(self))[which]).ravel()  # type: ignore[index]
        if len(np.unique(rows)) < len(rows):
            return Mask(self._polygons.take(rows), self._header._replace(balkanized=False))
        return Mask(self._polygons.take(rows), self._header, self._known_disjoint)

    def __repr__(self) -> str:
        count = f"{len(self):,} polygon{'' if len(self) == 1 else 's'}"
        low, high = self._store.totals.least_weight, self._store.totals.greatest_weight
        weights = [] if not len(self) else [f"weight {low:.4g}" if low == high else f"weights {low:.4g} to {high:.4g}"]
        area = f"{self.area * math.degrees(1.0) ** 2:,.6g} square degrees"
        return f"<Mask: {', '.join([count, area, *weights, *filter(None, [self.frame])])}>"

    @property
    def weights(self) -> Floats:
        """Each polygon's weight.

        >>> mc.circles([10, 20], 0, 1, weights=[0.5, 2]).weights.tolist()
        [0.5, 2.0]
        """
        return _read_only(self._polygons.weights)

    @property
    def ids(self) -> Ints:
        """Each polygon's id.

        >>> mc.circles([10, 20], 0, 1).ids.tolist()
        [0, 1]
        """
        return _read_only(self._polygons.ids)

    @property
    def areas(self) -> Floats:
        """Each polygon's area.

        >>> (mc.circles(0, 0, [60, 90]).areas / np.pi).round(12).tolist()
        [1.0, 2.0]
        """
        return _read_only(self._areas)

    @property
    def area(self) -> float:
        """The summed area of the polygons of non-zero weight.

        >>> round(mc.circles([0, 180], 0, 60, weights=[3, 0]).area / np.pi, 12)
        1.0
        """
        return self._store.totals.area

    @property
    def weighted_area(self) -> float:
        """The sum of weight times area.

        >>> round(mc.circles(0, 0, 60, weights=3).weighted_area / np.pi, 12)
        3.0
        """
        return self._store.totals.weighted_area

    def contains(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Bools:
        """Say which positions have a weight other than 0.

        >>> mc.circles(10, 0, 1).contains([10, 12], [0, 0]).tolist()
        [True, False]
        """
        return self._at(ra, dec, "inside", threads)

    def weight(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Floats:
        """Return the weight at each position: 0 outside.

        >>> mc.circles(10, 0, 1, weights=0.5).weight([10, 12], 0).tolist()
        [0.5, 0.0]
        """
        return self._at(ra, dec, "weights", threads)

    def polyid(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Ints:
        """Return the id of the polygon at each position: -1 outside.

        >>> mc.circles(10, 0, 1, ids=7).polyid([10, 12], 0).tolist()
        [7, -1]
        """
        return self._at(ra, dec, "ids", threads)

    def fraction(
        self, ra: Any, dec: Any = None, radius: Any = None, inner: Any = 0, weighted: bool = False, *, threads: int = 1
    ) -> Floats:
        """Return the share of each disc or ring that is in the mask or, if `weighted`, the mean weight there.

        >>> mc.circles(0, 90, 90).fraction(0, [0, 5], 1).round(12).tolist()
        [0.5, 1.0]
        """
        from manglecore.measure.places.apertures import ring_means

        dec, inner, radius = ring_arguments(ra, dec, radius, inner)
        return ring_means(self._groups, self._vectors(ra, dec), inner, radius, weighted, threads)[()]

    def fraction_of(self, shapes: "Mask", weighted: bool = False, *, threads: int = 1) -> Floats:
        """Return what `fraction` does for the sky of each id of another mask, by ascending id.

        >>> mc.circles(0, 90, 90).fraction_of(mc.boxes(0, [0, 5], 2, 1)).round(12).tolist()
        [0.5, 1.0]
        """
        from manglecore.resolve.shape_means import shape_means

        if not isinstance(shapes, Mask):
            raise MangleError(f"`shapes` must be a Mask, not {type(shapes).__name__}")
        frame = self._shared_frame(shapes)
        polygons = to_frame(shapes._polygons, shapes.frame, frame) if frame and shapes.frame else shapes._polygons
        return shape_means(self._groups, polygons, weighted, threads)

    def distance(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Floats:
        """Return the degrees from each position to the border of the sky of non-zero weight: negative outside.

        >>> mc.circles(10, 0, 1).distance([10.25, 13], 0).round(12).tolist()
        [0.75, -2.0]
        """
        from manglecore.measure.places.distances import signed_distances

        check_broadcast(ra, dec)
        points = self._vectors(ra, dec)
        bounds = [] if isinstance(self._store, InMemory) else [file.ball for file in self._store.files]
        found = signed_distances(self._groups, bounds, points.reshape(-1, 3), threads)
        return np.degrees(found).reshape(points.shape[:-1])[()]

    def randoms(
        self, n: int, seed: int | None = None, *, uniform: bool = False, threads: int = 1
    ) -> tuple[Floats, Floats]:
        """Return `ra, dec` of n random points, with density proportional to weight. With no seed, calls differ.

        With `uniform`, the density is the same wherever the weight is not 0.

        >>> ra, dec = mc.rectangles(10, 20, 0, 5).randoms(100, seed=1)
        >>> bool(10 < ra.min() < ra.max() < 20)
        True
        """
        from manglecore.measure.randoms.sampler import randoms

        seed = (
            int(np.random.default_rng().integers(2**63)) if seed is None else whole_number(seed, "seed", 0, 2**63 - 1)
        )
        mask = self._disjoint
        polygons = mask._polygons.replace(weights=mask.weights != 0.0) if uniform else mask._polygons
        return randoms(polygons, whole_number(n, "n", 0, 2**62), seed, areas=mask._areas, threads=threads)[:2]

    def harmonics(self, lmax: int, *, threads: int = 1) -> Complexes:
        """Return the spherical harmonics, in healpy's order and convention.

        >>> (mc.circles(0, 90, 90).harmonics(1).real / np.sqrt(np.pi)).round(3)[:2].tolist()
        [1.0, 0.866]
        """
        from manglecore.measure.harmonics import harmonics

        return harmonics(self._disjoint._polygons, whole_number(lmax, "lmax", 0, MAX_LMAX), threads=threads)

    def dr(self, ra: Any, dec: Any = None, theta: Any = None, *, threads: int = 1) -> Floats:
        """Return the weighted angle, in radians, of the circle of each radius about each position: (points, radii).

        >>> (mc.circles(0, 90, 90).dr([0], [0], [1]) / np.pi).round(9).tolist()
        [[1.0]]
        """
        from manglecore.measure.places.apertures import circle_integrals

        points, radii = self._circles(ra, dec, theta)
        check_result_fits((len(points), radii.size), len(points))
        return circle_integrals(partial(self._groups, quiet=False), points, radii, threads)

    def dr_bins(
        self,
        ra: Any,
        dec: Any = None,
        edges: Any = None,
        *,
        weights: ArrayLike | None = None,
        rtol: float | None = None,
        without: "Mask | None" = None,
        return_error: bool = False,
        threads: int = 1,
    ) -> Any:
        """Return the fraction of all pairs of a position and a random point whose separation is in each bin.

        It is exact unless `rtol` is given. `without` takes this mask's `regions`, and gives a row for each: the
        result with that region, and the positions in it, left out.

        >>> mc.circles(0, 0, 2).dr_bins([0], [0], [0, 1, 2]).round(3).tolist()
        [0.25, 0.75]
        """
        from manglecore.measure.correlation.dr_sample import dr_bins

        polygons, (points, radii) = self._disjoint._polygons, self._circles(ra, dec, edges)
        regions = self._partner(without, "without")
        found = dr_bins(polygons, points, radii.ravel(), weights, rtol=rtol, without=regions, threads=threads)
        return found if return_error else found[0]

    def rr(self, theta: Any, *, rtol: float = DEFAULT_RTOL, return_error: bool = False, threads: int = 1) -> Any:
        """Return the paper's <RR> at each separation and, on request, its estimated error.

        >>> (mc.circles(0, 0, 1).rr([1, 3]) > 0).tolist()
        [True, False]
        """
        from manglecore.measure.correlation.rr import rr

        angles = radians(theta, "theta")
        found = rr(self._disjoint._polygons, angles.ravel(), rtol=rtol, threads=threads)
        values, errors = (column.reshape(angles.shape)[()] for column in found)
        return (values, errors) if return_error else values

    def rr_bins(
        self,
        edges: Any,
        *,
        rtol: float = DEFAULT_RTOL,
        other: "Mask | None" = None,
        without: "Mask | None" = None,
        return_error: bool = False,
        threads: int = 1,
    ) -> Any:
        """Return the fraction of all pairs of random points in each bin and, on request, its estimated error.

        With `other`, a pair has one point in each mask. `without` takes this mask's `regions`, and gives a row for
        each: the result with that region left out.

        >>> mc.circles(0, 0, 1).rr_bins([0, 1, 2]).round(4).tolist()
        [0.5865, 0.4135]
        >>> mc.circles(0, 0, 1).rr_bins([0, 5, 15], other=mc.circles(10, 0, 1)).round(4).tolist()
        [0.0, 1.0]
        """
        from manglecore.measure.correlation.rr import rr_bins
        from manglecore.resolve.algebra import intersection

        found = rr_bins(
            self._disjoint._polygons,
            radians(edges, "edges"),
            rtol=rtol,
            other=self._partner(other, "other"),
            intersect=intersection,
            without=self._partner(without, "without"),
            threads=threads,
        )
        return found if return_error else found[0]

    def to_healpix(self, nside: int, nest: bool = False, *, threads: int = 1) -> Floats:
        """Return the mean weight in each HEALPix pixel of the whole sky.

        >>> mc.rectangles(0, 360, 0, 90).to_healpix(1)[::4].round(9).tolist()
        [1.0, 0.5, 0.0]
        """
        from manglecore.healpix.coverage import coverage

        nside = whole_number(nside, "nside", 1, MAX_NSIDE)
        try:
            sky = np.zeros(12 * nside**2)
        except MemoryError:
            raise MangleError(f"a full-sky map of nside {nside} does not fit in memory") from None
        pixels, mean_weight, _ = coverage(self._disjoint._polygons, nside, nest=nest, threads=threads)
        sky[pixels] = mean_weight
        return sky

    def regions(self, n: int) -> "Mask":
        """Return the same sky and weights, cut into n compact regions of equal weighted area, with ids 0 to n - 1.

        >>> halves = mc.rectangles(0, 20, -1, 1).regions(2)
        >>> sorted(halves.polyid([5, 15], 0).tolist())
        [0, 1]
        """
        from manglecore.measure.jackknife import divide

        mask = self._disjoint
        division = divide([(mask._polygons, mask._areas)], whole_number(n, "n", 1, MAX_REGIONS))
        return finished(division.cut(mask._polygons), self.frame)

    def grow(self, angle: Any) -> "Mask":
        """Move the border of the sky covered outward, or inward if `angle` is negative. The polygons get new ids.

        The borders between weights stay. Sky that is added has the weight of the polygon that it lies beside.

        >>> mc.circles(10, 0, 1).grow("-30 arcmin").contains([10.4, 10.6], 0).tolist()
        [True, False]
        """
        from manglecore.resolve.grow import moved_border

        degrees = sizes(angle, "angle", signed=True, at_most=180.0)
        if degrees.size != 1:
            raise MangleError(f"a mask grows by one angle, not {degrees.size}")
        return finished(moved_border(self._covered(self.frame), math.radians(degrees.item())), self.frame)

    def write(self, path: PathLike, format: str | None = None, *, nside: int | None = None) -> None:
        """Write the polygons, their outline or their pixels: as the name's ending implies, unless a format is named.

        >>> mc.circles([10, 20], 0, 1).write("fields.ply")
        >>> len(mc.read("fields.ply"))
        2
        """
        from manglecore.formats.footprint.write import Footprint, footprint_format, write_footprint
        from manglecore.formats.writer import write

        if chosen := footprint_format(path, format, nside):
            return write_footprint(path, Footprint(self.frame, self._covered_parts, self.contains), chosen, nside)
        write(path, self._polygons, self._header, format=format, areas=self._areas)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        center: Any = None,
        size: Any = None,
        catalogue: Any = None,
        title: str | None = None,
    ) -> "Axes":
        """Draw the mask, or the part of a given `size` about `center`, with the positions of `catalogue` on top.

        >>> mc.circles(10, 0, 1).plot().figure.savefig("field.png", dpi=30)
        """
        from manglecore.report.plot import plot

        part, weights = self._to_draw(center, size)
        polygons, shown = part._disjoint._polygons, {"center": center, "size": size, "catalogue": catalogue}
        return plot(polygons, frame=self.frame, ax=ax, title=title, weights=weights, **shown)

    def __and__(self, other: "Mask") -> "Mask":
        """The sky in both, with the product of the weights."""
        return self._combine("intersection", other)

    def __or__(self, other: "Mask") -> "Mask":
        """The sky in either, with the larger weight where it is in both."""
        return self._combine("union", other)

    def __sub__(self, other: "Mask") -> "Mask":
        """The sky in this mask and not in the other, with this one's weights."""
        return self._combine("difference", other)

    def __add__(self, other: "Mask") -> "Mask":
        """The sky in either, with the sum of the weights."""
        return self._combine("summed", other)

    def __radd__(self, other: int) -> "Mask":
        """Let `sum(masks)` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __invert__(self) -> "Mask":
        """The rest of the sky, with weight 1."""
        return self._combine("complement")

    def _to_draw(self, center: Any, size: Any) -> tuple["Mask", Sequence[float]]:
        """Return the part that a picture needs, and any weights of the rest that its colours must span."""
        from manglecore.report.plot import disc_shown

        if isinstance(self._store, InMemory) or (disc := disc_shown(center, size, self.frame)) is None:
            return self, ()
        totals = self._store.totals
        return self._near(*disc), tuple(filter(None, (totals.least_weight, totals.greatest_weight)))


def finished(polygons: Polygons, frame: str | None, areas: Floats | None = None) -> Mask:
    """Wrap polygons that this library has made disjoint."""
    return Mask(InMemory(polygons, areas), Header.finished(frame), known_disjoint=True)


def _unpickle(polygons: dict[str, Any], header: dict[str, Any], known_disjoint: bool) -> Mask:
    """Rebuild a mask from plain arrays. Stored pickles name this function, so it must keep its name and arguments."""
    renamed = {"joined": "continues_shape"}  # as version 1.0 stored it
    columns = {renamed.get(name, name): column for name, column in polygons.items()}
    return Mask(Polygons.of(**columns), Header(**header), known_disjoint)


def _reopen(files: list[dict[str, Any]], totals: dict[str, Any], header: dict[str, Any], known_disjoint: bool) -> Mask:
    """Rebuild a mask that is still in its files. Pickles name this function too."""
    from manglecore.storage.tiled import Tiled

    return Mask(Tiled.from_plain(files, totals), Header(**header), known_disjoint)


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    view = values.view()
    view.flags.writeable = False
    return view
