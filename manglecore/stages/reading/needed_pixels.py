"""Find the pixels of a large map that can change the mask, so that only those are read and drawn.

The mask lies within each of some groups of the other layers (see `bounding_groups`). Those are read a second time, and
the pixels that come near every group are kept. That is a few more than are needed, and never fewer.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore._runtime.threads import chunks
from manglecore.config.load import Config
from manglecore.config.sources import bounding_groups, source_names
from manglecore.config.survey import tolerances_of
from manglecore.errors import MangleWarning
from manglecore.formats.healpix.ranges import PixelJudge, Ranges, pixels_in, ranges_by_halving
from manglecore.formats.tables.open import in_frame
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.neighbours import touching_pairs
from manglecore.geometry.caps import SMALL_HOLE_CM
from manglecore.geometry.polygons import Polygons
from manglecore.stages.reading.shapes import Request, grown, read_shapes

_MOST_OF_THE_SKY = 0.5  # if more of it is needed, the whole map is read: that costs little more, and has no false edge
_MARGIN_RAD = math.radians(1 / 3600)  # well over the error of a drawn border, and of a change of frame
_SNAP_MARGINS = 100  # of the widest gap that snapping closes: a corner of one degree moves that far when its edges do
_FEW_PIXELS = 5000  # these are drawn sooner than a further group is read
_POLYGONS_AT_ONCE = 20_000
# Pixels are no longer divided once they make this many pairs with the polygons, and this many more for each polygon.
_MOST_PAIRS, _PAIRS_PER_POLYGON = 4096, 16


def needed_pixels(
    config: Config, layer: int, near: Callable[[], Polygons] | None, stated_frame: str | None, nside: int
) -> list[Ranges] | None:
    """Return the pixels of a layer's map that cover the mask, or None for all. Any more that cover `near()` follow.

    The two parts are drawn apart, so that within the mask a query has the very circles that the build had.
    """
    keys, tolerances = config.layers[layer], tolerances_of(config)
    frames = keys.frame or stated_frame or config.frame, config.frame
    margin = _MARGIN_RAD + abs(keys.grow or 0.0) + (_SNAP_MARGINS * tolerances.widest_gap if tolerances else 0.0)

    def covering(batches: Iterable[Polygons]) -> Ranges:
        portions = (batch.take(rows) for batch in batches for rows in chunks(len(batch), _POLYGONS_AT_ONCE))
        return Ranges.union(ranges_by_halving(nside, _judge(portion, margin, frames)) for portion in portions)

    needed = Ranges(np.array([0]), np.array([12 * nside**2]))
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # each layer warns when it is read itself
        for group in bounding_groups(config, layer):
            needed = Ranges(*needed.overlaps(*covering(_polygons_of(config, group)))[1:])
            if needed.pixel_count <= _FEW_PIXELS:
                break
    if needed.pixel_count > _MOST_OF_THE_SKY * 12 * nside**2:
        return None
    parts = [needed, covering([near()]).without(needed)] if near else [needed]
    return [Ranges.union(parts)] if keys.grow else parts  # `grow` would widen any crack between the two


def _polygons_of(config: Config, layers: Iterable[int]) -> Iterator[Polygons]:
    """Yield polygons that cover all the shapes of some layers."""
    for number in layers:
        layer = config.layers[number]
        for file in source_names(config, layer):
            request = Request(layer, ("layers", number), file, {}, layer.zeros_matter, False, is_rough=True)
            yield from (
                batch.polygons for batch in grown(read_shapes(config, request), layer.grow, weights_matter=False)
            )


def _judge(polygons: Polygons, margin: float, frames: tuple[str, str]) -> PixelJudge:
    """Keep the pixels that are within a polygon, and divide those that come within `margin` of one."""
    balls = bounding_balls(polygons)
    is_used = ~((-SMALL_HOLE_CM < polygons.caps[:, 3]) & (polygons.caps[:, 3] < 0.0))
    caps, offsets = polygons.caps[is_used], np.append(0, np.cumsum(is_used))[polygons.offsets]

    def judge(centres: Floats, radius: float) -> tuple[Bools, Bools]:
        centres, chord = in_frame(centres, *frames), 2.0 * math.sin(min(radius + margin, math.pi) / 2.0)
        pixels, rows = touching_pairs(np.column_stack([centres, np.full(len(centres), chord)]), balls)
        pairs = np.repeat(np.arange(len(rows)), np.diff(offsets)[rows])
        depths = margin + _depths(centres[pixels[pairs]], caps[pixels_in(offsets[rows], offsets[rows + 1])])

        def is_in_some_polygon(is_in_cap: Bools) -> Bools:
            is_in_polygon = np.bincount(pairs[~is_in_cap], minlength=len(rows)) == 0
            return np.bincount(pixels[is_in_polygon], minlength=len(centres)) > 0

        is_near = is_in_some_polygon(depths >= -radius)
        has_enough = len(rows) > _MOST_PAIRS + _PAIRS_PER_POLYGON * len(polygons)
        is_kept = is_near if has_enough else is_in_some_polygon(depths >= radius)
        return is_kept, is_near & ~is_kept

    return judge


def _depths(points: Floats, caps: Floats) -> Floats:
    """Return the angle by which each point lies inside its cap, which is negative if it lies outside."""
    chords = np.sqrt(2.0 * np.abs(caps[:, 3])), np.linalg.norm(points - caps[:, :3], axis=1)
    radii, distances = (2.0 * np.arcsin(np.minimum(chord / 2.0, 1.0)) for chord in chords)
    return np.where(caps[:, 3] < 0.0, distances - radii, radii - distances)
