"""Random points with density proportional to weight.

Point k has a stream of random numbers of its own, made from the seed and k alone. So any range of points can be drawn
anywhere, and a longer catalogue starts with a shorter one. The stream picks a piece by its weighted area, then tries
points in the piece's envelope until one is inside.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.boundary import area
from manglecore.geometry.polygons import Polygons
from manglecore.measure.randoms.envelopes import caps_contain, enveloped, point_in_envelope
from manglecore.measure.trigonometry import atan2_degrees

Points = tuple[Floats, Floats, Ints]  # ra and dec in degrees, and the row of each point's polygon

_CHUNK = 1 << 14  # points per task
_BATCH = 1 << 20
# A piece thinner than rounding may hold no float64 point. After this many tries another piece is picked, a few times.
_MAX_TRIES, _MAX_PICKS = 1 << 20, 16
# SplitMix64 (Steele, Lea and Flood 2014): its increment and the multipliers of its mixing function.
_GOLDEN, _MIX_1, _MIX_2 = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def randoms(
    polygons: Polygons,
    count: int,
    seed: int,
    *,
    start: int = 0,
    stop: int | None = None,
    areas: Floats | None = None,
    threads: int = 1,
) -> Points:
    """Return points `start:stop` of a catalogue of `count`. Where polygons overlap, their weights add."""
    start, stop = point_range(count, start, stop)
    return Sampler(polygons, seed, areas=areas, threads=threads).draw(start, stop)


def point_range(count: int, start: int, stop: int | None) -> tuple[int, int]:
    """Check a catalogue's length, and return the part of it that `start:stop` selects."""
    _check_whole(count, "the number of random points")
    wanted = range(count)[start:stop]
    return wanted.start, wanted.start + len(wanted)


def _check_whole(value: int, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise MangleError(f"{name} must be a whole number, 0 or more, not {value!r}")


class Sampler:
    """A mask made ready for drawing points. `areas` saves working them out again."""

    def __init__(self, polygons: Polygons, seed: int, *, areas: Floats | None = None, threads: int = 1) -> None:
        _check_whole(seed, "the seed")
        sizes = area.areas(polygons, threads) if areas is None else areas
        negative = np.flatnonzero((polygons.weights < 0.0) & (sizes > 0.0))
        if len(negative):
            raise MangleError(
                f"cannot draw random points with a negative weight: polygon {polygons.ids[negative[0]]} has weight "
                f"{polygons.weights[negative[0]]:g}" + (f" ({len(negative)} are negative)" if len(negative) > 1 else "")
            )
        rows = np.flatnonzero((polygons.weights > 0.0) & (sizes > 0.0))
        if not len(rows):
            raise MangleError("cannot draw random points: the mask has no area of positive weight")
        weights = polygons.weights[rows]
        chosen = polygons.take(rows).replace(ids=rows, weights=weights / weights.max())
        self._pieces, sizes, self._envelopes = enveloped(chosen, sizes[rows], threads)
        self._shares = np.cumsum(self._pieces.weights * sizes)
        self._shares /= self._shares[-1]
        # Where to start looking for each of a power of two of equal steps in share.
        steps = 2 << len(sizes).bit_length()
        self._guide = np.searchsorted(self._shares, np.arange(steps) / steps, side="right")
        self._key = np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)[0]
        self._threads = threads
        self.draw(0, 1)  # if no point can be found, one says so sooner than many

    def draw(self, start: int, stop: int) -> Points:
        """Return points `start:stop` of this seed's endless catalogue."""
        ra, dec, rows = np.empty(stop - start), np.empty(stop - start), np.empty(stop - start, np.int64)
        mask = self._pieces.caps, self._pieces.offsets, self._envelopes, self._shares, self._guide

        def fill(part: slice) -> None:
            count = part.stop - part.start
            scratch, points = (np.empty(count, np.uint64), np.empty(count, np.int64)), np.empty((3, count))
            if not _draw(*mask, self._key, int(start) + part.start, *scratch, points, rows[part]):
                raise MangleError("cannot draw random points: the mask is too thin to hold any (under 1e-15 rad)")
            rows[part] = self._pieces.ids[rows[part]]
            _positions(points[0], points[1], points[2], ra[part], dec[part])

        for _ in ordered_map(fill, chunks(len(rows), _CHUNK), self._threads):
            pass
        return ra, dec, rows

    def batches(self, start: int, stop: int) -> Iterator[Points]:
        """Yield the same points as `draw`, in bounded memory."""
        for first in range(start, stop, _BATCH):
            yield self.draw(first, min(first + _BATCH, stop))


@inner
def _mixed(state: np.uint64) -> np.uint64:
    state = (state ^ state >> np.uint64(30)) * _MIX_1
    state = (state ^ state >> np.uint64(27)) * _MIX_2
    return state ^ state >> np.uint64(31)


@inner
def _uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """Return a number in [0, 1) and the stream's next state."""
    state += _GOLDEN
    return float(np.int64(_mixed(state) >> np.uint64(11))) * 2.0**-53, state


@kernel
def _draw(
    caps: Floats,
    offsets: Ints,
    envelopes: Floats,
    shares: Floats,
    guide: Ints,
    key: np.uint64,
    start: int,
    states: NDArray[np.uint64],
    pending: Ints,
    points: Floats,
    pieces: Ints,
) -> bool:
    """Draw points from number `start` on. All make a try together, so the processor can work on several at once."""
    count = len(pieces)
    for k in range(count):
        states[k], pending[k] = _mixed(key + np.uint64(start + k) * _GOLDEN), k
    for attempt in range(_MAX_PICKS * _MAX_TRIES):
        if attempt % _MAX_TRIES == 0:
            for i in range(count):
                k = pending[i]
                share, states[k] = _uniform(states[k])
                piece = guide[int(share * len(guide))]
                while shares[piece] <= share:
                    piece += 1
                pieces[k] = piece
        for i in range(count):
            k = pending[i]
            across, state = _uniform(states[k])
            along, states[k] = _uniform(state)
            points[0, k], points[1, k], points[2, k] = point_in_envelope(envelopes, pieces[k], across, along)
        before, count = count, 0
        for i in range(before):
            k = pending[count] = pending[i]
            point = points[0, k], points[1, k], points[2, k]
            count += not caps_contain(caps, offsets[pieces[k]], offsets[pieces[k] + 1], point)
        if count == 0:
            return True
    return False


@kernel
def _positions(x: Floats, y: Floats, z: Floats, ra: Floats, dec: Floats) -> None:
    for k in range(len(ra)):
        azimuth = atan2_degrees(y[k], x[k])
        azimuth += 360.0 if azimuth < 0.0 else 0.0
        ra[k] = azimuth if azimuth < 360.0 else 0.0
    for k in range(len(dec)):
        dec[k] = atan2_degrees(z[k], np.sqrt(x[k] * x[k] + y[k] * y[k]))
