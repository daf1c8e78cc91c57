"""Meridians, parallels and their labels."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from manglecore._runtime.arrays import Floats
from manglecore.geometry.vectors import angles, unit_vectors
from manglecore.report.raster import FIELD, SKY, View

AXIS_NAMES = {
    "icrs": ("RA (ICRS)", "Dec"),
    "fk5": ("RA (FK5, J2000)", "Dec"),
    "fk4": ("RA (FK4, B1950)", "Dec"),
    "galactic": ("Galactic longitude", "Galactic latitude"),
    "ecliptic": ("Ecliptic longitude", "Ecliptic latitude"),
    "sdss": ("SDSS \N{MINUS SIGN}\N{GREEK SMALL LETTER ETA}", "SDSS \N{GREEK SMALL LETTER LAMDA}"),
}
UNKNOWN_FRAME = ("RA or longitude", "Dec or latitude")
LINE_COLOUR = (0.62, 0.65, 0.68, 0.5)
# Steps between lines, in degrees. Smaller ones are 1, 2 or 5 times a power of ten.
ROUND_STEPS = (10.0, 15.0, 30.0, 60.0, 90.0)
INCHES_PER_LABEL = 0.9
SAMPLES = 361


def draw_graticule(ax: Axes, view: View, frame: str | None, inches: float) -> None:
    """Draw the lines and label the axes, for a view that is about `inches` wide."""
    (west, east), (south, north) = _ranges(view)
    polar = view.kind == FIELD and east - west >= 360.0
    labels = max(inches / INCHES_PER_LABEL, 3.0)
    longitude_step = 30.0 if polar else _step(west, east, labels * (0.7 if view.kind == SKY else 1.0))
    latitude_step = _step(south, north, max(1.5 * labels * view.height / view.width, 3.0) / (2.0 if polar else 1.0))
    longitudes, latitudes = _multiples(west, east, longitude_step), _multiples(south, north, latitude_step)
    latitudes = latitudes[np.abs(latitudes) < 90.0]

    meridians = [_places(view, longitude, np.linspace(south, north, SAMPLES)) for longitude in longitudes]
    parallels = [_places(view, np.linspace(west, east, SAMPLES), latitude) for latitude in latitudes]
    ax.add_collection(LineCollection(meridians + parallels, colors=[LINE_COLOUR], linewidths=0.5), autolim=False)
    meridian_names = [_degrees(round(value, 12) % 360.0, longitude_step) for value in longitudes]
    parallel_names = [_degrees(value, latitude_step, signed=True) for value in latitudes]
    x_name, y_name = AXIS_NAMES.get(frame or "", UNKNOWN_FRAME)

    if view.kind == SKY:
        limbs = [_places(view, limb, np.linspace(-90.0, 90.0, SAMPLES)) for limb in (west, east)]
        ax.add_patch(Polygon(np.vstack([limbs[0], limbs[1][::-1]]), fill=False, linewidth=0.8, clip_on=False))
        ax.spines[:].set_visible(False)
        ax.set_xticks([line[0, 0] for line in meridians], meridian_names)
        ax.set_yticks([])
        ax.yaxis.labelpad = 26
        for line, name in zip(parallels, parallel_names, strict=True):
            ax.annotate(
                name,
                line[-1],
                (-7, np.sign(line[-1, 1].round(9)) * 3),
                textcoords="offset points",
                ha="right",
                va="center",
                annotation_clip=False,
            )
    elif polar:
        ax.set_xticks(*_meeting(meridians, meridian_names, view, 1, view.y[0]))
        ax.set_yticks(*_meeting(meridians, meridian_names, view, 0, view.x[1]))
        ax.secondary_xaxis("top").set_xticks(*_meeting(meridians, meridian_names, view, 1, view.y[1]))
        for line, name in zip(parallels, parallel_names, strict=True):
            shown = line[
                (np.abs(line - np.mean([view.x, view.y], axis=1)) < (0.46 * view.width, 0.46 * view.height)).all(axis=1)
            ]
            if len(shown):
                backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
                x, y = shown[shown.sum(axis=1).argmin()]
                ax.text(x, y, name, ha="center", va="center", size="small", bbox=backing)
        x_name, y_name = f"{x_name} around the frame, {y_name} on the circles", ""
    else:
        ax.set_xticks(*_meeting(meridians, meridian_names, view, 1, view.y[0]))
        ax.set_yticks(*_meeting(parallels, parallel_names, view, 0, view.x[1]))
    ax.set(xlabel=x_name, ylabel=y_name, xlim=view.x[::-1], ylim=view.y)


def _ranges(view: View) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the longitudes and the latitudes that a view spans, in degrees."""
    middle = math.degrees(view.longitude)
    if view.kind == SKY:
        return (middle - 180.0, middle + 180.0), (-90.0, 90.0)
    if view.kind != FIELD:
        west, east = middle + np.degrees(view.x) / math.cos(view.latitude)
        return (west, east), (math.degrees(view.y[0]), math.degrees(view.y[1]))
    grid = np.meshgrid(np.linspace(*view.x, 41), np.linspace(*view.y, 41))
    longitudes, latitudes = np.degrees(angles(view.directions(*grid)))
    for pole, (x, y) in zip((-90.0, 90.0), view.project(np.array([[0.0, 0, -1], [0, 0, 1]])), strict=True):
        facing = pole * view.latitude > 0.0
        if facing and view.x[0] <= x <= view.x[1] and view.y[0] <= y <= view.y[1]:
            return (0.0, 360.0), (min(latitudes.min(), pole), max(latitudes.max(), pole))
    offsets = (longitudes - middle + 180.0) % 360.0 - 180.0
    return (middle + offsets.min(), middle + offsets.max()), (latitudes.min(), latitudes.max())


