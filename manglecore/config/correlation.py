"""The section `correlation`."""

import math
from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from manglecore.config.section import Frame, Section, fault_at
from manglecore.config.values import Angle, Integer, Number, Text, one_of


class Theta(Section):
    min: Angle
    max: Angle
    count: Annotated[Integer, Field(ge=1, le=10_000)]
    spacing: Annotated[str, one_of(("log", "linear"))] = "log"

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if not 0 <= self.min < self.max <= math.pi:
            raise ValueError("the angles must satisfy 0 <= min < max <= 180 deg")
        if self.min == 0 and self.spacing == "log":
            raise fault_at(("min",), "log spacing cannot start at 0; raise `min`, or set `spacing: linear`")
        return self


class DataCatalogue(Section):
    shorthand = "file"
    file: Text
    ra: Text = "RA"
    dec: Text = "DEC"
    weight: Text | None = None
    frame: Frame | None = None


class Correlation(Section):
    theta: Theta
    rtol: Annotated[Number, Field(ge=1e-10, le=0.1)] = 1e-6
    data: DataCatalogue | None = None
