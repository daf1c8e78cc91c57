"""The section `maps`: HEALPix maps of the properties of one layer's shapes. docs/maps.md has the definitions."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from manglecore.config.section import Section, error_at
from manglecore.config.values import Flag, Nside, Text, advice
from manglecore.formulas.syntax import checked, names_in, parse

KINDS = ("sum", "mean", "min", "max", "formula")
_OWN_COLUMNS = ("PIXEL", "FRACTION")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")  # fit for a FITS column, a file's name and a formula
_OverColumns = Annotated[Text, AfterValidator(checked)]


class MapValue(Section):
    """One column of the maps. `formula` is over the values above it; the others are over the layer's columns."""

    sum: _OverColumns | None = None
    mean: _OverColumns | None = None
    min: _OverColumns | None = None
    max: _OverColumns | None = None
    formula: Annotated[Text, AfterValidator(lambda text: checked(text, may_be_column=False))] | None = None
    weight: _OverColumns | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise ValueError(f"a value takes exactly one of {', '.join(f'`{kind}`' for kind in KINDS)}")
        if self.weight is not None and self.mean is None:
            raise error_at(("weight",), "only a `mean` takes a `weight`; in a `sum`, multiply by it")
        return self

    @property
    def kind(self) -> str:
        """Which of `KINDS` this is."""
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def text(self) -> str:
        """The formula that follows the kind."""
        return getattr(self, self.kind)


class Maps(Section):
    layer: Text
    nside: Nside
    healsparse: Flag = False
    values: Annotated[dict[str, MapValue], Field(min_length=1)]

    @field_validator("values")
    @classmethod
    def _check_names(cls, values: dict[str, MapValue]) -> dict[str, MapValue]:
        taken = list(_OWN_COLUMNS)
        for name, value in values.items():
            if not _NAME.fullmatch(name):
                cause = f"`{name}` names a column and a file: use a letter, then up to 63 letters, digits and `_`"
                raise error_at((name,), cause)
            if name.upper() in taken:
                raise error_at((name,), f"maps.fits has a column `{name}` already, as FITS takes no notice of case")
            if value.formula:
                _check_formula(name, value.formula, ["FRACTION", *list(values)[: list(values).index(name)]])
            taken.append(name.upper())
        if all(value.formula for value in values.values()):
            raise ValueError("at least one value must be a `sum`, `mean`, `min` or `max`")
        return values

    @property
    def shape_formulas(self) -> tuple[str, ...]:
        """The formulas to evaluate for each of the layer's shapes, each once."""
        values = [value for value in self.values.values() if value.formula is None]
        return tuple(dict.fromkeys(text for value in values for text in (value.text, value.weight) if text))

    def for_parts(self) -> "Maps":
        """Return only what the shards' sums depend on, so that they need no making again for a new name or formula."""
        values = [value for value in self.values.values() if value.formula is None]
        numbered = {f"value{k}": value for k, value in enumerate(values)}
        return self.model_copy(update={"layer": "layer", "healsparse": False, "values": numbered})


def _check_formula(name: str, formula: str, above: list[str]) -> None:
    if unit := parse(formula)[1]:
        raise error_at((name, "formula"), f"a map's value is a plain number, and cannot end in {unit}")
    for used in names_in(formula):
        if used.upper() not in map(str.upper, above):
            raise error_at((name, "formula"), f"`{used}` is not a value above this one; {advice(used, above)}")
