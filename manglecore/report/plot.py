"""Pictures of a mask: colour gives the weight, and its strength the share of a pixel that is covered."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike, replacing
from manglecore.coordinates.frames import positions
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.report import views
from manglecore.report.graticule import draw_graticule
from manglecore.report.mask_to_draw import MaskToDraw
from manglecore.report.raster import FIELD, View
from manglecore.report.style import AS_TYPED, house_style, saved
from manglecore.report.views import EMPTY_PIXEL
from manglecore.resolve.layers import Layers

# Viridis, short of the pale yellow in which white holes would be lost.
COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0.0, 0.92, 256)))
ONE_WEIGHT_SHADE = 0.35  # where along the colours a mask of a single weight lies
MAX_LEVELS = 24  # whole-number weights get a colour bar of blocks, up to this many
CATALOGUE_COLOUR = "#e4372b"
PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
DPI = 150
LARGEST_MAP = (9.0, 6.0)  # inches
DEFAULT_SIZE = 5.0  # degrees, when only a centre is given
SMALLEST_SIZE = 1e-11  # radians: a screen pixel is then as small as the rounding of a position
OVERLAPPING = 1.1  # a pixel covered more than this shows an overlap; rounding and drawing arcs as lines give less
FAINT = 0.2  # if no pixel is covered this much, the shading is strengthened


class Painter:
    """Draws views of one mask, all in the same colours."""

    def __init__(
        self, mask: MaskToDraw | Polygons, frame: str | None, threads: int = 1, weights: Sequence[float] = ()
    ) -> None:
        """Draw a finished mask, or polygons that may overlap. The colours span their weights, and `weights` too."""
        self.frame, self.threads = frame, threads
        self.unresolved = mask if isinstance(mask, Polygons) else None
        if isinstance(mask, MaskToDraw):
            self.mask = mask
        elif mask.weights.all():
            self.mask = MaskToDraw.of(mask, threads=threads)
        else:
            self._resolve(mask)
        levels = np.union1d(self.mask.weights, weights)
        self.levels = levels if len(levels) else np.ones(1)
        low, high = float(self.levels[0]), float(self.levels[-1])
        if high - low <= 1e-12 * abs(high):
            self.levels, span = self.levels[:1], abs(high) or 1.0
            low, high = low - ONE_WEIGHT_SHADE * span, low + (1.0 - ONE_WEIGHT_SHADE) * span
        self.scale = ScalarMappable(Normalize(low, high), COLOURS)

    def _resolve(self, polygons: Polygons) -> None:
        """Let later polygons win where they overlap, and those of weight 0 drill holes, as they do in a look-up."""
        from manglecore.resolve.algebra import resolve  # finished masks never need it

        resolved = resolve(Layers.of([(polygons, "override")]), threads=self.threads)
        self.mask, self.unresolved = MaskToDraw.of(resolved, threads=self.threads), None

    def paint(self, ax: Axes, view: View, inches: float, catalogue: Floats | None = None, dpi: float = DPI) -> None:
        """Draw one view, `inches` wide. If polygons turn out to overlap there, they are first resolved."""
        cover, weight = self.mask.cover(view, round(inches * dpi))
        if cover.max() > OVERLAPPING and self.unresolved is not None:
            self._resolve(self.unresolved)
            return self.paint(ax, view, inches, catalogue, dpi)
        image = self.scale.to_rgba(weight / np.maximum(cover, EMPTY_PIXEL), bytes=True)
        fullest = cover.max()
        if EMPTY_PIXEL < fullest < FAINT:
            cover = cover / fullest
            ax.set_title(f"shading strengthened {1 / fullest:,.0f} times", loc="right", size="small", color="0.4")
        image[..., 3] = np.rint(255.0 * np.clip(cover, 0.0, 1.0))
        ax.imshow(image, origin="lower", extent=(*view.x, *view.y), interpolation_stage="rgba")
        if catalogue is not None:
            x, y = view.project(catalogue).T
            shown = (view.x[0] <= x) & (x <= view.x[1]) & (view.y[0] <= y) & (y <= view.y[1])
            if view.kind == FIELD:
                shown &= catalogue @ view.axes[0] > -0.99  # the antipode has no one place
            size = float(np.clip(150.0 / math.sqrt(shown.sum() + 1), 0.5, 4.0))
            ax.plot(
                x[shown], y[shown], "o", color=CATALOGUE_COLOUR, markersize=size, markeredgewidth=0, rasterized=True
            )
        draw_graticule(ax, view, self.frame, inches)

    def add_colour_bar(self, ax: Axes, bounds: tuple[float, float, float, float]) -> None:
        """Add the bar within `bounds`, which are in units of the size of `ax`."""
        low, high = self.levels[0], self.levels[-1]
        blocks: dict[str, Any] = {}
        if low == high:
            blocks = {"boundaries": [low - abs(low), low + abs(low)], "values": [low], "ticks": [low], "format": "%g"}
        elif high - low < MAX_LEVELS and (self.levels == self.levels.round()).all():
            steps = np.arange(low, high + 1)
            ticks = steps[:: 1 + len(steps) // 13]
            blocks = {"boundaries": np.append(steps, high + 1) - 0.5, "values": steps, "ticks": ticks, "format": "%g"}
        bar = ax.figure.colorbar(self.scale, cax=ax.inset_axes(bounds), label="weight", **blocks)
        bar.minorticks_off()

    def figure(
        self,
        shown: list[View],
        title: str | None = None,
        catalogue: Floats | None = None,
        largest: tuple[float, float] = LARGEST_MAP,
        bar: bool = True,
    ) -> Figure:
        """Draw views one above another if they are wide, or else side by side. Save it with `saved`."""
        shapes = np.array([view.height / view.width for view in shown])
        gap = 0.85  # inches, for the labels between two maps
        if len(shown) == 1 or shapes.mean() < 0.5:
            widths = np.full(len(shown), min(largest[0], largest[1] / shapes.sum()))
            heights = widths * shapes
            lefts, bottoms = np.zeros(len(shown)), np.cumsum((heights + gap * 0.7)[::-1])[::-1] - heights - gap * 0.7
        else:
            heights = np.full(
                len(shown), min(largest[1], (largest[0] + gap - gap * len(shown) / 2) / (1 / shapes).sum())
            )
            widths = heights / shapes
            lefts, bottoms = np.cumsum(widths + gap) - widths - gap, np.zeros(len(shown))
        width, height = (lefts + widths).max(), (bottoms + heights).max()
        figure = Figure(figsize=(width, height), dpi=DPI)
        for view, box in zip(shown, np.transpose([lefts, bottoms, widths, heights]), strict=True):
            self.paint(figure.add_axes(tuple(box / (width, height, width, height))), view, box[2], catalogue)
        whole = figure.add_axes((0.0, 0.0, 1.0, 1.0))
        whole.set_axis_off()
        length = min(height, 3.5 if len(self.levels) > 1 else 0.6) / height
        if bar and len(self.mask.weights):
            self.add_colour_bar(whole, (1.0 + 0.2 / width, (1.0 - length) / 2, 0.14 / width, length))
        if title:
            labelled_on_top = any(ax.child_axes for ax in figure.axes[: len(shown)])
            whole.set_title(title, loc="left", pad=24 if labelled_on_top else 8, size="x-large", **AS_TYPED)
        return figure


def plot(
    polygons: Polygons,
    *,
    frame: str | None,
    ax: Axes | None = None,
    center: Any = None,
    size: Any = None,
    catalogue: Any = None,
    title: str | None = None,
    weights: Sequence[float] = (),
) -> Axes:
    """Draw a mask on `ax`, or on a new pyplot figure, and return the axes.

    `center` and `catalogue` are pairs (longitude, latitude) or SkyCoords; `size` is a width or (width, height). Plain
    numbers are degrees.
    """
    points = _directions(catalogue, frame, "catalogue")
    painter = Painter(polygons, frame, weights=weights)
    view = _zoom(center, size, frame, painter.mask.points) or views.overview(painter.mask.points)
    shape = view.height / view.width
    if ax is None:
        import matplotlib.pyplot as plt

        width = min(LARGEST_MAP[0], 5.0 / shape)
        ax = plt.figure(figsize=(width + 2.0, width * shape + 1.3), layout="compressed").add_subplot()
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    inches = min(box.width, box.height / shape) / ax.figure.dpi
    painter.paint(ax, view, inches, points, dpi=2 * DPI)
    painter.add_colour_bar(ax, (1.0 + 0.15 / inches, 0.0, 0.14 / inches, 1.0))
    if title:
        ax.set_title(title, **AS_TYPED)
    return ax


def write_picture(
    path: PathLike,
    polygons: Polygons,
    *,
    frame: str | None,
    title: str | None = None,
    center: Any = None,
    size: Any = None,
    catalogue: Any = None,
    threads: int = 1,
    weights: Sequence[float] = (),
) -> None:
    """Write a picture in the format that the name ends in. Distant patches of the footprint get a panel each."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in PICTURE_FORMATS:
        raise MangleError(f"{path}: the name of a picture must end in one of .{', .'.join(PICTURE_FORMATS)}")
    points = _directions(catalogue, frame, "catalogue")
    painter = Painter(polygons, frame, threads, weights)
    zoom = _zoom(center, size, frame, painter.mask.points)
    with house_style():
        shown = [zoom] if zoom else views.panels(painter.mask.points)
        content = saved(painter.figure(shown, title, points), kind)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def disc_shown(center: Any, size: Any, frame: str | None) -> tuple[Floats, float] | None:
    """Return the axis, as a row, and the radius of a disc that holds a close-up. None if all the mask is needed."""
    view = None if center is None else _zoom(center, size, frame, np.empty((0, 3)))
    if view is None or view.kind != FIELD:
        return None
    axis, radius, _ = view.windows()[0]
    return axis[None], radius


