"""Walk the headers of a FITS file, and step over its data. Nothing here is slow to import.

astropy takes milliseconds over a header, which is too long for the tens of thousands that a survey has.
"""

import math
import os
import re
from collections.abc import Iterator
from typing import IO

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.sources import seekable

RawCards = dict[str, str]  # for each keyword, what follows its equals sign

FOOTPRINT_ADVICE = "for its footprint, write `table: {shape: wcs}`"
REFERENCE_CARDS = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")

_BLOCK, _CARD = 2880, 80
_MOST_BLOCKS = 10_000  # in one header
_END = re.compile(r"(?:.{80})*?END {5}", re.DOTALL)
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_CONTINUED = "\n"  # joins a card to the CONTINUE cards after it


def card_value(cards: RawCards, keyword: str) -> str:
    """Return a value as text, without quotes or comment; or "" if there is none.

    >>> card_value({"OBJECT": " 'M31/M32 ' / the target"}, "OBJECT"), card_value({"EXPTIME": " 90. / s"}, "EXPTIME")
    ('M31/M32', '90.')
    """
    raw = cards.get(keyword, "")
    if not _STRING.match(raw):
        return raw.partition("/")[0].strip()
    *parts, last = (text[1].rstrip() for line in raw.split(_CONTINUED) if (text := _STRING.match(line)))
    return "".join([*(part.removesuffix("&") for part in parts), last]).replace("''", "'")


def is_header_as_text(start: bytes) -> bool:
    """Say whether a file that starts so is a header with a card to a line."""
    return start.startswith(b"SIMPLE  =") and b"\n" in start[: _CARD + len("\r\n")]


def headers_of(path: PathLike) -> Iterator[RawCards]:
    """Yield each header. The last may lack all its data, and a file may be one header with a card to a line."""
    with seekable(path) as stream:
        block = stream.read(_BLOCK)
        if not block.startswith(b"SIMPLE  ="):
            raise InputError(path, None, "is not a FITS file")
        if is_header_as_text(block):
            lines = (block + stream.read(_MOST_BLOCKS * _BLOCK)).decode("latin-1").splitlines()
            yield _cards("".join(line[:_CARD].ljust(_CARD) for line in lines))
            return
        while block.startswith((b"SIMPLE  =", b"XTENSION")):
            cards = _cards(_rest_of_header(path, block, stream))
            yield cards
            size = _data_size(path, cards)
            if size and stream.read(1):
                stream.seek(size - 2, os.SEEK_CUR)
                if not stream.read(1):  # further images may have been lost
                    raise InputError(path, None, "the file ends before its data do")
                stream.read(-size % _BLOCK)
            block = stream.read(_BLOCK)


def _rest_of_header(path: PathLike, block: bytes, stream: IO[bytes]) -> str:
    texts = [block.decode("latin-1")]
    while not _END.match(texts[-1]):
        if len(texts[-1]) < _BLOCK or len(texts) > _MOST_BLOCKS:
            raise InputError(path, None, "a FITS header is damaged or cut short")
        texts.append(stream.read(_BLOCK).decode("latin-1"))
    return "".join(texts)


def _cards(text: str) -> RawCards:
    """Of two cards with one keyword the later holds, as in a WCS."""
    cards, keyword = {}, ""
    for start in range(0, len(text), _CARD):
        card = text[start : start + _CARD]
        if card[8:9] == "=" and not card.startswith(("COMMENT ", "HISTORY ", " ")):
            cards[keyword := card[:8].rstrip()] = card[9:]
        elif card.startswith("HIERARCH ") and "=" in card:
            name, _, value = card[9:].partition("=")
            cards[keyword := name.strip()] = value
        elif card.startswith("CONTINUE ") and keyword:
            cards[keyword] += _CONTINUED + card[9:]
        elif card.startswith("END     "):
            break
    return cards


def _data_size(path: PathLike, cards: RawCards) -> int:
    def whole(keyword: str, default: str = "") -> int:
        text = (card_value(cards, keyword) or default).removeprefix("-" if keyword == "BITPIX" else "+")
        if not (text.isascii() and text.isdecimal()):
            raise InputError(path, None, f"a FITS header is damaged ({keyword} must be a whole number)")
        return int(text)

    axes = [whole(f"NAXIS{axis}") for axis in range(1, whole("NAXIS") + 1)]
    size = (math.prod(axes) + whole("PCOUNT", "0")) * whole("BITPIX") // 8 if axes else 0
    if size >= 2**50:
        raise InputError(path, None, "the file ends before its data do")
    return size


def is_image_header(cards: RawCards) -> bool:
    """Say whether a header is that of an image of at least two dimensions, which may be compressed."""
    prefix = "Z" if card_value(cards, "ZIMAGE") == "T" else ""
    is_table = "TABLE" in cards.get("XTENSION", "") and not prefix
    return not is_table and all(card_value(cards, f"{prefix}NAXIS{axis}") not in ("", "0") for axis in (1, 2))


def is_file_of_images(path: PathLike) -> bool:
    """Say whether a file has an image or a WCS of its own, and no table whose columns are the cards of others."""
    has_image = False
    try:
        for cards in headers_of(path) if os.path.isfile(path) else ():
            if any(key.startswith("TTYPE") and card_value(cards, key).upper().startswith("CRVAL") for key in cards):
                return False
            has_image |= is_image_header(cards) or "CRVAL1" in cards
    except InputError:  # which reading the file will report
        pass
    return has_image
