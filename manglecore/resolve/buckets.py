"""A survey's polygons, filed by sky cell so that those of one cell can be fetched without reading the rest.

Polygons come in *runs* of some hundred thousand, in memory or mapped from a file. Each run is sorted by home (see
`extents`), with every cell followed by its descendants. The polygons that may reach a cell are then one stretch of the
run, and those of the short *buckets* of the cell's ancestors whose extents overlap it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints, offsets_from_counts
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import VETO, Layers

WHOLE_SKY_CELL = 1  # `geometry.cells.ROOT`, whose module a plan of one shard has no need to load
RUN_CAPS = 500_000  # a run ends once it has this many, which take about 100 MB to sort
HOME_DEPTH = 24  # cells this deep are some 3 arcmin wide, and their sort keys fit 32 bits
_DEPTH_BITS = 5
# A polygon's *place* in the order of the rule has its source's number above these bits, and its row within them.
ROW_BITS = 40
# A round veto only adds one cap to a piece. Any other polygon may cut its neighbours, and counts as this many.
CUTTING_WORK = 20


class Placed(NamedTuple):
    """Polygons that carry their order with them, so that any selection of them can be put back in order."""

    polygons: Polygons  # without `continues_shape`, which `parts` replaces
    places: Ints
    parts: Int32s  # how many rows each comes after the first of its shape
    values: Floats  # a row for each polygon: what `maps` and `columns` need of it

    @classmethod
    def of(cls, polygons: Polygons, source: int, first_row: int = 0, values: Floats | None = None) -> "Placed":
        """Number whole shapes that start at a row of a source."""
        rows = np.arange(len(polygons))
        parts = rows - np.maximum.accumulate(np.where(polygons.continues_shape, 0, rows))
        return cls(
            polygons.replace(continues_shape=False, ids=0, pixels=0),
            rows + (source << ROW_BITS) + first_row,
            parts.astype(np.int32),
            np.empty((len(polygons), 0)) if values is None else values,
        )

    @classmethod
    def concatenate(cls, items: Sequence["Placed"]) -> "Placed":
        """Join selections end to end. Polygons with fewer values than others get zeros."""
        if len(items) <= 1:
            return items[0] if items else cls.of(Polygons.concatenate([]), 0)
        polygons, places, parts, values = zip(*items, strict=True)
        width = max(some.shape[1] for some in values)
        values = tuple(some if some.shape[1] == width else _widened(some, width) for some in values)
        return cls(Polygons.concatenate(polygons), *(np.concatenate(column) for column in (places, parts, values)))

    def take(self, rows: slice | NDArray[Any]) -> "Placed":
        return Placed(self.polygons.take(rows), self.places[rows], self.parts[rows], self.values[rows])

    def in_order(self) -> "Placed":
        return self if (np.diff(self.places) > 0).all() else self.take(np.argsort(self.places))

    @property
    def shapes(self) -> Polygons:
        """The polygons, which must be in order, with the parts of each shape marked as such."""
        return self.polygons.replace(continues_shape=np.diff(self.places - self.parts, prepend=-1) == 0)


def _widened(values: Floats, width: int) -> Floats:
    return np.hstack([values, np.zeros((len(values), width - values.shape[1]))])


class Run(NamedTuple):
    """Polygons sorted by home."""

    placed: Placed
    home_keys: Int32s  # rising; see `_home_key`
    extents: NDArray[np.float32]
    work: Int32s  # the running sum of `work_of`, from 0
    sources: Ints | None = None  # the survey's number for each source that `places` names, if those differ
    forget: Callable[[], None] = lambda: None  # gives back the memory of the mapped pages that have been read

    @classmethod
    def filed(cls, placed: Placed, work: NDArray[Any], margin: float) -> "Run":
        """Sort polygons by home, taking each to reach `margin` radians further than it does."""
        from manglecore.resolve.extents import extents_and_homes

        extents, homes = extents_and_homes(placed.polygons, margin, HOME_DEPTH)
        depths = np.frexp(homes)[1] - 1
        keys = ((homes - (1 << depths)) << (HOME_DEPTH - depths) << _DEPTH_BITS | depths).astype(np.int32)
        order = np.argsort(keys)
        return cls(placed.take(order), keys[order], extents[order], offsets_from_counts(work[order]).astype(np.int32))

    @classmethod
    def unfiled(cls, placed: Placed, work: NDArray[Any]) -> "Run":
        """Give every polygon the whole sky as its home, which costs nothing and suits a survey of one shard."""
        count = len(placed.places)
        everywhere = np.broadcast_to(np.array([0.0, 1.0, 0.0, 1.0], np.float32), (count, 4))
        return cls(placed, np.zeros(count, np.int32), everywhere, offsets_from_counts(work).astype(np.int32))

    def find(self, cell: int) -> tuple[slice, Ints]:
        """Return the stretch of rows whose homes are within a cell, and the rows whose homes are its ancestors."""
        depth = cell.bit_length() - 1
        ancestors = [_home_key(cell >> up) for up in range(depth, 0, -1) if depth - up <= HOME_DEPTH]
        own = [0, 0]
        if depth <= HOME_DEPTH:
            own = [_home_key(cell), _home_key(cell) - depth + (1 << (HOME_DEPTH - depth + _DEPTH_BITS))]
        wanted = np.array([*own, *(key + step for key in ancestors for step in (0, 1))], np.int32)
        (start, stop), *buckets = np.searchsorted(self.home_keys, wanted).reshape(-1, 2).tolist()
        return slice(start, stop), np.concatenate([np.empty(0, np.int64), *(np.arange(*ends) for ends in buckets)])


def _home_key(cell: int) -> int:
    """Return a key that sorts a cell just before its descendants: its path from the whole sky, and then its depth."""
    depth = cell.bit_length() - 1
    return (cell - (1 << depth)) << (HOME_DEPTH - depth) << _DEPTH_BITS | depth


def work_of(polygons: Polygons, is_veto: bool | NDArray[np.bool_]) -> NDArray[np.int8]:
    """Estimate what each polygon adds to the work of a shard."""
    return np.where((polygons.counts == 1) & is_veto, 1, CUTTING_WORK).astype(np.int8)


def gathered(batches: Iterable[tuple[Placed, NDArray[np.int8]]]) -> Iterator[tuple[Placed, NDArray[np.int8]]]:
    """Join batches of polygons, with the work of each, until there are enough for a run."""
    waiting: list[tuple[Placed, NDArray[np.int8]]] = []
    size = 0

    def joined() -> tuple[Placed, NDArray[np.int8]]:
        placed, work = zip(*waiting, strict=True)
        waiting.clear()
        return Placed.concatenate(placed), np.concatenate(work)

    for batch in batches:
        waiting.append(batch)
        size += max(len(batch[0].polygons.caps), len(batch[1]))
        del batch
        if size >= RUN_CAPS:
            size = 0
            yield joined()
    if waiting:
        yield joined()


class Crowding(NamedTuple):
    """How much there is in a cell, and how much of that is smaller than the cell, which halving would separate."""

    everything: int
    small: int


class Selection(NamedTuple):
    """The polygons that may reach a cell, in the order of the rule."""

    layers: Layers
    placed: Placed


class Buckets(NamedTuple):
    """The layers of a survey, as runs."""

    runs: Sequence[Run]
    first_sources: Ints  # layer k has the sources from `first_sources[k]` up to `first_sources[k + 1]`
    modes: Ints
    at_least: Floats
    snapped: Run | None = None  # polygons that stand in for those with the same places

    @classmethod
    def of(cls, layers: Layers, is_filed: bool = True) -> "Buckets":
        """Hold layers that are in memory, each as one source."""
        parts = [layers.polygons.take(slice(*layers.starts[k : k + 2])) for k in range(len(layers.modes))]
        batches = [(Placed.of(part, k), work_of(part, layers.modes[k] == VETO)) for k, part in enumerate(parts)]
        runs = [Run.filed(*run, 0.0) if is_filed else Run.unfiled(*run) for run in gathered(batches)]
        return cls(runs, np.arange(len(parts) + 1), layers.modes, layers.at_least)

    def crowding(self, cell: int, by_work: bool) -> Crowding:
        """Count the polygons that may reach a cell, or sum their work."""
        everything = small = 0
        bounds, size = _bounds_and_size(cell)
        for run in self._all_runs():
            within, others = run.find(cell)
            others = others[_overlap(run.extents[others], bounds)]
            inner = run.work[within.stop] - run.work[within.start] if by_work else within.stop - within.start
            shares = run.work[others + 1] - run.work[others] if by_work else np.ones(len(others), np.int64)
            radii = 0.5 * math.pi * (run.extents[others, 3] - run.extents[others, 2])
            everything += int(inner) + int(shares.sum())
            small += int(inner) + int(shares[radii < size].sum())
            run.forget()
        return Crowding(everything, small)

    def select(
        self, cell: int, *, second_opinion: Callable[[Polygons], Bools] | None = None, most: int | None = None
    ) -> Selection:
        """Fetch the polygons that may reach a cell.

        `second_opinion` lets `verify` check the extents. It gets the polygons that are left out only because of their
        extents, and says which to take all the same. With `most`, only an even sample of about that many is taken from
        each run's polygons within the cell.
        """
        bounds, found = _bounds_and_size(cell)[0], []
        for run in self._all_runs():
            within, others = run.find(cell)
            is_taken = _overlap(run.extents[others], bounds)
            if second_opinion and not is_taken.all():
                is_taken[~is_taken] = second_opinion(run.placed.polygons.take(others[~is_taken]).replace())
            others = others[is_taken]
            if most is not None and within.stop - within.start > most:
                spread = np.arange(within.start, within.stop, (within.stop - within.start) // most)
                within, others = slice(0, 0), np.concatenate([others, spread])
            choices: list[slice | Ints] = [within, others]
            found += [self._fetch(run, rows) for rows in choices if len(run.home_keys[rows])]
            run.forget()
        placed = Placed.concatenate(found)
        del found
        placed = placed.in_order()
        starts = np.searchsorted(placed.places, self.first_sources << ROW_BITS)
        return Selection(Layers(placed.shapes, starts, self.modes, self.at_least), placed)

    def are_all_within(self, cells: Sequence[int]) -> bool:
        """Say whether every polygon would be selected for at least one of some cells."""
        all_bounds = [_bounds_and_size(cell)[0] for cell in cells]
        for run in self._all_runs():
            is_selected = np.zeros(len(run.home_keys), np.bool_)
            for cell, bounds in zip(cells, all_bounds, strict=True):
                within, others = run.find(cell)
                is_selected[within] = is_selected[others[_overlap(run.extents[others], bounds)]] = True
            run.forget()
            if not is_selected.all():
                return False
        return True

    def _all_runs(self) -> list[Run]:
        return [*self.runs, *([self.snapped] if self.snapped else [])]

    def _fetch(self, run: Run, rows: slice | Ints) -> Placed:
        """Copy some of a run's polygons, with their places in the survey, leaving out those that have been snapped."""
        placed = run.placed.take(rows)
        if run.sources is not None:
            sources, rows_in_source = np.divmod(placed.places, 1 << ROW_BITS)
            placed = placed._replace(places=run.sources[sources] << ROW_BITS | rows_in_source)
        if self.snapped and run is not self.snapped:
            placed = placed.take(~np.isin(placed.places, self.snapped.placed.places))
        # Columns that are mapped from a file are read-only, and `replace` copies those.
        return placed._replace(polygons=placed.polygons.replace())


def _bounds_and_size(cell: int) -> tuple[tuple[float, float, float, float], float]:
    if cell == WHOLE_SKY_CELL:
        return (0.0, 1.0, 0.0, 1.0), math.tau
    from manglecore.resolve.extents import bounds_and_size

    return bounds_and_size(cell)


def _overlap(extents: NDArray[np.float32], bounds: tuple[float, float, float, float]) -> NDArray[np.bool_]:
    """Say which extents overlap a cell."""
    west, east, north, south = extents.astype(np.float64).T
    in_longitude = ((west <= bounds[1]) & (east >= bounds[0])) | (east - 1.0 >= bounds[0])
    return in_longitude & (north <= bounds[3]) & (south >= bounds[2])
