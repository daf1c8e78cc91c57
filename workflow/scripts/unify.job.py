"""Finish one shard's pieces."""

from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import load_pieces, save_finished
from manglecore.pipeline.ingested_files import check_options
from manglecore.pipeline.job_log import job_log
from manglecore.stages.unify import unify_shard

with job_log(snakemake) as warnings:
    check_options(snakemake.input.sources, snakemake.params.options)
    finished = unify_shard(load_pieces(snakemake.input.pieces), snakemake.params.options)
    record = save_finished(snakemake.output.pieces, finished, cell_of(snakemake.wildcards.shard))
    write_record(snakemake.output.record, record, warnings)
