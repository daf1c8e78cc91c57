"""Evaluate a formula's tree on arrays, with the results that Python would give row by row.

Whole numbers are exact: they are int64 while they surely fit, and Python's own integers otherwise.
Where Python would raise an error, as for the root of a negative number or a remainder by 0, the result is NaN.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats
from manglecore.formulas.syntax import BIT_OPERATORS, MAX_INTEGER_BITS, ExpressionError, Node
from manglecore.formulas.text_values import LARGEST_EXACT_FLOAT, BadRow, TextCells, narrowed, shown, value_of

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "//": operator.floordiv},
    **{"%": operator.mod, "**": operator.pow, "&": operator.and_, "|": operator.or_, "^": operator.xor},
    **{"<<": operator.lshift, ">>": operator.rshift, "==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_NO_ROW = np.zeros(1, np.bool_)
_INT64_BITS = 63


class Value(NamedTuple):
    """A number for each row. Arrays of length 1 stand for every row."""

    data: NDArray[Any]  # booleans, floats, int64 or Python's integers
    blank: NDArray[np.bool_] = _NO_ROW  # NaN, in a form that serves whole numbers too
    rests_on_nan: NDArray[np.bool_] = _NO_ROW  # a truth that rests on a comparison with NaN
    is_constant: bool = False

    @property
    def is_float(self) -> bool:
        return self.data.dtype.kind == "f"

    def floats(self) -> Floats:
        values = self.data.astype(np.float64, copy=False)
        return np.where(self.blank, np.nan, values) if self.blank.any() else values

    def integers(self) -> NDArray[Any]:
        return self.data.astype(np.int64) if self.data.dtype == np.bool_ else self.data


class TextValue(NamedTuple):
    cells: TextCells
    name: str | None = None  # of its column; None for text in quotes


def of_array(column: NDArray[Any]) -> Value:
    data, blank = np.ma.getdata(column), np.ma.getmaskarray(column)
    if data.dtype.kind == "f":
        return Value(data, blank | np.isnan(data))
    return Value(data if data.dtype == np.bool_ else narrowed(data), blank)


def evaluate(node: Node, columns: Mapping[str, NDArray[Any] | TextCells]) -> Value | TextValue:
    if node.kind == "constant":
        if isinstance(node.value, str):
            return TextValue(TextCells([node.value]))
        return _constant(node.value)
    if node.kind == "column":
        column = columns[node.value]
        return TextValue(column, node.value) if isinstance(column, TextCells) else of_array(column)
    if node.kind == "compare":
        return _chain_of_comparisons(node, columns)
    operands = [evaluate(operand, columns) for operand in node.operands]
    if node.kind == "call" and node.value == "where":
        return _choice(node, operands)
    values = [as_numbers(value, operand) for value, operand in zip(operands, node.operands, strict=True)]
    if node.kind == "logic":
        for value, operand in zip(values, node.operands, strict=True):
            truth(value, operand)
        result = functools.reduce(functools.partial(_logic, node.value), values)
    elif node.kind == "binary":
        result = _binary(node, *values)
    else:
        result = _unary(node, values[0]) if node.kind == "unary" else _call(node.value, values)
    return result._replace(is_constant=all(value.is_constant for value in values))


def as_numbers(value: Value | TextValue, node: Node) -> Value:
    if isinstance(value, Value):
        return value
    numbers, words = value.cells.numbers()
    if words and value.name is None:
        raise ExpressionError(node.place, f"a number is needed here, not the text {shown(value.cells, 0)}")
    if words:
        is_ambiguous = value.cells.is_ambiguous(value.cells[words[0]])
        wanted = "written with a point, since its comma might mark thousands" if is_ambiguous else "a number"
        raise BadRow(words[0], f"{value.name} is {shown(value.cells, words[0])}, but must be {wanted}")
    return of_array(numbers)._replace(is_constant=value.name is None)


def truth(value: Value, node: Node) -> NDArray[np.bool_]:
    """Return which rows are true. The caller sees to those that are blank."""
    if node.kind == "unary" and node.value == "~" and value.data.dtype != np.bool_:
        raise ExpressionError(node.place, "~ flips the bits of a number, so that both 0 and 1 become true; write not")
    return np.asarray(value.data != 0)


def rests_on_nan(node: Node, columns: Mapping[str, NDArray[Any] | TextCells]) -> NDArray[np.bool_]:
    """Return the rows whose result was decided by a comparison with NaN, as that of `where(G < 10, 60, 5)` may be."""
    if node.kind in ("compare", "logic"):
        return as_numbers(evaluate(node, columns), node).rests_on_nan
    by_operand = [rests_on_nan(operand, columns) for operand in node.operands]
    if node.kind == "call" and node.value == "where" and any(rows.any() for rows in by_operand):
        condition = as_numbers(evaluate(node.operands[0], columns), node.operands[0])
        return by_operand[0] | np.where(condition.data != 0, by_operand[1], by_operand[2])
    return functools.reduce(operator.or_, by_operand, _NO_ROW)


def _constant(number: bool | int | float) -> Value:
    data = narrowed(np.array([number], object)) if type(number) is int else np.array([number])
    return Value(data, is_constant=True)


def _of_floats(data: Floats) -> Value:
    return Value(data, np.isnan(data))


def _bits(integers: NDArray[Any]) -> int:
    """The bits that the largest of some whole numbers needs, without its sign."""
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0))).bit_length()


def _whole(value: Value, node: Node) -> Value:
    """Accept floats where whole numbers are needed, if that is what they hold."""
    if not value.is_float:
        return value
    data = np.where(value.blank, 0.0, value.data)
    if (is_bad := ~((data % 1 == 0) & (np.abs(data) <= LARGEST_EXACT_FLOAT))).any():
        advice = "; a power is written **" if node.value == "^" else ""
        cause = f"{node.value} takes whole numbers, not {data[is_bad][0]:g}{advice}"
        raise ExpressionError(node.place, cause) if value.is_constant else BadRow(int(is_bad.argmax()), cause)
    return Value(data.astype(np.int64), value.blank)


def _binary(node: Node, left: Value, right: Value) -> Value:
    sign = node.value
    if sign in ("&", "|", "^") and left.data.dtype == right.data.dtype == np.bool_:
        if sign == "^":
            return Value(left.data ^ right.data, left.blank | right.blank, left.rests_on_nan | right.rests_on_nan)
        return _logic("and" if sign == "&" else "or", left, right)
    if sign in BIT_OPERATORS:
        left, right = _whole(left, node), _whole(right, node)
    if left.is_float or right.is_float or sign == "/" or (sign == "**" and _is_float_power(left, right)):
        result = _OPERATORS[sign](left.floats(), right.floats())
        return Value(result, np.isnan(result) | left.blank | right.blank)
    a, b, blank = left.integers(), right.integers(), left.blank | right.blank
    if sign in ("//", "%", "<<", ">>"):
        is_undefined = b == 0 if sign in ("//", "%") else b < 0
        b, blank = np.where(is_undefined, 1, b), blank | is_undefined
    if sign in ("**", "<<") and blank.any():
        b = np.where(blank, 0, b)  # whatever stands in an empty cell must not count as a large power
    bits = _bits_of_result(sign, a, b)
    if bits > MAX_INTEGER_BITS:
        raise ExpressionError(node.place, f"{sign} gives a whole number that is too large")
    if bits > _INT64_BITS:
        a, b = a.astype(object), b.astype(object)
    return Value(narrowed(_OPERATORS[sign](a, b)), blank)


def _is_float_power(base: Value, exponent: Value) -> bool:
    powers = np.where(exponent.blank, 0, exponent.integers())
    return bool((powers < 0).any()) or _bits_of_result("**", base.integers(), powers) > MAX_INTEGER_BITS


def _bits_of_result(sign: str, a: NDArray[Any], b: NDArray[Any]) -> int:
    """Bound the bits of an operation on whole numbers, and of its operands."""
    if sign == "*":
        return _bits(a) + _bits(b)
    if sign in ("**", "<<"):
        most = int(b.max(initial=1))
        return max(_bits(a), 1) * most if sign == "**" else _bits(a) + most
    return max(_bits(a), _bits(b)) + (sign in ("+", "-"))


def _unary(node: Node, value: Value) -> Value:
    if node.value == "not" or (node.value == "~" and value.data.dtype == np.bool_):
        return value._replace(data=~truth(value, node.operands[0]))
    if node.value == "~":
        return Value(~_whole(value, node).data, value.blank)
    return _signed(operator.neg if node.value == "-" else operator.pos, value)


def _signed(function: Callable[[Any], Any], value: Value) -> Value:
    if value.is_float:
        return Value(function(value.data), value.blank)
    integers = value.integers()
    return Value(
        narrowed(function(integers.astype(object) if _bits(integers) > _INT64_BITS else integers)), value.blank
    )


def _selected(takes_first: NDArray[np.bool_], first: Value, second: Value) -> Value:
    a, b = (first.floats(), second.floats()) if first.is_float or second.is_float else (first.data, second.data)
    blank, rests_on_nan = (np.where(takes_first, first[k], second[k]) for k in (1, 2))
    return Value(np.where(takes_first, a, b), blank, rests_on_nan)


def _logic(word: str, left: Value, right: Value) -> Value:
    left_decides, right_decides = ((value.data != 0) == (word == "or") for value in (left, right))
    result = _selected(left_decides | left.blank, left, right)
    is_sure = (left_decides & ~left.rests_on_nan) | (right_decides & ~right.rests_on_nan & ~right.blank)
    return result._replace(rests_on_nan=(left.rests_on_nan | right.rests_on_nan) & ~is_sure)


def _choice(node: Node, operands: list[Value | TextValue]) -> Value | TextValue:
    condition, first, second = as_numbers(operands[0], node.operands[0]), operands[1], operands[2]
    is_true = truth(condition, node.operands[0])
    if isinstance(first, TextValue) and isinstance(second, TextValue):
        texts = np.where(condition.blank, "", np.where(is_true, first.cells.stripped, second.cells.stripped))
        may_group = first.cells.commas_may_group or second.cells.commas_may_group
        return TextValue(TextCells(texts.tolist(), commas_may_group=may_group), "the result of where")
    result = _selected(is_true, as_numbers(first, node.operands[1]), as_numbers(second, node.operands[2]))
    return result._replace(blank=result.blank | condition.blank)


def _call(name: str, values: list[Value]) -> Value:
    if name == "isnan":
        return Value(np.broadcast_arrays(values[0].blank, values[0].data)[0])
    if name == "abs":
        return _signed(operator.abs, values[0])
    if name == "clip":
        return _call("min", [_call("max", values[:2]), values[2]])
    if name in ("min", "max"):
        pick = np.minimum if name == "min" else np.maximum
        has_floats = any(value.is_float for value in values)
        data = functools.reduce(pick, (value.floats() if has_floats else value.data for value in values))
        return Value(data, functools.reduce(operator.or_, (value.blank for value in values)))
    return _of_floats(getattr(np, name)(values[0].floats()))  # the parser admits only the names of FUNCTIONS


def _chain_of_comparisons(node: Node, columns: Mapping[str, NDArray[Any] | TextCells]) -> Value:
    results, left = [], evaluate(node.operands[0], columns)
    for sign, operand in zip(node.value, node.operands[1:], strict=True):
        if operand.kind == "list":
            tests = (compare("==", left, evaluate(item, columns), item) for item in operand.operands)
            result = functools.reduce(functools.partial(_logic, "or"), tests, Value(_NO_ROW))
        else:
            right = evaluate(operand, columns)
            result = _within(left, right, operand) if sign.endswith("in") else compare(sign, left, right, operand)
            left = right
        results.append(result._replace(data=~result.data) if sign == "not in" else result)
    return functools.reduce(functools.partial(_logic, "and"), results)


def _within(part: Value | TextValue, whole: Value | TextValue, node: Node) -> Value:
    if not (isinstance(part, TextValue) and isinstance(whole, TextValue)):
        raise ExpressionError(node.place, "in needs a list, as in (1, 2), or text on both of its sides")
    return Value((np.char.find(whole.cells.stripped, part.cells.stripped) >= 0) & (part.cells.stripped != ""))


def compare(sign: str, left: Value | TextValue, right: Value | TextValue, node: Node) -> Value:
    """Compare numbers exactly. A comparison with NaN is false, but for `!=`, and is marked as resting on it."""
    if isinstance(left, TextValue) and isinstance(right, TextValue):
        return _compare_texts(sign, left, right, node)
    left, right = as_numbers(left, node), as_numbers(right, node)
    a, b = _comparable(left, right), _comparable(right, left)
    blank = left.blank | right.blank
    return Value(np.where(blank, sign == "!=", _OPERATORS[sign](a, b)), rests_on_nan=blank)


def _comparable(value: Value, other: Value) -> NDArray[Any]:
    if value.is_float and value.is_constant and other.is_float:
        return value.data.astype(other.data.dtype)  # so that 0.1 equals a single-precision 0.1
    if not value.is_float and other.is_float and 2 ** _bits(value.integers()) > LARGEST_EXACT_FLOAT:
        return value.data.astype(object)  # numpy would round it to a float; Python does not
    return value.data


def _compare_texts(sign: str, left: TextValue, right: TextValue, node: Node) -> Value:
    """Compare as numbers the cells that hold numbers, so that 9 is less than 12. Others, such as dates, are text."""
    quoted = [side.cells[0] for side in (left, right) if side.name is None]
    is_order = sign not in ("==", "!=")
    if quoted and is_order and all(type(value_of(text)) in (int, float) and text.strip() for text in quoted):
        return compare(sign, as_numbers(left, node), as_numbers(right, node), node)
    if quoted and not is_order:
        return Value(_OPERATORS[sign](left.cells.stripped, right.cells.stripped))
    (left_numbers, left_words), (right_numbers, right_words) = left.cells.numbers(), right.cells.numbers()
    by_number = compare(sign, of_array(left_numbers), of_array(right_numbers), node)
    if not (left_words or right_words):
        return by_number
    a, b = left.cells.stripped, right.cells.stripped
    has_word = np.isin(np.arange(len(a)), left_words) | np.isin(np.arange(len(b)), right_words)
    is_text = has_word & (a != "") & (b != "")
    return _selected(is_text, Value(_OPERATORS[sign](a, b)), by_number)
