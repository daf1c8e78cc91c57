"""The keys of `table`, checked alike for a config and for `mc.read`. Nothing here is slow to import."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from manglecore.coordinates.units import parse_angle
from manglecore.errors import MangleError
from manglecore.formats.limits import MAX_NSIDE
from manglecore.formats.options import PROJECTIONS
from manglecore.formulas.syntax import checked
from manglecore.spelling import NUMBER_PATTERN, advice_on_choice, nearest


class _Keys(NamedTuple):
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()


SHAPES = {
    "circle": _Keys(("ra", "dec", "radius")),
    "rectangle": _Keys(("ra", "dec")),
    "ellipse": _Keys(("ra", "dec", "a", "b"), ("pa",)),
    "box": _Keys(("ra", "dec", "width", "height"), ("pa",)),
    "vertices": _Keys(("ra", "dec")),
    "stcs": _Keys(("column",)),
    "wcs": _Keys((), ("projection", "border", "width", "height")),
    "template": _Keys(("template", "ra", "dec"), ("pa", "scale")),
    "pixels": _Keys((), ("ra", "dec", "nside", "pixel", "order")),
}
_PIXEL_KEYS = ({"ra", "dec", "nside"}, {"pixel", "order"}, {"pixel", "nside"})  # the ways to give HEALPix pixels
KEYS = ("shape", *dict.fromkeys(key for keys in SHAPES.values() for key in sum(keys, ())), "weight", "id")
SIZE_KEYS = ("radius", "a", "b", "width", "height")

_LONGITUDE_NAMES = {"galactic": r"_?glon(?:_?deg)?|l|lii|gal_?(?:l|lon)", "ecliptic": r"_?elon(?:_?deg)?|ecl_?lon"}
_QUANTITY = re.compile(rf"{NUMBER_PATTERN.pattern}\s*(?:[^\W\d_]+|['\"°\N{{PRIME}}\N{{DOUBLE PRIME}}]*)")


class TableKeyError(MangleError):
    """An error in one key of `table`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"table.{self.key}: {self.cause}"


def formula_keys(table: Mapping[str, Any]) -> list[str]:
    """Return the keys of a checked table that each hold one column or formula."""
    settings = {"shape", "ra", "dec", "projection", "template"} | (set() if "pixel" in table else {"nside"})
    return [key for key in table if key not in settings]


def is_number(text: object) -> bool:
    return bool(NUMBER_PATTERN.fullmatch(str(text).strip()))


def is_quantity(text: str) -> bool:
    """Say whether a text is a number with at most a unit after it, rather than a column such as 2MASS."""
    if not _QUANTITY.fullmatch(text):
        return False
    return " " in text or is_number(text) or bool(re.search(r"(?:[\W]|deg(?:rees?)?|rad|arc\w+|mas)$", text))


def frame_in_name(longitude: str, *, other_than: str) -> str | None:
    """Return the frame that the name of a column of longitudes suggests, unless it is the one in use.

    >>> frame_in_name("GLON", other_than="icrs"), frame_in_name("GLON", other_than="galactic")
    ('galactic', None)
    """
    found = (frame for frame, names in _LONGITUDE_NAMES.items() if re.fullmatch(names, longitude.strip().lower()))
    return next((frame for frame in found if frame != other_than), None)


