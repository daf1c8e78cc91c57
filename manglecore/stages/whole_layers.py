"""Hold some of a survey's layers in memory, as the build has them: for weights by id or sector, and for `apply`."""

import warnings
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore.config.load import Config
from manglecore.config.sources import sources_of
from manglecore.config.survey import tolerances_of
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.options import Tolerances
from manglecore.stages.ingest import read_source
from manglecore.stages.reading.shapes import joined


def layer_polygons(config: Config, wanted: Collection[int]) -> list[Polygons]:
    """Return the polygons of the layers at some places. Snapping needs the layers before them too."""
    needed = range(max(wanted) + 1) if config.snap else wanted
    sources = [source for source in sources_of(config) if source.layer in needed]
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # the build reads these too, and warns
        batches = [joined(list(read_source(config, source, verify=False))) for source in sources]
    parts = _snapped(batches, tolerances) if (tolerances := tolerances_of(config)) else [b.polygons for b in batches]
    return [
        Polygons.concatenate([part for source, part in zip(sources, parts, strict=True) if source.layer == layer])
        for layer in wanted
    ]


def _snapped(files: list[Batch], tolerances: Tolerances) -> list[Polygons]:
    """Snap the polygons of some files. Those of a file that says that they fit together count as one shape."""
    from manglecore.resolve.snapping.snap import snap

    given = Polygons.concatenate([file.polygons for file in files])
    starts = offsets_from_counts(np.array([len(file.polygons) for file in files], np.int64))
    is_one_shape = np.repeat([file.header.snapped or file.header.balkanized for file in files], np.diff(starts))
    follows = is_one_shape & ~np.isin(np.arange(len(given)), starts)
    moved = snap(given.replace(continues_shape=given.continues_shape | follows), tolerances).polygons
    snapped = given.replace(caps=moved.caps, offsets=moved.offsets)
    return [snapped.take(slice(start, stop)) for start, stop in pairwise(starts)]
