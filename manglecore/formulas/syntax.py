"""Parse a formula into a tree. The grammar and the order of the operators are Python's."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from manglecore.coordinates.units import ANGLE_WORDS
from manglecore.spelling import nearest

MAX_FORMULA_LENGTH = 10_000  # characters: room for a list of some hundreds of ids
MAX_DEPTH = 100  # of brackets, and of operations on the results of others; well within Python's stack
MAX_INTEGER_BITS = 1000  # any whole number that is allowed can also be held as a float

# The least and the most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("abs", "isnan", "sqrt", "exp", "log", "log10", "sin", "cos", "radians"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, MAX_FORMULA_LENGTH)),
    **dict.fromkeys(("clip", "where"), (3, 3)),
}
CONSTANTS = {"True": True, "true": True, "False": False, "false": False, "pi": math.pi}  # unless a column is so named
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=", "in", "not in")
BIT_OPERATORS = ("|", "^", "&", "<<", ">>")

# From the loosest to the tightest.
_LEVELS = (("or",), ("and",), ("not",), COMPARISONS, ("|",), ("^",), ("&",), ("<<", ">>"), ("+", "-"))
_STRENGTH = {sign: k for k, signs in enumerate((*_LEVELS, ("*", "/", "//", "%"), ("sign",), ("**",))) for sign in signs}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""(?P<number>0[xX][0-9a-fA-F_]+|0[bB][01_]+|0[oO][0-7_]+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?)
    |(?P<sign>(?:and|or|not\s+in|not|in)\b|\*\*|//|<<|>>|[<>=!]=|&&|\|\||[-+*/%&|^~<>()\[\]{},])
    |(?P<name>[^\W\d]\w*|°)|(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')|(?P<stray>\S)""",
    re.VERBOSE,
)
_NOT_IN_NAMES = re.compile(rf"\*\*|[<>=!]=|`| [*<>&] |\b(?:{'|'.join(FUNCTIONS)})\([^)]*$")
_SHOWN_AROUND = 40  # characters of a long formula, on each side of an error
_ADVICE = {
    "=": "write == to compare",
    "&&": "write and",
    "||": "write or",
    "!": "write not",
    "if": "write where(condition, a, b)",
    "is": "write == or isnan(x)",
    ",": "write decimals with a point",
    ".": "put a column's name in backticks if it has a point",
    **dict.fromkeys("`'\"", "the quote is not closed"),
    **{word.upper(): f"write {word}" for word in ("and", "or", "not", "in")},
}


class ExpressionError(Exception):
    """What is wrong, and at which character of the formula, counted from 0."""

    def __init__(self, place: int, cause: str) -> None:
        super().__init__(place, cause)
        self.place, self.cause = place, cause

    def shown_in(self, text: str) -> str:
        """Return the cause, and below it the formula with a mark under the place."""
        if re.fullmatch(r"\w*", text):
            return self.cause
        start = max(self.place - _SHOWN_AROUND, 0)
        excerpt = re.sub(r"\s", " ", text[start : self.place + _SHOWN_AROUND])
        return f"{self.cause}\n    {excerpt}\n    {' ' * (self.place - start)}^ character {self.place + 1}"


