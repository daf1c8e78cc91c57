"""One function for each rule that makes the mask: files in, files out, and counts returned for the notes."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleWarning
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline import store
from manglecore.pipeline.digests import check_unchanged, key_of_arrays
from manglecore.pipeline.notes import Notes, read_notes, without_folder
from manglecore.resolve.layers import Layers
from manglecore.survey import stages

if TYPE_CHECKING:
    from manglecore.config.layer import Layer
    from manglecore.config.load import Config

# Each function imports what it alone needs, as every job is a new process.

Stamps = dict[str, list[int]]

_MOVES_LISTED = 10


def compile_kernels(marker: str, options: dict[str, Any], products: list[str]) -> None:
    """Run a tiny survey through the rules that have many jobs, so that these find their kernels compiled."""
    from manglecore.geometry.boundary.area import areas
    from manglecore.geometry.shapes import circles
    from manglecore.resolve.cutting.balkanize import layer_areas
    from manglecore.resolve.unify import unify

    discs = circles([0.1, 0.2, 0.15, 0.1], [0.1, 0.1, 0.2, 0.1], [0.1, 0.1, 0.1, 0.01])
    layers = Layers.of([(discs.take(slice(3)), "add"), (discs.take(slice(3, 4)), "veto")])
    for shard in stages.plan_shards(layers, {"max_polygons": len(discs)}):
        layer_areas(shard, 1)
        pieces = stages.balkanize_shard(shard, options)
        if options["every_overlap"]:
            areas(pieces)
            pieces = stages.Weighing(lambda ra, dec: np.ones_like(ra), "multiply", "ones").apply(pieces)
        mask = unify(pieces).polygons
    if "harmonize" in products:
        from manglecore.measure.harmonics import harmonics

        harmonics(mask, 2)
    if "randoms" in products:
        from manglecore.measure.randoms.sampler import randoms

        randoms(mask, 10, 1)
    Path(marker).touch()


def ingest(config: "Config", kept: dict[str, dict[str, str]], stamps: Stamps, layers: str) -> Notes:
    from manglecore.survey.ingest import read_file, read_layers

    def read_or_recall(config: "Config", layer: "Layer", file: str) -> Polygons:
        if file not in kept[layer.name]:
            return read_file(config, layer, file)
        path = Path(kept[layer.name][file])
        if path.exists():
            arrays = store.load(path)
        else:
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always", MangleWarning)
                polygons = read_file(config, layer, file)
            texts = [without_folder(str(w.message), config.folder) for w in heard if w.category is MangleWarning]
            arrays = store.pack(polygons, warnings=np.array(texts, dtype=str))
            check_unchanged(stamps)
            path.parent.mkdir(exist_ok=True)
            store.save(path, arrays)
        for text in arrays["warnings"].tolist():
            warnings.warn(text, MangleWarning, stacklevel=1)
        return store.unpack(arrays)

    stack, sources = read_layers(config, reader=read_or_recall)
    check_unchanged(stamps)
    store.save(layers, store.pack_layers(stack))
    return {"polygons": len(stack.polygons), "layers": np.diff(stack.starts).tolist(), "sources": sources._asdict()}


def snap(layers: str, ingested: str, tolerances: dict[str, float] | None, snapped: str) -> Notes:
    stack = store.unpack_layers(store.load(layers))
    sources = stages.Sources(**read_notes(ingested)["sources"])
    polygons, moves = stages.snap_layers(stack, sources, tolerances)
    store.save(snapped, store.pack_layers(stack._replace(polygons=polygons)))
    if tolerances is None:
        return {"polygons": len(polygons), "snap": None}
    moved = np.flatnonzero(moves)
    largest = moved[np.argsort(-moves[moved], kind="stable")[:_MOVES_LISTED]]
    return {
        "polygons": len(polygons),
        "snap": {
            "moved": len(moved),
            "largest_move_rad": float(moves.max(initial=0.0)),
            "largest": [{"source": sources.describe(polygons, row), "move_rad": float(moves[row])} for row in largest],
        },
    }


def plan(snapped: str, options: dict[str, Any], shards: str, threads: int) -> Notes:
    planned = {}
    with store.saving(shards) as add:
        for shard in stages.plan_shards(store.unpack_layers(store.load(snapped)), options, threads):
            arrays, polygons = store.pack_layers(shard.layers), shard.layers.polygons
            name = f"{shard.cell}-{key_of_arrays(arrays)}"
            add(arrays, name)
            planned[name] = {"cell": int(shard.cell), "polygons": len(polygons), "caps": len(polygons.caps)}
    return {"polygons": sum(shard["polygons"] for shard in planned.values()), "shards": planned}


def prepare_weights(config: "Config", snapped: str, stamps: Stamps, prepared: str, products: list[str]) -> Notes:
    weights = stages.prepare_weights(config, store.unpack_layers(store.load(snapped)))
    check_unchanged(stamps)
    store.save(prepared, weights.arrays)
    for product in products:
        from manglecore.formats.tables.ecsv import write_table

        write_table(product, weights.sectors)
    return {"key": key_of_arrays(weights.arrays)}


def balkanize(shards: str, shard: str, options: dict[str, Any], pieces: str, threads: int) -> Notes:
    from manglecore.resolve.cutting.balkanize import layer_areas
    from manglecore.resolve.plan import Shard

    planned = Shard(_cell_of(shard), store.unpack_layers(store.load(shards, shard)))
    polygons = stages.balkanize_shard(planned, options, threads)
    store.save(pieces, store.pack(polygons))
    after_layers = layer_areas(planned, len(planned.layers.modes) - 1).tolist()
    # Unless weights follow, the areas after the last layer are the finished mask's.
    if options["every_overlap"]:
        from manglecore.geometry.boundary.area import areas

        after_layers.append(stages.total_areas(polygons, areas(polygons, threads)))
    return {"polygons": len(polygons), "layer_areas": after_layers}


def weight(pieces: str, prepared: list[str], settings: dict[str, Any], stamps: Stamps, weighed: str) -> Notes:
    from manglecore.weights.user_function import watch_reads

    polygons = store.unpack(store.load(pieces))
    if prepared:
        polygons = stages.weighing_by_arrays(settings["kind"], store.load(prepared[0]), settings["mode"]).apply(
            polygons
        )
    else:
        folder = Path(settings["folder"])
        opened = watch_reads()
        polygons = stages.weighing_by_function(settings["function"], folder, settings["mode"]).apply(polygons)
        for path in opened.difference(Path(listed).resolve() for listed in stamps):
            cause = f"the weight function reads {path}; list it under `weight: data:`, or changes to it will be missed"
            warnings.warn(cause, MangleWarning, stacklevel=1)
        check_unchanged(stamps)
    store.save(weighed, store.pack(polygons))
    return {"polygons": len(polygons)}


def unify(pieces: str, join: bool, unified: str) -> Notes:
    from manglecore.resolve.unify import unify

    polygons, areas = unify(store.unpack(store.load(pieces)), join=join)
    store.save(unified, store.pack(polygons, areas=areas))
    return {"polygons": len(polygons), "areas": stages.total_areas(polygons, areas)}


def merge(shards: list[str], join: bool, merged: str) -> Notes:
    from manglecore.resolve.merge import merge
    from manglecore.resolve.unify import Pieces

    cells = [_cell_of(Path(path).stem) for path in shards]
    polygons, areas = merge(cells, [Pieces(*load_pieces(path)) for path in shards], join=join)
    stages.warn_if_empty(polygons)
    store.save(merged, store.pack(polygons, areas=areas))
    return {"polygons": len(polygons), "areas": stages.total_areas(polygons, areas)}


def verify(
    snapped: str,
    ingested: str,
    merged: str,
    unified: list[str],
    balkanized: list[str],
    weighed: list[str],
    mode: str | None,
    memory: str,
    threads: int,
) -> Notes:
    verification = stages.verify_polygons(
        store.unpack_layers(store.load(snapped)),
        stages.Sources(**read_notes(ingested)["sources"]),
        load_pieces(merged)[0],
        mode,
        [store.unpack(store.load(path)) for path in balkanized],
        [store.unpack(store.load(path)).weights for path in weighed],
        areas=stages.summed_areas([read_notes(path)["areas"] for path in unified]),
        memory=Path(memory),
        threads=threads,
    )
    return {"verification": verification._asdict()}


def load_pieces(path: str) -> tuple[Polygons, Floats]:
    """Return the polygons that `unify` or `merge` stored, and their areas."""
    arrays = store.load(path)
    return store.unpack(arrays), arrays["areas"]


def _cell_of(shard: str) -> int:
    return int(shard.rpartition("-")[0])
