"""The polygons of one region's layers and of its mask, laid out for the kernels of `verify`."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints, Records, offsets_from_counts
from manglecore._runtime.jit import inner
from manglecore.geometry.caps import WHOLE_SKY
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import NO_THRESHOLD, THRESHOLD_SLACK, Layers
from manglecore.resolve.modes import ADD, INTERSECT, MAX, MIN, OVERRIDE, VETO

_MEMBER = np.dtype(
    [
        ("weight", np.float64),
        # Where a polygon holds the sky and its layer acts, the layer's other polygons of no higher precedence change
        # nothing. It is NaN in layers of which that cannot be said.
        ("precedence", np.float64),
        ("shape", np.int32),  # the same for all parts of one shape
        ("layer", np.int32),  # the mask's polygons count as one more
        ("run", np.int32),  # the same for a series of polygons of one layer and one weight
        ("summable", np.bool_),  # whether it is a whole shape in the plain `add` layers with which the rule begins
    ],
    align=True,
)


class Stack(NamedTuple):
    """The layers' polygons, followed by the mask's. Each has at least one cap."""

    caps: Floats  # canonical
    offsets: Ints
    # For each cap, its axis and the chord from there to its circle, signed as cm is. Then each polygon's ball.
    discs: Floats
    owners: Int32s  # the polygon of each disc
    members: Records
    starts: Ints
    modes: Ints
    at_least: Floats

    @classmethod
    def of(cls, layers: Layers, mask: Polygons, balls: Floats) -> "Stack":
        """Lay out polygons whose caps are canonical, given a ball that holds each."""
        caps = np.concatenate([layers.polygons.caps, mask.caps])
        counts = np.concatenate([layers.polygons.counts, mask.counts])
        if not counts.all():
            caps, counts = np.insert(caps, np.cumsum(counts)[counts == 0], WHOLE_SKY, axis=0), np.maximum(counts, 1)
        discs, rows = np.concatenate([caps, balls]), np.arange(len(counts), dtype=np.int32)
        discs[: len(caps), 3] = np.where(caps[:, 3] < 0.0, -1.0, 1.0) * np.sqrt(2.0 * np.abs(caps[:, 3]))
        owners, members = np.concatenate([np.repeat(rows, counts), rows]), _members(layers, mask)
        return cls(
            caps, offsets_from_counts(counts), discs, owners, members, layers.starts, layers.modes, layers.at_least
        )


def _members(layers: Layers, mask: Polygons) -> Records:
    polygons, members = layers.polygons, np.zeros(len(layers.polygons) + len(mask), _MEMBER)
    given, made = members[: len(polygons)], members[len(polygons) :]
    made["weight"], made["layer"], made["precedence"] = mask.weights, len(layers.modes), np.nan
    layer_of = np.repeat(np.arange(len(layers.modes)), np.diff(layers.starts))
    runs = 1 + layer_of + np.cumsum(polygons.weights != np.roll(polygons.weights, 1))
    given["weight"], given["shape"], given["layer"], given["run"] = polygons.weights, polygons.shapes, layer_of, runs
    for k, mode in enumerate(layers.modes.tolist()):
        own = given[layers.starts[k] : layers.starts[k + 1]]
        precedence = {OVERRIDE: own["run"], MAX: own["weight"], MIN: -own["weight"], VETO: 0.0, INTERSECT: 0.0}
        may_switch_off = layers.at_least[k] != NO_THRESHOLD and (own["weight"] < 0.0).any()
        own["precedence"] = np.nan if may_switch_off else precedence.get(mode, np.nan)
    plain_adds = layers.starts[np.cumprod((layers.modes == ADD) & (layers.at_least == NO_THRESHOLD)).sum()]
    is_part = polygons.continues_shape | np.roll(polygons.continues_shape, -1)
    given["summable"][:plain_adds] = ~is_part[:plain_adds]
    return members


@inner
def towards_threshold(weight: float) -> float:
    """Return what a shape of some weight counts towards its layer's `at_least`."""
    return weight + THRESHOLD_SLACK * abs(weight)
