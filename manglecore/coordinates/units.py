"""Units of angle: the words of a config and mangle's letters. Nothing here is slow to import."""

import math
import re

from manglecore.errors import MangleError
from manglecore.spelling import NUMBER_PATTERN, advice_on_choice, nearest

# Under "h" positions are sexagesimal, and every other angle is in degrees.
UNITS_PER_TURN = {"r": math.tau, "d": 360.0, "m": 21600.0, "s": 1296000.0, "h": 360.0}
RADIANS_PER_UNIT = {letter: math.tau / turn for letter, turn in UNITS_PER_TURN.items()}
SQUARE_DEGREES_PER_SR = math.degrees(1.0) ** 2

_NAMES = {
    "r": ("rad", "radian", "radians"),
    "d": ("deg", "degree", "degrees", "\N{DEGREE SIGN}"),
    "m": ("arcmin", "arcmins", "arcminute", "arcminutes", "'", "\N{PRIME}"),
    "s": ("arcsec", "arcsecs", "arcsecond", "arcseconds", '"', "''", "\N{DOUBLE PRIME}"),
    "h": ("hms", "sexagesimal"),
}
LETTERS = {name: letter for letter, names in _NAMES.items() for name in (letter, *names)}
UNITS = tuple(names[0] for names in _NAMES.values())

_RADIANS = {name: RADIANS_PER_UNIT[letter] for name, letter in LETTERS.items() if letter != "h"}
_RADIANS |= {"mas": 1e-3 * RADIANS_PER_UNIT["s"], "uas": 1e-6 * RADIANS_PER_UNIT["s"]}

# The words that may follow a formula or end a column's name, and the degrees in each.
ANGLE_WORDS = {
    **{name: 360.0 / UNITS_PER_TURN[letter] for letter, names in _NAMES.items() for name in names if name.isalpha()},
    **dict.fromkeys(("hourangle", "hour", "hours"), 15.0),
    **{"\N{DEGREE SIGN}": 1.0, "mas": 1e-3 / 3600, "uas": 1e-6 / 3600},
}
_ANGLE = re.compile(rf"({NUMBER_PATTERN.pattern})\s*(.*)", re.DOTALL)
# Minutes that end the angle have two digits or a mark, so that neither "1 5" nor "1:5" is taken for an angle.
_SEXAGESIMAL = re.compile(
    r"""(?P<sign>[-+]?)(?P<whole>\d+)\s*(?P<mark>[:hd° ])\s*(?:"""
    r"""(?P<minutes>\d+)\s*[:m' ]\s*(?P<seconds>\d+(?:\.\d*)?|\.\d+)(?:[s"]|'')?"""
    r"""|(?P<last_minutes>\d\d(?:\.\d*)?|\d(?=[m']))[m']?)"""
)


def unit_letter(name: str) -> str:
    """Return mangle's letter for a unit given by its letter or its name."""
    letter = LETTERS.get(name.strip().lower())
    if letter is None:
        raise MangleError(f"unknown unit {name!r}; {advice_on_choice(nearest(name, UNITS), UNITS)}")
    return letter


def parse_angle(text: str | float, default_unit: str | None = None) -> float:
    """Return an angle such as "2 arcsec" in radians. It needs its unit, unless there is a default."""
    match = _ANGLE.fullmatch(str(text).strip().lower().replace("\N{MINUS SIGN}", "-"))
    if not match:
        raise MangleError(f"{text!r} is not an angle; write a number and a unit, as in '2 arcsec'")
    number, unit = float(match[1].replace("d", "e")), match[2] or default_unit
    if not unit:
        raise MangleError(f"the angle {text!r} has no unit; write '{match[1]} deg' or '{match[1]} arcsec'")
    if re.match(r",\d", unit):
        raise MangleError(f"the angle {text!r} has a comma; write decimals with a point")
    if unit not in _RADIANS:
        usual = ("deg", "arcmin", "arcsec", "mas", "rad")
        raise MangleError(f"unknown unit {unit!r} in {text!r}; {advice_on_choice(nearest(unit, usual), usual)}")
    if not math.isfinite(number):
        raise MangleError(f"the angle {text!r} is not finite")
    return number * _RADIANS[unit]


def sexagesimal_degrees(text: str, *, in_hours: bool) -> float | None:
    """Read an angle such as 10:16:48, `10 16.8` or 10h16m48s, or return None if the text has another form.

    It is in hours if its marks say so, or if they do not say and `in_hours` is true. The arithmetic is that of the
    compiled parser in formats/text/fields.py, so equal text gives equal circles in every format.

    >>> [sexagesimal_degrees(text, in_hours=True) for text in ("10:16:48", "-0d30m", "1d05", "154.2")]
    [154.2, -0.5, None, None]
    """
    text = text.strip().lower()
    parts = _SEXAGESIMAL.fullmatch(text)
    if not parts or NUMBER_PATTERN.fullmatch(text):
        return None
    minutes, seconds = float(parts["minutes"] or parts["last_minutes"]), float(parts["seconds"] or 0)
    if minutes > 60 or seconds > 60:  # a program that rounds may print 60
        raise MangleError(f"{text[:40]!r} is not an angle: its minutes or seconds are over 60")
    in_hours = parts["mark"] == "h" or (in_hours and parts["mark"] in ": ")
    total = 60 * (60 * float(parts["whole"]) + minutes) + seconds
    degrees = total / (240 if in_hours else 3600)
    if in_hours and degrees > 360:
        raise MangleError(f"{text[:40]!r} is more than 24 hours; write degrees as in 154d12m30s")
    return -degrees if parts["sign"] == "-" else degrees
