"""Choose rows by a `where`: a formula, or a mapping from columns to the values or the range that they must have."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools
from manglecore._runtime.files import PathLike
from manglecore.errors import MangleError, MangleWarning
from manglecore.formulas import arithmetic
from manglecore.formulas.arithmetic import TextValue, Value
from manglecore.formulas.formula import Formula, FormulaError, RowErrorMaker, find_column
from manglecore.formulas.syntax import Node
from manglecore.formulas.text_values import BadRow, TextCells, as_cells, value_of

Where = str | Mapping[str, Any]
RowWarner = Callable[[Bools, str], None]  # is told which rows a warning is about, and the warning

_KEY = ("where",)
_NOWHERE = Node("constant", None, 0)


def passing(where: Where, columns: Mapping[str, Any], path: PathLike = "") -> Bools:
    """Return which rows of some named arrays pass. `path` is for messages.

    >>> passing("EBV < 0.15", {"ebv": np.array([0.1, 0.2])}).tolist()
    [True, False]
    """

    def warn(rows: Bools, cause: str) -> None:
        if rows.any():
            others = f" (and {rows.sum() - 1} more like it)" if rows.sum() > 1 else ""
            warnings.warn(f"{path}{': ' * bool(path)}{cause}{others}", MangleWarning, stacklevel=2)

    count = len(next(iter(columns.values())))
    return RowFilter(where, list(columns), path).passes(columns, count, warn)


class RowFilter:
    """A `where` as it applies to one table. `columns` are those that it reads."""

    def __init__(self, where: Where, names: Sequence[str], path: PathLike = "", *, numbered: bool = False) -> None:
        self._path, self._formula = path, None
        self._conditions: list[tuple[str, Any]] = []
        if isinstance(where, str):
            self._formula = Formula(where, _KEY).bind(names, path, numbered=numbered).without_unit()
            self.columns = self._formula.columns
            return
        if not isinstance(where, Mapping):
            raise MangleError(f"`where` is a formula, or a mapping from columns to values, not {where!r}")
        for name, condition in where.items():
            if isinstance(condition, Mapping) and set(condition) - {"min", "max"}:
                raise MangleError(f"the condition on {name} may have only min and max")
            with Formula("", (*_KEY, name)).located(path):
                self._conditions.append((find_column(str(name), names, numbered=numbered), condition))
        self.columns = tuple(dict.fromkeys(name for name, _ in self._conditions))

    def passes(
        self, columns: Mapping[str, Any], count: int, warn: RowWarner, make_error: RowErrorMaker | None = None
    ) -> Bools:
        cells = {name: as_cells(columns[name]) for name in self.columns}
        if self._formula:
            with self._formula.evaluating(make_error):
                return self._passes_formula(cells, count, warn)
        chosen = np.ones(count, np.bool_)
        with np.errstate(all="ignore"):
            for name, condition in self._conditions:
                test = self._is_in_range if isinstance(condition, Mapping) else self._is_among
                chosen &= test(name, cells[name], condition, warn)
        return chosen

    def _passes_formula(self, cells: Mapping[str, NDArray[Any] | TextCells], count: int, warn: RowWarner) -> Bools:
        assert self._formula
        tree = self._formula.tree
        value = arithmetic.as_numbers(arithmetic.evaluate(tree, cells), tree)
        if count and value.blank.any():
            row = int(value.blank.argmax())
            raise BadRow(row, self._formula.bad_result(cells, row, "NaN", "true or false"))
        chosen = np.broadcast_to(arithmetic.truth(value, tree), count).copy()
        cause = "left out a row for which `where` compares an empty cell or NaN; isnan() can choose such rows"
        warn(value.rests_on_nan & ~chosen, cause)
        for name, words in _words_tested(tree).items():
            if isinstance(column := cells[name], TextCells):
                cause = (
                    f"a row's {name} differs from a value in `where` only in case or punctuation, and does not match"
                )
                warn(_nearly_among(column, words), cause)
        return chosen

    def _is_among(self, name: str, cells: NDArray[Any] | TextCells, condition: Any, warn: RowWarner) -> Bools:
        choices = list(condition) if isinstance(condition, list | tuple | set | range | np.ndarray) else [condition]
        chosen, words = np.zeros(len(cells), np.bool_), set()
        if isinstance(cells, TextCells):
            words = {choice.strip() for choice in choices if isinstance(choice, str)}
            choices = [choice for choice in choices if not isinstance(choice, str)]
        if choices:
            numbers = _numbers(cells)
            for choice in choices:
                chosen |= arithmetic.compare("==", numbers, self._number(name, choice), _NOWHERE).data
        if words and isinstance(cells, TextCells):
            chosen |= np.isin(cells.stripped, list(words))
            cause = f"left out a row whose {name} differs from a wanted value only in case or punctuation"
            warn(_nearly_among(cells, words) & ~chosen, cause)
        return chosen

    def _is_in_range(
        self, name: str, cells: NDArray[Any] | TextCells, limits: Mapping[str, Any], warn: RowWarner
    ) -> Bools:
        """Test a column against `min` and `max`, which are included. Limits that are not numbers may be dates."""
        if isinstance(cells, TextCells) and any(value_of(str(limit)) is None for limit in limits.values()):
            is_known = cells.stripped != ""
            chosen = is_known.copy()
            for key, limit in limits.items():
                chosen &= cells.stripped >= str(limit) if key == "min" else cells.stripped <= str(limit)
        else:
            column = _numbers(cells)
            is_known = ~column.blank
            chosen = is_known.copy()
            for key, limit in limits.items():
                sign = ">=" if key == "min" else "<="
                chosen &= arithmetic.compare(sign, column, self._number(name, limit), _NOWHERE).data
        warn(~is_known, f"left out a row whose {name} is empty or not a number")
        return chosen

    def _number(self, name: str, value: Any) -> Value | TextValue:
        number = value.item() if isinstance(value, np.generic) else value
        if not isinstance(number, int | float):
            number = value_of(str(value))
            if number is None or number != number:
                cause = f"column {name} holds numbers, but `where` compares it with text"
                raise FormulaError(self._path, _KEY, cause)
        return arithmetic.evaluate(Node("constant", number, 0), {})


def _numbers(cells: NDArray[Any] | TextCells) -> Value:
    return arithmetic.of_array(cells.numbers()[0] if isinstance(cells, TextCells) else cells)


def _words_tested(tree: Node) -> dict[str, set[str]]:
    """Return, for each column, the texts that a formula tests it for with ==, != or a list."""
    found: dict[str, set[str]] = {}
    for node in tree.walk():
        if node.kind == "compare" and (node.value in (("==",), ("!=",)) or node.operands[-1].kind == "list"):
            items = [item for side in node.operands for item in (side.operands if side.kind == "list" else [side])]
            words = {item.value.strip() for item in items if item.kind == "constant" and isinstance(item.value, str)}
            for item in items:
                if item.kind == "column" and words:
                    found.setdefault(item.value, set()).update(words)
    return found


def _nearly_among(cells: TextCells, words: set[str]) -> Bools:
    """Flag the cells that are none of some words, but differ from one only in case or punctuation."""
    distinct, places = np.unique(cells.stripped, return_inverse=True)
    wanted = set(map(_letters, words)) - {""}
    return np.array([cell not in words and _letters(cell) in wanted for cell in distinct.tolist()], np.bool_)[places]


def _letters(cell: str) -> str:
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", cell).casefold())
