"""The sections that say how the layers are resolved: `snap`, `balkanize` and `shards`."""

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from manglecore.config.section import Section
from manglecore.config.values import Angle, Integer, Number
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.resolve.options import ResolveOptions, Tolerances

if TYPE_CHECKING:
    from manglecore.config.survey import Survey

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


def tolerances_of(survey: "Survey") -> Tolerances | None:
    return Tolerances(**survey.snap.model_dump()) if survey.snap else None


def resolve_options(survey: "Survey") -> ResolveOptions:
    """Return how a survey's shards are resolved."""
    return ResolveOptions(
        # The order of cuts follows the last bits of the circles, and with it the points at which weights are taken.
        # So before a weight stage, welding is done for all shards at once, and does not depend on their size.
        weld=survey.snap is None and survey.weight is None,
        every_overlap=survey.weight is not None,
        keep_zero=survey.weight is not None and survey.weight.mode == "replace",
        coincidence=survey.balkanize.coincidence,
        unify=survey.unify,
    )
