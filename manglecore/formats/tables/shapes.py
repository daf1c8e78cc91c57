"""Circles, rectangles and outlines from the rows of any table."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.coordinates.units import LETTERS, UNITS, parse_angle, unit_letter
from manglecore.errors import InputError, MangleError
from manglecore.formats import checked_shapes
from manglecore.formats.tables.base import Batch, Catalogue, bare_name, number
from manglecore.formats.tables.open import open_catalogue
from manglecore.formats.text.lines import NUMBER, Doubts
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions

SHAPES = ("circle", "rectangle", "vertices")
KEYS = ("shape", "ra", "dec", "radius", "weight", "id")

_UNIT_WORDS = dict(zip("rdmsh", UNITS, strict=True))
_UNIT_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_UNIT_IN_NAME = re.compile(r"[_ ](deg|arcmin|arcsec)$", re.IGNORECASE)
# Few fields are wider than this, in degrees, while a star's radius in arcseconds nearly always is.
_LARGEST_LIKELY_RADIUS = 3.0
_TRUTHS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
# Tables that only astropy reads, by how they start.
_LOADED = {
    rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|VOTABLE)": "votable",
    rb"\x89HDF": "hdf5",
    rb"(?:\\.*\n)*(?:\|.*\|\s*\n){2,4} ": "ascii.ipac",
    rb"(?!SIMPLE|PAR1|#)(?s:.*)Byte-by-byte Description": "ascii.cds",
    rb"SIMPLE  =(?!(?s:.*)XTENSION= 'BINTABLE)(?s:.*)XTENSION= 'TABLE": "fits",
    rb"(?:#.*\n)*.*\n\d*[NS](?:\t\d*[NS])+\r?\n": "ascii.rdb",
    rb"\s*<(?i:html|!doctype html|table)": "ascii.html",
    rb"\s*\\begin\{table": "ascii.latex",
}


def read_table_shapes(
    path: PathLike, head: bytes, table: Mapping[str, Any], where: Mapping[str, Any], unit: str | None
) -> Polygons:
    """Make a shape of each row that passes `where`. `unit` is for columns that do not give theirs."""
    layout = _Layout(table)
    wanted = list(dict.fromkeys([*layout.columns, *where]))
    format = next((format for start, format in _LOADED.items() if re.match(start, head)), None)
    if format:
        from manglecore.formats.tables.whole import LoadedCatalogue, read_table

        catalogue: Catalogue = LoadedCatalogue(path, read_table(path, format), wanted)
    else:
        catalogue = open_catalogue(path, wanted)
    doubts, parts, rows = Doubts(str(path)), [], 0
    layout.set_units(catalogue, unit, doubts)
    for batch in catalogue.batches():
        chosen = np.ones(len(batch.places), np.bool_)
        for name, condition in where.items():
            chosen &= _passes(catalogue, batch, name, condition, doubts)
        if chosen.any():
            parts.append(layout.polygons(catalogue, _only(batch, chosen), rows + np.flatnonzero(chosen), doubts))
        rows += len(chosen)
    if not parts:
        doubts.add(0, f"none of its {rows} rows passes where: {dict(where)}" if rows else "the table has no rows")
    doubts.warn()
    return Polygons.concatenate(parts)


class _Layout:
    """Which columns hold what. A column's name may be followed by its unit, as in "RADIUS arcsec"."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        table = {key: value for key, value in table.items() if value is not None}
        self.shape = table.get("shape")
        if set(table) - set(KEYS) or self.shape not in SHAPES or "ra" not in table or "dec" not in table:
            raise MangleError(
                f"a table needs a shape ({', '.join(SHAPES)}), ra and dec; its keys are {', '.join(KEYS)}"
            )
        self.stated_units: dict[str, str] = {}
        self.ra, self.dec = (
            [self._angle_column(name) for name in np.ravel(table[key]).tolist()] for key in ("ra", "dec")
        )
        count = {"circle": 1, "rectangle": 2}.get(self.shape, max(len(self.ra), 3))
        if not len(self.ra) == len(self.dec) == count or ("radius" in table) != (self.shape == "circle"):
            raise MangleError(
                "a circle takes ra, dec and radius; a rectangle two columns each of ra and dec; vertices three or more"
            )
        self.radius: str | float | None = None
        if "radius" in table:
            radius = str(table["radius"])
            is_quantity = re.fullmatch(rf"{NUMBER.pattern}(\s.*|\W*|deg|rad|arc\w+|mas)", radius.strip())
            self.radius = _degrees(radius) if is_quantity else self._angle_column(radius)
        self.weight, self.id = table.get("weight", 1.0), table.get("id")
        if not isinstance(self.weight, str) and not math.isfinite(self.weight):
            raise MangleError(f"the weight {self.weight} is not finite")
        self.columns = [
            name for name in (*self.ra, *self.dec, self.radius, self.weight, self.id) if isinstance(name, str)
        ]
        self.radius_scale, self.radius_lacks_unit = 1.0, False

    def _angle_column(self, text: object) -> str:
        name, _, unit = str(text).strip().rpartition(" ")
        if not name or unit not in (*UNITS, "mas", "hourangle"):
            return str(text).strip()
        self.stated_units[name.strip()] = unit
        return name.strip()

    def set_units(self, catalogue: Catalogue, default: str | None, doubts: Doubts) -> None:
        if catalogue.wanted[self.ra[0]] == catalogue.wanted[self.dec[0]]:
            raise InputError(catalogue.path, None, f"column {self.ra[0]} cannot be both coordinates")
        for name in (*self.ra, *self.dec, *([self.radius] if isinstance(self.radius, str) else [])):
            column = catalogue.names[catalogue.wanted[name]]
            marked = _UNIT_IN_BRACKETS.search(column) or _UNIT_IN_NAME.search(bare_name(column))
            unit = self.stated_units.get(name) or catalogue.units.get(column) or (marked and marked[1])
            if not unit and default:
                unit = _UNIT_WORDS[unit_letter(default)]
                if name == self.ra[0] and unit in ("arcmin", "arcsec"):
                    cause = f"`unit` puts the positions in {unit} too; for a radius alone, write `radius: NAME {unit}`"
                    doubts.add(0, cause)
            unit = unit or ""
            self.radius_lacks_unit = name == self.radius and not unit
            catalogue.units[column] = unit = unit.strip().lower()
            if name == self.radius and unit not in ("", "hms"):
                try:
                    self.radius_scale = _degrees(f"1 {unit}")
                except MangleError:
                    cause = f"the unit of column {name}, {unit!r}, is not an angle; write '{name} arcsec', say"
                    raise InputError(catalogue.path, None, cause) from None

    def polygons(self, catalogue: Catalogue, batch: Batch, rows: np.ndarray, doubts: Doubts) -> Polygons:
        lines, is_outline = batch.places, self.shape == "vertices"
        ra, dec = (
            np.column_stack(
                [catalogue.degrees(batch, name, latitude=is_dec, allow_missing=is_outline) for name in names]
            )
            for is_dec, names in ((False, self.ra), (True, self.dec))
        )
        if self.shape == "rectangle":
            polygons = checked_shapes.rectangles(np.hstack([ra, dec]), 360.0, lines, doubts)
        elif is_outline:
            is_given = ~np.isnan(ra)
            has_hole = (is_given != ~np.isnan(dec)).any(axis=1) | (is_given[:, 1:] > is_given[:, :-1]).any(axis=1)
            cause = "a vertex is empty or NaN; only whole vertices after the third, at the end of a row, may be"
            checked_shapes.refuse(doubts.name, lines, has_hole | ~is_given[:, 2], cause)
            points = directions(ra[is_given], dec[is_given], 360.0)
            polygons = checked_shapes.outlines(points, offsets_from_counts(is_given.sum(axis=1)), lines, doubts)
        else:
            radius = _values(catalogue, batch, self.radius) * self.radius_scale
            cause = "a negative radius means all the sky outside the circle; if it marks a gap, use `where`"
            doubts.add_all(lines[radius < 0.0], cause)
            if self.radius_lacks_unit:
                cause = (
                    f"column {self.radius} has no unit and is read as degrees, which makes this circle very large; "
                    f"write `{self.radius} arcsec`, `{self.radius} arcmin` or `{self.radius} deg`"
                )
                doubts.add_all(lines[radius > _LARGEST_LIKELY_RADIUS], cause)
            polygons = checked_shapes.circles(ra[:, 0], dec[:, 0], radius, 360.0, lines, doubts)
        ids = (
            catalogue.integers(batch, self.id)
            if isinstance(self.id, str)
            else rows
            if self.id is None
            else 0 * rows + self.id
        )
        shapes = polygons.ids
        return polygons.replace(
            weights=_values(catalogue, batch, self.weight)[shapes], ids=ids[shapes], lines=lines[shapes]
        )


