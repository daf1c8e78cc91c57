"""Weigh one shard's pieces."""

from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import load_pieces, save_pieces
from manglecore.pipeline.ingested_files import check_function_unchanged, read_weights
from manglecore.pipeline.job_log import job_log

with job_log(snakemake) as warnings:
    weights = read_weights(snakemake.input.sources, snakemake.wildcards.shard)
    weighed, counts = weights.weigh(load_pieces(snakemake.input.pieces))
    check_function_unchanged(snakemake.input.sources, weights)
    record = save_pieces(snakemake.output.pieces, weighed) | {"weight_counts": counts}
    write_record(snakemake.output.record, record, warnings)
