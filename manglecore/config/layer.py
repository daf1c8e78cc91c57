"""One item of `layers`."""

from typing import Annotated

from pydantic import (
    AfterValidator,
    Field,
)

from manglecore.config.section import Frame, Section
from manglecore.config.table import Table, Where
from manglecore.config.values import Angle, Number, Text, Texts, one_of
from manglecore.coordinates.units import unit_letter
from manglecore.formats.reader import FORMATS
from manglecore.resolve.layers import COMBINE_MODES


def _checked_unit(unit: str) -> str:
    unit_letter(unit)
    return unit


class Layer(Section):
    name: Text
    files: Annotated[Texts, Field(min_length=1)]
    combine: Annotated[str, one_of(COMBINE_MODES)] = "override"
    weight: Number | None = None
    format: Annotated[str, one_of(tuple(FORMATS))] | None = None
    unit: Annotated[Text, AfterValidator(_checked_unit)] | None = None
    frame: Frame | None = None
    grow: Angle | None = None
    table: Table | None = None
    where: Where | None = None

    @property
    def zeros_matter(self) -> bool:
        """Whether a map's pixels of value 0 act on the mask, rather than lie outside the layer."""
        return self.combine in ("multiply", "min") and self.weight is None