def _degrees(angle: str) -> float:
    """Convert a quantity, with no rounding if it is in degrees already."""
    match = re.fullmatch(rf"({NUMBER.pattern})\s*(.*)", angle.strip())
    radians = parse_angle(angle)
    return number(match[1]) if match and LETTERS.get(match[2]) == "d" else math.degrees(radians)


def _values(catalogue: Catalogue, batch: Batch, source: Any) -> Floats:
    return catalogue.numbers(batch, source) if isinstance(source, str) else np.full(len(batch.places), float(source))


def _only(batch: Batch, chosen: Bools) -> Batch:
    if chosen.all():
        return batch
    rows = np.flatnonzero(chosen).tolist()
    cells = {
        name: [cells[i] for i in rows] if isinstance(cells, list) else cells[chosen]
        for name, cells in batch.cells.items()
    }
    return Batch(cells, batch.places[chosen], None)


def _passes(catalogue: Catalogue, batch: Batch, name: str, condition: Any, doubts: Doubts) -> Bools:
    """Test a column against a value, a list of values, or {min: , max: } with the limits included."""
    cells = batch.cells[name]
    if not isinstance(condition, Mapping):
        choices = condition if isinstance(condition, Sequence) and not isinstance(condition, str) else [condition]
        if not isinstance(cells, list):
            return np.isin(cells, [_like(cells, catalogue, name, choice) for choice in choices])
        words = {choice.strip() for choice in choices if isinstance(choice, str)}
        numbers = {choice for choice in choices if not isinstance(choice, str)}
        verdicts = {cell: cell.strip() in words or (bool(numbers) and _number(cell) in numbers) for cell in set(cells)}
        rough = set(map(_letters, words))
        if misses := {cell for cell, passes in verdicts.items() if not passes and _letters(cell) in rough}:
            cause = f"left out a row whose {name} differs from a wanted value only in case or punctuation"
            doubts.add_all(batch.places[[cell in misses for cell in cells]], cause)
        return np.array([verdicts[cell] for cell in cells], np.bool_)
    if set(condition) - {"min", "max"}:
        raise MangleError(f"the condition on {name} may have only min and max")
    if isinstance(cells, list) and any(isinstance(limit, str) for limit in condition.values()):
        values, is_known = (
            np.char.strip(np.array(cells, str)),
            np.array([bool(cell.strip()) for cell in cells], np.bool_),
        )
        limits = {key: str(limit) for key, limit in condition.items()}  # dates, say
    else:
        values = np.array([_number(cell) for cell in cells], float) if isinstance(cells, list) else cells
        is_known = values == values
        limits = {key: _like(values, catalogue, name, limit) for key, limit in condition.items()}
    doubts.add_all(batch.places[~is_known], f"left out a row whose {name} is empty or not a number")
    return is_known & (values >= limits.get("min", values)) & (values <= limits.get("max", values))


def _letters(cell: str) -> str:
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", cell).casefold())


def _number(cell: str) -> float:
    text = cell.strip().lower()
    try:
        return _TRUTHS[text] if text in _TRUTHS else int(text) if text.isdecimal() else number(text)
    except ValueError:
        return math.nan


def _like(values: np.ndarray, catalogue: Catalogue, name: str, value: Any) -> Any:
    """Return a value as the column would hold it, so that 0.1 equals a single-precision 0.1."""
    if isinstance(value, str) and math.isnan(value := _number(value)):
        raise InputError(catalogue.path, None, f"column {name} holds numbers, but `where` compares it with text")
    with np.errstate(over="ignore"):
        return values.dtype.type(value) if values.dtype.kind == "f" else value
