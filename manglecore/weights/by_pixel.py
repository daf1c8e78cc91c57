"""Weights from a HEALPix map: each piece takes the value of the pixel at its interior point."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.config.weight import WeightMap
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.healpix.pixels import HealpixMap, is_power_of_two
from manglecore.formats.healpix.ranges import ranges_by_halving
from manglecore.formats.healpix.read import load_map
from manglecore.formats.tables.open import in_frame
from manglecore.resolve.weigh import WeightFunction
from manglecore.weights.look_up import at_positions, depth_in_cell

# A cell's border is followed in ever finer pixels until it has this many. Pixels beside the cell are kept with it.
_BORDER_PIXELS = 4096


@dataclass(frozen=True)
class WeightsByPixel:
    """The NESTED pixels from `starts[k]` up to `stops[k]` have the weight `values[k]`. The runs ascend."""

    nside: int
    starts: Ints
    stops: Ints
    values: Floats
    missing: float  # the weight of other pixels; NaN if that is an error
    map_frame: str
    mask_frame: str

    @property
    def pixel_area(self) -> float:
        return math.pi / (3 * self.nside**2)

    def within(self, cell: int) -> "WeightsByPixel":
        if not is_power_of_two(self.nside):  # such pixels do not nest
            return self
        starts, stops = self._pixels_near(cell)
        first, last = np.searchsorted(self.stops, starts, side="right"), np.searchsorted(self.starts, stops)
        runs = np.unique(np.concatenate([np.arange(0), *map(np.arange, first, last)]))
        return replace(self, starts=self.starts[runs], stops=self.stops[runs], values=self.values[runs])

    def function(self) -> WeightFunction:
        return at_positions(self.values_at, "the map has no value", "healpix")

    def values_at(self, points: Floats) -> Floats:
        """Look up unit vectors in the mask's frame. One with a NaN has the value NaN."""
        healpix = HealpixMap(self.nside, self.starts, self.stops, self.values)
        values, is_given = np.full(len(points), np.nan), ~np.isnan(points).any(axis=1)
        if is_given.any():
            values[is_given] = healpix.values_at(
                in_frame(points[is_given], self.mask_frame, self.map_frame), self.missing
            )
        return values

    def _pixels_near(self, cell: int) -> tuple[Ints, Ints]:
        """Return the starts and stops of runs of the map's pixels that together cover a cell."""

        def judge(centres: Floats, radius: float) -> tuple[Bools, Bools]:
            depths = depth_in_cell(in_frame(centres, self.map_frame, self.mask_frame), cell)
            on_border = np.abs(depths) <= radius
            is_divided = on_border & (on_border.sum() < _BORDER_PIXELS)
            return (depths >= -radius) & ~is_divided, is_divided

        return ranges_by_halving(self.nside, judge)


def read_weights_by_pixel(settings: WeightMap, file: PathLike, mask_frame: str) -> WeightsByPixel:
    healpix = load_map(file, settings.column)
    stated_frame, usual_missing = healpix.frame, 0.0 if healpix.is_coverage else np.nan
    if not len(healpix.starts):
        raise InputError(file, None, "the map has no pixel with a value")
    if settings.frame and stated_frame and settings.frame != stated_frame:
        cause = f"{file} says that its frame is {stated_frame}; it is read as {settings.frame}, as the config says"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return WeightsByPixel(
        healpix.nside,
        starts=healpix.starts,
        stops=healpix.stops,
        values=healpix.values,
        missing=usual_missing if settings.missing is None else settings.missing,
        map_frame=settings.frame or stated_frame or mask_frame,
        mask_frame=mask_frame,
    )
