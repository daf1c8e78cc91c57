"""Random points with density proportional to weight.

Point k has a stream of random numbers of its own, made from the seed and k alone. So any range of points can be drawn
anywhere, and a longer catalogue starts with a shorter one. The stream picks a piece by its weighted area, then tries
points in the piece's envelope until one is inside.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.boundary import area
from manglecore.geometry.caps import cap_at, contains
from manglecore.geometry.polygons import MaskParts, Polygons
from manglecore.measure.randoms.envelopes import caps_contain, point_in_envelope
from manglecore.measure.randoms.pieces import POLYGONS_PER_TASK, Enveloped, enveloped
from manglecore.measure.trigonometry import atan2_degrees

RandomPoints = tuple[Floats, Floats, Ints]  # ra and dec in degrees, and the row of each point's polygon

_CHUNK = 1 << 14  # points per task
_CACHED_CAPS = 1 << 16  # more do not stay in the processor's cache, so the points are then drawn piece by piece
_SHORTEST_RUN, _LANES = 4, 8  # points of one piece that are tested together, and what a vectorised loop takes at once
_BATCH = 1 << 20  # points held at once
_LONG_BATCH = 10_000_000  # and if each batch has to read the mask again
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
) -> RandomPoints:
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


class _Block(NamedTuple):
    """Consecutive pieces of a mask. A point whose first random number is in [low, shares[-1]) falls among them."""

    caps: Floats
    offsets: Ints
    rows: Ints  # of the mask's polygons that the pieces were cut from
    envelopes: Floats
    low: float
    shares: Floats  # the share of the mask's weighted area in each piece and all before it
    guide: Ints  # where to start looking for a share, for equal steps from `low` to `shares[-1]`


class Sampler:
    """A mask made ready for drawing points. `areas` saves working them out again.

    The mask may be given as parts, each of polygons and their areas, of which one is then held at a time. The points
    are those that the parts would give if they were joined.
    """

    def __init__(self, mask: Polygons | MaskParts, seed: int, *, areas: Floats | None = None, threads: int = 1) -> None:
        _check_whole(seed, "the seed")
        if isinstance(mask, Polygons):
            mask = [(mask, area.areas(mask, threads) if areas is None else areas)]
        self._parts, self._threads = mask, threads
        self._key = np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)[0]
        self._heaviest, self._total = _heaviest_and_total(mask)
        self._held = list(self._stretches()) if len(mask) == 1 else None
        self._ends = np.array([sums[-1] for _, sums in self._held or self._stretches()])
        self._only_block = self._block(0, *self._held[0]) if self._held else None
        if self._only_block:
            self.draw(0, 1)  # if no point can be found, one says so sooner than many

    def _stretches(self) -> Iterator[tuple[Enveloped, Floats]]:
        """Yield the pieces, a part of the mask at a time, with the running sum of their weighted areas."""
        left, left_sizes, first_row, so_far = Polygons.concatenate([]), np.empty(0), 0, 0.0
        for number, (polygons, sizes) in enumerate(self._parts, 1):
            rows = np.flatnonzero((polygons.weights > 0.0) & (sizes > 0.0))
            chosen = polygons.take(rows).replace(ids=first_row + rows, weights=polygons.weights[rows] / self._heaviest)
            first_row += len(polygons)
            polygons = Polygons.concatenate([left, chosen]) if len(left) else chosen
            sizes = np.append(left_sizes, sizes[rows])
            # Polygons that do not fill a task wait for the next part, so that tasks do not depend on the parts.
            stop = len(sizes) if number == len(self._parts) else len(sizes) - len(sizes) % POLYGONS_PER_TASK
            left, left_sizes = polygons.take(np.arange(stop, len(sizes))), sizes[stop:]
            if stop:
                found = enveloped(polygons.take(slice(stop)), sizes[:stop], self._threads, self._total)
                sums = np.cumsum(np.append(so_far, found.pieces.weights * found.areas))[1:]
                so_far = sums[-1]
                yield found, sums

    def _block(self, number: int, found: Enveloped, sums: Floats) -> _Block:
        shares, low = sums / self._ends[-1], float(self._ends[number - 1] / self._ends[-1]) if number else 0.0
        steps = 2 << len(shares).bit_length()
        guide = np.searchsorted(shares[:-1], low + (shares[-1] - low) * np.arange(steps + 1) / steps, side="right")
        return _Block(found.pieces.caps, found.pieces.offsets, found.pieces.ids, found.envelopes, low, shares, guide)

    def draw(self, start: int, stop: int) -> RandomPoints:
        """Return points `start:stop` of this seed's endless catalogue."""
        if self._only_block:
            return self._draw_in(self._only_block, np.arange(start, stop))
        ra, dec, rows = np.empty(stop - start), np.empty(stop - start), np.empty(stop - start, np.int64)
        blocks = np.empty(stop - start, np.int32)
        _choose_blocks(self._key, int(start), self._ends / self._ends[-1], blocks)
        for number, stretch in enumerate(self._stretches()):
            here = np.flatnonzero(blocks == number)
            ra[here], dec[here], rows[here] = self._draw_in(self._block(number, *stretch), start + here)
        return ra, dec, rows

    def _draw_in(self, block: _Block, numbers: Ints) -> RandomPoints:
        ra, dec, rows = np.empty(len(numbers)), np.empty(len(numbers)), np.empty(len(numbers), np.int64)
        order = _by_share(self._key, numbers) if len(block.caps) > _CACHED_CAPS else None

        def fill(part: slice) -> None:
            places = part if order is None else order[part]
            count = part.stop - part.start
            points, pieces, angles = np.empty((3, count)), np.empty(count, np.int64), np.empty((2, count))
            if not _draw(block, self._key, numbers[places], points, pieces):
                raise MangleError("cannot draw random points: the mask is too thin to hold any (under 1e-15 rad)")
            _positions(points[0], points[1], points[2], angles[0], angles[1])
            ra[places], dec[places], rows[places] = *angles, block.rows[pieces]

        for _ in ordered_map(fill, chunks(len(rows), _CHUNK), self._threads):
            pass
        return ra, dec, rows

    def batches(self, start: int, stop: int) -> Iterator[RandomPoints]:
        """Yield the same points as `draw`, in bounded memory."""
        size = _BATCH if self._only_block else _LONG_BATCH
        for first in range(start, stop, size):
            yield self.draw(first, min(first + size, stop))


