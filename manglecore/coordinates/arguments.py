"""Angles and positions as Python callers give them: plain numbers in degrees, quantities, or sky coordinates."""

import warnings
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.frames import positions
from manglecore.coordinates.units import parse_angle
from manglecore.errors import MangleError, MangleWarning


def degrees(value: Any, name: str) -> Floats:
    """Return numbers, or a quantity or table column with a unit of angle, as an array of degrees."""
    if np.ma.is_masked(value):
        raise MangleError(f"{name} has masked values; fill or remove them")
    unit = getattr(value, "unit", None)
    try:
        numbers = np.asarray(getattr(value, "value", value), dtype=np.float64)
    except (TypeError, ValueError):
        raise MangleError(f"{name} must be numbers in degrees or a Quantity, not {type(value).__name__}") from None
    if unit is None:
        return numbers
    try:
        return np.asarray(unit.to("deg", numbers))
    except ValueError:
        raise MangleError(f"{name} is in {str(unit) or 'no unit'}, which is not an angle") from None


def radians(value: Any, name: str) -> Floats:
    """Return angles in radians. Besides what `degrees` takes, one may be a string such as "2 arcsec"."""
    return np.asarray(parse_angle(value)) if isinstance(value, str) else np.radians(degrees(value, name))


def sky_positions(ra: Any, dec: Any, frame: str | None) -> tuple[Floats, Floats]:
    """Return longitudes and latitudes of one shape, in degrees, from a pair of them or from one `SkyCoord`."""
    if hasattr(ra, "transform_to"):
        if dec is not None:
            raise MangleError("give either one SkyCoord, or ra and dec")
        if frame is None:
            message = "the mask's file names no frame, so it is taken to be ICRS; say which with read(path, frame=...)"
            warnings.warn(message, MangleWarning, stacklevel=4)
        ra, dec = positions(ra, frame or "icrs")
    elif dec is None:
        raise MangleError("give ra and dec, or one SkyCoord")
    ra, dec = degrees(ra, "ra"), degrees(dec, "dec")
    try:
        ra, dec = np.broadcast_arrays(ra, dec) if ra.shape != dec.shape else (ra, dec)
    except ValueError:
        raise MangleError(f"ra has shape {ra.shape} and dec has shape {dec.shape}, which do not match") from None
    if ra.size and not (np.isfinite(ra.min() + ra.max()) and dec.min() >= -90.0 and dec.max() <= 90.0):
        k = np.flatnonzero(~(np.isfinite(ra) & (np.abs(dec) <= 90.0)))[0]
        raise MangleError(f"position {k} is not on the sky: ra = {ra.flat[k]}, dec = {dec.flat[k]} (degrees)")
    return ra, dec
