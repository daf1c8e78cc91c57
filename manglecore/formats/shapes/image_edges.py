"""Draw the edges of images as circles, to within a quarter of a pixel and with few caps.

Each image takes the first of these that is near enough:

1. four great circles through its corners;
2. four arcs of circles, and a fifth cap that shuts out the far sky where they meet again;
3. the same for each cell of a small grid, whose cells are parted by great circles;
4. an outline of as many short great circles as it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.formats.images.projections import ImageProjection
from manglecore.geometry.outlines.curved import arc_caps
from manglecore.geometry.polygons import Polygons

# In pixels, at the points that are tried. The rest of the quarter is for what lies between those points.
TOLERANCE = 0.225
# Chebyshev's points along an edge, from 0 to 1. A circle through the three at FITTED leaves the least cubic error.
EDGE_SAMPLES = 0.5 - 0.5 * np.cos(np.linspace(0.0, np.pi, 13))
FITTED = (2, 6, 10)
MOST_CELLS = 4  # along a side
# Four arcs bound a cell only if it is much like a parallelogram: small, not very skew, and with gently bent sides.
LARGEST_CURVED_RAD = 0.5
LEAST_CORNER_SINE = 0.5
MOST_BULGE = 0.02  # of the cell's shortest side
LEAST_ARC_RADIUS = 2.0  # in diagonals, so that no arc's circle comes back to cut the cell
FIFTH_CAP_MARGIN = 1.2  # the fifth cap's 1 - cos(radius), over that of the furthest corner

FIRST_CHORDS = 4  # to a side
LONGEST_CHORD_RAD = 0.5  # so that the points tried on a chord cannot miss a turn round the sky
MOST_CHORD_HALVINGS = 14

ImageErrorMaker = Callable[[int, str], Exception]  # makes the error for an image


class ImageSet(NamedTuple):
    """Some images of a projection, and the pixel positions of their corners, shape (n, 4, 2), in order round each."""

    projection: ImageProjection
    numbers: Ints  # of these images among those of the projection
    corners: Floats

    def take(self, which: Bools | Ints) -> "ImageSet":
        return ImageSet(self.projection, self.numbers[which], self.corners[which])

    def on_sky(self, pixels: Floats) -> Floats:
        """Return the directions of pixel positions of shape (n, ..., 2)."""
        flat = pixels.reshape(len(pixels), int(np.prod(pixels.shape[1:-1])), 2)
        return self.projection.directions(self.numbers, flat[..., 0], flat[..., 1]).reshape(*pixels.shape[:-1], 3)


def fitted_polygons(images: ImageSet) -> tuple[list[Polygons], ImageSet]:
    """Draw the images that four circles, or a grid of them, can follow. Return the others too. Ids are the images."""
    corners = images.on_sky(images.corners)
    # Walk anticlockwise as seen from outside the sphere, so that the image is on the left.
    is_clockwise = _corner_sines(corners)[:, 0] < 0.0
    images = images._replace(corners=np.where(is_clockwise[:, None, None], images.corners[:, ::-1], images.corners))
    corners = np.where(is_clockwise[:, None, None], corners[:, ::-1], corners)
    is_straight = images.projection.is_straight[images.numbers] & (_corner_sines(corners) > 0.0).all(axis=1)
    parts = [_of_caps(_great_circles(corners[is_straight]), images.numbers[is_straight])]
    is_small = _lengths(corners - np.roll(corners, 2, axis=1)).max(axis=1) < LARGEST_CURVED_RAD
    is_done, cells = is_straight.copy(), np.ones((len(corners), 2), np.int64)
    is_pending = ~is_straight & is_small & (_corner_sines(corners) > LEAST_CORNER_SINE).all(axis=1)
    while is_pending.any():
        across, up = cells[is_pending.argmax()]
        rows = np.flatnonzero(is_pending & (cells == (across, up)).all(axis=1))
        polygons, needs_more_cells, can_have_grid = _grid(images.take(rows), across, up)
        parts.append(polygons)
        is_done[rows] = can_have_grid & ~needs_more_cells.any(axis=1)
        cells[rows] += needs_more_cells
        is_pending[rows] = can_have_grid & ~is_done[rows] & (cells[rows] <= MOST_CELLS).all(axis=1)
    return parts, images.take(~is_done)


def _grid(images: ImageSet, across: int, up: int) -> tuple[Polygons, Bools, Bools]:
    """Draw images as grids. Return those that fit, which pairs of sides need more cells, and which can have a grid."""
    origin = images.corners[:, 0, None, None]
    steps = [(images.corners[:, k, None, None] - origin) / count for k, count in ((1, across), (3, up))]
    pixels = origin + np.arange(across + 1)[:, None, None] * steps[0] + np.arange(up + 1)[:, None] * steps[1]
    nodes = images.on_sky(pixels)
    columns = [_circle_through(nodes[:, i, 0], nodes[:, i, up]) for i in range(across + 1)]
    rows = [_circle_through(nodes[:, 0, j], nodes[:, across, j]) for j in range(up + 1)]
    other_side = np.array([1.0, 1.0, 1.0, -1.0])
    needs_more_cells, can_have_grid = np.zeros((len(nodes), 2), np.bool_), np.ones(len(nodes), np.bool_)
    cells, is_curved = [], []
    for i, j in np.ndindex(across, up):
        ring = [i, i + 1, i + 1, i], [j, j, j + 1, j + 1]
        ends, corners = pixels[:, ring[0], ring[1]], nodes[:, ring[0], ring[1]]
        caps = np.stack([rows[j], columns[i + 1], rows[j + 1] * other_side, columns[i] * other_side], axis=1)
        is_bent = np.zeros(len(nodes), np.bool_)
        for side in np.flatnonzero([j == 0, i == across - 1, j == up - 1, i == 0]):
            edge = _edge(images, ends, corners, int(side))
            caps[:, side], is_bent = edge.cap, is_bent | edge.is_bent
            needs_more_cells[:, side % 2] |= ~edge.fits
            can_have_grid &= edge.is_gentle
        cells.append(np.concatenate([caps, _bounding_caps(corners)[:, None]], axis=1))
        is_curved.append(is_bent)
    fits = can_have_grid & ~needs_more_cells.any(axis=1)
    caps, is_bounded = np.stack(cells, axis=1)[fits].reshape(-1, 5, 4), np.stack(is_curved, axis=1)[fits].ravel()
    polygons = Polygons.of(
        caps[np.arange(5) < 4 + is_bounded[:, None]],
        offsets_from_counts(4 + is_bounded),
        ids=np.repeat(images.numbers[fits], across * up),
        continues_shape=np.arange(len(caps)) % (across * up) > 0,
    )
    return polygons, needs_more_cells, can_have_grid


class _Edge(NamedTuple):
    cap: Floats
    is_bent: Bools
    fits: Bools
    is_gentle: Bools


def _edge(images: ImageSet, ends: Floats, corners: Floats, side: int) -> _Edge:
    """Follow one side of a cell with a great circle if that is near enough, and else with an arc."""
    start, stop = ends[:, side], ends[:, (side + 1) % 4]
    points = images.on_sky(start[:, None] + EDGE_SAMPLES[:, None] * (stop - start)[:, None])
    chord = _circle_through(corners[:, side], corners[:, (side + 1) % 4])
    allowed = TOLERANCE * _pixel_heights(images, start, stop, chord)
    bulge = np.abs(_depths(chord, points)).max(axis=1)
    is_bent = ~(bulge <= allowed)
    arc = arc_caps(*(np.nan_to_num(points[:, k]) for k in FITTED))
    sides, diagonal = (
        _lengths(corners - np.roll(corners, 1, axis=1)),
        _lengths(corners[:, :2] - corners[:, 2:]).max(axis=1),
    )
    # An arc of length l that bulges by s has the radius l^2 / 8s.
    is_flat = sides[:, (side + 1) % 4] ** 2 >= 8.0 * bulge * LEAST_ARC_RADIUS * diagonal
    is_gentle = ~is_bent | (is_flat & (bulge <= MOST_BULGE * sides.min(axis=1)))
    fits = ~is_bent | (np.abs(_depths(arc, points)).max(axis=1) <= allowed)
    return _Edge(np.where(is_bent[:, None], arc, chord), is_bent, fits, is_gentle)


def _pixel_heights(images: ImageSet, start: Floats, stop: Floats, chord: Floats) -> Floats:
    """Return the angle across one pixel, square to an edge: the lesser of those at its two ends."""
    inward = np.sign(images.corners.mean(axis=1) - start) * (start == stop)
    ends = np.stack([start, stop], axis=1)
    step = 1e-3  # of a pixel, so as to stay on the sky in the coarsest image
    points = images.on_sky(np.stack([ends, ends + step * inward[:, None]], axis=1))
    return np.abs(np.einsum("nkj,nj->nk", points[:, 1] - points[:, 0], chord[:, :3])).min(axis=1) / step


def chord_outlines(images: ImageSet, make_error: ImageErrorMaker) -> tuple[Floats, Ints]:
    """Halve the images' edges until great circles follow them. Return the vertices, and how many each image has."""
    count = 4 * FIRST_CHORDS
    owners = np.repeat(np.arange(len(images.numbers)), count)
    # A place round an image runs from 0 to 4, and is a whole number at each corner.
    starts, length = np.tile(np.arange(count) / FIRST_CHORDS, len(images.numbers)), 1.0 / FIRST_CHORDS
    found = []
    for _ in range(MOST_CHORD_HALVINGS):
        some, sides = images.take(owners), starts.astype(np.int64)
        first, last = images.corners[owners, sides], images.corners[owners, (sides + 1) % 4]
        fractions = (starts - sides)[:, None] + length * np.linspace(0.0, 1.0, 9)
        pixels = first[:, None] + fractions[..., None] * (last - first)[:, None]
        points = some.on_sky(pixels)
        if (is_off := ~np.isfinite(points).all(axis=(1, 2))).any():
            raise make_error(
                some.numbers[is_off.argmax()], "a part of this image's edge lies off the sky of its projection"
            )
        chords = _circle_through(points[:, 0], points[:, -1])
        allowed = TOLERANCE * _pixel_heights(some, pixels[:, 0], pixels[:, -1], chords)
        reach = _lengths(points - points[:, :1]).max(axis=1)
        is_point = reach < 1e-14  # as is the edge of a cylindrical projection at a pole
        fits = is_point | ((np.abs(_depths(chords, points)).max(axis=1) <= allowed) & (reach < LONGEST_CHORD_RAD))
        kept = fits & ~is_point
        found.append((owners[kept], starts[kept], points[kept, 0]))
        length *= 0.5
        owners, starts = np.tile(owners[~fits], 2), np.append(starts[~fits], starts[~fits] + length)
        if not len(owners):
            owners, starts, vertices = map(np.concatenate, zip(*found, strict=True))
            return vertices[np.lexsort([starts, owners])], np.bincount(owners, minlength=len(images.numbers))
        if np.bincount(owners).max() > 2 ** (MOST_CHORD_HALVINGS - 2):
            break
    cause = "this image's edge is too distorted to follow; check its WCS and the `projection`"
    raise make_error(images.numbers[np.bincount(owners).argmax()], cause)


