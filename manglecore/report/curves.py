"""The page's curves, written as SVG. Loading matplotlib for them would double the time of a build's last job."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 339, 9, 175  # the frame, in points: it can still be read as narrow as a phone
_COLOUR = "#2f6f9f"
_MOST_TICKS = 7
_ROUND_FACTORS = 1, 2, 5
_MOST_MARKERS = 64
_PADDING = 0.05  # of an axis's range, at each end
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Axis(NamedTuple):
    """Places along an axis, from 0 to 1."""

    values: Floats
    ticks: list[tuple[float, str]]


def spectrum_chart(table: Mapping[str, Sequence[str]]) -> str:
    degrees, power = np.asarray(table["l"], dtype=float), np.asarray(table["C_l"], dtype=float)
    # Terms that vanish by symmetry come out as rounding, and would take most of the axis.
    shown = (degrees > 0) & (power > 1e-20 * power.max(initial=0.0))
    return _curve(degrees[shown], power[shown], "multipole l", "power Cₗ", logarithmic=True)


def rr_chart(table: Mapping[str, Sequence[str]]) -> str:
    theta, rr = np.asarray(table["theta"], dtype=float), np.asarray(table["rr"], dtype=float)
    return _curve(theta, rr, "separation (degrees)", "RR", logarithmic=False)


def _curve(x: Floats, y: Floats, x_name: str, y_name: str, *, logarithmic: bool) -> str:
    if not len(x):
        return ""
    across, up = _axis(x, may_be_logarithmic=True), _axis(y, may_be_logarithmic=logarithmic)
    width, height = _RIGHT - _LEFT, _BOTTOM - _TOP
    points = list(zip(_LEFT + width * across.values, _BOTTOM - height * up.values, strict=True))
    marks, labels = [f"M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}"], []
    for place, label in across.ticks:
        marks.append(f"M{_LEFT + width * place:.1f} {_BOTTOM}v3.5")
        labels.append(f'<text x="{_LEFT + width * place:.1f}" y="{_BOTTOM + 14}">{label}</text>')
    for place, label in up.ticks:
        marks.append(f"M{_LEFT} {_BOTTOM - height * place:.1f}h-3.5")
        labels.append(f'<text x="{_LEFT - 7}" y="{_BOTTOM - height * place + 3:.1f}" text-anchor="end">{label}</text>')
    line = " ".join(f"{a:.1f},{b:.1f}" for a, b in points)
    dots = [f'<circle cx="{a:.1f}" cy="{b:.1f}" r="1.7"/>' for a, b in points if len(points) <= _MOST_MARKERS]
    return f"""<svg width="{_RIGHT + 9}pt" viewBox="0 0 {_RIGHT + 9} {_BOTTOM + 36}" font-size="9" text-anchor="middle">
<path d="{"".join(marks)}" fill="none" stroke="#000" stroke-width="0.6"/>{"".join(labels)}
<text x="{_LEFT + width / 2}" y="{_BOTTOM + 27}">{x_name}</text>
<text transform="translate(10 {_TOP + height / 2}) rotate(-90)">{y_name}</text>
<polyline points="{line}" fill="none" stroke="{_COLOUR}"/><g fill="{_COLOUR}">{"".join(dots)}</g>
</svg>"""


def _axis(values: Floats, *, may_be_logarithmic: bool) -> _Axis:
    is_logarithmic = may_be_logarithmic and 0.0 < 10.0 * values.min() <= values.max()
    scaled = np.log10(values) if is_logarithmic else values
    padding = _PADDING * (float(np.ptp(scaled)) or abs(float(scaled[0])) or 1.0)
    low, high = scaled.min() - padding, scaled.max() + padding
    step = max(_round_step((high - low) / _MOST_TICKS), 1.0 if is_logarithmic else 0.0)
    ticks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    labels = [_power_of_ten(round(tick)) if is_logarithmic else f"{tick:.6g}" for tick in ticks]
    if is_logarithmic and len(ticks) < 2:  # one mark would not show the scale
        rounds = np.outer(10.0 ** np.arange(math.floor(low), math.ceil(high)), _ROUND_FACTORS).ravel()
        rounds = rounds[(10.0**low <= rounds) & (rounds <= 10.0**high)]
        ticks, labels = np.log10(rounds), [f"{value:g}" for value in rounds]
    return _Axis((scaled - low) / (high - low), list(zip((ticks - low) / (high - low), labels, strict=True)))


def _round_step(least: float) -> float:
    """Return the smallest number of at least a size that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (*_ROUND_FACTORS, 10) if factor * power >= least)


def _power_of_ten(exponent: int) -> str:
    return f"{10.0**exponent:g}" if abs(exponent) <= 3 else "10" + str(exponent).translate(_SUPERSCRIPTS)