def _heaviest_and_total(parts: MaskParts) -> tuple[float, float]:
    """Return a mask's greatest weight, and its weighted area in units of that weight."""
    heaviest, totals = 0.0, []
    for polygons, sizes in parts:
        negative = np.flatnonzero((polygons.weights < 0.0) & (sizes > 0.0))
        if len(negative):
            raise MangleError(
                f"cannot draw random points with a negative weight: polygon {polygons.ids[negative[0]]} has weight "
                f"{polygons.weights[negative[0]]:g}" + (f" ({len(negative)} are negative)" if len(negative) > 1 else "")
            )
        heaviest = max(heaviest, polygons.weights[sizes > 0.0].max(initial=0.0))
        scale = polygons.weights.max(initial=0.0) or 1.0  # keeps the sum from overflowing
        totals.append((scale, np.sum(polygons.weights / scale * sizes)))
    if heaviest == 0.0:
        raise MangleError("cannot draw random points: the mask has no area of positive weight")
    return heaviest, math.fsum(scale / heaviest * total for scale, total in totals)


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


@inner
def _stream_of(key: np.uint64, number: int) -> np.uint64:
    return _mixed(key + np.uint64(number) * _GOLDEN)


@kernel
def _choose_blocks(key: np.uint64, start: int, ends: Floats, blocks: Int32s) -> None:
    for k in range(len(blocks)):
        blocks[k] = np.searchsorted(ends, _uniform(_stream_of(key, start + k))[0], side="right")


