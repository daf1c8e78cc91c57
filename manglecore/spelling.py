"""What people type: numbers, typographic signs and misspelt words. Nothing here is slow to import."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

NUMBER_PATTERN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)  # D is Fortran's exponent

# What word processors and web pages put in the place of plain characters.
LOOKALIKES = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"),
    **dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u201c\u201d\u2033", '"'),
    **dict.fromkeys("\u2018\u2019\u2032", "'"),
    **{chr(0xFEE0 + ord(sign)): sign for sign in "0123456789.+"},  # full width
    **dict.fromkeys("\ufeff\u200b", ""),
}

_LONGEST_COMPARED = 100  # characters of a misspelt word


def plain(text: str) -> str:
    """Replace typographic signs by those of a keyboard."""
    if not text.isascii():
        for sign, replacement in LOOKALIKES.items():
            text = text.replace(sign, replacement)
    return text


def nearest(word: str, choices: Iterable[str], likeness: float = 0.6) -> str | None:
    """Return the choice most like `word`, whatever their case, or None if none has that `likeness`, from 0 to 1.

    >>> nearest("raduis", ["RA", "RADIUS"]), nearest("x", ["RA", "RADIUS"])
    ('RADIUS', None)
    """
    by_case = {choice.casefold(): choice for choice in choices}
    folded = unicodedata.normalize("NFKC", word[:_LONGEST_COMPARED]).casefold()
    return next((by_case[match] for match in difflib.get_close_matches(folded, by_case, 1, likeness)), None)


def advice_on_choice(guess: str | None, choices: Sequence[str]) -> str:
    """Suggest one of some choices, if there is a guess, and list them all."""
    return (f"did you mean `{guess}`? The" if guess else "the") + f" choices are {', '.join(choices)}"
