"""The values that the keys of `table` take in some rows: positions, sizes, weights and ids, each in its unit."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.coordinates.units import ANGLE_WORDS, UNITS, parse_angle, unit_letter
from manglecore.errors import InputError
from manglecore.formats.shapes.keys import SIZE_KEYS, is_number, is_quantity
from manglecore.formats.tables.base import Catalogue, Rows, is_int64, positions_in_range
from manglecore.formats.tables.choice import NeededColumns
from manglecore.formats.tables.column_units import degrees_per
from manglecore.formats.text.lines import FileWarnings
from manglecore.formats.text.unit_words import LARGEST_LIKELY_SIZE
from manglecore.formulas.arithmetic import rests_on_nan
from manglecore.formulas.formula import BoundFormula, Formula, FormulaError, Key, RowErrorMaker, bare_name
from manglecore.formulas.syntax import ExpressionError, Node, names_in

_UNIT_OF_LETTER = dict(zip("rdmsh", UNITS, strict=True))
# The ratios among hours, degrees, arcminutes, arcseconds, milliarcseconds and radians, and their usual factors.
_CONVERSIONS = np.array([15, 60, 3600, 1000, 3.6e6, 180, math.pi, *(math.degrees(60.0**k) for k in range(3))])
_COLUMN_NUMBER = re.compile(r"([1-9]\d{0,3})( \w+)?")  # with any unit
_MAY_BE_COLUMN_NUMBER = ("ra", "dec", "weight", "id", "column", "pixel")


def needs_of(texts: Iterable[str]) -> NeededColumns:
    """Return the columns that would serve each formula, by which a text table's line of names is recognised."""
    needs = []
    for text in texts:
        stem, _, last_word = text.rpartition(" ")
        choices = [[text], [stem]] if stem and last_word.lower() in ANGLE_WORDS else [[text]]
        try:
            choices.append([] if is_quantity(text) else names_in(text))
        except ExpressionError:
            pass
        needs.append([frozenset(bare_name(name) for name in names if not name.isdecimal()) for names in choices])
    return needs


