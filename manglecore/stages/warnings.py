"""The warnings at the end of a build: of layers that the rule allows, but that are seldom what was meant."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.coordinates.units import ANGLE_WORDS
from manglecore.errors import MangleWarning
from manglecore.stages.counts import WIDE_RADIUS_DEG, Counts, summed
from manglecore.stages.ingested import SourceSummary

_SLIVER_SR = 1e-14  # rounding leaves slivers of a tenth of this between polygons that abut


def warn_after_build(
    config: Config,
    sources: Iterable[tuple[int, SourceSummary]],
    layer_counts: Sequence[Sequence[Counts]],
    weight_counts: Sequence[Counts],
    area: float,
) -> None:
    """Warn of what only the whole build can show.

    Each source comes with its layer. The two lists of counts have an item for each shard. `area` is the mask's.
    """
    by_layer = [[shard[k] for shard in layer_counts] for k in range(len(config.layers))]
    for index, summary in sources:
        by_layer[index].append(summary["counts"])
    for index, layer in enumerate(config.layers):
        for cause in _layer_warnings(config, index, summed(by_layer[index]), area):
            warnings.warn(f"layer `{layer.name}` {cause}", MangleWarning, stacklevel=3)
    if config.weight:
        from manglecore.stages.weigh import warn_of_weights

        warn_of_weights(config, summed(weight_counts), area)
    if not area:
        cause = "the mask is empty: check that a layer adds to it, and that the later ones and the weights leave some"
        warnings.warn(cause, MangleWarning, stacklevel=3)


def _layer_warnings(config: Config, index: int, counts: Counts, area: float) -> Iterator[str]:
    layer = config.layers[index]
    if cause := _warning_if_map_keeps_all_or_none(layer, counts):
        yield cause
    elif not counts.get("polygons") and counts.get("drawn in part"):
        if layer.combine != "veto" or not layer.where:  # a threshold may well be met all over a small field
            check = "its `where`, and " if layer.where else ""
            yield f"keeps no pixel near the other layers; check {check}that the map has the right frame"
    elif not counts.get("polygons"):
        yield "has no polygons" + ("; check its `where`" if layer.where else "")
    elif _has_radii_too_wide(layer, counts, area):
        how = "end `radius` with that unit" if layer.table else "read it as a table, with `radius: COLUMN arcsec`"
        yield (
            f"removes most of the mask, with circles over {WIDE_RADIUS_DEG:g} degrees in radius; "
            f"if the file's radii are in arcseconds or arcminutes, {how}"
        )
    elif not area:  # then no other layer could have changed anything
        if counts.get("changed shards") and layer.combine in ("veto", "intersect"):
            yield f"leaves nothing of the mask; {_advice_on_position(config, layer, counts)}"
    elif _has_filled_holes(layer, counts):
        by = (
            f"`combine: {layer.combine}` cuts nothing" if layer.combine in ("add", "max") else "later shapes cover them"
        )
        yield (
            f"has holes of weight 0 that are filled, since {by}; to cut them out, "
            'read them again as a last layer, with `where: "weight == 0"` and `combine: veto`'
        )
    elif not counts.get("changed shards") and (cause := _why_layer_changes_nothing(config, index, counts)):
        yield f"changes nothing: {cause}"


def _warning_if_map_keeps_all_or_none(layer: Layer, counts: Counts) -> str | None:
    """Point out a map that is meant to choose sky, and chooses all or none."""
    batches = counts.get("batches", 1)
    has_all, has_none = counts.get("keeping every pixel") == batches, counts.get("keeping no pixel") == batches
    if layer.weights_matter or not (has_all or has_none):
        return None
    effect = "keeps" if has_all == (layer.combine == "intersect") else "removes"
    extent = "all the sky that its map covers" if has_all else "everything"
    if layer.where:
        return f"{effect} {extent}, as {'every' if has_all else 'no'} pixel passes its `where`; check the threshold"
    advice = 'choose its pixels with a threshold, as in `where: "EBV < 0.15"`'
    return f"{effect} {extent}, as {'no' if has_all else 'every'} pixel of the map is 0; {advice}"


def _has_radii_too_wide(layer: Layer, counts: Counts, area: float) -> bool:
    if layer.combine != "veto" or not layer.files or 2 * counts.get("wide circles", 0) < counts["polygons"]:
        return False
    if layer.table and layer.table.get("radius", "").rpartition(" ")[2].lower() in ANGLE_WORDS:
        return False  # the config states the unit
    vetoed = counts.get("vetoed area", 0.0)
    return vetoed > max(area, counts.get("spared area", 0.0)) or bool(counts.get("changed shards") and not area)


def _has_filled_holes(layer: Layer, counts: Counts) -> bool:
    if layer.table and "weight" in layer.table and layer.combine in ("add", "max"):
        return False  # a column of exposure times may hold zeros
    return 0 < counts.get("hole area", 0.0) < 2 * (counts.get("filled area", 0.0) - _SLIVER_SR)


def _why_layer_changes_nothing(config: Config, index: int, counts: Counts) -> str | None:
    """Give the likely reason why a layer changes no weight, or None if that is in order or has been said."""
    layer, weight = config.layers[index], config.weight
    has_combine = "combine" in layer.model_fields_set
    if config.maps and config.maps.layer == layer.name:
        return None
    if index in config.column_layers and has_combine and layer.combine not in ("veto", "intersect"):
        return None  # it may be there only for its columns
    if weight and (source := weight.table or weight.sectors) and source.layer == layer.name:
        return None
    is_neutral = layer.adds_sky or (layer.combine == "multiply" and not counts.get("weights other than 1"))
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
    return f"{what}{order if is_early else ''}; {_advice_on_position(config, layer, counts)}"


def _adds_before(config: Config, index: int) -> bool:
    return any(layer.adds_sky for layer in config.layers[:index])


def _advice_on_position(config: Config, layer: Layer, counts: Counts) -> str:
    if layer.frame and layer.frame != config.frame:
        return f"check that its positions are in the frame {layer.frame}"
    is_of_pixels = "drawn in part" in counts  # which is counted, if only as 0, for every map and image
    if not counts.get("past RA 24") and not is_of_pixels:
        return "its RA stays below 24 degrees, so it may be in hours"
    return f"check its units, and that its frame is the mask's, {config.frame}"
