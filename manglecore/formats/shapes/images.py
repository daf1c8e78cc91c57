"""Images, from a table whose columns are named as the FITS cards of their WCS."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.errors import InputError
from manglecore.formats.header import Header
from manglecore.formats.options import ReadOptions
from manglecore.formats.shapes.drawers import RowDrawer
from manglecore.formats.shapes.image_edges import Frames, ImageErrorMaker, chord_outlines, fitted_polygons
from manglecore.formats.shapes.projections import (
    PV_CARD,
    SIP_CARD,
    AstropyProjections,
    ImageProjection,
    TangentPlanes,
    has_any,
)
from manglecore.formats.shapes.values import RowValues
from manglecore.formats.sides import side_that_holds
from manglecore.formats.tables.base import Rows, positions_in_range
from manglecore.formats.tables.column_units import degrees_per
from manglecore.formulas.formula import BoundFormula, bare_name
from manglecore.formulas.text_values import TextCells
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.polygons import Polygons

_NEEDED = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")
_NUMBER_CARD = re.compile(
    rf"(?:CRVAL|CRPIX|CDELT)[12]|(?:CD|PC)[12]_[12]|CROTA2|L(?:ON|AT)POLE|[AB]_ORDER|{SIP_CARD.pattern}|{PV_CARD.pattern}"
)
_TEXT_CARD = re.compile(r"(?:CTYPE|CUNIT)[12]|RADE(?:C?SYS)")
_IN_DEGREES = re.compile(r"CRVAL.|CDELT.|CD._.")
# In a compressed image NAXISn describes the table that holds it, so ZNAXISn comes first.
_SIZE_COLUMNS = {"width": ("ZNAXIS1", "NAXIS1", "WIDTH", "IMAGEW"), "height": ("ZNAXIS2", "NAXIS2", "HEIGHT", "IMAGEH")}
_FRAME_OF_AXIS = {
    "RA--": None,
    "DEC-": None,
    "GLON": "galactic",
    "GLAT": "galactic",
    "ELON": "ecliptic",
    "ELAT": "ecliptic",
}
_LARGEST_SIDE = 1e9  # pixels
_WIDE_RAD = 1.0  # an image that reaches further than this from its centre may be the larger side of its outline


class Images(RowDrawer):
    most_rows = 1 << 12  # the points tried along their edges then stay in the processor's cache

    def __init__(self, options: ReadOptions, values: RowValues) -> None:
        super().__init__(options, values)
        names = {bare_name(name).upper(): name for name in values.catalogue.names}

        def bind(card: str) -> BoundFormula:
            return values.bind(names.get(card, card), ("table", "shape"))

        self._numbers = {card: bind(card) for card in dict.fromkeys([*_NEEDED, *filter(_NUMBER_CARD.fullmatch, names)])}
        self._texts = {card: bind(card) for card in filter(_TEXT_CARD.fullmatch, names)}
        self._equinox = bind("EQUINOX") if "EQUINOX" in names else None
        for key, cards in _SIZE_COLUMNS.items():
            if key not in self.formulas:
                self.formulas[key] = bind(next((card for card in cards if card in names), cards[1]))
            self.formulas[key].without_unit()
        if not any(re.fullmatch(r"(?:CD|PC)1_1|CDELT1", card) for card in names):
            cause = "the images have no scale: the table needs CD1_1 to CD2_2, or CDELT1 and CDELT2"
            raise InputError(self.file_warnings.name, None, cause)
        self._has_frame = False

    def polygons(self, rows: Rows) -> Polygons:
        corners, cards = self._corners(rows), self._cards(rows)
        texts = {card: self._words(formula, rows) for card, formula in self._texts.items()}
        self._set_frame(rows, texts)
        codes = self._projection_codes(rows, cards, texts)
        first_axes = texts.get("CTYPE1", np.full(len(codes), "")).astype("U4")
        is_usual = np.isin(first_axes, ("", "RA--", "GLON", "ELON"))
        for card in ("CUNIT1", "CUNIT2"):
            if card in texts:
                is_usual &= np.isin(texts[card], ("", "DEG", "DEGREE", "DEGREES"))
        for card, is_latitude in (("CRVAL1", False), ("CRVAL2", True)):
            _, is_sound, what = positions_in_range(cards[card], 1.0, latitude=is_latitude)
            self.values.catalogue.require(rows, str(self._numbers[card].lone_column), is_sound | ~is_usual, what)
        parts = []
        for code, usual in sorted(set(zip(codes.tolist(), is_usual.tolist(), strict=True))):
            some = np.flatnonzero((codes == code) & (is_usual == usual))
            places = rows.places[some]

            def make_error(image: int, cause: str, places: Ints = places) -> Exception:
                return self.values.catalogue.error(int(places[image]), cause)

            used = self._cards_in_use(code, {card: values[some] for card, values in cards.items()}, places)
            projection: ImageProjection
            if usual and code in ("TAN", "TAN-SIP", "TPV", "TPV-SIP"):
                projection = TangentPlanes(used)
            else:
                words = _axis_cards(code, {card: values[some] for card, values in texts.items()}, len(some))
                projection = AstropyProjections(used, words, make_error)
            with np.errstate(all="ignore"):
                drawn = _drawn(Frames(projection, np.arange(len(some)), corners[some]), make_error)
            parts += [polygons.replace(ids=some[polygons.ids]) for polygons in drawn]
        polygons = Polygons.concatenate(parts)
        return polygons.take(np.argsort(polygons.ids, kind="stable"))

    def _corners(self, rows: Rows) -> Floats:
        """Return the corners in FITS pixels, where the first pixel runs from 0.5 to 1.5."""
        values, formulas = self.values, self.formulas
        border = values.numbers(formulas["border"], rows) if "border" in formulas else np.zeros(len(rows.places))
        if "border" in formulas:
            values.require(formulas["border"], rows, border, border >= 0.0, "0 or more")
        sides = []
        for key in ("width", "height"):
            size = values.numbers(formulas[key], rows)
            is_sound = (size > 2.0 * border) & (size <= _LARGEST_SIDE)
            values.require(formulas[key], rows, size, is_sound, "a number of pixels, more than twice the border")
            sides.append((0.5 + border, size + 0.5 - border))
        (left, right), (bottom, top) = sides
        return np.stack(
            [np.column_stack([left, right, right, left]), np.column_stack([bottom, bottom, top, top])], axis=2
        )

    def _cards(self, rows: Rows) -> dict[str, Floats]:
        """Return the numeric cards. An empty cell is a card that its image lacks, where that leaves a sound WCS."""
        values, catalogue, cards = self.values, self.values.catalogue, {}
        for card, formula in self._numbers.items():
            name = str(formula.lone_column)
            if card in _NEEDED:
                cards[card] = catalogue.numbers(rows, name)
            else:
                cards[card] = formula.floats(values.cells([name], rows), len(rows.places), values.error(rows))
                catalogue.require(rows, name, ~np.isinf(cards[card]), "a finite number")
            if _IN_DEGREES.fullmatch(card) and f"CUNIT{re.sub(r'[A-Z]', '', card)[0]}" not in self._texts:
                cards[card] = cards[card] * (degrees_per(catalogue.unit_of(name).partition("/")[0] or "deg") or 1.0)
        self._check_scales(rows, cards)
        return cards

    def _check_scales(self, rows: Rows, cards: Mapping[str, Floats]) -> None:
        is_given = {name: has_any(cards, name) for name in ("CDELT1", "CDELT2")}
        has_matrix = np.zeros(len(rows.places), np.bool_)
        for matrix in ("CD", "PC"):
            a, b, c, d = (has_any(cards, f"{matrix}{i}_{j}") for i in (1, 2) for j in (1, 2))
            # A header may leave out the two elements that are 0, but one empty cell is a gap in the table.
            cause = f"an element of the {matrix} matrix is empty or NaN"
            self.refuse(rows.places, (a != d) | (b != c), cause)
            has_matrix |= (a | b) & (matrix == "CD" or "CDELT1" not in cards)
        has_scale = has_matrix | (is_given["CDELT1"] & is_given["CDELT2"])
        self.refuse(rows.places, ~has_scale, "the image's CD or CDELT is empty or NaN")

    def _words(self, formula: BoundFormula, rows: Rows) -> NDArray[np.str_]:
        cells = self.values.catalogue.single_values(rows, str(formula.lone_column))
        return np.char.upper(cells.stripped) if isinstance(cells, TextCells) else np.full(len(rows.places), "")

    def _set_frame(self, rows: Rows, texts: Mapping[str, NDArray[np.str_]]) -> None:
        count = len(rows.places)
        axes = np.char.ljust(texts.get("CTYPE1", np.full(count, "")), 4, "-").astype("U4")
        systems = texts.get("RADESYS", texts.get("RADECSYS", np.full(count, "")))
        equinoxes = np.full(count, np.nan)
        if self._equinox:
            cells = self.values.catalogue.single_values(rows, str(self._equinox.lone_column))
            years = (
                TextCells(np.char.lstrip(cells.stripped, "JB").tolist()).numbers()[0]
                if isinstance(cells, TextCells)
                else cells
            )
            equinoxes = np.ma.filled(years.astype(np.float64), np.nan)
        kinds = zip(axes.tolist(), systems.tolist(), np.nan_to_num(equinoxes).tolist(), strict=True)
        first_rows: dict[tuple[str, str, float], int] = {}
        for row, kind in enumerate(kinds):
            first_rows.setdefault(kind, row)
        for kind, row in first_rows.items():
            try:
                frame = _frame(*kind)
            except ValueError as error:
                raise self.values.error(rows)(row, str(error)) from None
            if self._has_frame and frame != self.header.frame:
                raise self.values.error(rows)(
                    row, "the images are in different frames; give each frame a layer, with `where`"
                )
            self.header, self._has_frame = Header(frame=frame), True

    def _projection_codes(self, rows: Rows, cards: Mapping[str, Floats], texts: Mapping[str, NDArray[np.str_]]) -> Any:
        """Return a code such as TPV or TAN-SIP for each image: from `projection`, or CTYPE1, or the cards it has."""
        count = len(rows.places)
        if stated := self.table.get("projection"):
            return np.full(count, "TAN-SIP" if stated == "SIP" else stated)
        codes = np.array([ctype[5:8] for ctype in texts.get("CTYPE1", np.full(count, "")).tolist()], "U7")
        has_pv = has_any(
            {name: np.where(v == 0, np.nan, v) if name[0] == "P" else v for name, v in cards.items()}, PV_CARD.pattern
        )
        cause = "the image has PV cards but no CTYPE1 to give their meaning; add `projection: TPV`, say, to `table`"
        self.refuse(rows.places, has_pv & (codes == ""), cause)
        codes[codes == ""] = "TAN"
        codes[has_pv & (codes == "TAN")] = "TPV"  # as SCAMP wrote it before TPV had a name
        return np.where(has_any(cards, SIP_CARD.pattern) & (codes != "TPV"), np.char.add(codes, "-SIP"), codes)

    def _cards_in_use(self, code: str, cards: dict[str, Floats], places: Ints) -> dict[str, Floats]:
        """Leave out the distortions that a projection does not have, and warn of those that would matter."""
        for family, pattern, is_used in (("SIP", SIP_CARD, code.endswith("SIP")), ("PV", PV_CARD, code[:3] != "TAN")):
            names = list(filter(pattern.fullmatch, cards))
            given = np.array([cards[name] for name in names]).reshape(len(names), len(places))
            if is_used and (family == "SIP" or code[:3] == "TPV"):
                is_empty = np.isnan(given)
                cause = f"some of this image's {family} coefficients are empty or NaN, and were taken as absent"
                self.file_warnings.add_all(places[is_empty.any(axis=0) & ~is_empty.all(axis=0)], cause)
                if not names:
                    raise InputError(
                        self.file_warnings.name, None, f"the projection is {code}, but there is no {family} column"
                    )
            elif not is_used:
                cause = f"the image's {family} coefficients were ignored, since its projection is {code}"
                self.file_warnings.add_all(places[np.nan_to_num(given).any(axis=0)], cause)
                cards = {name: values for name, values in cards.items() if name not in names}
        return cards


def _frame(axis: str, system: str, equinox: float) -> str | None:
    """Return the frame that the cards state, or None for the usual ICRS or FK5. An equinox of 0 is absent."""
    if axis != "----" and axis not in _FRAME_OF_AXIS:
        raise ValueError(f"CTYPE1 starts with {axis}, which is not an equatorial, galactic or ecliptic axis")
    if frame := _FRAME_OF_AXIS.get(axis):
        return frame
    system = system or ("ICRS" if not equinox else "FK4" if equinox < 1984.0 else "FK5")
    if system == "ICRS" or (system == "FK5" and equinox in (0.0, 2000.0)):
        return None
    if system == "FK4" and equinox in (0.0, 1950.0):
        return "fk4"
    raise ValueError(
        f"an image in {system}{f' of equinox {equinox:g}' * bool(equinox)} cannot be read; give it in ICRS"
    )


def _axis_cards(code: str, texts: Mapping[str, NDArray[np.str_]], count: int) -> dict[str, Any]:
    cards = {name: np.char.lower(values) for name, values in texts.items() if name.startswith("CUNIT")}
    is_swapped: Bools = np.isin(texts.get("CTYPE1", np.full(count, "")).astype("U4"), ("DEC-", "GLAT", "ELAT"))
    axes = f"RA---{code}", f"DEC--{code}"
    return cards | {"CTYPE1": np.where(is_swapped, *axes[::-1]), "CTYPE2": np.where(is_swapped, *axes)}


def _drawn(frames: Frames, make_error: ImageErrorMaker) -> list[Polygons]:
    """Draw images with a few circles where those fit, and otherwise as outlines. The ids number the images."""
    parts, others = fitted_polygons(frames)
    if not len(others.images):
        return parts
    points, counts = chord_outlines(others, make_error)
    offsets, centres = offsets_from_counts(counts), others.on_sky(others.corners.mean(axis=1, keepdims=True))[:, 0]
    if (counts < 3).any():
        raise make_error(others.images[(counts < 3).argmax()], "the image has no area; check its CD or CDELT")
    try:
        outlines = split_outlines(points, offsets)
    except OutlineError as error:
        raise make_error(others.images[error.outline], f"the image's edge is not a simple outline: {error}") from None
    if (is_empty := np.bincount(outlines.ids, areas(outlines), len(counts)) <= 0.0).any():
        raise make_error(others.images[is_empty.argmax()], "the image has no area; check its CD or CDELT")
    reach = np.maximum.reduceat(np.linalg.norm(points - np.repeat(centres, counts, axis=0), axis=1), offsets[:-1])
    for k in np.flatnonzero(reach > _WIDE_RAD):
        x, y, z = centres[k]
        centre = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
        parts.append(side_that_holds(outlines.take(outlines.ids == k), centre).replace(ids=others.images[k]))
    narrow = outlines.take(~(reach > _WIDE_RAD)[outlines.ids])
    return [*parts, narrow.replace(ids=others.images[narrow.ids])]
