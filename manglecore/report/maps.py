"""Pictures of maps.fits: colour gives a value, and its strength the share of the sky there that has one."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore._runtime.threads import chunks
from manglecore.formats.healpix.write import UNSEEN
from manglecore.report import views
from manglecore.report.graticule import draw_graticule
from manglecore.report.page import embedded
from manglecore.report.plot import COLOURS, DPI
from manglecore.report.raster import View
from manglecore.report.style import AS_TYPED, house_style, saved

_LARGEST = (4.6, 3.8)  # inches; but a long strip may be twice as wide
_ROWS_PER_CHUNK = 1 << 18
_MOST_PIXELS = 1 << 19  # a larger map is averaged in larger pixels, which are still about as fine as the screen's
_FRAMING_POINTS = 1 << 14
_POINT_SPACING = 0.6  # screen pixels between the points that stand for a HEALPix pixel, so that none is left blank
_CLIPPED = 0.005  # the share of the area at each end of the values that the colour bar leaves to its arrows


class _Averaged(NamedTuple):
    """A map's columns in nested pixels: the area in each that has a value, in pixels, and the integral of the value."""

    nside: int
    pixels: Ints
    areas: Floats  # a column for each value
    integrals: Floats

    def coarser(self, levels: int) -> "_Averaged":
        """Add up the rows in pixels that are 2^levels times as wide."""
        parents = self.pixels >> 2 * levels
        starts = np.flatnonzero(np.diff(parents, prepend=-1))
        sums = (np.add.reduceat(column, starts) / 4**levels for column in (self.areas, self.integrals))
        return _Averaged(self.nside >> levels, parents[starts], *sums)

    def points(self, levels: int) -> Iterator[tuple[Floats, Ints]]:
        """Yield the centres of the pixels that are 2^levels times as narrow, and the row that each is part of."""
        base = Healpix_Base(self.nside << levels, "NEST")
        for part in chunks(len(self.pixels) << 2 * levels, _ROWS_PER_CHUNK):
            rows, children = np.divmod(np.arange(part.start, part.stop), 4**levels)
            yield base.pix2vec((self.pixels[rows] << 2 * levels) + children), rows


def draw_maps(path: PathLike) -> list[tuple[str, str]]:
    """Return the name of each value in maps.fits, and its picture as a page embeds it."""
    names, frame, averaged = _read(path)
    if not len(averaged.pixels):
        return []
    levels = max(math.ceil(math.log(_FRAMING_POINTS / len(averaged.pixels), 4)), 0)
    view = views.overview(np.concatenate([points for points, _ in averaged.points(levels)]))
    shape = view.height / view.width
    inches = min(_LARGEST[0] * (2.0 if shape < 0.25 else 1.0), _LARGEST[1] / shape)
    covers, integrals = _on_screen(averaged, view, round(inches * DPI))
    with house_style():
        figures = (_figure(name, view, frame, inches, covers[k], integrals[k]) for k, name in enumerate(names))
        return [(name, embedded(saved(figure, "png"))) for name, figure in zip(names, figures, strict=True)]


def _read(path: PathLike) -> tuple[list[str], str, _Averaged]:
    """Read maps.fits a chunk at a time. Return the names of its values, its frame, and a map that is small enough."""
    from astropy.io import fits

    with fits.open(path) as file:
        header, start = file[1].header, file[1].fileinfo()["datLoc"]
    names = [header[f"TTYPE{k}"] for k in range(3, header["TFIELDS"] + 1)]
    row_type = np.dtype([("pixel", ">i8"), ("fraction", ">f8"), ("values", ">f8", (len(names),))])
    nside = header["NSIDE"]
    found = [_Averaged(nside, np.empty(0, np.int64), *np.empty((2, 0, len(names))))]
    for part in chunks(header["NAXIS2"], _ROWS_PER_CHUNK):
        rows = np.fromfile(path, row_type, part.stop - part.start, offset=start + part.start * row_type.itemsize)
        areas = rows["fraction"][:, None] * (rows["values"] != UNSEEN)
        chunk = _Averaged(nside, rows["pixel"].astype(np.int64), areas, areas * rows["values"])
        found.append(chunk.coarser((nside // found[0].nside).bit_length() - 1))
        while sum(len(each.pixels) for each in found) > _MOST_PIXELS:
            found = [_joined(found).coarser(1)]
    return names, header["FRAME"], _joined(found).coarser(0)


def _joined(parts: list[_Averaged]) -> _Averaged:
    """Put the pixels of several parts of one map end to end."""
    return _Averaged(parts[0].nside, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True)))


def _on_screen(averaged: _Averaged, view: View, width: int) -> tuple[Floats, Floats]:
    """Return, for each value and screen pixel, the share that has a value, and that times the mean."""
    height, screen_side = max(round(width * view.height / view.width), 1), view.width / width
    pixel_side = math.sqrt(math.pi / 3.0) / averaged.nside
    levels = min(max(math.ceil(math.log2(pixel_side / (_POINT_SPACING * screen_side))), 0), 12)
    columns = np.hstack([np.ones((len(averaged.pixels), 1)), averaged.areas, averaged.integrals]).T
    sums = np.zeros((len(columns), height * width))
    for points, rows in averaged.points(levels):
        x, y = np.floor((view.project(points) - [view.x[0], view.y[0]]) / [screen_side, view.height / height]).T
        is_shown = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        places, rows = (y * width + x)[is_shown].astype(np.int64), rows[is_shown]
        sums += [np.bincount(places, column[rows], height * width) for column in columns]
    covers, integrals = (sums[1:] / np.maximum(sums[0], 1.0)).reshape(2, -1, height, width)
    return covers, integrals


def _figure(name: str, view: View, frame: str, inches: float, cover: Floats, integral: Floats) -> Figure:
    figure = Figure(figsize=(inches, inches * view.height / view.width), dpi=DPI)
    ax = figure.add_axes((0.0, 0.0, 1.0, 1.0))
    has_value = cover > 0.0
    values = np.divide(integral, cover, out=np.zeros_like(cover), where=has_value)
    if has_value.any():
        scale, ends = _colour_scale(values[has_value], cover[has_value])
        image = scale.to_rgba(values, bytes=True)
        image[..., 3] = np.rint(255.0 * cover / cover.max())  # a mask may fill no pixel of a coarse map
        ax.imshow(image, origin="lower", extent=(*view.x, *view.y), interpolation_stage="rgba")
        bar = figure.colorbar(scale, cax=ax.inset_axes((1.0 + 0.6 / inches, 0.0, 0.14 / inches, 1.0)), **ends)
        bar.set_label(name, **AS_TYPED)
    draw_graticule(ax, view, frame, inches)
    return figure


def _colour_scale(values: Floats, areas: Floats) -> tuple[ScalarMappable, dict[str, Any]]:
    """Return colours that span all but a few outliers, and the options of their bar."""
    low, high = np.quantile(values, [_CLIPPED, 1.0 - _CLIPPED], weights=areas, method="inverted_cdf")
    rounding = 1e-9 * (max(abs(low), abs(high)) or 1.0)
    if high - low <= rounding:
        low, high = values.min(), values.max()
    if high - low <= rounding:
        span = abs(low) or 1.0
        return ScalarMappable(Normalize(low - span, low + span), COLOURS), {"ticks": [low], "format": "%g"}
    ends = ("neither", "max"), ("min", "both")
    extend = ends[int(values.min() < low - rounding)][int(values.max() > high + rounding)]
    return ScalarMappable(Normalize(low, high), COLOURS), {"extend": extend}
