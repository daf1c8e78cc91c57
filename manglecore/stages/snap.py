"""The stage `snap`: make nearly equal circles identical, across the whole survey."""

from collections.abc import Sequence

from manglecore.resolve.options import Tolerances
from manglecore.resolve.snapping.tiled import Moved, snap_buckets
from manglecore.stages.ingested import Ingested, SourceSummary


def snap_sources(ingested: Ingested, summaries: Sequence[SourceSummary], tolerances: Tolerances | None) -> Moved:
    """Return the polygons that snapping moves. Without tolerances, only circles that differ by rounding move."""
    whole_sources = [number for number, summary in enumerate(summaries) if summary["is_whole"]]
    return snap_buckets(ingested.buckets, tolerances, whole_sources, ingested.describe)