def _places(view: View, longitudes: Floats | float, latitudes: Floats | float) -> Floats:
    """Project positions that are in degrees."""
    if view.kind != FIELD:  # keep the two sides of the seam apart
        middle = math.degrees(view.longitude)
        longitudes = np.clip(longitudes, middle - 180.0 + 1e-9, middle + 180.0 - 1e-9)
        latitudes = np.clip(latitudes, -90.0 + 1e-6, 90.0 - 1e-6)
    return view.project(unit_vectors(np.radians(longitudes), np.radians(latitudes)))


def _step(low: float, high: float, most: float) -> float:
    """Return the least round step that cuts a range into at most `most` parts, yet has two multiples within it."""
    span = high - low
    decade = 10.0 ** math.floor(math.log10(min(span / most / 3.0, 9.0)))
    steps = [step for step in (decade, 2 * decade, 5 * decade, 10 * decade, 20 * decade, 50 * decade) if step < 9.0]
    steps = [step for step in (*steps, *ROUND_STEPS) if len(_multiples(low, high, step)) >= 2]
    return next((step for step in steps if step * most >= span), steps[-1])


def _multiples(low: float, high: float, step: float) -> Floats:
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1, dtype=float)


def _degrees(value: float, step: float, signed: bool = False) -> str:
    digits = max(0, -math.floor(math.log10(step) + 1e-9))
    return f"{value + 0.0:{'+' if signed and value else ''}.{digits}f}°".replace("-", "\N{MINUS SIGN}")


def _meeting(
    lines: list[Floats], names: list[str], view: View, axis: int, level: float
) -> tuple[list[float], list[str]]:
    """Return where lines meet the side of the frame on which coordinate `axis` equals `level`, and their names."""
    low, high = view.x if axis else view.y
    ticks: dict[float, str] = {}
    reach = 1e-4 * (high - low)  # lines end on the frame, and may fall just short of it
    for line, name in zip(lines, names, strict=True):
        across, along = line[:, axis] - level, line[:, 1 - axis]
        across[np.abs(across) < reach] = 0.0
        for k in np.flatnonzero((across[:-1] * across[1:] <= 0.0) & (across[:-1] != across[1:])):
            place = along[k] + (along[k + 1] - along[k]) * across[k] / (across[k] - across[k + 1])
            if low <= place <= high and all(abs(place - other) > 0.04 * (high - low) for other in ticks):
                ticks[place] = name
    return list(ticks), list(ticks.values())
