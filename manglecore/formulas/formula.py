"""A formula as it is written, and as it applies to the columns of one table.

>>> formula = Formula("2 ** -g arcsec", ("table", "radius")).bind(["RA", "G"])
>>> formula.columns, formula.unit
(('G',), 'arcsec')
>>> formula.evaluate({"G": np.array([1, 2])}, 2).tolist()
[0.5, 0.25]
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.coordinates.units import ANGLE_WORDS
from manglecore.errors import InputError
from manglecore.formulas import arithmetic
from manglecore.formulas.syntax import CONSTANTS, ExpressionError, Node, is_surely_formula, parse
from manglecore.formulas.text_values import BadRow, TextCells, as_cells, shown
from manglecore.spelling import NUMBER_PATTERN, nearest

Key = tuple[str | int, ...]
RowErrorMaker = Callable[[int, str], Exception]  # makes the error for a row, counted from 0 among those given

_NAME_AND_UNIT = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_LISTED_COLUMNS = 30


class FormulaError(InputError):
    """An error in a formula. `key` is its place within a layer, such as ("table", "radius")."""

    def __init__(self, path: PathLike, key: Key, cause: str, formula: str = "") -> None:
        super().__init__(path, None, cause)
        self.key, self.formula, self.args = key, formula, (path, key, cause, formula)

    def __str__(self) -> str:
        place = ": ".join(part for part in (str(self.path), ".".join(map(str, self.key))) if part)
        return str(InputError(place, None, self.cause)) if place else self.cause


class Formula(NamedTuple):
    """What a user wrote in the place of a column. Its meaning waits for the table, which may have a column so named."""

    text: str
    key: Key = ()

    def bind(self, names: Sequence[str], path: PathLike = "", *, numbered: bool = False) -> "BoundFormula":
        """Find the formula's columns among `names`. If they are `numbered`, `3` in backticks is the third."""
        with self.located(path):
            tree, unit = self._whole_column(names) or self._parsed(names)
            return BoundFormula(self, path, _with_columns(tree, names, numbered), unit)

    def _whole_column(self, names: Sequence[str]) -> tuple[Node, str | None] | None:
        stem, _, last_word = self.text.strip().rpartition(" ")
        if _matches(self.text.strip(), names):
            return Node("column", self.text.strip(), 0), None
        if (
            last_word.lower() in ANGLE_WORDS
            and not NUMBER_PATTERN.fullmatch(stem.strip())
            and _matches(stem.strip(), names)
        ):
            return Node("column", stem.strip(), 0), last_word.lower()
        return None

    def _parsed(self, names: Sequence[str]) -> tuple[Node, str | None]:
        try:
            return parse(self.text)
        except ExpressionError as error:
            if is_surely_formula(self.text):
                raise
            name, unit = split_unit(self.text)
            if unit and _matches(name, names):  # "R [arcmin]", where the file says only "R"
                return Node("column", name, 0), unit.lower() if unit.lower() in ANGLE_WORDS else None
            cause = f"{error.cause}. Taken as a name, {no_such_column(self.text, names)}"
            raise ExpressionError(error.place, cause) from None

    @contextmanager
    def located(self, path: PathLike) -> Iterator[None]:
        """Report an error with the formula's key, and a mark under its place."""
        try:
            yield
        except ExpressionError as error:
            raise FormulaError(path, self.key, error.shown_in(self.text), self.text) from None


