"""The section `correlation`."""

import math
from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Angle, Integer, Number, Text, one_of
from manglecore.measure.correlation.tolerance import DEFAULT_RTOL, MAX_REGIONS, RTOL_RANGE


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
            raise error_at(("min",), "log spacing cannot start at 0; raise `min`, or set `spacing: linear`")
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
    rtol: Annotated[Number, Field(ge=RTOL_RANGE[0], le=RTOL_RANGE[1])] | None = None  # without it, DR is exact
    data: DataCatalogue | None = None
    jackknife: Annotated[Integer, Field(ge=2, le=MAX_REGIONS)] | None = None

    @property
    def rr_rtol(self) -> float:
        return DEFAULT_RTOL if self.rtol is None else self.rtol
