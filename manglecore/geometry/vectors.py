"""Three-vectors as tuples, which live in registers, and their conversion to and from angles."""

import math

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats
from manglecore._runtime.jit import inner

Vector = tuple[float, float, float]


def unit_vectors(az: ArrayLike, el: ArrayLike) -> Floats:
    """Return the directions, shape (..., 3), at azimuths and elevations in radians.

    >>> unit_vectors(0.0, 0.0).tolist()
    [1.0, 0.0, 0.0]
    """
    cos_el = np.cos(el)
    return np.stack(np.broadcast_arrays(cos_el * np.cos(az), cos_el * np.sin(az), np.sin(el)), axis=-1, dtype=float)


def angles(points: Floats) -> tuple[Floats, Floats]:
    """Return the azimuths, in [0, 2 pi), and the elevations of directions, in radians."""
    x, y, z = points[..., 0], points[..., 1], points[..., 2]
    az = np.arctan2(y, x) % math.tau
    # A tiny negative angle, taken modulo 2 pi, rounds to 2 pi itself.
    return np.where(az < math.tau, az, 0.0), np.arctan2(z, np.hypot(x, y))


@inner
def vector_at(rows: Floats, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def put_vector(rows: Floats, i: int, a: Vector) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2] = a


@inner
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inner
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def scale(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inner
def combine(s: float, a: Vector, t: float, b: Vector) -> Vector:
    """Return s a + t b."""
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@inner
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inner
def normalised(a: Vector) -> Vector:
    return scale(1.0 / norm(a), a)


@inner
def distance_squared(a: Vector, b: Vector) -> float:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


@inner
def separation(a: Vector, b: Vector) -> float:
    """Return the angle between two unit vectors, accurate at every size."""
    return 2.0 * math.atan2(norm(subtract(a, b)), norm(add(a, b)))


@inner
def perpendicular(a: Vector) -> Vector:
    """Return some unit vector at right angles to the unit vector `a`."""
    # Cross it with the z axis or, within 26 degrees of that, with the x axis. Either product is longer than 0.4.
    return normalised((-a[1], a[0], 0.0) if abs(a[2]) < 0.9 else (0.0, -a[2], a[1]))
