"""Files of FITS images as one table: a row for each image, and a column for each card. No pixel is read."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats.io.fits_headers import REFERENCE_CARDS, RawCards, card_value, headers_of, is_image_header
from manglecore.formats.options import Hdu
from manglecore.formats.tables.base import Annotator, Catalogue, Cells, Rows
from manglecore.formats.text.lines import FileWarnings
from manglecore.formulas.text_values import TextCells

_HEADERS_AT_ONCE = 2**11
_CELESTIAL_AXIS = re.compile(r"RA(?:-|$)|DEC(?:-|$)|.LON|.LAT")
_POSITION_CARDS = (*REFERENCE_CARDS, "NAXIS1", "NAXIS2")
# An extension takes none of these from the primary header, and none of a family if it has the card that replaces it.
_NEVER_INHERITED = re.compile(r"EXTNAME|EXTVER|NAXIS\d*")
_LINEAR_CARD = re.compile(r"(?:CD|PC)\d+_?\d+|CDELT\d|CROTA\d")
_PROJECTION_CARD = re.compile(r"PV\d_\d+|PROJP\d|[AB]P?_(?:\d+_\d+|ORDER)|L(?:ON|AT)POLE")


class _Image(NamedTuple):
    path: PathLike
    hdu: int
    has_wcs: bool
    twin: int  # the first row of its file whose image lies in the same place


class HeaderCatalogue(Catalogue):
    """The headers are read once for their keywords and again for their values, so that few are held at a time."""

    kind = "FITS images"

    def __init__(self, paths: Sequence[PathLike], hdu: Hdu | None) -> None:
        self.path = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
        self._paths, self._hdu, self._images = paths, hdu, list[_Image]()
        names: RawCards = {}
        for path in paths:
            twins: dict[tuple[str, ...], int] = {}
            for number, cards in _images_in(path, hdu):
                names |= cards
                twin = twins.setdefault(tuple(card_value(cards, key) for key in _POSITION_CARDS), len(self._images))
                has_wcs = "CRVAL1" in cards and bool(_CELESTIAL_AXIS.match(card_value(cards, "CTYPE1").upper()))
                self._images.append(_Image(path, number, has_wcs, twin))
        self.names, self.units = list(names), {}
        if not any(image.has_wcs for image in self._images):
            raise self.error(1, "the image has no celestial WCS; its header needs CTYPE1 such as RA---TAN, and CRVAL1")

    def batches(self) -> Iterator[Rows]:
        headers = (cards for path in self._paths for _, cards in _images_in(path, self._hdu))
        for start in range(0, len(self._images), _HEADERS_AT_ONCE):
            some = list(itertools.islice(headers, _HEADERS_AT_ONCE))
            cells: dict[str, Cells] = {
                name: TextCells([card_value(cards, self.names[k]) for cards in some]) for name, k in self.wanted.items()
            }
            yield Rows(cells, np.arange(start, start + len(some)) + 1)

    def origin(self, place: int) -> tuple[str, int]:
        """Return the file of a row, and the number of its extension."""
        image = self._images[place - 1]
        return os.fspath(image.path), image.hdu

    def error(self, place: int, cause: str) -> InputError:
        path, hdu = self.origin(place)
        return InputError(path, None, f"hdu {hdu}: {cause}")

    def check_kept(self, places: Ints, file_warnings: FileWarnings) -> None:
        """Check the images that `where` has kept."""
        images = [self._images[place - 1] for place in places.tolist()]
        advice = "choose among a file's images with `hdu: SCI`, say, or with `where`"
        for place, image in zip(places.tolist(), images, strict=True):
            if not image.has_wcs:
                raise self.error(place, f"the image has no celestial WCS; {advice}")
        firsts = np.unique([image.twin for image in images], return_index=True)[1]
        cause = f"the image lies where another in its file does, so that sky counts twice; {advice}"
        file_warnings.add_all(np.delete(places, firsts), cause)

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        raise MangleError("the headers of images cannot be copied as a table")


def _images_in(path: PathLike, hdu: Hdu | None) -> list[tuple[int, RawCards]]:
    """Return the number and the cards of each image. A file with none may be a bare WCS, as astrometry.net writes."""
    headers = list(headers_of(path))
    numbers = [number for number, cards in enumerate(headers) if is_image_header(cards)]
    numbers = numbers or [number for number, cards in enumerate(headers) if "CRVAL1" in cards]
    if not numbers:
        raise InputError(path, None, "holds no image")
    images = [(number, _completed(headers[number], headers[0], number)) for number in numbers]
    wanted = hdu.upper() if isinstance(hdu, str) else hdu
    chosen = [(k, cards) for k, cards in images if wanted in (None, k, card_value(cards, "EXTNAME").upper())]
    if not chosen:
        choices = ", ".join(f"{number} {card_value(cards, 'EXTNAME')}".strip() for number, cards in images)
        raise InputError(path, None, f"has no image in `hdu` {hdu}; the choices are {choices}")
    return chosen


def _completed(own: RawCards, primary: RawCards, number: int) -> RawCards:
    """Return a header's cards as they would be without compression, with those that it lacks from the primary one."""
    cards = {"EXTNAME": "" if number else "'PRIMARY'"} | own
    for key in ("BITPIX", "NAXIS", "NAXIS1", "NAXIS2") if card_value(own, "ZIMAGE") == "T" else ():
        cards[key] = cards.pop(f"Z{key}", "")
    for axis, key in (("NAXIS1", "IMAGEW"), ("NAXIS2", "IMAGEH")):
        if key in own:
            cards.setdefault(axis, own[key])
    if not number:
        return cards
    withheld = [_NEVER_INHERITED]
    withheld += [_LINEAR_CARD] if any(key in own for key in ("CD1_1", "CD1_2", "PC1_1", "CDELT1")) else []
    withheld += [_PROJECTION_CARD] if "CTYPE1" in own and "CTYPE1" in primary else []
    is_withheld = re.compile("|".join(pattern.pattern for pattern in withheld)).fullmatch
    return {key: value for key, value in primary.items() if not is_withheld(key)} | cards
