"""Sums and minima over shapes in each HEALPix pixel that a mask reaches, a tile at a time."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.buffers import retry_with_larger_buffers
from manglecore._runtime.jit import kernel
from manglecore._runtime.threads import ordered_map
from manglecore.geometry.boundary.arcs import BALL_MARGIN, ball_side
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import Ball, bounding_balls
from manglecore.geometry.boundary.neighbours import ball_tree
from manglecore.geometry.boundary.region import RegionBuffers
from manglecore.geometry.caps import axis_of, canonical_caps, cap_at, chord_radius, is_circle, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.predicates.exact import CROSSES, OUTSIDE
from manglecore.geometry.vectors import Vector, combine, distance_squared, vector_at
from manglecore.healpix.block_sums import Nearby, Outlined, Terms, TileBuffers, add_shapes, draw_mask
from manglecore.healpix.canvas import PROBES, Canvas
from manglecore.healpix.coverage import level_rounding
from manglecore.healpix.projection import PIXEL_RADIUS, unprojected
from manglecore.healpix.trace import Window
from manglecore.measure.net_edges import net_edges_by_group

_TILE_SIDE = 256  # pixels. A tile's arrays stay in the processor's cache, and a CCD reaches only a few tiles


class PixelSums(NamedTuple):
    """The results in some pixels. `summed` and `least` have a row for each column of the terms."""

    pixels: Ints  # nested, ascending
    fraction: Floats  # of the pixel that is in the mask; above 0
    summed: Floats  # of each shape's term times its share of the mask's area in the pixel
    least: Floats  # the least term of the shapes that have a share; infinity if none has


class _Tile(NamedTuple):
    window: Window
    first_pixel: int
    mask: Nearby
    shapes: Nearby


def sums_over_shapes(
    mask: Polygons, parts: Polygons, owners: Ints, terms: Terms, nside: int, threads: int = 1
) -> Iterator[PixelSums]:
    """Yield the sums for every pixel that a mask reaches, in order. The mask's polygons are disjoint.

    So are the `parts` of each shape. `owners` ascends, and gives each part's row of the `terms`.
    """
    mask = mask.take(mask.weights != 0.0)
    the_mask = _outlined(mask, np.zeros(len(mask), np.int64), nside, threads)
    shapes = _outlined(parts, owners, nside, threads)
    tree = ball_tree(the_mask.balls, np.arange(len(mask)))
    side, most_caps = min(nside, _TILE_SIDE), mask.most_caps + parts.most_caps
    terms = Terms(*map(np.ascontiguousarray, terms))

    def add_up(tile: _Tile, factor: int) -> PixelSums:
        canvases = (Canvas.of(tile.window, level_rounding(nside), factor) for _ in range(3))
        space = RegionBuffers.of(2 * most_caps)  # a part, and a copy that is clipped
        scratch = np.empty((PROBES, 3)), np.empty((side * side, 3)), np.empty(len(mask), np.int64)
        work = TileBuffers(next(canvases), next(canvases), next(canvases), space, *scratch)
        draw_mask(work, the_mask, tile.mask)
        fraction = work.mask.cover.reshape(-1)[_nested_order(side)]
        kept = np.flatnonzero(fraction)
        sums, least = np.zeros((terms.summed.shape[1], side, side)), np.full((terms.least.shape[1], side, side), np.inf)
        if len(kept):
            add_shapes(work, the_mask, tree, shapes, tile.shapes, terms, Terms(sums, least))
        places = _nested_order(side)[kept]
        planes = (totals.reshape(-1, side * side).take(places, axis=1) for totals in (sums, least))
        return PixelSums(tile.first_pixel + kept, fraction[kept], *planes)

    tiles = _tiles(the_mask, shapes, nside, side)
    yield from ordered_map(lambda tile: retry_with_larger_buffers(functools.partial(add_up, tile)), tiles, threads)


def _outlined(polygons: Polygons, owners: Ints, nside: int, threads: int) -> Outlined:
    polygons = polygons.replace(caps=canonical_caps(polygons.caps), weights=1.0)
    edges, edge_owners = net_edges_by_group(polygons, owners, threads)
    order = np.argsort(edge_owners, kind="stable")
    sizes: Floats = np.bincount(owners, areas(polygons, threads), 1).astype(np.float64) * (3.0 * nside**2 / math.pi)
    balls = bounding_balls(polygons)
    return Outlined(polygons.caps, polygons.offsets, balls, owners, edges.take(order), edge_owners[order], sizes)


def _tiles(mask: Outlined, shapes: Outlined, nside: int, side: int) -> Iterator[_Tile]:
    """Quarter the faces down to tiles, in nested order, and leave out those that the mask surely misses."""

    def descend(square: tuple[int, int, int, int], first_pixel: int, lists: tuple[Nearby, Nearby]) -> Iterator[_Tile]:
        face, left, bottom, size = square
        x, y, z = _centre(face, left + 0.5 * size, bottom + 0.5 * size, nside)
        ball = x, y, z, PIXEL_RADIUS * size / nside
        in_mask = _near(mask, lists[0], ball)
        if not len(in_mask.polygons):
            return
        lists = in_mask, _near(shapes, lists[1], ball)
        if size == side:
            yield _Tile(Window(nside, face, left, bottom, side, ball), first_pixel, *lists)
            return
        half = size // 2
        for k, (across, up) in enumerate([(0, 0), (half, 0), (0, half), (half, half)]):
            yield from descend((face, left + across, bottom + up, half), first_pixel + k * half * half, lists)

    in_mask, in_shapes = (
        Nearby(np.arange(len(each.owners)), np.arange(len(each.edge_owners))) for each in (mask, shapes)
    )
    for face in range(12):
        yield from descend((face, 0, 0, nside), face * nside**2, (in_mask, in_shapes))


@functools.cache
def _nested_order(side: int) -> Ints:
    """Return where each of a tile's nested pixels is among its rows. The bits of a number alternate between x and y."""
    places = np.zeros(1, np.int64)
    for size in 1 << np.arange(side.bit_length() - 1):
        places = np.concatenate([places, places + size, places + size * side, places + size * (side + 1)])
    return places