def checked_table(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that are set, with `ra` and `dec` as lists of texts, or raise a `TableKeyError`.

    >>> checked_table({"shape": "pixels", "ra": "RA", "dec": "DEC", "nside": "64"})
    {'shape': 'pixels', 'ra': ['RA'], 'dec': ['DEC'], 'nside': 64}
    """
    if not isinstance(table, Mapping):
        raise MangleError(f"`table` must be a mapping, such as {{'shape': 'circle', 'ra': 'RA', ...}}, not {table!r}")
    table = {key: value for key, value in table.items() if value is not None}
    shape = table["shape"] = _choice("shape", str(table.get("shape", "")).lower(), tuple(SHAPES))
    needed, optional = SHAPES[shape]
    allowed = ("shape", *needed, *optional, "weight", "id")
    for key in table:
        if key not in allowed:
            raise TableKeyError(key, f"shape `{shape}` takes no `{key}`; {_advice(str(key), allowed[1:])}")
    for key in needed:
        if key not in table:
            raise TableKeyError(key, f"shape `{shape}` needs `{key}`; it takes {', '.join(needed + optional)}")
    if shape == "pixels" and set(table) & set(optional) not in _PIXEL_KEYS:
        raise TableKeyError(
            "shape", "shape `pixels` needs `ra`, `dec` and `nside`; or `pixel`, with `order` or `nside`"
        )
    for key, value in list(table.items()):
        is_formula = key == "nside" and "pixel" in table
        table[key] = _formula(key, value) if is_formula else _checked_value(shape, key, value)
    if "ra" in table:
        _check_counts(shape, len(table["ra"]), len(table["dec"]))
    return table


def _checked_value(shape: str, key: str, value: Any) -> Any:
    if key in ("ra", "dec"):
        is_list = hasattr(value, "__iter__") and not isinstance(value, str)
        return [_formula(key, item) for item in (value if is_list else [value])]
    if key == "template":
        if not isinstance(value, str | os.PathLike):
            raise TableKeyError(key, "expected the path of a file of shapes")
        return os.fspath(value)
    if key == "projection":
        name = re.sub(r"^RA-+", "", str(value).strip().upper())
        return _choice(key, name.removesuffix("-SIP"), PROJECTIONS) + "-SIP" * name.endswith("-SIP")
    if key == "nside":
        nside = float(value) if is_number(value) else 0.0
        if nside not in (2**order for order in range(MAX_NSIDE.bit_length())):
            raise TableKeyError(key, f"`{value}` is not a power of 2 from 1 to {MAX_NSIDE}")
        return int(nside)
    text = _formula(key, value)
    if key in ("weight", "id") and not isinstance(value, str):
        if not is_number(value):
            raise TableKeyError(key, f"the {key} {value} is not finite")
        return value
    if key in SIZE_KEYS and shape != "wcs" and is_quantity(text):
        if is_number(text):
            raise TableKeyError(key, f"the angle `{text}` has no unit; write, say, `{text} arcsec`")
        try:
            parse_angle(text)
        except MangleError as error:
            raise TableKeyError(key, str(error)) from None
    if key == "border" and is_number(text) and text.startswith("-"):
        raise TableKeyError(key, "`border` is the number of pixels to leave off each side, and cannot be negative")
    return text


def _formula(key: str, value: Any) -> str:
    """Return a key's value as text, refusing a list and a formula whose error shows without the table."""
    if isinstance(value, list | tuple | dict) or getattr(value, "ndim", 0) > 0:
        raise TableKeyError(key, "expected the name of a column, or a formula")
    try:
        return checked(str(value).strip())
    except ValueError as error:
        raise TableKeyError(key, str(error)) from None


def _check_counts(shape: str, ra: int, dec: int) -> None:
    is_sound = (ra == 1 or ra > 2) if shape == "vertices" else ra == (2 if shape == "rectangle" else 1)
    if ra != dec or not is_sound:
        wanted = {"rectangle": "[MIN, MAX]", "vertices": "as many columns, one or at least three,"}
        raise TableKeyError("ra", f"shape `{shape}` takes {wanted.get(shape, 'one column')} for each of `ra` and `dec`")


def _choice(key: str, word: str, choices: tuple[str, ...]) -> str:
    if word not in choices:
        raise TableKeyError(
            key,
            f"`{word}` is not a {key}; {_advice(word, choices)}"
            if word
            else f"a table needs a {key}: one of {', '.join(choices)}",
        )
    return word


def _advice(word: str, choices: tuple[str, ...]) -> str:
    return advice_on_choice(nearest(word, choices), choices)
