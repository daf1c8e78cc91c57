"""What the methods of `Mask` have in common: its parts, its frame, and the same sky as disjoint polygons."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore.coordinates.arguments import after_position, radians, sky_positions
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.storage.in_memory import InMemory

if TYPE_CHECKING:
    from manglecore.measure.lookup.index import PolygonIndex
    from manglecore.measure.places.groups import Group
    from manglecore.measure.places.prepared import PreparedMask
    from manglecore.storage.tiled import Tiled


# Smaller overlaps, as a part of the area, are resolved without a warning. The rounding in files makes about as much.
_NOTABLE_OVERLAP = 1e-9


class MaskBase:
    """A mask's polygons, wherever they are stored, and what their file says of them."""

    def __init__(
        self, polygons: "Polygons | InMemory | Tiled", header: Header | None = None, known_disjoint: bool = False
    ) -> None:
        self._store = InMemory(polygons) if isinstance(polygons, Polygons) else polygons
        if not hasattr(self._store, "look_up"):
            raise TypeError("a Mask comes from manglecore.read(path), manglecore.build(config), manglecore.circles...")
        self._header, self._known_disjoint = header or Header(), known_disjoint

    def __len__(self) -> int:
        return len(self._store)

    @property
    def frame(self) -> str | None:
        """The coordinate frame, if the config or the file names one.

        >>> mc.circles(0, 90, 10, frame="galactic").frame
        'galactic'
        """
        return self._header.frame

    def _near(self, points: Floats, reach: Floats | float = 0.0) -> Self:
        """Return a mask in memory with every polygon that may be within `reach` radians of some unit vectors.

        It may have others too. They keep their order and ids. A question that is repeated gets the same object.
        """
        return self if isinstance(self._store, InMemory) else self._store.near(points, reach, self._like)

    def _by_place(self, points: Floats, reach: Floats | float = 0.0) -> Iterator[tuple[Ints, Self]]:
        """Yield the rows of compact groups of points, each row once, with what `_near` gives for the group."""
        if isinstance(self._store, InMemory):
            return iter([(np.arange(len(points)), self)])
        return self._store.by_place(points, reach, self._like)

    def _parts(self) -> Iterator[Self]:
        """Yield masks in memory that together have each polygon once. They are of bounded size, and do not overlap."""
        if isinstance(self._store, InMemory) or not self._known_disjoint:
            return iter([self])
        return map(self._like, self._store.parts())

    def _like(self, polygons: Polygons | InMemory) -> Self:
        return type(self)(polygons, self._header, self._known_disjoint)

    def _finished(self, polygons: Polygons, frame: str | None) -> Self:
        return type(self)(polygons, Header.finished(frame), known_disjoint=True)

    def _groups(self, points: Floats, reach: Floats, quiet: bool = True) -> Iterator["Group"]:
        """Yield what `_by_place` does, with each mask made disjoint and ready for questions about places."""
        from manglecore.measure.places.groups import Group

        for rows, part in self._by_place(points, reach):
            yield Group(rows, (part._quietly_disjoint if quiet else part._disjoint)._prepared, len(part) == len(self))

    def _combine(self, operation: str, *others: "MaskBase") -> Self:
        from manglecore.resolve import algebra

        if not all(isinstance(other, MaskBase) for other in others):
            return NotImplemented
        frame = self._shared_frame(*others)
        masks: list[MaskBase] = [self, *others]
        if operation in ("intersection", "difference"):
            masks = [self._meeting(others[0]) if operation == "intersection" else self, others[0]._meeting(self)]
        return self._finished(getattr(algebra, operation)(*(mask._covered(frame) for mask in masks)), frame)

    def _meeting(self, other: "MaskBase") -> Self:
        """Return this mask or, if it is far larger than the other, those of its polygons that may meet that."""
        from manglecore.storage.meeting import is_far_larger, meeting

        if not is_far_larger(self._store.cap_count, other._store.cap_count):
            return self
        small = to_frame(other._polygons, other.frame, self.frame) if self.frame and other.frame else other._polygons
        return self._like(meeting(lambda points, reach: self._near(points, reach)._whole, small))

    def _partner(self, mask: "MaskBase | None", argument: str) -> Polygons | None:
        """Return another mask's disjoint polygons, in this mask's frame."""
        if mask is None:
            return None
        if not isinstance(mask, MaskBase):
            raise MangleError(f"`{argument}` must be a Mask, not {type(mask).__name__}")
        polygons, frame = mask._disjoint._polygons, self._shared_frame(mask)
        return to_frame(polygons, mask.frame, frame) if frame and mask.frame else polygons

    def _shared_frame(self, *others: "MaskBase") -> str | None:
        """Return the first frame that is named. A mask that names none is taken to be in it."""
        frames = [mask.frame for mask in (self, *others)]
        frame = next(filter(None, frames), None)
        if frame not in (None, "icrs", "fk5") and not all(frames):
            message = f"one mask names no frame, so it is taken to be {frame} like the other; see read(path, frame=...)"
            warnings.warn(message, MangleWarning, stacklevel=4)
        return frame

    def _covered(self, frame: str | None) -> Polygons:
        """Return disjoint polygons for the sky of non-zero weight, in a frame."""
        polygons = self._quietly_disjoint._polygons
        polygons = polygons.take(polygons.weights != 0.0).replace(continues_shape=False)
        return to_frame(polygons, self.frame, frame) if frame and self.frame else polygons

    def _at(self, ra: Any, dec: Any, column: str, threads: int) -> Any:
        ra, dec = sky_positions(ra, dec, self.frame)
        return self._look_up((ra.ravel(), dec.ravel()), [column], threads)[0].reshape(ra.shape)[()]

    def _look_up(self, points: Sequence[Floats], columns: Sequence[str], threads: int = 1) -> list[NDArray[Any]]:
        """Return "ids", "weights" or "inside" at finite points: one array of unit vectors, or two of degrees."""
        # Some published files claim to be balkanized and overlap a little. Their users know pymangle's answer there.
        return self._store.look_up(points, columns, self._header.balkanized, threads)

    def _covered_parts(self, disjoint: bool) -> Iterator[Polygons]:
        """Yield polygons for the sky of non-zero weight, a part at a time. They may overlap unless `disjoint`."""
        for part in self._parts():
            yield part._covered(None) if disjoint or not part._polygons.weights.all() else part._polygons

    def _vectors(self, ra: Any, dec: Any) -> Floats:
        """Return positions as the very unit vectors that a look-up uses, so that both take one side of an edge."""
        from manglecore.measure.lookup.index import some_points

        ra, dec = sky_positions(ra, dec, self.frame)
        return some_points((ra.flatten(), dec.flatten()), slice(None)).reshape(*ra.shape, 3)

    def _circles(self, ra: Any, dec: Any, angles: Any) -> tuple[Floats, Floats]:
        """Return centres as unit vectors, and radii in radians."""
        dec, (angles,) = after_position(ra, dec, [angles])
        if angles is None:
            raise MangleError("give the positions and then the separations")
        ra, dec = sky_positions(ra, dec, self.frame)
        return unit_vectors(np.radians(ra.ravel()), np.radians(dec.ravel())), radians(angles, "theta")

    @property
    def _whole(self) -> InMemory:
        """All the polygons. Once they have been read, the file is no longer needed."""
        store = self._store
        self._store = whole = store if isinstance(store, InMemory) else store.whole()
        return whole

    @property
    def _polygons(self) -> Polygons:
        return self._whole.polygons

    @property
    def _areas(self) -> Floats:
        return self._whole.areas

    @property
    def _index(self) -> "PolygonIndex":
        return self._whole.index

    @cached_property
    def _prepared(self) -> "PreparedMask":
        from manglecore.measure.places.prepared import PreparedMask

        return PreparedMask(self._polygons, self._index)

    @property
    def _quietly_disjoint(self) -> Self:
        """The same as `_disjoint`, but it warns of overlaps only if the file says `balkanized`."""
        return self._disjoint if self._header.balkanized or self._known_disjoint else self._resolved

    @property
    def _disjoint(self) -> Self:
        """This mask, if its polygons are known to be disjoint; else disjoint ones that mean the same."""
        if self._known_disjoint or len(self) < 2:
            return self
        resolved, area = self._resolved, self._store.totals.area
        if (excess := area - resolved._store.totals.area) > _NOTABLE_OVERLAP * area:
            rule = "weights add, though the file says `balkanized`" if self._header.balkanized else "later ones win"
            message = f"the polygons overlap by {excess:.2g} sr, where {rule}; balkanize(mask, combine=...) can choose"
            warnings.warn(message, MangleWarning, stacklevel=3)
        return resolved

    @cached_property
    def _resolved(self) -> Self:
        """This mask with its overlaps resolved, so that later polygons override earlier ones.

        If the file says `balkanized`, overlapping weights add instead, as they do in its stated area and in mangle.
        """
        from manglecore.resolve.algebra import resolve
        from manglecore.resolve.layers import Layers

        layers = Layers.of([(self._polygons, "add" if self._header.balkanized else "override")])
        return self._finished(resolve(layers), self.frame)
