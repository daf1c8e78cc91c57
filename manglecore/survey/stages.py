"""The stages of a build, in memory. `mc.build` chains them, and the workflow runs each as a job."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import Layers

if TYPE_CHECKING:
    from manglecore.config.load import Config
    from manglecore.resolve.plan import Shard
    from manglecore.resolve.snapping.snap import Snapped
    from manglecore.verify.check import Verification
    from manglecore.weights.from_data import Prepared
    from manglecore.weights.user_function import WeightFunction

# Each function imports its own kernels: a job runs one stage, and would pay for loading the others.


class Sources(NamedTuple):
    """File k, spelt as in the config, gave rows `starts[k]:starts[k + 1]` of the layers' polygons."""

    files: list[str]
    starts: list[int]

    def describe(self, polygons: Polygons, row: int) -> str:
        """Return where a row was read from, such as "stars.txt:12"."""
        file = self.files[np.searchsorted(self.starts, row, side="right") - 1]
        return f"{file}:{polygons.lines[row]}" if polygons.lines[row] else file


class Weighing(NamedTuple):
    """A weight function, and how to apply it."""

    function: "WeightFunction"
    mode: str
    name: str
    check: Callable[[Polygons], None] | None = None  # may warn that the function does not suit the pieces

    def apply(self, polygons: Polygons) -> Polygons:
        from manglecore.resolve.weigh import weigh

        if self.check:
            self.check(polygons)
        return weigh(polygons, self.function, mode=self.mode, name=self.name)


def snap_layers(layers: Layers, sources: Sources, tolerances: dict[str, float] | None) -> "Snapped":
    """Snap the layers' polygons or, without tolerances, only weld circles that are equal to rounding."""
    from manglecore.resolve.snapping.snap import Tolerances, snap, warn_of_erased

    snapped = snap(layers.polygons, Tolerances(**tolerances) if tolerances else None)
    warn_of_erased(layers.polygons, snapped, lambda row: sources.describe(layers.polygons, row))
    return snapped


def plan_shards(layers: Layers, options: dict[str, Any], threads: int = 1) -> "Iterator[Shard]":
    """Cut the layers into shards that say nothing of where their polygons stood in the files."""
    from manglecore.resolve.plan import plan

    return plan(layers._replace(polygons=layers.polygons.replace(ids=0, lines=0)), **options, threads=threads)


def balkanize_shard(shard: "Shard", options: dict[str, Any], threads: int = 1) -> Polygons:
    """Cut a shard into disjoint connected pieces, and warn of any that could not be split."""
    from manglecore.resolve.cutting.balkanize import balkanize, warn_of_unsplit

    pieces = balkanize(shard, **options, threads=threads)
    warn_of_unsplit(pieces.unsplit)
    return pieces.polygons


def prepare_weights(config: "Config", layers: Layers) -> "Prepared":
    """Turn a table, a map or a catalogue into arrays from which each shard can be weighed."""
    from manglecore.weights.from_data import prepare

    assert config.weight is not None
    settings = getattr(config.weight, config.weight.kind).model_dump()
    polygons = None
    if "layer" in settings:
        index = [layer.name for layer in config.layers].index(settings["layer"])
        polygons = layers.polygons.take(slice(*layers.starts[index : index + 2]))
    return prepare(config.weight.kind, settings | {"file": config.locate(settings["file"])}, polygons, config.frame)


def weighing_by_function(spec: str, folder: Path, mode: str) -> Weighing:
    from manglecore.weights.user_function import load_function

    return Weighing(load_function(spec, folder), mode, spec)


def weighing_by_arrays(kind: str, arrays: dict[str, Any], mode: str) -> Weighing:
    from manglecore.weights.from_data import warn_if_undersampled, weight_function

    return Weighing(
        weight_function(arrays), mode, f"weight.{kind}", lambda pieces: warn_if_undersampled(arrays, pieces)
    )


def verify_polygons(
    layers: Layers,
    sources: Sources,
    mask: Polygons,
    mode: str | None,
    balkanized: Sequence[Polygons],
    weights: Sequence[Floats],
    **options: Any,
) -> "Verification":
    """Check a mask against its snapped layers and, if a weight stage had some `mode`, its pieces and weights."""
    from manglecore.verify.check import Weighed, verify

    weighed = None
    if mode is not None:
        weighed = Weighed(Polygons.concatenate(balkanized), np.concatenate([np.empty(0), *weights]), mode == "replace")
    return verify(layers, mask, weighed=weighed, describe=lambda row: sources.describe(layers.polygons, row), **options)


def total_areas(polygons: Polygons, areas: Floats) -> tuple[float, float]:
    """Return the area of the polygons of non-zero weight, and their weighted area."""
    return float(areas[polygons.weights != 0].sum()), float((areas * polygons.weights).sum())


def summed_areas(pairs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Add up the shards' areas and weighted areas."""
    return math.fsum(pair[0] for pair in pairs), math.fsum(pair[1] for pair in pairs)


def warn_if_empty(mask: Polygons) -> None:
    if len(mask) == 0:
        cause = "the mask is empty: check that a layer adds to it, and that the later ones and the weights leave some"
        warnings.warn(cause, MangleWarning, stacklevel=3)
