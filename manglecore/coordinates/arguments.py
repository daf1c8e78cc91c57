"""Angles and positions as Python callers give them: plain numbers in degrees, quantities, or sky coordinates."""

import math
import os
import warnings
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.frames import positions
from manglecore.coordinates.units import parse_angle
from manglecore.errors import MangleError, MangleWarning

# The memory that a question about places takes while it runs: for each number of its result, and for each position.
_BYTES_PER_VALUE, _BYTES_PER_POSITION = 16, 200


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


def sizes(
    value: Any, name: str, *, signed: bool = False, at_most: float | None = None, below: float = math.inf
) -> Floats:
    """Return angles in degrees. They must be finite, within the limits, and not negative unless `signed`."""
    angles = np.degrees(parse_angle(value)) if isinstance(value, str) else degrees(value, name)
    largest = below if at_most is None else at_most
    is_right = (np.abs(angles) < below) & (np.abs(angles) <= largest) & (signed | (angles >= 0.0))
    if not is_right.all():
        k = int(np.argmin(is_right))
        limits = f"from {-largest if signed else 0:g} to {'under ' * (at_most is None)}{largest:g} degrees"
        which = f"{name}[{k}]" if np.ndim(angles) else name
        raise MangleError(f"{which} is {angles.flat[k]:g}, but must be {limits if largest < math.inf else 'finite'}")
    return np.asarray(angles)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """Return a count given as any kind of number, such as 1e6."""
    if not (isinstance(value, int | float | np.integer | np.floating) and least <= value <= most and value % 1 == 0):
        raise MangleError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def check_result_fits(shape: tuple[int, ...], positions: int) -> None:
    """Refuse a result of floats that could not be made in this machine's memory, before any work is done on it."""
    needed = _BYTES_PER_VALUE * math.prod(shape) + _BYTES_PER_POSITION * positions
    if needed > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise MangleError(
            f"the result would have shape {shape} and take {8 * math.prod(shape) / 1e9:,.1f} GB, or about "
            f"{needed / 1e9:,.0f} GB while it is made, and this machine has {memory / 1e9:,.0f} GB; check the shapes "
            "of the arguments, or ask for a part at a time"
        )


def check_broadcast(ra: Any, dec: Any, **others: Any) -> None:
    """Refuse arguments that cannot be broadcast together, or that would then give too large a result."""
    shapes = {name: np.shape(value) for name, value in {"ra": ra, "dec": dec, **others}.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise MangleError(f"{listed}, which do not match") from None
    check_result_fits(shape, math.prod(np.broadcast_shapes(shapes["ra"], shapes["dec"])))


def ring_arguments(ra: Any, dec: Any, radius: Any, inner: Any) -> tuple[Any, Floats, Floats]:
    """Return `dec`, and the inner and outer radii of rings in degrees. After a `SkyCoord` the radii stand one early."""
    if is_sky_coordinate(ra) and dec is not None:
        if radius is not None and not (type(inner) is int and inner == 0):
            raise MangleError("after a SkyCoord come radius and inner; give `weighted` by name")
        dec, radius, inner = None, dec, inner if radius is None else radius
    if radius is None:
        raise MangleError("give the positions and then the radius")
    radius, inner = sizes(radius, "radius", at_most=180.0), sizes(inner, "inner", at_most=180.0)
    check_broadcast(ra, dec, radius=radius, inner=inner)
    if (is_inverted := inner > radius).any():
        low, high = (angles.flat[is_inverted.argmax()] for angles in np.broadcast_arrays(inner, radius))
        raise MangleError(f"inner must be no larger than radius, but is {low:.10g} where radius is {high:.10g} degrees")
    return dec, inner, radius


def is_sky_coordinate(value: Any) -> bool:
    return hasattr(value, "transform_to")


def after_position(ra: Any, dec: Any, others: list[Any]) -> tuple[Any, list[Any]]:
    """Return `dec` and the arguments that follow it. A `SkyCoord` is one argument, so the rest stand one early."""
    values = [dec, *others]
    missing = [k for k, value in enumerate(values) if value is None]
    if not (is_sky_coordinate(ra) and missing):
        return dec, others
    del values[missing[0]]
    return None, values


def one_position(point: Any, name: str, frame: str) -> tuple[float, float]:
    """Return a pair of angles, or a `SkyCoord`, as a longitude and a latitude in degrees."""
    try:
        ra, dec = (point, None) if is_sky_coordinate(point) else point
        ra, dec = sky_positions(ra, dec, frame)
        return ra.item(), dec.item()
    except (TypeError, ValueError):
        raise MangleError(f"`{name}` must be one position, (ra, dec) in degrees or a SkyCoord, not {point!r}") from None


def sky_positions(ra: Any, dec: Any, frame: str | None) -> tuple[Floats, Floats]:
    """Return longitudes and latitudes of one shape, in degrees, from a pair of them or from one `SkyCoord`."""
    if is_sky_coordinate(ra):
        if dec is not None:
            raise MangleError("give either one SkyCoord, or ra and dec")
        if frame is None:
            message = "the mask names no frame, so it is taken to be ICRS; say which with frame=... where it is made"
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
