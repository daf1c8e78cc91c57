"""Hold some of a survey's layers in memory, as the build has them: for weights by id or sector, and for `apply`."""

import warnings
from collections.abc import Collection

from manglecore.config.load import Config
from manglecore.config.sources import sources_of
from manglecore.errors import MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import Layers
from manglecore.survey.ingest import read_source


def layer_polygons(config: Config, wanted: Collection[int]) -> list[Polygons]:
    """Return the polygons of the layers at some places. Snapping needs the layers before them too."""
    needed = range(max(wanted) + 1) if config.snap else wanted
    parts: list[list[Polygons]] = [[] for _ in config.layers]
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # the build reads these too, and warns
        for source in sources_of(config):
            if source.layer in needed:
                parts[source.layer] += [batch.polygons for batch in read_source(config, source, verify=False)]
    pairs = [(Polygons.concatenate(each), layer.combine) for each, layer in zip(parts, config.layers, strict=True)]
    polygons, starts = Layers.of(pairs)[:2]
    if config.snap:
        from manglecore.resolve.snapping.snap import Tolerances, snap

        polygons = snap(polygons, Tolerances(**config.snap.model_dump())).polygons
    return [polygons.take(slice(*starts[k : k + 2])) for k in wanted]