def _of_caps(caps: Floats, images: Ints) -> Polygons:
    return Polygons.of(caps, caps.shape[1] * np.arange(len(caps) + 1), ids=images)


def _circle_through(starts: Floats, stops: Floats) -> Floats:
    """Return the half of the sky on the left of each great circle."""
    starts = np.nan_to_num(starts)
    return arc_caps(starts, starts, np.nan_to_num(stops))


def _great_circles(corners: Floats) -> Floats:
    return _circle_through(corners.reshape(-1, 3), np.roll(corners, -1, axis=1).reshape(-1, 3)).reshape(-1, 4, 4)


def _bounding_caps(corners: Floats) -> Floats:
    centres = corners.sum(axis=1)
    centres /= _lengths(centres)[:, None]
    return np.column_stack([centres, FIFTH_CAP_MARGIN * 0.5 * _lengths(corners - centres[:, None]).max(axis=1) ** 2])


def _depths(caps: Floats, points: Floats) -> Floats:
    """Return the small angles by which rows of points lie off each cap's circle."""
    cm = np.abs(caps[:, 3:])
    offsets = points - caps[:, None, :3]
    return (cm - 0.5 * np.einsum("nkj,nkj->nk", offsets, offsets)) / np.sqrt(cm * (2.0 - cm))


def _corner_sines(corners: Floats) -> Floats:
    """Return the sine of the turn at each corner, which is positive to the left."""
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    return np.einsum("nkj,nkj->nk", np.cross(ahead, behind), corners) / (_lengths(ahead) * _lengths(behind))


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...j,...j->...", vectors, vectors))
