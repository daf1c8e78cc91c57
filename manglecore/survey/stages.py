"""What a build does with a survey's config and sources, around the chain of `resolve.shard`.

`mc.build` calls these functions with arrays in memory, and the workflow's scripts with arrays from files. Each imports
its own kernels, as a job would otherwise pay for loading those of the other stages.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.buckets import ROW_BITS, Buckets, Placed, Run, work_of
from manglecore.resolve.layers import COMBINE_MODES, NO_THRESHOLD
from manglecore.resolve.options import ResolveOptions, Tolerances
from manglecore.survey.tallies import Tally, summed

if TYPE_CHECKING:
    from manglecore.config.load import Config
    from manglecore.config.sources import Source
    from manglecore.verify.check import Verification


class SourceFacts(TypedDict):
    """What reading one source showed."""

    is_whole: bool  # it says that it is snapped or balkanized, so its polygons fit together already
    evidence: Tally


class Ingested(NamedTuple):
    """A survey's polygons, and the name of each source that they came from."""

    buckets: Buckets
    names: Sequence[str]

    def describe(self, placed: Placed, row: int) -> str:
        """Return where one of some selected polygons was read from, such as "stars.txt:12"."""
        name, line = self.names[placed.places[row] >> ROW_BITS], placed.polygons.lines[row]
        return f"{name}:{line}" if line else name


def placed_batches(
    config: "Config", source: "Source", number: int, facts: SourceFacts, verify: bool | None = None
) -> Iterator[tuple[Placed, NDArray[np.int8]]]:
    """Read a source, giving it a number. Yield its polygons with the work of each, and note in `facts` what is seen."""
    from manglecore.geometry.caps import canonical_caps
    from manglecore.survey.ingest import read_source
    from manglecore.survey.slips import batch_evidence

    layer, first_row = config.layers[source.layer], 0
    formulas = config.maps.shape_formulas if config.maps and config.maps.layer == layer.name else ()
    for batch in read_source(config, source, verify=verify):
        facts["is_whole"] = batch.header.snapped or batch.header.balkanized
        facts["evidence"] = summed([facts["evidence"], batch_evidence(batch)])
        polygons = batch.polygons.replace(caps=canonical_caps(batch.polygons.caps))
        values = np.column_stack([batch.columns[text] for text in formulas]).astype(np.float64) if formulas else None
        yield Placed.of(polygons, number, first_row, values), work_of(polygons, layer.combine == "veto")
        first_row += len(polygons)


def no_facts() -> SourceFacts:
    return {"is_whole": False, "evidence": {}}


def stacked(runs: Sequence[Run], layers_of_sources: Sequence[int], rule: Sequence[tuple[str, float | None]]) -> Buckets:
    """Make runs into layers, given the layer of each source, and each layer's `combine` and `at_least`."""
    return Buckets(
        runs,
        np.searchsorted(np.array(layers_of_sources, np.int64), np.arange(len(rule) + 1)),
        np.array([COMBINE_MODES.index(combine) for combine, _ in rule], np.int64),
        np.array([NO_THRESHOLD if least is None else least for _, least in rule], np.float64),
    )


def snap_sources(
    ingested: Ingested, facts: Sequence[SourceFacts], tolerances: Tolerances | None
) -> tuple[Run, dict[str, Any] | None]:
    """Return the polygons that snapping moves, or without tolerances welding, and what to say of that in a summary."""
    from manglecore.resolve.snapping.tiled import snap_buckets

    whole_sources = [number for number, source in enumerate(facts) if source["is_whole"]]
    return snap_buckets(ingested.buckets, tolerances, whole_sources, ingested.describe)


def verify_cell(
    ingested: Ingested,
    cell: int,
    finished: tuple[Polygons, Floats],
    weighed: tuple[Polygons, Floats] | None,
    options: ResolveOptions,
    threads: int = 1,
) -> "Verification":
    """Check a shard's finished pieces and their areas. `weighed` has the pieces given to its weight stage, if any,
    and their new weights.

    Each polygon that is filed under the cell's ancestors, and that the build passed over, is clipped to the cell, so
    the check does not rest on the build's choice. One that leaves nothing takes no further part: the shard's name does
    not depend on it, and so the count of probes must not.
    """
    from manglecore.resolve.cutting.descent import Shard
    from manglecore.verify.check import Weighed, reach_cell, verify_shard

    layers, placed = ingested.buckets.select(cell, second_opinion=lambda polygons: reach_cell(polygons, cell))
    return verify_shard(
        Shard(cell, layers),
        finished[0],
        areas=total_areas(*finished),
        weighed=weighed and Weighed(*weighed, options.keep_zero),
        describe=lambda row: ingested.describe(placed, row),
        threads=threads,
    )


def total_areas(polygons: Polygons, areas: Floats) -> tuple[float, float]:
    """Return the area of the polygons of non-zero weight, and their weighted area."""
    return float(areas[polygons.weights != 0].sum()), float((areas * polygons.weights).sum())


def summed_areas(pairs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Add up the shards' areas and weighted areas."""
    return math.fsum(pair[0] for pair in pairs), math.fsum(pair[1] for pair in pairs)


def warn_of_doubts(
    config: "Config",
    sources: Sequence[tuple[int, SourceFacts]],
    shard_evidence: Sequence[Sequence[Tally]],
    weight_tallies: Sequence[Tally],
    area: float,
) -> None:
    """Warn of what only the whole build can show. Each source comes with its layer, and `area` is the mask's."""
    from manglecore.survey.slips import warn_of_slips

    by_layer = [[shard[k] for shard in shard_evidence] for k in range(len(config.layers))]
    for layer, facts in sources:
        by_layer[layer].append(facts["evidence"])
    warn_of_slips(config, [summed(tallies) for tallies in by_layer], area)
    if config.weight:
        from manglecore.survey.weighing import warn_of_weights

        warn_of_weights(config, summed(weight_tallies))
    if not area:
        cause = "the mask is empty: check that a layer adds to it, and that the later ones and the weights leave some"
        warnings.warn(cause, MangleWarning, stacklevel=3)
