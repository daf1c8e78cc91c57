"""The sections that say how the layers are resolved: `snap`, `balkanize` and `shards`."""

import math
from typing import Annotated

from pydantic import (
    Field,
)

from manglecore.config.section import Section
from manglecore.config.values import Angle, Integer, Number

_ARCSEC = math.radians(1 / 3600)


Tolerance = Annotated[Angle, Field(ge=0)]


class Snap(Section):
    axis: Tolerance = 2 * _ARCSEC
    latitude: Tolerance = 2 * _ARCSEC
    edge: Tolerance = 2 * _ARCSEC
    edge_to_length: Annotated[Number, Field(ge=0)] = 0.01


class Balkanize(Section):
    coincidence: Tolerance = 1e-5 * _ARCSEC


class Shards(Section):
    max_polygons: Annotated[Integer, Field(ge=1)] = 50_000
