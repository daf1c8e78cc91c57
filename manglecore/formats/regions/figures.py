"""What the languages of regions have in common: simple figures, and unions, intersections and differences of them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from manglecore.errors import MangleError
from manglecore.formats import limits

NEGATIVE_SIZE = "a negative side or axis was taken as positive"


class Figure(NamedTuple):
    """A figure on the sky. Its numbers are in degrees, and angles run from north through east.

    circle: lon, lat, radius.  annulus: lon, lat, inner and outer radius.
    box: lon, lat, width, height, angle of the height.  ellipse: lon, lat, two semi-axes, angle of the first.
    polygon: lon, lat of each vertex.  rectangle: least and greatest lon, least and greatest lat.
    The sign of a side or a semi-axis does not count.
    """

    kind: str
    numbers: Sequence[float]
    frame: str
    is_meant_large: bool = False  # whether the file names the whole sky, or gives a radius its unit


class Combination(NamedTuple):
    operation: str  # "union", or "difference": the first member less the others
    members: Sequence["Figure | Combination"]


SkyRegion = Figure | Combination


def whole_sky(frame: str) -> Figure:
    return Figure("circle", (0.0, 90.0, 180.0), frame)


def all_sky(frame: str) -> Figure:
    return whole_sky(frame)._replace(is_meant_large=True)


def outside(region: SkyRegion) -> SkyRegion:
    if isinstance(region, Combination) and region.operation == "difference" and len(region.members) == 2:
        first, second = region.members
        if isinstance(first, Figure) and first == whole_sky(first.frame):
            return second
    return Combination("difference", [whole_sky(next(figures_in(region)).frame), region])


def intersection(regions: Sequence[SkyRegion]) -> Combination:
    return Combination("difference", [regions[0], *map(outside, regions[1:])])


def half_sky(lon: float, lat: float, angle: float, frame: str) -> Figure:
    """Return the hemisphere that has a point on its edge, and lies toward an angle from north through east."""
    north, east, lat = math.cos(math.radians(angle)), math.sin(math.radians(angle)), math.radians(lat)
    outward, up = -north * math.sin(lat), north * math.cos(lat)  # from the polar axis, and along it
    pole = lon + math.degrees(math.atan2(east, outward)), math.degrees(math.atan2(up, math.hypot(east, outward)))
    return Figure("circle", (*pole, 90.0), frame)


def sector(region: SkyRegion, centre: Sequence[float], start: float, stop: float, frame: str) -> SkyRegion:
    """Return the part of a region between two angles about a centre. These run from west through north, as DS9's do."""
    span = (stop - start) % 360.0
    if not 1e-9 < span < 360.0 - 1e-9:
        return region
    # Such an angle is 90 degrees more than that of the same direction from north through east.
    lon, lat = centre
    sides = [half_sky(lon, lat, start, frame), half_sky(lon, lat, stop - 180.0, frame)]
    return intersection([region, *sides] if span <= 180.0 else [region, Combination("union", sides)])


def ring(kind: str, inner: Sequence[float], outer: Sequence[float], frame: str) -> SkyRegion:
    """Return a box or an ellipse less a smaller one, which may have no size."""
    if not all(abs(small) <= abs(large) for small, large in zip(inner[2:4], outer[2:4], strict=True)):
        raise MangleError(f"the inner {kind} of an annulus must lie within the outer")
    whole = checked_figure(kind, outer, frame)
    return Combination("difference", [whole, Figure(kind, inner, frame)]) if all(inner[2:4]) else whole


def checked_figure(kind: str, numbers: Sequence[float], frame: str) -> Figure:
    """Return a figure that a file describes, or say what is wrong with it."""
    if not all(map(math.isfinite, numbers)):
        raise MangleError(f"the {kind} has a number that is not finite")
    latitudes = numbers[1::2] if kind == "polygon" else numbers[2:] if kind == "rectangle" else numbers[1:2]
    if max(map(abs, latitudes)) > 90.0:
        raise MangleError("a declination is beyond 90 degrees")
    if kind == "polygon" and len(numbers) > 2 * limits.MAX_VERTICES:
        raise MangleError(f"over the limit of {limits.MAX_VERTICES:,} vertices in an outline")
    if kind in ("box", "ellipse") and max(map(abs, numbers[2:4])) >= (180.0 if kind == "box" else 90.0):
        raise MangleError(f"the {kind} must be less than 180 degrees across; check its unit")
    if kind in ("circle", "annulus") and not 0.0 <= numbers[2] <= numbers[-1]:
        raise MangleError("a radius is negative, or smaller than the one before it")
    return Figure(kind, numbers, frame)


def figures_in(region: SkyRegion) -> Iterator[Figure]:
    if isinstance(region, Figure):
        yield region
    else:
        for member in region.members:
            yield from figures_in(member)
