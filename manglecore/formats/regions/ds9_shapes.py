"""The numbers of DS9's shapes. An angle runs from west through north to a box's width or an ellipse's first axis."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from manglecore.coordinates.units import sexagesimal_degrees
from manglecore.errors import MangleError
from manglecore.formats.options import DS9_FRAMES, DS9_IMAGE_SYSTEMS
from manglecore.formats.regions.figures import (
    SkyRegion,
    all_sky,
    checked_figure,
    ring,
    sector,
)
from manglecore.formats.regions.in_pixels import PixelPlane, PixelShape
from manglecore.formats.text.lines import shown
from manglecore.spelling import NUMBER_PATTERN, advice_on_choice, nearest

_SYNONYMS = {"rotbox": "box", "circle3d": "circle", "cpanda": "panda"}
# What a shape takes after its centre, as a pattern of sizes (s), angles (a) and counts (n), and in words.
_PARAMETERS = {
    "circle": ("s", "ra, dec, radius"),
    "annulus": ("ss+", "ra, dec, inner radius, outer radius"),
    "ellipse": ("(ss)+a?", "ra, dec, two semi-axes, angle"),
    "box": ("(ss)+a?", "ra, dec, width, height, angle"),
    "pie": ("ssaa", "ra, dec, inner and outer radius, two angles"),
    "panda": ("aanssn", "ra, dec, two angles, a count, inner and outer radius, a count"),
    "epanda": ("aanssssna?", "ra, dec, two angles, a count, inner and outer semi-axes, a count, angle"),
    "bpanda": ("aanssssna?", "ra, dec, two angles, a count, inner and outer sides, a count, angle"),
    "polygon": ("", "ra, dec of at least three vertices"),
}
_DEGREES = {"": 1.0, "d": 1.0, "\xb0": 1.0, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600, "r": 180 / math.pi}
_QUANTITY = re.compile(rf"({NUMBER_PATTERN.pattern})(\D*)", re.ASCII)
_RING_COUNT = re.compile(r"[\s,]*\bn\s*=\s*\d+")  # rings between the inner and the outer one change nothing
_PIXEL_UNITS = {"image": "i", "physical": "p", "": "p"}  # of each system
_WCS_ADVICE = "name the image that it was drawn on with `wcs`, or save the regions in sky coordinates"
_SEPARATOR = re.compile(r"\s*,\s*|\s+")


def region_of(
    name: str, arguments: str, system: str, warn: Callable[[str], None], plane: PixelPlane | None = None
) -> SkyRegion:
    """Return the region that a shape's name and numbers give, in the coordinate system that the file last named.

    `plane` is the image on which the regions were drawn, if `wcs` names one.
    """
    shape = _SYNONYMS.get(name, name)
    if shape == "field" and not arguments.strip():
        warn("field() is taken for the whole sky")
        return all_sky(DS9_FRAMES.get(system, "fk5"))
    if shape not in _PARAMETERS:
        advice = advice_on_choice(nearest(name, [*_PARAMETERS, *DS9_FRAMES]), list(_PARAMETERS))
        raise MangleError(f"{shown(name)} is not a region that can be read; {advice}")
    words = _SEPARATOR.split((_RING_COUNT.sub("", arguments) if "=" in arguments else arguments).strip())
    roles = _roles(shape, len(words))
    if plane and (units := _pixel_units(system, words, roles)):
        if units[0]:
            return _in_pixels(shape, words, roles, units, plane, warn)
        words = [_on_sky(word, role, unit, plane) for word, role, unit in zip(words, roles, units, strict=True)]
    frame = DS9_FRAMES.get(system) or _frame_by_units(system, words, roles)
    in_hours = frame not in ("galactic", "ecliptic")
    numbers = [_degrees(word, in_hours and role == "x") for word, role in zip(words, roles, strict=True)]
    # A large radius with no unit may be one in arcseconds that has lost its mark.
    has_unit = not NUMBER_PATTERN.fullmatch(words[-1])
    if shape in ("circle", "polygon"):
        return checked_figure(shape, numbers, frame)._replace(is_meant_large=has_unit and shape == "circle")
    sizes, angles = ([number for number, role in zip(numbers, roles, strict=True) if role == own] for own in "sa")
    if system not in DS9_FRAMES and any(angle % 180.0 for angle in angles):
        warn("with no sky system named, an angle counts from the image's x axis; that was taken to point west")
    centre, is_sector = numbers[:2], shape == "pie" or shape.endswith("panda")
    limits, turn = (angles[:2], sum(angles[2:])) if is_sector else ([], sum(angles))
    if shape in ("annulus", "pie", "panda"):
        if sizes != sorted(sizes):
            raise MangleError("a radius is smaller than the one before it")
        annulus = checked_figure("annulus", [*centre, sizes[0], sizes[-1]], frame)
        region: SkyRegion = annulus._replace(is_meant_large=has_unit)
    else:
        kind, angle = ("box", turn) if shape in ("box", "bpanda") else ("ellipse", turn - 90.0)
        inner = sizes[:2] if len(sizes) > 2 else [0.0, 0.0]
        region = ring(kind, [*centre, *inner, angle], [*centre, *sizes[-2:], angle], frame)
    return sector(region, centre, limits[0] + turn, limits[1] + turn, frame) if is_sector else region


def _roles(shape: str, count: int) -> str:
    """Return a letter for each of a shape's numbers: x and y for a position, and those of `_PARAMETERS`."""
    pattern, description = _PARAMETERS[shape]
    rest = count - 2
    if shape == "polygon":
        if count >= 6 and count % 2 == 0:
            return "xy" * (count // 2)
    elif "+" in pattern:
        roles = "s" * rest if shape == "annulus" else "ss" * (rest // 2) + "a" * (rest % 2)
        if re.fullmatch(pattern, roles):
            return "xy" + roles
    elif rest > 0 and re.fullmatch(pattern, roles := pattern.replace("?", "")[:rest]) and len(roles) == rest:
        return "xy" + roles
    raise MangleError(f"the {shape} takes {description}, but this one has {count} numbers")


def _frame_by_units(system: str, words: Sequence[str], roles: str) -> str:
    """Without a sky system, DS9 takes numbers for pixels. Those that are sexagesimal or have a unit are in FK5."""
    is_of_image = not system or DS9_IMAGE_SYSTEMS.fullmatch(system)
    has_pixels = any(NUMBER_PATTERN.fullmatch(word) for word, role in zip(words, roles, strict=True) if role in "xys")
    if is_of_image and not has_pixels:
        return "fk5"
    stated = f"{system} coordinates" if system else "no stated system, which DS9 takes for physical coordinates"
    advice = _WCS_ADVICE if system in _PIXEL_UNITS else "save it in sky coordinates, such as fk5 or icrs"
    raise MangleError(f"the region is in {stated}; {advice}")


def _pixel_units(system: str, words: Sequence[str], roles: str) -> list[str]:
    """Return "i" or "p" for each number that is in image or physical pixels, and "" for others; or [] if none is."""
    default = _PIXEL_UNITS.get(system, "")
    units = [
        "" if role not in "xys" or not (match := _QUANTITY.fullmatch(word)) else match[2] or default
        for word, role in zip(words, roles, strict=True)
    ]
    units = [unit if unit in ("i", "p") else "" for unit in units]
    if len({unit for unit, role in zip(units, roles, strict=True) if role in "xy"}) > 1:
        raise MangleError("the region's positions are not all in one system of coordinates")
    return units if any(units) else []


def _on_sky(word: str, role: str, unit: str, plane: PixelPlane) -> str:
    return f"{_degrees(word.removesuffix(unit), False) * plane.degrees_per(unit)!r}d" if unit and role == "s" else word


def _in_pixels(
    shape: str, words: Sequence[str], roles: str, units: Sequence[str], plane: PixelPlane, warn: Callable[[str], None]
) -> SkyRegion:
    """Return a region whose positions are in pixels. Its sizes are put in the same pixels."""
    numbers: dict[str, list[float]] = {role: [] for role in "xysan"}
    for word, role, unit in zip(words, roles, units, strict=True):
        number = _degrees(word.removesuffix(unit), False)
        numbers[role].append(number * plane.degrees_per(unit) / plane.degrees_per(units[0]) if role == "s" else number)
    positions = np.column_stack([numbers["x"], numbers["y"]])
    return plane.region(PixelShape(shape, positions, numbers["s"], numbers["a"], units[0]), warn)


def _degrees(word: str, in_hours: bool) -> float:
    if (degrees := sexagesimal_degrees(word, in_hours=in_hours)) is not None:
        return degrees
    if match := _QUANTITY.fullmatch(word):
        if match[2] in ("p", "i"):
            raise MangleError(f"{shown(word)} is in physical or image pixels; {_WCS_ADVICE}")
        if match[2] in _DEGREES and math.isfinite(value := float(match[1].replace("d", "e")) * _DEGREES[match[2]]):
            return value
    raise MangleError(f"{shown(word)} is not a finite angle")