def _zoom(center: Any, size: Any, frame: str | None, footprint: Floats) -> View | None:
    if center is None and size is None:
        return None
    sizes = np.radians(_in_degrees(DEFAULT_SIZE if size is None else size, "size")).ravel()
    if len(sizes) not in (1, 2) or not (sizes >= SMALLEST_SIZE).all() or sizes.max() > 100 * sizes.min():
        raise MangleError(f"size must be a positive angle, or a width and a height within a factor of 100; got {size}")
    centres = _directions(center, frame, "center")
    if centres is None:
        whole = views.overview(footprint)
        centres = unit_vectors([whole.longitude], whole.latitude)
    if len(centres) != 1:
        raise MangleError(f"center must be one position, but has {len(centres)}")
    return views.zoomed(centres[0], sizes[0], sizes[-1])


def _in_degrees(values: Any, what: str) -> Floats:
    try:
        if isinstance(values, tuple | list) and any(hasattr(value, "unit") for value in values[:2]):
            return np.array([_in_degrees(value, what) for value in values])
        unit = getattr(values, "unit", None)
        return np.asarray(values, dtype=float) * (1.0 if unit is None else unit.to("deg"))
    except (TypeError, ValueError) as error:
        raise MangleError(f"{what} must be in degrees or have an angular unit: {error}") from None


def _directions(given: Any, frame: str | None, what: str) -> Floats | None:
    if given is None:
        return None
    degrees = np.array(positions(given, frame or "icrs")) if hasattr(given, "frame") else _in_degrees(given, what)
    if degrees.shape[:1] != (2,):
        raise MangleError(f"{what} must be a pair (longitude, latitude) or a SkyCoord")
    if not np.isfinite(degrees).all() or (np.abs(degrees[1]) > 90.0).any():
        raise MangleError(f"{what} must have finite longitudes, and latitudes from -90 to 90 degrees")
    return unit_vectors(*np.radians(degrees)).reshape(-1, 3)
