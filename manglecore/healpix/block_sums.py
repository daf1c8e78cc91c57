"""Add up the shapes' values in one block of pixels, each weighted by the share of the mask that the shape covers.

The mask is rasterised once, and then each shape by itself. In a pixel that either of them fills or misses, the area of
their intersection is the product of their coverages. A *partial* pixel is one that both cover only in part, and just
for those is the shape intersected with the mask's polygons. Shapes are never cut by one another.
"""

import math
from typing import NamedTuple

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.boundary.arcs import angle_of, end_of, start_of
from manglecore.geometry.boundary.area import area_and_perimeter
from manglecore.geometry.boundary.balls import Ball
from manglecore.geometry.boundary.neighbours import BallTree, touching
from manglecore.geometry.boundary.region import Region, RegionBuffers, clip, copied, is_void, region_of
from manglecore.geometry.caps import axis_of, cap_at, complement
from manglecore.geometry.vectors import distance_squared, put_vector, vector_at
from manglecore.healpix.canvas import Canvas, draw, fill, place_probes, probes_in
from manglecore.healpix.projection import PIXEL_RADIUS, unprojected
from manglecore.healpix.trace import NetEdge, edge_at
from manglecore.measure.net_edges import NetEdges

# A build may move an edge by this many radians (see `resolve/cutting/balkanize.py`). So an intersection of a shape with
# the mask that is no wider than this is only rounding, and is ignored.
_SLIVER_WIDTH = 1e-14
_FULL_COVER_RTOL = 1e-10  # a shape that misses less than this share of the mask in a pixel covers it


class ShapeGeometry(NamedTuple):
    """The disjoint polygons and the net edges of some shapes, both sorted by shape. The mask counts as one shape."""

    caps: Floats  # canonical
    offsets: Ints
    balls: Floats  # that bound the polygons
    owners: Ints  # the shape of each polygon
    edges: NetEdges
    edge_owners: Ints
    areas: Floats  # of each shape, in pixels


class Nearby(NamedTuple):
    """The rows of the polygons and edges of a `ShapeGeometry` that may reach a block."""

    polygons: Ints
    edges: Ints


class Terms(NamedTuple):
    """The values to combine, with a row for each shape and a column for each map. Also the totals of those maps."""

    summed: Floats  # added up, each times the share of the mask's area in the pixel that the shape covers
    least: Floats  # the minimum is taken, over the shapes whose share is above 0


class BlockBuffers(NamedTuple):
    """The canvases of one block, and scratch arrays."""

    mask: Canvas
    shape: Canvas
    intersection: Canvas  # of the shape and the mask; valid only in the partial pixels
    space: RegionBuffers
    probes: Floats
    partial_centres: Floats  # of the partial pixels, as unit vectors
    pieces: Ints  # the mask's polygons that may touch one of the shape's


@kernel
def draw_mask(work: BlockBuffers, mask: ShapeGeometry, nearby: Nearby) -> None:
    """Rasterise the mask into `work.mask`."""
    place_probes(work.mask.window, work.probes)
    inside = 0
    for row in nearby.polygons:
        inside += probes_in(mask.caps, mask.offsets[row], mask.offsets[row + 1], work.probes)
    for row in nearby.edges:
        draw(work.mask, edge_at(mask.edges, row))
    fill(work.mask, inside, mask.areas[0])


@kernel
def add_shapes(
    work: BlockBuffers,
    mask: ShapeGeometry,
    tree: BallTree,
    shapes: ShapeGeometry,
    nearby: Nearby,
    terms: Terms,
    totals: Terms,
) -> None:
    """Add each nearby shape to `totals`, whose arrays have a plane of pixels for each column of the terms."""
    rows, edges = nearby
    stop = next_edge = 0
    while stop < len(rows):
        start, shape, inside = stop, shapes.owners[rows[stop]], 0
        while stop < len(rows) and shapes.owners[rows[stop]] == shape:
            inside += probes_in(shapes.caps, shapes.offsets[rows[stop]], shapes.offsets[rows[stop] + 1], work.probes)
            stop += 1
        while next_edge < len(edges) and shapes.edge_owners[edges[next_edge]] <= shape:
            if shapes.edge_owners[edges[next_edge]] == shape:
                draw(work.shape, edge_at(shapes.edges, edges[next_edge]))
            next_edge += 1
        fill(work.shape, inside, shapes.areas[shape])
        count = _list_partial_pixels(work)
        if count:
            _rasterise_intersection(work, mask, tree, shapes, rows[start:stop], count)
            _correct_partial_pixels(work)
        _accumulate(work.shape, terms.summed[shape], terms.least[shape], totals)


@inner
def _is_partial(shape_share: float, mask_share: float) -> bool:
    return (0.0 < mask_share) & (mask_share < 1.0) & (0.0 < shape_share) & (shape_share < 1.0)


