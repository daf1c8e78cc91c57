"""The celestial frame that an image's cards state (Calabretta & Greisen 2002, section 3.1)."""

from typing import NamedTuple

import numpy as np

from manglecore.coordinates.frames import rotation, to_frame
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.transform import rotated

_FRAME_OF_AXIS = {"GLON": "galactic", "GLAT": "galactic", "ELON": "ecliptic", "ELAT": "ecliptic"}
_FIRST_FK5_EQUINOX = 1984.0
LIKELY_YEARS = (1800.0, 2200.0)


class ImageFrame(NamedTuple):
    name: str  # one of `FRAMES`
    system: str = ""  # RADESYS, where that frame is reached only by a precession from `equinox`
    equinox: float = 0.0

    def moved(self, polygons: Polygons, target: str) -> Polygons:
        """Express polygons that were drawn in the image's coordinates in one of `FRAMES`."""
        if not self.system:
            return to_frame(polygons, self.name, target)
        from astropy.coordinates import FK5, ICRS, CartesianRepresentation, FK4NoETerms

        own = FK5(equinox=f"J{self.equinox}") if self.system == "FK5" else FK4NoETerms(equinox=f"B{self.equinox}")
        to_icrs = own.realize_frame(CartesianRepresentation(np.eye(3))).transform_to(ICRS()).cartesian.xyz.value
        left, _, right = np.linalg.svd(to_icrs)  # the published matrices are orthogonal only to their printed digits
        # FK4's E-terms are taken off at B1950, which is right to a few milliarcseconds.
        between = "fk4" if self.system == "FK4" else "icrs"
        return to_frame(rotated(polygons, rotation("icrs", between) @ left @ right), between, target)


def image_frame(axis: str, system: str, equinox: float) -> ImageFrame:
    """Return the frame of the first four letters of CTYPE1, RADESYS and EQUINOX. Absent cards are "" and 0.

    >>> image_frame("RA--", "", 0).name, image_frame("RA--", "", 1950).name, image_frame("GLON", "FK5", 2000).name
    ('icrs', 'fk4', 'galactic')
    """
    if axis not in ("", "RA--", "DEC-", *_FRAME_OF_AXIS):
        raise MangleError(f"CTYPE1 starts with {axis}, which is not an equatorial, galactic or ecliptic axis")
    name = _FRAME_OF_AXIS.get(axis)
    system = system or ("ICRS" if not equinox else "FK4" if equinox < _FIRST_FK5_EQUINOX else "FK5")
    if name == "galactic" or system == "ICRS":
        return ImageFrame(name or "icrs")
    equinox = equinox or (2000.0 if system == "FK5" else 1950.0)
    if (system, equinox) == ("FK5", 2000.0) or (not name and (system, equinox) == ("FK4", 1950.0)):
        return ImageFrame(name or system.lower())
    if name or system not in ("FK5", "FK4", "FK4-NO-E") or not LIKELY_YEARS[0] <= equinox <= LIKELY_YEARS[1]:
        raise MangleError(f"an image in {name or system} coordinates of equinox {equinox:g} cannot be read")
    return ImageFrame("icrs", system, equinox)
