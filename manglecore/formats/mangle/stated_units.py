"""Units that a text file states in its titles, in a row of units or in a comment, and the signs of a wrong one."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.units import UNITS_PER_TURN
from manglecore.errors import InputError
from manglecore.formats.mangle.scanner import HEALPIX, RECTANGLE, REGION, UNKNOWN
from manglecore.formats.text.lines import FileWarnings
from manglecore.formats.text.unit_words import (
    LARGEST_LIKELY_SIZE,
    SEXAGESIMAL_UNIT,
    UNIT_WORDS,
    degrees_in,
    with_plain_units,
)
from manglecore.geometry.shapes import directions

_LETTERS = {360.0 / UNITS_PER_TURN[letter]: letter for letter in "rdms"}
_NAMES = {
    "ra": re.compile(r"_?(?:ra|az|alpha|g?lon|longitudes?|ascensions?|l|x)(?:min|max|j2000|deg|[\d_].*)?"),
    "dec": re.compile(r"_?(?:dec?|el|delta|g?lat|latitudes?|declinations?|b|y)(?:min|max|j2000|deg|[\d_].*)?"),
    "radius": re.compile(r"r|radius|radii|sizes?"),
}
_POSITIONS = re.compile(r"positions?|coord(?:inate)?s?|vertices|centres?|centers?|limits")
_FILLERS = re.compile(
    r"and|is|are|all|the|of|each|given|units?|col(?:umn)?s?|right|decimal|mask|hole|circle|star|icrs|[jb]?[\d.]+"
)
_SIGNS_OF_PROSE = re.compile(r"\b(?:in|of|the|is|are|was|were|from|to|by|not)\b|=")
_TITLE = re.compile(r"""([^\s,;|"()\[\]]+)"?(?:\s*[(\[]\s*([^()\[\]]*?)\s*[)\]])?""")
_TITLES_THEN_UNITS = re.compile(r"(?:ra|az)[\w ,]*[(\[](\w+(?:[ ,]+\w+)+)[)\]]")  # "ra dec r (deg, deg, arcsec)"
_DIAMETERS = re.compile(r"""^[#\s"]*ra[^\s,;]*[\s,;"]+dec?[^\s,;]*[\s,;"]+diam""", re.IGNORECASE)
_SUFFIX = re.compile(r"(.+)[_/](\w+)")
_WORD = re.compile(r"[a-z0-9]+(?:[.:][a-z0-9]+)*|\xb0")
MENTION = re.compile(rb"(?im)^[ \t]*#.*?(?:deg|rad|sec|min|hour|hr|hms|mas|h:m|\xb0|[(\[][dh'\"]+[)\]]|in ['\"])")

_MOST_LIKELY_SKIES = 20.0  # that such wide circles add up to
_FEWEST_FOR_A_PATTERN = 30  # of circles, before their range in right ascension says anything


class Statement(NamedTuple):
    units: dict[str, float]  # the degrees in the unit of "ra", "dec" or "radius"
    is_plain: bool  # if not, the line may be about something other than the columns


class ColumnUnits:
    """Sets the scanner's units to those that titles and comments state. `is_given` if the caller named one."""

    def __init__(self, state: Any, file_warnings: FileWarnings, *, is_given: bool) -> None:
        self.state, self.file_warnings, self.are_assumed = state, file_warnings, not is_given
        self.stated: dict[str, float] = {}
        self.stated_line = 0
        self.has_keyword = False
        self._is_change = False  # whether the line `stated_line` changed a unit

    def set_by_keyword(self, letter: str) -> None:
        """Obey a line such as `unit r`. Units from titles lapse, unless no row has come since those titles."""
        if self.state["last_row"] > self.stated_line:
            self.stated = {}
        self.state["unit"], self.has_keyword, self.are_assumed = ord(letter), True, False
        self._apply()

    def note(self, text: str, line: int) -> bool:
        """Obey a line of text if it plainly states units, and say whether it does. Warn if it may state others."""
        if UNKNOWN < self.state["format"] <= REGION or self.state["format"] == HEALPIX:
            return False
        if _DIAMETERS.search(text):
            self.file_warnings.add(
                line, "the third column is titled as a diameter, but a circle's is read as its radius"
            )
        units, is_plain = statement_in(text, is_rectangle=self.state["format"] == RECTANGLE)
        if units and is_plain:
            self._is_change = any(self._differs(role, unit) for role, unit in units.items())
            self.stated, self.stated_line, self.are_assumed = self.stated | units, line, False
            self._apply()
        elif not text.lower().startswith("unit") and any(self._differs(role, unit) for role, unit in units.items()):
            cause = (
                "this names a unit, but was not obeyed; if it is meant, title the columns as in `ra dec radius_arcsec`"
            )
            self.file_warnings.add(line, cause)
        return bool(units) and is_plain

    def check_at_end(self) -> None:
        if 0 < self.state["last_row"] < self.stated_line and self._is_change:
            self.file_warnings.add(
                self.stated_line, "units apply to the rows below them, and these have none; move them up"
            )

    def _differs(self, role: str, unit: float) -> bool:
        if self.state["unit"] == ord("h") and role != "radius":
            return unit not in (SEXAGESIMAL_UNIT, 15.0, 1.0)
        scale = 1.0 if role == "dec" else self.state[f"{role}_scale"]
        return not math.isclose(unit, scale * self._degrees_per_unit)

    @property
    def _degrees_per_unit(self) -> float:
        return 360.0 / UNITS_PER_TURN[chr(self.state["unit"])]

    def _apply(self) -> None:
        state, stated = self.state, self.stated
        state["ra_scale"] = state["radius_scale"] = 1.0
        if self.has_keyword and any(self._differs(role, unit) for role, unit in stated.items()):
            cause = (
                f"these units disagree with `unit {chr(state['unit'])}`, which is obeyed for positions but not radii"
            )
            self.file_warnings.add(self.stated_line, cause)
        if not self.has_keyword:
            if SEXAGESIMAL_UNIT in (stated.get("ra"), stated.get("dec")):
                state["unit"] = ord("h")
            elif state["unit"] != ord("h"):
                position_unit = stated.get("dec", stated.get("ra") if stated.get("ra") != 15.0 else None)
                state["unit"] = ord(_LETTERS.get(position_unit or 0.0, chr(state["unit"])))
                state["ra_scale"] = stated.get("ra", self._degrees_per_unit) / self._degrees_per_unit
                if "dec" in stated and stated["dec"] not in _LETTERS:
                    raise InputError(
                        self.file_warnings.name, self.stated_line, "declinations cannot be read in this unit"
                    )
        state["radius_scale"] = (stated.get("radius") or self._degrees_per_unit) / self._degrees_per_unit


def statement_in(line: str, *, is_rectangle: bool) -> Statement:
    """Read what a line of text says of the columns' units.

    >>> statement_in("# ra dec radius [arcmin] mag", is_rectangle=False).units["radius"] * 60
    1.0
    """
    text = with_plain_units(line).lower().strip().lstrip("#").strip()
    listed = _TITLES_THEN_UNITS.fullmatch(text)
    return _row_of_units(listed[1] if listed else text, is_rectangle) or _titles(text) or _sentence(text)


def _row_of_units(text: str, is_rectangle: bool) -> Statement | None:
    words = [word for word in re.split(r'[\s,;|"()\[\]]+', re.sub(r"^units?\b\s*[:=]?", "", text)) if word]
    units = [UNIT_WORDS.get(word) for word in words[:4]]
    if len(words) == 1 and units[0] is not None:  # a lone unit, which may be that of any column
        return Statement({"radius": units[0], "dec": units[0]}, False)
    if len(words) > 2 and units[2] and not is_rectangle and not "".join(words[:2]).strip("-"):
        return Statement({"radius": units[2]}, True)  # dashes hold the places of the positions
    if len(words) < 2 or units[0] is None or units[1] is None:
        return None
    stated = {"ra": units[0], "dec": units[1], "radius": units[2] if units[2:] else None}
    if is_rectangle or (len(units) == 4 and units[0] == units[1] == 15.0):
        stated = {"ra": units[0], "dec": units[-1]}
    return Statement({role: unit for role, unit in stated.items() if unit is not None}, True)


def _titles(text: str) -> Statement | None:
    """Read titles such as `ra_hours dec r[arcsec]`. The radius is the column after the position, whatever its name."""
    if _SIGNS_OF_PROSE.search(text):
        return None
    names, units = [], []
    for name, bracketed in _TITLE.findall(text):
        unit, parts = 1.0 if bracketed == "d" else degrees_in(bracketed), _SUFFIX.fullmatch(name)
        # "rad" after a word that is not an angle's name, as in "star_rad", is short for radius.
        if unit is None and parts and parts[2] in UNIT_WORDS and (parts[2] != "rad" or _role(parts[1])):
            name, unit = parts[1], UNIT_WORDS[parts[2]]
        names.append(name)
        units.append(unit)
    roles = [_role(name) for name in names]
    if "ra" not in roles or "dec" not in roles:
        return None
    ra, dec = roles.index("ra"), roles.index("dec")
    if any(name in UNIT_WORDS and name != "rad" for name in names):  # "ra deg, dec deg, radius arcsec"
        return None
    stated = {"ra": units[ra], "dec": units[dec]}
    if dec == ra + 1 < len(units) - 1 and roles[dec + 1] != "ra":
        stated["radius"] = units[dec + 1]
    # In "ra dec radius (radians)" the unit may well be that of all three.
    is_shared = units[dec] is None and stated.get("radius") == UNIT_WORDS["rad"] and re.search(r"\s[(\[]rad", text)
    return Statement({role: unit for role, unit in stated.items() if unit is not None}, not is_shared)


def _sentence(text: str) -> Statement:
    """Read words such as "RA and Dec in degrees, radius in arcsec"."""
    stated: dict[str, float] = {}
    waiting, is_plain, previous = list[str](), True, ""
    for word in _WORD.findall(text):
        if word in UNIT_WORDS and waiting and not previous[0].isdigit():  # "radius 30 arcsec" gives a size, not a unit
            unit = UNIT_WORDS[word]
            is_of_radius_alone = "radius" in waiting and 0.0 < unit < 1.0
            for role in ["radius"] if is_of_radius_alone else waiting:
                if role == "ra" or unit != 15.0:
                    stated.setdefault(role, unit)
            waiting = []
        elif word in UNIT_WORDS and not waiting and stated:
            return Statement({}, False)  # "radius in arcsec, converted to degrees"
        elif roles := ["ra", "dec"] if _POSITIONS.fullmatch(word) else [*_NAMES] if word == "angles" else _roles(word):
            waiting += roles
        else:
            is_plain &= word == "in" or bool(_FILLERS.fullmatch(word))
        previous = word
    return Statement(stated, is_plain)


def _roles(name: str) -> list[str]:
    return [role for role, pattern in _NAMES.items() if pattern.fullmatch(name)]


def _role(name: str) -> str | None:
    return next(iter(_roles(name)), None)


def warn_of_degrees(circles: Floats, line: int, file_warnings: FileWarnings) -> None:
    """Warn if circles that were taken to be in degrees, for want of a unit, plainly are not."""
    ra, dec, radius = circles.T
    if len(circles) >= _FEWEST_FOR_A_PATTERN and 0.0 <= ra.min() < 6.0 and 18.0 < ra.max() <= 24.0 < 0.5 * np.ptp(dec):
        cause = (
            "every right ascension is below 24, yet is read as degrees; if they are hours, title that column ra_hours"
        )
        file_warnings.add(line, cause)
    if len(circles) < 3 or radius.min() <= 0.0 or np.median(radius) <= LARGEST_LIKELY_SIZE:
        return
    centres = directions(ra, dec, 360.0)
    spread = math.degrees(math.acos(min((centres @ centres[0]).min(), 1.0)))
    # Holes are seldom in one another, and never cover the sky many times over.
    are_nested = np.ptp(radius) > 0.0 and 1e-5 < spread < radius.min()
    if are_nested or np.sum(np.sin(np.radians(radius) / 2) ** 2) > _MOST_LIKELY_SKIES:
        cause = (
            f"the radii, about {np.median(radius):g}, are read as degrees, and the circles lie on top of each other; "
            "for arcseconds, title the columns `ra dec radius_arcsec`, and for degrees, write `unit d` above them"
        )
        file_warnings.add(line, cause)