@inner
def _list_partial_pixels(work: BlockBuffers) -> int:
    """List the centres of the partial pixels, and return their number."""
    window, spans, count = work.shape.window, work.shape.spans, 0
    for row in range(window.side):
        start, stop = spans[row, 0], spans[row, 1]
        shape, mask, found = work.shape.cover[row, start:stop], work.mask.cover[row, start:stop], 0
        for k in range(len(shape)):  # most rows have none, and this loop is vectorised
            found += _is_partial(shape[k], mask[k])
        for k in range(len(shape) if found else 0):
            if _is_partial(shape[k], mask[k]):
                place = window.left + start + k + 0.5, window.bottom + row + 0.5
                put_vector(work.partial_centres, count, unprojected(place, window.face, window.nside))
                count += 1
    return count


@inner
def _reaches_partial_pixel(work: BlockBuffers, count: int, ball: Ball) -> bool:
    """Say whether a ball may touch any of the `count` partial pixels."""
    reach = ball[3] + PIXEL_RADIUS / work.shape.window.nside
    k = 0
    while k < count and distance_squared(vector_at(work.partial_centres, k), axis_of(ball)) > reach * reach:
        k += 1
    return k < count


@inner
def _rasterise_intersection(
    work: BlockBuffers, mask: ShapeGeometry, tree: BallTree, shapes: ShapeGeometry, parts: Ints, count: int
) -> None:
    """Rasterise the intersection of a shape's `parts` with the mask, as far as it reaches the partial pixels."""
    space, window, inside, total = work.space, work.intersection.window, 0, 0.0
    for row in parts:
        ball = cap_at(shapes.balls, row)
        if not _reaches_partial_pixel(work, count, ball):
            continue
        part = region_of(space, shapes.caps, shapes.offsets[row], shapes.offsets[row + 1])
        for k in range(touching(tree, ball if ball[3] < window.ball[3] else window.ball, work.pieces, 0)):
            piece = work.pieces[k]
            if not _reaches_partial_pixel(work, count, cap_at(mask.balls, piece)):
                continue
            intersection = copied(space, part)
            for i in range(mask.offsets[piece], mask.offsets[piece + 1]):
                intersection = clip(space, intersection, cap_at(mask.caps, i))
            if is_void(intersection):
                continue
            area, perimeter = area_and_perimeter(space, intersection)
            if area > 0.5 * _SLIVER_WIDTH * perimeter:
                _draw_region(work.intersection, space, intersection)
                inside, total = inside + probes_in(space.caps, 0, intersection.size, work.probes), total + area
    fill(work.intersection, inside, total * 3.0 * window.nside**2 / math.pi)


@inner
def _draw_region(canvas: Canvas, space: RegionBuffers, region: Region) -> None:
    for i in range(region.first, region.stop):
        arc = space.arcs[i]
        cap = cap_at(space.caps, arc.cap)
        angle = angle_of(arc, cap)
        if cap[3] > 0.0:
            draw(canvas, NetEdge(cap, start_of(arc), end_of(arc), angle, 1.0))
        else:
            draw(canvas, NetEdge(complement(cap), end_of(arc), start_of(arc), angle, -1.0))


@inner
def _correct_partial_pixels(work: BlockBuffers) -> None:
    """In each partial pixel, replace the shape's coverage by the share of the mask's area that it covers."""
    shape, mask, intersection = work.shape, work.mask, work.intersection
    for row in range(len(shape.spans)):
        for column in range(shape.spans[row, 0], shape.spans[row, 1]):
            whole = mask.cover[row, column]
            if _is_partial(shape.cover[row, column], whole):
                part = (
                    intersection.cover[row, column]
                    if intersection.spans[row, 0] <= column < intersection.spans[row, 1]
                    else 0.0
                )
                is_all = whole - part <= min(shape.rounding, _FULL_COVER_RTOL * whole)
                shape.cover[row, column] = 1.0 if is_all else part / whole


@inner
def _accumulate(canvas: Canvas, summed: Floats, least: Floats, totals: Terms) -> None:
    """Add one shape's values to the totals of every pixel that it covers."""
    for row in range(len(canvas.spans)):
        start, stop = canvas.spans[row, 0], canvas.spans[row, 1]
        if start == stop:
            continue
        shares = canvas.cover[row, start:stop]
        for column in range(len(summed)):
            value, total = summed[column], totals.summed[column, row, start:stop]
            for k in range(len(shares)):
                total[k] += value * shares[k]
        for column in range(len(least)):
            value, total = least[column], totals.least[column, row, start:stop]
            for k in range(len(shares)):
                total[k] = value if (shares[k] > 0.0) & (value < total[k]) else total[k]
