"""Finish one shard's pieces."""

from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import load_pieces, save_pieces
from manglecore.pipeline.job_log import job_log
from manglecore.resolve.shard import finish_pieces
from manglecore.survey.stages import total_areas

with job_log(snakemake) as warnings:
    finished = finish_pieces(load_pieces(snakemake.input.pieces), snakemake.params.options)
    record = save_pieces(snakemake.output.pieces, *finished)
    record |= {"cell": cell_of(snakemake.wildcards.shard), "areas": total_areas(*finished)}
    write_record(snakemake.output.record, record, warnings)