class BoundFormula(NamedTuple):
    """A formula whose columns are spelled as its table spells them."""

    formula: Formula
    path: PathLike
    tree: Node
    unit: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.tree.walk() if node.kind == "column"))

    @property
    def lone_column(self) -> str | None:
        """The column's name, if the formula is no more than that."""
        return self.tree.value if self.tree.kind == "column" else None

    def without_unit(self) -> "BoundFormula":
        if self.unit:
            raise self.error(f"this is not an angle, and cannot end in {self.unit}")
        return self

    def error(self, cause: str) -> FormulaError:
        return FormulaError(self.path, self.formula.key, cause, self.formula.text)

    def floats(self, columns: Mapping[str, Any], count: int, make_error: RowErrorMaker | None = None) -> Floats:
        """Return a float for each of `count` rows, which may be NaN or infinite."""
        with self.evaluating(make_error):
            value = arithmetic.evaluate(self.tree, {name: as_cells(columns[name]) for name in self.columns})
            return np.broadcast_to(arithmetic.as_numbers(value, self.tree).floats(), count).copy()

    def evaluate(
        self,
        columns: Mapping[str, Any],
        count: int,
        make_error: RowErrorMaker | None = None,
        *,
        may_be_text: bool = False,
    ) -> NDArray[Any]:
        """Return booleans, int64, uint64 or float64 for `count` rows. A result that is not finite is an error.

        If the result `may_be_text`, a column of text that is not all numbers is returned as it is.
        """
        cells = {name: as_cells(columns[name]) for name in self.columns}
        with self.evaluating(make_error):
            value = arithmetic.evaluate(self.tree, cells)
            if may_be_text and isinstance(value, arithmetic.TextValue) and not _is_all_numbers(value.cells):
                return np.broadcast_to(value.cells.stripped, count).copy()
            value = arithmetic.as_numbers(value, self.tree)
            data = _widest(value.data)
            is_bad = np.broadcast_to(value.blank | ~np.isfinite(data), count)
            if is_bad.any():
                row = int(is_bad.argmax())
                result = "NaN" if np.broadcast_to(value.blank, count)[row] else "infinity"
                raise BadRow(row, self.bad_result(cells, row, result, "a finite number"))
            return np.broadcast_to(data, count).copy()

    @contextmanager
    def evaluating(self, make_error: RowErrorMaker | None) -> Iterator[None]:
        try:
            with self.formula.located(self.path), np.errstate(all="ignore"):
                yield
        except BadRow as bad:
            if make_error:
                raise make_error(bad.row, bad.cause) from None
            raise self.error(f"row {bad.row + 1}: {bad.cause}") from None

    def bad_result(self, cells: Mapping[str, NDArray[Any] | TextCells], row: int, result: str, wanted: str) -> str:
        """Say what the formula gives for a row, and from what."""
        inputs = " and ".join(f"{name} is {shown(cells[name], row)}" for name in self.columns)
        if self.lone_column:
            return f"{inputs}, but must be {wanted}"
        return f"`{self.formula.text}` gives {result}{', where ' * bool(inputs)}{inputs}, but must give {wanted}"


def split_unit(column: str) -> tuple[str, str]:
    """Part a name such as "R [arcmin]" from what it has in brackets."""
    parts = _NAME_AND_UNIT.fullmatch(column.strip()) if column.rstrip().endswith((")", "]")) else None
    return (parts[1].rstrip(), parts[2].strip()) if parts else (column.strip(), "")


def bare_name(column: str) -> str:
    return split_unit(column)[0].casefold()


def find_column(name: str, names: Sequence[str], *, numbered: bool = False) -> str:
    """Return a column by its exact name, or else in any case and without a unit in brackets."""
    if numbered and name.isdecimal() and len(name) < 9 and 0 < int(name) <= len(names):
        return names[int(name) - 1]
    matches = _matches(name, names) or [other for other in names if bare_name(other) == bare_name(name)]
    if len(matches) != 1:
        raise ExpressionError(0, f"{len(matches)} columns are named {name}" if matches else no_such_column(name, names))
    return matches[0]


def no_such_column(name: str, names: Sequence[str]) -> str:
    guess = nearest(name, names, 0.3)
    advice = f"did you mean {guess}? " if guess else ""
    listing = ", ".join(other[:40] for other in names[:_LISTED_COLUMNS]) + ", ..." * (len(names) > _LISTED_COLUMNS)
    return f"there is no column {name[:100]}; {advice}the columns are: {listing}"


def _matches(name: str, names: Sequence[str]) -> list[str]:
    exact = [other for other in names if other == name]
    return exact or [other for other in names if name.casefold() in (other.strip().casefold(), bare_name(other))]


def _with_columns(node: Node, names: Sequence[str], numbered: bool) -> Node:
    if node.kind != "column":
        return node._replace(operands=tuple(_with_columns(operand, names, numbered) for operand in node.operands))
    if node.value in CONSTANTS and not _matches(node.value, names):
        return Node("constant", CONSTANTS[node.value], node.place)
    try:
        return node._replace(value=find_column(node.value, names, numbered=numbered))
    except ExpressionError as error:
        raise ExpressionError(node.place, error.cause) from None


def _is_all_numbers(cells: TextCells) -> bool:
    """Say whether a column holds numbers. Letters such as T and F, which might be truths or names, stay text."""
    numbers, words = cells.numbers()
    return not words and numbers.dtype != np.bool_


def _widest(data: NDArray[Any]) -> NDArray[Any]:
    if data.dtype == object:
        is_unsigned = data.min(initial=0) >= 0 and data.max(initial=0) < 2**64
        return data.astype(
            np.int64 if np.abs(data).max(initial=0) < 2**63 else np.uint64 if is_unsigned else np.float64
        )
    return data.astype(np.float64) if data.dtype.kind == "f" else data
