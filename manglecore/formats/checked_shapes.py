"""Shapes that a file describes, checked and made into polygons. Faults are reported by line or by row."""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.errors import InputError
from manglecore.formats.text.lines import Doubts
from manglecore.geometry import shapes
from manglecore.geometry.caps import with_unit_axes
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.polygons import Polygons

# Axes printed to three decimals are this near to unit length. Others suggest that the columns are not caps.
AXIS_DOUBT = 0.01


def refuse(name: str, lines: np.ndarray, faulty: Bools | np.bool_, cause: str) -> None:
    """Raise an error for the first faulty shape, if there is one."""
    if faulty.any():
        raise InputError(name, int(lines[faulty.argmax()]), cause)


def caps(rows: Floats, offsets: Ints, lines: np.ndarray, doubts: Doubts) -> Polygons:
    """Make polygons from rows of x, y, z and cm."""

    def lines_of(caps: Ints) -> np.ndarray:
        return lines[np.searchsorted(offsets, caps, "right") - 1]

    with np.errstate(over="ignore", invalid="ignore"):
        odd = np.flatnonzero(
            ~(np.abs(np.einsum("ij,ij->i", rows[:, :3], rows[:, :3]) + 0.0 * rows[:, 3] - 1.0) < AXIS_DOUBT)
        )
        refuse(
            doubts.name, lines_of(odd), ~np.isfinite(rows[odd]).all(axis=1), "a cap holds a number that is not finite"
        )
        odd = odd[(np.abs(rows[odd, 3]) < 2.0) & (rows[odd, 3] != 0.0)]  # the others' axes do not matter
        refuse(doubts.name, lines_of(odd), ~rows[odd, :3].any(axis=1), "a cap of this polygon has the axis 0 0 0")
        doubts.add_all(lines_of(odd), "a cap's axis is far from unit length, and was scaled")
        return Polygons.of(with_unit_axes(rows.copy()), offsets)


def circles(az: Floats, el: Floats, radius: Floats, turn: float, lines: np.ndarray, doubts: Doubts) -> Polygons:
    too_large = np.abs(radius) > 0.5 * turn + _slack(turn)
    refuse(doubts.name, lines, too_large, "the radius is over 180 degrees; check its unit")
    return shapes.circles(az, el, radius, turn)


def rectangles(limits: Floats, turn: float, lines: np.ndarray, doubts: Doubts) -> Polygons:
    """Make rectangles from rows of az_min, az_max, el_min and el_max."""
    az_min, az_max, el_min, el_max = limits.T
    too_wide = np.abs(0.5 * az_max - 0.5 * az_min) > 0.5 * turn + _slack(turn)
    refuse(doubts.name, lines, too_wide, "the rectangle spans more than 360 degrees; check its unit")
    polygons = shapes.rectangles(az_min, az_max, el_min, el_max, turn)
    doubts.add_all(lines[_empty_shapes(polygons)], "an empty rectangle; expected ra_min, ra_max, dec_min, dec_max")
    return polygons


def outlines(
    points: Floats, offsets: Ints, lines: np.ndarray, doubts: Doubts, continues: Bools | None = None
) -> Polygons:
    """Make outlines. One that `continues` is a further boundary of the shape before it."""
    try:
        polygons = split_outlines(points, offsets, continues)
    except OutlineError as error:
        raise InputError(doubts.name, int(lines[error.outline]), str(error)) from None
    doubts.add_all(lines[_empty_shapes(polygons)], "an outline that encloses nothing")
    return polygons


def _empty_shapes(polygons: Polygons) -> Ints:
    empty_caps = np.flatnonzero(polygons.caps[:, 3] == 0.0)
    return polygons.ids[np.searchsorted(polygons.offsets, empty_caps, "right") - 1]


def _slack(turn: float) -> float:
    return shapes.RADIAN_SLACK if turn == math.tau else 1e-12 * turn
