"""Images, from a table whose columns are named as the FITS cards of their WCS."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.errors import InputError, MangleError
from manglecore.formats.header import Header
from manglecore.formats.images import wcs_cards
from manglecore.formats.images.frames import ImageFrame, image_frame
from manglecore.formats.images.projections import (
    PLATE_CARD,
    PV_CARD,
    SIP_CARD,
    AstropyProjections,
    ImageProjection,
    TangentPlanes,
    WcsCards,
)
from manglecore.formats.images.wcs_cards import Checks, Words
from manglecore.formats.options import ReadOptions
from manglecore.formats.shapes.drawers import RowDrawer
from manglecore.formats.shapes.image_edges import ImageErrorMaker, ImageSet, chord_outlines, fitted_polygons
from manglecore.formats.shapes.values import RowValues
from manglecore.formats.sides import side_that_holds
from manglecore.formats.tables.base import Rows, positions_in_range
from manglecore.formats.tables.column_units import degrees_per
from manglecore.formulas.formula import BoundFormula, bare_name
from manglecore.formulas.text_values import EMPTY_CELLS, TextCells
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.outlines.sides import OutlineError
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.polygons import Polygons

_REFERENCE_POINT = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")
_IN_DEGREES = re.compile(r"(?:CRVAL|CDELT|CD)(\d)(?:_\d)?")  # the number is that of the axis
_FRAME_CARDS = ("CTYPE1", "CTYPE2", "RADESYS", "RADECSYS", *wcs_cards.YEAR_CARDS)
# In a compressed image NAXISn describes the table that holds it, so ZNAXISn comes first.
_SIZE_COLUMNS = {"width": ("ZNAXIS1", "NAXIS1", "WIDTH", "IMAGEW"), "height": ("ZNAXIS2", "NAXIS2", "HEIGHT", "IMAGEH")}
_LARGEST_SIDE = 1e9  # pixels
_WIDE_RAD = 1.0  # an image that reaches further from its centre may cover over half the sky
_CHECKED_IMAGES = 3  # of each projection in a batch of rows, whose corners are compared with astropy's
_AGREEMENT_RAD = 1e-9  # astropy's cards hold only 14 digits


class Images(RowDrawer):
    most_rows = 1 << 12  # so that the points sampled along their edges fit in the processor's cache

    def __init__(self, options: ReadOptions, values: RowValues) -> None:
        super().__init__(options, values)
        names = {bare_name(name).upper(): name for name in values.catalogue.names}
        if "AMDX1" not in names:  # without its polynomial, the rest of a plate solution is only a record
            names = {card: name for card, name in names.items() if not PLATE_CARD.fullmatch(card)}
            names.pop("PLTDECSN", None)

        def bind(card: str) -> BoundFormula:
            return values.bind(names.get(card, card), ("table", "shape"))

        numbers = dict.fromkeys(["CRVAL1", "CRVAL2", *filter(wcs_cards.NUMBER_CARD.fullmatch, names)])
        self._numbers = {card: bind(card) for card in numbers}
        self._texts = {card: bind(card) for card in filter(wcs_cards.TEXT_CARD.fullmatch, names)}
        self._years = {card: bind(card) for card in wcs_cards.YEAR_CARDS if card in names}
        self._states_frame = any(card in names for card in _FRAME_CARDS)
        for key, cards in _SIZE_COLUMNS.items():
            if key not in self.formulas:
                self.formulas[key] = bind(next((card for card in cards if card in names), cards[1]))
            self.formulas[key].without_unit()
        if not any(card.startswith(("CD", "PC")) for card in numbers):
            cause = "the images have no scale: the table needs CD1_1 to CD2_2, or CDELT1 and CDELT2"
            raise InputError(self.file_warnings.name, None, cause)
        for card in _REFERENCE_POINT:
            if card not in numbers:
                self.file_warnings.add(0, f"there is no {card}, so it was taken to be 0, as in astropy")

    def polygons(self, rows: Rows) -> Polygons:
        corners, cards, texts = self._corners(rows), self._cards(rows), self._words(rows)
        checks, axes = self._checks(rows.places), wcs_cards.axis_names(texts["CTYPE1"])
        frames = self._frames(rows, axes, texts)
        is_swapped = np.isin(axes, wcs_cards.LATITUDE_AXES)
        codes = wcs_cards.projection_codes(cards, texts, self.table.get("projection"), checks)
        cards = wcs_cards.with_modern_names(cards, codes, is_swapped, checks)
        cards = wcs_cards.with_linear_part_checked(cards, is_swapped, checks)
        is_usual = ~is_swapped & np.isin([texts["CUNIT1"], texts["CUNIT2"]], ("", "DEG", "DEGREE", "DEGREES")).all(0)
        for card, is_latitude in (("CRVAL1", False), ("CRVAL2", True)):
            _, is_in_range, what = positions_in_range(cards[card], 1.0, latitude=is_latitude)
            self.values.catalogue.require(rows, str(self._numbers[card].lone_column), is_in_range | ~is_usual, what)
        parts = []
        for code in np.unique(codes).tolist():
            some = np.flatnonzero(codes == code)
            own, places = _taken(cards, some), rows.places[some]
            self._check_coefficients(code, own, places)
            own = wcs_cards.with_distortions_checked(code, own, is_swapped[some], self._checks(places))
            words = _astropy_words(code, _taken(texts, some), is_swapped[some])
            with np.errstate(all="ignore"):
                is_quick = is_usual[some] & TangentPlanes.can_place(code, own)
                for chosen, projection in self._projections(own, words, is_quick, corners[some], places):
                    images = ImageSet(projection, np.arange(len(chosen)), corners[some[chosen]])
                    drawn = _drawn(images, self._error_maker(places[chosen]))
                    parts += [polygons.replace(ids=some[chosen][polygons.ids]) for polygons in drawn]
        polygons = Polygons.concatenate(parts)
        if target := self.header.frame:
            polygons = Polygons.concatenate(
                [frame.moved(polygons.take(np.isin(polygons.ids, some)), target) for frame, some in frames.items()]
            )
        return polygons.take(np.argsort(polygons.ids, kind="stable"))

    def _projections(
        self, cards: WcsCards, words: Mapping[str, Words], is_quick: Bools, corners: Floats, places: Ints
    ) -> Iterator[tuple[Ints, ImageProjection]]:
        """Yield groups of images, each with the projection that places it on the sky.

        The `is_quick` images use our own tangent-plane code, and the others use astropy. A few of the quick ones are
        compared with astropy, which places them all if it disagrees.
        """

        def by_astropy(images: Ints) -> AstropyProjections:
            return AstropyProjections(_taken(cards, images), _taken(words, images), self._error_maker(places[images]))

        quick, others = np.flatnonzero(is_quick), np.flatnonzero(~is_quick)
        if len(quick):
            planes = TangentPlanes(_taken(cards, quick))
            tried = np.unique(np.linspace(0, len(quick) - 1, _CHECKED_IMAGES).astype(np.int64))
            x, y = corners[quick[tried]].transpose(2, 0, 1)
            misses = planes.directions(tried, x, y) - by_astropy(quick[tried]).directions(np.arange(len(tried)), x, y)
            is_off = ~(np.abs(misses) < _AGREEMENT_RAD).all(axis=(1, 2))
            cause = "astropy places this image differently from manglecore, and was followed; check its WCS"
            self.file_warnings.add_all(places[quick[tried[is_off]]], cause)
            yield quick, by_astropy(quick) if is_off.any() else planes
        if len(others):
            yield others, by_astropy(others)

    def _error_maker(self, places: Ints) -> ImageErrorMaker:
        return lambda image, cause: self.values.catalogue.error(int(places[image]), cause)

    def _checks(self, places: Ints) -> Checks:
        return Checks(
            warn=lambda images, cause: self.file_warnings.add_all(places[images], cause),
            refuse=lambda images, cause: self.refuse(places, images, cause),
        )

    def _corners(self, rows: Rows) -> Floats:
        """Return the corners in FITS pixels, where the first pixel runs from 0.5 to 1.5."""
        values, formulas = self.values, self.formulas
        border = values.numbers(formulas["border"], rows) if "border" in formulas else np.zeros(len(rows.places))
        if "border" in formulas:
            values.require(formulas["border"], rows, border, border >= 0.0, "0 or more")
        sides = []
        for key in ("width", "height"):
            size = values.numbers(formulas[key], rows)
            is_valid = (size > 2.0 * border) & (size <= _LARGEST_SIDE)
            values.require(formulas[key], rows, size, is_valid, "a number of pixels, more than twice the border")
            sides.append((0.5 + border, size + 0.5 - border))
        (left, right), (bottom, top) = sides
        return np.stack(
            [np.column_stack([left, right, right, left]), np.column_stack([bottom, bottom, top, top])], axis=2
        )

    def _cards(self, rows: Rows) -> dict[str, Floats]:
        """Return each numeric WCS card, with a value for each image.

        An empty cell means that the image lacks that card, but CRVALn and CRPIXn may not be empty. Unless the table has
        CUNITn, the angles of axis n are converted to degrees from their column's unit, such as arcsec/pixel.
        """
        values, catalogue = self.values, self.values.catalogue
        cards = {card: np.zeros(len(rows.places)) for card in _REFERENCE_POINT}
        for card, formula in self._numbers.items():
            name = str(formula.lone_column)
            if card in _REFERENCE_POINT:
                cards[card] = catalogue.numbers(rows, name)
            else:
                cards[card] = formula.floats(values.cells([name], rows), len(rows.places), values.error(rows))
                catalogue.require(rows, name, ~np.isinf(cards[card]), "a finite number")
            if (angle := _IN_DEGREES.fullmatch(wcs_cards.modern_name(card))) and f"CUNIT{angle[1]}" not in self._texts:
                cards[card] = cards[card] * (degrees_per(catalogue.unit_of(name).partition("/")[0] or "deg") or 1.0)
        return cards

    def _words(self, rows: Rows) -> dict[str, Words]:
        """Return the cards that hold text, in capitals. Those of the axes are always there."""
        words = dict.fromkeys(("CTYPE1", "CTYPE2", "CUNIT1", "CUNIT2", "RADESYS"), np.full(len(rows.places), ""))
        for card, formula in self._texts.items():
            cells = self.values.catalogue.single_values(rows, str(formula.lone_column))
            if isinstance(cells, TextCells):
                words[card] = np.where(_is_empty(cells), "", np.char.upper(cells.stripped))
        return words | {"CTYPE1": wcs_cards.first_axis_types(words)}

    def _year(self, formula: BoundFormula, rows: Rows) -> Floats:
        """Read a year, which may be written as J2000 or B1950."""
        name = str(formula.lone_column)
        cells = self.values.catalogue.single_values(rows, name)
        if not isinstance(cells, TextCells):
            return np.ma.filled(cells.astype(np.float64), np.nan)
        numbers = TextCells(np.char.lstrip(cells.stripped, "JBjb").tolist()).numbers()[0]
        years = np.ma.filled(numbers.astype(np.float64), np.nan)
        if name.upper() != "EPOCH":  # a catalogue's EPOCH may be a label, and is then ignored
            self.values.catalogue.require(rows, name, ~np.isnan(years) | _is_empty(cells), "a year")
        return years

    def _frames(self, rows: Rows, axes: Words, texts: Mapping[str, Words]) -> dict[ImageFrame, list[int]]:
        """Return the images that are in each frame. The table's first image gives the frame of the result."""
        systems = np.where(texts["RADESYS"] == "", texts.get("RADECSYS", ""), texts["RADESYS"])
        years = {card: self._year(formula, rows) for card, formula in self._years.items()}
        equinoxes = wcs_cards.equinoxes(years, systems, self._checks(rows.places))
        alike: dict[tuple[str, str, float], list[int]] = {}
        for row, cards in enumerate(zip(axes.tolist(), systems.tolist(), equinoxes.tolist(), strict=True)):
            alike.setdefault(cards, []).append(row)
        frames: dict[ImageFrame, list[int]] = {}
        for cards, some in alike.items():
            try:
                frames.setdefault(image_frame(*cards), []).extend(some)
            except MangleError as error:
                raise self.values.error(rows)(some[0], str(error)) from None
        if self._states_frame and not self.header.frame:
            self.header = Header(frame=next(iter(frames)).name)
        return frames

    def _check_coefficients(self, code: str, cards: WcsCards, places: Ints) -> None:
        """Check that the table has the distortions that a projection names."""
        for family, pattern, is_used in (("SIP", SIP_CARD, code.endswith("SIP")), ("PV", PV_CARD, code[:3] == "TPV")):
            if is_used:
                is_empty = np.isnan([cards[name] for name in filter(pattern.fullmatch, cards)])
                if not len(is_empty):
                    cause = f"the projection is {code}, but there is no {family} column"
                    raise InputError(self.file_warnings.name, None, cause)
                has_gaps = is_empty[~is_empty.all(axis=1)].any(axis=0) & ~is_empty.all(axis=0)
                cause = f"some of this image's {family} coefficients are empty or NaN, and were taken as absent"
                self.file_warnings.add_all(places[has_gaps], cause)


