"""A mask that stays in `mask.parquet`, from which tiles are read as they are needed. Opening it needs no numba."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore._runtime.threads import chunks
from manglecore.formats.header import Header
from manglecore.formats.parquet.read import ListedFile, listing
from manglecore.measure.lookup.bounds import Tile
from manglecore.measure.totals import Totals
from manglecore.storage.in_memory import InMemory
from manglecore.storage.recent import Recent

if TYPE_CHECKING:
    from manglecore.measure.lookup.point_tree import PointTree, SortedPoints

Front = TypeVar("Front")  # the caller's wrapper for some tiles, such as a `Mask`, which is cached with its indexes
TileName = tuple[int, int]  # the number of a file, and of a tile in it

# The size of the cache of tiles, in bytes. During the first look-up it need only hold the tiles that neighbouring
# batches of points share. After that it grows, so that repeated look-ups need not read the tiles again.
_KEPT_AT_FIRST, _KEPT_LATER = 48 << 20, 256 << 20
_KEPT_FOOTERS = 64  # of about a megabyte each
# A group of points loads at most this many caps, unless one point needs more. Their indexes take far more memory.
_PART_CAPS = 1 << 19
_PART_FILES = 8  # a group of points that touches more is halved without reading their footers
_STRETCH = 1 << 20  # points in a tree, at most
_TILES_AT_ONCE = 16  # for each opening of a file


class Tiled:
    """A mask whose tiles are read on demand and cached. Every method but `whole` uses bounded memory."""

    def __init__(self, files: Sequence[ListedFile], totals: Totals) -> None:
        self.files, self.totals, self.cap_count = files, totals, totals.caps
        self._balls = np.array([file.ball for file in files], np.float64).reshape(-1, 4)
        self._footer = functools.lru_cache(_KEPT_FOOTERS)(lambda number: files[number].open())
        self._tiles: Recent[TileName, Tile] = Recent(_KEPT_AT_FIRST)
        self._joined: Recent[frozenset[TileName], Any] = Recent(_PART_CAPS)

    @classmethod
    def from_plain(cls, files: list[dict[str, Any]], totals: dict[str, Any]) -> "Tiled":
        return cls([ListedFile(**file) for file in files], Totals(**totals))

    def plain(self) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """Return the names and checksums of the files, and the totals, in types that any version can unpickle."""
        return [file._asdict() for file in self.files], self.totals._asdict()

    def __len__(self) -> int:
        return self.totals.polygons

    def look_up(
        self, points: Sequence[Floats], columns: Sequence[str], first: bool, threads: int
    ) -> list[NDArray[Any]]:
        """Scan the tiles that the points touch."""
        from manglecore.measure.lookup.scan import scan

        found = scan(lambda tree: self._read(self._touched(tree)), points, columns, first=first, threads=threads)
        self._tiles.room = _KEPT_LATER
        return found

    def whole(self) -> InMemory:
        files = [file.open().whole() for file in self.files]
        whole = InMemory.of(Tile.end_to_end(files))
        whole.totals = self.totals  # a sum in another order might differ in its last digit
        return whole

    def near(self, points: Floats, reach: Floats | float, wrap: Callable[[InMemory], Front]) -> Front:
        """Return the polygons of every tile that may be within `reach` radians of some unit vectors."""
        ordered, reach = _sorted(points, reach)
        trees = (ordered.tree(stretch, reach) for stretch in chunks(len(points), _STRETCH))
        return self._part({name for tree in trees for name in self._touched(tree)}, wrap)

    def by_place(
        self, points: Floats, reach: Floats | float, wrap: Callable[[InMemory], Front]
    ) -> Iterator[tuple[Ints, Front]]:
        """Yield the rows of compact groups of points, with what is near each. A group is halved while that helps."""
        ordered, reach = _sorted(points, reach)
        waiting = chunks(len(points), _STRETCH)[::-1]
        while waiting:
            stretch = waiting.pop()
            tree = ordered.tree(stretch, reach)
            is_wide = np.ptp(tree.points, axis=0).max() > tree.reach.max()
            if not is_wide or len(tree.touched(self._balls)) <= _PART_FILES:
                names = list(self._touched(tree))
                if not is_wide or sum(self._footer(file).cap_counts[tile] for file, tile in names) <= _PART_CAPS:
                    yield ordered.rows(stretch), self._part(set(names), wrap)
                    continue
            middle = stretch.start + (int(tree.stops[1]) if len(tree.stops) > 1 else len(tree.points) // 2)
            waiting += [slice(middle, stretch.stop), slice(stretch.start, middle)]

    def parts(self) -> Iterator[InMemory]:
        """Yield all the polygons, some neighbouring tiles at a time."""
        for listed in self.files:
            file = listed.open()
            groups = np.cumsum(file.cap_counts) // (2 * _PART_CAPS)  # a shard is usually one group
            for group in np.unique(groups):
                yield InMemory.of(Tile.joined(file.tiles(np.flatnonzero(groups == group).tolist())))

    def _touched(self, tree: "PointTree") -> Iterator[TileName]:
        for file in tree.touched(self._balls).tolist():
            yield from ((file, tile) for tile in tree.touched(self._footer(file).balls).tolist())

    def _read(self, names: Iterator[TileName]) -> Iterator[Tile]:
        """Yield tiles in any order. Those that are kept come first, so that the others cannot push them out."""
        missing = []
        for name in names:
            if (tile := self._tiles.get(name)) is None:
                missing.append(name)
            else:
                yield tile
        for file, own in groupby(missing, key=lambda name: name[0]):
            numbers = [number for _, number in own]
            for some in chunks(len(numbers), _TILES_AT_ONCE):
                for number, tile in zip(numbers[some], self._footer(file).tiles(numbers[some]), strict=True):
                    self._tiles.put((file, number), tile, tile.size)
                    yield tile

    def _part(self, names: set[TileName], wrap: Callable[[InMemory], Front]) -> Front:
        key = frozenset(names)
        if (part := self._joined.get(key)) is None:
            held = InMemory.of(Tile.joined(list(self._read(iter(sorted(names))))))
            part = wrap(held)
            self._joined.put(key, part, held.cap_count + _PART_CAPS // 16)  # the extra size limits empty parts too
        return part


def open_tiled(path: PathLike) -> tuple[Tiled, Header]:
    header, totals, files = listing(path)
    return Tiled(files, totals), header


def _sorted(points: Floats, reach: Floats | float) -> tuple["SortedPoints", Floats | float]:
    """Sort points by position. One that is not finite is replaced by one that is, to keep bounding balls finite."""
    from manglecore.measure.lookup.point_tree import SortedPoints

    is_finite = np.isfinite(points.sum(axis=1))
    if not is_finite.all():
        points = np.where(
            is_finite[:, None], points, points[is_finite.argmax()] if is_finite.any() else [0.0, 0.0, 1.0]
        )
    return SortedPoints(points), np.fmax(reach, 0.0)
