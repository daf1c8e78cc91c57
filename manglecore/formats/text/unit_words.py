"""The many ways in which a comment spells arcminutes and arcseconds, brought to one."""

import re

_SPELLINGS = {
    rf"\barc[-_ ]{short}(?:{rest})?s?\b|\b{short}(?:{rest})?s?[- ]of[- ]arc\b|\ba{short}\b"
    rf"|(?<=[(\[])(?:{signs})(?=[)\]])|(?<=\bin )(?:{signs})(?=[\s.,;]|$)": f"arc{short}"
    for short, rest, signs in (("sec", "ond", "''|\"|\N{DOUBLE PRIME}"), ("min", "ute", "'|\N{PRIME}"))
}


def with_plain_units(comment: str) -> str:
    """Write `arcmin` and `arcsec` in the place of their other spellings.

    >>> with_plain_units("a in minutes of arc; b ['']; c in arc-seconds")
    'a in arcmin; b [arcsec]; c in arcsec'
    """
    for pattern, word in _SPELLINGS.items():
        comment = re.sub(pattern, word, comment, flags=re.IGNORECASE)
    return comment
