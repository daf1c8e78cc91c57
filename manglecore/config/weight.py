"""The section `weight`."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from manglecore.config.function import split_function
from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Number, Text, Texts, one_of

_WEIGHT_SOURCES = ("function", "table", "healpix", "sectors")


class WeightTable(Section):
    file: Text
    layer: Text
    id: Text = "ID"
    weight: Text = "WEIGHT"
    missing: Number | None = None


class WeightMap(Section):
    shorthand = "file"
    file: Text
    column: Text | None = None
    frame: Frame | None = None
    missing: Number | None = None


class SectorWeights(Section):
    file: Text
    layer: Text
    observed: Text = "OBSERVED"
    ra: Text = "RA"
    dec: Text = "DEC"
    frame: Frame | None = None
    empty: Number | None = None  # if it is left out, it is 0, and the sky that this removes draws a warning


class Weight(Section):
    shorthand = "function"
    function: Annotated[Text, AfterValidator(lambda spec: ":".join(split_function(spec)))] | None = None
    data: Texts = Field(default_factory=list)
    table: WeightTable | None = None
    healpix: WeightMap | None = None
    sectors: SectorWeights | None = None
    mode: Annotated[str, one_of(("multiply", "replace"))] = "multiply"

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _WEIGHT_SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_WEIGHT_SOURCES)}")
        if self.data and not self.function:
            raise error_at(("data",), "`data` lists the files that a `function` reads, and there is no function")
        return self

    @property
    def kind(self) -> str:
        """The key that says where the weights come from."""
        return next(kind for kind in _WEIGHT_SOURCES if getattr(self, kind) is not None)

    @property
    def file(self) -> str:
        """The file that holds the function, the table, the map or the catalogue."""
        section = self.table or self.healpix or self.sectors
        return section.file if section else split_function(str(self.function))[0]
