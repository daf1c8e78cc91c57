"""The section `columns`, and the grammar of values that it shares with `maps`. docs/columns.md has the definitions."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, model_validator

from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Text, Texts, advice
from manglecore.formulas.syntax import checked, names_in, parse

RESERVED_COLUMNS = ("RA", "DEC", "POLYGON_ID", "MASK_WEIGHT", "REGION")  # of randoms.fits, and of `apply`

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")  # fit for a FITS column, a file's name and a formula
_MOST_BITS = 63  # so that the number is never negative
_OverColumns = Annotated[Text, AfterValidator(checked)]


class ValueOverShapes(Section):
    """A value of `maps`, or a column. `formula` is over the values above it; the others are over a layer's columns."""

    kinds: ClassVar[tuple[str, ...]] = ("sum", "mean", "min", "max", "formula")

    sum: _OverColumns | None = None
    mean: _OverColumns | None = None
    min: _OverColumns | None = None
    max: _OverColumns | None = None
    formula: Annotated[Text, AfterValidator(lambda text: checked(text, may_be_column=False))] | None = None
    weight: _OverColumns | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in self.kinds) != 1:
            raise ValueError(f"a value takes exactly one of {', '.join(f'`{kind}`' for kind in self.kinds)}")
        if self.weight is not None and self.mean is None:
            raise error_at(("weight",), "only a `mean` takes a `weight`; in a `sum`, multiply by it")
        return self

    @property
    def kind(self) -> str:
        """Which of `kinds` this is."""
        return next(kind for kind in self.kinds if getattr(self, kind) is not None)

    @property
    def text(self) -> str:
        """What follows the kind."""
        return getattr(self, self.kind)

    @property
    def shape_formulas(self) -> dict[str, str]:
        """The formulas to evaluate for each of the layer's shapes, by their keys."""
        if self.kind in ("formula", "bits", "map"):
            return {}
        return {self.kind: self.text} | ({"weight": self.weight} if self.weight else {})


class ShapeTerm(NamedTuple):
    """A number that each of a layer's shapes carries for the columns."""

    text: str  # a formula over the shape's row
    is_hashed: bool = False  # for a `set`


class Column(ValueOverShapes):
    kinds = ("sum", "mean", "min", "max", "last", "set", "bits", "map", "formula")

    layer: Text | None = None
    last: _OverColumns | None = None
    set: _OverColumns | None = None
    bits: Texts | None = None
    map: Text | None = None
    column: Text | None = None
    frame: Frame | None = None

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        if self.shape_formulas and self.layer is None:
            raise ValueError(f"`{self.kind}` is taken over the shapes of a layer; name it with `layer`")
        if self.layer is not None and not self.shape_formulas:
            raise error_at(("layer",), f"`{self.kind}` takes no `layer`")
        for key in ("column", "frame"):
            if getattr(self, key) is not None and self.map is None:
                raise error_at((key,), f"only a `map` takes a `{key}`")
        if self.bits is not None and not 1 <= len(self.bits) <= _MOST_BITS:
            raise error_at(("bits",), f"list from 1 to {_MOST_BITS} layers")
        return self

    @property
    def layers(self) -> list[str]:
        """The names of the layers that it reads."""
        return [self.layer] if self.layer is not None else self.bits or []

    @property
    def terms(self) -> dict[str, ShapeTerm]:
        """What it needs of each shape, by the keys that ask."""
        return {key: ShapeTerm(text, key == "set") for key, text in self.shape_formulas.items()}


def check_value_names(
    values: Mapping[str, ValueOverShapes], reserved: Sequence[str], given: Sequence[str] = ()
) -> None:
    """Check the values' names, and that each `formula` uses only the values above it, or those that are `given`."""
    taken, above = list(reserved), list(given)
    for name, value in values.items():
        if not _NAME.fullmatch(name):
            cause = f"`{name}` names a column and a file: use a letter, then up to 63 letters, digits and `_`"
            raise error_at((name,), cause)
        if name.upper() in taken:
            raise error_at((name,), f"the table has a column `{name}` already, as FITS takes no notice of case")
        if value.formula:
            _check_formula(name, value.formula, above)
        taken.append(name.upper())
        above.append(name)


def _check_formula(name: str, formula: str, above: list[str]) -> None:
    if unit := parse(formula)[1]:
        raise error_at((name, "formula"), f"a value is a plain number, and cannot end in {unit}")
    for used in names_in(formula):
        if used.upper() not in map(str.upper, above):
            raise error_at((name, "formula"), f"`{used}` is not a value above this one; {advice(used, above)}")
