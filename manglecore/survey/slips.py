"""Warn of layers that the rule allows, but that are unlikely to do what their author meant.

Evidence is gathered from each batch as it is read and from each shard as it is cut. It adds up, layer by layer.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from manglecore._runtime.arrays import Bools
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.coordinates.units import ANGLE_WORDS
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.modes import VETO
from manglecore.survey.tallies import Tally

if TYPE_CHECKING:
    from manglecore.resolve.cutting.descent import Shard
    from manglecore.resolve.cutting.effects import LayerEffects

# No star's mask is this wide, nor are the fields of SDSS, DESI or Rubin. Most radii in arcseconds exceed the number.
_WIDE_RADIUS_DEG = 2.0
_SAMPLED_POLYGONS = 64  # of a batch, to see where they lie
_SLIVER_SR = 1e-14  # rounding leaves slivers of a tenth of this between polygons that abut


def batch_evidence(batch: Batch) -> Tally:
    """Describe some of a layer's shapes, as `read_source` gave them."""
    from manglecore.geometry.boundary.area import areas
    from manglecore.geometry.boundary.balls import bounding_balls

    polygons, pixels = batch.polygons, batch.pixel_counts
    tally: Tally = {"batches": 1}
    if pixels is not None:
        tally |= {"keeping every pixel": float(pixels.keeps_all), "keeping no pixel": float(pixels.keeps_none)}
    if not len(polygons):
        return tally
    x, y = bounding_balls(polygons.take(np.arange(0, len(polygons), 1 + len(polygons) // _SAMPLED_POLYGONS)))[:, :2].T
    tally |= {
        "polygons": len(polygons),
        "weights other than 1": int((polygons.weights != 1).sum()),
        "wide circles": int(_is_wide_circle(polygons).sum()),
        "past RA 24": int((np.degrees(np.arctan2(y, x)) % 360 > 24).sum()),
    }
    # In a finished mask or a map, weight 0 marks sky that is left out, and is not meant to cut anything.
    if not batch.header.balkanized and pixels is None and not polygons.weights.all():
        tally["hole area"] = float(areas(polygons.take(polygons.weights == 0)).sum())
    return tally


def shard_evidence(shard: "Shard", effects: "LayerEffects") -> list[Tally]:
    """Say what each of a shard's layers did there."""
    tallies = [
        {"changed shards": float(changes), "filled area": float(filled)}
        for changes, filled in zip(effects.changes, effects.filled_sr, strict=True)
    ]
    layers, is_wide = shard.layers, _is_wide_circle(shard.layers.polygons)
    vetoes = [k for k in np.flatnonzero(layers.modes == VETO) if k and is_wide[slice(*layers.starts[k : k + 2])].any()]
    if vetoes:
        from manglecore.resolve.cutting.effects import layer_areas

        after = layer_areas(shard._replace(layers=layers.first(int(vetoes[-1]) + 1)))[:, 0].tolist()
        for k in vetoes:
            tallies[k] |= {"vetoed area": after[k - 1] - after[k], "spared area": after[k]}
    return tallies


def warn_of_slips(config: Config, evidence: Sequence[Tally], area: float) -> None:
    """Warn from the summed evidence on each of a config's layers. `area` is the finished mask's, in steradians."""
    for index, (layer, tally) in enumerate(zip(config.layers, evidence, strict=True)):
        for cause in _slips(config, index, tally, area):
            warnings.warn(f"layer `{layer.name}` {cause}", MangleWarning, stacklevel=2)


def _slips(config: Config, index: int, tally: Tally, area: float) -> Iterator[str]:
    layer = config.layers[index]
    if cause := _why_map_is_blunt(layer, tally):
        yield cause
    elif not tally.get("polygons"):
        yield "has no polygons" + ("; check its `where`" if layer.where else "")
    elif _has_radii_too_wide(layer, tally, area):
        how = "end `radius` with that unit" if layer.table else "read it as a table, with `radius: COLUMN arcsec`"
        yield (
            f"removes most of the mask, with circles over {_WIDE_RADIUS_DEG:g} degrees in radius; "
            f"if the file's radii are in arcseconds or arcminutes, {how}"
        )
    elif not area:  # then no other layer could have changed anything
        if tally.get("changed shards") and layer.combine in ("veto", "intersect"):
            yield f"leaves nothing of the mask; {_misplaced(config, layer, tally)}"
    elif _has_filled_holes(layer, tally):
        by = (
            f"`combine: {layer.combine}` cuts nothing" if layer.combine in ("add", "max") else "later shapes cover them"
        )
        yield (
            f"has holes of weight 0 that are filled, since {by}; to cut them out, "
            'read them again as a last layer, with `where: "weight == 0"` and `combine: veto`'
        )
    elif not tally.get("changed shards") and (cause := _why_idle(config, index, tally)):
        yield f"changes nothing: {cause}"


def _why_map_is_blunt(layer: Layer, tally: Tally) -> str | None:
    """Point out a map that is meant to choose sky, and chooses all or none."""
    has_all, has_none = (tally.get(f"keeping {which} pixel") == tally.get("batches", 1) for which in ("every", "no"))
    if layer.weights_matter or not (has_all or has_none):
        return None
    effect = "keeps" if has_all == (layer.combine == "intersect") else "removes"
    extent = "all the sky that its map covers" if has_all else "everything"
    if layer.where:
        return f"{effect} {extent}, as {'every' if has_all else 'no'} pixel passes its `where`; check the threshold"
    advice = 'choose its pixels with a threshold, as in `where: "EBV < 0.15"`'
    return f"{effect} {extent}, as {'no' if has_all else 'every'} pixel of the map is 0; {advice}"


def _is_wide_circle(polygons: Polygons) -> Bools:
    is_wide = polygons.counts == 1
    cm = polygons.caps[polygons.offsets[:-1][is_wide], 3]
    is_wide[is_wide] = np.where(cm < 0, 2 + cm, cm) > 1 - math.cos(math.radians(_WIDE_RADIUS_DEG))
    return is_wide


def _has_radii_too_wide(layer: Layer, tally: Tally, area: float) -> bool:
    if layer.combine != "veto" or not layer.files or 2 * tally.get("wide circles", 0) < tally["polygons"]:
        return False
    if layer.table and str(layer.table.radius).rpartition(" ")[2].lower() in ANGLE_WORDS:
        return False  # the config states the unit
    vetoed = tally.get("vetoed area", 0.0)
    return vetoed > max(area, tally.get("spared area", 0.0)) or bool(tally.get("changed shards") and not area)


def _has_filled_holes(layer: Layer, tally: Tally) -> bool:
    if layer.table and layer.table.weight is not None and layer.combine in ("add", "max"):
        return False  # a column of exposure times may hold zeros
    return 0 < tally.get("hole area", 0.0) < 2 * (tally.get("filled area", 0.0) - _SLIVER_SR)


def _why_idle(config: Config, index: int, tally: Tally) -> str | None:
    """Give the likely reason why a layer changes no weight, or None if that is in order or has been said."""
    layer, weight = config.layers[index], config.weight
    has_combine = "combine" in layer.model_fields_set
    if config.maps and config.maps.layer == layer.name:
        return None
    if weight and (source := weight.table or weight.sectors) and source.layer == layer.name:
        return None
    is_neutral = layer.adds_sky or (layer.combine == "multiply" and not tally.get("weights other than 1"))
    if weight and is_neutral and (has_combine or index == 0):
        return None  # its edges still divide the pieces that the weight stage is asked about
    if layer.at_least is not None and layer.combine != "intersect":
        return f"where it could act, its weights may never sum to `at_least: {layer.at_least:g}`"
    others = [other.combine for other in config.layers if other is not layer]
    if layer.combine == "intersect":
        # A depth may well be met everywhere, and the bands of one survey may well cover the same sky.
        is_sound = layer.at_least is not None or "intersect" in others or not _adds_before(config, index)
        return None if is_sound else "it covers all of the mask; check its units"
    if layer.adds_sky and layer.weight != 0:
        if not has_combine and _adds_before(config, index):
            if layer.is_bare_table:
                return None
            return "the mask has its weight already; if its shapes are holes, write `combine: veto`"
        return "other layers give the same weights, or override or remove all of it; check the order of the layers"
    if not _adds_before(config, index):
        return None
    order = "; it acts only on the layers before it, so it may belong later in the list"
    is_early = any(later.adds_sky for later in config.layers[index + 1 :])
    what = "its shapes miss the mask" + (", or have weight 1" if layer.combine == "multiply" else "")
    if "veto" in others or "intersect" in others:
        what += ", or lie where other layers remove it"
    return f"{what}{order if is_early else ''}; {_misplaced(config, layer, tally)}"


def _adds_before(config: Config, index: int) -> bool:
    return any(layer.adds_sky for layer in config.layers[:index])


def _misplaced(config: Config, layer: Layer, tally: Tally) -> str:
    if layer.frame and layer.frame != config.frame:
        return f"check that its positions are in the frame {layer.frame}"
    if not tally.get("past RA 24"):
        return "its RA stays below 24 degrees, so it may be in hours"
    return f"check its units, and that its frame is the mask's, {config.frame}"
