"""Look up unit vectors in a mask, once for both weight and id, reading only the tiles under them."""

from collections.abc import Callable, Iterator

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.errors import MangleError
from manglecore.mask import Mask
from manglecore.storage.in_memory import InMemory

# Each look-up in a tiled mask reads every tile that its points touch, which for scattered rows is most of them. Beyond
# this many caps, it is quicker to read the catalogue's positions a second time and look them up in larger batches.
_MANY_CAPS = 500_000
_ROWS_AHEAD = 1 << 21


def weights_and_ids(mask: Mask, points: Floats, threads: int = 1) -> tuple[Floats, Ints]:
    """Return what `Mask.weight` and `Mask.polyid` do. A point with a NaN is outside."""
    is_given = ~np.isnan(points[:, 0] + points[:, 2])
    if is_given.all():
        weights, ids = mask._look_up([points], ["weights", "ids"], threads)
        return weights, ids
    weights, ids = np.zeros(len(points)), np.full(len(points), -1)
    weights[is_given], ids[is_given] = mask._look_up([points[is_given]], ["weights", "ids"], threads)
    return weights, ids


def prefers_many_at_once(mask: Mask) -> bool:
    return not isinstance(mask._store, InMemory) and mask._store.cap_count > _MANY_CAPS


class LookUpsAhead:
    """Looks up a catalogue's rows some millions at a time, and hands the answers out in smaller batches.

    `read` yields the catalogue from its start, in batches of rising places and their unit vectors.
    """

    def __init__(self, mask: Mask, read: Callable[[], Iterator[tuple[Ints, Floats]]], threads: int) -> None:
        self._mask, self._read, self._threads = mask, read, threads
        self._start()

    def _start(self) -> None:
        self._batches = self._read()
        self._places, self._weights, self._ids = np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)

    def at(self, places: Ints) -> tuple[Floats, Ints]:
        """Return the weights and ids of consecutive rows. Going back to earlier rows reads the catalogue again."""
        if len(places) and len(self._places) and places[0] < self._places[0]:
            self._start()
        while len(places) and not (len(self._places) and self._places[-1] >= places[-1]):
            self._advance(int(places[0]))
        rows = np.searchsorted(self._places, places)
        return self._weights[rows], self._ids[rows]

    def _advance(self, first_needed: int) -> None:
        batches, count = [], 0
        for batch in self._batches:
            batches.append(batch)
            if (count := count + len(batch[0])) >= _ROWS_AHEAD:
                break
        if not count:
            raise MangleError("the catalogue changed while it was being read")
        places, points = map(np.concatenate, zip(*batches, strict=True))
        del batches
        weights, ids = weights_and_ids(self._mask, points, self._threads)
        kept = self._places >= first_needed
        self._places = np.append(self._places[kept], places)
        self._weights, self._ids = np.append(self._weights[kept], weights), np.append(self._ids[kept], ids)
