"""The sections that say how the layers are resolved: `snap`, `balkanize` and `shards`."""

from typing import Annotated

from pydantic import Field

from manglecore.config.section import Section
from manglecore.config.values import Angle, Integer, Number
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.resolve.options import Tolerances

Tolerance = Annotated[Angle, Field(ge=0)]
_USUAL = Tolerances()


class Snap(Section):
    axis: Tolerance = _USUAL.axis
    latitude: Tolerance = _USUAL.latitude
    edge: Tolerance = _USUAL.edge
    edge_to_length: Annotated[Number, Field(ge=0)] = _USUAL.edge_to_length


class Balkanize(Section):
    coincidence: Tolerance = DEFAULT_COINCIDENCE


class Shards(Section):
    max_polygons: Annotated[Integer, Field(ge=1)] | None = None  # by default, `resolve.plan` judges by the work
