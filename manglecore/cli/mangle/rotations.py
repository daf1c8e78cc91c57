"""The changes of frame that the flag -f names."""

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.frames import frame_change, pole_rotation
from manglecore.coordinates.units import UNITS_PER_TURN
from manglecore.errors import MangleError
from manglecore.geometry.transform import lorentz_matrix

# mangle's names, and the nearest of ours. Its `ecliptic` is that of 1950, which we have no name for.
FRAME_NAMES = {
    "eqB1950": "fk4",
    "eqJ2000": "fk5",
    "galactic": "galactic",
    "ecliptic": None,
    "ecliptic2k": "ecliptic",
    "sdss": "sdss",
}

# The frames that mangle defines from eqB1950 by plain rotations, which leave the E-terms in: in degrees, the RA and Dec
# of each one's pole, and its longitude of the celestial pole.
_FROM_B1950 = {
    "eqB1950": (0.0, 90.0, 180.0),
    "galactic": (192.25, 27.4, 123.0),
    "ecliptic": (270.0, 66.554212597125, 90.0),
}
_POLE_SLACK = 1e-9  # degrees; pi / 2 may round to a little over 90


def parse_frame_change(text: str) -> tuple[Floats, str | None, str | None]:
    """Return the Lorentz matrix that a value of -f stands for, and our names, if any, for its two frames."""
    if not text[:1].isalpha():
        matrix = np.eye(3)
        for step in text.split(":"):
            matrix = pole_rotation(*_pole(step)) @ matrix
        return lorentz_matrix(matrix), None, None
    known = {name.lower(): name for name in FRAME_NAMES}
    names = [known.get(name.strip().lower(), "") for name in text.split(",")]
    if len(names) > 2 or not all(names):
        raise MangleError(f"-f{text}: expected -f<from>,<to> with two of {', '.join(FRAME_NAMES)}")
    return _change(names[0], names[-1]), FRAME_NAMES[names[0]], FRAME_NAMES[names[-1]]


def _pole(text: str) -> list[float]:
    """Read three angles and an optional unit, and return them in degrees."""
    unit = text[-1:] if text[-1:] in UNITS_PER_TURN else ""
    try:
        numbers = [float(word) * (360.0 / UNITS_PER_TURN[unit or "d"]) for word in text.removesuffix(unit).split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != 3 or not np.isfinite(numbers).all() or abs(numbers[1]) > 90.0 + _POLE_SLACK:
        raise MangleError(f"-f{text}: expected three angles, as in -f192.25,27.4,123, the second an elevation")
    return numbers


def _change(source: str, target: str) -> Floats:
    if source in _FROM_B1950 and target in _FROM_B1950:
        return lorentz_matrix(pole_rotation(*_FROM_B1950[target]) @ pole_rotation(*_FROM_B1950[source]).T)
    if "ecliptic" in (source, target):
        return _change("eqB1950", target) @ _change(source, "eqB1950")
    if {source, target} == {"eqJ2000", "sdss"}:  # a plain rotation of RA and Dec, as in pixel scheme d
        return frame_change(*("sdss" if name == "sdss" else "icrs" for name in (source, target)))
    return frame_change(str(FRAME_NAMES[source]), str(FRAME_NAMES[target]))