class RowValues:
    """Evaluates formulas on a catalogue's rows. `default_unit` is the layer's, for angles that state none."""

    def __init__(self, catalogue: Catalogue, default_unit: str | None, file_warnings: FileWarnings) -> None:
        self.catalogue, self.file_warnings = catalogue, file_warnings
        self.columns: list[str] = []  # all that the formulas use
        self._default_unit = _UNIT_OF_LETTER[unit_letter(default_unit)] if default_unit else ""
        self._has_radians = False  # whether the positions are in them

    def bind(self, value: Any, key: Key) -> BoundFormula:
        catalogue, formula = self.catalogue, Formula(str(value), key)
        name = key[1] if key[0] == "table" else None
        if not isinstance(value, str):
            constant = value.item() if isinstance(value, np.generic) else value
            return BoundFormula(formula, catalogue.path, Node("constant", constant, 0), None)
        if name in (*SIZE_KEYS, "pa") and is_quantity(value) and not is_number(value) and value not in catalogue.names:
            return BoundFormula(formula, catalogue.path, Node("constant", _degrees(value), 0), "deg")
        numbered = _COLUMN_NUMBER.fullmatch(value)
        if catalogue.is_numbered and numbered and name in _MAY_BE_COLUMN_NUMBER:
            formula = Formula(f"`{numbered[1]}`{numbered[2] or ''}", key)
        bound = formula.bind(catalogue.names, catalogue.path, numbered=catalogue.is_numbered)
        self.columns += bound.columns
        return bound

    @contextmanager
    def noting_bare_numbers(self, table: Mapping[str, Any]) -> Iterator[None]:
        """Warn if `weight: 4` stands beside positions such as `ra: 2`, or add that to an error that it may cause."""
        numbered = (_COLUMN_NUMBER.fullmatch(text) for text in (*table.get("ra", ()), *table.get("dec", ())))
        taken = {int(found[1]) for found in numbered if found and self.catalogue.is_numbered}
        causes = [
            f'{key}: {n} is a constant, and not column {n}; write "`{n}`" for that column, or {n}.0 for the constant'
            for key in ("weight", "id")
            if taken and isinstance(n := table.get(key), int | np.integer)
            if n not in taken and 0 < n <= len(self.catalogue.names)
        ]
        for cause in causes:
            self.file_warnings.add(0, cause)
        try:
            yield
        except InputError as error:
            if not causes or isinstance(error, FormulaError):
                raise
            raise InputError(error.path, error.line, "\n".join([error.cause, *causes])) from None

    def evaluate(self, formula: BoundFormula, rows: Rows, *, may_be_text: bool = False) -> NDArray[Any]:
        cells = self.cells(formula.columns, rows)
        values = formula.evaluate(cells, len(rows.places), self.error(rows), may_be_text=may_be_text)
        with formula.evaluating(self.error(rows)):
            is_undecided = np.broadcast_to(rests_on_nan(formula.tree, cells), len(values))
        cause = f"`{formula.formula.text}` compares an empty cell or NaN; say what such a row should get with isnan()"
        self.file_warnings.add_all(rows.places[is_undecided], cause)
        return values

    def cells(self, columns: Iterable[str], rows: Rows) -> Mapping[str, Any]:
        return {name: self.catalogue.single_values(rows, name) for name in columns}

    def error(self, rows: Rows) -> RowErrorMaker:
        return lambda row, cause: self.catalogue.error(int(rows.places[row]), cause)

    def require(self, formula: BoundFormula, rows: Rows, values: NDArray[Any], good: Bools, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            raise self.error(rows)(
                row, formula.bad_result(self.cells(formula.columns, rows), row, f"{values[row]:g}", what)
            )

    def numbers(self, formula: BoundFormula, rows: Rows) -> Floats:
        if formula.lone_column:
            return self.catalogue.numbers(rows, formula.lone_column)
        return self.evaluate(formula, rows).astype(np.float64)

    def integers(self, formula: BoundFormula, rows: Rows) -> Ints:
        if formula.lone_column:
            return self.catalogue.integers(rows, formula.lone_column)
        values = self.evaluate(formula, rows)
        self.require(formula, rows, values, is_int64(values), "a whole number of at most 64 bits, with its sign")
        return values.astype(np.int64)

    def positions(self, formula: BoundFormula, rows: Rows, *, latitude: bool, allow_missing: bool = False) -> Floats:
        """Return longitudes or latitudes in degrees."""
        unit = self._own_unit(formula, is_size=False)
        if not unit and self._default_unit in ("arcmin", "arcsec") and not latitude:
            cause = f"for a radius alone, write `radius: NAME {self._default_unit}`"
            self._warn_once(0, f"`unit` puts the positions in {self._default_unit} too; {cause}")
        unit = unit or self._default_unit
        self._has_radians |= bool(unit) and degrees_per(unit) == math.degrees(1.0)
        if formula.lone_column:
            return self.catalogue.degrees(
                rows, formula.lone_column, latitude=latitude, allow_missing=allow_missing, unit=unit
            )
        scale = self.catalogue.scale_of(formula.formula.text, unit)
        cells, count = self.cells(formula.columns, rows), len(rows.places)
        values = formula.floats(cells, count, self.error(rows)) if allow_missing else self.numbers(formula, rows)
        with np.errstate(over="ignore"):
            degrees, good, what = positions_in_range(scale * values, scale, latitude=latitude)
        self.require(formula, rows, values, good | np.isnan(values), what)
        return degrees

    def sizes(self, formula: BoundFormula, rows: Rows) -> Floats:
        """Return radii, axes or sides in degrees."""
        text, unit = formula.formula.text, self._own_unit(formula, is_size=True) or self._default_unit
        with np.errstate(over="ignore"):
            sizes = self.catalogue.scale_of(formula.lone_column or text, unit, is_size=True) * self.numbers(
                formula, rows
            )
        if not unit:
            start = f"column {text}" if formula.lone_column else f"`{text}`"
            advice = f"write `{text} arcsec`, `{text} arcmin` or `{text} deg`"
            cause = f"{start} has no unit and is read as degrees"
            large = rows.places[sizes > LARGEST_LIKELY_SIZE]
            self.file_warnings.add_all(large, f"{cause}, which makes this shape very large; {advice}")
            if stray := self.catalogue.stray_unit:
                self._warn_once(stray[0], f"a comment speaks of {stray[1]}, but {cause}; {advice}")
            elif self._has_radians:
                self._warn_once(0, f"the positions are in radians, but {cause}; write `{text} rad` or `{text} deg`")
            elif found := [name for name in self.catalogue.names if _is_column_of_units(name, formula.columns)]:
                self._warn_once(0, f"the units in column {found[0]} are not read, so {cause}; {advice}")
        return sizes

    def position_angles(self, formula: BoundFormula, rows: Rows) -> Floats:
        """Return angles in degrees, whatever the layer's `unit`."""
        unit = self._own_unit(formula, is_size=False)
        with np.errstate(over="ignore"):
            angles = self.catalogue.scale_of(formula.formula.text, unit) * self.numbers(formula, rows)
        # Far beyond a turn, they are placeholders such as -999.
        self.require(formula, rows, angles, np.abs(angles) <= 720.0, "an angle from -720 to 720 degrees")
        return angles

    def _warn_once(self, line: int, cause: str) -> None:
        if cause not in self.file_warnings.found:
            self.file_warnings.add(line, cause)

    def _own_unit(self, formula: BoundFormula, *, is_size: bool) -> str:
        """Return the unit after a formula, or else that of its columns, if the result is in proportion to them."""
        if formula.unit:
            return formula.unit
        units = {name: self.catalogue.unit_of(name, is_size=is_size) for name in formula.columns}
        if formula.lone_column:
            return units[formula.lone_column]
        scales = {name: scale for name, unit in units.items() if unit and (scale := degrees_per(unit, is_size=is_size))}
        for name, scale in scales.items():
            others = {other for other in scales if scales[other] != scale}
            is_in_proportion = _power(formula.tree, set(scales) - others) == 1 and not _power(formula.tree, others)
            if is_in_proportion and not _may_convert(formula.tree, set(scales)):
                return units[name]
        if scaled := [name for name, scale in scales.items() if scale != 1.0]:
            cause = f"column {scaled[0]} is in {units[scaled[0]]}, and the unit of the result is not clear"
            raise formula.error(f"{cause}; end `{formula.formula.text}` with its unit, such as deg or arcsec")
        return ""


def _is_column_of_units(name: str, columns: Iterable[str]) -> bool:
    return any(re.fullmatch(rf"(?:{re.escape(bare_name(column))}_?)?units?", bare_name(name)) for column in columns)


def _power(node: Node, columns: set[str]) -> float:
    """Return the power of some columns' unit in a result. A bare number that is added to an angle takes its unit."""
    powers = [_power(operand, columns) for operand in node.operands]
    if node.kind in ("column", "constant"):
        return float(node.kind == "column" and node.value in columns)
    if node.value in ("*", "/", "//"):
        return powers[0] + powers[1] if node.value == "*" else powers[0] - powers[1]
    if node.value == "**":
        exponent = node.operands[1].value
        return powers[0] * exponent if isinstance(exponent, int | float) else math.nan if powers[0] else 0.0
    if node.value == "sqrt":
        return powers[0] / 2
    if node.value == "radians":
        return math.nan
    if node.value in ("+", "-", "%", "abs", "min", "max", "clip", "where"):
        distinct = set(powers[node.value == "where" :]) - {0.0}
        return math.nan if len(distinct) > 1 else max(distinct, default=0.0)
    return 0.0


def _may_convert(tree: Node, columns: set[str]) -> bool:
    """Say whether a formula scales some columns by a number that would change their unit, as `R / 3600` does."""

    def factors(node: Node) -> list[Node]:
        is_product = node.kind == "binary" and node.value in ("*", "/", "//")
        return [factor for operand in node.operands for factor in factors(operand)] if is_product else [node]

    for product in tree.walk():
        if any(node.kind == "column" and node.value in columns for node in product.walk()):
            for node in factors(product):
                if node.kind == "constant" and isinstance(node.value, int | float):
                    ratios = abs(float(node.value)) * np.append(_CONVERSIONS, 1 / _CONVERSIONS)
                    if (np.abs(ratios - 1.0) < 0.005).any():
                        return True
    return False


def _degrees(quantity: str) -> float:
    """Convert a number with a unit, with no rounding if it is in degrees already."""
    in_degrees = re.fullmatch(r"(.*?)\s*(?:d|deg|degrees?|°)", quantity.lower())
    return float(in_degrees[1].replace("d", "e")) if in_degrees else math.degrees(parse_angle(quantity))
