"""What the rules for `maps` read of a shard, and clear away."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline.files.digests import key_of_arrays
from manglecore.pipeline.planning import read_shard
from manglecore.resolve.options import ResolveOptions


def read_mapped_shapes(
    sources: PathLike, shard: str, values_key: str, layer: int, options: ResolveOptions
) -> tuple[Polygons, Floats]:
    """Return one layer's polygons in a shard, and a row of values for each. These must be what the plan hashed."""
    layers, placed = read_shard(sources, shard, options)
    if key_of_arrays({"values": np.ascontiguousarray(placed.values)}) != values_key:
        raise MangleError("the survey changed after this job was planned; run the build again")
    rows = slice(*layers.starts[layer : layer + 2])
    return layers.polygons.take(rows), placed.values[rows]


def remove_other_parts(folder: Path, kept: Iterable[PathLike]) -> None:
    """Delete the parts of earlier maps, which are as large as the maps themselves."""
    names = {Path(path).name for path in kept}
    for path in folder.glob("*.rows"):
        if path.name not in names:
            path.unlink()
