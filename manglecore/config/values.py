"""The kinds of value that a config holds, and how each is read from what people type."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer

from manglecore.config.yaml_reader import Quoted
from manglecore.coordinates.units import parse_angle
from manglecore.formats.limits import MAX_NSIDE
from manglecore.spelling import NUMBER_PATTERN, advice_on_choice, nearest

_GROUPED = re.compile(r"\d{1,3}(([, ])\d{3})(\2\d{3})*")  # 1,000,000
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Words that people try, whose spelling is nearest to a choice that means something else.
_SYNONYMS = {
    **dict.fromkeys(("subtract", "exclude", "remove", "cut", "hole", "holes", "mask"), "veto"),
    **dict.fromkeys(("j2000", "eqj2000", "equatorial"), "icrs"),
    **dict.fromkeys(("b1950", "eqb1950"), "fk4"),
    "union": "max",
    "sum": "add",
}
_LARGEST_INTEGER = 2**63 - 1


def advice(word: str, choices: Sequence[str]) -> str:
    """Suggest the nearest of `choices`, and list them all."""
    synonym = _SYNONYMS.get(word.lower())
    return advice_on_choice(synonym if synonym in choices else nearest(word, choices, 0), choices)


def truth(value: Any) -> bool | None:
    """Return what a yes or a no means, and None for anything else."""
    return _TRUTHS.get(str(value).strip().lower())


def is_number(value: Any) -> bool:
    return NUMBER_PATTERN.fullmatch(_digits(value)) is not None


def text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError(f"expected a single value, not a {'list' if isinstance(value, list) else 'section'}")
    if value is None or not str(value).strip():
        raise ValueError("a value is needed")
    if "\0" in str(value):
        raise ValueError(
            "this holds a zero byte; within double quotes a backslash starts an escape, so use single ones"
        )
    return str(value).strip()


def number(value: Any) -> float:
    if not is_number(text(value)):
        hint = "; write it with a decimal point and no commas" if "," in str(value) else ""
        raise ValueError(f"`{value}` is not a finite number{hint}")
    result = float(_digits(value).lower().replace("d", "e"))
    if not math.isfinite(result):
        raise ValueError(f"`{value}` is too large")
    return result


def integer(value: Any) -> int:
    digits = re.sub("[, ]", "", text(value)) if _GROUPED.fullmatch(text(value)) else _digits(value)
    if not number(digits).is_integer():
        raise ValueError(f"`{value}` is not a whole number")
    result = int(Decimal(digits.lower().replace("d", "e")))  # a float would round a 64-bit seed
    if abs(result) > _LARGEST_INTEGER:
        raise ValueError(f"`{value}` is too large")
    return result


def flag(value: Any) -> bool:
    meaning = truth(text(value))
    if meaning is None:
        raise ValueError(f"`{value}` is neither true nor false")
    return meaning


def angle(value: Any) -> float:
    if is_number(text(value)):
        raise ValueError(f"the angle `{value}` has no unit; write `{value} deg`, `{value} arcmin` or `{value} arcsec`")
    return parse_angle(text(value))


def degrees(value: Any) -> float:
    """Read an angle that is in degrees unless it has a unit."""
    return number(value) if is_number(text(value)) else math.degrees(parse_angle(text(value)))


def cell(value: Any) -> Any:
    """Read a value to compare with a table's cells: a number, true or false, or else text."""
    if isinstance(value, Quoted):
        return str(value)
    if is_number(text(value)):
        return integer(value) if _digits(value).lstrip("+-").isdigit() else number(value)
    return truth(value) if text(value).lower() in ("true", "false") else text(value)


def one_of(choices: Sequence[str]) -> BeforeValidator:
    """Accept one of some words, in any case."""

    def choose(value: Any) -> str:
        word = text(value)
        for choice in choices:
            if choice.lower() == word.lower():
                return choice
        raise ValueError(f"`{word}` is not a choice here; {advice(word, choices)}")

    return BeforeValidator(choose)


def listed(read: Callable[[Any], Any]) -> BeforeValidator:
    """Accept one value or a list of them."""
    return BeforeValidator(lambda value: [read(item) for item in (value if isinstance(value, list) else [value])])


def _power_of_two(value: int) -> int:
    if value & (value - 1):
        raise ValueError(f"{value} is not a power of 2; did you mean {2 ** round(math.log2(value))}?")
    return value


def _digits(value: Any) -> str:
    return re.sub(r"(?<=\d)_(?=\d)", "", str(value).strip().replace("\u2212", "-").replace("\u2013", "-"))


def _spell_angle(radians: float) -> str:
    degrees = math.degrees(radians)
    return f"{degrees:.15g} deg" if abs(degrees) >= 0.01 else f"{3600 * degrees:.15g} arcsec"


Text = Annotated[str, BeforeValidator(text)]
Texts = Annotated[list[str], listed(text)]
Number = Annotated[float, BeforeValidator(number)]
Integer = Annotated[int, BeforeValidator(integer)]
Nside = Annotated[Integer, Field(ge=1, le=MAX_NSIDE), AfterValidator(_power_of_two)]
Flag = Annotated[bool, BeforeValidator(flag)]
Angle = Annotated[float, BeforeValidator(angle), PlainSerializer(_spell_angle, when_used="json")]  # radians
