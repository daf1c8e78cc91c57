"""What each layer does to one shard of a mask, for warnings and the summary. Every figure adds up over shards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints
from manglecore._runtime.jit import kernel
from manglecore.resolve.cutting.claims import RuleInputs, copy_claims, next_claim
from manglecore.resolve.cutting.descent import Shard, shard_claims
from manglecore.resolve.cutting.fragment import mask_areas
from manglecore.resolve.cutting.idle_layers import layers_that_matter
from manglecore.resolve.layers import NO_THRESHOLD, Layers
from manglecore.resolve.modes import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO

# The change of area by a layer that has less than this share of the caps is measured within its own shapes alone.
_SMALL_LAYER_SHARE = 0.02


class LayerEffects(NamedTuple):
    """What each layer does to a shard. The warnings about layers are drawn from this."""

    changes: Bools  # whether some point would have another weight, before any weight stage, if the layer were left out
    filled_sr: Floats  # the area of the mask that lies within the layer's shapes of weight 0

    @classmethod
    def total(cls, shards: Sequence["LayerEffects"]) -> "LayerEffects":
        """Combine the effects in one or more shards."""
        changes, filled = zip(*shards, strict=True)
        return cls(np.any(changes, axis=0), np.sum(filled, axis=0))


def layer_effects(shard: Shard, inputs: RuleInputs, claims: Int32s) -> LayerEffects:
    """Find the layers' effects on a shard, given the claims on its cell."""
    layers, filled = shard.layers, np.zeros(len(shard.layers.modes))
    if not layers.polygons.weights.all():
        for k, holes in enumerate(_holes_that_may_be_filled(layers)):
            if len(holes):
                # Within a hole that overrides, what came before it is of no account.
                erases = layers.modes[k] == OVERRIDE and inputs.layers["at_least"][k] == NO_THRESHOLD
                rows = slice(holes[0] if erases else 0, len(layers.polygons))
                filled[k] = _areas_within(inputs, shard.cell, claims, rows, len(filled), holes)[0]
    return LayerEffects(layers_that_matter(inputs, shard.cell, claims), filled)


def _holes_that_may_be_filled(layers: Layers) -> list[Ints]:
    """List each layer's rows of weight 0. Those that do make holes are left out unless a later polygon adds sky."""
    weights, modes = layers.polygons.weights, np.repeat(layers.modes, np.diff(layers.starts))
    last_adding = np.flatnonzero(np.isin(modes, (OVERRIDE, ADD, MIN, MAX)) & (weights != 0.0)).max(initial=-1)
    makes_hole = np.isin(modes, (OVERRIDE, MULTIPLY))
    for k in np.flatnonzero(layers.at_least != NO_THRESHOLD):
        makes_hole[layers.starts[k] : layers.starts[k + 1]] = False
    rows = np.flatnonzero((weights == 0.0) & ~np.isin(modes, (VETO, INTERSECT)))
    rows = rows[~makes_hole[rows] | (rows < last_adding)]
    return np.split(rows, np.searchsorted(rows, layers.starts[1:-1]))


def layer_areas(shard: Shard, final: Sequence[float] | None = None) -> Floats:
    """Return a row for each layer: the area of non-zero weight and the weighted area that a shard has after it.

    `final` is the last row, if the caller has it from the shard's balkanized pieces. It is the costliest to find.
    """
    layers, count = shard.layers, len(shard.layers.modes)
    # The last layers may be small ones, whose changes are subtracted one by one from the final areas. For the first
    # `kept` layers that would save nothing, and the mask after each is cut afresh.
    caps, kept = layers.polygons.offsets[layers.starts], count
    while kept > 1 and layers.modes[kept - 1] != INTERSECT and caps[kept - 1] > (1.0 - _SMALL_LAYER_SHARE) * caps[kept]:
        kept -= 1
    needed = count if kept < count or final is None else count - 1
    result = np.zeros((count, 2))
    if final is not None:
        result[-1] = final
    if needed <= 0:
        return result
    inputs, claims = shard_claims(Shard(shard.cell, layers.first(needed)), every_overlap=False, keep_zero=False)

    def after(first: int, window: Ints | None = None) -> Floats:
        """Return the areas of the mask of the `first` layers, within the polygons `window` if those are given."""
        return _areas_within(inputs, shard.cell, claims, slice(0, layers.starts[first]), first, window)

    if final is None:
        result[-1] = after(count)
    for k in range(count - 1, kept - 1, -1):
        own = np.arange(layers.starts[k], layers.starts[k + 1])
        result[k - 1] = result[k] + (after(k, own) - after(k + 1, own) if len(own) else 0.0)
    for k in range(kept - 1):
        is_idle = k > 0 and layers.starts[k] == layers.starts[k + 1] and layers.modes[k] != INTERSECT
        result[k] = result[k - 1] if is_idle else after(k + 1)
    result[:, 0] = np.maximum(result[:, 0], 0.0)  # a difference can round to just below nothing
    return result


@kernel
def _copy_renumbered(claims: Int32s, new_rows: Ints, target: Int32s, to: int) -> int:
    """Copy to `target[to:]` the claims whose rows have new numbers that are not negative. Return where they end."""
    at = 0
    while at < len(claims):
        end = next_claim(claims, at)
        if new_rows[claims[at]] >= 0:
            head, to = to, copy_claims(claims, at, end, target, to)
            target[head] = new_rows[claims[at]]
        at = end
    return to


def _areas_within(
    inputs: RuleInputs, cell: int, claims: Int32s, rows: slice, count: int, window: Ints | None
) -> Floats:
    """Measure the mask of the first `count` layers, as far as it comes from some `rows`.

    If `window` lists polygons, only the sky within them is measured: copies of them form one more, `intersect`, layer.
    """
    claimants, layers, new_rows = inputs.claimants, inputs.layers[:count], np.full(len(inputs.claimants), -1)
    intersect_count = int(layers["intersect_count"][-1])
    new_rows[rows] = np.arange(rows.start, rows.stop)
    chosen = np.empty(2 * len(claims), np.int32)
    stop = _copy_renumbered(claims, new_rows, chosen, 0)
    if window is not None:
        copies, intersect_count = claimants[window], intersect_count + 1
        copies["layer"], copies["mode"], copies["has_threshold"] = count, INTERSECT, False
        new_rows[:] = -1
        new_rows[window] = rows.stop + np.arange(len(window))
        stop = _copy_renumbered(claims, new_rows, chosen, stop)
        claimants = np.concatenate([claimants[: rows.stop], copies])
        layers = np.append(layers, np.array((len(claimants), INTERSECT, NO_THRESHOLD, intersect_count), layers.dtype))
    wanted = RuleInputs(claimants, inputs.caps, layers, intersect_count, every_overlap=False, keep_zero=False)
    return mask_areas(wanted, cell, chosen[:stop])
