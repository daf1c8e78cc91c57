"""Celestial frames, as astropy defines them.

FK4 positions include the E-terms of aberration, up to 0.34 arcsec, so a change from or to FK4 is no rotation. But
aberration is a Lorentz boost, which takes circles to circles. Polygons therefore change frame as exactly as points
do. They agree with astropy to 2e-10 rad, by which its matrix from FK4 to FK5 falls short of a rotation.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from manglecore.errors import MangleError

if TYPE_CHECKING:  # the config imports this module for `FRAMES` alone
    from manglecore._runtime.arrays import Floats
    from manglecore.geometry.polygons import Polygons

FRAMES = ("icrs", "fk5", "fk4", "galactic", "ecliptic", "sdss")

# SDSS survey coordinates as (-eta, lambda): their pole in ICRS, and their azimuth of the ICRS pole, in degrees.
SDSS_POLE = (275.0, 0.0, -57.5)


def pole_rotation(az_new: float, el_new: float, az_old: float) -> Floats:
    """Return the rotation to a frame whose pole is at (az_new, el_new), where the old pole has azimuth az_old.

    The angles are in degrees.
    """
    import numpy as np

    def turn(degrees: float, i: int, j: int) -> Floats:
        cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        if degrees % 90.0 == 0.0:
            cosine, sine = round(cosine), round(sine)
        matrix = np.eye(3)
        matrix[i, i], matrix[i, j], matrix[j, i], matrix[j, j] = cosine, sine, -sine, cosine
        return matrix

    return turn(180.0 - az_old, 0, 1) @ turn(90.0 - el_new, 2, 0) @ turn(az_new, 0, 1)


def rotation(source: str, target: str) -> Floats:
    """Return the matrix that turns vectors from one frame into another. It leaves out FK4's E-terms."""
    import numpy as np

    if checked_frame(source) == checked_frame(target):
        return np.eye(3)
    if target == "sdss":
        return pole_rotation(*SDSS_POLE) @ rotation(source, "icrs")
    if source == "sdss":
        return rotation(target, source).T
    matrix = _moved(np.eye(3), _astropy_frame(source, e_terms=False), _astropy_frame(target, e_terms=False)).T
    left, _, right = np.linalg.svd(matrix)  # the published matrices are orthogonal only to their printed digits
    return left @ right


def frame_change(source: str, target: str) -> Floats:
    """Return the Lorentz matrix, 4 by 4, of the whole change of frame."""
    from manglecore.geometry.transform import boost, lorentz_matrix

    matrix = lorentz_matrix(rotation(source, target))
    if source == "fk4" != target:
        return matrix @ boost(-_e_terms())
    if target == "fk4" != source:
        return boost(_e_terms()) @ matrix
    return matrix


def to_frame(polygons: Polygons, source: str, target: str) -> Polygons:
    """Express polygons in another frame. Their pixel numbers no longer apply, and become 0."""
    if checked_frame(source) == checked_frame(target):
        return polygons
    from manglecore.geometry.transform import transformed

    return transformed(polygons, frame_change(source, target))


def positions(skycoord: Any, frame: str) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of a `SkyCoord` in one of `FRAMES`, in degrees."""
    import numpy as np
    from astropy.coordinates import SkyCoord

    # Merging would keep the equinox of the positions instead of taking that of the frame.
    moved = SkyCoord(skycoord).transform_to(_astropy_frame(checked_frame(frame)), merge_attributes=False)
    direction = moved.represent_as("unitspherical")
    az, el = np.asarray(direction.lon.deg, dtype=float), np.asarray(direction.lat.deg, dtype=float)
    if frame != "sdss":
        return az, el
    from manglecore.geometry.vectors import angles, unit_vectors

    az, el = angles(unit_vectors(np.radians(az), np.radians(el)) @ pole_rotation(*SDSS_POLE).T)
    return np.degrees(az), np.degrees(el)


def checked_frame(frame: str) -> str:
    if frame not in FRAMES:
        raise MangleError(f"unknown frame {frame!r}; the frames are {', '.join(FRAMES)}")
    return frame


def _astropy_frame(frame: str, e_terms: bool = True) -> Any:
    from astropy import coordinates

    return {
        "icrs": coordinates.ICRS,
        "sdss": coordinates.ICRS,
        "fk5": coordinates.FK5,
        "fk4": coordinates.FK4 if e_terms else coordinates.FK4NoETerms,
        "galactic": coordinates.Galactic,
        "ecliptic": coordinates.BarycentricMeanEcliptic,
    }[frame]()


def _moved(points: Floats, source: Any, target: Any) -> Floats:
    from astropy.coordinates import CartesianRepresentation, UnitSphericalRepresentation

    directions = UnitSphericalRepresentation.from_cartesian(CartesianRepresentation(points.T))
    return source.realize_frame(directions).transform_to(target).cartesian.xyz.value.T


def _e_terms() -> Floats:
    """Return the velocity, over that of light, whose aberration FK4 includes.

    A point moves by the part of the velocity across its line of sight, so six opposite points move by four times it.
    """
    import numpy as np

    points = np.vstack([np.eye(3), -np.eye(3)])
    return _moved(points, _astropy_frame("fk4", e_terms=False), _astropy_frame("fk4")).sum(axis=0) / 4.0
