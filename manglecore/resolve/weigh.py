"""Weigh polygons with the user's function, at a point well inside each (paper, "Weight")."""

import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleError
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles

WeightFunction = Callable[[Floats, Floats], ArrayLike]

WEIGHT_MODES = ("multiply", "replace")

_HEALPIX_BLANK = -1.6375e30
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def _place(ra: float, dec: float) -> str:
    return f"RA {ra:.8f}, Dec {dec:.8f}"


def _raises(function: WeightFunction, ra: Floats, dec: Floats) -> bool:
    try:
        function(ra.copy(), dec.copy())
    except Exception:
        return True
    return False


def _failing_point(function: WeightFunction, ra: Floats, dec: Floats) -> str:
    """Find by halving a point that makes the function raise, if one does by itself."""
    while len(ra) > 1:
        half = len(ra) // 2
        part = slice(half) if _raises(function, ra[:half], dec[:half]) else slice(half, None)
        ra, dec = ra[part], dec[part]
    return f" at {_place(ra[0], dec[0])}" if _raises(function, ra, dec) else ""


def _origin(error: BaseException) -> str:
    """Return the file and line, within the weight function's own file, at which it raised."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_PACKAGE)]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""


def _values(function: WeightFunction, name: str, ra: Floats, dec: Floats) -> Floats:
    try:
        result = function(ra.copy(), dec.copy())
    except (Exception, SystemExit) as error:
        where = _failing_point(function, ra, dec) if isinstance(error, Exception) else ""
        raise MangleError(
            f"weight function {name} raised {type(error).__name__}{where}: {error}{_origin(error)}"
        ) from error
    try:
        values: Any = np.ma.asarray(result)
    except ValueError:
        values = np.ma.asarray(None)
    if values.dtype.kind not in "biuf":
        raise MangleError(f"weight function {name} returned {type(result).__name__} ({values.dtype}), not real numbers")
    if values.shape != ra.shape:
        raise MangleError(
            f"weight function {name} returned shape {values.shape} for {len(ra)} points, not one value for each"
        )
    filled = np.asarray(values.astype(np.float64).filled(np.nan))
    for k in np.flatnonzero(~np.isfinite(filled))[:1]:
        value = "NaN" if np.isnan(filled[k]) else filled[k]
        raise MangleError(f"weight function {name} returned {value} at {_place(ra[k], dec[k])}")
    for k in np.flatnonzero(np.isclose(filled, _HEALPIX_BLANK, rtol=1e-5))[:1]:  # as a float32 it is rounded
        raise MangleError(
            f"weight function {name} returned HEALPix's blank, {_HEALPIX_BLANK:g}, at {_place(ra[k], dec[k])}; "
            "return 0 where a map has no value"
        )
    return filled


def weigh(polygons: Polygons, function: WeightFunction, *, mode: str = "multiply", name: str | None = None) -> Polygons:
    """Multiply or replace the weights by `function(ra, dec)`, in degrees. Empty polygons keep theirs."""
    if mode not in WEIGHT_MODES:
        raise MangleError(f"mode must be one of {', '.join(WEIGHT_MODES)}, not {mode!r}")
    name = name or getattr(function, "__name__", repr(function))
    points = midpoints(polygons)
    rows = np.flatnonzero(np.isfinite(points[:, 0]))
    weights = polygons.weights.copy()
    if len(rows):
        values = _values(function, name, *np.degrees(angles(points[rows])))
        with np.errstate(over="ignore"):
            weights[rows] = values * weights[rows] if mode == "multiply" else values
    return polygons.replace(weights=weights)
