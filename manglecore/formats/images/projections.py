"""Where the pixels of many images lie on the sky, by their FITS cards (Calabretta & Greisen 2002, A&A 395, 1077).

The tangent plane, with or without the distortions TPV and SIP, is computed here for all the images at once, if they
have only the cards that this code is known to handle. All others go through astropy.wcs, an image at a time.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.geometry.shapes import directions

WcsCards = Mapping[str, Floats]  # a value for each image; NaN where an image lacks the card

SIP_CARD = re.compile(r"([AB])_(\d{1,2})_(\d{1,2})")
PV_CARD = re.compile(r"PV([12])_(\d{1,2})")
# The plate solution of the Digitized Sky Survey, which astropy prefers to the usual cards beside it.
PLATE_CARD = re.compile(r"AMD[XY]\d{1,2}|PPO[1-6]|PLTRA[HMS]|PLTDEC[DMS]|[XY]PIXELSZ|CNPIX[12]")
_PLANE_CARD = re.compile(rf"(?:CRVAL|CRPIX|CDELT)[12]|(?:CD|PC)[12]_[12]|CROTA2|L(?:ON|AT)POLE|{SIP_CARD.pattern}")
_TPV_DEGREE = 7
# The powers of x, y and r in TPV's 40 terms. Each degree has its products of x and y, and then r if it is odd.
TPV_TERMS = [
    powers
    for degree in range(_TPV_DEGREE + 1)
    for powers in [(degree - k, k, 0) for k in range(degree + 1)] + [(0, 0, degree)] * (degree % 2)
]


class ImageProjection(Protocol):
    is_straight: Bools  # for each image: whether lines of pixels are great circles

    def directions(self, images: Ints, x: Floats, y: Floats) -> Floats:
        """Return unit vectors, shape (n, m, 3), for m pixel positions in each of n images. NaN off the sky."""


class TangentPlanes:
    """Every PV card is taken for a term of TPV, so the caller must leave out any that is not one."""

    @staticmethod
    def can_place(code: str, cards: WcsCards) -> Bools:
        """Say which images of a projection have only cards that this class knows."""
        known = _PLANE_CARD.pattern + f"|{PV_CARD.pattern}" * code.startswith("TPV")
        return ~has_any(cards, rf"(?!(?:{known})$).*") & (code.removesuffix("-SIP") in ("TAN", "TPV"))

    def __init__(self, cards: WcsCards) -> None:
        self._cards, self._matrix = cards, linear_part(cards)
        count = len(cards["CRVAL1"])
        ra, dec = cards["CRVAL1"], cards["CRVAL2"]
        self._centres = directions(ra, dec, 360.0)
        east = directions(ra + 90.0, np.zeros(count), 360.0)
        north = np.cross(self._centres, east)
        # LONPOLE turns the plane. The standard's default is 180 degrees, but 0 at the north pole itself.
        turn = np.radians(180.0 - card_or(cards, "LONPOLE", np.where(dec >= 90.0, 0.0, 180.0)))[:, None]
        self._axes = np.cos(turn) * east + np.sin(turn) * north, np.cos(turn) * north - np.sin(turn) * east
        self._sip: dict[str, list[tuple[Floats, tuple[int, int, int]]]] = {"A": [], "B": []}
        self._tpv: dict[str, list[tuple[Floats, tuple[int, int, int]]]] = {"1": [], "2": []}
        self.is_straight = np.ones(count, np.bool_)
        for name in cards:
            if sip := SIP_CARD.fullmatch(name):
                self._add_term(self._sip[sip[1]], card_or(cards, name, 0.0), (int(sip[2]), int(sip[3]), 0))
            elif (pv := PV_CARD.fullmatch(name)) and 1 != int(pv[2]) < len(TPV_TERMS):
                self._add_term(self._tpv[pv[1]], card_or(cards, name, 0.0), TPV_TERMS[int(pv[2])])
        for axis, terms in self._tpv.items():
            self._add_term(terms, card_or(cards, f"PV{axis}_1", 1.0) - 1.0, (1, 0, 0))

    def _add_term(self, terms: list[Any], coefficients: Floats, powers: tuple[int, int, int]) -> None:
        if coefficients.any():
            terms.append((coefficients, powers))
            if sum(powers) > 1 or powers[2]:
                self.is_straight &= coefficients == 0.0

    def directions(self, images: Ints, x: Floats, y: Floats) -> Floats:
        u, v = x - self._cards["CRPIX1"][images, None], y - self._cards["CRPIX2"][images, None]
        u, v = u + _polynomial(self._sip["A"], images, u, v), v + _polynomial(self._sip["B"], images, u, v)
        x, y = (row[0][images, None] * u + row[1][images, None] * v for row in self._matrix)
        xi, eta = x + _polynomial(self._tpv["1"], images, x, y), y + _polynomial(self._tpv["2"], images, y, x)
        xi, eta = np.radians(xi), np.radians(eta)
        shrink = 1.0 / np.sqrt(1.0 + xi * xi + eta * eta)
        basis = np.stack([self._centres[images], self._axes[0][images], self._axes[1][images]], axis=1)
        weights = shrink, xi * shrink, eta * shrink
        return np.stack([sum(w * basis[:, k, axis, None] for k, w in enumerate(weights)) for axis in range(3)], axis=2)


class AstropyProjections:
    """`texts` are the cards that hold words. `make_error` makes the error for an image."""

    def __init__(self, cards: WcsCards, texts: Mapping[str, Any], make_error: Callable[[int, str], Exception]) -> None:
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        self.is_straight = np.zeros(len(cards["CRVAL1"]), np.bool_)
        self._systems = []
        for image in range(len(self.is_straight)):
            header: dict[str, Any] = {name: str(values[image]) for name, values in texts.items() if values[image]}
            header |= {name: float(values[image]) for name, values in cards.items() if not np.isnan(values[image])}
            if orders := [int(sip[2]) + int(sip[3]) for name in header if (sip := SIP_CARD.fullmatch(name))]:
                header |= dict.fromkeys(("A_ORDER", "B_ORDER"), max(*orders, 2))
            try:
                with warnings.catch_warnings(action="ignore"):
                    system = WCS(Header(header))
                    system.wcs.set()
            except (ValueError, MemoryError, RuntimeError) as error:  # astropy raises these for wcslib's errors
                cause = " ".join(line for line in str(error).splitlines() if not line.startswith("ERROR"))
                raise make_error(image, f"astropy cannot use this WCS: {cause}") from None
            self._systems.append(system)

    def directions(self, images: Ints, x: Floats, y: Floats) -> Floats:
        angles = np.empty((2, *x.shape))
        order = np.argsort(images, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(images[order])) + 1) if len(order) else ():
            system = self._systems[images[rows[0]]]
            world = system.all_pix2world(x[rows], y[rows], 1)
            angles[:, rows] = world[system.wcs.lng], world[system.wcs.lat]
        is_on_sky = np.isfinite(angles[0]) & np.isfinite(angles[1])
        lon, lat = np.where(is_on_sky, angles, 0.0)
        points = directions(lon, lat, 360.0).reshape(*x.shape, 3)
        return np.where(is_on_sky[..., None], points, np.nan)


def has_any(cards: WcsCards, pattern: str) -> Bools:
    """Say which images have a card whose name matches."""
    given = [~np.isnan(values) for name, values in cards.items() if re.fullmatch(pattern, name)]
    return np.any([np.zeros(len(cards["CRVAL1"]), np.bool_), *given], axis=0)


def card_or(cards: WcsCards, name: str, default: float | Floats) -> Floats:
    values = cards.get(name, np.full(len(cards["CRVAL1"]), np.nan))
    return np.where(np.isnan(values), default, values)


def linear_part(cards: WcsCards) -> list[list[Floats]]:
    """Return the degrees per pixel along each axis: from PC and CDELT, or else CD, or else CROTA2 and CDELT."""
    has_pc, has_cd = has_any(cards, r"PC\d_\d"), has_any(cards, r"CD\d_\d")
    steps = [card_or(cards, f"CDELT{i}", 1.0) for i in (1, 2)]
    # Only the CROTA of the latitude axis may be given. If that axis is the first, it turns the other way.
    turn = np.radians(card_or(cards, "CROTA2", 0.0) - card_or(cards, "CROTA1", 0.0))
    rotation = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]

    def element(i: int, j: int) -> Floats:
        from_pc = steps[i] * card_or(cards, f"PC{i + 1}_{j + 1}", float(i == j))
        from_cd = card_or(cards, f"CD{i + 1}_{j + 1}", 0.0)
        return np.where(has_pc, from_pc, np.where(has_cd, from_cd, rotation[i][j] * steps[j]))

    return [[element(i, j) for j in (0, 1)] for i in (0, 1)]


def _polynomial(terms: list[tuple[Floats, tuple[int, int, int]]], images: Ints, x: Floats, y: Floats) -> Floats | float:
    """Sum some coefficients times their powers of x, y and the distance from the origin."""
    if not terms:
        return 0.0
    bases = x, y, np.hypot(x, y) if any(powers[2] for _, powers in terms) else x
    powers_of_bases: list[list[Floats]] = [[base] for base in bases]
    total = np.zeros_like(x)
    for coefficients, powers in terms:
        term = coefficients[images, None]
        for cached, power in zip(powers_of_bases, powers, strict=True):
            while len(cached) < power:
                cached.append(cached[-1] * cached[0])
            term = term * cached[power - 1] if power else term
        total += term
    return total