class Node(NamedTuple):
    """`kind` is constant, column, list, call, unary, binary, logic or compare.

    `value` is the constant, the column's or function's name, the operator, or a comparison's tuple of operators.
    """

    kind: str
    value: Any
    place: int
    operands: tuple["Node", ...] = ()
    depth: int = 1
    is_bracketed: bool = False

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def parse(text: str) -> tuple[Node, str | None]:
    """Return a formula's tree, and the unit that it ends in, if any.

    >>> tree, unit = parse("2 * R arcsec")
    >>> tree.value, [operand.value for operand in tree.operands], unit
    ('*', [2, 'R'], 'arcsec')
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise ExpressionError(MAX_FORMULA_LENGTH, f"a formula may have at most {MAX_FORMULA_LENGTH:,} characters")
    parser = _Parser(text)
    tree = parser.expression(0)
    unit = parser.take().text.lower() if parser.is_at_final_unit() else None
    parser.expect("")
    return tree, unit


def is_surely_formula(text: str) -> bool:
    """Say whether a text can hardly be the name of a column, as "R (arcmin)" or "2MASS radius" can."""
    return len(text) > MAX_FORMULA_LENGTH or bool(_NOT_IN_NAMES.search(text))


def checked(text: str, *, may_be_column: bool = True) -> str:
    """Return a formula unchanged, or raise a ValueError for an error that shows without the table."""
    try:
        if not may_be_column or is_surely_formula(text):
            parse(text)
    except ExpressionError as error:
        raise ValueError(error.shown_in(text)) from None
    return text


def names_in(text: str) -> list[str]:
    """Return the names that a sound formula uses, but for those of constants."""
    names = (node.value for node in parse(text)[0].walk() if node.kind == "column")
    return [name for name in dict.fromkeys(names) if name not in CONSTANTS]


class _Parser:
    """Precedence climbing: `expression` reads operators for as long as they bind at least as tightly as it is told."""

    def __init__(self, text: str) -> None:
        found = _TOKEN.finditer(text.replace("\N{MINUS SIGN}", "-"))
        tokens = [_Token(str(match.lastgroup), match[0], match.start()) for match in found]
        tokens = [
            token._replace(text=" ".join(token.text.split())) if token.kind == "sign" else token for token in tokens
        ]
        self.remaining = [_Token("end", "", len(text)), *reversed(tokens)]
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.remaining[-1]

    def take(self) -> _Token:
        return self.remaining.pop()

    def is_at_final_unit(self) -> bool:
        return len(self.remaining) == 2 and self.next.text.lower() in ANGLE_WORDS

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(f"an operator or {text}" if text else "an operator")
        self.take()

    def unexpected(self, wanted: str) -> ExpressionError:
        kind, text, place = self.next
        if kind == "end":
            return ExpressionError(place, f"the formula ends where {wanted} should come")
        advice = _ADVICE.get(text)
        if text.lower() in ANGLE_WORDS:
            advice = "a unit goes once, at the very end"
        elif kind == "name" and not advice and len(self.remaining) == 2:
            unit = nearest(text, ANGLE_WORDS)
            advice = f"did you mean the unit {unit}?" if unit else None
        return ExpressionError(place, f"expected {wanted}, not {text[:40]}" + (f"; {advice}" if advice else ""))

    def expression(self, least_strength: int) -> Node:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise _too_deep(self.next.place)
        left = self.operand(least_strength)
        while (
            self.next.kind == "sign" and self.next.text != "not" and _STRENGTH.get(self.next.text, -1) >= least_strength
        ):
            _, sign, place = self.next
            if sign in COMPARISONS:
                left = self.comparison(left)
            elif sign in ("and", "or"):
                operands = [left]
                while self.next.text == sign:
                    self.take()
                    operands.append(self.expression(_STRENGTH[sign] + 1))
                left = _joined("logic", sign, place, *operands)
            else:
                self.take()
                right = self.expression(_STRENGTH["sign"] if sign == "**" else _STRENGTH[sign] + 1)
                left = _joined("binary", sign, place, left, right)
        self.nesting -= 1
        return left

    def comparison(self, first: Node) -> Node:
        place, signs, operands = self.next.place, [], [first]
        while self.next.kind == "sign" and self.next.text in COMPARISONS:
            signs.append(self.take().text)
            is_list = signs[-1].endswith("in") and self.next.text in _CLOSING
            if is_list:
                opening = self.take()
                operands.append(_joined("list", None, opening.place, *self.items(_CLOSING[opening.text])))
                break
            operands.append(self.expression(_STRENGTH["<"] + 1))
        for middle in operands[1:-1]:
            # Python reads `a < 16 & b == 0` as `a < (16 & b) == 0`, which nobody means.
            if middle.kind == "binary" and middle.value in ("&", "|") and not middle.is_bracketed:
                word = "and" if middle.value == "&" else "or"
                raise ExpressionError(
                    middle.place, f"{middle.value} is done before the comparisons beside it; write {word}"
                )
        return _joined("compare", tuple(signs), place, *operands)

    def operand(self, least_strength: int) -> Node:
        kind, text, place = self.next
        if kind == "sign" and (text in ("+", "-", "~") or (text == "not" and least_strength <= _STRENGTH["not"])):
            self.take()
            return _joined("unary", text, place, self.expression(_STRENGTH["not" if text == "not" else "sign"]))
        if text == "(":
            self.take()
            inner = self.expression(0)
            self.expect(")")
            return inner._replace(is_bracketed=True)
        if kind not in ("number", "text", "quoted", "name"):
            raise self.unexpected("a number, a column or (")
        self.take()
        if kind == "name" and self.next.text == "(":
            return self.call(text, place)
        if kind in ("number", "text"):
            return Node("constant", _number(text, place) if kind == "number" else text[1:-1], place)
        return Node("column", text.strip("`"), place)

    def call(self, name: str, place: int) -> Node:
        if name not in FUNCTIONS:
            guess = nearest(name, FUNCTIONS)
            advice = f"did you mean {guess}? " if guess else ""
            raise ExpressionError(
                place, f"there is no function {name}; {advice}the functions are: {', '.join(FUNCTIONS)}"
            )
        self.take()
        arguments, (least, most) = self.items(")"), FUNCTIONS[name]
        if not least <= len(arguments) <= most:
            wanted = f"{least} argument{'s' * (least > 1)}{' or more' * (most > least)}"
            raise ExpressionError(place, f"{name} takes {wanted}, not {len(arguments)}")
        return _joined("call", name, place, *arguments)

    def items(self, closing: str) -> list[Node]:
        items = []
        while self.next.text != closing:
            items.append(self.expression(0))
            if self.next.text != ",":
                break
            self.take()
        self.expect(closing)
        return items


def _joined(kind: str, value: Any, place: int, *operands: Node) -> Node:
    depth = 1 + max((operand.depth for operand in operands), default=0)
    if depth > MAX_DEPTH:
        raise _too_deep(place)
    return Node(kind, value, place, operands, depth)


def _too_deep(place: int) -> ExpressionError:
    return ExpressionError(place, f"a formula may be at most {MAX_DEPTH} operations deep")


def _number(text: str, place: int) -> int | float:
    has_base = text[1:2].lower() in ("x", "b", "o")
    try:
        value = int(text, 0) if has_base else float(text) if re.search("[.eE]", text) else int(text)
    except ValueError:
        raise ExpressionError(place, f"{text[:40]} is not a number") from None
    if abs(value) >= (2**MAX_INTEGER_BITS if isinstance(value, int) else float("inf")):
        raise ExpressionError(place, f"{text[:40]} is too large")
    return value
