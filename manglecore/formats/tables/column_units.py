"""The unit of a column, from wherever a table states it: its metadata, its name, or a comment above it."""

import functools
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

from manglecore.formats.text.unit_words import SEXAGESIMAL_UNIT, degrees_in, with_plain_units
from manglecore.formulas.formula import bare_name

# mangle's letters. Of a position, they would more likely mean the minutes and seconds of an hour.
_LETTERS = {"d": 1.0, "m": 1 / 60, "s": 1 / 3600, "r": math.degrees(1.0)}
_NO_UNIT = re.compile(r"-*|none|null|n/?a|icrs|fk[45]|(?:(?:icrs|fk[45]) ?)?[jb]?(?:19|20)\d\d(?:\.\d*)?")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")

_WORD = r"arc[-_ ]?(?:min(?:ute)?|sec(?:ond)?)s?|deg(?:ree)?s?|radians?|hourangle|hours?|mas"
_IN_NAME = re.compile(rf"(?:(?<=[\W_])({_WORD}|hrs?|a(?:min|sec)|pix(?:els?)?|[km]pc)|(arcmin|arcsec|deg))$")
_AFTER_COORDINATE = re.compile(r"(?:ra|dec?|glon|glat)(hours?|hrs?|rad)")  # as in RArad and RAhour
_WITHIN_NAME = re.compile(r"(?<![a-z])(arc(?:min(?:ute)?|sec(?:ond)?)s?|arc[ms]|hours?|radians?)(?![a-z])")
# These are units only at the end of a size's name. `min` is not among them, as it may mean the least.
_AFTER_SIZE = {
    **dict.fromkeys(("_am", "_minutes", "'", "\N{PRIME}"), "arcmin"),
    **dict.fromkeys(("_as", "_sec", "_seconds", '"', "''", "\N{DOUBLE PRIME}"), "arcsec"),
}
_NAMES_A_SIZE = re.compile(r"radius|width|height|axis|diam|size|theta")
_IN_COMMENT = re.compile(rf"(?<![\w/])(?:{_WORD}|(?<=[(\[])(?:rad|h)(?=[)\]])|(?<=in )rad)(?![\w/^*])", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"""(?:\b(?:in|units?(?: of)?)\s+(?:decimal\s+)?|[:=(\[,]\s*['"]?|^[\s/]*)$""", re.IGNORECASE)
_BEFORE_SUBJECT = re.compile(r"\d+|the|all|of|right|units?|col(?:umn)?s?\d*|note")
_RA, _DEC, _RADIUS = r"_?ra(?:j2000|_icrs)?", r"_?dec?(?:j2000|_icrs)?", "radius"
# The words by which a comment may speak of columns without naming them.
_COLUMNS_MEANT = {
    "ascension": _RA,
    "declination": _DEC,
    "radii": _RADIUS,
    **dict.fromkeys(("coordinates", "positions"), f"{_RA}|{_DEC}"),
}
_LONGEST_COMMENT = 500


@functools.lru_cache(maxsize=256)
def degrees_per(unit: str, *, is_size: bool = False) -> float | None:
    """Return the degrees in a unit, or None if it is not an angle.

    >>> degrees_per("Arc Min"), degrees_per("10-3deg"), degrees_per("mag")
    (0.016666666666666666, 0.001, None)
    """
    if (scale := _known_degrees(unit)) is not None:
        return scale
    if is_size and unit.strip().lower() in _LETTERS:
        return _LETTERS[unit.strip().lower()]
    from astropy import units

    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(unit[:100])
            return float(parsed.to(units.deg)) if isinstance(parsed, units.UnitBase) else None
    except (ValueError, TypeError, ArithmeticError):
        return None


def is_angle_unit(cell: str) -> bool:
    """Say whether a cell, in a row that may be one of units, clearly names an angle."""
    unit = unbracketed(cell)
    return (len(unit) > 1 or not unit.isalpha()) and _known_degrees(unit) is not None


def unbracketed(unit: str) -> str:
    inner = _BRACKETS.fullmatch(unit.strip())
    return inner[1].strip() if inner else unit.strip()


