"""A layer's `table` and `where`: which columns hold its shapes, and which rows count."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from manglecore.config import values
from manglecore.config.section import Section, advice_on_key, fault_at
from manglecore.config.values import Integer, Text, Texts, one_of
from manglecore.formats.tables.shapes.keys import SHAPES, KeyFault, checked_table
from manglecore.formulas.syntax import checked


class Table(Section):
    """Each key but `shape`, `projection` and `nside` is a column or a formula. docs/tables.md has their meanings."""

    shape: Annotated[str, one_of(tuple(SHAPES))]
    ra: Texts | None = None
    dec: Texts | None = None
    radius: Text | None = None
    a: Text | None = None
    b: Text | None = None
    width: Text | None = None
    height: Text | None = None
    pa: Text | None = None
    column: Text | None = None
    projection: Text | None = None
    border: Text | None = None
    nside: Integer | None = None
    weight: Text | None = None
    id: Text | None = None

    @model_validator(mode="after")
    def _check_keys_of_shape(self) -> Self:
        try:
            checked_table(self.for_reader())
        except KeyFault as fault:
            raise fault_at((fault.key,), fault.cause) from None
        return self

    def for_reader(self) -> dict[str, Any]:
        table = self.model_dump(exclude_none=True)
        if values.is_number(self.weight):
            table["weight"] = values.number(self.weight)
        return table | {key: table[key][0] for key in ("ra", "dec") if len(table.get(key, ())) == 1}

    @property
    def joins_rows(self) -> bool:
        """Whether one shape may come from many rows, so that the files of a folder must be read together."""
        return self.shape == "pixels" or (self.shape == "vertices" and len(self.ra or ()) == 1)


def _where(where: Any) -> Any:
    if isinstance(where, str):
        return checked(values.text(where))
    if not isinstance(where, dict):
        raise ValueError('expected a formula, such as "G < 16", or a section, such as {G: {max: 16}}')
    conditions = {}
    for name, condition in where.items():
        for key in condition if isinstance(condition, dict) else ():
            if key not in ("min", "max"):
                raise fault_at((name, key), f"unknown key `{key}`; {advice_on_key(key, ['min', 'max'])}")
        try:
            conditions[str(name)] = _condition(condition)
        except ValueError as error:
            raise fault_at((name,), str(error)) from None
    return conditions


def _condition(condition: Any) -> Any:
    if isinstance(condition, list):
        return [values.cell(value) for value in condition]
    if isinstance(condition, dict):
        return {key: values.cell(value) for key, value in condition.items() if value not in (None, "")}
    return values.cell(condition)


Where = Annotated[str | dict[str, Any], BeforeValidator(_where)]
