"""Shapes that a file describes, checked and made into polygons. Errors are reported by line or by row."""

import math
from collections.abc import Sequence

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.errors import InputError
from manglecore.formats.options import Position
from manglecore.formats.sides import with_sides_chosen
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry import shapes
from manglecore.geometry.caps import with_unit_axes
from manglecore.geometry.outlines.hemisphere import beyond_hemisphere
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.polygons import Polygons

# Axes printed to three decimals are this near to unit length. Others suggest that the columns are not caps.
AXIS_TOLERANCE = 0.01
OVER_HALF_THE_SKY = "this covers more than half the sky; if that is meant, give a point of it as `inside: [RA, DEC]`"


def refuse(name: str, lines: np.ndarray, is_bad: Bools | np.bool_, cause: str) -> None:
    """Raise an error for the first bad shape, if there is one."""
    if is_bad.any():
        raise InputError(name, int(lines[is_bad.argmax()]), cause)


def caps(rows: Floats, offsets: Ints, lines: np.ndarray, file_warnings: FileWarnings) -> Polygons:
    """Make polygons from rows of x, y, z and cm."""

    def lines_of(caps: Ints) -> np.ndarray:
        return lines[np.searchsorted(offsets, caps, "right") - 1]

    with np.errstate(over="ignore", invalid="ignore"):
        # Adding 0 * cm makes the test fail also for a cm that is not finite.
        odd = np.flatnonzero(
            ~(np.abs(np.einsum("ij,ij->i", rows[:, :3], rows[:, :3]) + 0.0 * rows[:, 3] - 1.0) < AXIS_TOLERANCE)
        )
        refuse(
            file_warnings.name,
            lines_of(odd),
            ~np.isfinite(rows[odd]).all(axis=1),
            "a cap holds a number that is not finite",
        )
        odd = odd[(np.abs(rows[odd, 3]) < 2.0) & (rows[odd, 3] != 0.0)]  # an empty or a whole cap needs no axis
        refuse(
            file_warnings.name, lines_of(odd), ~rows[odd, :3].any(axis=1), "a cap of this polygon has the axis 0 0 0"
        )
        file_warnings.add_all(lines_of(odd), "a cap's axis is far from unit length, and was scaled")
        return Polygons.of(with_unit_axes(rows.copy()), offsets)


def circles(
    az: Floats, el: Floats, radius: Floats, turn: float, lines: np.ndarray, file_warnings: FileWarnings
) -> Polygons:
    too_large = np.abs(radius) > 0.5 * turn + _slack(turn)
    refuse(file_warnings.name, lines, too_large, "the radius is over 180 degrees; check its unit")
    return shapes.circles(az, el, radius, turn)


def rectangles(limits: Floats, turn: float, lines: np.ndarray, file_warnings: FileWarnings) -> Polygons:
    """Make rectangles from rows of az_min, az_max, el_min and el_max."""
    az_min, az_max, el_min, el_max = limits.T
    too_wide = np.abs(0.5 * az_max - 0.5 * az_min) > 0.5 * turn + _slack(turn)
    refuse(file_warnings.name, lines, too_wide, "the rectangle spans more than 360 degrees; check its unit")
    backward = az_min - az_max
    if len(wide := np.flatnonzero((backward > 0.0) & (backward < 0.5 * turn - _slack(turn)) & (el_min < el_max))):
        span = 360.0 * (1.0 - backward[wide[0]] / turn)
        cause = (
            f"ra_min is above ra_max, which makes a strip of {span:.6g} degrees through 0; for one of {360 - span:.6g} "
            "swap them, and to keep this one add 360 degrees to ra_max"
        )
        file_warnings.add_all(lines[wide], cause, kind="reversed limits")
    polygons = shapes.rectangles(az_min, az_max, el_min, el_max, turn)
    file_warnings.add_all(
        lines[_empty_shapes(polygons)], "an empty rectangle; expected ra_min, ra_max, dec_min, dec_max"
    )
    return polygons


def outlines(
    points: Floats,
    offsets: Ints,
    lines: np.ndarray,
    file_warnings: FileWarnings,
    continues: Bools | None = None,
    *,
    inside: Position | None = None,
    most_crossed: float = 0,
) -> Polygons:
    """Make outlines of great circles. One that `continues` is a further boundary of the shape before it.

    Each means its smaller side, but for one that no hemisphere holds: that takes the side with the point `inside`.
    Up to `most_crossed` outlines that cross themselves are filled, with a warning; more are an error.
    """
    try:
        polygons = split_outlines(points, offsets, continues)
    except OutlineError as error:
        if continues is not None and continues.any():
            raise InputError(file_warnings.name, int(lines[error.outline]), str(error)) from None
        polygons = _with_crossed_filled(points, offsets, lines, file_warnings, most_crossed)
    file_warnings.add_all(lines[_empty_shapes(polygons)], "an outline that encloses nothing")
    firsts = np.arange(len(lines)) if continues is None else np.flatnonzero(~continues)
    ambiguous = firsts[beyond_hemisphere(points, np.append(offsets[firsts], offsets[-1]))]
    if inside is not None and len(ambiguous):
        return with_sides_chosen(polygons, ambiguous, inside)
    cause = "no hemisphere holds this outline, and its smaller side was taken; choose one with `inside: [RA, DEC]`"
    file_warnings.add_all(lines[ambiguous], cause)
    return polygons


def _with_crossed_filled(
    points: Floats, offsets: Ints, lines: np.ndarray, file_warnings: FileWarnings, most_crossed: float
) -> Polygons:
    from manglecore.formats.crossed_outlines import crossed_outlines, filled

    parts, reported, is_simple = [], [], np.ones(len(lines), np.bool_)
    for row, cause in crossed_outlines(points, offsets):
        result = filled(points[offsets[row] : offsets[row + 1]])
        if result is None:
            raise InputError(file_warnings.name, int(lines[row]), cause)
        if not result.is_slight:
            reported.append((int(lines[row]), cause))
        if len(reported) > most_crossed:
            line, cause = reported[0]
            advice = "; so do most of the others, so check the order of the corners" * (len(reported) > 1)
            raise InputError(file_warnings.name, line, cause + advice)
        parts.append(result.polygons.replace(ids=row))
        is_simple[row] = False
    for line, cause in reported:
        file_warnings.add(line, f"{cause}; it is filled by the rule of even and odd", kind="crossed")
    counts = np.diff(offsets)
    simple = split_outlines(points[np.repeat(is_simple, counts)], offsets_from_counts(counts[is_simple]))
    return as_shapes([simple.replace(ids=np.flatnonzero(is_simple)[simple.ids]), *parts])


def as_shapes(parts: Sequence[Polygons]) -> Polygons:
    """Sort polygons by id, and make one shape of those that share an id."""
    polygons = Polygons.concatenate(parts)
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    return polygons.replace(continues_shape=np.diff(polygons.ids, prepend=-1) == 0)


def _empty_shapes(polygons: Polygons) -> Ints:
    empty_caps = np.flatnonzero(polygons.caps[:, 3] == 0.0)
    return polygons.ids[np.searchsorted(polygons.offsets, empty_caps, "right") - 1]


def _slack(turn: float) -> float:
    return shapes.RADIAN_SLACK if turn == math.tau else 1e-12 * turn
