"""Draw the mask, its close-ups and its charts."""

from functools import partial
from pathlib import Path

from manglecore._runtime.files import replacing
from manglecore.pipeline.files.digests import code_key, key_of
from manglecore.pipeline.files.records import forget_other_settings, read_record, write_record
from manglecore.pipeline.files.shards import Memory, load_finished
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.summary import areas_after_layers
from manglecore.report.pictures import draw_pictures
from manglecore.report.subject import MaskToDraw, Part

with job_log(snakemake) as warnings:
    given, params = snakemake.input, snakemake.params
    memory = Memory(Path(snakemake.output.picture).with_name("shards"))
    keys = [key_of(read_record(path)["digest"], code_key(), len(given.shards) > 1) for path in given.records]
    parts = [
        Part(partial(load_finished, path), partial(memory.recall, key))
        for path, key in zip(given.shards, keys, strict=True)
    ]
    areas = areas_after_layers([read_record(path) for path in given.cut], len(params.layers))
    layers = [{"name": name, "area_sr": area} for name, (area, _) in zip(params.layers, areas, strict=True)]
    picture, figures = draw_pictures(MaskToDraw(parts, snakemake.threads), params.name, params.frame, layers)
    memory.forget_the_rest()
    forget_other_settings(snakemake.output.record)
    with replacing(snakemake.output.picture) as scratch:
        scratch.write_bytes(picture)
    write_record(snakemake.output.record, {"figures": figures}, warnings)
