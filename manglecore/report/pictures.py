"""All that the report shows of the mask itself: its picture, close-ups, and charts of its layers and weights."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.units import SQUARE_DEGREES_PER_SR
from manglecore.report import charts, views
from manglecore.report.mask_to_draw import MaskToDraw
from manglecore.report.page import WEIGHT_STAGE, embedded, spelt_angle
from manglecore.report.plot import Painter
from manglecore.report.style import house_style, saved

# Close-ups are a round number of degrees, arcminutes or arcseconds wide, each a few times less than the one before.
CLOSE_UP_ARCSECONDS = (8 * 3600, 2 * 3600, 20 * 60, 4 * 60, 60, 10, 2)
CLOSE_UPS, CLOSE_UP_INCHES = 3, 3.0


def draw_pictures(
    mask: MaskToDraw, name: str, frame: str, layers: Sequence[Mapping[str, Any]] = ()
) -> tuple[bytes, dict[str, Any]]:
    """Return the content of mask.png, and the other figures as text for `write_page`. `layers` are the summary's."""
    painter, areas = Painter(mask, frame), mask.areas * SQUARE_DEGREES_PER_SR
    names, after = [layer["name"] for layer in layers], [layer["area_sr"] * SQUARE_DEGREES_PER_SR for layer in layers]
    if layers and not math.isclose(after[-1], areas.sum()):
        names, after = [*names, WEIGHT_STAGE], [*after, areas.sum()]
    with house_style():
        return saved(painter.figure(views.panels(mask.points), name), "png"), {
            "close_ups": _close_ups(painter),
            "layer_chart": layers and charts.layer_chart(names, np.array(after)),
            "weights": _weight_statistics(mask.weights, mask.areas),
            "weight_chart": len(painter.levels) > 1 and charts.weight_chart(painter.scale, mask.weights, areas),
        }


def _close_ups(painter: Painter) -> list[tuple[str, str]]:
    """Return pictures and their widths in words, from one that is smaller than the footprint downward."""
    sizes = [math.radians(size / 3600) for size in CLOSE_UP_ARCSECONDS]
    sizes = [size for size in sizes if size < 0.6 * math.sqrt(painter.mask.areas.sum())][:CLOSE_UPS]
    return [
        (embedded(saved(painter.figure([view], largest=(CLOSE_UP_INCHES,) * 2, bar=False), "png")), spelt_angle(size))
        for view, size in zip(painter.mask.close_ups(sizes), sizes, strict=False)
    ]


def _weight_statistics(weights: Floats, areas: Floats) -> dict[str, float]:
    """Return the least, median, mean and greatest weight, given sorted weights and the area of each."""
    if not areas.sum() > 0.0:
        return {}
    return {
        "least": float(weights[0]),
        "median by area": float(weights[np.searchsorted(np.cumsum(areas), areas.sum() / 2)]),
        "mean by area": float(np.average(weights, weights=areas)),
        "greatest": float(weights[-1]),
    }
