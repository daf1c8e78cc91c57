"""Shapes that a file describes, checked and made into polygons. Errors are reported by line or by row."""

import math

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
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
from manglecore.geometry.vectors import angles

# Axes printed to three decimals are this near to unit length. Others suggest that the columns are not caps.
AXIS_TOLERANCE = 0.01
# In degrees. The edge of a field 30 degrees long bulges by 1 at most; one that bulges more was drawn on a flat map.
LARGEST_LIKELY_BULGE = 1.0
# No camera's field is this wide, so an edge this long is suspect even if its ends are only roughly level.
LONGEST_LIKELY_EDGE, _LEVEL_SLOPE = 45.0, 0.25


def refuse(name: str, lines: np.ndarray, is_bad: Bools | np.bool_, cause: str) -> None:
    """Raise an error for the first is_bad shape, if there is one."""
    if is_bad.any():
        raise InputError(name, int(lines[is_bad.argmax()]), cause)


def caps(rows: Floats, offsets: Ints, lines: np.ndarray, file_warnings: FileWarnings) -> Polygons:
    """Make polygons from rows of x, y, z and cm."""

    def lines_of(caps: Ints) -> np.ndarray:
        return lines[np.searchsorted(offsets, caps, "right") - 1]

    with np.errstate(over="ignore", invalid="ignore"):
        # Times 0, a cm that is not finite gives NaN, and any other nothing.
        odd = np.flatnonzero(
            ~(np.abs(np.einsum("ij,ij->i", rows[:, :3], rows[:, :3]) + 0.0 * rows[:, 3] - 1.0) < AXIS_TOLERANCE)
        )
        refuse(
            file_warnings.name,
            lines_of(odd),
            ~np.isfinite(rows[odd]).all(axis=1),
            "a cap holds a number that is not finite",
        )
        odd = odd[(np.abs(rows[odd, 3]) < 2.0) & (rows[odd, 3] != 0.0)]  # the others' axes do not matter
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
) -> Polygons:
    """Make outlines. One that `continues` is a further boundary of the shape before it.

    Each means its smaller side, but for one that no hemisphere holds: that takes the side with the point `inside`.
    """
    try:
        polygons = split_outlines(points, offsets, continues)
    except OutlineError as error:
        raise InputError(file_warnings.name, int(lines[error.outline]), str(error)) from None
    file_warnings.add_all(lines[_empty_shapes(polygons)], "an outline that encloses nothing")
    _warn_of_long_edges(points, offsets, lines, file_warnings)
    firsts = np.arange(len(lines)) if continues is None else np.flatnonzero(~continues)
    ambiguous = firsts[beyond_hemisphere(points, np.append(offsets[firsts], offsets[-1]))]
    if inside is not None and len(ambiguous):
        return with_sides_chosen(polygons, ambiguous, inside)
    cause = "no hemisphere holds this outline, and its smaller side was taken; choose one with `inside: [RA, DEC]`"
    file_warnings.add_all(lines[ambiguous], cause)
    return polygons


def _warn_of_long_edges(points: Floats, offsets: Ints, lines: np.ndarray, file_warnings: FileWarnings) -> None:
    """Warn of an edge that seems meant to run along a parallel, but as a great circle strays far from it."""
    following, is_filled = np.arange(1, len(points) + 1), np.diff(offsets) > 0
    following[offsets[1:][is_filled] - 1] = offsets[:-1][is_filled]
    cosines = np.einsum("ij,ij->i", points, points[following])
    edges = np.flatnonzero(cosines < math.cos(math.radians(2.0 * LARGEST_LIKELY_BULGE)))
    starts, ends, lengths = points[edges], points[following[edges]], np.degrees(np.arccos(cosines[edges].clip(-1.0)))
    first, last, middle = (np.degrees(angles(place)[1]) for place in (starts, ends, starts + ends))
    is_level = (first == last) | ((lengths > LONGEST_LIKELY_EDGE) & (np.abs(first - last) < _LEVEL_SLOPE * lengths))
    # An outline whose vertices are all on one parallel is drawn around the pole, and on no flat map.
    is_off_parallel = points[:, 2] != points[following, 2]
    owners = np.searchsorted(offsets, edges, "right") - 1
    is_level &= np.diff(np.append(0, np.cumsum(is_off_parallel))[offsets])[owners] > 0
    bulges = np.abs(middle - 0.5 * (first + last))
    if len(far := np.flatnonzero(is_level & (bulges > LARGEST_LIKELY_BULGE))):
        cause = (
            f"an edge is a great circle, which strays {bulges[far[0]]:.1f} degrees from the straight line on a flat "
            "map; to follow a parallel, add vertices along it or use a rectangle"
        )
        file_warnings.add_all(lines[np.unique(owners[far])], cause, kind="long edge")


def _empty_shapes(polygons: Polygons) -> Ints:
    empty_caps = np.flatnonzero(polygons.caps[:, 3] == 0.0)
    return polygons.ids[np.searchsorted(polygons.offsets, empty_caps, "right") - 1]


def _slack(turn: float) -> float:
    return shapes.RADIAN_SLACK if turn == math.tau else 1e-12 * turn
