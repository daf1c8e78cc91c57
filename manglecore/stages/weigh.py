"""The stages `prepare_weights` and `weight`: prepare the weights once, keep each shard's part, and weigh its pieces."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Arrays
from manglecore._runtime.hashes import key_of, key_of_arrays
from manglecore.config.load import Config
from manglecore.coordinates.units import SQUARE_DEGREES_PER_SR
from manglecore.errors import MangleWarning
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.weigh import weigh
from manglecore.stages.counts import Counts
from manglecore.weights.by_function import WeightsByFunction
from manglecore.weights.by_id import WeightsById, read_weights_by_id
from manglecore.weights.by_pixel import WeightsByPixel, read_weights_by_pixel
from manglecore.weights.by_sector import WeightsBySector, count_sectors
from manglecore.weights.function_key import function_inputs
from manglecore.weights.user_function import watch_files
from manglecore.weights.variation import Variation, variation

if TYPE_CHECKING:
    from astropy.table import Table

    from manglecore.stages.held_layers import HeldLayer

_KINDS = {"function": WeightsByFunction, "table": WeightsById, "healpix": WeightsByPixel, "sectors": WeightsBySector}
# A map is smooth over a few pixels, if it resolves what it shows, but not over more than four by four.
_MOST_PIXELS = 16
_SLIVERS = 1e-9  # of the mask's area: what rounding may leave between tiles that abut
_UNTRACKED = "weights: untracked file "


@dataclass(frozen=True)
class Weights:
    """All that the weight stage needs, for the whole sky or for one cell."""

    mode: str
    source: WeightsByFunction | WeightsById | WeightsByPixel | WeightsBySector

    @property
    def kind(self) -> str:
        """The key of the config's `weight` that these come from."""
        return next(kind for kind, source_type in _KINDS.items() if isinstance(self.source, source_type))

    @property
    def name(self) -> str:
        return self.source.spec if isinstance(self.source, WeightsByFunction) else f"weight.{self.kind}"

    def within(self, cell: int) -> "Weights":
        """Keep what can bear on the pieces of one cell. Those get the same weights from the part as from the whole."""
        return replace(self, source=self.source.within(cell))

    @property
    def key(self) -> str:
        """A hash of all that decides the weights, and of nothing else."""
        if isinstance(self.source, WeightsByFunction):
            return key_of(self.kind, self.mode, self.source.code_key)
        return key_of_arrays(self.to_arrays())

    def weigh(self, pieces: Polygons) -> tuple[Polygons, Counts]:
        """Return one shard's pieces with their new weights, and counts for `warn_of_weights`."""
        source, counts = self.source, {}
        loaded = watch_files() if isinstance(source, WeightsByFunction) and source.code_key else None
        function = source.function()
        weighed = weigh(pieces, function, mode=self.mode, name=self.name)
        if self.mode == "replace":
            counts["weights: weighted pieces"] = float(np.count_nonzero(pieces.weights))
            counts["weights: filled holes"] = float(np.count_nonzero(weighed.weights[pieces.weights == 0]))
        if isinstance(source, WeightsByPixel):
            counts["weights: coarse pieces"] = float((areas(pieces) > _MOST_PIXELS * source.pixel_area).sum())
        elif isinstance(source, WeightsBySector):
            lost = pieces.take((pieces.weights != 0) & (weighed.weights == 0))
            counts["weights: area without targets"] = source.area_without_targets(lost)
        elif isinstance(source, WeightsByFunction):
            counts["weights: area"], counts["weights: far area"] = variation(pieces, function, self.mode)
            if loaded:
                untracked = (loaded.code | loaded.data) - set(map(Path, source.tracked_files))
                names = [str(path).removeprefix(f"{source.folder}{os.sep}") for path in untracked]
                counts |= {f"{_UNTRACKED}{name}": 1.0 for name in names}
        return weighed, counts

    def to_arrays(self) -> Arrays:
        return dict(_arrays(self.source), kind=np.array(self.kind), mode=np.array(self.mode))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Weights":
        return cls(arrays["mode"].item(), _from_arrays(_KINDS[arrays["kind"].item()], arrays))


