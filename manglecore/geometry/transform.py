"""Maps of the sphere that take circles to circles: rotations, and the aberration of a moving observer.

Both are Lorentz matrices. A point p is the four-vector (1, p), and a circle of radius r about a is (cos r, a).
"""

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.geometry.caps import canonical_caps, with_unit_axes
from manglecore.geometry.polygons import Polygons


def lorentz_matrix(rotation: Floats) -> Floats:
    """Return the 4 by 4 form of a 3 by 3 rotation."""
    matrix = np.eye(4)
    matrix[1:, 1:] = rotation
    return matrix


def boost(velocity: Floats) -> Floats:
    """Return the aberration that moves points toward `velocity`, which is in units of that of light."""
    gamma = 1.0 / np.sqrt(1.0 - velocity @ velocity)
    matrix = lorentz_matrix(np.eye(3) + gamma**2 / (gamma + 1.0) * np.outer(velocity, velocity))
    matrix[0, 0] = gamma
    matrix[0, 1:] = matrix[1:, 0] = gamma * velocity
    return matrix


def rotated(polygons: Polygons, matrix: Floats) -> Polygons:
    """Turn polygons by a 3 by 3 matrix. Equal circles stay equal, bit for bit. Pixel numbers become 0."""
    caps = np.column_stack([_product(matrix, polygons.caps[:, :3]), polygons.caps[:, 3]])
    return polygons.replace(caps=with_unit_axes(caps), pixels=0)


def transformed(polygons: Polygons, matrix: Floats) -> Polygons:
    """Move polygons by a Lorentz matrix. Equal circles stay equal, bit for bit. Pixel numbers become 0."""
    if not matrix[0, 1:].any():  # no aberration
        return rotated(polygons, matrix[1:, 1:])
    caps = canonical_caps(polygons.caps)
    cm = np.abs(caps[:, 3])
    circles = _product(matrix, np.column_stack([1.0 - cm, caps[:, :3]]))
    length = np.sqrt(np.square(circles[:, 1:]).sum(axis=1))
    # The matrix keeps |a|^2 - cos^2 r = sin^2 r, which gives small circles their cm without cancellation.
    moved = np.divide(cm * (2.0 - cm), length * (length + circles[:, 0]), out=cm.copy(), where=cm < 2.0)
    caps = np.column_stack([circles[:, 1:] / length[:, None], np.copysign(moved, caps[:, 3])])
    return polygons.replace(caps=with_unit_axes(caps), pixels=0)


def transformed_points(points: Floats, matrix: Floats) -> Floats:
    """Move unit vectors by a Lorentz matrix."""
    moved = _product(matrix, np.column_stack([np.ones(len(points)), points]))
    return moved[:, 1:] / moved[:, :1]


def _product(matrix: Floats, rows: Floats) -> Floats:
    """Multiply each row by a matrix. With BLAS, a row's rounding would depend on its place in the array."""
    result = np.zeros(rows.shape)
    for k in range(len(matrix)):
        result += rows[:, k, None] * matrix[:, k]
    return result
