"""The page's charts of layers, weights, the spectrum and RR, as SVG whose labels are text.

The jobs that compute the spectrum and RR draw them too, so that a build's last job need not load matplotlib.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from manglecore._runtime.arrays import Floats
from manglecore.report.style import AS_TYPED, house_style, saved

ADDS, REMOVES = "#2f6f9f", "#c8553d"
WIDTH, HEIGHT = 3.9, 2.3  # inches: the labels can still be read when a chart is as narrow as a phone
BINS = 40
LONGEST_NAME = 32  # characters; the table beside the chart has each name in full
AREA_LABEL = "square degrees"
MOST_MARKERS = 64  # a curve of more points is only a line
LEAST_POWER = 1e-20  # of the greatest. Terms that vanish by symmetry come out as rounding, and would fill the axis


def layer_chart(names: Sequence[str], areas: Floats) -> str:
    """Show how each layer takes the area from what it was to `areas`, in square degrees."""
    ax = _axes(height=0.3 * len(names) + 0.2, width=WIDTH - 0.6)
    before, rows = np.append(0.0, areas[:-1]), np.arange(len(names))
    colours = np.where(areas >= before, ADDS, REMOVES).tolist()
    ax.use_sticky_edges = False
    ax.barh(rows, areas - before, left=before, height=0.6, color=colours, edgecolor=colours, linewidth=0.8)
    ax.vlines(areas[:-1], rows[:-1] + 0.3, rows[1:] - 0.3, color="0.5", linewidth=0.6)
    labels = [name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…" for name in names]
    ax.set_yticks(rows, labels, **AS_TYPED)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set(xlabel=AREA_LABEL, xlim=(0.0, None), ylim=(len(names) - 0.4, -0.6))
    return _svg(ax)


def weight_chart(colours: ScalarMappable, weights: Floats, areas: Floats) -> str:
    """Show the area, in square degrees, at each of some rising weights, in the colours of the maps."""
    ax = _axes()
    if weights[-1] - weights[0] < BINS and (weights == weights.round()).all():
        edges = np.arange(weights[0] - 0.5, weights[-1] + 1.0)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        edges = np.linspace(weights.min(), weights.max(), BINS + 1)
    totals, middles = np.histogram(weights, edges, weights=areas)[0], (edges[:-1] + edges[1:]) / 2
    ax.bar(middles, totals, width=0.85 * np.diff(edges), color=colours.to_rgba(middles))
    ax.set(xlabel="weight", ylabel=AREA_LABEL)
    return _svg(ax)


def spectrum_chart(path: Path) -> str:
    """Show the power in a build's spectrum.ecsv."""
    degrees, power = _columns(path, "l", "C_l")
    shown = (degrees > 0) & (power > LEAST_POWER * power.max(initial=0.0))
    return _curve(degrees[shown], power[shown], "multipole l", "power", may_be_log_y=True)


def rr_chart(path: Path) -> str:
    """Show RR from a build's rr.ecsv."""
    theta, rr = _columns(path, "theta", "rr")
    return _curve(theta, rr, "separation (degrees)", "RR", may_be_log_y=False)


def _columns(path: Path, *wanted: str) -> list[Floats]:
    """Read columns of one of our own ECSV tables of numbers, without the time that astropy takes to load."""
    names, *rows = (line.split() for line in path.read_text("utf-8").splitlines() if not line.startswith("#"))
    return [np.array([row[names.index(name)] for row in rows], float) for name in wanted]


def _curve(x: Floats, y: Floats, x_label: str, y_label: str, *, may_be_log_y: bool) -> str:
    if not len(x):
        return ""
    with house_style():
        ax = _axes()
        ax.plot(x, y, color=ADDS, linewidth=1.0, marker="." if len(x) <= MOST_MARKERS else "")
        ax.set(xlabel=x_label, ylabel=y_label)
        if _spans_a_decade(x):
            ax.set_xscale("log")
            _label_log_axis(ax.xaxis, x)
        if may_be_log_y and _spans_a_decade(y):
            ax.set_yscale("log")
            _label_log_axis(ax.yaxis, y)
        return _svg(ax)


def _spans_a_decade(values: Floats) -> bool:
    return bool(0.0 < 10.0 * values.min() <= values.max())


def _label_log_axis(axis: Axis, values: Floats) -> None:
    if values.max() < 100.0 * values.min():  # the axis may hold only one power of ten
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")  # the default labels need mathtext, which is slow to start
    axis.set_minor_locator(NullLocator())


def _axes(height: float = HEIGHT, width: float = WIDTH) -> Axes:
    ax = Figure(figsize=(width, height)).add_axes((0.0, 0.0, 1.0, 1.0))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _svg(ax: Axes) -> str:
    """Return the element alone. In a page it needs no prologue or namespaces, and its groups need no names."""
    text = saved(cast(Figure, ax.figure), "svg").decode()
    text = re.sub(r' xmlns(:xlink)?="[^"]*"', "", text[text.index("<svg") :], count=2)
    return re.sub(r'<g id="[^"]*"', "<g", text)
