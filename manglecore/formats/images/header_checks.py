"""Put one image's header through the checks that a table of WCS cards gets, so that both draw the same warnings."""

from collections.abc import Callable
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore.errors import MangleError
from manglecore.formats.images import wcs_cards
from manglecore.formats.images.frames import ImageFrame, image_frame
from manglecore.formats.images.projections import PLATE_CARD


def stated_frame(header: Any, axis: str, warn: Callable[[str], None]) -> ImageFrame:
    """Return the frame of an image whose first axis has a name such as RA--. A year may be written as B1950."""
    system = str(header.get("RADESYS") or header.get("RADECSYS") or "").strip().upper()
    years = {card: _year(header, card, warn) for card in wcs_cards.YEAR_CARDS}
    return image_frame(axis, system, wcs_cards.equinoxes(years, np.array([system]), _only_warning(warn)).item())


def warn_of_ignored_cards(header: Any, warn: Callable[[str], None]) -> None:
    """Warn of the cards that could move an image, and that astropy passes over."""
    if "AMDX1" in header:  # astropy prefers a plate solution to all of them
        return
    cards = {"CRVAL1": np.zeros(1)}
    for name in filter(wcs_cards.NUMBER_CARD.fullmatch, header):
        if PLATE_CARD.fullmatch(name):
            continue
        if isinstance(header[name], int | float):
            cards[name] = np.array([header[name]], np.float64)
        else:
            warn(f"{name} is not a number, and was ignored")
    for name in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"):
        if name not in header:
            warn(f"there is no {name}, so it was taken to be 0, as in astropy")
    # The cards that name tables of distortions are left out, since here astropy has those tables.
    names = ["CTYPE1", "CTYPE2", *(name for name in header if name.startswith("WAT"))]
    texts = {name: np.array([str(header.get(name, "")).strip().upper()]) for name in names}
    is_swapped, checks = np.isin(wcs_cards.axis_names(texts["CTYPE1"]), wcs_cards.LATITUDE_AXES), _only_warning(warn)
    codes = wcs_cards.projection_codes(cards, texts, None, checks)
    if codes.item() == "TAN" and header.get("PV1_1") and header.get("PV2_1"):
        cause = "with TAN, PV1_1 and PV2_1 may be SCAMP's scales or move the reference point"
        raise MangleError(f"{cause}; if they are scales, write TPV for TAN in CTYPE1 and CTYPE2")
    cards = wcs_cards.with_modern_names(cards, codes, is_swapped, checks)
    cards = wcs_cards.with_linear_part_checked(cards, is_swapped, checks)
    wcs_cards.with_distortions_checked(codes.item(), cards, is_swapped, checks)


def _year(header: Any, card: str, warn: Callable[[str], None]) -> Floats:
    text = str(header.get(card) or "").strip().lstrip("JBjb")
    try:
        return np.array([float(text or "nan")])
    except ValueError:
        warn(f"{card} is not a year, and was ignored")
        return np.array([np.nan])


def _only_warning(warn: Callable[[str], None]) -> wcs_cards.Checks:
    """What cannot be read is for astropy to refuse. The advice to give `projection` is only for tables."""

    def warn_if(is_flagged: Bools, cause: str) -> None:
        if is_flagged.any():
            warn(cause.partition("; `projection`")[0])

    return wcs_cards.Checks(warn=warn_if, refuse=lambda is_flagged, cause: None)
