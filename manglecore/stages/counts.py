"""The counts from which the warnings are drawn: of each batch as it is read, and of each shard as it is cut."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.modes import VETO

if TYPE_CHECKING:
    from manglecore.formats.batch import Batch
    from manglecore.resolve.cutting.descent import Shard
    from manglecore.resolve.cutting.effects import LayerEffects

# No star's mask is this wide, nor are the fields of SDSS, DESI or Rubin. Most radii in arcseconds exceed the number.
WIDE_RADIUS_DEG = 2.0
_SAMPLED_POLYGONS = 64  # of a batch, to see where they lie

Counts = dict[str, float]  # these add up over shards and are kept as JSON; a missing key counts as 0


def summed(many: Iterable[Counts]) -> Counts:
    """Add counts up, key by key.

    >>> summed([{"area": 1.0}, {"area": 0.5, "pieces": 2}])
    {'area': 1.5, 'pieces': 2.0}
    """
    terms = defaultdict(list)
    for counts in many:
        for key, value in counts.items():
            terms[key].append(value)
    return {key: math.fsum(values) for key, values in sorted(terms.items())}


def batch_counts(batch: "Batch") -> Counts:
    """Describe some of a layer's shapes, as `read_source` gave them."""
    from manglecore.geometry.boundary.area import areas
    from manglecore.geometry.boundary.balls import bounding_balls

    polygons, pixels = batch.polygons, batch.pixel_counts
    counts: Counts = {"batches": 1}
    if pixels is not None:
        counts |= {"keeping every pixel": float(pixels.keeps_all), "keeping no pixel": float(pixels.keeps_none)}
        counts["drawn in part"] = float(pixels.is_partial)
    if not len(polygons):
        return counts
    x, y = bounding_balls(polygons.take(np.arange(0, len(polygons), 1 + len(polygons) // _SAMPLED_POLYGONS)))[:, :2].T
    counts |= {
        "polygons": len(polygons),
        "weights other than 1": int((polygons.weights != 1).sum()),
        "wide circles": int(_is_wide_circle(polygons).sum()),
        "past RA 24": int((np.degrees(np.arctan2(y, x)) % 360 > 24).sum()),
    }
    # In a finished mask or a map, weight 0 marks sky that is left out, and is not meant to cut anything.
    if not batch.header.balkanized and pixels is None and not polygons.weights.all():
        counts["hole area"] = float(areas(polygons.take(polygons.weights == 0)).sum())
    return counts


def shard_counts(shard: "Shard", effects: "LayerEffects", areas: Floats | None = None) -> list[Counts]:
    """Say what each of a shard's layers did there. Pass its `layer_areas` if they are known."""
    by_layer = [
        {"changed shards": float(changes), "filled area": float(filled)}
        for changes, filled in zip(effects.changes, effects.filled_sr, strict=True)
    ]
    layers, is_wide = shard.layers, _is_wide_circle(shard.layers.polygons)
    vetoes = [k for k in np.flatnonzero(layers.modes == VETO) if k and is_wide[slice(*layers.starts[k : k + 2])].any()]
    if vetoes:
        from manglecore.resolve.cutting.effects import layer_areas

        if areas is None:
            areas = layer_areas(shard._replace(layers=layers.first(int(vetoes[-1]) + 1)))
        after = areas[:, 0].tolist()
        for k in vetoes:
            by_layer[k] |= {"vetoed area": after[k - 1] - after[k], "spared area": after[k]}
    return by_layer


def _is_wide_circle(polygons: Polygons) -> Bools:
    is_wide = polygons.counts == 1
    cm = polygons.caps[polygons.offsets[:-1][is_wide], 3]
    is_wide[is_wide] = np.where(cm < 0, 2 + cm, cm) > 1 - math.cos(math.radians(WIDE_RADIUS_DEG))
    return is_wide
