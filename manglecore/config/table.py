"""A layer's `table` and `where`: which columns hold its shapes, and which rows count."""

from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    model_validator,
)

from manglecore.config import values
from manglecore.config.section import Section, advice_on_key, fault_at
from manglecore.config.values import Text, Texts, one_of


class Table(Section):
    shape: Annotated[str, one_of(("circle", "rectangle", "vertices"))]
    ra: Texts
    dec: Texts
    radius: Text | None = None
    weight: Text | None = None
    id: Text | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (self.radius is None) == (self.shape == "circle"):
            raise fault_at(("radius",), "a circle needs a `radius`, and other shapes take none")
        if values.is_number(self.radius):
            raise fault_at(("radius",), f"the angle `{self.radius}` has no unit; write, say, `{self.radius} arcsec`")
        count = {"circle": 1, "rectangle": 2}.get(self.shape, len(self.ra))
        if not len(self.ra) == len(self.dec) == count:
            wanted = {"circle": "one column", "rectangle": "[MIN, MAX]", "vertices": "as many columns"}[self.shape]
            raise fault_at(("ra",), f"shape `{self.shape}` takes {wanted} for each of `ra` and `dec`")
        return self

    def for_reader(self) -> dict[str, Any]:
        table = self.model_dump(exclude_none=True)
        if values.is_number(self.weight):
            table["weight"] = values.number(self.weight)
        return table | ({"ra": self.ra[0], "dec": self.dec[0]} if len(self.ra) == 1 else {})


def _condition(condition: Any) -> Any:
    if isinstance(condition, list):
        return [values.cell(value) for value in condition]
    if not isinstance(condition, dict):
        return values.cell(condition)
    for key in condition:
        if key not in ("min", "max"):
            raise fault_at((key,), f"unknown key `{key}`; {advice_on_key(key, ['min', 'max'])}")
    return {key: values.cell(value) for key, value in condition.items() if value not in (None, "")}


Where = dict[str, Annotated[Any, BeforeValidator(_condition)]]
