"""The sections that ask for harmonics, randoms, a HEALPix map, and DR and RR."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Angle, Flag, Integer, Nside, Number, Text, Texts, one_of
from manglecore.formats.limits import MAX_LMAX
from manglecore.measure.correlation.tolerance import DEFAULT_RTOL, MAX_REGIONS, RTOL_RANGE

MAX_RANDOMS = 10**10  # these fill 240 GB, and are drawn by a thousand jobs


class Harmonics(Section):
    lmax: Annotated[Integer, Field(ge=0, le=MAX_LMAX)]
    wlm: Flag = False


class Draw(Section):
    """Columns that each random point copies from a random row of a catalogue."""

    file: Text
    columns: Annotated[Texts, Field(min_length=1)]


class Randoms(Section):
    count: Annotated[Integer, Field(ge=1, le=MAX_RANDOMS)] | None = None
    density: Number | None = None  # for each square degree
    seed: Annotated[Integer, Field(ge=0)] = 1
    uniform: Flag = False
    draw: Draw | None = None

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.count is None and self.density is None:
            raise error_at(("count",), "this key is required, or else `density`")
        if self.count is not None and self.density is not None:
            raise error_at(("density",), "`density` stands in place of `count`; keep one")
        if self.density is not None and self.density <= 0:
            raise error_at(("density",), f"`{self.density:g}` is too small; it must be above 0")
        return self

    def count_in(self, area: float) -> int:
        """Return the number of points in a mask of so many steradians."""
        if self.density is None:
            assert self.count is not None
            return self.count
        return max(round(min(self.density * area * math.degrees(1.0) ** 2, 1e300)), 1)


class Healpix(Section):
    nside: Nside
    nest: Flag = False
    partial: Flag | None = None
    healsparse: Flag = False
    moc: Flag = False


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
