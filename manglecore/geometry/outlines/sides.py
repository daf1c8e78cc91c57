"""The great circle along an outline's side, and the error for an outline that has no inside."""

import math

from manglecore._runtime.arrays import Floats
from manglecore._runtime.jit import inner
from manglecore.errors import MangleError
from manglecore.geometry.caps import Cap
from manglecore.geometry.vectors import (
    Vector,
    add,
    angles,
    cross,
    dot,
    norm,
    subtract,
)

# A convex outline of up to this many edges stays in one piece. Work on a polygon grows as the square of its caps.
MAX_WHOLE_EDGES = 64
# Rounding moves a vertex by up to 3e-16 rad, and a circle through two of them by as much again.
ON_CIRCLE = 1e-15


class OutlineError(MangleError):
    """An outline that encloses no definite region."""

    def __init__(self, outline: int, cause: str) -> None:
        super().__init__(outline, cause)
        self.outline, self.cause = outline, cause

    def __str__(self) -> str:
        return self.cause


def position_of(point: Floats) -> str:
    az, el = angles(point)
    return f"({math.degrees(az):.9g}, {math.degrees(el) + 0.0:.9g})"


@inner
def precedes(a: Vector, b: Vector) -> bool:
    return a[0] < b[0] or (a[0] == b[0] and (a[1] < b[1] or (a[1] == b[1] and a[2] < b[2])))


@inner
def left_axis(a: Vector, b: Vector) -> Vector:
    """Return the pole of the great circle from a to b: the same bits, up to sign, from either direction."""
    sign = 1.0
    if precedes(b, a):
        a, b, sign = b, a, -1.0
    # Of b - a and b + a, the shorter has no cancellation left to suffer in the product.
    x, y, z = cross(a, subtract(b, a) if dot(a, b) > 0.0 else add(b, a))
    length = sign * norm((x, y, z))
    return x / length + 0.0, y / length + 0.0, z / length + 0.0


@inner
def left_of(a: Vector, b: Vector) -> Cap:
    x, y, z = left_axis(a, b)
    return x, y, z, 1.0
