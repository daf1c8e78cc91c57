"""Settle what the WCS cards of a table's images mean, before any image is drawn.

astropy.wcs is the reference. It passes over some cards that could move an image, and here each of those gets a warning
or an error. Every function takes the cards of many images, with NaN or "" where an image lacks one.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats
from manglecore.formats.images.frames import LIKELY_YEARS
from manglecore.formats.images.projections import (
    PLATE_CARD,
    PV_CARD,
    SIP_CARD,
    TPV_TERMS,
    WcsCards,
    card_or,
    has_any,
    linear_part,
)
from manglecore.formats.options import PROJECTIONS

Words = NDArray[np.str_]

_MATRIX_CARD = re.compile(r"(CD|PC)(?:0*([12])_0*(\d)|00([12])00(\d))")  # as PC1_2, PC01_02 or PC001002
_PADDED_PARAMETER = re.compile(r"PV0*([12])_0*(\d{1,2})")  # as PV2_1 or PV02_01
_OLD_PARAMETER = re.compile(r"PROJP(\d)")
NUMBER_CARD = re.compile(
    r"(?:CRVAL|CRPIX|CDELT)[12]|CROTA[12]?|L(?:ONG?|AT)POLE|[AB]_ORDER|"
    + "|".join(card.pattern for card in (_MATRIX_CARD, _OLD_PARAMETER, SIP_CARD, _PADDED_PARAMETER, PLATE_CARD))
)
TEXT_CARD = re.compile(r"(?:CTYPE|CUNIT|C[PQ]DIS|D2IMDIS)[12]|RADEC?SYS|D2IMEXT|WAT[12]_\d{3}|PLTDECSN")
YEAR_CARDS = ("EQUINOX", "EPOCH")

_OTHER_AXIS = {"RA--": "DEC-", "GLON": "GLAT", "ELON": "ELAT"}
LATITUDE_AXES = tuple(_OTHER_AXIS.values())
_OTHER_AXIS |= {latitude: longitude for longitude, latitude in _OTHER_AXIS.items()}
# The numbers of the PV cards that a projection takes on its latitude axis. The others take none.
_PARAMETERS = dict.fromkeys(("AZP", "SIN", "CYP", "COP", "COE", "COD", "COO", "HPX"), range(1, 3))
_PARAMETERS |= dict.fromkeys(("AIR", "CEA", "BON"), range(1, 2)) | {"SZP": range(1, 4), "ZPN": range(30)}
_LONGITUDE_PARAMETERS = range(5)  # in any projection: the reference point's native position, LONPOLE and LATPOLE
_UNSET_POLE = 999.0  # wcslib's value for a LONPOLE or LATPOLE that is left to its default
_SAME_RTOL = 1e-6  # two cards that agree this well were printed from one number
_LEAST_BARE_MATRIX = 0.5  # a PC matrix this large only turns the image, and leaves the scale to CDELT


class Checks(NamedTuple):
    """Each takes a flag for every image, and the cause to report for those flagged."""

    warn: Callable[[Bools, str], None]
    refuse: Callable[[Bools, str], None]


def modern_name(card: str) -> str:
    """Return the name that the FITS standard now gives to a card.

    >>> modern_name("PC001002"), modern_name("CD02_01"), modern_name("CRPIX1")
    ('PC1_2', 'CD2_1', 'CRPIX1')
    """
    if padded := _PADDED_PARAMETER.fullmatch(card):
        return f"PV{padded[1]}_{padded[2]}"
    old = _MATRIX_CARD.fullmatch(card)
    return f"{old[1]}{old[2] or old[4]}_{old[3] or old[5]}" if old else card


def axis_names(types: Words) -> Words:
    """Return the first four letters of CTYPE cards, such as RA-- or GLAT."""
    return np.where(types == "", "", np.char.ljust(types, 4, "-").astype("U4"))


def first_axis_types(texts: Mapping[str, Words]) -> Words:
    """Return CTYPE1, or where that is absent, what CTYPE2 implies of it."""
    first, second = texts["CTYPE1"], texts["CTYPE2"]
    if not ((first == "") & (second != "")).any():
        return first
    implied = [_OTHER_AXIS.get(kind[:4], kind[:4]) + kind[4:] for kind in second.tolist()]
    return np.where(first == "", implied, first)


def with_modern_names(cards: WcsCards, codes: Words, is_swapped: Bools, checks: Checks) -> dict[str, Floats]:
    """Rename old cards. Where an image has both names the later holds, as in astropy."""
    is_plane = np.isin(codes.astype("U3"), ("TAN", "TPV"))
    checks.warn(
        is_plane & _has_nonzero(cards, _OLD_PARAMETER.pattern), "TAN takes no PROJP cards, so they were ignored"
    )
    renamed: dict[str, Floats] = {}
    for name, values in cards.items():
        meanings = {modern_name(name): values}
        if old := _OLD_PARAMETER.fullmatch(name):  # a parameter of the latitude axis
            meanings = {
                f"PV{i}_{old[1]}": np.where(~is_plane & (is_swapped == (i == 1)), values, np.nan) for i in (1, 2)
            }
        for modern, given in meanings.items():
            earlier = renamed.get(modern, given)
            cause = f"{modern} and its old name have different values, and the later of the two was used"
            checks.warn(np.abs(given - earlier) > _SAME_RTOL * np.abs(given), cause)
            renamed[modern] = np.where(np.isnan(given), earlier, given)
    for name in {"LONPOLE", "LATPOLE"} & set(renamed):
        renamed[name] = np.where(renamed[name] == _UNSET_POLE, np.nan, renamed[name])
    return renamed


def with_linear_part_checked(cards: WcsCards, is_swapped: Bools, checks: Checks) -> dict[str, Floats]:
    """Check the scale and the rotation, and leave out the cards for them that have no effect."""
    has_cd, has_pc = has_any(cards, r"CD[12]_[12]"), has_any(cards, r"PC[12]_[12]")
    matrix = np.array(linear_part(cards))
    for axis in (1, 2):
        name, is_bare = f"CDELT{axis}", np.abs(matrix[axis - 1]).max(axis=0) >= _LEAST_BARE_MATRIX
        is_unscaled = ~has_any(cards, name) & (has_pc | ~has_cd) & is_bare
        has_no_scale = name in cards or ~(has_pc | has_any(cards, "CDELT."))
        checks.refuse(is_unscaled & has_no_scale, "the image's CD or CDELT is empty or NaN")
        checks.warn(is_unscaled, f"there is no {name}, so a pixel was taken to be 1 degree across")
    is_flat = matrix[0, 0] * matrix[1, 1] == matrix[0, 1] * matrix[1, 0]
    checks.refuse(is_flat, "the image has no area; check its CD or CDELT")
    for kind in ("CD", "PC"):
        # A header may leave out any element, but a turned image has all four.
        names = [name for i in (1, 2) for j in (1, 2) if (name := f"{kind}{i}_{j}") in cards]
        if len(names) == 4:
            has_one_gap = np.isnan([cards[name] for name in names]).sum(axis=0) == 1
            checks.warn(has_one_gap, f"an element of the {kind} matrix is empty or NaN, and was given its default")
    from_cd = np.array(linear_part({name: values for name, values in cards.items() if not name.startswith("PC")}))
    differs = np.abs(from_cd - matrix).max(axis=(0, 1)) > _SAME_RTOL * np.abs(matrix).max(axis=(0, 1))
    checks.warn(has_cd & has_pc & differs, "CD disagrees with PC and CDELT; as in astropy, CD was ignored")
    further = r"(?:CD|PC)[12]_[03-9]"
    checks.refuse(_has_nonzero(cards, further), "the image's position depends on a third axis, which cannot be read")
    _warn_of_unused_turns(cards, is_swapped, checks)
    unused = re.compile(rf"{further}|CROTA|LONGPOLE")
    kept = {name: values for name, values in cards.items() if not unused.fullmatch(name)}
    for axis in (1, 2):
        if (name := f"CROTA{axis}") in kept:
            kept[name] = np.where(is_swapped == (axis == 1), kept[name], np.nan)
    return kept


def _warn_of_unused_turns(cards: WcsCards, is_swapped: Bools, checks: Checks) -> None:
    first, second = (card_or(cards, f"CROTA{axis}", 0.0) for axis in (1, 2))
    used, other = np.where(is_swapped, first, second), np.where(is_swapped, second, first)
    has_matrix = has_any(cards, r"(?:CD|PC)[12]_[12]")
    for turn, name in ((other, "the longitude axis's CROTA"), (card_or(cards, "CROTA", 0.0), "CROTA")):
        cause = f"{name} was ignored, as in astropy; only that of the latitude axis, usually CROTA2, turns an image"
        checks.warn(~has_matrix & (turn != 0.0) & ~np.isclose(turn, used, rtol=_SAME_RTOL), cause)
    is_upright = has_any(cards, r"PC[12]_[12]") & ~_has_nonzero(cards, "PC1_2|PC2_1")
    checks.warn(is_upright & (used % 180.0 != 0.0), "CROTA2 was ignored, as in astropy, since the image has PC cards")
    pole = card_or(cards, "LONPOLE", 180.0)
    checks.warn(card_or(cards, "LONGPOLE", pole) != pole, "LONGPOLE was ignored, as in astropy; name it LONPOLE")


def projection_codes(cards: WcsCards, texts: Mapping[str, Words], stated: str | None, checks: Checks) -> Words:
    """Return a code such as TPV or TAN-SIP for each image: the one `stated`, or else that of its cards."""
    first, second = texts["CTYPE1"], texts["CTYPE2"]
    partners = np.array([_OTHER_AXIS.get(axis, "DEC-") for axis in axis_names(first).tolist()], "U4")
    cause = "CTYPE1 and CTYPE2 are not the longitude and the latitude of one frame and projection"
    checks.refuse((second != "") & (axis_names(second) != partners), cause)
    _check_unread_distortions(texts, stated, checks)
    if stated:
        return np.full(len(first), "TAN-SIP" if stated == "SIP" else stated)
    codes, second_codes = (np.array([kind[5:] for kind in kinds.tolist()], "U16") for kinds in (first, second))
    checks.refuse((first != "") & (second != "") & (codes.astype("U3") != second_codes.astype("U3")), cause)
    advice = "add `projection: {}`, say, to `table`"
    checks.refuse((first != "") & (codes == ""), f"CTYPE1 names no projection; {advice.format('TAN')}")
    for code in np.unique(codes).tolist():
        if code and code.removesuffix("-SIP") not in PROJECTIONS:
            cause = f"the projection {code!r} cannot be read; to ignore its distortion, {advice.format('TAN')}"
            checks.refuse(codes == code, cause)
    has_pv = _has_nonzero(cards, PV_CARD.pattern)
    cause = f"the image has PV cards but no CTYPE1 to give their meaning; {advice.format('TPV')}"
    checks.refuse(has_pv & (codes == ""), cause)
    codes[codes == ""] = "TAN"
    is_curved = has_pv & _has_high_pv(cards)
    cause = f"with TAN, PV1_1 and PV2_1 may be SCAMP's scales or move the reference point; {advice.format('TPV')}"
    checks.refuse((codes.astype("U3") == "TAN") & _has_scamp_scales(cards) & ~is_curved, cause)
    codes[is_curved & (codes == "TAN")] = "TPV"  # as SCAMP wrote it before TPV had a name
    is_unnamed = _has_nonzero(cards, SIP_CARD.pattern) & (codes != "TPV") & ~np.char.endswith(codes, "-SIP")
    cause = (
        "CTYPE1 does not end in -SIP, but the SIP coefficients were used, as in astropy; `projection` overrules that"
    )
    checks.warn(is_unnamed & (first != ""), cause)
    return np.where(is_unnamed, np.char.add(codes, "-SIP"), codes)


def _check_unread_distortions(texts: Mapping[str, Words], stated: str | None, checks: Checks) -> None:
    for name, words in texts.items():
        if re.fullmatch(r"(?:C[PQ]DIS|D2IMDIS).|D2IMEXT", name):
            is_given = ~np.isin(words, ("", "N/A", "NONE", "NOMODEL"))
            is_table = (words == "LOOKUP") | (name == "D2IMEXT")
            cause = f"the distortion that {name} names cannot be read; to ignore it, give `projection`"
            checks.refuse(is_given & ~is_table & (not stated), cause)
            checks.warn(is_given & is_table, "the image's look-up tables of distortion were ignored")
        elif name.startswith("WAT") and not stated:
            is_of_iraf = np.isin(np.array([kind[5:] for kind in texts["CTYPE1"].tolist()]), ("TNX", "ZPX"))
            has_terms = (np.char.find(words, "LNGCOR") >= 0) | (np.char.find(words, "LATCOR") >= 0)
            checks.warn(has_terms & ~is_of_iraf, "IRAF's distortion in the WAT cards was ignored, as in astropy")


def with_distortions_checked(code: str, cards: WcsCards, is_swapped: Bools, checks: Checks) -> dict[str, Floats]:
    """For images of one projection, leave out the SIP and PV cards that it does not use."""
    kept = {name: values for name, values in cards.items() if not name.endswith("_ORDER")}
    lost: dict[str, Bools] = {}  # for each cause, the images that lose a coefficient other than 0

    def leave_out(name: str, images: Bools | bool, cause: str) -> None:
        lost[cause] = lost.get(cause, False) | (images & (np.nan_to_num(kept[name]) != 0.0))
        kept[name] = np.where(images, np.nan, kept[name])

    orders = {axis: card_or(cards, f"{axis}_ORDER", np.inf) for axis in "AB"}
    is_too_low = np.minimum(orders["A"], orders["B"]) < 2  # astropy then drops both polynomials
    is_scamp = _has_high_pv(cards) | _has_scamp_scales(cards)
    is_blank = ~_has_nonzero(cards, PV_CARD.pattern)  # a table may fill with zeros the cards that an image lacks
    for name in cards:
        if sip := SIP_CARD.fullmatch(name):
            leave_out(name, not code.endswith("SIP"), _ignored("SIP", code))
            cause = "the SIP coefficients above A_ORDER or B_ORDER, or all if that is under 2, were ignored"
            leave_out(name, is_too_low | (int(sip[2]) + int(sip[3]) > orders[sip[1]]), cause)
        elif (pv := PV_CARD.fullmatch(name)) and code.startswith("TPV"):
            leave_out(name, int(pv[2]) >= len(TPV_TERMS), f"TPV has no term {name}, so it was ignored")
            kept[name] = np.where(is_blank, np.nan, kept[name])
        elif pv:
            is_latitude, number = is_swapped == (pv[1] == "1"), int(pv[2])
            is_taken = np.where(is_latitude, number in _PARAMETERS.get(code[:3], ()), number in _LONGITUDE_PARAMETERS)
            is_stale = is_scamp & (code.startswith("TAN") | is_blank)
            leave_out(name, ~is_taken | is_stale, _ignored("PV", code))
    for cause, images in lost.items():
        checks.warn(images, cause)
    return _tpv_as_wcslib_needs_it(kept, checks) if code.startswith("TPV") else kept


def _tpv_as_wcslib_needs_it(cards: WcsCards, checks: Checks) -> dict[str, Floats]:
    """State what wcslib would otherwise take differently from the TPV convention.

    In the convention PV1_1 and PV2_1 default to 1, not 0, and the polynomials act on degrees, so after CDELT.
    """
    uses_steps = has_any(cards, r"PC\d_\d") | ~has_any(cards, r"CD\d_\d")
    has_steps = (card_or(cards, "CDELT1", 1.0) != 1.0) | (card_or(cards, "CDELT2", 1.0) != 1.0)
    cause = "the PV coefficients were applied after CDELT, as TPV defines them; astropy applies them before it"
    checks.warn(uses_steps & has_steps & _has_nonzero(cards, PV_CARD.pattern), cause)
    matrix = linear_part(cards)
    kept = {name: values for name, values in cards.items() if not name.startswith(("CD", "PC", "CROTA"))}
    kept |= {f"CD{i + 1}_{j + 1}": matrix[i][j] for i in (0, 1) for j in (0, 1)}
    return kept | {name: card_or(cards, name, 1.0) for name in ("PV1_1", "PV2_1")}


def _ignored(family: str, code: str) -> str:
    return f"some of the image's {family} coefficients were ignored, since its projection is {code}"


def equinoxes(years: Mapping[str, Floats], systems: Words, checks: Checks) -> Floats:
    """Return each image's EQUINOX, or else its EPOCH, which is the old name for that; or else 0."""
    equinox, epoch = (years.get(name, np.full(len(systems), np.nan)) for name in YEAR_CARDS)
    is_year = (epoch >= LIKELY_YEARS[0]) & (epoch <= LIKELY_YEARS[1])
    decides = np.isnan(equinox) & (np.nan_to_num(epoch) != 0.0) & (systems != "ICRS")
    checks.warn(decides & ~is_year, "EPOCH is not a year, and was ignored")
    cause = "EPOCH was taken for the equinox, as in astropy; if it is the date of the image, give an EQUINOX"
    checks.warn(decides & is_year & ~np.isin(epoch, (1950.0, 2000.0)), cause)
    equinox = np.nan_to_num(np.where(decides & is_year, epoch, equinox))
    checks.warn((systems == "ICRS") & ~np.isin(equinox, (0.0, 2000.0)), "EQUINOX was ignored, since RADESYS is ICRS")
    return equinox


def _has_nonzero(cards: WcsCards, pattern: str) -> Bools:
    given = [np.nan_to_num(values) != 0.0 for name, values in cards.items() if re.fullmatch(pattern, name)]
    return np.any([np.zeros(len(cards["CRVAL1"]), np.bool_), *given], axis=0)


def _has_high_pv(cards: WcsCards) -> Bools:
    """Say which images have a PV card numbered 5 or more, which with TAN can only be a distortion."""
    return has_any(cards, r"PV[12]_(?:[5-9]|\d\d)")


def _has_scamp_scales(cards: WcsCards) -> Bools:
    return _has_nonzero(cards, "PV1_1") & _has_nonzero(cards, "PV2_1")
