"""Draw the mask, its close-ups and its charts."""

from functools import partial
from pathlib import Path

from manglecore._runtime.hashes import key_of
from manglecore.pipeline.files.digests import code_key
from manglecore.pipeline.files.shards import ArrayCache, load_finished
from manglecore.pipeline.making import make_products
from manglecore.pipeline.merging import areas_after_layers, records_by_stage
from manglecore.report.mask_to_draw import MaskToDraw, Part
from manglecore.report.pictures import draw_pictures


def write(folder: Path) -> dict:
    shards, params, records = snakemake.input.shards, snakemake.params, records_by_stage(snakemake.input.records)
    cache = ArrayCache(folder.parents[2] / "picture_cache")
    keys = [key_of(record["digest"], code_key(), len(shards) > 1) for record in records["unify"]]
    parts = [
        Part(partial(load_finished, path), partial(cache.get, key)) for path, key in zip(shards, keys, strict=True)
    ]
    areas = areas_after_layers(records["balkanize"], len(params.layers))
    layers = [{"name": name, "area_sr": area} for name, (area, _) in zip(params.layers, areas, strict=True)]
    picture, figures = draw_pictures(MaskToDraw(parts, snakemake.threads), params.name, params.frame, layers)
    cache.remove_unused()
    (folder / "mask.png").write_bytes(picture)
    return {"figures": figures}


make_products(snakemake, write)
