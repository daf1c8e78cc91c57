"""A survey's polygons once they are read: what `ingest` hands to every later stage. This loads no reader."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from manglecore.resolve.buckets import ROW_BITS, Buckets, Placed, Run
from manglecore.resolve.layers import COMBINE_MODES, NO_THRESHOLD
from manglecore.resolve.options import LayerStack
from manglecore.stages.counts import Counts


class SourceSummary(TypedDict):
    """What reading one source showed."""

    is_whole: bool  # it says that it is snapped or balkanized, so its polygons fit together already
    counts: Counts


class Ingested(NamedTuple):
    """A survey's polygons, and the name of each source that they came from."""

    buckets: Buckets
    names: Sequence[str]

    @classmethod
    def of(cls, runs: Sequence[Run], stack: LayerStack) -> "Ingested":
        """Arrange runs of polygons as the layers of a survey."""
        buckets = Buckets(
            runs,
            np.searchsorted(np.array(stack.source_layers, np.int64), np.arange(len(stack.combine) + 1)),
            np.array([COMBINE_MODES.index(mode) for mode in stack.combine], np.int64),
            np.array([NO_THRESHOLD if least is None else least for least in stack.at_least], np.float64),
        )
        return cls(buckets, stack.source_names)

    def with_snapped(self, moved: Run) -> "Ingested":
        """Let the polygons that snapping has moved stand in for their originals."""
        return self._replace(buckets=self.buckets._replace(snapped=moved))

    def describe(self, placed: Placed, row: int) -> str:
        """Return where one of some selected polygons was read from, such as "stars.txt:12"."""
        name, line = self.names[placed.places[row] >> ROW_BITS], placed.polygons.lines[row]
        return f"{name}:{line}" if line else name
