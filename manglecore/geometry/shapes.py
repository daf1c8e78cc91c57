"""Circles, rectangles, boxes, ellipses and outlines, as polygons.

Angles are in radians, or in the unit of which `turn` make a full turn: 360 for degrees. They are reduced exactly
before any sine is taken, so one meridian or parallel gives the same numbers in every shape, and 0 and 360 agree.

The `ids` of a result say which shape each polygon came from. Further parts of a shape have `continues_shape`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import NOTHING, Cap, put_cap, with_unit_axes
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, put_vector

# Pi cannot be written in decimals. As in mangle, radians this near a pole or a full turn are taken to reach it.
RADIAN_SLACK = 1e-5
# Of a turn: the rounding in a difference such as 370.1 - 10.1.
SPAN_ROUNDING = 1e-15


def directions(az: ArrayLike, el: ArrayLike, turn: float = math.tau) -> Floats:
    """Return unit vectors, shape (n, 3)."""
    az, el = _columns(az, el)
    return _directions(az, el, float(turn))


def circles(az: ArrayLike, el: ArrayLike, radius: ArrayLike, turn: float = math.tau) -> Polygons:
    """Return a polygon of one cap for each circle. A negative radius means the sky outside the circle."""
    az, el, radius = _columns(az, el, radius)
    caps = with_unit_axes(_circle_caps(az, el, radius, float(turn)))
    return Polygons.of(caps, np.arange(len(caps) + 1))


def rectangles(
    az_min: ArrayLike, az_max: ArrayLike, el_min: ArrayLike, el_max: ArrayLike, turn: float = math.tau
) -> Polygons:
    """Return the sky between two meridians and two parallels, in two parts if it is wider than half a turn.

    Azimuth runs upward from `az_min`, through 0 if need be. A rectangle of no width or height has the cap `NOTHING`.
    """
    az_min, az_max, el_min, el_max = _columns(az_min, az_max, el_min, el_max)
    count = len(az_min)
    caps, counts = np.empty((7 * count, 4)), np.full((count, 2), -1)
    used = _rectangle_caps(az_min, az_max, el_min, el_max, float(turn), caps, counts)
    parts = np.flatnonzero(counts.ravel() >= 0)
    offsets = offsets_from_counts(counts.ravel()[parts])
    return Polygons.of(with_unit_axes(caps[:used].copy()), offsets, ids=parts // 2, continues_shape=parts % 2)


def boxes(
    az: ArrayLike, el: ArrayLike, width: ArrayLike, height: ArrayLike, pa: ArrayLike = 0.0, turn: float = math.tau
) -> Polygons:
    """Return a polygon of four great circles for each box: a rectangle in the plane tangent at its centre.

    The sides are whole angles through the centre, less than half a turn. `height` lies along the position angle `pa`,
    which runs from north through east. A box of no width or height is empty.
    """
    az, el, width, height, pa = _columns(az, el, width, height, pa)
    along, across, centres = _frames(az, el, pa, turn).transpose(1, 0, 2)
    caps = np.ones((len(az), 4, 4))
    for first, (direction, size) in enumerate([(along, height), (across, width)]):
        cosine, sine, _ = directions(0.5 * size, 0.0, turn).T[..., None]
        caps[:, first, :3] = sine * centres - cosine * direction
        caps[:, first + 2, :3] = sine * centres + cosine * direction
    caps[(width == 0.0) | (height == 0.0)] = NOTHING
    return Polygons.of(with_unit_axes(caps.reshape(-1, 4) + 0.0), 4 * np.arange(len(az) + 1))


def ellipses(
    az: ArrayLike, el: ArrayLike, a: ArrayLike, b: ArrayLike, pa: ArrayLike = 0.0, turn: float = math.tau
) -> Polygons:
    """Return ellipses in the planes tangent at their centres, in disjoint parts, to 0.1% of the major semi-axis.

    The semi-axes are angles from the centre, less than a quarter turn. `a` lies along the position angle `pa`, which
    runs from north through east. A round ellipse is one circle, and one with a semi-axis of 0 has the cap `NOTHING`.
    """
    from manglecore.geometry.outlines.ellipses import ellipse_parts

    az, el, a, b, pa = _columns(az, el, a, b, pa)
    frames = _frames(az, el, np.where(b > a, pa + 0.25 * turn, pa), turn)
    return ellipse_parts(frames, np.maximum(a, b) * (math.tau / turn), np.minimum(a, b) * (math.tau / turn))


def outlines(points: Floats, offsets: Ints) -> Polygons:
    """Return the smaller side of each outline `points[offsets[i]:offsets[i + 1]]`, in convex parts."""
    from manglecore.geometry.outlines.split import split_outlines

    return split_outlines(points, offsets)


def _frames(az: Floats, el: Floats, pa: Floats, turn: float) -> Floats:
    """Return, for each centre, unit vectors along the position angle, across it, and to the centre: (n, 3, 3).

    At a pole, north is what it is just short of the pole on the meridian `az`.
    """
    centres = directions(az, el, turn)
    east = np.cross([0.0, 0.0, 1.0], directions(az, 0.0, turn))
    north = np.cross(centres, east)
    cosine, sine, _ = directions(pa, 0.0, turn).T[..., None]
    return np.stack([cosine * north + sine * east, sine * north - cosine * east, centres], axis=1)


def _columns(*columns: ArrayLike) -> list[Floats]:
    arrays = np.broadcast_arrays(*columns)
    return [np.array(array, dtype=np.float64, order="C").ravel() for array in arrays]


@inner
def sine_cosine(angle: float, turn: float) -> tuple[float, float]:
    """Return the sine and cosine. Whole quarter turns are taken off first, which involves no rounding."""
    if abs(angle) > turn:
        angle = np.fmod(angle, turn)
    quarters = np.rint(4.0 * angle / turn)
    rest = (angle - quarters * (0.25 * turn)) * (math.tau / turn)
    sine, cosine = math.sin(rest), math.cos(rest)
    if int(quarters) & 1:
        sine, cosine = cosine, -sine
    if int(quarters) & 2:
        sine, cosine = -sine, -cosine
    return sine + 0.0, cosine + 0.0


@inner
def _direction(az: float, el: float, turn: float) -> Vector:
    sin_az, cos_az = sine_cosine(az, turn)
    sin_el, cos_el = sine_cosine(min(max(el, -0.25 * turn), 0.25 * turn), turn)
    return cos_el * cos_az + 0.0, cos_el * sin_az + 0.0, sin_el


@inner
def _cap_about(axis: Vector, radius: float, side: float, turn: float) -> Cap:
    """Return the inside (side 1) or the outside (side -1) of a circle, in a form that loses no digits."""
    x, y, z = axis
    if radius >= 0.5 * turn:
        return x, y, z, 2.0 * side
    if radius > turn * 5.0 / 12.0:  # cm would be too near 2
        x, y, z, radius, side = 0.0 - x, 0.0 - y, 0.0 - z, 0.5 * turn - radius, -side
    if radius > turn / 6.0:
        return x, y, z, side * (1.0 - sine_cosine(radius, turn)[1])
    sine = math.sin(radius * (math.pi / turn))
    return x, y, z, side * 2.0 * sine * sine


@kernel
def _directions(az: Floats, el: Floats, turn: float) -> Floats:
    points = np.empty((len(az), 3))
    for i in range(len(az)):
        put_vector(points, i, _direction(az[i], el[i], turn))
    return points


@kernel
def _circle_caps(az: Floats, el: Floats, radius: Floats, turn: float) -> Floats:
    caps = np.empty((len(az), 4))
    for i in range(len(az)):
        side = -1.0 if radius[i] < 0.0 else 1.0
        put_cap(caps, i, _cap_about(_direction(az[i], el[i], turn), abs(radius[i]), side, turn))
    return caps


@inner
def _beside_meridian(az: float, side: float, turn: float) -> Cap:
    """Return the half of the sky at higher (side 1) or lower (side -1) azimuth."""
    sine, cosine = sine_cosine(az, turn)
    return 0.0 - sine, cosine, 0.0, side


@kernel
def _rectangle_caps(
    az_min: Floats, az_max: Floats, el_min: Floats, el_max: Floats, turn: float, caps: Floats, counts: Ints
) -> int:
    """Fill in the caps, and the number of them in each of a rectangle's one or two parts. Return their total."""
    slack = RADIAN_SLACK if turn == math.tau else 0.0
    rounding, pole, north = SPAN_ROUNDING * turn, 0.25 * turn, (0.0, 0.0, 1.0)
    used = 0
    for i in range(len(counts)):
        span = az_max[i] - az_min[i]
        is_band = span >= turn - rounding - slack
        span %= turn
        if el_min[i] >= el_max[i] or (span == 0.0 and not is_band):
            put_cap(caps, used, NOTHING)
            counts[i, 0] = 1
            used += 1
            continue
        is_half = abs(span - 0.5 * turn) <= rounding
        is_wide = span > 0.5 * turn and not is_half and not is_band
        for part in range(1 + is_wide):
            first = used
            if not is_band:
                put_cap(caps, used, _beside_meridian(az_min[i], 1.0 - 2.0 * part, turn))
                used += 1
                if not is_half and part == is_wide:
                    put_cap(caps, used, _beside_meridian(az_max[i], -1.0, turn))
                    used += 1
            if el_min[i] > slack - pole:
                put_cap(caps, used, _cap_about(north, max(pole - el_min[i], 0.0), 1.0, turn))
                used += 1
            if el_max[i] < pole - slack:
                put_cap(caps, used, _cap_about(north, pole - el_max[i], -1.0, turn))
                used += 1
            counts[i, part] = used - first
    return used
