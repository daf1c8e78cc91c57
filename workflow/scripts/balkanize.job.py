"""Cut one shard into disjoint pieces."""

from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import save_pieces
from manglecore.pipeline.ingested_files import read_shard
from manglecore.pipeline.job_log import job_log
from manglecore.resolve.cutting.descent import Shard
from manglecore.stages.balkanize import balkanize_shard

with job_log(snakemake) as warnings:
    name, options = snakemake.wildcards.shard, snakemake.params.options
    shard = Shard(cell_of(name), read_shard(snakemake.input.sources, name, options).layers)
    pieces, layer_counts, layer_areas = balkanize_shard(shard, options, snakemake.threads, for_report=True)
    record = save_pieces(snakemake.output.pieces, pieces)
    record |= {"layer_counts": layer_counts, "layer_areas": layer_areas.tolist()}
    write_record(snakemake.output.record, record, warnings)
