"""The polygons of one patch's layers and of its mask, packed into arrays for the kernels of `verify`."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints, Records, offsets_from_counts
from manglecore._runtime.jit import inner
from manglecore.geometry.caps import WHOLE_SKY
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import NO_THRESHOLD, THRESHOLD_SLACK, Layers
from manglecore.resolve.modes import ADD, INTERSECT, MAX, MIN, OVERRIDE, VETO

_RECORD = np.dtype(
    [
        ("weight", np.float64),
        # Where a polygon covers the sky and its layer acts, the layer's other polygons can change the weight only if
        # their precedence is higher. It is NaN in layers where every polygon counts, as under `add`.
        ("precedence", np.float64),
        ("shape", np.int32),  # the same for all parts of one shape
        ("layer", np.int32),  # the mask's polygons count as one more
        ("series", np.int32),  # the same for consecutive polygons of one layer and one weight
        ("summable", np.bool_),  # whether it is a whole shape in the plain `add` layers with which the rule begins
    ],
    align=True,
)


class PackedPolygons(NamedTuple):
    """The layers' polygons, followed by the mask's. Each has at least one cap."""

    caps: Floats  # canonical
    offsets: Ints
    # For each cap, its axis and the chord from there to its circle, signed as cm is. Then each polygon's ball.
    discs: Floats
    owners: Int32s  # the polygon of each disc
    records: Records  # a `_RECORD` for each polygon
    starts: Ints  # this and the next two are those of `Layers`
    modes: Ints
    at_least: Floats

    @classmethod
    def of(cls, layers: Layers, mask: Polygons, balls: Floats) -> "PackedPolygons":
        """Pack polygons whose caps are canonical, given a ball that holds each."""
        caps = np.concatenate([layers.polygons.caps, mask.caps])
        counts = np.concatenate([layers.polygons.counts, mask.counts])
        if not counts.all():
            caps, counts = np.insert(caps, np.cumsum(counts)[counts == 0], WHOLE_SKY, axis=0), np.maximum(counts, 1)
        discs, rows = np.concatenate([caps, balls]), np.arange(len(counts), dtype=np.int32)
        discs[: len(caps), 3] = np.where(caps[:, 3] < 0.0, -1.0, 1.0) * np.sqrt(2.0 * np.abs(caps[:, 3]))
        owners, records = np.concatenate([np.repeat(rows, counts), rows]), _records(layers, mask)
        return cls(
            caps, offsets_from_counts(counts), discs, owners, records, layers.starts, layers.modes, layers.at_least
        )


def _records(layers: Layers, mask: Polygons) -> Records:
    polygons, records = layers.polygons, np.zeros(len(layers.polygons) + len(mask), _RECORD)
    given, made = records[: len(polygons)], records[len(polygons) :]
    made["weight"], made["layer"], made["precedence"] = mask.weights, len(layers.modes), np.nan
    layer_of = np.repeat(np.arange(len(layers.modes)), np.diff(layers.starts))
    series = 1 + layer_of + np.cumsum(polygons.weights != np.roll(polygons.weights, 1))
    given["weight"], given["shape"] = polygons.weights, polygons.shapes
    given["layer"], given["series"] = layer_of, series
    for k, mode in enumerate(layers.modes.tolist()):
        own = given[layers.starts[k] : layers.starts[k + 1]]
        precedence = {OVERRIDE: own["series"], MAX: own["weight"], MIN: -own["weight"], VETO: 0.0, INTERSECT: 0.0}
        may_switch_off = layers.at_least[k] != NO_THRESHOLD and (own["weight"] < 0.0).any()
        own["precedence"] = np.nan if may_switch_off else precedence.get(mode, np.nan)
    plain_adds = layers.starts[np.cumprod((layers.modes == ADD) & (layers.at_least == NO_THRESHOLD)).sum()]
    is_part = polygons.continues_shape | np.roll(polygons.continues_shape, -1)
    given["summable"][:plain_adds] = ~is_part[:plain_adds]
    return records


@inner
def towards_threshold(weight: float) -> float:
    """Return what a shape of some weight counts towards its layer's `at_least`."""
    return weight + THRESHOLD_SLACK * abs(weight)