def _is_empty(cells: TextCells) -> Bools:
    return np.isin(np.char.lower(cells.stripped), list(EMPTY_CELLS))


def _taken(cards: Mapping[str, Any], images: Ints) -> dict[str, Any]:
    return {name: values[images] for name, values in cards.items()}


def _astropy_words(code: str, texts: Mapping[str, Words], is_swapped: Bools) -> dict[str, Words]:
    """Return the cards of text that astropy needs. The axes are named RA and DEC, whatever their frame."""
    words = {name: np.char.lower(texts[name]) for name in ("CUNIT1", "CUNIT2")}
    if "PLTDECSN" in texts:
        words["PLTDECSN"] = texts["PLTDECSN"]
    axes = f"RA---{code}", f"DEC--{code}"
    return words | {"CTYPE1": np.where(is_swapped, *axes[::-1]), "CTYPE2": np.where(is_swapped, *axes)}


def _drawn(images: ImageSet, make_error: ImageErrorMaker) -> list[Polygons]:
    """Draw images with a few circles where those fit, and otherwise as outlines. The ids number the images."""
    parts, others = fitted_polygons(images)
    if not len(others.numbers):
        return parts
    points, counts = chord_outlines(others, make_error)
    offsets, centres = offsets_from_counts(counts), others.on_sky(others.corners.mean(axis=1, keepdims=True))[:, 0]
    if (counts < 3).any():
        raise make_error(others.numbers[(counts < 3).argmax()], "the image has no area; check its CD or CDELT")
    try:
        outlines = split_outlines(points, offsets)
    except OutlineError as error:
        raise make_error(others.numbers[error.outline], f"the image's edge is not a simple outline: {error}") from None
    if (is_empty := np.bincount(outlines.ids, areas(outlines), len(counts)) <= 0.0).any():
        raise make_error(others.numbers[is_empty.argmax()], "the image has no area; check its CD or CDELT")
    reach = np.maximum.reduceat(np.linalg.norm(points - np.repeat(centres, counts, axis=0), axis=1), offsets[:-1])
    for k in np.flatnonzero(reach > _WIDE_RAD):
        x, y, z = centres[k]
        centre = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
        parts.append(side_that_holds(outlines.take(outlines.ids == k), centre).replace(ids=others.numbers[k]))
    narrow = outlines.take(~(reach > _WIDE_RAD)[outlines.ids])
    return [*parts, narrow.replace(ids=others.numbers[narrow.ids])]
