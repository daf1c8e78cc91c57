"""Add up shapes within a mask, over one tile of pixels.

The mask is drawn once, and then each shape by itself. Where either fills a pixel or misses it, their common area is
the product of their shares. Only for pixels that both cover in part is the shape clipped to the mask's pieces. Shapes
are never cut by one another.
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

# A build keeps edges within this many radians of the inputs' (see `resolve/cutting/balkanize.py`). So what a shape has
# in common with a piece is only rounding if it is no wider than this.
_SLIVER_WIDTH = 1e-14
_FULL_COVER_RTOL = 1e-10  # a shape that misses less than this share of the mask in a pixel covers it


class Outlined(NamedTuple):
    """Regions, each made of disjoint polygons. Both polygons and edges are sorted by the region that owns them."""

    caps: Floats  # canonical
    offsets: Ints
    balls: Floats
    owners: Ints
    edges: NetEdges
    edge_owners: Ints
    areas: Floats  # of each region, in pixels


class Nearby(NamedTuple):
    """The rows of an `Outlined` that may reach a tile."""

    polygons: Ints
    edges: Ints


class Terms(NamedTuple):
    """What each shape, a row, brings to each column of the results."""

    summed: Floats  # is multiplied by the shape's share of the mask in the pixel, and added up
    least: Floats  # counts if that share is above 0, and the least is kept


class TileBuffers(NamedTuple):
    """The canvases of one tile, and scratch."""

    mask: Canvas
    shape: Canvas
    common: Canvas  # the shape within the mask; right only in the pixels that both cover in part
    space: RegionBuffers
    probes: Floats
    partial: Floats  # the centres of those pixels
    pieces: Ints


@kernel
def draw_mask(work: TileBuffers, mask: Outlined, nearby: Nearby) -> None:
    """Set all of `work.mask.cover`."""
    place_probes(work.mask.window, work.probes)
    inside = 0
    for row in nearby.polygons:
        inside += probes_in(mask.caps, mask.offsets[row], mask.offsets[row + 1], work.probes)
    for row in nearby.edges:
        draw(work.mask, edge_at(mask.edges, row))
    fill(work.mask, inside, mask.areas[0])


@kernel
def add_shapes(
    work: TileBuffers, mask: Outlined, tree: BallTree, shapes: Outlined, nearby: Nearby, terms: Terms, totals: Terms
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
        count = _list_partial(work)
        if count:
            _fill_common(work, mask, tree, shapes, rows[start:stop], count)
            _settle_partial(work)
        _accumulate(work.shape, terms.summed[shape], terms.least[shape], totals)


@inner
def _is_partial(shape_share: float, mask_share: float) -> bool:
    return (0.0 < mask_share) & (mask_share < 1.0) & (0.0 < shape_share) & (shape_share < 1.0)


@inner
def _list_partial(work: TileBuffers) -> int:
    """List the pixels that both the shape and the mask cover in part, and return their number."""
    window, spans, count = work.shape.window, work.shape.spans, 0
    for row in range(window.side):
        start, stop = spans[row, 0], spans[row, 1]
        shape, mask, found = work.shape.cover[row, start:stop], work.mask.cover[row, start:stop], 0
        for k in range(len(shape)):  # most rows have none, and this loop is vectorised
            found += _is_partial(shape[k], mask[k])
        for k in range(len(shape) if found else 0):
            if _is_partial(shape[k], mask[k]):
                place = window.left + start + k + 0.5, window.bottom + row + 0.5
                put_vector(work.partial, count, unprojected(place, window.face, window.nside))
                count += 1
    return count


@inner
def _reaches_partial(work: TileBuffers, count: int, ball: Ball) -> bool:
    reach = ball[3] + PIXEL_RADIUS / work.shape.window.nside
    k = 0
    while k < count and distance_squared(vector_at(work.partial, k), axis_of(ball)) > reach * reach:
        k += 1
    return k < count


@inner
def _fill_common(work: TileBuffers, mask: Outlined, tree: BallTree, shapes: Outlined, parts: Ints, count: int) -> None:
    """Rasterise the shape's intersection with the mask into `work.common`, for the pixels that both cover in part."""
    space, window, inside, total = work.space, work.common.window, 0, 0.0
    for row in parts:
        ball = cap_at(shapes.balls, row)
        if not _reaches_partial(work, count, ball):
            continue
        part = region_of(space, shapes.caps, shapes.offsets[row], shapes.offsets[row + 1])
        for k in range(touching(tree, ball if ball[3] < window.ball[3] else window.ball, work.pieces, 0)):
            piece = work.pieces[k]
            if not _reaches_partial(work, count, cap_at(mask.balls, piece)):
                continue
            common = copied(space, part)
            for i in range(mask.offsets[piece], mask.offsets[piece + 1]):
                common = clip(space, common, cap_at(mask.caps, i))
            if is_void(common):
                continue
            area, perimeter = area_and_perimeter(space, common)
            if area > 0.5 * _SLIVER_WIDTH * perimeter:
                _draw_region(work.common, space, common)
                inside, total = inside + probes_in(space.caps, 0, common.size, work.probes), total + area
    fill(work.common, inside, total * 3.0 * window.nside**2 / math.pi)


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
def _settle_partial(work: TileBuffers) -> None:
    """Make the shape's cover its share of the mask in each pixel. In those that are not partial it is so already."""
    shape, mask, common = work.shape, work.mask, work.common
    for row in range(len(shape.spans)):
        for column in range(shape.spans[row, 0], shape.spans[row, 1]):
            whole = mask.cover[row, column]
            if _is_partial(shape.cover[row, column], whole):
                part = common.cover[row, column] if common.spans[row, 0] <= column < common.spans[row, 1] else 0.0
                is_all = whole - part <= min(shape.rounding, _FULL_COVER_RTOL * whole)
                shape.cover[row, column] = 1.0 if is_all else part / whole


@inner
def _accumulate(canvas: Canvas, summed: Floats, least: Floats, totals: Terms) -> None:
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