def unit_of_column(name: str, stated: str, *, is_size: bool) -> str:
    """Return the unit that a table states for a column, or else the one in the column's name, or else nothing.

    >>> [unit_of_column(name, "", is_size=True) for name in ("R (arcsec)", "r_arcmin", "star_rad", "radius_rad")]
    ['arcsec', 'arcmin', '', 'rad']
    """
    if "log" in name.lower() and stated.startswith("["):
        return stated  # in VizieR's tables, square brackets mean the logarithm of the unit
    units = [unbracketed(stated), *map(str.strip, reversed(_BRACKETS.findall(name[:_LONGEST_COMMENT])))]
    units = [unit for unit in units if not _NO_UNIT.fullmatch(unit.lower())]
    if units and (units[0] == unbracketed(stated) or name.rstrip().endswith((")", "]"))):
        return units[0]
    stem = bare_name(name)
    if word := _IN_NAME.search(stem) or _AFTER_COORDINATE.fullmatch(stem):
        return word[word.lastindex or 0]
    # "flux_3arcsec" and "in_5_arcmin" hold a quantity, and state no unit.
    if (word := _WITHIN_NAME.search(stem)) and not re.search(r"\d[\W_]?$", stem[: word.start()]):
        return word[1]
    if is_size and (endings := [ending for ending in _AFTER_SIZE if stem.endswith(ending)]):
        return _AFTER_SIZE[max(endings, key=len)]
    # In `star_rad` the word means a radius.
    return "rad" if re.search(r"[\W_]rad$", stem) and (not is_size or _NAMES_A_SIZE.search(stem)) else ""


def units_in_comment(comment: str, names: Sequence[str]) -> tuple[dict[str, str], str | None]:
    """Return the units that a comment gives to columns, and one that it speaks of without a clear column.

    >>> units_in_comment("RA and Dec in degrees; radius: size of the hole [arcmin]", ["ra", "dec", "radius"])
    ({'ra': 'degrees', 'dec': 'degrees', 'radius': 'arcmin'}, None)
    >>> units_in_comment("all sizes in arcsec", ["ra", "dec", "radius"])
    ({}, 'arcsec')
    """
    found: dict[str, str] = {}
    strays, start = [], 0
    comment = with_plain_units(comment[:_LONGEST_COMMENT])
    for word in _IN_COMMENT.finditer(comment):
        clause = re.split(r";|\.\s", comment[start : word.start()])[-1]
        start = word.end()
        subjects, rest = _subjects(clause, names)
        if subjects and _BEFORE_UNIT.search(rest):
            found |= dict.fromkeys(subjects, word[0])
        elif not re.search(r"\d\W?$", clause):  # "within 5 arcmin" is a quantity, and states no unit
            strays.append(word[0])
    if strays and found:  # as in "radius in arcsec, converted to degrees"
        strays, found = [*found.values(), *strays], {}
    return found, next((unit for unit in strays if _known_degrees(unit) != 1.0), None)


def units_in_metadata(
    units: Mapping[str, str], descriptions: Mapping[str, str], comments: Iterable[str]
) -> tuple[dict[str, str], str | None]:
    """Fill in the units that a table gives only in words. Also return one that a comment gives to no clear column.

    >>> units_in_metadata({"ra": "deg", "r": ""}, {"r": "Mask radius in arcmin"}, ["seeing in arcsec"])
    ({'ra': 'deg', 'r': 'arcmin'}, 'arcsec')
    """
    names = [name for name in units if not unit_of_column(name, units[name], is_size=False)]
    found, strays = dict[str, str](), []
    for comment in comments:
        stated, stray = units_in_comment(comment, list(units))
        found |= stated
        strays += [stray] if stray else []
    for name in names:
        if own := units_in_comment(f"column: {descriptions.get(name) or ''}", ["column"])[0]:
            found[name] = own["column"]
    return {**units, **{name: found[name] for name in names if name in found}}, next(iter(strays), None)


def _subjects(clause: str, names: Sequence[str]) -> tuple[list[str], str]:
    """Return the columns that a clause starts by naming, and the rest of it."""
    by_word = {bare_name(name): name for name in names}
    words = list(re.finditer(r"\w+", clause))
    subjects, end = [], 0
    for word in words:
        key = word[0].casefold()
        is_article = key == "a" and re.match(r"\s+(?!(?:in|is|and)\b)\w", clause[word.end() :])
        if not is_article and (meant := _columns_meant(key, by_word)):
            subjects += meant
            end = word.end()
        elif key != "and" and (subjects or not _BEFORE_SUBJECT.fullmatch(key)):
            break
    return subjects, clause[end:]


def _columns_meant(word: str, by_word: Mapping[str, str]) -> list[str]:
    """Return the columns that one word of a comment stands for, such as `radius`, `radius_unit` or `radii`."""
    stem = word if word in by_word else re.sub(r"_units?$", "", word)
    if stem in by_word:
        return [by_word[stem]]
    pattern = _COLUMNS_MEANT.get(word)
    return [name for key, name in by_word.items() if pattern and re.fullmatch(pattern, key)]


def _known_degrees(unit: str) -> float | None:
    degrees = degrees_in(unit)
    return 1.0 if degrees == SEXAGESIMAL_UNIT else degrees