def _by_share(key: np.uint64, numbers: Ints) -> Ints:
    """Return the order of some points by their first random number, and so by piece."""
    place_bits = len(numbers).bit_length()
    order = _share_keys(key, numbers, place_bits)
    order.sort()
    order &= (1 << place_bits) - 1
    return order


@kernel
def _share_keys(key: np.uint64, numbers: Ints, place_bits: int) -> Ints:
    keys = np.empty(len(numbers), np.int64)
    for k in range(len(numbers)):
        keys[k] = int(_uniform(_stream_of(key, numbers[k]))[0] * 2.0**62) >> place_bits << place_bits | k
    return keys


@inner
def _piece_at(block: _Block, share: float) -> int:
    shares = block.shares
    piece = block.guide[int((share - block.low) / (shares[-1] - block.low) * (len(block.guide) - 1))]
    while piece > 0 and shares[piece - 1] > share:
        piece -= 1
    while shares[piece] <= share and piece < len(shares) - 1:
        piece += 1
    return piece


@inner
def _test_tries(block: _Block, pieces: Ints, x: Floats, y: Floats, z: Floats, is_inside: Ints) -> None:
    """Say whether each point is in its piece. The other arrays are longer than `pieces` by `_LANES`."""
    caps, offsets, start = block.caps, block.offsets, 0
    while start < len(pieces):
        piece, stop = pieces[start], start + 1
        while stop < len(pieces) and pieces[stop] == piece:
            stop += 1
        if stop - start < _SHORTEST_RUN:
            for i in range(start, stop):
                is_inside[i] = caps_contain(caps, offsets[piece], offsets[piece + 1], (x[i], y[i], z[i]))
        else:
            run = slice(start, start + -(-(stop - start) // _LANES) * _LANES)
            _test_run(caps[offsets[piece] : offsets[piece + 1]], x[run], y[run], z[run], is_inside[run])
        start = stop


@inner
def _test_run(caps: Floats, x: Floats, y: Floats, z: Floats, is_inside: Ints) -> None:
    for k in range(len(x)):
        is_inside[k] = True
    for i in range(len(caps)):
        cap = cap_at(caps, i)
        for k in range(len(x)):
            is_inside[k] &= contains(cap, (x[k], y[k], z[k]))


@kernel
def _draw(block: _Block, key: np.uint64, numbers: Ints, points: Floats, pieces: Ints) -> bool:
    """Draw the numbered points. All make a try together, so the processor can work on several at once."""
    envelopes, count = block.envelopes, len(pieces)
    tries, tried, is_inside = (
        np.zeros((3, count + _LANES)),
        np.empty(count, np.int64),
        np.empty(count + _LANES, np.int64),
    )
    states, pending = np.empty(count, np.uint64), np.empty(count, np.int64)
    for k in range(count):
        states[k], pending[k] = _stream_of(key, numbers[k]), k
    for attempt in range(_MAX_PICKS * _MAX_TRIES):
        if attempt % _MAX_TRIES == 0:
            for i in range(count):
                k = pending[i]
                share, states[k] = _uniform(states[k])
                if attempt:  # a further pick stays within the block
                    share = block.low + share * (block.shares[-1] - block.low)
                pieces[k] = _piece_at(block, share)
        for i in range(count):
            k = pending[i]
            across, state = _uniform(states[k])
            along, states[k] = _uniform(state)
            tried[i] = pieces[k]
            tries[0, i], tries[1, i], tries[2, i] = point_in_envelope(envelopes, pieces[k], across, along)
        _test_tries(block, tried[:count], tries[0], tries[1], tries[2], is_inside)
        before, count = count, 0
        for i in range(before):
            k = pending[count] = pending[i]
            points[0, k], points[1, k], points[2, k] = tries[0, i], tries[1, i], tries[2, i]
            count += not is_inside[i]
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
