"""Cut polygons along the borders of mangle's pixels, which older tools need for fast look-ups."""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.mangle.pixel_schemes import (
    basis,
    boxes,
    check_resolution,
    children,
    first_pixels,
    pixel_polygons,
)
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.resolve.algebra import intersect_rows
from manglecore.resolve.overlaps import is_sliver

MAX_MANGLE_PIXELS = 2**26  # covered by one mask: as many polygons would fill a file of 20 GB

_CHUNK = 2**13
_MARGIN = 1e-7  # rad; covers the rounding of an arcsine near its ends, which is 1.5e-8


def pixelized(polygons: Polygons, resolution: int, scheme: str, most: int = 0) -> Polygons:
    """Return the pieces of polygons within each pixel, in order of pixel and then of polygon, without empty ones.

    A pixel below the whole sky that holds at most `most` pieces is not divided further.
    """
    check_resolution(resolution, scheme)
    _check_size(polygons, resolution, scheme, most)
    balls = bounding_balls(polygons)
    present = balls[:, 3] >= 0.0
    pieces, balls = (
        polygons.replace(ids=np.arange(len(polygons)), pixels=0, continues_shape=False).take(present),
        balls[present],
    )
    finished = []
    for level in range(resolution):
        if most and level:
            _, pixel_of, counts = np.unique(pieces.pixels, return_inverse=True, return_counts=True)
            crowded = counts[pixel_of] > most
            finished.append(pieces.take(~crowded))
            pieces, balls = pieces.take(crowded), balls[crowded]
        if not len(pieces):
            break
        parts = [_divided(pieces.take(cut), balls[cut], level, scheme) for cut in chunks(len(pieces), _CHUNK)]
        pieces, balls = Polygons.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    pieces = Polygons.concatenate([*finished, pieces])
    pieces = pieces.take(np.lexsort((pieces.ids, pieces.pixels)))
    return pieces.replace(ids=polygons.ids[pieces.ids])


def pixel_map(polygons: Polygons, resolution: int, scheme: str) -> Polygons:
    """Return each pixel with the mean weight of disjoint polygons over it, unless that is 0."""
    pieces = pixelized(polygons.take(polygons.weights != 0.0), resolution, scheme)
    numbers, pixel_of = np.unique(pieces.pixels, return_inverse=True)
    pixels = pixel_polygons(numbers.astype(np.int64), scheme)
    means = np.bincount(pixel_of, pieces.weights * areas(pieces), len(numbers)) / _pixel_area(resolution, scheme)
    return pixels.replace(weights=means).take(means != 0.0)


def _pixel_area(resolution: int, scheme: str) -> float:
    first = first_pixels(scheme)
    return 4.0 * math.pi / float(first[resolution + 1] - first[resolution])


def _check_size(polygons: Polygons, resolution: int, scheme: str, most: int) -> None:
    size = _pixel_area(resolution, scheme)
    if (
        not most
        and size * MAX_MANGLE_PIXELS < 4.0 * math.pi
        and (count := areas(polygons).sum() / size) > MAX_MANGLE_PIXELS
    ):
        raise MangleError(
            f"pixelization {resolution}{scheme} would give about {count:.2g} polygons, and the limit is "
            f"{MAX_MANGLE_PIXELS:,}; choose a lower resolution"
        )


def _divided(pieces: Polygons, balls: Floats, level: int, scheme: str) -> tuple[Polygons, Floats]:
    """Take pieces one resolution down. Only those whose ball reaches several children are cut."""
    candidates = children(pieces.pixels.astype(np.int64), level, scheme)
    reached = _reaches(balls, candidates, scheme)
    single = reached.sum(axis=1) == 1
    whole = pieces.take(single).replace(pixels=candidates[single][reached[single]])
    rows, places = np.nonzero(reached & ~single[:, None])
    numbers = candidates[rows, places]
    cut = intersect_rows(pieces, rows, pixel_polygons(numbers, scheme), np.arange(len(rows))).replace(pixels=numbers)
    cut = cut.take(~is_sliver(cut))
    return Polygons.concatenate([whole, cut]), np.concatenate([balls[single], bounding_balls(cut)])


def _reaches(balls: Floats, pixels: Ints, scheme: str) -> Bools:
    """Say whether each ball may reach each pixel in its row of `pixels`."""
    az, el = (angle[:, None] for angle in angles(balls[:, :3] @ basis(scheme).T))
    radius = 2.0 * np.arcsin(np.minimum(0.5 * balls[:, 3:], 1.0)) + _MARGIN
    over_pole = np.abs(el) + radius >= 0.5 * math.pi
    spread = np.where(over_pole, math.pi, np.arcsin(np.clip(np.sin(radius) / np.cos(el), 0.0, 1.0)) + _MARGIN)
    box = boxes(pixels, scheme)
    top, bottom = (np.arcsin(1.0 - 2.0 * row / box.rows) for row in (box.row, box.row + box.height))
    half_width = math.pi * box.width / box.columns
    apart = np.abs((az - math.tau * box.column / box.columns - half_width + math.pi) % math.tau - math.pi)
    return (el - radius <= top) & (el + radius >= bottom) & (apart <= half_width + spread)
