"""report.html: one file that shows a finished mask and how it was made, and loads nothing else."""

import base64
import math
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import yaml

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike, replacing
from manglecore.coordinates.units import SQUARE_DEGREES_PER_SR
from manglecore.geometry.polygons import Polygons
from manglecore.report import charts, views
from manglecore.report.plot import Painter, house_style, saved

# Close-ups are a round number of degrees, arcminutes or arcseconds wide, each a few times less than the one before.
CLOSE_UP_ARCSECONDS = (8 * 3600, 2 * 3600, 20 * 60, 4 * 60, 60, 10, 2)
CLOSE_UPS, CLOSE_UP_INCHES = 3, 3.0


def write_page(
    path: PathLike,
    summary: Mapping[str, Any],
    polygons: Polygons,
    areas: Floats,
    *,
    picture: PathLike,
    spectrum: PathLike | None = None,
    rr: PathLike | None = None,
    threads: int = 1,
) -> None:
    """Write the page of a build from its summary, its mask and the products that are named."""
    painter = Painter(polygons, summary["frame"], threads)
    layers = summary.get("layers") or []
    totals = np.array([[layer["area_sr"], layer["weighted_area_sr"]] for layer in layers]).reshape(-1, 2)
    # Two sums over different pieces of one area differ by rounding, which is not a change.
    changes = np.diff(totals, axis=0, prepend=0.0)
    changes[np.abs(changes) < 1e-12 * np.abs(totals)] = 0.0
    with house_style():
        content = {
            "picture": _embedded(Path(picture).read_bytes()),
            "close_ups": _close_ups(painter, summary["area_sr"]),
            "layers": list(zip(layers, changes, strict=True)),
            "layer_chart": layers
            and charts.layer_chart([x["name"] for x in layers], totals[:, 0] * SQUARE_DEGREES_PER_SR),
            "weights": _weight_figures(polygons.weights, areas),
            "weight_chart": len(painter.levels) > 1
            and charts.weight_chart(painter, polygons.weights, areas * SQUARE_DEGREES_PER_SR),
            "spectrum_chart": spectrum and charts.spectrum_chart(_table(spectrum)),
            "rr_chart": rr and charts.rr_chart(_table(rr)),
            "settings": summary.get("settings") and _as_yaml(summary["settings"]),
        }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(square_degrees=_square_degrees, angle=_angle, counted="{:,}".format)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    with replacing(path) as scratch:
        scratch.write_bytes(template.render(summary=summary, **content).encode(errors="replace"))


def _close_ups(painter: Painter, area: float) -> list[tuple[str, str]]:
    """Return pictures and their widths in words, from one that is smaller than the footprint downward."""
    sizes = [math.radians(size / 3600) for size in CLOSE_UP_ARCSECONDS]
    sizes = [size for size in sizes if size < 0.6 * math.sqrt(area)][:CLOSE_UPS]
    return [
        (_embedded(saved(painter.figure([view], largest=(CLOSE_UP_INCHES,) * 2, bar=False), "png")), _angle(size))
        for view, size in zip(views.close_ups(painter.polygons, painter.balls, sizes), sizes, strict=False)
    ]


def _weight_figures(weights: Floats, areas: Floats) -> dict[str, float]:
    if not areas.sum() > 0.0:
        return {}
    order = np.argsort(weights, kind="stable")
    median = weights[order[np.searchsorted(np.cumsum(areas[order]), areas.sum() / 2)]]
    return {
        "least": weights.min(),
        "median by area": median,
        "mean by area": np.average(weights, weights=areas),
        "greatest": weights.max(),
    }


def _table(path: PathLike) -> Any:
    from astropy.table import Table

    return Table.read(path, format="ascii.ecsv")


def _as_yaml(settings: Mapping[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _square_degrees(steradians: float, sign: str = "") -> str:
    value = steradians * SQUARE_DEGREES_PER_SR
    text = f"{value:{sign},.3f}" if abs(value) >= 1.0 else f"{value:{sign}.4g}"
    return text.replace("-", "\N{MINUS SIGN}") if value else "0"


def _angle(radians: float) -> str:
    seconds = float(f"{math.degrees(radians) * 3600:.6g}")
    size, unit = (3600, "deg") if seconds >= 3600 else (60, "arcmin") if seconds >= 60 else (1, "arcsec")
    return f"{seconds / size:.3g} {unit}"
