"""Sums and minima of the shapes' values, in each HEALPix pixel that a mask reaches.

The sky is divided into square blocks of pixels. This module finds the polygons and edges near each block, and
`healpix/block_sums.py` does the sums.
"""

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
from manglecore.healpix.block_sums import BlockBuffers, Nearby, ShapeGeometry, Terms, add_shapes, draw_mask
from manglecore.healpix.canvas import PROBES, Canvas
from manglecore.healpix.coverage import level_rounding
from manglecore.healpix.projection import PIXEL_RADIUS, unprojected
from manglecore.healpix.trace import Window
from manglecore.measure.net_edges import net_edges_by_group

_BLOCK_SIDE = 256  # pixels. A block's arrays stay in the processor's cache, and a CCD reaches only a few blocks


class PixelSums(NamedTuple):
    """The results in some pixels. `summed` and `least` have a row for each map, that is, each column of `Terms`."""

    pixels: Ints  # nested, ascending
    fraction: Floats  # of the pixel that is in the mask; above 0
    summed: Floats  # the sum of each shape's value times the share of the mask's area in the pixel that it covers
    least: Floats  # the least value among the shapes that cover any of that area; infinity if none does


class _Block(NamedTuple):
    window: Window
    first_pixel: int
    mask: Nearby
    shapes: Nearby


def sums_over_shapes(
    mask: Polygons, parts: Polygons, owners: Ints, terms: Terms, nside: int, threads: int = 1
) -> Iterator[PixelSums]:
    """Yield the sums for every pixel that a mask reaches, in nested order.

    The mask's polygons are disjoint, and so are the `parts` of any one shape. `owners` gives each part's shape, which
    is a row of `terms`, and must be sorted.
    """
    mask = mask.take(mask.weights != 0.0)
    mask_geometry = _geometry_of(mask, np.zeros(len(mask), np.int64), nside, threads)
    shapes = _geometry_of(parts, owners, nside, threads)
    tree = ball_tree(mask_geometry.balls, np.arange(len(mask)))
    side, most_caps = min(nside, _BLOCK_SIDE), mask.most_caps + parts.most_caps
    terms = Terms(*map(np.ascontiguousarray, terms))

    def add_up(block: _Block, factor: int) -> PixelSums:
        canvases = (Canvas.of(block.window, level_rounding(nside), factor) for _ in range(3))
        space = RegionBuffers.of(2 * most_caps)  # a part, and a copy that is clipped
        scratch = np.empty((PROBES, 3)), np.empty((side * side, 3)), np.empty(len(mask), np.int64)
        work = BlockBuffers(next(canvases), next(canvases), next(canvases), space, *scratch)
        draw_mask(work, mask_geometry, block.mask)
        fraction = work.mask.cover.reshape(-1)[_nested_order(side)]
        kept = np.flatnonzero(fraction)
        sums, least = np.zeros((terms.summed.shape[1], side, side)), np.full((terms.least.shape[1], side, side), np.inf)
        if len(kept):
            add_shapes(work, mask_geometry, tree, shapes, block.shapes, terms, Terms(sums, least))
        places = _nested_order(side)[kept]
        planes = (totals.reshape(-1, side * side).take(places, axis=1) for totals in (sums, least))
        return PixelSums(block.first_pixel + kept, fraction[kept], *planes)

    blocks = _blocks(mask_geometry, shapes, nside, side)
    yield from ordered_map(lambda block: retry_with_larger_buffers(functools.partial(add_up, block)), blocks, threads)


def _geometry_of(polygons: Polygons, owners: Ints, nside: int, threads: int) -> ShapeGeometry:
    polygons = polygons.replace(caps=canonical_caps(polygons.caps), weights=1.0)
    edges, edge_owners = net_edges_by_group(polygons, owners, threads)
    order = np.argsort(edge_owners, kind="stable")
    sizes: Floats = np.bincount(owners, areas(polygons, threads), 1).astype(np.float64) * (3.0 * nside**2 / math.pi)
    balls = bounding_balls(polygons)
    return ShapeGeometry(polygons.caps, polygons.offsets, balls, owners, edges.take(order), edge_owners[order], sizes)


