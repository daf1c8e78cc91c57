"""The HEALPix projection, which maps each of twelve faces onto a square and keeps areas (Gorski et al. 2005, 4.4).

Faces 0 to 3 are northern, 4 to 7 equatorial and 8 to 11 southern. On a face, x runs to the north-east and y to the
north-west, each from 0 to nside, and the pixels are unit squares.
"""

import math

import numpy as np

from manglecore._runtime.jit import inner
from manglecore.geometry.vectors import Vector
from manglecore.measure.trigonometry import atan2_degrees, sincos_degrees

FacePoint = tuple[float, float]  # x and y on a face, in pixels

FACE_ROUNDING = 1e-14  # as a share of a face's side: well above the error of a projected point
MAX_STRETCH = 2.0  # x and y change by less than this many sides of a face per radian (1.5 at most, near the poles)
PIXEL_RADIUS = 1.07  # a pixel lies within this many radians of its centre, divided by nside (1.069 at most)
_CORNER_Z = 2.0 / 3.0  # where the projection changes from cylindrical to polar


@inner
def hemisphere_of(face: int) -> int:
    """Return 1 for a northern face, 0 for an equatorial one and -1 for a southern one."""
    return 1 - face // 4


@inner
def face_of(point: Vector) -> int:
    x, y, z = point
    quarters = atan2_degrees(y, x) / 90.0
    if 0.75 * abs(z) < 0.5 - abs(quarters - np.rint(quarters)):
        return 4 + (int(np.rint(quarters)) & 3)
    return (0 if z > 0.0 else 8) + (math.floor(quarters) & 3)


@inner
def projected(point: Vector, face: int, nside: int) -> FacePoint:
    """Return where a point falls on a face, or just beside it."""
    x, y, z = point
    if face & 1:  # turn the face back to the first quadrant, by one right angle and by two
        x, y = y, -x
    if face & 2:
        x, y = -x, -y
    hemisphere = hemisphere_of(face)
    east, north = atan2_degrees(y, x) / 90.0 - 0.5 * abs(hemisphere), 0.75 * z - 0.5 * hemisphere
    if hemisphere * z > _CORNER_Z:
        width = math.sqrt(3.0 * (x * x + y * y) / (1.0 + abs(z)))
        east, north = east * width, 0.5 * hemisphere * (1.0 - width)
    return nside * (0.5 + north + east), nside * (0.5 + north - east)


@inner
def unprojected(place: FacePoint, face: int, nside: int) -> Vector:
    """Return the point at a place on a face, other than a pole."""
    hemisphere = hemisphere_of(face)
    east, north = 0.5 * (place[0] - place[1]) / nside, 0.5 * (place[0] + place[1]) / nside - 0.5
    if hemisphere * north > 0.0:
        width = 1.0 - 2.0 * abs(north)
        depth = width * width / 3.0  # 1 - |z|
        east, z, radius = east / width, hemisphere * (1.0 - depth), math.sqrt(depth * (2.0 - depth))
    else:
        z = (north + 0.5 * hemisphere) / 0.75
        radius = math.sqrt(1.0 - z * z)
    sine, cosine = sincos_degrees(90.0 * (east + 0.5 * abs(hemisphere) + (face & 3)))
    return radius * cosine, radius * sine, z
