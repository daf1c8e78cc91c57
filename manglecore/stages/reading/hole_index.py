"""The holes of one item of `minus`, read once and indexed, so that each batch of shapes finds its own quickly."""

import mmap
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formulas.text_values import matching_keys
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import curve_keys, touching_pairs
from manglecore.geometry.polygons import Polygons

_PORTION_CAPS = 500_000  # holes are indexed in portions of about this many caps. All but the last wait on disk
_GROUP_SIZE = 64  # holes that lie close together, and are passed over at once if their common ball is far away
_ALIGNMENT = 8  # bytes, of each array on disk
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses no bit


class _Portion(NamedTuple):
    """Holes in the order of their files, and an index to them: by their `match` columns, or else by position."""

    polygons: Polygons
    columns: dict[str, NDArray[Any]]
    order: Ints  # the rows, sorted by hash or along a space-filling curve
    hashes: NDArray[np.uint64]  # ascending
    group_balls: Floats  # around each `_GROUP_SIZE` rows of `order`


class _Spilled(NamedTuple):
    """A portion on disk: its pickle without the arrays, and where each of those lies in the file."""

    head: bytes
    arrays: list[slice]


class HoleIndex:
    """Finds, for a batch of shapes, a few holes among which are all that may cut them."""

    def __init__(self, batches: Iterable[Batch], match: Sequence[str]) -> None:
        self.count, self._match = 0, match
        self._spilled: list[_Spilled] = []
        with ExitStack() as stack:
            waiting, caps, file = list[Batch](), 0, None
            for batch in batches:
                if caps >= _PORTION_CAPS:
                    file = file or stack.enter_context(tempfile.TemporaryFile())
                    self._spilled.append(_spill(_portion(waiting, match), file))
                    waiting, caps = [], 0
                waiting.append(batch)
                caps, self.count = caps + len(batch.polygons.caps), self.count + len(batch.polygons)
            self._last = _portion(waiting, match)
            self._mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file else None

    def candidates(self, shapes: Batch) -> Iterator[Batch]:
        """Yield those holes in the order of their files, in at least one batch."""
        wanted: NDArray[Any] = (
            np.unique(_hashes(shapes, self._match)) if self._match else bounding_balls(shapes.polygons)
        )
        for portion in self._portions():
            if self._match:
                starts, stops = (np.searchsorted(portion.hashes, wanted, side) for side in ("left", "right"))
            else:
                starts = _GROUP_SIZE * np.unique(touching_pairs(portion.group_balls.copy(), wanted)[0])
                stops = np.minimum(starts + _GROUP_SIZE, len(portion.order))
            offsets = offsets_from_counts(stops - starts)
            rows = np.sort(portion.order[np.repeat(starts - offsets[:-1], stops - starts) + np.arange(offsets[-1])])
            yield Batch(portion.polygons.take(rows), Header(), {k: cells[rows] for k, cells in portion.columns.items()})

    def _portions(self) -> Iterator[_Portion]:
        if self._mapped is not None:
            for head, arrays in self._spilled:
                yield pickle.loads(head, buffers=[memoryview(self._mapped)[place] for place in arrays])
                self._mapped.madvise(mmap.MADV_DONTNEED)  # the pages that were read do not pile up in memory
        yield self._last


def comparable(columns: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Join columns, so that 7, 7.0 and "007" are equal, and no integer is rounded."""
    if len({column.dtype for column in columns}) == 1 and columns[0].dtype.kind in "iuf":
        return np.concatenate(columns)
    return np.concatenate([matching_keys(column) for column in columns])


def _portion(batches: list[Batch], match: Sequence[str]) -> _Portion:
    batches = [batch for batch in batches if len(batch.polygons)] or batches[:1]
    polygons = Polygons.concatenate([batch.polygons for batch in batches])
    columns = {text: comparable([batch.columns[text] for batch in batches]) for text in match}
    if match:
        hashes = _hashes(Batch(polygons, Header(), columns), match)
        order = np.argsort(hashes)
        return _Portion(polygons, columns, order, hashes[order], np.empty((0, 4)))
    balls = bounding_balls(polygons)
    order = np.argsort(curve_keys(balls))
    balls, firsts = balls[order], np.arange(0, len(balls), _GROUP_SIZE)
    centres = balls[firsts, :3]
    reaches = np.linalg.norm(balls[:, :3] - centres[np.arange(len(balls)) // _GROUP_SIZE], axis=1) + balls[:, 3]
    radii = np.maximum.reduceat(reaches, firsts) if len(balls) else reaches
    return _Portion(polygons, columns, order, np.empty(0, np.uint64), np.column_stack([centres, radii]))


def _hashes(batch: Batch, match: Sequence[str]) -> NDArray[np.uint64]:
    """Hash each row's `match` columns. Rows that are `comparable` and equal have the same hash."""
    hashes = np.zeros(len(batch.polygons), np.uint64)
    for text in match:
        column = batch.columns[text]
        if column.dtype.kind not in "iu":
            distinct, places = np.unique(column, return_inverse=True)
            keys = matching_keys(distinct).tolist()
            numbers = [int(key) if key.removeprefix("-").isdecimal() else hash(key) for key in keys]
            column = np.array([number % 2**64 for number in numbers], np.uint64)[places]
        hashes = hashes * _MIXER + column.astype(np.uint64)
    return hashes


def _spill(portion: _Portion, file: IO[bytes]) -> _Spilled:
    buffers: list[pickle.PickleBuffer] = []
    spilled = _Spilled(pickle.dumps(portion, 5, buffer_callback=buffers.append), [])
    for buffer in buffers:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        start = file.tell()
        spilled.arrays.append(slice(start, start + file.write(buffer.raw())))
    file.flush()
    return spilled
