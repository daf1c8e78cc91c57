"""The `Mask` class: a thin, typed front on the library. Each method imports what it needs when it is first called."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from manglecore._runtime.arrays import Bools, Complexes, Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.coordinates.arguments import radians, sky_positions
from manglecore.coordinates.frames import checked_frame, to_frame
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats import reader
from manglecore.formats.header import Header
from manglecore.formats.limits import MAX_LMAX, MAX_NSIDE
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from manglecore.measure.lookup.index import PolygonIndex


# Smaller overlaps, as a part of the area, are resolved without a warning. The rounding in files makes about as much.
_NOTABLE_OVERLAP = 1e-9


class Mask:
    """Weighted polygons on the sky, from `read` or `build`. A mask never changes, and can be pickled and sliced.

    Positions are `ra, dec` in the mask's frame, or one `SkyCoord`. Plain numbers are degrees; areas are steradians.
    Where polygons overlap, the later one wins.
    """

    def __init__(self, polygons: Polygons, header: Header | None = None, known_disjoint: bool = False) -> None:
        if not isinstance(polygons, Polygons):
            raise TypeError("a Mask comes from manglecore.read(path) or manglecore.build(config)")
        self._polygons, self._header, self._known_disjoint = polygons, header or Header(), known_disjoint

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (dataclasses.asdict(self._polygons), self._header._asdict(), self._known_disjoint)

    def __len__(self) -> int:
        return len(self._polygons)

    def __getitem__(self, which: int | slice | ArrayLike) -> "Mask":
        """Select polygons by an index, a slice, indices or a boolean array."""
        rows = np.atleast_1d(np.arange(len(self))[which]).ravel()  # type: ignore[index]
        if len(np.unique(rows)) < len(rows):
            return Mask(self._polygons.take(rows), self._header._replace(balkanized=False))
        return Mask(self._polygons.take(rows), self._header, self._known_disjoint)

    def __repr__(self) -> str:
        count = f"{len(self):,} polygon{'' if len(self) == 1 else 's'}"
        low, high = self.weights.min(initial=math.inf), self.weights.max(initial=-math.inf)
        weights = [] if not len(self) else [f"weight {low:.4g}" if low == high else f"weights {low:.4g} to {high:.4g}"]
        area = f"{self.area * math.degrees(1.0) ** 2:,.6g} square degrees"
        return f"<Mask: {', '.join([count, area, *weights, *filter(None, [self.frame])])}>"

    @property
    def frame(self) -> str | None:
        """The coordinate frame, if the config or the file names one."""
        return self._header.frame

    @property
    def weights(self) -> Floats:
        """Each polygon's weight."""
        return _read_only(self._polygons.weights)

    @property
    def ids(self) -> Ints:
        """Each polygon's id."""
        return _read_only(self._polygons.ids)

    @property
    def areas(self) -> Floats:
        """Each polygon's area."""
        return _read_only(self._areas)

    @property
    def area(self) -> float:
        """The summed area of the polygons of non-zero weight."""
        return float(self.areas[self.weights != 0.0].sum())

    @property
    def weighted_area(self) -> float:
        """The sum of weight times area."""
        return float((self.areas * self.weights).sum())

    def contains(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Bools:
        """Say which positions have a weight other than 0."""
        return (self._padded_weights != 0.0)[self._rows(ra, dec, threads)]

    def weight(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Floats:
        """Return the weight at each position: 0 outside."""
        return self._padded_weights[self._rows(ra, dec, threads)]

    def polyid(self, ra: Any, dec: Any = None, *, threads: int = 1) -> Ints:
        """Return the id of the polygon at each position: -1 outside."""
        return self._padded_ids[self._rows(ra, dec, threads)]

    def randoms(self, n: int, seed: int | None = None, *, threads: int = 1) -> tuple[Floats, Floats]:
        """Return `ra, dec` of n random points, with density proportional to weight. With no seed, calls differ."""
        from manglecore.measure.randoms.sampler import randoms

        seed = int(np.random.default_rng().integers(2**63)) if seed is None else _whole(seed, "seed", 0, 2**63 - 1)
        mask = self._disjoint
        return randoms(mask._polygons, _whole(n, "n", 0, 2**62), seed, areas=mask._areas, threads=threads)[:2]

    def harmonics(self, lmax: int, *, threads: int = 1) -> Complexes:
        """Return the spherical harmonics, in healpy's order and convention."""
        from manglecore.measure.harmonics import harmonics

        return harmonics(self._disjoint._polygons, _whole(lmax, "lmax", 0, MAX_LMAX), threads=threads)

    def dr(self, ra: Any, dec: Any = None, theta: Any = None, *, threads: int = 1) -> Floats:
        """Return the weighted angle, in radians, of the circle of each radius about each position: (points, radii)."""
        from manglecore.measure.correlation.dr import dr

        return dr(self._disjoint._polygons, *self._circles(ra, dec, theta), threads)

    def dr_bins(
        self, ra: Any, dec: Any = None, edges: Any = None, *, weights: ArrayLike | None = None, threads: int = 1
    ) -> Floats:
        """Return the fraction of all pairs of a position and a random point whose separation is in each bin."""
        from manglecore.measure.correlation.dr import dr_bins

        return dr_bins(self._disjoint._polygons, *self._circles(ra, dec, edges), weights=weights, threads=threads)

    def rr(self, theta: Any, *, rtol: float = 1e-6, return_error: bool = False, threads: int = 1) -> Any:
        """Return the paper's <RR> at each separation and, on request, its estimated error."""
        from manglecore.measure.correlation.rr import rr

        angles = radians(theta, "theta")
        found = rr(self._disjoint._polygons, angles.ravel(), rtol=rtol, threads=threads)
        values, errors = (column.reshape(angles.shape)[()] for column in found)
        return (values, errors) if return_error else values

    def rr_bins(self, edges: Any, *, rtol: float = 1e-6, return_error: bool = False, threads: int = 1) -> Any:
        """Return the fraction of all pairs of random points in each bin and, on request, its estimated error."""
        from manglecore.measure.correlation.rr import rr_bins

        values, errors = rr_bins(self._disjoint._polygons, radians(edges, "edges"), rtol=rtol, threads=threads)
        return (values, errors) if return_error else values

    def to_healpix(self, nside: int, nest: bool = False, *, threads: int = 1) -> Floats:
        """Return the mean weight in each HEALPix pixel of the whole sky."""
        from manglecore.measure.healpix.coverage import coverage

        nside = _whole(nside, "nside", 1, MAX_NSIDE)
        try:
            sky = np.zeros(12 * nside**2)
        except MemoryError:
            raise MangleError(f"a full-sky map of nside {nside} does not fit in memory") from None
        pixels, mean_weight, _ = coverage(self._disjoint._polygons, nside, nest=nest, threads=threads)
        sky[pixels] = mean_weight
        return sky

    def write(self, path: PathLike, format: str | None = None) -> None:
        """Write the polygons, in the format that the name's ending implies unless one is named."""
        from manglecore.formats.writer import write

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
        """Draw the mask, or the part of a given `size` about `center`, with the positions of `catalogue` on top."""
        from manglecore.report.plot import plot

        polygons = self._disjoint._polygons
        return plot(polygons, frame=self.frame, ax=ax, center=center, size=size, catalogue=catalogue, title=title)

    def __and__(self, other: "Mask") -> "Mask":
        """The sky in both, with the product of the weights."""
        return self._combine("intersection", other)

    def __or__(self, other: "Mask") -> "Mask":
        """The sky in either, with the larger weight where it is in both."""
        return self._combine("union", other)

    def __sub__(self, other: "Mask") -> "Mask":
        """The sky in this mask and not in the other, with this one's weights."""
        return self._combine("difference", other)

    def __invert__(self) -> "Mask":
        """The rest of the sky, with weight 1."""
        return self._combine("complement")

    def _combine(self, operation: str, *others: "Mask") -> "Mask":
        from manglecore.resolve import algebra

        if not all(isinstance(other, Mask) for other in others):
            return NotImplemented
        frame = next((mask.frame for mask in (self, *others) if mask.frame), None)
        if frame not in (None, "icrs", "fk5") and not all(mask.frame for mask in (self, *others)):
            message = f"one mask names no frame, so it is taken to be {frame} like the other; see read(path, frame=...)"
            warnings.warn(message, MangleWarning, stacklevel=3)
        operands = []
        for mask in (self, *others):
            polygons = (mask._disjoint if mask._header.balkanized else mask._resolved)._polygons
            polygons = polygons.take(polygons.weights != 0.0)
            operands.append(to_frame(polygons, mask.frame, frame) if frame and mask.frame else polygons)
        return finished(getattr(algebra, operation)(*operands), frame)

    def _rows(self, ra: Any, dec: Any, threads: int) -> Ints:
        ra, dec = sky_positions(ra, dec, self.frame)
        # Some published files claim to be balkanized and overlap a little. Their users know pymangle's answer there.
        find = self._index.first_at if self._header.balkanized else self._index.last_at
        return find(ra.ravel(), dec.ravel(), threads).reshape(ra.shape)

    def _circles(self, ra: Any, dec: Any, angles: Any) -> tuple[Floats, Floats]:
        """Return centres and radii. After a SkyCoord, the radii may stand in the place of `dec`."""
        if angles is None and hasattr(ra, "transform_to"):
            dec, angles = None, dec
        if angles is None:
            raise MangleError("give the positions and then the separations")
        ra, dec = sky_positions(ra, dec, self.frame)
        return unit_vectors(np.radians(ra.ravel()), np.radians(dec.ravel())), radians(angles, "theta").ravel()

    @cached_property
    def _areas(self) -> Floats:
        return areas(self._polygons)

    @cached_property
    def _padded_weights(self) -> Floats:
        return np.append(self._polygons.weights, 0.0)  # row -1 is the outside

    @cached_property
    def _padded_ids(self) -> Ints:
        return np.append(self._polygons.ids, -1)

    @cached_property
    def _index(self) -> "PolygonIndex":
        from manglecore.measure.lookup.index import PolygonIndex

        return PolygonIndex(self._polygons)

    @property
    def _disjoint(self) -> "Mask":
        """This mask, if its polygons are known to be disjoint; else disjoint ones that mean the same."""
        if self._known_disjoint or len(self) < 2:
            return self
        resolved = self._resolved
        if (excess := self.area - resolved.area) > _NOTABLE_OVERLAP * self.area:
            rule = "weights add, though the file says `balkanized`" if self._header.balkanized else "later ones win"
            message = f"the polygons overlap by {excess:.2g} sr, where {rule}; balkanize(mask, combine=...) can choose"
            warnings.warn(message, MangleWarning, stacklevel=3)
        return resolved

    @cached_property
    def _resolved(self) -> "Mask":
        """In a file that claims to have no overlaps they add, as they do in its stated area and in mangle."""
        from manglecore.resolve.algebra import resolve
        from manglecore.resolve.layers import Layers

        layers = Layers.of([(self._polygons, "add" if self._header.balkanized else "override")])
        return finished(resolve(layers), self.frame)


def finished(polygons: Polygons, frame: str | None) -> Mask:
    """Wrap polygons that this library has made disjoint."""
    return Mask(polygons, Header.finished(frame), known_disjoint=True)


def read(
    path: PathLike,
    *,
    format: str | None = None,
    unit: str | None = None,
    frame: str | None = None,
    table: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
) -> Mask:
    """Read a file of polygons as it is. `format`, `unit` and `frame` are for files that do not say.

    `table` and `where` pick shapes from a catalogue, as in a config.
    """
    polygons, header = reader.read(path, format=format, unit=unit, table=table, where=where)
    if frame and header.frame not in (None, checked_frame(frame)):
        raise MangleError(f"{path} says that its frame is {header.frame}, not {frame}")
    ours = header.balkanized and header.frame is not None  # no other program records a frame
    return Mask(polygons, header._replace(frame=header.frame or frame), ours)


def _unpickle(polygons: dict[str, Any], header: dict[str, Any], known_disjoint: bool) -> Mask:
    """Rebuild a mask from plain arrays. Stored pickles name this function, so it must keep its name and arguments."""
    renamed = {"joined": "continues_shape"}  # as version 1.0 stored it
    columns = {renamed.get(name, name): column for name, column in polygons.items()}
    return Mask(Polygons.of(**columns), Header(**header), known_disjoint)


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    view = values.view()
    view.flags.writeable = False
    return view


def _whole(value: Any, name: str, least: int, most: int) -> int:
    """Return a count given as any kind of number, such as 1e6."""
    if not (isinstance(value, int | float | np.integer | np.floating) and least <= value <= most and value % 1 == 0):
        raise MangleError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)
