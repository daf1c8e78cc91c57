"""What the weights from a table, a map and a catalogue share: looking values up, and keeping those of one cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats
from manglecore.errors import MangleError
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.resolve.weigh import WeightFunction

# An arcsine near 1 turns a rounding error of 1e-16 into 1e-8. Keeping too much for a cell costs only time.
_MARGIN_RAD = 1e-6


def at_positions(look_up: Callable[[Floats], Floats], why_absent: str, kind: str) -> WeightFunction:
    """Make a function of RA and declination from one of unit vectors, which gives NaN where it has no value."""

    def weight(ra: Floats, dec: Floats) -> Floats:
        values = look_up(unit_vectors(np.radians(ra), np.radians(dec)))
        if (absent := np.isnan(values)).any():
            place = f"({ra[absent][0]:.6f}, {dec[absent][0]:.6f})"
            raise MangleError(f"{why_absent} at {place}, inside the mask; set weight.{kind}.missing for such places")
        return values

    return weight


def values_of(wanted: NDArray[Any], *, keys: NDArray[Any], values: Floats, default: float) -> Floats:
    """Look up among ascending keys."""
    if not len(keys):
        return np.full(len(wanted), default)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, values[places], default)


def anonymous(polygons: Polygons) -> Polygons:
    """Drop ids and line numbers, which an edit elsewhere in the file would change, and with them the hash."""
    return Polygons.of(polygons.caps, polygons.offsets, ids=0, continues_shape=polygons.continues_shape)


def depth_in_cell(points: Floats, cell: int) -> Floats:
    """Return the least angle by which points lie inside the caps of a cell. If it is -d, they are d or more outside."""
    depths = np.full(len(points), np.pi)
    for *axis, cm in cell_polygon(cell).caps:
        inward = _angle_of_chord(np.sqrt(2 * abs(cm))) - _angle_of_chord(np.linalg.norm(points - axis, axis=1))
        depths = np.minimum(depths, np.sign(cm) * inward)
    return depths + _MARGIN_RAD


def shapes_reaching(polygons: Polygons, balls: Floats, cell: int) -> Bools:
    """Flag every part of the shapes that may reach a cell, given the polygons' bounding balls."""
    reaches = depth_in_cell(balls[:, :3], cell) >= -_angle_of_chord(balls[:, 3])
    return np.isin(polygons.shapes, polygons.shapes[reaches])


def _angle_of_chord(chord: Floats) -> Floats:
    return 2 * np.arcsin(np.clip(chord / 2, 0, 1))