class Prepared(NamedTuple):
    weights: Weights
    sectors: "Table | None" = None  # the content of sectors.ecsv


def prepare_weights(config: Config, *, digest: Callable[[Path], str] | None = None) -> Prepared:
    """Read what a config's `weight` section names, and the one layer that it refers to.

    A build that keeps its work passes `digest`, which hashes a file. A function's weights then have a key, and the
    files that it reads without listing them draw a warning.
    """
    weight = config.weight
    assert weight is not None
    file = config.locate(weight.file)
    if weight.table:
        polygons = _snapped_layer(config, weight.table.layer).polygons
        return Prepared(Weights(weight.mode, read_weights_by_id(weight.table, file, polygons)))
    if weight.healpix:
        return Prepared(Weights(weight.mode, read_weights_by_pixel(weight.healpix, file, config.frame)))
    if weight.sectors:
        tiles = _snapped_layer(config, weight.sectors.layer)
        source, table = count_sectors(weight.sectors, file, tiles.polygons, tiles.set_hashes, config.frame)
        return Prepared(Weights(weight.mode, source), table)
    key, code, data = function_inputs(config, digest) if digest else ("", [], [])
    tracked = [str(path.resolve()) for path in (*code, *data)]
    return Prepared(Weights(weight.mode, WeightsByFunction(str(weight.function), str(config.folder), key, tracked)))


def warn_of_weights(config: Config, counts: Counts, area: float) -> None:
    """Warn of what the shards' summed counts show. `area` is the mask's."""
    assert config.weight is not None
    causes = [
        f"the weight function reads {key.removeprefix(_UNTRACKED)}; "
        "list it under `weight: data:`, or changes to it will be missed"
        for key in counts
        if key.startswith(_UNTRACKED)
    ]
    if counts.get("weights: filled holes") and counts.get("weights: weighted pieces"):
        causes.append(
            "the weight stage has `mode: replace`, so it fills holes of weight 0; "
            "to keep them, make them a layer with `combine: veto`, or use `mode: multiply`"
        )
    if counts.get("weights: coarse pieces"):
        causes.append(
            f"weight.healpix gives each piece the value of one pixel, and some pieces cover over {_MOST_PIXELS}; "
            "to follow every pixel, make the map a layer with `combine: multiply`"
        )
    varied = Variation(counts.get("weights: area", 0.0), counts.get("weights: far area", 0.0))
    causes += filter(None, [varied.warning(str(config.weight.function))])
    lost = counts.get("weights: area without targets", 0.0)
    if config.weight.sectors and config.weight.sectors.empty is None and lost > _SLIVERS * area:
        causes.append(
            f"sectors without a target get the weight 0, which takes {lost * SQUARE_DEGREES_PER_SR:.3g} square degrees "
            f"out of the mask, or {100 * lost / (lost + area):.2g}% of it; give weight.sectors.empty a completeness "
            "for them, or 0 if this is meant"
        )
    for cause in causes:
        warnings.warn(cause, MangleWarning, stacklevel=2)


def _snapped_layer(config: Config, name: str) -> "HeldLayer":
    from manglecore.stages.held_layers import read_layers  # a job that only weighs has no use for the readers

    layer = config.layer_number(name)
    return read_layers(config, [layer])[layer]


def _arrays(record: Any, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield a dataclass's fields as named arrays."""
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            yield from _arrays(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, np.asarray(value)


def _from_arrays(record_type: Any, arrays: Any, prefix: str = "") -> Any:
    def restored(name: str, field_type: Any) -> Any:
        if is_dataclass(field_type):
            return _from_arrays(field_type, arrays, f"{name}.")
        return arrays[name].tolist() if field_type in (int, float, str, list[str]) else arrays[name]

    return record_type(**{field.name: restored(prefix + field.name, field.type) for field in fields(record_type)})