def _near(regions: Outlined, rows: Nearby, ball: Ball) -> Nearby:
    polygons, edges = np.empty(len(rows.polygons), np.bool_), np.empty(len(rows.edges), np.bool_)
    _flag_near(regions, rows, ball, polygons, edges)
    return Nearby(rows.polygons[polygons], rows.edges[edges])


@kernel
def _centre(face: int, x: float, y: float, nside: int) -> Vector:
    return unprojected((x, y), face, nside)


@kernel
def _flag_near(regions: Outlined, rows: Nearby, ball: Ball, polygons: Bools, edges: Bools) -> None:
    """Flag those of the listed polygons and edges that may reach a ball."""
    centre, reach = axis_of(ball), ball[3]
    for k, row in enumerate(rows.polygons):
        radius = regions.balls[row, 3]
        polygons[k] = radius >= 0.0 and distance_squared(centre, vector_at(regions.balls, row)) <= (radius + reach) ** 2
        for i in range(regions.offsets[row], regions.offsets[row + 1] if polygons[k] else 0):
            cap = cap_at(regions.caps, i)
            if is_circle(cap) and ball_side(centre, reach, cap, chord_radius(cap)) == OUTSIDE:
                polygons[k] = False
                break
    for k, row in enumerate(rows.edges):
        cap = cap_at(regions.edges.caps, row)
        # No point of an arc is further from the middle of its chord than half its length.
        middle = combine(0.5, vector_at(regions.edges.starts, row), 0.5, vector_at(regions.edges.ends, row))
        half_length = 0.5 * regions.edges.angles[row] * sine_radius(cap) + BALL_MARGIN
        is_near = distance_squared(centre, middle) <= (half_length + reach) ** 2
        edges[k] = is_near and ball_side(centre, reach, cap, chord_radius(cap)) == CROSSES
