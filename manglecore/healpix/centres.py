"""The HEALPix pixels whose centres are in a mask, as one bit for each pixel of the blocks that the mask reaches.

For each polygon, a block is quartered until a square lies inside all the caps or outside one. So the work follows the
length of the edges, and not the area. A finished block is kept compressed, and no dense map is ever made.
"""

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from manglecore._runtime.arrays import Bools, Bytes, Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import ball_side
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.caps import canonical_caps, cap_at
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, OUTSIDE
from manglecore.healpix.projection import PIXEL_RADIUS, unprojected

LEAST_BLOCK_SIDE = 4  # pixels: the smallest block that fills whole bytes
_BLOCK_NSIDE = 32  # a block is one pixel of this nside, as is usual in healsparse
# Radians. For a centre this near an edge, as at Dec 0 or RA 45, rounding decides, and so the mask itself is asked.
_ON_EDGE = 1e-13
_GZIP = 16 + zlib.MAX_WBITS  # zlib's code for a stream with gzip's header, which FITS can hold as it is


class PixelSet:
    """Nested pixels. Bit k of a block is its pixel k, with the lowest bit of each byte first."""

    def __init__(self, nside: int) -> None:
        self.nside = nside
        self.side = min(nside, max(nside // _BLOCK_NSIDE, LEAST_BLOCK_SIDE))  # of a block, in pixels
        self.block_bytes = -(-(self.side**2) // 8)
        self.blocks: dict[int, bytes] = {}  # those that have a pixel, by their nested numbers, gzipped

    def bits(self, block: int) -> Bytes:
        """Return a copy of a block's bits."""
        if block not in self.blocks:
            return np.zeros(self.block_bytes, np.uint8)
        return np.frombuffer(zlib.decompress(self.blocks[block], _GZIP, self.block_bytes), np.uint8).copy()

    def store(self, block: int, bits: Bytes) -> None:
        if bits.any():
            self.blocks[block] = self._full_block if bits.min() == 0xFF else gzipped(bits)

    def add(self, pixels: Ints) -> None:
        """Add some pixels, which ascend."""
        blocks, places = np.divmod(pixels, self.side**2)
        for block, rows in _groups(blocks):
            bits = self.bits(block)
            np.bitwise_or.at(bits, places[rows] >> 3, (1 << (places[rows] & 7)).astype(np.uint8))
            self.store(block, bits)

    def ranges(self) -> Iterator[Ints]:
        """Yield the first pixel of each run and the one after its last, in turn. A run may span several arrays."""
        held = np.empty(0, np.int64)  # where the last run ends, unless the next block goes on with it
        for block in sorted(self.blocks):
            bits = np.append(self.bits(block), np.uint8(0))
            previous = bits << np.uint8(1)
            previous[1:] |= bits[:-1] >> 7
            bounds = block * self.side**2 + _set_bits(bits ^ previous)
            yield bounds[1:-1] if len(held) and held[0] == bounds[0] else np.append(held, bounds[:-1])
            held = bounds[-1:]
        yield held

    @functools.cached_property
    def _full_block(self) -> bytes:
        return gzipped(np.full(self.block_bytes, 0xFF, np.uint8))


class _Block(NamedTuple):
    nside: int
    face: int
    left: int
    bottom: int
    side: int


class _Caps(NamedTuple):
    """Polygon i has `caps[offsets[i]:offsets[i + 1]]`, which are canonical."""

    caps: Floats
    chords: Floats  # the radius of each
    offsets: Ints


def centres_inside(parts: Iterable[Polygons], nside: int, contains: Callable[[Floats, Floats], Bools]) -> PixelSet:
    """Return the pixels whose centres are in any polygon. `contains(ra, dec)` decides those that are on an edge."""
    found = PixelSet(nside)
    coarse = Healpix_Base(nside // found.side, "NEST")
    numbers = np.arange(coarse.npix())
    places = coarse.pix2xyf(numbers).tolist()
    balls = np.column_stack([coarse.pix2vec(numbers), np.full(len(numbers), PIXEL_RADIUS * found.side / nside)])
    undecided = [np.empty(0, np.int64)]
    for polygons in parts:
        canonical = canonical_caps(polygons.caps)
        caps = _Caps(canonical, np.sqrt(2.0 * np.abs(canonical[:, 3])), polygons.offsets)
        crossing = np.empty((found.side.bit_length() + 1, polygons.most_caps + 1), np.int64)
        blocks, rows = touching_pairs(balls, bounding_balls(polygons))
        for number, pairs in _groups(blocks):
            x, y, face = places[number]
            block = _Block(nside, face, x * found.side, y * found.side, found.side)
            inside, on_edge = found.bits(number), np.zeros(found.block_bytes, np.uint8)
            _paint(block, caps, rows[pairs], crossing, inside, on_edge)
            found.store(number, inside)
            if on_edge.any():
                undecided.append(number * found.side**2 + _set_bits(on_edge))
    if len(pixels := np.unique(np.concatenate(undecided))):
        colatitudes, longitudes = np.degrees(Healpix_Base(nside, "NEST").pix2ang(pixels)).T
        found.add(pixels[contains(longitudes, 90.0 - colatitudes)])
    return found


def gzipped(bits: Bytes) -> bytes:
    # A mask's bits are runs of one byte and little else. Looking only for those is several times quicker.
    packer = zlib.compressobj(wbits=_GZIP, strategy=zlib.Z_RLE)
    return packer.compress(bits.data) + packer.flush()


def _groups(keys: Ints) -> Iterator[tuple[int, slice]]:
    """Yield each value among some sorted keys, and where it stands."""
    for start, stop in pairwise(np.flatnonzero(np.diff(keys, prepend=-1, append=-1))):
        yield int(keys[start]), slice(start, stop)


def _set_bits(bits: Bytes) -> Ints:
    """Return the numbers of the bits that are 1."""
    used = np.flatnonzero(bits != 0)
    places = np.flatnonzero(np.unpackbits(bits[used], bitorder="little").view(np.bool_))
    return 8 * used[places >> 3] + (places & 7)


@inner
def _fill(bits: Bytes, first: int, count: int) -> None:
    """Set the bits of a square of pixels. Their count is a power of four, and divides `first`."""
    if count < 8:
        bits[first >> 3] |= ((1 << count) - 1) << (first & 7)
    else:
        for byte in range(first >> 3, (first + count) >> 3):
            bits[byte] = 0xFF


@inner
def _crosses(block: _Block, caps: _Caps, square: tuple[int, int, int], crossing: Ints, depth: int) -> int:
    """List in the next row of `crossing` the caps that cross a square. Return their count, or -1 if one excludes it."""
    x, y, size = square
    centre = unprojected((block.left + x + 0.5 * size, block.bottom + y + 0.5 * size), block.face, block.nside)
    reach = PIXEL_RADIUS * (size - 1) / block.nside + _ON_EDGE  # only the pixels' centres count
    count = 0
    for k in range(1, crossing[depth, 0] + 1):
        i = crossing[depth, k]
        side = ball_side(centre, reach, cap_at(caps.caps, i), caps.chords[i])
        if side == OUTSIDE:
            return -1
        if side == CROSSES:
            count += 1
            crossing[depth + 1, count] = i
    crossing[depth + 1, 0] = count
    return count


@kernel
def _paint(block: _Block, caps: _Caps, rows: Ints, crossing: Ints, inside: Bytes, on_edge: Bytes) -> None:
    """Set the bits of a block's pixels whose centres are inside the listed polygons, or on their edges.

    `crossing` is scratch. For each depth it holds a count, and then the caps that cross the square above.
    """
    for row in rows:
        crossing[0, 0] = caps.offsets[row + 1] - caps.offsets[row]
        for k in range(crossing[0, 0]):
            crossing[0, k + 1] = caps.offsets[row] + k
        x, y, size, depth, first = 0, 0, block.side, 0, 0
        while first < block.side**2:
            count = _crosses(block, caps, (x, y, size), crossing, depth)
            if count > 0 and size > 1:
                size, depth = size // 2, depth + 1
                continue
            if count == 0:
                _fill(inside, first, size * size)
            elif count > 0:
                _fill(on_edge, first, 1)
            first += size * size
            # Go on in nested order: climb while this is the last of four quarters, and then step to the next.
            while x & y & size:
                x, y, size, depth = x - size, y - size, 2 * size, depth - 1
            x, y = (x - size, y + size) if x & size else (x + size, y)