def _blocks(mask: ShapeGeometry, shapes: ShapeGeometry, nside: int, side: int) -> Iterator[_Block]:
    """Quarter the faces down to blocks, in nested order, and leave out those that the mask surely misses."""

    def descend(square: tuple[int, int, int, int], first_pixel: int, nearby: tuple[Nearby, Nearby]) -> Iterator[_Block]:
        face, left, bottom, size = square
        x, y, z = _centre(face, left + 0.5 * size, bottom + 0.5 * size, nside)
        ball = x, y, z, PIXEL_RADIUS * size / nside
        in_mask = _near(mask, nearby[0], ball)
        if not len(in_mask.polygons):
            return
        nearby = in_mask, _near(shapes, nearby[1], ball)
        if size == side:
            yield _Block(Window(nside, face, left, bottom, side, ball), first_pixel, *nearby)
            return
        half = size // 2
        for k, (across, up) in enumerate([(0, 0), (half, 0), (0, half), (half, half)]):
            yield from descend((face, left + across, bottom + up, half), first_pixel + k * half * half, nearby)

    in_mask, in_shapes = (
        Nearby(np.arange(len(each.owners)), np.arange(len(each.edge_owners))) for each in (mask, shapes)
    )
    for face in range(12):
        yield from descend((face, 0, 0, nside), face * nside**2, (in_mask, in_shapes))


@functools.cache
def _nested_order(side: int) -> Ints:
    """Return `y * side + x` for each of a block's pixels, in nested order."""
    places = np.zeros(1, np.int64)
    for size in 1 << np.arange(side.bit_length() - 1):
        places = np.concatenate([places, places + size, places + size * side, places + size * (side + 1)])
    return places


def _near(geometry: ShapeGeometry, rows: Nearby, ball: Ball) -> Nearby:
    """Return those of some polygons and edges that may reach a ball."""
    polygons, edges = np.empty(len(rows.polygons), np.bool_), np.empty(len(rows.edges), np.bool_)
    _flag_near(geometry, rows, ball, polygons, edges)
    return Nearby(rows.polygons[polygons], rows.edges[edges])


@kernel
def _centre(face: int, x: float, y: float, nside: int) -> Vector:
    return unprojected((x, y), face, nside)


@kernel
def _flag_near(geometry: ShapeGeometry, rows: Nearby, ball: Ball, polygons: Bools, edges: Bools) -> None:
    """Flag those of the listed polygons and edges that may reach a ball."""
    centre, reach = axis_of(ball), ball[3]
    for k, row in enumerate(rows.polygons):
        radius = geometry.balls[row, 3]
        polygons[k] = (
            radius >= 0.0 and distance_squared(centre, vector_at(geometry.balls, row)) <= (radius + reach) ** 2
        )
        for i in range(geometry.offsets[row], geometry.offsets[row + 1] if polygons[k] else 0):
            cap = cap_at(geometry.caps, i)
            if is_circle(cap) and ball_side(centre, reach, cap, chord_radius(cap)) == OUTSIDE:
                polygons[k] = False
                break
    for k, row in enumerate(rows.edges):
        cap = cap_at(geometry.edges.caps, row)
        # No point of an arc is further from the middle of its chord than half its length.
        middle = combine(0.5, vector_at(geometry.edges.starts, row), 0.5, vector_at(geometry.edges.ends, row))
        half_length = 0.5 * geometry.edges.angles[row] * sine_radius(cap) + BALL_MARGIN
        is_near = distance_squared(centre, middle) <= (half_length + reach) ** 2
        edges[k] = is_near and ball_side(centre, reach, cap, chord_radius(cap)) == CROSSES
