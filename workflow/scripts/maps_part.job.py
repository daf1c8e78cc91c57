"""Add up one shard's part of the maps."""

from manglecore.config.maps import Maps
from manglecore.pipeline.files.records import write_digest
from manglecore.pipeline.files.shards import load_finished
from manglecore.pipeline.ingested_files import layer_of, read_shard
from manglecore.pipeline.job_log import job_log
from manglecore.products.property_maps import write_part

with job_log(snakemake):
    params, wildcards = snakemake.params, snakemake.wildcards
    maps = Maps.model_validate(params.maps)
    shard = read_shard(snakemake.input.sources, wildcards.shard, params.options, wildcards.numbers)
    shapes, values = layer_of(shard, params.layer)
    count = len(maps.shape_formulas)  # any further values are for the config's `columns`
    columns = dict(zip(maps.shape_formulas, values[:, :count].reshape(len(shapes), count).T, strict=True))
    write_part(
        snakemake.output.rows, maps, load_finished(snakemake.input.finished)[0], shapes, columns, snakemake.threads
    )
    write_digest(snakemake.output.rows)
