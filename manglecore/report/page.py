"""report.html: one file that shows a finished mask and how it was made, and loads nothing else."""

import base64
import math
from collections.abc import Mapping
from importlib import resources
from itertools import pairwise
from typing import Any

import jinja2
import yaml

from manglecore._runtime.files import PathLike, replacing
from manglecore.coordinates.units import SQUARE_DEGREES_PER_SR

WEIGHT_STAGE = "weight stage"  # its name among the layers
# Two sums over different pieces of one area differ by up to this share through rounding, which is not a change.
_ROUNDING = 1e-12


def write_page(path: PathLike, summary: Mapping[str, Any], picture: bytes, figures: Mapping[str, Any]) -> None:
    """Write the page of a build from its summary, mask.png, and the figures that other jobs drew, by their names."""
    layers = summary.get("layers") or []
    if layers and summary.get("settings", {}).get("weight"):  # with this row, the changes add up to the mask's areas
        layers = [*layers, {"name": WEIGHT_STAGE} | {key: summary[key] for key in ("area_sr", "weighted_area_sr")}]
    totals = [(layer["area_sr"], layer["weighted_area_sr"]) for layer in layers]
    changes = [
        [now - before if abs(now - before) >= _ROUNDING * abs(now) else 0.0 for before, now in zip(*pair, strict=True)]
        for pair in pairwise([(0.0, 0.0), *totals])
    ]
    content = {
        **figures,
        "picture": embedded(picture),
        "layers": list(zip(layers, changes, strict=True)),
        "settings": summary.get("settings") and _as_yaml(summary["settings"]),
    }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(square_degrees=_square_degrees, angle=spelt_angle, counted="{:,}".format)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    with replacing(path) as scratch:
        scratch.write_bytes(template.render(summary=summary, **content).encode(errors="replace"))


def _as_yaml(settings: Mapping[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)


def embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _square_degrees(steradians: float, sign: str = "") -> str:
    value = steradians * SQUARE_DEGREES_PER_SR
    text = f"{value:{sign},.3f}" if abs(value) >= 1.0 else f"{value:{sign}.4g}"
    return text.replace("-", "\N{MINUS SIGN}") if value else "0"


def spelt_angle(radians: float) -> str:
    seconds = float(f"{math.degrees(radians) * 3600:.6g}")
    size, unit = (3600, "deg") if seconds >= 3600 else (60, "arcmin") if seconds >= 60 else (1, "arcsec")
    return f"{seconds / size:.3g} {unit}"
