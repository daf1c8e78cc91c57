"""The section `maps`: HEALPix maps of the properties of one layer's shapes. docs/maps.md has the definitions."""

from typing import Annotated

from pydantic import Field, field_validator

from manglecore.config.columns import ValueOverShapes, check_value_names
from manglecore.config.section import Section
from manglecore.config.values import Flag, Nside, Text


class Maps(Section):
    layer: Text
    nside: Nside
    healsparse: Flag = False
    values: Annotated[dict[str, ValueOverShapes], Field(min_length=1)]

    @field_validator("values")
    @classmethod
    def _check_names(cls, values: dict[str, ValueOverShapes]) -> dict[str, ValueOverShapes]:
        check_value_names(values, reserved=("PIXEL", "FRACTION"), given=("FRACTION",))
        if all(value.formula for value in values.values()):
            raise ValueError("at least one value must be a `sum`, `mean`, `min` or `max`")
        return values

    @property
    def shape_formulas(self) -> tuple[str, ...]:
        """The formulas to evaluate for each of the layer's shapes, each once."""
        return tuple(dict.fromkeys(text for value in self.values.values() for text in value.shape_formulas.values()))

    def for_parts(self) -> "Maps":
        """Return only what the shards' sums depend on, so that they need no making again for a new name or formula."""
        values = [value for value in self.values.values() if value.formula is None]
        numbered = {f"value{k}": value for k, value in enumerate(values)}
        return self.model_copy(update={"layer": "layer", "healsparse": False, "values": numbered})
