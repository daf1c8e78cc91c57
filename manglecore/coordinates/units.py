"""Units of angle: the words of a config and mangle's letters. Nothing here is slow to import."""

import difflib
import math
import re

from manglecore.errors import MangleError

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
_ANGLE = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?)\s*(.*)", re.DOTALL)


def unit_letter(name: str) -> str:
    """Return mangle's letter for a unit given by its letter or its name."""
    letter = LETTERS.get(name.strip().lower())
    if letter is None:
        raise MangleError(f"unknown unit {name!r}; {_advice(name, UNITS)}")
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
        raise MangleError(
            f"unknown unit {unit!r} in {text!r}; {_advice(unit, ('deg', 'arcmin', 'arcsec', 'mas', 'rad'))}"
        )
    if not math.isfinite(number):
        raise MangleError(f"the angle {text!r} is not finite")
    return number * _RADIANS[unit]


def _advice(name: str, choices: tuple[str, ...]) -> str:
    nearest = difflib.get_close_matches(name.lower(), choices, 1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(choices)}"
