"""Finish one shard's pieces."""

from manglecore.geometry.boundary.area import total_areas
from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import load_pieces, save_pieces
from manglecore.pipeline.job_log import job_log
from manglecore.stages.unify import unify_shard

with job_log(snakemake) as warnings:
    finished = unify_shard(load_pieces(snakemake.input.pieces), snakemake.params.options)
    record = save_pieces(snakemake.output.pieces, *finished)
    record |= {"cell": cell_of(snakemake.wildcards.shard), "areas": total_areas(*finished)}
    write_record(snakemake.output.record, record, warnings)
