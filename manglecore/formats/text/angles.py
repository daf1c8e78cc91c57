"""Print angles in mangle's units and columns."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.units import UNITS_PER_TURN
from manglecore.formats.text.printing import Printed, printed, side_by_side

_DECIMALS = {"r": 14, "d": 12, "m": 10, "s": 8, "h": 8}  # under `h`, those of the seconds
_MOST_SECOND_DECIMALS = 12  # a turn, in these steps, fits in 64 bits


class Style(NamedTuple):
    """mangle's options for text output."""

    unit: str = "d"
    digits: int | None = None  # decimals of angles and areas; significant digits of weights
    signed: bool = False  # azimuths from -180 to 180 degrees instead of from 0 to 360
    points: int = 2  # for each edge in the edges format; for each turn in graphics and list

    def digits_or(self, usual: int) -> int:
        return usual if self.digits is None else self.digits

    @property
    def plain(self) -> "Style":
        """The style of angles that are no coordinates: under `h` they are in degrees."""
        return self._replace(unit="d") if self.unit == "h" else self

    @property
    def decimals(self) -> int:
        return self.digits_or(_DECIMALS[self.unit])

    @property
    def rounding(self) -> float:
        """The largest angle, in radians, that `angles` prints as 0."""
        return 0.5 * 10.0**-self.plain.decimals * math.tau / UNITS_PER_TURN[self.unit]

    @property
    def width(self) -> int:
        """The columns that an angle takes: a sign, the digits of a turn, a point and the decimals."""
        return self.decimals + 2 + (8 if self.unit == "h" else len(str(int(UNITS_PER_TURN[self.unit]))))

    def wrapped(self, az: Floats) -> Floats:
        """Bring azimuths into the chosen range. One that would be printed as a whole turn becomes 0."""
        rounding = 0.5 * 10.0**-self.decimals * math.tau / 86400.0 if self.unit == "h" else self.rounding
        az = az % math.tau
        return np.where(az > (math.pi if self.signed else math.tau - rounding), az - math.tau, az)

    def angles(self, radians: Floats) -> Printed:
        """Print angles that are no coordinates, such as radii."""
        return printed(
            f"{{:{self.plain.width}.{self.plain.decimals}f}}", radians * (UNITS_PER_TURN[self.unit] / math.tau)
        )

    def azimuths(self, radians: Floats) -> Printed:
        return self._sexagesimal(np.degrees(radians) / 15.0) if self.unit == "h" else self.angles(radians)

    def elevations(self, radians: Floats) -> Printed:
        return self._sexagesimal(np.degrees(radians)) if self.unit == "h" else self.angles(radians)

    def positions(self, az: Floats, el: Floats, between: str = " ") -> Printed:
        return side_by_side(self.azimuths(az), between, self.elevations(el))

    def titles(self, between: str = " ") -> str:
        az, el = ("hms", "dms") if self.unit == "h" else (self.unit, self.unit)
        return f"{f'az({az})':>{self.width}}{between}{f'el({el})':>{self.width}}"

    def _sexagesimal(self, values: Floats) -> Printed:
        """Round first and divide afterwards, so that there are never 60 seconds."""
        decimals = min(self.decimals, _MOST_SECOND_DECIMALS)
        steps = np.rint(np.abs(np.nan_to_num(values)) * 3600.0 * 10**decimals).astype(np.int64)
        seconds, fraction = np.divmod(steps, 10**decimals)
        signs = np.where((values < 0.0) & (steps > 0), ord("-"), ord(" ")).astype(np.uint8)
        text = printed("{:02} {:02} {:02}", seconds // 3600, seconds // 60 % 60, seconds % 60)
        if decimals:
            text = side_by_side(text, printed(f".{{:0{decimals}}}", fraction))
        return side_by_side(Printed(signs, np.arange(len(signs) + 1)), text)
