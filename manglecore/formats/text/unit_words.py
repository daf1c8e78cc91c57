"""How files spell units of angle, in their titles and comments. Tables and mangle's text formats share this."""

import math
import re

from manglecore.coordinates.units import ANGLE_WORDS

# Few fields are wider than this, in degrees, while a star's radius in arcseconds nearly always is.
LARGEST_LIKELY_SIZE = 3.0
SEXAGESIMAL_UNIT = 0.0  # stands for the degrees in a unit where that is hours or degrees, minutes and seconds

# The degrees in each word that means a unit even within a sentence.
UNIT_WORDS = ANGLE_WORDS | {"amin": 1 / 60, "asec": 1 / 3600, "hr": 15.0, "hrs": 15.0}
UNIT_WORDS |= dict.fromkeys(("hms", "dms", "h:m:s", "d:m:s", "hh:mm:ss", "dd:mm:ss"), SEXAGESIMAL_UNIT)
# These mean one only where a unit is expected, as in brackets after a name.
_UNIT_CELLS = UNIT_WORDS | {
    **dict.fromkeys(("degs", "decimaldegrees", "decdeg"), 1.0),
    **dict.fromkeys(("'", "\N{PRIME}", "arcm", "minutesofarc"), 1 / 60),
    **dict.fromkeys(('"', "''", "\N{DOUBLE PRIME}", "arcs", "secondsofarc"), 1 / 3600),
    **dict.fromkeys(("milliarcsec", "milliarcseconds"), ANGLE_WORDS["mas"]),
    **dict.fromkeys(("h", "decimalhours"), 15.0),
}
_SEXAGESIMAL = re.compile(r"(?:h+|d+)[: ]?m+(?:[: ]?s+)?(?:\.[ms]+)?|sexagesimal")
_SCALED = re.compile(r"(?:10(?:\*\*|\^)?\(?([-+]\d{1,2})\)?|(\d*\.?\d+(?:e[-+]?\d{1,2})?))[ *.x]*(\D+)")
_SPELLINGS = {
    rf"\barc[-_ ]{short}(?:{rest})?s?\b|\b{short}(?:{rest})?s?[- ]of[- ]arc\b|\ba{short}\b"
    rf"|(?<=[(\[])(?:{signs})(?=[)\]])|(?<=\bin )(?:{signs})(?=[\s.,;]|$)": f"arc{short}"
    for short, rest, signs in (("sec", "ond", "''|\"|\N{DOUBLE PRIME}"), ("min", "ute", "'|\N{PRIME}"))
}


def degrees_in(unit: str) -> float | None:
    """Return the degrees in a unit that stands by itself, or `SEXAGESIMAL_UNIT`, or None if it is not known.

    >>> degrees_in("10-3deg"), degrees_in("hh:mm:ss.ss"), degrees_in("mag")
    (0.001, 0.0, None)
    """
    text = unit.strip().lower()
    text = text[1:-1] if len(text) > 2 and text[0] == text[-1] == '"' else text
    if _SEXAGESIMAL.fullmatch(text):
        return SEXAGESIMAL_UNIT
    factor = 1.0
    if scaled := _SCALED.fullmatch(text):
        factor, text = 10.0 ** int(scaled[1]) if scaled[1] else float(scaled[2]), scaled[3]
    degrees = _UNIT_CELLS.get(re.sub(r"[-_ .]", "", text))
    return None if degrees is None or not 0.0 < factor < math.inf else factor * degrees


def with_plain_units(comment: str) -> str:
    """Write `arcmin` and `arcsec` in the place of their other spellings.

    >>> with_plain_units("a in minutes of arc; b ['']; c in arc-seconds")
    'a in arcmin; b [arcsec]; c in arcsec'
    """
    for pattern, word in _SPELLINGS.items():
        comment = re.sub(pattern, word, comment, flags=re.IGNORECASE)
    return comment
