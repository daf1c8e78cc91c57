"""Cut one shard into disjoint pieces."""

from manglecore.geometry.boundary.area import areas
from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import save_pieces
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.planning import read_shard
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.cutting.effects import layer_areas
from manglecore.resolve.shard import cut_shard
from manglecore.survey.slips import shard_evidence
from manglecore.survey.stages import total_areas

with job_log(snakemake) as warnings:
    name, options = snakemake.wildcards.shard, snakemake.params.options
    shard = Shard(cell_of(name), read_shard(snakemake.input.sources, name, options).layers)
    cut = cut_shard(shard, options, snakemake.threads, effects=True)
    record = save_pieces(snakemake.output.pieces, cut.polygons)
    record["evidence"] = shard_evidence(shard, cut.effects)
    record["layer_areas"] = layer_areas(
        shard, total_areas(cut.polygons, areas(cut.polygons, snakemake.threads))
    ).tolist()
    write_record(snakemake.output.record, record, warnings)
